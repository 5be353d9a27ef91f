"""Read a meter system's export, beside pandas.read_csv on the same file, and then one ten times the size.

    python benchmarks/exports.py [--meters 1000] [--days 30] [--european] [--by-time]

Each read is a process of its own. Times are CPU seconds, without imports and the network.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

TARGET, GROWTH = 5.0, 10
TUTORIAL = Path(__file__).resolve().parents[1] / "data" / "tutorial.dat"
CHANNELS = {"kWh": "p,kWh,1%+0.002", "kvarh": "q,kvarh,1%+0.002", "volts": "v,V,0.5%"}


def write_export(folder: Path, meters: int, days: int, european: bool, by_time: bool) -> None:
    """Quarter-hours of energy and voltage. One row in 500 is marked bad, and one voltage in 500 is blank."""
    rng, steps = np.random.default_rng(1), 96 * days
    form = "%d.%m.%Y %H:%M" if european else "%Y-%m-%d %H:%M"
    stamps = [f"{datetime(2025, 1, 1) + k * timedelta(minutes=15):{form}}" for k in range(steps)]
    ids = [f"{k:07}" for k in range(meters)]
    rests = [
        f"{p:.4f},{p / 3:.4f},{f'{volts:.1f}' * (k % 500 != 7)},{'Good' if k % 500 else 'Bad'}\n"
        for k, (p, volts) in enumerate(rng.uniform((0.1, 6200), (0.6, 6400), (50_000, 2)).tolist())
    ]
    with (folder / "export.csv").open("w", encoding="utf-8") as stream:
        text = f"meter_id,read_time,{','.join(CHANNELS)},quality\n"
        stream.write(text.replace(",", ";") if european else text)
        mark = ";" if european else ","
        rests = [rest.replace(",", ";").replace(".", ",") for rest in rests] if european else rests
        for outer in stamps if by_time else ids:
            pairs = [(each, outer) for each in ids] if by_time else [(outer, each) for each in stamps]
            drawn = rng.integers(len(rests), size=len(pairs)).tolist()
            stream.writelines(f"{a}{mark}{b}{mark}{rests[k]}" for (a, b), k in zip(pairs, drawn, strict=True))
    rules = (f"{each},{name},load.m{each},{rule}\n" for each in ids for name, rule in CHANNELS.items())
    (folder / "tags.csv").write_text("tag,column,element,quantity,unit,tolerance\n" + "".join(rules))


def read_with_pandas(folder: Path, european: bool) -> float:
    import pandas as pd

    start = time.process_time()
    pd.read_csv(folder / "export.csv", **({"sep": ";", "decimal": ","} if european else {}))
    return time.process_time() - start


def read_with_tags(folder: Path, meters: int) -> float:
    from rdm_pyomo import read_scenario
    from rdm_pyomo.formats.options import table_options
    from rdm_pyomo.formats.table import add_measurements
    from rdm_pyomo.grid.network import Leg

    scenario = read_scenario(TUTORIAL)
    legs = tuple(Leg(f"m{k:07}", "village", (1 + k % 3, 0), 1.5, 0.5) for k in range(meters))
    scenario = replace(scenario, network=replace(scenario.network, legs=legs), measurements=())
    start = time.process_time()
    found = add_measurements(
        scenario, folder / "export.csv", options=table_options(folder / "tags.csv", "15min")
    )
    seconds = time.process_time() - start
    assert len(found.at(found.series.times[-1]).measurements) > 2.9 * meters
    return seconds


def measure(reader: str, folder: Path) -> tuple[float, float]:
    """Seconds, and the peak of memory in MB."""
    command = [sys.executable, __file__, *sys.argv[1:], "--read", reader, str(folder)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--meters", type=int, default=1000)
    parser.add_argument("--days", type=int, default=30)
    parser.add_argument(
        "--european", action="store_true", help="semicolons, decimal commas and day-first dates"
    )
    parser.add_argument("--by-time", action="store_true", help="rows in order of time, not of meter")
    parser.add_argument("--short", action="store_true", help="leave out the larger file")
    parser.add_argument("--read", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.read:
        reader, folder = options.read[0], Path(options.read[1])
        is_ours = reader == "tags"
        seconds = (
            read_with_tags(folder, options.meters) if is_ours else read_with_pandas(folder, options.european)
        )
        print(json.dumps([seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024]))
        return
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_export(folder, options.meters, options.days, options.european, options.by_time)
        (theirs, _), (ours, memory) = measure("pandas", folder), measure("tags", folder)
        print(
            f"{options.meters * options.days * 96:,} rows: pandas {theirs:.2f} s, ours {ours:.2f} s, "
            f"{memory:.0f} MB"
        )
        print(f"{ours / theirs:.1f} times pandas.read_csv (target {TARGET:g})", flush=True)
        if not options.short:
            write_export(folder, options.meters, GROWTH * options.days, options.european, options.by_time)
            seconds, larger = measure("tags", folder)
            print(
                f"{GROWTH} times the days: {seconds:.1f} s, {larger:.0f} MB, {larger / memory:.2f} times the "
                f"memory"
            )


if __name__ == "__main__":
    main()
