"""What a control run begins with: safe inputs, a proposal from the model, or a proved trial."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from safectrl._control.parameterisations import Feedback, Policy
from safectrl._core.arrays import Array
from safectrl._driver.journal import Contents
from safectrl._plants.building import as_sequence
from safectrl._plants.shooting import propose_start
from safectrl._rigs.setup import Setup
from safectrl._task.settings import ControlSettings


class Start:
    """Each part is worked out when it is first asked for. `by_sheet` says whether the run is proved
    from a data sheet."""

    def __init__(
        self,
        setup: Setup,
        given: ControlSettings,
        stored: Contents | None,
        by_sheet: Callable[[], bool],
    ) -> None:
        self._setup, self._given, self._by_sheet = setup, given, by_sheet
        self._stated = given.x0 is not None or setup.safe_start() is not None
        self._was_proposed = stored is not None and stored.problem.proposed

    @property
    def exists(self) -> bool:
        """Does the run begin with a sequence of inputs? A Policy begins with its gains, and a
        Feedback with the user's gain begins with v = 0 if no sequence is known."""
        over = self._given.over
        if not isinstance(over, Feedback) or over.gain is None:
            return not isinstance(over, Policy)
        return self._stated or self._was_proposed  # by an earlier release

    @cached_property
    def planned(self) -> bool:
        """Is none stated, so that the data sheet must prove the first trial too?"""
        return self.exists and not (self._stated or self._was_proposed) and self._by_sheet()

    @property
    def proposed(self) -> bool:
        """Do the `inputs` come from the model? They are then only a hope."""
        return self.exists and not (self._stated or self.planned)

    @cached_property
    def inputs(self) -> Array:
        """The caller's safe sequence (horizon, inputs), or the environment's, or a proposed one."""
        setup = self._setup
        if self._given.x0 is not None:
            own = as_sequence(self._given.x0, setup.horizon, setup.inputs, "x0")
            setup.check_substeps(own)
        elif (stated := setup.safe_start()) is not None:
            own = stated
        elif setup.plant is not None and self._given.use_nominal:
            return propose_start(setup.plant, setup.names)[: setup.horizon]
        else:
            raise ValueError(
                f"no safe start is known. Give inputs of shape ({setup.horizon}, {setup.inputs}) "
                "as x0, safe_start or --start, or a feedback that is safe as over=Feedback(gain=K)."
            )
        return setup.slew.checked(own) if setup.slew else own

    @cached_property
    def origin(self) -> Array:
        """The inputs that the variables begin at: the start's, or else those before the start."""
        if not self.planned:
            return self.inputs
        assert self._setup.sheet is not None
        rest = np.clip(self._setup.sheet.initial_input, *self._setup.limits)
        return np.tile(rest, (self._setup.horizon, 1))

    def advice(self, ended_early: bool) -> str:
        """What to add to the message that the start is not safe."""
        alone = ""
        if isinstance(self._given.over, Feedback) and not self.exists:
            alone = (
                " With no safe start known, it was the feedback alone, u = K x. Check the gain and "
                "its sign, or give safe inputs as x0."
            )
        if ended_early:
            return (
                " Its episode ended before the horizon, which counts as unsafe. "
                f"If it terminates at a goal, pass on_termination='done'.{alone}"
            )
        if self.proposed:
            return (
                " It was proposed from the nominal model, with no guarantee, and its one "
                "rollout broke that limit. Give a start that is known to be safe."
            )
        if self.exists and self._setup.touches_a_limit(self.origin):
            return " An input lies on its limit: move it a little inside."
        return alone
