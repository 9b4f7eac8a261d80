"""A linear system as a plant's `dynamics`, and what its declaration may say of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import casadi as ca
import numpy as np

from safectrl._core.arrays import Array
from safectrl._plants import realisation
from safectrl._plants.coefficients import coefficients
from safectrl._plants.parameters import parameter_ranges
from safectrl._proofs.intervals import IntervalFunction
from safectrl._system.data_sheet import Ports
from safectrl._system.mismatch import Mismatch, bounded_of

CORNERS = 64  # of the ranges, at which the coefficients are looked at
OF_STATES = ("states", "dynamics", "disturbance", "initial_state")  # fields that are not passed on
INNER = "inner state {}"


@dataclass(frozen=True, eq=False)
class Linear:
    """`matrices(p)` gives A, B, C, D and the leading coefficients of the denominators, from the
    parameters of these `names`. The `outputs` are the first states, or else none is a state."""

    matrices: Any
    names: list[str]
    outputs: Mapping[str, str]
    period: float | bool  # 0 if it is continuous, and True if it is discrete at any dt

    def __call__(self, x: Any, u: Any, /, **p: Any) -> Any:
        a, b, *_ = self._at([p[name] for name in self.names])
        return a @ ca.vertcat(*x) + b @ ca.vertcat(*u)

    def ports(self, plant: Any, ranges: Mapping[str, Array]) -> Ports:
        """Of a Plant with these `ranges`. Raises ValueError for what it states that cannot be."""
        inputs, x = [*plant.inputs], ca.SX.sym("x", len(plant.states))
        if lacking := [name for name in self.names if name not in ranges]:
            raise ValueError(f"the system takes {lacking[0]!r}, which is not among `parameters`")
        u, p = ca.SX.sym("u", len(inputs)), ca.SX.sym("p", len(ranges))
        _, b, c, d, leading = self._at([p[[*ranges].index(name)] for name in self.names])
        ends = np.reshape([*ranges.values()], (-1, 2)).T
        self._check_timing(plant, [n for j, n in enumerate(inputs) if not d[:, j].is_zero()])
        _check_leading(ca.Function("leading", [p], [leading]), ends, [*ranges])
        bounded = _bounded(plant.mismatch, [*inputs, *self.outputs], [*ranges])
        loads, offsets = np.split(bounded, [len(inputs)])
        pushed = _largest(ca.fabs(ca.vertcat(b, d)) @ ca.sparsify(ca.DM(loads)), p, ends)
        return Ports(
            outputs=self.outputs,
            function=ca.Function("outputs", [x, u, p], [ca.densify(c @ x + d @ u)]),
            bounded=bounded,
            on_states=pushed[: x.numel()],
            on_outputs=offsets + pushed[x.numel() :],
            period=plant.dt if self.period else None,
        )

    def _at(self, values: Sequence[Any]) -> Any:
        return self.matrices.call([ca.vertcat(ca.DM(0, 1), *values)])

    def _check_timing(self, plant: Any, feeding: list[str]) -> None:
        """The `feeding` inputs act on an output at once."""
        period, late = self.period, {**(plant.lag or {}), **(plant.delay or {})}
        if not (period is True or period == 0 or np.isclose(period, plant.dt or 0, 1e-9, 0)):
            raise ValueError(
                f"the system is discrete with a period of {period:g}, but dt is {plant.dt}. Leave "
                "out dt, or convert the system to that period. A tuple of three is (num, den, dt)"
            )
        if period and (late or plant.continuous):
            raise ValueError(
                "a discrete system takes no lag, delay or continuous=True. Each step of delay is "
                "one more 0 at the end of den"
            )
        if both := [name for name in feeding if name in late]:
            raise ValueError(
                f"{both[0]!r} acts on an output at once, so it can have no lag or delay. Put its "
                "lag in the system, as a factor [lag, 1] of den; it can then have a delay"
            )


def linear_of(plant: Any) -> Linear | None:
    return plant.dynamics if isinstance(plant.dynamics, Linear) else None


def seen_of(plant: Any) -> Sequence[str] | Mapping[str, str]:
    """What a Plant's costs, limits and sensors are given as x: its outputs, or else its states."""
    return linear.outputs if (linear := linear_of(plant)) else plant.states


def is_rate(plant: Any) -> bool:
    """Does a Plant's `dynamics` give the rate of change, and not the next state?"""
    return plant.dt is not None and not ((linear := linear_of(plant)) and linear.period)


def linear_fields(system: Any, inputs: Any, outputs: Any, given: dict[str, Any]) -> dict[str, Any]:
    """The fields of a Plant for this system, with those that were `given`."""
    if refused := [name for name in OF_STATES if name in given]:
        raise ValueError(
            f"Plant.linear takes no {refused[0]}: the system has states of its own, and starts at "
            "rest. For that, declare a Plant with dynamics=lambda x, u: A @ x + B @ u"
        )
    ranges = parameter_ranges(given.get("parameters"), [], [])
    found = coefficients(system, ranges)
    period, dt = _timing(found.period, given.get("dt"), given.get("continuous"))
    time = 1.0 if period else 2.0 ** round(np.log2(dt))  # which scales with no rounding
    if len(found.parts) == 2:
        num, den = found.parts
        made, leading = realisation.of_polynomials(num, den, time)
    else:
        made, leading = realisation.of_arrays(*found.parts), ca.SX(0, 1)
    made = realisation.balanced(made, time)
    if period and not made.d.is_zero():
        made = realisation.with_outputs_held(made)
    outputs = _units(outputs, "outputs", "y", made.d.size1())
    inputs = _units(inputs, "inputs", "u", made.d.size2())
    first = realisation.with_outputs_first(made)
    a, b, c, d = first or made
    if not a.size1():  # a pure gain; a plant needs a state
        a, b, c = ca.SX(1, 1), ca.SX(1, len(inputs)), ca.SX(len(outputs), 1)
    states = dict(outputs if first else {})
    states |= {INNER.format(i + 1): "" for i in range(a.size1() - len(states))}
    matrices = ca.Function("matrices", [found.p], [*map(ca.sparsify, (a, b, c, d)), leading])
    return given | {
        "states": states,
        "inputs": inputs,
        "dynamics": Linear(matrices, [*ranges], outputs, period),
        "initial_state": np.zeros(len(states)),
        "dt": dt,
    }


def _timing(period: Any, dt: Any, continuous: Any) -> tuple[Any, Any]:
    """The system's period, and the plant's dt. As in any Plant, no dt means discrete steps."""
    if dt is not None and (dt is True or not (isinstance(dt, Real) and 0 < float(dt) < np.inf)):
        raise ValueError(f"dt must be a number of seconds above 0, got {dt!r}")
    if period is None and dt is not None and continuous is not None and not continuous:
        raise ValueError(
            "continuous=False leaves open what this system is. A discrete one ends with its "
            "period, as in (num, den, dt); a limit that holds at the steps alone takes `steps`"
        )
    period = (True if dt is None else 0) if period is None else period
    if not period and dt is None:
        raise ValueError("a continuous system needs dt, the seconds for which each input is held")
    return period, period if dt is None and period is not True else dt


def _units(names: Any, field: str, letter: str, count: int) -> dict[str, str]:
    """The unit of each of so many "inputs" or "outputs"; by default u, or u1, u2 and so on."""
    if names is None:
        names = [f"{letter}{i + 1}" for i in range(count)] if count > 1 else [letter]
    if not isinstance(names, Mapping | list | tuple) or not all(isinstance(n, str) for n in names):
        raise ValueError(f"{field} must be a list of names, or a dict from names to units")
    if not len(names) == len({*names}) == count:
        raise ValueError(f"the system has {count} {field}, which need a name each; got {names!r}")
    return {name: str(names[name] or "") if isinstance(names, Mapping) else "" for name in names}


def _bounded(mismatch: Any, names: list[str], parameters: list[str]) -> Array:
    """The size of the disturbance on each input and output."""
    stated = (
        mismatch if isinstance(mismatch, Mismatch) else Mismatch()
    )  # any other is refused later
    if stated.slope or stated.size or stated.within or {*stated.varies} - {*parameters}:
        raise ValueError(
            f"a linear plant's mismatch takes `bounded` of {', '.join(names)}, and `varies` of a "
            "parameter. The rest is of state equations: for that, declare a Plant with those"
        )
    return bounded_of(stated, names)


def _check_leading(leading: Any, ends: Array, names: list[str]) -> None:
    """A system that loses an order within the ranges has a pole as fast as one likes."""
    upper = np.random.default_rng(0).random((CORNERS, len(names))) < 0.5
    signs = np.sign([leading(corner).full() for corner in np.where(upper, ends[1], ends[0])])
    if ((signs != signs[0]) | (signs == 0)).any():
        raise ValueError(
            "the leading coefficient of den can be 0 within the ranges of the parameters. Keep it "
            "clear of 0, or state a fast pole as the `lag` of an input"
        )


def _largest(sizes: Any, p: Any, ends: Array) -> Array:
    """A bound on each of a column of expressions, for all p between the `ends`."""
    bounds = IntervalFunction([ca.Function("sizes", [p], [ca.densify(sizes)])])
    largest = bounds(*ends[:, None, None]).high.ravel()
    if not np.isfinite(largest).all():
        raise ValueError("mismatch.bounded of an input has no bounded effect within the ranges")
    return np.asarray(largest)
