"""What a column's label means: an input, the time or something else, and in which unit."""

import re
import unicodedata

from safectrl._files.write import as_text

WITH_UNIT = re.compile(r"(.*?)\s*(?:\[([^\[]*)\]|\(([^(]*)\))", re.DOTALL)
TIME = re.compile(
    r"(t|time|zeit|temps)(s|ms|sec)?|k|(time)?step|index|idx|sample|seconds|timestamp|unnamed:0"
)
NO_UNIT = ("", "-", "1")


def find_input(label: str, names: tuple[str, ...]) -> tuple[int, str] | None:
    """The index of the input that `label` names and the unit it gives, which may be ""."""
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


def is_sibling(label: str, names: tuple[str, ...]) -> bool:
    """Whether `label` differs from an input's name only in its number, as u3 does from u2."""
    stem = _stem(split_unit(label)[0])
    return "#" in stem and stem in map(_stem, names)


def split_unit(label: str) -> tuple[str, str]:
    """The name and unit in `force [N]` or `force (N)`; the unit is "" if there is none."""
    match = WITH_UNIT.fullmatch(label)
    return (match[1], (match[2] or match[3] or "").strip()) if match else (label, "")


def same_unit(first: str, second: str) -> bool:
    """Whether two spellings agree. Case counts, because mN is not MN."""
    return _unit_key(first) == _unit_key(second)


def _key(name: str) -> str:
    return re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", name).casefold()).lstrip("'")


def _stem(name: str) -> str:
    return re.sub(r"\d+", "#", _key(name))


def _unit_key(unit: str) -> str:
    key = re.sub(r"[\s*^.\u00b7\u22c5]", "", unicodedata.normalize("NFKC", unit))
    return "" if key in NO_UNIT else key.replace("\N{MINUS SIGN}", "-")
