"""A few points whose convex hull holds every pair (I, U) that a leg's law allows in a box.

With U = ρ·exp(jθ), the law S = U·conj(I) gives (I, U) = (conj(S)·(1/ρ), ρ)·exp(jθ). That is linear in each of
three factors while the other two are held: S, the pair (1/ρ, ρ), and exp(jθ). Each factor lies in a polygon:
S in its rectangle, and the other two, which run along convex curves, between the curve's chord and some of
its tangents. So (I, U) is a convex combination of its values at the triples of the polygons' vertices.
"""

from typing import NamedTuple

import numpy as np

from rdm_pyomo.arithmetic.interval import EPS, Floats, Interval
from rdm_pyomo.arithmetic.rectangle import Complexes, Rectangle
from rdm_pyomo.grid.coefficients import TERM_ERROR

_SIZE_PIECES, _ARC_PIECES = 2, 3
_LONGEST_ARC = 6.5  # radians; a little over a turn, so that the cosine of half a piece is above 0.46


class Vertices(NamedTuple):
    """By leg and vertex. Each number is within `error` of an exact vertex's, relatively."""

    current: Complexes
    voltage: Complexes
    error: float


def vertices(magnitude: Interval, angle: Interval, powers: Rectangle) -> Vertices:
    """The magnitudes are above zero."""
    cuts = np.geomspace(magnitude.lo, magnitude.hi, _SIZE_PIECES + 1)  # the two ends are exact
    # The tangents to (1/ρ, ρ) at ρ = a and ρ = b meet at (1, a·b)·2/(a + b).
    a, b = _neighbours(cuts)
    inverse, size = 2 / (a + b), 2 * a * b / (a + b)
    # Those to exp(jθ) meet at exp(j(a + b)/2)/cos((b − a)/2).
    last = np.minimum(angle.hi, angle.lo + _LONGEST_ARC)
    a, b = _neighbours(np.linspace(angle.lo, last, _ARC_PIECES + 1))
    turn = np.exp(0.5j * (a + b)) / np.cos((b - a) / 2)
    corners = np.array(
        [p - 1j * q for p in (powers.re.lo, powers.re.hi) for q in (powers.im.lo, powers.im.hi)]
    )

    current = corners[:, None, None] * inverse[:, None] * turn
    voltage = np.broadcast_to(size[:, None] * turn, current.shape)
    error = 2 * TERM_ERROR + EPS * float(angle.largest.max(initial=0))
    return Vertices(current.reshape(-1, len(magnitude)).T, voltage.reshape(-1, len(magnitude)).T, error)


def _neighbours(cuts: Floats) -> tuple[Floats, Floats]:
    """Each cut and the next. An end is also paired with itself, which gives the end of the curve."""
    return np.vstack([cuts[:1], cuts]), np.vstack([cuts, cuts[-1:]])
