"""Nets in the .json files that pandapower writes."""

import functools
import json
import random
import sys
from dataclasses import replace

import pandapower as pp
import pytest
from pandapower.control import ContinuousTapControl
from support.dat import content, saved
from support.pandapower_nets import asymmetric_net, small_net

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.dat import dat_text, read_dat
from rdm_pyomo.formats.pandapower import read_pandapower

pytestmark = pytest.mark.filterwarnings("ignore")


def metered(net):
    net.name, net.f_hz = "Süd", 60.0
    pp.create_measurement(net, "p", "line", 0.15, 0.01, 0, "from")
    pp.create_measurement(net, "q", "trafo", -0.06, 0.01, 0, 2)
    return net


@functools.cache
def sample_text():
    return pp.to_json(metered(small_net()))


def read(folder, text, encoding="utf-8"):
    path = folder / "Süd.json"
    path.write_text(text, encoding=encoding)
    return read_pandapower(path)


@pytest.mark.parametrize("make", [small_net, lambda: asymmetric_net("Dyn", 150)])
def test_a_file_gives_the_scenario_of_its_net_and_converts_to_dat(tmp_path, make):
    net = metered(make())
    pp.set_user_pf_options(net, switch_rx_ratio=0.5)
    pp.create_switch(net, 1, pp.create_bus(net, 20, geodata=(1.5, 2)), "b", z_ohm=0.4)
    scenario = read(tmp_path, pp.to_json(net))
    assert content(scenario) == content(read_pandapower(net))
    assert content(read_dat(saved(tmp_path, dat_text(scenario)))) == content(scenario)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings(tmp_path, encoding):
    text = json.dumps(json.loads(sample_text()), ensure_ascii=False, sort_keys=True)
    assert read(tmp_path, text, encoding) == read(tmp_path, sample_text())


def test_a_controller_is_neither_imported_nor_run(tmp_path):
    net = metered(small_net())
    ContinuousTapControl(net, 0, 1.05)
    text = pp.to_json(net)
    assert "pandapower.control" in text
    scenario = read(tmp_path, text.replace("pandapower.control", "not_installed"))
    plain = read(tmp_path, sample_text())
    (added,) = set(scenario.assumptions) - set(plain.assumptions)
    assert "controllers were not run" in added
    assert replace(scenario, assumptions=plain.assumptions) == plain


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "line 1: this is not valid JSON"),
        ('{\n"bus": }', "line 2: this is not valid JSON"),
        ('{"bus": [1, 2]}', "not a pandapower net"),
        ("[" * 10_000, "not a pandapower net"),
        ('{"bus": {"_class": "DataFrame", "_object": "{}"}}', "cannot be loaded"),
    ],
    ids=["empty", "broken", "other", "deep", "no table"],
)
def test_other_files_are_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=f"Süd.json.*{cause}"):
        read(tmp_path, text)


def test_other_sources_are_refused(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_pandapower(tmp_path / "missing.json")
    with pytest.raises(InputError, match="not a list"):
        read_pandapower([])


def test_a_missing_extra_gets_a_hint(tmp_path, monkeypatch):
    text = sample_text()
    monkeypatch.setitem(sys.modules, "pandapower", None)
    with pytest.raises(InputError, match='needs the "pandapower" extra'):
        read(tmp_path, text)


@pytest.mark.parametrize("seed", range(8))
def test_a_damaged_cell_gives_a_sound_scenario_or_our_error(tmp_path, seed):
    rng, stored = random.Random(seed), json.loads(sample_text())
    entry = stored["_object"][rng.choice(["bus", "line", "trafo", "load", "ext_grid", "measurement"])]
    table = json.loads(entry["_object"])
    row = rng.choice(table["data"])
    filled = [k for k, cell in enumerate(row) if cell is not None]
    row[rng.choice(filled)] = rng.choice([None, 0, -1, 1e-300, 1e300, "x", "1,5", []])
    entry["_object"] = json.dumps(table)
    try:
        scenario = read(tmp_path, json.dumps(stored))
    except InputError as error:
        assert all("Süd.json" in problem for problem in error.problems)
    else:
        assert read_dat(saved(tmp_path, dat_text(scenario))).network == scenario.network
