"""Transformers and other branches in per unit, from the pi sections that pandapower solved with.

Those sections have taps, tap tables, parallel units and the T or pi model worked in already.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdm_pyomo.formats.pandapower.flow import SolvedNet
from rdm_pyomo.formats.pandapower.library import rows
from rdm_pyomo.formats.pandapower.taps import changers, joined
from rdm_pyomo.formats.sequence import wires
from rdm_pyomo.formats.sequence.earthing import reversal, unbalanced_transformer
from rdm_pyomo.formats.sequence.windings import Arm, transformer, without_star_shunt
from rdm_pyomo.grid.network import Admittance, Terminal, Transformer

_OPEN_CIRCUIT = 1e-12  # pu; pandapower writes an impedance of 1e20


class _Section(NamedTuple):
    """An ideal ratio at the first end, then a pi. Its series impedance is `z_back` seen from the second."""

    ratio: float
    degrees: float
    z: complex
    y_first: complex
    y_second: complex
    z_back: complex

    @property
    def admittances(self) -> NDArray[Any]:
        """The admittance matrix of the pi section."""
        series = np.array([[1, -1], [-1, 1]]) / [[self.z], [self.z_back]]
        return series + np.diag([self.y_first, self.y_second])


def transformers(solved: SolvedNet) -> Iterator[Transformer | Admittance]:
    base_mva = _base_mva(solved)
    for position, (index, row) in enumerate(rows(solved.net.trafo)):
        ends = solved.terminals("trafo", index, row)
        arms = _with_taps(solved, _two_windings(solved, position, row, ends), row, ("hv", "lv"))
        if solved.three_phase and not all(end.open for end in ends):
            zero = _zero_sequence(solved, position, arms[1])
            yield unbalanced_transformer(str(index), "transformer", arms, zero, base_mva)
        else:
            yield transformer(str(index), "transformer", arms, base_mva)
    for position, (index, row) in enumerate(rows(solved.net.trafo3w)):
        arms = _three_windings(solved, position, row, solved.terminals("trafo3w", index, row))
        yield transformer(str(index), "trafo3w", _with_taps(solved, arms, row, ("hv", "mv", "lv")), base_mva)


def impedances(solved: SolvedNet) -> Iterator[Admittance]:
    for position, (index, row) in enumerate(rows(solved.net.impedance)):
        yield per_unit_branch(solved, "impedance", position, index, solved.terminals("impedance", index, row))


def per_unit_branch(
    solved: SolvedNet, table: str, position: int, index: int, ends: list[Terminal]
) -> Admittance:
    kvs = [solved.kv[int(end.bus)] for end in ends]
    positive = _section(solved, table, position).admittances * _base_mva(solved)
    zero = (
        _section(solved, table, position, "_ppc0").admittances * _base_mva(solved)
        if solved.three_phase
        else positive
    )
    return wires.per_unit_branch(str(index), table, ends, kvs, positive, zero)


def _base_mva(solved: SolvedNet) -> float:
    return float(solved.net.sn_mva) * (3 if solved.three_phase else 1)


def _section(solved: SolvedNet, table: str, position: int, case: str | None = None) -> _Section:
    """A branch's pi section in the positive sequence, unless another `case` is named."""
    from pandapower.pypower import idx_brch as column

    first, _ = solved.net._pd2ppc_lookups["branch"][table]
    branches = solved.net[case or ("_ppc1" if solved.three_phase else "_ppc")]["branch"]
    row = branches[first + position].real.tolist()
    y_first = complex(row[column.BR_G], row[column.BR_B]) / 2
    y_second = y_first + complex(row[column.BR_G_ASYM], row[column.BR_B_ASYM]) / 2
    z = complex(row[column.BR_R], row[column.BR_X])
    z_back = z + complex(row[column.BR_R_ASYM], row[column.BR_X_ASYM])
    return _Section(row[column.TAP] or 1.0, row[column.SHIFT], z, y_first, y_second, z_back)


def _zero_sequence(solved: SolvedNet, position: int, low: Arm) -> NDArray[Any]:
    """pandapower turns this sequence by the whole shift too, whereas windings can only reverse it."""
    zero = _section(solved, "trafo", position, "_ppc0").admittances
    turns = np.array([1, reversal(low) * np.exp(1j * np.radians(low.lag))])
    return np.where(np.abs(zero) < _OPEN_CIRCUIT, 0, zero * np.outer(turns.conj(), turns))


def _with_taps(solved: SolvedNet, arms: list[Arm], row: dict[str, Any], sides: tuple[str, ...]) -> list[Arm]:
    found, tapped = list(changers(solved.net, row)), []
    for arm, side in zip(arms, sides, strict=True):
        own = [each for each in found if each.side == side]
        is_tapped = side in (str(row.get("tap_side")), str(row.get("tap2_side")))
        ratio = math.prod(each.ratio for each in own)
        tapped.append(replace(arm, is_tapped=is_tapped, tap=ratio, changer=joined(own)))
    return tapped


def _two_windings(solved: SolvedNet, position: int, row: dict[str, Any], ends: list[Terminal]) -> list[Arm]:
    ratio, degrees, z, y_first, y_second, _ = _section(solved, "trafo", position)
    high, low = (solved.kv[int(end.bus)] for end in ends)
    mva = row["sn_mva"] * row["parallel"] * row.get("df", 1)
    return [
        Arm(ends[0], row["vn_hv_kv"], mva, high * ratio, 0.0, z / 2, y_first),
        Arm(ends[1], row["vn_lv_kv"], mva, low, degrees, z / 2, y_second),
    ]


def _three_windings(solved: SolvedNet, position: int, row: dict[str, Any], ends: list[Terminal]) -> list[Arm]:
    """A three-winding transformer, which pandapower has as three sections around a star bus."""
    from pandapower.pypower.idx_bus import BS, GS

    net = solved.net
    star = net._ppc["bus"][net._pd2ppc_lookups["bus"][net._pd2ppc_lookups["aux"]["trafo3w"][position]]]
    y_star = complex(star[GS], star[BS]) / net.sn_mva
    arms = []
    for k, side in enumerate(("hv", "mv", "lv")):
        ratio, degrees, z, y_first, y_second, _ = _section(solved, "trafo3w", position + k * len(net.trafo3w))
        arm = Arm(ends[k], row[f"vn_{side}_kv"], row[f"sn_{side}_mva"], solved.kv[int(ends[k].bus)])
        if side == "hv":
            arms.append(replace(arm, kv=arm.kv * ratio, lag=-degrees, z=z, y=y_first))
            y_star += y_second
        else:  # the ratio is at the star's end, so the section is referred through it
            arms.append(replace(arm, kv=arm.kv / ratio, lag=degrees, z=z * ratio**2, y=y_second / ratio**2))
            y_star += y_first / ratio**2
    return without_star_shunt(arms, y_star)
