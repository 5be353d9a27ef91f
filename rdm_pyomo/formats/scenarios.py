"""Any kind of network file, with any measurement table, as a scenario."""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.options import Duration, table_options
from rdm_pyomo.formats.settings import parse_line_spread, parse_spread, parse_tap_steps
from rdm_pyomo.grid.scenario import Scenario


def read_scenario(
    network: Any,
    measurements: Any = None,
    *,
    pseudo: str | float | None = None,
    lines: str | float | None = None,
    taps: str | int | None = None,
    sigmas: float | None = None,
    tags: Any = None,
    every: Duration | None = None,
    good: str | int | Iterable[str | int] | None = None,
    zone: str | None = None,
    dates: str | None = None,
    interval: Duration | None = None,
    swing: str | None = None,
) -> Scenario:
    """Read a `.dat` scenario, an OpenDSS `.dss` script, or a network of pandapower or power-grid-model.

    The last two may be in memory or in a `.json` file.
    `measurements` is a table's path, a DataFrame, or a list of them; all hold beside the network file's rows.
    `pseudo`, as "10%" or 0.1, is the spread given to a load or generator that has no row.
    `lines`, likewise, is the spread given to a line's resistance, reactance and capacitance.
    `taps` is how many steps a regulated winding with no row may be from its solved position, or "any".
    `sigmas` is how many standard deviations a reading in such a network may be off: 3 unless set.
    `tags`, a path or a DataFrame, says what the names in a historian's or a meter system's export mean.
    `every`, as "15min", moves each stamp to the nearest multiple. `good` has the good quality codes.
    `zone`, as "Europe/Berlin", is that of local times, and `dates` is "day-first" or "month-first".
    `interval` is that of energy readings, and `swing`, as "20%", how far power may be from its mean in one.
    Raises InputError, which lists the problems with their places.
    """
    settings: dict[str, Any] = {}
    if pseudo is not None:
        settings["pseudo"] = parse_spread(pseudo, "pseudo")
    if lines is not None:
        settings["lines"] = parse_line_spread(lines, "lines")
    if taps is not None:
        settings["taps"] = parse_tap_steps(taps, "taps")
    options = table_options(tags, every, good, zone, dates, interval, swing)
    tables = measurements if isinstance(measurements, list | tuple) else [measurements]
    scenario = _read_network(network, sigmas)

    from rdm_pyomo.formats.table import add_measurements  # not before, so that OpenDSS can start sooner

    scenario = add_measurements(scenario, *(each for each in tables if each is not None), options=options)
    return replace(scenario, **settings)


def _read_network(network: Any, sigmas: float | None) -> Scenario:
    suffix = Path(network).suffix.lower() if isinstance(network, str | os.PathLike) else ".json"
    if suffix == ".json":
        return _read_with_sensors(network, sigmas)
    if sigmas is not None:
        raise InputError(f"{network}: sigmas applies only to a network of pandapower or power-grid-model")
    if suffix == ".dat":
        from rdm_pyomo.formats.dat import read_dat

        return read_dat(Path(network))
    if suffix == ".dss":
        from rdm_pyomo.formats.opendss import read_opendss

        return read_opendss(Path(network))
    raise InputError(
        f"{network}: expected a .dat scenario, an OpenDSS .dss script, or a .json file of pandapower or "
        "power-grid-model"
        + "; a measurement table comes after the network, with --measurements"
        * (suffix in (".csv", ".xlsx"))
    )


def _read_with_sensors(network: Any, sigmas: float | None) -> Scenario:
    from rdm_pyomo.formats.json_file import load_json
    from rdm_pyomo.formats.pandapower import read_pandapower
    from rdm_pyomo.formats.power_grid_model import is_dataset, read_power_grid_model
    from rdm_pyomo.formats.sequence.sensors import DEFAULT_SIGMAS

    stored = load_json(Path(network)) if isinstance(network, str | os.PathLike) else network
    read = read_power_grid_model if is_dataset(stored) else read_pandapower
    return read(network, DEFAULT_SIGMAS if sigmas is None else sigmas)
