"""pandapower's own power flow lies in our bounds."""

import copy
import random

import pandapower as pp
import pandas as pd
import pytest
from support.pandapower_nets import PUBLISHED, pandapower_solution, published

import rdm_pyomo

pytestmark = pytest.mark.filterwarnings("ignore")

# What pandapower's iterations leave, in pu and in A, kW or kvar. It shows where a bound has no width.
RESIDUE = dict.fromkeys("vef", 1e-8) | dict.fromkeys("ipq", 1e-5)


def checked_voltage_width(scenario, solution):
    """The mean width of the voltages, once the bounds of 40 elements are seen to hold their values."""
    names = sorted({address[0] for address in solution})
    elements = random.Random(0).sample(names, min(40, len(names)))
    table = rdm_pyomo.estimate(scenario, elements=elements, quantities=list(RESIDUE)).bounds
    bounds = {
        (element, None if terminal is pd.NA else terminal, phase, quantity): ends
        for element, terminal, phase, quantity, *ends in table.itertuples(index=False)
    }
    for address, value in solution.items():
        if address[0] in elements and address[1] in (None, 1):
            (lower, upper), residue = bounds[address], RESIDUE[address[3]]
            assert lower - residue <= value <= upper + residue, address
    return (table.upper - table.lower)[table.quantity == "v"].mean()


def with_other_loads(net, rng):
    """A solved copy in which each load is somewhere within its pseudo-measurement."""
    other = copy.deepcopy(net)
    for table in (other.load, other.sgen, other.asymmetric_load):
        table["scaling"] *= [rng.uniform(0.9, 1.1) for _ in table.index]
    return other, pandapower_solution(other)


def metered_net(net, solved, rng):
    """Its own measurement table, with errors of up to three standard deviations."""
    net = copy.deepcopy(net)

    def add(kind, table, index, value, deviation, side=None):
        pp.create_measurement(
            net, kind, table, value + rng.uniform(-3, 3) * deviation, deviation, index, side
        )

    for bus in [*net.ext_grid.bus, *rng.sample(list(net.load.bus), 2)]:
        add("v", "bus", bus, solved.res_bus.vm_pu[bus], 1e-4)
    for table, side in (("line", "from"), ("trafo", "lv")):
        for index, row in solved[f"res_{table}"].nlargest(3, "loading_percent").iterrows():
            for kind, unit in (("p", "mw"), ("q", "mvar"), ("i", "ka")):
                value = row[f"{kind}_{side}_{unit}"]
                add(kind, table, index, value, abs(value) / 300, side)
    for bus in rng.sample(list(net.load.bus), 2):
        add("p", "bus", bus, solved.res_bus.p_mw[bus], 1e-5)
    return rdm_pyomo.read_scenario(net)


def metered_by_phase(net, solution, rng):
    meters = [("bus.0", None, "v"), ("bus.906", None, "v"), *(("transformer.0", 2, each) for each in "pqi")]
    rows = []
    for (element, terminal, quantity), phase in ((meter, phase) for meter in meters for phase in "abc"):
        percent = 0.01 if quantity == "v" else 1
        value = solution[element, terminal, phase, quantity] * (1 + rng.uniform(-percent, percent) / 100)
        rows.append((element, terminal, phase, quantity, value, f"{percent}%"))
    columns = ["element", "terminal", "phase", "quantity", "value", "tolerance"]
    return rdm_pyomo.read_scenario(net, pd.DataFrame(rows, columns=columns))


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_solution_is_in_the_bounds_and_meters_narrow_them(name):
    net, scenario, solution = published(name)
    unmetered = checked_voltage_width(scenario, solution)
    rng = random.Random(0)
    solved, solution = with_other_loads(net, rng)
    is_asymmetric = len(net.asymmetric_load)
    scenario = metered_by_phase(net, solution, rng) if is_asymmetric else metered_net(net, solved, rng)
    assert not scenario.warnings
    assert checked_voltage_width(scenario, solution) < 0.6 * unmetered < 0.02
