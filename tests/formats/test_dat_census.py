"""The quick count of nodes, against the full reader's."""

import pytest
from support.dat import FROZEN, NEWEST, saved

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.dat import read_dat
from rdm_pyomo.formats.dat.census import has_more_nodes, has_more_untimed_rows
from rdm_pyomo.formats.examples import example_text
from rdm_pyomo.grid.addresses import bus_nodes

COMMENTED_OUT = """
# param lines: bus1 bus2 nodes code length :=
/* param lines: bus1 bus2 nodes code length :=
  line.old here there abc wire 1
; */
"""


def nodes_in(path):
    return sum(map(len, bus_nodes(read_dat(path).network).values()))


@pytest.mark.parametrize("name", ["tutorial", "ieee13", "ieee123"])
def test_the_count_is_exact_for_the_examples(tmp_path, name):
    path = saved(tmp_path, example_text(name) + COMMENTED_OUT)
    assert has_more_nodes(path, nodes_in(path) - 1)
    assert not has_more_nodes(path, nodes_in(path))


@pytest.mark.parametrize("path", [FROZEN, NEWEST])
def test_the_count_is_never_too_high(path):
    assert not has_more_nodes(path, nodes_in(path))


@pytest.mark.parametrize("name", ["tutorial", "day"])
def test_rows_without_a_time_are_counted(tmp_path, name):
    path = saved(tmp_path, example_text(name))
    rows = len(read_dat(path).measurements)
    assert not has_more_untimed_rows(path, rows)
    assert has_more_untimed_rows(path, rows - 1) if rows else name == "day"


def test_a_file_over_the_limit_is_not_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr("rdm_pyomo.formats.dat.reader.MAX_NODES", 200)
    monkeypatch.delattr("rdm_pyomo.formats.dat.reader.parse")
    with pytest.raises(InputError, match="more nodes than the limit of 200"):
        read_dat(saved(tmp_path, example_text("ieee123")))
