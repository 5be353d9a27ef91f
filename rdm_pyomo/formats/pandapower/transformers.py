"""Transformers and `impedance` elements, from the pi sections that pandapower solved with.

Those sections have taps, tap tables, parallel units and the T or pi model worked in already.
Impedances and admittances are in pandapower's per unit until `_transformer` makes percentages of them.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.pandapower.flow import PHASES, SolvedNet
from rdm_pyomo.formats.pandapower.library import rows
from rdm_pyomo.formats.pandapower.taps import Tapping, tapping
from rdm_pyomo.grid.network import EARTH, Connection, Terminal, Transformer, Winding

_NEUTRAL_POSITION = 3
_NEGLIGIBLE = 1e-12  # of a degree or a per unit: rounding, not data
# How far the other winding lags a first winding of this connection.
_LAGS: dict[Connection, int] = {"wye": 0, "delta_reversed": 30, "delta": -30}


class _Section(NamedTuple):
    """An ideal ratio at the first end, then a pi."""

    ratio: float
    degrees: float
    z: complex
    y_first: complex
    y_second: complex


@dataclass(frozen=True)
class _Arm:
    """A winding as one arm of a star: its terminal, an ideal ratio, a shunt, then a series impedance."""

    terminal: Terminal
    rated_kv: float
    mva: float
    ratio: float = 1.0
    lag: float = 0.0  # degrees behind the star point
    z: complex = 0j
    y: complex = 0j
    connection: Connection = "wye"
    neutral_z: complex | None = (
        0j  # in the zero sequence, so three times the neutral's own; None if unearthed
    )


def transformers(solved: SolvedNet) -> Iterator[Transformer]:
    problems = []
    for table, arms_of in (("trafo", _two_windings), ("trafo3w", _three_windings), ("impedance", _impedance)):
        for position, (index, row) in enumerate(rows(solved.net[table])):
            try:
                arms = arms_of(solved, position, row, solved.terminals(table, index, row))
            except InputError as error:
                problems.append(f"{solved.file}: {table} {index} cannot be modelled: {error}")
            else:
                kind = "transformer" if table == "trafo" else table
                tapped = tapping(row, ("hv", "mv", "lv") if table == "trafo3w" else ("hv", "lv"))
                yield _transformer(solved, str(index), kind, arms, tapped)
    if problems:
        raise InputError(*problems)


def _section(solved: SolvedNet, table: str, position: int, zero_sequence: bool = False) -> _Section:
    from pandapower.pypower import idx_brch as column

    case = "_ppc0" if zero_sequence else "_ppc1" if solved.three_phase else "_ppc"
    first, _ = solved.net._pd2ppc_lookups["branch"][table]
    row = solved.net[case]["branch"][first + position].real.tolist()
    y_first = complex(row[column.BR_G], row[column.BR_B]) / 2
    y_second = y_first + complex(row[column.BR_G_ASYM], row[column.BR_B_ASYM]) / 2
    z = complex(row[column.BR_R], row[column.BR_X])
    return _Section(row[column.TAP] or 1.0, row[column.SHIFT], z, y_first, y_second)


def _pair(section: _Section, ends: list[Terminal], kvs: list[float], mva: float) -> list[_Arm]:
    return [
        _Arm(ends[0], kvs[0], mva, section.ratio, 0.0, section.z / 2, section.y_first),
        _Arm(ends[1], kvs[1], mva, 1.0, section.degrees, section.z / 2, section.y_second),
    ]


def _impedance(solved: SolvedNet, position: int, row: dict[str, Any], ends: list[Terminal]) -> list[_Arm]:
    if (row["rft_pu"], row["xft_pu"]) != (row["rtf_pu"], row["xtf_pu"]):
        raise InputError("its impedance differs between the two directions")
    kvs = [solved.kv[int(end.bus)] for end in ends]
    return _pair(_section(solved, "impedance", position), ends, kvs, row["sn_mva"])


def _two_windings(solved: SolvedNet, position: int, row: dict[str, Any], ends: list[Terminal]) -> list[_Arm]:
    section = _section(solved, "trafo", position)
    high, low = _pair(section, ends, [row["vn_hv_kv"], row["vn_lv_kv"]], row["sn_mva"] * row["parallel"])
    if not solved.three_phase or (high.terminal.open and low.terminal.open):
        return [high, low]
    group = str(row.get("vector_group", "missing"))
    if group.lower() not in ("dyn", "yzn", "ynyn"):
        raise InputError(
            f"its vector_group is {group}; a net with asymmetric elements needs Dyn, Yzn or YNyn"
        )
    high, low = _wired(high, low, both_earthed=group.lower() == "ynyn")
    zero = _section(solved, "trafo", position, zero_sequence=True)
    if group.lower() == "ynyn":
        return _earthed_on_both_sides(high, low, section, zero)
    return _earthed_on_low_side(high, low, section, zero.y_second)


def _wired(high: _Arm, low: _Arm, both_earthed: bool) -> tuple[_Arm, _Arm]:
    """Make the shift from connections, so that the negative sequence turns the other way."""
    if high.terminal.open:  # the shift cannot be seen, and an open delta would float
        return high, replace(low, lag=0.0)
    choices: Iterable[tuple[int, Connection]]
    choices = [(0, "wye")] if both_earthed else itertools.product(range(3), _LAGS)
    for (step, connection), reversal in itertools.product(choices, (0.0, 180.0)):
        lag = _LAGS[connection] + 120 * step + reversal
        if abs(math.remainder(low.lag - lag, 360)) < _NEGLIGIBLE:
            terminal = replace(high.terminal, nodes=PHASES[step:] + PHASES[:step])
            return replace(high, terminal=terminal, connection=connection), replace(low, lag=reversal)
    needed = "0° or 180°" if both_earthed else "a multiple of 30°"
    raise InputError(f"its shift is {low.lag:g}°, and with asymmetric elements it must be {needed}")


def _buried_delta(low: _Arm, z: complex) -> _Arm:
    """A third winding that nothing is connected to: a path for the zero sequence alone."""
    one_corner_earthed = Terminal(low.terminal.bus, (EARTH,) * 3, open=(1, 2))
    return _Arm(one_corner_earthed, low.rated_kv, low.mva, z=z, connection="delta")


def _earthed_on_low_side(high: _Arm, low: _Arm, section: _Section, y0: complex) -> list[_Arm]:
    """The neutral makes up the difference between the windings' zero-sequence impedance and 1 / y0."""
    if high.connection != "wye":
        return [high, replace(low, neutral_z=1 / y0 - 1 / (1 / section.z + low.y))]
    # pandapower allows a Dyn without a shift, which no delta can make: unearth a wye instead.
    through_high = high.y / (1 + high.y * section.z)
    return [
        replace(high, z=section.z, neutral_z=0j if high.terminal.open else None),
        replace(low, z=0j),
        _buried_delta(low, 1 / (y0 - low.y - through_high)),
    ]


def _earthed_on_both_sides(high: _Arm, low: _Arm, section: _Section, zero: _Section) -> list[_Arm]:
    """A buried delta matches the zero sequence's transfer impedance, and each neutral its own side's."""
    y0 = 1 / zero.z
    determinant0 = y0 * (zero.y_first + zero.y_second) + zero.y_first * zero.y_second
    series = 1 / section.z
    determinant = determinant0 * series / y0
    own_high = series + high.y
    own_low = (determinant + series**2) / own_high
    return [
        replace(high, z=section.z, neutral_z=(y0 + zero.y_second) / determinant0 - own_low / determinant),
        replace(low, z=0j, neutral_z=(y0 + zero.y_first) / determinant0 - own_high / determinant),
        _buried_delta(low, 1 / (own_low - series - low.y)),
    ]


def _three_windings(
    solved: SolvedNet, position: int, row: dict[str, Any], ends: list[Terminal]
) -> list[_Arm]:
    """pandapower has three sections around a star bus. Its shunt moves to the terminals by Kron reduction."""
    from pandapower.pypower.idx_bus import BS, GS

    net = solved.net
    star = net._ppc["bus"][net._pd2ppc_lookups["bus"][net._pd2ppc_lookups["aux"]["trafo3w"][position]]]
    y_star = complex(star[GS], star[BS]) / net.sn_mva
    arms = []
    for k, side in enumerate(("hv", "mv", "lv")):
        ratio, degrees, z, y_first, y_second = _section(solved, "trafo3w", position + k * len(net.trafo3w))
        arm = _Arm(ends[k], row[f"vn_{side}_kv"], row[f"sn_{side}_mva"])
        if side == "hv":
            arms.append(replace(arm, ratio=ratio, lag=-degrees, z=z, y=y_first))
            y_star += y_second
        else:  # the ratio is at the star's end, so the section is referred through it
            arms.append(replace(arm, ratio=1 / ratio, lag=degrees, z=z * ratio**2, y=y_second / ratio**2))
            y_star += y_first / ratio**2
    total = sum(1 / arm.z for arm in arms)
    return [
        replace(arm, z=arm.z * (1 + y_star / total), y=arm.y + y_star / (total + y_star) / arm.z)
        for arm in arms
    ]


def _transformer(
    solved: SolvedNet, name: str, kind: str, arms: list[_Arm], tapped: Tapping | None
) -> Transformer:
    """Percentages are on the first winding's rating, and at the second's tapped voltage."""
    base_mva = solved.net.sn_mva * (3 if solved.three_phase else 1)
    open_circuit_kvs = [solved.kv[int(arm.terminal.bus)] * arm.ratio for arm in arms]
    scale = arms[1].rated_kv / open_circuit_kvs[1]
    # Where pandapower ignores the position, the second winding's rated voltage is its tapped one.
    if tapped and tapped.winding == 1 and not math.isclose(open_circuit_kvs[0] * scale, arms[0].rated_kv):
        scale *= tapped.tap
    per_unit = float(arms[0].mva / base_mva / scale**2)
    windings = []
    for arm, kv in zip(arms, open_circuit_kvs, strict=True):
        neutral_ohms = None if arm.neutral_z is None else arm.neutral_z * kv**2 / base_mva / 3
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
                r_percent=100 * arm.z.real * per_unit,
                tap=float(kv * scale / arm.rated_kv),
                no_load_loss_percent=100 * arm.y.real / per_unit,
                magnetising_percent=-100 * arm.y.imag / per_unit or 0.0,
                shift_degrees=arm.lag - arms[0].lag,
                neutral_ohms=None if is_solid else neutral_ohms,
            )
        )
    if tapped:
        windings[tapped.winding] = replace(windings[tapped.winding], changer=tapped.changer)
    reactances = tuple(100 * (a.z + b.z).imag * per_unit for a, b in itertools.combinations(arms, 2))
    return Transformer(name, 3, tuple(windings), reactances, ppm=0.0, kind=kind)
