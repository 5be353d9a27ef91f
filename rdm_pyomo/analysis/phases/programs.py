"""The linear programs in which each doubted leg has a variable x: 1 if its element is on it, and 0 if not.

Every reading is a linear form in variables that are not negative, with coefficients that lie in intervals.
So the form with the lowest coefficients is at most the reading's upper end, and the form with the highest
is at least its lower end.
"""

import cmath
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rdm_pyomo.analysis.phases.enclosure import INVERSE_SWING, Enclosure, stacked, total
from rdm_pyomo.analysis.phases.linear import NO_ANCHOR, Doubt
from rdm_pyomo.analysis.phases.transfer import ROUNDED_UP
from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval
from rdm_pyomo.arithmetic.rectangle import Rectangle
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.lp.program import Program, normalised

#: The balances of p, of q, and of a mix of them that every lagging load adds to, whatever its size.
_DIRECTIONS = {1: "p", -1j: "q", cmath.exp(-0.25j): "p"}
_WIDE = 0.1  # a power gets a variable of its own if its range is above this share of its size
_MOST_VOLTMETERS = 200  # in one program
_MOST_COEFFICIENTS = 4_000_000

#: The reading that a constraint comes from, and the number of its time.
Origin = tuple[Address | None, int]


class Built(NamedTuple):
    program: Program
    legs: Indices  # those of its first variables
    origins: list[Origin]  # of its first constraints


@dataclass
class _Constraints:
    """Each is kept in the form `row · variables ≤ end`."""

    rows: list[Floats] = field(default_factory=list)
    ends: list[Floats] = field(default_factory=list)
    origins: list[Origin] = field(default_factory=list)

    def add(self, coefficients: Interval, ends: Interval, origins: list[Origin]) -> None:
        for rows, limits in ((coefficients.lo, ends.hi), (-coefficients.hi, -ends.lo)):
            may_bind = np.maximum(rows, 0).sum(axis=1) > limits
            self.rows.append(rows[may_bind])
            self.ends.append(limits[may_bind])
            self.origins += [origin for origin, binds in zip(origins, may_bind, strict=True) if binds]

    def built(self, enclosure: Enclosure, legs: Indices, links: Floats | None = None) -> Built | None:
        """With the rule that each element is on exactly one phase. None if no reading can bind."""
        if not self.origins:
            return None
        count = self.rows[0].shape[1]
        rows, ends = np.vstack(self.rows), np.concatenate(self.ends)
        if links is not None:
            rows, ends = np.vstack([rows, links]), np.append(ends, np.zeros(len(links)))
        rows, limits = normalised(rows, Interval(np.full(len(ends), -np.inf), ends))
        column = {leg: k for k, leg in enumerate(legs.tolist())}
        choices, least = [], []
        for doubt in enclosure.network.doubts:
            left = doubt.legs[enclosure.is_possible[doubt.legs]].tolist()
            if own := [column[leg] for leg in left if leg in column]:
                choices.append(np.bincount(own, minlength=count))
                least.append(float(len(own) == len(left)))
        matrix = sparse.csr_array(np.vstack([rows, *choices]))
        return Built(Program(matrix, Interval.join(limits, Interval.of(least, 1.0))), legs, self.origins)


def meter_groups(enclosure: Enclosure) -> list[list[int]]:
    """The power meters by terminal, those that feed the fewest legs first."""
    meters, groups = enclosure.network.meters, defaultdict(list)
    for number, meter in enumerate(meters):
        groups[meter.site[:2]].append(number)
    return sorted(groups.values(), key=lambda group: sum(len(meters[k].legs) for k in group))


def _doubted(enclosure: Enclosure, legs: Indices) -> Indices:
    return legs[enclosure.is_possible[legs] & ~enclosure.is_certain[legs]]


def _reading_along(readings: Interval, direction: complex) -> Interval:
    """The real part of (p + jq)·direction. A part that is not needed may be unread."""
    terms = [readings[k] * weight for k, weight in enumerate((direction.real, -direction.imag)) if weight]
    return sum(terms[1:], terms[0])


def pooled(enclosure: Enclosure, group: list[int]) -> Built | None:
    """The power balances of one terminal at all the times, in the x alone."""
    network, constraints = enclosure.network, _Constraints()
    legs = _doubted(enclosure, np.unique(np.concatenate([network.meters[k].legs for k in group])))
    size = 2 * len(_DIRECTIONS) * len(group) * max(len(legs), 1)
    times = np.arange(len(network.times))[:: 1 + size * len(network.times) // _MOST_COEFFICIENTS]
    for number in group:
        meter, balance = network.meters[number], enclosure.balances[number]
        reversing = balance.margins * enclosure.reversals[meter.legs] * ROUNDED_UP
        is_doubted = np.isin(meter.legs, legs)
        for direction, quantity in _DIRECTIONS.items():
            coefficients, rest = balance.along(direction)
            terms = total(coefficients * enclosure.powers[:, meter.legs], 0) + Interval(-reversing, reversing)
            ends = (
                _reading_along(meter.readings, direction)
                - rest
                - total(terms[enclosure.is_certain[meter.legs]], 0)
            )
            rows = Interval(np.zeros((len(times), len(legs) + 1)), np.zeros((len(times), len(legs) + 1)))
            columns = np.searchsorted(legs, meter.legs[is_doubted])
            rows.lo[:, columns], rows.hi[:, columns] = (
                terms.lo[is_doubted].T[times],
                terms.hi[is_doubted].T[times],
            )
            address = meter.site._replace(quantity=quantity)
            constraints.add(rows, ends[times], [(address, time) for time in times.tolist()])
    return constraints.built(enclosure, legs)


class Zone:
    """Some doubted elements, with the voltmeters and power meters that say most about them."""

    def __init__(self, enclosure: Enclosure, doubts: list[Doubt], meters: list[int]) -> None:
        self._enclosure, self.doubts, self._meters = enclosure, doubts, meters
        network = enclosure.network
        #: the doubted elements' legs, each a voltmeter if its element has one
        self._own = np.concatenate([doubt.legs for doubt in doubts])
        voltages = network.leg_voltages[self._own]
        fed = np.unique(np.concatenate([self._own, *(network.meters[k].legs for k in meters)]))
        near = np.isin(np.arange(len(network.anchors)), network.leg_voltages[fed]) | (
            network.anchors == NO_ANCHOR
        )
        others = np.flatnonzero(near & np.isfinite(enclosure.read_sizes.lo).any(axis=1))
        others = others[np.isin(network.anchors[others], network.anchors[voltages])]
        self._others = others[:: 1 + len(others) // _MOST_VOLTMETERS]
        self._voltages = np.concatenate([voltages, self._others])
        forms = network.drops.rows(self._voltages)
        #: the legs that its readings feel
        self._legs = np.union1d(fed, forms.leg_radii.indices)
        self._forms = forms._replace(
            of_legs=forms.of_legs[:, self._legs].toarray(), leg_radii=forms.leg_radii[:, self._legs].toarray()
        )

    @property
    def open_count(self) -> int:
        """How many legs of its elements are neither ruled out nor certain."""
        return len(_doubted(self._enclosure, self._own))

    def promise(self) -> Floats:
        """For each time, how far the voltages of the doubted elements lie off the middles of their bounds."""
        enclosure = self._enclosure
        legs = _doubted(enclosure, self._own)
        bounds, read = enclosure.sizes[enclosure.network.leg_voltages[legs]], enclosure.own_sizes[legs]
        offsets = np.nan_to_num(np.abs(read.mid - bounds.mid) / (read.width + bounds.width))
        drawn = enclosure.powers.smallest[0, legs]
        return np.asarray(
            offsets.max(axis=0, initial=0) + drawn.max(axis=0, initial=0) / (drawn.sum(axis=0) + 1e-9)
        )

    def at(self, time: int) -> Built | None:
        """The zone's voltages and power balances at one time."""
        enclosure, network = self._enclosure, self._enclosure.network
        columns = _Columns(enclosure, self._legs, time)
        constraints = _Constraints()
        anchors = np.setdiff1d(network.anchors[self._voltages], [NO_ANCHOR])
        self._add_voltages(constraints, columns, anchors, time)
        spare = constraints.rows[0].shape[1] - columns.count
        for number in self._meters:
            meter, balance = network.meters[number], enclosure.balances[number]
            places = np.searchsorted(self._legs, meter.legs)
            now = balance._replace(
                factors=balance.factors[:, time], margins=balance.margins[:, time], rest=balance.rest[time]
            )
            for direction, quantity in ((1, "p"), (-1j, "q")):
                own, rest = now.along(direction)
                coefficients = Interval(np.zeros((2, 1, len(self._legs))), np.zeros((2, 1, len(self._legs))))
                coefficients.lo[:, 0, places], coefficients.hi[:, 0, places] = own.lo, own.hi
                margins = np.zeros((1, len(self._legs)))
                margins[0, places] = now.margins
                rows, constant = columns.written(coefficients, margins)
                ends = _reading_along(meter.readings[:, time], direction) - rest - constant
                rows = _side_by_side(rows, Interval.of(np.zeros((1, spare))))
                constraints.add(rows, ends, [(meter.site._replace(quantity=quantity), time)])
        return constraints.built(enclosure, columns.doubted, np.pad(columns.links(), ((0, 0), (0, spare))))

    def _add_voltages(
        self, constraints: _Constraints, columns: "_Columns", anchors: Indices, time: int
    ) -> None:
        """Each voltage is projected on the middle of its own angle, where that is all but its magnitude."""
        enclosure, network = self._enclosure, self._enclosure.network
        read = Interval.join(enclosure.own_sizes[self._own, time], enclosure.read_sizes[self._others, time])
        is_used = np.isfinite(read.lo) & np.append(
            enclosure.is_possible[self._own], np.ones(len(self._others), bool)
        )
        legs = np.append(self._own, np.full(len(self._others), -1))[is_used]
        voltages, forms, read = self._voltages[is_used], self._forms.rows(is_used), read[is_used]
        angles = enclosure.angles[voltages, time]
        turns = Rectangle.turn(-angles.mid[:, None])
        shortening = (angles - angles.mid).cos()
        anywhere, if_on = (sizes * shortening for sizes in (enclosure.sizes[voltages, time], read))

        # The mean current of a leg is conj(S)/conj(u), give or take a share of its mean |S|.
        sizes = enclosure.leg_sizes[self._legs, time]
        inverse = Rectangle.polar(
            Interval.of(1.0) / sizes, enclosure.angles[network.leg_voltages[self._legs], time]
        )
        factors = Rectangle.of(forms.of_legs) * turns * inverse
        margins = (
            (np.abs(forms.of_legs) * INVERSE_SWING + forms.leg_radii * (1 + INVERSE_SWING))
            / sizes.lo
            * ROUNDED_UP
        )
        rows, constant = columns.written(
            stacked(factors.re, factors.im) + Interval(-margins, margins), margins
        )

        # The anchors and the EMFs are variables too, since many rows share them.
        gains = np.hstack([network.anchors[voltages, None] == anchors, forms.of_emfs])
        gained = Rectangle.of(gains) * turns
        roots = Interval.join(
            enclosure.voltages.re[anchors, time], enclosure.emfs.re[:, time],
            enclosure.voltages.im[anchors, time], enclosure.emfs.im[:, time],
        )  # fmt: skip
        weights = _side_by_side(gained.re, -gained.im)
        stray = forms.emf_radii @ enclosure.emfs[:, time].magnitude().hi + forms.slack
        stray = (stray + forms.faint * enclosure.currents[:, time].max()) * ROUNDED_UP
        constant += total(weights * roots.lo, 1) + Interval(-stray, stray)
        rows = _side_by_side(rows, weights * roots.width)

        # A doubted element's reading holds only if x is 1, so each end moves from the bound to the reading.
        is_doubted = np.isin(legs, columns.doubted)
        places = np.flatnonzero(is_doubted), np.searchsorted(columns.doubted, legs[is_doubted])
        rows.lo[places] = (
            Interval.of(rows.lo[places]) + (Interval.of(anywhere.hi) - if_on.hi)[is_doubted]
        ).lo
        rows.hi[places] = (
            Interval.of(rows.hi[places]) + (Interval.of(anywhere.lo) - if_on.lo)[is_doubted]
        ).hi
        origins = [
            (network.own_read_at.get(leg) or network.read_at.get(voltage), time)
            for leg, voltage in zip(legs.tolist(), voltages.tolist(), strict=True)
        ]
        constraints.add(rows, Interval.where(is_doubted, anywhere, if_on) - constant, origins)


class _Columns:
    """The powers of some legs at one time, in terms of variables from 0 to 1.

    A power with a narrow range is that range times x. A wide one is its lower end times x, plus its width
    times a further variable that is at most x. For a leg that is not in doubt, x is 1.
    """

    def __init__(self, enclosure: Enclosure, legs: Indices, time: int) -> None:
        self.doubted = _doubted(enclosure, legs)
        self._is_doubted, self._is_certain = np.isin(legs, self.doubted), enclosure.is_certain[legs]
        powers, self._reversals = enclosure.powers[:, legs, time], enclosure.reversals[legs, time]
        is_wide = (powers.width > _WIDE * powers.largest.sum(axis=0)) & enclosure.is_possible[legs]
        self._firm = Interval(powers.lo, np.where(is_wide, powers.lo, powers.hi))
        self._wide, self._widths = np.nonzero(is_wide), powers.width[is_wide]
        self.count = len(self.doubted) + len(self._widths)

    def written(self, coefficients: Interval, margins: Floats) -> tuple[Interval, Interval]:
        """Forms, given by part, form and leg, as rows over the variables and constants."""
        reversing = margins * self._reversals * ROUNDED_UP
        if_on = total(coefficients * self._firm[:, None], 0) + Interval(-reversing, reversing)
        parts, legs = self._wide
        own = coefficients[parts, :, legs]
        further = Interval(own.lo.T, own.hi.T) * self._widths
        return _side_by_side(if_on[:, self._is_doubted], further), total(if_on[:, self._is_certain], 1)

    def links(self) -> Floats:
        """Rows that are at most zero: each further variable less its x."""
        linked = np.flatnonzero(self._is_doubted[self._wide[1]])
        rows = np.zeros((len(linked), self.count))
        rows[np.arange(len(linked)), len(self.doubted) + linked] = 1
        rows[np.arange(len(linked)), np.cumsum(self._is_doubted)[self._wide[1][linked]] - 1] = -1
        return rows


def _side_by_side(first: Interval, second: Interval) -> Interval:
    return Interval(np.hstack([first.lo, second.lo]), np.hstack([first.hi, second.hi]))


def zones(enclosure: Enclosure) -> list[Zone]:
    """The doubted elements by the nearest terminal that meters them, in batches that suit one program."""
    network, groups = enclosure.network, meter_groups(enclosure)
    fed = [{leg for k in group for leg in network.meters[k].legs.tolist()} for group in groups]
    members: dict[int | None, list[Doubt]] = defaultdict(list)
    for doubt in network.doubts:
        nearest = next((k for k, legs in enumerate(fed) if legs.issuperset(doubt.legs.tolist())), None)
        members[nearest].append(doubt)
    batch = _MOST_VOLTMETERS // 3
    return [
        Zone(enclosure, doubts[first : first + batch], [] if group is None else groups[group])
        for group, doubts in members.items()
        for first in range(0, len(doubts), batch)
    ]
