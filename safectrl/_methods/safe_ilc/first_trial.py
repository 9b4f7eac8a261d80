"""The first trial of a run that has a data sheet and no safe start."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace

import numpy as np

from safectrl._core.arrays import Array, Mask
from safectrl._core.endings import Ending, Reason
from safectrl._knowledge import Band
from safectrl._methods.base import Brief
from safectrl._methods.fit.blame import Blame
from safectrl._methods.safe_ilc.from_data_sheet import HALVINGS, Planner
from safectrl._methods.safe_ilc.program import Plan, Program
from safectrl._proofs.data_sheet import SheetCertificate

CALM = (0.9, 0.5, 1e-3)  # shares of its room at the outset, that a calm plan keeps from each limit
SHOWN = 10.0  # times the noise, by which a range must move some reading for a trial to narrow it
SWING = 0.25  # of an input's range, that a probe tries first


def first_trial(brief: Brief, sheet: SheetCertificate) -> Array | Ending:
    """The cheapest point that the ranges prove, unless another shows more of them. `brief.start`
    is only a guess, and has not been run."""
    brief = copy(brief)
    brief.max_step = np.full(brief.lower.size, np.inf)  # which counts from a trial that was safe
    tried: list[tuple[Plan, Band]] = []
    for plan in _calm_plans(brief, sheet):
        tried.append((plan, sheet.band(brief.snap(plan.point))))
        if tried[-1][1].proved:
            break
    calm, band = min(tried, key=lambda one: _shortfall(brief, one[1]))
    rows, origin = calm.rows[: sheet.declared], brief.snap(calm.point)
    if np.isfinite(calm.rows).all():
        here = replace(brief.start, x=origin, cost=calm.cost, constraints=rows)
        proposal = Planner(brief, sheet, here).propose()
        if proposal.band and (proposal.gain > 0 or not band.proved):
            band = proposal.band
    if not band.proved:
        return _why_none(brief, sheet, calm, band)
    point = sheet.problem.project(band.point)
    sheet.keep((not sheet.lessons and _more_telling(brief, sheet, point, origin)) or band)
    assert sheet.learnt.band is not None
    return sheet.problem.project(sheet.learnt.band.point)


def _calm_plans(brief: Brief, sheet: SheetCertificate) -> Iterator[Plan]:
    """Those that keep the limits at the best fit: the guess, and then ones that stay well clear
    of them. If none does, the closest that was found."""
    guess, terms, best = (
        brief.start.x,
        sheet.task.terms,
        sheet.coordinates.values(sheet.best.centre),
    )
    assert terms is not None
    program = Program(sheet, guess, sheet.sketch(guess))
    kept = np.isin(np.arange(sheet.bounds.size), brief.implied)
    if inside := ((resting := program.at(guess)).rows < 0)[~kept].all():
        yield resting
    inputs, table = sheet.drive(guess).inputs, terms.quantities.table
    outset = terms.quantities.function(terms.initial_state(best), inputs.T, best, table.T).full().T
    room = np.minimum(np.abs(sheet.rows(outset, outset)), sheet.widths / 2)
    for share in CALM:
        if (
            plan := program.solve(brief.lower, brief.upper, np.where(kept, -np.inf, share * room))
        ).solved:
            inside = True
            yield plan
    if not inside:
        yield replace(plan, solved=False)


def _shortfall(brief: Brief, band: Band) -> tuple[bool, int]:
    """Orders bands: the proved first, and then by how many constraints they miss."""
    return not band.proved, int((~(np.delete(band.rows, brief.implied) < 0)).sum())


def _more_telling(brief: Brief, sheet: SheetCertificate, point: Array, calm: Array) -> Band | None:
    """A proved trial that narrows all the ranges that `point` would, and more. It lies half way to
    the `calm` point, with a square wave of rising frequency on top."""
    if (shown := _shown(sheet, point)).all():
        return None
    inputs = len(sheet.system.inputs)
    rows = sheet.problem.x0.size // inputs
    turns = np.outer(np.linspace(0, 1, rows) ** 2, np.sqrt(rows) * np.sqrt(1 + np.arange(inputs)))
    wave = sheet.problem.project(np.where(turns % 1 < 1 / 2, 1.0, -1.0).ravel())
    spans = np.where(np.isfinite(span := brief.upper - brief.lower), span, np.abs(point).max() or 1)
    for halving in range(HALVINGS):
        probe = (point + calm) / 2 + SWING / 2**halving * spans * wave
        probe = brief.snap(np.clip(probe, brief.lower, brief.upper))
        if not ((now := _shown(sheet, probe)) >= shown).all() or now.sum() == shown.sum():
            return None
        if (band := sheet.band(probe, hasty=True)).proved:
            return band
    return None


def _shown(sheet: SheetCertificate, point: Array) -> Mask:
    """The parameters (p,) that the trial's readings depend on, well beyond their noise."""
    return np.asarray(sheet.sensitivities(point) > SHOWN)


def _why_none(brief: Brief, sheet: SheetCertificate, plan: Plan, band: Band) -> Ending:
    """From the plan that came closest to a proof."""
    rows = band.rows if plan.solved else plan.rows
    failed = ~(rows < 0) & ~np.isin(np.arange(rows.size), brief.implied)
    if not failed.any():
        return Reason.NO_FIRST_TRIAL(why="IPOPT found no inputs that the proof accepts")
    index = int(np.nan_to_num(np.where(failed, rows, -np.inf), nan=np.inf).argmax())
    limit = sheet.task.name_of(sheet.task.rows[index])
    if not plan.solved:
        return Reason.NO_FIRST_TRIAL(
            why=f"no inputs were found that keep {limit}, even on the model"
        )
    figures = Blame(sheet, [], plan.point).most(np.eye(1, rows.size, index)[0])
    by = f"by {rows[index]:.2g}" if np.isfinite(rows[index]) else "by any amount"
    cause = f", above all for {figures['entry']}" if "entry" in figures else ""
    return Reason.NO_FIRST_TRIAL(why=f"the best that was found may pass {limit} {by}{cause}")
