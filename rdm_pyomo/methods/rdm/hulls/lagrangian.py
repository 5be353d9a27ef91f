"""The least value of a part of a voltage over the legs' laws, by multipliers.

The legs are gathered in lumps, and a lump's voltage M is a fixed weighted sum Σ w·U of its legs'. By the
linear laws, an anchor is A = Γ·x̃ and the lumps' voltages are M = Λ·x̃, where x̃ holds the legs' currents I
and the other inputs. So for any turn c and any multipliers β,

    Re(c·A) = Re((c·Γ − β·Λ)·x̃) + Re(β·M) = Σ Re(a·I + β·w·U) over the legs + Σ Re(a·x̃) over the others

with a = c·Γ − β·Λ. Each term has variables of its own, so the sum is at least the sum of the terms' least
values: a leg's is at a vertex of its polytope, and another input's at a corner of its rectangle.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdm_pyomo.arithmetic.interval import Floats, Indices, down, sum_error, up
from rdm_pyomo.arithmetic.rectangle import Complexes, Rectangle
from rdm_pyomo.methods.rdm.hulls.polytopes import Vertices
from rdm_pyomo.methods.rdm.hulls.transfer import Transfer, reach

Singles = NDArray[np.float32]

_STEPS, _FIRST_STEP = 8, 0.5
_AFTER_OVERSHOOT, _OTHERWISE = 0.4, 1.15  # the factors on a multiplier's step
_CACHED_NUMBERS = 2**17
# A leg's term is four products in single precision. With its factors, each meets six roundings of 2⁻²⁴.
_SINGLE_ERROR = 8 * 2.0**-24
# With factors below the first, none overflows, and underflow takes less than the second from a term.
_SINGLE_LARGEST, _SINGLE_UNDERFLOW = 1e12, 1e-24


class Lumps(NamedTuple):
    of_leg: Indices
    sums: Any  # sparse: adds the legs up by lump
    means: Any  # sparse: averages them, by their loads
    weights: Complexes  # each leg's w
    voltages: Transfer  # Λ


class Lagrangian:
    """For one box. The legs come first among the inputs, and the rest lie in `others`."""

    def __init__(self, lumps: Lumps, legs: Vertices, others: Rectangle) -> None:
        self._lumps, self._others, self._count = lumps, others, len(lumps.of_leg)
        weighted = lumps.weights[:, None] * legs.voltage
        self._points = _coordinates(legs.current, weighted)
        self._sizes = np.append(np.abs(legs.current).max(axis=1), others.magnitude().hi)
        self._lump_sizes = lumps.sums @ np.abs(weighted).max(axis=1)
        # Forming a, a term, and the sum of the terms, in any order. The factor 4 is for complex products.
        # The vertices' error counts twice, which covers that of a turn too.
        self._rounding = 4 * sum_error(len(self._sizes) + len(self._lump_sizes) + 16) + 2 * legs.error
        self._rounding += _SINGLE_ERROR
        self._lump_error = up(
            lumps.voltages.error
            + self._rounding * (reach(lumps.voltages.gains, self._sizes) + self._lump_sizes)
        )
        # For the search, each lump stands as one leg.
        self._lumped = lumps.sums @ legs.current, lumps.sums @ weighted
        self._lumped_points = _coordinates(*self._lumped).swapaxes(1, 2).copy()
        self._coupling = lumps.voltages.gains[:, : self._count] @ lumps.means.T

    def lower_bounds(self, targets: Transfer, turns: Complexes, multipliers: Complexes) -> Floats:
        """For each target, a number at or below Re(turn·target). Poor multipliers only make it low."""
        slopes, count = self._slopes(targets, turns, multipliers), self._count
        value = (slopes[:, count:] * self._least_corners(slopes[:, count:])).real.sum(axis=1)
        value += self._least_of_legs(slopes[:, :count], multipliers)
        error = np.abs(turns) * (targets.error + self._rounding * reach(targets.gains, self._sizes))
        error += np.abs(multipliers) @ self._lump_error + count * _SINGLE_UNDERFLOW
        bounds = down(value - up(error * (1 + self._rounding)))
        return np.where(np.isfinite(bounds), bounds, -np.inf)

    def search(self, targets: Transfer, turns: Complexes, multipliers: Complexes) -> Complexes:
        """Better multipliers, by subgradient ascent on the lumps. A wrong result costs width only."""
        count, (current, voltage) = self._count, self._lumped
        costs = turns[:, None] * (targets.gains[:, :count] @ self._lumps.means.T)
        others = self._lumps.voltages.gains[:, count:]
        slopes = turns[:, None] * targets.gains[:, count:] - multipliers @ others
        offset = self._least_corners(slopes) @ others.T
        # A lump's multiplier is about its slope times its current over its voltage.
        scale = np.abs(costs) * np.abs(current).mean(axis=1) / np.abs(voltage).mean(axis=1)
        scale /= 2 * np.abs(voltage - voltage.mean(axis=1, keepdims=True)).max(axis=1) + 1e-9
        steps = np.repeat(_FIRST_STEP * scale, 2, axis=1)  # for the real and imaginary parts
        best, highest, last = multipliers.copy(), np.full(len(turns), -np.inf), np.zeros_like(steps)
        lumps = np.arange(len(current))
        for _ in range(_STEPS):
            weights = _weights(costs - multipliers @ self._coupling, multipliers)
            chosen = (weights.swapaxes(1, 2) @ self._lumped_points).argmin(axis=2).T
            drawn = current[lumps, chosen]
            mismatch = voltage[lumps, chosen] - drawn @ self._coupling.T - offset
            value = (costs * drawn + multipliers * mismatch).real.sum(axis=1)
            better = value > highest
            best[better], highest[better] = multipliers[better], value[better]
            uphill = np.ascontiguousarray(mismatch.conj()).view(float)
            steps *= np.where(uphill * last < 0, _AFTER_OVERSHOOT, _OTHERWISE)
            multipliers, last = multipliers + (steps * uphill).view(complex), uphill
        return best

    def _least_of_legs(self, slopes: Complexes, multipliers: Complexes) -> Floats:
        """For each target, the sum of the legs' least terms; NaN if single precision cannot hold them."""
        points, weights = self._points, _weights(slopes, multipliers[:, self._lumps.of_leg])
        step, total = max(_CACHED_NUMBERS // (len(slopes) * points.shape[1]), 1), np.zeros(len(slopes))
        terms = np.empty(
            (points.shape[1], step, len(slopes)), np.float32
        )  # vertices first: a quicker minimum
        for first in range(0, self._count, step):
            legs, used = slice(first, first + step), terms[:, : self._count - first]
            np.matmul(points[legs], weights[legs], out=used.swapaxes(0, 1))
            total += used.min(axis=0).sum(axis=0, dtype=float)
        largest = np.maximum(np.abs(weights).max(axis=(0, 1)), np.abs(points).max())
        return np.where(largest < _SINGLE_LARGEST, total, np.nan)

    def _slopes(self, targets: Transfer, turns: Complexes, multipliers: Complexes) -> Complexes:
        return turns[:, None] * targets.gains - multipliers @ self._lumps.voltages.gains

    def _least_corners(self, slopes: Complexes) -> Complexes:
        re, im = self._others.re, self._others.im
        return np.where(slopes.real > 0, re.lo, re.hi) + 1j * np.where(slopes.imag > 0, im.hi, im.lo)


def _coordinates(current: Complexes, voltage: Complexes) -> Singles:
    """By leg, vertex and coordinate, such that their product with `_weights` is Re(a·I + β·U)."""
    parts = current.real, -current.imag, voltage.real, -voltage.imag
    return np.stack(parts, axis=2, out=np.empty((*current.shape, 4), np.float32))


def _weights(slopes: Complexes, multipliers: Complexes) -> Singles:
    """By leg, coordinate and target."""
    parts = slopes.real.T, slopes.imag.T, multipliers.real.T, multipliers.imag.T
    return np.stack(parts, axis=1, out=np.empty((slopes.shape[1], 4, len(slopes)), np.float32))
