"""What the nominal model says about curvature. It may be wrong: safety does not rest on it."""

from collections.abc import Callable
from functools import partial

import casadi as ca
import numpy as np

from safectrl._control.encoding import Linear
from safectrl._core.arrays import Array
from safectrl._core.interrupts import interruptible
from safectrl._core.model import Model
from safectrl._plants.shooting import can_solve


@interruptible()
def nominal_hessian(nominal: Model, controls: Linear, size: int) -> Callable[[Array, Array], Array]:
    """The Hessian of the nominal Lagrangian, as a function of the point and the multipliers."""
    point = ca.MX.sym("point", size)
    model = nominal.first(len(controls.offset))
    if not can_solve(model):
        raise ValueError(
            f"a nominal model of {len(model.steps):,} steps is too large to take curvature from; "
            "pass use_nominal=False or --no-nominal, or take fewer steps"
        )
    cost, constraints = model.shoot(partial(controls.symbolic, point))
    multipliers = ca.MX.sym("multipliers", constraints.numel())
    lagrangian = cost + ca.dot(multipliers, constraints)
    hessian = ca.Function("hessian", [point, multipliers], [ca.hessian(lagrangian, point)[0]])

    @interruptible()
    def evaluate(x: Array, values: Array) -> Array:
        return np.asarray(hessian(x, values[: constraints.numel()]).full())

    return evaluate
