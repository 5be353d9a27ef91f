"""The network's equations, stated once for every method.

The state x is a complex vector in per unit. It holds the node voltages, the series currents, the currents of
the loads' and generators' legs, and the sources' EMFs. `linear · x = 0` is Kirchhoff's current law at each
node, followed by Ohm's law in each series path. The one nonlinear law, S = U·conj(I), is in `quantities`.

If impedances or taps are uncertain, the state also has a real θ for each such parameter, and the extra
voltages and currents that these cause (see `departures`). `terms` holds the products that tie the two
together.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import Floats, Indices
from rdm_pyomo.grid.cable_types import parameter_owners
from rdm_pyomo.grid.coefficients import Coefficients, Stamps
from rdm_pyomo.grid.departures import Departure, departures
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.network import (
    Admittance,
    Branch,
    Leg,
    Network,
    Source,
    Terminal,
    Transformer,
    element_name,
    phase_name,
    rated_volts,
)
from rdm_pyomo.grid.primitives import Primitive, primitive
from rdm_pyomo.grid.topology import Node, Point, Topology, conductor_points, point

BASE_KVA = 1000.0  # of one phase
_FAINT = 1e-11


class ProductTerms(NamedTuple):
    """Each departure is the sum of (θ − 1)·φ over its terms."""

    departure: Indices  # the state that each term adds to
    parameter: Indices  # the state of its θ
    phasors: Coefficients  # its φ, over the state


class Placed(NamedTuple):
    """An element, with the positions of its variables in the state. -1 marks one that is always zero."""

    element: Branch | Source
    part: Primitive
    nodes: list[int]
    paths: list[int]
    departures: list[tuple[int, Departure]]


class Equations:
    """A network's linear laws. They depend on which parameters are uncertain, but on no reading."""

    def __init__(
        self, network: Network, parameters: Sequence[Address] = (), passive: Collection[Leg] = ()
    ) -> None:
        """The `passive` legs are the impedances that draw their power at their `volts`, or else at 1 pu."""
        self.network, self.parameters = network, tuple(parameters)
        self.topology = Topology(network, passive)
        self.base_volts = {bus.name: 1e3 * bus.kv / math.sqrt(3) for bus in network.buses}
        self.legs: list[Leg] = [leg for leg in network.legs if self.topology.supplies(leg)]
        self.passive_legs = [
            leg for leg in network.legs if passive and leg in passive and self.topology.reaches(leg)
        ]
        self.emfs = [(source, k) for source in network.sources for k in range(len(source.nodes))]
        #: (element, conductor) or (bus, phase) for each entry of the state
        self.labels: list[tuple[str, str]] = []
        self._volts: list[float] = []  # the base voltage of each entry of the state
        #: where the voltage of each modelled point is in the state
        self.points: dict[Point, int] = {}
        #: (element, terminal, phase) -> which of the `currents` add up to its current
        self.conductors: dict[tuple[str, int, str], list[int]] = defaultdict(list)

        elements: list[Branch | Source] = [*network.sources, *network.branches]
        elements += [_impedance(leg, self.base_volts[leg.bus]) for leg in self.passive_legs]
        columns = [self._add_points(element) for element in elements]
        for leg in self.topology.anchors:  # it may be all that there is at a node
            self._add_points(_impedance(leg, self.base_volts[leg.bus]))
        #: the energised nodes, and where their voltages are in the state
        self.nodes = {
            end: index
            for end, index in self.points.items()
            if isinstance(end, Node) and self.topology.energised(end)
        }
        self.voltage_states = slice(0, len(self._volts))
        parts = [primitive(element, network.frequency) for element in elements]
        series = [self._add_series(*each) for each in zip(elements, parts, strict=True)]
        self.series_states = slice(self.voltage_states.stop, len(self._volts))
        for leg in self.legs:
            self._add_state(element_name(leg), leg.phase, leg.bus)
        self.leg_states = slice(self.series_states.stop, len(self._volts))
        for source, k in self.emfs:
            self._add_state(element_name(source), phase_name(source.nodes[k]), source.bus)
        self.emf_states = slice(self.leg_states.stop, len(self._volts))
        parameters_of: dict[str, list[Address]] = defaultdict(list)
        for parameter in parameters:
            parameters_of[parameter.element].append(parameter)
        placed = [Placed(*each, []) for each in zip(elements, parts, columns, series, strict=True)]
        for each in placed:
            owners = parameter_owners(each.element)
            self._add_departures(
                each, [parameter for owner in owners for parameter in parameters_of.get(owner, ())]
            )
        self.departure_states = slice(self.emf_states.stop, len(self.labels))
        self.labels += [(f.element, f"{f.quantity}{f.terminal or ''}") for f in parameters]
        self.parameter_states = slice(self.departure_states.stop, len(self.labels))
        self.size = len(self.labels)
        #: the states that the laws fix, given the legs' currents, the EMFs and the parameters
        self.dependent = np.r_[: self.series_states.stop, self.departure_states]
        #: each parameter's value in the file, of which its θ is a multiple
        self.parameter_units = _parameter_units(network, parameters)
        #: for each departure, the voltage at its conductor; -1 for earth
        self.departure_nodes = np.array([e.nodes[d.conductor] for e in placed for _, d in e.departures], int)

        volts = np.concatenate([self._volts, np.ones(len(parameters))])
        amps = 1e3 * BASE_KVA / volts
        is_current = np.zeros(self.size, bool)
        is_current[self.series_states.start : self.leg_states.stop] = True
        is_current[self.departure_states] = [d.is_current for each in placed for _, d in each.departures]
        bases = np.where(is_current, amps, volts)
        row_bases = np.where(is_current, volts, amps)[: self.series_states.stop]
        self.linear = self._stamp_laws(placed).coefficients(1 / row_bases, bases)
        #: the voltage across each leg, over the state
        self.leg_voltages = self._leg_voltages()
        if self.topology.anchors:
            self.linear = self._anchored(self.linear)
        #: the current into each conductor of each branch, and then of each passive leg
        self.currents = self._terminal_currents(placed, bases)
        self.terms = self._product_terms(placed, bases)
        #: the volts or amperes that are 1 pu of each entry of the state
        self.bases = bases
        self.placed_branches = placed[len(network.sources) :][: len(network.branches)]

    def laws_at(self, parameters: Floats) -> Any:
        """The laws with each uncertain parameter at a given value. Then they are linear, one for each
        `dependent`.
        """
        terms, first = self.terms, self.departure_states.start
        count = self.departure_states.stop - first
        if not count:
            return self.linear.value
        excess = parameters[terms.parameter - self.parameter_states.start] - 1
        sums = sparse.csr_array((excess, (terms.departure - first, np.arange(len(excess)))))
        own = sparse.eye_array(count, self.size, k=first)
        return sparse.vstack([self.linear.value, own - sums @ terms.phasors.value], format="csr")

    def coil_currents(self, coils: Sequence[tuple[str, int, int]]) -> Coefficients:
        """The currents in transformers' coils. A coil is its transformer's name, its winding from 1, and its
        index.
        """
        stamps, volts = Stamps(), []
        branches = {element_name(each.element): each for each in self.placed_branches} if coils else {}
        for row, (name, number, coil) in enumerate(coils):
            placed = branches[name]
            winding = placed.part.windings[number - 1]
            span = winding.spans[coil]
            stamps.add([row], placed.paths, winding.turns.conj().T[[coil]])
            stamps.add([row], placed.nodes, winding.core * span[None])
            for state, departure in placed.departures:
                if np.array_equal(departure.into_conductors != 0, span != 0):  # a tap's, on this very coil
                    stamps.add([row], [state], departure.into_conductors[None, [span.argmax()]])
            volts.append(self.base_volts[_conductor_buses(placed.element)[span.argmax()]])
        return stamps.coefficients(np.array(volts) / (1e3 * BASE_KVA), self.bases)

    def _add_state(self, owner: str, part: str, bus: str) -> int:
        self.labels.append((owner, part))
        self._volts.append(self.base_volts[bus])
        return len(self._volts) - 1

    def _add_points(self, element: Branch | Source) -> list[int]:
        ends = conductor_points(element)
        for end, bus in zip(ends, _conductor_buses(element), strict=True):
            if end not in self.points and self.topology.modelled(end):
                assert end is not None
                label = (
                    (f"bus.{bus}", phase_name(end[1])) if isinstance(end, Node) else (end[0], f"end{end[1]}")
                )
                self.points[end] = self._add_state(*label, bus)
        return [self.points.get(end, -1) for end in ends]

    def _add_series(self, element: Branch | Source, part: Primitive) -> list[int]:
        """A path has a current if it touches the live network, or is a wire earthed at both ends."""
        ends, bus = conductor_points(element), _conductor_buses(element)[0]
        any_live = any(end in self.points for end in ends)
        states = []
        for k, row in enumerate(part.ratio.tolist()):
            touched = [end for end, ratio in zip(ends, row, strict=True) if ratio and end is not None]
            is_earth_wire = not touched and any_live and bool(part.impedance.size[k, k])
            live = is_earth_wire or any(end in self.points for end in touched)
            states.append(self._add_state(element_name(element), f"path{k + 1}", bus) if live else -1)
        return states

    def _add_departures(self, placed: Placed, parameters: list[Address]) -> None:
        if parameters:
            owner, buses = element_name(placed.element), _conductor_buses(placed.element)
            for each in departures(placed.part, parameters):
                placed.departures.append((self._add_state(owner, each.name, buses[each.conductor]), each))

    def leg_ends(self, leg: Leg) -> tuple[int, int]:
        """The states of the leg's two nodes. The first is never earth, which is -1."""
        first, second = (self.points.get(point(leg.bus, number), -1) for number in leg.nodes)
        return (second, first) if first < 0 else (first, second)

    def _stamp_laws(self, placed: list[Placed]) -> Stamps:
        """Kirchhoff's law (23) under each node's number, and Ohm's (32) under each path's, in SI units."""
        stamps = Stamps()
        for each in placed:
            _stamp_currents(stamps, each.nodes, each)
            stamps.add(each.paths, each.nodes, each.part.ratio)
            stamps.add(each.paths, each.paths, -each.part.impedance.value, each.part.impedance.size)
            for state, departure in each.departures:
                stamps.add(each.paths, [state], -departure.into_paths[:, None])
        for state, leg in enumerate(self.legs, self.leg_states.start):
            stamps.add(self.leg_ends(leg), [state], np.array([[1.0], [-1.0]]))
        source_paths = [path for each in placed[: len(self.network.sources)] for path in each.paths]
        for state, path in enumerate(source_paths, self.emf_states.start):
            stamps.add([path], [state], np.array([[-1.0]]))
        return stamps

    def _anchored(self, laws: Coefficients) -> Coefficients:
        """The same laws, in a form that can be solved even where only loads fix a node's voltage.

        Each such load gets a tiny admittance. The same amount is added to the coefficient's error bound, so
        the exact law is still covered. At no load, the node then has the voltage that it would tend to as its
        loads fade away.
        """
        anchors, across = set(self.topology.anchors), self.leg_voltages
        powers = np.array([leg.sign * complex(leg.kw, -leg.kvar) / BASE_KVA + _FAINT for leg in self.legs])
        siemens = _FAINT * powers * [leg in anchors for leg in self.legs]
        faint = (across.T @ sparse.diags_array(siemens) @ across).tocsr()[: laws.value.shape[0]]
        # The sum's own rounding is at most the faint term.
        return Coefficients(laws.value + faint, laws.error + 2 * abs(faint))

    def _leg_voltages(self) -> Any:
        ends = np.array([self.leg_ends(leg) for leg in self.legs], int).reshape(-1, 2)
        legs, sides = np.nonzero(ends >= 0)
        return sparse.csr_array((1.0 - 2 * sides, (legs, ends[legs, sides])), shape=(len(ends), self.size))

    def _terminal_currents(self, placed: list[Placed], bases: Floats) -> Coefficients:
        stamps = Stamps()
        volts: list[float] = []
        branches = len(self.network.branches)
        for count, each in enumerate(placed, -len(self.network.sources)):
            element, rows = each.element, list(range(len(volts), len(volts) + len(each.nodes)))
            volts += [self.base_volts[bus] for bus in _conductor_buses(element)]
            _stamp_currents(stamps, rows, each)
            if isinstance(element, Source) or count >= branches:
                continue
            remaining = iter(rows)
            for number, terminal in enumerate(element.terminals, 1):
                for position, (node, row) in enumerate(zip(terminal.nodes, remaining, strict=False)):
                    rows_of_phase = self.conductors[element_name(element), number, phase_name(node)]
                    if position not in terminal.open:
                        rows_of_phase.append(row)
        return stamps.coefficients(np.array(volts) / (1e3 * BASE_KVA), bases)

    def _product_terms(self, placed: list[Placed], bases: Floats) -> ProductTerms:
        stamps, state_of = (
            Stamps(),
            {f: state for state, f in enumerate(self.parameters, self.parameter_states.start)},
        )
        owners: list[int] = []
        parameters: list[int] = []
        for each in placed:
            own = [*each.nodes, *each.paths, *(state for state, _ in each.departures)]
            for state, departure in each.departures:
                for parameter, weights in departure.terms:
                    stamps.add(
                        [len(owners)], own[: len(weights.value)], weights.value[None], weights.size[None]
                    )
                    owners.append(state)
                    parameters.append(state_of[parameter])
        sums = np.array(owners, np.intp)
        return ProductTerms(sums, np.array(parameters, np.intp), stamps.coefficients(1 / bases[sums], bases))


def _impedance(leg: Leg, base_volts: float) -> Admittance:
    y = (
        1e3
        * leg.sign
        * complex(leg.kw, -leg.kvar)
        / abs(leg.volts or rated_volts(leg.nodes, base_volts)) ** 2
    )
    return Admittance(leg.name, (Terminal(leg.bus, leg.nodes),), ((y, -y), (-y, y)), leg.kind)


def _stamp_currents(stamps: Stamps, rows: list[int], placed: Placed) -> None:
    """The current into each conductor of an element."""
    stamps.add(rows, placed.nodes, placed.part.admittance.value, placed.part.admittance.size)
    stamps.add(rows, placed.paths, placed.part.ratio.conj().T)
    for state, departure in placed.departures:
        stamps.add(rows, [state], departure.into_conductors[:, None])


def _parameter_units(network: Network, parameters: Sequence[Address]) -> Floats:
    transformers: dict[str, Transformer] = {element_name(each): each for each in network.transformers}
    return np.array(
        [
            transformers[f.element].windings[f.terminal - 1].tap
            if f.terminal and f.quantity == "tap"
            else 1.0
            for f in parameters
        ]
    )


def _conductor_buses(element: Branch | Source) -> list[str]:
    if isinstance(element, Source):
        return [element.bus] * (len(element.nodes) + 1)
    return [terminal.bus for terminal in element.terminals for _ in terminal.nodes]
