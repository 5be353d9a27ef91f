"""The changed network's quantities as linear functions of today's α, plus small remainders.

*Today* is the network before the change, to which the readings belong. An *addition* is a load or generator
that the change adds, and its *size* is its power in per unit.

Today's LP is linearised about one power flow, its *centre*, where a leg has the voltage U₀, the current I₀
and the power S₀ = U₀·conj(I₀). The LP's variable for that leg is not the true power S = U·conj(I), but its
linear part L = U·conj(I₀) + U₀·conj(I). With z = U/U₀, that is L = S₀·z + S/z. The changed network has a
centre of its own, which is the power flow of the same powers, and there the same true S has the linear part
L′ = S₀′·z′ + S/z′. Exactly,

    L′ − L = (S₀′ − S₀)·z′ + (z′ − z)·(S₀ − S/(z·z′)).

So the changed network's input is today's plus a remainder. The remainder is small because the *shift* z′ − z
is: a load that lowers a voltage before the change lowers it by nearly as much afterwards.

An uncertain parameter θ multiplies a phasor φ, such as a line's voltage drop (see `grid.departures`). With dθ
and dφ for their distances from the centre, linearising that product leaves the remainder dθ·dφ today, and
dθ·dφ′ afterwards. These differ by dθ times the shift of dφ.

The z and the φ are called the *watched* phasors. Their shifts are linear functions of the α and of the
remainders, so bounds on the shifts and on the remainders narrow each other in turn.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import EPS, Floats, Indices, Interval, up
from rdm_pyomo.arithmetic.rectangle import Complexes, Rectangle, nearest_turn
from rdm_pyomo.estimation.changes.link import NEW, Link
from rdm_pyomo.estimation.changes.response import Dependence, Remainders
from rdm_pyomo.estimation.changes.today import Today
from rdm_pyomo.grid.coefficients import Coefficients
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.linear.columns import Columns
from rdm_pyomo.linear.elimination import Forms, eliminate, rdm_forms
from rdm_pyomo.linear.linearisation import Linearisation
from rdm_pyomo.problem.box import Box, reconcile

_SHIFT_GAP = 0.1  # a shift's range may be this share too wide, since it only enters the remainders
_SMALL_SHIFT = 1e-5  # pu; a shift that is known this well without the meters needs no LP
_SETTLED = 0.01  # the share of the shifts' widths that another pass must take off
_MOST_PASSES = 100
_BLOCK_NUMBERS = 2**22  # the most gradient entries that are computed at once
_MOST_DENSE_NUMBERS = 2**24  # with more gradient entries than this, the small ones are not stored


class Ratio(NamedTuple):
    """For each of some legs, the magnitude (`size`) and the angle (`turn`) of z = U/U₀."""

    size: Interval
    turn: Interval

    def rectangle(self) -> Rectangle:
        return Rectangle.polar(self.size, self.turn)

    def inverse(self) -> Rectangle:
        return Rectangle.polar(Interval.of(1.0) / self.size, -self.turn)

    def linear_part_less_power(self, centre: Rectangle, power: Rectangle) -> Rectangle:
        """Encloses L − S, for the power S₀ at the `centre` and the true `power` S.

        It is written as S₀·(z + 1/z − 1) + (S − S₀)·(1/z − 1). That differs from S₀ only by terms of second
        order, so the interval is narrow.
        """
        inverse, cos, sin = Interval.of(1.0) / self.size, self.turn.cos(), self.turn.sin()
        both = Rectangle(((self.size - 1).square() * inverse + 2) * cos - 1, (self.size - inverse) * sin)
        return centre * both + (power - centre) * Rectangle(inverse * cos - 1, -inverse * sin)


class ShiftBounds(NamedTuple):
    """Bounds on how far the change moves the watched phasors, for some range of the additions' sizes."""

    #: z′ − z for each leg, and then φ′ − φ for each product term; today's value is 0 if it is new
    shifts: Rectangle
    rests_on_prior: bool  # whether some leg's voltage is known no better than it was at the start


class _Centre:
    """The centre of one network's linearisation, at some of its legs and product terms."""

    def __init__(self, linearisation: Linearisation, legs: Indices, terms: Indices) -> None:
        quantities, centre = linearisation.quantities, linearisation.centre
        self._linearisation, self.sizes, self.angles = (
            linearisation,
            linearisation.sizes,
            linearisation.angles,
        )
        self.voltages, currents = quantities.voltage[legs], quantities.current[legs]
        self.phasors = quantities.term_phasors[terms]
        self.powers = Rectangle.polar(
            Interval.of(self.sizes[self.voltages]) * self.sizes[currents],
            Interval.of(self.angles[self.voltages]) - self.angles[currents],
        )
        self.terms = Rectangle.of(centre[self.phasors])

    def ratios(self, box: Box) -> Ratio:
        """The range of z = U/U₀ that the box allows for each leg."""
        angles = self.angles[self.voltages]
        turns = nearest_turn(box.angle[self.voltages], angles) - angles
        return Ratio(box.magnitude[self.voltages] / self.sizes[self.voltages], turns)

    def watched(self, box: Box) -> Rectangle:
        """The ranges that the box allows for the watched phasors: each leg's z, and then each term's φ."""
        turned, size = box.turned(self.voltages, self.angles[self.voltages]), self.sizes[self.voltages]
        return _joined(Rectangle(turned.re / size, turned.im / size), box.phasors[self.phasors])

    def weights(self) -> Coefficients:
        """The real and then the imaginary parts of the watched phasors."""
        parts = (Part.MAGNITUDE, Part.RE), (Part.ANGLE, Part.IM)
        entries = Entries.join(
            *(Entries.join(Entries.of(self.voltages, z), Entries.of(self.phasors, phi)) for z, phi in parts)
        )
        scales = np.append(1 / self.sizes[self.voltages], np.ones(len(self.phasors)))
        return self._linearisation.weights(entries).combined(sparse.diags_array(np.tile(scales, 2)).tocsr())


class Linked:
    """The changed network, linearised about one centre and written in today's α.

    What it proves holds for every state of today's LP whose state after the change is in the `start` box.

    Args:
        start: Finite bounds on the changed network's state, such as its rows and its prior give.
        sizes: The size of each addition at the centre.
        centre: A power flow of today's centre with those additions.
        idle: Legs that draw nothing, so that their voltages need no narrowing.

    Raises:
        RuntimeError: The Jacobian at the centre is singular.
    """

    def __init__(
        self, today: Today, link: Link, start: Box, sizes: Floats, centre: Complexes, idle: Any = ()
    ) -> None:
        self._today, self._link, self._start, self.sizes = today, link, start, sizes
        after, columns = link.after, today.lp.columns
        self.linearisation = Linearisation(after.quantities, centre)
        self._elimination = eliminate(after, self.linearisation)
        self._state_sizes = start.state_sizes(after.equations)

        # An input is kept if it also exists today and the change does not replace it.
        self._is_kept = is_kept = link.inputs != NEW
        places = np.flatnonzero(is_kept), link.inputs[is_kept]
        picks = sparse.csr_array((np.ones(len(places[0])), places), (len(is_kept), len(columns.sides)))
        #: the part of the inputs that is today's is `_lows + _steps @ α`
        self._lows, self._steps = picks @ columns.sides.lo, (picks @ columns.steps).tocsr()

        self._legs = len(link.legs)
        #: for each watched phasor, whether it also exists today
        self._has_past = np.append(link.legs, link.terms) != NEW
        watched = np.delete(np.arange(len(self._has_past)), list(idle))
        self._watched_parts = np.append(watched, watched + len(self._has_past))
        self._new = _Centre(self.linearisation, np.arange(self._legs), np.arange(len(link.terms)))
        self._old = _Centre(today.lp.linearisation, *(each[each != NEW] for each in (link.legs, link.terms)))
        self._old_ratios, self._start_ratios = self._old.ratios(today.box), self._new.ratios(start)
        #: today's range of each watched phasor, or 0 if it is new
        self._watched_today = _scattered(self._old.watched(today.box), self._has_past)
        self._start_watched = self._new.watched(start)

    def response(self, rows: Coefficients, gap: float) -> Dependence:
        """How these linear functions of the real state depend on the inputs.

        Today's part of each is bounded by the LP, to within about the share `gap` of its width.
        """
        return self._response(rows, gap, 0.0, None)

    def enclose(self, sizes: Interval, known: Rectangle | None = None) -> ShiftBounds:
        """Narrow the shifts and the remainders in turn until they settle, from the box or `known` shifts."""
        shifts = known or self._start_watched - self._watched_today
        count, last_gain = len(self._has_past), 0.0
        for _ in range(_MOST_PASSES):
            remainders = self.remainders(shifts, sizes)
            parts = self._shifts.reach(remainders).over((sizes - self.sizes)[remainders.additions])
            parts = Interval.join(shifts.re, shifts.im).narrowed(self._watched_parts, parts)
            if parts.empty.any():
                return ShiftBounds(
                    self._start_watched - self._watched_today, True
                )  # no state stays in the start box
            before, shifts = shifts, Rectangle(parts[:count], parts[count:])
            gain = self._gain(before, shifts)
            # The next pass is expected to gain less than this one by the same factor again.
            if not gain * min(1.0, gain / (last_gain or gain or 1)) > _SETTLED or self._today.budget.spent():
                break
            last_gain = gain
        ratios, start = self._ratios(shifts), self._start_ratios
        rests = any(((x.lo <= y.lo) | (x.hi >= y.hi)).any() for x, y in zip(ratios, start, strict=True))
        return ShiftBounds(shifts, rests)

    def shifts_from(self, other: "Linked", shifts: Rectangle) -> Rectangle:
        """Converts shifts that were bounded about the centre of `other` to this centre.

        With k = U₀ there over U₀ here, a leg's shift D becomes D·k + z·(k − 1).
        """
        here, there, legs = self._new, other._new, slice(self._legs)
        k = Rectangle.polar(
            Interval.of(there.sizes[here.voltages]) / here.sizes[here.voltages],
            Interval.of(there.angles[here.voltages]) - here.angles[here.voltages],
        )
        moved = shifts[legs] * k + self._watched_today[legs] * Rectangle(k.re - 1, k.im)
        return _joined(moved, shifts[self._legs :])

    def remainders(self, shifts: Rectangle, sizes: Interval) -> Remainders:
        """What the inputs add to today's, if the watched phasors have these shifts."""
        link, ratios = self._link, self._ratios(shifts)
        of_legs, of_departures = self._of_legs(shifts[: self._legs], ratios), self._of_departures(shifts)
        fixed = Interval.join(of_legs.re, of_legs.im, self._of_sources_and_parameters, of_departures)

        # An addition whose size differs from the centre's adds that difference, times its direction over z′,
        # to the linear part of each of its legs.
        additions = np.flatnonzero((sizes.lo != self.sizes) | (sizes.hi != self.sizes))
        pairs = np.flatnonzero(np.isin(link.additions, additions))
        legs = link.added_legs[pairs]
        per_size = Rectangle.of(link.directions[pairs]) * Ratio(*(x[legs] for x in ratios)).inverse()
        parts = Interval.join(per_size.re, per_size.im)
        is_own = np.tile(link.additions[pairs], 2)[:, None] == additions
        per_addition = Interval(parts.lo[:, None] * is_own, parts.hi[:, None] * is_own)
        return Remainders(fixed, additions, np.append(legs, legs + self._legs), per_addition)

    def narrowed(self, shifts: Rectangle) -> Box:
        """The `start` box, with what the shifts show."""
        new, watched = self._new, (self._watched_today + shifts)[self._legs :]
        ratios, voltages = self._ratios(shifts), new.voltages
        box = self._start.narrowed_part(Part.MAGNITUDE, voltages, ratios.size * new.sizes[voltages])
        box = box.narrowed_part(Part.ANGLE, voltages, ratios.turn + new.angles[voltages])
        return reconcile(box.narrowed_phasors(new.phasors, watched), self._link.after.quantities)

    def columns(self, remainders: Remainders, sizes: Interval) -> Columns:
        """The inputs in RDM form: an α for each remainder, then for each listed addition, then today's α."""
        offsets, reached = (sizes - self.sizes)[remainders.additions], remainders.reached
        # An addition's column has its middle slope. The rest of the slope's range joins the remainders.
        steps = remainders.per_size.mid * offsets.width
        rest = (remainders.per_size - remainders.per_size.mid) * offsets
        rest += Interval.of(remainders.per_size.mid) * offsets.lo + Interval.around(0.0, EPS * np.abs(steps))
        ones = np.ones(len(reached))
        adding = sparse.csr_array((ones, (reached, np.arange(len(reached)))), (len(self._lows), len(reached)))
        sides = remainders.fixed + self._lows
        for addition in range(len(offsets)):
            sides += rest[:, addition].mapped(adding)
        diagonals = sparse.hstack([sparse.csr_array(adding @ steps), self._steps], format="csr")
        return Columns(sides, diagonals, np.empty(0, np.intp))

    @cached_property
    def _shifts(self) -> Dependence:
        """How the shifts of the watched phasors depend on the inputs."""
        rows = self._new.weights()[self._watched_parts].times(self._link.after.quantities.real_phasors)
        has_past = np.tile(self._has_past, 2)
        places = np.flatnonzero(has_past), np.arange(has_past.sum())
        spreading = sparse.csr_array((np.ones(has_past.sum()), places), (len(has_past), has_past.sum()))
        todays = self._old.weights().combined(spreading[self._watched_parts])
        return self._response(rows, _SHIFT_GAP, _SMALL_SHIFT, todays)

    def _response(
        self, rows: Coefficients, gap: float, negligible: float, less: Coefficients | None
    ) -> Dependence:
        """As `response`, but first subtracts from each row the function of today's phasors in `less`."""
        count, inputs = rows.value.shape[0], len(self._link.after.inputs)
        numbers, spans = count * len(self._lows), abs(self._steps).sum(axis=1)
        is_unused = self._is_kept & (np.arange(len(self._lows)) < inputs)
        is_unused[: inputs - len(self._link.after.parameters)] = (
            False  # only a kept parameter has no remainder
        )
        parts = []
        for some in np.array_split(np.arange(count), 1 + min(numbers // _BLOCK_NUMBERS, count)):
            gradients, error = self._elimination.gradients(rows[some], self._state_sizes)
            each = Coefficients.exact(sparse.eye_array(len(some)))
            forms = rdm_forms(each, gradients, error, Interval.of(self._lows), self._steps, spans)
            if less is not None:
                forms = _difference(forms, self._today.lp.condensation.forms(less[some]))
            todays = self._today.ranges(forms.slopes, np.full(len(some), gap), negligible) + forms.constant
            part = Dependence(todays, gradients, np.zeros(len(some)), inputs)
            parts.append(part.thinned(is_unused) if numbers > _MOST_DENSE_NUMBERS else part)
        return Dependence.join(parts)

    def _gain(self, before: Rectangle, after: Rectangle) -> float:
        """The share of their widths that the shifts have lost: those of the legs, or of the terms if more."""
        was, now = (Interval.join(each.re, each.im).width[self._watched_parts] for each in (before, after))
        is_leg = self._watched_parts % len(self._has_past) < self._legs
        groups = (is_leg, _SMALL_SHIFT), (~is_leg, _SMALL_SHIFT**2)
        return max(
            float((was - now)[own].sum() / (was[own].sum() + least * (1 + own.sum())))
            for own, least in groups
        )

    def _ratios(self, shifts: Rectangle) -> Ratio:
        legs, start = slice(self._legs), self._start_ratios
        z = (self._watched_today[legs] + shifts[legs]) & self._start_watched[legs]
        z = Rectangle(z.re.ordered(), z.im.ordered())
        turn = Interval.where(z.re.lo > 0, (z.im / z.re).arctan(), start.turn)
        return Ratio((z.magnitude() & start.size).ordered(), (turn & start.turn).ordered())

    @cached_property
    def _powers(self) -> tuple[Rectangle, Rectangle, Rectangle]:
        """For each leg: its power today, its power after the change, and the second less the first.

        The additions are taken at the sizes that they have at the centre.
        """
        link, has_past = self._link, self._has_past[: self._legs]
        todays = _scattered(self._today.box.powers[link.legs[has_past]], has_past)
        added = Rectangle.of(link.directions) * Rectangle.of(self.sizes[link.additions])
        places = link.added_legs, np.arange(len(link.added_legs))
        adding = sparse.csr_array((np.ones(len(places[0])), places), (self._legs, len(places[0])))
        is_added = np.isin(np.arange(self._legs), link.added_legs)
        own = _where(is_added, is_added, _mapped(added, adding), self._start.powers[: self._legs])
        after = _where(*self._keeps, todays, own)
        return todays, after, _where(*self._keeps, Rectangle.of(np.zeros(self._legs)), after - todays)

    @property
    def _keeps(self) -> tuple[np.ndarray, np.ndarray]:
        """For each leg, whether it keeps its p, and whether it keeps its q."""
        return self._is_kept[: self._legs], self._is_kept[self._legs : 2 * self._legs]

    @cached_property
    def _todays_linear_part_less_power(self) -> Rectangle:
        todays = self._powers[0][self._has_past[: self._legs]]
        return self._old_ratios.linear_part_less_power(self._old.powers, todays)

    def _of_legs(self, shifts: Rectangle, ratios: Ratio) -> Rectangle:
        """The remainder of each leg's input.

        It is L′ − L for a p or q that the change leaves as it is. A new or replaced one has no input today,
        so its remainder is the whole of L′.
        """
        (todays, after, step), has_past = self._powers, self._has_past[: self._legs]
        excess = ratios.linear_part_less_power(self._new.powers, after)
        new, old, centre = Ratio(*(x[has_past] for x in ratios)), self._old_ratios, self._old.powers
        both = Ratio(new.size * old.size, new.turn + old.turn).inverse()
        difference = (self._new.powers[has_past] - centre) * new.rectangle()
        difference += shifts[has_past] * (centre - todays[has_past] * both)
        if not all(keeps[has_past].all() for keeps in self._keeps):
            difference += step[has_past] * new.inverse()
        # While the shifts are still wide, the two remainders are better bounded one by one.
        difference &= excess[has_past] - self._todays_linear_part_less_power
        return _where(*self._keeps, _scattered(difference, has_past), after + excess)

    @cached_property
    def _of_sources_and_parameters(self) -> Interval:
        """The remainders of the EMFs and the uncertain parameters.

        A parameter that the change keeps has none. An EMF that it keeps has one only because rounding may
        give the two centres slightly different angles. A new or replaced input's remainder is its whole
        range.
        """
        after, today = self._link.after, self._link.today
        places = slice(2 * self._legs, len(after.inputs))
        entries = after.inputs[places]
        own = self.linearisation.implied(self._start, entries, self._start[entries])
        turned = (Interval.of(self._new.angles[after.emfs]) - self._old.angles[today.emfs]).largest
        rounding = np.tile(up(turned * self._start.magnitude.hi[after.emfs]), 2)
        rounding = np.append(rounding, np.zeros(len(after.parameters)))
        return Interval.where(self._is_kept[places], Interval(-rounding, rounding), own)

    def _of_departures(self, shifts: Rectangle) -> Interval:
        """The remainders of the departures, the extra voltages and currents that uncertain parameters cause.

        Each is the sum of dθ·dφ′ − θ₀·φ₀′ over its product terms, less the same sum today if it exists today.
        """
        equations, terms = self._link.after.equations, slice(self._legs, None)
        if not len(parameters := equations.terms.parameter):
            return Interval.of([])
        theta = self.linearisation.centre[parameters].real
        moved = Rectangle.of(np.zeros(len(parameters))) + self._new.terms
        moved -= _scattered(self._old.terms, self._has_past[terms])
        deviation, shift = self._start.re[parameters] - theta, shifts[terms] - moved
        owners = equations.terms.departure - equations.departure_states.start
        count = equations.departure_states.stop - equations.departure_states.start
        adding = sparse.csr_array(
            (np.ones(len(owners)), (owners, np.arange(len(owners)))), (count, len(owners))
        )
        parts = deviation * shift.re - moved.re * theta, deviation * shift.im - moved.im * theta
        return Interval.join(*(part.mapped(adding) for part in parts))


def _difference(first: Forms, second: Forms) -> Forms:
    slopes = first.slopes - second.slopes
    rounding = up(2 * EPS * np.abs(slopes).sum(axis=1))
    return Forms(slopes, first.constant - second.constant + Interval(-rounding, rounding))


def _joined(first: Rectangle, second: Rectangle) -> Rectangle:
    return Rectangle(Interval.join(first.re, second.re), Interval.join(first.im, second.im))


def _scattered(values: Rectangle, places: np.ndarray) -> Rectangle:
    """The values at the places that a mask marks, and zero elsewhere."""
    zeros = Interval.of(np.zeros(len(places)))
    return Rectangle(zeros.replaced(places, values.re), zeros.replaced(places, values.im))


def _where(of_re: np.ndarray, of_im: np.ndarray, chosen: Rectangle, other: Rectangle) -> Rectangle:
    return Rectangle(Interval.where(of_re, chosen.re, other.re), Interval.where(of_im, chosen.im, other.im))


def _mapped(values: Rectangle, matrix: sparse.csr_array) -> Rectangle:
    return Rectangle(values.re.mapped(matrix), values.im.mapped(matrix))
