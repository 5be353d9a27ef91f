"""The LP (39) of Ngo and Wu, with their symbols and equation numbers.

A variable x is lower + α·(upper − lower), as in (1). A constraint g(x) = 0 becomes the dual inequality (38).
Constraints without a number are for equipment and meters that the paper leaves out.
"""

from typing import Any

import pyomo.core as pyo

from rdm_pyomo.models.rows import dual_inequality

SETS = {
    "NODES": "voltages: of nodes and EMFs, and across legs and meters",
    "BRANCHES": "currents: in series paths, legs and meters",
    "INJECTIONS": "legs of loads and generators",
    "FLOWS": "other metered powers",
    "CURRENT_METERS": "currents whose magnitude is measured",
}

#: (35) and (36): each symbol's index set
VARIABLES = {
    "e": "NODES",
    "f": "NODES",
    "Ire": "BRANCHES",
    "Iim": "BRANCHES",
    "V": "NODES",
    "L": "CURRENT_METERS",
    "P": "INJECTIONS",
    "Q": "INJECTIONS",
    "Pij": "FLOWS",
    "Qij": "FLOWS",
}

CONSTRAINTS = {
    "current_magnitude_22": "L = Ire² + Iim²",
    "current_balance_re_23": "the real parts of the currents into a node add up to zero",
    "current_balance_im_23": "the imaginary parts likewise",
    "power_balance_re_27": "a leg's Ire = (P·e + Q·f) / V, as in (24)",
    "power_balance_im_27": "a leg's Iim = (P·f − Q·e) / V, as in (24)",
    "voltage_magnitude_31": "V = e² + f²",
    "voltage_drop_re_34": "e_i − e_j − r·Ire + x·Iim = 0, with a transformer's ratio",
    "voltage_drop_im_34": "f_i − f_j − x·Ire − r·Iim = 0, with a transformer's ratio",
    "flow_p": "Pij = e·Ire + f·Iim",
    "flow_q": "Qij = f·Ire − e·Iim",
    "total_p": "a metered sum of active powers",
    "total_q": "a metered sum of reactive powers",
    "derived_re": "a voltage between two nodes, or a current with its charging: the real part",
    "derived_im": "the imaginary part likewise",
    "angle_from": "a voltage lies past the start of its measured arc",
    "angle_to": "a voltage lies short of the end of its measured arc",
}


def paper_model() -> Any:
    model: Any = pyo.AbstractModel("paper")
    for name, doc in SETS.items():
        model.add_component(name, pyo.Set(dimen=2, doc=doc))
    for symbol, index in VARIABLES.items():
        for end in ("lower", "upper"):
            model.add_component(f"{symbol}_{end}", pyo.Param(model.component(index), doc="per unit"))
        model.add_component(f"alpha_{symbol}", pyo.Var(model.component(index), bounds=(0, 1)))
    for name, doc in CONSTRAINTS.items():
        model.add_component(f"{name}_index", pyo.Set(dimen=2))
        dual_inequality(model, name, model.component(f"{name}_index"), doc)
    return model
