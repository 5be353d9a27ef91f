"""Time a day of quarter-hours on the IEEE 123-node feeder, with one worker and with two.

    python benchmarks/series.py [--times 96]

Both runs are whole processes, start-up and result files included. Two cores must be idle.
"""

import argparse
import csv
import filecmp
import math
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import psutil

from rdm_pyomo import read_scenario
from rdm_pyomo.analysis.study.samples import Sampler
from rdm_pyomo.formats.dat import dat_text
from rdm_pyomo.grid.measurement import Address

TARGET = 1.6
FEEDER = Path(__file__).resolve().parents[1] / "data" / "ieee123.dat"


def write_day(folder: Path, times: int) -> None:
    """Loads swing between 50% and 100% of nominal, and the bundled meters read each drawn state."""
    scenario = read_scenario(FEEDER)
    (folder / "feeder.dat").write_text(dat_text(replace(scenario, measurements=())), encoding="utf-8")
    with (folder / "day.csv").open("w", newline="", encoding="utf-8") as stream:
        table = csv.writer(stream)
        table.writerow(("time", *Address._fields, "lower", "upper"))
        for number in range(times):
            level = 0.75 - 0.25 * math.cos(2 * math.pi * (number - 16) / 96)
            legs = tuple(
                replace(leg, kw=level * leg.kw, kvar=level * leg.kvar) for leg in scenario.network.legs
            )
            sample = Sampler(replace(scenario, network=replace(scenario.network, legs=legs)), 1).draw(number)
            moment = datetime(2026, 5, 14) + number * timedelta(minutes=15)
            table.writerows(
                (moment, *row.address, row.lower, row.upper) for row in sample.scenario.measurements
            )


def solve(folder: Path, workers: int) -> tuple[float, float]:
    """Seconds, and the peak of all its processes' memory together, in MB."""
    arguments = ["solve", folder / "feeder.dat", "--measurements", folder / "day.csv"]
    arguments += ["--workers", str(workers), "--out", folder / f"out{workers}"]
    start, peak = time.perf_counter(), 0
    run = psutil.Popen([sys.executable, "-m", "rdm_pyomo", *arguments], stdout=subprocess.DEVNULL)
    while run.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, sum(each.memory_info().rss for each in (run, *run.children(recursive=True))))
        time.sleep(0.1)
    if run.returncode:
        sys.exit(f"the run with {workers} workers ended with status {run.returncode}")
    return time.perf_counter() - start, peak / 2**20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--times", type=int, default=96, help="quarter-hours")
    times = parser.parse_args().times
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_day(folder, times)
        seconds = {}
        for workers in (1, 2):
            seconds[workers], memory = solve(folder, workers)
            print(
                f"{times} times, --workers {workers}: {seconds[workers]:.1f} s, {memory:.0f} MB", flush=True
            )
        if not filecmp.cmp(folder / "out1/bounds.csv", folder / "out2/bounds.csv", shallow=False):
            sys.exit("the two runs gave different bounds")
    print(f"Two workers: {seconds[1] / seconds[2]:.2f} times as fast (target {TARGET}), identical bounds.")


if __name__ == "__main__":
    main()
