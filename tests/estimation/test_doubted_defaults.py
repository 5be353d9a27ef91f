"""Under `tolerate`, no default rests on a faulty meter, and none outlives a right one."""

import random
from dataclasses import replace

import pandas as pd
import pytest
from support.faults import lossless, row, with_rows
from support.random_feeders import opendss_truth
from support.solutions import bounds_holding

from rdm_pyomo import InputError, estimate, read_scenario
from rdm_pyomo.grid.measurement import Address, Measurement

SCRIPT = """\
new circuit.c basekv=11 bus1=s r1=0.001 x1=0.01 r0=0.001 x0=0.01
new line.l1 bus1=s bus2=m r1=1.5 x1=3 r0=1.5 x0=3 c1=0 c0=0
new line.l2 bus1=m bus2=g r1=0.2 x1=0.4 r0=0.2 x0=0.4 c1=0 c0=0
new line.l3 bus1=m bus2=t r1=1 x1=1 r0=1 x0=1 c1=0 c0=0
new load.town bus1=m kv=11 kw={town} pf=0.95 vminpu=0.3
new load.works bus1=t kv=11 kw={works} pf=0.95 vminpu=0.3
new generator.g bus1=g kv=11 kw=500 model={model} vpu={pu} maxkvar=2000 minkvar=-2000 vminpu=0.3
set voltagebases=[11] maxiterations=500
calcvoltagebases
"""
FILED = {"town": 1500, "works": 600, "model": 1, "pu": 1.0}
EXACT_SOURCE = [row(f"vsource.source,{phase},v", 1, 1) for phase in "abc"]


def script(folder, **changes):
    path = folder / "net.dss"
    path.write_text(SCRIPT.format(**FILED | changes), encoding="utf-8")
    return path


def readings(truth, meters, wrong=None, factor=1.0):
    """`meters` are `element,phase,quantities`, and the `wrong` one reads the truth times the factor."""
    rows = []
    for meter in meters:
        element, phase, quantities = meter.split(",")
        for quantity in quantities:
            address = row(f"{element},{phase},{quantity}", 0, 0).address
            value = truth.get(address, truth.get(address._replace(element="load.works")))
            value *= factor if meter == wrong else 1
            rows.append(Measurement(address, value - 0.002 * abs(value), value + 0.002 * abs(value)))
    return rows


def assert_holds(scenario, truth, wrong):
    """OpenDSS holds a voltage only to 1e-4 pu."""
    result = estimate(scenario, tolerate=1, quantities="v,p")
    for each in result.bounds.itertuples():
        address = Address(each.element, None if each.terminal is pd.NA else each.terminal, *each[3:5])
        slack = 1e-4 if each.quantity == "v" else 0.5
        assert address not in truth or each.lower - slack <= truth[address] <= each.upper + slack, address
    blamed = result.wrong_meters.query("status == 'wrong'")
    assert all(f"{each.element},{each.phase}," in (wrong or "") for each in blamed.itertuples())
    return result


@pytest.mark.parametrize("seed", [0, 1, 2, 4, 5, 6])
def test_a_faulty_meter_among_defaults_that_depend_on_readings(tmp_path, seed):
    rng = random.Random(seed)
    filed, true, meters, needed = {}, {}, ["bus.s,a,v", "line.l2,b,p"], []
    if seed % 2:  # the generator holds another voltage than the file's, which a right voltmeter shows
        filed["model"], true["model"], true["pu"] = 3, 3, rng.choice([0.975, 1.01])
        needed.append("bus.m,a,v")
    if seed % 3 == 0:  # a placeholder takes its bus's reading
        filed["works"], true["works"] = 0, rng.uniform(300, 900)
        meters += ["bus.t,total,pq", *["line.l3,total,p"] * (seed % 4 == 0)]
    elif seed % 3 == 1:  # every load is at another level than the file's
        level = rng.uniform(0.3, 1.3)
        true |= {"town": 1500 * level, "works": 600 * level}
        meters += ["line.l1,total,p", "line.l3,total,p"]
    else:  # the meters of a bus back each other up
        true["works"] = rng.uniform(100, 1200)
        meters += ["bus.t,a,pq", "bus.t,b,pq", "bus.t,c,pq", "bus.t,total,pq"]
    truth, wrong = opendss_truth(script(tmp_path, **true)), rng.choice(meters[2:] * 3 + meters[:2])
    rows = readings(truth, meters + needed, wrong, rng.choice([0.001, 0.7, 1.5, -1, 1000]))
    scenario = read_scenario(script(tmp_path, **filed), allocate=seed % 3 == 1)
    assert_holds(with_rows(scenario, *rows, *EXACT_SOURCE), truth, wrong)


@pytest.mark.parametrize(("pu", "is_kept"), [(0.975, False), (1.0, True)])
def test_a_set_voltage_lasts_only_while_the_readings_agree(tmp_path, pu, is_kept):
    truth = opendss_truth(script(tmp_path, model=3, pu=pu))
    rows = readings(truth, ["bus.s,a,v", "bus.m,a,v"])
    scenario = with_rows(read_scenario(script(tmp_path, model=3)), *rows, *EXACT_SOURCE)
    result = assert_holds(scenario, truth, None)
    assert any("generator.g is held" in each for each in result.assumptions) == is_kept


def test_a_generator_with_no_limits_may_hold_a_voltage_far_from_the_file_s(tmp_path):
    """That takes far more q than twice the generator's power."""
    scenario = read_scenario(script(tmp_path, model=3, pu=0.97))
    legs = tuple(
        replace(leg, holds=replace(leg.holds, kvar_min=-float("inf"), kvar_max=float("inf")))
        if leg.holds
        else leg
        for leg in scenario.network.legs
    )
    truth = opendss_truth(script(tmp_path, model=3, pu=1.01))
    rows = readings(truth, [f"bus.m,{phase},v" for phase in "abc"])
    scenario = with_rows(
        replace(scenario, network=replace(scenario.network, legs=legs)), *rows, *EXACT_SOURCE
    )
    bounds_holding(scenario, {at: value for at, value in truth.items() if at[2:] == ("a", "v")})


def test_a_load_keeps_its_other_readings_while_only_its_doubted_bus_is_read(tmp_path):
    times = [f"2025-01-01 0{hour}:00" for hour in range(3)]
    own = pd.DataFrame({"time": times[::2], "element": "load.works", "quantity": "p", "value": [50, 60]})
    bus = pd.DataFrame({"time": times[1:2], "element": "bus.t", "quantity": "p", "value": 400})
    volts = pd.DataFrame({"time": times, "element": "bus.s", "quantity": "v", "value": 1})
    table = pd.concat([own, bus, volts]).assign(phase="a", tolerance="1%")
    scenario = read_scenario(script(tmp_path), table)
    bounds = estimate(scenario.at(scenario.series.times[1]), tolerate=1, quantities="p").bounds
    [(lower, upper)] = bounds.query("element == 'load.works' and phase == 'a'")[["lower", "upper"]].to_numpy()
    assert lower <= 50 and upper >= 400


def test_too_many_allocations_are_refused(tmp_path):
    rows = [row(f"line.l{k},{phase},p", 0, 1000) for k in (1, 2, 3) for phase in ("a", "b", "c", "total")]
    with pytest.raises(InputError, match="would share out the loads in 794 ways"):
        estimate(with_rows(read_scenario(script(tmp_path), allocate=True), *rows), tolerate=4)


def test_loads_whose_only_meter_upstream_may_be_faulty_get_a_wide_range():
    scenario = replace(lossless(row("line.feed,a,p", 2, 4), row("bus.head,a,v", 0.99, 1.01)), allocate=True)
    bounds = estimate(scenario, tolerate=1, quantities="p").bounds.set_index("element")
    assert (bounds.lower["load.large"], bounds.upper["load.large"]) == pytest.approx((0, 200))
