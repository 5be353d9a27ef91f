"""The prepared network: the work that depends on the network alone, done once for any number of estimates.

Nothing here depends on a reading, and nothing changes once it is built. So an estimate gives the same answer
whatever was estimated before it.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Generic, TypeVar

from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.grid.cutoff import Doubts, equations_of
from rdm_pyomo.grid.levels import Levels
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.network import Network
from rdm_pyomo.grid.powerflow import no_load_state
from rdm_pyomo.grid.quantities import Quantities, freeze
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.grid.tree import Tree
from rdm_pyomo.problem.parameters import parameters_of

_Kept = TypeVar("_Kept")

_NETWORKS_KEPT = 6
_METER_SETS_KEPT = 4


class PreparedNetwork:
    """A network's equations and quantities, for one choice of the parameters that are uncertain."""

    def __init__(self, network: Network, parameters: Sequence[Address] = ()) -> None:
        self.equations = equations = equations_of(network, parameters)
        freeze(equations.linear, equations.currents, equations.terms.phasors, equations.leg_voltages)
        #: the network's linear laws, over the real state
        self.real_laws = equations.linear.split()
        freeze(self.real_laws)
        self._doubts = Doubts(equations)
        self._extended: Recent[Quantities] = Recent(_METER_SETS_KEPT)

    @staticmethod
    def of(scenario: Scenario) -> "PreparedNetwork":
        return PreparedNetwork(scenario.network, parameters_of(scenario))

    def quantities(self, addresses: Iterable[Address]) -> Quantities:
        """The quantities that every result reports, and those at the addresses, whatever their order."""
        others = frozenset(address for address in addresses if address not in self._reported)
        if not others:
            return self._reported
        return self._extended.get(
            others, lambda: self._reported.extended(sorted(others, key=str), self._doubts.unbounded)
        )

    @cached_property
    def _reported(self) -> Quantities:
        return Quantities(self.equations, withheld=self._doubts.unbounded)

    @cached_property
    def tree(self) -> Tree:
        return Tree(self.equations)

    @cached_property
    def unloaded(self) -> Complexes:
        """The state with every load and generator at zero."""
        state = no_load_state(self.equations)
        state.flags.writeable = False
        return state

    @cached_property
    def levels(self) -> Levels:
        return Levels(self.equations, self.unloaded)

    @cached_property
    def base_warnings(self) -> list[str]:
        return list(self.levels.warnings())


class PreparedNetworks:
    """The feeders that were needed last. Each state of the switches, for instance, has one of its own."""

    def __init__(self) -> None:
        self._feeders: Recent[PreparedNetwork] = Recent(_NETWORKS_KEPT)

    def of(self, scenario: Scenario) -> PreparedNetwork:
        network, parameters = scenario.network, parameters_of(scenario)
        return self._feeders.get((network, parameters), lambda: PreparedNetwork(network, parameters))


class Recent(Generic[_Kept]):
    """The few values that were used last. Keys are compared and not hashed, since a network is large."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._pairs: list[tuple[object, _Kept]] = []

    def get(self, key: object, build: Callable[[], _Kept]) -> _Kept:
        found = next((pair for pair in self._pairs if pair[0] == key), None) or (key, build())
        self._pairs = [found, *(pair for pair in self._pairs if pair is not found)][: self._most]
        return found[1]
