"""The commands to run next, after a contradiction. They come from the advice that a diagnosis checked."""

import argparse
import itertools
import os
import shlex
import subprocess
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from rdm_pyomo.cli.common import add_input_arguments
from rdm_pyomo.errors import InputError
from rdm_pyomo.wording import harmless

if TYPE_CHECKING:
    from rdm_pyomo.analysis.diagnosis.diagnose import Cause
    from rdm_pyomo.analysis.diagnosis.trials import Cure

_PURPOSES = {
    "defaults": "with wider guesses for the loads",
    "phases": "that hold whichever phases are the true ones",
    "network": "that allow for this in the network",
}
_WITHOUT_SUSPECTS = "without the suspects, if you cannot correct them"
_ALLOCATED = "with guesses that follow the meters (raise --pseudo if the loads do not move in step)"
_NO_ADVICE = "Next: check the rows in conflict, and the network's switches, taps and phases."


def next_steps(options: argparse.Namespace, causes: "Iterable[Cause]", is_series: bool = False) -> str:
    """The command that learns the right records if they look wrong, and then the one that gives bounds.

    Args:
        causes: Those of the contradictions, the most important first.
    """
    causes, steps = list(causes), []
    doubts = [cause.to_calibrate for cause in causes if cause.to_calibrate]
    if doubts and is_series:
        steps.append(
            _step(
                "Next, to learn from the series what is wrong with the records", _calibrate(options, doubts)
            )
        )
    elif doubts:
        command = _command_line([*_calibrate(options, doubts), "--measurements", "SERIES.csv"])
        steps.append(
            f"With readings at many times, this would tell what is wrong with the records: {command}"
        )
    # Setting a healthy meter aside would only hide wrong phases.
    has_wrong_phases = any(cause.kind == "phases" for cause in causes)
    curable = (each for each in causes if each.cure and not (has_wrong_phases and each.cure.set_aside))
    if cause := next(curable, None):
        steps.append(_solve_step(options, cause, at_some=len(causes) > 1))
    return "\n\n".join(steps) or _NO_ADVICE


def _solve_step(options: argparse.Namespace, cause: "Cause", at_some: bool) -> str:
    cure = cause.cure
    assert cure
    purpose = _WITHOUT_SUSPECTS if cure.set_aside else _ALLOCATED if cure.allocate else _PURPOSES[cause.kind]
    start = f"Next, for bounds {'at more of the times ' if at_some else ''}{purpose}"
    flags = _flags(cure)
    arguments = [
        *_without(options.arguments, [flag for flag, _ in flags if flag != "--phases"]),
        *_words(flags),
    ]
    if cure.set_aside:
        arguments.append("--set-aside")
    if cure.allocate:
        arguments.append("--allocate")
    if not cure.rows:
        return _step(start, arguments)
    table = _table_of(cure)
    if path := options.out and _saved(options.out, table):
        return _step(
            f"{start}, with the rows that were written to {harmless(path)}",
            [*arguments, "--measurements", str(path)],
        )
    rows = "".join(f"\n  {harmless(line)}" for line in table.splitlines())
    command = _command_line([*arguments, "--measurements", "FILE"])
    return f"{start}, save this table as FILE and run {command}{rows}"


def _calibrate(options: argparse.Namespace, doubts: "list[Cure]") -> list[str]:
    """The user's input, with what the diagnoses put in doubt. `calibrate` tries the fixed taps by itself."""
    parser = argparse.ArgumentParser()
    add_input_arguments(parser)
    arguments = ["calibrate", options.network]
    for name, default in vars(parser.parse_args([""])).items():
        flag, given = f"--{name.replace('_', '-')}", getattr(options, name)
        if name != "network" and given != default:
            for value in given if isinstance(given, list) else [given]:
                arguments += [flag] if value is True else [flag, str(value)]
    added = list(dict.fromkeys(flag for cure in doubts for flag in _flags(cure)))
    arguments = _without(arguments, [flag for flag, _ in added if flag != "--phases"])
    return [*arguments, *_words(added), "--out", str(Path(options.out or "", "calibration"))]


def _flags(cure: "Cure") -> list[tuple[str, str]]:
    spreads = {"--pseudo": cure.pseudo, "--lines": cure.lines}
    flags = [(flag, f"{100 * spread:g}%") for flag, spread in spreads.items() if spread]
    if cure.taps:
        flags.append(("--taps", str(cure.taps)))
    return [*flags, *(("--phases", pattern) for pattern in cure.phases)]


def _words(flags: list[tuple[str, str]]) -> Iterator[str]:
    return itertools.chain.from_iterable(flags)


def _without(arguments: list[str], flags: list[str]) -> list[str]:
    """The arguments without these flags and their values."""
    kept, remaining = [], iter(arguments)
    for argument in remaining:
        if argument in flags:
            next(remaining)
        elif argument.partition("=")[0] not in flags:
            kept.append(argument)
    return kept


def _table_of(cure: "Cure") -> str:
    from rdm_pyomo.report.tables import BOUNDS_COLUMNS, csv_lines

    return "".join(csv_lines([BOUNDS_COLUMNS, *((*row.address, row.lower, row.upper) for row in cure.rows)]))


def _saved(folder: Path, table: str) -> Path | None:
    """Under a name that is free, since the table of earlier advice may be an input by now."""
    from rdm_pyomo.report.atomic import replacing

    names = itertools.chain(["suggested.csv"], (f"suggested-{number}.csv" for number in itertools.count(2)))
    with suppress(InputError, OSError):
        for path in (folder / name for name in names):
            if not path.exists():
                with replacing(path) as stream:
                    stream.write(table)
            if path.read_bytes() == table.encode(errors="backslashreplace"):
                return path
    return None


def _step(purpose: str, arguments: list[str]) -> str:
    return f"{purpose}:\n  {_command_line(arguments)}"


def _command_line(arguments: list[str]) -> str:
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return harmless(join(["rdm-pyomo", *arguments]))
