"""power-grid-model inputs as plain rows, and that tool's solutions in our addresses and units."""

import json
import math

import numpy as np
from power_grid_model import PowerGridModel
from power_grid_model.utils import json_deserialize

WINDINGS = {"y": 0, "yn": 1, "d": 2, "z": 3, "zn": 4}
_TWO_ENDS, _THREE_ENDS = ("from", "to"), ("1", "2", "3")
_BRANCHES = {name: (name, _TWO_ENDS) for name in ("line", "link", "generic_branch", "transformer")}
_BRANCHES |= {"asym_line": ("line", _TWO_ENDS), "three_winding_transformer": ("transformer", _THREE_ENDS)}
_LEGS = {"sym_load": "load", "asym_load": "load", "sym_gen": "generator", "asym_gen": "generator"}


def text_of(data):
    return json.dumps({"version": "1.0", "type": "input", "is_batch": False, "attributes": {}, "data": data})


def dataset_of(data):
    return json_deserialize(text_of(data))


def branch(number, first, second, **others):
    return {"id": number, "from_node": first, "to_node": second, "from_status": 1, "to_status": 1} | others


def cable(number, first, second, scale=1.0, **others):
    ohms = {"r1": 1.2, "x1": 0.5, "r0": 3.1, "x0": 1.6}
    charging = {"c1": 1e-6, "c0": 6e-7, "tan1": 0.004, "tan0": 0.002, "i_n": 250}
    return branch(number, first, second, **{k: v * scale for k, v in ohms.items()} | charging | others)


def appliance(number, node, p, q, **others):
    return {"id": number, "node": node, "status": 1, "type": 0, "p_specified": p, "q_specified": q} | others


def taps(side):
    return {
        "tap_side": side,
        "tap_pos": 1,
        "tap_min": -3,
        "tap_max": 3,
        "tap_nom": 0,
        "tap_size": (250, 10, 10)[side],
    }


def small_grid(asymmetric=False, **transformer):
    """Source 10 at node 1, line 11 to node 2, transformer 12 to node 3, and line 13 to load 14 at node 4."""
    nameplate = {"u1": 10_500, "u2": 420, "sn": 4e5, "uk": 0.05, "pk": 4e3, "i0": 0.01, "p0": 600, "clock": 5}
    nameplate |= {"winding_from": 2, "winding_to": 1} | taps(transformer.get("tap_side", 0))
    data = {
        "node": [{"id": k, "u_rated": volts} for k, volts in enumerate((1e4, 1e4, 400, 400), 1)],
        "source": [
            {"id": 10, "node": 1, "status": 1, "u_ref": 1.02, "u_ref_angle": 0.2, "sk": 1e8, "z01_ratio": 2}
        ],
        "line": [cable(11, 1, 2), cable(13, 3, 4, 0.02)],
        "transformer": [branch(12, 2, 3, **nameplate | transformer)],
        "sym_load": [appliance(14, 4, 9e4, 3e4), appliance(15, 2, 5e5, 2e5)],
    }
    if asymmetric:
        data["asym_load"] = [
            appliance(16, 4, [2e4, 5e3, 1e4], [4e3, 0, 3e3]),
            appliance(17, 2, [1e5, 0, 3e4], [0, 2e4, 0]),
        ]
    return data


def solution(data):
    """(element, terminal, phase, quantity) -> value, from power-grid-model's own power flow."""
    is_symmetric = "generic_branch" in data
    output = PowerGridModel(dataset_of(data)).calculate_power_flow(
        symmetric=is_symmetric, error_tolerance=1e-8 if "link" in data else 1e-12, max_iterations=100
    )
    kilo, values = 3e3 if is_symmetric else 1e3, {}

    def add(element, terminal, quantity, cell):
        for phase, value in zip("abc", cell * np.ones(3), strict=True):
            values[element, terminal, phase, quantity] = value

    for row in output["node"][output["node"]["energized"] == 1]:
        voltage = row["u_pu"] * np.exp(1j * (row["u_angle"] + is_symmetric * np.radians([0, -120, 120])))
        for quantity, cell in (("v", abs(voltage)), ("e", voltage.real), ("f", voltage.imag)):
            add(f"bus.{row['id']}", None, quantity, cell)
    for component, (kind, sides) in _BRANCHES.items():
        for row in output.get(component, ()):
            for terminal, side in enumerate(sides, 1):
                for quantity, unit in (("p", kilo), ("q", kilo), ("i", 1)):
                    add(f"{kind}.{row['id']}", terminal, quantity, row[f"{quantity}_{side}"] / unit)
    for component, kind in (_LEGS | {"source": "vsource", "shunt": "shunt"}).items():
        for row in output.get(component, ()):
            for quantity in "pq" * int(row["energized"]):
                add(f"{kind}.{row['id']}", 1 if kind == "shunt" else None, quantity, row[quantity] / kilo)
    return values


def phasor(values, node, phase):
    return complex(values[f"bus.{node}", None, phase, "e"], values[f"bus.{node}", None, phase, "f"])


def volts(data, values, node):
    rated = next(row["u_rated"] for row in data["node"] if row["id"] == node)
    return [values[f"bus.{node}", None, phase, "v"] * rated / math.sqrt(3) for phase in "abc"]
