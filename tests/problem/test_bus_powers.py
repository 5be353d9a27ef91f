"""Pseudo-measurements give way to readings of a bus's or an element's power."""

import random
from dataclasses import replace

import pytest
from support.faults import VOLTAGES, findings_of, row
from support.solutions import in_our_power_flow

from rdm_pyomo.estimation.estimator import run
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.network import Bus, Leg, Line, LineCode, Network, Source, Terminal
from rdm_pyomo.grid.scenario import Scenario

OHMS = ((1.0, 0.2, 0.2), (0.2, 1.0, 0.2), (0.2, 0.2, 1.0))
WYE, DELTA = ((1, 0), (2, 0), (3, 0)), ((1, 2), (2, 3), (3, 1))


def feeder(*legs):
    ends = Terminal("head", (1, 2, 3)), Terminal("end", (1, 2, 3))
    return Network(
        50,
        (Bus("head", 11), Bus("end", 11)),
        (Source("source", "head", (1, 2, 3), 1.0, (0.0, -120.0, 120.0)),),
        (Line("feed", ends, LineCode("wire", OHMS, OHMS, ((0.0,) * 3,) * 3), 1.0),),
        legs=legs,
    )


def load(name, nodes, kw=100.0, kvar=30.0, kind="load"):
    return Leg(name, "end", nodes, kw, kvar, kind)


def bound(outcome, text):
    found = outcome.bounds_of([row(text, 0, 0).address])
    return found.lo[0], found.hi[0]


@pytest.mark.parametrize("phase", ["c", "total"])
def test_a_bus_s_only_leg_draws_what_is_read(phase):
    outcome = run(
        Scenario("one", feeder(load("dairy", (3, 0), 120, 40)), (row(f"bus.end,{phase},p", 198, 202),))
    )
    assert bound(outcome, "load.dairy,c,p") == pytest.approx((198, 202))
    assert bound(outcome, "load.dairy,c,q") == pytest.approx((-202, 202))  # a power factor of 0.7
    assert any("bus.end replaces" in sentence for sentence in outcome.assumptions)


def test_a_placeholder_is_not_taken_to_draw_no_q():
    outcome = run(Scenario("zero", feeder(load("x", (1, 0), 0, 0)), (row("bus.end,a,p", 99, 100),)))
    assert bound(outcome, "load.x,a,q") == pytest.approx((-100, 100))


def test_the_one_unread_leg_takes_what_the_others_leave():
    network = feeder(load("house", (1, 0)), load("roof", (1, 0), 20, 0, "pvsystem"))
    outcome = run(Scenario("two", network, (row("bus.end,a,p", -51, -49), row("load.house,a,p", 30, 32))))
    assert bound(outcome, "pvsystem.roof,a,p") == pytest.approx((79, 83), abs=0.2)


def house_with_panels():
    return feeder(load("house", (1, 0), 900, 200), load("roof", (1, 0), 600, 0, "pvsystem"))


def test_legs_side_by_side_leave_the_voltage_as_tight_as_one_leg_would():
    rows = row("bus.end,a,p", 499, 501), row("bus.end,a,q", 99, 101)
    both, one = (run(Scenario("x", net, rows)) for net in (house_with_panels(), feeder(load("x", (1, 0)))))
    assert bound(both, "bus.end,a,v") == pytest.approx(bound(one, "bus.end,a,v"), abs=1e-6)
    # Yet nothing is known of how they split it.
    assert bound(both, "load.house,a,p") == pytest.approx((0, 2 * (501 + 900 + 600)))
    assert bound(both, "pvsystem.roof,a,p")[0] <= 0


def test_a_wrong_reading_of_legs_side_by_side_is_blamed_or_tolerated():
    rows = row("bus.end,a,p", 2999, 3001), row("line.feed,a,p", 295, 310), row("line.feed,a,i", 50, 65)
    scenario = Scenario("x", house_with_panels(), rows)
    assert findings_of(scenario).diagnosis.suspects[0].row == rows[0]
    lower, upper = bound(run(replace(scenario, tolerate=1)), "bus.end,a,p")
    assert lower <= 300 <= upper


def test_a_total_says_nothing_of_its_phases_even_if_it_agrees_with_the_file():
    plain = Scenario("mill", feeder(*(load("mill", nodes) for nodes in WYE)))
    read = run(replace(plain, measurements=(row("bus.end,total,p", 299, 301),)))
    assert bound(read, "load.mill,a,p") == pytest.approx((0, 301))


def test_an_element_s_total_is_shared_by_the_legs_that_are_not_read():
    rows = row("load.mill,total,p", 299, 301), row("load.mill,a,p", 240, 240)
    outcome = run(Scenario("mill", feeder(*(load("mill", nodes) for nodes in WYE)), rows))
    lower, upper = bound(outcome, "load.mill,b,p")
    assert lower < 30 < upper


@pytest.mark.parametrize("seed", range(16))
def test_true_readings_of_a_bus_are_never_overruled(seed):
    """The truth is far from the file, and differs from leg to leg."""
    rng = random.Random(seed)
    pairs = [WYE, DELTA, WYE + DELTA, DELTA[:1]][seed % 4]
    filed = [load(f"l{k}", nodes, *rng.choice([(100, 30), (0, 0)])) for k, nodes in enumerate(pairs)]
    true = [replace(leg, kw=(kw := rng.uniform(150, 400)), kvar=0.3 * kw) for leg in filed]
    if seed >= 8:
        filed.append(load("roof", (1, 0), 80, 0, "pvsystem"))
        true.append(replace(filed[-1], kw=rng.uniform(0, 160)))
    phases = ["total"] if seed // 4 % 2 else sorted({letter for leg in filed for letter in leg.phase})
    read = [Address("bus.end", None, phase, name) for phase in phases for name in rng.choice(["p", "pq"])]
    values = in_our_power_flow(feeder(*true), read)
    rows = tuple(Measurement(at, value - 1, value + 1) for at, value in zip(read, values, strict=True))
    outcome = run(Scenario("far", feeder(*filed), rows), selection=VOLTAGES)
    wanted = outcome.problem.wanted + [
        Address(f"{leg.kind}.{leg.name}", None, leg.phase, "p") for leg in true
    ]
    truth, bounds = in_our_power_flow(feeder(*true), wanted), outcome.bounds_of(wanted)
    assert ((bounds.lo <= truth + 1e-9) & (truth - 1e-9 <= bounds.hi)).all()
