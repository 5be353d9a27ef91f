"""Fixed and unknown phases in one snapshot, against OpenDSS on the true network."""

import random
from dataclasses import replace

import pandas as pd
import pyomo.environ as pyo
import pytest
from support.phases import COLUMNS, mixed_feeder
from support.random_feeders import opendss_truth

import rdm_pyomo
from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.estimator import SnapshotEstimator
from rdm_pyomo.estimation.fixed_point import fixed_point
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.scenario import Prior

EVERY_KIND = ["load", "lateral", "generator", "transformer", "delta", "lateral", "load"]
DOUBTED = ["load.x*", "generator.x*", "line.x*", "transformer.x*"]
OPENDSS_ERROR = {"v": 1e-6, "e": 1e-6, "f": 1e-6}


class Case:
    """A feeder whose file has some phases wrong, and the true state."""

    def __init__(self, folder, seed, kinds, wrong):
        self.feeder = mixed_feeder(seed, kinds)
        self.recorded = self.feeder.misrecorded(random.Random(seed), wrong)
        self.path, true_path = folder / "recorded.dss", folder / "true.dss"
        self.path.write_text(self.feeder.script(self.recorded))
        true_path.write_text(self.feeder.script())
        self.truth = opendss_truth(true_path)

    def reading(self, element, terminal, phase, quantity, share):
        value = self.truth[Address(element, terminal, phase, quantity)]
        return element, terminal, phase, quantity, value - share * abs(value), value + share * abs(value)

    def head(self):
        powers = [self.reading("line.t1", 1, phase, name, 0.01) for phase in "abc" for name in "pq"]
        return powers + [self.reading("bus.t0", None, phase, "v", 0.001) for phase in "abc"]

    def own_voltage(self, load, bus, phase, share=0.001):
        """With a blank phase, as a smart meter gives it."""
        return load, None, "", "v", *self.reading(bus, None, phase, "v", share)[-2:]

    def connections(self):
        return [(name, None, phase, "connected", 1, 1) for name, phase in self.feeder.phases.items()]

    def scenario(self, rows, **options):
        table = pd.DataFrame(rows, columns=COLUMNS).astype({"terminal": "Int64"})
        return rdm_pyomo.read_scenario(self.path, table if rows else None, **{"pseudo": "2%"} | options)

    def assert_holds_truth(self, result):
        bounds = bounds_of(result)
        for address, value in self.truth.items():
            is_reported = address.terminal == 1 or (address.quantity in "vef" and len(address.phase) == 1)
            is_reported |= address.element.startswith(("load.", "generator.")) and address.quantity in "pq"
            if address in bounds or (is_reported and address.phase in ("a", "b", "c", "ab", "bc", "ca")):
                lower, upper = bounds[address]
                if address.quantity == "angle":
                    value += 360 * round(((lower + upper) / 2 - value) / 360)
                error = OPENDSS_ERROR.get(address.quantity, 5e-3)
                assert lower - error <= value <= upper + error, address
        for name, phase in self.feeder.phases.items():
            assert bounds.get(Address(name, None, phase, "connected"), (0, 1))[1] == 1


def bounds_of(result):
    rows = result.bounds.astype(object).where(result.bounds.notna(), None).itertuples(index=False)
    return {Address(*row[:4]): (row.lower, row.upper) for row in rows}


def possible(result, element):
    rows = result.bounds.query("element == @element and quantity == 'connected' and upper == 1")
    return "".join(rows.phase)


def test_connected_rows_override_the_file_and_readings_follow(tmp_path):
    case = Case(tmp_path, 1, [*EVERY_KIND, "delta transformer"], wrong=8)
    rows = [*case.head(), case.own_voltage("load.x1", "bus.t1", case.feeder.phases["load.x1"])]
    rows.append(case.own_voltage("load.m2", "bus.m2", case.feeder.phases["line.x2"]))
    with pytest.raises(rdm_pyomo.ContradictionError):
        rdm_pyomo.estimate(case.scenario(rows))
    result = rdm_pyomo.estimate(case.scenario(rows + case.connections()))
    case.assert_holds_truth(result)
    assert result.bounds.query("quantity == 'v'").eval("upper - lower").max() < 0.005
    point = result.point.query("quantity == 'connected' and value == 1")
    assert dict(zip(point.element, point.phase, strict=True)) == case.feeder.phases


@pytest.mark.parametrize("seed", [0, 3])
def test_bounds_hold_when_every_phase_is_unknown(tmp_path, seed):
    case = Case(tmp_path, seed, EVERY_KIND, wrong=4)
    rows = case.head() * (seed % 2)
    if seed > 1:
        rows.append(case.own_voltage("load.x7", "bus.t7", case.feeder.phases["load.x7"]))
        rows.append(case.own_voltage("load.m6", "bus.m6", case.feeder.phases["line.x6"]))
    case.assert_holds_truth(
        rdm_pyomo.estimate(case.scenario(rows, phases=DOUBTED, lines="5%" if seed else None))
    )


@pytest.mark.parametrize(
    "kind", ["load", "generator", "delta", "lateral", "transformer", "delta transformer"]
)
def test_the_head_meter_proves_the_phase_of_one_element(tmp_path, kind):
    case = Case(tmp_path, 5, [kind], wrong=1)
    [(element, phase)] = case.feeder.phases.items()
    result = rdm_pyomo.estimate(case.scenario([*case.head(), (element, None, phase, "connected", 0, 1)]))
    assert possible(result, element) == phase
    case.assert_holds_truth(result)
    assert len(result.point) == len(result.bounds)


def test_few_unknown_phases_give_the_hull_of_their_assignments(tmp_path):
    case = Case(tmp_path, 2, ["lateral"], wrong=0)
    whole = bounds_of(rdm_pyomo.estimate(case.scenario([], phases="line.x1")))
    each = [
        bounds_of(rdm_pyomo.estimate(case.scenario([("line.x1", None, p, "connected", 1, 1)]))) for p in "abc"
    ]
    address = Address("bus.t1", None, "a", "v")
    hull = min(one[address][0] for one in each), max(one[address][1] for one in each)
    assert whole[address] == pytest.approx(hull, abs=1e-5)


def test_a_voltmeter_rules_phases_out_among_many(tmp_path):
    case = Case(tmp_path, 3, ["load"] * 4, wrong=2)
    case.feeder.lines.append("new load.big phases=1 bus1=t4.1 kv=7.2 kw=1500 kvar=500 model=1 vminpu=0.3")
    case.feeder.phases["load.x4"] = "a"
    case.path.write_text(case.feeder.script({**case.recorded, "load.x4": "b"}))
    (tmp_path / "true.dss").write_text(case.feeder.script())
    case.truth = opendss_truth(tmp_path / "true.dss")
    rows = [case.own_voltage("load.x4", "bus.t4", "a"), *case.head()[-3:]]
    result = rdm_pyomo.estimate(case.scenario(rows, phases="load.x*"))
    assert (possible(result, "load.x4"), possible(result, "load.x1")) == ("a", "abc")
    case.assert_holds_truth(result)


@pytest.mark.parametrize("labels", [("a", "b", "c"), ("ab", "bc", "ca")])
def test_the_order_of_a_meters_voltages(tmp_path, labels):
    case = Case(tmp_path, 4, ["load"] * 3, wrong=0)
    order = dict(zip(labels, (labels[1], labels[2], labels[0]), strict=True))
    rows = case.head() + [
        ("bus.t3", None, label, "v", *case.reading("bus.t3", None, true, "v", 1e-4)[-2:])
        for label, true in order.items()
    ]
    rows += [("vsource.source", None, phase, "v", 1.02, 1.02) for phase in "abc"]
    with pytest.raises(rdm_pyomo.ContradictionError):
        rdm_pyomo.estimate(case.scenario(rows))
    scenario = case.scenario(rows, phases="bus.t3", pseudo="0.1%")
    orders = SnapshotEstimator(scenario).bound().orders["bus.t3"]
    assert order in orders and len(orders) <= 2  # two of the three voltages may be all but equal
    result = rdm_pyomo.estimate(scenario)
    case.assert_holds_truth(result)
    assert len(result.point)


def test_the_model_has_the_phases(tmp_path):
    case = Case(tmp_path, 6, ["load"] * 3, wrong=0)
    rows = [("load.x1", None, "c", "connected", 0, 0)]
    model = rdm_pyomo.estimate(case.scenario(rows, phases="load.x*")).model
    model.on_b = pyo.Constraint(expr=model.connected["load.x1", "a"] == 0)
    model.least = pyo.Objective(expr=model.p["load.x1", "b"])
    pyo.SolverFactory("highs").solve(model)
    true = case.truth[Address("load.x1", None, case.feeder.phases["load.x1"], "p")]
    assert model.connected["load.x1", "b"].value == pytest.approx(1)
    assert pyo.value(model.least) == pytest.approx(0.98 * true, rel=1e-3)


def test_readings_that_fit_no_assignment_are_contradictory(tmp_path):
    case = Case(tmp_path, 7, ["load"] * 4, wrong=1)
    rows = [("line.t1", 1, "total", "p", 9000, 9100)]
    with pytest.raises(rdm_pyomo.ContradictionError) as caught:
        rdm_pyomo.estimate(case.scenario(rows, phases="load.*"))
    assert "No assignment of the doubted phases" in caught.value.result.warnings[0]
    case.assert_holds_truth(rdm_pyomo.estimate(case.scenario(rows, phases="load.*"), set_aside=True))


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([("load.mill", None, "a", "connected", 1, 1)], "for a single-phase load"),
        ([("load.m2", None, "a", "connected", 1, 1)], "takes the phase of line.x2"),
        ([("load.x1", None, "ab", "connected", 1, 1)], "one of a, b, c, not 'ab'"),
        ([("load.x1", None, "", "connected", 1, 1)], "needs a phase"),
        ([("load.x1", None, "a", "connected", 0.5, 1)], "must be 1"),
        ([("load.x1", None, phase, "connected", 1, 1) for phase in "ab"], "exactly one"),
        ([("load.x1", None, phase, "connected", 0, 0) for phase in "abc"], "exactly one"),
    ],
)
def test_a_wrong_row_is_explained(tmp_path, rows, cause):
    with pytest.raises(InputError, match=cause):
        rdm_pyomo.estimate(Case(tmp_path, 1, ["load", "lateral"], wrong=0).scenario(rows))


def test_a_pattern_reaches_the_lateral_of_a_load_or_says_that_it_doubts_nothing(tmp_path):
    case = Case(tmp_path, 1, ["lateral"], wrong=0)
    with pytest.raises(InputError, match="phases: unknown element 'lod"):
        rdm_pyomo.estimate(case.scenario([], phases="lod.*"))
    assert "changes nothing" in rdm_pyomo.estimate(case.scenario([], phases="load.mill")).warnings[-1]
    result = rdm_pyomo.estimate(case.scenario([], phases="load.*"))
    assert possible(result, "line.x1") == "abc"
    assert any("doubts line.x1 too" in warning for warning in result.warnings)


def test_a_change_follows_a_moved_load_and_holds_on_every_phase(tmp_path):
    case = Case(tmp_path, 8, ["load", "load", "load", "load"], wrong=4)
    scenario = case.scenario(case.connections()[:1], phases="load.x*")
    change = pd.DataFrame({"element": ["load.x1", "load.x2"], "quantity": "p", "value": 500})
    case.feeder.lines += ["load.x1.kw=500", "load.x2.kw=500"]
    for name in ("x1", "x2"):
        kvar = case.truth[Address(f"load.{name}", None, case.feeder.phases[f"load.{name}"], "q")]
        case.feeder.lines.append(f"load.{name}.kvar={kvar}")
    (tmp_path / "after.dss").write_text(case.feeder.script())
    case.truth = opendss_truth(tmp_path / "after.dss")
    case.assert_holds_truth(rdm_pyomo.estimate(scenario, change=change))


STREET = """\
new circuit.c basekv=0.4 bus1=s r1=0.001 x1=0.001 r0=0.001 x0=0.001
new linecode.k nphases=3 r1=0.3 x1=0.1 r0=0.6 x0=0.2 c1=0 c0=0 units=km
new line.main bus1=s bus2=m linecode=k length=0.3 units=km
new load.home bus1=m.1 phases=1 kv=0.23 kw=10 kvar=2 vminpu=0.5 vmaxpu=1.5
{}
set voltagebases=[0.4]
calcvoltagebases
solve
"""
SPUR = "new line.spur bus1=m bus2=d linecode=k length=0.1 units=km\n"
LATERAL = """\
new line.lateral{1} bus1={0}.{1} bus2=e{1}.{1} phases=1 r1=0.003 x1=0.001 c1=0 c0=0
new load.far{1} bus1=e{1}.{1} phases=1 kv=0.23 kw=40 kvar=8 vminpu=0.5 vmaxpu=1.5
"""


def assert_wider_doubt_holds_the_homes(path, rows=None, prior=None):
    def estimate(phases):
        scenario = rdm_pyomo.read_scenario(path, rows, phases=phases, pseudo="1%")
        return rdm_pyomo.estimate(replace(scenario, prior=prior or scenario.prior))

    every, address = estimate("load.*"), Address("bus.m", None, "b", "v")
    (lower, upper), (least, most) = bounds_of(every)[address], bounds_of(estimate("load.home"))[address]
    assert lower <= least + 1e-5 and most - 1e-5 <= upper
    assert possible(every, "load.home") == "abc"


@pytest.mark.parametrize("dead", ["new load.far bus1=d.1 phases=1 kv=0.23 kw=5", LATERAL.format("d", 1)])
def test_a_de_energised_element_rules_nothing_out(tmp_path, dead):
    (tmp_path / "street.dss").write_text(STREET.format(SPUR + dead))
    opened = pd.DataFrame([("line.spur", None, "", "closed", 0, 0)], columns=COLUMNS)
    assert_wider_doubt_holds_the_homes(tmp_path / "street.dss", opened)


def test_the_prior_need_not_hold_without_the_laterals(tmp_path):
    solar = "new generator.farm bus1=m phases=3 kv=0.4 kw=120 kvar=0 vmaxpu=1.5\n"
    laterals = "".join(LATERAL.format("m", node) for node in (1, 2, 3))
    (tmp_path / "street.dss").write_text(STREET.format(solar + laterals))
    assert_wider_doubt_holds_the_homes(tmp_path / "street.dss", prior=Prior(0.9, 1.05))


def test_an_allocation_does_not_confirm_the_recorded_phases(tmp_path):
    (tmp_path / "street.dss").write_text(
        STREET.format("new load.small bus1=m.2 phases=1 kv=0.23 kw=2 kvar=0.4")
    )
    swapped = [("line.main", 1, phase, "p", kw - 0.05, kw + 0.05) for phase, kw in (("a", 2), ("b", 10.25))]
    rows = pd.DataFrame(swapped, columns=COLUMNS)
    scenario = rdm_pyomo.read_scenario(tmp_path / "street.dss", rows, phases="load.*", allocate=True)
    result = rdm_pyomo.estimate(scenario)
    assert "b" in possible(result, "load.home") and "a" in possible(result, "load.small")


def test_the_point_needs_no_estimate_of_its_own(tmp_path, monkeypatch):
    def noted(task):
        scenarios.append(task.scenario)
        return fixed_point(task)

    scenarios = []
    monkeypatch.setattr("rdm_pyomo.estimation.estimator.fixed_point", noted)
    case = Case(tmp_path, 1, ["load"] * 4, wrong=0)
    voltage = case.reading("bus.t0", None, "a", "v", 0.001)
    result = rdm_pyomo.estimate(case.scenario([voltage], phases="load.x*"))
    assert all(each.is_split for each in scenarios)
    point = result.point.set_index(["element", "phase", "quantity"]).value
    for name, phase in case.feeder.phases.items():
        assert point[name, phase, "connected"] == 1
    for phase in "abc":
        true = case.truth[Address("bus.t4", None, phase, "v")]
        assert point["bus.t4", phase, "v"] == pytest.approx(true, abs=1e-4)
