"""Shared by the tests of the .dat format."""

from dataclasses import replace
from pathlib import Path

FROZEN = Path(__file__).parents[1] / "formats" / "format1.dat"
SECOND = FROZEN.with_name("format2.dat")
NEWEST = FROZEN.with_name("format3.dat")


def saved(folder, text):
    path = folder / "feeder.dat"
    path.write_text(text, encoding="utf-8")
    return path


def content(scenario):
    """All that a scenario holds, but for where its rows came from."""
    snapshots = {time: scenario.at(time) for time in scenario.series.times} if scenario.series else {}
    rows = {
        time: [replace(row, place=None) for row in snapshot.measurements]
        for time, snapshot in {None: scenario, **snapshots}.items()
    }
    return replace(scenario, measurements=(), series=None), rows
