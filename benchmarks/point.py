"""The point's voltage error beside the estimators of power-grid-model and pandapower, over seeded draws.

    python benchmarks/point.py [--draws 50] [--seed 1]

The feeder is Baran and Wu's, and the truth is power-grid-model's power flow. All get the same readings and
load guesses, with a third of each tolerance as its deviation. pandapower estimates balanced networks only.
"""

import argparse
import copy
import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandapower
import pandapower.estimation
import pandapower.networks
from power_grid_model import MeasuredTerminalType, PowerGridModel, initialize_array
from power_grid_model.errors import IterationDiverge

from rdm_pyomo import read_scenario
from rdm_pyomo.estimation.fit import best_state
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.problem.prepared import PreparedNetwork
from rdm_pyomo.problem.problem import Problem

GUESS, FLOW, VOLTAGE = 0.3, 0.01, 0.003  # tolerances
LINES, BUSES = [0, 5, 24], [0, 12, 17, 30]  # that have meters
METHODS = "iterative_linear", "newton_raphson"  # power-grid-model's
NET = pandapower.networks.case33bw()
NET.line = NET.line[NET.line.in_service]
VOLTS = 1e3 * NET.bus.vn_kv[0]

Dataset = dict[str, Any]
Noise = Callable[[Any], Any]  # errors of this shape, as shares of their tolerances


def table(component: str, first_id: int, count: int, **columns: Any) -> Any:
    rows = initialize_array("input", component, count)
    for name, values in {"id": first_id + np.arange(count), **columns}.items():
        rows[name] = values
    return rows


def grid(p: Any, q: Any, emf: float) -> Dataset:
    """The loads are in W and var, with a column for each phase unless they are balanced."""
    line, kind = NET.line, "sym_load" if p.ndim == 1 else "asym_load"
    r, x = line.r_ohm_per_km * line.length_km, line.x_ohm_per_km * line.length_km
    ends = {"from_node": line.from_bus, "to_node": line.to_bus, "from_status": 1, "to_status": 1}
    ohms = {"r1": r, "x1": x, "r0": 2 * r, "x0": 3 * x, "c1": 0, "c0": 0, "tan1": 0, "tan0": 0}
    return {
        "node": table("node", 0, len(NET.bus), u_rated=VOLTS),
        "line": table("line", 100, len(line), **ends, **ohms),
        "source": table("source", 200, 1, node=0, status=1, u_ref=emf, sk=1e10),
        kind: table(kind, 300, len(p), node=NET.load.bus, status=1, type=0, p_specified=p, q_specified=q),
    }


def drawn(noise: Noise, balanced: bool) -> tuple[Dataset, Any]:
    """A grid with its sensors, and its true voltages."""
    guesses = [1e6 * NET.load[name].to_numpy() for name in ("p_mw", "q_mvar")]
    guesses = guesses if balanced else [np.outer(each, np.ones(3) / 3) for each in guesses]
    loads = [each * (1 + GUESS * noise(each.shape)) for each in guesses]
    truth = PowerGridModel(grid(*loads, 1.03 + 0.01 * noise(()))).calculate_power_flow(symmetric=balanced)
    flows, volts = [truth["line"][name][LINES] for name in ("p_from", "q_from")], truth["node"]["u"][BUSES]
    powers = {}
    for name, guess, flow in zip("pq", guesses, flows, strict=True):
        powers[f"{name}_measured"] = np.concatenate([guess, flow * (1 + FLOW * noise(flow.shape))])
        powers[f"{name}_sigma"] = np.concatenate([GUESS * guess, FLOW * np.abs(flow)]) / 3
    data, sensor = grid(*guesses, 1.03), "sym_{}_sensor" if balanced else "asym_{}_sensor"
    ends = [MeasuredTerminalType.load] * len(NET.load) + [MeasuredTerminalType.branch_from] * len(LINES)
    measured = np.append(300 + np.arange(len(NET.load)), 100 + np.array(LINES))
    data[sensor.format("power")] = table(
        sensor.format("power"),
        400,
        len(ends),
        measured_object=measured,
        measured_terminal_type=ends,
        **powers,
    )
    error = VOLTAGE * VOLTS / (1 if balanced else np.sqrt(3))
    readings = {"u_measured": volts + error * noise(volts.shape), "u_sigma": error / 3}
    data[sensor.format("voltage")] = table(
        sensor.format("voltage"), 500, len(BUSES), measured_object=BUSES, **readings
    )
    return data, truth["node"]["u_pu"].reshape(len(NET.bus), -1)


def by_us(data: Dataset) -> Any:
    """The search of a run, without the bounds before it: they take far longer, and hold its result."""
    scenario = read_scenario(data)
    with np.errstate(all="ignore"):
        problem = Problem(scenario, PreparedNetwork.of(scenario))
        state = best_state(problem, problem.prior.narrow(problem.rows.box), Budget())
    voltages = [Address(f"bus.{bus}", None, phase, "v") for bus in NET.bus.index for phase in "abc"]
    return problem.quantities.evaluate(state, problem.quantities.locate(voltages)[0]).reshape(-1, 3)


def by_power_grid_model(data: Dataset, method: str) -> Any:
    """Where one of its methods does not converge, the other stands in."""
    estimate = partial(
        PowerGridModel(data).calculate_state_estimation, symmetric="sym_load" in data, max_iterations=10_000
    )
    try:
        found = estimate(calculation_method=method)
    except IterationDiverge:
        found = estimate(calculation_method=next(other for other in METHODS if other != method))
    return found["node"]["u_pu"].reshape(len(NET.bus), -1)


def by_pandapower(data: Dataset) -> Any:
    net = copy.deepcopy(NET)
    for row in data["sym_voltage_sensor"]:
        value, deviation = row["u_measured"] / VOLTS, row["u_sigma"] / VOLTS
        pandapower.create_measurement(net, "v", "bus", value, deviation, int(row["measured_object"]))
    places = [("bus", bus, None) for bus in NET.load.bus] + [("line", line, "from") for line in LINES]
    for row, (kind, element, side) in zip(data["sym_power_sensor"], places, strict=True):
        for name in "pq":
            value, deviation = row[f"{name}_measured"] / 1e6, row[f"{name}_sigma"] / 1e6
            pandapower.create_measurement(net, name, kind, value, deviation, element, side)
    pandapower.estimation.estimate(net, tolerance=1e-9)
    return net.res_bus_est.vm_pu.to_numpy()[:, None]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=50)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", module="pandapower")
    random = np.random.default_rng(options.seed)
    noises: dict[str, Noise] = {
        "uniform": lambda shape: random.uniform(-1, 1, shape),
        "normal": lambda shape: random.normal(0, 1 / 3, shape).clip(-0.999, 0.999),
    }
    print(
        "| Loads | Errors | Point, rms pu | power-grid-model | pandapower | Over the better |\n"
        + "|---" * 6
        + "|"
    )
    for balanced in (True, False):
        for name, noise in noises.items():
            errors = defaultdict(list)
            for _ in range(options.draws):
                data, truth = drawn(noise, balanced)
                errors["ours"].append(by_us(data) - truth)
                for method in METHODS:
                    errors[method].append(by_power_grid_model(data, method) - truth)
                errors["pandapower"].append(by_pandapower(data) - truth if balanced else np.nan)
            ours, *theirs, last = (np.sqrt(np.mean(np.square(each))) for each in errors.values())
            cells = [f"{error:.3e}".replace("nan", "") for error in (ours, min(theirs), last)]
            kind, ratio = "balanced" if balanced else "unbalanced", ours / np.nanmin([*theirs, last])
            print(f"| {kind} | {name} | {' | '.join(cells)} | {ratio:.4f} |", flush=True)


if __name__ == "__main__":
    main()
