"""A transformer's tap changer, in per unit of its winding's rated voltage."""

import math
from typing import Any

from rdm_pyomo.grid.network import TapChanger


def tap_changer(row: dict[str, Any]) -> TapChanger | None:
    """None unless the changer moves the ratio alone, by equal steps, at a terminal."""
    neutral, first, last, percent, degrees = (
        _number(row.get(f"tap_{name}")) for name in ("neutral", "min", "max", "step_percent", "step_degree")
    )
    unusual = ("tap_at_star_point", "tap_phase_shifter", "tap_dependency_table")
    if abs(degrees) > 0 or any(_number(row.get(name)) > 0 for name in unusual):
        return None
    if str(row.get("tap_changer_type")) in ("Ideal", "Tabular"):
        return None
    ends = [round(1 + (each - neutral) * percent / 100, 14) for each in (first, last)]
    if not all(0 < each < math.inf for each in ends) or ends[0] == ends[1]:
        return None
    return TapChanger(round(abs(percent) / 100, 14), min(ends), max(ends))


def _number(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return math.nan
