"""The reduced scenario: the same readings on the reduced network, with one factor for each joined line."""

import math
from collections.abc import Iterator
from dataclasses import replace
from fnmatch import fnmatchcase
from operator import mul

from rdm_pyomo.arithmetic.interval import EPS
from rdm_pyomo.grid.cable_types import CABLE_TYPE, cable_type
from rdm_pyomo.grid.doubts import doubt_rows
from rdm_pyomo.grid.measurement import LINE_FACTORS, Address, Measurement
from rdm_pyomo.grid.network import element_name
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.problem.prepared import Recent
from rdm_pyomo.reduction.network import Chain, Reducer, Reduction

Ends = tuple[float, float]

_MEAN_ERROR = 8 * EPS  # relative: the terms are positive, and each takes fewer than eight roundings
_NETWORKS_KEPT = 2
_reducers: Recent[Reducer] = Recent(_NETWORKS_KEPT)


def reduce_scenario(scenario: Scenario) -> tuple[Scenario, Reduction]:
    """The scenario without its spurs and with its chains joined, and a record of what was done.

    Every state that the scenario allows is, on the buses that are left, a state that the reduced one allows.
    Loads, generators, sources, transformers and every element with a reading keep their names and their rows.

    Args:
        scenario: A snapshot or a series. In a series, an element stays if it has a reading at any time.

    Returns:
        The reduced scenario, which is the given one if too little can be removed, and the reduction. The
        reduction's `chains` give the lines that each joined line stands for.
    """
    network = scenario.network
    reducer = _reducers.get(network, lambda: Reducer(network))
    stated = _stated_factors(scenario)
    kept = {row.address.element for row in scenario.measurements if row.address.quantity not in LINE_FACTORS}
    kept.update(address.element for address, (lower, upper) in stated.items() if lower > upper)
    kept.update(channel.address.element for channel in (scenario.series.coverage if scenario.series else ()))
    kept.update(
        name for pattern in scenario.phases for name in reducer.removable if fnmatchcase(name, pattern)
    )
    if shared := {address.element for address in stated if address.element.startswith(CABLE_TYPE)}:
        # Bounds are carried back with each line's own factors, which a cable type's would not reach.
        kept.update(element_name(line) for line in network.lines if cable_type(line) in shared)
    reduction = reducer.keeping(kept)
    if not reduction.stand_ins:
        return scenario, reduction
    rows = [row for row in scenario.measurements if row.address.element not in reduction.stand_ins]
    rows += _joined_factors(scenario, reduction, stated) if stated else []
    return replace(scenario, network=reduction.network, measurements=tuple(rows)), reduction


def _stated_factors(scenario: Scenario) -> dict[Address, Ends]:
    """What the user's rows on each factor have in common. Rows that contradict leave lower above upper."""
    stated: dict[Address, Ends] = {}
    for row in scenario.measurements:
        if row.address.quantity in LINE_FACTORS:
            lower, upper = stated.get(row.address, (row.lower, row.upper))
            stated[row.address] = max(lower, row.lower), min(upper, row.upper)
    return stated


def _joined_factors(
    scenario: Scenario, reduction: Reduction, stated: dict[Address, Ends]
) -> Iterator[Measurement]:
    """Rows for the joined lines. One whose sections have no row gets the same default as they do."""
    defaults = {
        row.address: (row.lower, row.upper) for row in doubt_rows(scenario.network, scenario.lines, 0)
    }
    for chain in reduction.chains:
        for factor in LINE_FACTORS:
            addresses = [Address(element_name(each.line), None, "", factor) for each in chain.sections]
            if any(address in stated for address in addresses):
                ends = [stated.get(address) or defaults.get(address, (1.0, 1.0)) for address in addresses]
                yield Measurement(Address(element_name(chain.joined), None, "", factor), *_mean(chain, ends))


def _mean(chain: Chain, ends: list[Ends]) -> Ends:
    """The range of the length-weighted mean of the sections' factors, rounded outward."""
    lengths = [section.line.length for section in chain.sections]
    lower, upper = (
        math.fsum(map(mul, lengths, side)) / chain.joined.length for side in zip(*ends, strict=True)
    )
    return lower * (1 - _MEAN_ERROR), upper * (1 + _MEAN_ERROR)
