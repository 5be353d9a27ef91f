"""power-grid-model's input as a scenario."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.power_grid_model import elements, flow, regulators
from rdm_pyomo.formats.power_grid_model.dataset import calling_library, is_dataset, load_dataset
from rdm_pyomo.formats.power_grid_model.flow import SolvedGrid
from rdm_pyomo.formats.power_grid_model.sensors import Sensors, nodes_with_power_sensors
from rdm_pyomo.formats.power_grid_model.transformers import TRANSFORMERS, regulated, transformers
from rdm_pyomo.formats.sequence.outlets import Outlets
from rdm_pyomo.formats.sequence.sensors import DEFAULT_SIGMAS, check_sigmas
from rdm_pyomo.formats.sequence.wires import checked, network_of
from rdm_pyomo.formats.text import load_json
from rdm_pyomo.grid.network import Network
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.wording import Assumption, listing

_TOOL = "power-grid-model"
_AGREEMENT = 1e-6  # pu
_KNOWN = {*elements.KINDS, *flow.SENSORS, "transformer_tap_regulator", regulators.COMPONENT}


def read_power_grid_model(source: Path | str | dict[Any, Any], sigmas: float = DEFAULT_SIGMAS) -> Scenario:
    """Read an input dataset of power-grid-model, which is not changed, or its `.json` file.

    Args:
        source: The dataset, or the path of its file.
        sigmas: How many standard deviations each sensor may be from the truth.

    Raises:
        InputError: The dataset is not valid, has no power flow, or cannot be modelled exactly.
    """
    check_sigmas(sigmas)
    if isinstance(source, str | os.PathLike):
        stored, file, name = load_json(Path(source)), str(source), Path(source).stem
    else:
        stored, file, name = source, f"{_TOOL} dataset", _TOOL
    if not is_dataset(stored):
        raise InputError(f"{file}: this is not {_TOOL}'s input data")
    grid = flow.solve(*load_dataset(stored, file), file)
    with calling_library(f"{file}: a value is missing or out of range"):
        try:
            outlets = Outlets(_network(grid), grid.voltages, nodes_with_power_sensors(grid))
            network = checked(outlets.network, outlets.voltages, _AGREEMENT, _TOOL, file)
        except (KeyError, ArithmeticError, InputError):
            flow.check_values(grid)
            raise
        sensors = Sensors(grid, outlets, sigmas).read()
    read, skipped = sensors.finish(f"{_TOOL} sensor", sigmas)
    return Scenario(
        name,
        sensors.without_guesses(network),
        tuple(sensors.measurements),
        assumptions=(*_assumptions(grid), *grid.assumptions, *outlets.assumptions, *read),
        warnings=(*(f"{file}: {warning}" for warning in _warnings(grid, network)), *skipped),
    )


def _network(grid: SolvedGrid) -> Network:
    parts = [*elements.buses(grid), *elements.sources(grid), *elements.lines(grid), *elements.links(grid)]
    others = [*elements.generic_branches(grid), *transformers(grid), *elements.shunts(grid)]
    return network_of(flow.FREQUENCY, [*parts, *others, *elements.legs(grid)])


def _assumptions(grid: SolvedGrid) -> Iterator[str]:
    yield f"The frequency is {flow.FREQUENCY:g} Hz, which is {_TOOL}'s default; its input gives none."
    if not grid.three_phase:
        yield (
            f"The {_TOOL} network is balanced: each phase takes a third of every load, and any transformer "
            "is an earthed wye-wye that shifts each phase alike."
        )
    if regulated(grid):
        yield "The tap regulators were not run: each tap is at its tap_pos, unless a row or --taps frees it."
    yield from Assumption.about(
        (f"transformer.{row['id']}" for row in grid.rows(*TRANSFORMERS) if _varies_with_tap(row)),
        "The impedance of {} is that at its tap_pos, wherever a row puts the tap.",
    )
    if not any("u_angle_measured" in sensor for sensor in grid.rows(*flow.VOLTAGE_SENSORS)):
        yield (
            f"Angles are in the frame of {_TOOL}'s power flow, where u_ref_angle is that of the EMF behind "
            "the source's impedance. Its state estimator puts the source's node at zero instead."
        )


def _varies_with_tap(row: dict[str, Any]) -> bool:
    ends = (name for name in row if name.startswith(("uk", "pk")) and name.endswith(("_min", "_max")))
    return any(row[name] != row[name[:-4]] for name in ends)


def _warnings(grid: SolvedGrid, network: Network) -> Iterator[str]:
    for component in grid.dataset.keys() - _KNOWN:
        if ids := [row["id"] for row in grid.rows(component) if row.get("status", 1)]:
            yield f"{component} {listing(ids)} was left out: the bounds are for the network without it."
    fixed = {element.name for element in network.admittances}
    if names := [f"transformer.{row['id']}" for row in regulated(grid) if str(row["id"]) in fixed]:
        yield f"--taps cannot move {listing(names)}: with its earthing, it is read as a fixed admittance."
