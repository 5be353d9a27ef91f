"""Feeders and readings that the benchmarks make for themselves, each with the state that was drawn.

    python benchmarks/workloads.py snapshot NETWORK.dss METERS READINGS.csv TRUTH.json
    python benchmarks/workloads.py series CASE TIMES READINGS.csv
    python benchmarks/workloads.py evening ESTATE FOLDER

METERS is `smart`, or the number of buses of a feeder to write. CASE and ESTATE are folders in ../shared.
"""

import csv
import json
import math
import random
import re
import sys
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from rdm_pyomo import read_scenario
from rdm_pyomo.grid.equations import Equations
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.network import element_name, phase_name
from rdm_pyomo.grid.powerflow import nominal_powers, power_flow
from rdm_pyomo.problem.prepared import PreparedNetwork

Truth = dict[Address, float]

READING_COLUMNS = (*Address._fields, "value", "tolerance")
HALF_HOURS = 48  # in a day
EVENING = slice(35, 38)  # of an estate's half-hours: 18:00 to 19:00 on its first day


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


class Sampler:
    """Draws power flows of one network, and reads meters in them: voltages to 0.5%, the rest to 1%."""

    def __init__(self, network: Path, meters: Iterable[Address]) -> None:
        self._random, self._meters = np.random.default_rng(0), list(meters)
        self._feeder = PreparedNetwork.of(read_scenario(network))
        self.legs = self._feeder.equations.legs
        self._quantities = self._feeder.quantities(self._meters)
        self._addresses = [*self._quantities.reported, *self._meters]
        self._entries, self._scale = self._quantities.locate(self._addresses)

    def truth(self, spread: float, level: float = 1.0) -> Truth:
        """With each load's p and q within `spread` of `level` times the file's."""
        nominal = level * nominal_powers(self._feeder.equations)
        p, q = self._random.uniform(1 - spread, 1 + spread, (2, len(nominal)))
        state = power_flow(self._feeder.equations, p * nominal.real + 1j * q * nominal.imag)
        values = self._quantities.evaluate(state, self._entries) * self._scale.mid
        return dict(zip(self._addresses, values.tolist(), strict=True))

    def readings(self, truth: Truth) -> Iterator[tuple[object, ...]]:
        """Rows of a table with the `READING_COLUMNS`."""
        for meter in self._meters:
            percent = 0.5 if meter.quantity == "v" else 1
            yield *meter, truth[meter] * (1 + self._random.uniform(-percent, percent) / 100), f"{percent}%"


def write_readings(path: Path, network: Path, meters: Iterable[Address], spread: float) -> Truth:
    """Draw the loads within `spread`, and read the meters."""
    sampler = Sampler(network, meters)
    truth = sampler.truth(spread)
    with path.open("w", newline="", encoding="utf-8") as stream:
        csv.writer(stream).writerows([READING_COLUMNS, *sampler.readings(truth)])
    return truth


def write_series(path: Path, case: Path, times: int) -> None:
    """Half-hours in which the loads swing each day from 50% to 100% of the file's, and are known to 10%."""
    rows = read_scenario(case / "network.dss", case / "measurements.csv").measurements
    meters = [row.address for row in rows if row.address.element.startswith(("bus.", "line."))]
    sampler = Sampler(case / "network.dss", meters)
    with path.open("w", newline="", encoding="utf-8") as stream:
        table = csv.writer(stream)
        table.writerow(("time", *READING_COLUMNS))
        table.writerows(
            ("", *row.address, (row.lower + row.upper) / 2, (row.upper - row.lower) / 2)
            for row in rows
            if row.address.element.startswith("vsource.")
        )
        for number in range(times):
            time = datetime(2026, 5, 4) + number * timedelta(minutes=30)
            level = 0.75 - 0.25 * math.cos(2 * math.pi * number / HALF_HOURS)
            table.writerows(
                (time, element_name(leg), None, leg.phase, name, level * power, abs(0.1 * level * power))
                for leg in sampler.legs
                for name, power in (("p", leg.kw), ("q", leg.kvar))
            )
            table.writerows((time, *row) for row in sampler.readings(sampler.truth(0.1, level)))


def write_snapshot(network: Path, kind: str, readings: Path, truth: Path) -> None:
    meters = smart_meters(network) if kind == "smart" else radial_feeder(network, int(kind))
    values = write_readings(readings, network, meters, 0.1)
    keyed = {",".join(str(field or "") for field in address): value for address, value in values.items()}
    truth.write_text(json.dumps(keyed), encoding="utf-8")


def write_evening(estate: Path, folder: Path) -> None:
    """A few times of the estate's two exports, and its network with every home on its true phase."""

    def rows_of(name: str) -> list[dict[str, str]]:
        with (estate / name).open(encoding="utf-8") as stream:
            return list(csv.DictReader(stream))

    times = [row["time"] for row in rows_of("substation.csv")][EVENING]
    for name in ("ami.csv", "substation.csv"):
        rows = [row for row in rows_of(name) if row["time"] in times]
        with (folder / name).open("w", newline="", encoding="utf-8") as stream:
            table = csv.DictWriter(stream, rows[0])
            table.writeheader()
            table.writerows(rows)
    recorded = (estate / "network.dss").read_text(encoding="utf-8").lower()
    script = [f'redirect "{estate / "network.dss"}"']
    for row in rows_of("true_phases.csv"):
        [bus] = re.findall(rf"edit {re.escape(row['element'])} bus1=(\w+)", recorded)
        script.append(f"edit {row['element']} bus1={bus}.{' abc'.index(row['true'])}")
    (folder / "true_phases.dss").write_text("\n".join(script), encoding="utf-8")


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["snapshot", network, kind, readings, truth]:
            write_snapshot(Path(network), kind, Path(readings), Path(truth))
        case ["series", case, times, readings]:
            write_series(Path(readings), Path(case), int(times))
        case ["evening", estate, folder]:
            write_evening(Path(estate), Path(folder))
        case _:
            sys.exit(__doc__)
