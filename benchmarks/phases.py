"""Proved phases beside those of a correlation method, for one day of half-hour means and for seven.

    python benchmarks/phases.py [WORKLOAD ...] [--days 1 7]

Every workload is simulated by OpenDSS, with some phases wrong in the file and each line's length off by up
to 8%. The counts are of the metered elements. The seconds are processor time in one process, without reading
the input. The peak memory is that of the whole run so far, the simulation included.
"""

import argparse
import random
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.phases import MovableFeeder, estate, misrecorded_scenario, mixed_feeder, simulate

from rdm_pyomo.analysis.phases import prove_phases
from rdm_pyomo.analysis.workers import Workers
from rdm_pyomo.lp.budget import Budget

FLOWS_AN_INTERVAL = 6
MOST_REGROUPINGS = 20


class Workload(NamedTuple):
    feeder: MovableFeeder
    heads: list[str]
    wrong: int  # phases in the file
    unmetered: list[str]
    #: for each metered element, the load whose voltage stands for it and the bus of its substation
    voltmeters: dict[str, tuple[str, str]]


def laterals() -> Workload:
    """A 12.47 kV feeder with eight single-phase laterals, one of them on the wrong phase."""
    feeder = mixed_feeder(1, ["lateral"] * 8)
    voltmeters = {name: (name.replace("line.x", "load.m"), "bus.t0") for name in feeder.phases}
    return Workload(feeder, ["line.t1"], 1, [], voltmeters)


def homes(count: int, substations: int, metered: float = 1.0) -> Workload:
    """Streets of homes, with one record in seven wrong."""
    feeder = estate(1, count, substations)
    unmetered = random.Random(1).sample(sorted(feeder.phases), round((1 - metered) * count))
    streets = {name: name.removeprefix("load.h").split("_")[0] for name in feeder.phases}
    voltmeters = {
        name: (name, f"bus.b{street}_0") for name, street in streets.items() if name not in unmetered
    }
    return Workload(feeder, [f"line.head{k}" for k in range(substations)], count // 7, unmetered, voltmeters)


WORKLOADS: dict[str, Callable[[], Workload]] = {
    "laterals": laterals,
    "street": lambda: homes(50, 1),
    "part-metered": lambda: homes(50, 1, metered=0.6),
    "town": lambda: homes(1000, 20),
}


def by_correlation(
    workload: Workload, readings: pd.DataFrame, recorded: dict[str, str]
) -> list[dict[str, str]]:
    """Two usual methods, both on the changes of voltage from one half-hour to the next.

    The first gives each element the substation's phase that it correlates best with. The second takes away
    what the substation's phases have in common, groups the elements as recorded, and then moves each to the
    group whose other members it correlates best with.
    """
    voltages = readings[readings.quantity == "v"].eval("middle = (lower + upper) / 2")
    changes = voltages.pivot(index="time", columns=["element", "phase"], values="middle").diff().iloc[1:]
    with_substation, in_groups = {}, {}
    for bus in sorted({bus for _, bus in workload.voltmeters.values()}):
        meters = {name: load for name, (load, fed_from) in workload.voltmeters.items() if fed_from == bus}
        head, own = changes[bus], pd.DataFrame({name: changes[load, ""] for name, load in meters.items()})
        with_substation |= {name: head.corrwith(own[name]).idxmax() for name in own}
        own, head = own.sub(head.mean(axis=1), axis=0), head.sub(head.mean(axis=1), axis=0)
        groups = {name: recorded[name] for name in own}
        for _ in range(MOST_REGROUPINGS):
            before = dict(groups)
            for name in own:
                others = {p: [each for each in own if each != name and groups[each] == p] for p in head}
                sums = pd.DataFrame({p: head[p] + own[members].sum(axis=1) for p, members in others.items()})
                groups[name] = sums.corrwith(own[name]).idxmax()
            if groups == before:
                break
        in_groups |= groups
    return [with_substation, in_groups]


def figures(workload: Workload, days: int) -> list[object]:
    feeder, true = workload.feeder, workload.feeder.phases
    readings = simulate(feeder, 1, 48 * days, FLOWS_AN_INTERVAL, workload.heads, set(workload.unmetered))
    with tempfile.TemporaryDirectory() as folder:
        scenario = misrecorded_scenario(Path(folder), feeder, readings, workload.wrong, workload.unmetered)
        start = time.process_time()
        proofs = prove_phases(scenario, Budget(), Workers(1))
        seconds = time.process_time() - start
    if proofs.conflict:
        sys.exit(f"Healthy readings were found to conflict: {proofs.conflict}")
    metered = [each for each in proofs.elements if each.metered]
    likely = {each.element: each.likely for each in metered}
    rivals = by_correlation(workload, readings, {each.element: each.recorded for each in metered})
    return [
        len(metered),
        sum(len(each.possible) == 1 for each in metered),
        sum(true[each.element] not in each.possible for each in proofs.elements),
        *(sum(phase != true[name] for name, phase in answers.items()) for answers in (likely, *rivals)),
        f"{seconds:.0f}",
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // (2**20 if sys.platform == "darwin" else 2**10),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"some of {', '.join(WORKLOADS)}; by default, all")
    parser.add_argument("--days", nargs="+", type=int, default=[1, 7])
    arguments = parser.parse_args()
    wrong = [f"Wrong: {method}" for method in ("proofs", "`likely`", "substation", "groups")]
    headings = ["Workload", "Days", "Metered", "Proved", *wrong, "Seconds", "MB"]
    print(f"| {' | '.join(headings)} |\n{'|---' * len(headings)}|")
    for name in arguments.workloads or WORKLOADS:
        for days in arguments.days:
            print(f"| {' | '.join(map(str, [name, days, *figures(WORKLOADS[name](), days)]))} |", flush=True)


if __name__ == "__main__":
    main()
