"""Finds the columns that change what a row means: those of its time, quality, unit and multiplier.

Such a column is either read or refused, since passing over it would misread the table.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats import times
from rdm_pyomo.formats.options import TableOptions
from rdm_pyomo.formats.readings import Readings
from rdm_pyomo.formats.series.stamps import SourceFile
from rdm_pyomo.formats.table import contents
from rdm_pyomo.formats.table.cells import RawTable, clean
from rdm_pyomo.formats.table.clock import Clock, Stamp, find_periods, find_stamps, holds_periods
from rdm_pyomo.formats.table.headings import (
    Role,
    role_of,
    suggested_period,
    suggests_note,
    suggests_value,
    words,
    zone_in_heading,
    zone_in_title,
)
from rdm_pyomo.formats.table.quality import Quality
from rdm_pyomo.wording import Assumption

_TIME_ROLES = ("time", "start", "end")
_MOST_LENGTHS = 4
QUALITY_ROLES: tuple[Role, ...] = ("quality", "good", "bad")


@dataclass(frozen=True)
class Roles:
    """What each column of a table is for, apart from the columns of addresses, ids and values."""

    clock: Clock
    of: dict[int, Role]  # the columns of quality, unit and multiplier
    others: list[int]  # the columns that have no role

    def having(self, *roles: Role) -> list[int]:
        return [k for k, role in self.of.items() if role in roles]

    def qualities(self, titles: Sequence[str], good: frozenset[str]) -> dict[int, Quality]:
        """A judge for each column of quality. `good` has the codes that the user says are good."""
        return {k: Quality(titles[k], self.of[k], good) for k in self.having(*QUALITY_ROLES)}


def begin_table(table: RawTable, clock: Clock, readings: Readings, is_export: bool = False) -> int:
    """Tell `readings` how a table's stamps are to be understood, and return the table's number.

    Raises:
        InputError: The table names a time zone that is not understood.
    """
    file = SourceFile(table.file, is_export, is_export and table.delimiter == ";", has_ends=bool(clock.end))
    titles = table.header[1]
    assumptions = readings.series.stamps.assumptions
    assumptions += table.assumptions
    if not clock.stamp:
        return readings.begin(file)
    if clock.periods:
        title = clean(titles[clock.periods.column])
        assumptions.append(clock.periods.assumption(title))
        file.has_starts = not clock.periods.first or role_of(title) == "start"
    elif is_export and not clock.end:
        file.has_starts = role_of(titles[clock.stamp.clock]) == "start"

    if clock.zone_column is None and (named := _named_zone(table, clock.stamp)):
        line, name = named
        try:
            file.zone = times.zone_meant(name, readings.options.zone)
        except InputError as error:
            raise InputError(f"{Place(table.file, line)}: {error}") from None
        assumptions.append(Assumption(f"Times are in {file.zone} where a heading or title says '{name}'."))
    return readings.begin(file)


def _named_zone(table: RawTable, stamp: Stamp) -> tuple[int, str] | None:
    """The line and the name of a time zone in the stamps' heading, just below it, or else in a title."""
    line, titles = table.header
    named = [(line, zone_in_heading(titles[k])) for k in (stamp.clock, stamp.date)]
    for row in table.first_rows[:1]:
        if stamp.clock < len(row) and not any(map(contents.is_number, row)):  # a row of units
            named.append((line + 1, zone_in_title(row[stamp.clock])))
    for number, (row, following) in enumerate(pairwise([*table.above, []]), 1):
        title = " ".join(map(clean, row))
        if sum(map(bool, row)) > 2 and not zone_in_heading(title):  # headings, with their values below
            pairs = zip(row, following, strict=False)
            title = next((f"Time zone: {cell}" for label, cell in pairs if role_of(label) == "zone"), "")
        named.append((number, zone_in_title(title)))
    return next((each for each in named if each[1]), None)


def unread_warning(file: str, titles: Collection[str]) -> list[str]:
    """The warning that names the columns which were not read. Notes are not meant to be."""
    names = ", ".join(title for title in titles if title and not suggests_note(title))
    return [f"{file}: these columns were not read: {names}."] if names else []


def find_roles(
    titles: Sequence[str],
    columns: Sequence[Sequence[str]],
    taken: Collection[int],
    options: TableOptions,
    named: Mapping[int, contents.TimeForm] | None = None,
    is_wide: bool = False,
) -> Roles:
    """Find each column's role from its heading and its first cells.

    Args:
        titles: The headings.
        columns: The first cells of each column.
        taken: The columns whose meaning is known already.
        options: What the user said of the tables.
        named: For a measurement table, its columns `date` and `time`, if it has any. In such a table, a
            column is never taken for the time because of its cells alone.
        is_wide: Whether the table has a column for each tag, so that any heading may be a tag.

    Raises:
        InputError: A column may change the readings, and cannot be read. The error has no place.
    """
    samples = {k: contents.sample(columns[k]) for k in range(len(titles)) if k not in taken}
    numbered = [k for k, texts in samples.items() if holds_periods(titles[k], texts)]
    forms = _time_forms(titles, samples, named, bool(numbered))
    if not forms or len(numbered) > 1 or set(forms.values()) != {"date"}:
        numbered = []
    stamp, end = find_stamps(titles, columns, forms)
    found: dict[int, Role] = {}
    for k, texts in samples.items():
        if k not in (*forms, *numbered) and (role := _role(titles[k], texts, is_wide)):
            found[k] = role
    if not (is_wide or any(role in QUALITY_ROLES for role in found.values())):
        unknown = (
            k for k in samples if k not in (*forms, *found, *numbered) and not suggests_value(titles[k])
        )
        found |= {k: "quality" for k in unknown if _holds_codes(samples[k], options.good)}
    for k, role in found.items():
        if role == "shift" and any(text.strip("+-0.,") for text in samples[k]):
            raise InputError(
                f"the column '{titles[k]}' may change the values; apply it to them, and remove it"
            )
        if role in _TIME_ROLES and samples[k] and set(forms.values()) <= {"date"} and not is_wide:
            odd = next((text for text in samples[k] if not times.meaning(text)), samples[k][0])
            raise InputError(
                f"the column '{titles[k]}' looks like a time, but '{odd[:40]}' is none; write "
                f"times like 2025-03-14 09:30, or remove the column"
            )
    first = {role: k for k, role in reversed(found.items())}
    interval, periods = first.get("interval"), None
    if numbered and stamp:
        (k,), dates, end = numbered, columns[stamp.date], None
        days = {date for date in set(dates) if times.meaning(clean(date))}  # a row of totals has no date
        cells = {cell for date, cell in zip(dates, columns[k], strict=True) if date in days}
        periods = find_periods(k, titles[k], cells, options.interval if interval is None else 0)
    clock = Clock(
        stamp, end, periods, first.get("zone"), interval, "" if interval is None else titles[interval]
    )
    of = {k: role for k, role in found.items() if role in (*QUALITY_ROLES, "unit", "multiplier")}
    return Roles(clock, of, [k for k in samples if k not in of and k not in clock.columns])


def _time_forms(
    titles: Sequence[str],
    samples: dict[int, list[str]],
    named: Mapping[int, contents.TimeForm] | None,
    has_periods: bool,
) -> dict[int, contents.TimeForm]:
    """The columns that hold times, each with the form in which it has them."""
    forms, unheaded = dict(named or {}), {}
    for k, texts in samples.items():
        role = _headed(titles[k], texts, False)
        if k in forms or role in ("clerical", "interval", "zone", "shift"):
            continue
        form = contents.time_form(texts)
        if form and role in _TIME_ROLES and (form != "count" or role == "time" or role_of(titles[k], True)):
            forms[k] = form
        elif form:
            unheaded[k] = form
        elif role == "time" and not texts and named == {}:
            forms[k] = "moment"
    if "clock" in forms.values() or has_periods:  # then five digits are Excel's number for a day
        counts = [k for k, form in forms.items() if form == "count"]
        forms |= {k: "date" for k in counts if all(text.isdigit() and len(text) == 5 for text in samples[k])}
    written = {k: form for k, form in unheaded.items() if form != "count"}
    if named is not None:
        if written and set(forms.values()) <= {"date"}:
            raise InputError(
                f"the column '{titles[min(written)]}' holds times; name it `time` if the readings hold at "
                f"those, or else remove it"
            )
        return forms
    if {"moment", "count"} & set(forms.values()):  # a date beside a whole stamp is that of something else
        written = {k: form for k, form in written.items() if form != "date"}
    # Any number may look like a time, so one is taken for it only if nothing else is.
    return dict(sorted((forms | written).items())) or dict(list(unheaded.items())[:1])


def _headed(title: str, texts: list[str], is_wide: bool) -> Role | None:
    """The role by the heading. A column `interval` with many different cells holds times, and not lengths."""
    role = role_of(title, is_wide)
    is_varied = len(texts) > _MOST_LENGTHS and suggested_period(title) is not None
    is_time = role == "interval" and (is_varied or contents.holds_ranges(texts))
    return "time" if is_time else role


def _role(title: str, texts: list[str], is_wide: bool) -> Role | None:
    role = _headed(title, texts, is_wide)
    is_numeric = contents.holds_numbers(texts)
    if role in QUALITY_ROLES:
        has_fractions = is_numeric and len(texts) > 20 and not any(map(str.isdigit, texts))
        return None if has_fractions else role
    if contents.holds_units(texts):
        return "unit"
    is_tag = is_wide and (len(words(title)) > 2 or any(map(contents.is_number, texts)))
    if contents.holds_quality(texts) and not is_tag:
        return "quality"
    return None if role == "clerical" else role


def _holds_codes(texts: list[str], good: frozenset[str]) -> bool:
    """Whether cells under an unknown heading are codes of quality.

    They are if the user's good codes or OPC's 192 are among a few others, or if they are the letters of meter
    data formats, in which E is an estimate.
    """
    if "E" in texts and len(texts) > 1 and set(texts) <= set("AEFGNRSVW"):
        return True
    is_few = len(texts) <= 12 and (all(map(str.isdigit, texts)) or not any(map(contents.is_number, texts)))
    return is_few and bool((good or {"192"}).intersection(texts))
