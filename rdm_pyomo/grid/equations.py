"""The network's equations, stated once for every method.

The state x is complex and in per unit: node voltages, series currents, leg currents, source EMFs.
`linear · x = 0` holds Kirchhoff's current law at each node, then Ohm's law in each series path.
The one nonlinear law, S = U·conj(I), is in `quantities`.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rdm_pyomo.arithmetic.interval import EPS, Floats, max_row_terms, sum_error
from rdm_pyomo.grid.network import Branch, Leg, Network, Source, element_name, phase_name
from rdm_pyomo.grid.primitives import Primitive, primitive
from rdm_pyomo.grid.topology import Node, Point, Topology, conductor_points, point

BASE_KVA = 1000.0  # of one phase
# A term of a coefficient is a product of the scenario's decimals, π, √3 and a sine or cosine. It takes
# fewer than 64 roundings of EPS / 2 each, counting the turn into a frame that a method may apply.
TERM_ERROR = 32 * EPS


@dataclass(frozen=True)
class Coefficients:
    """A sparse matrix, each of whose exact entries lies within `error` of `value`."""

    value: Any
    error: Any

    def __getitem__(self, rows: Any) -> "Coefficients":
        return Coefficients(self.value[rows], self.error[rows])

    def combined(self, weights: Any) -> "Coefficients":
        """weights · self. The weights may be off by TERM_ERROR, relatively."""
        rounding = TERM_ERROR + 2 * sum_error(max_row_terms(weights))
        error = abs(weights) @ (self.error * (1 + 2 * rounding) + abs(self.value) * rounding)
        return Coefficients((weights @ self.value).tocsr(), error.tocsr())

    def times(self, other: "Coefficients") -> "Coefficients":
        """self · other."""
        product = other.combined(self.value)
        spread = self.error @ (abs(other.value) + other.error)
        return Coefficients(
            product.value, product.error + spread * (1 + sum_error(max_row_terms(self.error)))
        )

    @staticmethod
    def rounded(value: Any, error: float = TERM_ERROR) -> "Coefficients":
        """Entries that are each off by `error` at most, relatively."""
        return Coefficients(value.tocsr(), abs(value.tocsr()) * error)

    def split(self) -> "Coefficients":
        """The same map on real numbers: all real parts, then all imaginary parts."""
        re, im = self.value.real, self.value.imag
        value = sparse.block_array([[re, -im], [im, re]], format="csr")
        value.eliminate_zeros()
        return Coefficients(value, sparse.block_array([[self.error] * 2] * 2, format="csr"))

    @staticmethod
    def stack(*parts: "Coefficients") -> "Coefficients":
        return Coefficients(
            sparse.vstack([part.value for part in parts], format="csr"),
            sparse.vstack([part.error for part in parts], format="csr"),
        )


class _Stamps:
    """Collects dense blocks into a sparse matrix. A row or column of -1 is earth, and is left out."""

    def __init__(self) -> None:
        self._blocks: dict[tuple[int, ...], list[tuple[Any, ...]]] = defaultdict(list)

    def add(self, rows: Any, columns: Any, value: NDArray[Any], size: Floats | None = None) -> None:
        self._blocks[value.shape].append((rows, columns, value, np.abs(value) if size is None else size))

    def coefficients(self, row_scale: Floats, column_scale: Floats) -> Coefficients:
        entries = []
        for blocks in self._blocks.values():
            rows, columns, values, sizes = (np.array(part) for part in zip(*blocks, strict=True))
            rows, columns = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
            kept = (rows >= 0) & (columns >= 0) & (sizes > 0)
            entries.append((rows[kept].astype(int), columns[kept].astype(int), values[kept], sizes[kept]))
        rows, columns, values, sizes = (np.concatenate(part) for part in zip(*entries, strict=True))
        scale = row_scale[rows] * column_scale[columns]

        def summed(data: NDArray[Any]) -> Any:
            return sparse.csr_array((data, (rows, columns)), shape=(len(row_scale), len(column_scale)))

        terms = int(summed(np.ones(len(rows))).max())
        return Coefficients(
            summed(values * scale + 0j), summed(sizes * scale) * (TERM_ERROR + sum_error(terms))
        )


class Equations:
    """Depends on the network alone, so one instance serves any number of estimates."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.topology = Topology(network)
        self.base_volts = {bus.name: 1e3 * bus.kv / math.sqrt(3) for bus in network.buses}
        self.legs: list[Leg] = [leg for leg in network.legs if self.topology.supplies(leg)]
        self.emfs = [(source, k) for source in network.sources for k in range(len(source.nodes))]
        #: (element, conductor) or (bus, phase) for each entry of the state
        self.labels: list[tuple[str, str]] = []
        self._volts: list[float] = []  # the base voltage of each entry of the state
        #: where the voltage of each modelled point is in the state
        self.points: dict[Point, int] = {}
        #: (element, terminal, phase) -> the rows of `currents` that add up to its current
        self.conductors: dict[tuple[str, int, str], list[int]] = defaultdict(list)

        elements: list[Branch | Source] = [*network.sources, *network.branches]
        columns = [self._add_points(element) for element in elements]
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
        self.size = len(self._volts)

        volts = np.array(self._volts)
        amps = 1e3 * BASE_KVA / volts
        is_current = np.zeros(self.size, bool)
        is_current[self.series_states.start : self.leg_states.stop] = True
        bases = np.where(is_current, amps, volts)
        row_bases = np.where(is_current, volts, amps)[: self.series_states.stop]
        self.linear = self._stamp_laws(parts, columns, series).coefficients(1 / row_bases, bases)
        #: row k is the voltage across leg k
        self.leg_voltages = self._leg_voltages()
        #: the current into each conductor of each branch
        self.currents = self._terminal_currents(elements, parts, columns, series, bases)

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
            live = touched[0] in self.points if touched else any_live and bool(part.impedance.size[k, k])
            states.append(self._add_state(element_name(element), f"path{k + 1}", bus) if live else -1)
        return states

    def leg_ends(self, leg: Leg) -> tuple[int, int]:
        """The states of the leg's two nodes. The first is never earth, which is -1."""
        first, second = (self.points.get(point(leg.bus, number), -1) for number in leg.nodes)
        return (second, first) if first < 0 else (first, second)

    def _stamp_laws(
        self, parts: list[Primitive], columns: list[list[int]], series: list[list[int]]
    ) -> _Stamps:
        stamps = _Stamps()
        for part, nodes, paths in zip(parts, columns, series, strict=True):
            stamps.add(nodes, nodes, part.admittance.value, part.admittance.size)
            stamps.add(nodes, paths, part.ratio.conj().T)
            stamps.add(paths, nodes, part.ratio)
            stamps.add(paths, paths, -part.impedance.value, part.impedance.size)
        for state, leg in enumerate(self.legs, self.leg_states.start):
            stamps.add(self.leg_ends(leg), [state], np.array([[1.0], [-1.0]]))
        source_paths = [path for paths in series[: len(self.network.sources)] for path in paths]
        for state, path in enumerate(source_paths, self.emf_states.start):
            stamps.add([path], [state], np.array([[-1.0]]))
        return stamps

    def _leg_voltages(self) -> Any:
        ends = np.array([self.leg_ends(leg) for leg in self.legs], int).reshape(-1, 2)
        legs, sides = np.nonzero(ends >= 0)
        return sparse.csr_array((1.0 - 2 * sides, (legs, ends[legs, sides])), shape=(len(ends), self.size))

    def _terminal_currents(
        self,
        elements: list[Branch | Source],
        parts: list[Primitive],
        columns: list[list[int]],
        series: list[list[int]],
        bases: Floats,
    ) -> Coefficients:
        stamps = _Stamps()
        volts: list[float] = []
        for element, part, nodes, paths in zip(elements, parts, columns, series, strict=True):
            rows = list(range(len(volts), len(volts) + len(nodes)))
            volts += [self.base_volts[bus] for bus in _conductor_buses(element)]
            stamps.add(rows, nodes, part.admittance.value, part.admittance.size)
            stamps.add(rows, paths, part.ratio.conj().T)
            if isinstance(element, Source):
                continue
            remaining = iter(rows)
            for number, terminal in enumerate(element.terminals, 1):
                for position, (node, row) in enumerate(zip(terminal.nodes, remaining, strict=False)):
                    rows_of_phase = self.conductors[element_name(element), number, phase_name(node)]
                    if position not in terminal.open:
                        rows_of_phase.append(row)
        return stamps.coefficients(np.array(volts) / (1e3 * BASE_KVA), bases)


def _conductor_buses(element: Branch | Source) -> list[str]:
    if isinstance(element, Source):
        return [element.bus] * (len(element.nodes) + 1)
    return [terminal.bus for terminal in element.terminals for _ in terminal.nodes]
