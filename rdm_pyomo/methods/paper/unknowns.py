"""The variables of the published LP: which quantity each one is, and what the model calls it."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import Indices, Interval
from rdm_pyomo.grid.coefficients import Coefficients
from rdm_pyomo.grid.equations import Equations
from rdm_pyomo.grid.network import Line, Source, Transformer, element_name, pair_name, phase_name
from rdm_pyomo.grid.primitives import coils
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.models.symbols import SYMBOLS
from rdm_pyomo.problem.box import Box
from rdm_pyomo.problem.problem import Problem

Label = tuple[str, str]  # an index of the model: an element, and a phase or the like

PARTS = {
    **dict.fromkeys(["e", "Ire", "Wre", "figure"], Part.RE),
    **dict.fromkeys(["f", "Iim", "Wim"], Part.IM),
    **dict.fromkeys(["V", "L"], Part.MAGNITUDE),
    **dict.fromkeys(["P", "Pij"], Part.P),
    **dict.fromkeys(["Q", "Qij"], Part.Q),
}


class Unknowns:
    """Every state has variables, and so has whatever a row refers to. A magnitude's is its square."""

    def __init__(self, problem: Problem) -> None:
        quantities, equations = problem.quantities, problem.equations
        #: the name by phase of each series path, which the equations know by its number
        self.renamed = dict(_path_names(equations))
        #: a label for each phasor, and for each power, that has variables
        self.phasors = {k: self.renamed.get(label, label) for k, label in enumerate(equations.labels)}
        self.powers = dict(enumerate(equations.labels[equations.leg_states]))
        currents = np.union1d(np.r_[equations.series_states, equations.leg_states], self._label(problem))
        departures, parameters = np.r_[equations.departure_states], problem.parameters
        #: the phasors or powers in each set that has variables
        self.sets: dict[str, Indices] = {
            "NODES": np.setdiff1d(list(self.phasors), np.r_[currents, departures, parameters]),
            "CURRENTS": currents,
            "CURRENT_METERS": np.intersect1d(problem.rows.entries.indices(Part.MAGNITUDE), currents),
            "INJECTIONS": quantities.legs,
            "FLOWS": np.setdiff1d(np.array(list(self.powers), np.intp), quantities.legs),
            "DEPARTURES": departures,
            "FIGURES": parameters,
        }
        #: the quantity of each of the LP's columns
        self.entries = Entries.join(*(Entries.of(self.sets[x.over], PARTS[s]) for s, x in SYMBOLS.items()))
        by_phase = [
            (symbol, phase)
            for symbol, each in SYMBOLS.items()
            for _, phase in self.labels(PARTS[symbol], self.sets[each.over])
        ]
        #: the columns phase by phase, since neighbours on one phase have nearly the same extreme points
        self.tour = np.array(sorted(range(len(by_phase)), key=by_phase.__getitem__))
        self._states = Entries.of(np.arange(equations.size), Part.RE, Part.IM)

    def _label(self, problem: Problem) -> Indices:
        """Labels what the legs and the rows refer to, after the first to do so. Returns the currents."""
        quantities, entries, currents = problem.quantities, problem.rows.entries, []
        for leg, label in self.powers.items():
            self.phasors.setdefault(quantities.voltage[leg], label)
        for row, part, index in zip(problem.rows, entries.part, entries.index, strict=True):
            element, terminal, phase, _ = row.address
            label = element, f"{phase} at {terminal}" if terminal else phase
            if part < Part.P:
                self.phasors.setdefault(index, label)
                currents += [index] if row.address.quantity in ("i", "i_re", "i_im") else []
                continue
            self.powers.setdefault(index, label)
            for number, product in enumerate(quantities.products_in(np.array([index])), 1):
                own = label if product == index else (element, f"{label[1]} #{number}")
                self.powers.setdefault(product, own)
                self.phasors.setdefault(quantities.current[product], own)
                self.phasors.setdefault(quantities.voltage[product], (element, f"{own[1]} to neutral"))
                currents.append(quantities.current[product])
        return np.array(currents, np.intp)

    def labels(self, part: Part, index: Indices) -> list[Label]:
        return [(self.powers if part >= Part.P else self.phasors)[k] for k in index.tolist()]

    def ranges(self, box: Box) -> Interval:
        values = box[self.entries]
        return Interval.where(self.entries.part == Part.MAGNITUDE, values.square(), values)

    def narrow(self, box: Box, ranges: Interval) -> Box:
        return box.narrowed(
            self.entries, Interval.where(self.entries.part == Part.MAGNITUDE, ranges.sqrt(), ranges)
        )

    def pick(self, entries: Entries) -> Coefficients:
        """Each of the entries as a sum of variables: its own, or none."""
        order = np.argsort(self.entries.keys)
        found = order[np.searchsorted(self.entries.keys, entries.keys, sorter=order) % len(order)]
        own = np.flatnonzero(self.entries.keys[found] == entries.keys)
        shape = len(entries), len(self.entries)
        return Coefficients.rounded(sparse.csr_array((np.ones(len(own)), (own, found[own])), shape), 0)

    def from_states(self, sums: Coefficients) -> Coefficients:
        """Sums over the real state, as sums of variables. A parameter is real, so it has one variable."""
        moved = self.pick(self._states).value
        return Coefficients(sums.value @ moved, sums.error @ moved)


def _path_names(equations: Equations) -> Iterator[tuple[Label, Label]]:
    """By the phase at terminal 1. An element with two paths from one phase keeps their numbers."""
    network = equations.network
    elements: list[Source | Line | Transformer] = [*network.sources, *network.lines, *network.transformers]
    for element in elements:
        if isinstance(element, Transformer):
            first, *others = element.windings
            nodes = first.terminal.nodes
            ends = coils(first.connection, element.phases, len(nodes))
            names = [pair_name(nodes[start], nodes[end]) for start, end in ends]
            if len(others) > 1:
                names = [f"{name} to {k}" for k in range(2, len(others) + 2) for name in names]
        else:
            nodes = element.terminals[0].nodes if isinstance(element, Line) else element.nodes
            names = [phase_name(node) for node in nodes]
        if len(set(names)) == len(names):
            owner = element_name(element)
            yield from (((owner, f"path{k}"), (owner, name)) for k, name in enumerate(names, 1))
