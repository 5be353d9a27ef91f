"""A verdict that rests on something which nobody stated says so, wherever it is shown."""

from dataclasses import replace

import pandas as pd
import pytest
from support.faults import bundled, row, with_rows
from support.scripts import small_feeder

import rdm_pyomo

FEEDER = """\
new linecode.plain r1=0.1 x1=0.1
new linecode.rated r1=0.1 x1=0.1 normamps=400
new transformer.t buses=[a b] kvs=[12.47 12.47] kvas=[5000 5000] xhl=1
new line.bare bus1=b bus2=c r1=0.1 x1=0.1
new line.coded bus1=c bus2=d linecode=plain
new line.by_code bus1=d bus2=e linecode=rated
new line.by_itself bus1=e bus2=f linecode=plain normamps=400
new line.other bus1=f bus2=g r1=0.1 x1=0.1 normamps=250
new load.far bus1=g kv=12.47 kw=300 kvar=0
"""
DEFAULT_RATING, TAP = "OpenDSS's default rating of 400 A", "the file's tap of transformer.t"


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    return rdm_pyomo.read_scenario(small_feeder(tmp_path_factory.mktemp("feeder"), FEEDER))


def grounds(result):
    return dict(zip(result.verdicts.element, result.verdicts.rests_on.fillna(""), strict=True))


def test_only_a_rating_that_the_script_leaves_out_is_called_a_default(scenario):
    found = grounds(rdm_pyomo.estimate(scenario))
    assert found["line.bare"] == found["line.coded"] == DEFAULT_RATING
    assert found["line.by_code"] == found["line.by_itself"] == found["line.other"] == ""


def test_a_tap_is_named_behind_its_transformer_until_it_has_a_row(scenario):
    found = grounds(rdm_pyomo.estimate(scenario))
    assert (found["bus.a"], found["bus.b"], found["bus.g"]) == ("", TAP, TAP)
    tap = row("transformer.t,,tap", 0.99, 1.01)
    tap = replace(tap, address=tap.address._replace(terminal=2))
    assert grounds(rdm_pyomo.estimate(with_rows(scenario, tap)))["bus.g"] == ""


def test_the_terminal_the_table_and_the_report_all_say_it(scenario, tmp_path):
    result = rdm_pyomo.estimate(scenario)
    result.save(tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8").replace("&#x27;", "'")
    for words in (DEFAULT_RATING, TAP):
        assert words in " ".join(str(result).split()) and words in page
        assert words in set(pd.read_csv(tmp_path / "verdicts.csv").rests_on)


@pytest.mark.parametrize("is_mean", [False, True])
def test_a_verdict_on_means_says_that_it_is_about_means(is_mean):
    reading = replace(row("load.farm,b,p", 130, 150), is_mean=is_mean)
    result = rdm_pyomo.estimate(with_rows(bundled("tutorial"), reading))
    assert ("are about means" in " ".join(str(result).split())) == is_mean
    assert (result.verdicts.about == "interval means").all() == is_mean
