"""Finite bounds on everything, from the rows and the prior alone."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import EPS, Floats, Interval, max_row_terms, sum_error, up
from rdm_pyomo.arithmetic.rectangle import Rectangle
from rdm_pyomo.errors import InputError
from rdm_pyomo.grid.coefficients import Coefficients
from rdm_pyomo.grid.equations import Equations
from rdm_pyomo.grid.quantities import Part, Quantities
from rdm_pyomo.linear.elimination import Elimination
from rdm_pyomo.problem.box import Box, reconcile
from rdm_pyomo.problem.problem import Problem
from rdm_pyomo.wording import listing

_BLOCK = 256


def starting_box(problem: Problem, known: Box | None = None) -> Box:
    """Step 1 of the paper: the rows, or what is `known`, the prior, and finite bounds on all the rest."""
    box = reconcile(problem.prior.narrow(known or problem.rows.box), problem.quantities)
    return _bound_currents(box, problem.quantities)


def _bound_currents(box: Box, quantities: Quantities) -> Box:
    """The prior bounds the voltages and so the legs' currents. This bounds all other currents."""
    equations = quantities.equations
    sizes = np.nan_to_num(box.magnitude.hi[: equations.size], nan=np.inf, posinf=np.inf)
    if np.isinf(sizes[equations.leg_states]).any():
        states = equations.leg_states.start + np.flatnonzero(np.isinf(sizes[equations.leg_states]))
        raise InputError(
            f"the voltage across {_owners(equations, states)} may be zero within the prior, so the current "
            "has no bound; connect each load to a phase, set the prior's least voltage above zero, and check "
            "the size of its power rows"
        )
    if equations.figures:
        sizes = _with_figures(equations, box.re[equations.figure_states], sizes)
    else:
        sizes = _close_loops(
            equations, equations.linear, _sum_towards_source(equations, equations.linear, sizes)
        )
    box = box.narrowed_part(Part.MAGNITUDE, np.arange(equations.size), Interval.of(0, sizes))
    return enclose(reconcile(box, quantities), quantities)


def enclose(box: Box, quantities: Quantities) -> Box:
    """Bound every phasor and power by plain interval evaluation from the states."""
    size, count = quantities.equations.size, quantities.phasor_count
    parts = evaluate(quantities.real_phasors, Interval.join(box.re[:size], box.im[:size]))
    return reconcile(
        box.narrowed_phasors(np.arange(count), Rectangle(parts[:count], parts[count:])), quantities
    )


def evaluate(rows: Coefficients, values: Interval) -> Interval:
    doubt = Interval.of(values.largest).mapped(rows.error).hi
    return values.mapped(rows.value) + Interval(-doubt, doubt)


def bounded_by_ohms_law(equations: Equations, figures: Interval, sizes: Floats) -> Floats:
    """The states' greatest sizes, given those of the voltages, the EMFs and the figures.

    Each element's currents are bounded by its own laws alone, so the bounds hold however the network is
    switched. They are very wide, and infinite for the legs and for an element with no impedance.
    """
    substitution = _without_departures(equations, figures)
    laws, sizes = equations.linear.times(substitution), sizes.copy()
    sizes[equations.leg_states] = sizes[equations.departure_states] = 0  # neither is left in Ohm's law
    sizes[equations.series_states] = np.inf
    sizes = np.minimum(sizes, _through_impedances(equations, laws, figures, sizes))
    departures = Interval.of(sizes).mapped(_greatest(substitution[equations.departure_states])).hi
    sizes[equations.departure_states], sizes[equations.leg_states] = departures, np.inf
    return np.nan_to_num(sizes, nan=np.inf, posinf=np.inf)


def _with_figures(equations: Equations, figures: Interval, sizes: Floats) -> Floats:
    """The same bounds where the figures are uncertain, and then those of the departures."""
    substitution = _without_departures(equations, figures)
    laws, sizes = equations.linear.times(substitution), sizes.copy()
    sizes[equations.departure_states] = 0  # they are written out of the laws
    sizes = _sum_towards_source(equations, laws, sizes)
    if np.isinf(sizes).any():
        by_ohm = _through_impedances(equations, laws, figures, sizes)
        # Ohm's law says little of a switch, so the least bounds go first, and the current law does the rest.
        while np.isfinite(least := by_ohm[np.isinf(sizes)].min(initial=np.inf)):
            sizes = np.where(np.isinf(sizes) & (by_ohm <= 2 * least), by_ohm, sizes)
            sizes = _sum_towards_source(equations, laws, sizes)
    sizes = _close_loops(equations, laws, sizes)
    departures = _greatest(substitution[equations.departure_states])
    sizes[equations.departure_states] = Interval.of(sizes).mapped(departures).hi
    return sizes


def _greatest(matrix: Coefficients) -> Any:
    return ((abs(matrix.value) + matrix.error) * (1 + 4 * EPS)).tocsr()


def _without_departures(equations: Equations, figures: Interval) -> Coefficients:
    """The state as a function of its other parts, with errors that cover the whole range of each figure.

    A departure (θ − 1)·φ in which φ = ψ − itself is (1 − 1/θ)·ψ. One ψ may hold one other departure.
    """
    terms, size = equations.terms, equations.size
    count, theta = len(terms.figure), figures[terms.figure - equations.figure_states.start]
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


def _through_impedances(equations: Equations, laws: Coefficients, figures: Interval, sizes: Floats) -> Floats:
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
    is_resistance, norms = np.array([f.quantity == "r_factor" for f in equations.figures]), np.zeros(len(own))
    for r, x in itertools.product((figures.lo, figures.hi), repeat=2):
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


def _sum_towards_source(equations: Equations, laws: Coefficients, sizes: Floats) -> Floats:
    """Kirchhoff's current law bounds the last unbounded current at a node by the sum of the others."""
    laws = laws[equations.voltage_states]
    greatest, least = (abs(laws.value) + laws.error).tocsr(), (abs(laws.value) - laws.error).tocsr()
    rounding = 1 + sum_error(max_row_terms(greatest) + 4)
    at_node, pivots, of_state = _rows(greatest), _rows(least), _rows(greatest.T.tocsr())
    bounds = sizes.tolist()
    unknown = ((greatest > 0) @ np.isinf(sizes).astype(int)).tolist()
    ready = [node for node, count in enumerate(unknown) if count == 1]
    while ready:
        node = ready.pop()
        if unknown[node] != 1:
            continue
        terms = {state: weight * bounds[state] for state, weight in at_node(node)}
        state = max(terms, key=terms.__getitem__)
        del terms[state]
        if (pivot := dict(pivots(node)).get(state, 0)) > 0:
            bounds[state] = float(up(sum(terms.values()) / pivot * rounding))
            for other, _ in of_state(state):
                unknown[other] -= 1
                ready.append(other)
    return np.array(bounds)


def _rows(matrix: Any) -> Callable[[int], Iterator[tuple[int, float]]]:
    """A row's columns and entries, as Python's numbers, which are quicker one at a time."""
    starts, columns, entries = matrix.indptr.tolist(), matrix.indices.tolist(), matrix.data.tolist()
    spans = list(map(slice, starts, starts[1:]))
    return lambda row: zip(columns[spans[row]], entries[spans[row]], strict=True)


def _close_loops(equations: Equations, laws: Coefficients, sizes: Floats) -> Floats:
    """Currents in loops: if each is at most a + b·M, where M is the largest, then M ≤ max a / (1 − max b)."""
    loose = np.flatnonzero(np.isinf(sizes))
    if not len(loose):
        return sizes
    states = Coefficients.rounded(sparse.eye_array(equations.size), 0)
    inputs = slice(equations.leg_states.start, equations.size)
    network = Elimination(laws.split(), states[inputs].split())
    known = np.tile(np.column_stack([np.where(np.isinf(sizes), 0, sizes), np.isinf(sizes)]), (2, 1))
    parts = []
    for first in range(0, len(loose), _BLOCK):
        gradients, errors = network.gradients(states[loose[first : first + _BLOCK]].split(), known)
        errors[:, 0] = (Interval.of(np.tile(sizes[inputs], 2)).mapped(np.abs(gradients)) + errors[:, 0]).hi
        parts.append(up(np.add(*np.split(errors, 2))))  # |z| ≤ |re z| + |im z|
    own, shared = np.vstack(parts).T
    if not shared.max() < 0.5:
        raise InputError(
            f"the currents of {_owners(equations, loose[~(shared < 0.5)])} are not determined to working "
            "precision: a loop needs some impedance, and every part a path to earth"
            + "; or narrow the factors of the lines in that loop"
            * bool(equations.figures)
        )
    sizes = sizes.copy()
    sizes[loose] = (Interval.of(shared) * (2 * own.max()) + own).hi
    return sizes


def _owners(equations: Equations, states: np.ndarray) -> str:
    return listing(dict.fromkeys(equations.labels[state][0] for state in states))
