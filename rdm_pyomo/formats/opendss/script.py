"""Follow a script from file to file, and give OpenDSS only the commands that shape the circuit."""

import itertools
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats.opendss import syntax
from rdm_pyomo.formats.opendss.engine import Engine, EngineError, vocabulary
from rdm_pyomo.formats.opendss.files import Files, coordinate
from rdm_pyomo.formats.opendss.solver import Solver
from rdm_pyomo.formats.opendss.syntax import Argument, ScriptError
from rdm_pyomo.formats.opendss.vetting import Vetting
from rdm_pyomo.formats.text import MAX_FILE_BYTES, read_text
from rdm_pyomo.wording import listing

#: is told each place before OpenDSS works on it, and each problem
Watcher = Callable[[Place | str], None]

MAX_DEPTH = 50
MAX_INCLUDES = 20_000
_MAX_PROBLEMS = 20

_MORE = ("more", "m", "~")
_SWITCHING = ("select", "enable", "disable", "open", "close")
# These work on the whole circuit, so they are not run on one that is known to be broken.
_WHOLE_CIRCUIT = (
    "calcvoltagebases", "setkvbase", "setloadandgenkv", "makebuslist", "reprocessbuses", "buildy", "init",
    "reset", "allocateloads", "reconductor", "remove", "reduce", "_initsnap", "_solvenocontrol",
    "_samplecontrols", "_docontrolactions", "_solvedirect", "_solvepflow", "next", "updatestorage",
    "finishtimestep", "cleanup",
)  # fmt: skip
# These commands change the circuit in ways that this reader cannot follow. Any command that is not named in
# this file only writes a report.
_REFUSED = ("makeposseq", "rephase", "capacity", "obfuscate", "newactor", "clone")
# The classes that OpenDSS takes before there is a circuit.
_LIBRARY = (
    "loadshape", "tshape", "priceshape", "xycurve", "growthshape", "tcc_curve", "spectrum", "wiredata",
    "cndata", "tsdata", "linespacing", "xfmrcode", "dynamicexp",
)  # fmt: skip
_CHANGES = frozenset(("new", "edit", "batchedit", *_MORE, *_SWITCHING))
_SYNONYMS = {"clearall": "clear", "solveall": "solve", "estimate": "allocateloads"}


class _Stop(ScriptError):
    """A problem after which the rest of the script would only give false alarms."""


class _Change(NamedTuple):
    """A command that changes the circuit, with what it needs to be run later."""

    place: Place
    folder: Path
    run: Callable[[], None]


class Script:
    """Builds the circuit in the engine, and keeps what OpenDSS does not."""

    def __init__(self, engine: Engine, path: Path, watch: Watcher) -> None:
        self._engine, self._files, self._watch = engine, Files(path.parent), watch
        self._vetting, self.solver = Vetting(engine, self._files), Solver(engine)
        #: where each `class.name` was defined
        self.places: dict[str, Place] = {}
        self.coordinates: dict[str, tuple[float, float]] = {}
        self.warnings: list[str] = []
        self._path, self._place = path, Place(str(path))
        self._problems: list[str] = []
        self._skipped: dict[str, None] = {}
        self._cut_short: list[str] = []  # for each line with an empty value, its place and what follows that
        self._redefined: list[str] = []
        self._for_a_study: list[_Change] = []
        self._variables: dict[str, str] = {}
        self._open_files: list[Path] = []
        self._includes = self._characters = 0
        self._object_failed = False
        self._handlers: dict[str, Callable[[str, list[Argument]], None]] = {
            **dict.fromkeys(("new", "edit", "batchedit"), self._define),
            **dict.fromkeys(_MORE, self._more),
            **dict.fromkeys(("redirect", "compile"), self._include),
            **dict.fromkeys(("set", "solve"), self._set),
            **dict.fromkeys(("buscoords", "latlongcoords", "setbusxy"), self._locate),
            **dict.fromkeys(_SWITCHING + _WHOLE_CIRCUIT, self._pass_on),
            "clear": self._clear,
            "cd": self._change_folder,
            "var": self._assign,
        }

    def run(self) -> list[str]:
        """Run the whole script, and return a message for each faulty line."""
        try:
            self._follow(self._path, read_text(self._path, stray_nuls=True))
        except _Stop as cause:
            self._problems.append(f"{self._place}: {cause}")
        if self._skipped:
            self.warnings.append(
                f"Commands that do not change the circuit were skipped: {', '.join(self._skipped)}."
            )
        if self._cut_short:
            self.warnings.append(
                f"OpenDSS stops reading a line at an empty value, so it drops {listing(self._cut_short)}."
            )
        if self._redefined:
            self.warnings.append(f"A name is defined again, so {listing(self._redefined)}.")
        if self._for_a_study:
            self.warnings.append(
                f"{self._for_a_study[0].place}: from here on the script changes the circuit only for a study "
                "that is skipped, so the network is that of the power flow before it."
            )
        return self._problems

    def _follow(self, path: Path, text: str) -> None:
        self._open_files.append(path.resolve())
        for number, line in syntax.statements(text):
            self._attempt(Place(str(path), number), partial(self._execute, line))
        self._open_files.pop()

    def _attempt(self, place: Place, run: Callable[[], None]) -> None:
        self._place = place
        self._watch(place)
        try:
            run()
        except _Stop:
            raise
        except (ScriptError, EngineError, InputError) as cause:
            if len(self._problems) + 1 == _MAX_PROBLEMS:
                raise _Stop(f"{cause} (reading stopped here, after {_MAX_PROBLEMS} problems)") from None
            self._problems.append(f"{self._place}: {cause}")
            self._watch(self._problems[-1])

    def _catch_up(self) -> None:
        """Run the changes that were held back during a study, now that the script wants a power flow."""
        changes, place, folder = self._for_a_study, self._place, self._files.folder
        self._for_a_study = []
        for change in changes:
            self._files.folder = change.folder
            self._attempt(change.place, change.run)
        self._place, self._files.folder = place, folder

    def _execute(self, line: str) -> None:
        fields = syntax.split(line)
        if self._variables and "@" in line:
            fields = [syntax.substitute(field, self._variables) for field in fields]
        if not fields:
            return
        if fields[0].name:
            command = "edit" if "." in fields[0].name else "more"
            fields = _as_edit(fields) if command == "edit" else fields
        else:
            command = syntax.expand(fields.pop(0).value.lower(), vocabulary().commands, "command")
            command = _SYNONYMS.get(command, command)
        if command in _REFUSED:
            raise ScriptError(f"{command} is not supported; run it in OpenDSS, then save the circuit")
        if command not in self._handlers:
            self._skipped[command] = None
            return
        if command in _CHANGES and self.solver.has_left_power_flow:
            run = partial(self._handlers[command], command, fields)
            self._for_a_study.append(_Change(self._place, self._files.folder, run))
            return
        self._handlers[command](command, fields)
        if not all(field.text.strip("\"'()[]{} ") for field in fields):
            self._note_empty_value(command, fields)
        if "," in line:
            syntax.refuse_decimal_comma(line, fields)

    def _note_empty_value(self, command: str, fields: list[Argument]) -> None:
        if command in (*_CHANGES, "set", "solve") and (rest := syntax.dropped(fields)):
            self._cut_short.append(f"'{rest[:80]}' ({self._place})")

    def _active_class(self) -> str:
        kind = self._engine.text("ActiveClass_Get_ActiveClassName")
        if kind not in vocabulary().classes or not self._engine.text("ActiveClass_Get_Name"):
            raise ScriptError("there is no object for this line to change; name one as class.name")
        return kind

    def _define(self, command: str, fields: list[Argument]) -> None:
        self._object_failed = True
        if not fields or not "object".startswith(fields[0].name):
            raise ScriptError(f"{command} needs an object, as in line.l1")
        kind, dot, name = fields[0].value.partition(".")
        kind, name = (kind.lower(), name) if dot else (self._active_class(), kind)
        is_circuit = (command, kind) == ("new", "circuit")
        if not is_circuit and kind not in vocabulary().classes:
            raise syntax.unknown(kind, vocabulary().classes, "class")
        if not name:
            raise ScriptError(f"the {kind} needs a name")
        if is_circuit and self._engine.call("DSS_Get_NumCircuits"):
            raise _Stop("a second circuit needs a Clear before it")
        if not is_circuit and kind not in _LIBRARY and not self._engine.call("DSS_Get_NumCircuits"):
            raise _Stop(f"there is no source: a New Circuit must come before {kind}.{name[:80]}")
        # A batch's name is a regular expression, in which letter case has a meaning.
        element = f"{kind}.{name if command == 'batchedit' else name.lower()}"
        if command == "edit" and element not in self.places and not self._engine.has(kind, name.lower()):
            self.warnings.append(f"{self._place}: there is no {element}, so its edit was skipped.")
            return
        if command == "new" and element in self.places:
            command, element = self._define_again(kind, element)
        try:
            changes = self._vetting.properties("vsource" if is_circuit else kind, fields[1:])
            self._engine.run(f"{command} {syntax.quote(element)} {changes}")
        except (ScriptError, EngineError) as cause:
            raise (_Stop if is_circuit else ScriptError)(f"{element[:80]}: {cause}") from None
        if command == "new":
            self.places["vsource.source" if is_circuit else element] = self._place
        self._object_failed = False

    def _define_again(self, kind: str, element: str) -> tuple[str, str]:
        """The command and name for a second New: it edits the first, unless duplicates are allowed."""
        if kind not in (*_LIBRARY, "linecode", "linegeometry"):
            self._engine.run("get allowduplicates")
            if self._engine.text("Text_Get_Result").startswith(("y", "t")):
                free = next(name for k in itertools.count(2) if (name := f"{element}_{k}") not in self.places)
                self._redefined.append(f"{element} ({self._place}) is named {free}")
                return "new", free
        self._redefined.append(f"{element} ({self._place}) is an edit of the first")
        return "edit", element

    def _more(self, command: str, fields: list[Argument]) -> None:
        if not self._object_failed:
            self._engine.run(f"more {self._vetting.properties(self._active_class(), fields)}")

    def _include(self, command: str, fields: list[Argument]) -> None:
        try:
            path = self._files.find(_file_name(fields), ".dss")
            text = read_text(path, stray_nuls=True)
        except (ScriptError, InputError) as cause:
            raise _Stop(cause) from None
        self._includes += 1
        self._characters += len(text)
        if path.resolve() in self._open_files:
            raise _Stop(f"{path.name} includes itself")
        if (
            len(self._open_files) > MAX_DEPTH
            or self._includes > MAX_INCLUDES
            or self._characters > MAX_FILE_BYTES
        ):
            raise _Stop(
                f"the script is beyond the limits of {MAX_INCLUDES:,} included files, {MAX_DEPTH} deep, "
                f"and {MAX_FILE_BYTES // 2**20} MB in all"
            )
        before, self._files.folder = self._files.folder, path.parent
        self._follow(path, text)
        self._files.folder = path.parent if command == "compile" else before

    def _change_folder(self, command: str, fields: list[Argument]) -> None:
        try:
            self._files.folder = self._files.find(_file_name(fields))
        except ScriptError as cause:  # most often it is where reports were to go
            self.warnings.append(f"{self._place}: {cause}; the folder was not changed.")

    def _set(self, command: str, fields: list[Argument]) -> None:
        for option in self._vetting.options(fields):
            if option.name == "datapath":
                self._change_folder(command, [option])
            elif warning := self.solver.set(option):
                self.warnings.append(f"{self._place}: {warning}")
        if not self.solver.has_left_power_flow:
            self._catch_up()
        if command == "solve" and not self._problems and (warning := self.solver.solve()):
            self.warnings.append(f"{self._place}: {warning}")

    def _pass_on(self, command: str, fields: list[Argument]) -> None:
        if self._problems:
            return
        if not self._engine.call("DSS_Get_NumCircuits"):
            raise _Stop(f"there is no source: a New Circuit must come before {command}")
        if command == "calcvoltagebases":
            self.solver.calculate_bases()
            return
        if command in _WHOLE_CIRCUIT and command != "setkvbase":
            self.solver.check_size()
        self._engine.run(" ".join([command, *map(str, fields)]).lower())
        if command == "open":
            self.solver.note_opening()
        self._object_failed &= command != "select"

    def _locate(self, command: str, fields: list[Argument]) -> None:
        if command == "setbusxy":
            given = {field.name: field.value for field in syntax.named(fields, ("bus", "x", "y"), "field")}
            self.coordinates.update(coordinate([given.get(name, "") for name in ("bus", "x", "y")]))
            return
        try:
            found = self._files.coordinates(_file_name(fields))
        except (ScriptError, InputError) as cause:
            self.warnings.append(f"{self._place}: {cause}; the coordinates were skipped.")
        else:
            swapped = command == "latlongcoords"
            self.coordinates.update({bus: (y, x) if swapped else (x, y) for bus, (x, y) in found.items()})

    def _clear(self, command: str, fields: list[Argument]) -> None:
        self.solver.clear()
        self._for_a_study.clear()
        self.places.clear()
        self.coordinates.clear()

    def _assign(self, command: str, fields: list[Argument]) -> None:
        for field in fields:
            if field.name.startswith("@"):
                self._variables[field.name] = field.text
            elif field.name:
                raise ScriptError(f"the name of a variable starts with @, unlike '{field.name[:80]}'")


def _as_edit(fields: list[Argument]) -> list[Argument]:
    """The fields of the Edit that `class.name.property=value` is short for."""
    element, _, name = fields[0].name.rpartition(".")
    return [Argument("", element), Argument(name, fields[0].text), *fields[1:]]


def _file_name(fields: list[Argument]) -> str:
    """The arguments as one file name. OpenDSS wants quotes round a name with spaces, but we need none."""
    if not fields or not fields[0].value:
        raise ScriptError("the name of a file is missing")
    bare = all(field.text == field.value and not field.name for field in fields)
    return " ".join(field.value for field in fields) if bare else fields[0].value
