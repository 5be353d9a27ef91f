"""Makes a channel of each row of the tag map that has readings, and reports the rows and tags that do not."""

import itertools
import math
import re
from array import array
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.errors import InputError
from rdm_pyomo.formats import amounts
from rdm_pyomo.formats.readings import Readings, zero_warning
from rdm_pyomo.formats.series.channels import Channel, Energy, EnergyKind
from rdm_pyomo.formats.series.scratch import Integers
from rdm_pyomo.formats.table.cells import key
from rdm_pyomo.formats.table.headings import (
    suggested_direction,
    suggests_register,
    suggests_set_point,
    suggests_tariff,
)
from rdm_pyomo.formats.table.tags import Rule, TagMap, names_file
from rdm_pyomo.grid.addresses import POWER_QUANTITIES
from rdm_pyomo.grid.measurement import CLOSED, PARAMETERS, UNITS, Address
from rdm_pyomo.grid.network import PRODUCING_KINDS
from rdm_pyomo.wording import count, listing

_MOST_UNMAPPED = 100_000
_LEAST = {"v": 0.0, "i": 0.0} | dict.fromkeys(PARAMETERS, 1e-6)


class Target(NamedTuple):
    """For each of some numbers in an export: its channel, and what makes it a reading of that channel."""

    channel: Floats
    scale: Floats
    offset: Floats
    least: Floats  # a lower reading is impossible
    is_switch: Floats
    is_exact_at_zero: Floats  # whether its tolerance is only a percentage


class TagChannels:
    """The channels of one tag map, over all the exports that are read with it."""

    def __init__(self, tags: TagMap, readings: Readings) -> None:
        self.tags, self.readings = tags, readings
        self.has_exports = False
        self.zeros: dict[int, None] = {}  # channels that read an exact zero
        self.unclaimed: dict[str, None] = {}  # files with a tag that has rows for other files only
        self._unmapped: dict[str, None] = {}
        self._rules = list(itertools.chain.from_iterable(tags.rules.values()))
        self._known: dict[Rule, tuple[int, str | None, str]] = {}
        self._table = [array("d") for _ in Target._fields]
        by_address = defaultdict(list)
        for rule in self._rules:
            if not rule.is_summed:
                by_address[rule.address].append(rule)
        self._signs = {rule: signs for rules in by_address.values() for rule, signs in _signs(rules).items()}

    def number(
        self, rule: Rule, stated: str | None, heading: str, cell: str, energy: EnergyKind | None
    ) -> int:
        """The number of a rule's target, which is made when the rule is first used.

        Args:
            rule: The row of the tag map.
            stated: The unit that the export gives, if any.
            heading: That of the column of values.
            cell: The first of the values, as it is printed.
            energy: The kind of energy that the file's format has, if it says.

        Raises:
            InputError: The units disagree. The error gives the cause but no place.
        """
        unit = _unit_of(rule, stated)
        if rule not in self._known:
            added = self._channel(rule, unit, heading, energy)
            added.first_cell = cell
            channel = self.readings.series.add_channel(added)
            quantity, tolerance = rule.address.quantity, rule.tolerance
            facts = (
                _LEAST.get(quantity, -math.inf),
                quantity == CLOSED,
                tolerance.percent > tolerance.absolute == 0,
            )
            for column, value in zip(self._table, (channel, added.scale, added.offset, *facts), strict=True):
                column.append(value)
            self._known[rule] = len(self._known), stated, unit
        number, earlier, earlier_unit = self._known[rule]
        if (stated and earlier and stated != earlier) or unit != earlier_unit:
            raise InputError(
                f"{rule.name} is in {stated or unit} here, but in {earlier or earlier_unit} before; if these "
                f"are two channels, give each a row in the tag map, with its unit as `column`"
            )
        return number

    def _channel(self, rule: Rule, unit: str, heading: str, energy: EnergyKind | None) -> Channel:
        channel = _channel_of(rule, unit, heading, rule.energy or energy, self.readings)
        channel.direction, sign = self._signs.get(rule, (0, 1))
        channel.scale, channel.offset = sign * rule.scale, sign * rule.offset
        channel.device = f"{rule.file * rule.is_bound} {key(rule.tag)}"
        channel.is_summed = rule.is_summed
        channel.is_tariff = rule.is_summed and suggests_tariff(rule.column or rule.tag)
        channel.is_set_point = suggests_set_point(f"{rule.tag} {rule.column}")
        return channel

    def add_missing_parts(self) -> None:
        """Once all exports are read: give an empty channel to each part of a sum that none of them had."""
        for rule in self._rules:
            if rule.is_summed and rule not in self._known:
                self.readings.series.add_channel(self._channel(rule, rule.unit, "", None))

    def __getitem__(self, numbers: Integers) -> Target:
        return Target(*(np.frombuffer(column).take(numbers) for column in self._table))

    def note_unmapped(self, name: str) -> None:
        if name and len(self._unmapped) < _MOST_UNMAPPED:
            self._unmapped[name] = None

    @property
    def has_matched(self) -> bool:
        """Whether any export had a tag that the map has."""
        return bool(self._known)

    def unread(self) -> list[Address]:
        """The addresses of the rules whose tags no export had."""
        return [rule.address for rule in self._rules if rule not in self._known]

    def check_files(self, paths: Sequence[str]) -> list[str]:
        """Warnings about each `file` of the map that is none of the paths.

        That is normal when a day's folder lacks a meter. But if a file has found no row either, a name is
        probably mistyped, and that is a problem.
        """
        absent: dict[str, Rule] = {}
        for rule in self._rules:
            if rule.is_bound and rule.file and rule not in self._known:
                absent.setdefault(rule.file, rule)
        absent = {name: rule for name, rule in absent.items() if not any(names_file(name, p) for p in paths)}
        for name, rule in absent.items() if self.unclaimed else ():
            self.readings.problems.add(
                rule.place,
                f"the file '{name}' matches none of the tables that were given, and no row names "
                f"{listing(self.unclaimed)}; correct the name, or remove the row",
            )
        warning = (
            f"{self.tags.file}: in the column `file`, no table that was given matches {listing(absent)}."
        )
        return [warning] if absent else []

    def warnings(self) -> list[str]:
        sentences = []
        if self._unmapped:
            subject = count(len(self._unmapped), "tag has", "tags have")
            sentences.append(
                f"{subject} no mapping in {self.tags.file}: {listing(self._unmapped)}.{self._hint()}"
            )
        if unused := dict.fromkeys(rule.name for rule in self._rules if rule not in self._known):
            sentences.append(
                f"{count(len(unused), 'mapping has', 'mappings have')} no data: {listing(unused)}."
            )
        if self.zeros:
            sentences.append(zero_warning([self.readings.series.channels[k].name for k in self.zeros]))
        return sentences

    def _hint(self) -> str:
        """A spreadsheet drops the zeros from an id such as 004100, and rounds a long one."""
        for name in (*self._unmapped, *self.tags.rules):
            if re.fullmatch(r"\d[.,]\d+e\+\d\d", key(name)):
                return f" A spreadsheet seems to have rounded the id '{name}'; save that column as text."
        bare = {name.lstrip("0"): name for name in self.tags.rules}
        for name in self._unmapped:
            if key(name) not in self.tags.rules and (other := bare.get(key(name).lstrip("0"))):
                return f" Names are text: '{name}' is not '{other}'."
        return ""


def _unit_of(rule: Rule, stated: str | None) -> str:
    """The unit of raw × scale + offset. A unit that the export states is that of its raw numbers."""
    mapped = amounts.unit_named(rule.unit)
    is_converted = abs(rule.scale) != 1 or rule.offset != 0
    if not stated or stated == mapped or not UNITS[rule.address.quantity]:
        return rule.unit
    if amounts.is_apparent(stated):
        raise InputError(
            f"{rule.name} is in {stated} here, which is apparent power or energy, so it is no reading of "
            f"{rule.address.quantity}; remove its row from the tag map ({rule.place})"
        )
    if not rule.unit and not is_converted:
        return stated
    if is_converted and (mapped or not amounts.is_energy(stated)):
        return rule.unit
    raise InputError(
        f"{rule.name} is in {stated} here, but the tag map has {rule.unit or 'no unit'} for it "
        f"({rule.place}); give that unit there, or a scale that converts it"
    )


def _signs(rules: Sequence[Rule]) -> dict[Rule, tuple[int, int]]:
    """For the import and the export of one address: each one's direction, and a sign to apply to its scale.

    They are told by scales of opposite sign, or else by their names.
    """
    if len(rules) != 2 or rules[0].address.quantity not in POWER_QUANTITIES:
        return {}
    if rules[0].scale * rules[1].scale < 0:
        return {rule: (1 if rule.scale > 0 else -1, 1) for rule in rules}
    flip = -1 if rules[0].address.element.partition(".")[0] in PRODUCING_KINDS else 1
    ways = [flip * (suggested_direction(rule.column) or suggested_direction(rule.tag)) for rule in rules]
    if sorted(ways) != [-1, 1]:
        return {}
    return {
        rule: (way * int(math.copysign(1, rule.scale)), way) for rule, way in zip(rules, ways, strict=True)
    }


def _channel_of(
    rule: Rule, unit: str, heading: str, energy: EnergyKind | None, readings: Readings
) -> Channel:
    if rule.address.quantity == CLOSED:
        return Channel(rule.address, rule.name, rule.place)
    span = rule.tolerance.factors
    if factor := readings.names.unit_factor(rule.address, unit):
        span = amounts.scaled(span, factor)
    absolute = amounts.outward((rule.tolerance.absolute, rule.tolerance.absolute))[1]
    channel = Channel(rule.address, rule.name, rule.place, absolute, amounts.outward(span))
    if amounts.is_energy(unit):
        is_named_register = suggests_register(f"{rule.name} {heading}")
        sizes = readings.sizes.at(rule.address), readings.sizes.total
        column = f"{heading} {rule.column}"
        channel.energy = Energy(*sizes, energy, is_named_register, rule.interval, rule.stamp, column)
    return channel
