"""Every quantity that can be measured or bounded, in terms of the state.

A phasor is a linear function of the state. A power is U·conj(I) of two phasors, or a sum of such
products. A quantity is one real part of a phasor or of a power.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from enum import IntEnum
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rdm_pyomo.arithmetic.interval import EPS, Floats, Indices, Interval
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.grid.addresses import (
    CURRENT_QUANTITIES,
    NODE_PAIRS,
    POWER_QUANTITIES,
    TOTAL,
    VOLTAGE_QUANTITIES,
)
from rdm_pyomo.grid.coefficients import Coefficients
from rdm_pyomo.grid.equations import BASE_KVA, Equations
from rdm_pyomo.grid.losses import Losses, losses
from rdm_pyomo.grid.measurement import LOSS, UNBALANCE, WHOLE_CIRCUIT, Address
from rdm_pyomo.grid.network import EARTH, PRODUCING_KINDS, Leg, Line, element_name, phase_name
from rdm_pyomo.grid.powerflow import no_load_state
from rdm_pyomo.grid.topology import Node


class Part(IntEnum):
    """Which real number is meant: one of a phasor's (the paper's e or Ire, f or Iim, √V or √L, or the angle),
    or a power's P or Q.
    """

    RE = 0
    IM = 1
    MAGNITUDE = 2
    ANGLE = 3
    P = 4
    Q = 5


_PARTS = {
    "e": Part.RE,
    "i_re": Part.RE,
    "f": Part.IM,
    "i_im": Part.IM,
    "v": Part.MAGNITUDE,
    "i": Part.MAGNITUDE,
    "angle": Part.ANGLE,
    "p": Part.P,
    "q": Part.Q,
    LOSS: Part.P,
    UNBALANCE: Part.MAGNITUDE,
}
_SCALE_ERROR = 8 * EPS  # a scale is a base value, √3 or 180/π: a few roundings

_THIRD_TURN = complex(-0.5, math.sqrt(3) / 2)

Terms = tuple[tuple[int, complex], ...]
Site = tuple[str, int | None, str]  # an address without its quantity


@dataclass(frozen=True)
class Entries:
    """A list of quantities. Each is one `Part` of the phasor or the power that has the given index."""

    part: Indices
    index: Indices

    @staticmethod
    def of(index: Any, *parts: Part) -> "Entries":
        """The first part at every index, then the second part at every index, and so on."""
        index = np.asarray(index, np.intp)
        return Entries(np.repeat(np.array(parts, np.intp), len(index)), np.tile(index, len(parts)))

    @staticmethod
    def join(*lists: "Entries") -> "Entries":
        return Entries(np.concatenate([e.part for e in lists]), np.concatenate([e.index for e in lists]))

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, which: Any) -> "Entries":
        return Entries(self.part[which], self.index[which])

    @property
    def keys(self) -> Indices:
        """A number for each quantity."""
        return self.index * len(Part) + self.part

    def distinct(self) -> "Entries":
        return self[np.sort(np.unique(self.keys, return_index=True)[1])]

    def without(self, others: "Entries") -> "Entries":
        return self[~self.among(others)]

    def among(self, others: "Entries") -> NDArray[np.bool_]:
        """Whether each is one of the others."""
        return np.isin(self.keys, others.keys, kind="table")

    def indices(self, *parts: Part) -> Indices:
        """The distinct indices that occur with any of the parts."""
        is_wanted = np.array([part in parts for part in Part])
        return np.flatnonzero(np.bincount(self.index[is_wanted[self.part]]))


#: Gives the addresses, of some quantities, that can have no bound.
Withheld = Callable[["Quantities"], set[Address]]


class Quantities:
    """All the quantities that a network's results report, and any `others`. It never changes once made.

    The list of phasors begins with the states themselves. The list of powers begins with those that the legs
    draw, goes on with the other products U·conj(I), and ends with the sums of products.
    """

    def __init__(
        self, equations: Equations, others: Iterable[Address] = (), withheld: Withheld | None = None
    ) -> None:
        self.equations = equations
        network = equations.network
        self._branches = {element_name(branch): branch for branch in network.branches}
        self._sources = {element_name(source): source for source in network.sources}
        self._currents = equations.currents.value.tocsr()
        self._labelled = {label: state for state, label in enumerate(equations.labels)}
        self._legs_of: dict[str, list[tuple[int, Leg]]] = defaultdict(list)
        for number, leg in enumerate(equations.legs):
            for owner in (element_name(leg), f"bus.{leg.bus}"):
                self._legs_of[owner].append((number, leg))
        self._passive_legs_of: dict[str, list[tuple[int, Leg]]] = defaultdict(list)
        for back, leg in enumerate(reversed(equations.passive_legs), 1):  # two rows of currents each
            for owner in (element_name(leg), f"bus.{leg.bus}"):
                self._passive_legs_of[owner].append((self._currents.shape[0] - 2 * back, leg))
        # Each phasor is a sum of terms, which number the states, the terminal currents, and then
        # the factors of the losses.
        self._phasors: dict[Terms, int] = {((state, 1.0),): state for state in range(equations.size)}
        #: the phasor that is zero by construction: earth, a dead node, an open conductor
        self.zero = self._phasor(())
        self._products = {
            (self._across(*equations.leg_ends(leg)), state): number
            for number, (state, leg) in enumerate(enumerate(equations.legs, equations.leg_states.start))
        }
        self._sums: dict[Terms, int] = {}
        self._losses: Losses | None = None
        self._divisors: dict[Address, int] = {}
        self._located: dict[Address, tuple[int, int, float]] = {}
        for site, names in self._reported_sites():
            self._add(site, names)
        for state, (parameter, unit) in enumerate(
            zip(equations.parameters, equations.parameter_units.tolist(), strict=True),
            equations.parameter_states.start,
        ):
            self._located[parameter] = Part.RE, state, unit
        #: what a result lists, in order
        self.reported = list(self._located)
        #: for each departure, the turn that takes the no-load voltage at its conductor to the real axis
        self.frames = _frames(equations)
        self._assemble(others, withheld)

    def extended(self, others: Iterable[Address], withheld: Withheld | None = None) -> "Quantities":
        """A copy that has these addresses too, such as those of the meters."""
        other = copy(self)
        other._phasors, other._products = dict(self._phasors), dict(self._products)
        other._sums, other._located = dict(self._sums), dict(self._located)
        other._divisors = dict(self._divisors)
        other._assemble(others, withheld)
        return other

    def _assemble(self, others: Iterable[Address], withheld: Withheld | None) -> None:
        """List the other addresses too, and then turn the phasors, products and sums into matrices."""
        for address in others:
            if address not in self._located:
                self._add(address[:3], (address.quantity,))
        equations = self.equations
        states = Coefficients.rounded(sparse.eye_array(equations.size), 0)
        terms = Coefficients.stack(
            states, equations.currents, *([self._losses.phasors] if self._losses else [])
        )
        turns = sparse.diags_array(self.frames[equations.terms.departure - equations.departure_states.start])
        #: the φ of each product term, in its frame: the real part is what moves a voltage's magnitude
        self.term_phasors = len(self._phasors) + np.arange(len(equations.terms.parameter))
        self.phasors = Coefficients.stack(
            terms.combined(_weights(self._phasors, terms.value.shape[0])),
            equations.terms.phasors.combined(turns),
        )
        #: the phasors' real and then imaginary parts, over the real state
        self.real_phasors = self.phasors.split()
        #: the two phasors of each product
        self.voltage, self.current = np.array(list(self._products), np.intp).reshape(-1, 2).T
        #: sum k of the products is the power `len(voltage) + k`
        self.sums = _weights(self._sums, len(self._products))
        self.phasor_count = len(self._phasors) + len(self.term_phasors)
        self.power_count = len(self._products) + len(self._sums)
        self.legs = np.arange(len(equations.legs))
        freeze(self.phasors, self.real_phasors, self.sums)
        self._reported_table = self._table(self.reported)  # every estimate looks these up several times
        #: what has no bound, so that a row on it is not used
        self.unbounded = withheld(self) if withheld else set()
        if self.unbounded:
            self.reported = [address for address in self.reported if address not in self.unbounded]
            self._reported_table = self._table(self.reported)

    def __contains__(self, address: Address) -> bool:
        return address in self._located

    def __iter__(self) -> Iterator[Address]:
        return iter(self._located)

    def locate(self, addresses: Sequence[Address]) -> tuple[Entries, Interval]:
        """Each address's entry, and the factor that takes it from per unit or radians to its own unit."""
        known = len(self.reported) if addresses[: len(self.reported)] == self.reported else 0
        found = np.vstack([self._reported_table[:known], self._table(addresses[known:])])
        part, index = found[:, :2].astype(np.intp).T
        index = np.where(index < 0, len(self.voltage) + ~index, index)
        return Entries(part, index), Interval.around(found[:, 2], np.abs(found[:, 2]) * _SCALE_ERROR)

    def _table(self, addresses: Sequence[Address]) -> Floats:
        """A row for each address, with its part, its index and its scale."""
        numbers = chain.from_iterable(map(self._located.__getitem__, addresses))
        return np.fromiter(numbers, float).reshape(-1, 3)

    def divisors(self, addresses: Sequence[Address]) -> tuple[Indices, Entries]:
        """The positions of the addresses that are ratios, and the entry that each must be divided by."""
        positions = (
            [k for k, each in enumerate(addresses) if each in self._divisors] if self._divisors else []
        )
        phasors = [self._divisors[addresses[k]] for k in positions]
        return np.array(positions, np.intp), Entries.of(phasors, Part.MAGNITUDE)

    def is_dead(self, address: Address) -> bool:
        """Whether the quantity is zero because nothing energises it."""
        part, index, _ = self._located[address]
        return index == self.zero if part < Part.P else ~index == self._sums.get(())

    def are_dead(self, entries: Entries) -> NDArray[np.bool_]:
        empty_sum = len(self.voltage) + self._sums.get((), len(self._sums))
        return entries.index == np.where(entries.part < Part.P, self.zero, empty_sum)

    def products_in(self, powers: Indices) -> Indices:
        """The distinct products that the powers are made of."""
        summed = powers >= len(self.voltage)
        return np.union1d(powers[~summed], self.sums[powers[summed] - len(self.voltage)].indices)

    def evaluate(self, state: Complexes, entries: Entries) -> Floats:
        """The entries' values in one state, in plain floating point."""
        phasors = self.phasors.value @ state
        products = phasors[self.voltage] * phasors[self.current].conj()
        powers = np.concatenate([products, self.sums @ products])
        parts = phasors.real, phasors.imag, np.abs(phasors), np.angle(phasors), powers.real, powers.imag
        values = np.empty(len(entries))
        for part, of_part in enumerate(parts):
            values[entries.part == part] = of_part[entries.index[entries.part == part]]
        return values

    def _reported_sites(self) -> Iterator[tuple[Site, tuple[str, ...]]]:
        order = {bus.name: position for position, bus in enumerate(self.equations.network.buses)}
        for node in sorted(self.equations.nodes, key=lambda node: (order[node.bus], node.number)):
            yield (f"bus.{node.bus}", None, phase_name(node.number)), VOLTAGE_QUANTITIES
        for element, terminal, phase in self.equations.conductors:
            if terminal == 1 and phase != phase_name(EARTH):
                yield (element, 1, phase), CURRENT_QUANTITIES + POWER_QUANTITIES
        for leg in self.equations.network.legs:
            yield (element_name(leg), None, leg.phase), POWER_QUANTITIES
        for label in self.equations.labels[self.equations.emf_states]:
            yield (label[0], None, label[1]), ("v", "angle")

    def _add(self, site: Site, names: tuple[str, ...]) -> None:
        phasor = power = None
        for name in names:
            if name == LOSS:
                index, scale = self._loss_of(site[0]), BASE_KVA
            elif name == UNBALANCE:
                index, scale = self._sequence_voltage(site[0], _THIRD_TURN.conjugate()), 100.0
                self._divisors[Address(*site, name)] = self._sequence_voltage(site[0], _THIRD_TURN)
            elif name in POWER_QUANTITIES:
                index, scale = power = power or self._power_at(*site)
            else:
                index, scale = phasor = phasor or self._phasor_at(*site)
            self._located[Address(*site, name)] = (
                _PARTS[name],
                index,
                180 / math.pi if name == "angle" else scale,
            )

    def _phasor(self, terms: Terms) -> int:
        return self._phasors.setdefault(terms, len(self._phasors))

    def _across(self, first: int, second: int) -> int:
        """The phasor of the voltage between two states, of which -1 is earth."""
        return self._phasor(tuple(term for term in ((first, 1.0), (second, -1.0)) if term[0] >= 0))

    def _state(self, bus: str, phase: str | int) -> int:
        """Where a node's voltage is in the state; -1 at earth potential."""
        number = phase if isinstance(phase, int) else int(phase) if phase.isdigit() else " abcn".index(phase)
        return self.equations.points.get(Node(bus, number), -1)

    def _phasor_at(self, element: str, terminal: int | None, phase: str) -> tuple[int, float]:
        """The index of an address's phasor, and how many of the address's own units make 1 pu."""
        kind, _, name = element.partition(".")
        if terminal is not None:
            bus = self._branches[element].terminals[terminal - 1].bus
            amps = 1e3 * BASE_KVA / self.equations.base_volts[bus]
            return self._terminal_current(element, terminal, phase), amps
        if kind != "bus" and element not in self._sources:  # across a leg
            legs = [leg for _, leg in self._legs_of.get(element, []) if leg.phase == phase]
            scale = 1 / math.sqrt(3) if phase in NODE_PAIRS else 1.0
            return self._across(*self.equations.leg_ends(legs[0])) if legs else self.zero, scale
        if kind != "bus":
            return self._labelled[element, phase], 1.0
        if phase in NODE_PAIRS:
            return self._across(*(self._state(name, node) for node in NODE_PAIRS[phase])), 1 / math.sqrt(3)
        return self._across(self._state(name, phase), -1), 1.0

    def _sequence_voltage(self, bus: str, turn: complex) -> int:
        """The phasor (Ua + turn·Ub + conj(turn)·Uc) / 3."""
        states = (self._state(bus.removeprefix("bus."), number) for number in (1, 2, 3))
        return self._phasor(tuple(zip(states, (1 / 3, turn / 3, turn.conjugate() / 3), strict=True)))

    def _loss_of(self, element: str) -> int:
        self._losses = self._losses or losses(self.equations)
        first, products = self.equations.size + self._currents.shape[0], self._losses.products
        terms = [
            self._product(*(self._phasor(((first + factor, 1.0),)) for factor in pair))
            for branch in (products if element == WHOLE_CIRCUIT else [element])
            for pair in products[branch]
        ]
        return self._sum(tuple(chain.from_iterable(terms)))

    def _sum(self, terms: Terms) -> int:
        """The index k of a single product, or ~k for the k-th sum, whose final index is not known yet."""
        return terms[0][0] if len(terms) == 1 else ~self._sums.setdefault(terms, len(self._sums))

    def _terminal_current(self, element: str, terminal: int, phase: str) -> int:
        starts, size = self._currents.indptr, self.equations.size
        rows = [r for r in self.equations.conductors[element, terminal, phase] if starts[r] < starts[r + 1]]
        if len(rows) == 1 and terminal == 1 and isinstance(self._branches[element], Line):
            states = self._currents.indices[starts[rows[0]] : starts[rows[0] + 1]]
            if len(states) == 1 and states[0] >= self.equations.series_states.start:
                return int(states[0])  # no charging, so it is the series current itself
        return self._phasor(tuple((size + row, 1.0) for row in rows))

    def _product(self, voltage: int, current: int) -> Terms:
        if self.zero in (voltage, current):
            return ()
        return ((self._products.setdefault((voltage, current), len(self._products)), 1.0),)

    def _power_at(self, element: str, terminal: int | None, phase: str) -> tuple[int, float]:
        """The index of an address's power, as `_sum` gives it, and how many kW make 1 pu."""
        terms: Terms = ()
        scale = BASE_KVA
        if terminal is not None:
            end = self._branches[element].terminals[terminal - 1]
            for node in dict.fromkeys(end.nodes):
                if node != EARTH and phase in (TOTAL, phase_name(node)):
                    voltage = self._across(self._state(end.bus, node), -1)
                    terms += self._product(
                        voltage, self._terminal_current(element, terminal, phase_name(node))
                    )
        elif source := self._sources.get(element):
            scale = -scale  # a path's current flows into the source, and its power is that delivered
            for path, node in enumerate(source.nodes, 1):
                if phase in (TOTAL, phase_name(node)):
                    ends = self._state(source.bus, node), self._state(source.bus, source.neutral)
                    terms += self._product(self._across(*ends), self._labelled[element, f"path{path}"])
        else:
            legs = self._legs_of.get(element, [])
            terms = tuple((number, 1.0) for number, leg in legs if phase in (TOTAL, leg.phase))
            terms += self._drawn_by_passive_legs(element, phase)
            if not element.startswith("bus."):
                scale *= -1 if element.partition(".")[0] in PRODUCING_KINDS else 1
            elif phase != TOTAL and phase not in NODE_PAIRS:
                terms += self._drawn_by_delta_legs(element, self._state(element.partition(".")[2], phase))
        return self._sum(terms), scale

    def _drawn_by_passive_legs(self, element: str, phase: str) -> Terms:
        terms: Terms = ()
        for row, leg in self._passive_legs_of.get(element, ()):
            if phase in (TOTAL, leg.phase):
                voltage = self._across(*(self._state(leg.bus, node) for node in leg.nodes))
                terms += self._product(voltage, self._phasor(((self.equations.size + row, 1.0),)))
        return terms

    def _drawn_by_delta_legs(self, bus: str, node: int) -> Terms:
        """The power that a wattmeter on one phase of a bus sees of the legs connected between phases."""
        current = tuple(
            (self.equations.leg_states.start + number, sign)
            for number, leg in self._legs_of.get(bus, ())
            for end, sign in zip(self.equations.leg_ends(leg), (1.0, -1.0), strict=True)
            if end == node and leg.phase in NODE_PAIRS
        )
        current += tuple(
            (self.equations.size + row + end, 1.0)
            for row, leg in self._passive_legs_of.get(bus, ())
            for end, number in enumerate(leg.nodes)
            if leg.phase in NODE_PAIRS and self._state(leg.bus, number) == node
        )
        return self._product(self._across(node, -1), self._phasor(current))


def freeze(*matrices: Any) -> None:
    """Put sparse matrices in their final order, and make them read-only.

    SciPy otherwise sorts a matrix in place when it is first used in some ways. That changes the rounding of
    every later product with it, so a second estimate would differ from the first.
    """
    for matrix in matrices:
        if isinstance(matrix, Coefficients):
            freeze(matrix.value, matrix.error)
        else:
            matrix.sum_duplicates()
            matrix.data.flags.writeable = matrix.indices.flags.writeable = False


def _frames(equations: Equations) -> Complexes:
    if not len(equations.departure_nodes):
        return np.ones(0, complex)
    return np.exp(-1j * np.angle(np.append(no_load_state(equations), 1)[equations.departure_nodes]))


def _weights(rows: Iterable[Terms], columns: int) -> Any:
    lengths = [len(terms) for terms in rows]
    flat = np.array([term for terms in rows for term in terms]).reshape(-1, 2)
    starts = np.concatenate([[0], np.cumsum(lengths, dtype=np.intp)])
    return sparse.csr_array(
        (flat[:, 1], flat[:, 0].real.astype(np.intp), starts), shape=(len(lengths), columns)
    )
