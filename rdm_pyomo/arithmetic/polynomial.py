"""Polynomials in RDM variables, with exact coefficients."""

import itertools
import math
import os
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

_MAX_PRODUCTS = 100_000  # of terms, in one multiplication
_serials = itertools.count(1)


class Alpha(NamedTuple):
    """One RDM variable."""

    serial: int
    mark: bytes  # keeps it apart from a variable that another process made
    name: str

    @staticmethod
    def new(name: str) -> "Alpha":
        return Alpha(next(_serials), os.urandom(16), name)

    def __str__(self) -> str:
        return f"α_{self.name or self.serial}"


#: its variables in order, each as often as its power
Monomial = tuple[Alpha, ...]


@dataclass(frozen=True)
class Polynomial:
    terms: Mapping[Monomial, Fraction]  # none is zero

    @staticmethod
    def of(terms: Iterable[tuple[Monomial, Fraction]]) -> "Polynomial":
        """The sum of the terms."""
        sums: dict[Monomial, Fraction] = defaultdict(Fraction)
        for monomial, coefficient in terms:
            sums[monomial] += coefficient
        return Polynomial({monomial: total for monomial, total in sums.items() if total})

    @staticmethod
    def constant(value: Fraction) -> "Polynomial":
        return Polynomial.of([((), value)])

    @property
    def variables(self) -> list[Alpha]:
        return sorted({alpha for monomial in self.terms for alpha in monomial})

    def __add__(self, other: "Polynomial") -> "Polynomial":
        return Polynomial.of([*self.terms.items(), *other.terms.items()])

    def __mul__(self, other: "Polynomial | Fraction") -> "Polynomial":
        if not isinstance(other, Polynomial):
            return Polynomial.of((monomial, value * other) for monomial, value in self.terms.items())
        if len(self.terms) * len(other.terms) > _MAX_PRODUCTS:
            raise OverflowError(
                f"this product would expand to over {_MAX_PRODUCTS:,} terms; "
                "go on from RDM(*part.span) for a part whose variables occur nowhere else"
            )
        pairs = itertools.product(self.terms.items(), other.terms.items())
        return Polynomial.of((tuple(sorted(m + n)), a * b) for (m, a), (n, b) in pairs)

    def at(self, point: Mapping[Alpha, Fraction]) -> Fraction:
        """The value, with zero for a variable that the point leaves out."""
        values = (math.prod((point.get(a, Fraction()) for a in m), start=c) for m, c in self.terms.items())
        return sum(values, Fraction())

    def derivative(self, alpha: Alpha) -> "Polynomial":
        held = ((m, m.index(alpha), c) for m, c in self.terms.items() if alpha in m)
        return Polynomial.of((m[:k] + m[k + 1 :], c * m.count(alpha)) for m, k, c in held)

    def substituted(self, alpha: Alpha, offset: Fraction, scale: Fraction) -> "Polynomial":
        """With offset + scale·α in place of α."""
        terms = []
        for monomial, value in self.terms.items():
            power = monomial.count(alpha)
            first = monomial.index(alpha) if power else 0
            for kept in range(power + 1):
                factor = math.comb(power, kept) * scale**kept * offset ** (power - kept)
                terms.append((monomial[: first + kept] + monomial[first + power :], value * factor))
        return Polynomial.of(terms)

    def __str__(self) -> str:
        text = ""
        for monomial, value in sorted(self.terms.items(), key=lambda term: (len(term[0]), term[0])):
            powers = [(alpha, len(list(run))) for alpha, run in itertools.groupby(monomial)]
            factors = [f"{alpha}^{power}" if power > 1 else str(alpha) for alpha, power in powers]
            size = [] if factors and abs(value) == 1 else [f"{float(abs(value)):.12g}"]
            sign = (" - " if value < 0 else " + ") if text else "-" * (value < 0)
            text += sign + "·".join(size + factors)
        return text or "0"
