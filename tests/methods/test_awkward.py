"""Awkward physics stays sound.

Each state is worked backwards from its legs' currents, in numbers so short that floats hold every voltage,
current and power exactly. So a row may have no width at all, and the bounds are checked with no tolerance.
"""

import cmath
import math
import random
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.estimator import run
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.network import Bus, Leg, Line, LineCode, Network, Source, Terminal, element_name
from rdm_pyomo.grid.scenario import Prior, Scenario
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.methods.rdm.screening import MOST_ROWS

EMFS = np.array([1000, -500 - 866j, -500 + 866j])  # volts, on a base of 1000
OHMS = (np.eye(3) * (4 + 6j) + (2 + 2j)) / 64
CODE = LineCode("wire", *(tuple(map(tuple, m.tolist())) for m in (OHMS.real, OHMS.imag, np.zeros((3, 3)))))
METHODS = ["rdm", "paper", "icp", "mko"]


def exact_feeder(sections, legs, emfs=EMFS, extra_buses=()):
    """A network and its state. Bus 0 is the source's, and a section (parent, *lengths) feeds the next bus.

    Two lengths are parallel lines. A leg is (bus, nodes, amps drawn, kind).
    """
    buses = range(len(sections) + 1)
    amps, volts = np.zeros((len(buses), 4), complex), [np.append(0, emfs)]
    for bus, (first, second), current, _ in legs:
        amps[bus, first] += current
        amps[bus, second] -= current
    for bus in reversed(buses[1:]):
        amps[sections[bus - 1][0]] += amps[bus]
    truth, lines, drawn = defaultdict(float), [], []

    def add_power(element, terminal, phase, watts):
        for each in (phase, "total"):
            truth[Address(element, terminal, each, "p")] += watts.real
            truth[Address(element, terminal, each, "q")] += watts.imag

    for bus, (parent, *lengths) in enumerate(sections, 1):
        shares = [1] if len(lengths) == 1 else [length / sum(lengths) for length in reversed(lengths)]
        volts.append(volts[parent] - np.append(0, OHMS @ amps[bus, 1:] * shares[0] * lengths[0]))
        for length, share in zip(lengths, shares, strict=True):
            ends = Terminal(str(parent), (1, 2, 3)), Terminal(str(bus), (1, 2, 3))
            lines.append(line := Line(str(len(lines) + 1), ends, CODE, length))
            for terminal, at, sign in (1, parent, 1), (2, bus, -1):
                for phase, u, i in zip("abc", volts[at][1:], sign * share * amps[bus, 1:], strict=True):
                    for name, value in ("i", abs(i)), ("i_re", i.real), ("i_im", i.imag):
                        truth[Address(element_name(line), terminal, phase, name)] = value
                    add_power(element_name(line), terminal, phase, u * i.conjugate())
    for number, (bus, nodes, current, kind) in enumerate(legs):
        watts = (volts[bus][nodes[0]] - volts[bus][nodes[1]]) * np.conj(current)
        own = watts if kind == "load" else -watts
        drawn.append(leg := Leg(str(number), str(bus), nodes, own.real / 1000, own.imag / 1000, kind))
        add_power(element_name(leg), None, leg.phase, own)
        add_power(f"bus.{bus}", None, leg.phase, watts)
        for node, sign in zip(nodes, (1, -1), strict=True) if all(nodes) else ():
            seen = sign * volts[bus][node] * np.conj(current)  # by a wattmeter on one phase
            truth[Address(f"bus.{bus}", None, "abc"[node - 1], "p")] += seen.real
            truth[Address(f"bus.{bus}", None, "abc"[node - 1], "q")] += seen.imag
    truth = {a: x / 1000 if a.quantity in "pq" else x for a, x in truth.items()}

    sites = [("vsource.grid", phase, u / 1000) for phase, u in zip("abc", emfs, strict=True)]
    for bus, u in enumerate(volts):
        for k, (phase, pair) in enumerate(zip("abc", ("ab", "bc", "ca"), strict=True), 1):
            across = (u[k] - u[k % 3 + 1]) / (1000 * math.sqrt(3))
            sites += [(f"bus.{bus}", phase, u[k] / 1000), (f"bus.{bus}", pair, across)]
    for element, phase, pu in sites:
        truth[Address(element, None, phase, "v")] = abs(pu)
        truth[Address(element, None, phase, "angle")] = math.degrees(cmath.phase(pu))
    source = Source("grid", "0", (1, 2, 3), 1.0, tuple(np.angle(emfs, deg=True).tolist()))
    names = [*map(str, buses), *extra_buses]
    network = Network(
        50, tuple(Bus(n, math.sqrt(3)) for n in names), (source,), tuple(lines), legs=tuple(drawn)
    )
    return network, {address: float(value) for address, value in truth.items()}


def doubt(address, value):
    """Only magnitudes and angles are irrational. A power's one rounding is that of any decimal in a file."""
    return 4 * math.ulp(value) if address.quantity in ("v", "i", "angle") else 0.0


def scenario_of(network, truth, loads=0.0, meters=(), tolerance=0.0, seed=0):
    """Rows with the truth at one end. `loads` is a width in kW, `tolerance` a share of the value."""
    rng, rows = random.Random(seed), []
    legs = [Address(element_name(leg), None, leg.phase, name) for leg in network.legs for name in "pq"]
    widths = [(a, tolerance * (60 if a.quantity == "angle" else abs(truth[a]))) for a in meters]
    widths += [(a, loads) for a in legs] + [(a, 0) for a in truth if a.element == "vsource.grid"]
    for address, width in widths:
        value, slack = truth[address], doubt(address, truth[address])
        lower, upper = rng.choice([(value - width, value), (value, value + width)])
        rows.append(Measurement(address, lower - slack, upper + slack))
    return Scenario("awkward", network, tuple(rows))


def sound_bounds(scenario, truth, method="rdm", **options):
    """The bounds by address, once they are seen to be finite and to hold the truth."""
    outcome = run(scenario, method, **options)
    assert outcome.box, "a false contradiction"
    bounds = dict(zip(outcome.problem.wanted, np.c_[outcome.bounds.lo, outcome.bounds.hi], strict=True))
    for address, (lower, upper) in bounds.items():
        assert -np.inf < lower <= upper < np.inf, address
        if (value := truth.get(address)) is not None:
            slack = doubt(address, value)
            value += 360 * round((lower + upper - 2 * value) / 720) * (address.quantity == "angle")
            assert lower - slack <= value <= upper + slack, address
    return bounds


def with_rows(scenario, *rows):
    return replace(scenario, measurements=(*rows, *scenario.measurements))


def at(element, phase, quantity):
    return Address(element, 1 if element.startswith("line.") else None, phase, quantity)


def load(bus, amps, nodes=(1, 0)):
    return bus, nodes, amps, "load"


HEAD = [at("line.1", "a", name) for name in ("p", "q", "i")]
MIXED = [
    load(1, 60 - 20j),
    load(2, -40 + 30j, (3, 1)),
    load(2, 30 + 40j, (0, 2)),
    (2, (1, 0), -25, "pvsystem"),
]
CASES = {
    "delta, reversed and producing legs": ([(0, 1), (1, 2)], MIXED),
    "no loads": ([(0, 1)], []),
    "a load of zero": ([(0, 1), (1, 1)], [load(1, 50 - 10j), load(2, 0)]),
    "a current of zero": ([(0, 1), (1, 1)], [load(1, 50 - 10j), (2, (1, 0), -50 + 10j, "pvsystem")]),
    "reverse flow": ([(0, 1)], [load(1, 10), (1, (1, 0), -90 + 5j, "generator")]),
    "switches of zero impedance": ([(0, 0), (1, 1), (2, 0)], [load(1, 20), load(3, 70 - 30j)]),
    "parallel lines": ([(0, 1, 3)], [load(1, 120 - 40j)]),
    "a switch beside a line": ([(0, 1), (1, 0, 2)], [load(2, 120 - 40j)]),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", CASES)
def test_rows_of_no_width_give_the_state_itself(case, method):
    network, truth = exact_feeder(*CASES[case])
    meters = random.Random(case).sample(sorted(truth, key=str), 12)
    bounds = sound_bounds(scenario_of(network, truth, meters=HEAD + meters), truth, method)
    assert np.ptp(bounds[at("bus.1", "a", "v")]) < 1e-6


@pytest.mark.parametrize("method", ["rdm", "paper"])
@pytest.mark.parametrize("case", CASES)
def test_the_truth_at_the_edge_of_every_row_is_kept(case, method):
    network, truth = exact_feeder(*CASES[case])
    sound_bounds(scenario_of(network, truth, 12, HEAD, 0.02, seed=case), truth, method)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("side", [-1, 1])
def test_a_current_of_unknown_direction_may_flow_either_way(side, method):
    network, truth = exact_feeder([(0, 1)], [load(1, 40 * side)])
    scenario = scenario_of(network, truth, meters=[at("line.1", "a", "i")])
    rows = [Measurement(at("load.0", "a", name), -60, 60) for name in "pq"]
    rows += [row for row in scenario.measurements if row.address.element != "load.0"]
    lower, upper = sound_bounds(replace(scenario, measurements=tuple(rows)), truth, method)[HEAD[0]]
    assert lower <= -40 and upper >= 40


@pytest.mark.parametrize("method", METHODS)
def test_an_isolated_bus_changes_nothing(method):
    network, truth = exact_feeder([(0, 1)], [load(1, 50 - 10j)], extra_buses=["bare", "island"])
    scenario = scenario_of(network, truth, 10)
    stranded = replace(network, legs=(*network.legs, Leg("cut", "island", (1, 0), 30, 10)))
    bounds = sound_bounds(replace(scenario, network=stranded), truth, method)
    assert bounds[at("load.cut", "a", "p")].tolist() == [0, 0]
    assert at("bus.island", "a", "v") not in bounds


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("amps", [2000 - 2500j, 2000 - 2625j, 2125 - 2750j], ids=["near", "nearer", "beyond"])
def test_loading_at_collapse(amps, method):
    """The nose is where the drop is as large as the voltage left. Past it, the prior must hold the state."""
    network, truth = exact_feeder([(0, 1)], [load(1, amps * 1.125)])
    scenario = replace(scenario_of(network, truth, seed=1), prior=Prior(0.3, 1.5, 40))
    sound_bounds(scenario, truth, method)


@pytest.mark.parametrize("method", ["rdm", "paper"])
@pytest.mark.parametrize("turns", [-1, 0, 1])
def test_angle_meters_at_half_a_turn(turns, method):
    network, truth = exact_feeder([(0, 1)], [load(1, -30 + 36j)], -EMFS)
    angle = at("bus.1", "a", "angle")
    assert abs(truth[angle]) > 179.9
    scenario = scenario_of(network, truth, 20, [angle], 0.002)
    meter, *rest = scenario.measurements
    meter = Measurement(angle, meter.lower + 360 * turns - 1e-12, meter.upper + 360 * turns + 1e-12)
    lower, upper = sound_bounds(replace(scenario, measurements=(meter, *rest)), truth, method)[angle]
    assert meter.lower <= lower and upper <= meter.upper


@pytest.mark.parametrize("arcs", [[(-180, 180), (170, 190)], [(175, 185), (-170, 181), (-185, -175)]])
def test_arcs_that_meet_on_another_turn(arcs):
    network, truth = exact_feeder([(0, 1)], [load(1, -20 + 60j)], -EMFS)
    angle = at("bus.1", "a", "angle")
    assert -180 < truth[angle] < -179
    sound_bounds(with_rows(scenario_of(network, truth, 20), *(Measurement(angle, *a) for a in arcs)), truth)


def holding(address, lower, upper):
    def constrain(model, quantity):
        model.mine = pyo.Constraint(expr=(lower, quantity(address.element, *address[2:]), upper))

    return constrain


@pytest.mark.parametrize("method", ["rdm", "paper"])
def test_a_constraint_takes_an_angle_on_the_turn_of_its_row(method):
    network, truth = exact_feeder([(0, 1)], [load(1, -20 - 60j, (2, 0))])
    value = truth[angle := at("bus.1", "b", "angle")] + 360
    scenario = with_rows(scenario_of(network, truth, 20), Measurement(angle, 230, 250))
    bounds = sound_bounds(scenario, truth, method, constrain=holding(angle, value - 0.01, value + 0.01))
    assert np.ptp(bounds[angle]) < np.ptp(sound_bounds(scenario, truth, method)[angle])


@pytest.mark.parametrize("method", ["rdm", "paper"])
def test_a_constraint_on_an_angle_that_may_wrap_is_refused(method):
    network, truth = exact_feeder([(0, 1)], [load(1, -60 + 20j)], -EMFS)
    with pytest.raises(InputError, match="either side of 180°"):
        run(scenario_of(network, truth, 20), method, constrain=holding(at("bus.1", "a", "angle"), 179, 180))


@pytest.mark.parametrize("method", ["rdm", "mko"])
def test_a_source_of_unknown_angle(method):
    network, truth = exact_feeder([(0, 1)], [load(1, 40 - 30j)])
    scenario, angle = scenario_of(network, truth, 10), at("vsource.grid", "a", "angle")
    rows = [Measurement(angle, -180, 180) if r.address == angle else r for r in scenario.measurements]
    sound_bounds(replace(scenario, measurements=tuple(rows)), truth, method)


@pytest.mark.parametrize(("quantity", "upper"), [("v", 4), ("angle", 360)])
def test_a_loose_row_does_not_move_the_prior_from_a_tight_one(quantity, upper):
    network, truth = exact_feeder([(0, 1)], [load(1, 40 - 30j)])
    loose = Measurement(at("vsource.grid", "a", quantity), 0, upper)
    sound_bounds(with_rows(scenario_of(network, truth, 10), loose), truth)


@pytest.mark.parametrize("method", ["rdm", "paper"])
@pytest.mark.parametrize(("quantity", "lower", "upper"), [("v", 0.99, 2), ("angle", -5, 60)])
def test_a_lopsided_row_keeps_the_networks_own_solution_in_the_prior(quantity, lower, upper, method):
    network, truth = exact_feeder([(0, 1)], [load(1, 40 - 30j)])
    scenario, address = scenario_of(network, truth, 10), at("vsource.grid", "a", quantity)
    rows = [Measurement(address, lower, upper) if r.address == address else r for r in scenario.measurements]
    sound_bounds(replace(scenario, measurements=tuple(rows)), truth, method)


@pytest.mark.parametrize("method", ["rdm", "paper"])
def test_a_bus_metered_across_a_reversed_leg(method):
    network, truth = exact_feeder([(0, 1)], [load(1, 40 - 30j, (1, 3))])
    sound_bounds(scenario_of(network, truth, 10, [at("bus.1", "ca", q) for q in "pv"], 0.01), truth, method)


@pytest.mark.parametrize("method", METHODS)
def test_no_time_at_all_leaves_valid_bounds(method):
    network, truth = exact_feeder([(0, 1), (1, 2)], MIXED)
    sound_bounds(scenario_of(network, truth, 12, HEAD, 0.02), truth, method, budget=Budget(0))


@pytest.mark.parametrize("meters", [(), HEAD], ids=["no meters", "meters"])
@pytest.mark.parametrize("seed", range(2))
def test_wide_loads_on_a_weak_line(seed, meters):
    network, truth = exact_feeder([(0, 2), (1, 2)], MIXED)
    scenario = scenario_of(network, truth, 120, meters, 0.02, seed)
    sound_bounds(scenario, truth)
    assert len(run(scenario).rounds[-1].model.WIDE_LOADS)


def test_more_meters_than_rows():
    legs = [load(bus, 8 - 2j * (bus % 3), (1 + bus % 3, 0)) for bus in range(1, 13)]
    network, truth = exact_feeder([(bus // 2, 1) for bus in range(12)], legs)
    meters = [a for a in truth if a.element.startswith(("bus.", "line.")) and a.quantity in ("v", "i", "p")]
    assert len(meters) > 2 * MOST_ROWS
    sound_bounds(scenario_of(network, truth, 8, meters, 1e-4), truth)
