"""Seeded feeders with awkward neutrals, earths, phases and bases, and their check against OpenDSS."""

import random
from typing import NamedTuple

from support.agreement import gaps
from support.random_feeders import CONSTANT_POWER, PreparedNetwork, opendss_truth

from rdm_pyomo import read_scenario
from rdm_pyomo.estimation.estimator import run
from rdm_pyomo.grid.cutoff import equations_of
from rdm_pyomo.grid.equations import BASE_KVA
from rdm_pyomo.grid.network import element_name
from rdm_pyomo.grid.powerflow import power_flow
from rdm_pyomo.grid.topology import Node

# OpenDSS's own rounding, in pu, where only a transformer's ppm or a line's charging holds a potential.
TOLERANCE = 2e-6
PSEUDO = 0.05
CHARGED = """\
new linecode.charged nphases=4 units=km cmatrix=[10|-3 9.5|-2 -1.2 9|-1 -1.5 -1 8]
~ rmatrix=[0.26|0.05 0.26|0.05 0.05 0.26|0.05 0.05 0.05 0.37]
~ xmatrix=[0.78|0.5 0.78|0.48 0.5 0.78|0.5 0.48 0.5 0.8]"""


class AwkwardFeeder(PreparedNetwork):
    def earth(self, node):
        """One of the ways in which scripts earth a node."""
        ohms = self.between(0.5, 15)
        kind, properties = self.random.choice(
            [
                ("reactor", f"r={ohms} x=0"),
                ("reactor", f"bus2={node.partition('.')[0]}.0 r=0.1 x={ohms}"),
                ("reactor", f"kv=0.1 kvar={10 / ohms:.3f}"),
                ("capacitor", f"kv=0.1 kvar={10 / ohms:.3f}"),
                ("fault", f"r={ohms}"),
                ("line", f"bus2={node.partition('.')[0]}.0 r1={ohms} x1=0 r0={ohms} x0=0 c1=0 c0=0"),
            ]
        )
        self.new(kind, f"phases=1 bus1={node} {properties}")

    def four_wire_line(self, start, end, metres, code=None):
        code = code or self.random.choice(["fourwire", "charged"])
        return self.new(
            "line", f"bus1={start}.1.2.3.4 bus2={end}.1.2.3.4 linecode={code} length={metres} units=m"
        )

    def impedance_load(self, bus, kv, kw):
        self.new("load", f"bus1={bus} phases=1 kv={kv} kw={self.between(kw / 2, kw)} pf=0.95 model=2")

    def open(self, name, conductors):
        terminal = self.random.randint(1, 2)
        self.script += [f"open line.{name} {terminal} {conductor}" for conductor in conductors]

    def earthed_neutral(self):
        start, end = self.bus(), self.bus()
        self.line(self.tap(), start)
        self.four_wire_line(start, end, 2000)
        for bus in self.random.sample([start, end], self.random.randint(1, 2)):
            self.earth(f"{bus}.4")
        self.load(f"{end}.1.{self.random.choice('04')}", 1, self.ln, self.size / 2)

    def unearthed_neutral(self):
        start, end = self.bus(), self.bus()
        self.line(self.tap(), start)
        self.four_wire_line(start, end, 1000, "charged")  # OpenDSS cannot solve a wire with nothing on it
        if self.random.random() < 0.5:  # a dead loop beside live wires
            self.four_wire_line(start, end, 1500)
        self.load(f"{end}.2", 1, self.ln, self.size)

    def low_voltage_mains(self):
        """Returns the main's name."""
        start, end = self.bus(), self.bus()
        self.transformer([self.tap(), f"{start}.1.2.3.4"], "delta wye", f"{self.kv} 0.48")
        self.earth(f"{start}.4")
        name = self.four_wire_line(start, end, 80)
        if self.random.random() < 0.5:
            self.earth(f"{end}.4")
        return name, end

    def multiple_earths(self):
        end = self.low_voltage_mains()[1]
        for node in "123":
            self.load(f"{end}.{node}.4", 1, 0.277, 20)

    def broken_neutral(self):
        name, end = self.low_voltage_mains()
        for node in "123":
            self.impedance_load(f"{end}.{node}.4", 0.277, 20)
        self.open(name, [4])

    def open_phase_of_mains(self):
        name, end = self.low_voltage_mains()
        for node in "123":
            self.load(f"{end}.{node}.4", 1, 0.277, 20)
        self.open(name, self.random.sample("123", self.random.randint(1, 2)))

    def bonded_neutrals(self):
        pole, drop = self.bus(), self.bus()
        self.line(self.tap(), pole)
        buses = [f"{pole}.1.10", f"{drop}.1.10", f"{drop}.10.2"]
        self.transformer(buses, "wye wye wye", f"{self.ln} 0.12 0.12", phases=1, extra="xhl=2 xht=2 xlt=1.4")
        self.earth(f"{pole}.10")
        self.new("reactor", f"phases=1 bus1={pole}.10 bus2={drop}.10 r=0.01 x=0")
        for node in "12":
            self.load(f"{drop}.{node}.10", 1, 0.12, 4)

    def open_spur(self):
        """Returns the far end of two sections, of which the first has lost one or two phases."""
        middle, end = self.bus(), self.bus()
        self.open(self.line(self.tap(), middle), self.random.sample("123", self.random.randint(1, 2)))
        self.line(middle, end)
        if self.random.random() < 0.5:
            self.load(middle, 3, self.kv, self.size)
        return end

    def open_phase(self):
        end = self.open_spur()
        if self.random.random() < 0.7:
            self.load(end, 3, self.kv, self.size)
        if self.random.random() < 0.3:
            self.new("capacitor", f"bus1={end} kv={self.kv} kvar=20")

    def open_phase_to_transformer(self):
        end, low = self.open_spur(), self.bus()
        conns = self.random.choice(["wye wye", "delta wye"])
        self.transformer([end, low], conns, f"{self.kv} 0.48", extra="%imag=1 %noloadloss=0.3")
        for node in "123":
            self.impedance_load(f"{low}.{node}", 0.277, 30)

    def open_phase_to_delta(self):
        end = self.open_spur()
        for nodes in "1.2", "2.3", "3.1":
            self.impedance_load(f"{end}.{nodes}", self.kv, self.size / 3)

    def open_phase_in_loop(self):
        self.open(self.line(*self.random.sample(self.trunk, 2)), [self.random.randint(1, 3)])

    def wye_on_delta(self):
        self.transformer([self.tap(), end := self.bus()], "delta delta", f"{self.kv} 0.48")
        for node in "123":
            self.impedance_load(f"{end}.{node}", 0.277, 30)

    def floating_star(self):
        self.line(self.tap(), end := self.bus())
        for node in "123":
            self.impedance_load(f"{end}.{node}.4", self.ln, self.size / 3)

    def fault(self):
        self.line(self.tap(), end := self.bus())
        self.load(end, 3, self.kv, self.size)
        to = self.random.choice(["", f"bus2={end}.2"])
        self.new("fault", f"bus1={end}.1 {to} r={self.random.choice([0.01, 1, 30])}")

    def autotransformer(self):
        ratings = f"kvs=[{self.kv} 2.4] kvas=[900 900] xhx={self.between(2, 5)}"
        self.new("autotrans", f"buses=[{self.tap()} {(end := self.bus())}] conns=[series wye] {ratings}")
        self.load(f"{end}.2", 1, 1.386, 100)

    def unearthed_source(self):
        emf = f"basekv={self.kv} pu={self.pu} angle={self.angle}"
        self.new(
            "vsource", f"bus1={self.tap()} {emf} r1=2 x1=12 r0=0 x0={self.random.choice([1e4, 1e8, 1e99])}"
        )

    def machines(self):
        self.new("isource", f"bus1={self.tap()} amps={self.between(1, 5)} angle={self.angle}")
        self.new(
            "indmach012", f"bus1={self.tap()} kv={self.kv} kw={round(self.size)} kva={round(1.5 * self.size)}"
        )

    def reverse_flow(self):
        power = f"kw={self.between(20 * self.size, 40 * self.size)} pf={self.random.choice([1, 0.9, -0.9])}"
        self.new("generator", f"bus1={self.trunk[-1]} kv={self.kv} {power} {CONSTANT_POWER}")

    def heavy_load(self):
        """It sags to about 0.85 pu."""
        self.new("reactor", f"bus1={self.tap()} bus2={(end := self.bus())} r=0 x={self.kv**2 / 4:.3f}")
        self.new("load", f"bus1={end} kv={self.kv} kw={self.between(700, 1000)} pf=0.92 {CONSTANT_POWER}")

    KINDS = (
        earthed_neutral, unearthed_neutral, multiple_earths, broken_neutral, open_phase_of_mains,
        bonded_neutrals, open_phase, open_phase_to_transformer, open_phase_to_delta, open_phase_in_loop,
        wye_on_delta, floating_star, fault, autotransformer, unearthed_source, machines, reverse_flow,
        heavy_load,
    )  # fmt: skip


def awkward_feeder(seed):
    """The name of its chief kind, and its script. Any 18 consecutive seeds cover every kind."""
    feeder = AwkwardFeeder(seed)
    feeder.angle = feeder.random.choice([0, 30, 180, -150, feeder.between(-180, 180)])
    feeder.script += [f"edit vsource.source angle={feeder.angle}", CHARGED]
    feeder.section()
    feeder.section()
    kind = feeder.KINDS[seed % len(feeder.KINDS)]
    kind(feeder)
    feeder.random.choice(PreparedNetwork.FEATURES)(feeder)
    levels = [f"{feeder.kv} 2.4 0.48 0.208", f"{feeder.kv} 0.416 0.24", f"{feeder.ln} 0.277", None]
    bases = feeder.random.choice(levels)
    ending = [f"set voltagebases=[{bases}]", "calcvoltagebases"] if bases else []
    return kind.__name__, "\n".join(
        [*feeder.script, *ending, "set maxcontroliter=100 maxiterations=200", "solve", ""]
    )


def flow_gap(path):
    """The largest difference from OpenDSS in any voltage or current of our power flow, in pu, and where."""
    network = read_scenario(path).network
    equations = equations_of(network)
    found = gaps(equations, power_flow(equations), opendss_truth(path, bases=network.buses))
    return max((float(gap), str(address)) for address, gap in found.items())


class Comparison(NamedTuple):
    compared: int
    withheld: int  # OpenDSS has a voltage or current there, and the estimate says that it gives no bound
    wrong: list[str]  # cut off, or left out without a word
    rests_on_prior: bool


def compare_bounds(path, seed):
    """Against OpenDSS's solution, and one with each load of constant power at an end of its interval."""
    scenario = read_scenario(path, pseudo=PSEUDO)
    outcome, network = run(scenario), scenario.network
    if not outcome.box:
        return Comparison(0, 0, ["contradictory"], False)
    equations, wanted = outcome.problem.equations, outcome.problem.wanted
    bounds = dict(
        zip(wanted, zip(outcome.bounds.lo.tolist(), outcome.bounds.hi.tolist(), strict=True), strict=True)
    )
    steady = {line.split()[1] for line in path.read_text().splitlines() if line.endswith(CONSTANT_POWER)}
    draw = random.Random(seed)
    scale = {
        name: [1 + draw.choice([-0.99, 0.99]) * PSEUDO for _ in "pq"]
        for name in sorted(steady)
        if name.startswith("load.")
    }
    buses = {element_name(branch): branch.terminals[0].bus for branch in network.branches}
    compared, withheld, wrong = 0, 0, []
    for factors in None, scale:
        truth = opendss_truth(path, factors, network.buses)
        if factors and not _meets_rows(truth, outcome.problem.rows):
            continue
        for address, value in truth.items():
            element, terminal, phase, quantity = address
            if quantity in ("v", "e", "f") and element.startswith("bus.") and phase not in ("ab", "bc", "ca"):
                unit = 1
            elif quantity in ("i", "i_re", "i_im") and terminal == 1:
                unit = 1e3 * BASE_KVA / equations.base_volts[buses[element]]
            else:
                continue
            if address in bounds:
                compared += 1
                lower, upper = bounds[address]
                if not lower - TOLERANCE * unit <= value <= upper + TOLERANCE * unit:
                    wrong.append(f"{address} is {value:.7g}, outside [{lower:.7g}, {upper:.7g}]")
            elif abs(value) > TOLERANCE * unit:
                withheld += 1
                if not _is_explained(outcome, address):
                    wrong.append(f"{address} has no bound")
    return Comparison(
        compared, withheld, wrong, any("rest on the prior" in each for each in outcome.warnings)
    )


def _meets_rows(truth, rows):
    """A load of constant impedance may have been carried out of its interval by the others."""
    powers = [row for row in rows if row.address.quantity in "pq" and row.address in truth]
    return all(row.lower - 1e-6 <= truth[row.address] <= row.upper + 1e-6 for row in powers)


def _is_explained(outcome, address):
    if address in outcome.problem.quantities.unbounded:
        return True
    node = Node(
        address.element.partition(".")[2],
        int(address.phase) if address.phase.isdigit() else " abcn".index(address.phase),
    )
    return address.terminal is None and node not in outcome.problem.equations.nodes
