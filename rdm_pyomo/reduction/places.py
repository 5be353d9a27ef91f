"""Where each part of the user's network is found, among its own quantities and the reduced network's.

A *strand* is one conductor of a joined line, and a *wire* is one conductor of one of its sections.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Indices
from rdm_pyomo.grid.equations import BASE_KVA
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.network import Line, element_name, phase_name
from rdm_pyomo.grid.quantities import Part, Quantities
from rdm_pyomo.grid.topology import Node
from rdm_pyomo.reduction.chains import Cuts
from rdm_pyomo.reduction.network import Chain, Reduction

_NONE = -1


class Pairs(NamedTuple):
    """Each `target`, in the user's network, follows from its `source`."""

    target: Indices
    source: Indices


class Strands(NamedTuple):
    """In the reduced network."""

    current: Indices
    at_a: Indices  # the voltage at terminal 1
    at_b: Indices
    power: Indices  # into terminal 1
    far_power: Indices  # into terminal 2, or −1 if no power of its chain was asked for
    r_term: Indices  # the product term whose φ is the drop ρ, or −1 if the resistance is exact
    x_term: Indices  # the same for χ


class Couplings(NamedTuple):
    """The entries of the joined lines' impedance matrices, in per unit."""

    strand: Indices
    other: Indices
    r: Floats
    x: Floats


class Wires(NamedTuple):
    """In the user's network."""

    strand: Indices
    current: Indices
    power: Indices  # into terminal 1
    sign: Indices  # −1 if the section points against its chain
    cuts: Cuts  # where terminal 1 is


class InnerNodes(NamedTuple):
    """The nodes between the sections, in the user's network."""

    strand: Indices
    voltage: Indices
    cuts: Cuts


class FactorStates(NamedTuple):
    """The states of one kind of factor, or −1 where it is exact."""

    own: Indices  # of each section, in the user's network
    joined: Indices  # of each joined line, in the reduced network


class _Directory:
    """Looks up the parts of one network."""

    def __init__(self, quantities: Quantities) -> None:
        self.quantities, self.equations = quantities, quantities.equations
        labels, terms = self.equations.labels, self.equations.terms
        self.states = {label: state for state, label in enumerate(labels)}
        #: each product term, by its element, its departure and its kind of parameter
        self.terms: dict[tuple[str, str, str], int] = {}
        self._parameters: dict[tuple[str, str], int] = {}
        for term, (departure, parameter) in enumerate(zip(terms.departure, terms.parameter, strict=True)):
            self.terms[*labels[departure], labels[parameter][1]] = term
            self._parameters[labels[departure][0], labels[parameter][1]] = parameter

    def voltage(self, bus: str, node: int) -> int:
        return self.equations.points[Node(bus, node)]

    def current(self, line: Line, conductor: int) -> int:
        return self.states[element_name(line), f"path{conductor + 1}"]

    def drop(self, line: Line, conductor: int, factor: str) -> int:
        return self.terms.get((element_name(line), f"drop{conductor + 1}", factor), _NONE)

    def factors(self, lines: Iterable[Line], factor: str) -> Indices:
        return np.array(
            [self._parameters.get((element_name(line), factor), _NONE) for line in lines], np.intp
        )

    def powers(self, lines: Iterable[Line], terminal: int = 1) -> Indices:
        """Into one terminal of each conductor of each line, or −1 where that is not prepared."""
        addresses = [
            Address(element_name(line), terminal, phase_name(node), "p")
            for line in lines
            for node in line.terminals[terminal - 1].nodes
        ]
        known = [k for k, address in enumerate(addresses) if address in self.quantities]
        found = np.full(len(addresses), _NONE)
        found[known] = self.quantities.locate([addresses[k] for k in known])[0].index
        return found


class Places:
    """Arrays of indices, so that bounds are carried over with no loop over the elements."""

    def __init__(self, reduction: Reduction, reduced_quantities: Quantities, quantities: Quantities) -> None:
        self._reduction = reduction
        self._reduced, self._full = reduced, full = _Directory(reduced_quantities), _Directory(quantities)
        chains = reduction.chains
        #: the phasors and powers that both networks have
        self.phasors, self.powers = self._common()
        self.strands, self.couplings = self._strands(), self._couplings()
        self.wires, self.inner = self._wires()
        self.r, self.x = (
            FactorStates(
                full.factors((section.line for chain in chains for section in chain.sections), factor),
                reduced.factors((chain.joined for chain in chains), factor),
            )
            for factor in ("r_factor", "x_factor")
        )
        #: each node of a spur, and the node that feeds it, both in the user's network
        self.spur_voltages = self._spur_voltages()
        #: the product terms whose φ is a multiple of one of the reduced network's, and those multiples
        self.terms, self.term_weights = self._terms()
        currents = [full.current(s.line, k) for s in reduction.spurs for k in range(len(s.start.nodes))]
        #: the phasors that are zero: the spurs' currents, and the φ of their product terms
        self.zeros = np.append(
            np.array(currents, np.intp), np.delete(quantities.term_phasors, self.terms.target)
        )

    def _common(self) -> tuple[Pairs, Pairs]:
        reduced, full = self._reduced.quantities, self._full.quantities
        states = _pairs(
            (self._full.states[label], state)
            for label, state in self._reduced.states.items()
            if label in self._full.states
        )
        # Two legs may have one label, so the legs are matched by their order.
        legs = np.array([np.r_[full.equations.leg_states], np.r_[reduced.equations.leg_states]], np.intp)
        addresses = [address for address in reduced if address in full]
        source, target = reduced.locate(addresses)[0], full.locate(addresses)[0]
        pairs = np.array([target.index, source.index])
        powers = np.unique(pairs[:, source.part >= Part.P], axis=1)
        products = powers[:, powers[1] < len(reduced.voltage)]
        phasors = [
            np.array(states),
            legs,
            pairs[:, source.part < Part.P],
            np.array([full.voltage[products[0]], reduced.voltage[products[1]]]),
            np.array([full.current[products[0]], reduced.current[products[1]]]),
        ]
        return Pairs(*np.unique(np.hstack(phasors), axis=1)), Pairs(*powers)

    def _strands(self) -> Strands:
        reduced, lines = self._reduced, [chain.joined for chain in self._reduction.chains]
        current, at_a, at_b, r_term, x_term = _columns(
            5,
            (
                (
                    reduced.current(line, k),
                    *(reduced.voltage(end.bus, end.nodes[k]) for end in line.terminals),
                    reduced.drop(line, k, "r_factor"),
                    reduced.drop(line, k, "x_factor"),
                )
                for line in lines
                for k in range(len(line.code.r))
            ),
        )
        return Strands(current, at_a, at_b, reduced.powers(lines), reduced.powers(lines, 2), r_term, x_term)

    def _couplings(self) -> Couplings:
        entries = []
        for _, first, (line, _) in self._chains():
            base_ohms = self._full.equations.base_volts[line.terminals[0].bus] ** 2 / (1e3 * BASE_KVA)
            scale, code = line.length / base_ohms, line.code
            entries += [
                (first + row, first + column, code.r[row][column] * scale, code.x[row][column] * scale)
                for row, column in np.ndindex(len(code.r), len(code.r))
            ]
        strand, other, r, x = np.array(entries).reshape(-1, 4).T
        return Couplings(strand.astype(np.intp), other.astype(np.intp), r, x)

    def _wires(self) -> tuple[Wires, InnerNodes]:
        full, wires, inner, place = self._full, [], [], 0
        for chain, first_strand, (_, sections) in self._chains():
            for section in sections:
                sign, terminal = (1, place) if section.is_forward else (-1, place + 1)
                for k, node in enumerate(section.start.nodes):
                    wires.append((first_strand + k, full.current(section.line, k), sign, chain, terminal))
                    if section is not sections[0]:
                        inner.append((first_strand + k, full.voltage(section.start.bus, node), chain, place))
                place += 1
        powers = full.powers(section.line for chain in self._reduction.chains for section in chain.sections)
        strand, current, signs, *cuts = _columns(5, wires)
        inner_strand, voltage, *inner_cuts = _columns(4, inner)
        return (
            Wires(strand, current, powers, signs, Cuts(*cuts)),
            InnerNodes(inner_strand, voltage, Cuts(*inner_cuts)),
        )

    def _chains(self) -> Iterator[tuple[int, int, Chain]]:
        """Each chain's number, the number of its first strand, and the chain."""
        first_strand = 0
        for number, chain in enumerate(self._reduction.chains):
            yield number, first_strand, chain
            first_strand += len(chain.joined.code.r)

    def _spur_voltages(self) -> Pairs:
        full = self._full
        feeding: dict[int, int] = {}
        for spur in self._reduction.spurs:
            for near, far in zip(spur.start.nodes, spur.end.nodes, strict=True):
                source = full.voltage(spur.start.bus, near)
                feeding[full.voltage(spur.end.bus, far)] = feeding.get(source, source)
        return _pairs(feeding.items())

    def _terms(self) -> tuple[Pairs, Floats]:
        in_chains = {
            element_name(line): (
                element_name(joined),
                (1 if is_forward else -1) * line.length / joined.length,
            )
            for joined, sections in self._reduction.chains
            for line, is_forward in sections
        }
        spurs = {element_name(spur.line) for spur in self._reduction.spurs}
        pairs, weights = [], []
        for (element, departure, parameter), term in self._full.terms.items():
            if element not in spurs:
                stand_in, weight = in_chains.get(element, (element, 1.0))
                pairs.append((term, self._reduced.terms[stand_in, departure, parameter]))
                weights.append(weight)
        return _pairs(pairs), np.array(weights)


def _columns(count: int, rows: Iterable[tuple[int, ...]]) -> Indices:
    return np.array(list(rows), np.intp).reshape(-1, count).T


def _pairs(pairs: Iterable[tuple[int, int]]) -> Pairs:
    return Pairs(*_columns(2, pairs))
