"""A ring with uncertain impedances, against nodal power flows at every corner of its factors."""

import itertools

import numpy as np
import pytest

import rdm_pyomo
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.network import Bus, Leg, Line, LineCode, Network, Source, Terminal
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.linear.enclosure import starting_box
from rdm_pyomo.problem.prepared import PreparedNetwork
from rdm_pyomo.problem.problem import Problem

OHMS = {"sa": 1 + 2j, "ab": 0.5 + 0.2j, "sb": 2 + 1j}  # under the names of their two buses
KVA = np.array([600 + 200j, 150 - 50j])
VOLTS = 11e3 / 3**0.5


def ring(spread, *rows):
    lines = tuple(
        Line(
            name,
            tuple(Terminal(b, (1,)) for b in name),
            LineCode(name, ((z.real,),), ((z.imag,),), ((0,),)),
            1,
        )
        for name, z in OHMS.items()
    )
    legs = tuple(Leg(bus, bus, (1, 0), kva.real, kva.imag) for bus, kva in zip("ab", KVA, strict=True))
    source = Source("source", "s", (1,), 1.0, (0.0,))
    network = Network(50, tuple(Bus(name, 11) for name in "sab"), (source,), lines, legs=legs)
    return Scenario("ring", network, rows, pseudo=0, lines=spread)


def flow(factors):
    """Every r_factor, then every x_factor."""
    ohms = np.array(list(OHMS.values()))
    siemens = 1 / (factors[:3] * ohms.real + 1j * factors[3:] * ohms.imag)
    incidence = np.array([[1, -1, 0], [0, 1, -1], [1, 0, -1]])
    nodal, volts = (incidence.T * siemens) @ incidence, np.full(3, VOLTS, complex)
    for _ in range(20):
        volts[1:] = VOLTS - np.linalg.solve(nodal[1:, 1:], (1e3 * KVA / volts[1:]).conj())
    values = {(f"bus.{bus}", "v"): abs(u) / VOLTS for bus, u in zip("ab", volts[1:], strict=True)}
    for name, amps, r, x in zip(OHMS, siemens * (incidence @ volts), factors[:3], factors[3:], strict=True):
        own = {"i": abs(amps), "i_re": amps.real, "i_im": amps.imag, "r_factor": r, "x_factor": x}
        values |= {(f"line.{name}", quantity): value for quantity, value in own.items()}
    return values


def width_ratios(scenario, method, flows):
    bounds = rdm_pyomo.estimate(scenario, method).bounds.set_index(["element", "quantity"])
    ratios = {}
    for key in flows[0]:
        values, (lower, upper) = [each[key] for each in flows], bounds.loc[[key], ["lower", "upper"]].iloc[0]
        assert lower <= min(values) <= max(values) <= upper, key
        ratios[key] = (upper - lower) / max(np.ptp(values), 1e-9)
    return ratios


def corners(spread):
    return [flow(np.array(each)) for each in itertools.product((1 - spread, 1 + spread), repeat=6)]


@pytest.mark.parametrize(("method", "most"), [("rdm", 1.35), ("paper", 2.5), ("mko", np.inf)])
def test_the_share_of_each_path_is_held(method, most):
    assert max(width_ratios(ring(0.1), method, corners(0.1)).values()) < most


def test_the_first_box_bounds_the_current_round_the_loop_however_wide_the_factors():
    scenario = ring(0.6)
    with np.errstate(all="ignore"):
        problem = Problem(scenario, PreparedNetwork.of(scenario))
        entries, amps = problem.quantities.locate([Address(f"line.{name}", 1, "a", "i") for name in OHMS])
        greatest = (starting_box(problem)[entries] * amps).hi
    assert np.isfinite(greatest).all()
    assert (greatest >= [[each[f"line.{name}", "i"] for name in OHMS] for each in corners(0.6)]).all()


def test_an_ammeter_in_the_loop_keeps_the_corners_that_it_allows():
    flows = corners(0.1)
    least = np.quantile([each["line.sb", "i"] for each in flows], 0.8)
    scenario = ring(0.1, Measurement(Address("line.sb", 1, "a", "i"), least, 2 * least))
    width_ratios(scenario, "rdm", [each for each in flows if each["line.sb", "i"] >= least])
