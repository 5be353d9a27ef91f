"""Random changes to random feeders, and OpenDSS's answer for the true state after each."""

import random
from dataclasses import dataclass, field, replace
from pathlib import Path

import pandas as pd
from support.phases import estate
from support.random_feeders import CONSTANT_POWER, opendss_truth
from support.uncertain import uncertain_case

from rdm_pyomo import read_scenario
from rdm_pyomo.formats.examples import example_text
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.network import element_name
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.grid.switches import is_closed

COLUMNS = ["element", "terminal", "phase", "quantity", "lower", "upper"]
_WIRING = {"total": ("", 3, "wye"), "a": (".1", 1, "wye"), "c": (".3", 1, "wye"), "bc": (".2.3", 1, "delta")}


def change_table(*rows):
    """Each row is the four address fields and then a value, or a lower and an upper end."""
    return pd.DataFrame([(*row[:4], row[4], row[-1]) for row in rows], columns=COLUMNS)


@dataclass
class Trial:
    """A scenario whose truth lies at an end of every meter's interval, and edits to its true circuit."""

    folder: Path
    scenario: Scenario
    truth: dict
    has_parameters: bool
    rows: list = field(default_factory=list)  # of the change
    edits: list = field(default_factory=list)

    @staticmethod
    def of(folder, seed, parameters=False, switches=0):
        scenario, truth = uncertain_case(folder, seed, switches, parameters)
        dice, rows = random.Random(seed), []
        for row in scenario.measurements:
            if row.address.quantity in ("v", "p"):
                true, width = truth[row.address], (row.upper - row.lower) / 2
                shift, slack = dice.choice([0, width]), 1e-5 * width  # OpenDSS itself is not exact
                row = replace(row, lower=true - shift - slack, upper=true - shift + width + slack)
            rows.append(row)
        return Trial(folder, replace(scenario, measurements=tuple(rows)), truth, parameters)

    def knowing_the_inputs(self, share):
        """The same, with each true power and EMF at an end of a row that is this share of it wide."""
        dice, network = random.Random(0), self.scenario.network
        inputs = [Address(element_name(leg), None, leg.phase, name) for leg in network.legs for name in "pq"]
        inputs += [
            Address(element_name(each), None, phase, "v") for each in network.sources for phase in "abc"
        ]
        rows = []
        for address in inputs:
            true, slack = self.truth.get(address, 0), 1e-7 if address.quantity == "v" else 1e-4
            ends = sorted(
                [true, true * (1 + dice.choice([-share, share]) / (10 if address.quantity == "v" else 1))]
            )
            rows += [Measurement(address, ends[0] - slack, ends[1] + slack)] * bool(true)
        return replace(self, scenario=self.scenario.with_rows(tuple(rows), ()))

    @property
    def trunk(self):
        """The supplied three-phase buses at the source's voltage."""
        buses = self.scenario.network.buses
        return [
            bus
            for bus in buses
            if bus.kv == buses[0].kv
            and all(self.truth.get(Address(f"bus.{bus.name}", None, phase, "v"), 0) > 0.5 for phase in "abc")
        ]

    def new_load(self, bus, phase, kw, kvar):
        nodes, phases, connection = _WIRING[phase]
        kv = bus.kv / 3**0.5 if (phases, connection) == (1, "wye") else bus.kv
        wiring = f"bus1={bus.name}{nodes} phases={phases} conn={connection} kv={kv}"
        return f"new load.new_{bus.name}_{phase} {wiring} kw={kw!r} kvar={kvar!r} {CONSTANT_POWER}"

    def truth_after(self, edits=(), replaced=()):
        """The loads that are not `replaced` keep their true powers."""
        path, scale = self.folder / "after.dss", {}
        path.write_text("\n".join([(self.folder / "true.dss").read_text(), *self.edits, *edits]))
        for name, legs in self.loads().items():
            if name not in replaced and (kw := self.truth.get(Address(name, None, "total", "p"))):
                scale[name] = (kw / sum(leg.kw for leg in legs),) * 2
        solved = opendss_truth(path, scale)
        return {a._replace(element=a.element.replace("true_", "")): value for a, value in solved.items()}

    def loads(self):
        legs = [leg for leg in self.scenario.network.legs if leg.kind == "load"]
        return {name: [leg for leg in legs if element_name(leg) == name] for name in map(element_name, legs)}


def random_change(trial, seed):
    """Adds a change of several kinds to the trial, and returns the truth after it."""
    dice, network = random.Random(seed), trial.scenario.network
    size = 25 * network.buses[0].kv
    for bus in dice.sample(trial.trunk, min(2, len(trial.trunk))):
        phase, kvar = dice.choice(list(_WIRING)), dice.uniform(-size, size) / 3
        ends = _value_or_range(dice, dice.uniform(-size, size), size / 20)
        trial.rows += [
            (f"bus.{bus.name}", None, phase, "p", *ends),
            (f"bus.{bus.name}", None, phase, "q", kvar),
        ]
        trial.edits.append(trial.new_load(bus, phase, dice.choice(ends), kvar))

    supplied = [name for name in trial.loads() if trial.truth.get(Address(name, None, "total", "p"))]
    name = dice.choice(supplied)
    kw, kvar = (trial.truth[Address(name, None, "total", quantity)] for quantity in "pq")
    trial.rows.append((name, None, "total", "p", 1.5 * kw))  # its true kvar stays
    trial.edits.append(f"edit {name} kw={1.5 * kw!r} kvar={kvar!r}")

    for transformer in dice.sample(network.transformers, min(1, len(network.transformers))):
        ends = _value_or_range(dice, dice.uniform(0.97, 1.03), 0.005)
        trial.rows.append((element_name(transformer), 2, None, "tap", *ends))
        trial.edits.append(f"edit {element_name(transformer)} wdg=2 tap={dice.choice(ends)!r}")
    for line in network.lines:
        if line.kind == "line" and not is_closed(line):
            own = f"line.{'true_' * trial.has_parameters}{line.name}"
            trial.rows.append((element_name(line), None, None, "closed", 1))
            trial.edits += [f"enable {own}", f"close {own} 1", f"close {own} 2"]
    return trial.truth_after(replaced=[name])


def _value_or_range(dice, value, width):
    return dice.choice([[value], [value, value + width]])


def with_doubted_phases(folder, seed, homes):
    """A street of homes whose phases are all doubted, and two recorded wrongly.

    Gives the scenario, the true phase of each home, and a way to solve the true circuit with some edits.
    """
    feeder = estate(seed, homes)
    (folder / "file.dss").write_text(feeder.script(feeder.misrecorded(random.Random(seed), 2)))

    def truth_after(edits):
        (folder / "true.dss").write_text("\n".join([feeder.script(), *edits]))
        return opendss_truth(folder / "true.dss")

    return read_scenario(folder / "file.dss", phases="load.*", pseudo=0.01), feeder.phases, truth_after


def example(folder, name, *rows):
    """A bundled example, with some more rows."""
    (folder / f"{name}.dat").write_text(example_text(name), encoding="utf-8")
    return read_scenario(folder / f"{name}.dat", measurements=change_table(*rows) if rows else None)


def cut_off(bounds, truth):
    """The true values that lie outside a table of bounds, and how many were compared."""
    outside, compared = {}, 0
    for element, terminal, phase, quantity, lower, upper in bounds.itertuples(index=False):
        address = Address(element, None if terminal is pd.NA else terminal, phase, quantity)
        if address in truth and quantity in ("v", "e", "f", "i", "i_re", "i_im", "p", "q"):
            slack, compared = (1e-6 if quantity in "vef" else 1e-3), compared + 1
            if not lower - slack <= truth[address] <= upper + slack:
                outside[address] = lower, truth[address], upper
    return outside, compared
