"""A transformer's tap changers, as the ratios that they give their windings, in per unit.

A winding of ours has one tap, which moves its ratio alone. So two changers on one winding are joined, and a
changer that also moves the phase shift or the impedance keeps those at their solved values.
"""

import cmath
import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

from rdm_pyomo.formats.pandapower.library import Net, rows
from rdm_pyomo.grid.network import TapChanger

Row = dict[str, Any]

_MOST_POSITIONS = 1000
_DECIMALS = 14  # so that 1 + 2 × 2.5% is the 1.05 that a user would write


class Changer(NamedTuple):
    """One of pandapower's `tap` and `tap2`."""

    side: str
    ratio: float  # in the solved circuit
    ratios: list[float]  # at each position in turn
    moves_more: bool  # whether its position also sets a phase shift or an impedance


def changers(net: Net, row: Row) -> Iterator[Changer]:
    """The tap changers of one transformer that have more than one position."""
    for prefix in ("tap", "tap2"):
        cells = {name.removeprefix(f"{prefix}_"): row[name] for name in row if name.startswith(f"{prefix}_")}
        first, last, solved = (_number(cells.get(name)) for name in ("min", "max", "pos"))
        if not 0 < abs(last - first) <= _MOST_POSITIONS:
            continue
        has_table = _number(cells.get("dependency_table")) > 0
        is_ideal = str(cells.get("changer_type")) == "Ideal" or _number(cells.get("phase_shifter")) > 0
        if has_table:
            by_position = _tabulated(net, row)
            ratio = by_position.get(solved, 1.0)
            ratios = [each for at, each in by_position.items() if min(first, last) <= at <= max(first, last)]
        elif is_ideal:
            ratio, ratios = 1.0, [1.0]
        else:
            steps = math.ceil(abs(last - first))
            ratios = [_stepped(cells, first + (last - first) * k / steps) for k in range(steps + 1)]
            is_applied = str(cells.get("changer_type", "Ratio")) in ("Ratio", "Symmetrical")
            ratio = _stepped(cells, solved) if is_applied and math.isfinite(solved) else 1.0
        if ratios and all(0 < each < math.inf for each in ratios):
            turns = abs(_number(cells.get("step_degree"))) % 180 > 0
            moves_more = has_table or is_ideal or turns or _number(cells.get("at_star_point")) > 0
            yield Changer(str(cells.get("side")), ratio, ratios, moves_more)


def joined(on_one_winding: list[Changer]) -> TapChanger | None:
    """One changer whose step reaches as far as a step of each of these. None if the ratio cannot move."""
    lowest, highest = (math.prod(end(each.ratios) for each in on_one_winding) for end in (min, max))
    step = sum(
        max((abs(b - a) for a, b in pairwise(each.ratios)), default=0.0) * highest / max(each.ratios)
        for each in on_one_winding
    )
    return TapChanger(*(round(each, _DECIMALS) for each in (step, lowest, highest))) if step else None


def _stepped(cells: Row, position: float) -> float:
    """The ratio at a position. Each step adds a voltage at `step_degree` to the winding's own."""
    added = (position - _number(cells.get("neutral"))) * _number(cells.get("step_percent")) / 100
    degrees = _number(cells.get("step_degree"))
    return abs(1 + added * cmath.exp(1j * math.radians(degrees))) if abs(degrees) > 0 else 1 + added


def _tabulated(net: Net, row: Row) -> dict[float, float]:
    """The ratio at each position of the transformer's characteristic table, in order."""
    table = (each for _, each in rows(net.trafo_characteristic_table))
    own = (each for each in table if each["id_characteristic"] == row["id_characteristic_table"])
    return dict(sorted((float(each["step"]), float(each["voltage_ratio"])) for each in own))


def _number(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return math.nan
