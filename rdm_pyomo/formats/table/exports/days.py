"""An export with a row for each meter and day, and a column for each time of day."""

from collections.abc import Iterator

from rdm_pyomo.formats import times
from rdm_pyomo.formats.table.source import Row, Table, clean, unspilled

_FEWEST_TIMES = 3


def lengthened(table: Table) -> Table:
    """With a row for each reading, if its headings are times of day. Any other table is left as it is."""
    line, titles = table.header
    clocks = {k: clean(title) for k, title in enumerate(titles) if _is_time_of_day(clean(title))}
    if len(clocks) < _FEWEST_TIMES:
        return table
    last = max(clocks)
    if times.meaning(clocks[last]) == times.meaning("00:00"):  # the midnight that ends the day
        clocks[last] = "24:00"
    shared = [k for k in range(len(titles)) if k not in clocks]

    def rows() -> Iterator[Row]:
        for number, cells in unspilled(table.rows, len(titles), table.delimiter or "", table.file):
            filled = [*cells, *[""] * (len(titles) - len(cells))]
            if any(filled) and list(cells) != list(titles):
                own = [filled[k] for k in shared]
                yield from ((number, [*own, clock, filled[k]]) for k, clock in clocks.items())

    return Table(table.file, (line, [*(titles[k] for k in shared), "time", "value"]), rows(), table.delimiter)


def _is_time_of_day(title: str) -> bool:
    moment = times.meaning(title) if ":" in title and len(title) < 12 else None
    return moment is not None and moment.year == 1
