"""Taps and impedances that are not the file's: found when they are doubted, and blamed when they are not."""

from dataclasses import replace

import pytest
from support.faults import findings_of, row
from support.random_feeders import opendss_truth
from support.scripts import small_feeder

import rdm_pyomo
from rdm_pyomo.grid.measurement import Address

REGULATOR = """\
edit load.base vminpu=0.5 vmaxpu=2
new transformer.reg buses=[a b] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1 taps=[1 1.0125]
new regcontrol.reg transformer=reg winding=2 enabled=no
new line.spur bus1=b bus2=c r1=2 x1=1 r0=2 x0=1 c1=0 c0=0 length=1
new load.far bus1=c kv=12.47 kw=3000 kvar=0 vminpu=0.5 vmaxpu=2
"""


def misread(folder, edit):
    """The file's scenario, with fine voltage meters that read the edited circuit."""
    scenario = rdm_pyomo.read_scenario(small_feeder(folder, REGULATOR), pseudo="0.1%")
    truth = opendss_truth(small_feeder(folder, REGULATOR + edit))
    sites = [Address(f"bus.{bus}", None, phase, "v") for bus in "sbc" for phase in "abc"]
    rows = (row(f"{a.element},{a.phase},v", truth[a] - 2e-4, truth[a] + 2e-4) for a in sites)
    return replace(scenario, measurements=tuple(rows))


@pytest.mark.parametrize(
    ("edit", "element", "cure", "doubt", "finding"),
    [
        (
            "edit transformer.reg wdg=2 tap=1.025",
            "transformer.reg",
            "--taps 2, or the row transformer.reg,2,,tap,1.0125,1.025",
            {"taps": 2},
            "is pinned to one step, 1.025, where the file has 1.0125",
        ),
        (
            "edit line.spur r1=2.16 r0=2.16",
            "line.spur",
            "--lines 10%",
            {"lines": 0.1},
            "differ from 1, and so from the file: line.spur r_factor",
        ),
    ],
)
def test_the_cure_is_named_and_then_the_parameter_is_found(tmp_path, edit, element, cure, doubt, finding):
    scenario = misread(tmp_path, edit)
    first, *others = findings_of(scenario).diagnosis.suspects
    assert (first.row.address.element, first.hint, others) == (element, f"give {cure}", [])
    assert finding in " ".join(str(rdm_pyomo.estimate(replace(scenario, **doubt))).split())


def test_a_fixed_tap_that_does_alone_is_named_without_the_regulator_before_it(tmp_path):
    feeder = REGULATOR + (
        "new transformer.shop buses=[c d] kvs=[12.47 0.48] kvas=[500 500] xhl=2\n"
        "set voltagebases=[12.47 0.48]\ncalcvoltagebases\n"
    )
    scenario = rdm_pyomo.read_scenario(small_feeder(tmp_path, feeder), pseudo="0.1%")
    truth = opendss_truth(small_feeder(tmp_path, feeder + "edit transformer.shop wdg=1 tap=1.025"))
    reaches = {"s": 2e-4, "b": 2e-3, "d": 2e-4}
    sites = {Address(f"bus.{bus}", None, phase, "v"): reaches[bus] for bus in reaches for phase in "abc"}
    rows = (row(f"{a.element},{a.phase},v", truth[a] - x, truth[a] + x) for a, x in sites.items())
    first = findings_of(replace(scenario, measurements=tuple(rows))).diagnosis.suspects[0]
    assert first.hint == "give the row transformer.shop,1,,tap,1,1.025"


def test_the_verdicts_say_what_was_taken_as_exact(tmp_path):
    scenario = misread(tmp_path, "")
    exact, doubted = (" ".join(str(rdm_pyomo.estimate(replace(scenario, taps=k))).split()) for k in (0, 1))
    assert "use --lines 10%, --taps 1 and closed rows" in exact
    assert "use --lines 10% and closed rows" in doubted


def test_a_doubted_tap_is_the_chief_cause_of_the_width_behind_it(tmp_path):
    scenario = rdm_pyomo.read_scenario(small_feeder(tmp_path, REGULATOR), taps=2)
    first = rdm_pyomo.estimate(scenario).contributions("bus.b,a,v").iloc[0]
    assert (first.element, first.quantity, first.kind) == ("transformer.reg", "tap", "network")
