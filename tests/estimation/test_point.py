from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support.faults import bundled, lossless, row, with_rows
from support.random_feeders import CONSTANT_POWER, opendss_truth, random_feeder

from rdm_pyomo import estimate, read_scenario
from rdm_pyomo.analysis import findings
from rdm_pyomo.analysis.study.samples import nearest_turn
from rdm_pyomo.estimation.fit import best_state
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.scenario import Prior
from rdm_pyomo.linear import response
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.problem.prepared import PreparedNetwork
from rdm_pyomo.problem.problem import Problem

GUESSES = row("load.large,a,p", 80, 120), row("load.small,a,p", 40, 60)


def point_of(result):
    table = result.point.astype(object).where(result.point.notna(), None)
    return {Address(*cells[:4]): cells[4] for cells in table.itertuples(index=False)}


def assert_meets_every_row(scenario, result):
    point = point_of(result)
    assert [
        each for each in scenario.measurements if not each.lower <= point[each.address] <= each.upper
    ] == []
    assert result.point.iloc[:, :4].equals(result.bounds.iloc[:, :4])
    assert result.point.value.between(result.bounds.lower, result.bounds.upper).all()


@pytest.mark.parametrize("dense_rows", [300, 0], ids=["dense", "sparse"])
@pytest.mark.parametrize(
    ("readings", "large", "small"),
    [
        # The 15 kW that are missing are shared out by the squared half-widths: 400, 100 and the meter's 25.
        ([(160, 170)], 100 + 15 * 400 / 525, 50 + 15 * 100 / 525),
        # The same reading twice has half the variance.
        ([(160, 170)] * 2, 100 + 15 * 400 / 512.5, 50 + 15 * 100 / 512.5),
        # The large load would be 121.6 kW. Held at 120, it leaves the meter to say 57 kW of the small one.
        ([(176, 178)], 120, (50 / 100 + 57) / 1.01),
        ([(165, 165)], 112, 53),
        # The meter would read 161.1 kW, and is held at its lower end.
        ([(170, 250)], 116, 54),
    ],
)
def test_the_point_is_the_least_squares_fit_within_the_intervals(
    readings, large, small, dense_rows, monkeypatch
):
    monkeypatch.setattr(response, "_MOST_DENSE_ROWS", dense_rows)
    scenario = lossless(*GUESSES, *(row("line.feed,a,p", *ends) for ends in readings))
    point = point_of(result := estimate(scenario))
    assert [point[guess.address] for guess in GUESSES] == pytest.approx([large, small], abs=0.01)
    assert_meets_every_row(scenario, result)


def test_a_total_that_only_adds_up_its_phases_is_not_a_second_reading():
    scenario = bundled("tutorial")
    phases = [each for each in scenario.measurements if each.address[::3] == ("line.trunk", "p")]
    ends = sum(each.lower for each in phases), sum(each.upper for each in phases)
    once, twice = (
        point_of(estimate(each, elements="load.*", quantities="p"))
        for each in (scenario, with_rows(scenario, row("line.trunk,total,p", *ends)))
    )
    assert twice == pytest.approx(once, abs=0.01)


def test_opendss_finds_the_same_state_from_the_points_loads_lines_and_tap(tmp_path):
    def script(r, x, tap, loads):
        path = tmp_path / "feeder.dss"
        path.write_text(
            "new circuit.c bus1=s basekv=12.47\n"
            "new transformer.t buses=[s h] kvs=[12.47 12.47] kvas=[5000 5000] xhl=2 "
            f"taps=[1 {tap}]\n"
            f"new line.l bus1=h bus2=e r1={r} r0={3 * r} x1={2 * x} x0={5 * x} c1=0 c0=0\n"
            + "".join(
                f"new load.{k} bus1=e.{k} phases=1 kv=7.2 kw={kw} kvar={kvar} {CONSTANT_POWER}\n"
                for k, (kw, kvar) in enumerate(loads, 1)
            )
            + "set voltagebases=[12.47]\ncalcvoltagebases\n"
        )
        return path

    truth = opendss_truth(script(1.08, 0.93, 1.02, [(960, 280), (470, 215), (740, 95)]))
    meters = [
        Address("bus.e", None, "a", "v"),
        Address("bus.h", None, "b", "v"),
        Address("line.l", 1, "a", "i"),
    ]
    rows = [(*meter, truth[meter] * 0.998, truth[meter] * 1.001) for meter in meters]
    rows += [("vsource.source", None, phase, "v", 1, 1) for phase in "abc"]
    rows += [("line.l", None, "", name, 0.9, 1.1) for name in ("r_factor", "x_factor")]
    rows += [("transformer.t", 2, "", "tap", 0.95, 1.05)]
    table = pd.DataFrame(rows, columns=[*Address._fields, "lower", "upper"])
    scenario = read_scenario(script(1, 1, 1, [(900, 300), (500, 200), (700, 100)]), table)
    point = point_of(result := estimate(scenario))
    assert_meets_every_row(scenario, result)

    loads = [[point[f"load.{k}", None, phase, name] for name in "pq"] for k, phase in enumerate("abc", 1)]
    again = opendss_truth(script(*(point[each[:4]] for each in rows[-3:]), loads))
    shared = point.keys() & again.keys()
    assert len(shared) > 60
    assert {a: point[a] for a in shared} == pytest.approx({a: again[a] for a in shared}, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_true_readings_always_have_a_point(seed, tmp_path):
    path, random = tmp_path / "random.dss", np.random.default_rng(seed)
    path.write_text(random_feeder(seed))
    scenario = read_scenario(path, pseudo=0.3)
    loads = {f"load.{leg.name}" for leg in scenario.network.legs if leg.kind == "load"}
    truth = opendss_truth(path, {name: random.uniform(0.72, 1.28, 2) for name in sorted(loads)})
    sites = [
        address
        for address, value in truth.items()
        if address.element.startswith(("bus.", "line.")) and abs(value) > 0.5
        if address.quantity in ("v", "angle", "i") or address.terminal
    ]
    rows = []
    for k in random.choice(len(sites), 25, replace=False):
        ends = truth[sites[k]] + 0.004 * abs(truth[sites[k]]) * (
            random.uniform(0.02, 0.98) - np.array([1, 0])
        )
        rows.append(Measurement(sites[k], *ends))
    scenario = with_rows(scenario, *rows)
    with np.errstate(all="ignore"):
        problem = Problem(scenario, PreparedNetwork.of(scenario))
        state = best_state(problem, problem.prior.narrow(problem.rows.box), Budget())
    assert np.abs(problem.equations.linear.value @ state).max() < 1e-9
    entries, scale = problem.quantities.locate([each.address for each in rows])
    values = problem.quantities.evaluate(state, entries) * scale.mid
    assert all(
        each.lower
        < (nearest_turn(value, each.lower, each.upper) if "angle" in each.address else value)
        < each.upper
        for each, value in zip(rows, values, strict=True)
    )


def test_the_point_keeps_within_a_prior_that_cuts_the_best_fit_off():
    scenario, farm = bundled("tutorial"), Address("bus.farm", None, "b", "v")
    least = point_of(estimate(scenario))[farm] + 0.002
    point = point_of(estimate(replace(scenario, prior=Prior(v_min=least))))
    assert point[farm] == pytest.approx(least, abs=1e-5)
    assert point[farm._replace(quantity="e")] ** 2 + point[farm._replace(quantity="f")] ** 2 >= least**2


def test_readings_that_no_state_meets_have_no_point():
    scenario = lossless(*GUESSES, row("line.feed,a,p", 180.01, 185))
    with np.errstate(all="ignore"):
        problem = Problem(scenario, PreparedNetwork.of(scenario))
        assert best_state(problem, problem.rows.box, Budget()) is None


def test_a_result_without_a_point_writes_none_and_says_so(tmp_path, monkeypatch):
    scenario = bundled("tutorial")
    result = estimate(scenario)
    result.save(tmp_path)
    assert "best estimate (not guaranteed)" in result.plot().svg
    monkeypatch.setattr(findings, "find_point", lambda *_: None)
    result = estimate(scenario)
    result.save(tmp_path)
    assert result.point.empty and "no point estimate" in str(result)
    assert not (tmp_path / "point.csv").exists() and (tmp_path / "previous" / "point.csv").exists()


def test_a_current_meter_whose_phasor_points_away_from_the_first_guess(shared):
    """Unequal EMFs drive a large current into an earthed winding, and the guess has them equal."""
    folder = shared / "inputs/runs/no-point"
    scenario = read_scenario(folder / "net.dss", folder / "rows.csv", lines="30%", taps="any", pseudo="30%")
    (amps,) = (
        estimate(scenario).point.query("element == 'line.l2' and phase == 'a' and quantity == 'i'").value
    )
    assert 52.0157 <= amps <= 53.1572
