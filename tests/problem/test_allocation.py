"""`allocate`: unmetered loads follow the nearest power meter upstream."""

import random
from dataclasses import replace

import pandas as pd
import pytest
from support.faults import bundled, lossless, row, with_rows
from support.random_feeders import opendss_truth, random_feeder
from support.scripts import small_feeder

from rdm_pyomo import InputError, estimate, read_scenario
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.network import Leg, element_name
from rdm_pyomo.problem.declared import declare
from rdm_pyomo.problem.prepared import PreparedNetwork

CHAIN = """\
new line.ab bus1=a bus2=b linecode=oh length=1 units=km
new load.shop bus1=b.1 phases=1 kv=7.2 kw=300 kvar=100 vminpu=0.5
new load.barn bus1=b.1 phases=1 kv=7.2 kw=100 kvar=20 vminpu=0.5
new load.mill bus1=b.2 phases=1 kv=7.2 kw=200 kvar=50 vminpu=0.5
new generator.sun bus1=b.1 phases=1 kv=7.2 kw=150 kvar=0 vminpu=0.5
new capacitor.bank bus1=b kv=12.47 kvar=600
"""


def allocated(scenario, *rows, **settings):
    """The trusted range of each address, and the assumptions."""
    scenario = replace(with_rows(scenario, *rows), allocate=True, **settings)
    quantities = PreparedNetwork.of(scenario).quantities(each.address for each in scenario.measurements)
    declared = declare(scenario, quantities)
    return {each.address: (each.lower, each.upper) for each in declared.trusted}, declared.assumptions


def of(ranges, text):
    return ranges[row(text, 0, 0).address]


def read(truth, addresses, tolerance=0.0):
    return [Measurement(at, truth[at] - tolerance, truth[at] + tolerance) for at in addresses]


def test_the_shares_are_those_of_the_file():
    ranges, assumptions = allocated(lossless(), row("line.feed,a,p", 60, 60))
    assert of(ranges, "load.large,a,p") == pytest.approx((36, 44))
    assert of(ranges, "load.small,a,p") == pytest.approx((18, 22))
    assert any("load.large and load.small is within ±10% of its share" in each for each in assumptions)


def test_a_small_remainder_is_as_uncertain_as_the_readings_that_leave_it():
    ranges, _ = allocated(lossless(), row("line.feed,a,p", 990, 1010), row("load.large,a,p", 985, 995))
    assert of(ranges, "load.small,a,p") == pytest.approx((10 - 1 - 15, 10 + 1 + 15), abs=1e-3)


def test_loads_with_no_power_in_the_file_share_equally():
    scenario = lossless()
    legs = tuple(replace(leg, kw=0) for leg in scenario.network.legs)
    scenario = replace(scenario, network=replace(scenario.network, legs=legs))
    ranges, _ = allocated(scenario, row("line.feed,a,p", 60, 60), row("line.feed,a,q", 20, 20))
    assert of(ranges, "load.small,a,p") == pytest.approx((27, 33))
    assert of(ranges, "load.small,a,q") == pytest.approx((9, 11), abs=0.1)


def test_the_legs_under_a_total_add_no_more_doubt_than_the_total():
    tutorial = bundled("tutorial")
    village = [leg for leg in tutorial.network.legs if leg.name == "village"]
    shop = Leg("shop", village[0].bus, (1, 0), 100, 0)
    scenario = replace(tutorial, network=replace(tutorial.network, legs=(*village, shop)), measurements=())
    rows = row("load.village,total,p", 899, 901), row("line.trunk,total,p", 1200, 1200)
    lower, upper = of(allocated(scenario, *rows)[0], "load.shop,a,p")
    assert 230 < lower < upper < 330


@pytest.mark.parametrize("terminal", [1, 2])
def test_each_load_follows_its_nearest_meter_after_all_else_is_allowed_for(tmp_path, terminal):
    path = small_feeder(tmp_path, CHAIN + "edit load.base vminpu=0.5")
    factors = {"load.base": (1.5, 1.2), "load.shop": (0.4, 0.7), "load.barn": (2, 2), "load.mill": (0.8, 0.1)}
    truth = opendss_truth(path, factors | {"generator.sun": (0.2, 1)})
    sites = [(line, terminal, phase) for line in ("line.feed", "line.ab") for phase in "abc"]
    sites += [("load.barn", None, "a"), ("generator.sun", None, "a")]
    rows = read(truth, [Address(*site, name) for site in sites for name in "pq"])
    ranges, _ = allocated(read_scenario(path), *rows, pseudo=0.0)
    for text in ("load.base,a", "load.shop,a", "load.mill,b"):
        for address in (row(f"{text},{name}", 0, 0).address for name in "pq"):
            assert ranges[address] == pytest.approx((truth[address],) * 2, abs=0.2), address


def test_a_load_with_no_meter_upstream_keeps_its_guess(tmp_path):
    ranges, _ = allocated(read_scenario(small_feeder(tmp_path, CHAIN)), row("line.ab,a,p", 49, 51))
    assert of(ranges, "load.base,a,p") == pytest.approx((360, 440), rel=1e-3)
    assert of(ranges, "load.mill,b,p") == pytest.approx((180, 220), rel=1e-3)
    assert sum(of(ranges, "load.shop,a,p")) / 2 == pytest.approx(150, abs=1)


@pytest.mark.parametrize("seed", range(18))
def test_a_common_level_is_found_on_any_feeder(tmp_path, seed):
    """The feeders have loops, delta loads, and transformers that mix the phases."""
    path = tmp_path / "random.dss"
    path.write_text(random_feeder(seed), encoding="utf-8")
    scenario, level = read_scenario(path), random.Random(seed).uniform(0.3, 1.3)
    loads = {f"load.{leg.name}" for leg in scenario.network.legs if leg.kind == "load"}
    truth = opendss_truth(path, dict.fromkeys(loads, (level, level)))
    heads = {
        (element_name(branch), number)
        for branch in (*scenario.network.lines, *scenario.network.transformers)
        for number, end in enumerate(branch.terminals, 1)
        if end.bus in {source.bus for source in scenario.network.sources}
    }
    meters = [
        address
        for address in truth
        if address.quantity in "pq" and (address.phase == "total") == (seed % 3 == 0)
        if address[:2] in heads
        if address.quantity == "p" or seed % 2
    ]
    ranges, _ = allocated(scenario, *read(truth, meters, 0.01), pseudo=0.02)
    found = {address: ends for address, ends in ranges.items() if address.element in loads}
    assert found
    for address, (lower, upper) in found.items():
        assert lower <= truth[address] <= upper, address
        assert address.quantity == "q" or (lower + upper) / 2 == pytest.approx(truth[address], rel=0.02)


def test_a_gap_in_the_meter_does_not_bring_back_the_file_s_loads(tmp_path):
    times = [f"2025-01-01 0{hour}:00" for hour in range(3)]
    head = pd.DataFrame({"time": times[::2], "element": "line.feed", "quantity": "p", "value": [100, 110]})
    volts = pd.DataFrame({"time": times, "element": "bus.s", "quantity": "v", "value": 1.02})
    readings = pd.concat([head, volts]).assign(phase="a", tolerance="1%")
    scenario = read_scenario(small_feeder(tmp_path), readings, allocate=True)
    result = estimate(scenario.at(scenario.series.times[1]), quantities="p")
    [(lower, upper)] = result.bounds.query("element == 'load.base'")[["lower", "upper"]].to_numpy()
    assert 80 < lower < 100 and 110 < upper < 130
    assert any("no reading of line.feed at this time" in each for each in result.assumptions)


def test_allocation_needs_a_power_meter():
    scenario = replace(lossless(row("line.feed,a,i", 20, 30), row("load.small,a,p", 9, 11)), allocate=True)
    with pytest.raises(InputError, match="--allocate needs a power meter upstream"):
        estimate(scenario)
