"""`rdm` when some of the meters may be wrong by any amount.

The box holds every state that agrees with the trusted rows and with all but a few of the meters. So the
remainders taken from it are valid whichever meters are faulty. A meter's reading never narrows the box
directly. It is only a constraint of the LP, which `lp.tolerant` solves with each candidate fault in mind.
"""

from contextlib import suppress

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.linear.elimination import Extension
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.highs import LpSolver
from rdm_pyomo.lp.program import Program, normalised
from rdm_pyomo.lp.sweep import Sweep
from rdm_pyomo.lp.tolerant import TRUSTED, Conflicts, DoubtedConstraints, TolerantSweep
from rdm_pyomo.methods.rdm.condensed import Condensed
from rdm_pyomo.methods.rdm.contractor import RdmContractor
from rdm_pyomo.methods.rdm.screening import MOST_ROWS, binding_rows
from rdm_pyomo.problem.box import Box, Contradiction, Evidence, reconcile
from rdm_pyomo.problem.meters import Blame, meter_of, meters_in
from rdm_pyomo.problem.problem import Problem
from rdm_pyomo.problem.rows import Rows

_BLOCK = 256  # rows whose forms are found at once
_LAYERS = 2
_MOST_OWN_BOXES = 64
_BUNDLES_IN_ROUNDS, _BUNDLES_AT_THE_END = 20, 128  # a round's excess width only adds to the remainders
_TOO_MANY = (
    "There were too many sets of wrong meters to try each that matters. The bounds are valid, but some are "
    "wider than they could be."
)


class TolerantContractor(RdmContractor):
    """The contractor for a problem with `doubted` readings, of which a few meters' may be wrong."""

    def __init__(
        self, problem: Problem, budget: Budget, extend: Extension | None = None, solver: str | None = None
    ) -> None:
        super().__init__(problem, budget, extend, solver)
        self._rows, self._meters = Rows(problem.quantities, problem.doubted), meters_in(problem.doubted)
        numbers = {meter: number for number, meter in enumerate(self._meters)}
        self._groups = np.array([numbers[meter] for meter in filter(None, map(meter_of, self._rows))])
        self._on_branches = [k for meter, k in numbers.items() if meter.terminal][:_MOST_OWN_BOXES]
        self._conflicts = Conflicts(problem.scenario.tolerate)
        self._latest: TolerantSweep | None = None
        self._bundles = _BUNDLES_IN_ROUNDS

    @property
    def blame(self) -> Blame:
        candidates = sorted(map(sorted, self._conflicts.candidates), key=lambda each: (len(each), each))
        return Blame(self._conflicts.most, [[self._meters[k] for k in each] for each in candidates])

    @property
    def warnings(self) -> list[str]:
        return [_TOO_MANY] if self._latest and self._latest.gave_up else []

    def finish(self, box: Box) -> Box:
        self._bundles = _BUNDLES_AT_THE_END
        return super().finish(box)

    def widths(self, box: Box) -> list[Floats]:
        if not self._step:
            return super().widths(box)
        return [*super().widths(box), self._implied(self._step.lp, box)[self._unblamed()].width]

    def _checked_sweep(self, lp: Condensed, seconds: float) -> Sweep:
        entries, own = self._rows.entries, lp.program
        lp.subjects = Entries.join(lp.subjects, entries)
        self._blame_the_impossible(lp.box)
        rows, matrix, ends, reach = self._constraints(lp)
        matrix = np.pad(matrix, ((0, 0), (0, own.matrix.shape[1] - matrix.shape[1])))  # the user's variables
        program = Program(np.vstack([own.matrix, matrix]), Interval.join(own.rows, ends))
        groups = np.append(np.full(len(own.rows), TRUSTED), self._groups[rows])
        doubts = DoubtedConstraints(groups, Interval.join(own.rows, reach), self._conflicts, self._bundles)
        session = self._session_with(lp, Program(matrix, ends), program)
        self._latest = sweep = TolerantSweep(program, doubts, self._budget, session)
        if (proof := sweep.proof_of_emptiness(seconds)) is not None:
            raise Contradiction(Evidence(entries[rows], np.abs(proof[len(own.rows) :]) * ends.width))
        return sweep

    def _session_with(self, lp: Condensed, doubted: Program, whole: Program) -> LpSolver | None:
        """The named solver, loaded with a copy of the round's instance that has the doubted meters too.

        The instance that the user gets keeps only the constraints that are sure to hold.
        """
        if not self._solver:
            return None
        from rdm_pyomo.lp.persistent import PersistentSession, add_constraints

        instance = lp.instance.clone()
        add_constraints(instance, "doubted_meter", doubted)
        return PersistentSession(self._solver, instance, whole)

    def _blame_the_impossible(self, box: Box) -> None:
        """A reading outside the box is wrong, with no need of an LP."""
        entries = self._rows.entries
        outside = (box[entries] & self._rows.values).empty & (entries.part != Part.ANGLE)
        for group in np.unique(self._groups[outside]).tolist():
            self._conflicts.add(frozenset([group]))
        if not self._conflicts.candidates:
            raise Contradiction(Evidence(entries[outside], np.ones(np.count_nonzero(outside))))

    def _constraints(self, lp: Condensed) -> tuple[Indices, Floats, Interval, Interval]:
        """The readings to use, their coefficients and ends, and the range of each if its meter is faulty."""
        rows, entries = self._unblamed(), self._rows.entries
        forms = [
            lp.forms(entries[some]) for some in np.array_split(rows, 1 + len(rows) // _BLOCK) if len(some)
        ]
        if not forms:
            return rows, np.empty((0, len(lp.columns))), Interval.of([]), Interval.of([])
        slopes, constant = np.vstack([f.slopes for f in forms]), Interval.join(*(f.constant for f in forms))
        ends = self._implied(lp, lp.box)[rows] - constant
        reach = lp.linearisation.implied(lp.box, entries[rows], lp.box[entries[rows]]).ordered() - constant
        kept = _in_layers(slopes, ends)
        return rows[kept], *normalised(slopes[kept], ends[kept]), normalised(slopes[kept], reach[kept])[1]

    def _implied(self, lp: Condensed, box: Box) -> Interval:
        """The range of each row's linear part, if its meter is right.

        The box allows for any flow at a meter that is wrong. One that is right has a far smaller remainder.
        """
        rows, implied = self._rows, lp.linearisation.implied
        ranges = implied(box, rows.entries, rows.values).ordered()
        for group in self._on_branches:
            own = np.flatnonzero(self._groups == group)
            with suppress(Contradiction):  # the LP will prove the meter wrong
                if_right = reconcile(
                    box.narrowed(rows.entries[own], rows.values[own]), self._problem.quantities
                )
                ranges = ranges.replaced(
                    own, implied(if_right, rows.entries[own], rows.values[own]).ordered()
                )
        return ranges

    def _unblamed(self) -> Indices:
        """The rows of the meters that are not proved wrong."""
        return np.flatnonzero(
            ~np.isin(self._groups, list(frozenset.intersection(*self._conflicts.candidates)))
        )


def _in_layers(matrix: Floats, ends: Interval) -> Indices:
    """Of very many constraints, those that bind, and those that would bind if the first were dropped."""
    left = np.arange(len(matrix))
    if len(left) <= _LAYERS * MOST_ROWS:
        return left
    for _ in range(_LAYERS):
        left = np.delete(left, binding_rows(matrix[left], ends[left]))
    return np.setdiff1d(np.arange(len(matrix)), left)
