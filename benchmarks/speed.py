"""Time `rdm-pyomo solve` beside 10,000 OpenDSS solves, as whole processes in one run. Needs idle cores.

python benchmarks/speed.py [targets] [tightness] [smart] [wide] [scaling] [paper]

With no suite named, all but `paper` run. The reference cases are read from ../shared, beside the checkout.
"""

import csv
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).resolve().parent
SHARED = HERE.parents[1] / "shared"
SOLVES = 10_000
TIMED_SOLVES_IF_LARGE, LARGE_NODES = 1_000, 3_000
REPEATS_IF_QUICK, QUICK_SECONDS = 3, 15
HEADER = "case", "nodes", "seconds", "baseline", "time ratio", "peak MB", "rounds", "LPs", "bounds"
LAYOUT = "{:<26}{:>6}{:>9}{:>10}{:>12}{:>9}{:>8}{:>9}  {}"


class Run(NamedTuple):
    seconds: float
    megabytes: float
    output: str


def timed(*arguments: object) -> Run:
    """The median of three runs, unless a run is long. The peak includes child processes."""
    runs: list[Run] = []
    while len(runs) < REPEATS_IF_QUICK and not (runs and runs[0].seconds > QUICK_SECONDS):
        start = time.perf_counter()
        with subprocess.Popen(
            [sys.executable, *map(str, arguments)], stdout=subprocess.PIPE, text=True
        ) as process:
            output = process.stdout.read()
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit(f"failed: {arguments}\n{output}")
        megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        runs.append(Run(time.perf_counter() - start, megabytes, output))
    return sorted(runs)[len(runs) // 2]


def baseline(network: Path, nodes: int) -> float:
    solves = TIMED_SOLVES_IF_LARGE if nodes > LARGE_NODES else SOLVES
    run = timed(HERE / "sampling.py", network, solves)
    return run.seconds + float(run.output) * (SOLVES / solves - 1)


def measure(name: str, folder: Path, network: Path, table: Path, *options: str, race: bool) -> tuple:
    """A row of the table, up to the quality of the bounds."""
    run = timed("-m", "rdm_pyomo", "solve", network, "--measurements", table, "--out", folder, *options)
    summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    with (folder / "bounds.csv").open(encoding="utf-8") as stream:
        nodes = sum(row["quantity"] == "e" for row in csv.DictReader(stream))
    sampled = baseline(network, nodes) if race else None
    times = (f"{sampled:.1f}", f"{run.seconds / sampled:.2f}") if sampled else ("", "")
    return (
        name,
        nodes,
        f"{run.seconds:.1f}",
        *times,
        f"{run.megabytes:.0f}",
        summary["rounds"],
        summary["solves"],
    )


def reference(name: str, folder: Path, *options: str, race: bool = False) -> tuple:
    case = SHARED / "cases" / name
    label = " ".join([name, *options[1:]])
    row = measure(label, folder, case / "network.dss", case / "measurements.csv", *options, race=race)
    command = [sys.executable, SHARED / "check_case.py", case, folder / "bounds.csv"]
    verdict = subprocess.run(command, capture_output=True, text=True, check=False).stdout.splitlines()[-1]
    return *row, re.sub(r"^\d+ rows, ", "", verdict)


def drawn(name: str, folder: Path, network: Path, meters: str, spread: float, race: bool = False) -> tuple:
    """A case with no reference, checked against the state that its readings were drawn from."""
    table, truth = folder.parent / "readings.csv", folder.parent / "truth.json"
    # In a process of its own, since a child's peak memory starts from its parent's.
    subprocess.run(
        [sys.executable, HERE / "workloads.py", network, meters, str(spread), table, truth], check=True
    )
    row = measure(name, folder, network, table, "--pseudo", f"{100 * spread:g}%", race=race)
    values, widths, cut = json.loads(truth.read_text(encoding="utf-8")), [], 0
    with (folder / "bounds.csv").open(encoding="utf-8") as stream:
        for *address, lower, upper in list(csv.reader(stream))[1:]:
            if address[3] != "angle":  # e and f cover it
                cut += not float(lower) - 1e-6 <= values[",".join(address)] <= float(upper) + 1e-6
            if address[3] == "v":
                widths.append(float(upper) - float(lower))
    warnings = json.loads((folder / "summary.json").read_text(encoding="utf-8"))["warnings"]
    resting = "; rests on the prior" * any("rest on the prior" in warning for warning in warnings)
    return *row, f"{cut} cut off; mean voltage width {sum(widths) / len(widths):.4f} pu{resting}"


def wide(name: str, folder: Path, case: Path, spread: float) -> Iterator[tuple]:
    """With the case's meters, and then with none."""
    network = case / "network.dss"
    yield drawn(f"{name}, metered", folder, network, str(case / "measurements.csv"), spread)
    *row, quality = drawn(f"{name}, no meters", folder, network, "none", spread)
    command = [sys.executable, HERE / "corners.py", network, str(spread), folder / "bounds.csv"]
    yield *row, f"{quality}; {subprocess.check_output(command, text=True).strip()}"


def suite(name: str, folder: Path) -> Iterator[tuple]:
    cases, out = SHARED / "cases", folder / "out"
    if name == "targets":
        for case in ("ieee123-paper", "eulv-field", "ieee8500-paper"):
            yield reference(case, out, race=True)
    elif name == "tightness":
        for case in (
            "ieee13-paper",
            "ieee33-paper",
            "ieee33-meshed",
            "ieee34-paper",
            "ieee37-paper",
            "ieee123-field",
        ):
            yield reference(case, out)
    elif name == "paper":
        for case in ("ieee33-paper", "ieee123-paper"):
            yield reference(case, out)
            yield reference(case, out, "--method", "paper")
    elif name == "smart":
        for case in ("eulv-field", "ieee8500-paper"):
            yield drawn(
                f"{case.partition('-')[0]}, smart meters", out, cases / case / "network.dss", "smart", 0.1
            )
    elif name == "wide":
        for feeder, spreads in ("ieee34", (0.3, 0.5, 1.0)), ("ieee123", (0.5, 1.0)):
            for spread in spreads:
                yield from wide(f"{feeder} ±{spread:.0%}", out, cases / f"{feeder}-paper", spread)
    elif name == "scaling":
        for buses in (300, 1000, 3000):
            yield drawn(f"radial, {buses} buses", out, folder / "radial.dss", str(buses), 0.1, race=True)
    else:
        sys.exit(__doc__)


def main() -> None:
    if not (SHARED / "cases").is_dir():
        sys.exit(f"The reference cases are not in {SHARED}.")
    print(LAYOUT.format(*HEADER))
    with tempfile.TemporaryDirectory() as folder:
        for name in sys.argv[1:] or ("targets", "tightness", "smart", "wide", "scaling"):
            for row in suite(name, Path(folder)):
                print(LAYOUT.format(*row), flush=True)


if __name__ == "__main__":
    main()
