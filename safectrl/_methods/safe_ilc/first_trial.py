"""The first trial of a run that has a data sheet and no safe start.

Over wide ranges, how far plants differ depends on the plan, so no fixed margins will do. The plan
is made for the worst corners of the ranges at once, and with room to spare for its proof.
"""

from collections import Counter
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from itertools import chain, tee

import numpy as np

from safectrl._core.arrays import Array, Mask
from safectrl._core.endings import Ending, Reason
from safectrl._knowledge import Band
from safectrl._knowledge.cells import Cell
from safectrl._methods.base import Brief
from safectrl._methods.fit.blame import Blame
from safectrl._methods.safe_ilc.from_data_sheet import CLEARANCE, HALVINGS, SPARE, Planner
from safectrl._methods.safe_ilc.program import Plan, Program
from safectrl._proofs.data_sheet import DEEPEST, SheetCertificate
from safectrl._proofs.enclosure.unknown import Unknown
from safectrl._proofs.polytope import Polytope

CORNERS = 8  # at most, that are first tried on each plan
SHALLOW = 7  # halvings: a timid plan that they prove is taken before a bolder one that needs more
ROUNDS, ADDED = 4, 3  # of planning, and the corners that each may add
# Shares of its room at the outset, that a plan keeps from each limit: one after another, and
# those that are tried if the corners do not leave that much.
ROOMY, TIGHT = (0.2, 0.5, 0.8), (0.14, 0.1, 0.05, 0.02, 0.0)
SHOWN = 10.0  # times the noise, by which a range must move some reading for a trial to narrow it
SWING = 0.25  # of an input's range, that a probe tries first
NEAR = 1e-3  # of each range, over which the readings' slopes are taken

Candidate = tuple[Array, Array]  # a point, and its constraints (m,) at their worst


def first_trial(brief: Brief, sheet: SheetCertificate) -> Array | Ending:
    """A point that is proved, or why there is none. `brief.start` is a guess, and was not run."""
    brief = copy(brief)
    brief.max_step = np.full(brief.lower.size, np.inf)  # which counts from a trial that was safe
    band = None
    if sheet.lessons:  # they stand for the trials that a search would have made by now
        still = replace(brief.start, constraints=np.zeros(sheet.declared))
        band = Planner(brief, sheet, still).propose().band
    if isinstance(found := band or Cautious(brief, sheet).band(), Ending):
        return found
    sheet.keep(found)
    return sheet.problem.project(found.point)


class Cautious:
    """A trial that the whole ranges prove, and that narrows as many of them as it can."""

    def __init__(self, brief: Brief, sheet: SheetCertificate) -> None:
        self._brief, self._sheet, guess = brief, sheet, brief.start.x
        self._judged = ~sheet.implied
        self._corners, self._heeded = dict[object, Cell](), list[int]()
        self._program, self._errors = Program(sheet, guess, sheet.sketch(guess)), 0 * sheet.bounds
        self._besides, self._failed = 0 * sheet.bounds, list[Candidate]()
        self._share: float | None = None  # of the last plan that was found
        terms, best = sheet.task.terms, sheet.coordinates.values(sheet.best.centre)
        assert terms is not None
        known = sheet.drive(guess).inputs.T, best, terms.quantities.table.T
        outset = terms.quantities.function(terms.initial_state(best), *known).full().T
        self._room = np.minimum(np.abs(sheet.rows(outset, outset)), sheet.widths / 2)

    def band(self) -> Band | Ending:
        quick, again = tee(self._candidates())
        for depth, candidates in (SHALLOW, quick), (DEEPEST, chain(again, self._mended())):
            for point, rows in candidates:
                if (rows < 0)[self._judged].all():
                    if (band := self._sheet.band(point, depth=depth)).proved:
                        return self._more_telling(point, depth) or band
                    rows = band.rows
                self._failed += [(point, np.where(self._judged, np.fmin(rows, np.inf), -np.inf))]
        return self._why_none(*self._closest())

    def _closest(self) -> Candidate:
        sizes = np.where(self._room > 0, self._room, 1)
        return min(self._failed, key=lambda one: (one[1] / sizes).max(initial=0))

    def _mended(self) -> Iterator[Candidate]:
        """The last plan again, with more room wherever the closest proof fell short."""
        for _ in range(ROUNDS - 1):
            if self._share is None or not (short := self._closest()[1].clip(0)).max() < np.inf:
                return
            self._besides += 2 * self._program.around(short)
            if not (plan := self._plan(self._share)).solved:
                return
            yield self._brief.snap(plan.point), plan.rows

    def _candidates(self) -> Iterator[Candidate]:
        """Judged at the worst corners. The guess is the last."""
        for share in ROOMY:
            if not (plan := self._plan(share)).solved:
                break
            yield self._brief.snap(plan.point), plan.rows
        for less in TIGHT if share == ROOMY[0] else ():
            if (plan := self._plan(less)).solved or not less:
                yield self._brief.snap(np.nan_to_num(plan.point)), plan.rows
                break
        yield self._brief.start.x, self._at_corners(self._brief.start.x).max(axis=0)

    def _plan(self, share: float) -> Plan:
        """The cheapest that keeps this share of the room, at each corner."""
        brief, sheet = self._brief, self._sheet
        for round_ in range(ROUNDS):
            margins = (
                share * self._room + self._errors + self._besides + CLEARANCE * np.abs(sheet.bounds)
            )
            margins[~self._judged] = -np.inf
            plan = self._program.solve(brief.lower, brief.upper, margins)
            if not plan.solved or round_ == ROUNDS - 1:
                break
            rows = self._at_corners(plan.point)
            if not (near := self._judged & ~(rows.max(axis=0) <= -share * self._room / 2)).any():
                break
            worst = Counter(rows[:, near].argmax(axis=0).tolist()).most_common()
            self._heeded += [index for index, _ in worst if index not in self._heeded][:ADDED]
            others = [[*self._corners.values()][index] for index in self._heeded]
            self._program = Program(sheet, plan.point, sheet.sketch(plan.point), others=others)
        self._share = share if plan.solved else self._share
        return plan

    def _at_corners(self, point: Array) -> Array:
        """The constraints (corners, m). It notes what a proof of one plant needs as margins."""
        rows = self._sheet.rows
        self._corners |= self._worst_corners(point)
        each = [self._sheet.over(one, point).limits for one in self._corners.values()]
        bare = np.array([rows(one.low + one.error, one.high - one.error) for one in each])
        whole = np.nan_to_num([rows(one.low, one.high) for one in each], nan=np.inf, posinf=np.inf)
        with np.errstate(all="ignore"):
            self._errors = (1 + SPARE) * np.nan_to_num(whole - bare, posinf=0).max(axis=0)
        return whole

    def _worst_corners(self, point: Array) -> dict[object, Cell]:
        """The plants at which, to first order, some constraints come nearest to breaking."""
        sheet, worst = self._sheet, dict[tuple[int, bytes], float]()
        step, limit, sign, bound = np.reshape(sheet.task.rows, (-1, 4)).T
        sizes = np.where(self._room > 0, self._room, 1)
        for index, cell in enumerate(sheet.cells):
            values, slopes, noise = self._about(cell, point)
            at = step.astype(np.intp) + 1, limit.astype(np.intp) + noise.shape[1]
            rows = (sign * (values[at] - bound) + np.abs(slopes[at]).sum(axis=1)) / sizes
            for row, side in zip(rows.tolist(), sign[:, None] * slopes[at] >= 0, strict=True):
                worst[index, side.tobytes()] = max(row, worst.get((index, side.tobytes()), -np.inf))
        corners: dict[object, Cell] = {} if worst else {None: sheet.best}  # with no limit at all
        for index, side in sorted(worst, key=worst.__getitem__)[-CORNERS:]:
            cell, towards = sheet.cells[index], 2.0 * np.frombuffer(side, bool) - 1
            corners[index, side] = cell.at(np.clip(Polytope(cell).nearest(towards), *cell.ends))
        return corners

    def _about(self, cell: Cell, point: Array) -> tuple[Array, Array, Array]:
        """At a cell's centre: the sensors and limits (steps + 1, outputs), their slopes by its
        axes, and the sensors' noise."""
        about = self._sheet.over(replace(cell, axes=NEAR * cell.axes), point)
        terms = np.nan_to_num(about.seen[0], posinf=0, neginf=0)
        return terms[..., 0], terms[..., 1 : 1 + cell.centre.size] / NEAR, about.noise

    def _more_telling(self, point: Array, depth: int) -> Band | None:
        """A proved trial that narrows all the ranges that `point` would, and more: the same, with
        a square wave of rising frequency on top."""
        brief, sheet = self._brief, self._sheet
        if (shown := self._shown(point)).all():
            return None
        inputs = len(sheet.system.inputs)
        rows = sheet.problem.x0.size // inputs
        turns = np.outer(np.linspace(0, 1, rows) ** 2, np.sqrt(rows * (1 + np.arange(inputs))))
        wave = sheet.problem.project(np.where(turns % 1 < 1 / 2, 1.0, -1.0).ravel())
        spans = brief.upper - brief.lower
        wave *= SWING * np.where(np.isfinite(spans), spans, np.abs(point).max(initial=0) or 1)
        for halving in range(HALVINGS):
            probe = brief.snap(np.clip(point + wave / 2**halving, brief.lower, brief.upper))
            if not ((now := self._shown(probe)) >= shown).all() or now.sum() == shown.sum():
                return None
            if (band := sheet.band(probe, depth=depth)).proved:
                return band
        return None

    def _shown(self, point: Array) -> Mask:
        """The parameters (p,) that the trial's readings depend on, well beyond their noise."""
        sheet = self._sheet
        assert sheet.system.sheet is not None
        _, slopes, noise = self._about(max(sheet.cells, key=lambda cell: cell.log_volume), point)
        shows = np.abs(slopes[:, : noise.shape[1]]) > SHOWN * noise[..., None]
        return np.asarray(shows[sheet.system.sheet.read].any(axis=0))

    def _why_none(self, point: Array, rows: Array) -> Ending:
        """Of the point that came closest to a proof."""
        task, system = self._sheet.task, self._sheet.system
        if system.mismatch and (unsized := [*Unknown.of(system).unsized]):
            entry = system.mismatch.entry("size", unsized[0])
            return Reason.NO_FIRST_TRIAL(why=f"{entry} is missing, and only a log can stand for it")
        if not rows.max(initial=-1) >= 0:
            return Reason.NO_FIRST_TRIAL(why="the error of a state, or a feedback, has no bound")
        index = int(rows.argmax())
        figures = Blame(self._sheet, [], point).most(np.eye(1, rows.size, index)[0])
        cause = f"above all for {figures['entry']}" if "entry" in figures else "whatever the ranges"
        limit, by = task.name_of(task.rows[index]), rows[index]
        fault = f"may pass {limit} by {by:.2g}" if by < 1e100 else f"have no bound for {limit}"
        return Reason.NO_FIRST_TRIAL(why=f"the best inputs found {fault}, {cause}")
