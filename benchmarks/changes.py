"""Scores changes, hosting capacity, losses and unbalance against the references in ../shared/changes.

    python benchmarks/changes.py [changes] [capacity] [derived] [everywhere]

With no argument it runs all four. Each line says whether its target is met, and the exit status is 1 if one
is missed. A cost is the CPU time of the whole command over that of a plain `solve` of the same case.
"""

import csv
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from timing import CASES, SHARED, Job, check_shared, run_once, timed

from rdm_pyomo import read_scenario

REFERENCES = SHARED / "changes"
WIDTH_TARGETS = ("--v", "1.10", "--i", "1.15")
MOST_CHANGE_COST, MOST_CAPACITY_COST = 3, 30
LEAST_CAPACITY_SHARE = 0.9
MOST_DERIVED_RATIO = 1.25
REFERENCE_ROUNDING = 1e-5

Score = tuple[str, bool]  # what was measured, and whether that meets the target


def case_of(reference: Path) -> str:
    """Each reference's name is that of its case, and then one more word."""
    return reference.stem.rpartition("-")[0]


def command(name: str, case: str, out: Path, *flags: object) -> Job:
    inputs = CASES / case / "network.dss", "--measurements", CASES / case / "measurements.csv"
    return Job(("-m", "rdm_pyomo", name, *inputs, *flags, "--out", out))


def cost(job: Job, case: str, out: Path) -> float:
    plain, own = timed(command("solve", case, out / "plain"), job)
    return own.cpu_seconds / plain.cpu_seconds


def rows_of(path: Path) -> list[dict[str, str]]:
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def changes(out: Path) -> Iterator[Score]:
    for change in sorted(REFERENCES.glob("*/change.csv")):
        case, folder = case_of(change.parent), out / "changed"
        runs = cost(command("solve", case, folder, "--change", change), case, out)
        check = [sys.executable, SHARED / "check_case.py", change.parent, folder / "bounds.csv"]
        checked = subprocess.run([*check, *WIDTH_TARGETS], capture_output=True, text=True, check=False)
        text = f"{change.parent.name}: {checked.stdout.strip()}; {runs:.1f} plain runs"
        yield text, checked.returncode == 0 and runs <= MOST_CHANGE_COST


def capacity(out: Path) -> Iterator[Score]:
    for path in sorted([*REFERENCES.glob("*-capacity.csv"), *REFERENCES.glob("*-together.csv")]):
        for row in rows_of(path):
            flags = ["--kind", row["kind"], "--sites", row["element"], "--phase", row["phase"] or "total"]
            flags += ["--limits", "voltage", "--v-min", row["v_min"], "--v-max", row["v_max"]]
            flags += ["--together"] * path.stem.endswith("together")
            run_once(command("capacity", case_of(path), out, *flags))
            found = rows_of(out / "capacity.csv")[0]
            share = float(found["safe_kw"]) / float(row["least_kw"])
            text = (
                f"{path.stem}, {row['kind']} at {row['element']} {row['phase']}: {found['safe_kw']} kW is "
                f"safe, {share:.3f} of the least found; likely {found['likely_kw']}, true {row['true_kw']}"
            )
            yield text, LEAST_CAPACITY_SHARE <= share <= 1


def derived(out: Path) -> Iterator[Score]:
    for path in sorted(REFERENCES.glob("*-derived.csv")):
        run_once(command("solve", case_of(path), out, "--quantities", "loss,unbalance"))
        bounds = {(row["element"], row["quantity"]): row for row in rows_of(out / "bounds.csv")}
        for row in rows_of(path):
            bound = bounds[row["element"], row["quantity"]]
            lower, upper = float(bound["lower"]), float(bound["upper"])
            least, most = float(row["attained_min"]), float(row["attained_max"])
            holds = lower <= least + REFERENCE_ROUNDING and most - REFERENCE_ROUNDING <= upper
            ratio = (upper - lower) / (most - least)
            text = (
                f"{path.stem}, {row['quantity']} of {row['element']}: {lower:.4g} to {upper:.4g}, "
                f"{ratio:.3f} times the attained {least:.4g} to {most:.4g}"
            )
            yield text, holds and ratio <= MOST_DERIVED_RATIO


def everywhere(out: Path, case: str = "ieee123-field") -> Iterator[Score]:
    """The capacity at every three-phase bus."""
    network = read_scenario(CASES / case / "network.dss").network
    ends = (end for branch in network.branches for end in branch.terminals)
    buses = dict.fromkeys(f"bus.{end.bus}" for end in ends if {1, 2, 3} <= set(end.nodes))
    for kind in ("generation", "load"):
        for limits in ("voltage", "all"):
            flags = "--kind", kind, "--sites", ",".join(buses), "--limits", limits, "--v-max", 1.08
            runs = cost(command("capacity", case, out / "sites", *flags), case, out)
            count = len(rows_of(out / "sites" / "capacity.csv"))
            text = f"{case}, {kind} at {count} buses, --limits {limits}: {runs:.1f} plain runs"
            yield text, runs <= MOST_CAPACITY_COST


def main() -> int:
    check_shared()
    measures = {measure.__name__: measure for measure in (changes, capacity, derived, everywhere)}
    names, missed = sys.argv[1:] or list(measures), 0
    if not measures.keys() >= set(names):
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            for text, is_met in measures[name](Path(folder)):
                print(f"{'met   ' if is_met else 'MISSED'} {text}", flush=True)
                missed += not is_met
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
