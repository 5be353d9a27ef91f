"""Each customer's hours, against results worked by hand."""

import pandas as pd
import pytest
from support.jobs import ROOT, TUTORIAL, write_readings

import rdm_pyomo
from rdm_pyomo.analysis.compliance.customers import Customers, CustomerVoltage, supplies
from rdm_pyomo.analysis.compliance.standards import standard_named
from rdm_pyomo.estimation.limits.verdicts import Item, Verdicts
from rdm_pyomo.grid.attachments import Attachment
from rdm_pyomo.grid.network import Bus, Leg, Network
from rdm_pyomo.grid.scenario import VoltageLimits
from rdm_pyomo.problem.service import Service

HOUR, WEEK = 3600, 7 * 86_400


def table(standard, nominal_volts, times):
    """`times` has each hour's start, and its bound in volts or else None."""
    customers = Customers(standard_named(standard), VoltageLimits())
    for start, volts in times:
        bound = volts and tuple(end / nominal_volts for end in volts)
        customers.add(
            {"load.home": CustomerVoltage(nominal_volts, bound, bound)} if volts else {}, start, HOUR
        )
    [row] = customers.rows()
    return dict(zip(customers.columns, row, strict=True))


def test_en_50160_judges_a_240_volt_network_against_230_volts_week_by_week():
    first_week = [(0, (254, 255)), (HOUR, (252, 254)), (2 * HOUR, (240, 241)), (3 * HOUR, None)]
    row = table("EN 50160", 240, [*first_week, (WEEK, (200, 206)), (WEEK + HOUR, (208, 210))])
    assert [row[f"hours_{name}"] for name in ("outside", "undecided", "within", "without_bounds")] == [
        2,
        1,
        2,
        1,
    ]
    assert (240 * row["limit_lower"], 240 * row["limit_upper"]) == pytest.approx((207, 253))
    assert (row["hours_outside_outer"], row["hours_undecided_outer"]) == (1, 1)
    assert (row["worst_week_percent_least"], row["worst_week_percent_most"]) == (50, 75)


@pytest.mark.parametrize(("nominal_volts", "outside"), [(120, 0), (7200, 1)])
def test_ansi_range_a_is_narrower_above_600_volts(nominal_volts, outside):
    row = table("ansi-c84.1", nominal_volts, [(0, (0.96 * nominal_volts, 0.97 * nominal_volts))])
    assert (row["hours_outside"], row["hours_outside_outer"]) == (outside, 0)


@pytest.mark.parametrize(
    ("nodes", "phases", "verdict"),
    [
        ([1], {}, "violated"),
        ([2], {}, "within"),
        ([1, 2], {}, "violated"),
        ([2], {Attachment("load.x", "1", (2, 0), ("a", "b")): ("a", "b")}, "undecided"),
    ],
)
def test_a_customer_is_judged_on_its_own_phases_and_on_any_that_it_may_be_on(nodes, phases, verdict):
    bounds = {"a": (1.06, 1.07), "b": (1.0, 1.01)}
    items = [Item("bus.1", None, phase, "v", *ends, 0.95, 1.05, None) for phase, ends in bounds.items()]
    services = {("bus.1", phase): Service("1", node, 0, phase, 1.0) for node, phase in enumerate("ab", 1)}
    network = Network(50, (Bus("1", 0.4),), (), legs=tuple(Leg("x", "1", (node, 0), 1, 0) for node in nodes))
    supply = supplies(Verdicts(VoltageLimits(), items, [], services, 0, 0), network, phases)["load.x"]
    assert (supply.verdict((0.95, 1.05)), round(supply.nominal_volts)) == (verdict, 231)


@pytest.mark.parametrize(
    ("step", "of_means", "words"),
    [(1800, True, "cannot show compliance"), (600, False, "of instants"), (60, True, "may be too many")],
)
def test_what_the_time_step_cannot_show_is_said(step, of_means, words):
    standard = standard_named("en50160")
    assert words in next(standard.cannot_show(step, WEEK, of_means))
    assert len(list(standard.cannot_show(600, WEEK, of_means=True))) == 1


def test_a_series_writes_the_table_and_refuses_an_unknown_standard(tmp_path):
    scenario = rdm_pyomo.read_scenario(TUTORIAL, write_readings(tmp_path / "readings.csv", (135, 136, 137)))
    with pytest.raises(rdm_pyomo.InputError, match="use en50160 or ansi"):
        rdm_pyomo.estimate_series(scenario, tmp_path, standard="iec")
    result = rdm_pyomo.estimate_series(scenario, tmp_path, quantities="v", standard="en50160", workers=1)
    farm = result.customers.set_index("element").loc["load.farm"]
    voltages = result.bounds.query("element == 'bus.farm'")
    assert (farm.hours_within, farm.hours_outside) == (3, 0)
    assert (farm.lowest, farm.highest) == pytest.approx((voltages.lower.min(), voltages.upper.max()))
    for text in (" ".join(repr(result).split()), (tmp_path / "report.html").read_text(encoding="utf-8")):
        assert "covers only 3 hours" in text


@pytest.mark.parametrize("doubt", ["moved", "unknown"])
def test_a_home_whose_service_line_is_on_another_phase_keeps_its_row(tmp_path, doubt):
    estate = ROOT / "data/estate"
    times = ("time", "2026-06-17 12:00", "2026-06-17 12:30")
    for name in ("homes.csv", "substation.csv"):
        lines = (estate / name).read_text().splitlines(keepends=True)
        (tmp_path / name).write_text("".join(line for line in lines if any(time in line for time in times)))
    rows = [
        "element,phase,quantity,lower,upper",
        "line.service5,c,connected,1,1",
        "line.service10,b,connected,1,1",
    ]
    rows.append("line.service15,a,connected,1,1" if doubt == "moved" else "line.service15,a,connected,0,1")
    (tmp_path / "phases.csv").write_text("\n".join(rows))
    scenario = rdm_pyomo.read_scenario(
        estate / "network.dss", sorted(tmp_path.glob("*.csv")), tags=estate / "tags.csv", lines="5%"
    )
    customers = rdm_pyomo.estimate_series(scenario, tmp_path / "out", quantities="v", workers=1).customers
    truth = pd.read_csv(estate / "truth.csv").query("time in @times").groupby("element").true
    assert len(customers) == 18
    for row in customers.itertuples():
        true = truth.get_group(row.element.replace("load", "bus"))
        assert true.min() - 0.02 < row.lowest <= true.min() <= true.max() <= row.highest < true.max() + 0.02
