"""The doubted phases as variables of a round's Pyomo instance."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from rdm_pyomo.estimation.loop import Round
from rdm_pyomo.estimation.phases.orders import Ends
from rdm_pyomo.grid.measurement import Measurement

#: For each doubted element: the element that has its legs, and the ranges of its own p and q.
Powers = Mapping[str, tuple[str, Mapping[str, Ends]]]


def with_connections(rounds: list[Round], rows: list[Measurement], powers: Powers) -> list[Round]:
    """The same rounds, whose instances gain `connected` when they are first read."""
    return [replace(each, _model=partial(_instance, each, rows, powers)) for each in rounds]


def _instance(own: Round, rows: list[Measurement], powers: Powers, _box: object) -> Any:
    """`connected[element, phase]` is 1 on the element's phase and 0 on the others, relaxed to 0 to 1."""
    import pyomo.core as pyo

    m = own.model
    if m is None or m.component("connected") is not None:
        return m
    ends = {(row.address.element, row.address.phase): (row.lower, row.upper) for row in rows}
    phases_of: dict[str, list[str]] = {}
    for element, phase in ends:
        phases_of.setdefault(element, []).append(phase)
    m.CONNECTIONS = pyo.Set(initialize=list(ends), dimen=2, doc="element, phase that it could be on")
    m.connected = pyo.Var(m.CONNECTIONS, bounds=(0, 1), doc="1 if the element is on the phase, else 0")
    m.one_phase = pyo.Constraint(
        list(phases_of),
        rule=lambda m, element: sum(m.connected[element, phase] for phase in phases_of[element]) == 1,
        doc="each element is on exactly one phase",
    )
    m.ruled_out = pyo.Constraint(
        [key for key, (_, upper) in ends.items() if not upper],
        rule=lambda m, *key: m.connected[key] == 0,
        doc="phases that a row or a proof has ruled out",
    )
    m.drawn_if_connected = pyo.ConstraintList(doc="a leg draws the element's power times `connected`")
    legs = m.component("LEGS") or ()
    for element, phase in ends:
        owner, ranges = powers.get(element, ("", {}))
        for quantity, (lower, upper) in ranges.items() if (owner, phase) in legs else ():
            drawn, share = m.component(quantity)[owner, phase], m.connected[element, phase]
            m.drawn_if_connected.add(drawn - lower * share >= 0)
            m.drawn_if_connected.add(drawn - upper * share <= 0)
    return m
