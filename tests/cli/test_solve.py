import csv
import json
import subprocess
import sys

import pytest

from rdm_pyomo.cli import main
from rdm_pyomo.formats.examples import example_text

RESULTS = ["bounds.csv", "point.csv", "report.html", "summary.json", "verdicts.csv"]


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    """`good.dat`, and `bad.dat`, whose meter on the spur reads three times too much."""
    monkeypatch.chdir(tmp_path)
    text = example_text("tutorial")
    (tmp_path / "good.dat").write_text(text, encoding="utf-8")
    (tmp_path / "bad.dat").write_text(text.replace("140.2", "420.6"), encoding="utf-8")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def solve(*arguments):
    return main(["solve", *arguments, "--out", "out"])


def files(folder):
    return {path.name: path.read_bytes() for path in sorted(folder.iterdir()) if path.is_file()}


def table(path):
    with path.open(encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


def summary(folder):
    return json.loads((folder / "summary.json").read_text(), parse_constant=pytest.fail)


def test_a_run_writes_its_files_and_prints_a_short_summary(out, capsys):
    assert solve("good.dat") == 0
    assert list(files(out)) == RESULTS
    found = summary(out)
    assert (found["status"], found["method"], found["guaranteed"], found["complete"]) == (
        "ok",
        "rdm",
        True,
        True,
    )
    assert found["rounds"] == len(found["widths"]) > 1
    assert found["verdicts"]["loading"] == {"violated": 0, "undecided": 0, "within": 3}
    assert len(table(out / "verdicts.csv")) == 10 + 3
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) < 30 and lines[0].startswith("Guaranteed bounds for tutorial")
    [lowest] = [line.split() for line in lines if "Lowest voltage" in line]
    [farm] = [
        row for row in table(out / "bounds.csv") if (row["element"], row["quantity"]) == ("bus.farm", "v")
    ]
    assert "bus.farm" in lowest
    assert 0 <= float(farm["lower"]) - float(lowest[2]) < 1e-4
    assert 0 <= float(lowest[4]) - float(farm["upper"]) < 1e-4


def test_a_few_selected_bounds_are_printed(capsys):
    assert main(["solve", "good.dat", "--elements", "line.spur", "--quantities", "p"]) == 0
    assert "line.spur phase b p  138.8 to 141.7 kW" in capsys.readouterr().out


def test_limits_can_be_set(out):
    assert solve("good.dat", "--v-min", "1.2", "--v-max", "1.3") == 0
    assert summary(out)["verdicts"]["voltage"] == {"violated": 10, "undecided": 0, "within": 0}


def test_a_run_cut_short_says_so(out, capsys):
    assert solve("good.dat", "--time-limit", "0") == 0
    assert summary(out)["complete"] is False
    assert "cut short" in capsys.readouterr().out


def test_a_contradiction_names_its_suspects_and_gives_no_bounds(out, capsys):
    assert solve("bad.dat", "--explain", "bus.farm,b,v") == 3
    assert list(files(out)) == ["report.html", "summary.json"]
    found = summary(out)
    assert found["status"] == "contradictory" and "verdicts" not in found
    first = found["suspects"][0]
    assert list(first.items())[:4] == [
        ("element", "line.spur"),
        ("terminal", 1),
        ("phase", "b"),
        ("quantity", "p"),
    ]
    for text in (capsys.readouterr().out, (out / "report.html").read_text(encoding="utf-8")):
        assert "line.spur phase b p" in text and f"bad.dat, line {first['line']}" in text


def test_suspects_can_be_set_aside(out, capsys):
    assert solve("bad.dat", "--set-aside") == 0
    found = summary(out)
    assert found["status"] == "ok" and found["suspects"][0]["set_aside"]
    assert found["set_aside"][0]["element"] == "line.spur"
    for text in (capsys.readouterr().out, (out / "report.html").read_text(encoding="utf-8")):
        assert "Set aside, so the bounds hold only if" in text


@pytest.mark.parametrize("address", ["bus.village,a,v", "bus.village,,a,v", "Bus.Village phase A v"])
def test_a_bound_is_explained(capsys, address):
    assert main(["solve", "good.dat", "--explain", address]) == 0
    largest = capsys.readouterr().out.split("Its width comes from\n")[1].splitlines()[0]
    assert "bus.station phase a v" in largest


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--explain", "bus.farm"], "is not an address"),
        (["--explain", "bus.fram,b,v"], "the nearest is 'bus.farm'"),
        (["--explain", "line.spur,2,b,i"], "terminal 2 phase b i is not among the bounds"),
        (["--explain", "bus.farm,b,v", "--quantities", "i"], "is not among the bounds"),
        (["--v-min", "1.06"], "1.06 to 1.05 are not a range"),
    ],
)
def test_wrong_options_are_refused_before_the_estimate(capsys, monkeypatch, arguments, message):
    monkeypatch.setattr("rdm_pyomo.analysis.findings.examine", pytest.fail)
    assert main(["solve", "good.dat", *arguments]) == 2
    assert message in capsys.readouterr().err


def test_bounds_read_back_as_measurements_and_are_not_overwritten(out, capsys):
    solve("good.dat")
    before = files(out)
    assert solve("good.dat", "--measurements", "out/bounds.csv") == 2
    assert "would replace this input" in capsys.readouterr().err
    assert files(out) == before
    assert main(["solve", "good.dat", "--measurements", "out/bounds.csv", "--out", "again"]) == 0
    again = table(out.parent / "again/bounds.csv")
    for old, new in zip(table(out / "bounds.csv"), again, strict=True):
        assert float(old["lower"]) <= float(new["lower"]) <= float(new["upper"]) <= float(old["upper"])


def test_failed_runs_leave_no_old_results_in_place_and_lose_none(out):
    solve("good.dat")
    (out / "notes.txt").write_text("mine")
    before = {name: content for name, content in files(out).items() if name != "notes.txt"}
    assert solve("missing.dat") == 2
    assert list(files(out)) == ["notes.txt"]
    assert [solve("bad.dat"), solve("bad.dat"), solve("missing.dat")] == [3, 3, 2]
    assert files(out / "previous") == before
    assert summary(out / "previous-contradiction")["status"] == "contradictory"


@pytest.mark.parametrize(
    ("step", "left"),
    [("analysis.findings.examine", []), ("report.folder.page", ["bounds.csv", "point.csv", "verdicts.csv"])],
)
def test_a_run_that_is_stopped_leaves_no_summary(out, monkeypatch, step, left):
    def stop(*_):
        raise KeyboardInterrupt

    solve("good.dat")
    monkeypatch.setattr(f"rdm_pyomo.{step}", stop)
    assert solve("good.dat") == 130
    assert (list(files(out)), list(files(out / "previous"))) == (left, RESULTS)


@pytest.mark.parametrize("folder", ["good.dat", "good.dat/out", "taken"])
def test_a_folder_that_cannot_be_written_is_found_first(tmp_path, capsys, monkeypatch, folder):
    (tmp_path / "taken/bounds.csv").mkdir(parents=True)
    monkeypatch.setattr("rdm_pyomo.cli.solve.read_input", pytest.fail)
    assert main(["solve", "good.dat", "--out", folder]) == 2
    assert folder.partition("/")[0] in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [(["--out", "out"], ["pandas", "matplotlib"]), (["--v-min", "2"], ["pyomo", "highspy", "pandas"])],
)
def test_solve_imports_no_more_than_it_needs(arguments, unwanted):
    script = (
        f"import sys; from rdm_pyomo.cli import main; main(['solve', 'good.dat', *{arguments}]); "
        f"sys.exit(any(name in sys.modules for name in {unwanted}))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_feeder_that_cannot_carry_its_loads_is_named(tmp_path, capsys):
    text = example_text("tutorial").replace("farm     150 ", "farm 150000 ")
    (tmp_path / "watts.dat").write_text(text, encoding="utf-8")
    assert solve("watts.dat") == 2
    assert capsys.readouterr().err.startswith("error: watts.dat: the power flow does not converge")
