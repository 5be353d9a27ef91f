"""A pandapower net as a scenario."""

import os
from collections.abc import Iterator
from pathlib import Path

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.pandapower import elements
from rdm_pyomo.formats.pandapower.flow import SolvedNet, solve
from rdm_pyomo.formats.pandapower.json_file import load_net
from rdm_pyomo.formats.pandapower.legs import legs
from rdm_pyomo.formats.pandapower.library import Net, calling_pandapower, rows
from rdm_pyomo.formats.pandapower.meters import MeterTable
from rdm_pyomo.formats.pandapower.taps import changers
from rdm_pyomo.formats.pandapower.transformers import impedances, transformers
from rdm_pyomo.formats.sequence.sensors import DEFAULT_SIGMAS, check_sigmas
from rdm_pyomo.formats.sequence.wires import checked, network_of
from rdm_pyomo.grid.network import Network, Source, element_name
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.wording import Assumption, count, listing

# In pu, above what pandapower's own stopping rules leave. runpp_3ph stops on the positive sequence alone.
_BALANCED_AGREEMENT, _THREE_PHASE_AGREEMENT = 1e-6, 1e-5
_COLLAPSED = 0.5  # pu


def read_pandapower(source: "Path | str | Net", sigmas: float = DEFAULT_SIGMAS) -> Scenario:
    """Read a pandapower net, which is not changed, or its `.json` file.

    Args:
        source: The net, or the path of a file that `pandapower.to_json` wrote.
        sigmas: How many standard deviations each row of the `measurement` table may be from the truth.

    Raises:
        InputError: The net is not valid, has no power flow, or cannot be modelled exactly.
    """
    check_sigmas(sigmas)
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        (net, controllers), file, name = load_net(path), str(path), path.stem
    elif isinstance(source, dict) and "bus" in source:
        net, controllers, file = source, len(source.get("controller", ())), "pandapower net"
        name = str(source.get("name") or "pandapower")
    else:
        raise InputError(
            f"expected a pandapower net, a power-grid-model dataset or a path, not a {type(source).__name__}"
        )
    solved = solve(net, file)
    with calling_pandapower(f"{file}: a value of the net is missing or not a number"):
        sources, left_out = elements.sources(solved)
        table = MeterTable(solved, _network(solved, sources), sigmas)
        tolerance = _THREE_PHASE_AGREEMENT if solved.three_phase else _BALANCED_AGREEMENT
        network = checked(table.outlets.network, table.outlets.voltages, tolerance, "pandapower", file)
        meters = table.read()
    read, skipped = meters.finish("pandapower measurement", sigmas)
    return Scenario(
        name,
        meters.without_guesses(network),
        tuple(meters.measurements),
        assumptions=(*_assumptions(solved, left_out, controllers), *read),
        warnings=(*solved.warnings, *(f"{file}: {each}" for each in _warnings(solved, network)), *skipped),
    )


def _network(solved: SolvedNet, sources: list[Source]) -> Network:
    series = [*elements.lines(solved), *elements.bus_switches(solved), *elements.series_impedances(solved)]
    others = [*transformers(solved), *impedances(solved), *elements.shunts(solved)]
    return network_of(
        float(solved.net.f_hz), [*elements.buses(solved), *sources, *series, *others, *legs(solved)]
    )


def _warnings(solved: SolvedNet, network: Network) -> Iterator[str]:
    lowest, (bus, _) = min((abs(voltage), node) for node, voltage in solved.voltages.items())
    if lowest < _COLLAPSED:
        yield (
            f"pandapower's solution has bus {bus} at {lowest:.2f} pu. The bounds lie around that solution, "
            "which may be a collapsed one and not the state in which the net runs."
        )
    for kind, why in (
        ("line", "joins buses of different vn_kv, and so transforms as in pandapower; --lines"),
        ("transformer", "has a shift or an earthing that no windings make; --taps"),
    ):
        if names := [element_name(each) for each in network.admittances if each.kind == kind]:
            yield f"Each of {listing(names)} {why} cannot change its admittances."


def _assumptions(solved: SolvedNet, left_out: list[Source], controllers: int) -> Iterator[str]:
    net = solved.net
    if not solved.three_phase:
        yield (
            "The pandapower net is balanced: each phase takes a third of every load, sources have no "
            "impedance, and any transformer is an earthed wye-wye that shifts each phase alike."
        )
    if lacking := sum(not elements.has_zero_sequence(row) for _, row in rows(net.line)):
        yield f"Zero-sequence data are missing for {count(lacking, 'line')}: the phases are uncoupled."
    yield from Assumption.about(
        map(element_name, left_out),
        "Sources at one bus act as the first of them, which takes the place of {}.",
    )
    if (net.tcsc.in_service & net.tcsc.controllable).any():
        yield "Each tcsc keeps the reactance that it has in the solved circuit."
    if solved.option("tdpf"):
        yield "Each line keeps the temperature, and so the resistance, that it has in the solved circuit."
    yield from Assumption.about(
        (
            f"{kind}.{index}"
            for table, kind in (("trafo", "transformer"), ("trafo3w", "trafo3w"))
            for index, row in rows(net[table])
            if any(each.moves_more for each in changers(net, row))
        ),
        "The tap changer of {} also moves a phase shift or an impedance. --taps and tap rows move only its "
        "ratio, and the rest stays as it is in the solved circuit.",
    )
    if controllers:
        yield "The net's controllers were not run: taps and set points are fixed as its tables have them."
    yield from Assumption.about(
        (f"switch.{index}" for index in sorted(solved.fusion[1])),
        "Closed switches form loops of no impedance. With {} taken as open every voltage is the same, but "
        "the flows through the switches of those loops mean nothing.",
    )
