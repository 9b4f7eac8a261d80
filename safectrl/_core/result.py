"""What a run returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from safectrl._core.arrays import Array
from safectrl._core.trajectory import Trajectory


class Status(StrEnum):
    """Why a run ended."""

    RUNNING = "running"
    CONVERGED = "converged"
    NOISE_FLOOR = "noise_floor"
    PRECISION_LIMIT = "precision_limit"
    GOAL_MISSED = "goal_missed"
    MAX_EVALS = "max_evals"
    VIOLATION = "violation"
    REFUTED = "refuted"
    NOT_REPEATABLE = "not_repeatable"
    INVALID_MEASUREMENT = "invalid_measurement"
    ORACLE_ERROR = "oracle_error"
    METHOD_ERROR = "method_error"
    JOURNAL_ERROR = "journal_error"
    INTERRUPTED = "interrupted"


@dataclass(frozen=True, eq=False)
class History:
    """Every rollout, in the order it was asked for: `x` (n, d), `fun` (n,), `constraints` (n, m).

    The arrays are read-only. Values that the oracle failed to give are NaN. `trajectories` holds
    the `inputs` and `states` of each rollout of a control problem.
    """

    x: Array
    fun: Array
    constraints: Array
    trajectories: Sequence[Trajectory | None] = field(
        default=(), repr=False, metadata={"json": False}
    )

    def __len__(self) -> int:
        return len(self.fun)

    @property
    def worst(self) -> Array:
        """The largest constraint (n,) of each rollout."""
        return np.asarray(self.constraints.max(axis=1, initial=-np.inf))


@dataclass(frozen=True)
class Withdrawal:
    """The log of a `trial` was taken back at this `time`, in seconds since 1970.

    `violation` says whether it showed a broken limit. The `later` trials were asked for after it
    was told, and went with it. `files` has the digests of the logs that a program had left for it.
    """

    trial: int
    time: float
    reason: str
    violation: bool
    later: tuple[int, ...] = ()
    files: tuple[str, ...] = field(default=(), repr=False, metadata={"json": False})


@dataclass(frozen=True)
class Goal:
    """How a trial stands to a goal where that is hardest to meet: `name` `side` `bound` at `step`.

    The quantity is about `value` there. It is `met` if the readings with their noise, or the
    proof, leave a `margin` of at least 0 at all of its steps.
    """

    name: str
    unit: str
    side: str
    bound: float
    step: int
    value: float
    margin: float
    met: bool

    @property
    def label(self) -> str:
        return f"{self.name} {self.side} {self.bound:g} at step {self.step}"

    @property
    def miss(self) -> float:
        """How far `value` lies beyond the bound; below 0 if it is inside."""
        return (self.value - self.bound) * (1 if self.side == "<=" else -1)

    @property
    def verdict(self) -> str:
        unit = f" {self.unit}".rstrip()
        if self.met:
            return f"is met, with {self.margin:z.2g}{unit} to spare"
        if self.miss > 0:
            return f"is missed by {self.miss:.3g}{unit}"
        return (
            f"is not shown to be met: what is not known may take it {-self.margin:.2g}{unit} past"
        )


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of a run.

    Attributes
    ----------
    x, fun, constraints
        The best safe point that was measured, (d,), with its cost and constraints, (m,). With
        goals, the best that is shown to meet them, or else the one that comes closest.
    success, status, message
        Whether the method's test of convergence and all goals were met, and why the run ended.
    nfev, nit
        Rollouts made, and iterations of the method.
    n_unsafe
        Rollouts with a constraint above 0; with noise, above 0 by more than the noise.
    n_ambiguous
        Rollouts measured above 0 by less than the noise, which proves nothing either way.
    certified
        Every rollout was proved safe from the stated bounds, and none contradicted them.
    multipliers, kkt_residual
        The method's last estimates of the Lagrange multipliers, (m,), and of the distance from
        the KKT conditions. NaN before it has any.
    history
        Every rollout.
    method
        The name of the method that ran.
    guarantee
        Where a certified run's limits are proved to hold: at "all_times", or at the "steps" alone.
        It is "none" for a run that is not certified.
    parameters
        The low and high that the logs leave each of a data sheet's parameters, lags and delays.
    withdrawals
        Each log that `safectrl undo` took back, in order. It counts in none of the other fields.
    goals
        How the answer stands to each of its plant's goals.
    """

    x: Array
    fun: float
    constraints: Array = field(repr=False)
    success: bool
    status: Status
    message: str
    nfev: int
    nit: int
    n_unsafe: int
    n_ambiguous: int
    certified: bool
    multipliers: Array = field(repr=False)
    kkt_residual: float
    history: History = field(repr=False)
    method: str = field(default="", kw_only=True)
    guarantee: str = field(default="none", kw_only=True)
    parameters: dict[str, tuple[float, float]] = field(default_factory=dict, kw_only=True)
    withdrawals: list[Withdrawal] = field(default_factory=list, kw_only=True)
    goals: list[Goal] = field(default_factory=list, kw_only=True)
