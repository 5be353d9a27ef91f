"""A pandapower net as a scenario."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.pandapower import elements
from rdm_pyomo.formats.pandapower.flow import SolvedNet, solve
from rdm_pyomo.formats.pandapower.json_file import load_net
from rdm_pyomo.formats.pandapower.library import Net, calling_pandapower, rows
from rdm_pyomo.formats.pandapower.meters import MeterTable
from rdm_pyomo.formats.pandapower.transformers import transformers
from rdm_pyomo.grid.equations import Equations
from rdm_pyomo.grid.network import Network, element_name
from rdm_pyomo.grid.powerflow import power_flow, with_solution
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.grid.validation import check_network

# In pu, above what pandapower's own stopping rules leave. runpp_3ph stops on the positive sequence alone.
_BALANCED_AGREEMENT, _THREE_PHASE_AGREEMENT = 1e-6, 1e-5


def read_pandapower(source: "Path | str | Net", sigmas: float = 3.0) -> Scenario:
    """Read a net or its `.json` file. Its measurements hold within `sigmas` standard deviations."""
    if not 0 < sigmas < math.inf:
        raise InputError(f"the number of standard deviations must be positive, not {sigmas}")
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        (net, controllers), file, name = load_net(path), str(path), path.stem
    elif isinstance(source, dict) and "bus" in source:
        net, controllers, file = source, len(source.get("controller", ())), "pandapower net"
        name = str(source.get("name") or "pandapower")
    else:
        raise InputError(f"expected a pandapower net or a path, not a {type(source).__name__}")
    solved = solve(net, file)
    with calling_pandapower(f"{file}: a value of the net is missing or not a number"):
        network, opened = _network(solved)
        network = with_solution(network, {(str(bus), node): u for bus, node, u in solved.voltages()})
        measurements, skipped = MeterTable(solved, network, sigmas).read()
    check_network(network, file)
    _check_against_pandapower(solved, network)
    assumptions = [*_network_assumptions(solved, opened, controllers)]
    if measurements:
        assumptions += _meter_assumptions(solved, sigmas)
    warnings = (*solved.warnings, *skipped)
    return Scenario(name, network, tuple(measurements), assumptions=tuple(assumptions), warnings=warnings)


def _network(solved: SolvedNet) -> tuple[Network, list[str]]:
    switches, opened = elements.bus_switches(solved)
    network = Network(
        frequency=float(solved.net.f_hz),
        buses=tuple(elements.buses(solved)),
        sources=tuple(elements.sources(solved)),
        lines=(*elements.lines(solved), *switches),
        transformers=tuple(transformers(solved)),
        shunts=tuple(elements.shunts(solved)),
        legs=tuple(elements.legs(solved)),
    )
    # pandapower works in per unit, where such a line acts as a transformer.
    if problems := [
        f"{solved.file}: {element_name(line)} joins buses of different vn_kv"
        for line in network.lines
        if len({solved.kv[int(end.bus)] for end in line.terminals if not end.open}) > 1
    ]:
        raise InputError(*problems)
    return network, opened


def _check_against_pandapower(solved: SolvedNet, network: Network) -> None:
    """Refuse a net that means something else to us than to pandapower."""
    try:
        equations = Equations(network)
        state = power_flow(equations)
    except InputError as error:
        raise InputError(*(f"{solved.file}: {problem}" for problem in error.problems)) from None
    ours = {(int(node.bus), node.number): state[k] for node, k in equations.nodes.items()}
    theirs = {(bus, node): voltage for bus, node, voltage in solved.voltages()}
    gap, (bus, _) = max((abs(ours.get(node, 0) - theirs.get(node, 0)), node) for node in ours | theirs)
    if not gap <= (_THREE_PHASE_AGREEMENT if solved.three_phase else _BALANCED_AGREEMENT):
        raise InputError(
            f"{solved.file}: the net cannot be modelled exactly: at bus {bus} the voltage differs from "
            f"pandapower's own by {gap:.1e} pu; look for an unusual element or option near that bus"
        )


def _network_assumptions(solved: SolvedNet, opened: list[str], controllers: int) -> Iterator[str]:
    net = solved.net
    if not solved.three_phase:
        yield (
            "The pandapower net is balanced: each phase takes a third of every load, sources have no "
            "impedance, and any transformer is an earthed wye-wye that shifts each phase alike."
        )
    if count := sum(not elements.has_zero_sequence(row) for _, row in rows(net.line)):
        yield f"{count} lines have no zero-sequence data, so their phases are taken as uncoupled."
    if any(not row.get("slack") for _, row in solved.in_service("gen")):
        yield "A gen is known by its solved power; it is not taken to hold its voltage."
    if controllers:
        yield "The net's controllers were not run: taps and set points are fixed as its tables have them."
    if opened:
        yield (
            f"Closed switches form loops of no impedance. With {', '.join(opened)} taken as open every "
            "voltage is the same, but the flows through the switches of those loops mean nothing."
        )


def _meter_assumptions(solved: SolvedNet, sigmas: float) -> Iterator[str]:
    yield f"Each pandapower measurement is within {sigmas:g} standard deviations of the truth."
    if not solved.three_phase:
        yield "Those measurements hold in every phase, with a third of each power."
