"""Small pieces of the sentences that users read."""

from collections.abc import Collection
from itertools import islice

_LISTED = 5


def listing(names: Collection[object]) -> str:
    """`a, b and c`; a long list is cut short with a count."""
    shown = [str(name) for name in islice(names, _LISTED if len(names) > _LISTED + 1 else None)]
    if len(names) > len(shown):
        shown.append(f"{len(names) - len(shown):,} more")
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def count(number: int, noun: str, plural: str | None = None) -> str:
    """`1 bus`, `2 buses`."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def harmless(text: object) -> str:
    """With control and other invisible characters spelled out."""
    text = str(text)
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
