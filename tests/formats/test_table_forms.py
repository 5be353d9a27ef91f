"""A measurement table as people save it gives the readings of the clean one, or names the ambiguity."""

import codecs
import datetime
import io
import subprocess
import sys

import openpyxl
import pandas as pd
import pytest
from support.dat import FROZEN
from support.tables import ENDS, VALUES, feeder, problems, read, refusal, rows, saved

from rdm_pyomo.formats.table import add_measurements

CLEAN = f"""{ENDS}
bus.007,,a,v,0.98,1.025
line.main,2,b,p,-1234.5,-1200
load.süd 1,,ca,q,4.5,5.5
bus.1e3,,bc,v,0.9,1.1
"""
EXPECTED = [
    ("bus.007", None, "a", "v", 0.98, 1.025),
    ("line.main", 2, "b", "p", -1234.5, -1200),
    ("load.süd 1", None, "ca", "q", 4.5, 5.5),
    ("bus.1e3", None, "bc", "v", 0.9, 1.1),
]
CELLS = [line.split(",") for line in CLEAN.splitlines()]


def joined(cells, delimiter=","):
    return "".join(delimiter.join(row) + "\n" for row in cells)


def with_decimal_commas(form="{}"):
    return [[*row[:4], *(form.format(cell.replace(".", ",")) for cell in row[4:])] for row in CELLS]


FORMS = {
    "clean": CLEAN,
    "tabs": joined(CELLS, "\t"),
    "bars": joined(CELLS, " | "),
    "semicolons": joined(CELLS, ";"),
    "semicolons and decimal commas": joined(with_decimal_commas(), ";"),
    "tabs and decimal commas": joined(with_decimal_commas(), "\t"),
    "quoted decimal commas": joined(with_decimal_commas('"{}"')),
    "declared delimiter": "sep=~\n" + joined(CELLS, "~"),
    "all quoted": joined([[f'"{cell}"' for cell in row] for row in CELLS]),
    "title": 'Feeder 7; "March", phase a\n,,,\n\n' + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,,\n  \n"),
    "comments": CLEAN + "# checked, twice\n #bus.007,,b,v,0,1\n",
    "reordered": joined([row[::-1] for row in CELLS]),
    "trailing delimiters": CLEAN.replace("\n", ",,\n").replace("upper,,", "upper"),
    "upper case": CLEAN.upper(),
    "spaces": joined([[f" {cell}\u00a0" for cell in row] for row in CELLS]).replace("d 1", "d  1"),
    "accent apart": CLEAN.replace("ü", "u\u0308"),
    "header again": joined([*CELLS[:3], *(row[::-1] for row in [CELLS[0], *CELLS[3:]])]),
    "no last line end": CLEAN.rstrip(),
    "typeset minus": CLEAN.replace("-", "−"),
    "exponents": CLEAN.replace("0.98", "9.8E-01").replace("4.5,5.5", "+45e-1,5.50"),
    "thousands": CLEAN.replace("-1234.5,-1200", '"-1,234.5",-1 200'),
    "thousands with points": joined(with_decimal_commas(), ";").replace("1234,5", "1.234,5"),
}


@pytest.mark.parametrize("form", FORMS)
def test_layouts(tmp_path, form):
    path = tmp_path / "meters.txt"
    path.write_text(FORMS[form], encoding="utf-8")
    scenario = add_measurements(feeder(), str(path))
    assert (rows(scenario), scenario.warnings) == (EXPECTED, ())


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_line_ends(tmp_path, encoding, line_end):
    path = tmp_path / "meters.csv"
    path.write_bytes(CLEAN.replace("\n", line_end).encode(encoding))
    scenario = add_measurements(feeder(), path)
    assert rows(scenario) == EXPECTED
    assert [row.place.line for row in scenario.measurements] == [2, 3, 4, 5]


def test_extra_columns_are_named_and_a_note_may_have_several_lines(tmp_path):
    scenario = read(
        tmp_path, f"Meter,{ENDS},Note", '#7,bus.007,,a,v,1,2,"new,\nchecked"', "8,bus.007,,b,v,1,2,"
    )
    assert [row.place.line for row in scenario.measurements] == [2, 4]
    (warning,) = scenario.warnings
    assert warning.endswith("not read: Meter.")


def test_a_label_that_looks_like_a_comment_does_not_drop_its_row_unseen(tmp_path):
    scenario = read(tmp_path, f"meter,{ENDS}", "#A1,bus.007,,a,v,1,2", "A2,bus.007,,b,v,1,2")
    assert len(scenario.measurements) == 1
    assert "line 2: the row starts with #" in scenario.warnings[-1]


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ((ENDS.replace(",", ";"), "load.shop;;a;p;1.234;1.345"), "line 2: '1.234' is ambiguous"),
        ((ENDS.replace(",", ";"), "load.shop;;a;p;0,5;1.345"), "line 2: '1.345' is ambiguous"),
        ((ENDS, 'load.shop,,a,p,0.5,"1,345"'), "line 2: '1,345' is ambiguous"),
        ((ENDS, "load.shop,,a,p,1,5,2,5"), "line 2: the row has 8 cells"),
        ((f"{ENDS},note", "load.shop,,a,p,1,5,6,"), "line 2: the row has 8 cells"),
        ((f"{ENDS},note", 'bus.007,,a,v,1,2,"old', "bus.007,,b,v,1,2,"), "line 2: a quotation mark"),
        ((f"{ENDS},Lower",), "line 1: more than one column gives 'lower'"),
        ((ENDS.replace("terminal", "termnal"),), "line 1: the column 'termnal' looks like 'terminal'"),
        ((ENDS.replace("upper", "upper (MW)"),), "name the column 'upper (MW)' just 'upper'"),
        (("element,phase,quantity,value,Tolerance %",), "name the column 'Tolerance %' just 'tolerance'"),
        (("element,phase,quantity,value",), "the column 'tolerance' is missing"),
        (("bus.007,,a,v,1,2",), "no header row"),
        ((), "no header row"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, lines, cause):
    (problem,) = problems(tmp_path, *lines)
    assert cause in problem


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"\xd0\xcf\x11\xe0 and more", "old .xls"),
        (b"PK\x03\x04 cut short", "not a readable .xlsx"),
        (b"\x89PNG\0\0\0\x81" + bytes(range(256)), "not a text file"),
        (codecs.BOM_UTF16_LE + b"e\0l", "not a text file"),
    ],
)
def test_files_of_other_kinds(tmp_path, content, cause):
    path = tmp_path / "meters.xlsx"
    path.write_bytes(content)
    assert cause in refusal(path)[0]


def test_sources_that_are_no_table(tmp_path):
    assert "no such file" in refusal(tmp_path / "missing.csv")[0]
    assert "the folder has no table" in refusal(tmp_path)[0]
    assert "a path or a DataFrame, not a list" in refusal(CELLS)[0]


def workbook(folder, cells, edit=lambda sheet: None):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the feeder"])
    sheet = book.create_sheet("Meters")
    for row in cells:
        sheet.append(row)
    edit(sheet)
    book.save(folder / "meters.xlsx")
    return folder / "meters.xlsx"


@pytest.mark.parametrize("body", [CELLS[1:], EXPECTED], ids=["text", "numbers"])
def test_a_workbook(tmp_path, body):
    scenario = add_measurements(feeder(), workbook(tmp_path, [["Feeder 7"], [], CELLS[0], *body]))
    assert rows(scenario) == EXPECTED
    assert [row.place.line for row in scenario.measurements] == [4, 5, 6, 7]


def test_a_workbooks_cells_mean_what_they_show(tmp_path):
    def edit(sheet):
        sheet["F2"].number_format, sheet["F3"].number_format = "0.0%", '0"%"'
        sheet.merge_cells("A2:A3")

    noon = datetime.datetime(2025, 3, 4, 12)
    cells = [[*VALUES.split(","), "time"], ["line.main", 1, 1, "p", 15, 0.25, None, noon]]
    scenario = add_measurements(feeder(), workbook(tmp_path, [*cells, [None, 1, 2, "p", 15, 25]], edit))
    assert rows(scenario.at("2025-03-04T12:00:00")) == [
        ("line.main", 1, phase, "p", pytest.approx(12), pytest.approx(20)) for phase in "ba"
    ]


def test_workbooks_that_are_refused(tmp_path):
    formula = workbook(tmp_path, [CELLS[0], ["bus.007", None, "a", "v", "=1-0.1", "=1+0.1"]])
    assert "line 2: the formula in E2 has no saved result" in refusal(formula)[0]
    error = workbook(tmp_path, [CELLS[0], ["#REF!", None, "a", "v", "#N/A", 1]])
    assert ["line 2" in problem for problem in refusal(error)] == [True, True]
    twice = workbook(tmp_path, CELLS, lambda sheet: sheet.parent.copy_worksheet(sheet))
    assert "Meters, Meters Copy each hold a table" in refusal(twice)[0]
    assert "no header row" in refusal(workbook(tmp_path, CELLS[1:]))[0]


def test_a_workbook_without_the_extra_gets_a_hint(tmp_path, monkeypatch):
    path = workbook(tmp_path, CELLS)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert 'needs the "excel" extra' in refusal(path)[0]


@pytest.mark.parametrize(
    "change",
    [
        lambda frame: frame,
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.astype({"element": "category", "lower": str}),
        lambda frame: frame.set_index(["element", "phase"]),
    ],
)
def test_a_dataframe(change):
    frame = change(pd.read_csv(io.StringIO(CLEAN)))
    before = frame.copy()
    assert rows(add_measurements(feeder(), frame)) == EXPECTED
    assert frame.equals(before)


def test_nan_in_a_dataframe_is_a_blank():
    frame = pd.read_csv(io.StringIO(CLEAN))
    frame.loc[1, "lower"] = None
    assert "DataFrame, line 3: lower is blank" in refusal(frame)[0]
    frame.loc[1, "upper"] = None
    scenario = add_measurements(feeder(), frame)
    assert rows(scenario) == [EXPECTED[0], *EXPECTED[2:]]
    assert "line 3" in scenario.warnings[0]


def test_reading_a_scenario_and_a_table_does_not_import_the_solver_stack(tmp_path):
    script = (
        "import sys, pathlib; from rdm_pyomo.formats import dat, table;"
        "table.add_measurements(dat.read_dat(pathlib.Path(sys.argv[1])), sys.argv[2]);"
        "print({'pyomo', 'scipy', 'highspy', 'pandas', 'openpyxl'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", script, FROZEN, saved(tmp_path, CLEAN)]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "set()\n"
