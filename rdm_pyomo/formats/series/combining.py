"""Several tagged channels at one address: an import and its export, parts of a sum, or redundant meters."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.series.channels import Channel, Samples
from rdm_pyomo.formats.series.scratch import Integers, ScratchFile
from rdm_pyomo.grid.addresses import POWER_QUANTITIES
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.wording import Assumption

_SHARED_TIMES = 0.1  # the share of their times that two tariffs may both have, as when one takes over
_NETTED = "The two channels of {} are an import and an export, and were netted."
_TARIFFS = (
    "The summed channels of {} take turns, as tariffs do, so a channel with no row at a time counts as zero."
)
_REMEDY = (
    "If they are parts of one flow, such as tariffs, write `sum` in a column `combine` of the tag map, with "
    "a scale of -1 for an export"
)


class ChannelReadings(NamedTuple):
    """A channel's good readings in the unit of its address, with their tolerance."""

    channel: Channel
    samples: Samples
    row_times: Integers  # at which its cell is not blank, whether it is good or bad


#: Readings of one address, and the channels that they come from.
Combined = tuple[list[Channel], Samples]


class Combiner:
    """Passes most channels straight through, and holds back those that share an address."""

    def __init__(self, channels: Sequence[Channel]) -> None:
        self._groups: dict[Address, list[Channel]] = defaultdict(list)
        for channel in channels:
            if channel.is_summed or (channel.meter and channel.address.quantity in POWER_QUANTITIES):
                self._groups[channel.address].append(channel)
        self._inferred: dict[str, list[Address]] = defaultdict(list)
        self.warnings: list[str] = []

    def assumptions(self) -> list[Assumption]:
        return [Assumption(claim, addresses) for claim, addresses in self._inferred.items()]

    def combined(self, readings: Iterable[ChannelReadings]) -> Iterator[Combined]:
        """Raises InputError if the channels of one meter at one address contradict each other."""
        scratch = ScratchFile()
        waiting: dict[Address, list[Callable[[], ChannelReadings]]] = defaultdict(list)
        for each in readings:
            group = self._groups.get(each.channel.address, [])
            if each.channel in group and (len(group) > 1 or each.channel.direction):
                waiting[each.channel.address].append(_set_aside(each, scratch))
            else:
                yield [each.channel], each.samples
        for address, fetches in waiting.items():
            parts = [fetch() for fetch in fetches]
            if summed := [part for part in parts if part.channel.is_summed]:
                yield from self._sum(summed, [each for each in self._groups[address] if each.is_summed])
            others = [part for part in parts if not part.channel.is_summed]
            if others and _are_import_and_export(others):
                yield from self._net(others)
            else:
                self._check_agreement(others)
                yield from (([part.channel], part.samples) for part in others)

    def _net(self, parts: list[ChannelReadings]) -> Iterator[Combined]:
        """An import and an export can only be netted at the times that both have."""
        one_way = []
        for channel, samples, _ in parts:
            is_reversed = samples.upper < 0 if channel.direction > 0 else samples.lower > 0
            channel.skipped["negative import or export"] += int(is_reversed.sum())
            one_way.append(samples[~is_reversed])
        total = _added(*one_way) if len(parts) == 2 else one_way[0][:0]
        for part, samples in zip(parts, one_way, strict=True):
            part.channel.skipped["only one of import and export"] += len(samples) - len(total)
        if len(total):
            self._inferred[_NETTED].append(parts[0].channel.address)
            yield [part.channel for part in parts], total

    def _sum(self, parts: list[ChannelReadings], mapped: list[Channel]) -> Iterator[Combined]:
        """The sum at the times at which no part is missing. A tariff that is not in force is not missing."""
        parts = [part for part in parts if len(part.row_times)]
        present = [part.channel for part in parts]
        absent = [channel for channel in mapped if channel not in present]
        tariff_sets = _tariff_sets(parts)
        if not parts:
            return
        total = _in_turn(tariff_sets[0])
        for tariffs in tariff_sets[1:]:
            total = _added(total, _in_turn(tariffs))
        if not all(_is_idle_tariff(channel, present) for channel in absent):
            total = total[:0]
        elif absent or len(tariff_sets) < len(parts):
            self._inferred[_TARIFFS].append(present[0].address)
        for channel, samples, _ in parts:
            channel.skipped["another part of the sum is missing"] += int(
                (~np.isin(samples.time, total.time)).sum()
            )
        yield present, total

    def _check_agreement(self, parts: list[ChannelReadings]) -> None:
        """Channels that are not combined all hold, so they should agree."""
        for first, second in combinations(parts, 2):
            one, other = _at_shared_times(first.samples, second.samples)
            is_apart = (one.lower > other.upper) | (other.lower > one.upper)
            if 2 * is_apart.sum() <= len(is_apart):
                continue
            problem = (
                f"{second.channel.place}: {first.channel.meter} and {second.channel.meter} are both mapped "
                f"to {first.channel.address}, and disagree at most of their times. {_REMEDY}"
            )
            if first.channel.device == second.channel.device:
                raise InputError(problem)
            self.warnings.append(f"{problem}.")
            return


def _set_aside(readings: ChannelReadings, scratch: ScratchFile) -> Callable[[], ChannelReadings]:
    channel, fetch = readings.channel, readings.samples.set_aside(scratch)
    start, count = scratch.put(readings.row_times.copy()), len(readings.row_times)
    return lambda: ChannelReadings(channel, fetch(), scratch.get(start, np.dtype(np.int64), 0, count))


def _at_shared_times(first: Samples, second: Samples) -> tuple[Samples, Samples]:
    _, of_first, of_second = np.intersect1d(first.time, second.time, assume_unique=True, return_indices=True)
    return first[of_first], second[of_second]


def _added(first: Samples, second: Samples) -> Samples:
    first, second = _at_shared_times(first, second)
    return first.with_ends(first.lower + second.lower, first.upper + second.upper).scaled(1, 1)


def _are_import_and_export(parts: list[ChannelReadings]) -> bool:
    """Opposite scales may also belong to two meters that count one flow in opposite directions.

    Once scaled, such meters read much the same, whereas an import and an export have opposite signs.
    """
    if not all(part.channel.direction for part in parts):
        return False
    if len(parts) == 1 or not all(len(part.samples) for part in parts):
        flows = np.concatenate([part.channel.direction * part.samples.middles for part in parts])
        return 2 * (flows < 0).sum() <= len(flows)
    one, other = (each.middles for each in _at_shared_times(parts[0].samples, parts[1].samples))
    larger = np.maximum(np.abs(one), np.abs(other))
    return bool(2 * (np.abs(one - other) < larger / 2).sum() <= (larger > 0).sum())


def _is_idle_tariff(absent: Channel, present: list[Channel]) -> bool:
    """Whether a part of a sum that has no rows at all is a tariff that was never in force.

    Its name must suggest a tariff, and so must that of a part which has rows and counts the same way.
    """
    return absent.is_tariff and any(other.is_tariff and other.scale * absent.scale > 0 for other in present)


def _tariff_sets(parts: list[ChannelReadings]) -> list[list[ChannelReadings]]:
    """The parts in sets whose members take turns. A part that takes turns with no other is a set of one."""
    sets: list[list[ChannelReadings]] = []
    for part in parts:
        for members in sets:
            if all(_take_turns(part, member) for member in members):
                members.append(part)
                break
        else:
            sets.append([part])
    return sets


def _take_turns(one: ChannelReadings, other: ChannelReadings) -> bool:
    """Whether two channels of one meter, or of one file, count in one direction and at different times."""
    shared = len(np.intersect1d(one.row_times, other.row_times))
    share_a_file = bool(np.isin(one.samples.files[:1], other.samples.files).any())
    is_related = one.channel.device == other.channel.device or share_a_file
    return (
        is_related
        and one.channel.scale * other.channel.scale > 0
        and shared <= _SHARED_TIMES * min(len(one.row_times), len(other.row_times))
    )


def _in_turn(tariffs: list[ChannelReadings]) -> Samples:
    """The sum of whichever tariffs have a row at each time, unless one of those rows is bad."""
    if len(tariffs) == 1:
        return tariffs[0].samples
    columns = zip(*(vars(each.samples).values() for each in tariffs), strict=True)
    joined = Samples(*map(np.concatenate, columns))
    joined = joined[np.argsort(joined.time, kind="stable")]
    starts = np.flatnonzero(joined.is_new())
    ends = (np.add.reduceat(each, starts) for each in (joined.lower, joined.upper))
    total = joined[starts].with_ends(*ends).scaled(1, 1)
    bad_times = np.concatenate([np.setdiff1d(each.row_times, each.samples.time) for each in tariffs])
    return total[~np.isin(total.time, bad_times)]
