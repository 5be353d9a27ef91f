"""Shared by the tests of measurement tables."""

import functools
from dataclasses import replace

import pytest
from support.dat import FROZEN

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.dat import read_dat
from rdm_pyomo.formats.table import add_measurements

ENDS = "element,terminal,phase,quantity,lower,upper"
VALUES = "element,terminal,phase,quantity,value,tolerance,unit"


@functools.cache
def feeder():
    """A feeder with awkward names and no readings."""
    return replace(read_dat(FROZEN), measurements=(), series=None, warnings=())


def saved(folder, *lines):
    path = folder / "meters.csv"
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path


def read(folder, *lines):
    return add_measurements(feeder(), saved(folder, *lines))


def rows(scenario):
    return [(*row.address, row.lower, row.upper) for row in scenario.measurements]


def refusal(source):
    with pytest.raises(InputError) as caught:
        add_measurements(feeder(), source)
    return caught.value.problems


def problems(folder, *lines):
    return refusal(saved(folder, *lines))
