"""pandapower's unusual tap changers, against its own power flow."""

import copy
import itertools

import pandapower as pp
import pandas as pd
import pytest
from support.pandapower_nets import small_net

from rdm_pyomo import estimate, read_scenario

STEPS = {"neutral": 0, "min": -4, "max": 4, "step_percent": 2.5, "pos": 1, "changer_type": "Ratio"}


def changer(prefix, side, **others):
    return {f"{prefix}_{name}": value for name, value in (STEPS | {"side": side} | others).items()}


@pytest.mark.parametrize(
    "taps",
    [
        changer("tap", "hv", step_degree=5),
        changer("tap", "lv", step_degree=60, changer_type="Symmetrical"),
        changer("tap", "hv") | changer("tap2", "hv", step_percent=1),
        changer("tap", "hv") | changer("tap2", "lv", step_percent=1, pos=-2),
        changer("tap", "lv", changer_type="Tabular", dependency_table=True) | {"id_characteristic_table": 0},
    ],
)
def test_every_changer_moves_its_ratio(taps):
    net = small_net()
    net.trafo = net.trafo.iloc[:0]
    pp.create_transformer_from_parameters(net, 1, 2, 0.4, 20, 0.4, 1.2, 6, 1, 0.3, **taps)
    ratios = [0.9, 0.93, 0.95, 0.98, 1, 1.01, 1.04, 1.06, 1.07]
    table = pd.DataFrame({"id_characteristic": 0, "step": range(-4, 5), "voltage_ratio": ratios})
    net["trafo_characteristic_table"] = table.assign(angle_deg=0.0, vk_percent=6.0, vkr_percent=1.2)
    result = estimate(read_scenario(net, taps=2, pseudo=0.001), quantities="v")
    [(lower, upper)] = result.bounds.query("element == 'bus.2' and phase == 'a'")[
        ["lower", "upper"]
    ].to_numpy()
    positions, voltages = [name for name in taps if name.endswith("_pos")], []
    for moves in itertools.product((-2, 2), repeat=len(positions)):
        moved = copy.deepcopy(net)
        moved.trafo[positions] += moves
        pp.runpp(moved, numba=False)
        voltages.append(moved.res_bus.vm_pu[2])
    assert min(voltages) - 0.04 < lower <= min(voltages) and max(voltages) <= upper < max(voltages) + 0.03
    assert any("move only its ratio" in each for each in result.assumptions) == (len(positions) == 1)
