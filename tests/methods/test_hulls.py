"""Wide loads with no meters, where the hulls of the legs' laws set the bounds."""

import itertools
import random
from dataclasses import replace

import numpy as np
import pytest
from support.random_feeders import CONSTANT_POWER, opendss_truth, random_feeder
from support.rivals import FAR_VOLTAGE, cut_off, far_voltage, two_buses
from support.scripts import HEAD, TAIL

from rdm_pyomo import read_scenario
from rdm_pyomo.arithmetic.interval import Interval
from rdm_pyomo.arithmetic.rectangle import Rectangle
from rdm_pyomo.estimation.estimator import run
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.grid.scenario import Prior
from rdm_pyomo.linear.enclosure import starting_box
from rdm_pyomo.linear.response import Response
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.methods.rdm.hulls import partition
from rdm_pyomo.methods.rdm.hulls.contractor import Hulls
from rdm_pyomo.methods.rdm.hulls.lagrangian import Lagrangian
from rdm_pyomo.methods.rdm.hulls.polytopes import vertices
from rdm_pyomo.problem.prepared import PreparedNetwork
from rdm_pyomo.problem.problem import Problem

WEAK_FEEDER = f"""{HEAD.partition("new line.")[0]}
new line.long bus1=s bus2=a linecode=oh length=14 units=km
new line.end bus1=a bus2=b linecode=oh length=8 units=km
new load.x bus1=a.1 phases=1 kv=7.2 kw=700 kvar=250 {CONSTANT_POWER}
new load.y bus1=b.2 phases=1 kv=7.2 kw=400 kvar=200 {CONSTANT_POWER}
new load.z bus1=b.2.3 phases=1 conn=delta kv=12.47 kw=600 kvar=200 {CONSTANT_POWER}
{TAIL}"""


@pytest.fixture
def hull_passes(monkeypatch):
    passes, bounds = [], Lagrangian.lower_bounds
    monkeypatch.setattr(Lagrangian, "lower_bounds", lambda *given: passes.append(1) or bounds(*given))
    return passes


@pytest.mark.parametrize("arc", [0.3, 4])
def test_no_point_of_a_law_is_outside_its_polytope(arc):
    rng, count = np.random.default_rng(0), 40
    magnitude, angle, p, q = (
        Interval(*np.sort(rng.uniform(*ends, (2, count)), axis=0))
        for ends in ((0.1, 1.5), (-arc, arc), (-1, 2), (-1, 1))
    )
    corners = vertices(magnitude, angle, Rectangle(p, q))

    def drawn(side):
        return side.lo + (side.hi - side.lo) * rng.uniform(-0.5, 1.5, (2000, count)).clip(0, 1)

    voltage = drawn(magnitude) * np.exp(1j * drawn(angle))
    current = np.conj((drawn(p) + 1j * drawn(q)) / voltage)
    a, b = rng.normal(size=(2, 50, count, 1, 2)).view(complex)[..., 0] * rng.integers(0, 2, (2, 50, count, 1))
    least = (a * current.T + b * voltage.T).real.min(axis=2)
    at_corners = (a * corners.current + b * corners.voltage).real.min(axis=2)
    assert (least >= at_corners - 1e-12).all()
    assert np.median(least - at_corners) < 1e-9  # and the polytope mostly touches the law


def test_loads_from_zero_to_double_give_nearly_the_exact_range(tmp_path):
    found = run(replace(two_buses(tmp_path), pseudo=1)).bounds_of([FAR_VOLTAGE])
    least = far_voltage(1000, 400)
    assert found.lo[0] <= least < 1 <= found.hi[0]
    assert found.width[0] < 1.02 * (1 - least)


def test_the_default_prior_grows_to_hold_a_feasible_corner(tmp_path):
    scenario, least = replace(two_buses(tmp_path), pseudo=2.5), far_voltage(1750, 700)
    assert least < 0.7 * far_voltage(500, 200)
    outcome = run(scenario)
    assert outcome.bounds_of([FAR_VOLTAGE]).lo[0] <= least
    assert "widened" in outcome.assumptions[-1]

    # A user's own prior stands. A meter that rules out the corner, but not the states beside it, is no bar.
    own = run(replace(scenario, prior=Prior(v_min=0.7)))
    assert own.bounds_of([FAR_VOLTAGE]).lo[0] == pytest.approx(0.7)
    meter = Measurement(Address("line.wire", 2, "a", "p"), -1745, 1000)
    metered = run(replace(scenario, measurements=(*scenario.measurements, meter)))
    assert metered.bounds_of([FAR_VOLTAGE]).lo[0] <= far_voltage(1745, 700)


@pytest.fixture(scope="module")
def weak_feeder(tmp_path_factory):
    """Loads of ±50%, and OpenDSS's solution at every corner."""
    path = tmp_path_factory.mktemp("weak") / "weak.dss"
    path.write_text(WEAK_FEEDER)
    corners = itertools.product(itertools.product((0.5, 1.5), repeat=2), repeat=3)
    scales = [dict(zip(("load.x", "load.y", "load.z"), corner, strict=True)) for corner in corners]
    return replace(read_scenario(path), pseudo=0.5), [opendss_truth(path, scale) for scale in scales]


def test_a_weak_feeders_bounds_closely_hold_every_corner(weak_feeder):
    scenario, truths = weak_feeder
    outcome = run(scenario)
    assert [cut_off(outcome, truth) for truth in truths] == [[]] * 64
    voltages = [a for a in outcome.problem.wanted if a.element.startswith("bus.") and a.quantity == "v"]
    attained = np.ptp([[truth[address] for address in voltages] for truth in truths], axis=0)
    assert attained.max() > 0.2
    assert outcome.bounds_of(voltages).width.sum() < 1.1 * attained.sum()
    assert not any("rest on the prior" in warning for warning in outcome.warnings)


@pytest.mark.parametrize("size", [0.003, 0.1, 1e11, 1e39, np.nan])
def test_wrong_multipliers_cut_nothing_off(weak_feeder, monkeypatch, hull_passes, size):
    rng, search = np.random.default_rng(0), Lagrangian.search

    def spoilt(*given):
        found = search(*given)
        return found + size * rng.normal(size=(*found.shape, 2)) @ [1, 1j]

    monkeypatch.setattr(Lagrangian, "search", spoilt)
    scenario, truths = weak_feeder
    outcome = run(scenario)
    assert hull_passes
    assert [cut_off(outcome, truth) for truth in truths] == [[]] * 64


def hulls_alone(scenario):
    with np.errstate(all="ignore"):
        problem = Problem(scenario, PreparedNetwork.of(scenario))
        box = starting_box(problem)
        return Outcome(problem, "rdm", True, Hulls(problem, box, Budget()).contract(box), None, [], 0.0, True)


@pytest.mark.parametrize("seed", range(18))
def test_hulls_hold_opendss_solutions_on_random_feeders(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(partition, "_MOST_CUTS", [0, 2, 40][seed % 3])
    path, rng = tmp_path / "feeder.dss", random.Random(seed)
    path.write_text(random_feeder(seed))
    scenario = replace(read_scenario(path), pseudo=0.5)
    outcome = hulls_alone(scenario)
    quantities = outcome.problem.quantities
    assert outcome.box.magnitude.width[quantities.voltage[quantities.legs]].max() < 0.2  # from 0.6 or more
    loads = sorted({f"load.{leg.name}" for leg in scenario.network.legs if leg.kind == "load"})
    for factors in ([0.5], [1.5], [0.5, 1.5]):
        truth = opendss_truth(path, {load: rng.choices(factors, k=2) for load in loads})
        phasors = {a: x for a, x in truth.items() if a.quantity in ("v", "e", "f", "i")}
        assert cut_off(outcome, phasors) == []


@pytest.mark.parametrize("seed", range(0, 18, 2))
def test_hulls_hold_the_extremes_of_an_uncertain_network(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(partition, "_MOST_CUTS", [40, 1, 3][seed % 3])
    path = tmp_path / "feeder.dss"
    path.write_text(random_feeder(seed))
    outcome = hulls_alone(replace(read_scenario(path), pseudo=0.3, lines=0.1, taps=2))
    problem, box = outcome.problem, outcome.box
    legs = Entries.of(problem.quantities.voltage[problem.quantities.legs], Part.MAGNITUDE)
    response, rows = Response(problem, problem.solved), problem.rows.narrowest(problem.inputs)
    signs = np.sign(response.by_inputs(response.derivatives(legs[-3:]).toarray().T)).T
    flows = [problem.power_flow(np.where(corner > 0, rows.hi, rows.lo)) for corner in (*signs, *-signs)]

    every = Entries.of(np.arange(problem.quantities.phasor_count), Part.RE, Part.IM, Part.MAGNITUDE)
    values = np.array([problem.quantities.evaluate(flow, every) for flow in flows])
    assert (values >= box[every].lo - 1e-9).all()
    assert (values <= box[every].hi + 1e-9).all()
    attained = np.ptp([problem.quantities.evaluate(flow, legs[-3:]) for flow in flows], axis=0)
    assert box[legs[-3:]].width.sum() < 2 * attained.sum()
