"""Reads an export with a tag map, a block of rows at a time."""

import itertools
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats.series.channels import ROUNDING
from rdm_pyomo.formats.series.scratch import RAW, Integers
from rdm_pyomo.formats.table import contents
from rdm_pyomo.formats.table.cells import COMMENT, RawTable, RowBlock, RowCoder, clean, key
from rdm_pyomo.formats.table.days import with_row_for_each_reading
from rdm_pyomo.formats.table.headings import suggests_note
from rdm_pyomo.formats.table.layout import ExportLayout, find_layout, later_ids
from rdm_pyomo.formats.table.numbers import BlockNumbers
from rdm_pyomo.formats.table.quality import flaw_in_note, flaw_in_word, switch_state
from rdm_pyomo.formats.table.roles import QUALITY_ROLES, begin_table, unread_warning
from rdm_pyomo.formats.table.routes import NOWHERE, Routes
from rdm_pyomo.formats.table.targets import TagChannels, Target

_GOOD = _NO_TIME = -1


def read_export(
    table: RawTable, targets: TagChannels, reopen: Callable[[], AbstractContextManager[RawTable]]
) -> list[str]:
    """Hand an export's readings to the series, and return warnings about the table as a whole.

    `reopen` opens the table a second time, in case its column of ids shows only further down.
    """

    def look_on() -> int | None:
        with reopen() as again:
            return later_ids(with_row_for_each_reading(again, targets.tags.rules), targets.tags)

    table = with_row_for_each_reading(table, targets.tags.rules)
    found = find_layout(table, targets.tags, targets.readings.options, look_on)
    if found is None:
        return [f"{table.file}: the table has no readings."]
    layout, blocks = found
    reader = _ExportReader(table, layout, targets)
    for block in blocks:
        reader.read(block)
    return reader.finish(Place(table.file, table.header[0]))


class _ExportReader:
    def __init__(self, table: RawTable, layout: ExportLayout, targets: TagChannels) -> None:
        self._name, self._layout, self._targets = table.file, layout, targets
        self._readings, self._series = targets.readings, targets.readings.series
        roles = layout.roles
        self._file = begin_table(table, roles.clock, self._readings, is_export=True)
        self._stamps = RowCoder(table.file, roles.clock.columns, self._stamp)
        self._routes = Routes(table, layout, targets)
        self._numbers = BlockNumbers(table.file, table.delimiter, self._series.reason)
        self._qualities = roles.qualities(layout.titles, self._readings.options.good)
        # A column of flags or notes may be blank in the first rows, so all columns of text are watched.
        watched = [k for k in roles.others if k not in layout.values or k in layout.empty]
        self._flaws = {
            k: RowCoder(table.file, [k], partial(self._flaw, k)) for k in [*self._qualities, *watched]
        }
        self._judges = {k: (*layout.serving(k, *QUALITY_ROLES), *watched) for k in layout.values}
        self._multipliers = {k: found for k in layout.values if (found := layout.serving(k, "multiplier"))}
        self._has_mapped = False

    def read(self, block: RowBlock) -> None:
        stamps = self._stamps.of(block)
        if (is_timed := stamps != _NO_TIME).sum() < len(stamps):
            for k in np.flatnonzero(~is_timed).tolist():
                self._check_untimed(block.row(k), Place(self._name, int(block.lines[k])))
            block, stamps = block.only(is_timed), stamps[is_timed]
        if not len(stamps):
            return
        columns, numbers = self._routes.of(block)
        is_mapped = numbers != NOWHERE
        if not (mapped_count := np.count_nonzero(is_mapped)):
            return
        self._has_mapped = True

        def mapped(of_rows: np.ndarray) -> np.ndarray:
            spread = np.broadcast_to(of_rows, numbers.shape)
            return spread.ravel() if mapped_count == spread.size else spread[is_mapped]

        target, lines = self._targets[mapped(numbers)], mapped(block.lines)
        cells, raw, reasons = self._numbers.read(block, columns, is_mapped)
        if len(worded := np.flatnonzero((target.is_switch > 0) & np.isnan(raw))):
            raw[worded] = [switch_state(text) for text in cells[worded].strings()]
        if self._multipliers:
            multipliers = mapped(self._multipliers_of(block, columns))
            self._refuse_double_scale(multipliers, target, lines)
            reasons[np.isnan(multipliers) & ~np.isnan(raw)] = self._series.reason("no multiplier")
            raw = raw * multipliers
            self._note_multipliers(multipliers, target)
        if (flaws := self._flaws_of(block, columns)) is not None:
            is_flawed = (flaws := mapped(flaws)) != _GOOD
            raw[is_flawed], reasons[is_flawed] = math.nan, flaws[is_flawed]
        records = np.empty(len(raw), RAW)
        records["channel"], records["stamp"], records["line"] = target.channel, mapped(stamps), lines
        records["lower"], records["upper"] = self._ends(raw, reasons, target)
        self._series.extend(records)

    def _ends(self, raw: Floats, reasons: Floats, target: Target) -> tuple[Floats, Floats]:
        """The two ends of raw × scale + offset, which are as far apart as its rounding needs."""
        product = raw * target.scale
        values = product + target.offset
        slack = ROUNDING * (np.abs(product) + np.abs(target.offset))
        is_impossible = values < target.least
        if target.is_switch.any():
            slack[target.is_switch > 0] = 0
            is_impossible |= (target.is_switch > 0) & ~np.isin(values, (0, 1)) & ~np.isnan(values)
        if is_impossible.any():
            values[is_impossible], reasons[is_impossible] = math.nan, self._series.reason("impossible value")
        zeros = target.channel[(values == 0) & (target.is_exact_at_zero > 0)]
        self._targets.zeros.update(dict.fromkeys(np.unique(zeros).astype(int).tolist()))
        return values - slack, np.where(np.isnan(values), reasons, values + slack)

    def _flaws_of(self, block: RowBlock, columns: Sequence[int]) -> Integers | None:
        """The reason against each cell of the columns; None if there is none at all."""
        found = {k: flaws for k, codes in self._flaws.items() if (flaws := codes.of(block)).max() != _GOOD}
        if not found:
            return None
        worst = np.full((len(columns), len(block)), _GOOD)
        for row, column in zip(worst, columns, strict=True):
            for k in filter(found.__contains__, self._judges[column]):
                np.maximum(row, found[k], out=row)
        return worst

    def _multipliers_of(self, block: RowBlock, columns: Sequence[int]) -> Floats:
        read = {}
        for k in set(itertools.chain.from_iterable(self._multipliers.values())):
            cells, values, _ = self._numbers.read(block, [k], np.ones((1, len(block)), bool))
            values[cells.starts == cells.ends] = 1
            read[k] = np.where(values > 0, values, math.nan)
        ones = np.ones(len(block))
        return np.array(
            [math.prod((read[k] for k in self._multipliers.get(each, ())), start=ones) for each in columns]
        )

    def _note_multipliers(self, multipliers: Floats, target: Target) -> None:
        """Each channel remembers its least and its greatest multiplier, on which its tolerance depends."""
        is_known = ~np.isnan(multipliers)
        pairs = np.unique(target.channel[is_known] + 1j * multipliers[is_known])
        for pair in pairs.tolist():
            self._series.channels[int(pair.real)].note_multiplier(pair.imag)

    def _refuse_double_scale(self, multipliers: Floats, target: Target, lines: np.ndarray) -> None:
        if len(twice := np.flatnonzero((multipliers != 1) & (multipliers == np.abs(target.scale)))):
            name = self._series.channels[int(target.channel[twice[0]])].meter
            raise InputError(
                f"{Place(self._name, int(lines[twice[0]]))}: {name} has the multiplier "
                f"{multipliers[twice[0]]:g} both here and as its scale in the tag map; leave the scale "
                f"blank, or remove the column"
            )

    def _stamp(self, cells: list[str], line: int) -> int:
        try:
            return self._series.stamps.number(self._layout.roles.clock.read(cells), self._file, line)
        except InputError:
            return _NO_TIME

    def _check_untimed(self, cells: list[str], place: Place) -> None:
        """A row with no time is wrong, unless it is blank, a comment, the header again, units or a total."""
        layout, texts = self._layout, [clean(cell) for cell in cells]
        if (
            not any(texts)
            or COMMENT.match(cells[0])
            or list(map(key, texts)) == list(map(key, layout.titles))
        ):
            return
        if sum(bool(text) and text in layout.titles for text in texts) > 1:
            raise InputError(f"{place}: another header starts here; put that table in a file of its own")
        if not any(contents.is_number(texts[k]) for k in layout.values):
            units = [(contents.unit_of_remark(texts[k]), layout.units[k]) for k in layout.values]
            if any(unit and unit != known for unit, known in units):
                raise InputError(f"{place}: other units start here; put those rows in a file of their own")
            return
        assert layout.roles.clock.stamp
        if not any(map(str.isdigit, layout.roles.clock.stamp.text(cells))):
            self._readings.skip(place, "the row has no time")
            return
        with self._readings.problems.gathered(place):
            self._series.stamps.number(layout.roles.clock.read(cells), self._file, place.line)

    def _flaw(self, column: int, cells: list[str], _: int) -> int:
        if column in self._qualities:
            flaw = self._qualities[column].flaw(cells[column])
        else:
            is_note = suggests_note(self._layout.titles[column])
            # In a wide table, a column that says `Bad` may be an unmapped tag whose meter is dead.
            may_be_tag = column in self._layout.values and not is_note
            flaw = ("" if may_be_tag else flaw_in_word(cells[column])) or flaw_in_note(cells[column], is_note)
        return self._series.reason(flaw) if flaw else _GOOD

    def finish(self, header: Place) -> list[str]:
        layout, problems = self._layout, self._readings.problems
        for place, doubt in self._numbers.marks.doubts():
            problems.add(place, doubt)
        for doubt in filter(None, (quality.doubt() for quality in self._qualities.values())):
            problems.add(header, doubt)
        if not self._has_mapped:
            where = "headings" if layout.ids is None else f"ids, in the column '{layout.titles[layout.ids]}',"
            return [f"{self._name}: none of its {where} has a mapping, so it gave no readings."]
        passed = [
            layout.titles[k] for k in layout.roles.others if k not in (*layout.values, *layout.channels)
        ]
        passed += [] if layout.ids is None else self._routes.unread_columns()
        return unread_warning(self._name, passed)
