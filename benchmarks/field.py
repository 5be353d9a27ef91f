"""Bounds from readings as utilities have them, against voltages that the runs were not given.

    python benchmarks/field.py [keele] [scada] [estates] [--step 12]

keele    Keele University's November telemetry as published, against the campus's own voltmeters. The taps are
         those that its July readings show. The data are by Deakin, Vanin, Fan and Van Hertem (CC BY 4.0).
scada    A simulated afternoon of IEEE 13 from the feeder head's meters alone, with the loads allocated.
estates  Simulated estates from the homes' kWh and volts alone, with their true phases.

The data are in ../shared. Of the estates' many times, one in `step` is estimated.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

import rdm_pyomo
from rdm_pyomo.grid.scenario import Scenario

SHARED = Path(__file__).resolve().parents[2] / "shared"
KEELE_WIDTH = 0.055  # pu
NOISE = 2e-7  # pu, in the simulated truths


def voltage_bounds(scenario: Scenario, quantities: str, step: int = 1) -> pd.DataFrame:
    """Raises ContradictionError if the readings of any time contradict."""
    start, times = time.process_time(), scenario.series.times[::step]
    tables = [
        rdm_pyomo.estimate(scenario.at(at), quantities=quantities).bounds.assign(time=at) for at in times
    ]
    print(f"  {len(times)} times, {(time.process_time() - start) / len(times):.1f} CPU seconds each")
    return pd.concat(tables)


def holds_truth(folder: Path, bounds: pd.DataFrame) -> bool:
    truth = pd.read_csv(folder / "truth.csv")
    rows = truth[truth.time.isin(bounds.time)].merge(bounds, "left", ["time", "element", "phase", "quantity"])
    width = (rows.upper - rows.lower).mean()
    held = (rows.lower - NOISE <= rows.true) & (rows.true <= rows.upper + NOISE)
    print(f"  {held.sum():,} of {len(rows):,} true voltages held; mean width {width:.4f} pu")
    return len(rows) > 0 and held.all()


def keele(_: int) -> bool:
    print("Keele, November, with only the head's voltmeter")
    folder = SHARED / "field" / "keele"
    readings = [folder / name for name in ("november", "unmetered.csv", "taps.csv")]
    tags = folder / "tags_no_voltmeters.csv"
    bounds = voltage_bounds(
        rdm_pyomo.read_scenario(folder / "network/master.dss", readings, tags=tags), "v,v_ll"
    )
    with tempfile.TemporaryDirectory() as out:
        bounds.to_csv(path := Path(out) / "bounds.csv", index=False)
        check = [sys.executable, SHARED / "check_field.py", folder / "november", path, str(KEELE_WIDTH)]
        checked = subprocess.run(check, capture_output=True, text=True, check=False)
    print(" ", (checked.stdout + checked.stderr).strip())
    return checked.returncode == 0


def scada(_: int) -> bool:
    print("IEEE 13 from SCADA alone, with --allocate --lines 10%")
    folder = SHARED / "exports" / "ieee13"
    scenario = rdm_pyomo.read_scenario(
        folder / "network.dss",
        [folder / "scada.csv", folder / "doubts.csv"],
        tags=folder / "tags.csv",
        every="15min",
        lines="10%",
        allocate=True,
    )
    return holds_truth(folder, voltage_bounds(scenario, "v"))


def estates(step: int) -> bool:
    results = []
    for name in ("full", "partial"):
        folder = SHARED / "estates" / name
        tags = pd.read_csv(folder / "tags.csv", dtype=str).query("column in ('kWh', 'volts')")
        phases = pd.read_csv(folder / "true_phases.csv").rename(columns={"true": "phase"})
        connected = phases[["element", "phase"]].assign(quantity="connected", lower=1, upper=1)
        readings = [folder / "ami.csv", connected, *folder.glob("unmetered.csv")]
        print(f"The {name} estate from kWh and volts alone, with --lines 10%")
        scenario = rdm_pyomo.read_scenario(folder / "network.dss", readings, tags=tags, lines="10%")
        results.append(holds_truth(folder, voltage_bounds(scenario, "v", step)))
    return all(results)


def main() -> int:
    parts = {"keele": keele, "scada": scada, "estates": estates}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help="all of them unless some are named")
    parser.add_argument("--step", type=int, default=12)
    options = parser.parse_args()
    if unknown := set(options.parts) - parts.keys():
        parser.error(f"choose from {', '.join(parts)}, not {', '.join(unknown)}")
    results = [parts[name](options.step) for name in options.parts or parts]
    return int(not all(results))


if __name__ == "__main__":
    sys.exit(main())
