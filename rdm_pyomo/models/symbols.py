"""The paper's nomenclature: the sets, parameters and RDM variables that the equations are written in."""

from typing import Any, NamedTuple

import pyomo.core as pyo

from rdm_pyomo.arithmetic.interval import up

#: A sum of phasors, as {(kind, element, phase): weight}. The kind is U, I or W.
Weights = dict[tuple[str, str, str], complex]


class Symbol(NamedTuple):
    over: str
    meaning: str
    unit: str = "pu"


#: the states (35), the measurements (36), and what an uncertain network adds, in the order of their columns
SYMBOLS = {
    "e": Symbol("NODES", "real part of a voltage"),
    "f": Symbol("NODES", "imaginary part of a voltage"),
    "Ire": Symbol("CURRENTS", "real part of a current"),
    "Iim": Symbol("CURRENTS", "imaginary part of a current"),
    "V": Symbol("NODES", "squared magnitude of a voltage", "pu²"),
    "L": Symbol("CURRENT_METERS", "squared magnitude of a current", "pu²"),
    "P": Symbol("INJECTIONS", "active power that a leg draws"),
    "Q": Symbol("INJECTIONS", "reactive power that a leg draws"),
    "Pij": Symbol("FLOWS", "metered active power"),
    "Qij": Symbol("FLOWS", "metered reactive power"),
    "Wre": Symbol("DEPARTURES", "real part of a departure"),
    "Wim": Symbol("DEPARTURES", "imaginary part of a departure"),
    "figure": Symbol("FIGURES", "factor or tap θ", "as a multiple of the file's"),
}

_SETS = {
    "NODES": "all voltages: of buses, of EMFs, and across legs and meters",
    "BUS_PHASES": "the NODES where conductors meet",
    "SOURCES": "the NODES that are EMFs",
    "ANGLE_METERS": "the NODES whose angle has a row",
    "CURRENTS": "all currents: in conductors, legs and meters",
    "CONDUCTORS": "the CURRENTS in series: in a line, a transformer's first winding, or a source",
    "INJECTIONS": "the CURRENTS in the legs of loads and generators",
    "CURRENT_METERS": "the CURRENTS whose magnitude has a row",
    "DERIVED": "the NODES and CURRENTS that are sums of others",
    "FLOWS": "metered powers, other than a leg's own",
    "WATTMETERS": "the FLOWS of one voltage and one current",
    "TOTALS": "the FLOWS that are sums of powers",
    "FIGURES": "uncertain factors and taps",
    "DEPARTURES": "the voltages and currents that the FIGURES add to the laws",
}


def declare(model: Any) -> None:
    for name, doc in _SETS.items():
        model.add_component(name, pyo.Set(dimen=2, doc=doc))
    _network(model)
    _meters(model)
    _uncertain_network(model)
    model.rounding = pyo.Param(pyo.Any, doc="the most that rounded coefficients put an equation out by, pu")
    for name, symbol in SYMBOLS.items():
        _rdm_variable(model, name, symbol)


def _rdm_variable(model: Any, name: str, symbol: Symbol) -> None:
    """(1): x = lower + α·(upper − lower). The lower ends are the point of linearisation of (38)."""
    over, what = model.component(symbol.over), f"{symbol.meaning}, {symbol.unit}"

    def rdm_form(m: Any, *k: str) -> Any:
        lower, upper = m.component(f"{name}_lower")[k], m.component(f"{name}_upper")[k]
        return lower + float(up(upper - lower)) * m.component(f"alpha_{name}")[k]

    model.add_component(f"{name}_lower", pyo.Param(over, doc=f"least {what}; the point of linearisation"))
    model.add_component(f"{name}_upper", pyo.Param(over, doc=f"greatest {what}"))
    model.add_component(f"alpha_{name}", pyo.Var(over, bounds=(0, 1), doc=f"RDM variable of {name}, 0 to 1"))
    model.add_component(name, pyo.Expression(over, rule=rdm_form, doc=f"(1): {what}"))


def _network(model: Any) -> None:
    conductors, nodes = model.CONDUCTORS, model.BUS_PHASES
    model.ENDS = pyo.Set(conductors, dimen=2, doc="the nodes that a conductor joins")
    model.COUPLED = pyo.Set(conductors, dimen=1, doc="the phases of its branch that cause a drop in it")
    model.CONDUCTORS_AT = pyo.Set(nodes, dimen=2, doc="the conductors that end at a node")
    model.LEGS_AT = pyo.Set(nodes, dimen=2, doc="the legs that end at a node")
    model.SHUNTS_AT = pyo.Set(nodes, dimen=2, doc="the nodes whose voltages drive a shunt current from it")
    model.r = pyo.Param(pyo.Any, doc="resistance between two phases of a branch, pu")
    model.x = pyo.Param(pyo.Any, doc="reactance between two phases of a branch, pu")
    model.g = pyo.Param(pyo.Any, doc="shunt conductance between two nodes, pu")
    model.b = pyo.Param(pyo.Any, doc="shunt susceptance between two nodes: charging, capacitors, cores, pu")
    model.ratio = pyo.Param(pyo.Any, doc="of a conductor at a node: ±1 on a line, else a turns ratio, pu")
    model.shift = pyo.Param(pyo.Any, default=0, doc="the imaginary part of a phase shifter's ratio, pu")
    model.polarity = pyo.Param(pyo.Any, doc="of a leg at a node: 1 where its current starts, else −1")


def _meters(model: Any) -> None:
    powers, derived = model.INJECTIONS | model.WATTMETERS, model.DERIVED
    model.voltage_of = pyo.Param(powers, within=model.NODES, doc="the U of a power U·conj(I)")
    model.current_of = pyo.Param(model.WATTMETERS, within=model.CURRENTS, doc="the I of a power U·conj(I)")
    model.parts_of = pyo.Param(model.TOTALS, within=pyo.Any, doc="the powers that a total adds up")
    model.derived_kind = pyo.Param(derived, within=pyo.Any, doc="U for a voltage, I for a current")
    model.derived_from = pyo.Param(derived, within=pyo.Any, doc="the weight of each phasor in it, pu")
    model.arc_start = pyo.Param(model.ANGLE_METERS, doc="least angle, rad")
    model.arc_end = pyo.Param(model.ANGLE_METERS, doc="greatest angle, rad")


def _uncertain_network(model: Any) -> None:
    def no_terms(*_: Any) -> Weights:
        return {}

    model.FIGURES_OF = pyo.Set(model.DEPARTURES, dimen=2, doc="the parameters that cause a departure")
    model.phi = pyo.Param(pyo.Any, within=pyo.Any, doc="the weight of each phasor in a parameter's φ, pu")
    model.extra_drop = pyo.Param(pyo.Any, within=pyo.Any, default=no_terms, doc="weights of W in (34), pu")
    model.extra_current = pyo.Param(pyo.Any, within=pyo.Any, default=no_terms, doc="weights of W in (23), pu")
