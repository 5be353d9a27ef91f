"""How a series grows with its length, and how it shares two cores. The cores must be idle.

    python benchmarks/series.py [growth] [workers]

growth   a week and ten weeks of half-hours on ieee13-paper, with all result files
workers  a day of half-hours on ieee123-paper, with one worker and with two
"""

import filecmp
import sys
import tempfile
from pathlib import Path

from timing import CASES, Job, check_shared, run_once, script_output, solve, timed

DAY = 48  # half-hours
WEEK = 7 * DAY


def series_job(folder: Path, case: str, times: int, workers: int) -> Job:
    table = folder / f"{case}-{times}.csv"
    if not table.exists():
        script_output("workloads.py", "series", CASES / case, times, table)
    flags = "--measurements", table, "--workers", workers
    return solve(CASES / case / "network.dss", *flags, out=folder / str(workers))


def growth(folder: Path) -> None:
    week, ten = (run_once(series_job(folder, "ieee13-paper", weeks * WEEK, 2)) for weeks in (1, 10))
    print(f"A week takes {week}, and ten weeks take {ten}.")
    time, memory = ten.seconds / week.seconds, ten.megabytes / week.megabytes
    print(f"That is {time:.1f} times the time and {memory:.2f} times the memory.", flush=True)


def workers(folder: Path) -> None:
    one, two = timed(*(series_job(folder, "ieee123-paper", DAY, count) for count in (1, 2)))
    if not filecmp.cmp(folder / "1" / "bounds.csv", folder / "2" / "bounds.csv", shallow=False):
        sys.exit("One worker and two gave different bounds.")
    print(f"A day takes {one} with one worker, and {two} with two. The bounds are identical.", flush=True)


def main(names: list[str]) -> None:
    suites = {"growth": growth, "workers": workers}
    if not set(names) <= set(suites):
        sys.exit(__doc__)
    check_shared()
    with tempfile.TemporaryDirectory() as folder:
        for name in names or suites:
            suites[name](Path(folder))


if __name__ == "__main__":
    main(sys.argv[1:])
