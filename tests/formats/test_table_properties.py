"""Seeded tables: exact fractions as the witness, damaged files, and how the work grows."""

import cProfile
import io
import pstats
import random
import tracemalloc
import zipfile
from fractions import Fraction

import pandas as pd
import pytest
from support.tables import ENDS, VALUES, feeder, problems, read, rows, saved

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.table import add_measurements
from rdm_pyomo.grid.addresses import AddressBook

SAMPLE = f"""{ENDS},value,tolerance,unit,time,note
bus.007,,a,v,225.5,235,,,V,,"read by hand, at the cabinet"
line.main,2,L2,p,,,-1.2345,1%,MW,14.03.2025 09:30
load.süd 1,,ca,q,,,"4,5",0.5,,2025-03-14 9:45 pm
vsource.grid,,1,angle,-0.01,0.01,,,rad,
"""
WORDS = """, ; " ' # % - + . : / ± 0 00 99 e999 e-9999 nan ² ٣ İ Z +24:00 0001-01-01 9999-12-31 time sep="""
PIECES = [*(word.encode() for word in WORDS.split()), b"", b" ", b"\n", b"\r", b"\t", b"\0", b"\xff\xfe"]


def damaged(content, rng):
    for _ in range(rng.choice([1, 1, 2, 6])):
        here, there = rng.randrange(len(content)), rng.randrange(len(content))
        piece = rng.choice([rng.choice(PIECES), rng.choice(PIECES), content[there : there + 12]])
        content = content[:here] + piece + content[here + rng.choice([0, 1, 4]) :]
    return content


def is_accepted(path):
    """Whatever is accepted must be fit to estimate from."""
    try:
        scenario = add_measurements(feeder(), path)
    except InputError as error:
        assert all(problem.startswith((str(path), "... and")) for problem in error.problems)
        return False
    book = AddressBook(scenario.network)
    for time in scenario.series.times if scenario.series else [None]:
        for row in scenario.at(time).measurements:
            assert -1e15 < row.lower <= row.upper < 1e15
            assert book.resolve(*row.address) == row.address
    return True


@pytest.mark.parametrize("seed", range(2))
def test_a_damaged_table_gives_readings_or_our_error(tmp_path, seed):
    rng, path, accepted = random.Random(seed), tmp_path / "meters.csv", 0
    for _ in range(400):
        path.write_bytes(damaged(SAMPLE.encode(), rng))
        accepted += is_accepted(path)
    assert 20 < accepted < 380


def test_a_damaged_workbook_gives_readings_or_our_error(tmp_path):
    rng, path, accepted = random.Random(0), tmp_path / "meters.xlsx", 0
    pd.read_csv(io.StringIO(SAMPLE)).to_excel(path, index=False)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    for _ in range(60):
        victim = rng.choice([*parts, *["xl/worksheets/sheet1.xml"] * len(parts)])
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in parts.items():
                archive.writestr(name, damaged(content, rng) if name == victim else content)
        accepted += is_accepted(path)
    assert 0 < accepted < 60


def test_every_true_value_within_its_tolerance_is_in_the_interval(tmp_path):
    rng, lines, truths = random.Random(0), [], []
    for _ in range(500):
        value, percent = f"{rng.uniform(-9, 9):.9f}e{rng.randint(-6, 6)}", f"{rng.uniform(0, 99):.2f}"
        unit, factor = rng.choice([("W", Fraction(1, 1000)), ("", 1), ("MW", 1000)])
        lines.append(f"line.main,,a,p,{value},{percent}%,{unit}")
        truths.append(sorted(factor * Fraction(value) / (1 + k * Fraction(percent) / 100) for k in (-1, 1)))
    for (*_, lower, upper), (least, most) in zip(rows(read(tmp_path, VALUES, *lines)), truths, strict=True):
        assert lower <= least <= most <= upper
        assert (lower, upper) == pytest.approx((least, most), rel=1e-15)


@pytest.mark.parametrize("time", ["", "9:00"])
def test_plain_ends_keep_every_digit(tmp_path, time):
    rng = random.Random(0)
    ends = [sorted(rng.uniform(-1, 1) * 10.0 ** rng.randint(-320, 14) for _ in "lu") for _ in range(300)]
    scenario = read(tmp_path, f"time,{ENDS}", *(f"{time},line.main,,a,p,{a!r},{b!r}" for a, b in ends))
    assert [list(row[4:]) for row in rows(scenario.at("09:00:00"))] == ends


@pytest.mark.parametrize("piece", ["1", "1,", "1 ", ".000", "a", "1:", "("])
@pytest.mark.parametrize("column", ["element", "terminal", "phase", "quantity", "lower", "unit", "time"])
def test_a_huge_cell_gets_a_short_message(tmp_path, column, piece):
    cells = {"element": "line.main", "phase": "a", "quantity": "p", "lower": "1", "upper": "2"}
    cells[column] = f'"{piece * 20_000}?"'
    assert all(
        len(problem) < 400 for problem in problems(tmp_path, ",".join(cells), ",".join(cells.values()))
    )


def long_series(folder, times):
    stamps = pd.date_range("2025-06-01", periods=times, freq="15min")
    lines = (f"line.main,,a,p,{k},1%,MW,{stamp}" for stamp in map(str, stamps) for k in range(200))
    return saved(folder, f"{VALUES},time", *lines)


def test_calls_grow_in_proportion_to_the_rows(tmp_path):
    def calls(times):
        path, scenario, profile = long_series(tmp_path, times), feeder(), cProfile.Profile()
        profile.runcall(add_measurements, scenario, path)
        return pstats.Stats(profile).total_calls

    assert calls(20) < 10.5 * calls(2)


def test_a_series_is_not_held_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr("rdm_pyomo.formats.series.builder._BATCH_ROWS", 100)
    path, scenario = long_series(tmp_path, 20), feeder()
    tracemalloc.start()
    series = add_measurements(scenario, path).series
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    count = sum(len(series.at(time)) for time in series.times)
    assert count == 4000
    assert held < 16 * count  # less than the two floats of each row
