"""The Pyomo instance of one round of `rdm`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.quantities import Entries
from rdm_pyomo.linear.columns import Columns
from rdm_pyomo.linear.elimination import Forms
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.program import Program
from rdm_pyomo.lp.sweep import Sweep
from rdm_pyomo.methods.rdm.cuts import SIDES
from rdm_pyomo.models.physical import concluded
from rdm_pyomo.models.rdm import rdm_model
from rdm_pyomo.models.terms import Slopes
from rdm_pyomo.problem.box import Box
from rdm_pyomo.problem.problem import Problem

_GAP = 0.002  # of a width


def instantiate(
    problem: Problem, columns: Columns, addresses: list[Address], dominant: Indices, program: Program
) -> Any:
    """The program's constraints are the meters at buses, those on branches, then the dominant legs' cuts."""
    equations, matrix, ends = problem.equations, program.matrix, program.rows
    at_buses = [(a.element, a.phase, a.quantity) for a in addresses if a.terminal is None]
    on_branches, first = [tuple(a) for a in addresses[len(at_buses) :]], len(at_buses)
    loads = equations.labels[equations.leg_states]
    sides, last = [(*loads[leg], side) for leg in dominant for side in SIDES], len(addresses)
    data = {
        "LOADS": {None: loads},
        "WIDE_LOADS": {None: [loads[leg] for leg in columns.cut_legs]},
        "SOURCES": {None: equations.labels[equations.emf_states]},
        "FIGURES": {None: equations.labels[equations.parameter_states]},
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


def for_its_user(
    instance: Any,
    program: Program,
    problem: Problem,
    box: Box,
    forms: Callable[[Entries], Forms],
    proved: Box,
) -> Any:
    """Adds the sets and expressions in physical units. The round went from `box` to `proved`."""
    sweep = Sweep(program, Budget())

    def reach(slopes: Floats) -> Interval:
        objectives = np.pad(slopes, ((0, 0), (0, program.matrix.shape[1] - slopes.shape[1])))
        return sweep.ranges(objectives, np.full(len(slopes), _GAP))

    return concluded(instance, problem, box, forms, reach, proved)


def _meter_data(name: str, keys: list[Any], matrix: Floats, ends: Interval) -> dict[str, Any]:
    parts = {"A": list(map(Slopes, matrix)), "lower": ends.lo.tolist(), "upper": ends.hi.tolist()}
    return {f"{name}_{part}": dict(zip(keys, data, strict=True)) for part, data in parts.items()}
