"""The search for the least widening that makes the conditions consistent.

To excuse a row is to make it cheap to stretch. If a fit then meets all the other rows, widening that row
alone is a repair. Candidates are tried on one linearisation, and the promising ones on the full equations.
"""

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from rdm_pyomo.analysis.diagnosis.conditions import Conditions, kind_of
from rdm_pyomo.analysis.diagnosis.tangent import FIRM, LOAD_LEVEL, Clock, FittedState, Tangent, prices, settle
from rdm_pyomo.arithmetic.interval import Indices
from rdm_pyomo.grid.addresses import TOTAL, VOLTAGE_QUANTITIES
from rdm_pyomo.grid.measurement import LINE_FACTORS, Origin
from rdm_pyomo.grid.network import element_name
from rdm_pyomo.lp.elastic import Unsolved

MOST_SUSPECTS = 5
_TRIES = 24  # rows tried in the linearisation, for each fault
# A row is tried on the full equations if excusing it leaves at most this share of the violations.
PROMISING = 0.25
_ABSURD = 100.0  # a row that would have to widen by more than this many times its size is not tried
_REWEIGHTINGS = 2
_RESCALINGS = 6
NONE: Indices = np.array([], np.intp)


@dataclass(frozen=True, eq=False)
class Repair:
    """A way to make the conditions consistent: a fit that meets all of them except the `stretched` ones.

    `causes` are the stretched conditions that this repair blames. There are several if they all come from one
    sensor, or from the prior. Any other stretched rows belong to other faults.
    """

    causes: Indices
    stretched: Indices
    fit: FittedState

    @property
    def others(self) -> Indices:
        return np.setdiff1d(self.stretched, self.causes)

    @property
    def row(self) -> int:
        return int(self.causes[0])

    @property
    def measure(self) -> float:
        """The largest widening among the causes, as a share of the size of what is widened."""
        return float(np.abs(self.fit.excess[self.causes]).max())


class RepairSearch:
    """Searches for repairs, starting from `misfit`, the best fit with no row excused.

    When the time is up, each method returns what it has found so far.
    """

    def __init__(self, conditions: Conditions, misfit: FittedState, clock: Clock) -> None:
        self._conditions, self._misfit, self._clock = conditions, misfit, clock
        self._rows = len(conditions.problem.rows)
        self._factors = [
            k
            for k, row in enumerate(conditions.problem.rows)
            if row.address.quantity in LINE_FACTORS and row.lower > 0
        ]
        self._tangent = Tangent(conditions, misfit.state, clock, misfit)

    def together(self, causes: Indices) -> Repair | None:
        """The repair by these causes alone, if there is one."""
        with suppress(Unsolved):
            fit = self._tangent.fit(prices(self._conditions, causes))
            if fit.unexplained(causes) <= PROMISING * self._misfit.unexplained(NONE):
                return self._confirmed(Repair(causes, causes, fit))
        return None

    def single_rows(self, others: Indices, wanted: int = MOST_SUSPECTS) -> list[Repair]:
        """The rows that each restore consistency if the `others` are excused too; least widening first."""
        found: list[Repair] = []
        with suppress(Unsolved):
            for candidate in sorted(self._promising(others, wanted), key=lambda repair: repair.measure):
                if len(found) >= wanted and candidate.measure > found[wanted - 1].measure:
                    break
                found += filter(None, [self._confirmed(candidate)])
                found.sort(key=lambda repair: repair.measure)
        return found[:wanted]

    def single_sensors(self) -> list[Repair]:
        """Readings that became several rows, and that each restore consistency alone."""
        found = self._each_together(_sensors(self._conditions))
        return [repair for repair in found if repair.fit.excess[repair.row]]

    def single_meters(self) -> list[Repair]:
        """Meters that each restore consistency alone if all their phases are wrong; least widening first."""
        return sorted(self._each_together(_meters(self._conditions)), key=lambda repair: repair.measure)

    def _each_together(self, groups: list[Indices]) -> list[Repair]:
        # Widening can only help for rows that have a nonzero multiplier in the best fit.
        weights = np.abs(self._misfit.multipliers)
        groups = sorted(
            (rows for rows in groups if weights[rows].any()), key=lambda rows: -weights[rows].sum()
        )
        return list(filter(None, map(self.together, groups[:_TRIES])))

    def fewest_rows(self) -> list[Repair]:
        """A small set of rows that restores consistency together.

        The fit is repeated with a higher price on the rows that it stretched least, until they are met.
        """
        fit = self._misfit
        with suppress(Unsolved):
            for _ in range(_REWEIGHTINGS):
                excess, dearer = np.abs(fit.excess[: self._rows]), prices(self._conditions)
                if excess.any():
                    typical = np.median(excess[excess > 0])
                    dearer[: self._rows] = FIRM * np.maximum(typical / (excess + typical), 0.01)
                    fit = settle(self._conditions, fit, dearer, self._clock)
        return stretched_rows(self._conditions, fit)

    def _promising(self, others: Indices, wanted: int) -> list[Repair]:
        """The rows that nearly restore consistency in the linearisation.

        Each fit gives a lower bound on how far any one row would have to widen: the gap of its certificate
        (see `conflict`) divided by the row's multiplier. The row with the lowest bound is tried next, until
        no row that is left could need less widening than those already found.
        """
        fit = self._tangent.fit(prices(self._conditions, others))
        misfit, least = fit.unexplained(others), np.zeros(self._rows)
        least[others] = np.inf
        found: list[Repair] = []
        exact: list[float] = []
        for _ in range(_TRIES):
            if fit.gap > 0:
                least = np.maximum(least, fit.gap / np.abs(fit.multipliers[: self._rows]))
            row = np.array([least.argmin()])
            if least[row] > (sorted(exact)[wanted] if len(exact) > wanted else _ABSURD):
                break
            least[row], excused = np.inf, np.concatenate([row, others])
            try:
                fit = self._tangent.fit(prices(self._conditions, excused))
            except Unsolved:
                continue
            if fit.excess[row] and fit.unexplained(excused) <= PROMISING * misfit:
                found.append(Repair(row, excused, fit))
                exact += [] if fit.unexplained(excused) else [found[-1].measure]
        return found

    def _confirmed(self, repair: Repair) -> Repair | None:
        """The same repair on the nonlinear equations, if it works there."""
        excused = repair.stretched
        try:
            fit = settle(self._conditions, repair.fit, prices(self._conditions, excused), self._clock)
        except Unsolved:
            return None
        works = fit.explains(excused) and fit.excess[repair.causes].any()
        # No line has a negative impedance, however well that would fit the readings.
        is_possible = (self._conditions.at(fit.state)[self._factors] > 0).all()
        return replace(repair, fit=fit) if works and is_possible else None


def _sensors(conditions: Conditions) -> list[Indices]:
    """For each reading that several rows follow from, their numbers. The row to name it by comes first.

    A balanced sensor names no phase, so it has become a row for each. A reading of a bus's power also sets
    the defaults of the loads at that bus.
    """
    problem = conditions.problem
    bus_of = {element_name(leg): f"bus.{leg.bus}" for leg in problem.equations.legs}
    readings, defaults = defaultdict(list), defaultdict(list)
    for number, row in enumerate(problem.rows):
        element, _, phase, quantity = row.address
        if row.place:
            readings[element, quantity, row.place if row.origin == Origin.BALANCED else number].append(number)
        elif element in bus_of:
            defaults[bus_of[element], quantity].append((number, phase))
    sensors = []
    for (element, quantity, _), numbers in readings.items():
        phases = {problem.rows[number].address.phase for number in numbers}
        following = [k for k, phase in defaults[element, quantity] if phase in phases or TOTAL in phases]
        if len(numbers) + len(following) > 1:
            sensors.append(np.array([*numbers, *following]))
    return sensors


def _meters(conditions: Conditions) -> list[Indices]:
    """The rows of each meter of several phases. A place's voltages are one meter, and its flows another."""
    meters = defaultdict(list)
    for number, row in enumerate(conditions.problem.rows):
        if kind_of(row) == "meter":
            element, terminal, _, quantity = row.address
            meters[element, terminal, quantity in VOLTAGE_QUANTITIES].append(number)
    phases = [row.address.phase for row in conditions.problem.rows]
    return [np.array(numbers) for numbers in meters.values() if len({phases[k] for k in numbers}) > 1]


def load_level(conditions: Conditions, clock: Clock) -> Repair | None:
    """The repair that multiplies all the pseudo-measurements of load by one factor, if there is one.

    The LP can move their intervals but cannot scale their widths. So they are scaled by the factor that it
    finds, and it is solved again until the factor settles.
    """
    guesses, cause, factor = conditions.guesses, np.array([LOAD_LEVEL]), 1.0
    with suppress(Unsolved):
        for _ in range(_RESCALINGS if len(guesses) > 2 else 0):
            scaled = conditions.replaced(guesses, conditions.values[guesses] * factor)
            level_prices = prices(scaled, cause)
            level_prices[guesses] = np.inf
            fit = settle(scaled, conditions.nominal, level_prices, clock)
            shift = fit.excess[LOAD_LEVEL]
            factor *= 1 + shift
            if abs(shift) < 0.05 and fit.explains(cause) and factor != 1:
                fit.excess[LOAD_LEVEL] = factor - 1
                return Repair(cause, cause, fit)
            if abs(shift) < 0.05 or factor <= 0:
                break
    return None


def stretched_rows(conditions: Conditions, fit: FittedState) -> list[Repair]:
    """Each row that a fit stretches, the furthest out first."""
    excess = np.abs(fit.excess[: len(conditions.problem.rows)])
    rows = np.argsort(-excess, kind="stable")[: np.count_nonzero(excess)]
    return [Repair(rows[k : k + 1], rows, fit) for k in range(len(rows))]


def broken_rows(conditions: Conditions, fit: FittedState, among: Indices) -> list[Repair]:
    """Those of the rows that a fit's state does not meet as they were given, the furthest out first."""
    ranges, excess = conditions.ranges(fit.state), np.zeros(len(fit.excess))
    excess[among] = (-np.clip(0, ranges.lo, ranges.hi) * conditions.units / conditions.sizes)[among]
    return stretched_rows(conditions, replace(fit, excess=excess))
