import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support.faults import VOLTAGES, bundled, lossless, row, spoilt, with_rows
from support.random_feeders import opendss_truth, random_feeder

from rdm_pyomo import ContradictionError, InputError, estimate, estimate_series, read_scenario
from rdm_pyomo.cli import main
from rdm_pyomo.estimation import fit
from rdm_pyomo.estimation.estimator import run
from rdm_pyomo.estimation.point import find_point
from rdm_pyomo.formats.examples import example_text
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.problem.meters import Blame, meter_of, meters_in

GUESSES = row("load.large,a,p", 80, 120), row("load.small,a,p", 40, 60)


def by_address(table):
    table = table.astype(object).where(table.notna(), None)
    return {Address(*cells[:4]): cells[4:] for cells in table.itertuples(index=False)}


def blamed(result):
    return [(each.element, each.phase, each.status) for each in result.wrong_meters.itertuples()]


def three_wattmeters(first, second, third):
    """Each reads the sum of the loads: into the line, out of it, and at their bus."""
    far_end = Measurement(Address("line.feed", 2, "a", "p"), -second[1], -second[0])
    return lossless(*GUESSES, row("line.feed,a,p", *first), far_end, row("bus.end,a,p", *third))


@pytest.mark.parametrize(
    ("readings", "most", "ends", "statuses"),
    [
        (((150, 156), (152, 158), (154, 160)), 1, (152, 158), []),
        (((150, 156), (152, 158), (154, 160)), 2, (150, 160), []),
        (((150, 156), (152, 158), (170, 175)), 1, (152, 156), ["wrong"]),
        (((150, 156), (152, 158), (1e6, 2e6)), 1, (152, 156), ["wrong"]),
        (((150, 153), (152, 158), (156, 160)), 1, (152, 158), ["suspected"] * 2),
    ],
)
def test_the_bounds_are_what_all_but_so_many_meters_have_in_common(readings, most, ends, statuses):
    result = estimate(three_wattmeters(*readings), tolerate=most)
    lower, upper = by_address(result.bounds)["line.feed", 1, "a", "p"]
    assert ends[0] - 0.3 < lower <= ends[0] and ends[1] <= upper < ends[1] + 0.3
    assert list(result.wrong_meters.status) == statuses
    assert not statuses or result.wrong_meters.element.iloc[-1] == "bus.end"
    [value] = by_address(result.point)["line.feed", 1, "a", "p"]
    assert sum(low <= value <= high for low, high in readings) == 3 - bool(statuses)


def test_more_wrong_meters_than_are_tolerated_are_diagnosed():
    with pytest.raises(ContradictionError, match="even if any 1 meter may be wrong") as raised:
        estimate(three_wattmeters((130, 132), (150, 152), (170, 172)), tolerate=1)
    assert len(raised.value.result.suspects)


def test_a_meter_that_contradicts_itself_is_wrong():
    scenario = with_rows(three_wattmeters((150, 156), (152, 158), (150, 160)), row("bus.end,a,p", 162, 165))
    assert blamed(estimate(scenario, tolerate=1)) == [("bus.end", "a", "wrong")]


def test_doubting_the_only_voltage_meter_does_not_make_the_source_exact():
    scenario = lossless(row("bus.end,a,v", 1.039, 1.041), row("line.feed,a,p", 149, 151))
    lower, upper = by_address(estimate(scenario, tolerate=1).bounds)["bus.head", None, "a", "v"]
    assert lower <= 0.9 and upper >= 1.1


def test_doubting_a_bus_reading_keeps_both_it_and_the_pseudo_measurements():
    scenario = lossless(
        row("bus.end,a,p", 299, 301), row("bus.end,a,q", -1, 1), row("bus.head,a,v", 0.99, 1.01)
    )
    lower, upper = by_address(estimate(scenario, tolerate=1).bounds)["line.feed", 1, "a", "p"]
    assert lower <= 135 and upper >= 301


def test_a_wrong_reading_of_a_phase_gives_way_to_the_total_of_its_bus():
    """Phase a draws what the others leave of the total, 980 to 1020 kW. Its guess is 700 kW."""
    tutorial = bundled("tutorial")
    voltages = tuple(each for each in tutorial.measurements if each.address.quantity == "v")
    readings = {"a": (695, 705), "b": (495, 505), "c": (645, 655), "total": (2140, 2160)}
    rows = [row(f"bus.village,{phase},p", *ends) for phase, ends in readings.items()]
    result = estimate(replace(tutorial, measurements=(*voltages, *rows)), tolerate=1, quantities="p")
    lower, upper = by_address(result.bounds)["load.village", None, "a", "p"]
    assert 690 < lower <= 695 and 1020 <= upper < 1030
    assert "wrong" not in set(result.wrong_meters.status)
    assert any("reading of power is wrong" in each for each in result.assumptions)


def test_a_wrong_bus_reading_does_not_leave_a_load_with_no_guess_at_zero():
    scenario = three_wattmeters((150, 156), (152, 158), (20, 21))
    network = replace(scenario.network, legs=(replace(scenario.network.legs[0], kw=0),))
    result = estimate(replace(scenario, network=network, measurements=scenario.measurements[2:]), tolerate=1)
    lower, upper = by_address(result.bounds)["load.large", None, "a", "p"]
    assert 150 < lower <= 152 and 156 <= upper < 158
    assert blamed(result) == [("bus.end", "a", "wrong")]


@pytest.mark.parametrize("seed", range(6))
def test_the_truth_is_held_whichever_meters_are_spoilt(seed, tmp_path):
    path, random, most = tmp_path / "random.dss", np.random.default_rng(seed), 1 + seed % 2
    path.write_text(random_feeder(seed))
    scenario = read_scenario(path, pseudo=0.15, lines="5%" if seed % 3 == 2 else None)
    loads = {f"load.{leg.name}" for leg in scenario.network.legs if leg.kind == "load"}
    truth = opendss_truth(path, {name: random.uniform(0.9, 1.1, 2) for name in sorted(loads)})
    sites = [
        address
        for address, value in truth.items()
        if abs(value) > 0.5 and address.element.startswith(("bus.", "line."))
        if address.quantity in ("v", "i") or (address.terminal and address.quantity == "p")
    ]
    chosen = [sites[k] for k in random.choice(len(sites), 6, replace=False)]
    faults = dict(zip(chosen, random.choice([1.02, 0.95, 1.3, 1000], most), strict=False))
    rows = [Measurement(a, *sorted(truth[a] * faults.get(a, 1) * np.array([0.996, 1.003]))) for a in chosen]
    limit = 0 if seed == 0 else None
    result = estimate(with_rows(scenario, *rows), tolerate=most, quantities="v,i", time_limit=limit)
    bounds = by_address(result.bounds)
    slack = {address: 1e-6 if address.quantity == "v" else 1e-3 for address in bounds.keys() & truth.keys()}
    assert len(slack) > 20
    assert [a for a, by in slack.items() if not bounds[a][0] - by <= truth[a] <= bounds[a][1] + by] == []
    wrong = {(element, phase) for element, phase, status in blamed(result) if status == "wrong"}
    assert wrong <= {(address.element, address.phase) for address in faults}


def test_a_wrong_meter_is_guessed_at_even_if_the_fit_of_them_all_does_not_settle(monkeypatch):
    scenario = replace(spoilt(bundled("tutorial"), 0.5, "line.trunk,c"), tolerate=1)
    outcome = replace(run(scenario, selection=VOLTAGES, budget=Budget(0)), blame=Blame(1, [[]]))
    monkeypatch.setattr(fit, "_UNLIMITED", 1.0)  # no state is within these limits
    assert find_point(outcome, Budget()).without == [("line.trunk", 1, "c")]


def test_the_widths_are_near_those_of_leaving_out_each_meter():
    scenario = with_rows(bundled("tutorial"), *(row(f"vsource.source,{k},v", 0.99, 1.01) for k in "abc"))
    kept = [[r for r in scenario.measurements if meter_of(r) != m] for m in meters_in(scenario.measurements)]
    each = [estimate(replace(scenario, measurements=tuple(rows))).bounds for rows in kept]
    union = np.max([b.upper for b in each], axis=0) - np.min([b.lower for b in each], axis=0)
    found = estimate(scenario, tolerate=1).bounds
    for quantity in "vip":
        chosen = found.quantity == quantity
        assert (found.upper - found.lower)[chosen].sum() == pytest.approx(union[chosen].sum(), rel=0.05)


def test_a_wrong_meter_does_not_rule_out_a_state_of_a_switch():
    """The spur is open, or the trunk's meter of that phase is wrong. Its own meter reads a flow."""
    scenario = spoilt(bundled("tutorial"), 510 / 649.3, "line.trunk,b,p")
    scenario = spoilt(scenario, 165 / 222.5, "line.trunk,b,q")
    doubt = Measurement(Address("line.spur", None, "", "closed"), 0, 1)
    result = estimate(with_rows(scenario, doubt), tolerate=1)
    assert by_address(result.bounds)[doubt.address] == (0, 1)
    assert sorted(blamed(result)) == [("line.spur", "b", "suspected"), ("line.trunk", "b", "suspected")]
    assert not result.point.empty


def test_a_series_names_the_meter_that_is_wrong_again_and_again(tmp_path):
    network = tmp_path / "tutorial.dat"
    network.write_text(example_text("tutorial"), encoding="utf-8")
    readings = pd.DataFrame({"time": [f"2025-01-01 0{k}:00" for k in range(3)], "value": [1.2, 0.997, 0.8]})
    readings = readings.assign(element="bus.village", phase="a", quantity="v", tolerance="1%")
    series = estimate_series(read_scenario(network, readings), tmp_path / "out", tolerate=1, workers=1)
    assert series.status == "ok" and series.point.time.nunique() == 3
    assert series.summary["wrong_meters"][0] == {
        "element": "bus.village", "terminal": None, "phase": "a", "times_wrong": 2, "times_suspected": 0,
    }  # fmt: skip
    sentence = "bus.village phase a: proved wrong at 2 of 3 times"
    assert sentence in repr(series) and sentence in (tmp_path / "out" / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tolerate": -1}, "0 or more, not -1"),
        ({"tolerate": 1.5}, "0 or more, not 1.5"),
        ({"tolerate": 7}, "7 leaves no meter, as the readings have 7 meters"),
        ({"tolerate": 1, "method": "icp"}, "icp cannot tolerate wrong meters; use rdm"),
    ],
)
def test_what_cannot_be_tolerated_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        estimate(bundled("tutorial"), **options)


def test_the_case_with_bad_data_holds_the_true_cases_reference(shared, tmp_path, capsys):
    case = shared / "cases" / "ieee123-baddata"
    files = [str(case / "network.dss"), "--measurements", str(case / "measurements.csv")]
    assert main(["solve", *files, "--tolerate", "1", "--out", str(tmp_path)]) == 0
    assert "Proved wrong: line.l114 phase b." in capsys.readouterr().out
    [meter] = json.loads((tmp_path / "summary.json").read_text())["wrong_meters"]
    assert list(meter.values()) == ["line.l114", 1, "b", "wrong"]
    reference = pd.read_csv(shared / "cases" / "ieee123-paper" / "reference.csv").query("quantity != 'angle'")
    rows = reference.merge(pd.read_csv(tmp_path / "bounds.csv"), on=list(Address._fields))
    slack = np.where(rows.quantity == "v", 2e-7, 2e-3)
    assert len(rows) == len(reference)
    assert ((rows.lower <= rows.attained_min + slack) & (rows.attained_max - slack <= rows.upper)).all()
