"""Ask and tell, for users who run the plant themselves."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from safectrl._core.arrays import Array, as_vector
from safectrl._core.problem import Assumptions, Policy, Problem
from safectrl._core.reading import Reading
from safectrl._core.result import Result
from safectrl._driver.experiment import Callback, Experiment, FilePath
from safectrl._methods import DEFAULT_METHOD


class Optimizer:
    """`minimize` turned inside out: `ask` for points, run them, and `tell` the values.

    The arguments are those of `minimize`. With a `journal`, a new Optimizer on the same file
    goes on where the last one stopped, so ask and tell may happen in different processes.
    """

    def __init__(
        self,
        x0: ArrayLike,
        method: str = DEFAULT_METHOD,
        *,
        bounds: Any = None,
        lipschitz: ArrayLike | None = None,
        smoothness: ArrayLike | None = None,
        noise: ArrayLike = 0.0,
        noise_std: ArrayLike = 0.0,
        confidence: float = 0.99,
        resolution: ArrayLike | type[np.float32] | None = None,
        max_evals: int | None = None,
        on_violation: str = "stop",
        options: Mapping[str, Any] | None = None,
        constraint_names: Sequence[str] | None = None,
        callback: Callback | None = None,
        journal: FilePath | None = None,
    ) -> None:
        self._session = Experiment(
            Problem.parse(x0, bounds, resolution, constraint_names),
            Assumptions.parse(lipschitz, smoothness, noise, noise_std, confidence),
            Policy.parse(method, options, max_evals, on_violation),
            callback,
            journal,
        )
        self._close_if_settled()

    @property
    def done(self) -> bool:
        """Has the run ended? That can happen within a batch, so look before each rollout."""
        return self._session.run.ending is not None

    def ask(self) -> Array:
        """The points (n, d) that have yet to be told, so a failed rollout is asked for again.

        Raises OSError, and ends the run, if the journal cannot be written.
        """
        points = list(self._session.ask().values())
        self._close_if_settled()
        return np.reshape(points, (len(points), self._session.log.problem.x0.size))

    def tell(self, x: ArrayLike, cost: ArrayLike, constraints: ArrayLike) -> None:
        """Report the rollout at `x`, a point from `ask` as it was applied, in any order.

        Raises ValueError, and changes nothing, if `x` is not awaited or the values have the wrong
        shape. Raises OSError, and ends the run, if the journal cannot be written.
        """
        experiment, point = self._session, as_vector(x, "x")
        if point.size != (d := experiment.log.problem.x0.size):
            raise ValueError(f"x must have {d} entries, as x0 has, got {point.size}")
        slot = experiment.log.find(point, likely=experiment.run.wanted)
        reading = Reading.parse(cost, constraints)
        experiment.run.check(reading)
        try:
            experiment.tell(slot, point, reading)
        finally:
            self._close_if_settled()

    def result(self) -> Result:
        """The run so far; it may be called at any time."""
        return self._session.result()

    def close(self) -> None:
        """Let another writer have the journal. Leaving a `with` block does the same."""
        self._session.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _close_if_settled(self) -> None:
        if self._session.settled:
            self.close()
