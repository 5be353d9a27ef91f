"""Feeders and readings that the benchmarks make for themselves, each with the state that was drawn.

python benchmarks/workloads.py NETWORK.dss METERS SPREAD READINGS.csv TRUTH.json

METERS is `smart`, `none`, a table whose meters to read again, or the number of buses of a feeder to write.
"""

import csv
import json
import random
import sys
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from rdm_pyomo import read_scenario
from rdm_pyomo.grid.equations import Equations
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.network import element_name, phase_name
from rdm_pyomo.grid.powerflow import nominal_powers, power_flow
from rdm_pyomo.grid.quantities import Quantities

Truth = dict[Address, float]


def radial_feeder(path: Path, buses: int) -> list[Address]:
    """Write a branching three-phase feeder with 6 MW spread over every second bus. Returns its meters."""
    draw = random.Random(0)
    script = [
        "new circuit.grown bus1=b0 basekv=12.47 pu=1.03",
        "new linecode.overhead nphases=3 units=km r1=0.2 x1=0.4 r0=0.5 x0=1.2 c1=9 c0=4",
    ]
    for bus in range(1, buses):
        parent = bus - 1 if draw.random() < 0.9 else draw.randrange(bus)
        script.append(f"new line.l{bus} bus1=b{parent} bus2=b{bus} linecode=overhead length=0.06 units=km")
        if bus % 2:
            kw = 12000 / buses * draw.uniform(0.5, 1.5)
            script.append(f"new load.s{bus} bus1=b{bus}.{bus % 3 + 1} phases=1 kv=7.2 kw={kw:.3f} pf=0.95")
    path.write_text("\n".join([*script, "set voltagebases=[12.47]", "calcvoltagebases", ""]))
    flows = [Address(f"line.l{k}", 1, phase, name) for k in (1, 5, 20) for phase in "abc" for name in "pqi"]
    return flows + [Address(f"bus.b{buses * k // 4}", None, phase, "v") for k in (1, 2, 3) for phase in "abc"]


def smart_meters(network: Path) -> list[Address]:
    """P, Q and voltage at every customer."""
    meters = []
    for leg in Equations(read_scenario(network).network).legs:
        meters += [Address(element_name(leg), None, leg.phase, name) for name in "pq"]
        meters.append(Address(f"bus.{leg.bus}", None, phase_name(max(leg.nodes)), "v"))
    return list(dict.fromkeys(meters))


def write_readings(path: Path, network: Path, meters: Iterable[Address], spread: float) -> Truth:
    """Draw the loads within `spread`, and read the meters: voltages to 0.5%, the rest to 1%."""
    draw, meters = np.random.default_rng(0), list(meters)
    equations = Equations(read_scenario(network).network)
    nominal, quantities = nominal_powers(equations), Quantities(equations, meters)
    p, q = draw.uniform(1 - spread, 1 + spread, (2, len(nominal)))
    addresses = [*quantities.reported, *meters]
    entries, scale = quantities.locate(addresses)
    values = quantities.evaluate(power_flow(equations, p * nominal.real + 1j * q * nominal.imag), entries)
    truth = dict(zip(addresses, (values * scale.mid).tolist(), strict=True))
    with path.open("w", newline="", encoding="utf-8") as stream:
        table = csv.writer(stream)
        table.writerow((*Address._fields, "value", "tolerance"))
        for meter in meters:
            percent = 0.5 if meter.quantity == "v" else 1
            table.writerow(
                (*meter, truth[meter] * (1 + draw.uniform(-percent, percent) / 100), f"{percent}%")
            )
    return truth


def main(network: Path, kind: str, spread: float, readings: Path, truth: Path) -> None:
    if kind.isdigit():
        meters = radial_feeder(network, int(kind))
    elif kind == "smart":
        meters = smart_meters(network)
    else:
        rows = () if kind == "none" else read_scenario(network, kind).measurements
        meters = [row.address for row in rows if row.address.element.startswith(("bus.", "line."))]
    values = write_readings(readings, network, meters, spread)
    keyed = {",".join(str(field or "") for field in address): value for address, value in values.items()}
    truth.write_text(json.dumps(keyed), encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], float(sys.argv[3]), Path(sys.argv[4]), Path(sys.argv[5]))
