"""The warnings and assumptions that tell the user how timed readings were treated."""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence

import numpy as np

from rdm_pyomo.formats import times
from rdm_pyomo.formats.series.channels import Channel
from rdm_pyomo.formats.series.scratch import Integers
from rdm_pyomo.grid.measurement import FROZEN, Series
from rdm_pyomo.wording import Assumption, count, listing

_METERS_NAMED = 10
_ONE_SCAN = 2 * times.MINUTE


def on_channels(channels: Sequence[Channel]) -> list[str]:
    """Warnings about frozen, bad and repeated readings.

    A measurement table's bad rows are named one by one as they are read, so only tags are counted here.
    """
    tagged = [channel for channel in channels if channel.meter]
    with_skips = sorted(
        (each for each in tagged if _has_bad_readings(each)), key=lambda each: -each.skipped.total()
    )
    sentences = _on_frozen(channels) + [
        f"Skipped {count(each.skipped.total(), 'reading')} of {each.name}: {reasons_text(each.skipped)}."
        for each in with_skips[:_METERS_NAMED]
    ]
    if rest := with_skips[_METERS_NAMED:]:
        total = count(sum(each.skipped.total() for each in rest), "more reading")
        sentences.append(
            f"Skipped {total} of {count(len(rest), 'channel')}; the report has each one's coverage."
        )
    if repeated := sum(each.repeated for each in tagged):
        differing = [each.meter for each in tagged if each.differing]
        sentences.append(
            f"{count(repeated, 'reading repeats', 'readings repeat')} an earlier one's tag and time."
            + f" Those of {listing(differing)} differ, so a range that covers both is used." * bool(differing)
        )
    return sentences


def _has_bad_readings(channel: Channel) -> bool:
    return channel.skipped.total() > channel.skipped[FROZEN]


def _on_frozen(channels: Sequence[Channel]) -> list[str]:
    """One sentence for each element that has a frozen channel."""
    by_element: dict[str, list[Channel]] = defaultdict(list)
    for channel in channels:
        if channel.skipped[FROZEN]:
            by_element[channel.address.element].append(channel)
    sentences = [
        f"Frozen at {element}: {listing([each.meter or each.address for each in frozen])} repeated one value "
        f"for implausibly long. Skipped {count(sum(each.skipped[FROZEN] for each in frozen), 'reading')}."
        for element, frozen in list(by_element.items())[:_METERS_NAMED]
    ]
    if rest := list(by_element)[_METERS_NAMED:]:
        sentences.append(f"Meters are also frozen at {listing(rest)}; the report has each one's coverage.")
    if sentences:
        sentences[-1] += " --keep-frozen uses such readings."
    return sentences


def on_files(tags: Collection[str]) -> list[Assumption]:
    return Assumption.about(
        tags,
        "A tag that is in several files is the same meter in all of them: {}. A column `file` in the tag map "
        "can tell them apart.",
    )


def reasons_text(skipped: dict[str, int]) -> str:
    return listing([f"{reason} ({number:,})" for reason, number in (+Counter(skipped)).most_common()])


def on_rounding(every: int, has_merged: bool) -> Assumption:
    claim = (
        f"Readings whose stamps are nearest to one multiple of {times.duration_text(every)} hold together."
    )
    if has_merged:
        claim += " Where a meter has several there, a range that covers them all is used."
    return Assumption(claim)


def on_scans(series: Series, moments: Integers) -> list[str]:
    """A warning if two times are moments apart and have different meters, since they are likely one scan."""
    steps = np.diff(moments)
    if not len(steps) or steps.min() > _ONE_SCAN:
        return []
    first, second = series.times[int(steps.argmin()) :][:2]
    if {row.address for row in series.at(first)} & {row.address for row in series.at(second)}:
        return []
    return [
        f"{first} and {second} have different meters, and each is a snapshot of its own, with gaps. "
        "If they are one scan, join them with --every 1min, or --every 15min."
    ]
