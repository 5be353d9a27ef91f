"""RDM arithmetic, the paper's section II: intervals that remember which variables they came from."""

import math
import numbers
import operator
import sys
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

from rdm_pyomo.arithmetic.polynomial import Alpha, Polynomial
from rdm_pyomo.arithmetic.span import least

Number = float | Fraction | Decimal
#: exact ends, or None for the whole line
Ends = tuple[Fraction, Fraction] | None

_LARGEST = Fraction(sys.float_info.max)
_ONE = Polynomial.constant(Fraction(1))


class Span(NamedTuple):
    """The lower and upper end of a range, each rounded outward."""

    lower: float
    upper: float

    def __repr__(self) -> str:
        return "[{}, {}]".format(*(repr(end).removesuffix(".0") for end in self))


def _with_numbers(operation: Callable[["RDM", "RDM"], Any]) -> Callable[["RDM", Any], Any]:
    def method(self: "RDM", other: Any) -> Any:
        if isinstance(other, numbers.Real | Decimal):
            other = RDM(other, other)  # type: ignore[arg-type]
        return operation(self, other) if isinstance(other, RDM) else NotImplemented

    return method


class RDM:
    """An interval that remembers its variables. ``RDM(1, 2)`` is 1 + α·(2 − 1), as in the paper's (1).

    The results of ``+``, ``-``, ``*``, ``/`` and whole powers are exact functions of their operands' α, so
    they obey the laws of algebra: ``x - x`` is exactly zero. ``==`` tells whether two are the same function.

    Args:
        lower: The interval's lower end. A float stands for its exact binary value.
        upper: The interval's upper end.
        name: What the variable is called when the number is printed.

    Raises:
        ValueError: If an end is not finite, or `lower` is above `upper`.
        TypeError: If an end is not a real number.
    """

    __array_ufunc__ = None  # so that `numpy.float64(2) * x` comes here

    def __init__(self, lower: Number, upper: Number, name: str = "") -> None:
        low, high = _exact(lower), _exact(upper)
        if low > high:
            raise ValueError(f"the lower end, {lower}, is above the upper end, {upper}")
        self._numerator = Polynomial.constant(low)
        if low < high:
            self._numerator += Polynomial({(Alpha.new(str(name)),): high - low})
        # The denominator is never below the floor, which is positive.
        self._denominator, self._floor = _ONE, Fraction(1)
        self._conventional: Ends = (low, high)

    @staticmethod
    def _of(numerator: Polynomial, denominator: Polynomial, floor: Fraction, conventional: Ends) -> "RDM":
        result, scale = RDM(0, 0), 1 / denominator.at({})
        result._numerator, result._denominator = numerator * scale, denominator * scale
        result._floor, result._conventional = floor * scale, conventional
        return result

    @property
    def span(self) -> Span:
        """The lower and upper end of a range that holds every value, as in the paper's (8).

        It is exact where the extremes lie at the ends of the α, and is otherwise rounded outward.
        """
        return _outward(self._ends)

    @property
    def conventional(self) -> Span:
        """What conventional interval arithmetic gives for the same operations in the same order."""
        return _outward(self._conventional)

    @cached_property
    def _ends(self) -> tuple[Fraction, Fraction]:
        lower, upper = (
            sign * least(self._numerator * sign, self._denominator, self._floor)
            for sign in (Fraction(1), Fraction(-1))
        )
        low, high = self._conventional or (lower, upper)
        return max(lower, low), min(upper, high)

    def _add(self, other: "RDM") -> "RDM":
        ends = _combine(operator.add, self._conventional, other._conventional)
        if self._denominator == other._denominator:
            return RDM._of(self._numerator + other._numerator, self._denominator, self._floor, ends)
        numerator = self._numerator * other._denominator + other._numerator * self._denominator
        return RDM._of(numerator, self._denominator * other._denominator, self._floor * other._floor, ends)

    def _multiply(self, other: "RDM") -> "RDM":
        return RDM._of(
            self._numerator * other._numerator,
            self._denominator * other._denominator,
            self._floor * other._floor,
            _combine(operator.mul, self._conventional, other._conventional),
        )

    def _reciprocal(self) -> "RDM":
        lower, upper = self._ends
        if lower <= 0 <= upper:
            raise ZeroDivisionError(f"cannot divide by an RDM number whose span, {self.span}, holds zero")
        sign, ends = Fraction(1 if lower > 0 else -1), self._conventional
        return RDM._of(
            self._denominator * sign,
            self._numerator * sign,
            min(abs(lower), abs(upper)) * self._floor,
            (1 / ends[1], 1 / ends[0]) if ends and ends[0] * ends[1] > 0 else None,
        )

    __add__ = __radd__ = _with_numbers(_add)
    __mul__ = __rmul__ = _with_numbers(_multiply)
    __sub__ = _with_numbers(lambda x, y: x + -y)
    __rsub__ = _with_numbers(lambda x, y: y + -x)
    __truediv__ = _with_numbers(lambda x, y: x * y._reciprocal())
    __rtruediv__ = _with_numbers(lambda x, y: y * x._reciprocal())
    __eq__ = _with_numbers(lambda x, y: not (x - y)._numerator.terms)

    def __neg__(self) -> "RDM":
        return self._multiply(RDM(-1, -1))

    def __pos__(self) -> "RDM":
        return self

    def __pow__(self, exponent: int) -> "RDM":
        if not isinstance(exponent, numbers.Real) or exponent % 1 != 0:
            raise ValueError(f"the exponent must be a whole number, not {exponent!r}")
        power = int(exponent)
        if power < 0:
            return self._reciprocal() ** -power
        if power == 0:
            return RDM(1, 1)
        half = self ** (power // 2)
        result = half._multiply(half)._multiply(self if power % 2 else RDM(1, 1))
        if self._conventional:
            low, high = self._conventional
            values = [low**power, high**power, min(max(low, Fraction(0)), high) ** power]
            result._conventional = min(values), max(values)
        return result

    def __str__(self) -> str:
        """The formula in the α."""
        if self._denominator == _ONE:
            return str(self._numerator)
        return f"({self._numerator}) / ({self._denominator})"

    def __repr__(self) -> str:
        return f"<RDM {self}, span {self.span}>"


def _exact(number: Any) -> Fraction:
    if isinstance(number, numbers.Rational):
        return Fraction(int(number.numerator), int(number.denominator))
    if not isinstance(number, numbers.Real | Decimal):
        raise TypeError(f"an end of an RDM number must be a real number, not {number!r}")
    if not math.isfinite(number):
        raise ValueError(f"an RDM number must be finite, not {number}")
    return Fraction(*number.as_integer_ratio())  # type: ignore[union-attr]


def _combine(operation: Callable[[Fraction, Fraction], Fraction], first: Ends, second: Ends) -> Ends:
    if not (first and second):
        return None
    values = [operation(a, b) for a in first for b in second]
    return min(values), max(values)


def _outward(ends: Ends) -> Span:
    return Span(_below(ends[0]), 0.0 - _below(-ends[1])) if ends else Span(-math.inf, math.inf)


def _below(value: Fraction) -> float:
    nearest = float(min(max(value, -_LARGEST), _LARGEST))
    return nearest if nearest <= value else math.nextafter(nearest, -math.inf)
