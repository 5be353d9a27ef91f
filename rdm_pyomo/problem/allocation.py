"""`--allocate`: each unmetered load's share of what the nearest power meter upstream reads.

Every reading of a branch's or a source's p or q has one unknown factor, which scales the unmetered loads that
are fed through that meter, each in proportion to its power in the file. The factors are found together, so
that a power flow gives all the readings. Losses, capacitors, generators and metered loads are thus allowed
for, and a meter further down settles its own loads and leaves the rest to the meter above it.

Powers here are as drawn, in kW and kvar. A vector of the legs' powers has every p, and then every q.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.errors import InputError, NoPowerFlowError
from rdm_pyomo.grid.addresses import POWER_QUANTITIES, TOTAL
from rdm_pyomo.grid.equations import BASE_KVA
from rdm_pyomo.grid.gaps import is_flow
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.network import PRODUCING_KINDS, element_name, phase_name
from rdm_pyomo.grid.powerflow import factorise, no_load_state, power_flow, to_complex
from rdm_pyomo.grid.quantities import Part, Quantities
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.problem.ranges import Range, leg_address

_MOST_FLOWS = 8
_SETTLED = 1e-3  # of the loads: the allocation ends when a power flow moves them by less than this
_DEPENDENT = 1e-7  # of the greatest singular value: readings that see the same loads have one factor
_UNSUPPLIED = 0.05  # pu across a leg at no load


def check_allocation(scenario: Scenario) -> None:
    """Raise an InputError if the scenario asks for allocation, and has no reading to allocate at any time."""
    rows = (*scenario.measurements, *scenario.extremes)
    if scenario.allocate and not any(is_flow(row.address) and row.address.quantity == "p" for row in rows):
        raise InputError(
            "--allocate needs a power meter upstream of the loads, and no reading gives the p of a line, a "
            "transformer or a source. Add one, such as that of the feeder's head, or leave out --allocate"
        )


class Allocated(NamedTuple):
    ranges: dict[Address, Range]  # for the p and q of each load that has a meter upstream
    has_power_flow: bool  # if not, the readings are more than the feeder can carry, and losses were left out


class Allocation:
    """The power meters of one snapshot, and which loads each of them sees."""

    def __init__(self, quantities: Quantities, given: Sequence[Measurement]) -> None:
        self._quantities, self._equations = quantities, quantities.equations
        self._meters = list(dict.fromkeys(row.address for row in given if is_flow(row.address)))
        self._entries, scale = quantities.locate(self._meters)
        self._scale = scale.mid
        self._emfs, self._figures = self._stated_inputs(given)
        unloaded = no_load_state(self._equations, self._emfs, self._figures)
        self._at_no_load = self._readings_in(unloaded)
        #: what each meter reads more for each kW, and then each kvar, that a leg draws
        self._shares = self._find_shares(unloaded)

    def share(self, meter: Address, leg: int) -> float:
        """How much of the p of the leg with this number passes through a meter of p, in either direction."""
        return abs(float(self._shares[self._meters.index(meter), leg]))

    def allocate(
        self, known: Mapping[Address, Range], likely: Mapping[Address, float], spread: float
    ) -> Allocated:
        """Share the readings in `known` among the loads' p and q that it lacks.

        `likely` has a value for those known ranges whose middle is not the best guess.
        """
        legs = self._equations.legs
        addresses = [leg_address(leg, quantity) for quantity in POWER_QUANTITIES for leg in legs]
        signs = np.array([leg.sign for leg in legs] * 2)
        powers = signs * np.array([leg.kw for leg in legs] + [leg.kvar for leg in legs])
        radii = spread * np.abs(powers)
        is_free = np.array([leg.kind not in PRODUCING_KINDS for leg in legs] * 2)
        for k, address in enumerate(addresses):
            if own := known.get(address):
                powers[k], is_free[k] = signs[k] * likely.get(address, own.mid), False
                radii[k] = own.width / 2
        used = np.array([k for k, meter in enumerate(self._meters) if meter in known], int)
        shares, is_p = self._shares[used], self._entries.part[used] == Part.P
        scalings = _scalings(shares, is_p, powers, is_free)
        is_moved = scalings.any(axis=1)
        if not is_moved.any():
            return Allocated({}, True)
        lower, upper = np.array([known[self._meters[k]] for k in used]).T
        readings, gain = (lower + upper) / 2, _gain(shares, scalings)

        # The network's own part of each reading: its losses, its capacitors and its lines' charging.
        own_part = self._at_no_load[used]
        powers += _common_scaling(shares[is_p], powers * is_moved, (readings - shares @ powers)[is_p])
        has_power_flow = True
        for flows in range(_MOST_FLOWS):
            step = gain @ (readings - own_part - shares @ powers)
            powers += step
            if flows and (np.abs(step) <= _SETTLED * np.abs(powers)).all():
                break
            try:
                state = power_flow(self._equations, to_complex(powers) / BASE_KVA, self._emfs, self._figures)
            except NoPowerFlowError:
                has_power_flow = False
                break
            own_part = self._readings_in(state)[used] - shares @ powers

        # What is left for these loads is no surer than the readings and the powers that were taken off them.
        doubt = np.abs(gain) @ (upper - lower) / 2 + spread * np.abs(gain @ own_part)
        doubt += _doubt_from(gain, *self._with_totals(shares * ~is_moved, radii, known))
        radii = spread * np.abs(powers) + doubt
        moved = np.flatnonzero(is_moved).tolist()
        ranges = {addresses[k]: Range.around(float(powers[k]), float(radii[k])) for k in moved}
        return Allocated(ranges, has_power_flow)

    def _with_totals(
        self, shares: Floats, radii: Floats, known: Mapping[Address, Range]
    ) -> tuple[Floats, Floats]:
        """The shares and radii of the legs' powers, with one more for each total that is read.

        The legs under a total are uncertain one by one, but their sum is not. So the part of their shares
        that they have in common goes with the total.
        """
        legs = self._equations.legs
        under: dict[Address, list[int]] = defaultdict(list)
        for k, (quantity, leg) in enumerate(product(POWER_QUANTITIES, legs)):
            totals = (Address(name, None, TOTAL, quantity) for name in (f"bus.{leg.bus}", element_name(leg)))
            if total := next(filter(known.__contains__, totals), None):
                under[total].append(k)
        common = np.zeros((len(shares), len(under)))
        for column, members in enumerate(under.values()):
            common[:, column] = shares[:, members].mean(axis=1)
            shares[:, members] -= common[:, [column]]
        return np.hstack([shares, common]), np.r_[radii, [known[total].width / 2 for total in under]]

    def _readings_in(self, state: Complexes) -> Floats:
        return self._quantities.evaluate(state, self._entries) * self._scale

    def _stated_inputs(self, given: Sequence[Measurement]) -> tuple[Complexes, Floats]:
        """The EMFs and the network's parameters: the middle of their rows, or else the file's values."""
        equations, stated = self._equations, {row.address: (row.lower + row.upper) / 2 for row in given}
        emfs = []
        for source, k in equations.emfs:
            address = Address(element_name(source), None, phase_name(source.nodes[k]), "v")
            emfs.append(stated.get(address, source.pu) * np.exp(1j * math.radians(source.angles[k])))
        in_file = zip(equations.figures, equations.figure_units.tolist(), strict=True)
        return np.array(emfs), np.array([stated.get(figure, own) / own for figure, own in in_file])

    def _find_shares(self, unloaded: Complexes) -> Floats:
        """From the network's laws at no load, so that transformers, delta loads and loops need no rules.

        A leg's current I adds c·I to a meter's current. The meter then reads U_meter·conj(c)/U_leg times the
        leg's power more.
        """
        quantities, equations = self._quantities, self._equations
        laws, phasors = equations.laws_at(self._figures), quantities.phasors.value
        products = sparse.eye_array(len(quantities.voltage))
        terms = sparse.csr_array(sparse.vstack([products, quantities.sums]))[self._entries.index]
        voltages = sparse.diags_array((phasors @ unloaded)[quantities.voltage].conj())
        currents = (terms @ voltages @ phasors[quantities.current]).toarray()
        adjoint = factorise(laws[:, equations.dependent]).solve(currents[:, equations.dependent].T, "T")
        by_leg = currents[:, equations.leg_states] - (laws[:, equations.leg_states].T @ adjoint).T
        across = equations.leg_voltages @ unloaded
        shares = by_leg.conj() / np.where(np.abs(across) > _UNSUPPLIED, across, np.inf)
        shares *= np.sign(self._scale)[:, None]
        # In a radial feeder, windings and delta legs only split a power into multiples of 1/6 and of j/√12.
        # Rounding to these takes out the small effect of capacitors, and so equal shares are exactly equal.
        direct, crossed = np.round(6 * shares.real) / 6, np.round(12**0.5 * shares.imag) / 12**0.5
        is_p = (self._entries.part == Part.P)[:, None]
        return np.where(is_p, np.hstack([direct, -crossed]), np.hstack([crossed, direct]))


def _scalings(shares: Floats, is_p: np.ndarray, powers: Floats, is_free: np.ndarray) -> Floats:
    """How each reading's factor moves the free powers, in one column for each reading.

    The factor of a p moves loads at their power factor in the file. That of a q moves only their q.
    """
    (p, q), (free_p, free_q) = np.split(powers, 2), np.split(is_free, 2)
    seen = np.where(is_p[:, None], *np.split(shares, 2, axis=1))
    _, zones = np.unique(seen + 0.0, axis=1, return_inverse=True)
    p_sizes = _sizes(np.abs(p), free_p, zones, 1.0)
    q_sizes = _sizes(np.abs(q), free_q, zones, np.maximum(np.abs(p), p_sizes))
    q_with_p = np.divide(q, p, np.zeros_like(q), where=p != 0) * p_sizes * free_q
    by_p, by_q = np.r_[p_sizes, q_with_p], np.r_[np.zeros_like(p), q_sizes]
    return (np.tile(seen, 2) * np.where(is_p[:, None], by_p, by_q)).T


def _sizes(in_file: Floats, is_free: np.ndarray, zones: np.ndarray, otherwise: Floats | float) -> Floats:
    """The free powers in the file. In a zone where all of them are zero, `otherwise` takes their place."""
    has_size = np.bincount(zones.ravel(), in_file * is_free)[zones.ravel()] > 0
    return np.where(has_size, in_file, otherwise) * is_free


def _gain(shares: Floats, scalings: Floats) -> Floats:
    """How far each leg's power has to move, for each kW or kvar that a reading is more."""
    effects = shares @ scalings
    sizes = np.sqrt(np.abs(effects.diagonal()))
    scale = np.divide(1, sizes, np.zeros_like(sizes), where=sizes > 0)
    return (scalings * scale) @ np.linalg.pinv(scale[:, None] * effects * scale, _DEPENDENT) * scale


def _common_scaling(shares: Floats, powers: Floats, missing: Floats) -> Floats:
    """The change of the powers by the one factor that best makes up what the readings of p miss.

    This comes first, for the sake of differences between loads that no reading can see, as in a loop.
    """
    effect = shares @ powers
    return powers * (effect @ missing) / (effect @ effect) if effect.any() else np.zeros_like(powers)


def _doubt_from(gain: Floats, shares: Floats, radii: Floats) -> Floats:
    """|gain @ shares| @ radii. Few of the shares' many columns are distinct, so equal ones are joined."""
    columns, which = np.unique(shares + 0.0, axis=1, return_inverse=True)
    return np.abs(gain @ columns) @ np.bincount(which.ravel(), radii, columns.shape[1])
