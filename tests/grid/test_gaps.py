"""A missing reading makes bounds wider, never surer."""

import pytest
from support.exports import feeder, read

from rdm_pyomo import estimate, read_scenario
from rdm_pyomo.formats.dat import dat_text

ENDS = "time,element,terminal,phase,quantity,lower,upper"
OTHER = "line.trunk,1,a,i,0,999"


def table(*rows):
    """Each row is a quarter-hour from 09:00; None has only a reading that tells nothing."""
    return "|".join(
        [ENDS, *(f"2025-03-14 {9 + k // 4}:{15 * (k % 4):02},{row or OTHER}" for k, row in enumerate(rows))]
    )


def stand_ins(scenario, number=1):
    rows = scenario.at(scenario.series.times[number]).measurements
    return {str(row.address): (row.lower, row.upper) for row in rows if row.place is None}


def farm(value):
    return f"load.farm,,b,p,{value},{value}"


def test_a_leg_holds_its_readings_before_and_after(tmp_path):
    scenario = read(tmp_path, table(farm(480), None, farm(500), farm(490)))
    assert stand_ins(scenario) == {"load.farm phase b p": (430, 550)}
    assert stand_ins(scenario, 0) == {}
    assert "load.farm" in scenario.at(scenario.series.times[1]).assumptions[0]


def test_a_long_gap_holds_all_the_readings_and_their_largest_change(tmp_path):
    scenario = read(tmp_path, table(farm(100), farm(300), None, None, None, farm(310)))
    assert stand_ins(scenario, 3) == {"load.farm phase b p": (-100, 510)}


def test_one_reading_alone_holds_the_files_value_too(tmp_path):
    assert stand_ins(read(tmp_path, table(farm(400), None))) == {"load.farm phase b p": (110, 440)}


@pytest.mark.parametrize("now", ["load.farm,,total,p,1,2", "bus.farm,,b,p,1,2"])
def test_a_stand_in_gives_way_to_a_reading(tmp_path, now):
    assert "load.farm phase b p" not in stand_ins(read(tmp_path, table(farm(400), now, farm(400))))


def test_a_tap_and_a_switch(tmp_path):
    taps = table("transformer.main,2,,tap,1,1", None, "transformer.main,2,,tap,1.05,1.05")
    assert stand_ins(read(tmp_path, taps)) == {"transformer.main terminal 2 tap": pytest.approx((0.95, 1.1))}
    for before, after, expected in ((1, 0, (0, 1)), (0, 0, (0, 0))):
        states = table(f"line.spur,,,closed,{before},{before}", None, f"line.spur,,,closed,{after},{after}")
        assert stand_ins(read(tmp_path, states)) == {"line.spur closed": expected}


def test_a_source_is_free_between_two_violations(tmp_path):
    low = "bus.grid,,a,v,0.87,0.88"
    scenario = read(tmp_path, table(low, None, low))
    assert stand_ins(scenario) == {f"vsource.source phase {p} v": pytest.approx((0.85, 1.1)) for p in "abc"}
    bounds = estimate(scenario.at(scenario.series.times[1]), elements="bus.grid", quantities="v").bounds
    assert (bounds.lower < 0.87).all() and (bounds.upper > 1.05).all()


def test_a_voltage_meter_with_no_good_reading_leaves_the_source_free(tmp_path):
    scenario = read(
        tmp_path, "element,phase,quantity,value,tolerance|bus.grid,a,v,NaN,1%|load.farm,b,p,150,1%"
    )
    assert [(row.lower, row.upper) for row in scenario.measurements[1:]] == [pytest.approx((0.9, 1.1))] * 3
    assert feeder().measurements == () and "is free" in scenario.assumptions[0]


def test_gaps_and_empty_times_survive_convert(tmp_path):
    scenario = read(tmp_path, table(farm(480), "load.farm,,b,p,,", farm(500), "bus.grid,,a,v,1,1"))
    (tmp_path / "a.dat").write_text(dat_text(scenario), encoding="utf-8")
    again = read_scenario(tmp_path / "a.dat")
    assert again.series.times == scenario.series.times
    assert [stand_ins(again, k) for k in range(4)] == [stand_ins(scenario, k) for k in range(4)]
    assert len(stand_ins(again)) == 4


def test_stamps_of_one_scan_are_joined_or_warned_of(tmp_path):
    scan = f"{ENDS}|2025-03-14 09:00:01,bus.grid,,a,v,0.96,0.97|2025-03-14 09:00:04,{farm(250)}"
    assert "--every 1min" in read(tmp_path, scan).warnings[0]
    joined = read(tmp_path, scan, every="1min")
    assert (joined.series.times, joined.warnings) == (("2025-03-14T09:00:00",), ())
    assert len(joined.at("2025-03-14T09:00:00").measurements) == 2
