"""The power flow, in plain floating point. It proves nothing, but gives states to start from and test with.

The network's laws are linear, so they are factorised once. Each step then sets the legs' currents to
conj(S / U) and solves for the rest. That converges quickly unless the voltages are near collapse, or only
loads hold a node's voltage. Newton's method takes over there.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.errors import NetworkError, NoPowerFlowError
from rdm_pyomo.grid.equations import BASE_KVA, Equations
from rdm_pyomo.grid.network import EARTH, Network

_MAX_STEPS = 40
_MOST_SUBSTITUTIONS = 300
_SETTLED = 1e-13  # pu; a substitution that moves no leg's voltage by more has converged
_TOLERANCE = 1e-9  # Newton's error after a step this small is at the level of rounding
_CHORD = 1e-4  # after a step this short, the last Jacobian serves as well as a new one
_PATIENCE = 6  # steps in a row that are no shorter than an earlier one: there is no root to find
HALVINGS = 5  # of the way to loads that the network cannot carry
SAME_ROOT = 1e-3  # pu across any leg
_NEAR = 0.1  # pu; the default prior about one root holds any other that is this near


def to_real(z: Complexes) -> Floats:
    return np.concatenate([z.real, z.imag])


def to_complex(x: Floats) -> Complexes:
    return x[: len(x) // 2] + 1j * x[len(x) // 2 :]


def factorise(matrix: Any) -> Any:
    """Sparse LU. Feeders are nearly trees, so supernodes would only add fill."""
    return splu(matrix.tocsc(), relax=1, panel_size=1)


def nominal_powers(equations: Equations) -> Complexes:
    """What each energised leg draws in the solved circuit, in per unit."""
    return np.array([leg.sign * complex(leg.kw, leg.kvar) for leg in equations.legs], complex) / BASE_KVA


def nominal_emfs(equations: Equations) -> Complexes:
    return np.array([source.pu * np.exp(1j * np.radians(source.angles[k])) for source, k in equations.emfs])


def with_solution(network: Network, voltages: Mapping[tuple[str, int], complex]) -> Network:
    """The network, with its legs' `volts` taken from a tool's solved voltages, in pu by bus and node."""
    bases = {bus.name: 1e3 * bus.kv / math.sqrt(3) for bus in network.buses}
    legs = []
    for leg in network.legs:
        first, second = (voltages.get((leg.bus, node), 0j) for node in leg.nodes)
        legs.append(replace(leg, volts=(first - second) * bases[leg.bus]))
    return replace(network, legs=tuple(legs))


def solved_voltages(equations: Equations) -> Complexes:
    """The voltage across each energised leg in the solved circuit, in per unit; zero if not known."""
    across = [
        (leg.volts or 0) / equations.base_volts[leg.bus] * (-1 if leg.nodes[0] == EARTH else 1)
        for leg in equations.legs
    ]
    return np.nan_to_num(np.array(across, complex))


class _Laws(NamedTuple):
    """The network's linear laws at some values of its parameters."""

    parameters: bytes
    matrix: Any
    factors: Any


# Factors cannot be pickled, so they are kept beside the equations and not in them.
_LATEST_LAWS: WeakKeyDictionary[Equations, _Laws] = WeakKeyDictionary()


def _laws_of(equations: Equations, state: Complexes) -> _Laws:
    parameters, laws = state[equations.parameter_states].real, _LATEST_LAWS.get(equations)
    if laws is None or laws.parameters != parameters.tobytes():
        matrix = equations.laws_at(parameters)
        try:
            laws = _Laws(parameters.tobytes(), matrix, factorise(matrix[:, equations.dependent]))
        except RuntimeError:
            raise NetworkError(_why_singular(equations)) from None
        _LATEST_LAWS[equations] = laws
    return laws


def network_state(equations: Equations, state: Complexes) -> Complexes:
    """The state that has the given one's leg currents, EMFs and parameters, and meets the network's laws."""
    laws, state = _laws_of(equations, state), state.copy()
    state[equations.dependent] -= laws.factors.solve(laws.matrix @ state)
    return state


def substituted(equations: Equations, powers: Complexes, state: Complexes) -> Complexes | None:
    """The power flow that repeated substitution leads to from a state, whose EMFs and parameters it keeps."""
    state, voltages = state.copy(), equations.leg_voltages @ state
    lengths: list[float] = []
    while len(lengths) < _MOST_SUBSTITUTIONS and _is_converging(lengths) and voltages.all():
        state[equations.leg_states] = (powers / voltages).conj()
        state = network_state(equations, state)
        before, voltages = voltages, equations.leg_voltages @ state
        lengths.append(np.abs(voltages - before).max(initial=0))
        if lengths[-1] <= _SETTLED:
            break
    return state if lengths and lengths[-1] <= _TOLERANCE / 100 else None  # rounding may stop it short


def _is_converging(lengths: list[float]) -> bool:
    return not lengths or bool(np.argmin(lengths) + _PATIENCE >= len(lengths))


def no_load_state(
    equations: Equations, emfs: Complexes | None = None, parameters: Floats | None = None
) -> Complexes:
    state = np.zeros(equations.size, complex)
    state[equations.emf_states] = nominal_emfs(equations) if emfs is None else emfs
    state[equations.parameter_states] = 1 if parameters is None else parameters
    return network_state(equations, state)


def _why_singular(equations: Equations) -> str:
    """One step of inverse iteration shows which unknowns the equations leave free."""
    unknown = equations.series_states.stop
    shifted = equations.linear.value[:, :unknown] + 1e-11 * (1 + 1j) * sparse.eye_array(unknown)
    free = np.abs(factorise(shifted).solve(np.sqrt(np.arange(unknown)) + 0j))
    names = dict.fromkeys(equations.labels[k][0] for k in np.flatnonzero(free > free.max() / 10))
    return (
        f"the state of {', '.join(list(names)[:5])} is not determined: a loop of zero impedance needs "
        "some impedance, and a part with no path to earth needs one (a transformer's ppm gives it)"
    )


def power_flow(
    equations: Equations,
    powers: Complexes | None = None,
    emfs: Complexes | None = None,
    parameters: Floats | None = None,
    *,
    from_no_load: bool = False,
) -> Complexes:
    """The state in which the legs draw `powers` from sources at `emfs`. What is not given is the file's.

    Of the equations' many roots, the one sought is beside the solved circuit's, where that is known.
    """
    powers, near = (nominal_powers(equations), SAME_ROOT) if powers is None else (powers, _NEAR)
    unloaded, solved = no_load_state(equations, emfs, parameters), solved_voltages(equations)
    across = equations.leg_voltages
    state = substituted(equations, powers, unloaded)
    if state is None:
        state = _newton(equations, powers, unloaded.copy(), across @ unloaded, np.zeros_like(powers))
    if solved.any() and not from_no_load:
        turn = np.exp(1j * np.angle(np.vdot(nominal_emfs(equations), unloaded[equations.emf_states])))
        u = np.where(solved == 0, across @ unloaded, solved * turn)
        if state is None or np.abs(across @ state - u).max() > near:
            i = np.divide(powers, u, np.zeros_like(u), where=u != 0).conj()
            other = _newton(equations, powers, unloaded, u, i)
            if state is None or (other is not None and _is_nearer(across @ other, across @ state, u)):
                state = other
    if state is not None:
        return state
    raise NoPowerFlowError(
        "the power flow does not converge at the nominal loads: they are more than the feeder can carry "
        "(check the units of kW, lengths and voltage bases), or wye loads are on a winding with no earth"
    )


def furthest_flow(
    flow_at: Callable[[Floats], Complexes], start: Floats, step: Floats
) -> tuple[Complexes | None, float]:
    """The power flow furthest along a step that bisection finds, if any, and its share of the step."""
    flow, reached, share = None, 0.0, 1.0
    for halving in range(1, HALVINGS + 1):
        with suppress(NetworkError):
            flow, reached = flow_at(start + share * step), share
        if reached == 1:
            break
        share = reached + 0.5**halving
    return flow, reached


def _is_nearer(root: Complexes, first: Complexes, solved: Complexes) -> bool:
    """By magnitudes, since a switch can turn the angles. A root found twice keeps its first rounding."""
    own, other = (np.abs(np.abs(each) - np.abs(solved)).sum() for each in (root, first))
    return bool(np.abs(root - first).max() > SAME_ROOT and own < other)


def _newton(
    equations: Equations, powers: Complexes, state: Complexes, u: Complexes, i: Complexes
) -> Complexes | None:
    """The first step is linearised about the legs' voltages `u` and currents `i`: the rest is linear."""
    state[equations.leg_states] = i
    laws = _laws_of(equations, state).matrix
    free, legs = np.r_[equations.dependent, equations.leg_states], slice(len(equations.dependent), None)
    linear, across = laws[:, free].tocoo(), equations.leg_voltages[:, free]
    # A leg's row is d(U·conj(I)) = conj(I)·dU + U·conj(dI). Its last term is the only one with a conjugate.
    ends, own = across.tocoo(), np.arange(legs.start, len(free))
    rows, columns = np.r_[linear.row, own[ends.row], own], np.r_[linear.col, ends.col, own]
    signs = np.where(np.arange(len(rows)) < len(rows) - len(own), 1, -1)
    places = np.add.outer([0, 0, len(free), len(free)], rows), np.add.outer([0, len(free)] * 2, columns)
    lengths: list[float] = []
    while len(lengths) < _MAX_STEPS and _is_converging(lengths):
        mismatch = np.concatenate([laws @ state, (across @ state[free]) * i.conj() - powers])
        try:
            if len(lengths) < 2 or not lengths[-1] <= min(_CHORD, lengths[-2] / 10):
                slopes = np.r_[linear.data, ends.data * i.conj()[ends.row], u]
                values = np.array([slopes.real, -signs * slopes.imag, slopes.imag, signs * slopes.real])
                entries = values[values != 0], tuple(place[values != 0] for place in places)
                jacobian = factorise(sparse.csc_array(entries, shape=(2 * len(free),) * 2))
            step = to_complex(jacobian.solve(to_real(mismatch)))
        except RuntimeError:
            break
        state[free] -= step
        lengths.append(np.abs(across @ step).max(initial=0))
        u, i = across @ state[free], state[equations.leg_states]
        if np.all(np.abs(across @ step) <= _TOLERANCE) and np.all(
            np.abs(step[legs]) <= _TOLERANCE * (1 + np.abs(i))
        ):
            return state
    return None
