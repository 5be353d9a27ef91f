"""Our model of a power-grid-model input against that tool's own power flow."""

import itertools
import json
import random
import sys
from dataclasses import replace

import pytest
from support import pgm_grids as grids
from support.dat import content, saved
from support.pgm_grids import WINDINGS, appliance, branch, cable, dataset_of, small_grid, solution, text_of
from support.solutions import assert_same_power_flow, bounds_holding, widest_voltage

from rdm_pyomo import read_scenario
from rdm_pyomo.cli import main
from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.dat import dat_text, read_dat
from rdm_pyomo.formats.power_grid_model import elements

EARTHING = {"id": 30, "node": 3, "status": 1, "g1": 0, "b1": 0, "g0": 3, "b0": -9}


def assert_agrees(data, **tolerances):
    scenario = read_scenario(dataset_of(data))
    assert_same_power_flow(scenario.network, solution(data), **tolerances)
    return scenario


def read(folder, text, encoding="utf-8"):
    path = folder / "grid.json"
    path.write_text(text, encoding=encoding)
    return read_scenario(path)


def any_clock(rng, first, second):
    return 2 * rng.randrange(6) + (("y" in first) != ("y" in second))


def matrix_line(number, first, second, conductors, **others):
    rng = random.Random(number)
    pairs = [max(pair) + min(pair) for pair in itertools.combinations_with_replacement(conductors, 2)]
    ohms = {f"{part}_{i}{k}": rng.uniform(0.2, 0.3) + (i == k) for part in "rx" for i, k in pairs}
    farads = {f"c_{i}{k}": 4e-7 if i == k else -5e-8 for i, k in pairs if i != "n"}
    return branch(number, first, second, **ohms | farads | others)


def with_everything(asymmetric):
    data = small_grid(asymmetric)
    data["node"] += [{"id": k, "u_rated": 1e4} for k in (5, 6, 7)]
    data["line"] += [cable(20, 2, 5), cable(21, 5, 1, to_status=0), cable(22, 2, 7, from_status=0)]
    data["source"] += [data["source"][0] | {"id": 23, "node": 5, "u_ref": 1, "rx_ratio": 0.4, "sk": 2e7}]
    data["source"] += [data["source"][0] | {"id": 24, "node": 7, "status": 0}]
    data["shunt"] = [
        EARTHING,
        {"id": 31, "node": 5, "status": 1, "g1": 1e-5, "b1": 1e-3, "g0": 1e-5, "b0": 1e-3},
    ]
    data["sym_load"] += [
        appliance(32, 6, 1e5, 1e4, type=1),
        appliance(33, 7, 9e4, 0),
        appliance(34, 5, 1e6, 0, status=0),
    ]
    data["sym_gen"] = [appliance(35, 5, 2e5, -3e4, type=2)]
    if asymmetric:
        data["asym_gen"] = [appliance(36, 6, [0, 4e4, 1e4], [0, 0, 0])]
        data["asym_line"] = [matrix_line(37, 5, 6, "abcn"), matrix_line(38, 2, 6, "abc", c0=2e-7, c1=5e-7)]
        data["asym_line"] += [matrix_line(39, 2, 6, "abc", to_status=0, c_ba=0)]
    else:
        pi = {"r1": 0.5, "x1": 2, "g1": 1e-6, "b1": -1e-5, "k": 1.01, "theta": 0.01}
        data["generic_branch"] = [branch(37, 5, 6, **pi, sn=5e6), branch(38, 2, 6, **pi)]
    return data


@pytest.mark.parametrize("asymmetric", [False, True])
def test_every_component(tmp_path, asymmetric):
    data = with_everything(asymmetric)
    scenario = assert_agrees(data)
    assert widest_voltage(bounds_holding(scenario, solution(data))) < 0.03
    assert [leg.kw for leg in scenario.network.legs if leg.name == "33"] == pytest.approx([30] * 3)
    assert content(read_dat(saved(tmp_path, dat_text(scenario)))) == content(scenario)


@pytest.mark.parametrize("volts", [1e4, 1.05e4])
def test_a_link(volts):
    data = small_grid(asymmetric=True)
    data["node"].append({"id": 5, "u_rated": volts})
    data["link"] = [branch(20, 2, 5)]
    data["sym_load"].append(appliance(21, 5, 3e5, 1e5))
    assert_agrees(data, others=1e-3)


@pytest.mark.parametrize(("first", "second"), list(itertools.product(WINDINGS, repeat=2)))
def test_every_pair_of_windings_under_unbalance(first, second):
    rng = random.Random(first + second)
    options = {"winding_from": WINDINGS[first], "winding_to": WINDINGS[second]}
    options |= {"clock": any_clock(rng, first, second), "tap_side": rng.randrange(2)}
    for more in (
        {"i0": 0, "p0": 0},
        {"r_grounding_from": 5, "x_grounding_to": 0.01},
        {"i0_zero_sequence": 0.8},
        {"tap_min": 4, "tap_max": -3, "uk_min": 0.04, "uk_max": 0.06, "pk_min": 3e3},
    ):
        options |= more if rng.random() < 0.4 else {}
    assert_agrees(small_grid(True, **options) | {"shunt": [EARTHING]})


@pytest.mark.parametrize("seed", range(16))
def test_three_windings(seed):
    rng, asymmetric = random.Random(seed), seed > 1
    names = rng.choices(["y", "yn", "yn", "yn", "d", "d", "zn"], k=3)
    data = small_grid(asymmetric)
    del data["transformer"]
    data["node"].append({"id": 5, "u_rated": 690})
    data["sym_load"].append(appliance(18, 5, 5e4, 1e4))
    data["shunt"] = [EARTHING, EARTHING | {"id": 31, "node": 5}]
    row = {"id": 12, "i0": 0.01, "p0": 500, "r_grounding_2": 0.01 * (seed % 2)} | grids.taps(rng.randrange(3))
    for side, name, node, volts, va in zip(
        "123", names, (2, 3, 5), (10_500, 420, 700), (6e5, 4e5, 3e5), strict=True
    ):
        row |= {f"node_{side}": node, f"u{side}": volts, f"sn_{side}": va, f"winding_{side}": WINDINGS[name]}
    row |= {"status_1": 1, "status_2": 1, "status_3": int(seed % 5 > 0)}
    row |= {"uk_12": 0.06, "uk_13": 0.08, "uk_23": 0.05, "pk_12": 4e3, "pk_13": 3e3, "pk_23": 2.5e3}
    row |= {"clock_12": any_clock(rng, *names[:2]), "clock_13": any_clock(rng, *names[::2])}
    assert_agrees(data | {"three_winding_transformer": [row]})


@pytest.mark.parametrize(("asymmetric", "side"), [(False, 0), (True, 1)])
def test_a_regulated_tap_moves_as_in_power_grid_model(asymmetric, side):
    regulator = {"id": 40, "regulated_object": 12, "status": 1, "control_side": 1, "u_set": 400, "u_band": 20}
    data = small_grid(asymmetric, tap_side=side) | {"transformer_tap_regulator": [regulator]}
    scenario = read_scenario(dataset_of(data), pseudo=0, taps=1)
    ends = [solution(small_grid(asymmetric, tap_side=side, tap_pos=position)) for position in (0, 2)]
    bounds = bounds_holding(scenario, ends[0], others=0.01)
    address = "bus.4", None, "a", "v"
    lowest, highest = sorted(end[address] for end in ends)
    assert lowest - 0.005 < bounds[address][0] <= lowest < highest <= bounds[address][1] < highest + 0.005


def test_missing_zero_sequence_data_are_an_assumption():
    data = small_grid(asymmetric=True)
    for line in data["line"]:
        line.update(r0=line["r1"], x0=line["x1"], c0=line["c1"], tan0=line["tan1"])
    expected = solution(data)
    data["line"] = [{key: cell for key, cell in line.items() if "0" not in key} for line in data["line"]]
    scenario = read_scenario(dataset_of(data))
    assert_same_power_flow(scenario.network, expected)
    assert "missing for 2 lines" in " ".join(scenario.assumptions)


def test_every_form_of_file_gives_one_scenario(tmp_path):
    data = small_grid(asymmetric=True)
    plain = read(tmp_path, text_of(data))
    compact = json.loads(text_of(data | {"node": [list(row.values()) for row in data["node"]]}))
    compact["attributes"] = {"node": ["id", "u_rated"]}
    assert read(tmp_path, json.dumps(compact, sort_keys=True), "utf-16") == plain
    assert read(tmp_path, json.dumps(data)) == plain
    data["source"][0].update(rx_ratio=float("nan"), node=1.0)
    assert read(tmp_path, text_of(data)) == plain
    assert replace(read_scenario(dataset_of(small_grid(asymmetric=True))), name="grid") == plain


def test_the_command_names_components_by_id(tmp_path):
    (tmp_path / "grid.json").write_text(text_of(small_grid()))
    assert main(["solve", str(tmp_path / "grid.json"), "--sigmas", "4", "--out", str(tmp_path / "out")]) == 0
    names = {line.partition(",")[0] for line in (tmp_path / "out" / "bounds.csv").read_text().splitlines()}
    assert names >= {"bus.1", "line.11", "transformer.12", "load.14", "vsource.10"}


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda data: data["line"][0].pop("r1"), "id 11: .*r1"),
        (lambda data: data["transformer"][0].pop("tap_size"), "id 12: .*tap_size"),
        (lambda data: data["line"][0].update(to_node=99), "id 11: .*to_node"),
        (lambda data: data["line"][0].update(r1="1,2"), "cannot load .*r1"),
        (lambda data: data["line"][0].update(id=12), "id 12: .*unique"),
        (
            lambda data: data.update(sym_voltage_sensor=[{"id": 50, "measured_object": 99}]),
            "id 50: .*measured_object",
        ),
        (lambda data: data["source"][0].update(status=0), "no source"),
        (lambda data: data["sym_load"][0].update(p_specified=1e9), "does not converge"),
        (
            lambda data: data.update(generic_branch=with_everything(False)["generic_branch"]),
            "zero-sequence model",
        ),
        (lambda data: data.update(cable=[{"id": 50}]), "cannot load .*cable"),
    ],
)
def test_refusals(tmp_path, spoil, cause):
    data = small_grid(asymmetric=True)
    spoil(data)
    with pytest.raises(InputError, match=f"grid.json.*{cause}"):
        read(tmp_path, text_of(data))


def test_other_datasets_are_refused(tmp_path):
    with pytest.raises(InputError, match="type 'sym_output'; give one network"):
        read(tmp_path, text_of({"node": []}).replace('"input"', '"sym_output"'))


def test_a_missing_extra_gets_a_hint(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "power_grid_model", None)
    with pytest.raises(InputError, match='needs the "power-grid-model" extra'):
        read(tmp_path, text_of(small_grid()))


def test_a_model_that_disagrees_with_power_grid_model_is_refused(monkeypatch):
    monkeypatch.setattr(elements, "shunts", lambda grid: ())
    with pytest.raises(InputError, match="voltage differs from power-grid-model's own"):
        read_scenario(dataset_of(with_everything(asymmetric=False)))
