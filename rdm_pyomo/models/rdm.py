"""The condensed LP: the linear network is eliminated, so loads and sources are columns and meters rows.

Each variable is the relative distance (1) of an input along its range. The ranges, like the rows' ends,
are those of linear parts: they are the measured intervals widened by the linearisation's remainder.
"""

from typing import Any

import pyomo.core as pyo

from rdm_pyomo.models.rows import dual_inequality


def rdm_model() -> Any:
    model: Any = pyo.AbstractModel("rdm")
    model.LOADS = pyo.Set(dimen=2, doc="energised legs of loads and generators: element, phase")
    model.WIDE_LOADS = pyo.Set(dimen=2, doc="legs whose range of (p, q) has its corners cut off")
    model.SOURCES = pyo.Set(dimen=2, doc="EMFs: element, phase")
    model.FIGURES = pyo.Set(dimen=2, doc="uncertain figures: element, name")
    model.REMAINDERS = pyo.Set(dimen=3, doc="of products with a figure: element, departure, part")
    model.BUS_METERS = pyo.Set(dimen=3, doc="meters at buses and totals of loads: element, phase, quantity")
    model.BRANCH_METERS = pyo.Set(dimen=4, doc="meters on branches: element, terminal, phase, quantity")

    model.alpha_p = pyo.Var(model.LOADS, bounds=(0, 1), doc="active power drawn")
    model.alpha_q = pyo.Var(model.LOADS, bounds=(0, 1), doc="reactive power drawn")
    model.alpha_v = pyo.Var(model.SOURCES, bounds=(0, 1), doc="EMF, along its centre")
    model.alpha_angle = pyo.Var(model.SOURCES, bounds=(0, 1), doc="EMF, across its centre")
    model.alpha_figure = pyo.Var(model.FIGURES, bounds=(0, 1), doc="a factor or a tap")
    model.alpha_product = pyo.Var(model.REMAINDERS, bounds=(0, 1), doc="a product's remainder")
    model.alpha_sum = pyo.Var(model.WIDE_LOADS, bounds=(0, 1), doc="p and q rising together")
    model.alpha_difference = pyo.Var(model.WIDE_LOADS, bounds=(0, 1), doc="p rising as q falls")

    dual_inequality(model, "bus_meter", model.BUS_METERS, "(38) for each meter at a bus")
    dual_inequality(model, "branch_meter", model.BRANCH_METERS, "(38) for each meter on a branch")
    return model
