"""Every interval that an estimate takes as true: the user's readings, and defaults for what they leave out.

The loads, generators, sources and uncertain parameters are the inputs of a power flow. Each of them must have
an interval, so a default stands in wherever no reading does, and says so in an assumption.
"""

from collections.abc import Iterable
from typing import NamedTuple

from rdm_pyomo.grid.addresses import POWER_QUANTITIES
from rdm_pyomo.grid.cutoff import passive_assumptions, withheld_sentences
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.quantities import Quantities
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.problem.bus_powers import Pools
from rdm_pyomo.problem.defaults import Defaults, source_rows
from rdm_pyomo.problem.doubted_powers import tolerant_leg_defaults
from rdm_pyomo.problem.meters import independent_rows, meter_of
from rdm_pyomo.problem.parameters import default_parameter_rows, parameter_assumptions, parameter_warnings
from rdm_pyomo.wording import Sentence


class Declared(NamedTuple):
    """The intervals of one snapshot, with the assumptions and warnings that go with them."""

    trusted: list[Measurement]  # the user's rows that must hold, and then the defaults
    doubted: list[Measurement]  # the rows of meters that may be faulty; no default rests on them
    pools: Pools  # legs that share one reading of their bus
    likely: dict[Address, float]  # a leg's probable power, where the middle of its default is a poor guess
    assumptions: list[str]
    warnings: list[str]


def declare(scenario: Scenario, quantities: Quantities, held: Defaults = ([], [])) -> Declared:
    """Sort the scenario's readings into trusted and doubted ones, and add the defaults.

    `held` has the defaults of the generators that hold their voltage, which take a power flow to find.
    """
    equations = quantities.equations
    bounded = (row for row in scenario.measurements if row.address not in quantities.unbounded)
    readings, on_dead_rows = _without_dead_rows(quantities, bounded)
    readings, on_tolerance = independent_rows(readings, scenario.tolerate)
    holding, on_holding = held
    legs = tolerant_leg_defaults(quantities, [*readings, *holding], scenario)
    sources, on_sources = source_rows(equations, readings)
    parameters = default_parameter_rows(scenario)
    doubted = [row for row in readings if meter_of(row)] if scenario.tolerate else []
    believed = [row for row in readings if not meter_of(row)] if doubted else readings
    assumptions = [
        *scenario.assumptions,
        *passive_assumptions(equations),
        *parameter_assumptions(scenario, parameters),
        *on_tolerance,
        *on_holding,
        *legs.sentences,
        *on_sources,
    ]
    warnings = [
        *withheld_sentences(quantities, scenario.measurements),
        *on_dead_rows,
        *parameter_warnings(scenario),
    ]
    trusted = [*believed, *holding, *legs.rows, *sources, *parameters]
    return Declared(trusted, doubted, legs.pools, legs.likely, assumptions, warnings)


def _without_dead_rows(
    quantities: Quantities, rows: Iterable[Measurement]
) -> tuple[list[Measurement], list[str]]:
    """The rows to use, and warnings about the rest.

    A load that is cut off draws nothing, so its row is left out. A meter that reads more than zero at a
    de-energised place is kept, since it contradicts the network.
    """
    supplied = {f"bus.{node.bus}" for node in quantities.equations.nodes}
    kept = []
    guesses: list[object] = []
    meters: list[object] = []
    for row in rows:
        element, terminal, _, quantity = row.address
        if not quantities.is_dead(row.address):
            kept.append(row)
        elif quantity != "angle" and not row.lower <= 0 <= row.upper:
            name = f"{row.address} ({row.place})" if row.place else row.address
            if quantity in POWER_QUANTITIES and terminal is None and element not in supplied:
                guesses.append(name)
            else:
                meters.append(name)
                kept.append(row)
    return kept, [
        *Sentence.about(guesses, "Not used, since nothing supplies them: {}."),
        *Sentence.about(
            meters,
            "The network makes {} exactly zero, as the place is de-energised, open or has no load. "
            "Check the switch states and the loads.",
        ),
    ]
