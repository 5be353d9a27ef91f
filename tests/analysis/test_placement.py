from dataclasses import replace

import pandas as pd
import pytest
from support.faults import bundled, row, spoilt, with_rows

from rdm_pyomo import ContradictionError, InputError, estimate, place, read_scenario
from rdm_pyomo.cli import main
from rdm_pyomo.formats.examples import example_text
from rdm_pyomo.grid.measurement import Address, Measurement

# Two spurs from a stiff bus. Nearly all the doubt is in the load at the end of the long one.
SPURS = """\
new circuit.spurs bus1=hub basekv=7.2 phases=1 r1=0 x1=0.01 r0=0 x0=0.01
new line.short bus1=hub.1 bus2=near.1 phases=1 rmatrix=[0.5] xmatrix=[0.5] cmatrix=[0] normamps=72
new line.long bus1=hub.1 bus2=middle.1 phases=1 rmatrix=[2] xmatrix=[1] cmatrix=[0]
new line.tail bus1=middle.1 bus2=far.1 phases=1 rmatrix=[2] xmatrix=[1] cmatrix=[0]
new load.near bus1=near.1 phases=1 kv=7.2 kw=450 kvar=0 vminpu=0.5
new load.middle bus1=middle.1 phases=1 kv=7.2 kw=100 kvar=0 vminpu=0.5
new load.far bus1=far.1 phases=1 kv=7.2 kw=200 kvar=0 vminpu=0.5
set voltagebases=[12.47]
calcvoltagebases
"""


@pytest.fixture(scope="module")
def spurs(tmp_path_factory):
    path = tmp_path_factory.mktemp("spurs") / "spurs.dss"
    path.write_text(SPURS)
    return with_rows(read_scenario(path, pseudo=0.5), row("vsource.source,a,v", 1, 1))


def mean_width(result):
    voltages = result.bounds.query("quantity == 'v' and element.str.startswith('bus.')")
    return (voltages.upper - voltages.lower).mean()


def read_at_the_point(scenario, result, placed, share):
    rows = []
    for each in placed.merge(result.point).astype(object).itertuples():
        address = Address(
            each.element, None if pd.isna(each.terminal) else each.terminal, each.phase, each.quantity
        )
        rows.append(Measurement(address, *sorted((each.value / (1 + share), each.value / (1 - share)))))
    return estimate(with_rows(scenario, *rows))


def test_the_choice_is_the_best_of_all_and_its_width_is_that_of_a_solve(spurs):
    result = place(spurs, 1, tolerance="0.05%")
    sites = result.point.query("quantity == 'v' and element.str.startswith('bus.')").iloc[:, :4]
    widths = {
        name: mean_width(read_at_the_point(spurs, result, site, 0.0005))
        for name, site in sites.groupby("element")
    }
    [chosen] = result.placement.itertuples()
    assert chosen.element == min(widths, key=widths.get)
    assert chosen.width == pytest.approx(widths[chosen.element], rel=0.03)


def test_the_goal_of_verdicts_goes_to_the_line_that_may_be_overloaded(spurs):
    assert place(spurs, 1, "i").placement.element[0] != "line.short"
    result = place(spurs, 1, "i", goal="verdicts")
    assert list(result.verdicts.query("verdict == 'undecided'").element) == ["line.short"]
    assert result.placement[["element", "undecided"]].values.tolist() == [["line.short", 0]]
    assert set(read_at_the_point(spurs, result, result.placement, 0.01).verdicts.verdict) == {"within"}


def test_a_wattmeter_has_two_rows_and_each_meter_narrows(spurs):
    placement = place(spurs, 2, "pq").placement
    assert list(placement.quantity) == ["p", "q", "p", "q"]
    # After that, the long spur's loads leave 50 kW over 2 Ω in doubt; the other has 225 over 0.5.
    assert list(placement.element[::2]) == ["line.long", "line.short"]
    assert placement.width[0] == placement.width[1] > placement.width[2]


def test_the_prediction_knows_that_a_first_voltage_meter_frees_the_source(spurs):
    scenario = replace(spurs, measurements=())
    result = place(scenario, 2)
    solved = read_at_the_point(scenario, result, result.placement, 0.002)
    assert result.placement.width[1] == pytest.approx(mean_width(solved), rel=0.05)
    assert "source's voltage as exact" in " ".join(str(result).split())


def test_an_uncertain_network_and_an_unknown_switch_count(spurs):
    """Only a meter at the end of the short spur, whose voltage is well known, can show that it is fed."""
    scenario = with_rows(
        replace(spurs, lines=0.1), Measurement(Address("line.short", None, "", "closed"), 0, 1)
    )
    result = place(scenario, 1)
    assert mean_width(result) > 0.2
    assert result.placement.element[0] == "bus.near"
    solved = read_at_the_point(scenario, result, result.placement, 0.002)
    assert result.placement.width[0] == pytest.approx(mean_width(solved), rel=0.03)


@pytest.mark.parametrize(
    "text",
    [
        "bus.HUB\r\n\r\nbus.n*\r\n",
        '\ufeffPhase;Element;Note\na;"bus.hub";x\n;bus.near;\n',
        "bus.hub,a\nbus.near,\n",
    ],
)
def test_only_allowed_sites_are_chosen(spurs, text, tmp_path):
    (path := tmp_path / "sites.csv").write_text(text, encoding="utf-8", newline="")
    assert list(place(spurs, 2, sites=path).placement.element) == ["bus.near", "bus.hub"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"sites": "bus.far,bus.farr"}, "sites: unknown element 'bus.farr'; the nearest is 'bus.far'"),
        ({"sites": ["line.long"]}, "kind v goes at a bus, not at line.long"),
        ({"sites": "bus.far", "count": 2}, "2 meters cannot be placed"),
        ({"sites": []}, "the list is empty"),
        ({"sites": "missing.csv"}, "missing.csv: no such file"),
        ({"count": 0}, "1 or more, not 0"),
        ({"kind": "p"}, "unknown kind 'p'; use one of v, i, pq"),
        ({"tolerance": "-1%"}, "negative"),
        ({"time": "2025-01-01"}, "no measurement has a time"),
    ],
)
def test_a_wrong_plan_is_refused(spurs, options, cause):
    with pytest.raises(InputError, match=cause):
        place(spurs, **options)


def test_a_file_of_sites_may_have_any_name_but_no_other_terminal(spurs, tmp_path):
    (path := tmp_path / "sites").write_text("element,terminal\nline.x,2\n")
    with pytest.raises(InputError, match="line 2: a new meter goes at terminal 1 of a branch, not at 2"):
        place(spurs, kind="i", sites=str(path))


def test_contradictory_readings_are_diagnosed_instead():
    with pytest.raises(ContradictionError):
        place(spoilt(bundled("tutorial"), 3, "line.spur,b,p"))


def test_the_command_plans_for_one_time_and_draws_the_meters(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "t.dat").write_text(example_text("tutorial"), encoding="utf-8")
    rows = "".join(f"2025-01-01 0{k}:00,load.farm,b,p,100,180\n" for k in (1, 2))
    (tmp_path / "day.csv").write_text(f"time,element,phase,quantity,lower,upper\n{rows}")
    assert main(["place", "t.dat", "--measurements", "day.csv", "--count", "2", "--out", "out"]) == 0
    assert "only the readings of 2025-01-01T02:00" in capsys.readouterr().out
    placement = pd.read_csv("out/placement.csv")
    assert list(placement.columns[:5]) == [*Address._fields, "width"]
    assert f"2: {placement.width[1]:.5f} pu" in (tmp_path / "out" / "report.html").read_text("utf-8")
    assert main(["solve", "t.dat", "--out", "out"]) == 0
    assert not (tmp_path / "out" / "placement.csv").exists()
