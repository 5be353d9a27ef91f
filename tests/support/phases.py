"""Seeded OpenDSS feeders whose single-phase parts can be put on any phase, and their simulated meters."""

import random
from dataclasses import dataclass, field

import numpy as np
import opendssdirect
import pandas as pd
from support.random_feeders import CONSTANT_POWER

import rdm_pyomo

NODES = {"a": "1", "b": "2", "c": "3", "ab": "1.2", "bc": "2.3", "ca": "3.1"}
COLUMNS = ["element", "terminal", "phase", "quantity", "lower", "upper"]
CODES = """\
new linecode.trunk nphases=3 units=km r1=0.31 x1=0.38 r0=0.78 x0=1.3 c1=10 c0=5
new linecode.spur nphases=1 units=km r1=0.85 x1=0.6 r0=0.85 x0=0.6 c1=8 c0=8
new linecode.main nphases=3 units=km r1=0.2 x1=0.07 r0=0.7 x0=0.08 c1=0 c0=0
new linecode.service nphases=1 units=km r1=1.2 x1=0.09 r0=1.2 x0=0.09 c1=0 c0=0"""


@dataclass
class MovableFeeder:
    """In `lines`, `{element}` stands for the nodes of that element's phase, with `_` for its dot."""

    lines: list[str]
    phases: dict[str, str] = field(default_factory=dict)  # the true ones
    bases: str = "12.47 0.416 0.208"

    def script(self, phases=None):
        nodes = {name.replace(".", "_"): NODES[phase] for name, phase in (phases or self.phases).items()}
        ending = [f"set voltagebases=[{self.bases}]", "calcvoltagebases", "set tolerance=1e-9", "solve"]
        return "\n".join([*(line.format(**nodes) for line in self.lines), *ending]) + "\n"

    def add(self, rng, element, choices=("a", "b", "c")):
        """Gives the element a true phase, and returns what stands for its nodes."""
        self.phases[element] = rng.choice(choices)
        return "{" + element.replace(".", "_") + "}"

    def misrecorded(self, rng, wrong):
        """The true phases, but for `wrong` elements that are on another."""
        phases = dict(self.phases)
        for name in rng.sample(sorted(phases), wrong):
            phases[name] = rng.choice([p for p in NODES if len(p) == len(phases[name]) and p != phases[name]])
        return phases


def mixed_feeder(seed, kinds):
    """A 12.47 kV trunk, with one single-phase part of each of these kinds along it."""
    rng = random.Random(seed)
    feeder = MovableFeeder(["new circuit.c basekv=12.47 pu=1.02 bus1=t0 mvasc3=300 mvasc1=300", CODES])
    for k, kind in enumerate(kinds, 1):
        bus, parent = f"t{k}", f"t{rng.randint(max(k - 2, 1), k - 1) if k > 1 else 0}"
        feeder.lines.append(
            f"new line.t{k} bus1={parent} bus2={bus} linecode=trunk length={rng.uniform(1, 2):.2f}"
        )
        feeder.lines += _part(feeder, rng, kind, k, bus)
    feeder.lines.append(f"new load.mill bus1={bus} kv=12.47 kw=300 kvar=90 {CONSTANT_POWER}")
    return feeder


def _part(feeder, rng, kind, k, bus):
    def power(size):
        return (
            f"kw={size * rng.uniform(0.5, 1.5):.1f} kvar={size * rng.uniform(0.1, 0.4):.1f} {CONSTANT_POWER}"
        )

    if kind in ("load", "generator"):
        nodes = feeder.add(rng, f"{kind}.x{k}")
        return [f"new {kind}.x{k} phases=1 bus1={bus}.{nodes} kv=7.2 {power(200)}"]
    if kind == "delta":
        nodes = feeder.add(rng, f"load.x{k}", ("ab", "bc", "ca"))
        return [f"new load.x{k} phases=1 conn=delta bus1={bus}.{nodes} kv=12.47 {power(200)}"]
    if kind == "lateral":
        nodes = feeder.add(rng, f"line.x{k}")
        ends = [f"{bus}.{nodes}", f"l{k}.{nodes}"]
        rng.shuffle(ends)
        return [
            f"new line.x{k} phases=1 bus1={ends[0]} bus2={ends[1]} linecode=spur length=1",
            f"new line.y{k} phases=1 bus1=l{k}.{nodes} bus2=m{k}.{nodes} linecode=spur length=1",
            f"new load.l{k} phases=1 bus1=l{k}.{nodes} kv=7.2 {power(120)}",
            f"new load.m{k} phases=1 bus1=m{k}.{nodes} kv=7.2 {power(120)}",
            f"new capacitor.m{k} phases=1 bus1=m{k}.{nodes} kv=7.2 kvar=25",
        ]
    is_delta = kind == "delta transformer"
    nodes = feeder.add(rng, f"transformer.x{k}", ("ab", "bc", "ca") if is_delta else ("a", "b", "c"))
    return [
        f"new transformer.x{k} phases=1 windings=3 buses=[{bus}.{nodes} s{k}.1.0 s{k}.0.2] "
        f"kvs=[{12.47 if is_delta else 7.2} 0.12 0.12] kvas=[100 100 100] %rs=[0.6 1.2 1.2] "
        "xhl=2 xht=2 xlt=1.4 %noloadloss=0.2 %imag=0.5",
        f"new load.s{k} phases=1 bus1=s{k}.1.2 kv=0.24 {power(50)}",
    ]


def estate(seed, homes, substations=1, service_cables=False):
    """Low-voltage streets, each with its own transformer. Their first cables are `line.head0` and so on."""
    rng = random.Random(seed)
    feeder = MovableFeeder(["new circuit.c basekv=12.47 pu=1.02 bus1=t0 mvasc3=300 mvasc1=300", CODES])
    for s in range(substations):
        feeder.lines += [
            f"new line.t{s + 1} bus1=t{s} bus2=t{s + 1} linecode=trunk length=0.3",
            f"new transformer.sub{s} buses=[t{s + 1} b{s}_0] conns=[delta wye] "
            "kvs=[12.47 0.416] kvas=[500 500] xhl=4",
            f"new line.head{s} bus1=b{s}_0 bus2=b{s}_1 linecode=main length=0.05",
        ]
        for k in range(2, homes // substations + 2):
            bus, name = f"b{s}_{k}", f"h{s}_{k}"
            parent, length = (
                rng.randint(max(k - 3, 1), k - 1),
                rng.uniform(0.5, 1.5) * 0.6 * substations / homes,
            )
            feeder.lines.append(
                f"new line.{bus} bus1=b{s}_{parent} bus2={bus} linecode=main length={length:.4f}"
            )
            nodes = feeder.add(rng, f"line.{name}" if service_cables else f"load.{name}")
            if service_cables:
                feeder.lines.append(
                    f"new line.{name} phases=1 bus1={bus}.{nodes} bus2={name}.{nodes} "
                    "linecode=service length=0.02"
                )
            at = name if service_cables else bus
            feeder.lines.append(
                f"new load.{name} phases=1 bus1={at}.{nodes} kv=0.24 kw=1 kvar=0.3 {CONSTANT_POWER}"
            )
    return feeder


def household_powers(rng, loads, intervals, samples, solar):
    """kVA by home, half-hour and sample within it: a base load, appliances, and some solar panels."""
    minutes = np.arange(intervals * 30)
    hours = minutes / 60 % 24
    power = rng.uniform(0.1, 0.4, (loads, 1)) * rng.uniform(0.7, 1.3, (loads, intervals)).repeat(30, axis=1)
    for load in range(loads):
        for start in rng.choice(minutes, max(intervals // 4, 1)):
            length, kw = [(3, 3.0), (10, 8.0), (45, 2.0), (90, 3.0)][rng.choice(4, p=[0.5, 0.15, 0.25, 0.1])]
            power[load, start : start + length] += kw
    kva = power * (1 + 1j * rng.uniform(0.15, 0.4, (loads, intervals)).repeat(30, axis=1))
    sun = np.sin(np.pi * (hours - 6) / 12).clip(0) * rng.uniform(0.4, 1, len(minutes) // 10).repeat(10)
    kva -= (rng.random((loads, 1)) < solar) * rng.uniform(2, 4, (loads, 1)) * sun
    return kva.reshape(loads, intervals, samples, -1).mean(axis=3)


def simulate(feeder, seed, intervals, samples=1, heads=("line.head0",), unread=()):
    """A measurement table of half-hour means, each over so many power flows of OpenDSS.

    Each load and generator has a meter for p, q and v, but for those in `unread`. Each head has one for p
    and q by phase, and one for the voltages of its bus if it has three phases. The column `true` has the
    exact means. A load of n kW behaves as n homes do. A quarter of the metered homes have solar panels.
    Each line's true length is off by up to 8%.
    """
    rng, dss = np.random.default_rng(seed), opendssdirect.NewContext()
    dss(f"clear\n{feeder.script()}")
    for line in dss.Lines:
        line.Length(line.Length() * rng.uniform(0.92, 1.08))
    legs = [(kind, name) for kind in (dss.Loads, dss.Generators) for name in kind.AllNames() if kind.Count()]
    sizes = [max(round(_selected(*leg).kW()), 1) for leg in legs]
    solar = [0.25 * (f"load.{name}" not in unread) for _, name in legs]
    homes = zip(sizes, solar, strict=True)
    kva = np.array(
        [household_powers(rng, size, intervals, samples, share).sum(axis=0) for size, share in homes]
    )
    rows = []
    for interval in range(intervals):
        dss(f"vsource.source.pu={1.02 + 0.005 * rng.standard_normal()}")
        flows = [_readings(dss, legs, kva[:, interval, sample], heads) for sample in range(samples)]
        time = str(pd.Timestamp("2025-06-02") + pd.Timedelta(minutes=30 * (interval + 1)))
        for address, mean in zip(
            flows[0], np.mean([[*flow.values()] for flow in flows], axis=0), strict=True
        ):
            element, _, _, quantity = address
            if element not in unread:
                share = {"p": 0.01, "q": 0.02, "v": 0.002 if element.startswith("bus.") else 0.005}[quantity]
                tolerance = share * abs(mean) + (0.004 if quantity != "v" else 0)
                reading = mean + tolerance * rng.uniform(-0.95, 0.95)
                rows.append((*address, reading - tolerance, reading + tolerance, time, mean))
    return pd.DataFrame(rows, columns=[*COLUMNS, "time", "true"])


def misrecorded_scenario(folder, feeder, readings, wrong=3, unmetered=(), most_kw=15):
    """The scenario of a user whose file has some phases wrong, and who doubts them all."""
    path = folder / "recorded.dss"
    path.write_text(feeder.script(feeder.misrecorded(random.Random(0), wrong)))
    ranges = [(name, "", "", "p", 0, most_kw) for name in unmetered]
    ranges += [(name, "", "", "q", 0, 0.4 * most_kw) for name in unmetered]
    tables = [readings.drop(columns="true"), *[pd.DataFrame(ranges, columns=COLUMNS)] * bool(ranges)]
    return rdm_pyomo.read_scenario(path, tables, lines="10%", phases=list(feeder.phases))


def _selected(kind, name):
    kind.Name(name)
    return kind


def _readings(dss, legs, kva, heads):
    for leg, power in zip(legs, kva, strict=True):
        _selected(*leg).kW(power.real)
        leg[0].kvar(power.imag)
    dss.Solution.Solve()
    assert dss.Solution.Converged()
    found = {}
    for leg, power in zip(legs, kva, strict=True):
        _selected(*leg)
        name = dss.CktElement.Name().lower()
        found[name, "", "", "p"], found[name, "", "", "q"] = power.real, power.imag
        if dss.CktElement.NumPhases() == 1:
            first, second = np.array(dss.CktElement.Voltages()).view(complex)
            is_between_phases = all(dss.CktElement.NodeOrder())
            dss.Circuit.SetActiveBus(dss.CktElement.BusNames()[0])
            base = 1e3 * dss.Bus.kVBase() * (3**0.5 if is_between_phases else 1)
            found[name, "", "", "v"] = abs(first - second) / base
        elif name.startswith("load."):  # OpenDSS shares a load equally among its phases
            del found[name, "", "", "p"], found[name, "", "", "q"]
            for phase in "abc":
                found[name, "", phase, "p"], found[name, "", phase, "q"] = power.real / 3, power.imag / 3
    for head in heads:
        dss.Circuit.SetActiveElement(head)
        powers, buses = dss.CktElement.Powers(), dss.CktElement.BusNames()
        if dss.CktElement.NumPhases() == 1:
            end = int(not buses[0].startswith("t"))  # the one on the trunk
            found[head, end + 1, "", "p"], found[head, end + 1, "", "q"] = powers[2 * end : 2 * end + 2]
            continue
        dss.Circuit.SetActiveBus(buses[0])
        for k, phase in enumerate("abc"):
            found[head, 1, phase, "p"], found[head, 1, phase, "q"] = powers[2 * k : 2 * k + 2]
            found[f"bus.{buses[0]}", "", phase, "v"] = dss.Bus.puVmagAngle()[2 * k]
    return found
