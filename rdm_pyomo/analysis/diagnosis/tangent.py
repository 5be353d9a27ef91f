"""Finds the state that best fits contradictory readings, by Newton steps that each solve one LP.

A *condition* is an interval that the state should meet: a reading, a default or a part of the prior. The
conditions are linearised at a state. The LP may *stretch* (widen) any of them at a price, and finds the
cheapest stretches that make them consistent. The linearisation error is ignored, so the result can suggest
what is wrong but is no proof.

Whatever can be stretched is called a *cause*, and has a number. The conditions come first. The last two
causes are errors common to many conditions: one factor on all pseudo-measurements of load, and one on all
source voltages. The caller *excuses* the causes that it suspects, which makes them cheap to stretch.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rdm_pyomo.analysis.diagnosis.conditions import VOLTAGE_SWING, Conditions
from rdm_pyomo.arithmetic.interval import Floats, Indices
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.grid.powerflow import network_state, to_complex
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.linear.response import Response
from rdm_pyomo.lp.elastic import ElasticProgram, Unsolved

LOAD_LEVEL, SOURCE_LEVEL = -2, -1  # every load guess, or every EMF, is off by one factor

#: A function that returns the seconds that are left.
Clock = Callable[[], float]

# The prices of stretching an ordinary condition, of stretching an excused one, and of moving an input within
# its range. Each is far above the next, so the LP minimises them in that order.
FIRM, EXCUSED, _MOVE_PRICE = 1e6, 1e3, 1.0
_PRIOR_FIRMNESS = 10.0  # the prior costs this many times more to stretch than a reading
_FEW_METERS = 100  # with more, each becomes a row of the LP only once it is broken
_ROWS_AT_ONCE = 32
_MOST_ROWS = 400
_NEGLIGIBLE = 1e-6  # a smaller violation is ignored; it is measured in `Conditions.units`
_LONGEST_STEP = 0.25  # pu of voltage
_STEPS = 12
_SETTLED = 0.003  # a fit has converged if its linearisation error is below this share of the largest stretch


@dataclass(frozen=True, eq=False)
class FittedState:
    """A fitted state, with the stretch that each cause needs in it.

    `excess` is how far each cause lies above (+) or below (−) its interval, as a share of its size in
    `Conditions.sizes`. `multipliers` are the LP's dual values on the same scale. They are nonzero for the
    causes that limit the fit.
    """

    state: Complexes
    excess: Floats
    multipliers: Floats
    gap: float  # above zero, the multipliers are a Farkas certificate of the linearised conditions
    settled: bool  # whether the state is as the linearisation predicted

    def unexplained(self, excused: Indices) -> float:
        """The total stretch of the causes that are not excused."""
        return float(np.abs(np.delete(self.excess, excused)).sum())

    def explains(self, excused: Indices) -> bool:
        """Whether the state meets all the other conditions."""
        return self.settled and not self.unexplained(excused)


def prices(conditions: Conditions, excused: Indices | None = None) -> Floats:
    """The price of stretching each cause by its size. A common error is allowed only if it is excused."""
    found = np.concatenate([np.full(len(conditions), FIRM), [np.inf, np.inf]])
    found[conditions.prior] *= _PRIOR_FIRMNESS
    found[[] if excused is None else excused] = EXCUSED
    return found


class Tangent:
    """The conditions linearised at one state.

    Its methods raise Unsolved if the Jacobian is singular, the solver fails or the time is up.
    """

    def __init__(
        self, conditions: Conditions, state: Complexes, clock: Clock, last: FittedState | None = None
    ):
        if not clock() > 0:
            raise Unsolved
        self._conditions, self._state, self._clock = conditions, state, clock
        problem, inputs, units = conditions.problem, conditions.inputs, conditions.units
        try:
            self._response = Response(problem, state)
        except RuntimeError:
            raise Unsolved from None
        self._rows = sparse.diags_array(1 / units) @ self._response.derivatives(conditions.entries)
        self._ranges = conditions.ranges(state)
        self._sizes = np.concatenate([conditions.sizes / units, [1.0, 1.0]])

        # Each of the two common errors moves its inputs in proportion to their values.
        level = conditions.values.mid[inputs] / units[inputs]
        shifts = [
            level * np.isin(inputs, conditions.guesses),
            level * np.isin(inputs, conditions.sources) * VOLTAGE_SWING,
        ]
        is_leg = problem.inputs.part >= Part.P
        # A small price on moving each input makes the LP choose, of equal fits, the one nearest this state.
        inertia = _MOVE_PRICE * np.where(is_leg, units[inputs] / (units[inputs] @ is_leg or 1.0), 0.01)
        self._program = ElasticProgram(self._ranges[inputs], np.array(shifts), inertia)
        self._causes = np.concatenate([[LOAD_LEVEL, SOURCE_LEVEL], inputs])  # in the program's order
        meters = np.setdiff1d(np.arange(len(problem.rows)), inputs)
        binding = np.flatnonzero(last.multipliers[: len(conditions)]) if last else meters[:0]
        self._add_rows(np.union1d(binding, meters if len(meters) <= _FEW_METERS else meters[:0]))

    def gradients(self, entries: Entries) -> Floats:
        """The derivatives of each entry by each input, with the inputs counted in their units."""
        return self._by_inputs(self._response.derivatives(entries))

    def fit(self, prices: Floats, objective: Floats | None = None) -> FittedState:
        """Solves the LP for the cheapest stretches, and takes one Newton step towards its solution.

        `prices` has the price of each cause. `objective` adds a linear cost on the inputs.
        """
        conditions, ranges, inputs = self._conditions, self._ranges, self._conditions.inputs
        objective = np.zeros(len(inputs)) if objective is None else objective
        # The LP starts with only some of the conditions. Add those that its solution violates, and solve
        # again until it violates none or the LP is too large.
        while True:
            causes = self._causes
            found = self._program.minimise((prices / self._sizes)[causes], objective, self._clock())
            step = self._response.step(found.point * conditions.units[inputs])
            moved = self._rows @ step
            excess = np.concatenate([moved - np.clip(moved, ranges.lo, ranges.hi), [0.0, 0.0]])
            excess[causes] = 0
            broken = np.flatnonzero(np.abs(excess) > _NEGLIGIBLE)
            if not len(broken) or len(causes) - len(inputs) > _MOST_ROWS:
                break
            broken = broken[np.argsort(-np.abs(excess * prices / self._sizes)[broken])]
            # Neighbours in this order tend to be neighbours on the feeder, so take a spread of them.
            self._add_rows(broken[:: -(-len(broken) // _ROWS_AT_ONCE)])
        multipliers = np.zeros(len(excess))
        excess[causes], multipliers[causes] = found.excess, found.multipliers
        excess[np.abs(excess) <= _NEGLIGIBLE] = 0
        firm = np.where(prices > EXCUSED, multipliers, 0)[: len(conditions)]
        gap = np.minimum(firm * ranges.lo, firm * ranges.hi).sum()

        change = to_complex(step)
        longest = np.abs(change[conditions.problem.equations.voltage_states]).max()
        state = self._state + change * _LONGEST_STEP / max(longest, _LONGEST_STEP)
        # The linear step only approximates each product of an uncertain parameter and a phasor, so the
        # network's equations are solved again.
        if conditions.problem.equations.parameters:
            state = network_state(conditions.problem.equations, state)
        reached = conditions.ranges(state)
        error = np.abs(ranges.lo - reached.lo - moved)[causes[causes >= 0]].max()
        allowed = _NEGLIGIBLE + _SETTLED * min(np.abs(excess).max(), 1.0)
        return FittedState(
            state, excess / self._sizes, multipliers * self._sizes, gap, bool(error <= allowed)
        )

    def _by_inputs(self, rows: sparse.csr_array) -> Floats:
        return self._response.by_inputs(rows.T.toarray()).T * self._conditions.units[self._conditions.inputs]

    def _add_rows(self, rows: Indices) -> None:
        rows = np.setdiff1d(rows, self._causes)
        if len(rows):
            self._program.add_rows(self._by_inputs(self._rows[rows]), self._ranges[rows])
            self._causes = np.concatenate([self._causes, rows])


def settle(
    conditions: Conditions, start: Complexes | FittedState, prices: Floats, clock: Clock
) -> FittedState:
    """Fit and linearise again, until the two agree or the steps run out. Raises Unsolved if no step works."""
    state, fit = (start.state, start) if isinstance(start, FittedState) else (start, None)
    for step in range(_STEPS):
        try:
            fit = Tangent(conditions, state, clock, fit).fit(prices)
        except Unsolved:
            if not step:
                raise
            break
        state = fit.state
        if fit.settled:
            break
    assert fit
    return fit


def best_fit(conditions: Conditions, clock: Clock) -> FittedState:
    """The state that needs the least total stretch when no cause is excused.

    The search starts from the file's solved circuit or from the power flow of the stated loads, whichever
    violates the conditions less.
    """
    start = min(
        conditions.problem.solved,
        conditions.nominal,
        key=lambda state: np.minimum(conditions.ranges(state).smallest, 10).sum(),
    )
    return settle(conditions, start, prices(conditions), clock)
