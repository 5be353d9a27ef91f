"""Scenarios whose answers are known, for the rival methods and for tightness."""

import math
import random
from dataclasses import replace

import numpy as np
from support.random_feeders import opendss_truth, random_feeder

from rdm_pyomo import read_scenario
from rdm_pyomo.formats.examples import example_text
from rdm_pyomo.grid.measurement import Address, Measurement

FAR_VOLTAGE = Address("bus.far", None, "a", "v")
_TWO_BUSES = """\
new circuit.two phases=1 basekv=1 bus1=near.1 r1=0.01 x1=0.02 r0=0.01 x0=0.02
new line.wire phases=1 bus1=near.1 bus2=far.1 rmatrix=[0.09] xmatrix=[0.06] cmatrix=[0] length=1
new load.house phases=1 bus1=far.1 kv=1 kw=500 kvar=200 model=1 vminpu=0.5
set voltagebases=[1.7320508075688772]
calcvoltagebases
solve
"""


def two_buses(folder, *rows):
    """1 kV behind 0.1 + 0.08j ohms feeds 500 kW and 200 kvar, each ±10%."""
    (folder / "two.dss").write_text(_TWO_BUSES)
    emf = Measurement(Address("vsource.source", None, "a", "v"), 1, 1)
    return replace(read_scenario(folder / "two.dss"), measurements=(emf, *rows))


def far_voltage(kw, kvar):
    """The root of v⁴ + (2(rp + xq) − 1)·v² + |z|²|s|² = 0."""
    p, q = kw / 1000, kvar / 1000
    half = 0.5 - 0.1 * p - 0.08 * q
    return math.sqrt(half + math.sqrt(half**2 - (0.1**2 + 0.08**2) * (p * p + q * q)))


def tutorial(folder, *rows):
    (folder / "tutorial.dat").write_text(example_text("tutorial"), encoding="utf-8")
    scenario = read_scenario(folder / "tutorial.dat")
    return replace(scenario, measurements=(*scenario.measurements, *rows))


def _noise(address):
    """OpenDSS's own error, in the quantity's unit."""
    return {"v": 1e-6, "e": 1e-6, "f": 1e-6, "angle": 1e-4}.get(address.quantity, 2e-3)


def metered_random_feeder(folder, seed, at_edge):
    """A scenario with meters of every kind, and OpenDSS's solution, which meets its rows."""
    path, rng = folder / "feeder.dss", random.Random(seed)
    path.write_text(random_feeder(seed))
    truth = opendss_truth(path)
    # The angle of a neutral or of a dead node is lost in OpenDSS's rounding.
    truth = {a: x for a, x in truth.items() if a.quantity != "angle" or truth[a._replace(quantity="v")] > 0.1}

    def row(address, share):
        width, below = 2 * share * abs(truth[address]), rng.choice([0, 1]) if at_edge else rng.random()
        lower = truth[address] - below * width
        return Measurement(address, lower - _noise(address), lower + width + _noise(address))

    legs = [
        a for a in truth if a.element.startswith(("load.", "generator.", "pvsystem.")) and a.phase != "total"
    ]
    others = [a for a in truth if a.element.startswith(("bus.", "line.", "transformer."))]
    rows = [row(a, 0.15) for a in legs] + [row(a, 0.01) for a in rng.sample(others, 12)]
    return replace(read_scenario(path), measurements=tuple(rows)), truth


def cut_off(outcome, truth):
    """The addresses whose true value lies outside its bounds."""
    missed = []
    for address, lower, upper in zip(
        outcome.problem.wanted, outcome.bounds.lo, outcome.bounds.hi, strict=True
    ):
        value = truth.get(address, (lower + upper) / 2)
        if address.quantity == "angle":
            value += 360 * np.round(((lower + upper) / 2 - value) / 360)
        if not lower - _noise(address) <= value <= upper + _noise(address):
            missed.append(address)
    return missed
