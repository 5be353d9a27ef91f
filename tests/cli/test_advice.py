"""A contradiction says what the other readings imply, and what to run next."""

import re
import shlex

import pytest
from support.exports import written
from support.jobs import TUTORIAL

from rdm_pyomo import estimate, read_scenario
from rdm_pyomo.cli import main

VALUES = "element,phase,quantity,value,tolerance"


@pytest.mark.parametrize("suspect", ["bus.farm,b,v,0.8,0.2%", "load.farm,b,p,900,1%"])
def test_the_suspects_range_is_that_of_the_other_rows_and_the_command_gets_bounds(tmp_path, capsys, suspect):
    table = written(tmp_path, "my meters.csv", f"{VALUES}|{suspect}")
    element, _, quantity = suspect.split(",")[:3]
    assert main(["solve", str(TUTORIAL), "--measurements", str(table), "--quantities", quantity]) == 3
    said = capsys.readouterr().out
    lower, upper = map(float, re.search(r"imply that .*? is (\S+) to (\S+)", " ".join(said.split())).groups())
    without = estimate(read_scenario(TUTORIAL), elements=element, quantities=quantity).bounds.iloc[0]
    assert lower <= without.lower and without.upper <= upper
    assert upper - lower < 1.5 * (without.upper - without.lower)
    _, *arguments = shlex.split(said.splitlines()[-1])
    assert main(arguments) == 0


def test_where_only_defaults_conflict_the_command_widens_them(tmp_path, capsys):
    table = written(tmp_path, "meters.csv", f"{VALUES}|line.spur,b,q,90,1%")
    network = written(tmp_path, "a.dat", TUTORIAL.read_text("utf-8").partition("# Each reading")[0])
    assert main(["solve", str(network), "--measurements", str(table), "--quantities", "v"]) == 3
    _, *arguments = shlex.split(capsys.readouterr().out.splitlines()[-1])
    assert arguments[-2] == "--pseudo" and main(arguments) == 0
