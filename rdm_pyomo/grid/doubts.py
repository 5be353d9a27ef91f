"""The rows that `--lines` and `--taps` stand for."""

from decimal import Decimal

from rdm_pyomo.grid.measurement import LINE_FACTORS, Address, Measurement
from rdm_pyomo.grid.network import Network, Winding, element_name


def regulated_windings(network: Network) -> dict[Address, Winding]:
    """Each under the address of its tap."""
    return {
        Address(element_name(transformer), number, "", "tap"): winding
        for transformer in network.transformers
        for number, winding in enumerate(transformer.windings, 1)
        if winding.changer
    }


def doubt_rows(network: Network, lines: float, taps: float) -> list[Measurement]:
    """For each factor of each line, unless `lines` is zero, and each regulated tap, unless `taps` is."""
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
    """Each row, made to hold the doubt at its address too."""
    others = {row.address: row for row in doubts}
    pairs = ((row, others.get(row.address, row)) for row in rows)
    return [Measurement(a.address, min(a.lower, b.lower), max(a.upper, b.upper), a.place) for a, b in pairs]


def tap_range(winding: Winding, steps: float) -> tuple[float, float]:
    """It holds the solved tap, even one that the file puts outside the changer's range."""
    changer, tap = winding.changer, winding.tap
    assert changer
    lower, upper = _either_side(tap, changer.step, steps)
    return min(tap, max(lower, changer.lowest)), max(tap, min(upper, changer.highest))


def _either_side(centre: float, step: float, steps: float = 1) -> tuple[float, float]:
    """In decimals, so that the ends are those of the row that a user would write."""
    middle, reach = Decimal(str(centre)), Decimal(str(step)) * Decimal(steps)
    return float(middle - reach), float(middle + reach)
