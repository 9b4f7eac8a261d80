"""What a column's label names: a signal, with its unit, or the time."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from safectrl._files.channels import how_to_map
from safectrl._files.text import (
    Cell,
)
from safectrl._files.times import SECONDS_IN, TimeColumn, is_stamp
from safectrl._files.write import as_text

WITH_UNIT = re.compile(r"(.*?)\s*(?:\[([^\[]*)\]|\(([^(]*)\))", re.DOTALL)
TIME = re.compile(
    r"(t|time|zeit|temps)(s|ms|sec)?|k|(time)?step|index|idx|sample|seconds|timestamp|unnamed:0"
)
COUNTER = re.compile(r"k|(time)?step|index|idx|sample")
# A log's time decides what its rows mean, so it is looked for under more names.
LOG_TIME = re.compile(
    r"(?:t|tout|(?:elapsed|sim|simulation|rel|relative|run|date|date/)?time(?:stamp|delta)?"
    r"|elapsed|zeit|zeitstempel|uhrzeit|temps|tiempo|tempo|clock|(?=seconds|millis|micros|minutes))"
    rf"(?:/?({'|'.join(SECONDS_IN)}))?"
)
AXIS = re.compile(r"x[-_ ]?(axis|value)?|second", re.IGNORECASE)
TEMPERATURE = re.compile(r"T_?(s|h|d|min|out)?")


class Absent(ValueError):
    """A file lacks a signal. It has those with the indices `found`."""

    def __init__(self, fault: object, found: Collection[int] = ()) -> None:
        super().__init__(fault)
        self.found = found


@dataclass(frozen=True)
class Expected:
    """`horizon` rows of the signals `names`; `units` is empty if they are unknown.

    A `log` may have any number of rows, and may lack the last `optional` names, all together.
    The `sparse` ones, given by their indices, have a value in some rows only.
    In a log, `names` are those of the channels to look for, and `sensors` the plant's for them.
    For the `gained` ones the user has said how to scale the numbers. An `old` log is of no trial
    that was handed out, so it must have the optional ones too.
    """

    names: tuple[str, ...]
    horizon: int
    units: tuple[str, ...]
    log: bool = False
    optional: int = 0
    sparse: frozenset[int] = frozenset()
    sensors: tuple[str, ...] = ()
    gained: frozenset[int] = frozenset()
    old: bool = False

    def __post_init__(self) -> None:
        if self.units and len(self.units) != len(self.names):
            raise ValueError(f"units must have one entry for each of {self.names}: {self.units}")

    @property
    def width(self) -> int:
        """The number of signals that must be there."""
        return len(self.names) - self.optional

    @property
    def listed(self) -> str:
        """The names as a message quotes them."""
        return ", ".join(map(repr, self.names[: self.width]))

    @property
    def asked_for(self) -> str:
        """The names, with those that are optional."""
        optional = ", ".join(map(repr, self.names[self.width :]))
        which = "the inputs" if self.old else "all or none of"
        return f"{self.listed}, and {which} {optional}" if optional else self.listed

    def missing(self, found: Collection[int]) -> str | None:
        """A name that is needed beside those with the indices `found`, as a message quotes it."""
        absent = [index for index in range(len(self.names)) if index not in found]
        if not absent or (absent == list(range(self.width, len(self.names))) and not self.old):
            return None
        return repr(self.names[absent[0]])

    def remedy(self, found: Collection[int], labels: Collection[str]) -> str:
        """What to do about the names that were not `found` among the `labels` of a file."""
        rename = f"name the columns {self.asked_for}"
        if not self.sensors:
            return rename
        whole = self.old or max(found, default=0) >= self.width
        asked = self.sensors if whole else self.sensors[: self.width]
        spare = [
            split_unit(label)[0]
            for column, label in enumerate(labels)
            if label
            and not find_signal(label, self.names)
            and not is_timing(label, column, True)
            and not (column == 0 and AXIS.fullmatch(label))
            and [*labels].count(label) == 1
        ]
        absent = [name for index, name in enumerate(asked) if index not in found]
        return f"{how_to_map(absent, spare)}, or {rename}"


class Table(NamedTuple):
    """The cells of each signal in the order of the names, and the time columns, the best first."""

    signals: Sequence[Sequence[Cell]]
    times: list[TimeColumn]
    units: tuple[str, ...] = ()  # of the signals, if the file gives any
    clocks: tuple[TimeColumn, ...] = ()  # of the signals, if each has its own
    cut: int = 0  # the line of a last row that was cut off, and is left out


def find_signal(label: str, names: tuple[str, ...]) -> tuple[int, str] | None:
    """The index of the signal that `label` names and the unit it gives, which may be ""."""
    # The whole label goes first, since a name such as u[0] only seems to have a unit.
    for text, unit in ((label, ""), split_unit(label)):
        found = [i for i, name in enumerate(names) if text in (name, as_text(name))]
        # A column t is the time even if an input is called T.
        if not found and text not in ("", "t", "k"):
            found = [i for i, name in enumerate(names) if _key(text) == _key(name)]
        if len(found) == 1:
            return found[0], unit
    return None


def is_time(label: str, column: int) -> bool:
    """Whether a column that is no input counts time or steps; pandas leaves its index unnamed."""
    name, _ = split_unit(label)
    # Past the first column, T is more likely a temperature and K a gain.
    if name in ("", "T", "K"):
        return column == 0
    return bool(TIME.fullmatch(_key(name)))


def is_timing(label: str, column: int, log: bool) -> bool:
    """`is_time`, or one of the further names that a log's time may have."""
    return is_time(label, column) or (log and _log_time(label) is not None)


def _log_time(label: str) -> re.Match[str] | None:
    name, _ = split_unit(label)
    return None if TEMPERATURE.fullmatch(name) else LOG_TIME.fullmatch(_key(name))


def time_columns(labelled: Sequence[tuple[str, Sequence[Cell]]], log: bool) -> list[TimeColumn]:
    """Those of the other columns that hold times or steps. The one to trust most comes first."""
    ranked = []
    for label, cells in labelled:
        name, unit = split_unit(label)
        if not cells:
            continue
        named = _log_time(label) if log else None
        dated = log and _key(name) in ("date", "datum") and is_stamp(cells[0].text)
        if not (named or dated or is_time(label, cells[0].column)):
            continue
        if not any(cell.text for cell in cells):
            continue
        # An index of pandas has no name, whether it counts or holds times.
        index = _key(name) in ("", "unnamed:0") and all(c.text.isdigit() for c in cells[:1000])
        counter = index or (not unit and bool(COUNTER.fullmatch(_key(name))))
        column = TimeColumn(cells, unit or (named and named[1]) or "", counter)
        vague = dated and ":" not in cells[0].text  # the day alone says less than a counter
        ranked.append(((vague, counter, not named, not column.numeric), column))
    return [column for _, column in sorted(ranked, key=lambda pair: pair[0])]


def is_sibling(label: str, names: tuple[str, ...]) -> bool:
    """Whether `label` differs from an input's name only in its number, as u3 does from u2."""
    stem = _stem(split_unit(label)[0])
    return "#" in stem and stem in map(_stem, names)


def split_unit(label: str) -> tuple[str, str]:
    """The name and unit in `force [N]` or `force (N)`; the unit is "" if there is none."""
    match = WITH_UNIT.fullmatch(label)
    return (match[1], (match[2] or match[3] or "").strip()) if match else (label, "")


@lru_cache(1024)  # each label is held against every signal, in every reading of the header
def _key(name: str) -> str:
    return re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", name).casefold()).lstrip("'")


def _stem(name: str) -> str:
    return re.sub(r"\d+", "#", _key(name))
