"""What sort of thing a row is, as its user would say."""

from typing import Literal

from rdm_pyomo.grid.measurement import CLOSED, FIGURES, Measurement

Kind = Literal["meter", "pseudo-measurement", "source", "network"]

_GUESS = 0.045  # a power known no better than this share of itself, either way, was not read off a meter


def kind_of(row: Measurement) -> Kind:
    element, terminal, _, quantity = row.address
    if quantity in (*FIGURES, CLOSED):
        return "network"
    if terminal is not None:
        return "meter"
    if quantity in ("p", "q"):
        is_wide = row.upper - row.lower > _GUESS * abs(row.upper + row.lower)
        return "pseudo-measurement" if row.place is None or is_wide else "meter"
    return "meter" if element.startswith("bus.") else "source"
