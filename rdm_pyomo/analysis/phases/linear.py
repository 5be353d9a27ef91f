"""The split network's voltages and metered currents as linear forms, with the readings of each.

Every voltage u is divided by its value at no load, so it lies near 1. Every current i is scaled to match, so
that a power is still u·conj(i).

A voltage is written as its *anchor* plus a drop. The anchor is the nearest voltage that a bus's voltmeter
reads. All that lies upstream of the anchor moves both alike, and so drops out of the form.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rdm_pyomo.analysis.phases.observations import NoProofsError, Observations
from rdm_pyomo.analysis.phases.supplies import supplies
from rdm_pyomo.analysis.phases.transfer import Adjoint, CurrentForms
from rdm_pyomo.arithmetic.interval import EPS, PI, Floats, Indices, Interval
from rdm_pyomo.grid.addresses import POWER_QUANTITIES, TOTAL
from rdm_pyomo.grid.attachments import Attachment
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.network import element_name
from rdm_pyomo.grid.powerflow import nominal_emfs
from rdm_pyomo.problem.prepared import PreparedNetwork

Mask = NDArray[np.bool_]
_Metered = tuple[Indices, CurrentForms, Indices, Mask]  # a `PowerMeter` without its site and its readings

NO_ANCHOR = -1
_LEAST_VOLTAGE = 0.3  # pu at no load; below this it is a neutral, or has no supply
_FELT = 0.02  # a meter's current has at least this share of the current of a leg that it feeds
_CLEARLY_CLOSER = 2.0  # times, for another anchor to be chosen over that of the feeding meter
_TRIAL_LOADINGS = 24
_TRIAL_SHARE = 0.1  # of each leg's largest power, since the legs are never all at their largest
LOW_VOLTAGE_KV = 1.0


@dataclass(frozen=True, eq=False)
class PowerMeter:
    """The complex power into one terminal, on one phase or on all: a sum of products u·conj(i)."""

    site: Address  # with a blank quantity
    voltages: Indices
    currents: CurrentForms
    legs: Indices  # those that it feeds
    is_local: Mask  # for each of those, whether both it and the meter are at low voltage
    readings: Interval  # p and then q, by time


class Doubt(NamedTuple):
    """A doubted element, and its leg on each phase that it may be on."""

    attachment: Attachment
    phases: tuple[str, ...]
    legs: Indices
    head: PowerMeter | None  # of a lateral: what flows into it from its own source
    emf: int  # of that source


class LinearNetwork:
    def __init__(self, observed: Observations, check_time: Callable[[], None]) -> None:
        self._observed, self.times = observed, observed.times
        split = observed.split
        doubted = {port.element for port in split.ports}
        self._sources = {element_name(source) for source in split.network.sources}
        read = [address for address in observed if address.quantity == "v"]
        read = [address for address in read if address.element not in doubted | self._sources]
        sites = dict.fromkeys(
            address._replace(quantity="")
            for address in observed
            if address.quantity in POWER_QUANTITIES and (address.terminal or address.element in self._sources)
        )
        heads = [port.of_head("p") for port in split.ports if port.source]
        powers = [split.renamed(site._replace(quantity="p")) for site in sites]

        feeder = PreparedNetwork(split.network, observed.real.equations.parameters)
        self._equations = equations = feeder.equations
        self._quantities = quantities = feeder.quantities([*read, *powers, *heads])
        if equations.passive_legs or equations.topology.adrift:
            raise NoProofsError("part of the network is cut off by an open phase, or has no path to earth")
        transfer = Adjoint(equations, observed.parameters(), check_time)
        self.leg_count = len(equations.legs)
        emfs = np.concatenate([np.zeros(self.leg_count), nominal_emfs(equations)]).astype(complex)
        self._unloaded = quantities.phasors.value @ transfer.states(emfs[:, None])[:, 0]
        if not (np.abs(self._unloaded[quantities.voltage[quantities.legs]]) > _LEAST_VOLTAGE).all():
            raise NoProofsError("a load or generator has next to no voltage across it")

        read = [each for each in read if abs(self._unloaded[self._phasor(each)]) > _LEAST_VOLTAGE]
        products = {address: self._products(address) for address in (*powers, *heads)}
        of_products = quantities.voltage[np.concatenate([quantities.legs, *products.values()])]
        #: the phasor of each voltage that is used
        self._phasors = np.union1d(of_products, list(map(self._phasor, read))).astype(np.intp)
        self._scales = 1 / self._unloaded[self._phasors]
        #: the voltage across each leg
        self.leg_voltages = self._position(quantities.voltage[quantities.legs])
        self._turns = np.exp(1j * np.angle(nominal_emfs(equations)))
        self._units = np.concatenate([self._scales[self.leg_voltages].conj(), self._turns])

        #: the mean magnitude of each voltage as it was read, and the address that it was read at
        self.readings, self.read_at = self._voltage_readings(read)
        meters = self._power_meters(transfer, products)
        self.meters = [
            self._power_meter(site, meters[address])
            for site, address in zip(sites, powers, strict=True)
            if address in meters
        ]
        self._read_legs(meters)
        self._read_emfs()
        self.supplies = list(supplies(observed, equations.legs))
        self._transfer = transfer
        self._rows = quantities.phasors[self._phasors].combined(sparse.diags_array(self._scales).tocsr())
        #: how each voltage moves in a few random loadings; voltages that are close together move alike
        self.responses = self._responses()
        #: for each voltage, its anchor or NO_ANCHOR
        self.anchors = self._choose_anchors(read)
        #: whether each voltage is on a doubted lateral
        starts = [doubt.head.voltages[0] for doubt in self.doubts if doubt.head]
        self.is_on_lateral = np.isin(self.anchors, starts) | np.isin(np.arange(len(self.anchors)), starts)
        #: each voltage less its anchor
        self.drops = self.differences(np.arange(len(self.anchors)), self.anchors)

    def differences(self, first: Indices, second: Indices) -> CurrentForms:
        """Each voltage of `first` less that of `second`, which may be NO_ANCHOR for none."""
        each = sparse.eye_array(len(self._phasors) + 1, len(self._phasors), format="csr")  # the last is zero
        return self._transfer.forms(self._rows.combined(each[first] - each[second]), self._units)

    def has_voltmeter(self, doubt: Doubt) -> bool:
        """Whether the element's voltage is read, or for a lateral, any voltage on it."""
        if not doubt.head:
            return bool(np.isfinite(self.own_readings.lo[doubt.legs]).any())
        return bool(np.isfinite(self.readings.lo[self.anchors == doubt.head.voltages[0]]).any())

    def _phasor(self, address: Address) -> int:
        return int(self._quantities.locate([address])[0].index[0])

    def _position(self, phasors: Indices) -> Indices:
        return np.searchsorted(self._phasors, phasors)

    def _products(self, address: Address) -> Indices:
        """Those that a power is the sum of; none if one is of a neutral, which has no voltage to scale by."""
        products = self._quantities.products_in(self._quantities.locate([address])[0].index)
        is_live = np.abs(self._unloaded[self._quantities.voltage[products]]) > _LEAST_VOLTAGE
        return products if is_live.all() else products[:0]

    def _magnitudes(self, address: Address, located: Address, voltages: Indices) -> Interval:
        """The readings at an address, as magnitudes of these voltages. `located` gives their unit."""
        scales = np.abs(self._scales[voltages])[:, None]
        per_unit = self._observed.of([address]) / self._observed.quantities.locate([located])[1]
        return per_unit * Interval.around(scales, 4 * EPS * scales)

    def _voltage_readings(self, read: list[Address]) -> tuple[Interval, dict[int, Address]]:
        readings = _unknown(len(self._phasors), len(self.times))
        read_at = {}
        for address in read:
            voltage = self._position(np.array([self._phasor(address)]))
            found = readings[voltage] & self._magnitudes(address, address, voltage)
            readings.lo[voltage], readings.hi[voltage], read_at[int(voltage[0])] = found.lo, found.hi, address
        return readings, read_at

    def _power_meter(self, site: Address, metered: _Metered) -> PowerMeter:
        """A meter at the far end of a branch reads the loads' power as negative, so it is turned round."""
        voltages, currents, legs, is_local = metered
        powers = [self._observed.per_unit(site._replace(quantity=quantity)) for quantity in POWER_QUANTITIES]
        readings = Interval.join(*(power[None] for power in powers))
        if currents.of_legs.sum().real < 0:
            currents = currents._replace(of_legs=-currents.of_legs, of_emfs=-currents.of_emfs)
            readings = -readings
        return PowerMeter(site, voltages, currents, legs, is_local, readings)

    def _readings_into(self, lateral: Attachment) -> Interval:
        """The p and q that a meter at the lateral's own head reads."""
        readings = _unknown(2, len(self.times))
        for meter in self.meters:
            if meter.site[:2] == (lateral.element, lateral.terminal) and meter.site.phase in (
                lateral.recorded,
                TOTAL,
            ):
                readings &= meter.readings
        return readings

    def _power_meters(self, transfer: Adjoint, products: dict[Address, Indices]) -> dict[Address, _Metered]:
        """For each power, its voltages, its currents, and the legs that it feeds."""
        products = {address: own for address, own in products.items() if len(own)}
        if not products:
            return {}
        every = np.concatenate(list(products.values()))
        voltages = self._position(self._quantities.voltage[every])
        scaling = sparse.diags_array(1 / self._scales[voltages].conj()).tocsr()
        rows = self._quantities.phasors[self._quantities.current[every]].combined(scaling)
        currents, first, found = transfer.forms(rows, self._units), 0, {}
        network = self._observed.split.network
        low = {bus.name for bus in network.buses if bus.kv < LOW_VOLTAGE_KV}
        is_low = np.array([leg.bus in low for leg in self._equations.legs])
        buses = {element_name(each): [end.bus for end in each.terminals] for each in network.branches}
        buses |= {element_name(source): [source.bus] for source in network.sources}
        for address, own in products.items():
            which, first = slice(first, first + len(own)), first + len(own)
            forms = currents.rows(which)
            legs = np.unique((abs(forms.of_legs) > _FELT).indices)
            is_local = is_low[legs] & (buses[address.element][(address.terminal or 1) - 1] in low)
            found[address] = voltages[which], forms, legs, is_local
        return found

    def _read_legs(self, meters: dict[Address, _Metered]) -> None:
        """What is known of each leg, given that its element is on that leg's phase."""
        legs, observed, times = self._equations.legs, self._observed, len(self.times)
        ports = {port.element: port for port in observed.split.ports}
        given = observed.leg_powers()
        #: its mean p and q, as drawn; a lateral's are left for the enclosure to find
        self.powers = _unknown(2, len(legs), times)
        #: the mean magnitude of its voltage, as the element's own meter read it
        self.own_readings = _unknown(len(legs), times)
        self.power_read_at: dict[int, Address] = {}
        self.own_read_at: dict[int, Address] = {}
        numbers: dict[str, dict[str, int]] = {element: {} for element in ports}
        for number, leg in enumerate(legs):
            element = element_name(leg)
            phase = ports[element].attachment.recorded if element in ports else leg.phase
            for part, quantity in enumerate(POWER_QUANTITIES):
                if (element, phase, quantity) in given:
                    address, power = given[element, phase, quantity]
                    self.powers.lo[part, number], self.powers.hi[part, number] = power.lo, power.hi
                    self.power_read_at.setdefault(number, address)
            if element in ports:
                numbers[element][leg.phase] = number
                if (address := Address(element, None, phase, "v")) in observed.quantities:
                    read = self._magnitudes(address, address, self.leg_voltages[[number]])
                    self.own_readings.lo[number], self.own_readings.hi[number] = read.lo[0], read.hi[0]
                    self.own_read_at[number] = address
        sources = [element_name(source) for source, _ in self._equations.emfs]
        self.doubts = []
        for element, port in ports.items():
            phases = observed.doubts[port.attachment]
            if set(numbers[element]) != set(phases):
                raise NoProofsError(f"{port.attachment.element} would have no supply on one of its phases")
            head, emf = None, -1
            if port.source:
                site = port.of_head("p")
                metered = self._readings_into(port.attachment)
                head = PowerMeter(site._replace(quantity=""), *meters[site], metered)
                emf = sources.index(element_name(port.source))
            own = np.array([numbers[element][phase] for phase in phases])
            self.doubts.append(Doubt(port.attachment, phases, own, head, emf))

    def _read_emfs(self) -> None:
        """The magnitude of each EMF, and its angle from the file's. A lateral's has no reading."""
        labels = self._equations.labels[self._equations.emf_states]
        sizes, degrees = (
            self._observed.of([Address(element, None, phase, quantity) for element, phase in labels])
            for quantity in ("v", "angle")
        )
        own = np.angle(self._turns)[:, None]
        self.emf_sizes = sizes
        self.emf_angles = degrees * (PI / 180.0) - Interval.around(own, 16 * EPS)

    def readings_of(self, doubt: Doubt) -> list[Address]:
        """The addresses at which a doubted element, or what it feeds, is read."""
        legs = (doubt.head.legs if doubt.head else doubt.legs[:1]).tolist()
        inside = self.leg_voltages[legs].tolist() if doubt.head else []
        found = [
            *map(self.own_read_at.get, legs),
            *map(self.read_at.get, inside),
            *map(self.power_read_at.get, legs),
        ]
        return [address for address in found if address]

    def levels(self, voltages: Indices) -> Interval:
        """The per-unit magnitudes that these voltages were divided by."""
        scales = np.abs(self._scales[voltages])[:, None]
        return Interval.of(1.0) / Interval.around(scales, 4 * EPS * scales)

    def _responses(self) -> Floats:
        sizes = np.nan_to_num(self.powers.largest, posinf=0).sum(axis=0).mean(axis=1)
        spreads = np.nan_to_num(self.emf_sizes.width, posinf=1).mean(axis=1)
        for doubt in self.doubts:
            if doubt.head:
                sizes[doubt.legs] = sizes[doubt.head.legs].sum()
        trials = np.concatenate([_TRIAL_SHARE * sizes + EPS, spreads])[:, None] * self._units[:, None]
        trials = trials * np.random.default_rng(0).standard_normal((len(trials), _TRIAL_LOADINGS))
        moves = self._rows.value @ self._transfer.states(trials)
        return np.hstack([moves.real, moves.imag])

    def _choose_anchors(self, read: list[Address]) -> Indices:
        """For each voltage, the candidate that follows it most closely.

        Any choice is valid. A lateral's voltages take the one at its head. Where no bus has a voltmeter, the
        voltages at the power meters serve.
        """
        moves = self.responses
        inside = {name for port in self._observed.split.ports for name in port.inside}
        is_usual = np.isfinite(self.readings.lo).mean(axis=1) >= 0.5
        at_buses = [each for each in read if each.element.startswith("bus.") and each.element not in inside]
        found = self._position(np.array(list(map(self._phasor, at_buses)), np.intp))
        candidates = list(found[is_usual[found]]) or [
            voltage for meter in self.meters if meter.site.element not in inside for voltage in meter.voltages
        ]
        candidates += [doubt.head.voltages[0] for doubt in self.doubts if doubt.head]
        anchors = np.full(len(moves), NO_ANCHOR)
        least: Floats = np.abs(moves).sum(axis=1)
        for candidate in candidates:
            distance = np.abs(moves - moves[candidate]).sum(axis=1)
            anchors[distance < least], least = candidate, np.minimum(least, distance)
        # A few loadings cannot tell close rivals apart. A meter's own voltage keeps other feeders out.
        for meter in sorted(self.meters, key=lambda each: -len(each.legs)):
            if len(meter.voltages) == 1 and (voltage := meter.voltages[0]) in candidates:
                fed = self.leg_voltages[meter.legs]
                distance = np.abs(moves[fed] - moves[voltage]).sum(axis=1)
                anchors[fed[distance < _CLEARLY_CLOSER * least[fed]]] = voltage
        anchors[candidates] = NO_ANCHOR
        return anchors


def _unknown(*shape: int) -> Interval:
    return Interval(np.full(shape, -np.inf), np.full(shape, np.inf))
