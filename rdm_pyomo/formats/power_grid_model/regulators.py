"""Voltage regulators, which make a generator hold the voltage of its node.

They are read from the file here, and not by the library, since it has had them only since version 1.13.
"""

import math
from numbers import Real
from typing import Any, NamedTuple

from rdm_pyomo.errors import InputError
from rdm_pyomo.grid.network import HeldVoltage

COMPONENT = "voltage_regulator"


class Regulator(NamedTuple):
    """A set voltage in per unit, and the limits of q in var."""

    id: Any
    pu: float
    var_min: float  # produced by the three phases together
    var_max: float

    def held(self, node_kv: float, is_load: bool) -> HeldVoltage:
        """What each of the three legs holds. The limits of a load's leg are as drawn."""
        lowest, highest = (-self.var_max, -self.var_min) if is_load else (self.var_min, self.var_max)
        return HeldVoltage(self.pu * 1e3 * node_kv / math.sqrt(3), lowest / 3e3, highest / 3e3)


def regulators_in(document: dict[str, Any], file: str) -> dict[int, Regulator]:
    """The regulators in service in a JSON document, by the id of the generator or load that each steers."""
    found = {}
    names = document.get("attributes", {}).get(COMPONENT, ())
    for cells in document["data"].get(COMPONENT, ()):
        row = cells if isinstance(cells, dict) else dict(zip(names, cells, strict=True))
        if not row.get("status"):
            continue
        place = f"{file}: {COMPONENT} {row.get('id')}"
        pu = _number(row, "u_ref", math.nan, place)
        limits = _number(row, "q_min", -math.inf, place), _number(row, "q_max", math.inf, place)
        if not 0 < pu < math.inf:
            raise InputError(f"{place} needs a u_ref above zero, in per unit")
        if limits[0] > limits[1]:
            raise InputError(f"{place} has its q_min above its q_max")
        found[row.get("regulated_object", -1)] = Regulator(row.get("id"), pu, *limits)
    return found


def _number(row: dict[str, Any], name: str, blank: float, place: str) -> float:
    cell = row.get(name)
    if not (cell is None or isinstance(cell, Real) or cell in ("inf", "+inf", "-inf")):
        raise InputError(f"{place}: its {name} is not a number")
    return blank if cell is None else float(cell)
