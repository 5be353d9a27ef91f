"""What is to be judged on one network, prepared once for all of its estimates."""

import math
from collections import defaultdict, deque
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import Interval
from rdm_pyomo.estimation.limits.derived import Currents, voltage_forms
from rdm_pyomo.estimation.limits.ratings import Rated, Rating, ratings
from rdm_pyomo.grid.addresses import NODE_PAIRS
from rdm_pyomo.grid.coefficients import TERM_ERROR, Coefficients
from rdm_pyomo.grid.equations import BASE_KVA, Equations
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.network import EARTH, Line, Transformer, element_name, phase_name
from rdm_pyomo.grid.quantities import Quantities
from rdm_pyomo.grid.topology import Node
from rdm_pyomo.problem.problem import Problem
from rdm_pyomo.problem.service import Service, services
from rdm_pyomo.wording import listing


class VoltageChecks:
    """The service voltages, and how each follows from an estimate."""

    def __init__(self, quantities: Quantities, supplies: list[Service]) -> None:
        equations, self.supplies = quantities.equations, supplies
        ends = [[equations.points.get(Node(s.bus, n), -1) for n in (s.node, s.other)] for s in supplies]
        rows, sides = np.nonzero(np.array(ends) >= 0)
        across = sparse.csr_array(
            (1.0 - 2 * sides, (rows, np.array(ends)[rows, sides])), shape=(len(ends), equations.size)
        )
        self.forms = voltage_forms(quantities, Coefficients.rounded(across, 0))
        self.nominal = _rounded([supply.nominal for supply in supplies])

        # Where a load is connected across the same two nodes, an estimate bounds that very voltage.
        of_legs = {frozenset(equations.leg_ends(leg)): k for k, leg in enumerate(equations.legs)}
        legs = np.array([of_legs.get(frozenset(pair), -1) for pair in ends])
        self.with_load, self.across_load = np.flatnonzero(legs >= 0), quantities.voltage[legs[legs >= 0]]

        own = [_own_address(supply) for supply in supplies]
        #: by their number, the voltages that have a bound of their own in an estimate
        self.reported = {k: address for k, address in enumerate(own) if address and address in quantities}
        #: for each voltage, the reported bound that does most to decide it
        self.deciding = [self.reported.get(k, _node_address(supply)) for k, supply in enumerate(supplies)]
        taps = _unstated_taps(equations)
        self.rests_on = [taps.get(supply.bus, "") for supply in supplies]


class BranchCheck(NamedTuple):
    conductors: list[int]  # numbers in `LoadingChecks.ratings`
    reported: list[int]  # those of them whose current has a bound in an estimate; all, if none has
    rests_on: str


class LoadingChecks:
    """The rated conductors and coils, and how the current in each follows from an estimate."""

    def __init__(self, quantities: Quantities, branches: list[Rated], rated: list[Rating]) -> None:
        equations = quantities.equations
        wires = [rating for rating in rated if rating.coil is None]
        coils = [rating for rating in rated if rating.coil is not None]
        self.ratings = wires + coils
        on_node = [equations.conductors[r.element, r.terminal, r.phase] for r in wires]
        rows = [conductors[rating.shared] for conductors, rating in zip(on_node, wires, strict=True)]
        in_coils = equations.coil_currents([(r.element, r.terminal, r.coil or 0) for r in coils])
        self.currents = Currents(quantities, equations.currents[rows], in_coils)
        self.base_amps = _rounded([1e3 * BASE_KVA / equations.base_volts[r.bus] for r in self.ratings])
        self.rated_amps = _rounded([rating.amps for rating in self.ratings])
        #: by their number, the conductors whose current has a bound of its own in an estimate
        self.reported = {
            k: rating.address
            for k, rating in enumerate(wires)
            if len(on_node[k]) == 1 and rating.address in quantities
        }

        conductors_of = defaultdict(list)
        for k, rating in enumerate(self.ratings):
            conductors_of[rating.element].append(k)
        bounded = [r.address in quantities and r.address not in quantities.unbounded for r in self.ratings]
        self.branches = [
            BranchCheck(
                conductors, [k for k in conductors if bounded[k]] or conductors, _unstated_rating(each)
            )
            for each in branches
            if (conductors := conductors_of[element_name(each)])
        ]


class Checklist:
    """The voltages and the branches to judge, among the elements that an estimate was asked for."""

    def __init__(self, problem: Problem, asked: set[tuple[str, str]]) -> None:
        quantities, network, self.asked = problem.quantities, problem.equations.network, asked
        supplies = [s for s in services(problem.feeder) if _node_address(s) not in quantities.unbounded]
        branches: list[Rated] = [line for line in network.lines if line.amps]
        self.unrated = len(network.lines) - len(branches)
        branches += [*network.transformers, *(each for each in network.admittances if any(each.amps))]
        chosen_supplies = [supply for supply in supplies if (f"bus.{supply.bus}", "v") in asked]
        chosen_branches = [branch for branch in branches if (element_name(branch), "i") in asked]
        self.unselected = len(supplies) + len(branches) - len(chosen_supplies) - len(chosen_branches)
        self.services = {(f"bus.{supply.bus}", supply.phase): supply for supply in chosen_supplies}
        self.voltages = VoltageChecks(quantities, chosen_supplies) if chosen_supplies else None
        rated = [rating for branch in chosen_branches for rating in ratings(branch)]
        self.loadings = LoadingChecks(quantities, chosen_branches, rated) if rated else None


_CHECKLISTS: WeakKeyDictionary[Quantities, Checklist] = WeakKeyDictionary()


def checklist_of(problem: Problem) -> Checklist:
    """The latest one of each prepared network is kept, since every time of a series needs the same."""
    asked = {
        (address.element, address.quantity) for address in problem.wanted if address.quantity in ("v", "i")
    }
    known = _CHECKLISTS.get(problem.quantities)
    if known is None or known.asked != asked:
        known = _CHECKLISTS[problem.quantities] = Checklist(problem, asked)
    return known


def _node_address(supply: Service) -> Address:
    return Address(f"bus.{supply.bus}", None, phase_name(supply.node), "v")


def _own_address(supply: Service) -> Address | None:
    """The address that means this very voltage on the same base, if there is one."""
    is_to_earth = supply.other == EARTH and supply.nominal == 1
    is_between_phases = supply.phase in NODE_PAIRS and math.isclose(supply.nominal, 3**0.5, rel_tol=1e-15)
    return Address(f"bus.{supply.bus}", None, supply.phase, "v") if is_to_earth or is_between_phases else None


def _unstated_rating(branch: Rated) -> str:
    if isinstance(branch, Line) and branch.amps_is_default:
        return f"OpenDSS's default rating of {branch.amps:g} A"
    return ""


def _unstated_taps(equations: Equations) -> dict[str, str]:
    """For each bus, words for the taps between it and its source that no reading or option covers."""
    network = equations.network
    stated = {parameter.element for parameter in equations.parameters if parameter.quantity == "tap"}
    # The transformers of a bank, such as three single-phase regulators, join the same two buses.
    links: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for branch in network.branches:
        buses = dict.fromkeys(end.bus for end in branch.terminals if len(end.open) < len(end.nodes))
        is_unstated = isinstance(branch, Transformer) and element_name(branch) not in stated
        for near in buses:
            for far in buses:
                links[near][far] += [element_name(branch)] if is_unstated else []
    passed: dict[str, tuple[str, ...]] = {source.bus: () for source in network.sources}
    waiting = deque(passed)
    while waiting:
        near = waiting.popleft()
        for far, transformers in links[near].items():
            if far not in passed:
                passed[far] = (*transformers, *passed[near])
                waiting.append(far)
    words = {
        names: f"the file's {'tap' if len(names) == 1 else 'taps'} of {listing(names)}"
        for names in set(passed.values())
    }
    return {bus: words[names] for bus, names in passed.items() if names}


def _rounded(values: list[float]) -> Interval:
    """Positive numbers that took a few roundings each."""
    return Interval.around(values, np.multiply(values, TERM_ERROR))
