"""Recognises a contradiction that wider defaults would remove, so that no reading need be wrong."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rdm_pyomo.analysis.diagnosis.conditions import Conditions
from rdm_pyomo.analysis.diagnosis.repairs import NONE
from rdm_pyomo.analysis.diagnosis.tangent import FittedState, best_fit, prices, settle
from rdm_pyomo.analysis.diagnosis.trials import Cure, Trials
from rdm_pyomo.arithmetic.interval import Indices, Interval
from rdm_pyomo.errors import InputError
from rdm_pyomo.grid.gaps import is_flow
from rdm_pyomo.grid.measurement import PARAMETERS
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.lp.elastic import Unsolved
from rdm_pyomo.wording import listing

ONLY_DEFAULTS = "Only defaults are in conflict: the readings agree with each other and with the network."
_MOST_SPREAD = 10.0  # ±1,000%; a reading that needs more is likelier to be in the wrong unit
_CREDIBLE_PERCENT = 100.0  # beyond this, a load may have to generate
_TRIES = 12


class DefaultsAtFault(NamedTuple):
    sentence: str
    cure: Cure | None  # `allocate` or a wider `pseudo`, if it was checked to give bounds
    defaults: Indices  # the numbers of the rows that have to give way
    is_credible: bool = True  # False if they would have to be so far off that a faulty meter is likelier


def only_defaults(
    conditions: Conditions, misfit: FittedState, trials: Trials, may_be_a_meter: bool
) -> DefaultsAtFault | None:
    """If a power flow meets every reading that the user gave, say which defaults it does not meet.

    Args:
        may_be_a_meter: Whether one faulty meter would explain the contradiction too.
    """
    rows, clock = conditions.problem.rows, trials.clock
    defaults = _defaults_among(conditions)
    with suppress(InputError, Unsolved):
        fit = settle(conditions, misfit, prices(conditions, defaults), clock)
        # This fit need not converge, as when it stretches one of several equal legs after another. It only
        # decides whether to search, and each claim below rests on a fit that did converge.
        if fit.unexplained(defaults) or not fit.excess[defaults].any():
            return None
        guesses = _Guesses(conditions, defaults, trials)
        percent = _least_percent(guesses, misfit, trials)
        if may_be_a_meter and percent and percent > max(_CREDIBLE_PERCENT, 2 * 100 * guesses.spread):
            sentence = (
                "The readings would also agree if the guesses for the unmetered loads were off by "
                f"{percent:g}%, but a faulty meter is likelier."
            )
            return DefaultsAtFault(sentence, None, guesses.growing, is_credible=False)
        if percent and (cure := _by_allocation(conditions, percent, trials)):
            wider = f" and --pseudo {100 * cure.pseudo:g}%" if cure.pseudo else ""
            sentence = (
                f"{ONLY_DEFAULTS} The guesses for the unmetered loads are at fault. They fit if they follow "
                f"the power meters upstream, with --allocate{wider}. Otherwise the least --pseudo that fits "
                f"them is {percent:g}%."
            )
            return DefaultsAtFault(sentence, cure, guesses.growing)
        if percent and trials.helps(Cure(percent / 100)):
            sentence = (
                f"{ONLY_DEFAULTS} The guesses for the unmetered loads are at fault. "
                f"The least --pseudo that fits them is {percent:g}%."
            )
            return DefaultsAtFault(sentence, Cure(percent / 100), guesses.growing)

        # Widening the guesses does not help, so see which other defaults have to go.
        widest = guesses.at(_MOST_SPREAD)
        fit = settle(widest, fit, prices(widest, defaults), clock)
        stretched = defaults[fit.excess[defaults] != 0]
        # No spread widens a source's default, or a guess of zero. Any other guess is just too far out.
        if fit.explains(defaults) and len(stretched) and not fit.excess[guesses.growing].any():
            names = listing(dict.fromkeys(rows[number].address for number in stretched))
            sentence = f"{ONLY_DEFAULTS} No --pseudo fits them, but rows of your own for {names} would."
            return DefaultsAtFault(sentence, None, stretched)
    return None


def _defaults_among(conditions: Conditions) -> Indices:
    """The numbers of the rows that are defaults. The ranges of --lines and --taps are the user's own."""
    rows, given = conditions.problem.rows, set(conditions.problem.scenario.measurements)
    return np.flatnonzero(
        [not (row.place or row in given or row.address.quantity in PARAMETERS) for row in rows]
    )


def _by_allocation(conditions: Conditions, most_percent: float, trials: Trials) -> Cure | None:
    """`--allocate` with the least `--pseudo` that it needs, if that is at most `most_percent` and helps."""
    if not _can_try_allocation(trials.scenario):
        return None
    with suppress(InputError, Unsolved):
        allocated = trials.conditions(replace(conditions.problem.scenario, allocate=True))
        cure = Cure(allocate=True)
        if not (fit := best_fit(allocated, trials.clock)).explains(NONE):
            percent = _least_percent(_Guesses(allocated, _defaults_among(allocated), trials), fit, trials)
            if not percent or percent > most_percent:
                return None
            cure = replace(cure, pseudo=percent / 100)
        if trials.helps(cure):
            return cure
    return None


def _can_try_allocation(scenario: Scenario) -> bool:
    """Whether a power meter is upstream, and a trial would be the same as the user's run with `--allocate`.

    It would not be if a load's meter is always silent, since that run would read no stand-in for it.
    """
    rows, read = scenario.measurements, {row.address.element for row in scenario.extremes}
    has_meter = any(is_flow(row.address) and row.address.quantity == "p" for row in rows)
    silent = {row.address.element for row in rows if not row.place} - read
    return has_meter and not scenario.allocate and not any(name.startswith("load.") for name in silent)


class _Guesses:
    """The conditions at any spread of the pseudo-measurements, whose ends move in proportion to it."""

    def __init__(self, conditions: Conditions, defaults: Indices, trials: Trials) -> None:
        self._conditions, scenario = conditions, conditions.problem.scenario
        self.spread = scenario.pseudo
        wider = trials.conditions(replace(scenario, pseudo=self.spread + 1))
        numbers = {row.address: k for k, row in enumerate(wider.problem.rows) if not row.place}
        addresses = (conditions.problem.rows[number].address for number in defaults)
        there = np.array([numbers.get(address, -1) for address in addresses], np.intp)
        here, there = defaults[there >= 0], there[there >= 0]

        #: how far each condition's lower and upper end move outward as the spread grows by 100%
        self.down, self.up = np.zeros(len(conditions)), np.zeros(len(conditions))
        self.down[here] = (conditions.values.lo[here] - wider.values.lo[there]).clip(0)
        self.up[here] = (wider.values.hi[there] - conditions.values.hi[here]).clip(0)
        #: the rows that a greater spread widens
        self.growing = np.flatnonzero(self.down + self.up)

    def at(self, spread: float) -> Conditions:
        values, more = self._conditions.values, spread - self.spread
        return replace(
            self._conditions, values=Interval(values.lo - more * self.down, values.hi + more * self.up)
        )


def _least_percent(guesses: _Guesses, fit: FittedState, trials: Trials) -> float | None:
    """The least `--pseudo`, in percent, at which a power flow meets every row. None if none is found.

    Each fit that fails gives a lower bound on how much the spread must grow, and the next fit starts there.
    """
    percent = 100 * guesses.spread
    for _ in range(_TRIES):
        conditions = guesses.at(percent / 100)
        fit = settle(conditions, fit, prices(conditions), trials.clock)
        if fit.explains(NONE):
            return percent if percent > 100 * guesses.spread else None
        multipliers = fit.multipliers[: len(conditions)] / conditions.sizes
        closing = np.abs(multipliers) @ np.where(multipliers > 0, guesses.down, guesses.up)
        if not (closing > 0 and (needed := percent + 100 * max(fit.gap, 0) / closing) <= 100 * _MOST_SPREAD):
            break
        percent = max(math.ceil(needed - 1e-3), math.floor(percent) + 1)
    return None
