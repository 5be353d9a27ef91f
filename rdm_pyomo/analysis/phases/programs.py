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
from rdm_pyomo.analysis.phases.linear import NO_ANCHOR, Doubt, Mask
from rdm_pyomo.analysis.phases.neighbours import Neighbours
from rdm_pyomo.analysis.phases.transfer import ROUNDED_UP
from rdm_pyomo.arithmetic.interval import TINY, Floats, Indices, Interval
from rdm_pyomo.arithmetic.rectangle import Rectangle
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.lp.program import Program, normalised

#: The balances of p, of q, and of two mixes of them that a lagging load adds to, whatever its size.
_DIRECTIONS = {1: "p", -1j: "q", cmath.exp(-0.1j): "p", cmath.exp(-0.25j): "p"}
_WIDE = 0.1  # a power gets a variable of its own if its range is above this share of its size
_MOST_VOLTMETERS = 200  # in one program
_FEWEST_BALANCES, _BALANCES_A_LEG = 300, 4  # in a pooled program
_MOST_COEFFICIENTS = 4_000_000

#: The reading that a constraint comes from, and the number of its time.
Origin = tuple[Address | None, int]


class Built(NamedTuple):
    program: Program
    legs: Indices  # those of its first variables
    origins: list[Origin]  # of its first constraints
    wanted: Indices  # the variables that are worth trying to rule out
    time: int | None = None  # None if it has the readings of all the times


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

    def keep_tightest(self, point: Mask, count: int) -> None:
        """Keeps only so many constraints: those that cut a point off, or that pass nearest to it."""
        rows, ends = np.vstack(self.rows), np.concatenate(self.ends)
        kept = np.argsort((ends - rows @ point) / (np.linalg.norm(rows, axis=1) + TINY), kind="stable")[
            :count
        ]
        self.rows, self.ends, self.origins = [rows[kept]], [ends[kept]], [self.origins[k] for k in kept]

    def built(
        self, enclosure: Enclosure, neighbours: Neighbours, legs: Indices, links: Floats | None = None
    ) -> Built | None:
        """With the clashes of neighbours, and the rule that each element is on exactly one phase.

        `legs` are those of the first variables. Returns None if no reading can bind.
        """
        network, clashes = enclosure.network, list(neighbours.groups(legs))
        if not (self.origins or clashes):
            return None
        read, ends = np.vstack(self.rows), np.concatenate(self.ends)
        read, limits = normalised(read, Interval(np.full(len(ends), -np.inf), ends))
        origins = self.origins + [_origin(enclosure, group[0], NO_ANCHOR, time) for group, time in clashes]

        # Each of these sums of x is at most 1. It is exactly 1 if it has all the legs of an element.
        sums, least = [group for group, _ in clashes], [0.0] * len(clashes)
        given = set(legs.tolist())
        for doubt in network.doubts:
            if own := given.intersection(doubt.legs.tolist()):
                sums.append(tuple(own))
                least.append(float(len(own) == enclosure.is_possible[doubt.legs].sum()))
        columns = np.searchsorted(legs, [leg for group in sums for leg in group])
        starts = np.cumsum([0, *map(len, sums)])
        of_sums = sparse.csr_array((np.ones(len(columns)), columns, starts), shape=(len(sums), read.shape[1]))
        links = np.zeros((0, read.shape[1])) if links is None else links
        matrix = sparse.vstack([sparse.csr_array(read), of_sums, sparse.csr_array(links)], format="csr")
        limits = Interval.join(limits, Interval.of(least, 1.0), Interval.of(np.full(len(links), -1.0), 0.0))
        return Built(Program(matrix, limits), legs, origins, np.arange(len(legs)))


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


def pooled(enclosure: Enclosure, group: list[int], neighbours: Neighbours, is_likely: Mask) -> Built | None:
    """The power balances of one terminal at all the times, in the x alone.

    Most of them cannot matter, so it keeps those that the likely legs meet with the least to spare.
    """
    network, constraints = enclosure.network, _Constraints()
    legs = _doubted(enclosure, np.unique(np.concatenate([network.meters[k].legs for k in group])))
    size = 2 * len(_DIRECTIONS) * len(group) * max(len(legs), 1)
    times = np.arange(len(network.times))[:: 1 + size * len(network.times) // _MOST_COEFFICIENTS]
    for number in group:
        _add_pooled_powers(constraints, enclosure, number, legs, times)
    constraints.keep_tightest(
        np.append(is_likely[legs], False), _FEWEST_BALANCES + _BALANCES_A_LEG * len(legs)
    )
    return constraints.built(enclosure, neighbours, legs)


def _add_pooled_powers(
    constraints: _Constraints, enclosure: Enclosure, number: int, legs: Indices, times: Indices
) -> None:
    meter, balance = enclosure.network.meters[number], enclosure.balances[number]
    reversing = balance.margins * enclosure.reversals[meter.legs] * ROUNDED_UP
    for direction, quantity in _DIRECTIONS.items():
        coefficients, rest = balance.along(direction)
        terms = total(coefficients * enclosure.powers[:, meter.legs], 0) + Interval(-reversing, reversing)
        rows, known = _in_x(enclosure, _transposed(terms)[times], meter.legs, legs)
        ends = (_reading_along(meter.readings, direction) - rest)[times] - known
        address = meter.site._replace(quantity=quantity)
        constraints.add(rows, ends, [(address, time) for time in times.tolist()])


def _in_x(enclosure: Enclosure, terms: Interval, of: Indices, legs: Indices) -> tuple[Interval, Interval]:
    """Sums of one term for each used leg in `of`, as rows over the x of the open `legs` and a rest.

    The rows have a spare column, so that a program has a variable even if no phase is open.
    """
    is_column = np.isin(of, legs)
    rows = Interval(np.zeros((len(terms), len(legs) + 1)), np.zeros((len(terms), len(legs) + 1)))
    rows = rows.replaced((slice(None), np.searchsorted(legs, of[is_column])), terms[:, is_column])
    return rows, total(terms[:, enclosure.is_certain[of]], 1)


def _origin(enclosure: Enclosure, leg: int, voltage: int, time: int) -> Origin:
    network = enclosure.network
    return network.own_read_at.get(leg) or network.read_at.get(voltage), time


class _VoltageForms:
    """Some voltages at one time, as linear forms in the powers of some legs.

    Each is projected on the middle of its own angle, where that is all but its magnitude. It then equals
    `coefficients`·(p, q) + `weights`·`roots` + `stray`. The roots are the parts of the anchors and the EMFs.
    """

    def __init__(self, enclosure: Enclosure, voltages: Indices, time: int, legs: Indices) -> None:
        """`legs` must have every possible leg that the voltages feel."""
        network = enclosure.network
        forms, angles = network.drops.rows(voltages), enclosure.angles[voltages, time]
        turns = Rectangle.turn(-angles.mid[:, None])
        self._shortening = (angles - angles.mid).cos()
        self._anywhere = enclosure.sizes[voltages, time] * self._shortening

        # The mean current of a leg is conj(S)/conj(u), give or take a share of its mean |S|.
        sizes = enclosure.leg_sizes[legs, time]
        inverse = Rectangle.polar(
            Interval.of(1.0) / sizes, enclosure.angles[network.leg_voltages[legs], time]
        )
        of_legs, radii = forms.of_legs[:, legs].toarray(), forms.leg_radii[:, legs].toarray()
        factors = Rectangle.of(of_legs) * turns * inverse
        self.margins = (np.abs(of_legs) + radii) * INVERSE_SWING / sizes.lo * ROUNDED_UP
        reach = (self.margins + radii / sizes.lo) * ROUNDED_UP
        self.coefficients = stacked(factors.re, factors.im) + Interval(-reach, reach)

        anchors = np.setdiff1d(network.anchors[voltages], [NO_ANCHOR])
        emfs = np.flatnonzero(forms.of_emfs.any(axis=0))
        gains = Rectangle.of(np.hstack([network.anchors[voltages, None] == anchors, forms.of_emfs[:, emfs]]))
        gains *= turns
        self.weights = _side_by_side(gains.re, -gains.im)
        at_anchors, at_emfs = enclosure.voltages[anchors, time], enclosure.emfs[emfs, time]
        self.roots = Interval.join(at_anchors.re, at_emfs.re, at_anchors.im, at_emfs.im)
        stray = forms.emf_radii @ enclosure.emfs[:, time].magnitude().hi + forms.slack
        stray = (stray + forms.faint * enclosure.currents[:, time].max()) * ROUNDED_UP
        self.stray = Interval(-stray, stray)

    def conditional(self, rows: Interval, read: Interval, columns: Indices) -> Interval:
        """The ends of each row, for a reading that holds only if the x in its column is 1.

        That x is added to the row, so that each end moves from the voltage's bound to the reading as x goes
        from 0 to 1. A column of −1 marks a reading that holds anyway.
        """
        if_on, is_doubted = read * self._shortening, columns >= 0
        places = np.flatnonzero(is_doubted), columns[is_doubted]
        lower, upper = Interval.of(self._anywhere.lo) - if_on.lo, Interval.of(self._anywhere.hi) - if_on.hi
        rows.lo[places] = (upper[is_doubted] + rows.lo[places]).lo
        rows.hi[places] = (lower[is_doubted] + rows.hi[places]).hi
        return Interval.where(is_doubted, self._anywhere, if_on)


class Zone:
    """Some doubted elements, with the voltmeters and power meters that say most about them."""

    def __init__(self, enclosure: Enclosure, doubts: list[Doubt], meters: list[int]) -> None:
        self._enclosure, self._meters = enclosure, meters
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
        #: the legs that its readings feel
        self._legs = np.union1d(fed, network.drops.leg_radii[self._voltages].indices)

    @property
    def open_legs(self) -> Indices:
        """The legs of its elements that are neither ruled out nor certain."""
        return _doubted(self._enclosure, self._own)

    def at(self, time: int, wanted: Indices, neighbours: Neighbours) -> Built | None:
        """The zone's voltages and power balances at one time, for trying to rule out these legs."""
        enclosure, network = self._enclosure, self._enclosure.network
        columns = _Columns(enclosure, self._legs, time)
        constraints = _Constraints()
        spare = self._add_voltages(constraints, columns, time)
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
        for supply in network.supplies:
            if np.isin(supply.legs, self._legs).all():
                ones = np.eye(2)[:, :, None] * np.isin(self._legs, supply.legs)
                rows, constant = columns.written(Interval.of(ones), np.zeros((2, len(self._legs))))
                rows = _side_by_side(rows, Interval.of(np.zeros((2, spare))))
                constraints.add(
                    rows, Interval.of(-np.inf, supply.most[:, time]) - constant, [(None, time)] * 2
                )
        built = constraints.built(
            enclosure, neighbours, columns.doubted, np.pad(columns.links(), ((0, 0), (0, spare)))
        )
        return built and built._replace(wanted=np.searchsorted(built.legs, wanted), time=time)

    def _add_voltages(self, constraints: _Constraints, columns: "_Columns", time: int) -> int:
        """The anchors and the EMFs get variables too, since many rows share them. Returns how many."""
        enclosure = self._enclosure
        read = Interval.join(enclosure.own_sizes[self._own, time], enclosure.read_sizes[self._others, time])
        is_possible = np.append(enclosure.is_possible[self._own], np.ones(len(self._others), bool))
        is_used = np.isfinite(read.lo) & is_possible
        own, voltages = np.append(self._own, np.full(len(self._others), -1))[is_used], self._voltages[is_used]
        forms = _VoltageForms(enclosure, voltages, time, self._legs)
        rows, known = columns.written(forms.coefficients, forms.margins)
        known += total(forms.weights * forms.roots.lo, 1) + forms.stray
        rows = _side_by_side(rows, forms.weights * forms.roots.width)
        places = np.where(np.isin(own, columns.doubted), np.searchsorted(columns.doubted, own), -1)
        ends = forms.conditional(rows, read[is_used], places)
        origins = [_origin(enclosure, leg, voltage, time) for leg, voltage in zip(own, voltages, strict=True)]
        constraints.add(rows, ends - known, origins)
        return len(forms.roots)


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
        """CurrentForms, given by part, form and leg, as rows over the variables and constants."""
        reversing = margins * self._reversals * ROUNDED_UP
        if_on = total(coefficients * self._firm[:, None], 0) + Interval(-reversing, reversing)
        parts, legs = self._wide
        further = _transposed(coefficients[parts, :, legs]) * self._widths
        return _side_by_side(if_on[:, self._is_doubted], further), total(if_on[:, self._is_certain], 1)

    def links(self) -> Floats:
        """Rows that are at most zero: each further variable less its x."""
        linked = np.flatnonzero(self._is_doubted[self._wide[1]])
        rows = np.zeros((len(linked), self.count))
        rows[np.arange(len(linked)), len(self.doubted) + linked] = 1
        rows[np.arange(len(linked)), np.cumsum(self._is_doubted)[self._wide[1][linked]] - 1] = -1
        return rows


def _side_by_side(*parts: Interval) -> Interval:
    return Interval(np.hstack([part.lo for part in parts]), np.hstack([part.hi for part in parts]))


def _transposed(values: Interval) -> Interval:
    return Interval(values.lo.T, values.hi.T)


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
