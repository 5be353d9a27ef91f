"""A solved net's buses, sources, lines, switches and shunts."""

import json
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from rdm_pyomo.formats.pandapower.flow import SolvedNet, is_slack
from rdm_pyomo.formats.pandapower.library import rows
from rdm_pyomo.formats.pandapower.transformers import per_unit_branch
from rdm_pyomo.formats.sequence.wires import (
    PHASES,
    balanced_angles,
    earthed_bank,
    phase_matrix,
    three_wires,
    uncoupled_line,
)
from rdm_pyomo.grid.network import Admittance, Bus, Line, LineCode, Shunt, Source

_VOLTAGE_FACTOR = 1.1  # c of IEC 60909, which runpp_3ph applies to an ext_grid's impedance


def buses(solved: SolvedNet) -> Iterator[Bus]:
    for index, row in rows(solved.net.bus):
        yield Bus(str(index), solved.kv[index], *_coordinates(row.get("geo")))
    for index, row in solved.in_service("xward"):
        yield Bus(f"xward_{index}", solved.kv[row["bus"]])


def _coordinates(geo: Any) -> tuple[float | None, float | None]:
    """The x and y of a GeoJSON point. They serve only the map, so any other value is ignored."""
    try:
        x, y = map(float, (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2])
    except (TypeError, ValueError, KeyError):
        return None, None
    return (x, y) if math.isfinite(x + y) else (None, None)


def sources(solved: SolvedNet) -> tuple[list[Source], list[Source]]:
    """The sources to keep, and the further ones at their buses, whose shares of power would be unknown."""
    kept: dict[int, Source] = {}
    least, _ = solved.fusion
    beside = [each for each in _sources(solved) if kept.setdefault(least[int(each.bus)], each) is not each]
    return list(kept.values()), beside


def _sources(solved: SolvedNet) -> Iterator[Source]:
    for index, row in solved.in_service("ext_grid"):
        source = _ideal_source(str(index), row, row["va_degree"])
        if solved.three_phase:  # runpp_3ph holds the positive sequence at the bus itself
            ohms = _VOLTAGE_FACTOR * solved.kv[row["bus"]] ** 2 / row["s_sc_max_mva"]
            x = ohms / math.hypot(row["rx_max"], 1)
            z0 = complex(row["r0x0_max"], 1) * row["x0x_max"] * x
            source = replace(source, z0=z0, z2=complex(row["rx_max"], 1) * x)
        yield source
    for index, row in solved.in_service("gen"):
        if is_slack(row):
            yield _ideal_source(f"gen_{index}", row, solved.net.res_bus.va_degree[row["bus"]])
    for index, row in solved.in_service("vsc"):
        if is_slack(row) and solved.is_supplied(row["bus"]):
            at = solved.net.res_bus.loc[row["bus"]]
            yield _ideal_source(f"vsc_{index}", row | {"vm_pu": at.vm_pu}, at.va_degree)


def _ideal_source(name: str, row: dict[str, Any], degrees: float) -> Source:
    return Source(name, str(int(row["bus"])), PHASES, float(row["vm_pu"]), balanced_angles(degrees))


def has_zero_sequence(line: dict[str, Any]) -> bool:
    return bool(line.get("r0_ohm_per_km") or line.get("x0_ohm_per_km"))


def lines(solved: SolvedNet) -> Iterator[Line | Admittance]:
    """The lines. pandapower works in per unit, so one between different `vn_kv` acts as a transformer."""
    codes: dict[LineCode, LineCode] = {}
    uses: Counter[str] = Counter()
    for position, (index, row) in enumerate(rows(solved.net.line)):
        first, second = ends = solved.terminals("line", index, row)
        amps = 1e3 * row.get("max_i_ka", 0) * row.get("df", 1) * row["parallel"]
        rating = float(amps) if 0 < amps < math.inf else None
        if row["in_service"] and solved.kv[int(first.bus)] != solved.kv[int(second.bus)]:
            yield replace(per_unit_branch(solved, "line", position, index, ends), amps=(rating, rating))
            continue
        code = _line_code(solved, index, row)
        if code not in codes:
            uses[code.name] += 1
            codes[code] = replace(code, name=f"{code.name}#{uses[code.name]}".removesuffix("#1"))
        yield Line(str(index), (first, second), codes[code], float(row["length_km"]), rating)


def _line_code(solved: SolvedNet, index: int, row: dict[str, Any]) -> LineCode:
    r, x, c, g = (row[key] for key in ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "g_us_per_km"))
    if solved.option("tdpf"):
        heated = solved.net.res_line.r_ohm_per_km[index]
        r = r if math.isnan(heated) else heated
    elif solved.option("consider_line_temperature"):
        r *= 1 + row.get("alpha", 0.004) * (row["temperature_degree_celsius"] - 20)
    r0, x0, c0, g0 = r, x, c, g
    if has_zero_sequence(row):  # pandapower has no zero-sequence conductance
        r0, x0, c0, g0 = (
            row.get("r0_ohm_per_km", r),
            row.get("x0_ohm_per_km", x),
            row.get("c0_nf_per_km", c),
            0,
        )
    count = row["parallel"]
    return LineCode(
        "_".join(str(row.get("std_type", "")).lower().replace("#", " ").split()) or "line",
        phase_matrix(r / count, r0 / count),
        phase_matrix(x / count, x0 / count),
        phase_matrix(c * count, c0 * count),
        phase_matrix(g * count, g0 * count) if g else None,
        "km",
    )


def bus_switches(solved: SolvedNet) -> Iterator[Line]:
    """The switches between buses. One that would close a loop of no impedance is left open."""
    _, redundant = solved.fusion
    for index, row in rows(solved.net.switch):
        if row["et"] != "b":
            continue
        first, second, ohms = int(row["bus"]), int(row["element"]), max(row.get("z_ohm", 0), 0)
        closed = row["closed"] and {first, second} <= solved.buses_in_service and index not in redundant
        ratio = solved.option("switch_rx_ratio")
        ends = three_wires(first, is_open=not closed), three_wires(second, is_open=not closed)
        line = uncoupled_line(str(index), "switch", ends, complex(ratio, 1) * ohms / math.hypot(ratio, 1))
        yield replace(line, amps=1e3 * float(row.get("in_ka", 0)) or None)


def series_impedances(solved: SolvedNet) -> Iterator[Line]:
    """The impedance inside each extended ward, and each `tcsc` at its solved reactance."""
    for index, row in solved.in_service("xward"):
        ends = three_wires(int(row["bus"])), three_wires(f"xward_{index}")
        yield uncoupled_line(f"xward_{index}", "impedance", ends, complex(row["r_ohm"], row["x_ohm"]))
    results = dict(rows(solved.net.res_tcsc))
    for index, row in rows(solved.net.tcsc):
        first, second = solved.terminals("tcsc", index, row)
        if not first.open and solved.is_supplied(row["from_bus"]):
            yield uncoupled_line(str(index), "tcsc", (first, second), 1j * results[index]["x_ohm"])


def shunts(solved: SolvedNet) -> Iterator[Shunt]:
    for index, row in solved.in_service("shunt"):
        mva = complex(row["p_mw"], row["q_mvar"]) * row["step"]
        if row.get("step_dependency_table"):
            steps = solved.net.shunt_characteristic_table.set_index(["id_characteristic", "step"])
            step = steps.loc[row["id_characteristic_table"], row["step"]]
            mva = complex(step.p_mw, step.q_mvar)
        yield earthed_bank(str(index), int(row["bus"]), float(row.get("vn_kv", solved.kv[row["bus"]])), mva)
    for table in ("ward", "xward"):
        for index, row in solved.in_service(table):
            if mva := complex(row["pz_mw"], row["qz_mvar"]):
                yield earthed_bank(f"{table}_{index}", int(row["bus"]), solved.kv[row["bus"]], mva)
