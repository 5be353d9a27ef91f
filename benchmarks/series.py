"""Time quarter-hours on the IEEE 123-node feeder: one worker beside the first release, and beside two.

    python benchmarks/series.py [--times 24]

The cost of each further time is a whole run's, less that of a run of two times. Two cores must be idle.
"""

import argparse
import csv
import filecmp
import math
import re
import sys
import tempfile
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import pandas as pd
from timing import CHECKOUT, Job, first_release, timed

from rdm_pyomo import read_scenario
from rdm_pyomo.analysis.study.samples import Sampler
from rdm_pyomo.grid.measurement import Address

FEW = 2


def write_day(path: Path, feeder: Path, times: int) -> None:
    """Loads swing between 50% and 100% of nominal, and the bundled meters read each drawn state."""
    scenario = read_scenario(feeder)
    with path.open("w", newline="", encoding="utf-8") as stream:
        table = csv.writer(stream)
        table.writerow(("time", *Address._fields, "lower", "upper"))
        for number in range(times):
            level = 0.75 - 0.25 * math.cos(2 * math.pi * number / times)
            legs = tuple(
                replace(leg, kw=level * leg.kw, kvar=level * leg.kvar) for leg in scenario.network.legs
            )
            sample = Sampler(replace(scenario, network=replace(scenario.network, legs=legs)), 1).draw(number)
            moment = datetime(2026, 5, 14) + number * timedelta(minutes=15)
            table.writerows(
                (moment, *row.address, row.lower, row.upper) for row in sample.scenario.measurements
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--times", type=int, default=24, help="quarter-hours")
    times = parser.parse_args().times
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        release = first_release(folder)
        bundled, feeder = release / "data" / "ieee123.dat", folder / "feeder.dat"
        # In the release's own format, which both can read.
        text = re.sub(r"(?ms)^param measurements:.*?^;\n", "", bundled.read_text(encoding="utf-8"))
        feeder.write_text(text, encoding="utf-8")
        for count in (FEW, times):
            write_day(folder / f"{count}.csv", bundled, count)

        def job(tree: Path, workers: int, out: str, count: int) -> Job:
            flags = "--measurements", folder / f"{count}.csv", "--workers", workers, "--out", folder / out
            return Job(("-m", "rdm_pyomo", "solve", feeder, *flags), tree)

        ways = (release, 1, "before"), (CHECKOUT, 1, "1"), (CHECKOUT, 2, "2")
        runs = timed(*(job(*way, count) for way in ways for count in (FEW, times)))
        before, one, two = (
            (many.seconds - few.seconds) / (times - FEW)
            for few, many in zip(runs[::2], runs[1::2], strict=True)
        )
        if not filecmp.cmp(folder / "1" / "bounds.csv", folder / "2" / "bounds.csv", shallow=False):
            sys.exit("one worker and two gave different bounds")
        wider = voltage_width(folder / "1") / voltage_width(folder / "before")
    print(f"Each further time takes {one:.2f} s, and took {before:.2f} s: {before / one:.2f} times as fast.")
    print(f"Voltages are {wider:.3f} times as wide as they were.")
    print(f"Two workers are {one / two:.2f} times as fast as one, with identical bounds.")


def voltage_width(out: Path) -> float:
    bounds = pd.read_csv(out / "bounds.csv").query("quantity == 'v'")
    return float((bounds.upper - bounds.lower).sum())


if __name__ == "__main__":
    main()
