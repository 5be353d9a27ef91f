"""A transformer as a star of arms. Impedances and admittances are in per unit, referred to the star."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdm_pyomo.grid.network import EARTH, Connection, TapChanger, Terminal, Transformer, Winding

_NEUTRAL_POSITION = 3
_NEGLIGIBLE = 1e-12  # of a per unit: rounding, not data


@dataclass(frozen=True)
class Arm:
    """A winding, from outside in: its terminal, an ideal ratio, a shunt `y`, then a series impedance `z`."""

    terminal: Terminal
    rated_kv: float
    mva: float
    kv: float  # at the terminal, with no current and 1 pu at the star
    lag: float = 0.0  # degrees behind the star
    z: complex = 0j
    y: complex = 0j
    connection: Connection = "wye"
    #: in the zero sequence, so three times the neutral's own; None if it is not earthed
    neutral_z: complex | None = 0j
    is_tapped: bool = False
    tap: float = 1.0  # its ratio over the rated one; needed only if the first two arms are both tapped
    changer: TapChanger | None = None


def without_star_shunt(arms: Sequence[Arm], y_star: complex) -> list[Arm]:
    """Kron reduction moves a shunt at the star out to the terminals."""
    total = sum(1 / arm.z for arm in arms)
    return [
        replace(arm, z=arm.z * (1 + y_star / total), y=arm.y + y_star / (total + y_star) / arm.z)
        for arm in arms
    ]


def kron_reduced(matrix: NDArray[Any], inner: int) -> NDArray[Any]:
    """The admittances when no current enters at `inner`, whose own row and column become zero."""
    if not matrix[inner, inner]:
        return matrix
    return matrix - np.outer(matrix[:, inner], matrix[inner]) / matrix[inner, inner]


def transformer(name: str, kind: str, arms: Sequence[Arm], base_mva: float, ppm: float = 0.0) -> Transformer:
    """Percentages are on the first winding's rating. A winding with no taps is at its rated voltage."""
    fixed = arms[0] if arms[1].is_tapped else arms[1]
    scale = fixed.rated_kv * fixed.tap / fixed.kv
    per_unit = float(arms[0].mva / base_mva / scale**2)
    windings = []
    for arm in arms:
        neutral_ohms = None if arm.neutral_z is None else complex(arm.neutral_z * arm.kv**2 / base_mva / 3)
        is_solid = arm.neutral_z is not None and abs(arm.neutral_z) * per_unit < _NEGLIGIBLE
        terminal = arm.terminal
        if arm.connection == "wye":  # a neutral that is not solidly earthed is no node of the bus
            loose = () if is_solid else (_NEUTRAL_POSITION,)
            terminal = Terminal(terminal.bus, (*terminal.nodes, EARTH), terminal.open + loose)
        windings.append(
            Winding(
                terminal,
                arm.connection,
                kv=float(arm.rated_kv),
                kva=1e3 * float(arm.mva),
                r_percent=100 * float(arm.z.real) * per_unit,
                tap=float(arm.kv * scale / arm.rated_kv),
                no_load_loss_percent=100 * float(arm.y.real) / per_unit,
                magnetising_percent=-100 * float(arm.y.imag) / per_unit or 0.0,
                shift_degrees=arm.lag - arms[0].lag,
                neutral_ohms=None if is_solid or arm.connection != "wye" else neutral_ohms,
                changer=arm.changer,
            )
        )
    reactances = tuple(100 * float((a.z + b.z).imag) * per_unit for a, b in itertools.combinations(arms, 2))
    return Transformer(name, 3, tuple(windings), reactances, ppm=ppm, kind=kind)
