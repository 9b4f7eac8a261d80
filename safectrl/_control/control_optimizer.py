"""Ask and tell for a declared plant, on a rig that the user runs."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from safectrl._control.parameterisations import Over
from safectrl._control.remains import Remains
from safectrl._control.result import ControlResult
from safectrl._control.trials import Trial, Trials
from safectrl._driver.optimizer import AskTell
from safectrl._plants.registry import Source
from safectrl._rigs.setup import Setup
from safectrl._task.settings import Callback, ControlSettings, FilePath, PerState, Sources


class ControlOptimizer(AskTell):
    """`optimize` turned inside out: `ask` for trials, run them, and `tell` what was measured.

    The cost and the limits come from the plant's declaration, and nothing is simulated with its
    `disturbance`. The arguments are those of `optimize`; `over` is None or `Knots`. With a
    `journal`, a new ControlOptimizer on the same file goes on where the last one stopped, so ask
    and tell may happen in different processes.
    """

    def __init__(
        self,
        plant: Source,
        method: str = ControlSettings.method,
        *,
        x0: ArrayLike | None = ControlSettings.x0,
        over: Over = ControlSettings.over,
        horizon: int | None = ControlSettings.horizon,
        seed: int = ControlSettings.seed,
        reset_tolerance: PerState = ControlSettings.reset_tolerance,
        on_termination: str = ControlSettings.on_termination,
        use_nominal: bool = ControlSettings.use_nominal,
        use_constants: bool = ControlSettings.use_constants,
        bounds: Any = ControlSettings.bounds,
        lipschitz: ArrayLike | None = ControlSettings.lipschitz,
        smoothness: ArrayLike | None = ControlSettings.smoothness,
        noise: ArrayLike | None = ControlSettings.noise,
        noise_std: ArrayLike | None = ControlSettings.noise_std,
        state_noise: PerState | None = ControlSettings.state_noise,
        state_noise_std: PerState | None = ControlSettings.state_noise_std,
        confidence: float = ControlSettings.confidence,
        resolution: ArrayLike | None = ControlSettings.resolution,
        max_evals: int | None = ControlSettings.max_evals,
        on_violation: str = ControlSettings.on_violation,
        options: Mapping[str, Any] | None = ControlSettings.options,
        callback: Callback | None = ControlSettings.callback,
        journal: FilePath | None = ControlSettings.journal,
        max_step: ArrayLike | None = ControlSettings.max_step,
        scale: ArrayLike | None = ControlSettings.scale,
        cost_noise: float | None = ControlSettings.cost_noise,
        cost_noise_std: float | None = ControlSettings.cost_noise_std,
        learnt_from: Sources | None = ControlSettings.learnt_from,
    ) -> None:
        settings = ControlSettings.among(locals())
        with Setup.of(plant, horizon, seed=seed, noisy=settings.states_are_noisy) as setup:
            self._trials = Trials(setup, settings)
        self._experiment = self._trials.experiment

    def ask(self) -> list[Trial]:
        """The trials that have yet to be told, so asking twice gives the same ones.

        Raises OSError, and ends the run, if the journal cannot be written.
        """
        return self._trials.ask()

    def tell(self, id: int, states: ArrayLike, inputs: ArrayLike | None = None) -> None:
        """Report the `states` (horizon + 1, measured) of a trial, its start included.

        For a plant with a data sheet these are its sensors' readings, NaN where none is due.
        Fewer rows are an aborted rollout, which counts as unsafe. Pass the `inputs` (steps,
        inputs) that were applied if they were not the trial's. Raises ValueError, and changes
        nothing, if the id is not awaited or the values cannot be those of this trial. But values
        that show a broken limit are recorded as a violation, whatever else is amiss with them.
        Raises OSError, and ends the run, if the journal cannot be written.
        """
        trials = self._trials
        horizon = len(trials.inputs(id))
        try:
            reading = trials.reading(trials.measurement(id, states, inputs))
        except ValueError as fault:
            remains = Remains.of_arrays(trials.plant, states, inputs, horizon)
            if not (found := trials.violation_in(id, remains, fault)):
                raise
            reading = found[0]
        trials.tell(int(id), reading)

    def result(self) -> ControlResult:
        """The run so far; it may be called at any time."""
        return self._trials.result()
