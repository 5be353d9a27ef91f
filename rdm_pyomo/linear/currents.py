"""Finite bounds on the magnitudes of all the currents, from those of the voltages and the legs' currents.

The bounds are loose. They only have to be finite, so that the first round can bound its remainders.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rdm_pyomo.arithmetic.interval import EPS, TINY, Floats, Indices, Interval, sum_error, up
from rdm_pyomo.errors import InputError
from rdm_pyomo.grid.coefficients import Coefficients
from rdm_pyomo.grid.equations import Equations
from rdm_pyomo.linear.elimination import Elimination
from rdm_pyomo.linear.factors import solve_lower
from rdm_pyomo.wording import listing

_BLOCK = 256  # currents in loops that are bounded together
_LARGE_NETWORK = 5000  # states; the loops of a larger network are not kept between estimates


def bounded_currents(equations: Equations, parameters: Interval, sizes: Floats) -> Floats:
    """The greatest magnitude of every state, given `sizes` in which the unknown currents are infinite."""
    if np.isinf(sizes[equations.leg_states]).any():
        states = equations.leg_states.start + np.flatnonzero(np.isinf(sizes[equations.leg_states]))
        raise InputError(
            f"the voltage across {_owners(equations, states)} may be zero within the prior, so the current "
            "has no bound; connect each load to a phase, set the prior's least voltage above zero, and check "
            "the size of its power rows"
        )
    laws, sizes = _CurrentLaws.of(equations, parameters), sizes.copy()
    sizes[equations.departure_states] = 0  # they are written out of the laws
    sizes = laws.summed_towards_source(sizes)
    if equations.parameters and np.isinf(sizes).any():
        by_ohm = _through_impedances(equations, laws.linear, parameters, sizes)
        # Ohm's law says little of a switch, so the least bounds go first, and the current law does the rest.
        while np.isfinite(least := by_ohm[np.isinf(sizes)].min(initial=np.inf)):
            sizes = laws.summed_towards_source(
                np.where(np.isinf(sizes) & (by_ohm <= 2 * least), by_ohm, sizes)
            )
    if np.isinf(sizes).any():
        sizes = _close_loops(equations, laws, sizes)
    if equations.parameters:
        sizes[equations.departure_states] = Interval.of(sizes).mapped(laws.departures).hi
    return sizes


class _Sums(NamedTuple):
    """The `states` are at most `known` times the known sizes, plus `earlier` times their own sizes."""

    states: Indices
    known: Any
    earlier: Any  # strictly lower triangular


class _CurrentLaws:
    """A network's laws for one range of its parameters, with the work on them that needs no reading."""

    _latest: ClassVar["WeakKeyDictionary[Equations, _CurrentLaws]"] = WeakKeyDictionary()

    def __init__(self, equations: Equations, parameters: Interval) -> None:
        self._parameters, self.linear = parameters, equations.linear
        if equations.parameters:
            substitution = _without_departures(equations, parameters)
            self.linear = equations.linear.times(substitution)
            #: bounds each departure, from the sizes of the other states
            self.departures = _greatest(substitution[equations.departure_states])
        self._at_nodes, self._first_input = self.linear[equations.voltage_states], equations.leg_states.start
        self._sums: tuple[NDArray[np.bool_], _Sums] | None = None
        self._loops: tuple[Indices, _Loops] | None = None

    @classmethod
    def of(cls, equations: Equations, parameters: Interval) -> "_CurrentLaws":
        laws = cls._latest.get(equations)
        if not (
            laws
            and np.array_equal([laws._parameters.lo, laws._parameters.hi], [parameters.lo, parameters.hi])
        ):
            laws = cls._latest[equations] = _CurrentLaws(equations, parameters)
        return laws

    def summed_towards_source(self, sizes: Floats) -> Floats:
        """Kirchhoff's current law bounds the last unknown current at a node by the sum of the others."""
        is_unknown, latest = np.isinf(sizes), self._sums
        if not (latest and np.array_equal(latest[0], is_unknown)):
            latest = self._sums = is_unknown, _sums_in_order(self._at_nodes, is_unknown)
        sums, sizes = latest[1], sizes.copy()
        found = solve_lower(sums.earlier, sums.known @ np.where(is_unknown, 0, sizes) + TINY)
        # Every term is positive, so each rounding is a share of the result.
        sizes[sums.states] = found * (1 + sum_error(4 * (sums.known.nnz + sums.earlier.nnz + len(found))))
        return sizes

    def in_loops(self, sizes: Floats) -> Iterator["_Loops"]:
        """How the currents that are infinite in `sizes` depend on the inputs, a block of them at a time."""
        is_loose = np.isinf(sizes)
        loose, known = np.flatnonzero(is_loose), np.where(is_loose, 0, sizes)
        if len(self._parameters) or len(loose) > _BLOCK or len(sizes) > _LARGE_NETWORK:
            yield from self._eliminated(loose, known, is_loose)
            return
        # With no uncertain parameter, the errors are rounding alone. So they are found once, for size 1.
        if not ((latest := self._loops) and np.array_equal(latest[0], loose)):
            latest = self._loops = loose, next(self._eliminated(loose, 1.0 - is_loose, is_loose))
        yield latest[1]._replace(error=up(latest[1].error * known.max()))

    def _eliminated(self, loose: Indices, known: Floats, is_loose: NDArray[np.bool_]) -> Iterator["_Loops"]:
        size, sizes = len(known), np.tile(np.column_stack([known, is_loose]), (2, 1))
        network = Elimination(self.linear.split(), _picked(np.arange(self._first_input, size), size))
        for first in range(0, len(loose), _BLOCK):
            gradients, errors = network.gradients(_picked(loose[first : first + _BLOCK], size), sizes)
            # |z| ≤ |re z| + |im z|, and neither part of an input exceeds its size.
            gains = up(np.add(*np.split(np.abs(gradients), 2)))
            yield _Loops(up(np.add(*np.split(gains, 2, axis=1))), *up(np.add(*np.split(errors, 2))).T)


class _Loops(NamedTuple):
    """Each is at most gains · (the inputs' sizes) + error + share · (the greatest current in any loop)."""

    gains: Floats
    error: Floats
    share: Floats


def _picked(states: Indices, size: int) -> Coefficients:
    """The real and then the imaginary parts of some states, as functions of the real state."""
    columns = np.append(states, states + size)
    shape = len(columns), 2 * size
    return Coefficients.exact(
        sparse.csr_array((np.ones(len(columns)), columns, np.arange(shape[0] + 1)), shape)
    )


def _sums_in_order(laws: Coefficients, is_unknown: NDArray[np.bool_]) -> _Sums:
    """Works inwards from the nodes whose law has just one unknown current."""
    greatest, least = (abs(laws.value) + laws.error).tocsr(), (abs(laws.value) - laws.error).tocsr()
    at_node, pivots, of_state = _rows(greatest), _rows(least), _rows(greatest.T.tocsr())
    left, counts = is_unknown.tolist(), ((greatest > 0) @ is_unknown.astype(int)).tolist()
    ready, found = [node for node, count in enumerate(counts) if count == 1], []
    while ready:
        node = ready.pop()
        if counts[node] != 1:
            continue
        state = next(state for state, weight in at_node(node) if left[state] and weight > 0)
        if (pivot := dict(pivots(node)).get(state, 0)) > 0:
            found.append((node, state, pivot))
            left[state] = False
            for other, weight in of_state(state):
                counts[other] -= weight > 0
                ready.append(other)
    table = np.array(found).reshape(-1, 3)
    nodes, states = table[:, :2].astype(np.intp).T
    shares = greatest[nodes]
    shares.data = shares.data / np.repeat(table[:, 2], np.diff(shares.indptr))
    return _Sums(states, shares, sparse.tril(shares[:, states], -1, format="csr"))


def _rows(matrix: Any) -> Callable[[int], Iterator[tuple[int, float]]]:
    """A row's columns and entries, as Python's numbers, which are quicker one at a time."""
    starts, columns, entries = matrix.indptr.tolist(), matrix.indices.tolist(), matrix.data.tolist()
    spans = list(map(slice, starts, starts[1:]))
    return lambda row: zip(columns[spans[row]], entries[spans[row]], strict=True)


def _close_loops(equations: Equations, laws: _CurrentLaws, sizes: Floats) -> Floats:
    """Currents in loops: if each is at most a + b·M, where M is the largest, then M ≤ max a / (1 − max b)."""
    loose, inputs = np.flatnonzero(np.isinf(sizes)), Interval.of(sizes[equations.leg_states.start :])
    own, shared = np.hstack([[(inputs.mapped(x.gains) + x.error).hi, x.share] for x in laws.in_loops(sizes)])
    if not shared.max() < 0.5:
        raise InputError(
            f"the currents of {_owners(equations, loose[~(shared < 0.5)])} are not determined to working "
            "precision: a loop needs some impedance, and every part a path to earth"
            + "; or narrow the factors of the lines in that loop"
            * bool(equations.parameters)
        )
    sizes = sizes.copy()
    sizes[loose] = (Interval.of(shared) * (2 * own.max()) + own).hi
    return sizes


def bounded_by_ohms_law(equations: Equations, parameters: Interval, sizes: Floats) -> Floats:
    """The states' greatest sizes, given those of the voltages, the EMFs and the parameters.

    Each element's currents are bounded by its own laws alone, so the bounds hold however the network is
    switched. They are very wide, and infinite for the legs and for an element with no impedance.
    """
    substitution = _without_departures(equations, parameters)
    laws, sizes = equations.linear.times(substitution), sizes.copy()
    sizes[equations.leg_states] = sizes[equations.departure_states] = 0  # neither is left in Ohm's law
    sizes[equations.series_states] = np.inf
    sizes = np.minimum(sizes, _through_impedances(equations, laws, parameters, sizes))
    departures = Interval.of(sizes).mapped(_greatest(substitution[equations.departure_states])).hi
    sizes[equations.departure_states], sizes[equations.leg_states] = departures, np.inf
    return np.nan_to_num(sizes, nan=np.inf, posinf=np.inf)


def _greatest(matrix: Coefficients) -> Any:
    return ((abs(matrix.value) + matrix.error) * (1 + 4 * EPS)).tocsr()


def _without_departures(equations: Equations, parameters: Interval) -> Coefficients:
    """The state as a function of its other parts, with errors that cover the whole range of each parameter.

    A departure (θ − 1)·φ in which φ = ψ − itself is (1 − 1/θ)·ψ. One ψ may hold one other departure.
    """
    terms, size = equations.terms, equations.size
    count, theta = len(terms.parameter), parameters[terms.parameter - equations.parameter_states.start]
    own = sparse.csr_array((np.ones(count), (terms.departure, np.arange(count))), (size, count))
    itself = terms.phasors.value.multiply(own.T)
    factor = Interval.where(abs(itself).sum(axis=1) > 0, 1 - Interval.of(1.0) / theta, theta - 1)
    factors = Coefficients(
        *(own @ sparse.diags_array(x) for x in (factor.mid, (factor - factor.mid).largest))
    )
    departures = factors.times(
        Coefficients(terms.phasors.value - itself, terms.phasors.error - terms.phasors.error.multiply(own.T))
    )
    others = np.ones(size)
    others[equations.departure_states] = 0
    step = Coefficients((departures.value + sparse.diags_array(others)).tocsr(), departures.error)
    return step.times(step)


def _through_impedances(
    equations: Equations, laws: Coefficients, parameters: Interval, sizes: Floats
) -> Floats:
    """Ohm's law bounds an element's series currents by its voltages: very loosely, but in any loop.

    For any matrix Y, Z·j = v gives j = Y·v + (1 − Y·Z)·j. So max|j| ≤ max|Y·v| / (1 − ‖1 − Y·Z‖).
    That norm is convex in the element's r and x factors, and so greatest at one of their four corners.
    """
    loose, drives = np.flatnonzero(np.isinf(sizes)), Interval.of(np.where(np.isinf(sizes), 0, sizes))
    elements = np.unique([equations.labels[path][0] for path in loose], return_inverse=True)[1]
    loose, elements = loose[np.argsort(elements, kind="stable")], np.sort(elements)
    own = [loose[elements == element] for element in range(elements[-1] + 1)]
    inverse = sparse.block_diag(
        [np.linalg.pinv(laws.value[paths][:, paths].toarray()) for paths in own], "csr"
    )
    is_resistance, norms = (
        np.array([f.quantity == "r_factor" for f in equations.parameters]),
        np.zeros(len(own)),
    )
    for r, x in itertools.product((parameters.lo, parameters.hi), repeat=2):
        corner = _without_departures(equations, Interval.of(np.where(is_resistance, r, x)))
        product = equations.linear[loose].times(corner).columns(loose).combined(inverse)
        missed = _greatest(Coefficients(product.value - sparse.eye_array(len(loose)), product.error))
        np.maximum.at(norms, elements, Interval.of(np.ones(len(loose))).mapped(missed).hi)
    reach = drives.mapped(_greatest(laws[loose])).mapped(_greatest(Coefficients.exact(inverse)))
    greatest, bounds = np.zeros(len(own)), np.full(len(sizes), np.inf)
    np.maximum.at(greatest, elements, reach.hi)
    bounds[loose] = np.where(norms < 1, (Interval.of(greatest) / (1 - Interval.of(norms))).hi, np.inf)[
        elements
    ]
    return bounds


def _owners(equations: Equations, states: np.ndarray) -> str:
    return listing(dict.fromkeys(equations.labels[state][0] for state in states))
