"""Time `rdm-pyomo solve` beside the first release and beside OpenDSS, as whole processes. Needs idle cores.

python benchmarks/speed.py [targets] [uncertain] [tightness] [smart] [scaling] [paper]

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

from timing import CHECKOUT, Run, first_release, timed

HERE, SHARED = CHECKOUT / "benchmarks", CHECKOUT.parent / "shared"
CASES = SHARED / "cases"
SOLVES = 1_000
EXACT_TWINS = {
    "ieee123-paper": ("ieee123-lines", "ieee123-taps", "ieee123-smart"),
    "eulv-field": ("eulv-smart",),
}
SMALL = ("ieee13-paper", "ieee33-paper", "ieee33-meshed", "ieee34-paper", "ieee37-paper", "ieee123-field")


def files_of(case: str) -> tuple[Path, Path]:
    return CASES / case / "network.dss", CASES / case / "measurements.csv"


def cost(run: Run) -> str:
    return f"{run.seconds:.1f} s, {run.megabytes:.0f} MB"


def over(run: Run, other: Run, name: str) -> str:
    time, memory = run.seconds / other.seconds, run.megabytes / other.megabytes
    return f"{time:.1f} times the time and {memory:.1f} times the memory of {name}"


class Bench:
    """Each public method is a suite, and yields the parts of its lines."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._out, self._release = folder, folder / "out", first_release(folder)
        self._readings, self._truth = folder / "readings.csv", folder / "truth.json"

    def targets(self) -> Iterator[tuple[str, ...]]:
        for case in ("ieee123-paper", "eulv-field", "ieee8500-paper"):
            run, score = self._solve(*files_of(case)), self._score(case)
            sampled = timed(HERE / "sampling.py", files_of(case)[0], SOLVES)
            price = f"as long as {SOLVES * run.seconds / sampled.seconds:,.0f} OpenDSS solves"
            yield case, cost(run), score, self._gain(run, *files_of(case)), f"{price} ({cost(sampled)})"

    def uncertain(self) -> Iterator[tuple[str, ...]]:
        for exact, cases in EXACT_TWINS.items():
            plain = self._solve(*files_of(exact))
            for case in cases:
                run = self._solve(*files_of(case))
                yield case, cost(run), self._score(case), over(run, plain, exact)
        flags = "--lines", "10%", "--taps", "1"
        run = self._solve(*files_of("ieee8500-paper"), *flags)
        yield " ".join(["ieee8500-paper", *flags]), cost(run), self._score("ieee8500-paper")

    def tightness(self) -> Iterator[tuple[str, ...]]:
        for case in SMALL:
            yield case, cost(self._solve(*files_of(case))), self._score(case)

    def smart(self) -> Iterator[tuple[str, ...]]:
        network = self._draw(files_of("ieee8500-paper")[0], "smart")
        run, widths = self._solve(network, self._readings), self._widths()
        gain = self._gain(run, network, self._readings)
        yield "ieee8500, smart meters", cost(run), widths, gain, f"its {self._widths()}"

    def scaling(self) -> Iterator[tuple[str, ...]]:
        smallest = None
        for buses in (300, 3000):
            run = self._solve(self._draw(self._folder / "radial.dss", str(buses)), self._readings)
            smallest = smallest or run
            yield f"radial, {buses} buses", cost(run), self._widths(), over(run, smallest, "the smallest")

    def paper(self) -> Iterator[tuple[str, ...]]:
        plain, run = (self._solve(*files_of("ieee33-paper"), "--method", name) for name in ("rdm", "paper"))
        yield "ieee33-paper --method paper", cost(run), self._score("ieee33-paper"), over(run, plain, "rdm")

    def _solve(self, network: Path, table: Path, *flags: str, tree: Path = CHECKOUT) -> Run:
        inputs = network, "--measurements", table, *flags
        return timed("-m", "rdm_pyomo", "solve", *inputs, "--out", self._out, tree=tree)

    def _gain(self, run: Run, network: Path, table: Path) -> str:
        before = self._solve(network, table, tree=self._release)
        return f"{before.seconds / run.seconds:.2f} times as fast as the first release ({cost(before)})"

    def _score(self, case: str) -> str:
        command = [sys.executable, SHARED / "check_case.py", CASES / case, self._out / "bounds.csv"]
        verdict = subprocess.run(command, capture_output=True, text=True, check=False).stdout.splitlines()[-1]
        return re.sub(r"^\d+ rows, ", "", verdict)

    def _draw(self, network: Path, meters: str) -> Path:
        # In a process of its own, since a child's peak memory starts from its parent's.
        arguments = network, meters, "0.1", self._readings, self._truth
        subprocess.run([sys.executable, HERE / "workloads.py", *arguments], check=True)
        return network

    def _widths(self) -> str:
        """Of a case with no reference. It is checked against the state that was drawn."""
        values, widths, cut = json.loads(self._truth.read_text(encoding="utf-8")), defaultdict(list), 0
        with (self._out / "bounds.csv").open(encoding="utf-8") as stream:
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
    if not CASES.is_dir():
        sys.exit(f"The reference cases are not in {SHARED}.")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder))
        for name in sys.argv[1:] or suites[:-1]:
            for case, *facts in getattr(bench, name)():
                print(f"{case}: {'; '.join(facts)}", flush=True)


if __name__ == "__main__":
    main()
