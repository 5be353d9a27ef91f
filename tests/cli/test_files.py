"""`convert` and `example`."""

import pytest
from support.scripts import small_feeder

from rdm_pyomo import read_scenario
from rdm_pyomo.cli import main


@pytest.mark.parametrize("command", ["example", "convert"])
def test_a_file_is_overwritten_only_when_asked(tmp_path, capsys, command):
    output = tmp_path / "mine.dat"
    output.write_text("my work")
    arguments = [
        command,
        "tutorial" if command == "example" else str(small_feeder(tmp_path)),
        "-o",
        str(output),
    ]
    assert main(arguments) == 2
    assert "--force" in capsys.readouterr().err
    assert output.read_text() == "my work"
    assert main([*arguments, "--force"]) == 0
    assert read_scenario(output).network.legs


def test_a_failed_conversion_leaves_the_old_file(tmp_path):
    output = tmp_path / "mine.dat"
    output.write_text("my work")
    assert (
        main(["convert", str(small_feeder(tmp_path, "new line.x nonsense=1")), "-o", str(output), "--force"])
        == 2
    )
    assert output.read_text() == "my work"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["mine.dat", "small.dss"]


def test_convert_keeps_the_spread(tmp_path):
    output = tmp_path / "wide.dat"
    assert main(["convert", str(small_feeder(tmp_path)), "--pseudo", "35%", "-o", str(output)]) == 0
    assert read_scenario(output).pseudo == 0.35


def test_an_error_spells_out_control_characters(tmp_path, capsys):
    assert main(["example", "\x1b[2J", "-o", str(tmp_path / "x.dat")]) == 2
    assert "unknown example '\\x1b[2j'" in capsys.readouterr().err


def test_convert_warns_of_a_load_of_zero_behind_an_open_switch(tmp_path, capsys):
    body = "new line.tie bus1=a bus2=b switch=yes\nnew load.far bus1=b kv=12.47 kw=0"
    output = tmp_path / "open.dat"
    assert main(["convert", str(small_feeder(tmp_path, body, "open line.tie 1")), "-o", str(output)]) == 0
    assert "written with a power of zero: load.far." in capsys.readouterr().err
    assert main(["convert", str(output), "-o", str(output), "--force"]) == 0
    assert sum("load.far" in warning for warning in read_scenario(output).warnings) == 1
