"""Bounds on the mean voltages at all times at once, and the power balances that they make linear.

Within one interval the flows vary, but the means of the phasors still obey the network's linear laws. Only
S = u·conj(i) does not hold for means. If u stays within the share δ of its mean ū, then

    ū·conj(mean i) = mean S + error,  with |error| ≤ δ / (1 − δ) · mean |S|

The power through a meter, Σ S·(u at the meter)/(u at the leg), has a like error if that ratio stays within δ
too, and the mean of a magnitude is slightly above the magnitude of the mean. Those are the only margins.
All else is interval arithmetic on the readings.
"""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from operator import and_
from typing import Any, NamedTuple

import numpy as np

from rdm_pyomo.analysis.phases.linear import LOW_VOLTAGE_KV, NO_ANCHOR, Doubt, LinearNetwork, PowerMeter
from rdm_pyomo.analysis.phases.transfer import ROUNDED_UP, CurrentForms
from rdm_pyomo.arithmetic.interval import PI, Floats, Indices, Interval, sum_error, up
from rdm_pyomo.arithmetic.rectangle import Rectangle
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.problem.prior import SPREAD, SPREAD_DEGREES
from rdm_pyomo.wording import Assumption

#: δ: how far a voltage may stray from its mean within an interval, as a share of that mean.
SWING = 0.05
#: How far the mean of a voltage over the voltage itself may be from 1.
INVERSE_SWING = float(up(SWING / (1 - SWING) * ROUNDED_UP))
# The mean magnitude exceeds the mean phasor's by at most δ²/2(1 − δ), since |z| ≤ re z + (im z)²/(2·re z).
_MEAN_MAGNITUDE = Interval.of(1.0, up(1 + SWING * INVERSE_SWING / 2 * ROUNDED_UP))
_DOMINANT = 0.3  # of a leg's current, for a meter to limit that leg
_PRICES = (0.25, 0.5, 0.75, 1.0)  # shares of the largest coefficient, tried as multipliers of a limit
_ONE = Rectangle.of(1.0)

_GROSS_EXPORT = 1.25  # the most that a load exports in any interval, over its largest net export
_LOCAL_SPREAD, _LOCAL_DEGREES = 0.2, 10.0  # between a low-voltage meter and the legs that it feeds
_LOCAL_RATIOS = Interval.of(1.0) / Interval.around(1.0, _LOCAL_SPREAD)
_LOCAL_ANGLES = Interval.of(-1, 1) * (PI * _LOCAL_DEGREES / 180.0)
_PRIOR_ANGLES = Interval.of(-1, 1) * (PI * SPREAD_DEGREES / 180.0)

ASSUMPTIONS = [
    Assumption("Each doubted element is on the same phase at all the times."),
    Assumption(
        "The proofs of phases take the readings of a time as simultaneous, or as means over one interval. "
        "Within that interval, the taps and switches do not move, and no voltage and no ratio of two "
        f"voltages strays by more than {SWING:.0%} from its value for the means."
    ),
    Assumption(
        "Within one interval, no load's reactive power changes sign. If its active power does, the smaller "
        "of its mean import and mean export is at most its largest net export in that interval or those "
        "beside it, and at most its largest net import in the series. Its mean export is at most "
        f"{_GROSS_EXPORT:g} times its largest net export in the series."
    ),
    Assumption(
        f"In the proofs of phases, each mean voltage is within {SPREAD:.0%} and {SPREAD_DEGREES:g}° of its "
        f"value at no load. Below {LOW_VOLTAGE_KV:g} kV, it is also within {_LOCAL_SPREAD:.0%} and "
        f"{_LOCAL_DEGREES:g}° of the voltage at each low-voltage power meter that feeds it."
    ),
]


class ConflictError(Exception):
    """Proved: no assignment of phases meets these readings at these times."""

    def __init__(self, addresses: list[Address], times: Indices) -> None:
        self.addresses, self.times = addresses, times


class Balance(NamedTuple):
    """A meter's mean power is `rest` + Σ factor·S, give or take Σ margin·mean|S|, over the legs it feeds."""

    factors: Rectangle  # by leg and time
    margins: Floats
    rest: Rectangle  # by time

    def along(self, direction: complex) -> tuple[Interval, Interval]:
        """The real part after multiplying by `direction`: the coefficients of each p and q, and the rest."""
        turn, margins = Rectangle.of(direction), self.margins * abs(direction) * ROUNDED_UP
        turned = self.factors * turn
        return stacked(turned.re, -turned.im) + Interval(-margins, margins), (self.rest * turn).re


class _Block(NamedTuple):
    """The legs whose total power one meter limits."""

    meter: int | None
    legs: Indices


class _Pool(NamedTuple):
    """Some loads, each of which draws its lowest p and q, and then a share of one limited total.

    A load is one leg, or else all the possible legs of an element, of which it uses exactly one.
    """

    legs: Indices  # those of each load follow one another
    starts: Indices  # the position of each load's first leg
    lowest: Floats  # by part, load and time
    spans: Floats  # how much more each load may draw
    limits: Floats  # by part and time: how much more they may draw together


class Enclosure:
    """All arrays have a column for each time. Each `narrow` keeps every state that is still possible."""

    def __init__(self, network: LinearNetwork, check_time: Callable[[], None]) -> None:
        self.network, self._check_time = network, check_time
        shape = len(network.anchors), len(network.times)
        #: for each leg, whether its element may be on it, and whether it must be
        self.is_possible = np.ones(network.leg_count, bool)
        self.is_certain = np.ones(network.leg_count, bool)
        for doubt in network.doubts:
            self.is_certain[doubt.legs] = False
        #: the magnitudes of the mean voltages, and the voltages themselves
        self.sizes = Interval(np.full(shape, 1 - SPREAD), np.full(shape, 1 + SPREAD))
        self.voltages = Rectangle.polar(self.sizes, _PRIOR_ANGLES)
        self._drops = widened(Rectangle.of(np.zeros(shape)), np.full(shape, 2 * (1 + SPREAD)))
        self.read_sizes = network.readings / _MEAN_MAGNITUDE
        #: of each leg, given that its element is on it: its p and q, and the magnitude of its voltage
        self.powers = Interval(network.powers.lo.copy(), network.powers.hi.copy())
        self.own_sizes = network.own_readings / _MEAN_MAGNITUDE
        self.emfs = Rectangle.polar(network.emf_sizes, network.emf_angles)
        self._laterals = [doubt for doubt in network.doubts if doubt.head]
        for doubt in self._laterals:
            self.powers.lo[:, doubt.legs] = self.powers.hi[:, doubt.legs] = 0.0  # until they are found
            self.emfs.im.lo[doubt.emf] = self.emfs.im.hi[doubt.emf] = 0.0
        #: by how much its mean |S| may exceed |mean p| + |mean q|
        self.reversals = _reversals(self.powers)
        self.blocks = list(_blocks(network))
        self._block_of = np.zeros(network.leg_count, np.intp)
        for number, block in enumerate(self.blocks):
            self._block_of[block.legs] = number
        #: for each block's p and q, the most by which its legs together exceed their lower ends
        self._limits = np.full((len(self.blocks), 2, shape[1]), np.inf)
        self.balances: list[Balance] = []
        self._element_of = np.arange(network.leg_count)
        for doubt in network.doubts:
            self._element_of[doubt.legs] = doubt.legs[0]
        #: two ways to pool the legs, each of which gives a bound: by metered phase, and by supply
        self._poolings: tuple[list[_Pool], ...] = ()

    def rule_out(self, legs: Indices) -> None:
        self.is_possible[legs] = False
        for doubt in self.network.doubts:
            left = doubt.legs[self.is_possible[doubt.legs]]
            self.is_certain[left] = len(left) == 1

    @property
    def width(self) -> float:
        """A mean over the voltages' bounds, in which a few that are still wide do not hide the others."""
        return float(np.exp(np.log(self.voltages.re.width + self.voltages.im.width).mean()))

    def narrow(self) -> None:
        """One pass over all the bounds. Raises ConflictError."""
        self._apply_readings()
        for doubt in self._laterals:
            self._feed_lateral(doubt)
        self._prepare_legs()
        for doubt in self._laterals:
            self._find_power_of_lateral(doubt)
        self._prepare_legs()
        self.balances = [self._balance(meter) for meter in self.network.meters]
        self._limit_powers()
        self._check_time()
        of_legs = self._of_legs(self.network.drops)
        self._narrow_emfs(of_legs)
        self._drops = self._drops & (of_legs + self._of_emfs(self.network.drops))
        self._add_anchors()
        self._apply_readings()
        self._prepare_legs()

    def misfits(self) -> dict[int, int]:
        """The doubted legs whose voltage lies outside their element's reading, each with one such time."""
        is_outside = (self.sizes[self.network.leg_voltages] & self.own_sizes).empty
        legs = np.flatnonzero(is_outside.any(axis=1) & self.is_possible & ~self.is_certain)
        return {int(leg): int(is_outside[leg].argmax()) for leg in legs}

    def as_read(self, sizes: Interval) -> Interval:
        """The means of magnitudes that some of `read_sizes` or `own_sizes` were made from."""
        return Interval((Interval.of(sizes.lo) * _MEAN_MAGNITUDE.hi).lo, sizes.hi)

    def room(self, legs: Indices) -> Floats:
        """By leg and time, the active power on that leg's metered phase that is not yet accounted for."""
        return self._limits[self._block_of[legs], 0]

    def drawn(self) -> Interval:
        """The p and q of each leg, which are zero if its element is on another phase."""
        either = Interval(np.minimum(self.powers.lo, 0), np.maximum(self.powers.hi, 0))
        doubted = Interval.where(self.is_possible[:, None], either, Interval.of(0.0))
        return Interval.where(self.is_certain[:, None], self.powers, doubted)

    def _apply_readings(self) -> None:
        network, certain = self.network, np.flatnonzero(self.is_certain)
        sizes = self.sizes & self.read_sizes & self.voltages.magnitude()
        self.sizes = sizes = sizes.narrowed(network.leg_voltages[certain], self.own_sizes[certain])
        self.voltages = Rectangle(
            self.voltages.re & (sizes.square() - self.voltages.im.square()).sqrt(), self.voltages.im
        )
        is_empty = sizes.empty | self.voltages.re.empty | self.voltages.im.empty
        if is_empty.any():
            read_at = network.read_at | {
                int(network.leg_voltages[leg]): at
                for leg, at in network.own_read_at.items()
                if self.is_certain[leg]
            }
            order = np.argsort(-is_empty.sum(axis=1), kind="stable")[: is_empty.any(axis=1).sum()].tolist()
            raise ConflictError(
                [read_at[k] for k in order if k in read_at], np.flatnonzero(is_empty.any(axis=0))
            )

    def _prepare_legs(self) -> None:
        """What holds for each leg if its element is on it. If it is not, its current is zero anyway."""
        voltages = self.network.leg_voltages
        self.angles = ((self.voltages.im / self.voltages.re).arctan() & _PRIOR_ANGLES).ordered()
        for meter in self.network.meters:
            own = voltages[meter.legs[meter.is_local]]
            for voltage in meter.voltages:
                self.angles = self.angles.narrowed(own, self.angles[voltage] + _LOCAL_ANGLES).ordered()
                self.sizes = self.sizes.narrowed(own, self.sizes[voltage] / _LOCAL_RATIOS).ordered()
        sizes = self.sizes[voltages] & self.own_sizes
        self.leg_sizes = Interval.where(sizes.empty, self.sizes[voltages], sizes)
        inverse = Rectangle.polar(Interval.of(1.0) / self.leg_sizes, self.angles[voltages])
        self._epsilons = ((inverse - _ONE).magnitude().hi + INVERSE_SWING / self.leg_sizes.lo) * ROUNDED_UP
        #: the most that its mean |S| can be
        self._apparent = (
            (self.powers.largest.sum(axis=0) + self.reversals) * self.is_possible[:, None] * ROUNDED_UP
        )
        #: the most that its mean |i| can be
        self.currents = self._apparent / self.leg_sizes.lo * (1 + INVERSE_SWING) * ROUNDED_UP

    def _feed_lateral(self, doubt: Doubt) -> None:
        """A lateral's own source has the mean magnitude of its true feeding voltage."""
        assert doubt.head
        network, head = self.network, doubt.head.voltages
        feeding = network.leg_voltages[doubt.legs]
        own = self.sizes[head] * network.levels(head)
        read = self.own_sizes[doubt.legs] & own / network.levels(feeding) / _MEAN_MAGNITUDE
        self.own_sizes.lo[doubt.legs], self.own_sizes.hi[doubt.legs] = read.lo, read.hi
        offered = (self.sizes[feeding] * network.levels(feeding) * _MEAN_MAGNITUDE)[
            self.is_possible[doubt.legs]
        ]
        emf = (offered.hull(0) & own[0]).ordered()  # if they do not meet, every phase is a misfit
        self.emfs.re.lo[doubt.emf], self.emfs.re.hi[doubt.emf] = emf.lo, emf.hi

    def _find_power_of_lateral(self, doubt: Doubt) -> None:
        assert doubt.head
        balance, inside = self._balance(doubt.head), doubt.head.legs
        drawn, parts = self.drawn()[:, inside], []
        reversing = (balance.margins * self.reversals[inside]).sum(axis=0) * ROUNDED_UP
        for direction in (1, -1j):
            coefficients, rest = balance.along(direction)
            parts.append(total(coefficients * drawn, (0, 1)) + rest + Interval(-reversing, reversing))
        power = (stacked(*parts) & doubt.head.readings).ordered()  # the programs find any conflict
        self.powers.lo[:, doubt.legs], self.powers.hi[:, doubt.legs] = power.lo[:, None], power.hi[:, None]
        apparent = ((balance.factors.magnitude().hi + balance.margins) * self._apparent[inside]).sum(axis=0)
        apparent += balance.rest.magnitude().hi * (1 + SWING) ** 2
        self.reversals[doubt.legs] = np.maximum(up(apparent * ROUNDED_UP - power.smallest.sum(axis=0)), 0)

    def _balance(self, meter: PowerMeter) -> Balance:
        """Each leg's power reaches the meter multiplied by the ratio of their voltages."""
        self._check_time()
        network, forms, legs = self.network, meter.currents, meter.legs
        own = network.leg_voltages[legs]
        factors, margins, rest = Rectangle.of(0.0), 0.0, Rectangle.of(0.0)
        of_emfs = self._of_emfs(forms)
        for k, voltage in enumerate(meter.voltages):
            is_local = meter.is_local[:, None]
            sizes = self.sizes[voltage] / self.leg_sizes[legs]
            sizes = Interval.where(is_local, (sizes & _LOCAL_RATIOS).ordered(), sizes)
            angles = self.angles[voltage] - self.angles[own]
            ratio = Rectangle.polar(
                sizes, Interval.where(is_local, (angles & _LOCAL_ANGLES).ordered(), angles)
            )
            # Where the meter's voltage is the leg's anchor, the ratio is also 1 − drop/u.
            inverse = Rectangle.polar(Interval.of(1.0) / self.leg_sizes[legs], -self.angles[own])
            closer = ratio & (_ONE - self._drops[own] * inverse)
            is_closer = (network.anchors[own] == voltage)[:, None] & ~(closer.re.empty | closer.im.empty)
            ratio = Rectangle(
                *(
                    Interval.where(is_closer, *parts)
                    for parts in ((closer.re, ratio.re), (closer.im, ratio.im))
                )
            )
            coefficients, radii = (matrix[[k]].toarray()[0] for matrix in (forms.of_legs, forms.leg_radii))
            factors += ratio * Rectangle.of(coefficients[legs, None].conj())
            shares = np.abs(coefficients[legs]) * SWING + radii[legs] * (1 + SWING)
            margins += shares[:, None] * ratio.magnitude().hi * ROUNDED_UP

            # The current that no leg draws, such as a capacitor's, and the slight effect of the other legs.
            others = np.abs(coefficients) + radii
            others[legs] = 0
            emf_sizes = self.emfs.magnitude().hi
            stray = (
                others @ self.currents
                + forms.faint[k] * self.currents.max(axis=0, initial=0)
                + forms.slack[k]
            )
            stray += (SWING**2 * np.abs(forms.of_emfs[k]) + 3 * SWING * forms.emf_radii[k]) @ emf_sizes
            rest += widened(
                self.voltages[voltage] * of_emfs[k].conj(), stray * self.sizes.hi[voltage] * (1 + SWING)
            )
        return Balance(factors, np.asarray(margins), rest)

    def _of_emfs(self, forms: CurrentForms) -> Rectangle:
        re, im = forms.of_emfs.real, forms.of_emfs.imag
        parts = Interval.join(self.emfs.re, self.emfs.im)
        found = Rectangle(parts.mapped(np.hstack([re, -im])), parts.mapped(np.hstack([im, re])))
        return widened(found, forms.emf_radii @ self.emfs.magnitude().hi)

    def _limit_powers(self) -> None:
        """A meter's p limits the sum of the p of its legs, and its q the sum of their q.

        Each also depends a little on the other, so the limits take turns.
        """
        supplied = list(self._pools_of_supplies())
        drawn = self.drawn()
        spans = drawn.width
        self._limits = np.array([spans[:, block.legs].sum(axis=1) for block in self.blocks]) * ROUNDED_UP
        block_of = self._block_of
        # In a block, a doubted leg counts from zero or from its lower end, whichever is less.
        offsets = np.abs(self.powers.lo) * (self.is_possible & ~self.is_certain)[:, None]
        for pool in supplied:
            outside = np.setdiff1d(np.flatnonzero(self.is_possible), pool.legs)
            for number in np.setdiff1d(block_of[pool.legs], block_of[outside]):
                limits = (pool.limits + offsets[:, self.blocks[number].legs].sum(axis=1)) * ROUNDED_UP
                self._limits[number] = np.fmin(self._limits[number], limits)
        for number, block in enumerate(self.blocks):
            if block.meter is None:
                continue
            meter, balance = self.network.meters[block.meter], self.balances[block.meter]
            reversing = (balance.margins * self.reversals[meter.legs]).sum(axis=0) * ROUNDED_UP
            sides = [balance.along(direction) for direction in (1, -1j)]
            for part in (0, 1, 0, 1, 0, 1):
                coefficients, rest = sides[part]
                room = meter.readings[part] - rest - total(coefficients * drawn.lo[:, meter.legs], (0, 1))
                room += Interval(-reversing, reversing)
                pulls = np.maximum(-coefficients.lo, 0)
                for other in np.unique(block_of[meter.legs]):
                    some = block_of[meter.legs] == other
                    by_limit = pulls[:, some].max(axis=1) * self._limits[other]
                    by_spans = (pulls[:, some] * spans[:, meter.legs[some]]).sum(axis=1)
                    room += np.minimum(by_limit, by_spans).sum(axis=0) * ROUNDED_UP
                if (room.hi < 0).any():
                    address = meter.site._replace(quantity="pq"[part])
                    raise ConflictError([address], np.flatnonzero(room.hi < 0))
                least = coefficients.lo[part, block_of[meter.legs] == number].min(axis=0)
                limit = np.where(least > 0, room.hi / least * ROUNDED_UP, np.inf)
                self._limits[number, part] = np.fmin(self._limits[number, part], limit)
            highest = up(drawn.lo[:, block.legs] + self._limits[number][:, None])
            own = self.powers[:, block.legs]
            self.powers.hi[:, block.legs] = np.clip(highest, own.lo, own.hi)
        spans = np.minimum(spans, self.drawn().width)
        legs = (block.legs[self.is_possible[block.legs]] for block in self.blocks)
        by_phase = [
            _Pool(own, np.arange(len(own)), drawn.lo[:, own], spans[:, own], limits)
            for own, limits in zip(legs, self._limits, strict=True)
        ]
        self._poolings = (by_phase, supplied) if len(supplied) > 1 else (by_phase,)

    def _pools_of_supplies(self) -> Iterator[_Pool]:
        """Each element is in the pool of the smallest supply that feeds it. The last pool has the rest."""
        is_left = self.is_possible.copy()
        for supply in sorted(self.network.supplies, key=lambda each: len(each.legs)):
            legs = supply.legs[self.is_possible[supply.legs]]
            least = total(Interval.of(self._pool_of(legs, np.inf).lowest), 1)
            limits = np.maximum(np.nan_to_num((supply.most - least).hi, nan=np.inf, posinf=np.inf), 0)
            highest = up(self.powers.lo[:, legs] + limits[:, None])
            self.powers.hi[:, legs] = np.minimum(self.powers.hi[:, legs], highest)
            yield self._pool_of(legs[is_left[legs]], limits)
            is_left[legs] = False
        yield self._pool_of(np.flatnonzero(is_left), np.inf)

    def _pool_of(self, legs: Indices, limits: Floats | float) -> _Pool:
        legs = legs[np.argsort(self._element_of[legs], kind="stable")]
        starts = np.unique(self._element_of[legs], return_index=True)[1]
        lowest = np.minimum.reduceat(self.powers.lo[:, legs], starts, axis=1)
        spans = up(np.maximum.reduceat(self.powers.hi[:, legs], starts, axis=1) - lowest)
        return _Pool(legs, starts, lowest, spans, np.minimum(limits, spans.sum(axis=1) * ROUNDED_UP))

    def magnitude_gaps(self, first: Indices, second: Indices, differences: CurrentForms) -> Interval:
        """The mean magnitude of each voltage of `first` less that of `second`, after `narrow`.

        At any instant, |u| − |w| is at most the part of u − w along u, and at least its part along w. Those
        directions stray by less than δ/(1 − δ), which adds that share of the mean of |u − w|.
        """
        sway = INVERSE_SWING * (1 + INVERSE_SWING) * ROUNDED_UP
        of_emfs = (np.abs(differences.of_emfs) + differences.emf_radii) @ self.emfs.magnitude().hi
        difference = self._of_legs(differences, sway) + widened(self._of_emfs(differences), sway * of_emfs)
        most, least = (difference * Rectangle.polar(_ONE.re, -self.angles[each]) for each in (first, second))
        return Interval(least.re.lo, most.re.hi)

    def _of_legs(self, forms: CurrentForms, sway: float = 0.0) -> Rectangle:
        """With `sway`, each term is widened by that share of the most that its mean magnitude can be."""
        epsilons = (self._epsilons + sway / self.leg_sizes.lo) * ROUNDED_UP
        reversing = self.reversals * (INVERSE_SWING + sway) / self.leg_sizes.lo * ROUNDED_UP
        faint = forms.faint[:, None] * self.currents.max(axis=0, initial=0) + forms.slack[:, None]
        found = reduce(
            and_, (self._over_pools(forms, pools, epsilons, reversing) for pools in self._poolings)
        )
        return widened(found, faint * (1 + sway))

    def _over_pools(
        self, forms: CurrentForms, pools: list[_Pool], epsilons: Floats, reversing: Floats
    ) -> Rectangle:
        """A leg's mean current is conj(S)·(1 + ε), where ε is small, so a form is nearly linear in S.

        `reversing` is the most that power which changes direction within an interval adds to that current.
        """
        shape = len(forms.slack), len(self.network.times)
        most, errors = np.zeros((4, *shape)), np.zeros(shape)
        all_coefficients, all_radii = forms.of_legs.tocsc(), forms.leg_radii.tocsc()
        for legs, starts, lowest, spans, limits in pools:
            self._check_time()
            if not len(rows := np.unique(all_radii[:, legs].indices)):
                continue
            coefficients, radii = (each[:, legs][rows].toarray() for each in (all_coefficients, all_radii))
            largest = partial(np.maximum.reduceat, indices=starts)  # over the legs of each load
            imports, exports = np.maximum(lowest, 0), np.maximum(-lowest, 0)
            for side, direction in enumerate((1, -1, -1j, 1j)):
                turned = coefficients * direction
                for part, weights in enumerate((turned.real, turned.imag)):
                    highest = largest(weights, axis=1)
                    at_lowest = highest @ imports[part] + largest(-weights, axis=1) @ exports[part]
                    most[side, rows] += at_lowest + _most(highest, spans[part], limits[part])
            # A load's |p| is at most that of its lower end, plus what it has above the size of that end.
            sizes = np.abs(lowest).sum(axis=0)
            beyond, epsilon = np.maximum(up(spans - 2 * exports), 0), largest(epsilons[legs])
            for weights, shares in ((np.abs(coefficients), epsilon), (radii, 1 + epsilon)):
                highest = largest(weights, axis=1)
                above = sum(_most(highest, beyond[part], limits[part]) for part in (0, 1))
                errors[rows] += (
                    highest @ (shares * sizes + largest(reversing[legs])) + shares.max(axis=0) * above
                )
        return widened(Rectangle(Interval(-most[1], most[0]), Interval(-most[3], most[2])), errors)

    def _narrow_emfs(self, of_legs: Rectangle) -> None:
        """The voltmeters settle the EMFs: e = K·(G·e) + (1 − K·G)·e for any K, here that of least squares."""
        forms = self.network.drops
        loose = self.network.anchors == NO_ANCHOR
        rows = np.flatnonzero(loose & np.isfinite(self.read_sizes.lo).any(axis=1))
        if not len(rows):
            return
        gains = forms.of_emfs[rows]
        others = self.emfs.im.mapped(-gains.imag) + of_legs.re[rows]
        reach = forms.emf_radii[rows] @ self.emfs.magnitude().hi * ROUNDED_UP
        sums = self.voltages.re[rows] - others + Interval(-reach, reach)
        spread, noise = (np.median(each.width, axis=1) for each in (self.emfs.re, sums))
        weighted = gains.real * spread**2
        inverse = np.linalg.solve(weighted @ gains.real.T + np.diag(noise**2 + 1e-18), weighted).T
        left = np.eye(len(spread)) - inverse @ gains.real
        rounding = (
            sum_error(len(rows) + 1) * (1 + np.abs(inverse) @ np.abs(gains.real)) @ self.emfs.re.largest
        )
        found = sums.mapped(inverse) + self.emfs.re.mapped(left) + Interval(-rounding, rounding)
        self.emfs = Rectangle((self.emfs.re & found).ordered(), self.emfs.im)

    def _add_anchors(self) -> None:
        """A voltage is its anchor plus its drop, and so also bounds its anchor."""
        anchors = self.network.anchors
        anchored, loose = np.flatnonzero(anchors != NO_ANCHOR), np.flatnonzero(anchors == NO_ANCHOR)
        voltages = _narrowed(self.voltages, loose, self._drops[loose])
        voltages = _narrowed(voltages, anchored, voltages[anchors[anchored]] + self._drops[anchored])
        if not (voltages.re.empty | voltages.im.empty).any():  # or else the empty one is the one to report
            voltages = _narrowed(voltages, anchors[anchored], voltages[anchored] - self._drops[anchored])
        self.voltages = voltages


def _blocks(network: LinearNetwork) -> Iterator[_Block]:
    """Each leg goes with the nearest meter that reads most of its current."""
    meter_of = np.full(network.leg_count, -1)
    for number in np.argsort([-len(meter.legs) for meter in network.meters], kind="stable"):
        shares = network.meters[number].currents.of_legs.sum(axis=0).real
        meter_of[shares > _DOMINANT] = number
    for number in np.unique(meter_of).tolist():
        yield _Block(None if number < 0 else number, np.flatnonzero(meter_of == number))


def _most(weights: Floats, spans: Floats, limit: Floats) -> Floats:
    """The most that weights·s can be, if 0 ≤ s ≤ spans and Σ s ≤ limit.

    For any price λ ≥ 0 it is at most λ·limit + Σ max(weight − λ, 0)·span.
    """
    most: Floats = np.maximum(weights, 0) @ spans
    if (limit < spans.sum(axis=0)).any():
        for price in np.multiply.outer(_PRICES, weights.max(axis=1, initial=0, keepdims=True)):
            most = np.minimum(most, price * limit + np.maximum(weights - price, 0) @ spans)
    return most * ROUNDED_UP


def _reversals(powers: Interval) -> Floats:
    """Power that flows against the net direction counts twice in the mean of |p|: it cancels as much again.

    `ASSUMPTIONS` has the three limits on that reverse flow.
    """
    active = powers[0]
    exports = np.pad(np.maximum(-active.lo, 0), ((0, 0), (1, 1)))
    nearby = np.maximum.reduce([exports[:, :-2], exports[:, 1:-1], exports[:, 2:]])
    most_import = active.hi.max(axis=1, initial=0, keepdims=True)
    # The gross export is the net export plus the reverse flow.
    headroom = up(_GROSS_EXPORT * exports.max(axis=1, keepdims=True) - np.maximum(-active.hi, 0))
    return np.asarray(2 * np.minimum(np.minimum(nearby, most_import), headroom))


def _narrowed(values: Rectangle, index: Indices, others: Rectangle) -> Rectangle:
    return Rectangle(values.re.narrowed(index, others.re), values.im.narrowed(index, others.im))


def widened(values: Rectangle, radius: Floats) -> Rectangle:
    reach = Interval(-radius * ROUNDED_UP, radius * ROUNDED_UP)
    return Rectangle(values.re + reach, values.im + reach)


def stacked(*parts: Interval) -> Interval:
    return Interval(np.stack([part.lo for part in parts]), np.stack([part.hi for part in parts]))


def total(values: Interval, axis: Any) -> Interval:
    """The sum along some axes, rounded outward."""
    error = (ROUNDED_UP - 1) * values.largest.sum(axis=axis)
    return Interval.outward(values.lo.sum(axis=axis) - error, values.hi.sum(axis=axis) + error)
