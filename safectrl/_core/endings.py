"""Each way in which a run can end, with its status and its sentence. No code reads a sentence."""

from dataclasses import dataclass, field
from enum import Enum
from typing import Self

from safectrl._core.result import Status

Figure = str | int | float
# These are also said by the error that refuses a run at its first rollout.
CHANGED_ACTIONS = (
    "a wrapper changes or repeats the actions, so the safe start and the constants of the "
    "environment beneath it do not hold. Pass x0 (--start), and use_constants=False "
    "(--no-constants) or constants of your own"
)
NOT_MODELLED = (
    "a wrapper changes the actions or the observations, so the plant's model and its mismatch do "
    "not describe what is measured. Use method='safe-sqp' (--method safe-sqp)"
)
NO_TRIAL = "Stopped because no trial can be proved: "
OR_UNPROVED = "or pass use_constants=False (--no-constants) to go on without a proof."


class Reason(Enum):
    """Calling one with the figures of its sentence gives the Ending. docs/messages.md lists all."""

    status: Status
    sentence: str

    def __new__(cls, status: Status, sentence: str) -> Self:
        reason = object.__new__(cls)
        reason._value_, reason.status, reason.sentence = sentence, status, sentence
        return reason

    def __call__(self, **figures: Figure) -> "Ending":
        return Ending(self.name, figures)

    RUNNING = Status.RUNNING, "The run has not ended."

    # Success

    KKT_POINT = Status.CONVERGED, "Converged to an approximate KKT point."
    ALL_FIXED = Status.CONVERGED, "Converged: the bounds fix every variable."
    SHORT_STEP = Status.CONVERGED, "Converged: the step is shorter than xi = {xi:g}."
    BARRIER_LEVEL = (
        Status.CONVERGED,
        "Converged: the barrier cost is stationary at a weight of {weight:.3g}.",
    )

    NOTHING_HELD_BACK = (
        Status.CONVERGED,
        "Converged to the optimum of the parameters that fit best, but for about {held:.2g} of the "
        "cost that the margins hold back.",
    )

    GOAL_MISSED = (
        Status.GOAL_MISSED,
        "Stopped because no trial within the limits was found that meets the goals. In the "
        "closest, {goal} {verdict}.{why}",
    )

    # The budget

    BUDGET = Status.MAX_EVALS, "The budget of {budget} rollouts allows no more. Raise max_evals."
    BUDGET_AND_IDLE = (
        Status.MAX_EVALS,
        "The budget of {budget} rollouts allows no more. The last {idle} gained nothing, so more "
        "may not help.",
    )

    # Noise

    NOISE_FLOOR = (
        Status.NOISE_FLOOR,
        "Stopped at the noise floor: any further gain is hidden by the noise.",
    )
    HELD_BACK = (
        Status.NOISE_FLOOR,
        "Stopped because further trials would gain next to nothing. The margins for what is not "
        "known hold back about {held:.2g} of the cost.{holder}",
    )
    START_IN_THE_NOISE = Status.NOISE_FLOOR, "The start's margin is within the noise."
    LIMIT_IN_STEPS = (
        Status.NOISE_FLOOR,
        "Stopped because {limit} is read in steps, of {step:.2g} or less, which this method cannot "
        "allow for. Use 'safe-sqp', and state the step as `noise`.",
    )

    # No further progress, and no evidence of an optimum

    NO_ROOM = (
        Status.PRECISION_LIMIT,
        "Stopped at the limit of precision: rounding leaves no room for a further probe or step.",
    )
    STALLED = (
        Status.PRECISION_LIMIT,
        "Stopped because the cost no longer falls as the gradients promise, before the test of "
        "convergence was met. The answer may be as good as the readings allow, or lie on a kink.",
    )
    SADDLE = (
        Status.PRECISION_LIMIT,
        "Stopped where the cost is level, but the model shows a maximum or a saddle, and a move "
        "off it found nothing lower. Start from another point, or check the model.",
    )
    UNRESPONSIVE = (
        Status.PRECISION_LIMIT,
        "Stopped with no evidence of an optimum: {why}. Start outside any dead band, and use a "
        "cost that varies smoothly or state its step as `cost_noise`.",
    )
    ON_THE_GRID = (
        Status.PRECISION_LIMIT,
        "Stopped at the limit of the resolution: no point nearby on the grid is expected to be "
        "both safe and better.",
    )
    STEEP_ON_THE_GRID = (
        Status.PRECISION_LIMIT,
        "Stopped at the limit of the resolution: a limit steepens too fast to risk another tick. A "
        "finer grid, or stated constants, may get closer to it.",
    )
    FLAT = Status.PRECISION_LIMIT, "Stopped at the limit of precision: the cost is flat."
    SHORT_STEP_ON_A_SLOPE = (
        Status.PRECISION_LIMIT,
        "Stopped with no evidence of an optimum: the step is shorter than xi = {xi:g}, but "
        "{left:.0%} of the cost's slope is left. A large smoothness or mu keeps the steps short; "
        "lower it or xi, or use 'safe-sqp'.",
    )
    ON_A_LIMIT = Status.PRECISION_LIMIT, "Stopped on a limit, where the barrier cost is infinite."
    NOTHING_LIKELY_SAFE = (
        Status.PRECISION_LIMIT,
        "Stopped at the limit of precision: no new point is likely to be safe.",
    )

    # The model can lead no further

    ROLLOUTS_DIFFER = (
        Status.NOISE_FLOOR,
        "Stopped at the noise floor: what the model still promises is small beside how far two "
        "rollouts differ. The answer keeps room for that at each limit.",
    )
    NO_OTHER_ROLLOUT = (
        Status.NOISE_FLOOR,
        "Stopped because the start is closer to a limit than the stated noise, reset_tolerance or "
        "mismatch.varies allow for, so no other rollout can be shown safe. Start further from "
        "the limits, or state less.",
    )
    UNMEASURED = (
        Status.PRECISION_LIMIT,
        "Stopped because the model promises no further gain. With states that are not measured, "
        "convergence cannot be tested.",
    )
    BELOW_ROUNDING = (
        Status.PRECISION_LIMIT,
        "Stopped because the model promises less than rounding the inputs can cost.",
    )
    NO_ROOM_FOR_A_MOVE = (
        Status.PRECISION_LIMIT,
        "Stopped because the model's errors left no room for a move. The test of convergence was "
        "not met.",
    )
    MODEL_MISLEADS = (
        Status.PRECISION_LIMIT,
        "Stopped because the model's promises of a lower cost did not come true. The test of "
        "convergence was not met.",
    )
    HIDDEN_STATE = (
        Status.PRECISION_LIMIT,
        "Stopped because the plant has a state that the model lacks, such as a delay.",
    )
    RIG_UNLIKE_PLANT = (
        Status.PRECISION_LIMIT,
        "Stopped because {how}. Make them agree, " + OR_UNPROVED,
    )
    UNSTABLE = (
        Status.PRECISION_LIMIT,
        "Stopped because the plant is unstable: over the horizon an error grows about "
        "1e{decades:.0f} times, and the tube with it. Stabilise it by feedback: pass "
        "over=Feedback() to optimize (--feedback), or, with ask and tell, put the rig's "
        "controller into the dynamics and search over its reference.",
    )

    # The stated mismatch can prove no more

    START_NOT_WITHIN = (
        Status.PRECISION_LIMIT,
        "Stopped because at step {step} the start may leave {entry}: it lies in ({low:.3g}, "
        "{high:.3g}). State the mismatch over a wider range, " + OR_UNPROVED,
    )
    EDGE_OF_WITHIN = (
        Status.PRECISION_LIMIT,
        "Stopped because the search has reached the edge of {entry}. State it over a wider range, "
        "" + OR_UNPROVED,
    )
    TUBE_TOO_WIDE = (
        Status.PRECISION_LIMIT,
        "Stopped because the stated mismatch leaves the tube without a bound. Tighten {entry}, "
        + OR_UNPROVED,
    )
    TUBE_UNBOUNDED = (
        Status.PRECISION_LIMIT,
        "Stopped because the tube has no bound from step {step} on. The model may jump there, "
        "have no value close by, or be too sharply curved for the stated ranges. Smooth it, take "
        "a root as sqrt(maximum(x, 0)), " + OR_UNPROVED,
    )
    SIZE_TOO_LOOSE = (
        Status.PRECISION_LIMIT,
        "Stopped because the tube needs a bound on {states}, which the measured states do not "
        "give. Tighten mismatch.size, measure more of them, " + OR_UNPROVED,
    )
    SIZE_MISSING = (
        Status.PRECISION_LIMIT,
        "Stopped because the tube needs a bound on {states}, which the measured states do not "
        "give. State mismatch.size for every state, measure more of them, " + OR_UNPROVED,
    )
    MISMATCH_TOO_LOOSE = (
        Status.PRECISION_LIMIT,
        "Stopped because the stated mismatch is too loose to prove a move of any use. Tighten "
        "{entry} first, " + OR_UNPROVED,
    )
    TOO_CLOSE_TO_PROVE = (
        Status.PRECISION_LIMIT,
        "Stopped because the stated mismatch is too loose to prove a move of any use. Start "
        "further from the limits, " + OR_UNPROVED,
    )

    # The data sheet proves no trial

    START_ON_A_LIMIT = (
        Status.PRECISION_LIMIT,
        NO_TRIAL + "the start lies on the limit {limit}. Start further from it, or move it.",
    )
    SHEET_TOO_WIDE = (
        Status.PRECISION_LIMIT,
        NO_TRIAL + "the start keeps {room:.2g} from {limit}, and the proof needs a margin of "
        "{margin:.2g}.{holder} Tighten that, or start further from the limit.",
    )
    SHEET_UNSTABLE = (
        Status.PRECISION_LIMIT,
        NO_TRIAL + "an error grows about 1e{decades:.0f} times over a trial, and may break "
        "{limit}. Such a plant needs feedback: pass over=Feedback() to optimize (--feedback), or, "
        "with ask and tell, put the rig's controller into the dynamics.",
    )
    NO_FIRST_TRIAL = (
        Status.PRECISION_LIMIT,
        "There is no safe start, and the data sheet proves none: {why}. Change that, learn from "
        "old logs with `safectrl fit`, or give inputs that are known to be safe.",
    )
    SHEET_UNBOUNDED = (
        Status.PRECISION_LIMIT,
        NO_TRIAL + "the motion cannot be bounded for {limit}. By then the equations may jump, or "
        "come close to a root or a division by 0. Smooth them there, keep the start away from "
        "that point, or tighten the ranges.",
    )

    # Limits and assumptions that broke

    UNSAFE = Status.VIOLATION, "Stopped at an unsafe sample: {what}. {remedy}"
    UNSAFE_REPEAT = Status.VIOLATION, "Stopped: {what}."
    UNSAFE_WITHDRAWN = (
        Status.VIOLATION,
        "Trial {id} was run though it is withdrawn, and broke a limit: {what}. That is on record "
        "for good. Find the cause, and begin a new run.",
    )
    UNSAFE_START = (
        Status.VIOLATION,
        "The start x0 is not strictly feasible: {what}, and must be below 0{noise}.{hint}",
    )
    SHEET_REFUTED = (
        Status.REFUTED,
        "Stopped because no parameters in their ranges explain the logs. {remedy}",
    )
    NOT_REPEATABLE = (
        Status.NOT_REPEATABLE,
        "Stopped because the plant does not repeat: at one point, {what} differed by {spread:.2g} "
        "between rollouts, which suggests {cause}. State a bound on the error as `{noise}`, or its "
        "standard deviation as `{noise}_std`; for drift, the bound must hold over the whole run.",
    )
    OTHER_START = (
        Status.NOT_REPEATABLE,
        "Stopped because the start does not repeat: {state} began at {now:.6g}, and in the first "
        "rollout at {first:.6g}. If the start varies, state reset_tolerance; if only its reading "
        "does, state_noise or state_noise_std.",
    )

    # Faults

    NO_VALUE = Status.INVALID_MEASUREMENT, "At rollout {number}, {what} is NaN or infinite."
    INVALID_READING = Status.INVALID_MEASUREMENT, "At rollout {number}, {fault}."
    ACTIONS_CHANGED = Status.INVALID_MEASUREMENT, f"At rollout {{number}}, {CHANGED_ACTIONS}."
    NOT_AS_MODELLED = Status.INVALID_MEASUREMENT, f"At rollout {{number}}, {NOT_MODELLED}."
    LOG_REFUSED = (
        Status.INVALID_MEASUREMENT,
        "The log of trial {id} is refused: {fault}. The journal is kept, and --resume runs that "
        "trial again.",
    )
    PROGRAM_FAILED = (
        Status.ORACLE_ERROR,
        "At trial {id}, the program {fault}. The journal is kept, and --resume runs that trial "
        "again.",
    )
    ORACLE_FAILED = Status.ORACLE_ERROR, "The oracle {raised}"
    EXECUTOR_FAILED = Status.ORACLE_ERROR, "The executor {raised}"
    CANCELLED = (
        Status.ORACLE_ERROR,
        "The executor cancelled a rollout. Keep it open until the run has ended.",
    )
    NO_WORKERS = (
        Status.ORACLE_ERROR,
        "The Dask cluster has no workers left. Start some, and run again.",
    )
    TOO_STIFF = Status.METHOD_ERROR, "Stopped because {fault}."
    METHOD_FAILED = Status.METHOD_ERROR, "The method {raised}"
    NO_SOLVER = Status.METHOD_ERROR, "No solver could solve the subproblem."
    IPOPT_FAILED = Status.METHOD_ERROR, "IPOPT failed on the subproblem."
    JOURNAL_FAILED = Status.JOURNAL_ERROR, "{fault} No further rollout was started."

    # The user

    INTERRUPTED = Status.INTERRUPTED, "Interrupted by Ctrl-C or a signal."
    CALLED_OFF = Status.INTERRUPTED, "Stopped by the callback."
    CALLBACK_FAILED = Status.INTERRUPTED, "The callback {raised}"

    # A journal's summary keeps the status and the sentence, which outlast any release's reasons.
    RECORDED = Status.RUNNING, "{message}"


@dataclass(frozen=True)
class Ending:
    """The `name` of a Reason, and the figures that its sentence needs."""

    name: str
    figures: dict[str, Figure] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.name not in Reason.__members__:  # as in a state that another release saved
            raise ValueError(f"{self.name} is no reason to end")

    @property
    def reason(self) -> Reason:
        return Reason[self.name]

    @property
    def status(self) -> Status:
        return Status(str(self.figures.get("status", self.reason.status)))

    @property
    def message(self) -> str:
        return self.reason.sentence.format_map(self.figures)

    @property
    def clause(self) -> str:
        """The message, worded to follow "since" or a colon in another."""
        return self.message.removeprefix("Stopped because ")
