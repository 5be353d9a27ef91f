"""Small pieces of the sentences that users read."""

import math
from collections.abc import Collection
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from itertools import islice

_LISTED = 5
_EXACT = Context(prec=400)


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
