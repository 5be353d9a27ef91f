"""Ten unknown switches: the processor time, as a multiple of the same case's with none.

The cases are in ../shared. Those on IEEE 123 are independent; those on the meshed feeder are all in loops.
"""

import time
from dataclasses import replace
from pathlib import Path

from rdm_pyomo import read_scenario
from rdm_pyomo.analysis.findings import examine
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.estimation.task import Request
from rdm_pyomo.grid.measurement import Measurement
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.grid.switches import closed_address

CASES = Path(__file__).resolve().parents[2] / "shared" / "cases"
LATERALS = [f"line.l{number}" for number in (1, 2, 8, 12, 18, 21, 35, 40, 66, 100)]
GEAR = [*(f"line.sw{k}" for k in range(2, 8)), *(f"capacitor.c{k}" for k in ("83", "88a", "90b", "92c"))]
TIES = ["line.l21_8", "line.l9_15", "line.l12_22", "line.l18_33", "line.l25_29"]
LOOPS = [*TIES, "line.l7_8", "line.l9_10", "line.l14_15", "line.l32_33", "line.l28_29"]
WORKLOADS = (
    ("ieee123-paper", "switches and capacitors", GEAR),
    ("ieee123-paper", "laterals", LATERALS),
    ("ieee123-field", "laterals", LATERALS),
    ("ieee33-meshed", "lines in loops", LOOPS),
)


def timed(scenario: Scenario) -> tuple[Outcome, float]:
    start = time.process_time()
    return examine(scenario, Request()).outcome, time.process_time() - start


def main() -> None:
    print("| Case | Unknown | Seconds | Times the plain run | Cases in the union |\n|---|---|---|---|---|")
    for case, kind, names in WORKLOADS:
        scenario = read_scenario(CASES / case / "network.dss", CASES / case / "measurements.csv")
        plain = min(timed(scenario)[1] for _ in range(2))
        rows = (Measurement(closed_address(name), 0, 1) for name in names)
        outcome, seconds = timed(replace(scenario, measurements=(*scenario.measurements, *rows)))
        print(f"| `{case}` | {kind} | {seconds:.1f} | {seconds / plain:.0f} | {outcome.cases} |", flush=True)


if __name__ == "__main__":
    main()
