"""What lies inside a chain of lines, given bounds at its two ends.

A chain runs from bus a to bus b and carries the currents J. Let R and X be the matrices of the whole chain
as the file has them, and for each conductor let ρ = R·J and χ = jX·J. Each section has a share of the chain's
length, and its own factors. Cut the chain anywhere, and let h be the sum of share × factor over the sections
before the cut, and t the same sum after it, for resistance (r) and reactance (x). Ohm's law gives

    U = Ua − hr·ρ − hx·χ        and        U = Ub + tr·ρ + tx·χ

at the cut. So h + t is the joined line's factor, and for any λ from 0 to 1,

    U = (1 − λ)·Ua + λ·Ub + δ,        δ = −((1 − λ)·hr − λ·tr)·ρ − ((1 − λ)·hx − λ·tx)·χ.

With λ the share of the length before the cut, δ is zero for exact lines and small for uncertain ones, so U is
known as well as Ua and Ub are. Where one end is known much better than the other, λ = 0 or 1 can be tighter.
All three are used.

Multiplying each equation by conj(J) gives the same for the power that flows past the cut.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rdm_pyomo.arithmetic.interval import EPS, Floats, Indices, Interval, sum_error
from rdm_pyomo.arithmetic.rectangle import FULL_TURN, Rectangle, intersect_arcs, nearest_turn
from rdm_pyomo.reduction.network import Chain

_SHARE_ERROR = 4 * EPS  # relative: two lengths from decimals, and their quotient
_HALF_TURN = 3.0  # radians, rounded down


class Polar(NamedTuple):
    magnitude: Interval
    angle: Interval

    def at(self, index: Indices) -> "Polar":
        return Polar(self.magnitude[index], self.angle[index])


class Cuts(NamedTuple):
    """Places along chains. Each lies just before the section numbered `place`, or at its chain's far end."""

    chain: Indices
    place: Indices


class Split(NamedTuple):
    """One factor's sums h and t, at each of some cuts."""

    before: Interval
    after: Interval

    def blend(self, weight: Floats) -> Interval:
        """(1 − λ)·h − λ·t."""
        return (1 - Interval.of(weight)) * self.before - self.after * weight


class Drops(NamedTuple):
    """ρ and χ of some conductors, in any one frame."""

    resistive: Rectangle
    reactive: Rectangle

    def at(self, index: Indices) -> "Drops":
        return Drops(self.resistive[index], self.reactive[index])

    def times(self, factor: Rectangle) -> "Drops":
        return Drops(self.resistive * factor, self.reactive * factor)

    def scaled(self, r: Interval, x: Interval) -> Rectangle:
        """r·ρ + x·χ."""
        return Rectangle(
            r * self.resistive.re + x * self.reactive.re, r * self.resistive.im + x * self.reactive.im
        )


class Sections:
    """The sections of all the chains, numbered chain by chain, and their shares of their chains' lengths."""

    def __init__(self, chains: Sequence[Chain]) -> None:
        counts = [len(chain.sections) for chain in chains]
        #: chain k has the sections from `starts[k]` up to `starts[k + 1]`
        self.starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.intp)
        #: the chain of each section
        self.chain = np.repeat(np.arange(len(chains)), counts)
        self.shares = np.array([s.line.length / c.joined.length for c in chains for s in c.sections])
        self._shares = Interval.around(self.shares, _SHARE_ERROR * self.shares)

    def narrow(self, own: Interval, joined: Interval) -> Interval:
        """Each section's factor, given that of its joined line: what the other sections leave of that."""
        numbers, weighted = np.arange(len(self.chain)), own * self._shares
        others = _sums(weighted, self.starts[self.chain], numbers)
        others += _sums(weighted, numbers + 1, self.starts[self.chain + 1])
        return own & ((joined[self.chain] - others) / self._shares)

    def split(self, own: Interval, joined: Interval, cuts: Cuts) -> Split:
        weighted, whole = own * self._shares, joined[cuts.chain]
        before = _sums(weighted, self.starts[cuts.chain], cuts.place)
        after = _sums(weighted, cuts.place, self.starts[cuts.chain + 1])
        return Split(before & (whole - after), after & (whole - before))

    def before(self, own: Floats | float, cuts: Cuts) -> Floats:
        """h for given factors, in plain floating point."""
        running = np.concatenate([[0], np.cumsum(own * self.shares)])
        return running[cuts.place] - running[self.starts[cuts.chain]]

    def choose(self, own: Interval, joined: Floats) -> Floats:
        """Factors within `own` that have the joined factors as their means. All move in step."""
        least, span = (np.bincount(self.chain, x * self.shares) for x in (own.lo, own.hi - own.lo))
        reach = np.divide(joined - least, span, out=np.zeros(len(span)), where=span > 0)
        return own.lo + reach[self.chain] * (own.hi - own.lo)


def _sums(terms: Interval, first: Indices, stop: Indices) -> Interval:
    """The sum of terms[first:stop], for each pair of positions."""
    error = 2 * sum_error(len(terms)) * terms.largest.sum()
    lower, upper = (np.concatenate([[0], np.cumsum(ends)]) for ends in (terms.lo, terms.hi))
    return Interval.outward(lower[stop] - lower[first], upper[stop] - upper[first]) + Interval(-error, error)


def between_ends(
    at_a: Rectangle, at_b: Rectangle, drops: Drops, r: Split, x: Split, along: Floats
) -> Rectangle:
    """U, or the power, at each cut. The cut lies a share `along` of the way from a to b."""
    found = (at_a - drops.scaled(r.before, x.before)) & (at_b + drops.scaled(r.after, x.after))
    rest = 1 - Interval.of(along)
    between = Rectangle(rest * at_a.re + at_b.re * along, rest * at_a.im + at_b.im * along)
    return found & (between - drops.scaled(r.blend(along), x.blend(along)))


def polar_voltages(
    at_a: Polar, at_b: Polar, drops: Drops, frames: Floats, r: Split, x: Split, along: Floats
) -> Polar:
    """U in polar form. The drops are given times exp(−j·frame), with each frame near Ua's angle."""
    whole_drop = drops.scaled(r.before + r.after, x.before + x.after).magnitude()
    magnitude, angle = _shifted(at_a, drops.scaled(-r.before, -x.before), frames)
    for start, shift in (
        (at_b, drops.scaled(r.after, x.after)),
        (_between(at_a, at_b, whole_drop, along), drops.scaled(-r.blend(along), -x.blend(along))),
    ):
        other = _shifted(start, shift, frames)
        magnitude, angle = magnitude & other.magnitude, intersect_arcs(angle, other.angle)
    return Polar(magnitude, angle)


def _shifted(start: Polar, shift: Rectangle, frames: Floats) -> Polar:
    """start + shift·exp(j·frame). Seen from its own direction, `start` is a real number."""
    turn = frames - start.angle
    seen = shift * Rectangle(turn.cos(), turn.sin())
    moved = Rectangle(start.magnitude + seen.re, seen.im)
    return Polar(moved.magnitude(), start.angle + moved.angle())


def _between(at_a: Polar, at_b: Polar, drop: Interval, along: Floats) -> Polar:
    """W = (1 − λ)·Ua + λ·Ub, given the magnitude D of Ua − Ub.

    A function of λ differs from its chord by λ·(1 − λ)/2 times its second derivative somewhere between. With
    m the least of |W|, that derivative is from 0 to D²/m for |W|, and within ±D²/m² for the angle of W.
    """
    rest, drop = 1 - Interval.of(along), Interval.of(drop.hi)
    least = Interval.of(np.maximum((at_a.magnitude - drop).lo, 0))
    sag = rest * along * drop.square() / least / 2
    bend = (sag / least).hi
    # A neutral's voltage may come near zero. The triangle inequality then bounds the sag.
    deepest = np.fmin(sag.hi, (rest * along * drop * 2).hi)
    magnitude = rest * at_a.magnitude + at_b.magnitude * along - Interval.of(0, deepest)
    # If D < |Ua|, the two angles are under a quarter turn apart, so narrow arcs can be put on one turn.
    angle = rest * at_a.angle + nearest_turn(at_b.angle, at_a.angle.mid) * along + Interval(-bend, bend)
    on_one_turn = (least.lo > 0) & (at_a.angle.width + at_b.angle.width < _HALF_TURN)
    return Polar(
        Interval(np.fmax(magnitude.lo, 0), magnitude.hi), Interval.where(on_one_turn, angle, FULL_TURN)
    )
