"""The condensed LP: a presolve of the model in `paper`, which has the equations themselves.

The current balance (23) and the voltage drop (34) are linear, and so is (27) but for a remainder. Given
the legs' powers and the EMFs they fix every e, f, Ire and Iim, so `linear.elimination` solves them once
and substitutes the states away. The inputs are the only variables left, and the meters the only constraints,
but for a few that state a large load's rows again, each end by a tangent of its own.

This model linearises about the middle of the box, not its lower corner. Each α is the relative distance (1)
of an input's linear part, whose range is the input's row widened by its remainder.
"""

from functools import cache
from typing import Any

import pyomo.core as pyo


@cache
def rdm_model() -> Any:
    model: Any = pyo.AbstractModel("rdm", doc="The paper's LP (39), with the states substituted away.")
    _inputs(model)
    model.BUS_METERS = pyo.Set(dimen=3, doc="meters at buses and totals of loads: element, phase, quantity")
    model.BRANCH_METERS = pyo.Set(dimen=4, doc="meters on branches: element, terminal, phase, quantity")
    _meters(model, "bus_meter", model.BUS_METERS)
    _meters(model, "branch_meter", model.BRANCH_METERS)
    model.LOAD_SIDES = pyo.Set(dimen=3, doc="ends of large loads' rows, as if metered: element, phase, end")
    _meters(model, "load_side", model.LOAD_SIDES)
    return model


def _inputs(model: Any) -> None:
    """In the order of the LP's columns."""
    model.LOADS = pyo.Set(dimen=2, doc="energised legs of loads and generators: element, phase")
    model.WIDE_LOADS = pyo.Set(dimen=2, doc="legs whose range of (p, q) has its corners cut off")
    model.SOURCES = pyo.Set(dimen=2, doc="EMFs: element, phase")
    model.FIGURES = pyo.Set(dimen=2, doc="uncertain factors and taps: element, parameter")
    model.DEPARTURES = pyo.Set(dimen=3, doc="what the FIGURES add to the laws: element, departure, part")
    for name, over, meaning in (
        ("p", model.LOADS, "the active power drawn"),
        ("q", model.LOADS, "the reactive power drawn"),
        ("v", model.SOURCES, "an EMF's magnitude"),
        ("angle", model.SOURCES, "an EMF's angle"),
        ("figure", model.FIGURES, "a factor or a tap"),
        ("departure", model.DEPARTURES, "a departure's second-order remainder"),
        ("sum", model.WIDE_LOADS, "p and q rising together"),
        ("difference", model.WIDE_LOADS, "p rising as q falls"),
    ):
        alpha = pyo.Var(over, bounds=(0, 1), doc=f"RDM variable of {meaning}, 0 to 1")
        model.add_component(f"alpha_{name}", alpha)


def _meters(model: Any, name: str, meters: Any) -> None:
    """(38) for each meter. Each is scaled by a power of two, so that its coefficients add up to about 1."""
    for part, domain, doc in (
        ("A", pyo.Any, "how far each α moves the metered quantity"),
        ("lower", pyo.Reals, "the row's lower end, less the quantity at α = 0, widened by its remainder"),
        ("upper", pyo.Reals, "the row's upper end, less the quantity at α = 0, widened by its remainder"),
    ):
        model.add_component(f"{name}_{part}", pyo.Param(meters, within=domain, doc=f"{doc}; scaled pu"))

    def within_its_row(m: Any, *meter: Any) -> Any:
        lower, a, upper = (m.component(f"{name}_{part}")[meter] for part in ("lower", "A", "upper"))
        return lower, a.times_alphas(m), upper

    doc = "(38): a metered quantity lies in its row, lower ≤ A·α ≤ upper; scaled pu"
    model.add_component(name, pyo.Constraint(meters, rule=within_its_row, doc=doc))
