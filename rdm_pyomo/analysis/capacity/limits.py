"""The limits that new power must keep: the same service voltages and ratings that verdicts are about."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from rdm_pyomo.analysis.capacity.plan import LOADING, VOLTAGE
from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval
from rdm_pyomo.arithmetic.rectangle import Complexes, Rectangle
from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.limits.ratings import Rated, Rating, ratings
from rdm_pyomo.grid.coefficients import Coefficients
from rdm_pyomo.grid.equations import BASE_KVA
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.network import Line, phase_name
from rdm_pyomo.grid.topology import Node
from rdm_pyomo.problem.problem import Problem
from rdm_pyomo.problem.service import services

UPPER, LOWER = 0, 1  # the rows of an array that has a value for each side of each quantity's limits


class Limit(NamedTuple):
    """One side of the range that a voltage or a current must keep."""

    address: Address
    side: str  # `v_max`, `v_min` or `rating`


class KeptLimits:
    """The voltages and currents that have limits.

    Each is the magnitude of a phasor that is linear in the state, scaled so that its nominal value or its
    rating is 1. A table "by side" has a column for each of them, and the rows UPPER and LOWER for its limits.

    Raises:
        InputError: The network has no limit of the kind that is asked for.
    """

    def __init__(self, problem: Problem, kinds: str) -> None:
        voltages = _voltages(problem) if kinds != LOADING else ([], [])
        currents = _currents(problem) if kinds != VOLTAGE else ([], [])
        self._addresses = [*voltages[0], *currents[0]]
        if not self._addresses:
            raise InputError("limits: no line or transformer has a rating, so there is no loading to limit")
        self._forms = Coefficients.stack(*voltages[1], *currents[1])
        is_voltage, allowed = np.arange(len(self)) < len(voltages[0]), problem.scenario.limits
        self._upper = np.where(is_voltage, allowed.v_max, 1.0)
        self._lower = np.where(is_voltage, allowed.v_min, 0.0)
        #: by side and quantity, whether there is a limit
        self.exists = np.array([np.ones(len(self), bool), self._lower > 0])

    def __len__(self) -> int:
        return len(self._addresses)

    def named(self, side: int, number: int) -> Limit:
        address = self._addresses[number]
        return Limit(address, "rating" if address.quantity == "i" else ("v_max", "v_min")[side])

    def rows(self, which: Indices, centre: Complexes) -> Coefficients:
        """Linear forms of the real state for the parts of some phasors.

        The parts along each phasor's direction at the `centre` come first, and then the parts across it.
        """
        forms = self._forms[which]
        turns = np.exp(-1j * np.angle(forms.value @ centre))
        return forms.combined(sparse.diags_array(turns).tocsr()).split()

    def excess(self, which: Indices, parts: Interval) -> Floats:
        """By side, how far each quantity may be past its limit, given the ranges of its `rows`."""
        along, across = parts[: len(which)], parts[len(which) :]
        above = Rectangle(along, across).magnitude() - self._upper[which]
        return np.nan_to_num([above.hi, (self._lower[which] - along).hi], nan=np.inf, posinf=np.inf)

    def are_broken(self, which: Indices, parts: Interval) -> np.ndarray:
        """By side, whether each quantity is certainly past its limit."""
        size = Rectangle(parts[: len(which)], parts[len(which) :]).magnitude()
        return np.array([size.lo > self._upper[which], size.hi < self._lower[which]])

    def excess_in(self, state: Complexes) -> Floats:
        """By side, how far every quantity is past its limit in one state, in plain floating point."""
        size = np.abs(self._forms.value @ state)
        return np.where(self.exists, [size - self._upper, self._lower - size], -1.0)


def _voltages(problem: Problem) -> tuple[list[Address], list[Coefficients]]:
    equations, unbounded = problem.equations, problem.quantities.unbounded
    supplies = [
        each
        for each in services(problem.feeder)
        if Address(f"bus.{each.bus}", None, phase_name(each.node), "v") not in unbounded
    ]
    ends = np.array([[equations.points.get(Node(s.bus, n), -1) for n in (s.node, s.other)] for s in supplies])
    rows, sides = np.nonzero(ends >= 0)
    weights = (1.0 - 2 * sides) / np.array([each.nominal for each in supplies])[rows]
    across = sparse.csr_array((weights, (rows, ends[rows, sides])), (len(supplies), equations.size))
    return [Address(f"bus.{s.bus}", None, s.phase, "v") for s in supplies], [Coefficients.rounded(across)]


def _currents(problem: Problem) -> tuple[list[Address], list[Coefficients]]:
    equations, network = problem.equations, problem.scenario.network
    branches: list[Rated] = [line for line in network.lines if line.amps]
    branches += [*network.transformers, *(each for each in network.admittances if any(each.amps))]
    rated = [each for branch in branches for each in ratings(branch) if not _is_repeated(branch, each)]
    if not rated:
        return [], []
    wires, coils = ([r for r in rated if (r.coil is None) == is_wire] for is_wire in (True, False))
    forms = Coefficients.stack(
        equations.currents[[equations.conductors[r.element, r.terminal, r.phase][r.shared] for r in wires]],
        equations.coil_currents([(r.element, r.terminal, r.coil or 0) for r in coils]),
    )
    shares = [1e3 * BASE_KVA / equations.base_volts[r.bus] / r.amps for r in (*wires, *coils)]
    addresses = [r.address._replace(phase=r.coil_name or r.phase) for r in (*wires, *coils)]
    return addresses, [forms.combined(sparse.diags_array(shares).tocsr())]


def _is_repeated(branch: Rated, rating: Rating) -> bool:
    """A line with no shunt admittance carries the same current at both ends."""
    if not isinstance(branch, Line) or rating.terminal == 1:
        return False
    return not np.any(branch.code.c) and not np.any(branch.code.g or 0)
