import json
import sys

import pandas as pd
import pytest
from support.jobs import TUTORIAL

from rdm_pyomo.analysis.study.run import Study, Tally
from rdm_pyomo.analysis.study.scores import Score
from rdm_pyomo.cli import main
from rdm_pyomo.report.study.tables import study_text, write_tables


def test_a_study_without_matplotlib_writes_its_tables_and_a_hint(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    (tmp_path / "fig2_voltages.png").write_text("old")
    arguments = ["--samples", "3", "--seed", "7", "--methods", "rdm, ICP,mko:1", "--workers", "1"]
    assert main(["study", str(TUTORIAL), *arguments, "--out", str(tmp_path)]) == 0
    [hint] = capsys.readouterr().err.splitlines()
    assert '"figures" extra' in hint
    assert [path.parent.name for path in tmp_path.rglob("*.png")] == ["previous"]

    header = (tmp_path / "study.csv").read_text().splitlines()[0]
    assert header == "method,samples,credibility,violations,voltage_width,ratio,seconds"
    table = pd.read_csv(tmp_path / "study.csv")
    assert table.iloc[:, :4].to_numpy().tolist() == [
        ["rdm", 3, 100, 0],
        ["icp", 3, 100, 0],
        ["mko", 1, 100, 0],
    ]
    assert table.voltage_width[0] < table.voltage_width[1]
    profiles = pd.read_csv(tmp_path / "fig2_voltages.csv")
    assert (profiles.groupby(["element", "phase"]).true.nunique() == 1).all()  # the methods share the sample
    for name, columns in (("table2_currents", 3), ("table4_voltages", 6), ("table5_pseudo", 6)):
        numbers = pd.read_csv(tmp_path / f"{name}.csv").iloc[:, 2:]
        assert numbers.shape == (3, columns) and (numbers > 0).all(axis=None)


def test_credibility_counts_every_sample_and_opt_is_marked(tmp_path):
    measures = {"voltage_width": 0.01, "ratio": 0.9, "seconds": 2.0}
    scores = [Score(True, 1, measures)] * 2 + [
        Score(False, 40, measures),
        Score(problem="no luck", failed=True),
    ]
    study = Study("feeder", 1, [Tally("opt", scores)], [])
    write_tables(tmp_path, study)
    assert study.failed
    assert "opt (not guaranteed)" in study_text(study)
    assert (tmp_path / "study.csv").read_text().splitlines()[1] == "opt,4,50.0,42,0.01,0.9,2.0"
    assert json.loads((tmp_path / "study.json").read_text())["guaranteed"] == {"opt": False}
    for path in set(tmp_path.glob("*.csv")) - {tmp_path / "study.csv"}:
        assert not pd.read_csv(path).guaranteed.any()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--methods rdm,wls", "unknown method 'wls'"),
        ("--methods rdm,rdm", "listed twice"),
        ("--methods paper:few", "as in paper:5"),
        ("--samples 0", "1 or more"),
        ("--seed -1", "0 or more"),
        ("--workers 0", "1 or more"),
        ("--methods rdm,opt", '"opt" extra'),
    ],
)
def test_wrong_options_exit_with_2(arguments, cause, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "pounce", None)
    assert main(["study", str(TUTORIAL), *arguments.split()]) == 2
    assert cause in capsys.readouterr().err
