"""What the point, `tolerate` and `place` cost and achieve on reference cases. Times are CPU seconds.

    python benchmarks/decisions.py point CASE ...
    python benchmarks/decisions.py tolerate CASE ... [--most 1] [--no-union]
    python benchmarks/decisions.py place CASE ... [--count 10] [--triples 12]

A CASE is a folder with network.dss and measurements.csv, and for `place` a reference.csv.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd

from rdm_pyomo import ContradictionError, estimate, read_scenario
from rdm_pyomo.estimation.estimator import run
from rdm_pyomo.estimation.point import find_point
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.problem.meters import meter_of, meters_in
from rdm_pyomo.report.tables import csv_lines, point_rows

ADDRESS = ["element", "terminal", "phase", "quantity"]


def command(name: str, case: Path, *flags: object) -> tuple[float, pd.DataFrame]:
    """The time of a whole run, and its main table."""
    with tempfile.TemporaryDirectory() as out:
        files = [case / "network.dss", "--measurements", case / "measurements.csv", "--out", out]
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        arguments = [sys.executable, "-m", "rdm_pyomo", name, *map(str, [*files, *flags])]
        subprocess.run(arguments, check=True, stdout=subprocess.DEVNULL)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        table = pd.read_csv(Path(out) / ("placement.csv" if name == "place" else "bounds.csv"))
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, table


def point(case: Path, options: argparse.Namespace) -> str:
    whole, _ = command("solve", case)
    outcome = run(read_scenario(case / "network.dss", case / "measurements.csv"))
    assert len(outcome.bounds)  # a run has these already
    start = time.process_time()
    lines = list(csv_lines(point_rows(find_point(outcome, Budget()))))
    own = time.process_time() - start
    return f"{len(lines):,} values in {own:.2f} s, which adds {own / (whole - own):.1%} to a run"


def tolerate(case: Path, options: argparse.Namespace) -> str:
    (plain, _), (seconds, bounds) = command("solve", case), command("solve", case, "--tolerate", options.most)
    said = f"{seconds:.1f} s, {seconds / plain:.1f} plain runs"
    if options.no_union:
        return said
    scenario, lower, upper = read_scenario(case / "network.dss", case / "measurements.csv"), np.inf, -np.inf
    for left_out in combinations(meters_in(scenario.measurements), options.most):
        rows = tuple(row for row in scenario.measurements if meter_of(row) not in left_out)
        try:
            found = estimate(replace(scenario, measurements=rows)).bounds
        except ContradictionError:
            continue
        found = bounds[ADDRESS].merge(found.astype({"terminal": float}), how="left")
        lower, upper = np.fmin(lower, found.lower), np.fmax(upper, found.upper)
    ours, union = (
        ends.groupby(bounds.quantity).sum() for ends in (bounds.upper - bounds.lower, upper - lower)
    )
    return f"{said}; width over the union's " + " ".join(f"{q}={ours[q] / union[q]:.3f}" for q in "vip")


def place(case: Path, options: argparse.Namespace) -> str:
    (plain, _), (seconds, placed) = command("solve", case), command("place", case, "--count", options.count)
    said = f"{options.count} meters in {seconds:.1f} s, {seconds / plain:.1f} solves"
    if not options.triples:
        return said
    truth = pd.read_csv(case / "reference.csv").query("quantity == 'v' and element.str.startswith('bus.')")
    truth = truth[["element", "phase", "quantity"]].assign(value=truth.true, tolerance="0.2%")

    def width(readings: pd.DataFrame) -> float:
        scenario = read_scenario(case / "network.dss", [case / "measurements.csv", readings])
        bounds = estimate(scenario, elements="bus.*", quantities="v").bounds
        return float((bounds.upper - bounds.lower).mean())

    chosen = width(truth.merge(placed[["element", "phase"]][:3]))
    drawn = np.array([width(truth.sample(3, random_state=seed)) for seed in range(options.triples)])
    return (
        f"{said}; three, read at the truth, leave {chosen:.5f} pu (predicted {placed.width[2]:.5f}) "
        f"and beat {(chosen < drawn).sum()} of {len(drawn)} random triples, at best {drawn.min():.5f}"
    )


def main() -> None:
    measures = {measure.__name__: measure for measure in (point, tolerate, place)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=measures)
    parser.add_argument("cases", nargs="+", type=Path)
    parser.add_argument("--most", type=int, default=1, help="wrong meters")
    parser.add_argument("--no-union", action="store_true", help="skip the run for each set of meters")
    parser.add_argument("--count", type=int, default=10, help="meters to place")
    parser.add_argument("--triples", type=int, default=12, help="random ones to compare with")
    options = parser.parse_args()
    for case in options.cases:
        print(f"{case.name}: {measures[options.what](case, options)}", flush=True)


if __name__ == "__main__":
    main()
