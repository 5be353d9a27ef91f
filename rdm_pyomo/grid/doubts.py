"""Turns the flags `--lines` and `--taps` into rows for the lines' factors and the regulators' taps."""

from decimal import Decimal

from rdm_pyomo.grid.measurement import LINE_FACTORS, Address, Measurement
from rdm_pyomo.grid.network import Network, Winding, element_name


def regulated_windings(network: Network) -> dict[Address, Winding]:
    """The windings that have a tap changer, by the address of their tap."""
    return {
        Address(element_name(transformer), number, "", "tap"): winding
        for transformer in network.transformers
        for number, winding in enumerate(transformer.windings, 1)
        if winding.changer
    }


def doubt_rows(network: Network, lines: float, taps: float) -> list[Measurement]:
    """Rows for each line's factors unless `lines` is zero, and for each regulated tap unless `taps` is."""
    rows = []
    if lines:
        lower, upper = _either_side(1, lines)
        names = [element_name(line) for line in network.lines if line.kind == "line"]
        rows += [
            Measurement(Address(name, None, "", f), lower, upper) for name in names for f in LINE_FACTORS
        ]
    if taps:
        rows += [
            Measurement(tap, *tap_range(each, taps)) for tap, each in regulated_windings(network).items()
        ]
    return rows


def widened_to(rows: list[Measurement], doubts: list[Measurement]) -> list[Measurement]:
    """The rows, each widened to include the doubted range at its address."""
    others = {row.address: row for row in doubts}
    pairs = ((row, others.get(row.address, row)) for row in rows)
    return [Measurement(a.address, min(a.lower, b.lower), max(a.upper, b.upper), a.place) for a, b in pairs]


def tap_range(winding: Winding, steps: float) -> tuple[float, float]:
    """The range of a doubted tap. It includes the solved tap, even one outside the changer's limits."""
    changer, tap = winding.changer, winding.tap
    assert changer
    lower, upper = _either_side(tap, changer.step, steps)
    return min(tap, max(lower, changer.lowest)), max(tap, min(upper, changer.highest))


def _either_side(centre: float, step: float, steps: float = 1) -> tuple[float, float]:
    """Worked out in decimal arithmetic, so that the ends equal those of the row that a user would write."""
    middle, reach = Decimal(str(centre)), Decimal(str(step)) * Decimal(steps)
    return float(middle - reach), float(middle + reach)
