"""A change file: a measurement table whose rows say what is to be different."""

import os
from typing import Any

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.table import read_exact_rows
from rdm_pyomo.grid.addresses import POWER_QUANTITIES, TOTAL
from rdm_pyomo.grid.change import Change
from rdm_pyomo.grid.measurement import CLOSED, LINE_FACTORS, Measurement
from rdm_pyomo.grid.network import Network, element_name

_PARAMETERS = (*LINE_FACTORS, "tap", CLOSED)


def read_change(network: Network, source: Any) -> Change:
    """Read a change to the network from the path of a table, or from a DataFrame.

    Raises:
        InputError: The table names nothing, or has a row that is not a change. No row is ever skipped.
    """
    name = str(source) if isinstance(source, str | os.PathLike) else "the change"
    found = read_exact_rows(network, source)
    if found.series:
        raise InputError(f"{name}: a change applies at every time, so its rows must have no time")
    if found.silent:
        raise InputError(*(f"{name}: the row of {address} has no usable value" for address in found.silent))
    if not found.measurements:
        raise InputError(f"{name}: there is no row, so nothing would change; write one like bus.671,,a,p,50")

    named = {row.address for row in found.measurements if not row.pattern}
    rows = [row for row in found.measurements if not (row.pattern and row.address in named)]
    change = Change(tuple(rows))
    problems = [f"{row.place}: {problem}" for row in rows if (problem := _not_a_change(row, network))]
    if problems := problems or _repeats(change):
        raise InputError(*dict.fromkeys(problems))
    return change


def _not_a_change(row: Measurement, network: Network) -> str | None:
    element, _, _, quantity = row.address
    if quantity == CLOSED and row.lower != row.upper:
        return f"a change must say whether {element} is closed (1) or open (0)"
    if element in map(element_name, network.sources):
        can_be_set = quantity in ("v", "angle")
    elif row.address.terminal is None and quantity in POWER_QUANTITIES:
        can_be_set = True
    else:
        can_be_set = quantity in _PARAMETERS
    if can_be_set:
        return None
    return (
        f"{row.address} cannot be changed. A change gives p or q at a bus, a load or a generator; "
        f"v or angle of a source; or {', '.join(_PARAMETERS)}"
    )


def _repeats(change: Change) -> list[str]:
    """Powers at a bus add up, but anything else can take only one new value."""
    problems = []
    seen: dict[tuple[str, int | None, str], list[Measurement]] = {}
    added = change.added_powers
    for row in (row for row in change.rows if row not in added):
        element, terminal, phase, quantity = row.address
        earlier = seen.setdefault((element, terminal, quantity), [])
        for other in earlier:
            if other.address.phase == phase or TOTAL in (phase, other.address.phase):
                problems.append(f"{row.place}: {row.address} is already changed in {other.place}")
        earlier.append(row)
    return problems
