"""A private copy of a net, checked and solved by pandapower."""

import cmath
import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.limits import MAX_NODES
from rdm_pyomo.formats.pandapower.library import Net, calling_pandapower, rows
from rdm_pyomo.grid.network import Terminal

PHASES = (1, 2, 3)
PHASE_ANGLES = (0.0, -120.0, 120.0)
ASYMMETRIC_TABLES = ("asymmetric_load", "asymmetric_sgen")
BUS_COLUMNS = {
    "line": ("from_bus", "to_bus"),
    "impedance": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
} | dict.fromkeys(
    ("ext_grid", "switch", "shunt", "load", "sgen", "gen", "storage", "motor", "ward", *ASYMMETRIC_TABLES),
    ("bus",),
)
# The commonest numbers without which pandapower fails, and does not say where.
_NUMBERS = {
    "ext_grid": ("vm_pu", "va_degree"),
    "line": ("length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "parallel"),
    "trafo": ("sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent", "pfe_kw", "i0_percent"),
    "gen": ("p_mw", "vm_pu", "scaling"),
} | dict.fromkeys(("load", "sgen", "storage"), ("p_mw", "q_mvar", "scaling"))
_BALANCED_ONLY = ("trafo3w", "impedance", "gen", "storage", "motor", "ward")
_SWITCHED_TABLES = {"l": "line", "t": "trafo", "t3": "trafo3w"}
# Those of `user_pf_options` that change the answer rather than the way to it.
_MODEL_OPTIONS = (
    "trafo_model",
    "trafo3w_losses",
    "switch_rx_ratio",
    "consider_line_temperature",
    "neglect_open_switch_branches",
    "voltage_depend_loads",
    "enforce_p_lims",
    "enforce_q_lims",
    "distributed_slack",
)
_MAX_INDEX = 10**8  # pandapower makes arrays as long as the largest index


@dataclass(frozen=True)
class SolvedNet:
    net: Net
    file: str
    three_phase: bool  # solved by `runpp_3ph`, so its sequence data count
    warnings: tuple[str, ...]

    @cached_property
    def kv(self) -> dict[int, float]:
        return {index: float(row["vn_kv"]) for index, row in rows(self.net.bus)}

    @cached_property
    def buses_in_service(self) -> set[int]:
        return {index for index, row in rows(self.net.bus) if row["in_service"]}

    def option(self, name: str) -> Any:
        return self.net._options.get(name)

    def in_service(self, table: str) -> Iterator[tuple[int, dict[str, Any]]]:
        """The rows of a table of one-bus elements that are in service, as are their buses."""
        for index, row in rows(self.net[table]):
            if row["in_service"] and row["bus"] in self.buses_in_service:
                yield index, row

    @cached_property
    def _open_switches(self) -> set[tuple[str | None, int, int]]:
        switches = (row for _, row in rows(self.net.switch) if not row["closed"])
        return {(_SWITCHED_TABLES.get(row["et"]), row["element"], row["bus"]) for row in switches}

    def terminals(self, table: str, index: int, row: dict[str, Any]) -> list[Terminal]:
        """A branch's ends. Only a line stays live beside a bus that is out of service."""
        buses = [int(row[column]) for column in BUS_COLUMNS[table]]
        switched = [(table, index, bus) in self._open_switches for bus in buses]
        dead = [bus not in self.buses_in_service for bus in buses]
        neglected = self.option("neglect_open_switch_branches") and any(switched) and table != "trafo3w"
        is_out = not row["in_service"] or neglected or (any(dead) and table in ("trafo", "impedance"))
        return [
            three_wires(bus, is_open=is_out or is_switched or is_dead)
            for bus, is_switched, is_dead in zip(buses, switched, dead, strict=True)
        ]

    def voltages(self) -> Iterator[tuple[int, int, complex]]:
        """Bus, node and phasor in pu, for the energised buses."""
        for bus, row in rows(self.net.res_bus_3ph if self.three_phase else self.net.res_bus):
            for node, phase, offset in zip(PHASES, "abc", PHASE_ANGLES, strict=True):
                infix, turn = (f"_{phase}", 0) if self.three_phase else ("", offset)
                if size := row.get(f"vm{infix}_pu"):
                    yield bus, node, cmath.rect(size, math.radians(row[f"va{infix}_degree"] + turn))


def three_wires(bus: int, is_open: bool = False) -> Terminal:
    return Terminal(str(bus), PHASES, (0, 1, 2) if is_open else ())


def solve(original: Net, file: str) -> SolvedNet:
    with calling_pandapower(f"{file}: pandapower's power flow fails on this net") as pandapower:
        net = copy.deepcopy(original)
        three_phase = any(net[table].in_service.any() for table in ASYMMETRIC_TABLES)
        if problems := [*_broken(net), *_not_numbers(net), *_unmodelled(net, three_phase)]:
            raise InputError(*(f"{file}: {problem}" for problem in problems))
        options = {key: value for key, value in net.user_pf_options.items() if key in _MODEL_OPTIONS}
        options |= {"calculate_voltage_angles": True, "max_iteration": 100, "numba": False}
        net.user_pf_options = {}
        warnings = tuple(f"{file}: {warning}" for warning in _default_to_wye(net)) if three_phase else ()
        try:
            (pandapower.runpp_3ph if three_phase else pandapower.runpp)(net, **options)
            if net._options["voltage_depend_loads"]:
                # pandapower averages the voltage models at a bus, so its loads' results need not add up.
                net.load[["p_mw", "q_mvar"]] = net.res_load[["p_mw", "q_mvar"]].fillna(0)
                net.load["scaling"] = 1.0
                pandapower.runpp(net, **options | {"voltage_depend_loads": False})
        except pandapower.LoadflowNotConverged:
            raise InputError(f"{file}: pandapower's power flow does not converge on this net") from None
    return SolvedNet(net, file, three_phase, warnings)


def _broken(net: Net) -> Iterator[str]:
    if 3 * len(net.bus) > MAX_NODES:
        yield f"the net has more nodes than the limit of {MAX_NODES:,}"
    if not (net.ext_grid.in_service.any() or (net.gen.in_service & net.gen.slack).any()):
        yield "the net has no source: no ext_grid or slack gen is in service"
    for index in net.bus.index[~(net.bus.vn_kv > 0)]:
        yield f"bus {index} has no voltage base: its vn_kv must be positive"
    for table in ("bus", *BUS_COLUMNS):
        index = net[table].index
        if len(index) and not (index.is_unique and 0 <= index.min() <= index.max() <= _MAX_INDEX):
            yield f"the indices of the {table} table must be distinct and between 0 and {_MAX_INDEX:,}"
        for column in BUS_COLUMNS.get(table, ()):
            buses = net[table][column]
            for element, bus in buses[~buses.isin(net.bus.index)].items():
                yield f"{table} {element} has {column} {bus}, which is not in the bus table"


def _not_numbers(net: Net) -> Iterator[str]:
    cells = [(name, net[name]) for name in ("f_hz", "sn_mva")]
    for table, columns in _NUMBERS.items():
        used = net[table].loc[net[table].in_service.astype(bool)]
        cells += [(f"{key} of {table} {index}", cell) for key in columns for index, cell in used[key].items()]
    for name, cell in cells:
        if not (isinstance(cell, Real) and math.isfinite(cell)):
            yield f"{name} is {cell!r}, not a finite number"


def _unmodelled(net: Net, three_phase: bool) -> Iterator[str]:
    if net.user_pf_options.get("tdpf"):
        yield "a temperature-dependent power flow (tdpf) cannot be modelled"
    for name, table in net.items():
        if f"_empty_res_{name}" not in net or name in ("bus", "protection") or "in_service" not in table:
            continue
        for index in table.index[table.in_service.astype(bool)]:
            if name not in BUS_COLUMNS:
                yield f"{name} {index} cannot be modelled; replace it by loads and generators"
            elif three_phase and name in _BALANCED_ONLY:
                yield f"{name} {index} cannot be modelled in a net with asymmetric elements"


def _default_to_wye(net: Net) -> Iterator[str]:
    for name in ("load", "sgen", *ASYMMETRIC_TABLES):
        untyped = ~net[name]["type"].isin(["wye", "delta"])
        if (untyped & net[name].in_service).any():
            net[name].loc[untyped, "type"] = "wye"
            yield (
                f"{untyped.sum()} rows of the {name} table have a type other than wye or delta. "
                "They were taken as wye, whereas pandapower's runpp_3ph leaves them out."
            )
