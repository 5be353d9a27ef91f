"""Seeded OpenDSS feeders of every element kind, and OpenDSS's own answer for any script."""

import cmath
import functools
import math
import random
from collections import defaultdict

import numpy as np
import opendssdirect

from rdm_pyomo.grid.measurement import Address

CONSTANT_POWER = "model=1 vminpu=0.3 vmaxpu=2"
LIBRARY = """\
new linecode.overhead nphases=3 units=km normamps=400
~ rmatrix=[0.22|0.09 0.21|0.1 0.095 0.215] xmatrix=[0.63|0.31 0.65|0.26 0.24 0.64]
~ cmatrix=[10|-3 9.5|-2 -1.2 9]
new linecode.cable nphases=3 units=mi r1=0.45 x1=0.3 r0=1.2 x0=0.6 c1=300 c0=300
new linecode.pair nphases=2 units=kft rmatrix=[0.25|0.04 0.25] xmatrix=[0.26|0.09 0.26] cmatrix=[2|-0.4 2]
new linecode.single nphases=1 units=km rmatrix=[0.8] xmatrix=[0.85] cmatrix=[7]
new linecode.fourwire nphases=4 units=km cmatrix=[0|0 0|0 0 0|0 0 0 0]
~ rmatrix=[0.26|0.05 0.26|0.05 0.05 0.26|0.05 0.05 0.05 0.37]
~ xmatrix=[0.78|0.7 0.78|0.68 0.7 0.78|0.7 0.68 0.7 0.8]
new wiredata.acsr gmrac=0.0244 diam=0.721 rac=0.306 runits=mi radunits=in gmrunits=ft normamps=530
new linegeometry.pole nconds=4 nphases=3 reduce=yes
~ cond=1 wire=acsr x=-4 h=28 units=ft
~ cond=2 wire=acsr x=-1.5 h=28 units=ft
~ cond=3 wire=acsr x=3 h=28 units=ft
~ cond=4 wire=acsr x=0 h=24 units=ft"""


class PreparedNetwork:
    """A three-phase trunk, to which each method of `FEATURES` adds one or two buses at most."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.kv = self.random.choice([4.16, 12.47, 20.0])
        self.ln = round(self.kv / math.sqrt(3), 4)
        self.size = self.kv * 12  # the kW of a typical load
        self.trunk, self.buses, self.count = ["b1"], 1, 0
        self.pu, self.angle = self.between(0.99, 1.04), self.random.choice([0, 30, -17])
        self.script = [
            "clear",
            f"new circuit.random bus1=b1 basekv={self.kv} pu={self.pu} angle={self.angle}",
            f"~ mvasc3={self.random.choice([200, 2000])} mvasc1=190",
            LIBRARY,
        ]

    def between(self, low, high):
        return round(self.random.uniform(low, high), 3)

    def new(self, kind, properties):
        self.count += 1
        name = f"{kind[0]}{self.count}"
        self.script.append(f"new {kind}.{name} {properties}")
        return name

    def bus(self):
        self.buses += 1
        return f"b{self.buses}"

    def tap(self):
        return self.random.choice(self.trunk)

    def load(self, bus, phases, kv, kw, conn="wye"):
        power = f"kw={self.between(0.3 * kw, kw)} kvar={self.between(-0.1 * kw, 0.4 * kw)}"
        self.new("load", f"bus1={bus} phases={phases} conn={conn} kv={kv} {power} {CONSTANT_POWER}")

    def line(self, start, end, extra=""):
        kinds = [
            "linecode=overhead",
            "linecode=cable",
            "geometry=pole",
            "r1=0.3 x1=0.4 r0=0.7 x0=1.3 c1=9 c0=4",
        ]
        length = f"length={self.between(0.1, 0.6)} units=km"
        return self.new("line", f"bus1={start} bus2={end} {self.random.choice(kinds)} {length} {extra}")

    def transformer(self, buses, conns, kvs, phases=3, extra=""):
        ratings = f"kvas=[{'500 ' * len(buses)}] %rs=[{'0.6 ' * len(buses)}] xhl={self.between(2, 6)}"
        wiring = f"buses=[{' '.join(buses)}] conns=[{conns}] kvs=[{kvs}]"
        return self.new("transformer", f"phases={phases} windings={len(buses)} {wiring} {ratings} {extra}")

    def extend(self, end):
        self.trunk.append(end)
        a, b = self.random.sample("123", 2)
        choices = [(end, 3, self.kv, "wye"), (end, 3, self.kv, "delta"), (f"{end}.{a}", 1, self.ln, "wye")]
        choices.append((f"{end}.{a}.{b}", 1, self.kv, "delta"))
        # The first has a load for certain; later ones may be buses of zero injection.
        for bus, phases, kv, conn in self.random.sample(
            choices, self.random.randint(len(self.trunk) == 2, 2)
        ):
            self.load(bus, phases, kv, self.size, conn)

    def section(self):
        self.line(self.tap(), end := self.bus())
        self.extend(end)

    def lateral(self):
        phases = self.random.randint(1, 2)
        nodes, end = ".".join(self.random.sample("123", phases)), self.bus()
        code = f"linecode={'pair' if phases == 2 else 'single'} length={self.between(200, 900)} units=ft"
        self.new("line", f"phases={phases} bus1={self.tap()}.{nodes} bus2={end}.{nodes} {code}")
        self.load(f"{end}.{nodes}", phases, self.kv if phases == 2 else self.ln, self.size / 2)

    def mesh(self):
        self.line(*self.random.sample(self.trunk, 2))

    def closed_switch(self):
        self.new("line", f"bus1={self.tap()} bus2={(end := self.bus())} switch=yes")
        self.extend(end)

    def open_tie(self):
        name = self.line(*self.random.sample(self.trunk, 2))
        self.script.append(
            self.random.choice([f"open line.{name} 1", f"open line.{name} 2", f"disable line.{name}"])
        )

    def dead_part(self):
        name = self.new("line", f"bus1={self.tap()} bus2={(first := self.bus())} switch=yes")
        self.script.append(self.random.choice([f"open line.{name} 1", f"edit line.{name} enabled=no"]))
        self.line(first, second := self.bus())
        self.load(second, 3, self.kv, self.size)

    def regulator(self):
        start, end = self.tap(), self.bus()
        for node in "123":
            wiring = f"buses=[{start}.{node} {end}.{node}] kvs=[{self.ln} {self.ln}]"
            name = self.new("transformer", f"phases=1 {wiring} kvas=[2000 2000] xhl=0.01 %loadloss=0.001")
            setting = f"vreg={self.between(119, 124)} band=2 ptratio={self.ln / 0.12:.3f}"
            self.new("regcontrol", f"transformer={name} winding=2 {setting}")
        self.line(end, beyond := self.bus())
        self.load(beyond, 3, self.kv, self.size)

    def step_down(self):
        conns = self.random.choice(["wye wye", "delta wye", "wye delta", "delta delta"])
        extra = f"leadlag={self.random.choice(['lead', 'lag'])} taps=[1 {self.between(0.98, 1.03)}]"
        extra += self.random.choice(["", " %imag=1.2 %noloadloss=0.3"])
        end = self.bus()
        if self.random.random() < 0.3:  # the same transformer, with its low side as winding 1
            self.transformer([end, self.tap()], " ".join(conns.split()[::-1]), f"0.48 {self.kv}", extra=extra)
        else:
            self.transformer([self.tap(), end], conns, f"{self.kv} 0.48", extra=extra)
        self.load(end, 3, 0.48, 120, conns.split()[1])
        self.load(f"{end}.1.2", 1, 0.48, 30, "delta")

    def open_delta(self):
        start, end = self.tap(), self.bus()
        for node, corners in ("1", "1.2"), ("2", "2.3"):
            self.transformer(
                [f"{start}.{node}", f"{end}.{corners}"], "wye delta", f"{self.ln} 0.48", phases=1
            )
        self.load(end, 3, 0.48, 60, "delta")

    def centre_tap(self):
        end = self.bus()
        buses = [f"{self.tap()}.{self.random.choice('123')}", f"{end}.1.0", f"{end}.0.2"]
        extra = "xhl=2.04 xht=2.04 xlt=1.36 %imag=0.5 %noloadloss=0.2"
        self.transformer(buses, "wye wye wye", f"{self.ln} 0.12 0.12", phases=1, extra=extra)
        self.load(f"{end}.1.2", 2, 0.208, 12)
        self.load(f"{end}.1.2", 1, 0.24, 8, "delta")

    def three_windings(self):
        buses = [self.tap(), self.bus(), self.bus()]
        self.transformer(buses, "wye wye delta", f"{self.kv} 0.48 2.4", extra="xhl=5 xht=7 xlt=4")
        self.load(buses[1], 3, 0.48, 100)
        self.load(buses[2], 3, 2.4, 60, "delta")

    def four_wires(self):
        start, end = self.bus(), self.bus()
        earthing = f"wdg=2 rneut={self.between(0.5, 5)} xneut=0.2"
        self.transformer([self.tap(), f"{start}.1.2.3.4"], "delta wye", f"{self.kv} 0.48", extra=earthing)
        self.new("line", f"bus1={start}.1.2.3.4 bus2={end}.1.2.3.4 linecode=fourwire length=80 units=m")
        if self.random.random() < 0.5:
            self.new("reactor", f"phases=1 bus1={end}.4 bus2={end}.0 r=10 x=0")
        for node in "123":
            self.load(f"{end}.{node}.4", 1, 0.277, 20)

    def capacitor(self):
        bus, kvar = self.tap(), round(self.size)
        choices = [
            f"bus1={bus} kv={self.kv} kvar={kvar}",
            f"bus1={bus} kv={self.kv} kvar={kvar} conn=delta",
            f"bus1={bus}.2 phases=1 kv={self.ln} kvar={kvar / 4}",
            f"bus1={bus} kv={self.kv} numsteps=3 kvar=[{kvar} 20 10] states=[1 0 1]",
        ]
        self.new("capacitor", self.random.choice(choices))

    def shunt_reactor(self):
        conn = self.random.choice(["wye", "delta"])
        self.new("reactor", f"bus1={self.tap()} kv={self.kv} kvar={round(self.size / 2)} conn={conn}")

    def series_reactor(self):
        self.new("reactor", f"bus1={self.tap()} bus2={(end := self.bus())} r=0.02 x={self.between(0.1, 0.4)}")
        self.extend(end)

    def generator(self):
        power = f"kw={self.between(2 * self.size, 8 * self.size)} pf={self.random.choice([1, 0.95, -0.95])}"
        conn = self.random.choice(["wye", "delta"])
        self.new("generator", f"bus1={self.tap()} kv={self.kv} conn={conn} {power} {CONSTANT_POWER}")

    def solar(self):
        kw = self.between(0.3 * self.size, self.size)
        self.new(
            "pvsystem", f"bus1={self.tap()}.3 phases=1 kv={self.ln} pmpp={kw} kva={2 * kw} {CONSTANT_POWER}"
        )

    def battery(self):
        state = self.random.choice(["charging", "discharging"])
        rating = (
            f"kwrated={round(self.size)} kva={round(2 * self.size)} kwhrated=900 %stored=50 state={state}"
        )
        self.new("storage", f"bus1={self.tap()} kv={self.kv} {rating} {CONSTANT_POWER}")

    def second_source(self):
        emf = f"basekv={self.kv} pu={self.pu} angle={self.angle + self.between(-0.3, 0.3)}"
        self.new("vsource", f"bus1={(end := self.bus())} {emf} z1=[0.3 1.1] z0=[0.5 2]")
        self.line(self.tap(), end)

    FEATURES = (
        lateral, mesh, closed_switch, open_tie, dead_part, regulator, step_down, open_delta, centre_tap,
        three_windings, four_wires, capacitor, shunt_reactor, series_reactor, generator, solar, battery,
        second_source,
    )  # fmt: skip


def random_feeder(seed):
    """A script of 5 to 25 buses at constant power. Any 18 consecutive seeds cover every feature."""
    feeder = PreparedNetwork(seed)
    buses = feeder.random.randint(5, 24)
    feeder.section()
    feeder.section()
    feeder.FEATURES[seed % len(feeder.FEATURES)](feeder)
    while feeder.buses < buses:
        feeder.random.choice(feeder.FEATURES + (PreparedNetwork.section,) * 4)(feeder)
    ending = [f"set voltagebases=[{feeder.kv} 2.4 0.48 0.208]", "calcvoltagebases", "set maxcontroliter=100"]
    return "\n".join([*feeder.script, *ending, "solve", ""])


@functools.cache
def _context():
    opendssdirect.Basic.AllowChangeDir(False)
    return opendssdirect.NewContext()


def _complexes(flat):
    return np.array(flat, float).view(complex)


def _phase(*nodes):
    phases = [node for node in nodes if 0 < node < 4] or [max(nodes)]
    name = "".join("abcn"[node - 1] if node < 5 else str(node) for node in sorted(phases))
    return "ca" if name == "ac" else name


def _solve(dss):
    # Rounding alone moves an unearthed winding's potential by more than the tightest tolerance.
    for tolerance in 1e-12, 1e-10, 1e-8:
        dss(f"set tolerance={tolerance} maxiterations=100 maxcontroliter=200\nsolve")
        if dss.Solution.Converged():
            return
    raise AssertionError("OpenDSS does not converge")


def _rescale(dss, scale):
    for element, (kw_factor, kvar_factor) in scale.items():
        kind, _, name = element.partition(".")
        table = {"load": dss.Loads, "generator": dss.Generators}[kind]
        table.Name(name)
        dss(f"edit {element} kw={table.kW() * kw_factor:.17g} kvar={table.kvar() * kvar_factor:.17g}")


def _add_polar(truth, element, phase, pu):
    truth[Address(element, None, phase, "v")] = abs(pu)
    if pu:
        truth[Address(element, None, phase, "angle")] = math.degrees(cmath.phase(pu))


def _add_power(truth, element, terminal, phase, kva):
    for each in dict.fromkeys((phase, "total")):
        truth[Address(element, terminal, each, "p")] += kva.real
        truth[Address(element, terminal, each, "q")] += kva.imag


def _add_bus(truth, dss, bus):
    dss.Circuit.SetActiveBus(bus)
    volts = _complexes(dss.Bus.Voltages()) / (1e3 * dss.Bus.kVBase() or 1)
    pu = dict(zip(dss.Bus.Nodes(), volts.tolist(), strict=True))
    for node, value in pu.items():
        _add_polar(truth, f"bus.{bus}", _phase(node), value)
        truth[Address(f"bus.{bus}", None, _phase(node), "e")] = value.real
        truth[Address(f"bus.{bus}", None, _phase(node), "f")] = value.imag
    for first, second in (1, 2), (2, 3), (3, 1):
        if first in pu and second in pu:
            _add_polar(truth, f"bus.{bus}", _phase(first, second), (pu[first] - pu[second]) / math.sqrt(3))
    _add_power(truth, f"bus.{bus}", None, "total", 0j)


def _add_branch(truth, dss, element):
    active, amps = dss.CktElement, defaultdict(complex)
    width, buses = active.NumConductors(), [bus.partition(".")[0] for bus in active.BusNames()]
    is_bank = element.startswith("capacitor.") and len(set(buses)) == 1  # its star point is in terminal 1
    flows = zip(active.NodeOrder(), _complexes(active.Currents()), _complexes(active.Powers()), strict=True)
    for k, (node, current, kva) in enumerate(flows):
        # An autotransformer's terminal 1 ends with the series winding's lower ends, which terminal 2 counts.
        if node and not (element.startswith("autotrans.") and width // 2 <= k < width):
            terminal = 1 if is_bank else k // width + 1
            amps[terminal, _phase(node)] += current
            _add_power(truth, element, terminal, _phase(node), kva)
    for (terminal, phase), current in amps.items():
        for quantity, value in ("i", abs(current)), ("i_re", current.real), ("i_im", current.imag):
            truth[Address(element, terminal, phase, quantity)] = value


def _add_legs(truth, dss, element):
    active = dss.CktElement
    phases, nodes = active.NumPhases(), active.NodeOrder()
    volts, amps = _complexes(active.Voltages()), _complexes(active.Currents())
    delta = dss.Properties.Value("conn") == "delta"
    pairs = [(k, (k + 1) % len(nodes) if delta else phases) for k in range(phases)]
    across = np.array([volts[plus] - volts[minus] for plus, minus in pairs])
    drawn = across * amps[:phases].conj() / 1e3
    if delta and phases > 1 and across.any():  # holds for models 1, 2 and 5, from vminpu to vmaxpu
        shares = np.abs(across) ** {"2": 2, "5": 1}.get(dss.Properties.Value("model"), 0)
        drawn = volts @ amps.conj() / 1e3 * shares / shares.sum()
    for (plus, minus), kva in zip(pairs, drawn, strict=True):
        own = kva if element.startswith("load.") else -kva
        _add_power(truth, element, None, _phase(nodes[plus], nodes[minus]), own)
    _add_power(truth, "bus." + active.BusNames()[0].partition(".")[0], None, "total", drawn.sum())


def _add_source(truth, dss, element):
    active = dss.CktElement
    n, volts = active.NumPhases(), _complexes(active.Voltages())
    siemens = _complexes(active.YPrim()).reshape(2 * n, 2 * n).T[:n, :n]
    emfs = volts[:n] - volts[n:] - np.linalg.lstsq(siemens, _complexes(active.Currents())[:n])[0]
    nodes = active.NodeOrder()[:n]
    dss.Circuit.SetActiveBus(active.BusNames()[0].partition(".")[0])
    for node, emf in zip(nodes, emfs, strict=True):
        _add_polar(truth, element, _phase(node), emf / (1e3 * dss.Bus.kVBase()))


_ADDERS = (
    dict.fromkeys(["line", "transformer", "capacitor", "reactor", "autotrans", "fault"], _add_branch)
    | dict.fromkeys(["load", "generator", "pvsystem", "storage"], _add_legs)
    | {"vsource": _add_source}
)


def coil_amps(element):
    """By winding and phase, for a transformer of the circuit that `opendss_truth` solved last."""
    dss = _context()
    dss.Transformers.Name(element.partition(".")[2])
    amps = np.abs(_complexes(dss.Transformers.WdgCurrents()))
    return amps.reshape(dss.CktElement.NumPhases(), -1, 2)[:, :, 0].T


def opendss_truth(path, scale=None, bases=()):
    """Every addressable quantity of OpenDSS's solution, good to about 1e-8 pu.

    `scale` maps `load.name` or `generator.name` to factors on its kW and kvar, which apply once taps and
    capacitor states are frozen. A dead node has no angle, and a disabled element has no entry.
    `bases` are buses whose kV replaces OpenDSS's own.
    """
    dss, truth = _context(), defaultdict(float)
    dss(f'clear\nset defaultbasefrequency=60\nredirect "{path}"')
    _solve(dss)
    if scale:
        dss("set controlmode=off")
        _rescale(dss, scale)
        _solve(dss)
    names = set(dss.Circuit.AllBusNames())
    for bus in bases:
        if bus.name in names:
            dss(f"setkvbase bus={bus.name} kvll={bus.kv}")
    for bus in dss.Circuit.AllBusNames():
        _add_bus(truth, dss, bus)
    for element in map(str.lower, dss.Circuit.AllElementNames()):
        add = _ADDERS.get(element.partition(".")[0])
        dss.Circuit.SetActiveElement(element)
        if add and dss.CktElement.Enabled():
            add(truth, dss, element)
    return {address: float(value) for address, value in truth.items()}
