"""Time `Estimator.estimate` for voltages only, beside power-grid-model's estimator, and watch its memory.

    python benchmarks/live.py [--calls 200]

Both get the unbalanced form of Baran and Wu's feeder from `point.py`, prepared once, and the same new
readings in each call. We return guaranteed bounds and a point; power-grid-model returns a point.
Times are CPU times.
"""

import argparse
import resource
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from point import METHODS, Dataset, drawn
from power_grid_model import PowerGridModel, initialize_array
from power_grid_model.errors import IterationDiverge

import rdm_pyomo
from rdm_pyomo.grid.measurement import Address

DRAWS = 20  # sets of readings, which the calls go through in turn
WARM_CALLS = 50  # before the first look at the memory


def sensors_of(data: Dataset) -> Dataset:
    return {name: rows for name, rows in data.items() if name.endswith("_sensor")}


def our_readings(data: Dataset) -> pd.DataFrame:
    rows = [(*row.address, row.lower, row.upper) for row in rdm_pyomo.read_scenario(data).measurements]
    return pd.DataFrame(rows, columns=[*Address._fields, "lower", "upper"]).astype({"terminal": "Int64"})


def their_update(data: Dataset) -> Dataset:
    update = {}
    for name, rows in sensors_of(data).items():
        update[name] = initialize_array("update", name, len(rows))
        for field in update[name].dtype.names:
            update[name][field] = rows[field]
    return update


def milliseconds(call: Callable[[Any], object], argument: Any) -> float:
    start = time.process_time()
    call(argument)
    return 1e3 * (time.process_time() - start)


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def time_power_grid_model(draws: list[Dataset]) -> None:
    model, updates = PowerGridModel(draws[0]), [their_update(data) for data in draws]
    for method in METHODS:

        def estimate(update: Dataset, method: str = method) -> None:
            model.update(update_data=update)
            model.calculate_state_estimation(
                symmetric=False,
                calculation_method=method,
                max_iterations=10_000,
                output_component_types=["node"],
            )

        try:
            times = [milliseconds(estimate, update) for update in updates * 10]
            print(f"power-grid-model, {method}: {statistics.median(times):.2f} ms")
        except IterationDiverge:
            print(f"power-grid-model, {method}: does not converge")


def time_ours(draws: list[Dataset], calls: int) -> None:
    network = {name: rows for name, rows in draws[0].items() if name not in sensors_of(draws[0])}
    live = rdm_pyomo.Estimator(rdm_pyomo.read_scenario(network), quantities="v")
    tables = [our_readings(data) for data in draws]

    def estimate(readings: pd.DataFrame) -> pd.DataFrame:
        return live.estimate(readings).bounds

    for call in range(WARM_CALLS):
        estimate(tables[call % DRAWS])
    before = peak_megabytes()
    times = [milliseconds(estimate, tables[call % DRAWS]) for call in range(calls)]
    print(f"Estimator.estimate, voltages only: {statistics.median(times):.1f} ms")
    print(f"Peak memory: {before:.1f} MB, and {peak_megabytes():.1f} MB after {calls:,} more calls")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--calls", type=int, default=200)
    calls, random = parser.parse_args().calls, np.random.default_rng(1)
    draws = [drawn(lambda shape: random.uniform(-1, 1, shape), balanced=False)[0] for _ in range(DRAWS)]
    time_power_grid_model(draws)
    time_ours(draws, calls)


if __name__ == "__main__":
    main()
