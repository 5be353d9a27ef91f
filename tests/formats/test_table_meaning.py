"""Columns and cells that change what a measurement table's row means."""

import opendssdirect as dss
import pytest
from support.exports import middles, read, refusal, written

from rdm_pyomo import estimate, read_scenario

VALUES = "element,phase,quantity,value,tolerance"
FARM = "load.farm,b,p"


def untimed(scenario):
    return [(str(row.address), round((row.lower + row.upper) / 2, 6)) for row in scenario.measurements]


@pytest.mark.parametrize(
    ("heading", "value", "cell"),
    [
        ("uom", 0.3, "MW"),
        ("Einheit", 0.3, "MW"),
        ("x", 0.3, "MW"),
        ("multiplier", 7.5, 40),
        ("CT ratio", 7.5, 40),
    ],
)
def test_a_unit_or_a_multiplier_is_read(tmp_path, heading, value, cell):
    scenario = read(tmp_path, f"{VALUES},{heading}|{FARM},{value},0,{cell}")
    assert (untimed(scenario), scenario.warnings) == ([("load.farm phase b p", 300)], ())


@pytest.mark.parametrize("heading", ["quality", "Status", "x"])
def test_a_row_marked_bad_is_skipped_and_counted(tmp_path, heading):
    scenario = read(tmp_path, f"{VALUES},{heading}|{FARM},0.5,0,Bad|load.village,a,p,410,0,Good")
    # The silent meter's load gets a default from zero to twice the file's 150 kW.
    assert untimed(scenario) == [("load.village phase a p", 410), ("load.farm phase b p", 150)]
    assert "line 2: the reading of load.farm phase b p is marked Bad" in scenario.warnings[0]
    assert scenario.warnings[1] == "Skipped 1 bad reading: 1 of load.farm phase b p."


def test_sentinels_and_states_are_named_and_a_zero_is_warned_of(tmp_path):
    cells = ("120", "0", "-9999", "-999", "65535", "NaN", "n/a", "#DIV/0!")
    scenario = read(
        tmp_path,
        "|".join([f"time,{VALUES}", *(f"2025-03-14 0{k}:00,{FARM},{c},2%" for k, c in enumerate(cells))]),
    )
    assert [len(found) for found in middles(scenario).values()] == [1, 1, 0, 0, 0, 0, 0, 0]
    assert all(f"line {k}: the reading" in warning for k, warning in enumerate(scenario.warnings[:6], 4))
    assert "means exactly zero" in scenario.warnings[-1] and "line 3" in scenario.warnings[-1]


def test_a_blank_phase_is_the_only_leg_or_else_the_total(tmp_path):
    scenario = read(
        tmp_path, f"{VALUES}|load.farm,,p,1,0|load.village,,q,2,0|line.spur,,i,3,0|load.farm,,v,1,0"
    )
    assert [str(row.address) for row in scenario.measurements] == [
        "load.farm phase b p",
        "load.village phase total q",
        "line.spur phase b i",
        "load.farm phase b v",
    ]


def test_a_loads_voltage_is_across_its_leg_where_the_neutral_is_not_earth(tmp_path):
    script = written(
        tmp_path,
        "a.dss",
        "clear|new circuit.n bus1=s basekv=0.4 pu=1.02|"
        "new line.l phases=2 bus1=s.1.0 bus2=t.1.4 r1=0.2 r0=0.2 "
        "x1=0.05 x0=0.05 c1=0 c0=0|new load.a bus1=t.1.4 phases=1 kv=0.23 kw=5 kvar=1 vminpu=0.5|set "
        "voltagebases=[0.4]|calcv|solve",
    )
    dss.Text.Command(f"redirect '{script}'")
    dss.Circuit.SetActiveBus("t")
    parts = dss.Bus.Voltages()
    phase, neutral = complex(*parts[:2]), complex(*parts[2:])
    table = written(tmp_path, "a.csv", f"{VALUES},unit|load.a,,v,{abs(phase - neutral)},0.05%,V")
    bounds = estimate(read_scenario(script, table), elements="bus.t", quantities="v").bounds
    lower, upper = bounds.set_index("phase").loc["a", ["lower", "upper"]] * 400 / 3**0.5
    assert abs(phase - neutral) < lower <= abs(phase) <= upper


@pytest.mark.parametrize("heading", ["read_time", "Zeitstempel", "MeasuredAt", "interval end"])
def test_a_time_under_another_heading_makes_a_series(tmp_path, heading):
    table = f"{heading},{VALUES}|2025-03-14 09:00,{FARM},120,0|2025-03-14 09:15,{FARM},124,0"
    assert middles(read(tmp_path, table)) == {"09:00": [120], "09:15": [124]}


def test_a_repeated_half_hour_is_two_times(tmp_path):
    scenario = read(tmp_path, f"time,{VALUES}|2025-10-26 02:30,{FARM},120,0|2025-10-26 02:30,{FARM},124,0")
    assert middles(scenario) == {"02:30+02:00": [120], "02:30+01:00": [124]}
    assert "Central European" in scenario.assumptions[0]


def test_energy_in_a_measurement_table(tmp_path):
    first = f"time,{VALUES},unit|2025-03-14 09:00,{FARM},30,0,kWh"
    assert "one stamp gives no interval; add --interval" in refusal(tmp_path, first)
    assert middles(read(tmp_path, f"{first}|2025-03-14 09:30,{FARM},31000,0,Wh")) == {
        "09:00": [60],
        "09:30": [62],
    }
    assert untimed(read(tmp_path, f"{VALUES},unit|{FARM},30,0,kWh", interval="15min"))[0][1] == 120


@pytest.mark.parametrize(
    ("heading", "cell", "cause"),
    [
        ("x", "2025-03-14 09:00", "the column 'x' holds times"),
        ("hour", "14", "looks like a time"),
        ("quality", "192", "--good 192"),
        ("offset", "5", "may change the values"),
        ("uom", "furlongs", "does not fit p"),
        ("multiplier", "0", "not above zero"),
    ],
)
def test_a_column_that_cannot_be_read_is_refused(tmp_path, heading, cell, cause):
    assert cause in refusal(tmp_path, f"{VALUES},{heading}|{FARM},1,0,{cell}")


def test_a_table_over_the_limit_is_refused_before_any_row_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr("rdm_pyomo.formats.table.reader.MAX_UNTIMED_ROWS", 5)
    monkeypatch.delattr("rdm_pyomo.formats.readings.Readings.add")
    rows = [f"09:00,{FARM},1,0"] * 9 + [f",{FARM},1,0"] * 9
    assert "line 16: the limit of" in refusal(tmp_path, "|".join([f"time,{VALUES}", *rows]))
    half = "|".join([VALUES, *[f"{FARM},1,0"] * 3])
    assert "table1.csv, line 4: the limit of" in refusal(tmp_path, half, half)
