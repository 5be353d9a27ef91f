"""Scenarios against another tool's solution: (element, terminal, phase, quantity) -> value."""

import pandas as pd
import pytest

import rdm_pyomo
from rdm_pyomo.grid.equations import Equations
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.powerflow import power_flow
from rdm_pyomo.grid.quantities import Quantities


def in_our_power_flow(network, addresses):
    equations, addresses = Equations(network), [Address(*address) for address in addresses]
    quantities = Quantities(equations, addresses)
    entries, scale = quantities.locate(addresses)
    return quantities.evaluate(power_flow(equations), entries) * scale.mid


def assert_same_power_flow(network, solution, pu=1e-8, others=1e-4):
    """`others` is in A, kW and kvar."""
    for (address, expected), value in zip(
        solution.items(), in_our_power_flow(network, solution), strict=True
    ):
        assert value == pytest.approx(expected, abs=pu if address[3] in "vef" else others), address


def bounds_holding(scenario, solution, pu=1e-8, others=1e-4):
    """The bounds by address, once every value of the solution that has one is seen to lie in it."""
    table = rdm_pyomo.estimate(scenario).bounds
    bounds = {
        (element, None if terminal is pd.NA else terminal, phase, quantity): (lower, upper)
        for element, terminal, phase, quantity, lower, upper in table.itertuples(index=False)
    }
    assert {address for address in solution if address[3] == "v"} <= set(bounds)
    for address in solution.keys() & bounds.keys():
        (lower, upper), residue = bounds[address], pu if address[3] in "vef" else others
        assert lower - residue <= solution[address] <= upper + residue, address
    return bounds


def widest_voltage(bounds):
    return max(upper - lower for address, (lower, upper) in bounds.items() if address[3] == "v")
