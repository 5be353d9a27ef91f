"""The bundled scenarios."""

from pathlib import Path

import numpy as np
import pytest
from support.random_feeders import opendss_truth

import rdm_pyomo
from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.dat import read_dat
from rdm_pyomo.formats.examples import EXAMPLES, example_text
from rdm_pyomo.grid.equations import BASE_KVA, Equations
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.network import element_name, phase_name
from rdm_pyomo.grid.powerflow import nominal_powers, power_flow

DATA = Path(__file__).parents[2] / "data"
SEEDS = {"tutorial": 4, "ieee13": 13, "ieee33": 33, "ieee123": 123}


def voltages(equations, state):
    return {(f"bus.{bus}", phase_name(node)): state[k] for (bus, node), k in equations.nodes.items()}


def test_every_data_file_is_an_example():
    assert {path.stem: path.read_text("utf-8") for path in DATA.glob("*.dat")} == {
        name: example_text(name) for name in EXAMPLES
    }


def test_an_unknown_example_lists_the_known_ones():
    with pytest.raises(InputError, match="use one of tutorial, ieee13"):
        example_text("../pyproject")


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_reads_without_a_warning(name):
    scenario = read_dat(DATA / f"{name}.dat")
    assert (scenario.name, scenario.warnings) == (name, ())


@pytest.mark.parametrize("name", ["ieee13", "ieee33", "ieee123"])
def test_the_voltages_are_those_of_the_reference_feeder_in_opendss(shared, name):
    equations = Equations(read_dat(DATA / f"{name}.dat").network)
    truth = opendss_truth(shared / "cases" / f"{name}-paper" / "network.dss")
    for (bus, phase), ours in voltages(equations, power_flow(equations)).items():
        theirs = complex(*(truth[Address(bus, None, phase, part)] for part in "ef"))
        assert ours == pytest.approx(theirs, abs=1e-5), bus


@pytest.mark.parametrize(("name", "seed"), SEEDS.items())
def test_the_readings_hold_the_state_that_they_were_drawn_from(name, seed):
    scenario = read_dat(DATA / f"{name}.dat")
    equations = Equations(scenario.network)
    nominal = nominal_powers(equations)
    p, q = np.random.default_rng(seed).uniform(0.9, 1.1, (2, len(nominal)))
    state = power_flow(equations, nominal.real * p + 1j * nominal.imag * q)
    volts, currents = voltages(equations, state), equations.currents.value @ state
    first_bus = {element_name(line): line.terminals[0].bus for line in scenario.network.lines}
    for row in scenario.measurements:
        element, terminal, phase, quantity = row.address
        if element in first_bus:
            bus, current = first_bus[element], currents[equations.conductors[element, terminal, phase]].sum()
            kva = volts[f"bus.{bus}", phase] * current.conjugate() * BASE_KVA
            amps = abs(current) * 1e3 * BASE_KVA / equations.base_volts[bus]
            true = {"p": kva.real, "q": kva.imag, "i": amps}[quantity]
        else:
            true = abs(volts.get((element, phase), scenario.network.sources[0].pu))
        assert row.lower <= true <= row.upper, row


def test_the_day_exports_at_noon_and_peaks_in_the_evening():
    series = read_dat(DATA / "day.dat").series
    head = Address("line.head", 1, "a", "p")
    flows = [next(row.lower for row in series.at(time) if row.address == head) for time in series.times]
    assert len(flows) == 24
    assert flows[12] < 0
    assert 18 <= np.argmax(flows) <= 20


@pytest.mark.parametrize("name", SEEDS)
def test_an_example_solves_and_its_meters_halve_some_load_guesses(name):
    scenario = read_dat(DATA / f"{name}.dat")
    guesses = {(element_name(leg), leg.phase): 2 * scenario.pseudo * leg.kw for leg in scenario.network.legs}
    assert not any(row.address.element.startswith("load.") for row in scenario.measurements)
    bounds = rdm_pyomo.estimate(scenario, elements="load.*", quantities="p").bounds
    halved = [row.upper - row.lower < guesses[row.element, row.phase] / 2 for row in bounds.itertuples()]
    assert sum(halved) >= 3


def test_at_noon_the_solar_panels_certainly_lift_the_far_end_above_the_station():
    day = read_dat(DATA / "day.dat")
    bounds = rdm_pyomo.estimate(day.at(day.series.times[12]), quantities="v").bounds
    by_bus = bounds[bounds.phase == "a"].set_index("element")
    assert by_bus.lower["bus.barn"] > by_bus.upper["bus.station"]
