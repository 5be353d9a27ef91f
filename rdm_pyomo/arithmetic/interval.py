"""Arrays of closed intervals. Every result holds the exact one, whatever the rounding."""

from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

EPS = 2.0**-52
# Covers underflow, and keeps subnormal numbers, which are slow, out of later products.
TINY = 1e-100
# NumPy's cos and arctan are held to 4 units in the last place; this allows 16.
TRIG_ERROR = 16 * EPS


def down(x: ArrayLike) -> Floats:
    """A float below every real number that rounds to x."""
    result: Any = np.abs(x) * -EPS
    result -= TINY
    result += x
    return result


def up(x: ArrayLike) -> Floats:
    """A float above every real number that rounds to x."""
    result: Any = np.abs(x) * EPS
    result += TINY
    result += x
    return result


def sum_error(terms: int) -> float:
    """Bounds the error of a float sum of products, in any order, over the sum of their magnitudes.

    This is twice Higham's γ(terms + 2). The other half covers the rounding of that sum of magnitudes.
    """
    return (terms + 3) * EPS


@dataclass(eq=False, slots=True)
class Interval:
    """[lo, hi] element by element. A NaN end means that nothing is known of that side."""

    lo: Floats
    hi: Floats

    __array_ufunc__ = None  # so that `array * interval` comes here, not to NumPy

    @staticmethod
    def of(lo: "Interval | ArrayLike", hi: ArrayLike | None = None) -> "Interval":
        """Floats taken as exact; an Interval is returned as it is."""
        if isinstance(lo, Interval):
            return lo
        low = np.asarray(lo, float)
        return (
            Interval(low, low) if hi is None else Interval(*np.broadcast_arrays(low, np.asarray(hi, float)))
        )

    @staticmethod
    def outward(lo: ArrayLike, hi: ArrayLike) -> "Interval":
        """From ends that have each been rounded once."""
        return Interval(down(lo), up(hi))

    @staticmethod
    def around(centre: ArrayLike, radius: ArrayLike) -> "Interval":
        return Interval.outward(np.subtract(centre, radius), np.add(centre, radius))

    @staticmethod
    def join(*parts: "Interval") -> "Interval":
        return Interval(np.concatenate([p.lo for p in parts]), np.concatenate([p.hi for p in parts]))

    @staticmethod
    def where(condition: ArrayLike, chosen: "Interval", other: "Interval") -> "Interval":
        return Interval(np.where(condition, chosen.lo, other.lo), np.where(condition, chosen.hi, other.hi))

    def __len__(self) -> int:
        return len(self.lo)

    def __getitem__(self, index: Any) -> "Interval":
        return Interval(self.lo[index], self.hi[index])

    def replaced(self, index: Any, values: "Interval") -> "Interval":
        lo, hi = self.lo.copy(), self.hi.copy()
        lo[index], hi[index] = values.lo, values.hi
        return Interval(lo, hi)

    def narrowed(self, index: Indices, values: "Interval") -> "Interval":
        """The intersection with `values` at `index`, which may name an element more than once."""
        lo, hi = self.lo.copy(), self.hi.copy()
        np.fmax.at(lo, index, values.lo)
        np.fmin.at(hi, index, values.hi)
        return Interval(lo, hi)

    @property
    def mid(self) -> Floats:
        return self.lo / 2 + self.hi / 2

    @property
    def width(self) -> Floats:
        """Rounded up, so that lo + width ≥ hi exactly."""
        return up(self.hi - self.lo)

    @property
    def largest(self) -> Floats:
        """The largest absolute value."""
        return np.maximum(-self.lo, self.hi)

    @property
    def smallest(self) -> Floats:
        """The smallest absolute value."""
        return np.fmax(np.fmax(self.lo, -self.hi), 0)

    @property
    def empty(self) -> NDArray[np.bool_]:
        return self.lo > self.hi

    def __and__(self, other: "Interval") -> "Interval":
        return Interval(np.fmax(self.lo, other.lo), np.fmin(self.hi, other.hi))

    def __neg__(self) -> "Interval":
        return Interval(-self.hi, -self.lo)

    def __add__(self, other: "Interval | ArrayLike") -> "Interval":
        other = Interval.of(other)
        return Interval.outward(self.lo + other.lo, self.hi + other.hi)

    def __sub__(self, other: "Interval | ArrayLike") -> "Interval":
        other = Interval.of(other)
        return Interval.outward(self.lo - other.hi, self.hi - other.lo)

    def __rsub__(self, other: ArrayLike) -> "Interval":
        return -self + other

    def __mul__(self, other: "Interval | ArrayLike") -> "Interval":
        other = Interval.of(other)
        with np.errstate(invalid="ignore", over="ignore"):
            a, c = self.lo * other.lo, self.hi * other.lo
            if other.lo is other.hi:
                return Interval.outward(np.minimum(a, c), np.maximum(a, c))
            b, d = self.lo * other.hi, self.hi * other.hi
            lo = np.minimum(np.minimum(a, b), np.minimum(c, d))
            return Interval.outward(lo, np.maximum(np.maximum(a, b), np.maximum(c, d)))

    __radd__ = __add__
    __rmul__ = __mul__

    def __truediv__(self, other: "Interval | ArrayLike") -> "Interval":
        """Unbounded where the divisor holds zero."""
        other = Interval.of(other)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            quotient = self * Interval.outward(1 / other.hi, 1 / other.lo)
        return Interval.where(other.smallest > 0, quotient, UNBOUNDED)

    def square(self) -> "Interval":
        with np.errstate(over="ignore"):
            return Interval(np.maximum(down(self.smallest**2), 0), up(self.largest**2))

    def sqrt(self) -> "Interval":
        """The root of the part that is not negative."""
        lo, hi = np.sqrt(np.maximum(self.lo, 0)), np.sqrt(np.maximum(self.hi, 0))
        return Interval(np.maximum(down(lo), 0), up(hi))

    def cos(self) -> "Interval":
        return self._wave(np.cos, 0.0)

    def sin(self) -> "Interval":
        return self._wave(np.sin, 0.25)

    def _wave(self, function: np.ufunc, crest: float) -> "Interval":
        """The range of a sinusoid that is 1 at `crest` turns: that of the ends, or ±1 if it peaks between."""
        ends = function(self.lo), function(self.hi)
        slack = 4 * EPS * (1 + self.largest)  # above the few roundings of each count of turns
        first, last = self.lo / (2 * np.pi) - (crest + slack), self.hi / (2 * np.pi) - (crest - slack)
        lo = np.where(np.ceil(first - 0.5) > last - 0.5, np.minimum(*ends) - TRIG_ERROR, -1)
        hi = np.where(np.ceil(first) > last, np.maximum(*ends) + TRIG_ERROR, 1)
        return Interval(np.maximum(lo, -1), np.minimum(hi, 1))

    def arctan(self) -> "Interval":
        return Interval(np.arctan(self.lo) - TRIG_ERROR, np.arctan(self.hi) + TRIG_ERROR)

    def ordered(self) -> "Interval":
        """An empty interval becomes the gap between its ends."""
        return Interval(np.minimum(self.lo, self.hi), np.maximum(self.lo, self.hi))

    def hull(self, axis: int) -> "Interval":
        return Interval(self.lo.min(axis), self.hi.max(axis))

    def split(self, pieces: int) -> "Interval":
        """Cut each interval into pieces that cover it, along a new first axis."""
        cuts = np.linspace(self.lo, self.hi, pieces + 1)  # the two ends are exact
        return Interval(np.minimum(cuts[:-1], cuts[1:]), np.maximum(cuts[:-1], cuts[1:]))

    def mapped(self, matrix: Any) -> "Interval":
        """matrix · self, for a dense or sparse matrix of exact floats and finite intervals."""
        terms = matrix.shape[1] if isinstance(matrix, np.ndarray) else max_row_terms(matrix)
        radius = self.width / 2 + (sum_error(terms) + EPS) * self.largest
        return Interval.around(matrix @ self.mid, up((magnitudes(matrix) @ radius) * (1 + sum_error(terms))))


def magnitudes(matrix: Any) -> Any:
    """The magnitude of each entry of a dense or sparse matrix.

    For a CSR matrix this takes a fifth of the time of SciPy's `abs`, which checks the format again.
    """
    if isinstance(matrix, np.ndarray) or matrix.format != "csr":
        return abs(matrix)
    return with_entries(matrix, np.abs(matrix.data))


def magnitudes_times(matrix: Floats, other: Floats) -> Floats:
    """|matrix| · other for a dense matrix, a few rows at a time, which stay in the processor's cache."""
    step, product = max(2**15 // max(matrix.shape[1], 1), 1), np.empty((len(matrix), *other.shape[1:]))
    for first in range(0, len(matrix), step):
        product[first : first + step] = np.abs(matrix[first : first + step]) @ other
    return product


def with_entries(matrix: Any, entries: NDArray[Any]) -> Any:
    """A CSR matrix with the same pattern and other entries."""
    other = copy(matrix)
    # SciPy may sort a matrix's entries in place, so the two cannot share their column indices.
    other.data, other.indices, other.indptr = entries, matrix.indices.copy(), matrix.indptr.copy()
    return other


def max_row_terms(matrix: Any) -> int:
    """The most entries in any row of a sparse matrix."""
    starts = matrix.tocsr().indptr
    return int((starts[1:] - starts[:-1]).max(initial=0))


UNBOUNDED = Interval.of(-np.inf, np.inf)
PI = Interval.outward(np.pi, np.pi)
