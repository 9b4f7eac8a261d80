"""What old logs leave of the parameters. Each is a trial with its own length, step and start."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from safectrl._core.arrays import Array
from safectrl._core.progress import report
from safectrl._core.trajectory import OldLog
from safectrl._knowledge.cells import Cell, Coordinates
from safectrl._proofs.carrying import moved
from safectrl._proofs.enclosure import Enclosure
from safectrl._proofs.enclosure.motion import Drive, Motion
from safectrl._proofs.enclosure.sketch import Sketch
from safectrl._proofs.narrowing import PROGRESS, cut, cut_once, joined, narrow
from safectrl._system.data_sheet import Tolerances
from safectrl._system.system import System
from safectrl._task.task import Task

# Cells are halved on the head of a log, which is cheap, and so on with heads this much longer.
SHORTEST_HEAD, LONGER = 16, 8
# No further trial follows, so the effort is more than a run's: enclosures of so many steps in all,
# but within these numbers of them.
STEPS, EFFORT = 30_000, (20, 300)
# Bytes that may be used, and about those for each term of each operation on a piece.
MEMORY, BYTES = 2 * 2**30, 120
WIDE = 0.1  # reach of a logarithm, from which its exponential's third order counts
KEENER = 1.5  # times, by which such a cell is held to smaller errors than in a run


class _Enclosure(Enclosure):
    """Halves wide cells further. Ranges that await a fit are often wider than a run could prove."""

    def looseness(self, point: Enclosure) -> float:
        return super().looseness(point) * (KEENER if (self._reach > WIDE).any() else 1)

    def blame(self) -> Array:
        """A path that follows a log hides how it bends with a parameter, so an axis is also blamed
        for what polynomials miss of an exponential along it."""
        own, cubes = super().blame(), self._reach**3
        return np.asarray(own / (own.sum() + 1e-300) + cubes / (cubes.sum() + (2 * WIDE) ** 3))

    @property
    def _reach(self) -> Array:
        """How far each axis (p,) moves a logarithm."""
        logarithms = self.cell.axes[self.motion.coordinates.logarithmic]
        return np.asarray(np.abs(logarithms).max(axis=0, initial=0))


class Replay:
    """A `log`, with the data sheet as it holds for that log. `coordinates` are the plant's own."""

    def __init__(
        self,
        log: OldLog,
        system: System,
        task: Task,
        tolerances: Tolerances,
        coordinates: Coordinates,
    ) -> None:
        assert system.sheet is not None
        self.log, self.system, self.task, self.tolerances = log, system, task, tolerances
        self.drive = Drive.logged(log.inputs, log.readings, log.timing)
        self._plants, self._own = coordinates, Coordinates(system.sheet, system.dt)
        self._motion = cache(partial(Motion, system, task, copying=True))
        self.followed = 0  # steps, for which some cell has had a bound
        self._room = len(log.inputs)  # steps that fit in the memory, as the last enclosure shows

    def contradicted_start(self) -> tuple[int, float] | None:
        """If no stated parameters give the first row: the sensor that is furthest off, and what
        it should read."""
        readings = self.log.readings[:2] * [[1], [np.nan]]
        drive = replace(self.drive, inputs=self.log.inputs[:1], readings=readings)
        for cell in self._own.first_cells():
            if cut_once(
                first := Enclosure(self._motion(cell.regime), cell, drive, self.tolerances)
            ):
                return None
        expected = first.seen[0][0, : readings.shape[1], 0]
        sensor = int(np.nanargmax(np.abs(readings[0] - expected) / first.noise[0]))
        return sensor, float(expected[sensor])

    def narrowed(self, cells: list[Cell]) -> tuple[list[Cell], int]:
        """What the log leaves of the cells, and the steps that were read: fewer, if nothing."""
        cells, heads = self._in_steps_of(self._own, cells), [len(self.log.inputs)]
        while heads[0] // LONGER >= SHORTEST_HEAD:
            heads.insert(0, heads[0] // LONGER)
        for head in heads:
            steps = min(head, self._room)
            effort = float(np.clip(STEPS / steps, *EFFORT))
            if not (cells := narrow(cells, self._enclose, steps, effort)):
                break
        cells = self._in_steps_of(self._plants, cells)
        return moved(cells, self._plants.names, self._plants, self.system.varies), steps

    def _enclose(self, cell: Cell, sketch: Sketch | None, steps: int) -> Enclosure:
        report(f"Learning from {steps:,} of the {len(self.log.inputs):,} steps of {self.log.name}")
        motion = self._motion(cell.regime)
        enclosure = _Enclosure(
            motion, cell, self.drive, self.tolerances, sketch, steps, watch=False
        )
        if (cell.ends[0] < cell.ends[1]).all():  # and not a point, by which a cell is judged
            bounded = np.isfinite(enclosure.errors.before[1:]).all(axis=1)
            self.followed = max(self.followed, int(bounded.sum()))
        operations, defects = motion.rate.function.n_instructions(), enclosure.defects
        size = BYTES * operations * defects.terms.count * defects.pieces.count
        self._room = max(MEMORY * steps // size, SHORTEST_HEAD * LONGER)
        return enclosure

    def _in_steps_of(self, other: Coordinates, cells: list[Cell]) -> list[Cell]:
        """Cells that hold these. A regime counts a delay in steps, so they are cut up anew."""
        if self._own.dt == self._plants.dt:
            return cells
        parts, sheet = [], other.sheet
        for cell in cells:
            for at in (at for at, fast in zip(sheet.lag, cell.regime.fast, strict=True) if fast):
                if at is not None and self._own.fast_lag(at) != self._plants.fast_lag(at):
                    raise ValueError(
                        f"{self.log.name}: its inputs change within a step, which needs a range of "
                        f"{sheet.names[at]} that begins above {self._plants.fast_lag(at):.2g}"
                    )
            for box in other.first_cells():
                low, high, p = cell.low.copy(), cell.high.copy(), cell.centre.size
                low[:p], high[:p] = np.maximum(low[:p], box.low), np.minimum(high[:p], box.high)
                if box.regime.fast == cell.regime.fast and (low <= high).all():
                    parts.append(cut(replace(cell, regime=box.regime, low=low, high=high), None))
        return joined([part for part in parts if part])


def learnt(replays: Sequence[Replay], cells: list[Cell]) -> tuple[list[Cell], int, int]:
    """What the logs leave of the cells. If nothing: also which log showed so, within which steps.

    A log says more of a smaller cell, so it is read once more if later ones have shrunk that.
    """
    volumes: dict[int, float] = {}
    for index in [*range(len(replays))] * 2:
        if _volume(cells) - volumes.get(index, np.inf) < PROGRESS:
            cells, steps = replays[index].narrowed(cells)
            if not cells:
                break
            volumes[index] = _volume(cells)
    return cells, index, steps


def _volume(cells: list[Cell]) -> float:
    return float(np.logaddexp.reduce([cell.log_volume for cell in cells]))
