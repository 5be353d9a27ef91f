"""Which of the network's figures are uncertain, and the rows that `lines` and `taps` stand for."""

import math
from collections.abc import Iterator
from decimal import Decimal

from rdm_pyomo.grid.measurement import FIGURES, LINE_FACTORS, Address, Measurement
from rdm_pyomo.grid.network import Network, Winding, element_name
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.wording import count, listing


def regulated_windings(network: Network) -> dict[Address, Winding]:
    """Each under the address of its tap."""
    return {
        Address(element_name(transformer), number, "", "tap"): winding
        for transformer in network.transformers
        for number, winding in enumerate(transformer.windings, 1)
        if winding.changer
    }


def figures_of(scenario: Scenario) -> tuple[Address, ...]:
    """Those with a row or a default, in the network's order, so that the rows' order does not count."""
    figures = {row.address for row in (*_given(scenario), *default_figure_rows(scenario))}
    if not figures:
        return ()
    order = {element_name(branch): k for k, branch in enumerate(scenario.network.branches)}
    return tuple(sorted(figures, key=lambda f: (order[f.element], FIGURES.index(f.quantity), f.terminal)))


def default_figure_rows(scenario: Scenario) -> list[Measurement]:
    """A row for each line's factor and each regulated tap that has none, if the scenario doubts them."""
    rows = []
    if scenario.lines:
        lower, upper = _either_side(1, scenario.lines)
        names = [element_name(line) for line in scenario.network.lines if line.kind == "line"]
        rows += [
            Measurement(Address(name, None, "", f), lower, upper) for name in names for f in LINE_FACTORS
        ]
    if scenario.taps:
        for address, winding in regulated_windings(scenario.network).items():
            rows.append(Measurement(address, *_tap_range(winding, scenario.taps)))
    known = {row.address for row in _given(scenario)}
    return [row for row in rows if row.address not in known]


def figure_assumptions(scenario: Scenario, defaults: list[Measurement]) -> Iterator[str]:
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


def figure_warnings(scenario: Scenario) -> Iterator[str]:
    """Of settings and rows that are unlikely to mean what their author thinks."""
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
            lowest, highest = _tap_range(regulated[row.address], math.inf)
            if row.upper < lowest or row.lower > highest:
                yield f"{subject} is outside its range of {lowest:g} to {highest:g}; give taps in per unit."


def _given(scenario: Scenario) -> list[Measurement]:
    return [row for row in scenario.measurements if row.address.quantity in FIGURES]


def _tap_range(winding: Winding, steps: float) -> tuple[float, float]:
    """It holds the solved tap, even one that the file puts outside the changer's range."""
    changer, tap = winding.changer, winding.tap
    assert changer
    lower, upper = _either_side(tap, changer.step, steps)
    return min(tap, max(lower, changer.lowest)), max(tap, min(upper, changer.highest))


def _either_side(centre: float, step: float, steps: float = 1) -> tuple[float, float]:
    """In decimals, so that the ends are those of the row that a user would write."""
    middle, reach = Decimal(str(centre)), Decimal(str(step)) * Decimal(steps)
    return float(middle - reach), float(middle + reach)
