"""The readings of one time, linearised about the power flow that fits them best.

This is plain floating point. It finds which fault would explain a conflict, and it proves nothing.
Every number is in the unit of its address, as in a measurement table.
"""

from collections.abc import Iterable, Mapping
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from rdm_pyomo.analysis.calibration.stretching import NEGLIGIBLE, least_stretch
from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.errors import InputError
from rdm_pyomo.grid.addresses import POWER_QUANTITIES
from rdm_pyomo.grid.measurement import UNITS, Address, Measurement
from rdm_pyomo.linear.response import Response
from rdm_pyomo.problem.problem import Problem

#: So many steps either way stand for a quantity that is not known at all.
FREE = 1e5
_SMALLEST_STEPS = {"pu": 1e-4, "deg": 0.01, "A": 0.01, "kW": 0.01, "kvar": 0.01}
_PARAMETER_STEPS = {"tap": 0.005}
_FACTOR_STEP = 0.05
_SLACK = 0.1  # of a reading's tolerance; it covers the error of the linearisation
_WIDE = 5.0  # steps; the middle of a wider range says nothing of where its quantity is
_MOST_LINEARISATIONS = 3
_SHORT_MOVE = 1.0  # steps; over this the linearisation needs no check


class Misfit(NamedTuple):
    """The least total stretch of the intervals, in steps, that lets one state meet them all."""

    total: float
    inputs: Floats  # of that state
    #: The LP's multipliers, per unit of each row. Whatever intervals the rows are given, the misfit is at
    #: least the sum of each weight times the distance from the row's value to its nearer end.
    weights: Floats


class LinearFit:
    """The rows of one time, each with its value in the fitted state and its slopes by the inputs.

    The inputs are the legs' powers, the EMFs and the parameters. A step is a typical tolerance of the rows
    that share a unit, and puts kilowatts and volts on one scale. Raises Unsolved or RuntimeError if the LP
    solver fails or the Jacobian is singular.
    """

    def __init__(
        self,
        time: str,
        problem: Problem,
        names: Mapping[Measurement, Address],
        unread: Mapping[Address, Address],
    ) -> None:
        """The problem may have moved elements to other phases, so `names` has the user's address of its rows.

        `unread` has the problem's address for each of the user's that has no reading at this time. Each gets
        a row that allows any value, so that a reading can be tried there.
        """
        self.time, self._problem = time, problem
        rows = list(problem.rows)
        addresses = [*(row.address for row in rows), *unread.values()]
        self.addresses = [*(names.get(row, row.address) for row in rows), *unread]
        self._entries, scales = problem.quantities.locate(addresses)
        self._scales = scales.mid
        keys, first = np.unique(self._entries.keys, return_index=True)
        #: the first row of each input, and the other rows
        self.inputs: Indices = first[np.searchsorted(keys, problem.inputs.keys)]
        self.meters: Indices = np.setdiff1d(np.arange(len(addresses)), self.inputs)
        self.lower = np.array([*(row.lower for row in rows), *[0.0] * len(unread)])
        self.upper = np.array([*(row.upper for row in rows), *[0.0] * len(unread)])
        self.steps = _steps(rows, addresses)
        self.lower[len(rows) :], self.upper[len(rows) :] = np.outer([-FREE, FREE], self.steps[len(rows) :])
        self._is_angle = np.array([address.quantity == "angle" for address in addresses])
        self._is_power = np.array([address.quantity in POWER_QUANTITIES for address in addresses])
        self._slack = np.zeros(len(addresses))
        self._slack[self.meters] = (
            _SLACK * np.clip((self.upper - self.lower) / 2, self.steps / 10, self.steps)[self.meters]
        )
        self._numbers: dict[Address, list[int]] = {}
        self._defaults: dict[tuple[str, str], list[int]] = {}
        self._index(rows)
        self._linearise(problem.solved)
        #: of the rows as they are
        self.own = self._settle(self.lower, self.upper)

    def rows_of(self, addresses: Iterable[Address]) -> list[int]:
        return [number for address in addresses for number in self._numbers.get(address, ())]

    def derived_from(self, addresses: Iterable[Address]) -> list[int]:
        """The default rows that share a reading of an element's or a bus's power among its legs."""
        keys = dict.fromkeys((address.element, address.quantity) for address in addresses)
        return [number for key in keys for number in self._defaults.get(key, ())]

    def freed(self, rows: list[int]) -> tuple[Floats, Floats]:
        """The rows' lower and upper ends, if these may have any value."""
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[rows], upper[rows] = self.values[rows] + np.outer([-FREE, FREE], self.steps[rows])
        return lower, upper

    def with_readings(self, readings: Iterable[Measurement]) -> tuple[Floats, Floats]:
        """The rows' lower and upper ends, with other readings in the place of some."""
        readings = list(readings)
        lower, upper = self.freed(self.derived_from(row.address for row in readings))
        for row in readings:
            numbers = self.rows_of([row.address])
            lower[numbers], upper[numbers] = row.lower, row.upper
        return lower, upper

    def distance_to(self, readings: Iterable[Measurement]) -> float:
        """How far another time's powers and currents are from its own. Voltages hardly change the slopes."""
        pairs = [
            (self._numbers[row.address][0], row)
            for row in readings
            if row.address.quantity != "v" and row.address in self._numbers
        ]
        rows, middles = [number for number, _ in pairs], [(row.lower + row.upper) / 2 for _, row in pairs]
        return float(np.linalg.norm((self.values[rows] - middles) / self.steps[rows]))

    def misfit(self, lower: Floats, upper: Floats) -> Misfit:
        """Of the rows with these ends. Readings and legs' powers may be stretched, but nothing else."""
        ends = Interval((lower - self._slack - self.values), (upper + self._slack - self.values))
        ends = Interval(ends.lo / self.steps, ends.hi / self.steps)
        may_stretch = self._is_power[self.inputs] & (self.upper > self.lower)[self.inputs]
        reach = ends[self.inputs].largest * np.abs(self.slopes).max(axis=0, initial=0)
        is_used = may_stretch | (reach > NEGLIGIBLE)
        columns = self.inputs[is_used]
        found = least_stretch(ends[columns], may_stretch[is_used], self.slopes[:, is_used], ends[self.meters])
        inputs, weights = self.values[self.inputs], np.zeros(len(lower))
        inputs[is_used] += found.point * self.steps[columns]
        if found.total <= NEGLIGIBLE:
            return Misfit(0.0, inputs, weights)
        weights[self.meters], weights[self.inputs] = found.multipliers, -found.multipliers @ self.slopes
        return Misfit(found.total, inputs, weights / self.steps)

    def given(self, lower: Floats, upper: Floats) -> "LinearFit":
        """The same linearisation, with other ends for its rows."""
        other = copy(self)
        other.lower, other.upper, other.own = lower, upper, self.misfit(lower, upper)
        vars(other).pop("least_squares", None)
        return other

    def linearised_for(self, lower: Floats, upper: Floats) -> "LinearFit":
        """The same rows, linearised about the state that fits other ends. Itself, if that is near enough."""
        other = copy(self)
        other._settle(lower, upper)
        return self if other.slopes is self.slopes else other.given(self.lower, self.upper)

    def least_misfit(self, weights: Floats, rows: Indices, lower: Floats, upper: Floats) -> Floats:
        """Lower bounds on the misfit if some rows had other ends, from the weights of an earlier misfit."""

        def terms(numbers: Indices, low: Floats, high: Floats) -> Floats:
            weight, value, slack = weights[numbers], self.values[numbers], self._slack[numbers]
            found: Floats = np.minimum(weight * (low - slack - value), weight * (high + slack - value)).sum(
                -1
            )
            return found

        derived = self.derived_from(self.addresses[row] for row in rows)
        others = np.setdiff1d(np.flatnonzero(weights), [*rows, *derived])
        return np.maximum(
            terms(others, self.lower[others], self.upper[others]) + terms(rows, lower, upper), 0
        )

    def state_values(self, misfit: Misfit) -> Floats:
        """The value of every row in the state that a misfit found."""
        values = self.values.copy()
        values[self.inputs] = misfit.inputs
        moves = (misfit.inputs - self.values[self.inputs]) / self.steps[self.inputs]
        values[self.meters] += self.steps[self.meters] * (self.slopes @ moves)
        return values

    @cached_property
    def least_squares(self) -> "LeastSquares":
        return LeastSquares(self)

    def _index(self, rows: list[Measurement]) -> None:
        for number, address in enumerate(self.addresses):
            self._numbers.setdefault(address, []).append(number)
        shared = {(row.address.element, row.address.quantity) for row in rows if row.place}
        legs = self._problem.equations.legs
        for leg, number in zip([*legs, *legs], self.inputs[: 2 * len(legs)].tolist(), strict=True):
            element, _, _, quantity = rows[number].address
            for key in ((element, quantity), (f"bus.{leg.bus}", quantity)):
                if key in shared and not rows[number].place:
                    self._defaults.setdefault(key, []).append(number)

    def _settle(self, lower: Floats, upper: Floats) -> Misfit:
        """Gauss and Newton's method: fit, solve the power flow of the fit, and linearise there again."""
        misfit = self.misfit(lower, upper)
        for _ in range(_MOST_LINEARISATIONS):
            predicted = self.state_values(misfit)
            if (np.abs(predicted - self.values) <= _SHORT_MOVE * self.steps).all():
                break
            try:
                state = self._problem.power_flow(misfit.inputs / self._scales[self.inputs])
            except InputError:
                break
            if (np.abs(self._values(state) - predicted) <= self._slack)[self.meters].all():
                break
            self._linearise(state)
            misfit = self.misfit(lower, upper)
        return misfit

    def _values(self, state: Complexes) -> Floats:
        values = self._problem.quantities.evaluate(state, self._entries) * self._scales
        return values + 360 * self._is_angle * np.round(((self.lower + self.upper) / 2 - values) / 360)

    def _linearise(self, state: Complexes) -> None:
        response, per_step = Response(self._problem, state), self._scales / self.steps
        by_state = response.derivatives(self._entries[self.meters]).T.toarray()
        self.values = self._values(state)
        #: of the meters by the inputs, both in steps
        self.slopes = response.by_inputs(by_state).T * per_step[self.meters, None] / per_step[self.inputs]


class LeastSquares:
    """A fit's rows as normal errors, each with half its width as its standard deviation.

    It tells apart faults that the intervals alone cannot, since it weighs how near each reading is missed.
    """

    def __init__(self, fit: LinearFit, about_the_fit: bool = True) -> None:
        """A wide range is centred where the fit has its quantity, or else at its own middle."""
        self._fit = fit
        spread = (fit.upper - fit.lower) / 2 / fit.steps
        is_wide, is_binding = (spread > _WIDE) & about_the_fit, np.abs(fit.own.weights * fit.steps) > 0.01
        fitted = np.clip(fit.state_values(fit.own), fit.lower, fit.upper)
        centres = (np.where(is_wide, fitted, (fit.lower + fit.upper) / 2) - fit.values) / fit.steps
        spread[is_wide & is_binding] = 1.0  # the fit has pushed this quantity to an end of its range
        spread[fit.meters] = np.maximum(spread[fit.meters], _SLACK)
        self._centres, self._variances = centres[fit.inputs], spread[fit.inputs] ** 2
        covariance = (fit.slopes * self._variances) @ fit.slopes.T + np.diag(spread[fit.meters] ** 2)
        whitening = solve_triangular(cholesky(covariance, lower=True), np.eye(len(covariance)), lower=True)
        #: the meters' residuals, made independent and of unit variance
        self.residuals = whitening @ (centres[fit.meters] - fit.slopes @ self._centres)
        #: column k is what one more unit in row k would add to the residuals
        self.effects = np.empty((len(fit.meters), len(spread)))
        self.effects[:, fit.meters], self.effects[:, fit.inputs] = whitening, -whitening @ fit.slopes
        self.effects /= fit.steps

    def estimates(self) -> tuple[Floats, Floats]:
        """The most likely value of every row, and the standard deviation of every input."""
        fit = self._fit
        effects = self.effects[:, fit.inputs] * fit.steps[fit.inputs]
        moves = self._centres - self._variances * (self.residuals @ effects)
        variances = self._variances - self._variances**2 * (effects**2).sum(axis=0)
        inputs = fit.values[fit.inputs] + moves * fit.steps[fit.inputs]
        deviations = np.sqrt(np.maximum(variances, 0)) * fit.steps[fit.inputs]
        return fit.state_values(Misfit(0.0, inputs, fit.own.weights)), deviations


def _steps(rows: list[Measurement], addresses: list[Address]) -> Floats:
    """For each address, the median tolerance of the readings in its unit. Kilowatts and kvar share one."""

    def unit_of(address: Address) -> str:
        return UNITS[address.quantity].replace("kvar", "kW")

    tolerances: dict[str, list[float]] = {}
    for row in rows:
        if row.place and row.upper > row.lower:
            tolerances.setdefault(unit_of(row.address), []).append((row.upper - row.lower) / 2)
    typical = {
        unit: max(float(np.quantile(tolerances.get(unit, [0.0]), 0.25)), least)
        for unit, least in _SMALLEST_STEPS.items()
    }
    return np.array(
        [
            typical.get(unit_of(each)) or _PARAMETER_STEPS.get(each.quantity, _FACTOR_STEP)
            for each in addresses
        ]
    )
