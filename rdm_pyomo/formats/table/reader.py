"""Adds the readings of measurement tables and exports to a scenario."""

import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from functools import partial
from itertools import islice, repeat
from pathlib import Path
from typing import Any

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats.options import TableOptions
from rdm_pyomo.formats.readings import OF_THE_NETWORK, Readings, ReadRows, too_many_untimed
from rdm_pyomo.formats.table.cells import HeaderRow, RawTable
from rdm_pyomo.formats.table.export import read_export
from rdm_pyomo.formats.table.files import open_table
from rdm_pyomo.formats.table.folders import tables_in
from rdm_pyomo.formats.table.header import (
    NO_EXPORT_HEADER,
    NO_HEADER,
    locate_export_header,
    locate_header,
    names_addresses,
)
from rdm_pyomo.formats.table.rows import read_rows, untimed_lines
from rdm_pyomo.formats.table.tags import read_tags
from rdm_pyomo.formats.table.targets import TagChannels
from rdm_pyomo.formats.text import MAX_UNTIMED_ROWS
from rdm_pyomo.grid.gaps import stand_ins_for_silent
from rdm_pyomo.grid.measurement import Coverage
from rdm_pyomo.grid.network import Network
from rdm_pyomo.grid.patterns import applicable
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.wording import listing

_PLAIN = TableOptions()
_MOST_CAUSES = 8


def add_measurements(scenario: Scenario, *sources: Any, options: TableOptions = _PLAIN) -> Scenario:
    """Add the readings of some tables to those that a scenario has.

    Args:
        scenario: The network, with any readings of its own.
        sources: Paths of tables or of folders, and DataFrames.
        options: How the tables are to be read, with the tag map for any exports.

    Returns:
        A new scenario. What was inferred is among its assumptions, and what was skipped among its warnings.

    Raises:
        InputError: A table is wrong, or none of the readings can be used. The error lists the problems of all
            the tables.
    """
    if not sources and options == _PLAIN:
        return scenario
    readings = Readings(scenario.network, options)
    exports = None if options.tags is None else TagChannels(read_tags(options.tags, readings.names), readings)
    tables, remarks = tables_in(sources, partial(_locate, exports))
    _refuse_too_many(tables, exports, options)
    if scenario.series:
        readings.add_series(scenario.series)
    earlier_channels = len(readings.series.channels)
    for source in tables:
        with readings.problems.gathered():
            remarks += _read(source, readings, exports)
    if exports:
        exports.add_missing_parts()
        remarks += exports.check_files([str(each) for each in tables if isinstance(each, str | os.PathLike)])
    found = readings.finish()
    measurements, silent = (
        applicable(scenario.network, scenario.measurements + found.measurements),
        list(found.silent),
    )
    if exports:
        remarks += exports.warnings()
        silent += exports.unread()
    timed = found.series.coverage[earlier_channels:] if found.series else ()
    if readings.has_unused or (exports and exports.has_exports):
        _refuse_unused(tables, found, timed, exports, [*remarks, *found.warnings])
    read = {row.address for row in measurements}
    read.update(each.address for each in (found.series.coverage if found.series else ()) if each.times)
    stand_ins, on_stand_ins = stand_ins_for_silent(scenario.network, read, silent, scenario.allocate)
    if options.every and not found.series:
        remarks.append("--every changes nothing, since no reading has a time.")
    return replace(
        scenario,
        measurements=(*measurements, *stand_ins),
        series=found.series,
        assumptions=(*scenario.assumptions, *found.assumptions, *on_stand_ins),
        warnings=(*scenario.warnings, *remarks, *found.warnings),
    )


def _refuse_unused(
    tables: Sequence[Any],
    found: ReadRows,
    timed: Sequence[Coverage],
    exports: TagChannels | None,
    causes: list[str],
) -> None:
    """Refuse a run that could use none of its readings, since its bounds would rest on defaults alone.

    Ranges for the network's parameters or for patterns of loads are no readings, so they do not count.
    """
    is_unmatched = exports is not None and exports.has_exports and not exports.has_matched
    is_used = any(each.times for each in timed) or any(
        not row.pattern and row.address.quantity not in OF_THE_NETWORK for row in found.measurements
    )
    if is_unmatched or not is_used:
        names = listing([each if isinstance(each, str | os.PathLike) else "DataFrame" for each in tables])
        subject = "the exports' readings" if is_unmatched else "the readings"
        raise InputError(
            f"{names}: none of {subject} could be used", *(each.rstrip(".") for each in causes[:_MOST_CAUSES])
        )


def read_exact_rows(network: Network, source: Any) -> ReadRows:
    """The rows of one measurement table, in which a `value` with no tolerance is exact."""
    readings = Readings(network, TableOptions(exact_values=True))
    remarks = []
    with readings.problems.gathered():
        remarks = _read(source, readings, None)
    rows = readings.finish()
    return replace(rows, warnings=(*remarks, *rows.warnings))


def _locate(exports: TagChannels | None, rows: Sequence[Sequence[str]]) -> HeaderRow | None:
    found = locate_header(rows)
    if not exports:
        return found
    if found and names_addresses(rows[found.row]):
        return found._replace(merit=(float("inf"), *found.merit))
    return locate_export_header(rows, exports.tags.names)


def _opened(source: Any, exports: TagChannels | None) -> AbstractContextManager[RawTable]:
    return open_table(source, partial(_locate, exports), NO_EXPORT_HEADER if exports else NO_HEADER)


def _read(source: Any, readings: Readings, exports: TagChannels | None) -> list[str]:
    """Read one table of either kind, and return warnings about it as a whole."""
    opened, before = partial(_opened, source, exports), readings.good_count
    with opened() as table:
        if exports and not names_addresses(table.header[1]):
            exports.has_exports = True
            return read_export(table, exports, opened) + table.warnings
        if table.format:
            raise InputError(
                f"{table.file}: this is a {table.format} file, which needs a tag map; draft one with the "
                "command `tags`, and pass it with --tags"
            )
        remarks = read_rows(table, readings)
    return remarks + [f"{table.file}: the table has no readings."] * (readings.good_count == before)


def _refuse_too_many(sources: Sequence[Any], exports: TagChannels | None, options: TableOptions) -> None:
    """Check the limit on rows with no time before any is read, since reading so many takes long."""
    if sum(map(_most_rows, sources)) <= MAX_UNTIMED_ROWS:
        return
    if place := next(islice(_untimed_rows(sources, exports, options), MAX_UNTIMED_ROWS, None), None):
        raise too_many_untimed(Place(*place))


def _untimed_rows(
    sources: Sequence[Any], exports: TagChannels | None, options: TableOptions
) -> Iterator[tuple[str, int]]:
    for source in sources:
        with suppress(InputError), _opened(source, exports) as table:  # reading it will report that
            if names_addresses(table.header[1]):
                yield from zip(repeat(table.file), untimed_lines(table, options))


def _most_rows(source: Any) -> int:
    """An upper limit on the number of rows. A row takes ten bytes at least."""
    with suppress(OSError, TypeError, ValueError):
        return Path(source).stat().st_size // 10 if isinstance(source, str | os.PathLike) else len(source)
    return 0
