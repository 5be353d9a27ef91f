"""A dataset, with its blanks filled, solved by power-grid-model."""

import cmath
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.power_grid_model.dataset import Dataset, Row, calling_library, rows
from rdm_pyomo.formats.power_grid_model.regulators import COMPONENT, Regulator
from rdm_pyomo.formats.sequence.sensors import NO_WEIGHT
from rdm_pyomo.formats.sequence.wires import PHASE_ANGLES, PHASES, Voltages
from rdm_pyomo.formats.text import MAX_NODES
from rdm_pyomo.wording import count, listing

FREQUENCY = 50.0  # the input has none, and this is power-grid-model's default
APPLIANCES = ("sym_load", "asym_load", "sym_gen", "asym_gen")
VOLTAGE_SENSORS = ("sym_voltage_sensor", "asym_voltage_sensor")
POWER_SENSORS = ("sym_power_sensor", "asym_power_sensor")
CURRENT_SENSORS = ("sym_current_sensor", "asym_current_sensor")
SENSORS = (*VOLTAGE_SENSORS, *POWER_SENSORS, *CURRENT_SENSORS)
CONSTANT_POWER = 0
_ZERO_SEQUENCE = {"line": ("r0", "x0", "c0", "tan0"), "shunt": ("g0", "b0")}
# Rounding in a link's admittance of 1e8 pu can keep the iterations from the finer one.
_TOLERANCES = (1e-11, 1e-8)


@dataclass
class SolvedGrid:
    """A dataset and its power flow, with the lookups that the other modules share."""

    dataset: Dataset
    file: str
    three_phase: bool  # solved as asymmetric
    regulators: dict[int, Regulator]  # by the id of the generator or load that holds its voltage
    results: Dataset = field(default_factory=dict)
    unknown: set[tuple[int, str]] = field(default_factory=set)  # an appliance, and its `p` or `q`
    assumptions: list[str] = field(default_factory=list)

    @cached_property
    def kv(self) -> dict[int, float]:
        return {row["id"]: row["u_rated"] / 1e3 for row in rows(self.dataset, "node")}

    @cached_property
    def by_id(self) -> dict[int, Row]:
        return {row["id"]: row for row in rows(self.dataset, *self.dataset)}

    @cached_property
    def outputs(self) -> dict[int, Row]:
        return {row["id"]: row for row in rows(self.results, *self.results)}

    @cached_property
    def voltages(self) -> Voltages:
        """The voltages of the energised nodes."""
        return {
            (str(row["id"]), node): cmath.rect(size, angle)
            for row in rows(self.results, "node")
            if row["energized"]
            for node, size, angle in zip(PHASES, by_phase(row["u_pu"]), angles(row["u_angle"]), strict=True)
        }

    def rows(self, *components: str) -> Iterator[Row]:
        return rows(self.dataset, *components)


def by_phase(cell: float | list[float]) -> list[float]:
    return cell if isinstance(cell, list) else [cell] * 3


def angles(cell: float | list[float]) -> list[float]:
    """The three phases' angles in radians. A symmetric angle is that of phase a."""
    return cell if isinstance(cell, list) else [cell + math.radians(offset) for offset in PHASE_ANGLES]


def solve(dataset: Dataset, regulators: dict[int, Regulator], file: str) -> SolvedGrid:
    """Solve the dataset, after filling in what a power flow needs and a state estimation does not."""
    grid = SolvedGrid(dataset, file, _is_asymmetric(dataset, file), regulators)
    if 3 * len(dataset.get("node", ())) > MAX_NODES:
        raise InputError(f"{file}: the network has more nodes than the limit of {MAX_NODES:,}")
    if not any(row.get("status") for row in grid.rows("source")):
        raise InputError(f"{file}: the network has no source whose status is 1")
    with calling_library(f"{file}: power-grid-model refuses this input") as library:
        _fill_zero_sequence(grid)
        _fill_sources(grid)
        _prepare_regulators(grid)
        specified = [
            dataset[name][f"{part}_specified"] for name in APPLIANCES if name in dataset for part in "pq"
        ]
        is_metered = any(len(dataset.get(name, ())) for name in (*POWER_SENSORS, *CURRENT_SENSORS))
        is_placeholder = is_metered and not any(np.nan_to_num(column).any() for column in specified)
        has_converged = not is_placeholder and _fill_powers_and_solve(grid, library)
        if grid.unknown and not has_converged:
            has_converged = _solve_without_estimates(grid, library)
        if is_metered and not has_converged:  # a state estimation reads none of them, so they can be anything
            for column in specified:
                column[:] = np.nan
            has_converged = _fill_powers_and_solve(grid, library) or _solve_without_estimates(grid, library)
            if not is_placeholder:
                grid.assumptions.append("The specified powers have no power flow, so they were set aside.")
        if not has_converged:
            check_values(grid)
            raise InputError(f"{file}: power-grid-model's power flow does not converge on this network")
        if turn := _turn_to_sensors(grid):
            dataset["source"]["u_ref_angle"] += turn
            for row in grid.results["node"]:
                row["u_angle"] += turn
    return grid


def _is_asymmetric(dataset: Dataset, file: str) -> bool:
    present = {name for name, table in dataset.items() if len(table)}
    asymmetric = {name for name in present if name.startswith("asym_")}
    if "generic_branch" not in present:
        return bool(asymmetric)
    if physical := sorted(asymmetric - set(SENSORS)):
        raise InputError(
            f"{file}: generic_branch {dataset['generic_branch']['id'][0]} has no zero-sequence model, so "
            f"power-grid-model cannot solve it by phase, as {listing(physical)} would need"
        )
    return False


def _fill_zero_sequence(grid: SolvedGrid) -> None:
    for component, names in _ZERO_SEQUENCE.items():
        if component in grid.dataset:
            table = grid.dataset[component]
            lacking = np.any([np.isnan(table[name]) for name in names], axis=0).sum()
            for name in names:
                table[name] = np.where(np.isnan(table[name]), table[name.replace("0", "1")], table[name])
            if lacking:
                grid.assumptions.append(
                    f"Zero-sequence data are missing for {count(lacking, component)}, and are taken to equal "
                    "the positive sequence's: the phases are uncoupled."
                )


def _fill_sources(grid: SolvedGrid) -> None:
    if blank := [row["id"] for row in grid.rows("source") if "u_ref" not in row]:
        grid.assumptions.append(f"No u_ref is given for source {listing(blank)}, and 1 pu stands in.")
    table = grid.dataset["source"]
    for name, default in (("u_ref", 1.0), ("u_ref_angle", 0.0)):
        table[name][np.isnan(table[name])] = default


def _prepare_regulators(grid: SolvedGrid) -> None:
    """A regulated generator needs no q_specified. Its q is found later, from the voltage that it holds."""
    appliances = {int(row["id"]): row for name in APPLIANCES for row in grid.dataset.get(name, ())}
    for regulated, regulator in grid.regulators.items():
        if regulated not in appliances:
            raise InputError(
                f"{grid.file}: the regulated_object of {COMPONENT} {regulator.id} is no generator or load"
            )
        appliances[regulated]["q_specified"] = np.nan_to_num(appliances[regulated]["q_specified"])
    if grid.three_phase:  # the library cannot keep to limits of q by phase
        grid.dataset.pop(COMPONENT, None)


def _fill_powers(grid: SolvedGrid, library: Any) -> None:
    blanks = [
        (row, part)
        for name in APPLIANCES
        for row in grid.dataset.get(name, ())
        for part in "pq"
        if np.isnan(row[f"{part}_specified"]).any()
    ]
    for row, _ in blanks:
        row["type"] = CONSTANT_POWER
    estimates = _estimated_powers(grid, library) if blanks else {}
    for row, part in blanks:
        grid.unknown.add((int(row["id"]), part))
        power = np.nan_to_num(estimates.get((row["id"], part), 0.0))
        thirds = power if np.ndim(power) else np.full(3, power / 3)
        row[f"{part}_specified"] = thirds if row[f"{part}_specified"].ndim else thirds.sum()


def _estimated_powers(grid: SolvedGrid, library: Any) -> dict[tuple[int, str], Any]:
    """The loads' powers by the library's own estimator, or by their own sensors if it has too few."""
    try:
        model = library.PowerGridModel(grid.dataset, FREQUENCY)
        estimate = model.calculate_state_estimation(symmetric=not grid.three_phase, max_iterations=100)
    except RuntimeError:
        return {
            (sensor.get("measured_object", -1), quantity): np.array(sensor.get(f"{quantity}_measured", 0))
            for sensor in grid.rows(*POWER_SENSORS)
            for quantity in "pq"
        }
    return {(row["id"], q): np.array(row.get(q, 0)) for row in rows(estimate, *APPLIANCES) for q in "pq"}


def _solve_without_estimates(grid: SolvedGrid, library: Any) -> bool:
    """Solve with the unknown powers at zero, since a faulty sensor can put their estimates out of reach."""
    for name in APPLIANCES:
        for row in grid.dataset.get(name, ()):
            for part in "pq":
                if (int(row["id"]), part) in grid.unknown:
                    row[f"{part}_specified"] = 0.0
    return _fill_powers_and_solve(grid, library)


def _fill_powers_and_solve(grid: SolvedGrid, library: Any) -> bool:
    """Estimate any blank powers, solve, and return whether the power flow converged."""
    from power_grid_model.errors import IterationDiverge, PowerGridError, SparseMatrixError

    _fill_powers(grid, library)
    for tolerance in _TOLERANCES:
        try:
            grid.results = library.PowerGridModel(grid.dataset, FREQUENCY).calculate_power_flow(
                symmetric=not grid.three_phase, error_tolerance=tolerance, max_iterations=100
            )
        except (IterationDiverge, SparseMatrixError):
            continue
        except PowerGridError:
            check_values(grid)
            check_values(grid, "state_estimation")  # which looks at the sensors
            raise
        return True
    return False


def check_values(grid: SolvedGrid, calculation: str = "power_flow") -> None:
    """Explain a failure with the library's validator, which is too strict to be asked beforehand."""
    from power_grid_model import CalculationType
    from power_grid_model.validation import validate_input_data

    dataset: Any = grid.dataset
    if errors := validate_input_data(dataset, CalculationType[calculation], not grid.three_phase):
        raise InputError(*(f"{grid.file}: {_components(error.ids)}: {error}" for error in errors))


def _components(ids: Any) -> str:
    return "id " + listing(dict.fromkeys(each[1] if isinstance(each, tuple) else each for each in ids or ()))


def _turn_to_sensors(grid: SolvedGrid) -> float:
    """How far the reference of the measured angles is from the power flow's, in radians.

    Each meter has one vote and the median wins, so that a minority of faulty meters cannot move it far.
    """
    solved = {row["id"]: row for row in rows(grid.results, "node") if row["energized"]}
    votes: dict[tuple[int, int | None], float] = {}
    for sensor in grid.rows(*VOLTAGE_SENSORS):
        node, measured = sensor["measured_object"], sensor.get("u_angle_measured")
        if measured is not None and node in solved and sensor.get("u_sigma", math.inf) < NO_WEIGHT:
            for phase, angle in enumerate(measured) if isinstance(measured, list) else [(None, measured)]:
                if math.isfinite(angle):
                    votes[node, phase] = angle - angles(solved[node]["u_angle"])[phase or 0]
    turns = np.exp(1j * np.array(list(votes.values())))
    median = min(turns, key=lambda turn: np.abs(np.angle(turns / turn)).sum(), default=1)
    return cmath.phase(median)
