"""Measurement tables and exports, added to a scenario."""

import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from functools import partial
from itertools import islice, repeat
from pathlib import Path
from typing import Any

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats.limits import MAX_UNTIMED_ROWS
from rdm_pyomo.formats.options import TableOptions
from rdm_pyomo.formats.readings import Readings, ReadRows, too_many_untimed
from rdm_pyomo.formats.table.exports.days import lengthened
from rdm_pyomo.formats.table.exports.heading_row import NO_EXPORT_HEADER, locate_export_header
from rdm_pyomo.formats.table.exports.reader import read_export
from rdm_pyomo.formats.table.exports.tags import read_tags
from rdm_pyomo.formats.table.exports.targets import TagChannels
from rdm_pyomo.formats.table.folders import tables_in
from rdm_pyomo.formats.table.header import NO_HEADER, locate_header, names_addresses
from rdm_pyomo.formats.table.opening import open_table
from rdm_pyomo.formats.table.rows import read_rows, untimed_lines
from rdm_pyomo.formats.table.source import HeaderRow, RawTable
from rdm_pyomo.grid.gaps import stand_ins_for_silent
from rdm_pyomo.grid.network import Network
from rdm_pyomo.grid.patterns import applicable
from rdm_pyomo.grid.scenario import Scenario

_PLAIN = TableOptions()


def add_measurements(scenario: Scenario, *sources: Any, options: TableOptions = _PLAIN) -> Scenario:
    """The scenario with the rows of tables, as paths or DataFrames, beside those that it has.

    The problems of all the tables are reported at once.
    """
    if not sources and options == _PLAIN:
        return scenario
    readings = Readings(scenario.network, options)
    exports = None if options.tags is None else TagChannels(read_tags(options.tags, readings.names), readings)
    tables, remarks = tables_in(sources, partial(_locate, exports))
    _refuse_too_many(tables, exports, options.good)
    if scenario.series:
        readings.add_series(scenario.series)
    for source in tables:
        with readings.problems.gathered():
            remarks += _read(source, readings, exports)
    if exports:
        remarks += exports.check_files([str(each) for each in tables if isinstance(each, str | os.PathLike)])
    found = readings.finish()
    measurements, silent = (
        applicable(scenario.network, scenario.measurements + found.measurements),
        list(found.silent),
    )
    if exports:
        remarks += exports.warnings()
        silent += exports.unread()
    read = {row.address for row in measurements}
    read.update(each.address for each in (found.series.coverage if found.series else ()) if each.times)
    stand_ins, on_stand_ins = stand_ins_for_silent(scenario.network, read, silent)
    if options.every and not found.series:
        remarks.append("--every changes nothing, since no reading has a time.")
    return replace(
        scenario,
        measurements=(*measurements, *stand_ins),
        series=found.series,
        assumptions=(*scenario.assumptions, *found.assumptions, *on_stand_ins),
        warnings=(*scenario.warnings, *remarks, *found.warnings),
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
    """Returns warnings about the table as a whole."""
    opened, before = partial(_opened, source, exports), readings.good_count
    with opened() as table:
        if exports and not names_addresses(table.header[1]):
            return read_export(lengthened(table, exports.tags.rules), exports, opened)
        remarks = read_rows(table, readings)
    return remarks + [f"{table.file}: the table has no readings."] * (readings.good_count == before)


def _refuse_too_many(sources: Sequence[Any], exports: TagChannels | None, good: frozenset[str]) -> None:
    """Before any row is read, since reading as many as the limit takes long."""
    if sum(map(_most_rows, sources)) <= MAX_UNTIMED_ROWS:
        return
    if place := next(islice(_untimed_rows(sources, exports, good), MAX_UNTIMED_ROWS, None), None):
        raise too_many_untimed(Place(*place))


def _untimed_rows(
    sources: Sequence[Any], exports: TagChannels | None, good: frozenset[str]
) -> Iterator[tuple[str, int]]:
    for source in sources:
        with suppress(InputError), _opened(source, exports) as table:  # reading it will report that
            if names_addresses(table.header[1]):
                yield from zip(repeat(table.file), untimed_lines(table, good))


def _most_rows(source: Any) -> int:
    """A row takes ten bytes at least."""
    with suppress(OSError, TypeError, ValueError):
        return Path(source).stat().st_size // 10 if isinstance(source, str | os.PathLike) else len(source)
    return 0
