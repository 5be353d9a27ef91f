"""How often one faulty row is found out, over seeded faults on the bundled scenarios.

    python benchmarks/faults.py [--samples 10] [--seed 1] [ieee13 ieee33 ieee123]

Each sample draws a true state and honest readings, as `study` does, and spoils one row drawn at random.
"""

import argparse
import tempfile
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from rdm_pyomo import read_scenario
from rdm_pyomo.analysis.diagnosis.conditions import kind_of
from rdm_pyomo.analysis.findings import examine
from rdm_pyomo.analysis.study.samples import Sampler
from rdm_pyomo.estimation.task import Request
from rdm_pyomo.formats.examples import example_text
from rdm_pyomo.grid.measurement import Measurement
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.grid.selection import Selection

# What is spoilt, the fault's name, and the factors on the reading, of which one is drawn.
FAULTS = (
    ("flow", "5% off", (0.95, 1.05)),
    ("flow", "10% off", (0.9, 1.1)),
    ("flow", "30% off", (0.7, 1.3)),
    ("flow", "sign flipped", (-1.0,)),
    ("flow", "factor of 1,000", (1e-3, 1e3)),
    ("voltage", "2% off", (0.98, 1.02)),
    ("voltage", "5% off", (0.95, 1.05)),
    ("load", "3 times too large", (3.0,)),
    ("load", "1,000 times too large", (1e3,)),
)
COLUMNS = ("faults", "found", "first", "among five", "hinted")


def group_of(row: Measurement) -> str | None:
    if kind_of(row) == "meter":
        return "voltage" if row.address.quantity == "v" else "flow"
    return "load" if kind_of(row) == "pseudo-measurement" and row.lower * row.upper > 0 else None


def bundled(name: str) -> Scenario:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"{name}.dat"
        path.write_text(example_text(name), encoding="utf-8")
        return read_scenario(path)


def trial(sampler: Sampler, number: int, group: str, factors: tuple[float, ...], seed: int) -> Counter[str]:
    scenario, random = sampler.draw(number).scenario, np.random.default_rng([seed, number, 1])
    rows = list(scenario.measurements)
    chosen, factor = (
        random.choice([k for k, row in enumerate(rows) if group_of(row) == group]),
        random.choice(factors),
    )
    lower, upper = sorted((rows[chosen].lower * factor, rows[chosen].upper * factor))
    rows[chosen] = faulty = replace(rows[chosen], lower=lower, upper=upper)
    request = Request(selection=Selection(frozenset({faulty.address.element})))
    diagnosis = examine(replace(scenario, measurements=tuple(rows)), request).diagnosis
    suspects = diagnosis.suspects if diagnosis else []
    named = [suspect for suspect in suspects if suspect.row is faulty]
    hits = (True, diagnosis, named and suspects[0] is named[0], named, named and named[0].hint)
    return Counter(column for column, hit in zip(COLUMNS, hits, strict=True) if hit)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scenarios", nargs="*", default=["ieee13", "ieee33", "ieee123"])
    parser.add_argument("--samples", type=int, default=10, help="of each fault on each scenario")
    parser.add_argument("--seed", type=int, default=1)
    options, start = parser.parse_args(), time.perf_counter()
    samplers = [Sampler(bundled(name), options.seed) for name in options.scenarios]
    print(f"| Row | Fault | {' | '.join(column.capitalize() for column in COLUMNS)} |")
    print("|---" * (2 + len(COLUMNS)) + "|")
    for position, (group, name, factors) in enumerate(FAULTS):
        numbers = range(position * options.samples, (position + 1) * options.samples)
        trials = (trial(sampler, k, group, factors, options.seed) for sampler in samplers for k in numbers)
        counts = sum(trials, Counter[str]())
        print(f"| {group} | {name} | {' | '.join(str(counts[column]) for column in COLUMNS)} |", flush=True)
    print(f"\n{time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    main()
