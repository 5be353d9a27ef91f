"""The network's laws in terms of power: redundant, but a wattmeter reaches a load through them directly.

A node's law times its voltage is its power balance, and a path's law times its current gives its losses.
Both are linear in the products W = x_k·conj(x_l) of two states, and so is every power.
"""

from typing import Any

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import Indices
from rdm_pyomo.grid.coefficients import Coefficients
from rdm_pyomo.grid.quantities import Quantities


def power_laws(quantities: Quantities) -> tuple[Coefficients, Indices, Indices]:
    """Linear laws over all the powers and then the W; and each W's k and l."""
    equations, powers, products = quantities.equations, quantities.power_count, len(quantities.voltage)
    size, nodes, laws = equations.size, equations.voltage_states.stop, equations.series_states.stop
    ends = quantities.phasors.value[quantities.voltage].tocoo()  # each U is one or two states, times ±1

    def terms(linear: Any, phasors: Any) -> tuple[Any, Any, Any]:
        """The rows, the numbers k·size + l, and the coefficients."""
        law, current = linear.tocoo(), phasors[quantities.current[ends.row]].tocoo()
        row, state, is_node = law.row.astype(np.int64), law.col.astype(np.int64), law.row < nodes
        pairs = np.where(is_node, row * size + state, state * size + row)
        return (
            np.concatenate([row, laws + current.row]),
            np.concatenate([pairs, ends.col[current.row].astype(np.int64) * size + current.col]),
            np.concatenate([np.where(is_node, law.data.conj(), law.data), current.data.conj()]),
        )

    value = terms(equations.linear.value, quantities.phasors.value)
    error = terms(equations.linear.error, quantities.phasors.error)
    pairs = np.union1d(value[1], error[1])
    shape = laws + ends.nnz, powers + len(pairs)
    lifted = Coefficients(
        *(
            sparse.csr_array((data, (rows, powers + np.searchsorted(pairs, numbers))), shape=shape)
            for rows, numbers, data in (value, error)
        )
    )
    own = Coefficients.rounded(sparse.eye_array(powers, shape[1]), 0)
    by_end = sparse.csr_array((ends.data.real, (ends.row, np.arange(ends.nnz))), shape=(products, ends.nnz))
    # A product is the sum over its voltage's ends, and a total the sum of its products.
    parts = sparse.hstack([sparse.block_diag([by_end, quantities.sums]), -sparse.eye_array(powers)])
    definitions = Coefficients.stack(lifted[laws:], own[:products], own).combined(parts)
    return Coefficients.stack(lifted[:laws], definitions), pairs // size, pairs % size
