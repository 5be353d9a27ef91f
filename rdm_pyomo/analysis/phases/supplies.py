"""Limits on the total power of all the loads beyond a metered terminal.

A line's series impedance absorbs active and reactive power at every instant. So if only lines lie beyond a
terminal, its loads together draw at most what it reads, plus what the lines' capacitance produces. This
holds for means too, whichever phase each load is on. It is what limits the unmetered loads most closely.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from operator import is_not
from typing import NamedTuple

import numpy as np

from rdm_pyomo.analysis.phases.observations import Observations
from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval
from rdm_pyomo.grid.addresses import POWER_QUANTITIES, TOTAL
from rdm_pyomo.grid.attachments import reached
from rdm_pyomo.grid.equations import BASE_KVA
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.network import EARTH, Branch, Leg, Line, Network, element_name, phase_name

_CLEARLY_POSITIVE = 1e-12  # of a matrix's largest eigenvalue, far above the error of its smallest


class Supply(NamedTuple):
    legs: Indices
    most: Floats  # the p and the q that they can draw together, by time, in per unit


def supplies(observed: Observations, legs: Sequence[Leg]) -> Iterator[Supply]:
    """One for each terminal that has the power of all its conductors read, and feeds only lines.

    `legs` are those of the split network, in which one leg stands for all that is on a doubted lateral.
    """
    network = observed.real.equations.network
    branches = {element_name(branch): branch for branch in network.branches}
    at_bus: dict[str, list[Branch]] = defaultdict(list)
    for branch in network.branches:
        for end in branch.terminals:
            at_bus[end.bus].append(branch)
    on_laterals = {name for port in observed.split.ports for name in port.inside}
    sources, largest_factor = (
        {source.bus for source in network.sources},
        observed.parameters().hi.max(initial=1),
    )
    for element, terminal in dict.fromkeys(
        each[:2] for each in observed if each.quantity in POWER_QUANTITIES
    ):
        if not terminal or element in on_laterals:
            continue
        metered = branches[element]
        end = metered.terminals[terminal - 1]
        phases = [phase_name(node) for node in end.nodes if node != EARTH]
        inflow = Interval.join(
            *(_total(observed, Address(element, terminal, TOTAL, each), phases) for each in "pq")
        )
        far = {other.bus for other in metered.terminals if other is not end}
        for start, sign in ((far, 1.0), ({end.bus}, -1.0)):
            buses = set(reached(start, at_bus, partial(is_not, metered)))
            beyond = {element_name(branch) for bus in buses for branch in at_bus[bus]} - on_laterals
            lines = [branches[name] for name in sorted(beyond if sign > 0 else beyond - {element})]
            if buses.isdisjoint(sources | ({end.bus} | far) - start) and all(map(_absorbs, lines)):
                fed = [leg.bus in buses and element_name(leg) not in on_laterals for leg in legs]
                charging = largest_factor * _most_charging(network, lines) / BASE_KVA
                yield Supply(np.flatnonzero(fed), (inflow * sign + np.array([[0], [charging]])).hi)


def _total(observed: Observations, total: Address, phases: list[str]) -> Interval:
    """One row, with a column for each time."""
    by_phase = sum((observed.per_unit(total._replace(phase=phase)) for phase in phases), Interval.of(0.0))
    return (observed.per_unit(total) & by_phase)[None]


def _absorbs(branch: Branch) -> bool:
    """Whether it is a line that can produce no power, except through its capacitance."""
    if not isinstance(branch, Line):
        return False
    code = branch.code
    for matrix in map(np.array, (code.r, code.x, code.g or [[0]])):
        eigenvalues = np.linalg.eigvalsh(matrix)
        if (matrix != matrix.T).any() or eigenvalues[0] < _CLEARLY_POSITIVE * abs(eigenvalues[-1]):
            return False
    return bool(np.array_equal(code.c, np.transpose(code.c)))


def _most_charging(network: Network, lines: Sequence[Branch]) -> float:
    """In kvar, with every conductor at its bus's line-to-line voltage, which is far above the prior."""
    kv = {bus.name: bus.kv for bus in network.buses}
    nanofarads = [
        np.abs(line.code.c).sum() * line.length * max(kv[end.bus] for end in line.terminals) ** 2
        for line in lines
        if isinstance(line, Line)
    ]
    return float(2 * np.pi * network.frequency * sum(nanofarads) * 1e-6)
