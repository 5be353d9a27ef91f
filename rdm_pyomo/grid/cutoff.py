"""Loads that an open phase or a fault leaves with almost no voltage.

Such a load cannot draw its stated power, but it still passes whatever current its neighbours induce. So it is
modelled as OpenDSS does it, by the impedance that would draw that power at the usual voltage. That impedance
is only a guess, so any quantity that depends on it gets no bound.
"""

import cmath
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.grid.addresses import NODE_PAIRS, VOLTAGE_QUANTITIES
from rdm_pyomo.grid.equations import Equations
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.network import Network, element_name, phase_name, rated_volts
from rdm_pyomo.grid.powerflow import factorise, nominal_emfs, nominal_powers, power_flow
from rdm_pyomo.grid.quantities import Entries, Part, Quantities
from rdm_pyomo.grid.topology import Node, leg_points
from rdm_pyomo.wording import listing

# With all the legs as impedances, one that is left less than this share of its voltage has no supply.
_UNSUPPLIED = 0.3
_HANGS = 0.005  # a quantity that moves by this share of itself, when the impedances move by half
_NOISE = 1e-11  # pu


def equations_of(network: Network, parameters: Sequence[Address] = ()) -> Equations:
    """The network's equations, with the legs that are cut off as impedances."""
    equations = Equations(network, parameters)
    if not equations.legs or not _may_be_cut_off(equations):
        return equations
    legs, bases = equations.legs, [equations.base_volts[leg.bus] for leg in equations.legs]
    volts = [abs(leg.volts or rated_volts(leg.nodes, base)) for leg, base in zip(legs, bases, strict=True)]
    usual = np.divide(volts, bases)
    found = _across_impedances(equations, nominal_powers(equations).conj() / usual**2)
    passive = {leg for leg, is_low in zip(legs, np.abs(found) < _UNSUPPLIED * usual, strict=True) if is_low}
    return Equations(network, parameters, passive) if passive else equations


def _across_impedances(equations: Equations, admittances: Complexes) -> Complexes:
    """The voltages across the legs if each were the given admittance. A tiny leak earths floating nodes."""
    laws, unknown = equations.linear.value, equations.series_states.stop
    across = equations.leg_voltages[:, :unknown]
    loaded = laws[:, :unknown] + across.T @ sparse.diags_array(admittances) @ across
    driving = laws[:, equations.emf_states] @ nominal_emfs(equations)
    voltages: Complexes = across @ factorise(loaded + _NOISE * sparse.eye_array(unknown)).solve(-driving)
    return voltages


def _may_be_cut_off(equations: Equations) -> bool:
    """A quick test that saves the full search on a network with no open phase and no fault."""
    network, topology = equations.network, equations.topology
    ends = (terminal for branch in network.branches for terminal in branch.terminals)
    return (
        any(0 < len(end.open) < max(len(end.nodes), 3) for end in ends)
        or len({leg.volts is None for leg in equations.legs}) > 1
        or not all(any(map(topology.fed, leg_points(leg))) for leg in equations.legs)
        or (bool(network.admittances) and any(leg.volts is None for leg in equations.legs))
    )


class Doubts:
    """Finds the quantities that get no bound: those that depend on a cut-off load, and floating voltages."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        #: the sites, as element and phase, of the voltages that nothing ties to earth
        self._adrift: set[tuple[str, str]] = set()
        for bus, number in (end for end in equations.topology.adrift if isinstance(end, Node)):
            pairs = [name for name, pair in NODE_PAIRS.items() if number in pair]
            self._adrift.update((f"bus.{bus}", phase) for phase in (phase_name(number), *pairs))

    def unbounded(self, quantities: Quantities) -> set[Address]:
        found = self._hanging(quantities) if self._equations.passive_legs else set()
        if self._adrift:
            voltages = (address for address in quantities if address.quantity in VOLTAGE_QUANTITIES)
            found.update(each for each in voltages if (each.element, each.phase) in self._adrift)
        return found

    @cached_property
    def _flows(self) -> tuple[Complexes, Complexes]:
        """The power flow, and a second one in which each cut-off leg's admittance is changed by half."""
        equations, trial = self._equations, {}
        for k, leg in enumerate(equations.passive_legs):
            kva = complex(leg.kw, leg.kvar) * (1 + cmath.exp(2j * k) / 2)
            trial[leg] = replace(leg, kw=kva.real, kvar=kva.imag)
        network = replace(
            equations.network, legs=tuple(trial.get(leg, leg) for leg in equations.network.legs)
        )
        return power_flow(equations), power_flow(
            Equations(network, equations.parameters, set(trial.values()))
        )

    def _hanging(self, quantities: Quantities) -> set[Address]:
        """The addresses whose value depends on the guessed impedance of a cut-off leg."""
        addresses = list(quantities)
        entries = quantities.locate(addresses)[0]
        real = np.where(entries.part >= Part.P, Part.P, Part.RE)
        first, second = (
            quantities.evaluate(flow, Entries(real, entries.index))
            + 1j * quantities.evaluate(flow, Entries(real + 1, entries.index))
            for flow in self._flows
        )
        moved = np.abs(second - first) > _HANGS * np.abs(first) + _NOISE
        own = {(element_name(leg), None, leg.phase) for leg in self._equations.passive_legs}
        return {each for each, moves in zip(addresses, moved, strict=True) if moves or each[:3] in own}


def passive_assumptions(equations: Equations) -> Iterator[str]:
    if legs := [f"{element_name(leg)} ({leg.phase})" for leg in equations.passive_legs]:
        yield f"With next to no voltage across it, each of {listing(legs)} is an impedance, as in OpenDSS."


def withheld_sentences(quantities: Quantities, rows: Sequence[Measurement]) -> Iterator[str]:
    """Why some quantities have no bound, and which of the rows are not used for that reason."""
    equations = quantities.equations
    if equations.passive_legs:
        legs = [f"{element_name(leg)} ({leg.phase})" for leg in equations.passive_legs]
        sites = dict.fromkeys(
            f"{address.element} ({address.phase})"
            for address in quantities
            if address in quantities.unbounded and address.quantity in ("v", "i")
        )
        hanging = f", nor to the voltages and currents that hang on them: {listing(sites)}" * bool(sites)
        yield (
            f"An open phase or a fault cuts off {listing(legs)}. A load's impedance there is a guess, so no "
            f"bound is given to their powers{hanging}."
        )
    if unused := [row for row in rows if row.address in quantities.unbounded]:
        places = [f"{row.address} ({row.place})" if row.place else row.address for row in unused]
        yield f"Not used, since they are cut off and so have no bound: {listing(places)}."
