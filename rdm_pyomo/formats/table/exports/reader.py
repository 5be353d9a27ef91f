"""An export's readings, a block of rows at a time."""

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
from rdm_pyomo.formats.series.stamps import SourceFile
from rdm_pyomo.formats.table import contents
from rdm_pyomo.formats.table.blocks import RowBlock
from rdm_pyomo.formats.table.exports.codes import Codes
from rdm_pyomo.formats.table.exports.days import lengthened
from rdm_pyomo.formats.table.exports.layout import ExportLayout, laid_out, later_ids
from rdm_pyomo.formats.table.exports.routes import NOWHERE, Routes
from rdm_pyomo.formats.table.exports.tags import key
from rdm_pyomo.formats.table.exports.targets import Target, TagChannels
from rdm_pyomo.formats.table.exports.values import Numbers
from rdm_pyomo.formats.table.headings import role_of
from rdm_pyomo.formats.table.quality import Quality, is_bad_word, switch_state
from rdm_pyomo.formats.table.roles import QUALITY_ROLES
from rdm_pyomo.formats.table.rows import COMMENT
from rdm_pyomo.formats.table.source import RawTable, clean

_GOOD = _NO_TIME = -1


def read_export(
    table: RawTable, targets: TagChannels, reopen: Callable[[], AbstractContextManager[RawTable]]
) -> list[str]:
    """Hand its readings to the series, and return warnings about the table as a whole."""

    def look_on() -> int | None:
        with reopen() as again:
            return later_ids(lengthened(again, targets.tags.rules), targets.tags)

    found = laid_out(table, targets.tags, targets.readings.options.good, look_on)
    if found is None:
        return [f"{table.file}: the table has no readings."]
    layout, blocks = found
    reader = _Reader(table, layout, targets)
    for block in blocks:
        reader.read(block)
    return reader.finish(Place(table.file, table.header[0]))


class _Reader:
    def __init__(self, table: RawTable, layout: ExportLayout, targets: TagChannels) -> None:
        self._name, self._layout, self._targets = table.file, layout, targets
        self._readings, self._series = targets.readings, targets.readings.series
        roles, good = layout.roles, self._readings.options.good
        self._file = self._series.stamps.add_file(
            SourceFile(table.file, True, table.delimiter == ";", roles.clock.zone, bool(roles.clock.end))
        )
        assert roles.clock.stamp
        if not roles.clock.end and role_of(layout.titles[roles.clock.stamp.clock]) == "start":
            self._series.converter.note_starts(self._file)
        self._stamps = Codes(table.file, roles.clock.columns, self._stamp)
        self._routes = Routes(table.file, layout, targets)
        self._numbers = Numbers(table.file, table.delimiter, self._series.reason)
        self._qualities = {
            k: Quality(layout.titles[k], roles.of[k], good) for k in roles.having(*QUALITY_ROLES)
        }
        # A column of flags with an unknown heading may be blank for longer than we looked.
        watched = [k for k in roles.others if k not in layout.values]
        self._flaws = {
            k: Codes(table.file, [k], partial(self._flaw, k)) for k in [*self._qualities, *watched]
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
        if not is_mapped.any():
            return
        self._has_mapped = True

        def mapped(of_rows: np.ndarray) -> np.ndarray:
            spread = np.broadcast_to(of_rows, numbers.shape)
            return spread.ravel() if is_mapped.all() else spread[is_mapped]

        target, lines = self._targets[mapped(numbers)], mapped(block.lines)
        cells, raw, reasons = self._numbers.read(block, columns, is_mapped)
        if len(worded := np.flatnonzero((target.is_switch > 0) & np.isnan(raw))):
            raw[worded] = [switch_state(text) for text in cells[worded].strings()]
        if self._multipliers:
            multipliers = mapped(self._multipliers_of(block, columns))
            self._refuse_double_scale(multipliers, target, lines)
            reasons[np.isnan(multipliers) & ~np.isnan(raw)] = self._series.reason("no multiplier")
            raw = raw * multipliers
        if (flaws := self._flaws_of(block, columns)) is not None:
            is_flawed = (flaws := mapped(flaws)) != _GOOD
            raw[is_flawed], reasons[is_flawed] = math.nan, flaws[is_flawed]
        records = np.empty(len(raw), RAW)
        records["channel"], records["stamp"], records["line"] = target.channel, mapped(stamps), lines
        records["lower"], records["upper"] = self._ends(raw, reasons, target)
        self._series.extend(records)

    def _ends(self, raw: Floats, reasons: Floats, target: Target) -> tuple[Floats, Floats]:
        """About raw × scale + offset, as far apart as its rounding needs."""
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
            text, length = self._layout.roles.clock.read(cells)
            return self._series.stamps.number(text, self._file, line, length)
        except InputError:
            return _NO_TIME

    def _check_untimed(self, cells: list[str], place: Place) -> None:
        """A row with no time may be blank, a comment, the header again, units or a total.

        Else it is wrong.
        """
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
            self._series.stamps.number(layout.roles.clock.read(cells)[0], self._file, place.line)

    def _flaw(self, column: int, cells: list[str], _: int) -> int:
        if column in self._qualities:
            flaw = self._qualities[column].flaw(cells[column])
        else:
            flaw = f"marked {text}" if is_bad_word(text := clean(cells[column])) else ""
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
        names = ", ".join(filter(None, passed))
        return [f"{self._name}: these columns were not read: {names}."] if names else []
