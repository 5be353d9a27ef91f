"""power-grid-model's voltage regulators."""

import json

import power_grid_model
import pytest
from support.pgm_grids import appliance, cable, solution, text_of
from support.solutions import bounds_holding

from rdm_pyomo import InputError, read_scenario


def regulated(folder, **regulator):
    data = {
        "node": [{"id": k, "u_rated": 1e4} for k in (1, 2)],
        "source": [{"id": 3, "node": 1, "status": 1, "u_ref": 1.0}],
        "line": [cable(4, 1, 2, r1=2, x1=2, c1=0, c0=0)],
        "sym_load": [appliance(5, 2, 2e6, 5e5)],
        "sym_gen": [appliance(6, 2, 5e5, 0)],
    }
    regulator = {"id": 7, "regulated_object": 6, "status": 1, "u_ref": 0.98} | regulator
    path = folder / "regulated.json"
    path.write_text(text_of(data | {"voltage_regulator": [regulator]}), encoding="utf-8")
    return path, data


@pytest.mark.parametrize(
    ("regulator", "var", "widest"),
    [({}, 1061670.01, 5e-4), ({"q_min": -3e5, "q_max": 3e5}, 3e5, 0.03), ({"status": 0}, 0, 0.03)],
)
def test_a_regulated_generator_holds_its_voltage_within_its_limits(tmp_path, regulator, var, widest):
    """The reactive powers are those that power-grid-model 1.13 finds."""
    path, data = regulated(tmp_path, **regulator)
    data["sym_gen"][0]["q_specified"] = var
    scenario = read_scenario(path)
    lower, upper = bounds_holding(scenario, solution(data))["bus.2", None, "a", "v"]
    assert upper - lower < widest and not scenario.warnings


@pytest.mark.skipif(
    "voltage_regulator" not in power_grid_model.ComponentType.__members__, reason="needs 1.13"
)
@pytest.mark.parametrize("steered", [5, 6])
@pytest.mark.parametrize("limits", [{}, {"q_min": -1e5, "q_max": 3e5}])
def test_regulators_against_the_library_s_own(tmp_path, steered, limits):
    path, _ = regulated(tmp_path, regulated_object=steered, **limits)
    dataset = power_grid_model.utils.json_deserialize(path.read_text())
    output = power_grid_model.PowerGridModel(dataset).calculate_power_flow(error_tolerance=1e-12)
    truth = {(f"bus.{row['id']}", None, "a", "v"): row["u_pu"] for row in output["node"]}
    bounds_holding(
        read_scenario(dataset), truth | {("generator.6", None, "a", "q"): output["sym_gen"]["q"][0] / 3e3}
    )


def test_regulators_are_read_from_a_compact_file(tmp_path):
    path, _ = regulated(tmp_path)
    document, plain = json.loads(path.read_text()), read_scenario(path)
    [row] = document["data"]["voltage_regulator"]
    document["attributes"]["voltage_regulator"], document["data"]["voltage_regulator"] = (
        [*row],
        [[*row.values()]],
    )
    path.write_text(json.dumps(document))
    assert read_scenario(path).network == plain.network


@pytest.mark.parametrize(
    ("regulator", "cause"),
    [
        ({"u_ref": None}, "voltage_regulator 7 needs a u_ref"),
        ({"u_ref": "high"}, "its u_ref is not a number"),
        ({"q_min": 1, "q_max": 0}, "q_min above its q_max"),
        ({"regulated_object": 4}, "is no generator or load"),
    ],
)
def test_a_wrong_regulator_is_refused(tmp_path, regulator, cause):
    with pytest.raises(InputError, match=cause):
        read_scenario(regulated(tmp_path, **regulator)[0])
