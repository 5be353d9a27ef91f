"""Arrays of rectangles in the complex plane, and arcs of angles. Every result holds the exact one."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rdm_pyomo.arithmetic.interval import EPS, PI, TINY, TRIG_ERROR, Floats, Interval, up

Complexes = NDArray[np.complex128]

FULL_TURN = Interval(-PI.hi, PI.hi)
_QUARTERS = np.arange(4) / 4  # of a turn: where cos, sin, −cos and −sin are greatest


@dataclass(eq=False, slots=True)
class Rectangle:
    """The complex numbers whose real part lies in `re`, and whose imaginary part lies in `im`."""

    re: Interval
    im: Interval

    @staticmethod
    def of(z: ArrayLike) -> "Rectangle":
        return Rectangle(Interval.of(np.real(np.asarray(z))), Interval.of(np.imag(np.asarray(z))))

    @staticmethod
    def polar(magnitude: Interval, angle: Interval) -> "Rectangle":
        """Holds every phasor with a magnitude and an angle in these intervals."""
        reach = _reach_of_arc(angle)
        if magnitude.lo.ndim > angle.lo.ndim:
            reach = np.expand_dims(reach, tuple(range(1, 1 + magnitude.lo.ndim - angle.lo.ndim)))
        right, top, left, bottom = up(np.maximum(reach * magnitude.lo, reach * magnitude.hi))
        return Rectangle(Interval(-left, right), Interval(-bottom, top))

    @staticmethod
    def turn(angle: ArrayLike) -> "Rectangle":
        """Holds exp(j·angle)."""
        return Rectangle(Interval.of(angle).cos(), Interval.of(angle).sin())

    def __getitem__(self, index: Any) -> "Rectangle":
        return Rectangle(self.re[index], self.im[index])

    def __and__(self, other: "Rectangle") -> "Rectangle":
        return Rectangle(self.re & other.re, self.im & other.im)

    def __add__(self, other: "Rectangle") -> "Rectangle":
        return Rectangle(self.re + other.re, self.im + other.im)

    def __sub__(self, other: "Rectangle") -> "Rectangle":
        return Rectangle(self.re - other.re, self.im - other.im)

    def __mul__(self, other: "Rectangle") -> "Rectangle":
        return Rectangle(self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re)

    def turned(self, angle: ArrayLike) -> "Rectangle":
        """Holds these numbers times exp(j·angle). The angle may have a rounding error of 8 EPS."""
        cos, sin, re, im = np.cos(angle), np.sin(angle), self.re, self.im
        # With these sums and differences, the middle is (x + jy)/2, and the half-sides are dx/2 and dy/2.
        x, y, dx, dy = re.hi + re.lo, im.hi + im.lo, re.hi - re.lo, im.hi - im.lo
        # The cosine and sine, the angle itself, and the few roundings below each err by a share of the size.
        error = (np.abs(x) + np.abs(y) + np.abs(dx) + np.abs(dy)) * (TRIG_ERROR + 16 * EPS) + TINY
        x, y, cos, sin = cos * x - sin * y, sin * x + cos * y, np.abs(cos), np.abs(sin)
        dx, dy = cos * dx + sin * dy + error, sin * dx + cos * dy + error
        return Rectangle(Interval((x - dx) / 2, (x + dx) / 2), Interval((y - dy) / 2, (y + dy) / 2))

    def conj(self) -> "Rectangle":
        return Rectangle(self.re, -self.im)

    def magnitude(self) -> Interval:
        re, im = self.re, self.im
        with np.errstate(over="ignore"):
            least = np.sqrt(np.square(re.smallest) + np.square(im.smallest))
            greatest = np.sqrt(np.square(re.largest) + np.square(im.largest))
        # The root halves the two roundings before it and adds one. An overflow gives no lower end.
        least = np.where(least < np.inf, least * (1 - 2 * EPS) - TINY, 0)
        return Interval(np.maximum(least, 0), greatest * (1 + 2 * EPS) + TINY)

    def angle(self) -> Interval:
        """An arc that holds every point's angle: a full turn where the rectangle holds zero."""
        re, im = self.re, self.im
        is_right, is_left, is_above, is_below = re.lo > 0, re.hi < 0, im.lo > 0, im.hi < 0
        # Seen from zero, these two corners are the furthest clockwise and the furthest anticlockwise.
        first_y = np.where(is_right | (is_above & ~is_left), im.lo, im.hi)
        last_y = np.where(is_right | (is_below & ~is_left), im.hi, im.lo)
        first = np.arctan2(first_y, np.where(first_y > 0, re.hi, re.lo))
        last = np.arctan2(last_y, np.where(last_y > 0, re.lo, re.hi))
        last = np.where(last < first - 1, last + 2 * np.pi, last)  # the arc crosses the negative real axis
        arc = Interval(first - 4 * TRIG_ERROR, last + 4 * TRIG_ERROR)
        return Interval.where(is_right | is_left | is_above | is_below, arc, FULL_TURN)


def _reach_of_arc(arc: Interval) -> Floats:
    """The greatest cos, sin, −cos and −sin over each arc: that at an end, or 1 if it peaks in between."""
    ends = np.array([arc.lo, arc.hi])
    parts = np.array([np.cos(ends), np.sin(ends)])
    at_ends = np.concatenate([np.maximum(parts[:, 0], parts[:, 1]), -np.minimum(parts[:, 0], parts[:, 1])])
    slack = 4 * EPS * (1 + arc.largest)  # above the few roundings of each count of turns
    quarters = _QUARTERS.reshape(4, *[1] * arc.lo.ndim)
    first, last = arc.lo / (2 * np.pi) - slack - quarters, arc.hi / (2 * np.pi) + slack - quarters
    return np.where(np.ceil(first) > last, np.minimum(at_ends + TRIG_ERROR, 1), 1)


def nearest_turn(arc: Interval, angle: ArrayLike) -> Interval:
    """The same arc, moved by whole turns to lie nearest the angle."""
    turns = np.rint(np.subtract(angle, arc.mid) / (2 * np.pi))
    if not turns.any() and turns.shape == arc.lo.shape:
        return arc
    return Interval.where(turns == 0, arc, Interval.around(2 * np.pi * turns, 8 * EPS * np.abs(turns)) + arc)


def intersect_arcs(old: Interval, new: Interval) -> Interval:
    """An arc that holds the angles common to both. Arcs long enough to meet twice give the shorter."""
    new = nearest_turn(new, old.mid)
    old_length, new_length = old.hi - old.lo, new.hi - new.lo
    meet_once = old_length + new_length < 6  # safely under a full turn
    return Interval.where(meet_once, old & new, Interval.where(new_length < old_length, new, old))
