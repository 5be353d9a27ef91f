"""Which loads a power meter sees: the share of each leg's power that passes through it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.network import EARTH, NEUTRAL, Network, element_name
from rdm_pyomo.grid.powerflow import factorise
from rdm_pyomo.grid.quantities import Part, Quantities

_UNSUPPLIED = 0.05  # a leg with less voltage than this at no load, in pu, is taken to be unsupplied
_ROUNDED = 0.06  # the most that a share is moved by rounding


class Shares(NamedTuple):
    #: a row for each meter: the rise in its reading per kW that each leg draws, and then per kvar
    matrix: Floats
    #: whether each meter's shares follow from the wiring alone, as they do in a radial feeder
    is_radial: np.ndarray


def leg_shares(quantities: Quantities, meters: Sequence[Address], unloaded: Complexes) -> Shares:
    """The share of each leg's power that each meter reads, in the no-load state `unloaded`.

    The shares come from the network's equations, so transformers, delta loads and loops need no special
    rules. If a leg's current I adds c·I to the meter's current, the reading rises by U_meter·conj(c)/U_leg
    times the leg's power.
    """
    equations, phasors = quantities.equations, quantities.phasors.value
    entries, scale = quantities.locate(meters)
    laws = equations.laws_at(unloaded[equations.parameter_states].real)
    products = sparse.eye_array(len(quantities.voltage))
    terms = sparse.csr_array(sparse.vstack([products, quantities.sums]))[entries.index]
    voltages = sparse.diags_array((phasors @ unloaded)[quantities.voltage].conj())
    currents = (terms @ voltages @ phasors[quantities.current]).toarray()
    adjoint = factorise(laws[:, equations.dependent]).solve(currents[:, equations.dependent].T, "T")
    by_leg = currents[:, equations.leg_states] - (laws[:, equations.leg_states].T @ adjoint).T
    across = equations.leg_voltages @ unloaded
    shares = np.sign(scale.mid)[:, None] * by_leg.conj() / np.where(abs(across) > _UNSUPPLIED, across, np.inf)

    # Outside loops, windings and delta legs only split a power into multiples of 1/6 and of j/√12. Rounding
    # to these takes out the small effect of capacitors, so that equal shares are exactly equal.
    rounded = np.round(6 * shares.real) / 6 + 1j * np.round(12**0.5 * shares.imag) / 12**0.5
    is_radial = ~_are_in_loops(equations.network, meters) & (abs(shares - rounded) <= _ROUNDED).all(axis=1)
    shares = np.where(is_radial[:, None], rounded, shares)
    is_p = (entries.part == Part.P)[:, None]
    of_p, of_q = np.hstack([shares.real, -shares.imag]), np.hstack([shares.imag, shares.real])
    return Shares(np.where(is_p, of_p, of_q), is_radial)


def _are_in_loops(network: Network, meters: Sequence[Address]) -> np.ndarray:
    """Whether power has a way round each meter's branch or source. All the sources count as joined."""
    number = {bus.name: k for k, bus in enumerate(network.buses, 1)}
    edges = [(element_name(source), 0, number[source.bus], set(source.nodes)) for source in network.sources]
    for branch in network.branches:
        closed = [end for end in branch.terminals if len(end.open) < len(end.nodes)]
        phases = set(branch.terminals[0].nodes) - {EARTH, NEUTRAL}
        edges += [
            (element_name(branch), number[closed[0].bus], number[end.bus], phases) for end in closed[1:]
        ]

    def is_in_loop(element: str) -> bool:
        """Whether another path joins the element's ends. A parallel branch on other phases is not one."""
        own = {(first, second): phases for name, first, second, phases in edges if name == element}
        others = [
            (first, second)
            for name, first, second, phases in edges
            if name != element and phases & own.get((first, second), phases)
        ]
        graph = sparse.csr_array(
            (np.ones(len(others)), np.reshape(others, (-1, 2)).T), (len(number) + 1,) * 2
        )
        _, parts = connected_components(graph, directed=False)
        return any(parts[first] == parts[second] for first, second in own)

    found = {element: is_in_loop(element) for element in {meter.element for meter in meters}}
    return np.array([found[meter.element] for meter in meters], bool)
