"""Where a control run starts, and how its journal will know the problem again."""

from dataclasses import asdict, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from safectrl._control.encoding import Linear
from safectrl._control.replay import fingerprints
from safectrl._control.signals import Signals
from safectrl._control.variables import Search
from safectrl._core.arrays import Array
from safectrl._core.problem import Problem
from safectrl._core.reading import Reading
from safectrl._driver.experiment import FilePath
from safectrl._driver.journal import check_free, read
from safectrl._plants.declaration import as_sequence, built, common_band
from safectrl._plants.shooting import propose_start
from safectrl._rigs.gymnasium import Rig, split_trace
from safectrl._rigs.setup import Setup


class Start:
    """The safe sequence: the caller's, the environment's, or one proposed from the model."""

    def __init__(
        self, setup: Setup, x0: Any, may_propose: bool, on_termination: str = "unsafe"
    ) -> None:
        self._setup, self._x0, self._may_propose = setup, x0, may_propose
        self._on_termination, self.proposed = on_termination, False
        self.inputs = cache(self._inputs)

    def _inputs(self) -> Array:
        setup = self._setup
        if self._x0 is not None:
            return as_sequence(self._x0, setup.horizon, setup.inputs, "x0")
        if (own := setup.safe_start()) is not None:
            return own
        if setup.plant is None or not self._may_propose:
            raise ValueError(
                f"no safe start is known. Give inputs of shape ({setup.horizon}, {setup.inputs}) "
                "as x0, safe_start or --start."
            )
        self.proposed = True
        return propose_start(setup.plant, setup.names())[: setup.horizon]

    def guarded(self) -> Setup:
        """The setup, on which no wrapper may alter a start that comes from beneath it."""
        if self._x0 is not None or not self.inputs.cache_info().currsize:
            return self._setup
        return replace(self._setup, start_depth=self._setup.depth("safe_start"))

    def first_point(self, search: Search, journal: FilePath | None) -> tuple[Array, Reading | None]:
        """x0 in the search's variables, and the reading there if it took a rollout to find it."""
        setup = self._setup
        if search.x0 is not None:
            if self._x0 is not None and not isinstance(search.controls, Linear):
                raise ValueError("x0 has no use with a Policy, which starts from its own gains")
            return search.x0, None
        inputs = self.inputs()
        if journal is not None:
            if (stored := read(Path(journal))) is not None:
                return stored.problem.x0, None  # the journal is checked against `inputs` later
            check_free(Path(journal))  # before a rollout that it could not record
        if self.proposed and setup.plant is not None:
            nominal = built(setup.plant).nominal.first(len(inputs))
            states = nominal.simulate(lambda k, _: inputs[k])[0]
            return search.start_from(inputs, states), None
        rig = Rig(self.guarded(), Linear.full(*inputs.shape), on_termination=self._on_termination)
        reading = rig.measure(inputs.ravel(), 0)
        assert reading.trace is not None
        if reading.tripped or not np.isfinite(reading.trace[:-1]).all():
            raise ValueError("the start is not safe: its episode ended early or gave NaN")
        applied, states = split_trace(reading.trace, setup.inputs)
        states = np.pad(states, [(0, setup.horizon - len(applied)), (0, 0)], mode="edge")
        return search.start_from(np.vstack([applied, inputs[len(applied) :]]), states), reading

    def described(self, problem: Problem, search: Search) -> Problem:
        """The problem with all that plots, and a later check for the same problem, will need."""
        setup, layout = self._setup, Signals.of(self._setup)
        spec = setup.env.spec
        about = {
            "title": spec.id if spec else "",
            "identity": {
                "the environment": spec and spec.id,
                "the horizon": setup.horizon,
                "the seed": setup.seed,
                "what is searched over": search.label,
                "a limit": setup.names(),
                "on_termination": self._on_termination,
            },
            "fingerprints": fingerprints(setup),
            "fingerprint": self._fingerprint(search).tolist(),
            "layout": asdict(layout),
        }
        single = setup.space.dtype == np.float32 and search.stretch == 1.0
        if single:
            problem = problem.in_single_precision()
        bounded = search.stretch is not None  # so that no input can leave the action space
        implied = setup.rows_at_the_edge(self.inputs()) if bounded else []
        return replace(problem, about=about, proposed=self.proposed, implied=implied)

    def explain(self, error: ValueError, ended_early: bool) -> str:
        if ended_early:
            return (
                f"{error} Its episode ended before the horizon, which counts as unsafe. "
                "If it terminates at a goal, pass on_termination='done'."
            )
        if not self.proposed:
            return f"{error}{self._hint()}"
        return (
            f"{error} It was proposed from the nominal model, with no guarantee, and its one "
            "rollout broke that limit. Give a start that is known to be safe."
        )

    def _hint(self) -> str:
        if (plant := self._setup.plant) is None or not self.inputs.cache_info().currsize:
            return ""
        bands = (common_band(plant, built(plant).bands, name) for name in plant.inputs)
        on_limit = any(
            (band[:, : len(u)] == u).any() for band, u in zip(bands, self.inputs().T, strict=True)
        )
        return " An input lies on its limit: move it a little inside." if on_limit else ""

    def _fingerprint(self, search: Search) -> Array:
        """Numbers that change if the inputs' meaning does, or the equations of a simulator."""
        if not isinstance(controls := search.controls, Linear):
            return np.zeros(0)
        parts = [self.inputs().ravel(), np.ravel([] if controls.gain is None else controls.gain)]
        if self._setup.simulated and self._setup.plant is not None:
            true = built(self._setup.plant).true
            few = replace(true, steps=[*true.steps[:2], true.steps[-1]][: self._setup.horizon])
            states, _, cost, constraints = few.simulate(lambda k, _: self.inputs()[k])
            parts += [states.ravel(), np.append(cost, constraints)]
        return np.concatenate(parts)
