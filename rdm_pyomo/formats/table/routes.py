"""Finds the row of the tag map that applies to each cell of an export."""

from array import array
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

import numpy as np

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats import amounts
from rdm_pyomo.formats.series.scratch import Integers
from rdm_pyomo.formats.table.cells import RawTable, RowBlock, RowCoder, clean, key
from rdm_pyomo.formats.table.headings import suggests_value
from rdm_pyomo.formats.table.layout import ExportLayout
from rdm_pyomo.formats.table.tags import Rule, names_file
from rdm_pyomo.formats.table.targets import TagChannels
from rdm_pyomo.wording import listing

NOWHERE = -1


class Routes:
    """Sorts the rows of one export into kinds, and looks up each kind in the tag map once.

    Rows are of one kind if they have the same id, channel and units. The rows of a wide table have no id.
    """

    def __init__(self, table: RawTable, layout: ExportLayout, targets: TagChannels) -> None:
        file, self._energy = table.file, table.energy
        self._file, self._layout, self._targets = file, layout, targets
        self._is_named = cache(partial(names_file, path=file))
        # A file whose headings are told apart by its name is one meter's, so it takes no other file's rows.
        self._is_one_of_many = layout.ids is None and any(
            name in targets.tags.files for k in layout.values for name in layout.spellings(k)
        )
        naming = [] if layout.ids is None else [layout.ids, *layout.channels]
        self._kinds = RowCoder(file, sorted({*naming, *layout.roles.having("unit")}), self._add_kind)
        self._kind_count = 0
        # The target of each kind of row, for each column and each of the rules that share its cells.
        self._slots: dict[tuple[int, int], array[int]] = {}
        self._by_title = {name: k for k in reversed(layout.values) for name in layout.spellings(k)[::-1]}
        self._by_title |= {layout.spellings(k)[0]: k for k in layout.values}
        named = targets.tags.names
        self._unnamed = [k for k in layout.values if not named.intersection(layout.spellings(k))]

    def of(self, block: RowBlock) -> tuple[list[int], Integers]:
        """The columns that have mapped cells, and for each of them the number of each row's target."""
        kinds = self._kinds.of(block)
        table = np.frombuffer(b"".join(self._slots.values()), np.int64).reshape(-1, self._kind_count)
        return [column for column, _ in self._slots], table.take(kinds, axis=1)

    def unread_columns(self) -> list[str]:
        used = {column for column, _ in self._slots}
        return [self._layout.titles[k] for k in self._unnamed if k not in used] if self._slots else []

    def _add_kind(self, cells: list[str], _: int) -> int:
        found: dict[tuple[int, int], int] = {}
        for column, rule in self._wide_rules() if self._layout.ids is None else self._long_rules(cells):
            slot = next((column, use) for use in range(len(found) + 1) if (column, use) not in found)
            unit, title = self._unit(column, cells, rule), self._layout.titles[column]
            found[slot] = self._targets.number(rule, unit, title, clean(cells[column]), self._energy)
            self._slots.setdefault(slot, array("q", [NOWHERE] * self._kind_count))
        for slot, numbers in self._slots.items():
            numbers.append(found.get(slot, NOWHERE))
        self._kind_count += 1
        return self._kind_count - 1

    def _unit(self, column: int, cells: list[str], rule: Rule) -> str | None:
        """Beside a voltage, VA is the voltage of phase A and not a unit."""
        unit = self._layout.unit(column, cells)
        return None if unit == "VA" and rule.address.quantity == "v" else unit

    def _rules_of(self, tag: str, has_readings: bool = True) -> list[Rule]:
        """The tag's rules that apply to this file. A blank `file` stands for all that are not named."""
        tags = self._targets.tags
        rules = tags.rules.get(tag, [])
        if tag not in tags.files and not self._is_one_of_many:
            return rules
        is_listed = any(map(self._is_named, tags.files.get(tag, ())))
        found = [
            rule
            for rule in rules
            if (self._is_named(rule.file) if rule.file else not (rule.is_bound and is_listed))
            or not (rule.is_bound or self._is_one_of_many)
        ]
        if tag in tags.files and has_readings and not (found or is_listed):
            self._targets.unclaimed[self._file] = None
        return found

    def _wide_rules(self) -> Iterator[tuple[int, Rule]]:
        for column in self._layout.values:
            has_readings = column not in self._layout.empty
            rules = next(
                filter(None, (self._rules_of(tag, has_readings) for tag in self._layout.spellings(column))),
                [],
            )
            yield from ((column, rule) for rule in rules)
            if not rules:
                self._note_unmapped(self._layout.titles[column])

    def _note_unmapped(self, heading: str) -> None:
        is_mapped_elsewhere = key(heading) in self._targets.tags.rules
        self._targets.note_unmapped(f"{Path(self._file).name} {heading}" if is_mapped_elsewhere else heading)

    def _long_rules(self, cells: list[str]) -> list[tuple[int, Rule]]:
        assert self._layout.ids is not None
        tag, channels = clean(cells[self._layout.ids]), [clean(cells[k]) for k in self._layout.channels]
        rules, keys, found = self._rules_of(key(tag)), [key(each) for each in channels], []
        for rule in rules:
            # Each name in the rule's `column` is a heading of values, or a cell that names the channel.
            whole = key(rule.column)
            names = [whole] if whole and whole in (*self._by_title, *keys) else rule.column_keys
            headed = [self._by_title[name] for name in names if name in self._by_title]
            if any(name not in self._by_title and name not in keys for name in names):
                continue
            column = headed[0] if headed else self._only_values(rule)
            has_unit_column = not headed and self._layout.serving(column, "unit")
            if not has_unit_column or _fits(self._unit(column, cells, rule), rule):
                found.append((column, rule))
        if not found:
            self._targets.note_unmapped(" ".join([tag, *channels]) if rules else tag)
        return found

    def _only_values(self, rule: Rule) -> int:
        """The column of values for a rule that names none."""
        titles = self._layout.titles
        columns = self._unnamed or self._layout.values
        likely = [k for k in columns if suggests_value(titles[k])] if len(columns) > 1 else columns
        likely = [k for k in likely if k not in self._layout.empty] or likely
        if len(likely) != 1:
            cause = (
                f"could be in {listing([repr(titles[k]) for k in columns])}"
                if columns
                else "are in no column"
            )
            raise InputError(
                f"the values of {rule.name} {cause}; name one as `column` in the tag map ({rule.place})"
            )
        return likely[0]


def _fits(stated: str | None, rule: Rule) -> bool:
    """Whether a row in this unit can be of the rule's quantity. If not, it is of another channel."""
    try:
        amounts.unit_factor(stated or "", rule.address.quantity, None)
    except InputError:
        return abs(rule.scale) != 1 and not amounts.is_apparent(stated or "")
    return True
