"""Where to cut a feeder into regions. A poor cut costs width, and never makes a bound wrong."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_tree, depth_first_order

from rdm_pyomo.arithmetic.interval import Floats, Indices
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.grid.equations import Equations

_MOST_CUTS = 32
_STEP = 1e-6  # pu, added to every drop, so that a part with no load is cut up too


class Partition(NamedTuple):
    """A region is all that hangs below a cut bus, or the sources, down to and including the next cuts.

    Both arrays run over the voltages and series currents. A current that closes a loop between regions has
    the region -1.
    """

    solved_in: Indices  # the region whose laws fix the state
    seen_from: Indices  # the same, but a cut bus counts with the region below it


def partition(equations: Equations, loaded: Complexes) -> Partition:
    """Cuts that leave little voltage drop, in the `loaded` state, between each bus and the cut above it."""
    count, series = equations.series_states.stop, equations.series_states
    names, owner = np.unique([label[0] for label in equations.labels[:count]], return_inverse=True)
    laws, root = equations.linear.error.tocoo(), len(names)
    among, fed = laws.col < count, np.isin(laws.col, np.r_[equations.emf_states])
    ends = np.array(
        [
            np.append(owner[laws.row[among]], np.full(fed.sum(), root)),
            np.append(owner[laws.col[among]], owner[laws.row[fed]]),
        ]
    )
    graph = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (root + 1, root + 1))
    order, parent = depth_first_order(breadth_first_tree(graph, root, directed=False), root)

    drop, nodes = np.full(root + 1, _STEP), np.bincount(owner[: series.start], minlength=root + 1)
    np.maximum.at(drop, owner[series], np.abs(equations.linear.value[series, series] @ loaded[series]))
    below = _cut(order, parent, drop, nodes)
    above = np.where(parent < 0, -1, below[np.maximum(parent, 0)])

    element, bus = ends[:, (nodes[ends[0]] == 0) & (nodes[ends[1]] > 0)]
    closes_loop = element[(above[bus] != above[element]) & (below[bus] != above[element])]
    above[closes_loop] = below[closes_loop] = -1
    return Partition(above[owner], below[owner])


def _cut(order: Indices, parent: Indices, drop: Floats, nodes: Indices) -> Indices:
    """For each vertex of a tree in depth-first `order`, the nearest cut at or above it."""
    depth, served, span = drop.copy(), nodes.copy(), np.ones(len(nodes), np.intp)
    for vertex in order[1:]:
        depth[vertex] += depth[parent[vertex]]
    for vertex in order[:0:-1]:
        served[parent[vertex]] += served[vertex]
        span[parent[vertex]] += span[vertex]
    # From here on a vertex is its place in the order, and its subtree is the places up to its `end`.
    depth, served, is_bus = depth[order], served[order], nodes[order] > 0
    places = np.arange(len(order))
    end, cut = places + span[order], np.zeros(len(order), np.intp)
    for _ in range(_MOST_CUTS):
        saving = is_bus * served * (depth - depth[cut])
        if not saving[best := saving.argmax()] > 0:
            break
        same = cut == cut[best]
        served[same & (places < best) & (end > best)] -= served[best]
        cut[same & (places >= best) & (places < end[best])] = best
    cuts = np.full(len(nodes), -1)
    cuts[order] = cut
    return cuts
