"""Each customer's voltage over a series, against the scenario's limits or those of a standard."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from rdm_pyomo.analysis.compliance.standards import Band, Limits, Standard
from rdm_pyomo.estimation.limits.verdicts import UNDECIDED, VERDICTS, VIOLATED, WITHIN, Item, Verdicts
from rdm_pyomo.grid.addresses import NODE_PAIRS
from rdm_pyomo.grid.network import Leg, Network, element_name
from rdm_pyomo.grid.phasing import Possible
from rdm_pyomo.grid.scenario import VoltageLimits
from rdm_pyomo.problem.service import Service

_HOUR, _WEEK = 3600, 7 * 86_400  # seconds


class CustomerVoltage(NamedTuple):
    """What is proved of one customer's voltages at one time, in pu. A three-phase customer has several."""

    nominal_volts: float
    lowest: Band  # the bound of the lowest of its voltages
    highest: Band

    def verdict(self, limits: Band) -> str:
        if self.lowest[1] < limits[0] or self.highest[0] > limits[1]:
            return VIOLATED
        return WITHIN if limits[0] <= self.lowest[0] and self.highest[1] <= limits[1] else UNDECIDED


def supplies(verdicts: Verdicts, network: Network, possible: Possible) -> dict[str, CustomerVoltage]:
    """The voltages of each load that has some judged.

    Args:
        possible: The phases left to each load or lateral that may not be on its recorded phase.
    """
    phases = {each.element: left for each, left in possible.items()}
    on_laterals = {bus for each in possible for bus in each.primary}
    at_bus: dict[str, list[tuple[Service, Item]]] = defaultdict(list)
    for item in verdicts.voltages:
        service = verdicts.services[item.element, item.phase]
        at_bus[service.bus].append((service, item))
    legs_of: dict[str, list[Leg]] = defaultdict(list)
    for leg in network.legs:
        if leg.kind == "load":
            legs_of[element_name(leg)].append(leg)
    base_kv = {bus.name: bus.kv for bus in network.buses}

    found = {}
    for name, legs in legs_of.items():
        bus = legs[0].bus
        choices = [set(_nodes_of(phase)) for phase in phases.get(name, ())]
        choices = choices or [{node for leg in legs for node in leg.nodes}]
        seen = [[pair for pair in at_bus[bus] if _is_across(pair[0], nodes)] for nodes in choices]
        if bus in on_laterals:  # it has one voltage, which is named after whichever phase feeds it
            seen = [[pair] for pair in at_bus[bus]]
        if seen and all(seen):
            volts = 1e3 * base_kv[bus] / math.sqrt(3) * seen[0][0][0].nominal
            items = [[item for _, item in choice] for choice in seen]
            found[name] = CustomerVoltage(volts, _hull(items, min), _hull(items, max))
    return found


def _nodes_of(phase: str) -> tuple[int, ...]:
    return NODE_PAIRS.get(phase) or ("abc".index(phase) + 1,)


def _is_across(service: Service, nodes: set[int]) -> bool:
    return service.node in nodes and (service.phase not in NODE_PAIRS or service.other in nodes)


def _hull(choices: list[list[Item]], extreme: Any) -> Band:
    """The bound of the lowest or the highest of a customer's voltages, whichever choice of phase is true."""
    lowers = [extreme(item.lower for item in items) for items in choices]
    uppers = [extreme(item.upper for item in items) for items in choices]
    return min(lowers), max(uppers)


@dataclass
class _Account:
    """One customer's times so far, in seconds."""

    limits: Limits
    nominal_volts: float
    lowest: float = math.inf
    highest: float = -math.inf
    usual: dict[str, float] = field(default_factory=lambda: dict.fromkeys(VERDICTS, 0.0))
    outer: dict[str, float] = field(default_factory=lambda: dict.fromkeys(VERDICTS, 0.0))
    by_week: dict[int, dict[str, float]] = field(default_factory=dict)  # as `usual`


class Customers:
    """The hours that each customer spends under each verdict."""

    def __init__(self, standard: Standard | None, limits: VoltageLimits) -> None:
        self.standard, self._limits = standard, Limits((limits.v_min, limits.v_max))
        self._accounts: dict[str, _Account] = {}
        self._seconds_by_week: dict[int, float] = defaultdict(float)

    def add(self, found: Mapping[str, CustomerVoltage], start: float, seconds: float) -> None:
        """Take in a time that stands for some `seconds`, and that is `start` seconds into the series."""
        week = int(start // _WEEK)
        self._seconds_by_week[week] += seconds
        for name, supply in found.items():
            if name not in self._accounts:
                limits = self.standard.limits(supply.nominal_volts) if self.standard else self._limits
                self._accounts[name] = _Account(limits, supply.nominal_volts)
            account = self._accounts[name]
            account.lowest = min(account.lowest, supply.lowest[0])
            account.highest = max(account.highest, supply.highest[1])
            verdict = supply.verdict(account.limits.usual)
            account.usual[verdict] += seconds
            account.by_week.setdefault(week, dict.fromkeys(VERDICTS, 0.0))[verdict] += seconds
            if account.limits.outer:
                account.outer[supply.verdict(account.limits.outer)] += seconds

    @property
    def columns(self) -> tuple[str, ...]:
        """Those of `rows`."""
        columns = ["element", "hours_outside", "hours_undecided", "hours_within", "hours_without_bounds"]
        columns += ["lowest", "highest", "limit_lower", "limit_upper", "nominal_volts"]
        if self.standard:
            columns += ["outer_lower", "outer_upper", "hours_outside_outer", "hours_undecided_outer"]
            columns += ["worst_week_percent_least", "worst_week_percent_most", "allowed_percent"]
        return tuple(columns)

    def rows(self) -> Iterator[tuple[Any, ...]]:
        """The customer who is longest outside the limits comes first."""
        total = sum(self._seconds_by_week.values())
        ranked = sorted(
            self._accounts.items(),
            key=lambda pair: (-pair[1].usual[VIOLATED], -pair[1].usual[UNDECIDED], pair[0]),
        )
        for name, account in ranked:
            seconds, limits = [*account.usual.values(), total - sum(account.usual.values())], account.limits
            cells = [name, *map(_hours, seconds), account.lowest, account.highest, *limits.usual]
            cells.append(round(account.nominal_volts, 1))
            if limits.outer:
                cells += [*limits.outer, _hours(account.outer[VIOLATED]), _hours(account.outer[UNDECIDED])]
                cells += [*self._worst_week(account), limits.allowed_percent]
            yield tuple(cells)

    def _worst_week(self, account: _Account) -> Band:
        """The percentage of the worst week's times that is outside the usual band: at least, and at most."""
        least = most = 0.0
        for week, total in self._seconds_by_week.items():
            if total:
                seconds = account.by_week.get(week, dict.fromkeys(VERDICTS, 0.0))
                least, most = max(least, seconds[VIOLATED] / total), max(most, 1 - seconds[WITHIN] / total)
        return round(100 * least, 6), round(100 * most, 6)


def _hours(seconds: float) -> float:
    return round(seconds / _HOUR, 6)
