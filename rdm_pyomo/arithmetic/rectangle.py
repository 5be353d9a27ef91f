"""Arrays of rectangles in the complex plane, and arcs of angles."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rdm_pyomo.arithmetic.interval import PI, Interval

Complexes = NDArray[np.complex128]

FULL_TURN = Interval(-PI.hi, PI.hi)


@dataclass(frozen=True, eq=False)
class Rectangle:
    re: Interval
    im: Interval

    @staticmethod
    def of(z: ArrayLike) -> "Rectangle":
        return Rectangle(Interval.of(np.real(np.asarray(z))), Interval.of(np.imag(np.asarray(z))))

    @staticmethod
    def polar(magnitude: Interval, angle: Interval) -> "Rectangle":
        return Rectangle(magnitude * angle.cos(), magnitude * angle.sin())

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

    def conj(self) -> "Rectangle":
        return Rectangle(self.re, -self.im)

    def magnitude(self) -> Interval:
        return (self.re.square() + self.im.square()).sqrt()

    def angle(self) -> Interval:
        """An arc that holds every point's angle: a full turn where the rectangle holds zero."""
        upright = self.im.smallest > self.re.smallest
        slope = (
            Interval.where(upright, -self.re, self.im) / Interval.where(upright, self.im, self.re)
        ).arctan()
        half_turns = np.where(upright, np.copysign(0.5, self.im.lo), self.re.hi < 0)
        clear_of_zero = (self.re.smallest > 0) | upright
        return Interval.where(clear_of_zero, slope + PI * half_turns, FULL_TURN)


def nearest_turn(arc: Interval, angle: ArrayLike) -> Interval:
    """The same arc, moved by whole turns to lie nearest the angle."""
    turns = np.round(np.subtract(angle, arc.mid) / (2 * np.pi))
    return Interval.where(turns == 0, arc, arc + PI * (2 * turns))


def intersect_arcs(old: Interval, new: Interval) -> Interval:
    """An arc that holds the angles common to both. Arcs long enough to meet twice give the shorter."""
    new = nearest_turn(new, old.mid)
    meet_once = old.width + new.width < 6  # safely under a full turn
    return Interval.where(meet_once, old & new, Interval.where(new.width < old.width, new, old))
