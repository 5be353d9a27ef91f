"""What the commands share."""

import argparse
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rdm_pyomo.grid.scenario import Scenario

DONE, INPUT_ERROR, CONTRADICTORY, INTERRUPTED = 0, 2, 3, 130
_TABLE_FLAGS = {
    "tags": (
        "FILE",
        "what the names in a historian's or a meter system's export mean; see the command `tags`",
    ),
    "every": ("15min", "move each stamp to the nearest multiple"),
    "good": ("192", "the quality codes that mean good, with commas between them"),
    "zone": ("Europe/Berlin", "the time zone of stamps that have none"),
    "dates": ("ORDER", "day-first or month-first, where the dates themselves do not tell"),
    "interval": ("15min", "the interval of energy readings, where it is not that between their stamps"),
    "swing": ("20%", "how far power may be from its mean over an energy reading's interval (0)"),
}


def add_input_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "network",
        metavar="NETWORK",
        help="a .dat scenario, OpenDSS .dss, or .json of pandapower or power-grid-model",
    )
    readings = parser.add_argument_group("readings, and the guesses for loads that have none")
    readings.add_argument(
        "--measurements",
        metavar="FILE",
        action="append",
        default=[],
        help="a table of readings (CSV, TSV or .xlsx), or a folder of them; may be repeated",
    )
    readings.add_argument(
        "--pseudo",
        metavar="10%",
        help="how far a load or generator that has no row may be from its guess; 10%% unless set",
    )
    readings.add_argument(
        "--allocate",
        action="store_true",
        help="centre each unmetered load on its share of the nearest power meter upstream",
    )
    readings.add_argument(
        "--power-factor", metavar="0.9", help="the least power factor of a load whose meter reads no kvar"
    )
    readings.add_argument(
        "--sigmas",
        metavar="K",
        type=float,
        help="how many standard deviations a sensor in a .json network may be off; 3 unless set",
    )
    doubts = parser.add_argument_group("doubts about the network's records")
    doubts.add_argument(
        "--lines", metavar="10%", help="how far off the R, X and C of a line that has no row may each be"
    )
    doubts.add_argument(
        "--taps", metavar="STEPS", help="how far off a regulated tap that has no row may be, or 'any'"
    )
    doubts.add_argument(
        "--phases",
        metavar="PATTERN",
        action="append",
        help="doubt the recorded phase of these elements, as in 'load.*'; may be repeated",
    )
    group = parser.add_argument_group("exports and times")
    for name, (example, meaning) in _TABLE_FLAGS.items():
        action = "append" if name == "good" else "store"
        group.add_argument(f"--{name}", metavar=example, action=action, help=meaning)
    group.add_argument(
        "--keep-frozen",
        action="store_true",
        help="use the readings of a meter that repeats one value for implausibly long",
    )


def input_files(options: argparse.Namespace) -> list[str]:
    return [options.network, *options.measurements, *filter(None, [options.tags])]


def read_input(options: argparse.Namespace) -> "Scenario":
    from rdm_pyomo.formats.scenarios import read_scenario

    return read_scenario(
        options.network,
        options.measurements,
        pseudo=options.pseudo,
        lines=options.lines,
        taps=options.taps,
        phases=options.phases,
        allocate=options.allocate,
        power_factor=options.power_factor,
        sigmas=options.sigmas,
        keep_frozen=options.keep_frozen,
        **{name: getattr(options, name) for name in _TABLE_FLAGS},
    )
