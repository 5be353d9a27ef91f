"""A proposed change to the network: new load or generation, other powers, switch states, taps or lines."""

from dataclasses import dataclass

from rdm_pyomo.grid.addresses import POWER_QUANTITIES
from rdm_pyomo.grid.measurement import CLOSED, Measurement


@dataclass(frozen=True)
class Change:
    """The rows of a change file. Whatever they do not name keeps its true value."""

    rows: tuple[Measurement, ...] = ()

    @property
    def added_powers(self) -> list[Measurement]:
        """The rows of buses, whose power is drawn on top of today's."""
        return [row for row in self.rows if row.address.element.startswith("bus.")]

    @property
    def switches(self) -> dict[str, bool]:
        """Whether each switch or capacitor that the change names is closed afterwards."""
        return {row.address.element: bool(row.lower) for row in self.rows if row.address.quantity == CLOSED}

    @property
    def replacements(self) -> list[Measurement]:
        """The rows that take the place of a power, a source's EMF, a tap or a line's factor."""
        added = self.added_powers
        return [row for row in self.rows if row not in added and row.address.quantity != CLOSED]

    @property
    def replaces_powers(self) -> bool:
        return any(row.address.quantity in POWER_QUANTITIES for row in self.replacements)
