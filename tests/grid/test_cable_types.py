"""A cable type's factor is one unknown that acts on all of its lines."""

from dataclasses import replace

import numpy as np

from rdm_pyomo import read_scenario
from rdm_pyomo.estimation.estimator import run
from rdm_pyomo.grid.measurement import Address, Measurement

SCRIPT = """
new circuit.two basekv=0.4 pu=1 r1=0 x1=0.00001 r0=0 x0=0.00001
new linecode.thin nphases=3 r1={ohms} r0={ohms} x1=0.08 x0=0.08 c1=0 c0=0 units=km
new line.first bus1=sourcebus bus2=middle linecode=thin length=0.1 units=km
new line.second bus1=middle bus2=end linecode=thin length=0.2 units=km
new load.home bus1=end kv=0.4 kw=30 pf=1 vminpu=0.5
set voltagebases=[0.4]
calcvoltagebases
solve
"""
VOLTAGES = [Address("bus.middle", None, "a", "v"), Address("bus.end", None, "a", "v")]


def scenario_with(folder, ohms):
    (folder / "two.dss").write_text(SCRIPT.format(ohms=ohms))
    return read_scenario(folder / "two.dss", pseudo=0)


def test_a_voltmeter_after_the_first_line_settles_the_second_line_too(tmp_path):
    middle, end = run(scenario_with(tmp_path, 0.6)).bounds_of(VOLTAGES).mid
    factor = Address("linecode.thin", None, "", "r_factor")
    rows = [Measurement(factor, 0.5, 1.5), Measurement(VOLTAGES[0], middle - 1e-5, middle + 1e-5)]
    rows += [Measurement(Address("vsource.source", None, phase, "v"), 1, 1) for phase in "abc"]
    found = run(replace(scenario_with(tmp_path, 0.5), measurements=tuple(rows))).bounds_of(
        [factor, VOLTAGES[1]]
    )
    truth = np.array([1.2, end])
    assert (found.lo <= truth).all() and (truth <= found.hi).all()
    assert (found.width < [0.01, 1e-4]).all()
