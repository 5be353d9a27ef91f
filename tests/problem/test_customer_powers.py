"""The defaults of a load whose meter reads only a total, or kWh and no kvarh."""

from dataclasses import replace

import pandas as pd
import pytest
from support.faults import bundled, lossless, row
from support.random_feeders import opendss_truth
from support.scripts import small_feeder
from support.solutions import bounds_holding

from rdm_pyomo import estimate, read_scenario
from rdm_pyomo.estimation.estimator import run

LEGS = "\n".join(
    f"new load.{phase} bus1=a.{node} phases=1 kv=7.2 kw={{}} kvar={{}} vminpu=0.5"
    for node, phase in enumerate("abc", 1)
)


def bound(scenario, text):
    found = run(scenario).bounds_of([row(text, 0, 0).address])
    return found.lo[0], found.hi[0]


def village(*rows, powers=(600, 600, 600)):
    """The tutorial's feeder, with these kW in the file for the village's three legs."""
    scenario, kw = bundled("tutorial"), dict(zip("abc", powers, strict=True))
    legs = (replace(leg, kw=kw[leg.phase]) if leg.name == "village" else leg for leg in scenario.network.legs)
    return replace(scenario, network=replace(scenario.network, legs=tuple(legs)), measurements=rows)


def series_of(folder, powers, **settings):
    """A home that the file has at 1 kW, with a meter of p alone."""
    times = pd.date_range("2025-06-01", periods=len(powers), freq="h")
    readings = pd.DataFrame({"time": times, "value": powers})
    readings = readings.assign(element="load.base", phase="a", quantity="p", tolerance=0.01)
    scenario = read_scenario(small_feeder(folder, "edit load.base kw=1 kvar=0.3"), readings, **settings)
    return [scenario.at(time) for time in scenario.series.times]


@pytest.mark.parametrize(
    ("powers", "most"),
    [((30, 0, 0), 30), ((200, 100, 0), 200), ((485, 68, 290), 562), ((100, 100, 100), 200)],
)
def test_a_total_allows_the_unbalance_of_a_real_customer(tmp_path, powers, most):
    """The third is the most uneven load of the IEEE 13-node feeder."""
    truth = opendss_truth(small_feeder(tmp_path, LEGS.format(*(x for p in powers for x in (p, p / 4)))))
    scenario = read_scenario(small_feeder(tmp_path, "new load.works bus1=a kv=12.47 kw=900 kvar=0"))
    p = sum(powers)
    rows = row("load.works,total,p", p - 0.01, p + 0.01), row("load.works,total,q", p / 4 - 1, p / 4 + 1)
    voltages = {
        address: value for address, value in truth.items() if address[2:] in {(k, "v") for k in "abc"}
    }
    bounds = bounds_holding(replace(scenario, measurements=rows), voltages)
    for phase in "abc":
        assert bounds["load.works", None, phase, "p"] == pytest.approx((0, most), abs=0.02)


def test_a_large_load_is_said_to_be_spread_and_its_own_rows_overrule_that():
    total = row("load.village,total,p", 299, 301)
    assert any("no leg of load.village is further" in each for each in estimate(village(total)).assumptions)
    wide = [row(f"load.village,{phase},p", 0, 1000) for phase in "abc"]
    assert bound(village(total, *wide), "load.village,a,p") == pytest.approx((0, 301))


def test_a_load_that_is_uneven_in_the_file_may_be_all_on_one_phase():
    scenario = village(row("load.village,total,p", 299, 301), powers=(600, 300, 600))
    assert bound(scenario, "load.village,a,p") == pytest.approx((0, 301))


def test_the_phases_of_q_may_cancel_under_a_total_near_zero():
    scenario = village(row("load.village,total,p", 300, 300), row("load.village,total,q", 0, 0))
    assert bound(scenario, "load.village,a,q") == pytest.approx((-16, 16))


def test_the_phases_of_a_customer_that_exports_may_flow_both_ways():
    lower, upper = bound(village(row("load.village,total,p", -9, -9)), "load.village,a,p")
    assert lower < -15 and upper > 5


def test_a_total_near_zero_may_hide_as_much_as_the_meter_reads_at_other_times():
    scenario = village(row("load.village,total,p", 0, 0))
    scenario = replace(scenario, extremes=(row("load.village,total,p", -120, 180),))
    assert bound(scenario, "load.village,a,p") == pytest.approx((-100, 100))


@pytest.mark.parametrize(("power_factor", "most"), [(None, 400), (0.8, 300), (1.0, 0)])
def test_q_follows_a_reading_of_p(power_factor, most):
    scenario = replace(lossless(row("load.small,a,p", 399, 400)), power_factor=power_factor)
    assert bound(scenario, "load.small,a,q") == pytest.approx((-most, most))
    assert any("load.small, p is given and q is not" in each for each in estimate(scenario).assumptions)


def test_the_total_q_follows_a_total_p():
    scenario = replace(village(row("load.village,total,p", 399, 400)), power_factor=0.8)
    assert bound(scenario, "load.village,total,q") == pytest.approx((-300, 300))


@pytest.mark.parametrize(("power_factor", "most"), [(None, 15), (0.9, 9.7)])
def test_q_stays_wide_while_solar_panels_hide_the_load(tmp_path, power_factor, most):
    _, noon, _ = series_of(tmp_path, [20, 0, -8], power_factor=power_factor)
    assert bound(noon, "load.base,a,q") == pytest.approx((-most, most), abs=0.02)


def test_a_meter_that_never_reads_leaves_its_load_less_sure_than_the_file(tmp_path):
    tags = pd.DataFrame({"tag": ["kw", "volts"], "element": ["load.base", "bus.s"], "quantity": ["p", "v"]})
    export = pd.DataFrame({"time": ["2025-01-01 00:00", "2025-01-01 01:00"], "volts": [1.02, 1.021]})
    scenario = read_scenario(small_feeder(tmp_path), export, tags=tags.assign(phase="a", tolerance="1%"))
    assert bound(scenario.at(scenario.series.times[0]), "load.base,a,p") == pytest.approx((0, 800), abs=1)


def test_a_load_whose_meter_never_reads_is_allocated_if_that_is_asked(tmp_path):
    tags = pd.DataFrame({"tag": ["kw", "head"], "element": ["load.base", "vsource.source"], "quantity": "p"})
    export = pd.DataFrame({"time": ["2025-01-01 00:00", "2025-01-01 01:00"], "head": [100, 101]})
    tags = tags.assign(phase="a", tolerance="1%")
    scenario = read_scenario(small_feeder(tmp_path), export, tags=tags, allocate=True)
    assumptions = estimate(scenario.at(scenario.series.times[0])).assumptions
    assert any("load.base is within ±10% of its share" in each for each in assumptions)
