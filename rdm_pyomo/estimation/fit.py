"""The weighted least-squares state, among the power flows that meet every row.

Each row counts as a reading of its middle, with its half-width as the standard deviation. Gauss-Newton steps
move the inputs, and each step is a small quadratic program that keeps every row within its interval.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdm_pyomo.arithmetic.context import numerics
from rdm_pyomo.arithmetic.interval import Floats, Interval
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.errors import NetworkError
from rdm_pyomo.grid.powerflow import network_state, to_complex
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.linear.response import Response, Sensitivity
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.projection import project
from rdm_pyomo.problem.attained import TOLERANCE, evaluate_near
from rdm_pyomo.problem.box import Box, Contradiction
from rdm_pyomo.problem.problem import Problem

_MARGIN = 1e-4  # of a meter's interval, kept clear at each end so that the last steps' errors stay inside
_FINEST = 1e-9  # pu: the standard deviation of an exact row
_CONVERGED = 1e-11  # pu: what the inputs may be off by in a power flow
_SETTLED = 0.01  # standard deviations; after a shorter step, the Jacobian is kept
_PROGRESS = 0.7  # a step longer than this share of the last calls for more damping
_UNREACHABLE = 1e8  # a multiplier that only limits out of the tangent's reach bring about
_MOST_STEPS, _MOST_MISSES = 40, 3
_WIDENINGS = (1000, 200, 50, 12, 3)
_RESTARTS = 8
_GRACE_SECONDS = 1.0  # past the time limit
_LONGEST_STEP = 0.25  # pu of voltage
_FENCES_AT_ONCE, _FENCINGS = 20, 6
_FENCE_DEVIATION = 100  # widths: a bound has next to no say in the fit
_SAME = 1e-6  # of a width
_UNLIMITED = 1e6  # standard deviations


class FitTargets(NamedTuple):
    """Distinct quantities, each with what its rows say together."""

    entries: Entries
    limits: Interval
    centre: Floats
    deviation: Floats

    @staticmethod
    def of(problem: Problem, entries: Entries) -> "FitTargets":
        """Several rows on one quantity weigh as one at their weighted mean."""
        rows, limits = problem.rows, problem.rows.box[entries]
        own = np.flatnonzero(np.isin(rows.entries.keys, entries.keys))
        order = np.argsort(entries.keys)
        place = order[np.searchsorted(entries.keys, rows.entries.keys[own], sorter=order)]
        offsets = rows.values.mid[own] - limits.mid[place]
        offsets -= 2 * np.pi * np.round(offsets / (2 * np.pi)) * (entries.part[place] == Part.ANGLE)
        weights = np.maximum(rows.values.width[own] / 2, _FINEST) ** -2.0
        total = np.bincount(place, weights, len(entries))
        centre = limits.mid + np.bincount(place, weights * offsets, len(entries)) / total
        deviation = np.where(_restated(problem, entries), _FENCE_DEVIATION * limits.width, total**-0.5)
        return FitTargets(entries, limits, centre, np.maximum(deviation, total**-0.5))

    def fenced(self, entries: Entries, limits: Interval) -> "FitTargets":
        return FitTargets(
            Entries.join(self.entries, entries),
            Interval.join(self.limits, limits),
            np.append(self.centre, limits.mid),
            np.append(self.deviation, np.maximum(_FENCE_DEVIATION * limits.width, _FINEST)),
        )

    def widened(self, factor: float) -> "FitTargets":
        limits = Interval.around(self.limits.mid, factor * self.deviation)
        return self._replace(limits=limits, deviation=factor * self.deviation)

    def pulled(self, values: Floats, weight: float) -> "FitTargets":
        """With one more reading of each, at `values`: Levenberg's damping."""
        centre = self.centre + (values - self.centre) * weight / (1 + weight)
        return self._replace(centre=centre, deviation=self.deviation / np.sqrt(1 + weight))

    @property
    def has_width(self) -> NDArray[np.bool_]:
        return self.limits.width > _FINEST

    def scaled(self, values: Floats) -> Floats:
        """In standard deviations from the centre."""
        return (values - self.centre) / self.deviation

    def scaled_limits(self, margin: float) -> Interval:
        clear = margin * self.limits.width
        return Interval(self.scaled(self.limits.lo + clear), self.scaled(self.limits.hi - clear)).ordered()


def best_state(problem: Problem, box: Box, budget: Budget) -> Complexes | None:
    """None if no power flow in the box is found to meet every row."""
    if (reduced := problem.reduced) and reduced.box:
        found = best_state(reduced.problem, reduced.box, budget)
        return None if found is None else reduced.carry(problem, found)
    with numerics():
        try:
            fit = _Fit(problem, budget)
            meters = FitTargets.of(problem, problem.meters)
            state = _first_fit(fit, meters, problem, box)
            # Only the prior or a user's constraint can put such a state outside the box.
            fences = Entries.of(problem.prior.phasors, Part.MAGNITUDE, Part.ANGLE)
            fences = Entries.join(fences, problem.targets).distinct()
            for _ in range(_FENCINGS):
                excess = _excess(problem, state, fences, box[fences])
                if not (crossed := np.count_nonzero(excess > TOLERANCE)):
                    return state
                worst = fences[np.argsort(-excess)[: min(crossed, _FENCES_AT_ONCE)]]
                meters = meters.fenced(worst, box[worst])
                state = fit(meters, state)
        except (_NotFound, Contradiction):
            pass
    return None


def _first_fit(fit: "_Fit", meters: FitTargets, problem: Problem, box: Box) -> Complexes:
    with suppress(_NotFound):
        return fit(meters, problem.solved)
    with suppress(_NotFound):  # a meter may be too fine for its tangent to lead there from so far away
        state = problem.solved
        for factor in _WIDENINGS:
            state = fit(meters.widened(factor), state)
        return fit(meters, state)
    # A magnitude says nothing of its phasor's direction, so the steps may have set off the wrong way.
    inputs, random = box[problem.inputs], np.random.default_rng(0)
    for _ in range(_RESTARTS if (meters.entries.part == Part.MAGNITUDE).any() else 0):
        with suppress(_NotFound, NetworkError):
            return fit(meters, problem.power_flow(inputs.lo + random.random(len(inputs)) * inputs.width))
    raise _NotFound


def misfits(problem: Problem, state: Complexes) -> Floats:
    """How many of its half-widths each row is from its middle in the state."""
    rows = problem.rows
    values = evaluate_near(problem.quantities, state, rows.entries, rows.values)
    return np.abs(values - rows.values.mid) / np.maximum(rows.values.width / 2, _FINEST)


def rough_state(problem: Problem, budget: Budget) -> Complexes:
    """A state near the best fit when meters may lie outside their intervals. It shows which fit worst."""
    with numerics(), suppress(Contradiction):
        meters, fit = FitTargets.of(problem, problem.meters), _Fit(problem, budget)
        limits = Interval.around(meters.centre, _UNLIMITED * meters.deviation)
        with suppress(_NotFound):
            fit(meters._replace(limits=limits), problem.solved)
        return fit.latest
    return problem.solved


class _NotFound(Exception):
    pass


class _Fit:
    """Gauss-Newton steps from a state to the best fit of the inputs' rows and some meters."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self._problem, self._budget, self._inputs = problem, budget, FitTargets.of(problem, problem.inputs)
        #: where the last step led
        self.latest = problem.solved

    def __call__(self, meters: FitTargets, state: Complexes) -> Complexes:
        try:
            return self._steps(meters, state)
        except (RuntimeError, np.linalg.LinAlgError, NetworkError):  # a singular matrix
            raise _NotFound from None

    def _steps(self, meters: FitTargets, state: Complexes) -> Complexes:
        problem, inputs = self._problem, self._inputs
        both, near = Entries.join(inputs.entries, meters.entries), Interval.join(inputs.limits, meters.limits)
        limits = meters.scaled_limits(_MARGIN)
        tolerance = np.maximum(_MARGIN * limits.width, TOLERANCE / meters.deviation) / 10
        multipliers, wanted = np.zeros(len(meters.entries)), inputs.centre
        moved, stalled, damping, misses = np.inf, False, 0.0, 0
        for _ in range(_MOST_STEPS):
            if misses > _MOST_MISSES or self._budget.remaining < -_GRACE_SECONDS:
                break
            given, read = np.split(evaluate_near(problem.quantities, state, both, near), [len(wanted)])
            is_exact = moved <= _SETTLED and np.abs(given - wanted).max() <= _CONVERGED
            if is_exact and (_excess(problem, state, meters.entries, meters.limits) <= TOLERANCE).all():
                return state
            damping = 2 * damping + 1 if stalled else damping
            held = inputs.pulled(given, damping)
            if moved > _SETTLED or stalled:
                response = Response(problem, state)
                slopes = Sensitivity(response, meters.entries, meters.deviation, held.deviation)
            offsets = slopes.times(held.scaled(given)) - meters.scaled(read)
            # A meter may be fixed at the very end of its row, as the zero current of an unloaded branch is.
            is_met = (meters.limits.lo - TOLERANCE <= read) & (read <= meters.limits.hi + TOLERANCE)
            reached = np.where(is_met, meters.scaled(read), limits.mid)
            allowed = Interval(np.minimum(limits.lo, reached), np.maximum(limits.hi, reached))
            best, multipliers = project(
                slopes, offsets, held.scaled_limits(0), allowed, multipliers, tolerance
            )
            if np.abs(multipliers).max(initial=0) > _UNREACHABLE:
                multipliers, misses = np.zeros_like(multipliers), misses + 1
            wanted = held.centre + held.deviation * best
            before, moved = (
                moved,
                np.abs((wanted - given) / inputs.deviation)[inputs.has_width].max(initial=0),
            )
            stalled = moved > _PROGRESS * before
            state = self.latest = self._moved(state, to_complex(response.step(wanted - given)))
        raise _NotFound

    def _moved(self, state: Complexes, step: Complexes) -> Complexes:
        equations = self._problem.equations
        state = state + step * min(_LONGEST_STEP / np.abs(step[equations.voltage_states]).max(), 1)
        # A step keeps the parameters' products to first order only.
        return network_state(equations, state) if equations.parameters else state


def _restated(problem: Problem, entries: Entries) -> NDArray[np.bool_]:
    """Which entries are totals whose rows only add up the rows of their terms, as a balanced sensor's do.

    Such a reading must not count twice in the fit.
    """
    box, products = problem.rows.box, len(problem.quantities.voltage)
    restated = np.zeros(len(entries), bool)
    for part in (Part.P, Part.Q):
        chosen = (entries.part == part) & (entries.index >= products)
        sums, own = problem.quantities.sums[entries.index[chosen] - products], box[entries[chosen]]
        terms = box.part(part)[:products]
        apart = np.abs(sums @ terms.mid - own.mid) + np.abs(abs(sums) @ terms.width - own.width)
        restated[chosen] = apart <= _SAME * own.width
    return restated


def _excess(problem: Problem, state: Complexes, entries: Entries, limits: Interval) -> Floats:
    """How far each entry is outside its limits. An angle counts by its arc's length."""
    quantities = problem.quantities
    values = evaluate_near(quantities, state, entries, limits)
    excess, is_angle = np.maximum(limits.lo - values, values - limits.hi), entries.part == Part.ANGLE
    excess[is_angle] *= quantities.evaluate(state, Entries.of(entries.index[is_angle], Part.MAGNITUDE))
    return excess
