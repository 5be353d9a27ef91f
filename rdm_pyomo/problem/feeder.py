"""The work that depends on the network alone, done once for any number of estimates."""

from collections.abc import Iterable, Sequence
from functools import cached_property

from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.grid.cutoff import Doubts, equations_of
from rdm_pyomo.grid.levels import Levels
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.network import Network
from rdm_pyomo.grid.powerflow import no_load_state
from rdm_pyomo.grid.quantities import Quantities
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.grid.tree import Tree
from rdm_pyomo.problem.figures import figures_of


class Feeder:
    """A network's equations, and the quantities that have been asked of it so far."""

    def __init__(self, network: Network, figures: Sequence[Address] = ()) -> None:
        self.equations = equations_of(network, figures)
        self._doubts = Doubts(self.equations)
        #: the network's linear laws, over the real state
        self.real_laws = self.equations.linear.split()
        self._quantities: Quantities | None = None
        self._others: dict[Address, None] = {}

    @staticmethod
    def of(scenario: Scenario, prepared: "Feeder | None" = None) -> "Feeder":
        """The `prepared` one, if it has the scenario's network and uncertain figures."""
        needed = scenario.network, figures_of(scenario)
        if prepared and (prepared.equations.network, prepared.equations.figures) == needed:
            return prepared
        return Feeder(*needed)

    def quantities(self, addresses: Iterable[Address]) -> Quantities:
        """Quantities that include the addresses."""
        known = self._quantities
        missing = dict.fromkeys(address for address in addresses if known is None or address not in known)
        if known is None or missing:
            self._others |= missing
            known = self._quantities = Quantities(self.equations, self._others)
            known.withhold(self._doubts.unbounded(known))
        return known

    @cached_property
    def tree(self) -> Tree:
        return Tree(self.equations)

    @cached_property
    def unloaded(self) -> Complexes:
        return no_load_state(self.equations)

    @cached_property
    def levels(self) -> Levels:
        return Levels(self.equations, self.unloaded)

    @cached_property
    def base_warnings(self) -> list[str]:
        return list(self.levels.warnings())
