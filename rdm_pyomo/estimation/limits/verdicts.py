"""Verdicts against the voltage limits and the ratings of lines and transformers."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rdm_pyomo.arithmetic.interval import Interval, down, up
from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.limits.checklist import LoadingChecks, VoltageChecks, checklist_of
from rdm_pyomo.estimation.limits.derived import PhasorBounds
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.estimation.union import Union
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.scenario import VoltageLimits
from rdm_pyomo.problem.service import Service

VIOLATED, UNDECIDED, WITHIN = VERDICTS = ("violated", "undecided", "within")
FULL_LOAD = 100.0
_DECIMALS = 1e9


class Item(NamedTuple):
    """A service voltage in pu of its nominal, or a branch's loading in percent of its rating."""

    element: str
    terminal: int | None  # with `phase`, where a branch's loading may be highest
    phase: str
    quantity: str  # `v` or `loading`
    lower: float
    upper: float
    limit_lower: float | None
    limit_upper: float
    bound: Address  # the reported bound that does most to decide it
    rests_on: str = ""  # what the verdict depends on that nobody stated, in words

    @property
    def verdict(self) -> str:
        least = -math.inf if self.limit_lower is None else self.limit_lower
        if self.lower > self.limit_upper or self.upper < least:
            return VIOLATED
        return WITHIN if least <= self.lower and self.upper <= self.limit_upper else UNDECIDED

    @property
    def excess(self) -> float:
        """How far it may be past a limit; negative within the limits."""
        below = -math.inf if self.limit_lower is None else self.limit_lower - self.lower
        return max(below, self.upper - self.limit_upper)


@dataclass(frozen=True)
class Verdicts:
    """Each list has the most critical item first."""

    limits: VoltageLimits
    voltages: list[Item]
    loadings: list[Item]
    services: dict[tuple[str, str], Service]  # by a voltage's element and phase
    unrated: int  # lines
    unselected: int  # voltages and rated branches that were left out of the estimate
    of_means: bool = False  # whether the readings are means over an interval, as those of energy are

    @property
    def items(self) -> list[Item]:
        return [*self.voltages, *self.loadings]


def tally(items: list[Item]) -> dict[str, int]:
    found = Counter(item.verdict for item in items)
    return {verdict: found[verdict] for verdict in VERDICTS}


def changed_limits(limits: VoltageLimits, v_min: float | None, v_max: float | None) -> VoltageLimits:
    new = VoltageLimits(limits.v_min if v_min is None else v_min, limits.v_max if v_max is None else v_max)
    if not 0 <= new.v_min < new.v_max <= 10:
        raise InputError(
            f"the voltage limits {new.v_min:g} to {new.v_max:g} are not a range in pu, such as 0.95 to 1.05"
        )
    return new


def judge(outcome: Outcome, limits: VoltageLimits | None = None) -> Verdicts:
    """For an outcome with bounds, against the scenario's limits unless others are given."""
    assert outcome.box
    problem = outcome.problem
    limits = limits or problem.scenario.limits
    if isinstance(outcome, Union):
        return _of_union(outcome, limits)
    with np.errstate(all="ignore"):
        checks, phasors = checklist_of(problem), PhasorBounds(problem, outcome.box)
        voltages = _voltages(outcome, phasors, checks.voltages, limits) if checks.voltages else []
        loadings = _loadings(outcome, phasors, checks.loadings) if checks.loadings else []
    return Verdicts(
        limits,
        _critical_first(voltages),
        _critical_first(loadings),
        checks.services,
        checks.unrated,
        checks.unselected,
        of_means=any(row.is_mean for row in problem.scenario.measurements),
    )


def _critical_first(items: list[Item]) -> list[Item]:
    return sorted(items, key=lambda item: (VERDICTS.index(item.verdict), -item.excess))


def _of_union(union: Union, limits: VoltageLimits) -> Verdicts:
    """Verdicts that hold in every case, such as every state of some switches.

    An item's bound spans all the cases. It reaches down to zero if some case may have it de-energised.
    """
    found: dict[tuple[str, str], list[Item]] = {}
    for verdicts, maybe_dead in union.verdicts:
        for item in (*verdicts.voltages, *verdicts.loadings):
            key = item.element, item.phase if item.quantity == "v" else ""
            found.setdefault(key, []).append(item._replace(lower=0.0) if item.element in maybe_dead else item)
    voltages, loadings, dead_in_some = [], [], set(union.maybe_dead)
    for items in found.values():
        lower = min(item.lower for item in items) if len(items) == union.cases else 0.0
        item = max(items, key=lambda item: item.upper)._replace(lower=lower)
        if item.quantity == "v":
            if len(items) < union.cases and item.element not in dead_in_some:
                continue  # some case has it energised, and yet no bound for it
            voltages.append(item._replace(limit_lower=limits.v_min, limit_upper=limits.v_max))
        else:
            loadings.append(item)
    whole: Verdicts = replace(
        union.verdicts[0][0],
        limits=limits,
        voltages=_critical_first(voltages),
        loadings=_critical_first(loadings),
        services={key: each for verdicts, _ in union.verdicts for key, each in verdicts.services.items()},
    )
    return whole


def _voltages(
    outcome: Outcome, phasors: PhasorBounds, checks: VoltageChecks, limits: VoltageLimits
) -> list[Item]:
    assert outcome.box
    sizes = phasors.magnitudes(checks.forms)
    sizes = sizes.narrowed(checks.with_load, outcome.box.magnitude[checks.across_load])
    found = _narrowed(_tidy(sizes / checks.nominal), outcome, checks.reported).ordered()
    ends = zip(found.lo.tolist(), found.hi.tolist(), strict=True)
    return [
        Item(bound.element, None, supply.phase, "v", *pair, limits.v_min, limits.v_max, bound, rests_on)
        for supply, pair, bound, rests_on in zip(
            checks.supplies, ends, checks.deciding, checks.rests_on, strict=True
        )
    ]


def _loadings(outcome: Outcome, phasors: PhasorBounds, checks: LoadingChecks) -> list[Item]:
    """A branch is as loaded as its most loaded conductor or coil, at any terminal."""
    amps = _narrowed(checks.currents.magnitudes(phasors) * checks.base_amps, outcome, checks.reported)
    percent = _tidy(amps * FULL_LOAD / checks.rated_amps)
    lower, upper = percent.lo.tolist(), percent.hi.tolist()
    items = []
    for conductors, reported, rests_on in checks.branches:
        most_loaded = max(conductors, key=upper.__getitem__)
        rating, ends = checks.ratings[most_loaded], (max(lower[k] for k in conductors), upper[most_loaded])
        place = rating.element, rating.terminal, rating.coil_name or rating.phase
        bound = checks.ratings[max(reported, key=upper.__getitem__)].address
        items.append(Item(*place, "loading", *ends, None, FULL_LOAD, bound, rests_on))
    return items


def _narrowed(values: Interval, outcome: Outcome, reported: dict[int, Address]) -> Interval:
    """The values, with those that the estimate has bounded itself cut down to its bounds."""
    return values.narrowed(np.array(list(reported), np.intp), outcome.bounds_of(list(reported.values())))


def _tidy(values: Interval) -> Interval:
    """Rounded outward. Only a method with no guarantee can give ends that cross."""
    lower, upper = np.floor(down(values.lo * _DECIMALS)), np.ceil(up(values.hi * _DECIMALS))
    return Interval(np.fmax(lower, 0) / _DECIMALS, np.fmin(upper, np.inf) / _DECIMALS).ordered()
