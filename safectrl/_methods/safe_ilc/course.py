"""One plant's motion through a trial, in symbols: Radau collocation of degree 2."""

from typing import Any

import casadi as ca
import numpy as np

from safectrl._core.arrays import Array
from safectrl._knowledge.cells import Cell
from safectrl._methods.safe_ilc.anchor import Anchor
from safectrl._proofs.data_sheet import SheetCertificate
from safectrl._proofs.enclosure.pieces import Pieces
from safectrl._proofs.enclosure.sketch import Sketch
from safectrl._task.goals import NO_GOALS

NODES = np.array([1 / 3, 1.0])  # as shares of a piece
SLOPES = np.array([[-2.0, 1.5, 0.5], [2.0, -4.5, 2.5]])  # there, from the start and the nodes
MOST_VALUES = 30_000  # of the states, at the ends of all pieces
FAINTEST = 1e-11  # of the largest move of a state, for one that the inputs have hardly reached


class Course:
    """Of the plant at the centre of `best`, under the symbolic `inputs` (inputs, steps). It is on
    the mesh of `sketch`, which is its path at the point `near`.

    Its `defects` are 0 if the `nodes` follow the equations with these `signs`. Of the limits'
    `quantities` (limits, places), those that are `watched` each have a `step` and a `limit`.
    """

    def __init__(
        self,
        sheet: SheetCertificate,
        best: Cell,
        inputs: Any,
        near: Array,
        sketch: Sketch,
        anchor: Anchor | None,
    ) -> None:
        self._sheet, self._best, self._anchor = sheet, best, anchor
        self._motion = motion = sheet.motion(best.regime)
        self._pieces = pieces = Pieces(motion, best, sheet.drive(near), _thinned(sketch))
        moves, sizes = np.ptp(sketch.values, axis=(0, 1)), np.abs(sketch.values).max(axis=(0, 1))
        self._scale = np.where(moves > 1e-6 * sizes, moves, np.maximum(sizes, 1.0))
        self._scale = np.maximum(self._scale, FAINTEST * moves.max())
        n, steps = motion.size, len(pieces.firsts)
        self.nodes = nodes = ca.MX.sym("z", 2 * n, pieces.count)
        self.signs = signs = ca.MX.sym("signs", motion.signs, pieces.count)
        slots, scale = self._slots(inputs), ca.diag(ca.DM(self._scale))
        ends = scale @ nodes[n:, :]
        first = motion.start.function(ca.DM(0, 1), ca.DM(0, 1), best.centre)
        before = ca.horzcat(first, ends[:, pieces.lasts.tolist()])
        known = ca.DM(0, 1), best.centre, slots, motion.seen_data(steps).T
        seen, sensors = motion.seen.function.map(steps + 1)(before, *known), len(motion.sheet.plain)
        pushes = inputs + (
            0 if motion.feedback is None else ca.DM(motion.feedback) @ seen[:sensors, :-1]
        )
        after = before[:, :-1] + ca.DM(self._drift(steps).T)
        after = ca.sparsify(ca.DM(motion.shift)) @ after + ca.sparsify(ca.DM(motion.entry)) @ pushes
        origin = np.arange(-1, pieces.count - 1)
        origin[pieces.firsts] = pieces.count + np.arange(steps)
        starts, own = (
            ca.horzcat(ends, after)[:, origin.tolist()],
            slots[:, (pieces.step + 1).tolist()],
        )
        lengths = pieces.length @ np.append(1, best.centre)
        was = anchor.data(pieces, self._times()).T if anchor else ca.DM(0, pieces.count)
        self.defects, self.boldness = self._piece(was.shape[0]).map(pieces.count)(
            starts, nodes, signs, own, pieces.data.T, lengths[None], was
        )

        # Each limit is looked at where a piece ends and where a step begins.
        table, limited = motion.terms.quantities.table, motion.limited.function
        places = np.append(np.arange(pieces.count), pieces.firsts)
        known = ca.DM(0, 1), best.centre, own[:, places.tolist()], table[pieces.step[places]].T
        self.quantities = limited.map(places.size)(ca.horzcat(ends, after), *known)
        self.step, self.limit, looks, self.carried = self._looks(places)
        self.cost = ca.sum2(seen[-1, 1:])
        self.watched = ca.vec(self.quantities)[looks.tolist()] if looks.size else ca.MX(0, 1)

    def nodes_along(self, sketch: Sketch) -> Array:
        return np.ravel(sketch.at(self._times()) / self._scale)

    def signs_along(self, sketch: Sketch) -> Array:
        mesh = self._pieces.mesh
        middles = mesh + np.diff(mesh, append=np.floor(mesh[-1]) + 1) / 2
        return np.ravel(sketch.signs[np.searchsorted(sketch.mesh, middles, side="right") - 1])

    def _times(self) -> Array:
        """Of the nodes (N, nodes), counted as the mesh is."""
        mesh = self._pieces.mesh
        lengths = np.diff(mesh, append=np.floor(mesh[-1]) + 1)
        return np.asarray(mesh[:, None] + np.outer(lengths, NODES - 1e-6))

    def _slots(self, inputs: Any) -> Any:
        """As `Motion.slots` gives them, transposed."""
        motion, steps = self._motion, np.arange(-1, inputs.shape[1])
        earlier = ca.horzcat(ca.DM(motion.sheet.initial_input), inputs)
        places = [(i, age) for i in range(inputs.shape[0]) for age in motion.ages(i)]
        return ca.vcat([earlier[i, np.maximum(steps - age + 1, 0).tolist()] for i, age in places])

    def _drift(self, steps: int) -> Array:
        """What the last log added to z before each step, that the best fit does not explain."""
        if self._anchor:
            return self._anchor.drift(self._motion)
        drift, known = np.zeros((steps, self._motion.size)), self._sheet.learnt.drift
        if known is not None:
            drift[:, : known.shape[1]] = known
        return drift

    def _piece(self, columns: int) -> Any:
        """The scaled residuals of one piece, and its boldness. The anchor's data has `columns`."""
        rate, n = self._motion.rate.function, self._motion.size
        start, nodes, length = ca.SX.sym("start", n), ca.SX.sym("z", 2 * n), ca.SX.sym("length")
        signs, slots, data = (ca.SX.sym("a", rate.numel_in(i)) for i in (1, 3, 4))
        z = ca.horzcat(start, ca.diag(ca.DM(self._scale)) @ ca.reshape(nodes, n, 2))
        rates = [rate(z[:, i], signs, self._best.centre, slots, data)[:n] for i in (1, 2)]
        was, added, boldness = ca.SX.sym("was", columns), 0, ca.SX(0)
        if anchor := self._anchor:
            added, boldness = anchor.terms(self._motion.acts(z[:, 1:], slots, data), was, n)
        residuals = z @ SLOPES.T - length * (ca.horzcat(*rates) + added)
        outputs = [ca.vec(residuals / np.tile(self._scale, (2, 1)).T), length * boldness]
        return ca.Function("piece", [start, nodes, signs, slots, data, length, was], outputs)

    def _looks(self, places: Any) -> tuple[Any, Any, Any, Any]:
        """The step, the limit and the index of each value that has a limit to keep; and the limits
        for which a step's last look stands for the beginning of the next."""
        pieces, motion, task = self._pieces, self._motion, self._sheet.task
        limited = np.zeros((task.horizon, len(task.limits)), dtype=bool)
        limited[tuple(np.reshape([row[:2] for row in task.rows], (-1, 2)).T.astype(int))] = True
        aimed = (self._sheet.problem.goals or NO_GOALS).rows
        limited[aimed.step, aimed.limit] = True
        function, rows = motion.limited.function, np.arange(len(task.limits))
        moves = np.isin(rows, function.jac_sparsity(0, 0).get_triplet()[0])
        jumps = np.isin(rows, function.jac_sparsity(0, 3).get_triplet()[0])
        throughout = motion.terms.throughout & motion.sheet.continuous & moves
        opens = np.arange(places.size) >= pieces.count
        closes = np.isin(np.arange(places.size), pieces.lasts)
        jumps |= motion.feedback is not None
        looked = closes[:, None] | throughout & (~opens[:, None] | jumps)
        place, limit = np.nonzero(looked & limited[pieces.step[places]])
        return (
            pieces.step[places[place]],
            limit,
            place * len(task.limits) + limit,
            throughout & ~jumps,
        )


def _thinned(sketch: Sketch) -> Array:
    """Its mesh, with no more cuts within the phases than a large program can afford."""
    whole = sketch.mesh % 1 == 0
    room = max(MOST_VALUES // sketch.values.shape[2] - whole.sum(), 0)
    share = min(room / max((~whole).sum(), 1), 1)
    return np.asarray(
        sketch.mesh[whole | (np.diff(np.floor(share * np.cumsum(~whole)), prepend=0) > 0)]
    )
