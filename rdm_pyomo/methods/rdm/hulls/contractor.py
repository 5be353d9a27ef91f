"""Narrowing a box through the hulls, round after round."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.linear.response import Response
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.methods.rdm.hulls.anchors import Anchors
from rdm_pyomo.methods.rdm.hulls.axes import Axes, narrowed
from rdm_pyomo.methods.rdm.hulls.regions import Regions
from rdm_pyomo.problem.box import Box, Contradiction, Evidence, reconcile
from rdm_pyomo.problem.problem import Problem

_SETTLED = 0.003  # a round that takes less than this share off the widths is the last
_MOST_ROUNDS = 60
_MOST_TERM_NUMBERS = 2**21
_SAMPLE = 32  # legs
_WORTHWHILE = 0.02  # of the widths of their voltages


def promising(problem: Problem, box: Box) -> bool:
    """Whether the hulls could narrow the box. They see the meters only through the box, so often they cannot.

    They can if the legs' voltages are wider than the inputs' ranges alone would make them, to first order.
    """
    across = problem.quantities.voltage[problem.quantities.legs]
    sample = Entries.of(across[:: 1 + len(across) // _SAMPLE], Part.MAGNITUDE)
    try:
        response = Response(problem, problem.solved)
    except RuntimeError:
        return True
    slopes = response.by_inputs(response.derivatives(sample).toarray().T)
    widths, explained = box[sample].width, box[problem.inputs].width @ np.abs(slopes)
    return bool(np.maximum(widths - explained, 0).sum() > _WORTHWHILE * widths.sum())


class Hulls:
    """A contractor that is valid for the box that it is built with, and for any box within that one."""

    def __init__(self, problem: Problem, box: Box, budget: Budget) -> None:
        self._problem, self._budget = problem, budget
        self._axes = axes = Axes(problem, box)
        self._regions = Regions(problem, axes)
        self._anchors = Anchors(problem, axes, self._regions)
        phasors, terms = problem.quantities.phasors, problem.quantities.term_phasors
        # The series currents that a region takes from outside it.
        self._crossing = np.intersect1d(
            self._regions.drop.gains.indices, np.r_[problem.equations.series_states]
        )
        self._currents = axes.transfer(phasors[self._crossing], axes.angles[self._crossing])
        # Regions count a current round a loop several times over, so the widest terms also see all inputs.
        widest = np.argsort(-box.magnitude.hi[terms], kind="stable")
        self._widest = terms[widest[: _MOST_TERM_NUMBERS // len(axes.inputs)]]
        self._terms = axes.transfer(phasors[self._widest])

    def contract(self, box: Box) -> Box:
        for narrower in self.rounds(box):
            box = narrower
        return box

    def rounds(self, box: Box) -> Iterator[Box]:
        """Ever smaller boxes, each of which holds every state of the last that meets the laws."""
        with self._evidence_at_nodes():
            anchors = self._anchors.enclosed(box)
        for _ in range(_MOST_ROUNDS):
            if self._budget.spent():
                return
            before, states = self._widths(box), self._axes.states(box)
            inputs = states[self._axes.inputs]
            states = narrowed(states, self._crossing, self._currents.ranges(inputs))
            box = box.narrowed_phasors(self._widest, self._terms.ranges(inputs))
            with self._evidence_at_nodes():
                anchors = self._anchors.narrow(anchors, box, states)
            box = reconcile(self._regions.narrow(box, states, anchors), self._problem.quantities)
            yield box
            if not (self._widths(box) < (1 - _SETTLED) * before).any():
                return

    def _widths(self, box: Box) -> Floats:
        """Of all that a round starts from: the legs' voltages, and the departures' terms."""
        legs, terms = self._axes.across, self._problem.quantities.term_phasors
        polar, rectangular = box.magnitude.width + box.angle.width, box.re.width + box.im.width
        return np.array([polar[legs].sum(), rectangular[terms].sum()])

    @contextmanager
    def _evidence_at_nodes(self) -> Iterator[None]:
        """A contradiction about anchors becomes one about the first node of each."""
        try:
            yield
        except Contradiction as empty:
            rows, (entries, weights) = self._regions.anchors.value, empty.evidence
            nodes = Entries(entries.part, rows.indices[rows.indptr[entries.index]])
            raise Contradiction(Evidence(nodes, weights)) from None
