"""What the user is told of how timed readings were taken."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from rdm_pyomo.formats import times
from rdm_pyomo.formats.series.channels import Channel
from rdm_pyomo.formats.series.shelf import Integers
from rdm_pyomo.grid.measurement import Address, Series
from rdm_pyomo.wording import count, listing

_METERS_NAMED = 10
_ONE_SCAN = 2 * times.MINUTE


def on_channels(channels: Sequence[Channel]) -> list[str]:
    """The rows of an ordinary table are named one by one as they are read, so only tags are counted here."""
    tagged = [channel for channel in channels if channel.meter]
    spoilt = sorted((each for each in tagged if each.skipped.total()), key=lambda each: -each.skipped.total())
    sentences = [
        f"Skipped {count(each.skipped.total(), 'reading')} of {each.name}: {reasons_text(each.skipped)}."
        for each in spoilt[:_METERS_NAMED]
    ]
    if rest := spoilt[_METERS_NAMED:]:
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


def reasons_text(skipped: dict[str, int]) -> str:
    return listing([f"{reason} ({number:,})" for reason, number in (+Counter(skipped)).most_common()])


def on_merging(every: int | None, merged: int, netted: Sequence[Address]) -> list[str]:
    sentences = []
    if every:
        sentences.append(
            f"Readings whose stamps are nearest to one multiple of {times.duration_text(every)} hold "
            f"together."
            + " Where a meter has several there, a range that covers them all is used."
            * bool(merged)
        )
    if netted:
        sentences.append(
            f"The two channels of {listing(netted)} are an import and an export, and were netted."
        )
    return sentences


def on_scans(series: Series, moments: Integers) -> list[str]:
    """Stamps moments apart with different meters are likely one scan."""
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
