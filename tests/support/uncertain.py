"""Random feeders whose true impedances, taps and switch states differ from their scripts'."""

import random
from dataclasses import replace

import numpy as np
from support.random_feeders import opendss_truth, random_feeder

from rdm_pyomo import read_scenario
from rdm_pyomo.grid.doubts import regulated_windings
from rdm_pyomo.grid.measurement import LINE_FACTORS, Address, Measurement
from rdm_pyomo.grid.network import element_name
from rdm_pyomo.grid.switches import closed_address, is_closed

SPREAD = 0.1


def matrix_text(rows):
    return "[" + "|".join(" ".join(f"{x:.17g}" for x in row[: k + 1]) for k, row in enumerate(rows)) + "]"


def _draw(dice, lower, upper):
    """The ends are the hardest to hold."""
    return dice.choice([lower, upper, dice.uniform(lower, upper)])


def _true_lines(network, dice, truth):
    for line in network.lines:
        if line.kind == "line":
            matrices = []
            for name in LINE_FACTORS:
                factor = truth[Address(element_name(line), None, "", name)] = _draw(
                    dice, 1 - SPREAD, 1 + SPREAD
                )
                whole = factor * line.length * np.array(getattr(line.code, name[0]))
                matrices.append(f"{name[0]}matrix={matrix_text(whole)}")
            ends = (
                f"bus{k}={end.bus}.{'.'.join(map(str, end.nodes))}" for k, end in enumerate(line.terminals, 1)
            )
            yield f"disable line.{line.name}"
            yield f"new line.true_{line.name} phases={len(line.code.r)} {' '.join([*ends, *matrices])}"


def _true_transformers(network, dice, truth, rows):
    regulated = regulated_windings(network)
    for each in network.transformers:
        name, number = element_name(each), dice.randint(1, len(each.windings))
        tap = next((a for a in regulated if a.element == name), Address(name, number, "", "tap"))
        solved = each.windings[tap.terminal - 1].tap
        reach = 0.00625 if tap in regulated else 0.025
        truth[tap] = _draw(dice, solved - reach, solved + reach)
        rows += [Measurement(tap, solved - reach, solved + reach)] * (tap not in regulated)
        r, x = (Address(name, None, "", quantity) for quantity in LINE_FACTORS[:2])
        truth[r], truth[x] = _draw(dice, 0.8, 1.2), _draw(dice, 0.8, 1.2)
        rows += [Measurement(r, 0.8, 1.2), Measurement(x, 0.8, 1.2)]
        resistances = [truth[r] * winding.r_percent for winding in each.windings]
        reactances = [truth[x] * percent for percent in each.x_percent]
        yield f"edit {name} %rs={resistances} xscarray={reactances} wdg={tap.terminal} tap={truth[tap]}"


def uncertain_case(folder, seed, unknown=3, parameters=True):
    """A scenario with doubts and a few meters, and the truth by OpenDSS, in which a dead node is zero."""
    dice, truth, rows = random.Random(seed), {}, []
    (folder / "file.dss").write_text(script := random_feeder(seed))
    scenario = read_scenario(folder / "file.dss", lines=SPREAD * parameters, taps=int(parameters))
    network, edits = scenario.network, ["set controlmode=off"]
    if parameters:
        edits += [*_true_lines(network, dice, truth), *_true_transformers(network, dice, truth, rows)]
    lines = [line for line in network.lines if line.kind == "line"]
    candidates = [*lines[1:], *(shunt for shunt in network.shunts if shunt.kind == "capacitor")]
    doubted = dice.sample(candidates, min(unknown, len(candidates)))
    for each in [*lines, *(each for each in doubted if each not in lines)]:
        name, closed = element_name(each), is_closed(each)
        stand_in = f"line.true_{each.name}" if parameters and each in lines else name
        opened = [k for k, end in enumerate(each.terminals, 1) if end.open]
        if each in doubted:
            closed = truth[closed_address(name)] = dice.random() < 0.6
            rows.append(Measurement(closed_address(name), 0, 1))
        edits.append(f"enable {stand_in}")
        for k in range(1, len(each.terminals) + 1):
            edits.append(
                f"{'open' if not closed and (k in opened or not opened) else 'close'} {stand_in} {k}"
            )
    (folder / "true.dss").write_text("\n".join([script, *edits]))
    loads = dict.fromkeys(element_name(leg) for leg in network.legs if leg.kind == "load")
    solved = opendss_truth(folder / "true.dss", {name: (_draw(dice, 0.9, 1.1),) * 2 for name in loads})
    truth |= {a._replace(element=a.element.replace("true_", "")): value for a, value in solved.items()}
    head = element_name(lines[0])
    meters = [
        a for a in truth if a.phase in ("a", "b", "c") and a.quantity == "v" and a.element[:4] == "bus."
    ]
    meters = dice.sample(meters, 3) + [Address(head, 1, phase, "p") for phase in "abc"]
    for address in meters:
        reach = 0.01 * abs(truth[address]) + 1e-3
        rows.append(Measurement(address, truth[address] - reach, truth[address] + reach))
    return replace(scenario, measurements=tuple(rows)), truth
