"""A leg's solved and held voltages as cells of its row, in both directions."""

import cmath
import math
from dataclasses import replace

import numpy as np

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.dat.document import Row
from rdm_pyomo.formats.dat.layout import Value
from rdm_pyomo.formats.dat.notation import shortened
from rdm_pyomo.grid.network import HeldVoltage, Leg, Network


def read_solved(row: Row) -> complex | None:
    if not (row.has("volts") or row.has("degrees")):
        return None
    volts, degrees = row.number("volts"), row.number("degrees")
    if not (0 <= volts < math.inf and math.isfinite(degrees)):
        raise InputError("volts must be finite and not negative, and degrees finite")
    return cmath.rect(volts, math.radians(degrees))


def read_held(row: Row) -> HeldVoltage | None:
    limits = {column: row.number(column) for column in ("kvar_min", "kvar_max") if row.has(column)}
    if not (limits or row.has("held_volts")):
        return None
    held = HeldVoltage(row.number("held_volts"), **limits)
    if not 0 < held.volts < math.inf:
        raise InputError(f"held_volts must be positive and finite, not {held.volts:g}")
    if not (held.kvar_min <= held.kvar_max and all(map(math.isfinite, limits.values()))):
        raise InputError("kvar_min must not be above kvar_max, and each must be finite or blank")
    return held


def voltage_cells(leg: Leg) -> dict[str, Value]:
    cells: dict[str, Value] = {}
    if leg.volts:
        cells["volts"] = shortened(abs(leg.volts))
        cells["degrees"] = shortened(math.degrees(cmath.phase(leg.volts)))
    if held := leg.holds:
        limits = {"kvar_min": held.kvar_min, "kvar_max": held.kvar_max}
        cells |= {"held_volts": held.volts} | {
            name: kvar for name, kvar in limits.items() if math.isfinite(kvar)
        }
    return cells


def legs_to_write(network: Network) -> tuple[Leg, ...]:
    """The network's legs, without their solved voltages unless the power flow needs them.

    They are not needed if a power flow that starts from no load reaches the same solution.
    """
    if not any(leg.volts for leg in network.legs):
        return network.legs
    # Here, so that reading a file does not load SciPy.
    from rdm_pyomo.grid.equations import Equations
    from rdm_pyomo.grid.powerflow import SAME_ROOT, power_flow

    try:
        with np.errstate(all="ignore"):
            equations = Equations(network)
            gaps = equations.leg_voltages @ (power_flow(equations) - power_flow(equations, from_no_load=True))
    except InputError:
        return network.legs
    is_needed = np.abs(gaps).max(initial=0) > SAME_ROOT
    return network.legs if is_needed else tuple(replace(leg, volts=None) for leg in network.legs)
