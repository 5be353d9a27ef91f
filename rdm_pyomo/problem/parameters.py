"""The network's uncertain parameters: which they are, their defaults, and the sentences that say so.

A parameter is a tap or a factor on a resistance, a reactance or a capacitance.
"""

import math
from collections.abc import Iterator

from rdm_pyomo.grid.cable_types import parameter_owners
from rdm_pyomo.grid.doubts import doubt_rows, regulated_windings, tap_range
from rdm_pyomo.grid.measurement import PARAMETERS, Address, Measurement
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.wording import count, listing


def parameters_of(scenario: Scenario) -> tuple[Address, ...]:
    """The parameters that have a row or a default, in the network's order whatever the rows' order."""
    parameters = {row.address for row in (*_given(scenario), *default_parameter_rows(scenario))}
    if not parameters:
        return ()
    branches = scenario.network.branches
    order = {owner: k for k, branch in enumerate(branches) for owner in parameter_owners(branch)}
    return tuple(
        sorted(parameters, key=lambda f: (order[f.element], PARAMETERS.index(f.quantity), f.terminal))
    )


def default_parameter_rows(scenario: Scenario) -> list[Measurement]:
    """A row for each line's factor and each regulated tap that has none, if the scenario doubts them."""
    rows = doubt_rows(scenario.network, scenario.lines, scenario.taps)
    known = {row.address for row in _given(scenario)}
    return [row for row in rows if row.address not in known]


def parameter_assumptions(scenario: Scenario, defaults: list[Measurement]) -> Iterator[str]:
    """The assumptions behind these default rows, and behind the parameters that have none."""
    if lines := dict.fromkeys(row.address.element for row in defaults if row.address.quantity != "tap"):
        yield (
            f"Where no row gives it, the resistance, reactance and capacitance of {listing(lines)} "
            f"are each within ±{100 * scenario.lines:g}% of the file's."
        )
    if taps := dict.fromkeys(row.address.element for row in defaults if row.address.quantity == "tap"):
        reach = "anywhere in its range"
        if scenario.taps < math.inf:
            reach = f"within {count(int(scenario.taps), 'step')} of its solved position, and in its range"
        yield f"Where no row gives it, the regulated tap of {listing(taps)} is {reach}."
    yield (
        "An impedance, a tap or a switch or capacitor state is exactly as in the file, "
        "unless a row, --lines or --taps covers it."
    )


def parameter_warnings(scenario: Scenario) -> Iterator[str]:
    """Warnings about settings and rows that are unlikely to mean what their author thinks."""
    regulated = regulated_windings(scenario.network)
    if scenario.taps and not regulated:
        yield (
            "--taps changes nothing, since the network has no regulated winding. To doubt another tap, "
            "give it a row, as in transformer.NAME,1,,tap,0.95,1.05."
        )
    taps = [row for row in _given(scenario) if row.address.quantity == "tap"]
    given = {row.address for row in taps}
    rowless = {tap.element: tap.terminal for tap in regulated if tap not in given}
    for row in taps:
        element, number = row.address[:2]
        subject = f"{row.place}: " * bool(row.place) + f"the tap of {element}"
        if row.address not in regulated and number == 1 and element in rowless:
            yield (
                f"{subject} is given for winding 1, which a blank terminal also means, "
                f"but winding {rowless[element]} is the regulated one."
            )
        elif row.address in regulated:
            lowest, highest = tap_range(regulated[row.address], math.inf)
            if row.upper < lowest or row.lower > highest:
                yield f"{subject} is outside its range of {lowest:g} to {highest:g}; give taps in per unit."


def _given(scenario: Scenario) -> list[Measurement]:
    return [row for row in scenario.measurements if row.address.quantity in PARAMETERS]
