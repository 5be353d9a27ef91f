"""A transformer whose zero sequence is given as admittances between its terminals.

Connections make the phase shifts, so that the negative sequence turns the other way. Neutral impedances and
a buried delta then make the zero sequence. Unlike a bare admittance, such windings can have uncertain taps.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdm_pyomo.formats.sequence.windings import Arm, kron_reduced, transformer
from rdm_pyomo.formats.sequence.wires import PHASES, admittance
from rdm_pyomo.grid.network import EARTH, Admittance, Connection, Terminal, Transformer

# How far the terminal of a winding with this connection lags its coils.
_LAGS: dict[Connection, int] = {"wye": 0, "delta_reversed": -30, "delta": 30}
_ROUNDING = 1e-9
_UNEARTHED = 1e-6  # of the short-circuit admittance; the tools leak less than this to fix a floating part


def unbalanced_transformer(
    name: str, kind: str, arms: Sequence[Arm], zero: NDArray[Any], base_mva: float
) -> Transformer | Admittance:
    """A transformer with the zero-sequence admittances `zero`, which are referred to the star.

    Each arm keeps its `neutral_z` if that already gives them. If no windings can, the result is an
    admittance.
    """
    wired = _wired(arms, zero)
    if wired is None:
        return _as_admittance(name, kind, arms, zero, base_mva)
    # A delta's only path to earth is the transformer's ppm, of which each corner has a third in per unit.
    leaks = [abs(zero[k, k]) for k, arm in enumerate(wired[: len(arms)]) if arm.connection != "wye"]
    leak = float(min(leaks, default=0))
    wired = [_offsetting(arm, leak) for arm in wired]
    return transformer(name, kind, wired, base_mva, ppm=3e6 * leak * base_mva / arms[0].mva)


def _offsetting(arm: Arm, leak: float) -> Arm:
    """The ppm draws current in every sequence and at every winding, so the core gives that back."""
    if leak and EARTH in arm.terminal.nodes:  # the buried delta floats, to draw alike in each phase
        arm = replace(arm, terminal=replace(arm.terminal, open=(0, 1, 2)))
    share = 1.5 if arm.connection == "wye" else 1.0
    return replace(arm, y=arm.y + 1j * share * leak * (arm.kv / arm.rated_kv) ** 2)


def _clock(arm: Arm) -> int:
    return round(arm.lag / 30)


def reversal(arm: Arm) -> float:
    """The sign that the arm's shift gives to the zero sequence."""
    return (-1.0) ** (_clock(arm) // 2)


def _wired(arms: Sequence[Arm], zero: NDArray[Any]) -> list[Arm] | None:
    """Connections that give the arms' shifts and this zero sequence, or None if there are none."""
    if any(abs(math.remainder(arm.lag, 30)) > _ROUNDING for arm in arms):
        return None
    if np.abs(zero - zero.T).max() > _ROUNDING * np.abs(zero).max():
        return None
    for k, arm in enumerate(arms):
        zero = kron_reduced(zero, k) if arm.terminal.open else zero
    closed = [k for k, arm in enumerate(arms) if not arm.terminal.open]
    earthed = [k for k in closed if abs(zero[k, k]) * sum(abs(arm.z) for arm in arms) > _UNEARTHED]
    if len({_clock(arms[k]) % 2 for k in earthed}) > 1:
        return None
    wyes = earthed or [k for k in closed if arms[k].connection == "wye"] or closed or [0]
    wired = [_connected(arm, arm.lag - arms[wyes[0]].lag) for arm in arms]
    for k in set(closed) - set(earthed):
        wired[k] = replace(wired[k], neutral_z=1 / zero[k, k] if zero[k, k] else None)
    return _earthed(wired, earthed, zero[np.ix_(earthed, earthed)])


def _connected(arm: Arm, lag: float) -> Arm:
    if arm.terminal.open:  # the shift cannot be seen, and an open delta would float
        return replace(arm, connection="wye", lag=0.0, neutral_z=0j)
    step, connection, half_turn = next(
        (step, connection, half_turn)
        for step, connection, half_turn in itertools.product(range(3), _LAGS, (0.0, 180.0))
        if abs(math.remainder(_LAGS[connection] - 120 * step + half_turn - lag, 360)) < 1
    )
    terminal = replace(arm.terminal, nodes=PHASES[step:] + PHASES[:step])
    return replace(arm, terminal=terminal, connection=connection, lag=half_turn)


def _earthed(arms: list[Arm], earthed: list[int], zero: NDArray[Any]) -> list[Arm] | None:
    """The arms, with the neutrals and the buried delta that give the `earthed` ones the admittances `zero`.

    If the star has an impedance m to earth, their impedances are m·t·tᵀ + diag(z·t + neutral),
    where t = 1/(1 + y·z).
    """
    has_delta = any(arm.connection != "wye" for arm in arms)
    if not earthed:
        return (
            arms if has_delta or all(arm.terminal.open for arm in arms) else [*arms, _buried_delta(arms, 0j)]
        )
    others = sum(_seen_from_star(arm) for k, arm in enumerate(arms) if k not in earthed)
    own = [arms[k] for k in earthed]
    if np.abs(_star_admittances(own, others) - zero).max() <= _ROUNDING * np.abs(zero).max():
        return arms
    if np.linalg.cond(zero) > 1 / _ROUNDING:
        return None
    target = np.linalg.inv(zero)
    t = np.array([1 / (1 + arm.y * arm.z) for arm in own])
    series = t * [arm.z for arm in own]
    at_star = others + sum(map(_seen_from_star, own))
    if len(own) > 1:
        m = target[0, 1] / (t[0] * t[1])
    elif has_delta:
        m = 1 / at_star
    else:  # an unearthed wye would see the star's potential, so that is kept low
        is_leakage = abs(target[0, 0]) < 10 * sum(abs(arm.z) for arm in arms)
        m = (target[0, 0] - series[0]) / t[0] ** 2 if is_leakage else 0j
    neutrals = target - m * np.outer(t, t) - np.diag(series)
    if np.abs(np.triu(neutrals, 1)).max() > _ROUNDING * np.abs(series).max():
        return None
    arms = list(arms)
    for k, neutral in zip(earthed, np.diag(neutrals), strict=True):
        arms[k] = replace(arms[k], neutral_z=neutral)
    missing = 1 - m * at_star
    return [*arms, _buried_delta(arms, m / missing)] if abs(missing) > _ROUNDING else arms


def _seen_from_star(arm: Arm) -> complex:
    """The zero-sequence admittance of an arm that takes no such current from its terminal."""
    return arm.y / (1 + arm.y * arm.z) if arm.connection == "wye" else 1 / arm.z


def _star_admittances(arms: Sequence[Arm], y_star: complex) -> NDArray[Any]:
    """The admittances between the arms' terminals, from the chain parameters a, b and d of each."""
    n, y, z = np.array([(arm.neutral_z or 0, arm.y, arm.z) for arm in arms], complex).T
    a, d = 1 + n * y, 1 + y * z
    b = a * z + n
    return np.diag(d / b) - np.outer(1 / b, 1 / b) / (y_star + (a / b).sum())


def _buried_delta(arms: Sequence[Arm], z: complex) -> Arm:
    """One more winding, which nothing is connected to: a path for the zero sequence alone."""
    last = arms[-1]
    one_corner_earthed = Terminal(last.terminal.bus, (EARTH,) * 3, open=(1, 2))
    return Arm(one_corner_earthed, last.rated_kv, last.mva, last.kv, z=z, connection="delta")


def _as_admittance(
    name: str, kind: str, arms: Sequence[Arm], zero: NDArray[Any], base_mva: float
) -> Admittance:
    star = _star_admittances([replace(arm, neutral_z=0j) for arm in arms], 0j)
    turns = np.exp(1j * np.radians([arm.lag for arm in arms]))
    reversals = np.array([reversal(arm) for arm in arms])
    kvs = np.array([arm.kv for arm in arms])
    sequences = [
        base_mva * np.outer(ratios.conj() / kvs, ratios / kvs) * matrix
        for ratios, matrix in ((reversals, zero), (turns, star), (turns.conj(), star))
    ]
    element = admittance(name, kind, [arm.terminal for arm in arms], *sequences)
    return replace(element, amps=tuple(1e3 * arm.mva / arm.rated_kv / math.sqrt(3) for arm in arms))
