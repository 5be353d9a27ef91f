"""The pieces that text for the terminal is made of. Control characters in users' names are spelled out."""

import shutil
import textwrap
from collections.abc import Iterator, Sequence

from rdm_pyomo.wording import harmless


def bullets(title: str, sentences: list[str]) -> Iterator[str]:
    if sentences:
        yield title
    for sentence in sentences:
        yield from wrapped(sentence, "  - ")


def wrapped(sentence: str, first: str = "  ") -> list[str]:
    return textwrap.wrap(
        harmless(sentence),
        min(max(shutil.get_terminal_size((100, 24)).columns, 40), 100),
        initial_indent=first,
        subsequent_indent=" " * len(first),
        break_long_words=False,
        break_on_hyphens=False,
    )


def table(rows: Sequence[Sequence[str]], indent: str = "  ") -> list[str]:
    cells = [[harmless(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [(indent + "  ".join(map(str.ljust, row, widths))).rstrip() for row in cells]
