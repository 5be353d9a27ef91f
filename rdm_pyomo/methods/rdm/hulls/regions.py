"""Every voltage as a multiple of one of a few others, the anchors, plus a small local drop.

A region's own laws fix its states, given the states that they hold from outside it: the voltages of the cut
bus above, the currents that leave it, and its legs' currents, EMFs and departures. So U = τ·A + d, where the
anchor A is the sum of outside voltages that U follows, and d is linear in those few outside states.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import Floats, Indices, up
from rdm_pyomo.arithmetic.rectangle import Complexes, Rectangle
from rdm_pyomo.grid.coefficients import TERM_ERROR, Coefficients
from rdm_pyomo.grid.quantities import Part, Quantities
from rdm_pyomo.methods.rdm.hulls.axes import Axes
from rdm_pyomo.methods.rdm.hulls.partition import Partition, partition
from rdm_pyomo.methods.rdm.hulls.transfer import SolvedLaws, Transfer, reach
from rdm_pyomo.problem.box import Box
from rdm_pyomo.problem.problem import Problem

_NEGLIGIBLE = 1e-9  # pu; a term that stays below this joins the error, which keeps the gains sparse
_PHASE_LEVEL = 0.2  # pu; a sum of voltages below this has no direction to follow

Pattern = tuple[tuple[int, float], ...]  # states and their weights


class Regions:
    """For each of `phasors`, U·exp(-j·angle) = scale·A·exp(-j·φ) + drop·x̃, with φ its anchor's axis."""

    def __init__(self, problem: Problem, axes: Axes) -> None:
        self._problem, self._axes, self._sizes = problem, axes.angles, axes.sizes
        equations, quantities = problem.equations, problem.quantities
        parts, voltages = partition(equations, axes.loaded), _voltages(quantities)
        self._is_voltage = np.isin(
            np.arange(equations.size), np.r_[equations.voltage_states, equations.emf_states]
        )
        self._patterns: dict[Pattern, int] = {}
        found = [
            self._split(phasors, np.isin(phasors, voltages), inputs, transfer)
            for phasors, inputs, transfer in self._solved(parts, np.append(voltages, quantities.term_phasors))
        ]
        phasors, anchor, scale, angle, gains, error = zip(*found, strict=True)
        #: `anchor` is -1, and `scale` and `angle` are zero, for a phasor that follows none
        self.phasors, self.anchor, self.scale, self.angle = map(
            np.concatenate, (phasors, anchor, scale, angle)
        )
        self.drop = Transfer(sparse.vstack(gains, format="csr"), np.concatenate(error))
        #: the anchors, over the state
        self.anchors = Coefficients.rounded(_matrix(list(self._patterns), equations.size), 0)
        self.anchor_axes = np.array([self._axis(pattern) for pattern in self._patterns])

    def narrow(self, box: Box, states: Rectangle, anchors: Box) -> Box:
        """The box, given the `states` on their axes and the `anchors` on theirs.

        With A = ρ·exp(j(φ + δ)), U = exp(j(angle + δ))·(scale·ρ + drop·exp(-jδ)).
        """
        drops, has = self.drop.ranges(states), self.anchor >= 0
        anchor, turn = self.anchor[has], anchors.angle
        drop = drops[has] * Rectangle(turn.cos(), -turn.sin())[anchor]
        rest = Rectangle(anchors.magnitude[anchor] * self.scale[has] + drop.re, drop.im)
        box = box.narrowed_part(Part.MAGNITUDE, self.phasors[has], rest.magnitude())
        box = box.narrowed_part(Part.ANGLE, self.phasors[has], rest.angle() + turn[anchor] + self.angle[has])
        return box.narrowed_phasors(self.phasors[~has], drops[~has])

    def _solved(self, parts: Partition, phasors: Indices) -> Iterator[tuple[Indices, Indices, Transfer]]:
        """For each region: its phasors, the outside states, and the one in terms of the other."""
        equations, rows = self._problem.equations, self._problem.quantities.phasors[phasors]
        # An element's phasors go with its currents, which come after the voltages in the state.
        held = _held(rows)[:, : len(parts.seen_from)].tocoo()
        last = np.zeros(len(phasors), np.intp)
        np.maximum.at(last, held.row, held.col)
        for region in np.unique(homes := parts.seen_from[last]):
            own = rows[homes == region]
            unknowns = np.flatnonzero((parts.solved_in == region) & (region >= 0))
            if not np.isin(_held(own).indices, unknowns).any():
                inputs = np.unique(_held(own).indices)
                error = reach(own.error[:, inputs], self._sizes[inputs])
                yield phasors[homes == region], inputs, Transfer(own.value[:, inputs].toarray(), error)
                continue
            laws = equations.linear[unknowns]
            inputs = np.setdiff1d(_held(Coefficients.stack(laws, own)).indices, unknowns)
            with suppress(RuntimeError):  # a region that its own laws do not fix gets no bounds
                network = SolvedLaws(laws, unknowns, inputs, self._sizes)
                yield phasors[homes == region], inputs, network.transfer(own)

    def _split(
        self, phasors: Indices, follows: np.ndarray, inputs: Indices, whole: Transfer
    ) -> tuple[Indices, Indices, Floats, Floats, sparse.csr_array, Floats]:
        """Take a multiple τ of an anchor out of each phasor that `follows` one. Any τ keeps the sum true."""
        sizes, count = self._sizes[inputs], len(phasors)
        weights, factor = _leading(whole.gains * self._is_voltage[inputs])
        follows = follows & (np.abs(weights @ self._problem.solved[inputs]) > _PHASE_LEVEL)
        anchor, axis = np.full(count, -1), np.zeros(count)
        distinct, which = np.unique(weights[follows], axis=0, return_inverse=True)
        for number, row in enumerate(distinct):
            pattern = tuple(zip(inputs[row != 0].tolist(), row[row != 0].tolist(), strict=True))
            members = np.flatnonzero(follows)[which.ravel() == number]
            anchor[members] = self._patterns.setdefault(pattern, len(self._patterns))
            axis[members] = self._axis(pattern)
        scale, angle = follows * np.abs(factor), follows * (np.angle(factor) + axis)
        taken = (scale * np.exp(1j * angle) * np.exp(-1j * axis))[:, None] * weights
        rounding = 3 * TERM_ERROR * (reach(taken, sizes) + reach(whole.gains, sizes))
        drop = Transfer(whole.gains - taken, up(whole.error + rounding))
        drop = drop.turned(angle, self._axes[inputs], sizes)
        kept = np.abs(drop.gains) * sizes > _NEGLIGIBLE
        rows, columns = np.nonzero(kept)
        gains = sparse.csr_array((drop.gains[kept], (rows, inputs[columns])), (count, len(self._sizes)))
        return phasors, anchor, scale, angle, gains, up(drop.error + reach(drop.gains * ~kept, sizes))

    def _axis(self, pattern: Pattern) -> float:
        return float(np.angle(sum(weight * self._problem.solved[state] for state, weight in pattern)))


def _matrix(patterns: list[Pattern], states: int) -> sparse.csr_array:
    matrix = sparse.lil_array((len(patterns), states))
    for row, pattern in enumerate(patterns):
        for state, weight in pattern:
            matrix[row, state] = weight
    return matrix.tocsr()


def _voltages(quantities: Quantities) -> Indices:
    """The nodes' voltages, and those differences of two that are phasors."""
    rows = abs(quantities.phasors.value)
    of_nodes = rows[:, quantities.equations.voltage_states].sum(axis=1)
    chosen = np.flatnonzero((of_nodes > 0) & (of_nodes == rows.sum(axis=1)))
    return np.setdiff1d(chosen, np.append(quantities.current, quantities.term_phasors))


def _held(rows: Coefficients) -> sparse.csr_array:
    """Has an entry wherever the exact row may have one."""
    return sparse.csr_array(abs(rows.value) + rows.error)


def _leading(gains: Complexes) -> tuple[Floats, Complexes]:
    """Weights in halves, such as (1, 0, 0) or (1, -1, 0), and the factor that takes them near each row."""
    size = np.abs(gains)
    first = (size >= 0.8 * size.max(axis=1, keepdims=True)).argmax(axis=1)
    factor = gains[np.arange(len(gains)), first]
    return np.nan_to_num(np.round(2 * (gains / factor[:, None]).real) / 2) + 0.0, factor
