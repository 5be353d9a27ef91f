"""Scenarios with known truths, and ways to spoil them."""

from dataclasses import replace
from functools import cache
from pathlib import Path

from rdm_pyomo import read_scenario
from rdm_pyomo.analysis.findings import examine
from rdm_pyomo.errors import Place
from rdm_pyomo.estimation.task import Request
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.network import Bus, Leg, Line, LineCode, Network, Source, Terminal
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.grid.selection import Selection

VOLTAGES = Selection(quantities=frozenset("v"))


@cache
def bundled(name):
    return read_scenario(Path(__file__).resolve().parents[2] / "data" / f"{name}.dat")


def row(text, lower, upper, line=1):
    element, phase, quantity = text.split(",")
    terminal = 1 if element.startswith("line.") else None
    return Measurement(Address(element, terminal, phase, quantity), lower, upper, Place("meters.csv", line))


def name_of(address):
    return f"{address.element},{address.phase},{address.quantity}"


def with_rows(scenario, *rows):
    return replace(scenario, measurements=(*scenario.measurements, *rows))


def spoilt(scenario, factor, *names):
    """The rows whose `element,phase,quantity` starts with one of the names, times a factor."""
    rows = list(scenario.measurements)
    chosen = [k for k, each in enumerate(rows) if name_of(each.address).startswith(names)]
    assert chosen
    for k in chosen:
        lower, upper = sorted((rows[k].lower * factor, rows[k].upper * factor))
        rows[k] = replace(rows[k], lower=lower, upper=upper)
    return replace(scenario, measurements=tuple(rows))


def findings_of(scenario, **request):
    return examine(scenario, Request(selection=VOLTAGES, **request))


def lossless(*rows):
    """Loads of 100 kW and 50 kW behind a pure reactance, so that the line's p is exactly their sum."""
    code = LineCode("x", ((0.0,),), ((1.0,),), ((0.0,),))
    network = Network(
        50,
        (Bus("head", 11), Bus("end", 11)),
        (Source("source", "head", (1,), 1.0, (0.0,)),),
        (Line("feed", (Terminal("head", (1,)), Terminal("end", (1,))), code, 1.0),),
        legs=(Leg("large", "end", (1, 0), 100, 0), Leg("small", "end", (1, 0), 50, 0)),
    )
    return Scenario("lossless", network, rows)
