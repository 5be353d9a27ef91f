"""A solved net's buses, sources, lines, switches, shunts, loads and generators."""

import json
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from rdm_pyomo.formats.pandapower.flow import PHASE_ANGLES, PHASES, SolvedNet, three_wires
from rdm_pyomo.formats.pandapower.library import rows
from rdm_pyomo.grid.network import EARTH, Bus, Leg, Line, LineCode, Matrix, Shunt, Source, Terminal

# table -> our class, the prefix of our name, and what turns pandapower's power into the leg's own
LEG_TABLES = {
    "load": ("load", "", 1),
    "sgen": ("sgen", "", 1),
    "gen": ("generator", "", 1),
    "storage": ("storage", "", -1),
    "motor": ("motor", "", 1),
    "ward": ("ward", "", 1),
    "asymmetric_load": ("load", "asymmetric_", 1),
    "asymmetric_sgen": ("sgen", "asymmetric_", 1),
}
_WYE, _DELTA = ((1, EARTH), (2, EARTH), (3, EARTH)), ((1, 2), (2, 3), (3, 1))
_VOLTAGE_FACTOR = 1.1  # c of IEC 60909, which runpp_3ph applies to an ext_grid's impedance


def buses(solved: SolvedNet) -> Iterator[Bus]:
    for index, row in rows(solved.net.bus):
        yield Bus(str(index), solved.kv[index], *_coordinates(row.get("geo")))


def _coordinates(geo: Any) -> tuple[float | None, float | None]:
    """Those of a GeoJSON point. They only serve the map, so anything else gives none."""
    try:
        x, y = map(float, (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2])
    except (TypeError, ValueError, KeyError):
        return None, None
    return (x, y) if math.isfinite(x + y) else (None, None)


def sources(solved: SolvedNet) -> Iterator[Source]:
    for index, row in solved.in_service("ext_grid"):
        source = _ideal_source(str(index), row, row["va_degree"])
        if solved.three_phase:  # runpp_3ph holds the positive sequence at the bus itself
            ohms = _VOLTAGE_FACTOR * solved.kv[row["bus"]] ** 2 / row["s_sc_max_mva"]
            x = ohms / math.hypot(row["rx_max"], 1)
            z0 = complex(row["r0x0_max"], 1) * row["x0x_max"] * x
            source = replace(source, z0=z0, z2=complex(row["rx_max"], 1) * x)
        yield source
    for index, row in solved.in_service("gen"):
        if row.get("slack"):
            yield _ideal_source(f"gen_{index}", row, solved.net.res_bus.va_degree[row["bus"]])


def _ideal_source(name: str, row: dict[str, Any], degrees: float) -> Source:
    angles = tuple(float(degrees) + offset for offset in PHASE_ANGLES)
    return Source(name, str(int(row["bus"])), PHASES, float(row["vm_pu"]), angles)


def _phase_matrix(positive: float, zero: float) -> Matrix:
    mutual = float(zero - positive) / 3
    return tuple(tuple(mutual + float(positive) * (i == k) for k in PHASES) for i in PHASES)


def has_zero_sequence(line: dict[str, Any]) -> bool:
    return bool(line.get("r0_ohm_per_km") or line.get("x0_ohm_per_km"))


def lines(solved: SolvedNet) -> Iterator[Line]:
    codes: dict[LineCode, LineCode] = {}
    uses: Counter[str] = Counter()
    for index, row in rows(solved.net.line):
        code = _line_code(solved, row)
        if code not in codes:
            uses[code.name] += 1
            codes[code] = replace(code, name=f"{code.name}#{uses[code.name]}".removesuffix("#1"))
        first, second = solved.terminals("line", index, row)
        amps = 1e3 * row.get("max_i_ka", 0) * row.get("df", 1) * row["parallel"]
        rating = float(amps) if 0 < amps < math.inf else None
        yield Line(str(index), (first, second), codes[code], float(row["length_km"]), rating)


def _line_code(solved: SolvedNet, row: dict[str, Any]) -> LineCode:
    r, x, c, g = (row[key] for key in ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "g_us_per_km"))
    if solved.option("consider_line_temperature"):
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
        _phase_matrix(r / count, r0 / count),
        _phase_matrix(x / count, x0 / count),
        _phase_matrix(c * count, c0 * count),
        _phase_matrix(g * count, g0 * count) if g else None,
        "km",
    )


def bus_switches(solved: SolvedNet) -> tuple[list[Line], list[str]]:
    """The switches between buses, and the names of those that were opened to break a loop of no impedance."""
    fused = {bus: {bus} for bus in solved.kv}
    switches, redundant = [], []
    for index, row in rows(solved.net.switch):
        if row["et"] != "b":
            continue
        first, second, ohms = int(row["bus"]), int(row["element"]), max(row.get("z_ohm", 0), 0)
        closed = row["closed"] and {first, second} <= solved.buses_in_service
        if closed and not ohms:
            small, large = sorted((fused[first], fused[second]), key=len)
            if small is large:
                closed = False
                redundant.append(f"switch.{index}")
            else:
                large |= small
                fused.update(dict.fromkeys(small, large))
        x = ohms / math.hypot(solved.option("switch_rx_ratio"), 1)
        r = x * solved.option("switch_rx_ratio")
        name = f"switch#{index}#" if ohms else "switch#"
        code = LineCode(name, _phase_matrix(r, r), _phase_matrix(x, x), _phase_matrix(0, 0))
        ends = three_wires(first, is_open=not closed), three_wires(second, is_open=not closed)
        amps = 1e3 * float(row.get("in_ka", 0)) or None
        switches.append(Line(str(index), ends, code, 1.0, amps, kind="switch"))
    return switches, redundant


def shunts(solved: SolvedNet) -> Iterator[Shunt]:
    for index, row in solved.in_service("shunt"):
        mva = complex(row["p_mw"], row["q_mvar"]) * row["step"]
        if row.get("step_dependency_table"):
            steps = solved.net.shunt_characteristic_table.set_index(["id_characteristic", "step"])
            step = steps.loc[row["id_characteristic_table"], row["step"]]
            mva = complex(step.p_mw, step.q_mvar)
        yield _shunt(solved, str(index), row, mva)
    for index, row in solved.in_service("ward"):
        if mva := complex(row["pz_mw"], row["qz_mvar"]):
            yield _shunt(solved, f"ward_{index}", row, mva)


def _shunt(solved: SolvedNet, name: str, row: dict[str, Any], mva: complex) -> Shunt:
    bus = int(row["bus"])
    kv = float(row.get("vn_kv", solved.kv[bus]))
    earthed = Terminal(str(bus), (*PHASES, EARTH))
    return Shunt(name, earthed, 3, "wye", kv, 1e3 * mva.imag, 1e3 * mva.real, kind="shunt")


def legs(solved: SolvedNet) -> Iterator[Leg]:
    for table, (kind, prefix, sign) in LEG_TABLES.items():
        results = dict(rows(solved.net[f"res_{table}"]))
        for index, row in solved.in_service(table):
            if table == "gen" and row.get("slack"):
                continue
            pairs = _DELTA if row.get("type") == "delta" else _WYE
            for nodes, mva in zip(
                pairs, _leg_powers(solved, table, row, results.get(index, {})), strict=True
            ):
                kva = 1e3 * sign * mva
                yield Leg(f"{prefix}{index}", str(int(row["bus"])), nodes, kva.real, kva.imag, kind)


def _leg_powers(solved: SolvedNet, table: str, row: dict[str, Any], result: dict[str, Any]) -> list[complex]:
    if table.startswith("asymmetric"):
        return [complex(row[f"p_{phase}_mw"], row[f"q_{phase}_mvar"]) * row["scaling"] for phase in "abc"]
    if table == "ward":
        total = complex(row["ps_mw"], row["qs_mvar"])
    elif solved.three_phase:
        total = complex(row["p_mw"], row["q_mvar"]) * row["scaling"]
    else:
        total = complex(result.get("p_mw", 0), result.get("q_mvar", 0))
    return [total / 3] * 3
