"""A street of smart meters, simulated by OpenDSS, whose records and meters can be given faults."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import opendssdirect
import pandas as pd

PHASES = "abc"
#: Each home's bus and true phase.
HOMES = {f"h{k + 1}": (f"n{1 + k // 3}", PHASES[(k + k // 3) % 3]) for k in range(9)}
NETWORK = """
clear
set defaultbasefrequency=50
new circuit.street basekv=11 pu=1 r1=0.1 x1=0.5 r0=0.1 x0=0.5
new transformer.t1 buses=[sourcebus lv] conns=[delta wye] kvs=[11 0.4] kvas=[200 200] xhl=4 %rs=[0.5 0.5]
new linecode.thick nphases=3 r1=0.32 x1=0.075 r0=1.1 x0=0.09 c1=0 c0=0 units=km
new linecode.thin nphases=3 r1=0.87 x1=0.08 r0=2.5 x0=0.1 c1=0 c0=0 units=km
new line.head bus1=lv bus2=n1 linecode=thick length=0.15 units=km
new line.middle bus1=n1 bus2=n2 linecode=thick length=0.2 units=km
new line.end bus1=n2 bus2=n3 linecode=thin length=0.15 units=km
{homes}
set voltagebases=[11 0.4]
calcvoltagebases
set tolerance=1e-9
{edits}
solve
"""


@dataclass
class Street:
    """The files of a simulated day. Change `readings` or `tags` to give a meter a fault, and then `save`."""

    folder: Path
    readings: pd.DataFrame
    tags: pd.DataFrame

    def save(self):
        """The arguments of `read_scenario`."""
        self.readings.to_csv(self.folder / "readings.csv", index=False)
        self.tags.to_csv(self.folder / "map.csv", index=False)
        files = {"network": "street.dss", "measurements": "readings.csv", "tags": "map.csv"}
        return {name: self.folder / file for name, file in files.items()}


def script(edits=""):
    homes = (
        f"new load.{name} phases=1 bus1={bus}.{1 + PHASES.index(phase)} kv=0.231 kw=2 pf=0.95 "
        "vminpu=0.5 vmaxpu=2"
        for name, (bus, phase) in HOMES.items()
    )
    return NETWORK.format(homes="\n".join(homes), edits=edits)


def simulate(folder, truth="", records="", times=16, seed=0):
    """`truth` and `records` are OpenDSS commands, for the real street and for the user's file of it."""
    (folder / "street.dss").write_text(script(records))
    random, dss = np.random.default_rng(seed), opendssdirect.NewContext()
    dss.Commands(script(truth))
    rows = []
    for stamp in pd.date_range("2025-06-02", periods=times, freq="30min"):
        for name in dss.Loads.AllNames():
            kw = min(0.2 + random.exponential(1.8), 8)
            dss.Command(f"edit load.{name} kw={kw} kvar={kw * random.uniform(0.1, 0.5)}")
        dss.Command(f"edit vsource.source pu={random.uniform(1.0, 1.03)}")
        dss.Command("solve")
        exact = _exact_values(dss)
        noisy = {
            tag: value * (1 + _tolerance(tag)[0] * random.uniform(-0.9, 0.9)) for tag, value in exact.items()
        }
        rows.append({"time": stamp.isoformat()} | {tag: round(value, 4) for tag, value in noisy.items()})
    return Street(folder, pd.DataFrame(rows), pd.DataFrame(map(_tag_row, exact)))


def _exact_values(dss):
    values = {}
    for name in HOMES:
        dss.Circuit.SetActiveElement(f"load.{name}")
        values[f"{name}_p"], values[f"{name}_q"] = dss.CktElement.Powers()[:2]
        values[f"{name}_v"] = dss.CktElement.VoltagesMagAng()[0]
    dss.Circuit.SetActiveElement("line.head")
    powers, voltages = dss.CktElement.Powers(), dss.CktElement.VoltagesMagAng()
    for k, phase in enumerate(PHASES):
        values[f"head{phase}_p"], values[f"head{phase}_q"] = powers[2 * k : 2 * k + 2]
        values[f"lv{phase}_v"] = voltages[2 * k]
    dss.Circuit.SetActiveBus("n3")
    values |= {f"n3{phase}_v": dss.Bus.VMagAngle()[2 * k] for k, phase in enumerate(PHASES)}
    return values


def _tolerance(tag):
    return (0.002, "0.2%") if tag.endswith("_v") else (0.01, "1%+0.002")


def _tag_row(tag):
    meter, quantity = tag.split("_")
    element, phase = f"load.{meter}", ""
    if meter not in HOMES:
        element, phase = f"{'bus' if quantity == 'v' else 'line'}.{meter[:-1]}", meter[-1]
    unit = {"p": "kW", "q": "kvar", "v": "V"}[quantity]
    return {
        "tag": tag,
        "element": element,
        "phase": phase,
        "quantity": quantity,
        "unit": unit,
        "tolerance": _tolerance(tag)[1],
    }
