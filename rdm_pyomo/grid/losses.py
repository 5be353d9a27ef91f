"""The power lost in each branch, as a sum of products U·conj(I) of small phasors.

Adding up the powers at a branch's terminals would cancel large numbers, and their bounds would not cancel.
With j the series currents and u the conductors' voltages, the loss is instead

    Re(jᴴ·Z·j) + Re(uᴴ·Y·u)  =  jᴴ·R·j + uᴴ·G·u,

where R and G are the Hermitian parts of Z and Y. For any matrix L, jᴴ·R·j = |Lᴴ·j|² + jᴴ·(R − L·Lᴴ)·j.
With R's Cholesky factor, the last term is only rounding. The squares are convex, so their tangent is a lower
bound with no remainder. An uncertain resistance adds its extra voltage drop to that last term. An uncertain
tap is an ideal transformer, which loses nothing but changes the voltage across the core.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rdm_pyomo.grid.coefficients import Coefficients, Stamps
from rdm_pyomo.grid.equations import BASE_KVA, Equations, Placed
from rdm_pyomo.grid.network import element_name
from rdm_pyomo.grid.primitives import Terms

_BASE_VA = 1e3 * BASE_KVA


class Losses(NamedTuple):
    phasors: Coefficients  # over the state, in per unit
    #: for each branch, the pairs of those phasors whose products have its loss as their real part
    products: dict[str, list[tuple[int, int]]]


def losses(equations: Equations) -> Losses:
    factors = _Factors(equations)
    products = {
        element_name(branch.element): [*factors.in_series(branch), *factors.to_earth(branch)]
        for branch in equations.placed_branches
    }
    return Losses(factors.stamps.coefficients(np.array(factors.scales), equations.bases), products)


class _Factors:
    """Collects the phasors, each written in volts and amperes, with the scale that takes it to per unit."""

    def __init__(self, equations: Equations) -> None:
        self._bases = equations.bases
        self.stamps = Stamps()
        self.scales: list[float] = []

    def in_series(self, branch: Placed) -> list[tuple[int, int]]:
        resistance = _hermitian_part(branch.part.impedance)
        if not resistance.value.any():
            return []
        try:
            root = np.linalg.cholesky(resistance.value)
        except np.linalg.LinAlgError:
            root = np.zeros_like(resistance.value)
        rest = resistance.value - root @ root.conj().T
        rest_size = resistance.size + len(root) * np.abs(root) @ np.abs(root).T
        products = []
        for k, path in enumerate(branch.paths):
            if root[:, k].any():
                square = self._phasor(branch.paths, root[:, k].conj(), 1 / math.sqrt(_BASE_VA))
                products.append((square, square))
            if path >= 0:
                drop = self._phasor(branch.paths, rest[k], self._bases[path] / _BASE_VA, rest_size[k])
                for state, departure in branch.departures:
                    if departure.name.startswith("drop"):
                        self.stamps.add([drop], [state], departure.into_paths[None, [k]])
                products.append((drop, self._state(path)))
        return products

    def to_earth(self, branch: Placed) -> list[tuple[int, int]]:
        conductance = _hermitian_part(branch.part.admittance)
        boosts = [(state, each) for state, each in branch.departures if each.name.startswith("boost")]
        products = []
        for k, node in enumerate(branch.nodes):
            if node >= 0 and conductance.value[k].any():
                scale = self._bases[node] / _BASE_VA
                current = self._phasor(branch.nodes, conductance.value[k], scale, conductance.size[k])
                for state, boost in boosts:
                    self.stamps.add([current], [state], boost.into_conductors.real[None, [k]])
                products.append((self._state(node), current))
        for state, boost in boosts:
            # The core's conductance g sees span·u − boost. The sum above lacks −boost·conj(g·(that voltage)).
            minus_g_span = boost.into_conductors.real
            if minus_g_span.any():
                weights = np.append(minus_g_span, -minus_g_span[boost.conductor])
                current = self._phasor([*branch.nodes, state], weights, self._bases[state] / _BASE_VA)
                products.append((self._state(state), current))
        return products

    def _state(self, state: int) -> int:
        return self._phasor([state], np.ones(1), 1 / self._bases[state])

    def _phasor(self, states: Sequence[int], weights: Any, scale: float, sizes: Any = None) -> int:
        self.stamps.add([len(self.scales)], states, weights[None], None if sizes is None else sizes[None])
        self.scales.append(scale)
        return len(self.scales) - 1


def _hermitian_part(matrix: Terms) -> Terms:
    return Terms((matrix.value + matrix.value.conj().T) / 2, (matrix.size + matrix.size.T) / 2)
