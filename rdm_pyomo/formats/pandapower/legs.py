"""The loads, generators and converters of a solved net, as legs with their solved powers."""

import cmath
import math
from collections.abc import Iterator
from typing import Any

from rdm_pyomo.formats.pandapower.flow import SolvedNet, is_slack
from rdm_pyomo.formats.pandapower.library import rows
from rdm_pyomo.formats.pandapower.tables import CONVERTER_TABLES
from rdm_pyomo.formats.sequence.wires import DELTA, WYE
from rdm_pyomo.grid.network import HeldVoltage, Leg

# table -> our class, the prefix of our name, and what turns pandapower's power into the leg's own
LEG_TABLES = {
    "load": ("load", "", 1),
    "sgen": ("sgen", "", 1),
    "gen": ("generator", "", 1),
    "storage": ("storage", "", -1),
    "motor": ("motor", "", 1),
    "ward": ("ward", "", 1),
    "xward": ("xward", "", 1),
    "asymmetric_load": ("load", "asymmetric_", 1),
    "asymmetric_sgen": ("sgen", "asymmetric_", 1),
} | {table: ("generator", f"{table}_", -1) for table in ("svc", "ssc", *CONVERTER_TABLES)}

Row = dict[str, Any]


def legs(solved: SolvedNet) -> Iterator[Leg]:
    for table, (kind, prefix, sign) in LEG_TABLES.items():
        results = dict(rows(solved.net[f"res_{table}"]))
        for index, row in solved.in_service(table):
            if is_slack(row):
                continue
            result = results.get(index, {}) if solved.is_supplied(row["bus"]) else {}
            powers = [sign * mva for mva in _powers(solved, table, row, result)]
            holds = _held(solved, row["bus"], _set_point(table, row), _limits(solved, row), sum(powers))
            pairs = DELTA if row.get("type") == "delta" else WYE
            for nodes, mva in zip(pairs, powers, strict=True):
                yield _leg(f"{prefix}{index}", str(int(row["bus"])), nodes, mva, kind, holds)
    yield from _dc_lines(solved)
    yield from _behind_extended_wards(solved)


def _leg(
    name: str, bus: str, nodes: tuple[int, int], mva: complex, kind: str, holds: HeldVoltage | None
) -> Leg:
    holds = holds if nodes in WYE else None
    return Leg(name, bus, nodes, 1e3 * mva.real, 1e3 * mva.imag, kind, holds=holds)


def _powers(solved: SolvedNet, table: str, row: Row, result: Row) -> list[complex]:
    """The MVA of each phase. An element with no supply keeps its table's, as a switch may be closed to it."""
    if table.startswith("asymmetric"):
        return [complex(row[f"p_{phase}_mw"], row[f"q_{phase}_mvar"]) * row["scaling"] for phase in "abc"]
    if table in ("ward", "xward"):
        total = complex(row["ps_mw"], row["qs_mvar"])
    elif not result or (solved.three_phase and table in ("load", "sgen")):
        total = complex(row.get("p_mw", 0), row.get("q_mvar", 0)) * row.get("scaling", 1)
    elif table == "ssc":  # its result leaves out its losses
        inner = cmath.rect(result["vm_internal_pu"], math.radians(result["va_internal_degree"]))
        total = _into_impedance(solved, row, solved.voltages[str(row["bus"]), 1], inner)
    else:
        total = complex(result.get("p_mw", 0), result.get("q_mvar", 0))
    return [total / 3] * 3


def _into_impedance(solved: SolvedNet, row: Row, near: complex, far: complex) -> complex:
    """The MVA into the `near` end of the impedance that the row's `r_ohm` and `x_ohm` give."""
    return (
        near * ((near - far) / complex(row["r_ohm"], row["x_ohm"])).conjugate() * solved.kv[row["bus"]] ** 2
    )


def _set_point(table: str, row: Row) -> float | None:
    if table in ("svc", "ssc"):
        return row["set_vm_pu"] if row.get("controllable") else None
    if row.get("control_mode_ac") == "vm_pu":
        return row["control_value_ac"]
    return row["vm_pu"] if table == "gen" else None


def _limits(solved: SolvedNet, row: Row, side: str = "") -> tuple[float, float] | None:
    """The limits of q in Mvar, or None if they follow a capability curve."""
    if not solved.option("enforce_q_lims"):
        return -math.inf, math.inf
    if row.get("reactive_capability_curve"):
        return None
    return row.get(f"min_q{side}_mvar", -math.inf), row.get(f"max_q{side}_mvar", math.inf)


def _held(
    solved: SolvedNet, bus: int, pu: float | None, limits: tuple[float, float] | None, mva: complex
) -> HeldVoltage | None:
    """The voltage that a leg holds. It holds none in an asymmetric net, or at the bus of a source."""
    if not (pu and limits) or solved.three_phase or solved.fusion[0][bus] in solved.slack_buses:
        return None
    lowest, highest = (float(1e3 / 3 * mvar) for mvar in (min(limits[0], mva.imag), max(limits[1], mva.imag)))
    return (
        HeldVoltage(float(pu) * 1e3 * solved.kv[bus] / math.sqrt(3), lowest, highest)
        if lowest < highest
        else None
    )


def _dc_lines(solved: SolvedNet) -> Iterator[Leg]:
    """The legs of the DC lines, which pandapower models as a generator at each end."""
    results = dict(rows(solved.net.res_dcline))
    for index, row in rows(solved.net.dcline):
        for side in ("from", "to"):
            bus, result = int(row[f"{side}_bus"]), results.get(index, {})
            if row["in_service"] and solved.is_supplied(bus):
                mva = -complex(result[f"p_{side}_mw"], result[f"q_{side}_mvar"])
                holds = _held(solved, bus, row[f"vm_{side}_pu"], _limits(solved, row, f"_{side}"), mva)
                for nodes in WYE:
                    yield _leg(f"dcline_{index}_{side}", str(bus), nodes, mva / 3, "generator", holds)


def _behind_extended_wards(solved: SolvedNet) -> Iterator[Leg]:
    """The generator inside each extended ward, which holds the voltage of its inner bus."""
    for index, row in solved.in_service("xward"):
        name, bus = f"xward_{index}", int(row["bus"])
        if solved.is_supplied(bus):
            mva = _into_impedance(solved, row, solved.voltages[name, 1], solved.voltages[str(bus), 1])
            mva = mva if solved.option("distributed_slack") else 1j * mva.imag
            holds = HeldVoltage(float(row["vm_pu"]) * 1e3 * solved.kv[bus] / math.sqrt(3))
            yield from (_leg(name, name, nodes, mva / 3, "generator", holds) for nodes in WYE)
