"""The Pyomo instance of one round of `rdm`."""

from typing import TYPE_CHECKING, Any

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.linear.columns import Columns
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.sweep import Sweep
from rdm_pyomo.methods.rdm.cuts import SIDES
from rdm_pyomo.models.physical import concluded
from rdm_pyomo.models.rdm import rdm_model
from rdm_pyomo.models.terms import Slopes
from rdm_pyomo.problem.box import Box
from rdm_pyomo.problem.problem import Problem

if TYPE_CHECKING:
    from rdm_pyomo.methods.rdm.condensed import Condensed

_GAP = 0.002  # of a width


def causes(problem: Problem, meters: Entries) -> Entries:
    """The measured quantity behind each constraint. One across a phasor comes from its magnitude."""
    measured = np.isin(meters.keys, problem.meters.keys)
    return Entries(np.where(measured, meters.part, Part.MAGNITUDE), meters.index)


def declared_order(problem: Problem, meters: Entries) -> Indices:
    """The model declares the meters at buses first, and then those on branches."""
    on_branch = [address.terminal is not None for address in _addresses(problem, meters)]
    return np.argsort(on_branch, kind="stable")


def instantiate(
    problem: Problem, columns: Columns, meters: Entries, dominant: Indices, matrix: Floats, ends: Interval
) -> Any:
    """matrix · α lies in `ends`: the meters, in `declared_order`, and then the dominant legs' cuts."""
    equations, addresses = problem.equations, _addresses(problem, meters)
    at_buses = [(a.element, a.phase, a.quantity) for a in addresses if a.terminal is None]
    on_branches, first = [tuple(a) for a in addresses[len(at_buses) :]], len(at_buses)
    loads = equations.labels[equations.leg_states]
    sides, last = [(*loads[leg], side) for leg in dominant for side in SIDES], len(meters)
    data = {
        "LOADS": {None: loads},
        "WIDE_LOADS": {None: [loads[leg] for leg in columns.cut_legs]},
        "SOURCES": {None: equations.labels[equations.emf_states]},
        "FIGURES": {None: equations.labels[equations.figure_states]},
        "DEPARTURES": {
            None: [
                (*label, part)
                for part in ("re", "im")
                for label in equations.labels[equations.departure_states]
            ]
        },
        "BUS_METERS": {None: at_buses},
        "BRANCH_METERS": {None: on_branches},
        **_meter_data("bus_meter", at_buses, matrix[:first], ends[:first]),
        **_meter_data("branch_meter", on_branches, matrix[first:last], ends[first:last]),
        "LOAD_SIDES": {None: sides},
        **_meter_data("load_side", sides, matrix[last:], ends[last:]),
    }
    return rdm_model().create_instance({None: data})


def for_its_user(lp: "Condensed", proved: Box) -> Any:
    """The instance with the physical sets and expressions, which the solve has no use for."""
    sweep = Sweep(lp.instance, lp.program, Budget())

    def reach(slopes: Floats) -> Interval:
        objectives = np.pad(slopes, ((0, 0), (0, lp.program.matrix.shape[1] - slopes.shape[1])))
        return sweep.complete(sweep.begin(objectives, np.full(len(slopes), _GAP))).ranges

    return concluded(lp.instance, lp.problem, lp.box, lp.quantity, reach, proved)


def _meter_data(name: str, keys: list[Any], matrix: Floats, ends: Interval) -> dict[str, Any]:
    parts = {"A": list(map(Slopes, matrix)), "lower": ends.lo.tolist(), "upper": ends.hi.tolist()}
    return {f"{name}_{part}": dict(zip(keys, data, strict=True)) for part, data in parts.items()}


def _addresses(problem: Problem, meters: Entries) -> list[Address]:
    return [
        rows[0].address._replace(quantity="angle") if part == Part.ANGLE else rows[0].address
        for rows, part in zip(problem.rows.of(causes(problem, meters)), meters.part, strict=True)
    ]
