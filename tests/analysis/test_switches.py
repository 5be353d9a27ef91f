"""Unknown switch states, on a feeder whose answers can be worked by hand."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from support.faults import findings_of, row, with_rows

import rdm_pyomo
from rdm_pyomo import ContradictionError, InputError
from rdm_pyomo.analysis.diagnosis import remedies
from rdm_pyomo.estimation import estimator
from rdm_pyomo.grid.measurement import Measurement
from rdm_pyomo.grid.network import Admittance, Bus, Leg, Line, LineCode, Network, Shunt, Source, Terminal
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.grid.switches import closed_address, switched


def star(loads):
    """Spurs of pure reactance from one hub, so that the head's p is exactly the sum of the live loads."""
    code = LineCode("x", ((0.0,),), ((1.0,),), ((0.0,),))
    ends = {"feed": ("head", "hub")} | {f"s{k}": ("hub", f"b{k}") for k in range(len(loads))}
    network = Network(
        50,
        tuple(Bus(name, 11) for name in ("head", *(end for _, end in ends.values()))),
        (Source("source", "head", (1,), 1.0, (0.0,)),),
        tuple(
            Line(name, (Terminal(a, (1,)), Terminal(b, (1,))), code, 1.0, 99) for name, (a, b) in ends.items()
        ),
        shunts=(Shunt("bank", Terminal("hub", (1, 0)), 1, "wye", 6.35, -100),),
        legs=tuple(Leg(f"l{k}", f"b{k}", (1, 0), kw, 0) for k, kw in enumerate(loads)),
    )
    return Scenario("star", network, pseudo=0.001)


def closed(element, lower=0, upper=1):
    return Measurement(closed_address(element), lower, upper)


def ends(result, element, quantity):
    table = result.bounds
    (found,) = table[(table.element == element) & (table.quantity == quantity)].itertuples()
    return found.lower, found.upper


@pytest.fixture
def estimates(monkeypatch):
    """Grows by one with each estimate."""
    made, run = [], estimator.fixed_point
    monkeypatch.setattr(estimator, "fixed_point", lambda task: made.append(1) or run(task))
    return made


def test_an_exact_row_overrides_the_file():
    scenario = star([100, 50])
    scenario = replace(scenario, network=switched(scenario.network, {"line.s0": False}))
    result = rdm_pyomo.estimate(with_rows(scenario, closed("line.s0", 1, 1), closed("line.s1", 0, 0)))
    assert ends(result, "line.feed", "p") == pytest.approx((99.9, 100.1), abs=0.01)
    assert ends(result, "line.s1", "closed") == (0, 0)
    assert "bus.b1" not in set(result.bounds.element)


def test_a_bus_that_may_be_dead_reaches_zero_and_its_verdict_is_undecided():
    scenario = with_rows(star([100, 50]), closed("line.s1"))
    result = rdm_pyomo.estimate(scenario)
    assert ends(result, "line.feed", "p") == pytest.approx((99.9, 150.15), abs=0.01)
    assert ends(result, "bus.b1", "v") == (0, pytest.approx(1, abs=0.01))
    verdicts = result.verdicts.set_index("element").verdict
    assert (verdicts["bus.b0"], verdicts["bus.b1"]) == ("within", "undecided")
    assert result.with_limits(v_max=0.99).verdicts.set_index("element").verdict["bus.b1"] == "undecided"
    assert len(result.point) == len(result.bounds)
    assert result.contributions("line.feed,1,a,p").element[0] == "line.s1"
    assert ends(rdm_pyomo.estimate(scenario, elements="bus.b1", quantities="v"), "bus.b1", "v")[0] == 0


def test_the_ruled_out_states_are_reported():
    scenario = with_rows(
        star([100, 100]), closed("line.s0"), closed("line.s1"), row("line.feed,a,p", 99, 101)
    )
    text = str(rdm_pyomo.estimate(scenario))
    assert "rule out 2 of the 4 states" in text
    assert "Ruled out: line.s0, line.s1 closed." in text
    assert "Ruled out: line.s0, line.s1 open." in text


def test_ten_independent_switches_do_not_multiply(estimates):
    loads = 10.0 + np.arange(9)
    rows = [closed(f"line.s{k}") for k in range(9)] + [closed("capacitor.bank")]
    result = rdm_pyomo.estimate(with_rows(star(loads), *rows))
    lower, upper = ends(result, "line.feed", "p")
    assert -1 < lower <= 0 < 1.001 * loads.sum() <= upper < 1.02 * loads.sum()
    assert all(ends(result, f"bus.b{k}", "v")[0] == 0 for k in range(9))
    assert len(estimates) < 40


def test_a_relaxed_search_keeps_exactly_the_states_that_sum_to_the_reading():
    loads = [10, 20, 40, 85, 85]
    rows = [closed(f"line.s{k}") for k in range(5)]
    result = rdm_pyomo.estimate(with_rows(star(loads), *rows, row("line.feed,a,p", 134, 136)))
    fitting = np.array(
        [state for state in itertools.product((0, 1), repeat=5) if np.dot(state, loads) == 135]
    )
    assert [ends(result, f"line.s{k}", "closed") for k in range(5)] == [(min(x), max(x)) for x in fitting.T]


@pytest.mark.parametrize("order", [1, -1])
def test_a_branch_given_by_its_admittance_may_be_open_among_many_unknowns(order):
    scenario = star([1, 20, 40, 85, 85])
    first, *lines = scenario.network.lines[1:]
    spur = Admittance("s0", first.terminals[::order], ((-1j, 1j), (1j, -1j)), "line")
    network = replace(scenario.network, lines=(scenario.network.lines[0], *lines), admittances=(spur,))
    rows = [closed(f"line.s{k}") for k in range(5)] + [row("line.feed,a,p", 229.6, 230.4)]
    result = rdm_pyomo.estimate(with_rows(replace(scenario, network=network), *rows))
    assert [ends(result, f"line.s{k}", "closed") for k in range(5)] == [(0, 0)] + [(1, 1)] * 4


def test_no_state_at_all_is_a_contradiction():
    with pytest.raises(ContradictionError, match="No state of the unknown switches"):
        rdm_pyomo.estimate(with_rows(star([100, 50]), closed("line.s1"), row("line.feed,a,p", 120, 121)))


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([closed(f"line.s{k}") for k in range(13)], "the limit is 12"),
        ([closed("line.s0", 0, 0), closed("line.s0", 1, 1)], "give one row from 0 to 1"),
        ([closed("line.s12")], "may energise load.l12"),
    ],
)
def test_what_cannot_be_bounded_is_refused_before_any_estimate(estimates, rows, cause):
    scenario = star([10] * 12 + [0])
    scenario = replace(scenario, network=switched(scenario.network, {"line.s12": False}))
    with pytest.raises(InputError, match=cause):
        rdm_pyomo.estimate(with_rows(scenario, *rows))
    assert not estimates


def test_a_capacitor_that_is_out_is_blamed_before_the_meter_and_set_aside_allows_it():
    scenario = with_rows(star([100, 50]), row("line.feed,a,q", -1, 5))
    result = rdm_pyomo.estimate(scenario, set_aside=True)
    assert (result.suspects.element[0], result.suspects.quantity[0]) == ("capacitor.bank", "closed")
    assert "capacitor.bank,,,closed,0,0" in result.suspects.hint[0]
    assert ends(result, "capacitor.bank", "closed") == (0, 1)


def test_load_moved_to_a_tie_is_sought_on_the_tie_s_own_loop(monkeypatch):
    monkeypatch.setattr(remedies, "_MOST_TRIALS", 2)  # as on a large feeder
    scenario = star([100, 30, 30, 50])
    lines = scenario.network.lines
    tie = replace(lines[0], name="tie", terminals=(Terminal("b0", (1,), (0,)), Terminal("b3", (1,))))
    scenario = replace(scenario, network=replace(scenario.network, lines=(*lines, tie)))
    rows = row("line.s0,a,p", 149, 151), row("line.s3,a,p", -1, 1), row("line.s3,a,i", 0, 0.1)
    first = findings_of(with_rows(scenario, *rows)).diagnosis.suspects[0]
    assert first.hint == "give the rows line.tie,,,closed,1,1 and line.s3,,,closed,0,0"
