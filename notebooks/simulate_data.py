"""Simulates the readings of the examples `valley` and `estate` with OpenDSS, and writes them to `data/`.

The true networks differ from their records, as real ones do. Each example's truth.csv keeps the true
voltages, so that the tutorials can check their bounds. Run it as: python notebooks/simulate_data.py
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import opendssdirect as dss
import pandas as pd

DATA = Path(__file__).resolve().parents[1] / "data"
PHASES = "abc"
TAG_COLUMNS = ["tag", "column", "file", "element", "phase", "quantity", "unit", "tolerance"]

HOMES = 18
# The homes whose true phase is not the recorded one, and those that have solar panels.
TRUE_PHASES = {5: "c", 10: "b", 15: "a"}
SOLAR_KW = {8: 4.0, 11: 5.0, 14: 4.0, 17: 6.0}


def simulate_valley(random: np.random.Generator) -> None:
    """A winter evening of SCADA, one file for each meter. The voltmeter at the bridge is frozen."""
    folder = DATA / "valley"
    dss.Text.Command(f'Redirect "{folder / "feeder.dss"}"')
    for line in dss.Lines:
        line.Length(line.Length() * random.uniform(0.96, 1.04))
    peaks = {load.Name(): load.kW() for load in dss.Loads}
    habits = {name: random.uniform(0.85, 1.15) for name in peaks}
    meters: dict[str, list[dict[str, object]]] = {"primary": [], "bridge": []}
    truth = []
    for time in pd.date_range("2026-01-14 14:30", "2026-01-14 22:00", freq="30min"):
        hour = time.hour + time.minute / 60
        level = 0.45 + 0.45 * np.exp(-(((hour - 18) / 2) ** 2))
        for load in dss.Loads:
            load.kW(peaks[load.Name()] * level * habits[load.Name()] * random.uniform(0.95, 1.05))
        _solve(source_pu=random.uniform(1.0, 1.006))
        for bus, line in (("primary", "head"), ("bridge", "church")):
            kw, kvar = _line_powers(line)
            channels = {
                "KV": _misread(_volts(bus) / 1000, 0.002, random).round(3),
                "KW": _misread(kw, 0.008, random).round(1),
                "KVAR": _misread(kvar, 0.008, random).round(1),
            }
            meters[bus].append({"Timestamp": _stamp(time), **_by_phase(channels)})
        truth += _true_voltages(time, [bus for bus in dss.Circuit.AllBusNames() if bus != "grid"])
    tables = {name: pd.DataFrame(rows) for name, rows in meters.items()}
    voltmeters = [f"KV_{phase}" for phase in PHASES.upper()]
    tables["bridge"][voltmeters] = tables["bridge"][voltmeters].iloc[0].to_numpy()
    for name, table in tables.items():
        table.to_csv(folder / "scada" / f"{name}.csv", index=False)
    tags = [
        *_three_phase_tags("KV", "bus.primary", "v", "kV", "0.25%", "primary.csv"),
        *_three_phase_tags("KW", "line.head", "p", "kW", "1%", "primary.csv"),
        *_three_phase_tags("KVAR", "line.head", "q", "kvar", "1%", "primary.csv"),
        *_three_phase_tags("KV", "bus.bridge", "v", "kV", "0.25%", "bridge.csv"),
        *_three_phase_tags("KW", "line.church", "p", "kW", "1%", "bridge.csv"),
        *_three_phase_tags("KVAR", "line.church", "q", "kvar", "1%", "bridge.csv"),
    ]
    pd.DataFrame(tags, columns=TAG_COLUMNS).drop(columns="column").to_csv(folder / "tags.csv", index=False)
    pd.DataFrame(truth).to_csv(folder / "truth.csv", index=False)


def simulate_estate(random: np.random.Generator) -> None:
    """A summer's day of smart meters on one street, where three homes are not on their recorded phase."""
    folder = DATA / "estate"
    (folder / "network.dss").write_text("\n".join(_estate_script({})) + "\n", encoding="utf-8")
    dss.Text.Commands(list(_estate_script(TRUE_PHASES)))
    for line in dss.Lines:
        line.Length(line.Length() * (1.04 if line.LineCode() == "main" else 0.97))
    homes, substation, truth = [], [], []
    for time in pd.date_range("2026-06-17 00:30", periods=48, freq="30min"):
        hour = time.hour + time.minute / 60
        sun = max(0.0, np.cos((hour - 13) * np.pi / 14)) ** 2
        usual = 0.25 + 0.4 * np.exp(-(((hour - 8) / 1.5) ** 2)) + 0.9 * np.exp(-(((hour - 19) / 2) ** 2))
        drawn = usual * random.lognormal(0, 0.7, HOMES) + 2.5 * (random.random(HOMES) < 0.06)
        for number, load in enumerate(dss.Loads, 1):
            load.kW(drawn[number - 1] - sun * SOLAR_KW.get(number, 0))
            load.kvar(0.25 * drawn[number - 1])
        _solve(source_pu=random.uniform(0.997, 1.003))
        for number, load in enumerate(dss.Loads, 1):
            kwh, kvarh = _misread(np.array([load.kW(), load.kvar()]) / 2, 0.008, random).round(3)
            [volts] = _misread(_volts(f"home{number}"), 0.002, random).round(1)
            homes.append(
                {"meter": _meter(number), "time": _stamp(time), "kWh": kwh, "kvarh": kvarh, "V": volts}
            )
        kw, kvar = _line_powers("main1")
        channels = {
            "V": _misread(_volts("substation"), 0.001, random).round(2),
            "KW": _misread(kw, 0.004, random).round(2),
            "KVAR": _misread(kvar, 0.004, random).round(2),
        }
        substation.append({"time": _stamp(time), **_by_phase(channels)})
        truth += _true_voltages(time, [f"home{number}" for number in range(1, HOMES + 1)])
    pd.DataFrame(homes).sort_values(["meter", "time"]).to_csv(folder / "homes.csv", index=False)
    pd.DataFrame(substation).to_csv(folder / "substation.csv", index=False)
    tags = [
        *_three_phase_tags("V", "bus.substation", "v", "V", "0.15%"),
        *_three_phase_tags("KW", "line.main1", "p", "kW", "0.5%+0.01"),
        *_three_phase_tags("KVAR", "line.main1", "q", "kvar", "0.5%+0.01"),
    ]
    for number in range(1, HOMES + 1):
        for column, quantity, tolerance in (
            ("kWh", "p", "1%+0.001"),
            ("kvarh", "q", "1%+0.001"),
            ("V", "v", "0.25%"),
        ):
            tags.append([_meter(number), column, "", f"load.home{number}", "", quantity, column, tolerance])
    pd.DataFrame(tags, columns=TAG_COLUMNS).drop(columns="file").to_csv(folder / "tags.csv", index=False)
    pd.DataFrame(truth).to_csv(folder / "truth.csv", index=False)


def _estate_script(moved: dict[int, str]) -> Iterator[str]:
    """The street in OpenDSS's commands. The homes take the phases in turn, but for those that are `moved`."""
    yield "! A street on one low-voltage cable, as the utility's records have it. Its figures are made up."
    yield "Clear"
    yield "Set DefaultBaseFrequency=50"
    yield "New Circuit.estate bus1=grid basekv=11 pu=1 r1=0.8 x1=1.6 r0=0.8 x0=1.6"
    yield "New Transformer.main buses=[grid substation] conns=[delta wye] kvs=[11 0.423] kvas=[200 200] xhl=4"
    yield "New Linecode.main nphases=3 units=km r1=0.32 x1=0.075 r0=1.28 x0=0.3 c1=0 c0=0 normamps=200"
    yield "New Linecode.service nphases=1 units=km r1=1.8 x1=0.09 r0=1.8 x0=0.09 c1=0 c0=0 normamps=80"
    places = {"grid": (-20, 0), "substation": (0, 0)}
    for joint in range(1, HOMES // 2 + 1):
        before = f"joint{joint - 1}" if joint > 1 else "substation"
        yield f"New Line.main{joint} bus1={before} bus2=joint{joint} linecode=main length=50 units=m"
        places[f"joint{joint}"] = (50 * joint, 0)
    for number in range(1, HOMES + 1):
        joint, home = (number + 1) // 2, f"home{number}"
        node = PHASES.index(moved.get(number, PHASES[(number - 1) % 3])) + 1
        ends = f"bus1=joint{joint}.{node} bus2={home}.{node}"
        yield f"New Line.service{number} phases=1 {ends} linecode=service length=25 units=m"
        yield f"New Load.{home} phases=1 bus1={home}.{node} kv=0.23 kw=1 pf=0.97 vminpu=0.7 vmaxpu=1.3"
        places[home] = (50 * joint, 25 if number % 2 else -25)
    yield "Set VoltageBases=[11 0.4]"
    yield "CalcVoltageBases"
    yield from (f"SetBusXY bus={bus} x={x} y={y}" for bus, (x, y) in places.items())


def _solve(source_pu: float) -> None:
    dss.Text.Commands(
        ["Set Tolerance=1e-10 MaxIterations=100", f"Edit Vsource.source pu={source_pu}", "Solve"]
    )


def _volts(bus: str) -> np.ndarray:
    dss.Circuit.SetActiveBus(bus)
    return np.array(dss.Bus.VMagAngle()[::2])


def _line_powers(line: str) -> tuple[np.ndarray, np.ndarray]:
    dss.Circuit.SetActiveElement(f"line.{line}")
    powers = np.array(dss.CktElement.Powers()[:6])
    return powers[::2], powers[1::2]


def _true_voltages(time: pd.Timestamp, buses: list[str]) -> list[dict[str, object]]:
    rows: list[dict[str, object]] = []
    for bus in buses:
        dss.Circuit.SetActiveBus(bus)
        for node, pu in zip(dss.Bus.Nodes(), dss.Bus.puVmagAngle()[::2], strict=True):
            rows.append(
                {
                    "time": _stamp(time),
                    "element": f"bus.{bus}",
                    "phase": PHASES[node - 1],
                    "true": round(pu, 6),
                }
            )
    return rows


def _misread(values: np.ndarray, share: float, random: np.random.Generator) -> np.ndarray:
    return values * random.uniform(1 - share, 1 + share, len(values))


def _by_phase(channels: dict[str, np.ndarray]) -> dict[str, float]:
    return {
        f"{name}_{phase.upper()}": value
        for name, values in channels.items()
        for phase, value in zip(PHASES, values, strict=True)
    }


def _three_phase_tags(
    name: str, element: str, quantity: str, unit: str, tolerance: str, file: str = ""
) -> list[list[str]]:
    return [
        [f"{name}_{phase.upper()}", "", file, element, phase, quantity, unit, tolerance] for phase in PHASES
    ]


def _meter(home: int) -> str:
    return f"M{4100 + home}"


def _stamp(time: pd.Timestamp) -> str:
    return time.strftime("%Y-%m-%d %H:%M")


if __name__ == "__main__":
    simulate_valley(np.random.default_rng(1))
    simulate_estate(np.random.default_rng(2))
