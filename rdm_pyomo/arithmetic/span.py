"""A proved lower bound on a quotient of polynomials over α in [0, 1], by exact branch and bound."""

import heapq
import itertools
from fractions import Fraction
from typing import NamedTuple

from rdm_pyomo.arithmetic.polynomial import Alpha, Monomial, Polynomial

_TOLERANCE = Fraction(1, 10**14)  # of the size of the values
_MAX_WORK = 10_000  # terms times variables, over the boxes of one search
_MAX_STEPS = 20
_HALF, _ONE, _ZERO = Fraction(1, 2), Fraction(1), Fraction(0)

Point = dict[Alpha, Fraction]


class _Cell(NamedTuple):
    """A box, and the polynomial on it in variables that run over [-1, 1]."""

    polynomial: Polynomial
    centre: Point
    radius: Point

    def part(self, alpha: Alpha, offset: Fraction, scale: Fraction) -> "_Cell":
        return _Cell(
            self.polynomial.substituted(alpha, offset, scale),
            {**self.centre, alpha: self.centre[alpha] + offset * self.radius[alpha]},
            {**self.radius, alpha: scale * self.radius[alpha]},
        )


def least(numerator: Polynomial, denominator: Polynomial, floor: Fraction) -> Fraction:
    """At most the quotient's least value. The denominator is at least `floor`, which is positive.

    For any t, N/D = t + (N − t·D)/D. Dinkelbach's iteration lowers t to the best value found.
    """
    variables = numerator.variables + denominator.variables
    # The last probe is off every symmetry, so the values show a size even where the others are roots.
    probes = [dict.fromkeys(variables, at) for at in (_ZERO, _HALF, _ONE)]
    probes.append({alpha: Fraction(37 * k % 101, 101) for k, alpha in enumerate(variables, 1)})
    values = [numerator.at(probe) / denominator.at(probe) for probe in probes]
    reached, size, proved = min(values), max(map(abs, values)), []
    for _ in range(_MAX_STEPS):
        lower, point = _minimise(numerator + denominator * -reached, _TOLERANCE * size * floor)
        proved.append(reached + min(lower, _ZERO) / floor)
        value = numerator.at(point) / denominator.at(point)
        if value >= reached or not denominator.variables:
            break
        reached, size = value, max(size, abs(value))
    return max(proved)


def _minimise(polynomial: Polynomial, tolerance: Fraction) -> tuple[Fraction, Point]:
    """A lower bound, and the best point found. Parts that share no variable are searched apart."""
    lower = polynomial.at({})
    point: Point = {}
    for part in _independent_parts(polynomial):
        bound, best = _search(part, tolerance)
        lower += bound
        point |= best
    return lower, point


def _independent_parts(polynomial: Polynomial) -> list[Polynomial]:
    group = {alpha: {alpha} for alpha in polynomial.variables}
    for monomial in polynomial.terms:
        joined = set().union(*(group[alpha] for alpha in monomial))
        group |= dict.fromkeys(joined, joined)
    parts: dict[Alpha, dict[Monomial, Fraction]] = {}
    for monomial, value in polynomial.terms.items():
        if monomial:
            parts.setdefault(min(group[monomial[0]]), {})[monomial] = value
    return [Polynomial(terms) for terms in parts.values()]


def _search(polynomial: Polynomial, tolerance: Fraction) -> tuple[Fraction, Point]:
    variables = polynomial.variables
    whole = _Cell(polynomial, dict.fromkeys(variables, _ZERO), dict.fromkeys(variables, _ONE))
    for alpha in variables:
        whole = whole.part(alpha, _HALF, _HALF)
    best, reached, work = whole.centre, whole.polynomial.at({}), 0
    new, order = [whole], itertools.count()
    queue: list[tuple[Fraction, int, _Cell]] = []
    while True:
        for cell in new:
            work += len(cell.polynomial.terms) * len(variables)
            cell = _downhill(cell)
            if cell.polynomial.at({}) < reached:
                best, reached = cell.centre, cell.polynomial.at({})
            heapq.heappush(queue, (_enclosure(cell.polynomial)[0], next(order), cell))
        lower, _, cell = heapq.heappop(queue)
        if reached - lower <= tolerance or work > _MAX_WORK:
            return lower, best
        widest = max(cell.polynomial.variables, key=cell.radius.__getitem__)
        new = [cell.part(widest, side, _HALF) for side in (-_HALF, _HALF)]


def _downhill(cell: _Cell) -> _Cell:
    """The face that holds the least value, as far as the signs of the slopes show it."""
    while True:
        before = cell
        for alpha in cell.polynomial.variables:
            lower, upper = _enclosure(cell.polynomial.derivative(alpha))
            if lower >= 0 or upper <= 0:
                cell = cell.part(alpha, -_ONE if lower >= 0 else _ONE, _ZERO)
        if cell is before:
            return cell


def _enclosure(polynomial: Polynomial) -> tuple[Fraction, Fraction]:
    """Term by term, over [-1, 1]."""
    lower = upper = polynomial.terms.get((), _ZERO)
    for monomial, value in polynomial.terms.items():
        if monomial:
            other_end = _ZERO if monomial[::2] == monomial[1::2] else -value  # a square is never negative
            lower, upper = lower + min(value, other_end), upper + max(value, other_end)
    return lower, upper
