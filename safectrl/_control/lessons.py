"""`learnt_from`: the lessons in journals and in the folders of fits, and which of them hold."""

import json
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from safectrl._core.result import Status
from safectrl._core.saved import digest
from safectrl._driver.journal import Contents, read
from safectrl._driver.resume import review
from safectrl._knowledge.cells import Cell
from safectrl._knowledge.lesson import Basis, Lesson

JOURNAL, LESSON = "run.db", "learnt.json"  # in the folder of a run, and of a fit
FORMAT = 1  # of LESSON


def save_lesson(folder: Path, basis: Basis, cells: list[Cell]) -> None:
    """Leave the `cells` of a fit for `learnt_from`. With none, it says that the logs refuted it."""
    plain = {"format": FORMAT} | Lesson("", digest(cells), basis, cells).as_plain()
    del plain["source"]
    plain["checksum"] = _checksum(plain)
    draft = folder / f"{LESSON}.new"
    draft.write_text(json.dumps(plain), encoding="utf-8")
    draft.replace(folder / LESSON)


def sources_of(given: Any) -> list[Path]:
    """The journal or the fit's file that each entry of `learnt_from` stands for."""
    entries = [given] if isinstance(given, str | os.PathLike) else given
    if not isinstance(entries, Sequence) or not all(
        isinstance(one, str | os.PathLike) and one != "" for one in entries
    ):
        raise ValueError(
            f"learnt_from must be a journal or a folder, or a list of those, got {given!r:.60}"
        )
    return [*dict.fromkeys(Path(one).resolve() for one in entries)]


def lessons_for(basis: Basis, given: Any, stored: Contents | None, real: bool) -> list[Lesson]:
    """Those of the sources that are `given`, or else that the `stored` run began with. They are
    for a `real` machine, or for its simulator.

    A run keeps its own copy of each, so a source may go on learning, or be moved away.
    """
    phases = [grounds.assumptions.lessons or [] for _, grounds in stored.phases] if stored else [[]]
    kept = {one["source"]: Lesson.from_plain(one) for phase in phases for one in phase}
    lessons = []
    for path in sources_of([one["source"] for one in phases[-1]] if given is None else given):
        before = kept.get(str(path))
        lesson, run = (before, None) if before and not _file_of(path).exists() else _read(path)
        lesson = before if before and before.edition == lesson.edition else lesson
        fault = lesson.basis.fault_for(basis)
        if not lesson.cells:
            if not fault and lesson.basis.ranges == basis.ranges:
                raise ValueError(
                    f"learnt_from: {path} was refuted or unsafe under this very data sheet, so it "
                    "teaches nothing. Mend what it reported, before any further trial."
                )
            fault = "was refuted or unsafe, so it teaches nothing"
        elif fault and not before:
            raise ValueError(f"learnt_from: {path} {fault}. Restore that, or leave it out.")
        elif run and real and run.problem.simulates_a_sheet:
            fault = "was run on the simulator, so it shows nothing of the machine"
        elif run and (changed := _taken_back(run, {path})):
            fault = f"rests on {changed} as it was before an undo, a refutation or a restatement"
        if fault:
            warnings.warn(f"learnt_from: {path} {fault}. It is left out.", stacklevel=1)
        else:
            lessons.append(lesson)
    return lessons


def _taken_back(run: Contents, seen: set[Path]) -> Path | None:
    """A source of this run, or of its sources in turn, that no longer says what it took from it."""
    for copy in run.grounds.assumptions.lessons or []:
        if (path := Path(copy["source"])) not in seen and _file_of(path).exists():
            lesson, earlier = _read(path)
            if lesson.edition != copy["edition"]:
                return path
            if earlier and (changed := _taken_back(earlier, seen | {path})):
                return changed
    return None


def _file_of(source: Path) -> Path:
    files = [source / JOURNAL, source / LESSON] if source.is_dir() else [source]
    return next((one for one in files if one.exists()), files[0])


def _read(source: Path) -> tuple[Lesson, Contents | None]:
    """With the run that it is of, if any. One that was refuted has no cells."""
    if (path := _file_of(source)).name == LESSON and path.exists():
        return _of_fit(path, str(source)), None
    if (stored := read(path)) is None:
        raise ValueError(
            f"learnt_from: there is no run at {source}. Give a journal, or the --out of "
            "`safectrl run`, `ask` or `fit`."
        )
    learnt = stored.checkpoint and stored.checkpoint.knowledge.learnt
    if not (stored.checkpoint and learnt and learnt.basis):
        raise ValueError(
            f"learnt_from: {source} holds nothing that was learnt from a data sheet. Only a run "
            "of a plant with `parameters`, by 'safe-ilc', teaches another."
        )
    if stored.unjudged:
        raise ValueError(f"learnt_from: the last log of {source} is not judged. Resume that run.")
    result, restated = review(stored)[0], stored.phases[0][1].statement != stored.grounds.statement
    unsafe = result.status is Status.VIOLATION if restated else result.n_unsafe
    doubted = stored.checkpoint.knowledge.refuted or any(
        one.verdict.refutes and stored.grounds_of(one.id).statement == stored.checkpoint.statement
        for one in stored.standing()
    )
    cells = [] if doubted or unsafe else learnt.cells
    edition = digest([stored.checkpoint.statement, len(stored.withdrawals), bool(cells)])
    return Lesson(str(source), edition, learnt.basis, cells), stored


def _of_fit(path: Path, source: str) -> Lesson:
    try:
        plain = json.loads(path.read_text(encoding="utf-8"))
        if plain["format"] <= FORMAT:
            if "checksum" in plain and plain.pop("checksum") != _checksum(plain):
                raise ValueError("it has changed since `safectrl fit` wrote it. Fit the logs again")
            return Lesson.from_plain(plain | {"source": source})
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged and cannot be read: {error}") from None
    raise ValueError(
        f"{path} is of format {plain['format']}, and this release reads up to format {FORMAT}. "
        "Upgrade safectrl."
    )


def _checksum(plain: dict[str, Any]) -> str:
    """Proofs rest on every digit, and nothing else would show a wrong one."""
    return digest(json.dumps(plain, sort_keys=True))
