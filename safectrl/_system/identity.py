"""What makes two data sheets those of one machine, whatever their tasks and ranges."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from safectrl._core.saved import digest
from safectrl._system.data_sheet import Formula
from safectrl._system.system import System

Identity = dict[str, str | list[str]]  # a list has one entry for each step
COMMUTATIVE = {ca.OP_ADD, ca.OP_MUL, ca.OP_FMIN, ca.OP_FMAX}
OPERATIONS = {code: name for name, code in sorted(vars(ca).items()) if name.startswith("OP_")}


def identity(system: System) -> Identity:
    """A text for each part of a system with a data sheet, by the name that a message gives it."""
    sheet, states, inputs = system.sheet, [*system.states], [*system.inputs]
    assert sheet is not None
    dt = system.dt or (system.ports and system.ports.period)
    stated = {
        "the list of states": sorted(system.states.items()),
        "the list of inputs": [*system.inputs.items()],
        "dt": dt and float(dt),
        "continuous": sheet.continuous,
        "substeps": system.dt and not sheet.continuous and system.substeps,
        "which inputs lag": [at is not None for at in sheet.lag],
        "which inputs are delayed": [at is not None for at in sheet.delay],
        "the list of sensors": sorted(sheet.sensors.items()),
    }
    parts: Identity = {name: digest(value) for name, value in stated.items()}
    names = states, inputs, sheet.names
    rows = [f"the equation of {one!r}" for one in states]
    equations = _formulas(sheet.dynamics, rows, names)
    parts |= {"the linear system": digest(equations)} if system.ports else equations
    parts |= _formulas(sheet.readings, [f"the sensor {one!r}" for one in sheet.sensors], names)
    return parts | {name: digest(value) for name, value in _errors(system).items()}


def difference(one: Identity, other: Identity) -> str | None:
    """The first part that differs. Steps count only as far as both horizons go."""
    for name in one | other:
        was, now = one.get(name), other.get(name)
        if isinstance(was, list) and isinstance(now, list):
            was, now = was[: len(now)], now[: len(was)]
        if was != now:
            return name
    return None


def _errors(system: System) -> dict[str, Any]:
    """Each entry of the mismatch that says anything."""
    assert system.sheet is not None
    entries: dict[str, Any] = {}
    for kind, names, values in (
        ("bounded", *system.bounded),
        ("varies", system.sheet.names, system.varies),
    ):
        entries |= {f"mismatch.{kind}[{n!r}]": v for n, v in zip(names, values, strict=True) if v}
    if (stated := system.mismatch) is None:
        return entries
    for kind in "slope", "size", "varies", "within":
        ends = getattr(stated, kind)[None] if kind == "varies" else getattr(stated, kind)
        for at in np.argwhere(np.isfinite(ends).any(0) if kind == "within" else ends.any(0)):
            entries[stated.entry(kind, *at)] = ends[:, *at].tolist()
    return entries


def _formulas(formula: Formula, labels: list[str], names: Sequence[Sequence[str]]) -> Identity:
    """Each row, operation by operation. Values at sample points would not do: an Arrhenius term
    is 0 or infinite at most of them, whatever its constants."""
    function, work, rows = formula.function, dict[int, Any](), Identity()
    for k in range(function.n_instructions()):
        op, sources = function.instruction_id(k), function.instruction_input(k)
        target, columns = function.instruction_output(k), frozenset[int]()
        if op == ca.OP_OUTPUT:
            text, columns = work[sources[0]]
            steps = formula.table[:, sorted(columns)]
            by_step = [digest([text, *map(_rounded, row)]) for row in steps if columns]
            rows[labels[target[1]]] = by_step or text
            continue
        if op == ca.OP_CONST:
            operands = [_rounded(function.instruction_constant(k))]
        elif op == ca.OP_INPUT and sources[0] < len(names):
            operands = [names[sources[0]][sources[1]]]
        elif op == ca.OP_INPUT:
            operands, columns = [str(sources[1])], frozenset(sources[1:])
        else:
            operands = [work[source][0] for source in sources]
            columns = columns.union(*(work[source][1] for source in sources))
        text = digest([OPERATIONS[op], sorted(operands) if op in COMMUTATIVE else operands])
        work[target[0]] = text, columns
    return rows


def _rounded(constant: float) -> str:
    """Machines differ in the last digits of what they work out."""
    return f"{constant:z.13g}"
