"""Contradictions in which no reading need be wrong, since the defaults alone can give way."""

import math
from contextlib import suppress

import numpy as np

from rdm_pyomo.analysis.diagnosis.conditions import Conditions
from rdm_pyomo.analysis.diagnosis.repairs import NONE
from rdm_pyomo.analysis.diagnosis.tangent import Clock, Fit, prices, settle
from rdm_pyomo.arithmetic.interval import Indices, Interval
from rdm_pyomo.lp.elastic import Unsolved
from rdm_pyomo.problem.defaults import leg_rows
from rdm_pyomo.problem.rows import Rows
from rdm_pyomo.wording import listing

_MOST_SPREAD = 10.0  # ±1,000%; a reading that needs more is likelier to be in the wrong unit
_TRIES = 12
_PROBE = 0.01  # a change of the spread, to see how fast each row widens
_ONLY_DEFAULTS = "Only defaults are in conflict: the rows given agree with each other and with the network."


def only_defaults(conditions: Conditions, misfit: Fit, clock: Clock) -> list[str]:
    """A sentence with the least `--pseudo` that fits, if every row that the user gave can be met."""
    rows = conditions.problem.rows
    given = {id(row) for row in conditions.problem.scenario.measurements}
    defaults = np.array([number for number, row in enumerate(rows) if id(row) not in given], np.intp)
    with suppress(Unsolved):
        fit = settle(conditions, misfit, prices(conditions, defaults), clock)
        if not (fit.explains(defaults) and fit.excess[defaults].any()):
            return []
        guesses = _Guesses(conditions, defaults)
        if percent := _least_percent(guesses, misfit, clock):
            return [f"{_ONLY_DEFAULTS} The least --pseudo that fits them is {percent:g}%."]
        # Widening the guesses does not help, so see which other defaults have to go.
        widest = guesses.at(_MOST_SPREAD)
        fit = settle(widest, fit, prices(widest, defaults), clock)
        stretched = [rows[number] for number in defaults if fit.excess[number]]
        # A share of zero is zero, and no spread widens a source's rows. Any other guess is just too far out.
        if fit.explains(defaults) and stretched and not fit.excess[guesses.growing].any():
            names = listing(dict.fromkeys(row.address for row in stretched))
            return [f"{_ONLY_DEFAULTS} No --pseudo fits them, but rows of your own for {names} would."]
    return []


class _Guesses:
    """The conditions at any spread of the pseudo-measurements."""

    def __init__(self, conditions: Conditions, defaults: Indices) -> None:
        self._conditions, rows = conditions, conditions.problem.rows
        self.spread = conditions.problem.scenario.pseudo
        chosen = set(defaults.tolist())
        self._given = [row for number, row in enumerate(rows) if number not in chosen]
        own = leg_rows(conditions.problem.equations, self._given, self.spread).rows
        numbers = {rows[number]: number for number in chosen}
        self._numbers = {row.address: numbers[row] for row in own if row in numbers}
        #: the rows that a greater spread widens
        self.growing = np.flatnonzero(self.at(self.spread + 1).values.width > conditions.values.width)

    def at(self, spread: float) -> Conditions:
        problem = self._conditions.problem
        rows = leg_rows(problem.equations, self._given, spread).rows
        rows = [row for row in rows if row.address in self._numbers]
        values = Rows(problem.quantities, rows).values if rows else Interval.of(np.empty(0))
        return self._conditions.replaced(np.array([self._numbers[row.address] for row in rows], int), values)


def _least_percent(guesses: _Guesses, fit: Fit, clock: Clock) -> float | None:
    """Each certificate of a conflict shows how far the spread must grow, at least, to close its gap."""
    percent = 100 * guesses.spread
    for _ in range(_TRIES):
        conditions = guesses.at(percent / 100)
        fit = settle(conditions, fit, prices(conditions), clock)
        if fit.explains(NONE):
            return percent if percent > 100 * guesses.spread else None
        now, wider = conditions.values, guesses.at(percent / 100 + _PROBE).values
        multipliers = fit.multipliers[: len(conditions)] / conditions.sizes
        closing = (
            np.abs(multipliers) @ np.where(multipliers > 0, now.lo - wider.lo, wider.hi - now.hi) / _PROBE
        )
        if not (closing > 0 and (needed := percent + 100 * max(fit.gap, 0) / closing) <= 100 * _MOST_SPREAD):
            break
        percent = max(math.ceil(needed - 1e-3), math.floor(percent) + 1)
    return None
