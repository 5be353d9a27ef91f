"""The commands that write a scenario: `convert` and `example`."""

import argparse
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rdm_pyomo.cli.common import DONE, add_input_arguments, read_input
from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.examples import EXAMPLE_FOLDERS, EXAMPLES, example_files, example_text
from rdm_pyomo.report.atomic import replacing
from rdm_pyomo.wording import listing

if TYPE_CHECKING:
    from rdm_pyomo.grid.scenario import Scenario


def add_commands(commands: Any) -> None:
    convert = commands.add_parser(
        "convert",
        help="write a network and its readings as one .dat scenario",
        description="Write a network, its readings and settings as one .dat scenario, to edit or share.",
    )
    add_input_arguments(convert)
    convert.set_defaults(run=_convert)
    example = commands.add_parser(
        "example",
        help="write a bundled example",
        description="Write one of the examples that come with the package.",
    )
    example.add_argument(
        "name",
        metavar="NAME",
        help=f"a scenario: {', '.join(EXAMPLES)}; or a folder of files: {', '.join(EXAMPLE_FOLDERS)}",
    )
    example.set_defaults(run=_example)
    for parser, path in ((convert, "SCENARIO.dat"), (example, "PATH")):
        parser.add_argument(
            "-o", "--output", metavar=path, type=Path, required=True, help="where to write it"
        )
        parser.add_argument("--force", action="store_true", help="overwrite the file if it exists")


def _convert(options: argparse.Namespace) -> int:
    from rdm_pyomo.formats.dat import dat_text

    _check_output(options)
    scenario = _noting_dead_legs(read_input(options))
    _write(options.output, dat_text(scenario))
    for warning in scenario.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    return DONE


def _noting_dead_legs(scenario: "Scenario") -> "Scenario":
    """A switch is easily closed in the file, and what is behind it would then be taken to draw nothing."""
    from rdm_pyomo.grid.network import element_name
    from rdm_pyomo.grid.topology import Topology

    topology = Topology(scenario.network)
    idle = [leg for leg in scenario.network.legs if not (leg.kw or leg.kvar or topology.supplies(leg))]
    if not idle:
        return scenario
    warning = (
        "De-energised when converted, so written with a power of zero: "
        f"{listing(dict.fromkeys(map(element_name, idle)))}. Fill in kw and kvar if you close a switch."
    )
    return replace(scenario, warnings=tuple(dict.fromkeys([*scenario.warnings, warning])))


def _example(options: argparse.Namespace) -> int:
    name = options.name.lower()
    if name in EXAMPLE_FOLDERS:
        texts = {options.output / path: text for path, text in example_files(name).items()}
        for path in texts:
            refuse_overwriting(path, options.force)
        for path, text in texts.items():
            _write(path, text)
        return DONE
    text = example_text(name)
    _check_output(options)
    _write(options.output, text)
    return DONE


def refuse_overwriting(path: Path, force: bool) -> None:
    if path.exists() and not force:
        raise InputError(f"{path}: the file exists; choose another name, or add --force to overwrite it")


def _check_output(options: argparse.Namespace) -> None:
    refuse_overwriting(options.output, options.force)
    if options.output.suffix.lower() != ".dat":
        raise InputError(
            f"{options.output}: a scenario's name must end in .dat, so that it can be read again"
        )


def _write(path: Path, text: str) -> None:
    with replacing(path) as stream:
        stream.write(text)
    print(f"Wrote {path}")
