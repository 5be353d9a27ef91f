"""The least and greatest value of each quantity, by local solves of the nonconvex model. Not guaranteed."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval
from rdm_pyomo.grid.quantities import Part
from rdm_pyomo.linear.elimination import Elimination
from rdm_pyomo.linear.linearisation import Linearisation
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.methods.opt.nlp import import_solver
from rdm_pyomo.methods.opt.search import LOWER, UPPER, LocalSearch
from rdm_pyomo.problem.attained import Attained
from rdm_pyomo.problem.box import Box
from rdm_pyomo.problem.problem import Problem

_SETTLED = 1e-3  # of a width: a proved bound that a point comes this close to stands as it is
_PARALLEL = 2e-3  # two gradients of unit sum that differ by less than this share their extremes
_REMEMBERED_NUMBERS = 2**21
_BLOCK = 128


class OptContractor:
    """Its one round is propagation, whose bounds stand wherever no solve succeeds. The solves come last."""

    def __init__(self, problem: Problem, budget: Budget, propagate: Callable[[], Box]) -> None:
        import_solver()
        self._problem, self._budget, self._propagate = problem, budget, propagate
        self.model: Any = None
        self.feedback = 1.0
        self.attained: Attained | None = None
        self.warnings: list[str] = []

    def contract(self, box: Box) -> Box:
        return self._propagate()

    def widths(self, box: Box) -> list[Floats]:
        return [np.zeros(1)]

    def finish(self, box: Box) -> Box:
        problem, budget, targets = self._problem, self._budget, self._problem.targets
        if budget.spent():
            return box
        search = LocalSearch(problem, box, budget)
        self.model, self.attained = search.instance, search.attained
        if not search.attained.points:
            self.warnings.append(
                "The local solver found no state that meets every row, so the bounds are those of icp."
            )
            return box
        found = self._solve_all(search, _Directions(problem, box, search))

        inner, outer = search.attained.values, search.outer
        ends = np.where(found, np.clip([inner.lo, inner.hi], outer.lo, outer.hi), [outer.lo, outer.hi])
        for part in Part:
            chosen = targets.part == part
            values = box.part(part).replaced(targets.index[chosen], Interval(*ends[:, chosen]))
            box = replace(box, **{part.name.lower(): values})
        return box

    def _solve_all(self, search: LocalSearch, directions: "_Directions") -> Any:
        """By side and target, whether the points found so far hold a local extreme."""
        budget, targets = self._budget, self._problem.targets
        found, failed = np.zeros((2, len(targets)), bool), 0
        # Voltage magnitudes matter most if time runs out. The loads come last, as the others settle them.
        is_voltage = (targets.part == Part.MAGNITUDE) & ~np.isin(
            targets.index, self._problem.quantities.current
        )
        order = np.lexsort([~is_voltage, np.isin(targets.keys, self._problem.inputs.keys)])
        order = order[search.searchable[order]]
        budget.expect(len(order))
        for target, rising in zip(order.tolist(), directions.of(order), strict=True):
            for side, direction in ((LOWER, -rising), (UPPER, rising)):
                if search.gaps()[side, target] <= _SETTLED or budget.spent():
                    continue
                if directions.is_known(direction):
                    found[side, target] = True
                elif search.push(target, side):
                    found[side, target] = True
                    directions.remember(direction)
                else:
                    failed += not budget.spent()
            if budget.spent():
                break
            budget.advance(1)
        if failed:
            self.warnings.append(
                f"{failed:,} of {budget.solves:,} local solves failed, and those bounds are the ones of icp."
            )
        return found


class _Directions:
    """Gradients over the inputs' α. Quantities along a line with no load, say, rise and fall together."""

    def __init__(self, problem: Problem, box: Box, search: LocalSearch) -> None:
        self._targets, self._widths = problem.targets, box[problem.inputs].width
        self._linear = Linearisation(problem.quantities, search.centre)
        self._network = Elimination(problem.feeder.real_laws, self._linear.rows(problem.inputs))
        self._states = np.zeros(2 * problem.equations.size)
        self._known = np.empty((0, len(self._widths)))
        # The gradient of a magnitude, or of a power, says little if it may turn about within the box.
        quantities = problem.quantities
        turning = ~(box.angle.width < 1)
        by_power = np.concatenate([turning[quantities.current], np.ones(quantities.sums.shape[0], bool)])
        is_power = self._targets.part >= Part.P
        self._curved = np.concatenate([turning, by_power])[self._targets.index + is_power * len(turning)]

    def of(self, targets: Indices) -> Iterator[Floats]:
        """One by one; NaN, which is near nothing, where the gradient is no guide."""
        for block in np.array_split(targets, 1 + len(targets) // _BLOCK):
            gradients, _ = self._network.gradients(self._linear.rows(self._targets[block]), self._states)
            slopes = gradients * self._widths
            yield from slopes / np.where(self._curved[block], np.nan, np.abs(slopes).sum(axis=1))[:, None]

    def is_known(self, direction: Floats) -> bool:
        return bool((np.abs(self._known - direction).sum(axis=1) < _PARALLEL).any())

    def remember(self, direction: Floats) -> None:
        self._known = np.vstack([direction, self._known[: _REMEMBERED_NUMBERS // len(direction)]])
