"""Generators that hold their voltage, against OpenDSS's model 3."""

from dataclasses import replace

import pytest
from support.dat import saved
from support.faults import row, with_rows
from support.random_feeders import opendss_truth
from support.solutions import bounds_holding

from rdm_pyomo import InputError, read_scenario
from rdm_pyomo.estimation.estimator import run
from rdm_pyomo.formats.dat import dat_text
from rdm_pyomo.grid.measurement import Address, Measurement

SCRIPT = """\
new circuit.t basekv=132 bus1=a mvasc3=1e5 mvasc1=1e5
new line.ab bus1=a bus2=b r1=10 x1={x} r0=30 x0={x0} c1=0 c0=0
new load.city bus1=b kv=132 kw={kw} pf=0.95 vminpu=0.5
new generator.condenser bus1=b kv=132 kw=1 model=3 vpu={pu} maxkvar={most} minkvar={least} {more}
set voltagebases=[132] maxiterations=200
calcvoltagebases
"""
VOLTAGE, Q = ("bus.b", None, "a", "v"), ("generator.condenser", None, "a", "q")


def script(folder, scale=1.0, x=30, kw=60_000, pu=1.0, most=150_000, least=-50_000, more=""):
    path = folder / "holding.dss"
    path.write_text(SCRIPT.format(x=x, x0=3 * x, kw=kw * scale, pu=pu, most=most, least=least, more=more))
    return path


def solution(path):
    truth = opendss_truth(path).items()
    return {at: value for at, value in truth if at.quantity != "angle" and at.phase in ("a", "b", "c")}


def held_at_each_load(folder, **settings):
    """The bounds, once they are seen to hold OpenDSS's solutions from the lightest load to the heaviest."""
    bounds = bounds_holding(read_scenario(script(folder, **settings)), solution(script(folder, **settings)))
    for scale in (0.901, 1.099):
        for address, value in solution(script(folder, scale, **settings)).items():
            lower, upper = bounds.get(address, (value, value))
            assert lower - 1e-4 <= value <= upper + 1e-4, (scale, address)
    return bounds


@pytest.mark.parametrize("settings", [{}, {"x": 70, "kw": 120_000}])
def test_the_voltage_is_known_and_q_is_free(tmp_path, settings):
    assert held_at_each_load(tmp_path, **settings)[VOLTAGE] == pytest.approx((0.9998, 1.0002))


def test_a_delta_holds_the_voltage_between_phases(tmp_path):
    held_at_each_load(tmp_path, more="conn=delta")
    found = run(read_scenario(script(tmp_path, more="conn=delta"))).bounds_of(
        [Address("bus.b", None, "ca", "v")]
    )
    assert (found.lo[0], found.hi[0]) == pytest.approx((1, 1), abs=2e-4)


@pytest.mark.parametrize("limit", [{"most": 20_000}, {"most": 44_000}, {"least": 43_000}, {"least": 70_000}])
def test_at_or_near_a_limit_the_voltage_may_leave_on_that_side_only(tmp_path, limit):
    lower, upper = held_at_each_load(tmp_path, **limit)[VOLTAGE]
    assert (lower < 0.999 and upper < 1.0003) if "most" in limit else (lower > 0.9997 and upper > 1.001)
    assert upper - lower < 0.1


def test_q_follows_loads_that_are_read_far_from_the_file_s(tmp_path):
    truth = solution(script(tmp_path, 0.3))
    rows = [
        Measurement(address, value - 10, value + 10)
        for address, value in truth.items()
        if address.element == "load.city"
    ]
    lower, upper = bounds_holding(with_rows(read_scenario(script(tmp_path)), *rows), truth)[Q]
    assert upper - lower < 0.15 * truth[Q]


@pytest.mark.parametrize(
    ("element", "quantity"), [("bus.b", "v"), ("generator.condenser", "q"), ("line.ab", "q")]
)
def test_the_set_voltage_gives_way_to_readings(tmp_path, element, quantity):
    truth = solution(script(tmp_path, pu=1.04))
    rows = [
        Measurement(address, *sorted((0.999 * value, 1.001 * value)))
        for address, value in truth.items()
        if (address.element, address.quantity) == (element, quantity)
    ]
    source = [row(f"vsource.source,{phase},v", 1, 1) for phase in "abc"]
    scenario = with_rows(read_scenario(script(tmp_path)), *rows, *source)
    bounds_holding(scenario, truth)
    assert any("is not assumed" in warning for warning in run(scenario).warnings) == (element == "line.ab")


@pytest.mark.parametrize("error", [0, 9000])
def test_a_doubted_reading_of_q_brings_back_neither_the_guess_nor_the_set_voltage(tmp_path, error):
    truth = solution(script(tmp_path, pu=1.04))
    drawn = truth["load.city", None, "a", "q"] - truth[Q] + error
    rows = [row("bus.b,a,q", drawn - 10, drawn + 10), row("line.ab,a,p", 0, 10**5)]
    bounds_holding(replace(with_rows(read_scenario(script(tmp_path)), *rows), tolerate=1), truth)


def test_a_dat_file_keeps_the_set_voltage_and_checks_it(tmp_path):
    scenario = read_scenario(script(tmp_path))
    text = dat_text(scenario)
    converted = read_scenario(saved(tmp_path, text))
    assert converted.network == scenario.network
    assert any("generator.condenser is held" in sentence for sentence in run(converted).assumptions)
    with pytest.raises(InputError, match="kvar_min must not be above kvar_max"):
        read_scenario(saved(tmp_path, text.replace(" 50000\n", " -50000\n")))
