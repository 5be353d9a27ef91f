"""pandapower's tables of elements, and what can be wrong with them before a power flow is tried."""

import math
from collections.abc import Iterator
from numbers import Real

from rdm_pyomo.formats.pandapower.library import Net
from rdm_pyomo.formats.text import MAX_NODES

ASYMMETRIC_TABLES = ("asymmetric_load", "asymmetric_sgen")
CONVERTER_TABLES = ("vsc", "vsc_stacked", "vsc_bipolar")
#: the tables whose power runpp_3ph does not see, and what turns their power into power drawn
POWERS_LEFT_OUT = {"gen": -1, "storage": 1, "motor": 1, "ward": 1}
BUS_COLUMNS = (
    {"trafo": ("hv_bus", "lv_bus"), "trafo3w": ("hv_bus", "mv_bus", "lv_bus")}
    | dict.fromkeys(("line", "impedance", "tcsc", "dcline"), ("from_bus", "to_bus"))
    | dict.fromkeys(("ext_grid", "switch", "shunt", "load", "sgen", "xward", "svc", "ssc"), ("bus",))
    | dict.fromkeys((*POWERS_LEFT_OUT, *ASYMMETRIC_TABLES, *CONVERTER_TABLES), ("bus",))
)
# These reach the AC side through a converter's power alone, or not at all.
_UNSEEN = ("bus", "protection", "bus_dc", "line_dc", "source_dc", "load_dc")
_BALANCED_ONLY = ("trafo3w", "xward", "dcline", "svc", "ssc", "tcsc", *CONVERTER_TABLES)
# The commonest numbers without which pandapower fails, and does not say where.
_NUMBERS = {
    "ext_grid": ("vm_pu", "va_degree"),
    "line": ("length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "parallel"),
    "trafo": ("sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent", "pfe_kw", "i0_percent"),
    "gen": ("p_mw", "vm_pu", "scaling"),
} | dict.fromkeys(("load", "sgen", "storage"), ("p_mw", "q_mvar", "scaling"))
_MAX_INDEX = 10**8  # pandapower makes arrays as long as the largest index


def faults(net: Net, three_phase: bool) -> Iterator[str]:
    yield from _broken(net)
    yield from _not_numbers(net)
    yield from _unmodelled(net, three_phase)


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
        for column in BUS_COLUMNS.get(table, ()) if len(index) else ():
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
    for name, table in net.items():
        if f"_empty_res_{name}" not in net or name in _UNSEEN or "in_service" not in table:
            continue
        for index in table.index[table.in_service.astype(bool)]:
            if name not in BUS_COLUMNS:
                yield f"{name} {index} cannot be modelled; replace it by loads and generators"
            elif three_phase and name in _BALANCED_ONLY:
                yield f"{name} {index} has no model by phase in pandapower, which asymmetric elements need"
    for index in net.gen.index[net.gen.in_service & net.gen.slack & three_phase]:
        yield f"gen {index} is a slack with no zero-sequence data, which asymmetric elements need"
