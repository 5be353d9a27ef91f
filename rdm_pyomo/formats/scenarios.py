"""Any kind of network file, with any measurement table, as a scenario."""

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.readings import parse_percent
from rdm_pyomo.formats.table import add_measurements
from rdm_pyomo.grid.scenario import Scenario


def read_scenario(
    network: Any, measurements: Any = None, *, pseudo: str | float | None = None, sigmas: float | None = None
) -> Scenario:
    """Read a `.dat` scenario, an OpenDSS `.dss` script, or a pandapower net or its `.json` file.

    `measurements` is a table's path or a DataFrame; its rows hold beside the network file's own.
    `pseudo`, as "10%" or 0.1, is the spread given to a load or generator that has no row.
    `sigmas` is how many standard deviations a pandapower measurement may be off: 3 unless set.
    Raises InputError, which lists the problems with their places.
    """
    spread = None if pseudo is None else _spread(pseudo)
    scenario = _read_network(network, sigmas)
    if measurements is not None:
        scenario = add_measurements(scenario, measurements)
    return scenario if spread is None else replace(scenario, pseudo=spread)


def _spread(pseudo: str | float) -> float:
    try:
        spread = parse_percent(pseudo) if isinstance(pseudo, str) else float(pseudo)
    except InputError as error:
        raise InputError(f"pseudo: {error}") from None
    if not 0 <= spread < math.inf:
        raise InputError(f"pseudo: {pseudo} is not a spread; give one like 10%")
    if spread > 1 and not isinstance(pseudo, str):
        raise InputError(f"pseudo: {pseudo} is ambiguous; write '{pseudo}%' or '{100 * spread:g}%'")
    return spread


def _read_network(network: Any, sigmas: float | None) -> Scenario:
    suffix = Path(network).suffix.lower() if isinstance(network, str | os.PathLike) else ".json"
    if suffix == ".json":
        from rdm_pyomo.formats.pandapower import read_pandapower

        return read_pandapower(network) if sigmas is None else read_pandapower(network, sigmas)
    if sigmas is not None:
        raise InputError(f"{network}: sigmas applies to a pandapower net only")
    if suffix == ".dat":
        from rdm_pyomo.formats.dat import read_dat

        return read_dat(Path(network))
    if suffix == ".dss":
        from rdm_pyomo.formats.opendss import read_opendss

        return read_opendss(Path(network))
    raise InputError(
        f"{network}: expected a .dat scenario, an OpenDSS .dss script or a pandapower .json file"
        + "; a measurement table comes after the network, with --measurements" * (suffix in (".csv", ".xlsx"))
    )
