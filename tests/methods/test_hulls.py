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
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.scenario import Prior
from rdm_pyomo.methods.rdm import contractor
from rdm_pyomo.methods.rdm.hulls import Hulls, outlines

WEAK_FEEDER = f"""{HEAD.partition("new line.")[0]}
new line.long bus1=s bus2=a linecode=oh length=14 units=km
new line.end bus1=a bus2=b linecode=oh length=8 units=km
new load.x bus1=a.1 phases=1 kv=7.2 kw=700 kvar=250 {CONSTANT_POWER}
new load.y bus1=b.2 phases=1 kv=7.2 kw=400 kvar=200 {CONSTANT_POWER}
new load.z bus1=b.2.3 phases=1 conn=delta kv=12.47 kw=600 kvar=200 {CONSTANT_POWER}
{TAIL}"""


@pytest.fixture
def hull_passes(monkeypatch):
    passes, ranges = [], Hulls.ranges
    monkeypatch.setattr(Hulls, "ranges", lambda *arguments: passes.append(1) or ranges(*arguments))
    return passes


@pytest.mark.parametrize("pieces", [1, 3])
def test_no_point_of_a_law_is_below_its_outline(pieces):
    rng, count = np.random.default_rng(pieces), 40
    magnitude, angle, p, q = (
        Interval(*np.sort(rng.uniform(*ends, (2, count)), axis=0))
        for ends in ((0.3, 1.5), (-2, 2), (-1, 2), (-1, 1))
    )
    laws = outlines(magnitude, angle, Rectangle(p, q)[:-4], pieces)

    def drawn(side):
        return side.lo + (side.hi - side.lo) * rng.uniform(-0.5, 1.5, (2000, count)).clip(0, 1)

    voltage = drawn(magnitude) * np.exp(1j * drawn(angle))
    current = np.conj((drawn(p) + 1j * drawn(q)) / voltage)
    current[:, -4:] = voltage[:, -4:]
    samples = np.array([current.real, current.imag, voltage.real, voltage.imag]).transpose(2, 0, 1)
    weights = rng.normal(size=(count, 50, 4)) * rng.integers(0, 2, (count, 50, 4))
    least, on_outline = ((weights @ points).min(axis=2) for points in (samples, laws.points))
    assert (least >= on_outline - np.einsum("itc,ic->it", abs(weights), laws.slack)).all()
    assert (least < on_outline - 1e-3).any()  # so the slack was needed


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


@pytest.mark.parametrize("size", [0.003, 0.1, 1e12, np.nan])
def test_wrong_multipliers_cut_nothing_off(weak_feeder, monkeypatch, hull_passes, size):
    rng, search = np.random.default_rng(0), Hulls._search

    def spoilt(self, costs, laws):
        return search(self, costs, laws) + size * rng.normal(size=costs.shape)

    monkeypatch.setattr(Hulls, "_search", spoilt)
    scenario, truths = weak_feeder
    outcome = run(scenario)
    assert hull_passes
    assert [cut_off(outcome, truth) for truth in truths] == [[]] * 64


@pytest.mark.parametrize("seed", range(18))
def test_hulls_hold_opendss_solutions_on_random_feeders(tmp_path, monkeypatch, hull_passes, seed):
    monkeypatch.setattr(contractor, "_LARGE_REMAINDER", 0)
    monkeypatch.setattr(Hulls, "promising", lambda self, box, phasors: phasors)
    path, rng = tmp_path / "feeder.dss", random.Random(seed)
    path.write_text(random_feeder(seed))
    scenario = replace(read_scenario(path), pseudo=0.5)
    outcome = run(scenario)
    assert hull_passes
    loads = sorted({f"load.{leg.name}" for leg in scenario.network.legs if leg.kind == "load"})
    for factors in ([0.5], [1.5], [0.5, 1.5]):
        truth = opendss_truth(path, {load: rng.choices(factors, k=2) for load in loads})
        phasors = {a: x for a, x in truth.items() if a.quantity in ("v", "e", "f", "i")}
        assert cut_off(outcome, phasors) == []
