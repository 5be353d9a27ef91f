"""The long-lived estimator: each answer is that of a fresh estimate, whatever came before."""

import pandas as pd
import pytest

import rdm_pyomo
from rdm_pyomo import ContradictionError, Estimator, InputError
from rdm_pyomo.formats.examples import example_text

COLUMNS = ["element", "terminal", "phase", "quantity", "lower", "upper"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("live") / "ieee13.dat"
    path.write_text(example_text("ieee13"), encoding="utf-8")
    return path


@pytest.fixture(scope="module")
def reading(path):
    """Gives a table with one reading, to within 0.1% of the point estimate."""
    values = rdm_pyomo.estimate(rdm_pyomo.read_scenario(path), quantities="v,v_ll,i").point
    values = values.set_index(["element", "phase", "quantity"]).value

    def table(element, phase, quantity):
        value = values[element, phase, quantity]
        return pd.DataFrame([[element, None, phase, quantity, 0.999 * value, 1.001 * value]], columns=COLUMNS)

    return table


def test_an_answer_does_not_depend_on_earlier_calls(path, reading):
    first, second = reading("bus.675", "ab", "v"), reading("bus.634", "bc", "v")
    live = Estimator(rdm_pyomo.read_scenario(path, lines="5%"))
    answers = [live.estimate(table) for table in (first, second, None, first)]
    fresh = rdm_pyomo.estimate(rdm_pyomo.read_scenario(path, second, lines="5%"))
    pd.testing.assert_frame_equal(answers[0].bounds, answers[3].bounds, check_exact=True)
    pd.testing.assert_frame_equal(answers[0].point, answers[3].point, check_exact=True)
    pd.testing.assert_frame_equal(answers[1].bounds, fresh.bounds, check_exact=True)
    assert len(answers[2].bounds) == len(fresh.bounds) - 1


def test_a_call_that_fails_leaves_it_usable(path, reading):
    live, good = Estimator(rdm_pyomo.read_scenario(path), quantities="v"), reading("bus.675", "a", "v")
    before = live.estimate(good).bounds
    with pytest.raises(InputError, match=r"unknown element 'bus\.6755'"):
        live.estimate(good.assign(element="bus.6755"))
    with pytest.raises(ContradictionError):
        live.estimate(good.assign(lower=1.2, upper=1.21))
    pd.testing.assert_frame_equal(live.estimate(good).bounds, before, check_exact=True)


def test_readings_may_have_one_time_but_not_two(path, reading):
    live, table = Estimator(rdm_pyomo.read_scenario(path), quantities="v"), reading("bus.675", "a", "v")
    noon, later = table.assign(time="2025-03-01 12:00"), table.assign(time="2025-03-01 12:15")
    pd.testing.assert_frame_equal(live.estimate(noon).bounds, live.estimate(table).bounds)
    with pytest.raises(InputError, match="have 2 times"):
        live.estimate(pd.concat([noon, later]))
