"""The default prior holds the circuit's own solution, and gives way before a reading is blamed."""

import math
from dataclasses import replace

import pytest
from support.dat import saved
from support.faults import row, with_rows
from support.random_feeders import opendss_truth
from support.solutions import bounds_holding

from rdm_pyomo import read_scenario
from rdm_pyomo.estimation.estimator import run
from rdm_pyomo.formats.dat import dat_text
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.network import Bus, Leg, Line, LineCode, Network, Source, Terminal
from rdm_pyomo.grid.scenario import Prior, Scenario

# A resistance of 0.8 ohm behind a reactance of `x`: beyond x = 0.8 the voltage is on the lower root.
HEATER = """\
new circuit.croft basekv=0.4 bus1=gate r1=0.001 x1=0.001 r0=0.001 x0=0.001
new reactor.choke bus1=gate bus2=kiln phases=3 r=0 x={x}
new load.heater bus1=kiln phases=3 kv=0.4 kw=200 pf=1 model=2
set voltagebases=[0.4]
calcvoltagebases
"""
ANGLE = Address("bus.t", None, "a", "angle")


def heater(folder, x):
    path = folder / "heater.dss"
    path.write_text(HEATER.format(x=x))
    return path


def battery(degrees):
    """From -700 to 780 kW behind 20 ohms."""
    code = LineCode("x", ((0.0,),), ((20.0,),), ((0.0,),))
    network = Network(
        50,
        (Bus("s", 11), Bus("t", 11)),
        (Source("source", "s", (1,), 1.0, (degrees,)),),
        (Line("l", (Terminal("s", (1,)), Terminal("t", (1,))), code, 1.0),),
        legs=(Leg("g", "t", (1, 0), 40, 0, "storage"),),
    )
    return Scenario("battery", network, (row("storage.g,a,p", -700, 780), row("storage.g,a,q", 0, 0)))


def lead(kw):
    """With no q at the far end, P = E²·sin(2δ) / 2X."""
    return math.degrees(math.asin(2e3 * kw * 20 / (11e3**2 / 3)) / 2)


@pytest.mark.parametrize(("x", "converted"), [(1.3, False), (3.0, True)])
def test_a_solution_on_the_lower_root_is_held(tmp_path, x, converted):
    path = heater(tmp_path, x)
    scenario = read_scenario(path)
    if converted:
        scenario = read_scenario(saved(tmp_path, dat_text(scenario)))
    truth = {
        at: value
        for at, value in opendss_truth(path).items()
        if at.quantity != "angle" and len(at.phase) == 1
    }
    assert truth["bus.kiln", None, "a", "v"] == pytest.approx(0.8 / math.hypot(0.8, x), abs=1e-3)
    bounds_holding(scenario, truth)


def test_solved_voltages_are_written_only_where_they_are_needed(tmp_path):
    assert "volts" not in dat_text(read_scenario(heater(tmp_path, 0.1)))


def test_at_other_loads_the_upper_root_is_held_too(tmp_path):
    light = [row(f"load.heater,{phase},p", 1.0, 1.1) for phase in "abc"]
    outcome = run(with_rows(read_scenario(heater(tmp_path, 3.0)), *light))
    assert outcome.bounds_of([Address("bus.kiln", None, "a", "v")]).hi[0] > 0.995


@pytest.mark.parametrize("degrees", [0.0, 180.0, -170.0, 540.0])
def test_the_prior_is_widened_at_any_angle(degrees):
    found = run(battery(degrees)).bounds_of([ANGLE])
    lower = (found.lo[0] - degrees + 180) % 360 - 180
    assert lead(-700) - 1 < lower <= lead(-700)
    assert lead(780) <= lower + found.width[0] < lead(780) + 1


def test_resting_on_a_prior_of_the_user_s_is_noticed_at_a_half_turn():
    outcome = run(replace(battery(180.0), prior=Prior(angle=10)))
    assert any("rest on the prior" in warning for warning in outcome.warnings)


@pytest.mark.parametrize("method", ["rdm", "paper"])
def test_a_true_reading_beyond_the_default_prior_is_not_blamed(method):
    found = run(with_rows(battery(0.0), row("line.l,a,p", -775, -765)), method).bounds_of([ANGLE])
    assert found.lo[0] <= lead(765) < lead(775) <= found.hi[0]
    assert found.width[0] < 2


def test_a_false_reading_is_still_a_contradiction():
    assert run(with_rows(battery(0.0), row("line.l,a,p", -900, -890))).evidence
