"""The LP (39) of Ngo and Wu: each equation of the estimate, as a rule over buses, branches and phases.

A rule states its equation in the `symbols`, each of which is lower + α·(upper − lower). That is the
equation's RDM form, and `dual_inequality` makes it the linear constraint (38). A name that ends in a number
is the paper's equation of that number. The others are for what the paper leaves out.
"""

import math
from typing import Any

import pyomo.core as pyo

from rdm_pyomo.models import symbols
from rdm_pyomo.models.mean_value import dual_inequality


def paper_model() -> Any:
    model: Any = pyo.AbstractModel("paper", doc="The LP (39). 1 pu is 1000 kVA a phase at the bus's voltage.")
    symbols.declare(model)
    declare_magnitudes(model)
    declare_current_balance(model)
    declare_power_balance(model)
    declare_voltage_drop(model)
    declare_flows(model)
    declare_derived_phasors(model)
    declare_angles(model)
    declare_departures(model)
    return model


def declare_magnitudes(model: Any) -> None:
    @model.Constraint(model.CURRENT_METERS, doc="(22): L = Ire² + Iim², pu²")
    def current_magnitude_22(m: Any, *k: str) -> Any:
        return dual_inequality(m.Ire[k] ** 2 + m.Iim[k] ** 2 == m.L[k])

    @model.Constraint(model.NODES, doc="(31): V = e² + f², pu²")
    def voltage_magnitude_31(m: Any, *k: str) -> Any:
        return dual_inequality(m.e[k] ** 2 + m.f[k] ** 2 == m.V[k])


def declare_current_balance(model: Any) -> None:
    """Kirchhoff's law: what leaves a node, through conductors, shunts and legs, adds up to zero."""

    @model.Constraint(model.BUS_PHASES, doc="(23): Σ ±Ire + Σ (g·e − b·f) = 0, pu")
    def current_balance_re_23(m: Any, *j: str) -> Any:
        series = sum(m.ratio[*k, *j] * m.Ire[k] + m.shift[*k, *j] * m.Iim[k] for k in m.CONDUCTORS_AT[j])
        shunt = sum(m.g[*j, *k] * m.e[k] - m.b[*j, *k] * m.f[k] for k in m.SHUNTS_AT[j])
        drawn = sum(m.polarity[*k, *j] * m.Ire[k] for k in m.LEGS_AT[j])
        departed = _re(m, m.extra_current[j])
        return dual_inequality(series + shunt + drawn + departed == 0, m.rounding["balance", *j])

    @model.Constraint(model.BUS_PHASES, doc="(23): Σ ±Iim + Σ (g·f + b·e) = 0, pu")
    def current_balance_im_23(m: Any, *j: str) -> Any:
        series = sum(m.ratio[*k, *j] * m.Iim[k] - m.shift[*k, *j] * m.Ire[k] for k in m.CONDUCTORS_AT[j])
        shunt = sum(m.g[*j, *k] * m.f[k] + m.b[*j, *k] * m.e[k] for k in m.SHUNTS_AT[j])
        drawn = sum(m.polarity[*k, *j] * m.Iim[k] for k in m.LEGS_AT[j])
        departed = _im(m, m.extra_current[j])
        return dual_inequality(series + shunt + drawn + departed == 0, m.rounding["balance", *j])


def declare_power_balance(model: Any) -> None:
    """The current (24) of a leg k, at the voltage j across it. With (23), this is the paper's (25)."""

    @model.Constraint(model.INJECTIONS, doc="(27): Ire = (P·e + Q·f) / V, pu")
    def power_balance_re_27(m: Any, *k: str) -> Any:
        j = m.voltage_of[k]
        return dual_inequality((m.P[k] * m.e[j] + m.Q[k] * m.f[j]) / m.V[j] == m.Ire[k])

    @model.Constraint(model.INJECTIONS, doc="(27): Iim = (P·f − Q·e) / V, pu")
    def power_balance_im_27(m: Any, *k: str) -> Any:
        j = m.voltage_of[k]
        return dual_inequality((m.P[k] * m.f[j] - m.Q[k] * m.e[j]) / m.V[j] == m.Iim[k])


def declare_voltage_drop(model: Any) -> None:
    """Ohm's law in phase s of a branch. On a line, `across` is the paper's e_i − e_j or f_i − f_j."""

    @model.Constraint(model.CONDUCTORS, doc="(34): e_i − e_j = Σ (r·Ire − x·Iim), pu")
    def voltage_drop_re_34(m: Any, branch: str, s: str) -> Any:
        k = branch, s
        across = sum(m.ratio[*k, *j] * m.e[j] - m.shift[*k, *j] * m.f[j] for j in m.ENDS[k])
        drop = sum(m.r[*k, p] * m.Ire[branch, p] - m.x[*k, p] * m.Iim[branch, p] for p in m.COUPLED[k])
        emf = m.e[k] if k in m.SOURCES else 0
        return dual_inequality(across == drop + emf + _re(m, m.extra_drop[k]), m.rounding["drop", *k])

    @model.Constraint(model.CONDUCTORS, doc="(34): f_i − f_j = Σ (x·Ire + r·Iim), pu")
    def voltage_drop_im_34(m: Any, branch: str, s: str) -> Any:
        k = branch, s
        across = sum(m.ratio[*k, *j] * m.f[j] + m.shift[*k, *j] * m.e[j] for j in m.ENDS[k])
        drop = sum(m.x[*k, p] * m.Ire[branch, p] + m.r[*k, p] * m.Iim[branch, p] for p in m.COUPLED[k])
        emf = m.f[k] if k in m.SOURCES else 0
        return dual_inequality(across == drop + emf + _im(m, m.extra_drop[k]), m.rounding["drop", *k])


def declare_flows(model: Any) -> None:
    """The metered powers of (17), other than a leg's own."""

    @model.Constraint(model.WATTMETERS, doc="Pij = e·Ire + f·Iim, pu")
    def flow_p(m: Any, *flow: str) -> Any:
        j, k = m.voltage_of[flow], m.current_of[flow]
        return dual_inequality(m.e[j] * m.Ire[k] + m.f[j] * m.Iim[k] == m.Pij[flow])

    @model.Constraint(model.WATTMETERS, doc="Qij = f·Ire − e·Iim, pu")
    def flow_q(m: Any, *flow: str) -> Any:
        j, k = m.voltage_of[flow], m.current_of[flow]
        return dual_inequality(m.f[j] * m.Ire[k] - m.e[j] * m.Iim[k] == m.Qij[flow])

    @model.Constraint(model.TOTALS, doc="a metered sum of active powers, pu")
    def total_p(m: Any, *flow: str) -> Any:
        parts = sum(m.P[k] if k in m.INJECTIONS else m.Pij[k] for k in m.parts_of[flow])
        return dual_inequality(parts == m.Pij[flow])

    @model.Constraint(model.TOTALS, doc="a metered sum of reactive powers, pu")
    def total_q(m: Any, *flow: str) -> Any:
        parts = sum(m.Q[k] if k in m.INJECTIONS else m.Qij[k] for k in m.parts_of[flow])
        return dual_inequality(parts == m.Qij[flow])


def declare_derived_phasors(model: Any) -> None:
    """A voltage between two nodes, or a terminal's current with its charging."""

    @model.Constraint(model.DERIVED, doc="the real part of a phasor that is a sum of others, pu")
    def derived_re(m: Any, *k: str) -> Any:
        own, _ = _phasor(m, m.derived_kind[k], *k)
        return dual_inequality(_re(m, m.derived_from[k]) == own, m.rounding["derived", *k])

    @model.Constraint(model.DERIVED, doc="the imaginary part of a phasor that is a sum of others, pu")
    def derived_im(m: Any, *k: str) -> Any:
        _, own = _phasor(m, m.derived_kind[k], *k)
        return dual_inequality(_im(m, m.derived_from[k]) == own, m.rounding["derived", *k])


def declare_angles(model: Any) -> None:
    """An arc of under half a turn is two half-planes."""

    def past(m: Any, j: Any, angle: float) -> Any:
        return math.cos(angle) * m.f[j] - math.sin(angle) * m.e[j]

    @model.Constraint(model.ANGLE_METERS, doc="a voltage lies past the start of its measured arc, pu")
    def angle_from(m: Any, *j: str) -> Any:
        return dual_inequality(past(m, j, m.arc_start[j]) >= 0)

    @model.Constraint(model.ANGLE_METERS, doc="a voltage lies short of the end of its measured arc, pu")
    def angle_to(m: Any, *j: str) -> Any:
        return dual_inequality(past(m, j, m.arc_end[j]) <= 0)


def declare_departures(model: Any) -> None:
    """An uncertain network. Each parameter θ multiplies a phasor φ, and W is what that adds to the laws.

    An r_factor has φ = Σ r·I and an x_factor φ = Σ jx·I, and W is a drop in (34). A c_factor has
    φ = Σ jb·U, and W is a current in (23). A tap has one W for a coil's voltage and one for its current.
    """

    @model.Constraint(model.DEPARTURES, doc="Wre = Σ (θ − 1)·re φ, pu")
    def departure_re(m: Any, *k: str) -> Any:
        products = sum((m.figure[theta] - 1) * _re(m, m.phi[*k, *theta]) for theta in m.FIGURES_OF[k])
        return dual_inequality(products == m.Wre[k], m.rounding["departure", *k])

    @model.Constraint(model.DEPARTURES, doc="Wim = Σ (θ − 1)·im φ, pu")
    def departure_im(m: Any, *k: str) -> Any:
        products = sum((m.figure[theta] - 1) * _im(m, m.phi[*k, *theta]) for theta in m.FIGURES_OF[k])
        return dual_inequality(products == m.Wim[k], m.rounding["departure", *k])


def _phasor(m: Any, kind: str, *k: str) -> tuple[Any, Any]:
    re, im = {"U": (m.e, m.f), "I": (m.Ire, m.Iim), "W": (m.Wre, m.Wim)}[kind]
    return re[k], im[k]


def _re(m: Any, weights: symbols.Weights) -> Any:
    """The real part of Σ weight·phasor."""
    return sum(w.real * re - w.imag * im for k, w in weights.items() for re, im in [_phasor(m, *k)])


def _im(m: Any, weights: symbols.Weights) -> Any:
    """The imaginary part of Σ weight·phasor."""
    return sum(w.real * im + w.imag * re for k, w in weights.items() for re, im in [_phasor(m, *k)])
