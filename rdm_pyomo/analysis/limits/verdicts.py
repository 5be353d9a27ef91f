"""Verdicts against the voltage limits and the ratings of lines and transformers."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rdm_pyomo.analysis.limits.derived import Phasors
from rdm_pyomo.analysis.limits.ratings import Rated, Rating, ratings
from rdm_pyomo.analysis.limits.service import Service, services
from rdm_pyomo.arithmetic.interval import Interval, down, up
from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.estimation.union import Union
from rdm_pyomo.grid.addresses import NODE_PAIRS
from rdm_pyomo.grid.coefficients import TERM_ERROR, Coefficients
from rdm_pyomo.grid.equations import BASE_KVA
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.network import EARTH, element_name, phase_name
from rdm_pyomo.grid.scenario import VoltageLimits
from rdm_pyomo.grid.topology import Node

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
    network, limits = problem.scenario.network, limits or problem.scenario.limits
    if isinstance(outcome, Union):
        return _of_union(outcome, limits)
    asked = {(address.element, address.quantity) for address in problem.wanted}
    unbounded = problem.quantities.unbounded
    supplies = [
        s
        for s in services(problem.feeder)
        if Address(f"bus.{s.bus}", None, phase_name(s.node), "v") not in unbounded
    ]
    branches: list[Rated] = [line for line in network.lines if line.amps]
    unrated = len(network.lines) - len(branches)
    branches += [*network.transformers, *(each for each in network.admittances if any(each.amps))]
    chosen_supplies = [supply for supply in supplies if (f"bus.{supply.bus}", "v") in asked]
    chosen_branches = [branch for branch in branches if (element_name(branch), "i") in asked]
    with np.errstate(all="ignore"):
        phasors = Phasors(problem, outcome.box)
        voltages = _voltages(outcome, phasors, chosen_supplies, limits) if chosen_supplies else []
        rated = [rating for branch in chosen_branches for rating in ratings(branch)]
        loadings = _loadings(outcome, phasors, rated) if rated else []
    return Verdicts(
        limits,
        _critical_first(voltages),
        _critical_first(loadings),
        {(f"bus.{supply.bus}", supply.phase): supply for supply in chosen_supplies},
        unrated,
        len(supplies) + len(branches) - len(chosen_supplies) - len(chosen_branches),
    )


def _critical_first(items: list[Item]) -> list[Item]:
    return sorted(items, key=lambda item: (VERDICTS.index(item.verdict), -item.excess))


def _of_union(union: Union, limits: VoltageLimits) -> Verdicts:
    """Each item spans all the cases. It reaches zero if a case lacks it, or may have it de-energised."""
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
    outcome: Outcome, phasors: Phasors, supplies: list[Service], limits: VoltageLimits
) -> list[Item]:
    assert outcome.box
    equations, quantities = outcome.problem.equations, outcome.problem.quantities
    ends = [[equations.points.get(Node(s.bus, number), -1) for number in (s.node, s.other)] for s in supplies]
    rows, sides = np.nonzero(np.array(ends) >= 0)
    across = sparse.csr_array(
        (1.0 - 2 * sides, (rows, np.array(ends)[rows, sides])), shape=(len(ends), equations.size)
    )
    sizes = phasors.voltages(Coefficients.rounded(across, 0))
    # Where a load is connected across the same two nodes, the estimate has bounded that very voltage.
    of_legs = {frozenset(equations.leg_ends(leg)): k for k, leg in enumerate(equations.legs)}
    legs = np.array([of_legs.get(frozenset(pair), -1) for pair in ends])
    sizes = sizes.narrowed(
        np.flatnonzero(legs >= 0), outcome.box.magnitude[quantities.voltage[legs[legs >= 0]]]
    )

    own = [
        Address(f"bus.{s.bus}", None, s.phase, "v")
        if (s.other == EARTH and s.nominal == 1)
        or (s.phase in NODE_PAIRS and math.isclose(s.nominal, 3**0.5, rel_tol=1e-15))
        else None
        for s in supplies
    ]
    found = _narrowed(
        _tidy(sizes / _rounded([supply.nominal for supply in supplies])), outcome, own
    ).ordered()
    items = []
    for supply, address, lower, upper in zip(
        supplies, own, found.lo.tolist(), found.hi.tolist(), strict=True
    ):
        element = f"bus.{supply.bus}"
        bound = (
            address
            if address and address in quantities
            else Address(element, None, phase_name(supply.node), "v")
        )
        items.append(Item(element, None, supply.phase, "v", lower, upper, limits.v_min, limits.v_max, bound))
    return items


def _loadings(outcome: Outcome, phasors: Phasors, rated: list[Rating]) -> list[Item]:
    """A branch is as loaded as its most loaded conductor or coil, at any terminal."""
    equations, quantities = outcome.problem.equations, outcome.problem.quantities
    wires, coils = ([r for r in rated if (r.coil is None) == is_wire] for is_wire in (True, False))
    rated = wires + coils
    on_node = [equations.conductors[r.element, r.terminal, r.phase] for r in wires]
    rows = [conductors[rating.shared] for conductors, rating in zip(on_node, wires, strict=True)]
    bases = _rounded([1e3 * BASE_KVA / equations.base_volts[rating.bus] for rating in rated])
    own = [r.address if len(conductors) == 1 else None for conductors, r in zip(on_node, wires, strict=True)]
    in_coils = equations.coil_currents([(r.element, r.terminal, r.coil or 0) for r in coils])
    amps = _narrowed(phasors.currents(equations.currents[rows], in_coils) * bases, outcome, own)
    percent = _tidy(amps * FULL_LOAD / _rounded([rating.amps for rating in rated]))
    lower, upper = percent.lo.tolist(), percent.hi.tolist()
    conductors_of: dict[str, list[int]] = {}
    for k, rating in enumerate(rated):
        conductors_of.setdefault(rating.element, []).append(k)
    items = []
    for conductors in conductors_of.values():
        worst, least = max(conductors, key=upper.__getitem__), max(lower[k] for k in conductors)
        reported = [
            k
            for k in conductors
            if rated[k].address in quantities and rated[k].address not in quantities.unbounded
        ] or conductors
        bound = rated[max(reported, key=upper.__getitem__)].address
        element, terminal, phase = rated[worst][:3]
        phase = rated[worst].coil_name or phase
        items.append(Item(element, terminal, phase, "loading", least, upper[worst], None, FULL_LOAD, bound))
    return items


def _rounded(values: list[float]) -> Interval:
    """Positive numbers that took a few roundings each."""
    return Interval.around(values, np.multiply(values, TERM_ERROR))


def _narrowed(values: Interval, outcome: Outcome, addresses: list[Address | None]) -> Interval:
    """By the estimate's own bounds, at the addresses that it has."""
    known = {
        k: address for k, address in enumerate(addresses) if address and address in outcome.problem.quantities
    }
    return values.narrowed(np.array(list(known), np.intp), outcome.bounds_of(list(known.values())))


def _tidy(values: Interval) -> Interval:
    """Rounded outward. Only a method with no guarantee can give ends that cross."""
    lower, upper = np.floor(down(values.lo * _DECIMALS)), np.ceil(up(values.hi * _DECIMALS))
    return Interval(np.fmax(lower, 0) / _DECIMALS, np.fmin(upper, np.inf) / _DECIMALS).ordered()
