"""Take the timings of docs/performance.md. The cores must be idle, and the feeders are read from ../shared.

    python benchmarks/speed.py [--race] [SUITE ...]

With no suite named, all are run. Each run is a whole `rdm-pyomo solve` that writes all of its result files.
With --race, the suites marked * also run the last release, and compare its time, memory and widths.

  cases          the smaller reference cases
  uncertain      the reference cases with uncertain lines and taps, beside their exact twins
* large          ieee8500-paper
* rough          ieee8500-paper with --lines 10% --taps 1
  smart          the 8500-node feeder with a meter at every customer
  scaling        generated feeders of 300 and 3,000 buses
  paper          the method `paper` beside `rdm`
* series         each further time on ieee123-paper, with one worker
* estate         three evening times of a low-voltage feeder with 22 unmetered homes, with --lines 10%
* contradictory  the same times with every home metered but eight on the wrong phase, so with their diagnosis
  workers        a day of half-hours on ieee123-paper, with one worker and with two
  growth         a week and ten weeks of half-hours on ieee13-paper
  live           `Estimator.estimate` beside power-grid-model's estimator
"""

import csv
import filecmp
import json
import re
import statistics
import subprocess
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
    compile_tree,
    opendss_seconds,
    release,
    run_once,
    script_output,
    solve,
    timed,
)

Lines = Iterator[str]

RACED = ("large", "rough", "series", "estate", "contradictory")
SMALL = ("ieee13-paper", "ieee33-paper", "ieee33-meshed", "ieee34-paper", "ieee37-paper", "ieee123-field")
UNCERTAIN_TWINS = {
    "ieee123-paper": ("ieee123-lines", "ieee123-taps", "ieee123-smart"),
    "eulv-field": ("eulv-smart",),
}
FEW_TIMES, MANY_TIMES = 2, 26
DAY = 48  # half-hours
CONTRADICTORY = 3  # the exit status


class Bench:
    """Each public method is a suite, and yields the lines of its report."""

    def __init__(self, folder: Path, races: bool) -> None:
        self._folder, self._races = folder, races
        self._trees = {"ours": CHECKOUT} | ({"release": release(folder)} if races else {})
        for tree in self._trees.values():
            compile_tree(tree)

    def cases(self) -> Lines:
        for case in SMALL:
            yield f"{case}: {run_once(self._case(case))}; {self._score(case)}"
        for case in ("ieee123-paper", "eulv-field"):
            (run,) = timed(self._case(case))
            yield f"{case}: {run}; {self._score(case)}; {_price(run, case)}"

    def uncertain(self) -> Lines:
        for exact, cases in UNCERTAIN_TWINS.items():
            plain, *runs = timed(*map(self._case, (exact, *cases)))
            for case, run in zip(cases, runs, strict=True):
                yield f"{case}: {run}; {self._score(case)}; {_over(run, plain, exact)}"

    def large(self) -> Lines:
        case = "ieee8500-paper"
        runs = timed(*self._in_each_tree(*_files_of(case)))
        yield f"{runs[0]}; {self._score(case, 'ours')}; {_price(runs[0], case)}"
        yield from self._against_release(runs)

    def rough(self) -> Lines:
        runs = timed(*self._in_each_tree(*_files_of("ieee8500-paper"), "--lines", "10%", "--taps", 1))
        yield str(runs[0])
        yield from self._against_release(runs)

    def smart(self) -> Lines:
        run, widths = self._drawn(CASES / "ieee8500-paper" / "network.dss", "smart")
        yield f"{run}; {widths}"

    def scaling(self) -> Lines:
        small, widths = self._drawn(self._folder / "radial.dss", 300)
        yield f"300 buses: {small}; {widths}"
        large, widths = self._drawn(self._folder / "radial.dss", 3000)
        yield f"3,000 buses: {large}; {widths}; {_over(large, small, '300 buses')}"

    def paper(self) -> Lines:
        case = "ieee33-paper"
        plain, run = timed(*(self._case(case, "--method", name) for name in ("rdm", "paper")))
        yield f"{case}: {run}; {self._score(case)}; {_over(run, plain, 'rdm')}"

    def series(self) -> Lines:
        """A further time costs a long run's time less a short run's, over the times between them."""
        case, count = "ieee123-paper", len(self._trees)
        jobs = [self._in_each_tree(*self._half_hours(case, times, 1)) for times in (FEW_TIMES, MANY_TIMES)]
        runs = timed(*jobs[0], *jobs[1])
        further = [
            Run(
                (many.seconds - few.seconds) / (MANY_TIMES - FEW_TIMES),
                (many.cpu_seconds - few.cpu_seconds) / (MANY_TIMES - FEW_TIMES),
                many.megabytes,
            )
            for few, many in zip(runs[:count], runs[count:], strict=True)
        ]
        yield f"each further time: {further[0]}; {_price(further[0], case)}"
        yield from self._against_release(further)

    def estate(self) -> Lines:
        estate = SHARED / "estates" / "partial"
        flags = *self._evening(estate), "--measurements", estate / "unmetered.csv"
        runs = timed(*self._in_each_tree(self._folder / "true_phases.dss", *flags))
        yield str(runs[0])
        yield from self._against_release(runs)

    def contradictory(self) -> Lines:
        estate = SHARED / "estates" / "full"
        runs = timed(
            *self._in_each_tree(estate / "network.dss", *self._evening(estate), status=CONTRADICTORY)
        )
        yield str(runs[0])
        yield from self._against_release(runs, has_bounds=False)

    def workers(self) -> Lines:
        outs = {count: self._folder / f"workers{count}" for count in (1, 2)}
        jobs = [solve(*self._half_hours("ieee123-paper", DAY, count), out=out) for count, out in outs.items()]
        one, two = timed(*jobs)
        if not filecmp.cmp(outs[1] / "bounds.csv", outs[2] / "bounds.csv", shallow=False):
            sys.exit("One worker and two gave different bounds.")
        yield f"one worker: {one}; two: {two}; the bounds are identical"

    def growth(self) -> Lines:
        week, ten = (
            run_once(solve(*self._half_hours("ieee13-paper", days * DAY, 2), out=self._folder / "growth"))
            for days in (7, 70)
        )
        yield f"a week: {week}"
        yield f"ten weeks: {ten}; {_over(ten, week, 'a week')}"

    def live(self) -> Lines:
        yield from script_output("live.py").splitlines()

    def _case(self, case: str, *flags: object) -> Job:
        return solve(*_files_of(case), *flags, out=self._folder / case)

    def _in_each_tree(self, network: Path, *flags: object, status: int = 0) -> list[Job]:
        return [
            solve(network, *flags, out=self._folder / name, tree=tree, status=status)
            for name, tree in self._trees.items()
        ]

    def _half_hours(self, case: str, times: int, workers: int) -> tuple[object, ...]:
        """Draws a series for a reference case, and returns the arguments that solve it."""
        table = self._folder / f"{case}-{times}.csv"
        if not table.exists():
            script_output("workloads.py", "series", CASES / case, times, table)
        return CASES / case / "network.dss", "--measurements", table, "--workers", workers

    def _evening(self, estate: Path) -> tuple[object, ...]:
        """Cuts a few times out of the estate's exports, and returns the flags that read them."""
        script_output("workloads.py", "evening", estate, self._folder)
        return (
            *("--measurements", self._folder / "ami.csv", "--measurements", self._folder / "substation.csv"),
            *("--tags", estate / "tags.csv", "--lines", "10%", "--workers", 1),
        )

    def _score(self, case: str, out: str | None = None) -> str:
        """How the last run's bounds compare with the case's reference."""
        bounds = self._folder / (out or case) / "bounds.csv"
        command = [sys.executable, SHARED / "check_case.py", CASES / case, bounds]
        verdict = subprocess.run(command, capture_output=True, text=True, check=False).stdout.splitlines()[-1]
        return re.sub(r"^\d+ rows, ", "", verdict)

    def _drawn(self, network: Path, meters: object) -> tuple[Run, str]:
        """Times a snapshot that has no reference, and checks it against the state that was drawn."""
        readings, truth, out = (self._folder / name for name in ("readings.csv", "truth.json", "drawn"))
        script_output("workloads.py", "snapshot", network, meters, readings, truth)
        (run,) = timed(solve(network, "--measurements", readings, out=out))
        values, widths, cut = json.loads(truth.read_text(encoding="utf-8")), defaultdict(list), 0
        for row in _bounds(out):
            address, lower, upper = ",".join(list(row.values())[:4]), float(row["lower"]), float(row["upper"])
            if row["quantity"] != "angle":  # e and f cover it
                cut += not lower - 1e-6 <= values[address] <= upper + 1e-6
            widths[row["quantity"]].append(upper - lower)
        volts, amps = (statistics.fmean(widths[quantity]) for quantity in "vi")
        return run, f"mean widths {volts:.6f} pu and {amps:.4f} A, {cut} cut off"

    def _against_release(self, runs: list[Run], has_bounds: bool = True) -> Lines:
        if not self._races:
            return
        ours, theirs = runs
        yield f"the release: {theirs}"
        yield (
            f"{theirs.seconds / ours.seconds:.2f} times as fast ({theirs.cpu_seconds / ours.cpu_seconds:.2f} "
            f"by CPU time), with {ours.megabytes / theirs.megabytes:.2f} times the memory"
        )
        if has_bounds:
            (own, count), (other, their_count) = (_total_widths(self._folder / name) for name in self._trees)
            ratios = ", ".join(f"{quantity} {own[quantity] / other[quantity]:.3f}" for quantity in "vipq")
            yield f"widths over the release's: {ratios}; {count:,} bounds, and it has {their_count:,}"


def _files_of(case: str) -> tuple[object, ...]:
    return CASES / case / "network.dss", "--measurements", CASES / case / "measurements.csv"


def _over(run: Run, other: Run, name: str) -> str:
    time, memory = run.cpu_seconds / other.cpu_seconds, run.megabytes / other.megabytes
    return f"{time:.1f} times the CPU time and {memory:.2f} times the memory of {name}"


def _price(run: Run, case: str) -> str:
    solves = run.cpu_seconds / opendss_seconds(CASES / case / "network.dss")
    return f"the CPU time of {solves:,.0f} OpenDSS solves"


def _bounds(out: Path) -> Iterator[dict[str, str]]:
    with (out / "bounds.csv").open(encoding="utf-8") as stream:
        yield from csv.DictReader(stream)


def _total_widths(out: Path) -> tuple[dict[str, float], int]:
    """The total width of each quantity's bounds, and the number of bounds."""
    totals: dict[str, float] = defaultdict(float)
    count = 0
    for row in _bounds(out):
        totals[row["quantity"]] += float(row["upper"]) - float(row["lower"])
        count += 1
    return totals, count


def main(arguments: list[str]) -> None:
    races, names = "--race" in arguments, [name for name in arguments if name != "--race"]
    suites = RACED if races else [name for name in vars(Bench) if not name.startswith("_")]
    if not set(names) <= set(suites):
        sys.exit(__doc__)
    check_shared()
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), races)
        for name in names or suites:
            print(name, flush=True)
            for line in getattr(bench, name)():
                print(f"    {line}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
