"""Bounds that are found on a reduced network must hold OpenDSS's state of the whole one."""

import random
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from support.random_feeders import CONSTANT_POWER, opendss_truth

import rdm_pyomo
from rdm_pyomo.estimation import reduced
from rdm_pyomo.estimation.estimator import SnapshotEstimator, run
from rdm_pyomo.estimation.point import find_point
from rdm_pyomo.grid.measurement import LINE_FACTORS, Address, Measurement
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.reduction.scenario import reduce_scenario

SPREAD = 0.1
#: the lower triangles of R and X in ohm/km, and of C in nF/km
CABLES = {
    "main": ([0.3, 0.1, 0.31, 0.12, 0.1, 0.3], [0.09, 0.02, 0.08, 0.01, 0.02, 0.09], [0] * 6),
    "thin": ([0.9, 0.2, 0.9, 0.2, 0.2, 0.9], [0.5, 0.2, 0.5, 0.2, 0.2, 0.5], [0] * 6),
    "charged": ([0.3, 0.1, 0.3, 0.1, 0.1, 0.3], [0.1, 0.02, 0.1, 0.02, 0.02, 0.1], [9e3, 0, 9e3, 0, 0, 9e3]),
    "service": ([1.2], [0.09], [0]),
    "neutral": (
        [0.3, 0.05, 0.3, 0.05, 0.05, 0.3, 0.05, 0.05, 0.05, 0.4],
        [0.78, 0.7, 0.78, 0.68, 0.7, 0.78, 0.7, 0.68, 0.7, 0.8],
        [0] * 10,
    ),
}


class Estate:
    """A low-voltage network as a map would draw it: runs of short lines, some of them backwards."""

    def __init__(self, seed):
        self.dice = dice = random.Random(seed)
        self.lines, self.loads, self.trunk = [], [], ["b0"]
        self.has_neutral = seed % 4 == 3
        wires = ".1.2.3.4" if self.has_neutral else ".1.2.3"
        cables = ["neutral"] if self.has_neutral else ["main", "main", "thin", "charged"]
        for _ in range(3):
            self.trunk += self.run(dice.choice(self.trunk), dice.choice(cables), wires)[-2:]
            self.loads += [
                f"{self.trunk[-1]}.{node}.{4 * self.has_neutral}" for node in dice.sample("123", 2)
            ]
        for _ in range(2):
            phase = dice.choice([".1", ".2", ".3"])
            self.loads.append(self.run(dice.choice(self.trunk), "service", phase)[-1] + phase)
            dead_end = self.run(dice.choice(self.trunk), dice.choice(cables), wires)
            self.run(dice.choice(dead_end), "service", phase)
        if seed % 2:
            self.run(self.trunk[0], cables[0], wires, end=self.trunk[-1])

    def run(self, bus, cable, wires, end=None):
        buses = []
        for remaining in reversed(range(self.dice.randint(3, 6))):
            buses.append(end if end and not remaining else f"b{len(self.lines) + 1}")
            ends = self.dice.choice([(bus, buses[-1])] * 2 + [(buses[-1], bus)])
            self.lines.append((*(each + wires for each in ends), cable, self.dice.randint(2, 40) / 1000))
            bus = buses[-1]
        return buses

    def script(self, factors=None):
        """With `factors`, each line has a cable of its own, scaled by them."""
        script = ["clear", "new circuit.estate bus1=b0 basekv=0.4 pu=1.02 angle=-30 mvasc3=20 mvasc1=19"]
        script += [_linecode(name, cable, [1, 1, 1]) for name, cable in CABLES.items()]
        for number, (first, second, cable, length) in enumerate(self.lines):
            if factors:
                own = [factors[Address(f"line.l{number}", None, "", name)] for name in LINE_FACTORS]
                script.append(_linecode(f"own{number}", CABLES[cable], own))
            code = f"own{number}" if factors else cable
            script.append(f"new line.l{number} bus1={first} bus2={second} linecode={code} length={length}")
        for number, bus in enumerate(self.loads):
            script.append(f"new load.h{number} bus1={bus} phases=1 kv=0.23 kw=6 kvar=2 {CONSTANT_POWER}")
        script += ["new reactor.earth phases=1 bus1=b0.4 bus2=b0.0 r=0.01 x=0"] * self.has_neutral
        return "\n".join([*script, "set voltagebases=[0.4]", "calcvoltagebases", "solve"])


def _linecode(name, cable, factors):
    phases = int((2 * len(cable[0])) ** 0.5)
    matrices = []
    for letter, entries, factor in zip("rxc", cable, factors, strict=True):
        values = iter(entries)
        rows = (" ".join(f"{factor * next(values):.17g}" for _ in range(row + 1)) for row in range(phases))
        matrices.append(f"{letter}matrix=[{'|'.join(rows)}]")
    return f"new linecode.{name} nphases={phases} {' '.join(matrices)}"


def estate_case(folder, seed, spread=SPREAD, pseudo=0.1):
    """A scenario with meters at random places, and the truth, in which all inputs are at their corners."""
    estate = Estate(seed)
    dice, rows, factors = estate.dice, [], {}
    for number in range(len(estate.lines)):
        for name in LINE_FACTORS:
            address, ends = Address(f"line.l{number}", None, "", name), (1 - spread, 1 + spread)
            if seed % 3 == 2 and dice.random() < 0.1:  # some lines have rows of their own
                rows.append(Measurement(address, *(ends := (1.1, 1.4))))
            factors[address] = dice.choice(ends)
    (folder / "file.dss").write_text(estate.script())
    (folder / "true.dss").write_text(estate.script(factors))
    ends = 1 - pseudo, 1 + pseudo
    scale = {f"load.h{k}": (dice.choice(ends), dice.choice(ends)) for k in range(len(estate.loads))}
    truth = opendss_truth(folder / "true.dss", scale) | factors
    for quantity, count, tolerance in (("v", 3, 1e-3), ("i", 1, 0.1), ("p", 1, 0.02)):
        places = [a for a in truth if a.quantity == quantity and a.phase == "a" and a.element[:2] in "bu li"]
        for address in dice.sample(places, count):
            centre = truth[address] + dice.uniform(-0.99, 0.99) * tolerance
            rows.append(Measurement(address, centre - tolerance, centre + tolerance))
    scenario = rdm_pyomo.read_scenario(folder / "file.dss", lines=spread, pseudo=pseudo)
    return replace(scenario, measurements=tuple(rows)), truth


def assert_holds(outcome, truth):
    assert outcome.problem.reduced, "the network was not reduced"
    for address, lower, upper in zip(outcome.wanted, outcome.bounds.lo, outcome.bounds.hi, strict=True):
        value, residue = truth[address], 1e-7 if address.quantity in ("v", "e", "f") else 1e-4
        if address.quantity == "angle":
            value += 360 * round(((lower + upper) / 2 - value) / 360)
        assert lower - residue <= value <= upper + residue, address


def total_width(outcome, quantity):
    return outcome.bounds.width[[address.quantity == quantity for address in outcome.wanted]].sum()


@pytest.mark.parametrize("seed", range(12))
def test_bounds_hold_the_true_state(tmp_path, seed):
    """With exact loads, the bounds are so narrow that the smallest slip in a chain's formulas would show."""
    spread, pseudo = [(SPREAD, 0.1), (SPREAD, 0), (0, 0), (0, 0.1), (SPREAD, 0.5)][seed % 5]
    scenario, truth = estate_case(tmp_path, seed, spread, pseudo)
    assert_holds(run(scenario), truth)


@pytest.mark.parametrize("method", ["paper", "icp", "mko"])
def test_the_other_guaranteed_methods_use_it(tmp_path, method):
    scenario, truth = estate_case(tmp_path, 0, spread=0)
    assert_holds(run(scenario, method), truth)


def test_a_faulty_meter_is_tolerated(tmp_path):
    scenario, truth = estate_case(tmp_path, 0)
    first, *others = scenario.measurements
    wrong = Measurement(first.address, first.lower - 0.2, first.upper - 0.2)
    assert_holds(run(replace(scenario, measurements=(wrong, *others), tolerate=1)), truth)


def test_the_bounds_do_not_depend_on_earlier_estimates(tmp_path):
    """A worker keeps its reductions from time to time, and a meter that falls silent changes them."""
    scenario, _ = estate_case(tmp_path, 1)
    worker = SnapshotEstimator(scenario)
    for silent in range(2):
        worker.fork(scenario=replace(scenario, measurements=scenario.measurements[silent + 1 :])).bound()
    later, fresh = worker.bound().bounds, run(estate_case(tmp_path, 1)[0]).bounds
    assert (later.lo.tolist(), later.hi.tolist()) == (fresh.lo.tolist(), fresh.hi.tolist())


@pytest.mark.parametrize("seed", [0, 1])
def test_the_result_is_that_of_the_whole_network(tmp_path, monkeypatch, seed):
    scenario, _ = estate_case(tmp_path, seed)
    found = run(scenario)
    monkeypatch.setattr(reduced, "reduce_scenario", lambda scenario: (scenario, None))
    whole = run(scenario)
    assert found.problem.reduced and not whole.problem.reduced
    assert (found.wanted, found.assumptions, found.warnings) == (
        whole.wanted,
        whole.assumptions,
        whole.warnings,
    )
    for quantity, most in (("v", 1.02), ("i", 1.02), ("p", 1.02), ("r_factor", 1.001)):
        assert total_width(found, quantity) < most * total_width(whole, quantity), quantity


@pytest.mark.parametrize("seed", [2, 3])
def test_the_point_is_a_power_flow_of_the_whole_network(tmp_path, seed):
    outcome = run(estate_case(tmp_path, seed)[0])
    problem, state = outcome.problem, find_point(outcome, Budget()).state
    laws = problem.equations.laws_at(state[problem.parameters].real)
    assert np.abs(laws @ state).max() < 1e-10
    values = problem.quantities.evaluate(state, problem.rows.entries)
    assert np.all((problem.rows.values.lo - 1e-9 <= values) & (values <= problem.rows.values.hi + 1e-9))


CHAIN = f"""new circuit.chain bus1=b0 basekv=0.4 pu=1 r1=0 x1=1e-9 r0=0 x0=1e-9
new linecode.wire nphases=1 rmatrix=[1] xmatrix=[0] cmatrix=[{{c}}]
new line.short bus1=b0.1 bus2=b1.1 linecode=wire length=0.01
new line.long bus1=b2.1 bus2=b1.1 linecode=wire length=0.09
new line.spur bus1=b1.1 bus2=b3.1 linecode=wire length=0.05
new load.home bus1=b2.1 phases=1 kv=0.23 kw=10 kvar=0 {CONSTANT_POWER}
set voltagebases=[0.4]
calcvoltagebases"""


def chain_scenario(folder, *rows, c=0):
    (folder / "chain.dss").write_text(CHAIN.format(c=c))
    scenario = rdm_pyomo.read_scenario(folder / "chain.dss", lines=SPREAD, pseudo=0)
    return replace(
        scenario, measurements=(Measurement(Address("vsource.source", None, "a", "v"), 1, 1), *rows)
    )


def voltage_row(ohms):
    """What a meter at the home reads behind this resistance, from U·(E − U) = R·P."""
    emf = 400 / 3**0.5
    pu = (1 + (1 - 4 * ohms * 1e4 / emf**2) ** 0.5) / 2
    return Measurement(Address("bus.b2", None, "a", "v"), pu - 1e-8, pu + 1e-8)


def test_each_line_of_a_chain_has_its_own_factor_narrowed(tmp_path):
    """The mean is 1.095. With one line at 1.1, the long one is at least 1.0944, and the short one 1.05."""
    outcome = run(chain_scenario(tmp_path, voltage_row(0.1095)))
    assert outcome.problem.reduced
    found = outcome.bounds_of(
        [Address(f"line.{name}", None, "", "r_factor") for name in ("long", "short", "spur")]
    )
    assert found.lo == pytest.approx([0.985 / 0.9, 1.05, 0.9], abs=1e-3)
    assert found.hi == pytest.approx([1.1] * 3)


def test_a_contradiction_names_the_users_own_elements(tmp_path):
    with pytest.raises(rdm_pyomo.ContradictionError) as raised:
        rdm_pyomo.estimate(chain_scenario(tmp_path, voltage_row(0.2)))
    assert "bus.b2" in set(raised.value.result.suspects.element)
    assert "short..long" not in str(raised.value.result)


def test_what_stays(tmp_path):
    def lines(*rows, c=0):
        return [line.name for line in reduce_scenario(chain_scenario(tmp_path, *rows, c=c))[0].network.lines]

    factor = Address("line.long", None, "", "x_factor")
    assert lines() == ["short..long"]
    assert lines(c=3) == ["short", "long", "spur"]
    assert lines(Measurement(Address("bus.b1", None, "a", "v"), 0.9, 1.1)) == ["short", "long"]
    assert lines(Measurement(Address("line.spur", 1, "a", "i"), 0, 1)) == ["short", "long", "spur"]
    assert lines(Measurement(factor, 0.9, 1), Measurement(factor, 1.1, 1.2)) == ["short", "long"]


@pytest.mark.parametrize(("element", "quantity"), [("bus.b3", "v"), ("line.long", "p"), ("line.spur", "i")])
def test_a_removed_element_can_be_selected(tmp_path, element, quantity):
    scenario = chain_scenario(tmp_path)
    everything = rdm_pyomo.estimate(scenario).bounds.query("element == @element and quantity == @quantity")
    selected = rdm_pyomo.estimate(scenario, elements=element, quantities=quantity).bounds
    assert selected[["lower", "upper"]].to_numpy() == pytest.approx(everything[["lower", "upper"]], abs=1e-4)


def test_the_model_has_the_removed_buses(tmp_path):
    result = rdm_pyomo.estimate(chain_scenario(tmp_path))
    model = result.model
    [bound] = result.bounds.query("element == 'bus.b1' and quantity == 'e'").itertuples()
    model.objective = pyo.Objective(expr=model.e["bus.b1", "a"])
    pyo.SolverFactory("appsi_highs").solve(model)
    assert pyo.value(model.objective) == pytest.approx(bound.lower, abs=0.02 * (bound.upper - bound.lower))
    assert ("line.spur", 1, "a") in model.i_re
