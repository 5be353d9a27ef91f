"""Runs with no meters, beside OpenDSS's power flows at corners of the loads, and the same runs with meters.

python benchmarks/unmetered.py [FEEDER ...]    # j1, ieee8500, ieee34, ieee123, eulv, radial; or all

The span is the mean range of each voltage over those flows, so no valid bounds are narrower. Where a corner
has no power flow, the flows on the way to it are followed through the point of collapse to the prior's edge,
and the last counts. The feeders are read from ../shared.
"""

import json
import multiprocessing
import random
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import opendssdirect
import pandas as pd
from timing import SHARED, check_shared, run_once, solve
from workloads import radial_feeder, write_readings

from rdm_pyomo import read_scenario
from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.grid.equations import BASE_KVA
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.network import element_name
from rdm_pyomo.grid.powerflow import factorise, to_complex
from rdm_pyomo.linear.response import Response
from rdm_pyomo.problem.prepared import PreparedNetwork
from rdm_pyomo.problem.problem import Problem

NETWORKS = {
    "j1": "feeders/J1/Master_withPV.dss",
    "ieee8500": "cases/ieee8500-paper/network.dss",
    "ieee34": "cases/ieee34-paper/network.dss",
    "ieee123": "cases/ieee123-paper/network.dss",
    "eulv": "cases/eulv-field/network.dss",
}
#: a feeder, a factor on its file's loads, and their spread
CASES = [
    ("j1", 1, 0.1),
    ("j1", 0.25, 0.9),
    ("ieee8500", 1, 0.1),
    ("ieee8500", 1, 0.05),
    ("ieee34", 1, 0.3),
    ("ieee34", 1, 0.5),
    ("ieee123", 1, 0.9),
    ("eulv", 1, 0.9),
    ("radial", 1, 0.9),
]
RADIAL_BUSES = 300
SAMPLE, PAIRS = 200, 12  # voltages, and pairs of opposite corners
STAGE, MOST_STAGES, MOST_SWEEPS = 0.04, 30, 100  # a stage is in pu
DAMPING = 0.7  # beyond collapse, plain sweeps swing ever wider
CONSTANT_POWER, CONSTANT_IMPEDANCE = 1, 2  # OpenDSS's load models
OPENDSS_ERROR = 1e-5  # pu
HEADER = (
    "Feeder | Loads | Width, pu | Span, pu | Ratio | Corners: collapsed, cut off | CPU, s | Metered, s | MB"
)


def prepare(feeder: str, factor: float, spread: float, network: Path, readings: Path) -> None:
    """Write the network, and readings of p, q and i at its head and of three voltages."""
    if feeder == "radial":
        radial_feeder(network, RADIAL_BUSES)
    else:
        network.write_text(
            f'redirect "{SHARED / NETWORKS[feeder]}"\nset loadmult={factor}\n', encoding="utf-8"
        )
    scenario = read_scenario(network)
    problem = Problem(scenario, PreparedNetwork.of(scenario))

    def solved(kind: str, quantity: str) -> pd.Series:
        found = [a for a in problem.wanted if a.element.startswith(kind) and a.quantity == quantity]
        entries, _ = problem.quantities.locate(found)
        return pd.Series(problem.quantities.evaluate(problem.solved, entries), found).sort_values()

    head, voltages = solved("line.", "p").abs().idxmax().element, solved("bus.", "v").index
    meters = [a for a in problem.wanted if a.element == head and a.quantity in ("p", "q", "i")]
    write_readings(
        readings, network, [*meters, *(voltages[len(voltages) * k // 4] for k in (1, 2, 3))], spread
    )


class Circuit:
    """The network in OpenDSS, with its controls frozen and each leg as a load of its own."""

    def __init__(self, network: Path, problem: Problem, nodes: list[str]) -> None:
        opendssdirect.Basic.AllowChangeDir(False)
        self._dss, self._nodes, legs = opendssdirect.NewContext(), nodes, problem.equations.legs
        self._kv = np.array([problem.equations.base_volts[leg.bus] for leg in legs]) / 1e3
        self._dss(
            f'redirect "{network}"\nsolve\nset controlmode=off loadmult=1 tolerance=1e-7 maxiterations=80'
        )
        self._dss([f"disable {element}" for element in dict.fromkeys(map(element_name, legs))])
        for number, leg in enumerate(legs):
            place = f"bus1={leg.bus}.{leg.nodes[0]}.{leg.nodes[1]} phases=1"
            self._dss(f"new load.leg_{number} {place} vlowpu=0.01 vminpu=0.02 vmaxpu=10")

    def voltages(self, powers: Complexes, across: Complexes, model: int) -> Floats | None:
        """Of the nodes, with loads that draw the `powers` at the voltages `across` them."""
        dss = self._dss
        dss.Loads.Name("leg_0")
        for power, kv in zip((BASE_KVA * powers).tolist(), (self._kv * np.abs(across)).tolist(), strict=True):
            dss.Loads.Model(model)
            dss.Loads.kV(kv)
            dss.Loads.kW(power.real)
            dss.Loads.kvar(power.imag)
            dss.Loads.Next()
        dss("init\nsolve")
        found = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
        return np.array([found[node] for node in self._nodes]) if dss.Solution.Converged() else None


def towards_collapse(problem: Problem, middle: Complexes, step: Complexes) -> tuple[Complexes, Complexes]:
    """The legs' powers and voltages in the last flow along the step that is within the prior.

    Each stage moves the voltages on as the last did, and solves for the share of the step by sweeps.
    """
    equations, prior = problem.equations, problem.prior
    network, legs = equations.series_states.stop, equations.leg_states
    laws, across = factorise(equations.linear.value[:, :network]), equations.leg_voltages[:, :network]
    fed, watched = equations.linear.value[:, legs], problem.quantities.phasors.value[prior.phasors, :network]
    unloaded, state, share = problem.feeder.unloaded[:network], problem.solved[:network], 0.0

    def change(powers: Complexes) -> Complexes:
        return -laws.solve(fed @ (powers / (across @ state)).conj())

    last, heading = (middle, across @ state), across @ change(step)
    for _ in range(MOST_STAGES):
        heading *= STAGE / np.abs(heading).max()
        for _ in range(MOST_SWEEPS):
            base, slope = unloaded + change(middle + share * step), change(step)
            more = (
                np.vdot(heading, last[1] + heading - across @ base).real
                / np.vdot(heading, across @ slope).real
            )
            move = base + more * slope - state
            state, share = state + DAMPING * move, share + DAMPING * more
            if settled := np.abs(across @ move).max() < OPENDSS_ERROR / 10:
                break
        size, turn = np.abs(watched @ state), np.angle(watched @ state / np.exp(1j * prior.angle.mid))
        outside = (
            (size < prior.magnitude.lo) | (size > prior.magnitude.hi) | (abs(turn) > prior.angle.width / 2)
        )
        if outside.any() or abs(share) > 1 or not settled:
            break
        last, heading = (middle + share * step, across @ state), across @ state - last[1]
    return last


def worst_corners(problem: Problem, voltages: list[Address], widths: Floats) -> Floats:
    """The signs of the few corners that, to first order, push a sample of the voltages furthest."""
    sample, _ = problem.quantities.locate(random.Random(0).sample(voltages, min(SAMPLE, len(voltages))))
    response = Response(problem, problem.solved)
    slopes = response.by_inputs(response.derivatives(sample).toarray().T)[: len(widths)].T * widths
    moves, chosen = np.abs(np.sign(slopes) @ slopes.T), []
    for _ in range(PAIRS):
        chosen.append(np.maximum(moves, moves[chosen].max(axis=0, initial=0)).sum(axis=1).argmax())
    return np.sign(slopes[np.unique(chosen)])


def corners(network: Path, spread: float, bounds: Path) -> tuple[float, float, int, int, int]:
    """The mean width and span; how many corners were tried, had no power flow, and were cut off."""
    scenario = replace(read_scenario(network), pseudo=spread)
    problem = Problem(scenario, PreparedNetwork.of(scenario))
    table = pd.read_csv(bounds).query("quantity == 'v' and element.str.startswith('bus.')")
    addresses = [Address(row.element, None, row.phase, "v") for row in table.itertuples()]
    nodes = [f"{a.element.removeprefix('bus.')}.{' abcn'.index(a.phase)}" for a in addresses]
    circuit, solved = Circuit(network, problem, nodes), problem.equations.leg_voltages @ problem.solved
    rows = problem.rows.box[problem.inputs][: 2 * len(solved)]
    signs, flows, collapsed = worst_corners(problem, addresses, rows.width), [], 0
    for corner in (*signs, *-signs):
        middle, step = to_complex(rows.mid), to_complex(corner * rows.width / 2)
        if (flow := circuit.voltages(middle + step, solved, CONSTANT_POWER)) is None:
            # OpenDSS finds no low root by itself, but does solve the impedances that draw its powers.
            flow = circuit.voltages(*towards_collapse(problem, middle, step), CONSTANT_IMPEDANCE)
            collapsed += 1
        flows.append(flow)
    values = np.array(flows)
    outside = np.maximum(table.lower.to_numpy() - values, values - table.upper.to_numpy()) > OPENDSS_ERROR
    width = (table.upper - table.lower).mean()
    return width, np.ptp(values, axis=0).mean(), len(values), collapsed, int(outside.any(axis=1).sum())


def apart(function: Callable[..., Any], *arguments: object) -> Any:
    """In a process of its own, since a child's peak memory starts from its parent's."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def measure(feeder: str, factor: float, spread: float, folder: Path) -> str:
    network, readings, out = folder / "network.dss", folder / "readings.csv", folder / "out"
    apart(prepare, feeder, factor, spread, network, readings)
    pseudo = "--pseudo", f"{100 * spread:g}%"
    metered = run_once(solve(network, *pseudo, "--measurements", readings, out=out))
    run = run_once(solve(network, *pseudo, out=out))
    width, span, tried, collapsed, cut = apart(corners, network, spread, out / "bounds.csv")
    warnings = json.loads((out / "summary.json").read_text(encoding="utf-8"))["warnings"]
    resting = ", on the prior" * any("rest on the prior" in warning for warning in warnings)
    loads = f"{factor:g} × file, " * (factor != 1) + f"±{spread:.0%}"
    return (
        f"{feeder} | {loads} | {width:.3f}{resting} | {span:.3f} | {width / span:.2f} | "
        f"{tried}: {collapsed}, {cut} | "
        f"{run.cpu_seconds:.1f} | {metered.cpu_seconds:.1f} | {run.megabytes:.0f}"
    )


def main(feeders: list[str]) -> None:
    check_shared()
    if set(feeders) - {case[0] for case in CASES}:
        sys.exit(__doc__)
    print(f"| {HEADER} |\n{'|---' * (HEADER.count('|') + 1)}|")
    with tempfile.TemporaryDirectory() as folder:
        for case in CASES:
            if case[0] in feeders or not feeders:
                print(f"| {measure(*case, Path(folder))} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
