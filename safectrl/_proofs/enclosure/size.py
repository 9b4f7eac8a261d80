"""How large a plant the proof from a data sheet takes on. docs/guarantee.md says what it costs."""

from safectrl._proofs.enclosure.unknown import Unknown
from safectrl._system.system import System

MOST_ENTRIES = 300  # of z
MOST_NUMBERS = 2 * 10**7  # for all the pieces of a trial
MOST_PIECES = 40_000  # which keeps each sum within what forms.ROUNDING and UPWARDS allow for
FINEST = 0.6  # share of those, past which no mesh is refined
PARTS = 4  # of each phase, for a pair: slopes act on a piece's largest error, which compounds


def most_pieces(entries: int, parameters: int) -> int:
    """Each has a few matrices on the `entries` of z, and polynomials in the parameters."""
    return min(MOST_NUMBERS // (entries * (entries + 10 * (parameters + 1))), MOST_PIECES)


def check_size(system: System, steps: int) -> None:
    """Raise ValueError if the plant is past the size limits, before anything is built for it."""
    sheet = system.sheet
    assert sheet is not None
    states, pair = len(system.states), Unknown.of(system).repeats
    lags, delays = (sum(at is not None for at in own) for own in (sheet.lag, sheet.delay))
    entries = (states + lags) * (1 if sheet.continuous else 2) * (1 + pair)
    parameters = int((sheet.ranges[0] < sheet.ranges[1]).sum())
    most = most_pieces(entries, parameters) // (1 + delays)
    most //= PARTS if pair and sheet.continuous else 1
    remedies = ["take fewer states"]
    remedies += [] if sheet.continuous else ["state a differential equation with continuous=True"]
    remedies += ["state mismatch.bounded in place of slopes"] if pair else []
    if entries > MOST_ENTRIES:
        raise ValueError(
            f"the plant has {states:,} states, and the size limit of its proof from a data sheet "
            f"is {MOST_ENTRIES * (states + lags) // entries - lags}: {', or '.join(remedies)}"
        )
    if steps > most:
        raise ValueError(
            f"the horizon is {steps:,} steps, and with {states} states and {parameters} uncertain "
            f"parameters the size limit of a proof from a data sheet is {most:,}: take fewer "
            f"steps, or {', or '.join(remedies)}"
        )
