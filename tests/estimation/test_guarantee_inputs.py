"""Small inputs in which a default, or a value worked out from a faulty meter, could cut off the truth.

The true values are OpenDSS's or power-grid-model's.
"""

import pytest

from rdm_pyomo import estimate, read_scenario


def bounds_at(result, element, quantity):
    rows = result.bounds.query("element == @element and quantity == @quantity and phase == 'a'")
    [ends] = rows[["lower", "upper"]].to_numpy()
    return ends


@pytest.mark.parametrize(
    ("network", "table", "element", "quantity", "truth", "faulty"),
    [
        ("set-voltage/net.dss", "set-voltage/m.csv", "bus.m", "v", 0.97429, []),
        ("circular-range/net.dss", "circular-range/m.csv", "load.town", "p", 500, []),
        ("one-sensor/low5.json", None, "bus.1", "v", 0.99993, []),
        ("one-sensor/angle.json", None, "bus.2", "v", 0.93466, ["bus.1"]),
    ],
)
def test_one_faulty_meter_is_tolerated(shared, network, table, element, quantity, truth, faulty):
    folder = shared / "inputs" / "guarantee"
    scenario = read_scenario(folder / network, table and folder / table)
    result = estimate(scenario, tolerate=1, quantities="v,p")
    lower, upper = bounds_at(result, element, quantity)
    assert lower <= truth <= upper
    assert list(result.wrong_meters.query("status == 'wrong'").element) == faulty


def test_the_frame_of_power_grid_model_s_angles_is_stated(shared):
    """Its estimator has 0° at the source's node and -0.88° at the other."""
    result = estimate(read_scenario(shared / "inputs" / "peers" / "frame.json"))
    assert any("puts the source's node at zero" in each for each in result.assumptions)
    source, load = (bounds_at(result, f"bus.{node}", "angle") for node in (1, 2))
    assert load[0] - source[1] <= -0.88 <= load[1] - source[0]
