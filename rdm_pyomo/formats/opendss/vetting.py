"""Which properties and options may reach OpenDSS: none that writes a file, loads code or exhausts memory."""

import re

from rdm_pyomo.formats.opendss.engine import Engine, vocabulary
from rdm_pyomo.formats.opendss.files import Files
from rdm_pyomo.formats.opendss.syntax import Argument, ScriptError, named

_COUNTS = {
    "phases": (1, 100), "nphases": (1, 100), "nconds": (1, 100), "windings": (2, 20), "numsteps": (1, 1000),
    "seasons": (1, 1000), "numharm": (1, 10_000), "npts": (1, 50_000_000), "numallociterations": (0, 1000),
}  # fmt: skip
_FILES = frozenset({"csvfile", "pqcsvfile", "sngfile", "dblfile"})
_BUSES = ("bus", "bus1", "bus2")
_LIBRARIES = frozenset({"usermodel", "shaftmodel", "dynadll"})
_DROPPED = frozenset({"debugtrace", "memorymapping"})
# The first letters of the actions that change the circuit. The other actions of these classes save files.
_ACTIONS = {"loadshape": ("n",), "tshape": (), "priceshape": (), "monitor": (), "energymeter": ("a", "r")}
_SPECIAL = frozenset({*_COUNTS, *_FILES, *_LIBRARIES, *_DROPPED, "action"})

# The options that bear on the solved circuit. The rest choose reports, logs, plots and processors.
_OPTIONS = frozenset(
    """type element class object terminal bus hour sec time year stepsize h number mode frequency
    basefrequency defaultbasefrequency tolerance maxiterations maxcontroliter algorithm controlmode loadmodel
    loadmult genmult %growth defaultdaily defaultyearly loadshapeclass pricesignal pricecurve voltagebases
    allocationfactors cfactors numallociterations allowduplicates zonelock earthmodel longlinecorrection
    neglectloady keeplist keepload reduceoption zmag cktmodel datapath""".split()  # noqa: SIM905
)
MAX_ITERATIONS = 300
_ARITHMETIC = re.compile(r"[-+*/^.\d\s]+")  # in-line, as in (24 4 *)


class Vetting:
    """Checks a command's properties and options before OpenDSS sees them."""

    def __init__(self, engine: Engine, files: Files) -> None:
        self._engine, self._files = engine, files

    def properties(self, kind: str, fields: list[Argument]) -> str:
        """The properties of an object, spelled out in full, as OpenDSS may safely be given them."""
        kept = []
        for field in named(fields, vocabulary().properties[kind], f"{kind} property"):
            if field.name not in _SPECIAL:
                kept.append(self._plain(field))
            elif field.name in _FILES:
                kept.append(f"{field.name}={self._files.data_file(field)}")
            elif self._is_wanted(kind, field):
                kept.append(self._plain(field))
        return " ".join(kept)

    def options(self, fields: list[Argument]) -> list[Argument]:
        """The options of a Set or Solve that matter."""
        kept = []
        for field in named(fields, vocabulary().options, "option"):
            if field.name == "cktmodel" and field.value.lower().startswith("p"):
                raise ScriptError("a positive-sequence circuit is not a three-phase model")
            if field.name in ("maxiterations", "maxcontroliter"):
                field = Argument(field.name, f"{min(MAX_ITERATIONS, self._number(field)):.0f}")
            if field.name in _OPTIONS and self._is_wanted("", field):
                kept.append(
                    self._files.array(field) if "=" in field.text and field.name != "datapath" else field
                )
        return kept

    def _plain(self, field: Argument) -> str:
        is_bus = field.name in _BUSES and " " not in field.value  # a space betrays a quote left open
        # Names are folded here, since OpenDSS folds letters beyond ASCII only in some locales.
        return str(self._files.array(field)) if "=" in field.text and not is_bus else str(field).lower()

    def _is_wanted(self, kind: str, field: Argument) -> bool:
        if field.name in _LIBRARIES and field.value.lower() != "none":
            raise ScriptError(f"{field.name} would load a program library; use a built-in model")
        if field.name in _COUNTS:
            least, most = _COUNTS[field.name]
            if not least <= self._number(field) <= most:
                raise ScriptError(f"{field.name} must be from {least} to {most:,}, not {field.value[:80]}")
        if field.name == "action" and kind in _ACTIONS:
            return field.value.lower().startswith(_ACTIONS[kind])
        return field.name not in _DROPPED

    def _number(self, field: Argument) -> float:
        try:
            return float(field.value)
        except ValueError:
            if field.text == field.value or not _ARITHMETIC.fullmatch(field.value):
                raise ScriptError(f"{field.name} must be a number, not '{field.value[:80]}'") from None
            self._engine.call("Parser_Set_CmdString", str(field).encode())
            self._engine.call("Parser_Get_NextParam")
            return float(self._engine.call("Parser_Get_DblValue"))
