"""Small pieces of the sentences that users read."""

import math
from collections.abc import Collection, Iterable
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from itertools import islice
from typing import Self

_LISTED = 5
_EXACT = Context(prec=400)


class Sentence(str):
    """A claim about some subjects, which are usually the names of elements. `{}` marks their place in it.

    It reads as the finished sentence, and keeps its two parts, so that the sentences of several estimates can
    be merged without losing a claim or a subject.
    """

    claim: str
    subjects: tuple[str, ...]

    def __new__(cls, claim: str, subjects: Iterable[object] = ()) -> Self:
        names = tuple(dict.fromkeys(map(str, subjects)))
        sentence = super().__new__(cls, claim.replace("{}", listing(names), 1) if names else claim)
        sentence.claim, sentence.subjects = str(claim), names
        return sentence

    @classmethod
    def about(cls, subjects: Iterable[object], claim: str) -> list[Self]:
        """One sentence about all the subjects, or none if there are no subjects."""
        sentence = cls(claim, subjects)
        return [sentence] if sentence.subjects else []

    @classmethod
    def of(cls, text: str) -> Self:
        """Plain text, such as a sentence stored in a scenario file, is a claim with no subjects."""
        return cls(text.claim, text.subjects) if isinstance(text, Sentence) else cls(text)


class Assumption(Sentence):
    """Something that was taken as true in the user's place. The guarantee rests on it."""


def listing(names: Collection[object]) -> str:
    """`a, b and c`; a long list is cut short with a count."""
    shown = [str(name) for name in islice(names, _LISTED if len(names) > _LISTED + 1 else None)]
    if len(names) > len(shown):
        shown.append(f"{len(names) - len(shown):,} more")
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def count(number: int, noun: str, plural: str | None = None) -> str:
    """`1 bus`, `2 buses`."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def span(lower: float, upper: float, unit: str) -> str:
    """`0.9712 to 0.9755 pu`, rounded outward."""
    decimals = 4 if unit in ("pu", "") else 1
    if unit not in ("pu", "", "%") and 0 < upper - lower < 1:
        decimals = min(1 - math.floor(math.log10(upper - lower)), 4)
    ends = (_rounded(lower, decimals, ROUND_FLOOR), _rounded(upper, decimals, ROUND_CEILING))
    return "{} to {}".format(*ends) + (unit if unit in ("%", "") else f" {unit}")


def _rounded(value: float, decimals: int, rounding: str) -> str:
    if not math.isfinite(value):
        return str(value)
    return f"{Decimal(str(value)).quantize(Decimal(10) ** -decimals, rounding, _EXACT):zf}"


def harmless(text: object) -> str:
    """With control and other invisible characters spelled out."""
    text = str(text)
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
