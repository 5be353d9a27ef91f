"""Compare a run that had no meters with power flows at the corners that push each voltage furthest.

python benchmarks/corners.py NETWORK.dss SPREAD BOUNDS.csv
"""

import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from rdm_pyomo import read_scenario
from rdm_pyomo.errors import NetworkError
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.problem.feeder import Feeder
from rdm_pyomo.problem.problem import Problem

NUDGE = 1e-3  # of a row's width


def main(network: Path, spread: float, bounds: Path) -> None:
    scenario = replace(read_scenario(network), pseudo=spread)
    problem = Problem(scenario, Feeder(scenario.network))
    table = pd.read_csv(bounds).query("quantity == 'v'")
    voltages, scale = problem.quantities.locate(
        [Address(row.element, None, row.phase, "v") for row in table.itertuples()]
    )
    rows = problem.rows.box[problem.inputs]

    def solve(shares: np.ndarray) -> np.ndarray:
        flow = problem.power_flow(rows.mid + shares * (rows.hi - rows.lo))
        return problem.quantities.evaluate(flow, voltages) * scale.mid

    middle = solve(np.zeros(len(rows)))
    signs = np.sign([solve(nudge) - middle for nudge in NUDGE * np.eye(len(rows))]).T
    corners, solved = np.unique([*signs, *-signs], axis=0), []
    for corner in corners:
        with suppress(NetworkError):
            solved.append(solve(corner / 2))
    values = np.array(solved)
    outside = (values < table.lower.to_numpy() - 1e-9) | (values > table.upper.to_numpy() + 1e-9)
    print(
        f"{len(solved)} of {len(corners)} corners solve, span {np.ptp(values, axis=0).mean():.4f} pu, "
        f"{outside.any(axis=1).sum()} cut off"
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]), Path(sys.argv[3]))
