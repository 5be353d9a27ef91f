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
from scipy import linalg

from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.errors import InputError, NoPowerFlowError
from rdm_pyomo.grid.addresses import POWER_QUANTITIES, TOTAL
from rdm_pyomo.grid.equations import BASE_KVA
from rdm_pyomo.grid.gaps import is_flow
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.network import PRODUCING_KINDS, element_name, phase_name
from rdm_pyomo.grid.powerflow import no_load_state, power_flow, to_complex
from rdm_pyomo.grid.quantities import Part, Quantities
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.problem.ranges import Range, leg_address
from rdm_pyomo.problem.shares import leg_shares

_MOST_FLOWS = 8
_SETTLED = 1e-3  # the allocation ends when a power flow moves the loads by less than this share
#: Two readings share one factor if the loads that they see differ by less than about this share. The second
#: value is for meters in a loop.
_DISTINCT, _DISTINCT_IN_LOOP = 1e-7, 0.05
_SEEN = 0.15  # a meter that sees less of a load than this is not upstream of it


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
        self._emfs, self._parameters = self._stated_inputs(given)
        unloaded = no_load_state(self._equations, self._emfs, self._parameters)
        self._at_no_load = self._readings_in(unloaded)
        self._shares, self._is_radial = leg_shares(quantities, self._meters, unloaded)

    def share(self, meter: Address, leg: int) -> float:
        """How much of the p of the leg with this number passes through a meter of p, in either direction."""
        share = abs(float(self._shares[self._meters.index(meter), leg]))
        return share if share >= _SEEN else 0.0

    def allocate(
        self, known: Mapping[Address, Range], likely: Mapping[Address, float], spread: float
    ) -> Allocated:
        """Shares the readings in `known` among the loads' p and q that have no range there.

        `likely` has a value for those known ranges whose middle is not the best guess. `spread` is the
        tolerance on each allocated power, as a share of it.
        """
        legs = self._equations.legs
        addresses = [leg_address(leg, quantity) for quantity in POWER_QUANTITIES for leg in legs]
        signs = np.array([leg.sign for leg in legs] * 2)
        powers = signs * np.array([leg.kw for leg in legs] + [leg.kvar for leg in legs], float)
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
        readings, gain = (lower + upper) / 2, _gain(shares, scalings, self._is_radial[used])

        # The network's own part of each reading is its losses, its capacitors and its lines' charging. Each
        # power flow gives a better value of it.
        own_part, in_file, has_power_flow = self._at_no_load[used], powers, True
        for flows in range(_MOST_FLOWS):
            missing = readings - own_part - shares @ in_file
            common = _common_scaling(shares[is_p], in_file * is_moved, missing[is_p])
            before, powers = powers, in_file + common + gain @ (missing - shares @ common)
            if flows and np.allclose(powers, before, rtol=_SETTLED):
                break
            try:
                state = power_flow(
                    self._equations, to_complex(powers) / BASE_KVA, self._emfs, self._parameters
                )
            except NoPowerFlowError:
                has_power_flow = False
                break
            own_part = self._readings_in(state)[used] - shares @ powers

        # The allocated loads also inherit the uncertainty of the readings, and of the losses and the other
        # powers that were subtracted from the readings.
        doubt = np.abs(gain) @ (upper - lower) / 2 + spread * np.abs(gain @ own_part)
        doubt += _doubt_from(gain, *self._with_totals(shares * ~is_moved, radii, known))
        radii = spread * np.abs(powers) + doubt
        moved = np.flatnonzero(is_moved).tolist()
        ranges = {addresses[k]: Range.around(float(powers[k]), float(radii[k])) for k in moved}
        return Allocated(ranges, has_power_flow)

    def _with_totals(
        self, shares: Floats, radii: Floats, known: Mapping[Address, Range]
    ) -> tuple[Floats, Floats]:
        """The shares and half-widths of the legs' powers, with one more of each for every total that is read.

        The legs under a total are uncertain one by one, but their sum is known well. So the part of their
        shares that they have in common is given the total's half-width, and not their own.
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
        in_file = zip(equations.parameters, equations.parameter_units.tolist(), strict=True)
        return np.array(emfs), np.array([stated.get(parameter, own) / own for parameter, own in in_file])


def _scalings(shares: Floats, is_p: np.ndarray, powers: Floats, is_free: np.ndarray) -> Floats:
    """How each reading's factor moves the free powers, in one column for each reading.

    The factor of a p moves loads at their power factor in the file. That of a q moves only their q.
    """
    (p, q), (free_p, free_q) = np.split(powers, 2), np.split(is_free, 2)
    seen = np.where(is_p[:, None], *np.split(shares, 2, axis=1))
    seen = seen * (np.abs(seen) >= _SEEN)
    _, zones = np.unique(seen != 0, axis=1, return_inverse=True)
    p_sizes = _sizes(np.abs(p), free_p, zones, 1.0)
    q_sizes = _sizes(np.abs(q), free_q, zones, np.maximum(np.abs(p), p_sizes))
    q_with_p = np.divide(q, p, np.zeros_like(q), where=p != 0) * p_sizes * free_q
    by_p, by_q = np.r_[p_sizes, q_with_p], np.r_[np.zeros_like(p), q_sizes]
    return (np.tile(seen, 2) * np.where(is_p[:, None], by_p, by_q)).T


def _sizes(in_file: Floats, is_free: np.ndarray, zones: np.ndarray, otherwise: Floats | float) -> Floats:
    """The size of each power that is to be allocated, which sets its share of a reading.

    It is the power in the file. A zone is the legs that the same meters see. If all such powers in a zone are
    zero, `otherwise` takes their place.
    """
    has_size = np.bincount(zones.ravel(), in_file * is_free)[zones.ravel()] > 0
    return np.where(has_size, in_file, otherwise) * is_free


def _gain(shares: Floats, scalings: Floats, is_radial: np.ndarray) -> Floats:
    """How far each leg's power has to move for each extra kW or kvar of each reading.

    The readings of radial branches are met first, and those in loops use the freedom that is left. Meters in
    a loop see much the same loads, so small differences between them are ignored.
    """
    sizes = np.sqrt(np.abs(scalings).sum(axis=0))
    scale = np.divide(1, sizes, np.zeros_like(sizes), where=sizes > 0)
    shares, scalings = scale[:, None] * shares, scalings * scale
    gain = np.zeros_like(scalings)
    for chosen, least in ((is_radial, _DISTINCT), (~is_radial, _DISTINCT_IN_LOOP)):
        moves = scalings[:, chosen] - gain @ (shares @ scalings[:, chosen])
        unmet = np.eye(len(shares))[chosen] - shares[chosen] @ gain
        gain += moves @ linalg.pinv(shares[chosen] @ moves, atol=least) @ unmet
    return gain * scale


def _common_scaling(shares: Floats, powers: Floats, missing: Floats) -> Floats:
    """The change in the powers from the one common factor that best fits the readings of p.

    It is applied before the factors of single readings. Loads that the readings cannot tell apart, as in a
    loop, then keep their proportions.
    """
    effect = shares @ powers
    return powers * (effect @ missing) / (effect @ effect) if effect.any() else np.zeros_like(powers)


def _doubt_from(gain: Floats, shares: Floats, radii: Floats) -> Floats:
    """The half-width that uncertain powers add to each allocated one: |gain @ shares| @ radii.

    Few of the many columns of `shares` are distinct, so equal ones are joined first.
    """
    columns, which = np.unique(shares + 0.0, axis=1, return_inverse=True)
    return np.abs(gain @ columns) @ np.bincount(which.ravel(), radii, columns.shape[1])
