"""Time `rdm-pyomo solve` as whole processes, and score its bounds. The cores must be idle.

    python benchmarks/speed.py [cases] [uncertain] [tightness] [smart] [scaling] [paper]

With no suite named, all but `paper` run. The reference cases are read from ../shared, beside the checkout.
"""

import csv
import json
import re
import statistics
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from timing import CASES, SHARED, Job, Run, check_shared, opendss_seconds, script_output, solve, timed

EXACT_TWINS = {
    "ieee123-paper": ("ieee123-lines", "ieee123-taps", "ieee123-smart"),
    "eulv-field": ("eulv-smart",),
}
SMALL = ("ieee13-paper", "ieee33-paper", "ieee33-meshed", "ieee34-paper", "ieee37-paper", "ieee123-field")


def files_of(case: str) -> tuple[Path, Path]:
    return CASES / case / "network.dss", CASES / case / "measurements.csv"


def over(run: Run, other: Run, name: str) -> str:
    time, memory = run.seconds / other.seconds, run.megabytes / other.megabytes
    return f"{time:.1f} times the time and {memory:.1f} times the memory of {name}"


class Bench:
    """Each public method is a suite, and yields the parts of its lines."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._readings, self._truth = folder / "readings.csv", folder / "truth.json"

    def cases(self) -> Iterator[tuple[object, ...]]:
        for case in ("ieee123-paper", "eulv-field", "ieee8500-paper"):
            (run,) = timed(self._case(case))
            price = run.seconds / opendss_seconds(files_of(case)[0])
            yield case, run, self._score(case), f"as long as {price:,.0f} OpenDSS solves"

    def uncertain(self) -> Iterator[tuple[object, ...]]:
        for exact, cases in EXACT_TWINS.items():
            plain, *runs = timed(*map(self._case, (exact, *cases)))
            for case, run in zip(cases, runs, strict=True):
                yield case, run, self._score(case), over(run, plain, exact)

    def tightness(self) -> Iterator[tuple[object, ...]]:
        for case, run in zip(SMALL, timed(*map(self._case, SMALL)), strict=True):
            yield case, run, self._score(case)

    def smart(self) -> Iterator[tuple[object, ...]]:
        inputs = self._draw(files_of("ieee8500-paper")[0], "smart"), self._readings
        (run,) = timed(self._solve("smart", *inputs))
        yield "ieee8500, smart meters", run, self._widths("smart")

    def scaling(self) -> Iterator[tuple[object, ...]]:
        smallest = None
        for buses in (300, 3000):
            network = self._draw(self._folder / "radial.dss", str(buses))
            (run,) = timed(self._solve("radial", network, self._readings))
            smallest = smallest or run
            growth = over(run, smallest, "the smallest")
            yield f"radial, {buses} buses", run, self._widths("radial"), growth

    def paper(self) -> Iterator[tuple[object, ...]]:
        plain, run = timed(*(self._case("ieee33-paper", "--method", name) for name in ("rdm", "paper")))
        yield "ieee33-paper --method paper", run, self._score("ieee33-paper"), over(run, plain, "rdm")

    def _case(self, case: str, *flags: str) -> Job:
        return self._solve(case, *files_of(case), *flags)

    def _solve(self, out: str, network: Path, table: Path, *flags: str) -> Job:
        return solve(network, "--measurements", table, *flags, out=self._folder / out)

    def _score(self, case: str) -> str:
        command = [sys.executable, SHARED / "check_case.py", CASES / case, self._folder / case / "bounds.csv"]
        verdict = subprocess.run(command, capture_output=True, text=True, check=False).stdout.splitlines()[-1]
        return re.sub(r"^\d+ rows, ", "", verdict)

    def _draw(self, network: Path, meters: str) -> Path:
        script_output("workloads.py", "snapshot", network, meters, self._readings, self._truth)
        return network

    def _widths(self, out: str) -> str:
        """Of a case with no reference. It is checked against the state that was drawn."""
        values, widths, cut = json.loads(self._truth.read_text(encoding="utf-8")), defaultdict(list), 0
        with (self._folder / out / "bounds.csv").open(encoding="utf-8") as stream:
            for *address, lower, upper in list(csv.reader(stream))[1:]:
                if address[3] != "angle":  # e and f cover it
                    cut += not float(lower) - 1e-6 <= values[",".join(address)] <= float(upper) + 1e-6
                widths[address[3]].append(float(upper) - float(lower))
        volts, amps = (statistics.fmean(widths[quantity]) for quantity in "vi")
        return f"mean widths {volts:.6f} pu and {amps:.4f} A, {cut} cut off"


def main() -> None:
    suites = [name for name in vars(Bench) if not name.startswith("_")]
    if not set(sys.argv[1:]) <= set(suites):
        sys.exit(__doc__)
    check_shared()
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder))
        for name in sys.argv[1:] or suites[:-1]:
            for case, *facts in getattr(bench, name)():
                print(f"{case}: {'; '.join(map(str, facts))}", flush=True)


if __name__ == "__main__":
    main()
