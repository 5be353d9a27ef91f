"""Race the last release on the jobs that take longest, as whole processes that write all their result files.

    python benchmarks/race.py [partial] [full] [series] [uncertain] [large]

With no job named, all are run. The cores must be idle. The feeders are read from ../shared.

partial    three evening times of a low-voltage feeder with 22 unmetered homes, --lines 10%, one worker
full       the same times with every home metered but eight on the wrong phase, so with their diagnosis
series     each further time on ieee123-paper, one worker
uncertain  ieee8500-paper with --lines 10% --taps 1
large      ieee8500-paper
"""

import csv
import re
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from timing import (
    CASES,
    CHECKOUT,
    SHARED,
    Job,
    Run,
    check_shared,
    opendss_seconds,
    release,
    script_output,
    solve,
    timed,
)

EVENING = slice(35, 38)  # of an estate's half-hours: 18:00 to 19:00 on its first day
FEW_TIMES, MANY_TIMES = 2, 26
CONTRADICTORY = 3  # the exit status


class Race:
    """Each public method runs one job in both trees, and returns the lines of its report."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._trees = {"ours": CHECKOUT, "release": release(folder)}

    def partial(self) -> list[str]:
        estate = SHARED / "estates" / "partial"
        network = self._with_true_phases(estate)
        flags = *self._evening(estate), "--measurements", estate / "unmetered.csv"
        return [*_compare(*timed(*self._both(network, *flags))), self._widths()]

    def full(self) -> list[str]:
        estate = SHARED / "estates" / "full"
        jobs = self._both(estate / "network.dss", *self._evening(estate), status=CONTRADICTORY)
        return _compare(*timed(*jobs))

    def series(self) -> list[str]:
        """A further time costs a long run's time less a short run's, over the times between them."""
        case, jobs = CASES / "ieee123-paper", []
        for times in (FEW_TIMES, MANY_TIMES):
            table = self._folder / f"{times}.csv"
            script_output("workloads.py", "series", case, times, table)
            jobs += self._both(case / "network.dss", "--measurements", table, "--workers", 1)
        runs = timed(*jobs)
        ours, theirs = (
            (many.seconds - few.seconds) / (MANY_TIMES - FEW_TIMES)
            for few, many in zip(runs[:2], runs[2:], strict=True)
        )
        one_solve = opendss_seconds(case / "network.dss")
        return [
            f"{theirs / ours:.2f} times as fast for each further time",
            f"this checkout: {1e3 * ours:.0f} ms, as long as {ours / one_solve:,.0f} OpenDSS solves; "
            f"{runs[2].megabytes:.0f} MB",
            f"the release: {1e3 * theirs:.0f} ms, as long as {theirs / one_solve:,.0f} OpenDSS solves; "
            f"{runs[3].megabytes:.0f} MB",
            self._widths(),
        ]

    def uncertain(self) -> list[str]:
        return self._case("ieee8500-paper", "--lines", "10%", "--taps", "1")

    def large(self) -> list[str]:
        return self._case("ieee8500-paper")

    def _case(self, name: str, *flags: str) -> list[str]:
        case = CASES / name
        jobs = self._both(case / "network.dss", "--measurements", case / "measurements.csv", *flags)
        return [*_compare(*timed(*jobs)), self._widths()]

    def _both(self, network: Path, *flags: object, status: int = 0) -> list[Job]:
        return [
            solve(network, *flags, out=self._folder / name, tree=tree, status=status)
            for name, tree in self._trees.items()
        ]

    def _evening(self, estate: Path) -> tuple[object, ...]:
        """Writes a few times of the estate's exports, and returns the flags that read them."""
        times = [row["time"] for row in _rows(estate / "substation.csv")][EVENING]
        flags: list[object] = ["--tags", estate / "tags.csv", "--lines", "10%", "--workers", 1]
        for name in ("ami.csv", "substation.csv"):
            rows = [row for row in _rows(estate / name) if row["time"] in times]
            with (self._folder / name).open("w", newline="", encoding="utf-8") as stream:
                table = csv.DictWriter(stream, rows[0])
                table.writeheader()
                table.writerows(rows)
            flags += ["--measurements", self._folder / name]
        return tuple(flags)

    def _with_true_phases(self, estate: Path) -> Path:
        recorded = (estate / "network.dss").read_text(encoding="utf-8").lower()
        script = [f'redirect "{estate / "network.dss"}"']
        for row in _rows(estate / "true_phases.csv"):
            [bus] = re.findall(rf"edit {re.escape(row['element'])} bus1=(\w+)", recorded)
            script.append(f"edit {row['element']} bus1={bus}.{' abc'.index(row['true'])}")
        (network := self._folder / "true_phases.dss").write_text("\n".join(script), encoding="utf-8")
        return network

    def _widths(self) -> str:
        """Of the two trees' last runs."""
        (ours, rows), (theirs, their_rows) = (_total_widths(self._folder / name) for name in self._trees)
        ratios = ", ".join(f"{quantity} {ours[quantity] / theirs[quantity]:.3f}" for quantity in "vipq")
        return f"widths over the release's: {ratios}; {rows:,} bounds, and it has {their_rows:,}"


def _rows(path: Path) -> Iterator[dict[str, str]]:
    with path.open(encoding="utf-8") as stream:
        yield from csv.DictReader(stream)


def _total_widths(out: Path) -> tuple[dict[str, float], int]:
    """For each quantity, and the number of bounds."""
    totals: dict[str, float] = defaultdict(float)
    count = 0
    for row in _rows(out / "bounds.csv"):
        totals[row["quantity"]] += float(row["upper"]) - float(row["lower"])
        count += 1
    return totals, count


def _compare(ours: Run, theirs: Run) -> list[str]:
    speed, memory = theirs.seconds / ours.seconds, ours.megabytes / theirs.megabytes
    return [
        f"{speed:.2f} times as fast, with {memory:.2f} times the memory",
        f"this checkout: {ours}",
        f"the release: {theirs}",
    ]


def main(names: list[str]) -> None:
    jobs = [name for name in vars(Race) if not name.startswith("_")]
    if not set(names) <= set(jobs):
        sys.exit(__doc__)
    check_shared()
    with tempfile.TemporaryDirectory() as folder:
        race = Race(Path(folder))
        for name in names or jobs:
            print(f"{name}: " + "\n    ".join(getattr(race, name)()), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
