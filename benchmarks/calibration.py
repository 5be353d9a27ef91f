"""Calibration from end to end: what it proves, which faults it finds, and whether later runs hold the truth.

    python benchmarks/calibration.py [estates] [keele] [streets] [--step 24] [--seeds 3] [--workers N]

estates  Calibrates the two simulated estates, and then estimates one time in `step` with learnt.csv.
keele    Calibrates Keele University's July telemetry as published, and then estimates November with only the
         head's voltmeter. The data are by Deakin, Vanin, Fan and Van Hertem (CC BY 4.0).
streets  Gives a simulated street one fault of each kind, with several seeds, and counts the false findings.

The estates and Keele are in ../shared. The exit status is 1 if a target is missed.
"""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from field import holds_truth, voltage_bounds
from timing import CHECKOUT, SHARED, Job, Run, check_shared, run_once

import rdm_pyomo

sys.path.insert(0, str(CHECKOUT))
from tests.support.streets import HOMES, simulate

#: For each estate, the share of its metered homes that must be proved, and the seconds that this may take.
ESTATES = {"full": (1.0, 120), "partial": (0.9, 300)}
MEGABYTES = 1000
KEELE_WIDTH = 0.065  # pu
KEELE_FAULTS = {
    ("bus.ss17", "frozen"),
    ("bus.ss19_lv", "frozen"),
    ("bus.ss12", "frozen"),
    ("load.t01", "sign"),
    ("bus.ss03_lv", "order"),
    ("transformer.xfmr_12", "tap"),
}

Edit = Callable[[pd.DataFrame], object]


def scaled(factor: float, *columns: str) -> Edit:
    return lambda readings: readings.update(readings[list(columns)] * factor)


def swapped(**names: str) -> Edit:
    return lambda readings: readings.rename(columns=names | {b: a for a, b in names.items()}, inplace=True)


def noisy(readings: pd.DataFrame) -> None:
    readings["h5_v"] += np.random.default_rng(0).uniform(-8, 8, len(readings))


def frozen(readings: pd.DataFrame) -> None:
    readings["h5_v"] = readings["h5_v"][0]


#: Each finding, with what causes it: OpenDSS commands for the real street, or a change to the readings.
FAULTS: dict[tuple[str, str], str | Edit] = {
    ("load.h5", "sign"): scaled(-1, "h5_p", "h5_q"),
    ("line.head", "sign"): scaled(-1, "headb_p", "headb_q"),
    ("line.head", "scale"): scaled(1.5, "heada_p", "heada_q"),
    ("load.h2", "scale"): scaled(1000, "h2_p", "h2_q"),
    ("load.h8", "scale"): scaled(1.03, "h8_v"),
    ("bus.n3", "order"): swapped(n3a_v="n3c_v"),
    ("line.head", "order"): swapped(heada_p="headb_p", heada_q="headb_q"),
    ("load.h5", "conflict"): noisy,
    ("load.h5", "frozen"): frozen,
    ("bus.n2", "unexplained"): "new load.hidden phases=1 bus1=n2.2 kv=0.231 kw=2 vminpu=0.5 vmaxpu=2",
    ("line.middle", "impedance"): "edit line.middle length=0.4",
}
WRONG_RECORD, ITS_FINDING = "edit load.h4 bus1=n2.1", ("load.h4", "phase")


def calibrated(network: Path, readings: list[Path], *flags: object, out: Path, workers: int | None) -> Run:
    flags += tuple(part for path in readings for part in ("--measurements", path))
    flags += ("--workers", workers) if workers else ()
    run = run_once(Job(("-m", "rdm_pyomo", "calibrate", network, *flags, "--out", out)))
    print(f"  {run}")
    return run


def passes(script: str, *arguments: object) -> bool:
    check = [sys.executable, SHARED / script, *map(str, arguments)]
    checked = subprocess.run(check, capture_output=True, text=True, check=False)
    print(" ", (checked.stdout + checked.stderr).strip())
    return checked.returncode == 0


def estates(options: argparse.Namespace, scratch: Path) -> bool:
    results, later = [], []
    for name, (share, seconds) in ESTATES.items():
        print(f"The {name} estate")
        folder, out = SHARED / "estates" / name, scratch / name
        network, tags = folder / "network.dss", folder / "tags.csv"
        readings = [folder / "ami.csv", folder / "substation.csv", *folder.glob("unmetered.csv")]
        flags = ("--tags", tags, "--lines", "10%", "--phases", "load.*")
        run = calibrated(network, readings, *flags, out=out, workers=options.workers)
        kinds = pd.read_csv(out / "findings.csv").kind
        print(f"  findings: {kinds.value_counts().to_dict()}")
        results += [run.seconds < seconds, run.megabytes < MEGABYTES, set(kinds) == {"phase"}]
        results.append(passes("check_phases.py", folder, out / "phases.csv", share))
        later.append((folder, network, [*readings, out / "learnt.csv"], tags))
    for folder, network, readings, tags in later:  # last, since a child's memory starts from its parent's
        print(f"The {folder.name} estate, with learnt.csv")
        scenario = rdm_pyomo.read_scenario(network, readings, tags=tags)
        results.append(holds_truth(folder, voltage_bounds(scenario, "v", options.step)))
    return all(results)


def keele(options: argparse.Namespace, out: Path) -> bool:
    print("Keele, July")
    folder = SHARED / "field" / "keele"
    network, unmetered = folder / "network" / "master.dss", folder / "unmetered.csv"
    readings = [folder / "july", unmetered, folder / "doubts.csv"]
    flags = ("--tags", folder / "tags.csv", "--phases", "bus.*_lv")
    calibrated(network, readings, *flags, out=out, workers=options.workers)
    findings = pd.read_csv(out / "findings.csv")
    missed = KEELE_FAULTS - set(zip(findings.element, findings.kind, strict=True))
    print(f"  findings: {findings.kind.value_counts().to_dict()}; known faults missed: {len(missed)}")

    print("Keele, November, with only the head's voltmeter, learnt.csv and the corrected map")
    tags = pd.read_csv(out / "tags.csv", dtype=str).query("quantity != 'v' or element == 'bus.ss13_1'")
    scenario = rdm_pyomo.read_scenario(
        network, [folder / "november", unmetered, out / "learnt.csv"], tags=tags
    )
    voltage_bounds(scenario, "v,v_ll").to_csv(out / "november.csv", index=False)
    return passes("check_field.py", folder / "november", out / "november.csv", KEELE_WIDTH) and not missed


def streets(options: argparse.Namespace, scratch: Path) -> bool:
    print("A street of nine homes, one of them recorded on the wrong phase, and one more fault")
    print(
        f"  {'fault':28}{'found':>7}{'proved':>8}{'false proofs':>14}{'false hints':>13}{'phases lost':>13}"
    )
    is_sound = True
    for expected, fault in {ITS_FINDING: "", **FAULTS}.items():
        totals = np.zeros(5, int)
        for seed in range(options.seeds):
            street = simulate(scratch, fault if isinstance(fault, str) else "", WRONG_RECORD, seed=seed)
            if callable(fault):
                fault(street.readings)
            scenario = rdm_pyomo.read_scenario(**street.save(), phases="load.*", lines="5%")
            result = rdm_pyomo.calibrate(scenario, workers=1)
            found = {(each.element, each.kind): each.proved for each in result.findings.itertuples()}
            false = [proved for key, proved in found.items() if key not in (expected, ITS_FINDING)]
            homes = result.phases.itertuples()
            lost = sum(HOMES[each.element.removeprefix("load.")][1] not in each.possible for each in homes)
            totals += [expected in found, found.get(expected, 0), sum(false), false.count(False), lost]
        print("  {:28}{:>7}{:>8}{:>14}{:>13}{:>13}".format(" of ".join(expected[::-1]), *totals), flush=True)
        is_sound &= not (totals[2] or totals[4])
    return is_sound


def main() -> int:
    parts = {"estates": estates, "keele": keele, "streets": streets}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help="all of them unless some are named")
    parser.add_argument("--step", type=int, default=24)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    if unknown := set(options.parts) - parts.keys():
        parser.error(f"choose from {', '.join(parts)}, not {', '.join(unknown)}")
    if options.parts != ["streets"]:
        check_shared()
    with tempfile.TemporaryDirectory() as scratch:
        results = [parts[name](options, Path(scratch)) for name in options.parts or parts]
    return int(not all(results))


if __name__ == "__main__":
    sys.exit(main())
