"""What we write can be read again, to the same effect."""

import csv
from dataclasses import replace

from support import tables
from support.dat import saved

import rdm_pyomo
from rdm_pyomo.cli import main
from rdm_pyomo.formats.dat import dat_text
from rdm_pyomo.formats.examples import example_text
from rdm_pyomo.formats.table import add_measurements
from rdm_pyomo.grid.scenario import Prior


def test_a_converted_opendss_case_gives_the_same_bounds(shared, tmp_path):
    case = shared / "cases" / "ieee13-paper"
    original = rdm_pyomo.read_scenario(case / "network.dss", case / "measurements.csv")
    converted = rdm_pyomo.read_scenario(saved(tmp_path, dat_text(original)))
    assert rdm_pyomo.estimate(converted).bounds.equals(rdm_pyomo.estimate(original).bounds)


def read_back(scenario, path):
    """The scenario with a bounds.csv as its only readings, once each row is seen to be read as written."""
    again = add_measurements(replace(scenario, measurements=(), series=None, warnings=()), path)
    snapshots = {(time,): again.at(time) for time in again.series.times} if again.series else {(): again}
    with path.open(encoding="utf-8-sig", newline="") as stream:
        written = [(*cells[:-2], *map(float, cells[-2:])) for cells in list(csv.reader(stream))[1:]]
    assert written == [
        (*time, element, str(terminal or ""), *rest)
        for time, snapshot in snapshots.items()
        for element, terminal, *rest in tables.rows(snapshot)
    ]
    assert not again.warnings
    return again


def test_bounds_read_back_as_measurements_and_give_no_wider_bounds(tmp_path):
    path = saved(tmp_path, dat_text(replace(tables.feeder(), prior=Prior())))
    assert main(["solve", str(path), "--out", str(tmp_path / "out")]) == 0
    again = read_back(tables.feeder(), tmp_path / "out" / "bounds.csv")
    bounds = rdm_pyomo.estimate(replace(again, prior=Prior())).bounds
    for row, lower, upper in zip(again.measurements, bounds.lower, bounds.upper, strict=True):
        assert row.lower - 1e-8 <= lower <= upper <= row.upper + 1e-8, row


def test_the_bounds_of_a_series_read_back_as_a_series(tmp_path):
    rows = (f"2025-03-14 {hour}:00+01:00,load.village,,a,p,650,{700 + hour}" for hour in (9, 10))
    meters = tables.saved(tmp_path, f"time,{tables.ENDS}", *rows)
    scenario = rdm_pyomo.read_scenario(saved(tmp_path, example_text("tutorial")))
    series = add_measurements(replace(scenario, measurements=()), meters)
    rdm_pyomo.estimate_series(series, tmp_path / "out", workers=1)
    assert read_back(scenario, tmp_path / "out" / "bounds.csv").series.times == series.series.times
