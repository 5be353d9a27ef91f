"""Transformers of two and three windings, with the sequence admittances that power-grid-model gives them."""

import math
from collections.abc import Iterator
from dataclasses import replace
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdm_pyomo.formats.power_grid_model.dataset import Row
from rdm_pyomo.formats.power_grid_model.elements import BASE_MVA, two_ends
from rdm_pyomo.formats.power_grid_model.flow import SolvedGrid
from rdm_pyomo.formats.sequence.earthing import unbalanced_transformer
from rdm_pyomo.formats.sequence.windings import Arm, kron_reduced, transformer, without_star_shunt
from rdm_pyomo.formats.sequence.wires import pi_section, three_wires
from rdm_pyomo.grid.network import Admittance, TapChanger, Terminal, Transformer

TRANSFORMERS = ("transformer", "three_winding_transformer")
_BASE_VA = 1e6 * BASE_MVA
_ZIGZAG_SHARE = 0.1  # of the short-circuit impedance, in the zero sequence
_LEAK = 1e-8  # of the short-circuit admittance, to earth from a side that has no other path

Star = tuple[list[Arm], NDArray[Any]]  # with the zero sequence's admittances between its terminals


class _Winding(IntEnum):
    WYE = 0
    WYE_N = 1
    DELTA = 2
    ZIGZAG = 3
    ZIGZAG_N = 4


def regulated(grid: SolvedGrid) -> list[Row]:
    """The transformers that have a regulator in service."""
    regulators = grid.rows("transformer_tap_regulator")
    return [grid.by_id[row["regulated_object"]] for row in regulators if row.get("status")]


def transformers(grid: SolvedGrid) -> Iterator[Transformer | Admittance]:
    with_regulator = {row["id"] for row in regulated(grid)}
    for row in grid.rows(*TRANSFORMERS):
        arms, zero = _two_windings(row) if row["component"] == "transformer" else _three_windings(row)
        if row["id"] in with_regulator:
            arms = [replace(arm, changer=_changer(row, arm)) if arm.is_tapped else arm for arm in arms]
        if grid.three_phase:
            yield unbalanced_transformer(str(row["id"]), "transformer", arms, zero, BASE_MVA)
        else:
            arms = [replace(arm, connection="wye", neutral_z=0j) for arm in arms]
            yield transformer(str(row["id"]), "transformer", arms, BASE_MVA)


def _position(row: Row) -> int:
    low, high = sorted((row["tap_min"], row["tap_max"]))
    position: Any = row.get("tap_pos", row.get("tap_nom", 0))
    return min(max(position, low), high)


def _added_volts(row: Row, position: int) -> float:
    """The volts that a tap adds. They rise from `tap_min` to `tap_max`, whichever number is greater."""
    direction = 1 if row["tap_max"] > row["tap_min"] else -1
    return direction * (position - row.get("tap_nom", 0)) * row["tap_size"]


def _changer(row: Row, arm: Arm) -> TapChanger | None:
    volts = 1e3 * arm.rated_kv
    lowest, highest = sorted(1 + _added_volts(row, row[end]) / volts for end in ("tap_min", "tap_max"))
    return TapChanger(abs(row["tap_size"]) / volts, lowest, highest) if 0 < lowest < highest else None


def _at_tap(row: Row, name: str) -> float:
    """A `uk` or a `pk`, which is linear from the nominal tap to each end."""
    position, nominal = _position(row), row.get("tap_nom", 0)
    end = "max" if min(nominal, row["tap_max"]) <= position <= max(nominal, row["tap_max"]) else "min"
    steps = row[f"tap_{end}"] - nominal
    slope = (row.get(f"{name}_{end}", row[name]) - row[name]) / steps if steps else 0
    return row[name] + (position - nominal) * slope


def _phasor(size: float, real: float) -> complex:
    """A complex number from its real part, and its size with the sign of its imaginary part."""
    return complex(real, math.copysign(math.sqrt(max(size**2 - real**2, 0)), size))


def _magnetising(current: float, watts: float, va: float) -> complex:
    return _phasor(abs(current) * va, watts).conjugate() / _BASE_VA


def _arm(row: Row, number: int, side: str, terminal: Terminal, va: float, clock: int, z: complex) -> Arm:
    rated, is_tapped = row[f"u{number + 1}"], row["tap_side"] == number
    kv = (rated + is_tapped * _added_volts(row, _position(row))) / 1e3
    ohms = complex(row.get(f"r_grounding_{side}", 0), row.get(f"x_grounding_{side}", 0))
    return Arm(
        terminal,
        rated / 1e3,
        va / 1e6,
        kv,
        lag=30.0 * (clock % 12),
        z=z,
        connection="delta" if row[f"winding_{side}"] == _Winding.DELTA else "wye",
        neutral_z=3 * ohms * BASE_MVA / kv**2,
        is_tapped=is_tapped,
    )


def _zero_sequence(windings: list[int], neutrals: list[Any], z: complex, y: complex) -> NDArray[Any]:
    """The zero-sequence admittances of two windings, with leakage impedance `z` and core admittance `y`."""
    if windings == [_Winding.WYE_N] * 2:
        return pi_section(z + sum(neutrals), y / 2, y / 2)
    own = []
    for winding, other, neutral in zip(windings, windings[::-1], neutrals, strict=True):
        behind = 0j
        if winding == _Winding.ZIGZAG_N:
            behind = 1 / (_ZIGZAG_SHARE * z)
        elif winding == _Winding.WYE_N:
            behind = y + (other == _Winding.DELTA) / z
        has_path = winding == _Winding.ZIGZAG_N or (winding, other) == (_Winding.WYE_N, _Winding.DELTA)
        own.append(behind / (1 + behind * neutral) - (not has_path) * 1j * _LEAK / abs(z))
    return np.diag(own)


def _two_windings(row: Row) -> Star:
    va, current, watts = row["sn"], row["i0"], row["p0"]
    z = _phasor(_at_tap(row, "uk") / va, _at_tap(row, "pk") / va**2) * _BASE_VA
    y = _magnetising(current, watts, va)
    sides = list(zip(("from", "to"), two_ends(row), (0, row["clock"]), strict=True))
    arms = [
        replace(_arm(row, k, side, end, va, clock, z / 2), y=y / 2)
        for k, (side, end, clock) in enumerate(sides)
    ]
    current0: Any = row.get("i0_zero_sequence", current)
    watts0: Any = row.get("p0_zero_sequence", watts + row["pk"] * (current0**2 - current**2))
    windings, neutrals = [row["winding_from"], row["winding_to"]], [arm.neutral_z for arm in arms]
    return arms, _zero_sequence(windings, neutrals, z, _magnetising(current0, watts0, va))


def _three_windings(row: Row) -> Star:
    """Three pairs around a star: the first is YNyn and has the core; the others face winding 1."""
    ratings = {side: row[f"sn_{side}"] for side in "123"}
    smaller = {pair: min(ratings[side] for side in pair) for pair in ("12", "13", "23")}
    arms = []
    for k, side in enumerate(ratings):
        size, real = (
            sum(
                (1 if side in pair else -1) * _at_tap(row, f"{name}_{pair}") / va**power
                for pair, va in smaller.items()
            )
            for name, power in (("uk", 1), ("pk", 2))
        )
        terminal = three_wires(row[f"node_{side}"], not row[f"status_{side}"])
        z = _phasor(size / 2, real / 2) * _BASE_VA
        arms.append(_arm(row, k, side, terminal, ratings[side], row.get(f"clock_1{side}", 0), z))
    y = _magnetising(row["i0"], row["p0"], ratings["1"])
    zero = np.zeros((4, 4), complex)
    for k, (side, arm) in enumerate(zip(ratings, arms, strict=True)):
        windings = [row[f"winding_{side}"], row["winding_1"]] if k else [_Winding.WYE_N] * 2
        zero[np.ix_([k, 3], [k, 3])] += _zero_sequence(windings, [arm.neutral_z, 0], arm.z, 0j if k else y)
    arms[0] = replace(arms[0], y=y / 2)
    return without_star_shunt(arms, y / 2), kron_reduced(zero, 3)[:3, :3]
