"""The point: the weighted least-squares state, among the power flows that meet every row.

Each row counts as a reading of its middle, with its half-width as the standard deviation. Gauss-Newton steps
move the inputs, and each step is a small quadratic program that keeps every row within its interval.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from rdm_pyomo.arithmetic.interval import Floats, Interval
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.errors import NetworkError
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.powerflow import network_state, to_complex
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.linear.response import Response, Sensitivity
from rdm_pyomo.lp.projection import project
from rdm_pyomo.problem.attained import TOLERANCE, evaluate_near
from rdm_pyomo.problem.box import Box, Contradiction
from rdm_pyomo.problem.problem import Problem

_MARGIN = 1e-4  # of a meter's interval, kept clear at each end so that the last steps' errors stay inside
_FINEST = 1e-9  # pu: the standard deviation of an exact row
_CONVERGED = 1e-11  # pu: what the inputs may be off by in a power flow
_SETTLED = 0.01  # standard deviations; after a shorter step, the Jacobian is kept
_FRESH_JACOBIANS, _MOST_STEPS = 8, 40
_LONGEST_STEP = 0.25  # pu of voltage
_FENCES_AT_ONCE, _FENCINGS = 20, 6
_FENCE_DEVIATION = 100  # widths: a bound has next to no say in the fit
_DECIMALS = 9


@dataclass(frozen=True, eq=False)
class Point:
    """An exact power flow of the outcome's problem, within its bounds."""

    outcome: Outcome
    state: Complexes

    @cached_property
    def values(self) -> Floats:
        """Of `problem.wanted`."""
        return self.values_of(self.outcome.problem.wanted, self.outcome.bounds)

    def values_of(self, addresses: Sequence[Address], bounds: Interval) -> Floats:
        """In their own units, with each angle on the turn of its bound."""
        quantities = self.outcome.problem.quantities
        entries, scale = quantities.locate(addresses)
        values = evaluate_near(quantities, self.state, entries, bounds / scale) * scale.mid
        # No float meets an exact row exactly; the clip takes off rounding alone.
        return values.round(_DECIMALS).clip(bounds.lo, bounds.hi) + 0.0


class Readings(NamedTuple):
    """Distinct quantities, each with what its rows say together."""

    entries: Entries
    limits: Interval
    centre: Floats
    deviation: Floats

    @staticmethod
    def of(problem: Problem, entries: Entries) -> "Readings":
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
        return Readings(entries, limits, centre, total**-0.5)

    def fenced(self, entries: Entries, limits: Interval) -> "Readings":
        return Readings(
            Entries.join(self.entries, entries),
            Interval.join(self.limits, limits),
            np.append(self.centre, limits.mid),
            np.append(self.deviation, np.maximum(_FENCE_DEVIATION * limits.width, _FINEST)),
        )

    def scaled_limits(self, margin: float) -> Interval:
        """In standard deviations from the centre."""
        clear = margin * self.limits.width
        ends = self.limits.lo + clear, self.limits.hi - clear
        return Interval(*((end - self.centre) / self.deviation for end in ends)).ordered()


def find_point(outcome: Outcome) -> Point | None:
    assert outcome.box
    state = best_state(outcome.problem, outcome.box)
    return None if state is None else Point(outcome, state)


def best_state(problem: Problem, box: Box) -> Complexes | None:
    """None if no power flow in the box is found to meet every row."""
    with np.errstate(all="ignore"), threadpool_limits(1):
        try:
            inputs, meters = Readings.of(problem, problem.inputs), Readings.of(problem, problem.meters)
        except Contradiction:
            return None
        # A state that meets the rows can leave the box only where the prior or a user's constraint cuts it.
        fences = Entries.of(problem.prior.phasors, Part.MAGNITUDE, Part.ANGLE)
        fences = Entries.join(fences, problem.targets).distinct()
        state: Complexes | None = problem.solved
        for _ in range(_FENCINGS):
            if state is None or (state := _fit(problem, inputs, meters, state)) is None:
                break
            excess = _excess(problem, state, fences, box[fences])
            if not (crossed := np.count_nonzero(excess > TOLERANCE)):
                return state
            worst = fences[np.argsort(-excess)[: min(crossed, _FENCES_AT_ONCE)]]
            meters = meters.fenced(worst, box[worst])
    return None


def _fit(problem: Problem, inputs: Readings, meters: Readings, state: Complexes) -> Complexes | None:
    equations, quantities = problem.equations, problem.quantities
    both, near = Entries.join(inputs.entries, meters.entries), Interval.join(inputs.limits, meters.limits)
    u_limits, r_limits = inputs.scaled_limits(0), meters.scaled_limits(_MARGIN)
    tolerance = np.maximum(_MARGIN * r_limits.width, TOLERANCE / meters.deviation) / 10
    multipliers, wanted, moved, jacobians = np.zeros(len(meters.entries)), inputs.centre, np.inf, 0
    try:
        for _ in range(_MOST_STEPS):
            given, read = np.split(evaluate_near(quantities, state, both, near), [len(inputs.entries)])
            if moved > _SETTLED and jacobians < _FRESH_JACOBIANS:
                response, jacobians = Response(problem, state), jacobians + 1
                slopes = Sensitivity(response, meters.entries, meters.deviation, inputs.deviation)
            elif np.abs(given - wanted).max() <= _CONVERGED:
                if (_excess(problem, state, meters.entries, meters.limits) <= TOLERANCE).all():
                    return state
                if moved < _MARGIN**2:
                    break
            now = (given - inputs.centre) / inputs.deviation
            offsets = slopes.times(now) - (read - meters.centre) / meters.deviation
            best, multipliers = project(slopes, offsets, u_limits, r_limits, multipliers, tolerance)
            wanted = inputs.centre + inputs.deviation * best
            moved = np.abs(best - now)[inputs.deviation > _FINEST].max(initial=0)
            step = to_complex(response.step(wanted - given))
            longest = np.abs(step[equations.voltage_states]).max()
            state = state + step * _LONGEST_STEP / max(longest, _LONGEST_STEP)
            if equations.figures:  # a step keeps their products to first order only
                state = network_state(equations, state)
    except (RuntimeError, np.linalg.LinAlgError, NetworkError):
        pass
    return None


def _excess(problem: Problem, state: Complexes, entries: Entries, limits: Interval) -> Floats:
    """How far each entry is outside its limits. An angle counts by its arc's length."""
    quantities = problem.quantities
    values = evaluate_near(quantities, state, entries, limits)
    excess, is_angle = np.maximum(limits.lo - values, values - limits.hi), entries.part == Part.ANGLE
    excess[is_angle] *= quantities.evaluate(state, Entries.of(entries.index[is_angle], Part.MAGNITUDE))
    return excess
