"""The estimation problem as it stands, with nothing linearised: the set S of (15), in per unit.

Each linear sum is given as a list of (index, coefficient).
"""

from typing import Any

import pyomo.core as pyo


def nonconvex_model() -> Any:
    model: Any = pyo.AbstractModel("nonconvex")
    model.STATES = pyo.Set(dimen=3, doc="voltages, currents and EMFs: number, element, phase or path")
    model.LAWS = pyo.Set(dimen=3, doc="Kirchhoff's law at a node, Ohm's in a path")
    model.PHASORS = pyo.Set(doc="the voltages and currents that rows refer to")
    model.ROWS = pyo.Set(doc="the quantities with an interval")
    model.PARTS = pyo.Set(initialize=["re", "im"])

    model.law_terms = pyo.Param(model.LAWS, within=pyo.Any, doc="over STATES")
    model.phasor_terms = pyo.Param(model.PHASORS, within=pyo.Any, doc="over STATES")
    model.kind = pyo.Param(model.ROWS, within=set(_QUANTITIES))
    model.operands = pyo.Param(model.ROWS, within=pyo.Any, doc="a phasor, or a power's pairs of U and I")
    model.middle = pyo.Param(model.ROWS, within=pyo.Reals)
    model.unit = pyo.Param(model.ROWS, within=pyo.PositiveReals, doc="scales its constraint")
    model.reach = pyo.Param(model.ROWS, within=pyo.NonNegativeReals, doc="half of its width, in its unit")

    model.x = pyo.Var(model.PARTS, model.STATES, doc="(16)")
    model.phasor = pyo.Expression(
        model.PARTS, model.PHASORS, rule=lambda m, part, k: _linear(m, part, m.phasor_terms[k])
    )
    model.law = pyo.Constraint(
        model.PARTS,
        model.LAWS,
        rule=lambda m, part, *law: _linear(m, part, m.law_terms[law]) == 0,
        doc="(23) and (32)",
    )
    model.measurement = pyo.Constraint(model.ROWS, rule=_within_interval, doc="(13)")
    return model


def _linear(m: Any, part: str, terms: list[tuple[Any, complex]]) -> Any:
    weights = [(state, c if part == "re" else -1j * c) for state, c in terms]  # im z = re(-j·z)
    return pyo.quicksum(
        weight * m.x[of, state]
        for state, c in weights
        for of, weight in (("re", c.real), ("im", -c.imag))
        if weight
    )


def _within_interval(m: Any, row: Any) -> Any:
    deviation = _QUANTITIES[m.kind[row]](m.phasor, m.operands[row], m.middle[row]) / m.unit[row]
    return (-m.reach[row], deviation, m.reach[row]) if m.reach[row] else deviation == 0


def _angle(z: Any, k: int, middle: float) -> Any:
    """By its half-angle tangent, which is smooth on all of the circle but the point opposite the middle."""
    cos, sin = pyo.cos(middle), pyo.sin(middle)
    along, across = cos * z["re", k] + sin * z["im", k], cos * z["im", k] - sin * z["re", k]
    return 2 * pyo.atan(across / (pyo.sqrt(along**2 + across**2) + along))


#: each kind of quantity less the middle of its interval
_QUANTITIES = {
    "re": lambda z, k, middle: z["re", k] - middle,
    "im": lambda z, k, middle: z["im", k] - middle,
    "square": lambda z, k, middle: z["re", k] ** 2 + z["im", k] ** 2 - middle,
    "angle": _angle,
    "p": lambda z, pairs, middle: (
        sum(z["re", u] * z["re", i] + z["im", u] * z["im", i] for u, i in pairs) - middle
    ),
    "q": lambda z, pairs, middle: (
        sum(z["im", u] * z["re", i] - z["re", u] * z["im", i] for u, i in pairs) - middle
    ),
}
