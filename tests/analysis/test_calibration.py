"""Calibration of a simulated street, which is given one fault of each kind. OpenDSS supplies the truth."""

import json

import numpy as np
import pandas as pd
import pytest

from rdm_pyomo import InputError, calibrate, estimate, read_scenario
from rdm_pyomo.analysis.calibration.corrections import Either, Relabelling, Rescaling, tolerance_share
from rdm_pyomo.cli import main
from rdm_pyomo.grid.measurement import Address, Measurement
from tests.support.streets import HOMES, simulate

WRONG_RECORD = "edit load.h4 bus1=n2.1"  # it is truly on phase b


def calibrated(street, cable_types=False, **doubts):
    result = calibrate(read_scenario(**street.save(), **doubts), cable_types=cable_types, workers=1)
    assert result.status == "ok"
    for home in result.phases.itertuples():
        assert HOMES[home.element.removeprefix("load.")][1] in home.possible
    return result


def found(result):
    return list(result.findings[["element", "kind", "proved"]].itertuples(index=False, name=None))


def learnt_range(result, element, quantity):
    [ends] = result.learnt.query("element == @element and quantity == @quantity")[["lower", "upper"]].values
    return ends


def test_a_healthy_street_has_no_finding(tmp_path):
    result = calibrated(simulate(tmp_path), phases="load.*", lines="5%")
    assert found(result) == []
    assert (result.phases.possible == result.phases.recorded).all()
    factors = result.learnt.query("quantity != 'connected'")
    assert len(factors) == 9 and (factors.lower <= 1).all() and (factors.upper >= 1).all()
    assert any("same at every time" in sentence for sentence in result.summary["assumptions"])


def test_a_wrong_phase_is_found_though_the_user_did_not_doubt_it(tmp_path):
    result = calibrated(simulate(tmp_path, records=WRONG_RECORD))
    assert found(result) == [("load.h4", "phase", True)]
    assert "<circle" in result.plot().svg and "proved bounds" in result.plot("readings").svg


def test_a_home_that_was_reconnected_is_proved_on_its_new_phase(tmp_path):
    before = simulate(tmp_path, truth=WRONG_RECORD)
    street = simulate(tmp_path)
    street.readings.iloc[:8] = before.readings.iloc[:8]
    result = calibrated(street, phases="load.*")
    assert found(result) == [("load.h4", "phase", False)]
    assert "moved from phase a to b" in result.findings.text[0]
    assert result.phases.set_index("element").possible["load.h4"] == "b"


def test_a_wrong_scale_is_corrected_within_the_new_tolerance(tmp_path):
    street = simulate(tmp_path)
    street.readings[["heada_p", "heada_q"]] *= 1.5
    result = calibrated(street)
    assert found(result) == [("line.head", "scale", True)]
    tags = result.tags.set_index("tag")
    percent = float(tags.tolerance["heada_p"].partition("%")[0])
    assert abs(float(tags.scale["heada_p"]) * 1.5 - 1) < (percent - 1) / 100 < 0.05
    assert tags.scale["headb_p"] == ""


def test_a_voltmeter_in_the_wrong_order_does_not_move_the_homes(tmp_path):
    street = simulate(tmp_path)
    street.readings = street.readings.rename(columns={"n3a_v": "n3c_v", "n3c_v": "n3a_v"})
    result = calibrated(street, phases="load.*")
    assert found(result) == [("bus.n3", "order", True)]
    assert list(result.tags.set_index("tag").phase[["n3a_v", "n3b_v", "n3c_v"]]) == ["c", "b", "a"]


def test_only_the_faulty_meters_are_set_aside(tmp_path):
    street = simulate(tmp_path)
    street.readings["h5_v"] += np.random.default_rng(1).uniform(-8, 8, len(street.readings))
    street.readings["h2_v"] = street.readings.h2_v[0]
    result = calibrated(street)
    assert found(result) == [("load.h5", "conflict", True), ("load.h2", "frozen", False)]
    assert [each["element"] for each in result.summary["set_aside"]] == ["load.h5", "load.h2"]
    later = read_scenario(**street.save() | {"tags": result.tags})
    read = {row.address.element for row in later.series.extremes if row.address.quantity == "v"}
    assert read == {"bus.lv", "bus.n3", *(f"load.{home}" for home in HOMES if home not in ("h2", "h5"))}


def test_one_wild_reading_costs_only_that_reading(tmp_path):
    street = simulate(tmp_path)
    street.readings.loc[5, "h5_v"] += 15
    result = calibrated(street)
    assert found(result) == [("load.h5", "conflict", True)]
    assert "set aside at 1 time" in result.summary["rests_on"]
    assert (result.tags.element != "").all()


def test_unmetered_power_is_placed_on_its_bus_and_phase(tmp_path):
    hidden = "new load.hidden phases=1 bus1=n2.2 kv=0.231 kw=2 vminpu=0.5 vmaxpu=2"
    result = calibrated(simulate(tmp_path, truth=hidden))
    assert found(result) == [("bus.n2", "unexplained", True)]
    assert result.findings.phase[0] == "b"


def test_a_line_of_twice_the_length_is_found_and_narrowed(tmp_path):
    result = calibrated(simulate(tmp_path, truth="edit line.middle length=0.4"))
    assert found(result) == [("line.middle", "impedance", True)]
    lower, upper = learnt_range(result, "line.middle", "r_factor")
    assert 1.5 < lower <= 2 <= upper < 2.5


def test_a_cable_type_gives_its_factor_to_each_of_its_lines(tmp_path):
    street = simulate(tmp_path, records="edit line.head length=0.125\nedit line.middle length=0.1666667")
    result = calibrated(street, cable_types=True, lines="30%")
    assert ("linecode.thick", "impedance", True) in found(result)
    for line in ("line.head", "line.middle"):
        lower, upper = learnt_range(result, line, "r_factor")
        assert 1 < lower <= 1.2 <= upper


def test_a_tap_is_narrowed_about_the_truth(tmp_path):
    street = simulate(tmp_path, truth="edit transformer.t1 wdg=2 tap=1.05")
    files = street.save()
    rows = pd.DataFrame(
        [("transformer.t1", 2, "", "tap", 0.9, 1.1)]
        + [("vsource.source", None, phase, "v", 1.0, 1.03) for phase in "abc"],
        columns=[*Address._fields, "lower", "upper"],
    )
    files["measurements"] = [files["measurements"], rows]
    result = calibrate(read_scenario(**files), workers=1)
    assert found(result) == [("transformer.t1", "tap", True)]
    lower, upper = learnt_range(result, "transformer.t1", "tap")
    assert 1.04 < lower <= 1.05 <= upper < 1.06
    assert "<svg" in result.plot("taps").svg


def test_the_files_of_the_command_let_a_later_run_succeed(tmp_path, capsys):
    street = simulate(tmp_path, records=WRONG_RECORD)
    true_power = street.readings.h8_p[3]
    street.readings[["h8_p", "h8_q"]] *= -1
    network, readings, tags = street.save().values()
    out = tmp_path / "out"
    arguments = ["calibrate", network, "--measurements", readings, "--tags", tags, "--phases", "load.*"]
    assert main([*map(str, arguments), "--out", str(out), "--workers", "2"]) == 0
    assert "load.h4 is on phase b, and not on a as recorded" in capsys.readouterr().out

    findings = pd.read_csv(out / "findings.csv")
    assert findings[["element", "kind"]].values.tolist() == [["load.h8", "sign"], ["load.h4", "phase"]]
    assert set(pd.read_csv(out / "learnt.csv").note) == {
        "proved, with p and q of load.h8 phase a multiplied by -1"
    }
    assert json.loads((out / "summary.json").read_text())["phases"] == {"doubted": 9, "proved": 9}
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "load.h4: a → b" in page and "reading that misses its bounds" in page

    later = read_scenario(network, [readings, out / "learnt.csv"], tags=out / "tags.csv")
    [power] = (
        estimate(later.at(later.series.times[3]))
        .bounds.query("element == 'load.h8' and quantity == 'p'")
        .itertuples()
    )
    assert power.lower <= true_power * 1.01 and true_power * 0.99 <= power.upper


def test_it_says_what_it_needs(tmp_path):
    with pytest.raises(InputError, match="only one time"):
        calibrate(read_scenario(**simulate(tmp_path, times=1).save()))
    scenario = read_scenario(**simulate(tmp_path, times=2).save())
    with pytest.raises(InputError, match="add --lines"):
        calibrate(scenario, cable_types=True)
    result = calibrate(scenario, workers=1)
    assert "Nothing was in doubt" in str(result) and result.learnt.empty
    with pytest.raises(InputError, match="needs a phase that is in doubt"):
        result.plot()


def test_with_no_time_left_nothing_is_claimed(tmp_path):
    scenario = read_scenario(**simulate(tmp_path).save(), phases="load.*", lines="5%")
    result = calibrate(scenario, time_limit=0, workers=1)
    assert not result.summary["complete"] and "Nothing was found wrong" not in str(result)
    assert set(result.phases.possible) == {"abc"} and set(result.learnt.note) == {"not narrowed"}


@pytest.mark.parametrize("factor", [-1, 0.001, 2.5])
def test_a_rescaled_reading_has_the_interval_of_the_rescaled_value(factor):
    def interval(value):  # by hand, for a tolerance of 2% + 0.5
        return tuple(
            end / (1 + side * 0.02 * np.sign(end)) for end, side in ((value - 0.5, 1), (value + 0.5, -1))
        )

    address, values = Address("load.a", None, "a", "p"), (-30.0, 0.2, 7.0, 90.0)
    share = tolerance_share(*np.array([interval(value) for value in values]).T)
    correction = Rescaling((address,), factor, factor, (share,))
    for value in values:
        [row] = correction.readings(None, [Measurement(address, *interval(value))])
        assert (row.lower, row.upper) == pytest.approx(interval(factor * value))


def test_a_correction_that_is_a_hint_keeps_the_readings_as_given_too():
    a, b = (Address("bus.x", None, phase, "v") for phase in "ab")
    either = Either.of(Relabelling((a, b), (b, a)))
    rows = either.readings(None, [Measurement(a, 0.9, 0.91), Measurement(b, 1.0, 1.01)])
    assert [(row.address, row.lower, row.upper) for row in rows] == [(a, 0.9, 1.01), (b, 0.9, 1.01)]
    assert either.readings(None, [Measurement(a, 0.9, 0.91)]) == []  # it may be of either phase
