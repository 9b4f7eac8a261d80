"""A CasADi function on forms. [18] of docs/guarantee.md."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from safectrl._proofs.enclosure.forms import DEGREE, Form, Linear, Range, Terms
from safectrl._proofs.intervals import JUMPING, IntervalFunction, apply, parse

ADD, NEGATE, MULTIPLY, POSITIVE = ca.OP_ADD, ca.OP_NEG, ca.OP_MUL, ca.OP_FMAX
SELECT, INPUT, CONSTANT = ca.OP_IF_ELSE_ZERO, ca.OP_INPUT, ca.OP_CONST


class Node(NamedTuple):
    op: int
    sources: tuple[int, ...] = ()
    number: float = 0.0  # an input's place, a constant, or an exponent


class Graph:
    """A function from one vector to one, in a few kinds of operation. Raises NoRule if it must."""

    def __init__(self, function: Any) -> None:
        self.nodes: list[Node] = []
        self._known: dict[Node, int] = {}
        (program, constants), work, outputs = parse(function), dict[int, int](), dict[int, int]()
        for op, target, sources in program:
            if op == ca.OP_OUTPUT:
                outputs[sources[0]] = work[target]
            elif op in (INPUT, CONSTANT):
                number = sources[0] if op == INPUT else constants[sources[0]]
                work[target] = self._node(op, number=number)
            else:
                work[target] = self._lowered(op, *(work[source] for source in sources))
        zero = self._node(CONSTANT)
        self.outputs = [outputs.get(row, zero) for row in range(function.size1_out(0))]
        self._last_use = {s: k for k, node in enumerate(self.nodes) for s in node.sources}
        self._last_use |= dict.fromkeys(self.outputs, len(self.nodes))

    def __call__(self, terms: Terms, arguments: Sequence[Form]) -> "Evaluation":
        forms: dict[int, Form] = {}
        ranges, values = [], []
        for k, node in enumerate(self.nodes):
            if node.op == INPUT:
                forms[k] = arguments[int(node.number)]
            else:
                forms[k] = _form(terms, node, *(forms[source] for source in node.sources))
            ranges.append(forms[k].range)
            values.append(forms[k].linear())
            for source in {*node.sources}:
                if self._last_use[source] == k:
                    del forms[source]
        return Evaluation(self, [forms[k] for k in self.outputs], ranges, values)

    def _node(self, op: int, *sources: int, number: float = 0.0) -> int:
        if (node := Node(op, sources, number)) not in self._known:
            self._known[node] = len(self.nodes)
            self.nodes.append(node)
        return self._known[node]

    def _lowered(self, op: int, a: int, b: int = 0) -> int:
        node, lowered, one, other = self._node, self._lowered, self.nodes[a], self.nodes[b]
        match op:
            case ca.OP_ASSIGN:
                return a
            case ca.OP_SUB:
                return node(ADD, a, node(NEGATE, b))
            case ca.OP_TWICE:
                return node(ADD, a, a)
            case ca.OP_SQ:
                return node(MULTIPLY, a, a)
            case ca.OP_DIV:
                return node(MULTIPLY, a, node(ca.OP_INV, b))
            case ca.OP_FMAX if one.op == CONSTANT != other.op:
                return lowered(op, b, a)
            case ca.OP_FMAX if other == Node(CONSTANT, (), -np.inf):
                return a
            case ca.OP_FMAX:
                return node(ADD, b, node(POSITIVE, lowered(ca.OP_SUB, a, b)))
            case ca.OP_FMIN:
                return node(NEGATE, lowered(ca.OP_FMAX, lowered(NEGATE, a), lowered(NEGATE, b)))
            case ca.OP_NEG if one.op == CONSTANT:
                return node(CONSTANT, number=-one.number)
            case ca.OP_FABS:
                return node(ADD, node(POSITIVE, a), node(POSITIVE, node(NEGATE, a)))
            case ca.OP_HYPOT:
                return node(ca.OP_SQRT, node(ADD, node(MULTIPLY, a, a), node(MULTIPLY, b, b)))
            case ca.OP_ATAN2:
                half = lowered(ca.OP_DIV, a, node(ADD, lowered(ca.OP_HYPOT, a, b), b))
                return lowered(ca.OP_TWICE, node(ca.OP_ATAN, half))
            case ca.OP_POW | ca.OP_CONSTPOW if other.op == CONSTANT:
                return node(ca.OP_CONSTPOW, a, number=other.number)
            case ca.OP_POW | ca.OP_CONSTPOW:
                return node(
                    ca.OP_POW, a, b, lowered(ca.OP_EXP, node(MULTIPLY, b, node(ca.OP_LOG, a)))
                )
        return node(op, a, b) if op in _BINARY else node(op, a)


_BINARY = {ADD, MULTIPLY, SELECT, ca.OP_LT, ca.OP_LE, ca.OP_NE, ca.OP_EQ, ca.OP_AND, ca.OP_OR}


@dataclass(frozen=True)
class Evaluation:
    """The forms of the `outputs`; and of every node on the way, its range and its linear part."""

    graph: Graph
    outputs: list[Form]
    ranges: list[Range]
    values: list[Linear]


def _form(terms: Terms, node: Node, *operands: Form) -> Form:
    if node.op == CONSTANT:
        return Form.of(terms, node.number)
    a, b = operands[0], operands[-1]
    if node.op in (ADD, NEGATE):
        return a + b if node.op == ADD else -a
    if node.op == POSITIVE:
        return a.positive_part()
    if node.op == MULTIPLY and a is not b:
        return a * b
    known = range_of(node, [one.range for one in operands])
    if node.op == MULTIPLY:
        return (a * a).where(True, known)
    if node.op == SELECT:
        return b.where(surely(a.range), known)
    if node.op == ca.OP_POW:  # b is the same as an exponential, which needs a base above 0
        return b.where(b.rest < known.radius, known)
    if node.op in JUMPING or a.c.shape[:2] == (1, 1):
        return Form.between(terms, known)
    wide = Range(a.range.middle - a.range.radius, a.range.middle + a.range.radius).outwards()
    slope, top = (derivative(node, order, wide) for order in (1, DEGREE + 1))
    form = a.through(lambda x: range_of(node, [Range(x, x)]).middle, slope, top)
    return form.where(form.rest < known.radius, known)


def range_of(node: Node, operands: list[Range]) -> Range:
    a, b = operands[0], operands[-1]
    match node.op:
        case ca.OP_ADD:
            return a.plus(b)
        case ca.OP_NEG:
            return Range(-a.high, -a.low)
        case ca.OP_FMAX:
            return Range(np.maximum(a.low, 0), np.maximum(a.high, 0))
        case ca.OP_MUL if node.sources[0] == node.sources[1]:
            return Range(*apply(ca.OP_SQ, [a]))
        case ca.OP_MUL:
            return a.times(b)
        case ca.OP_CONSTPOW:
            return Range(*apply(node.op, [a, (np.float64(node.number),) * 2]))
    return Range(*apply(node.op, [*operands[:2]]))


def surely(condition: Range) -> Any:
    return (condition.low > 0) | (condition.high < 0)


def derivative(node: Node, order: int, over: Range) -> Range:
    low, high = (np.reshape(side, (1, -1, 1)) for side in over)
    bounds = _derivative_function(node.op, node.number, order)(low, high)
    return Range(bounds.low.ravel(), bounds.high.ravel())


@cache
def _derivative_function(op: int, exponent: float, order: int) -> IntervalFunction:
    x = ca.SX.sym("x")
    if op in (ca.OP_CONSTPOW, ca.OP_INV, ca.OP_SQRT):  # CasADi's own would use x many times over
        exponent = {ca.OP_INV: -1.0, ca.OP_SQRT: 0.5}.get(op, exponent)
        value = np.prod(exponent - np.arange(order)) * ca.constpow(x, exponent - order)
    else:
        value = ca.SX.unary(op, x)
        for _ in range(order):
            value = ca.jacobian(value, x)
    return IntervalFunction([ca.Function("derivative", [x], [ca.densify(value)])])
