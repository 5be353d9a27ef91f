"""Shared by the tests of exports and of gaps: the tutorial's feeder with no readings, and files for it."""

import functools
from dataclasses import replace

import pytest
from support.jobs import TUTORIAL

from rdm_pyomo import read_scenario
from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.options import table_options
from rdm_pyomo.formats.table import add_measurements

MAP = "tag,column,element,terminal,phase,quantity,unit,scale,offset,tolerance"


@functools.cache
def feeder():
    """load.farm is 150 kW on phase b, and load.village has three legs."""
    return replace(read_scenario(TUTORIAL), measurements=())


def written(folder, name, text):
    """Lines may be given with `|` between them."""
    (folder / name).write_text(text.replace("|", "\n") + "\n", encoding="utf-8")
    return folder / name


def read(folder, *tables, tags=None, **options):
    paths = [written(folder, f"table{k}.csv", text) for k, text in enumerate(tables)]
    if tags:
        tags = written(folder, "tags.csv", tags if tags.startswith("tag") else f"{MAP}|{tags}")
    return add_measurements(feeder(), *paths, options=table_options(tags, **options))


def refusal(folder, *tables, **options):
    with pytest.raises(InputError) as caught:
        read(folder, *tables, **options)
    return str(caught.value)


def middles(scenario, quantity="p"):
    """Each time's clock, with the middles of its readings."""
    return {
        time[11:16] + time[19:]: [
            round((row.lower + row.upper) / 2, 6)
            for row in scenario.series.at(time)
            if row.address.quantity == quantity
        ]
        for time in scenario.series.times
    }
