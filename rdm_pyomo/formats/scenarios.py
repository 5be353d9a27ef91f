"""Any kind of network file, with any measurement table, as a scenario."""

import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.options import Duration, table_options
from rdm_pyomo.formats.settings import parse_line_spread, parse_spread, parse_tap_steps
from rdm_pyomo.formats.table import add_measurements
from rdm_pyomo.grid.scenario import Scenario


def read_scenario(
    network: Any,
    measurements: Any = None,
    *,
    pseudo: str | float | None = None,
    lines: str | float | None = None,
    taps: str | int | None = None,
    phases: str | Iterable[str] | None = None,
    allocate: bool = False,
    power_factor: str | float | None = None,
    sigmas: float | None = None,
    tags: Any = None,
    every: Duration | None = None,
    good: str | int | Iterable[str | int] | None = None,
    zone: str | None = None,
    dates: str | None = None,
    interval: Duration | None = None,
    swing: str | None = None,
    keep_frozen: bool = False,
) -> Scenario:
    """Read a network and its readings.

    Args:
        network: The path of a `.dat` scenario, an OpenDSS `.dss` script, or a `.json` file of pandapower or
            power-grid-model. A network of those two tools may also be given in memory.
        measurements: A table of readings: the path of a file or a folder, a DataFrame, or a list of these.
            All of them hold beside the rows of the network's own file.
        pseudo: How far a load or generator with no row may be from its guess, as "10%" or 0.1.
        lines: How far the resistance, reactance and capacitance of a line with no row may be from the file's.
        taps: How many steps a regulated winding with no row may be from its solved position, or "any".
        phases: Patterns of the elements whose recorded phase is in doubt, as "load.*".
        allocate: Whether to centre each unmetered load on its share of the nearest power meter upstream.
        power_factor: The least power factor of a load whose meter reads no reactive power, as 0.9.
        sigmas: How many standard deviations a sensor of pandapower or power-grid-model may be off; 3 unless
            set.
        tags: A path or a DataFrame that says what the names in a historian's or a meter system's export mean.
        every: Moves each time stamp to the nearest multiple of this, as "15min".
        good: The codes of a numeric quality column that mean good.
        zone: The time zone of stamps that have none, as "Europe/Berlin".
        dates: "day-first" or "month-first", where the dates themselves do not tell.
        interval: The length of an energy reading's interval, where it is not the time between its stamps.
        swing: How far power may be from its mean during an energy reading's interval, as "20%".
        keep_frozen: Whether to use the readings of a meter that repeats one value for implausibly long.

    Returns:
        The scenario, for `estimate` and the other functions. If readings have times, it is a series.

    Raises:
        InputError: The input is wrong. The error lists each problem with its place.
    """
    settings: dict[str, Any] = {}
    if pseudo is not None:
        settings["pseudo"] = parse_spread(pseudo, "pseudo")
    if lines is not None:
        settings["lines"] = parse_line_spread(lines, "lines")
    if taps is not None:
        settings["taps"] = parse_tap_steps(taps, "taps")
    if phases is not None:
        settings["phases"] = _patterns(phases)
    if allocate:
        settings["allocate"] = True
    if power_factor is not None:
        settings["power_factor"] = _power_factor(power_factor)
    options = table_options(tags, every, good, zone, dates, interval, swing, keep_frozen)
    tables = measurements if isinstance(measurements, list | tuple) else [measurements]
    scenario = replace(_read_network(network, sigmas), **settings)

    return add_measurements(scenario, *(each for each in tables if each is not None), options=options)


def _patterns(given: str | Iterable[str]) -> tuple[str, ...]:
    texts = [given] if isinstance(given, str) else given
    return tuple(part.strip().lower() for text in texts for part in str(text).split(",") if part.strip())


def _power_factor(given: str | float) -> float:
    with suppress(ValueError, TypeError):
        if 0 < (factor := float(given)) <= 1:
            return factor
    raise InputError(f"power factor: '{given}' is not a number above 0 and at most 1, such as 0.9")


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
    from rdm_pyomo.formats.pandapower import read_pandapower
    from rdm_pyomo.formats.power_grid_model import is_dataset, read_power_grid_model
    from rdm_pyomo.formats.sequence.sensors import DEFAULT_SIGMAS
    from rdm_pyomo.formats.text import load_json

    stored = load_json(Path(network)) if isinstance(network, str | os.PathLike) else network
    read = read_power_grid_model if is_dataset(stored) else read_pandapower
    return read(network, DEFAULT_SIGMAS if sigmas is None else sigmas)
