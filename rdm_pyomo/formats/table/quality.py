"""Recognises bad readings: by a word or code of quality, by text in place of a number, or by a sentinel."""

import math
import re
from collections.abc import Sequence
from functools import lru_cache

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.table.cells import clean
from rdm_pyomo.formats.table.headings import Role, words

#: What systems write for no value: runs of nines, and the ends of 16 and 32 bits.
SENTINELS = frozenset(
    {-999, -9999, -99_999, -999_999, -9_999_999, -999.9, -999.99, -9999.9, -9999.99, -99_999.9, -999.25}
    | {99_999, 999_999, 9_999_999, 99_999_999, 999_999_999, 9999.9, 9999.99, 99_999.9, 99_999.99}
    | {32_767, -32_767, -32_768, 65_535, 2**31 - 1, 1 - 2**31, -(2**31), 2**32 - 1}
)
LARGEST = 1e15  # the largest floats stand for no value too

_GOOD = """
    good ok okay valid validated verified normal actual measured real raw passed pass accepted approved
    reliable gut gultig gueltig wahrer echt echtwert gemessen abgelesen plausibel plausibilisiert korrekt io
    inordnung bon bonne valide validee mesure mesuree reel reelle correct correcte bueno buena valido valida
    medido medida correcto correcta buono buona misurato misurata reale effettivo effettiva bom boa goed
    geldig gemeten gevalideerd god godkand godkjent godkendt giltig gyldig bra uppmatt malt hyva mitattu
    dobry dobra poprawny poprawna rzeczywisty rzeczywista platny platna dobre
"""
_BAD = """
    bad invalid uncertain questionable suspect doubtful estimated estimate est substituted substitute
    missing failed failure fail error err fault faulty stale timeout offline manual edited interpolated
    overflow rejected unreliable unknown override overridden partial incomplete disturbed not no non nicht
    niet pas kein keine schlecht ungultig ungueltig gestort gestoert storung fehler fehlerhaft fehlt fehlend
    ersatzwert ersatz geschatzt geschaetzt unsicher unplausibel vorlaufig vorlaufiger prognosewert mauvais
    mauvaise invalide estime estimee douteux douteuse manquant manquante erreur malo mala invalido invalida
    estimado estimada dudoso erroneo cattivo errato stimato stimata mancante slecht ongeldig geschat fout
    ogiltig ugyldig dalig darlig estimert puuttuu arvioitu bledny zly szacowany nok
"""
_GOOD_WORDS, _BAD_WORDS = frozenset(_GOOD.split()), frozenset(_BAD.split())
#: Words by which a note says that a reading was not measured.
_NOT_MEASURED = re.compile(
    r"estim(at|ad|e)\w*|substitut\w+|interpol\w+|extrapol\w+|imputed|projected|ersatzwert\w*|geschae?tzt\w*"
    r"|geschat\w*|stimat[aeio]"
)
_NEGATIONS = frozenset(
    {"not", "no", "non", "nicht", "niet", "pas", "kein", "keine", "est", "manual", "partial"}
)
# Whole cells only. A, V and W are the letters of meter data formats for an actual, a valid and a true value.
_GOOD_CELLS = frozenset(
    {"g", "a", "v", "w", "io", "inordnung", "noerror", "none", "keinfehler", "true", "wahr"}
)
_YES = frozenset({"1", "true", "t", "yes", "y", "ja", "j", "wahr", "oui", "vrai", "si", "x"})
_NO = frozenset({"0", "false", "f", "no", "n", "nein", "falsch", "non", "faux", "nee"})
_CLOSED = frozenset(
    {"closed", "close", "on", "true", "in", "ein", "geschlossen", "ferme", "cerrado", "chiuso"}
)
_OPEN = frozenset(
    {"open", "opened", "off", "false", "out", "aus", "offen", "ouvert", "abierto", "aperto", "tripped"}
)
_CODE = re.compile(r"[+-]?\d+([.,]0*)?|0x[\da-f]+", re.IGNORECASE)
_NO_NUMBER = re.compile(r"\D*|#.*|[+-]?1[.,]#\w+|.*[^\W\d_]{4}.*", re.DOTALL)


def _key(text: str) -> str:
    return "".join(words(text)) or text


def _code(text: str) -> int | None:
    if len(text) > 20 or not _CODE.fullmatch(text):
        return None
    return int(text, 16) if "x" in text.lower() else int(re.split("[.,]", text)[0])


@lru_cache(maxsize=1024)
def verdict(text: str) -> bool | None:
    """Whether a cell of quality means good. It is None if its words are not known."""
    found = words(text)
    if "".join(found) in _GOOD_CELLS:
        return True
    if _BAD_WORDS.intersection(found):
        return False
    return True if _GOOD_WORDS.intersection(found) else None


def is_quality_word(text: str) -> bool:
    """Whether a cell is so plainly a quality that it shows what its column is, whatever the heading."""
    key = _key(text)
    return (
        len(key) > 1
        and key not in _NEGATIONS
        and (key in _GOOD_WORDS or key in _BAD_WORDS or key == "wahrerwert")
    )


@lru_cache(maxsize=1024)
def flaw_in_word(cell: str) -> str:
    """Why a reading is bad, if a cell of any column is just a word such as `Bad`. Otherwise it is blank."""
    text = clean(cell)
    return f"marked {text}" if len(text) < 30 and is_quality_word(text) and not verdict(text) else ""


def flaw_in_note(cell: str, is_headed: bool) -> str:
    """Why a reading is bad, if a note says so, as `This data was estimated` does. Otherwise it is blank.

    Under a heading such as `Notes`, any bad word counts. Other text may be a name or an address.
    """
    found = words(cell)
    is_bad = any(map(_NOT_MEASURED.fullmatch, found)) or (
        is_headed and (_BAD_WORDS - _NEGATIONS) & set(found)
    )
    return f"noted '{clean(cell)[:40]}'" if is_bad else ""


class Quality:
    """Judges the cells of one column of quality.

    A word that is not known to mean good is bad. The meaning of a numeric code is never guessed.
    """

    def __init__(self, heading: str, role: Role, good: frozenset[str]) -> None:
        self._heading, self._role = heading, role
        self._good = {_code(each) if _code(each) is not None else _key(each) for each in good}
        self._has_good = False
        self._unknown: dict[str, None] = {}

    def flaw(self, cell: str) -> str:
        """Why the reading is bad; blank if it is good. Errors give the cause but no place."""
        text = clean(cell)
        if not text or text == "-":  # no flag
            self._has_good = True
            return ""
        key, code = _key(text), _code(text)
        if self._role in ("good", "bad") and key in _YES | _NO:
            return "" if (key in _YES) == (self._role == "good") else f"marked {self._heading} = {text}"
        if code is not None and not any(isinstance(each, int) for each in self._good):
            raise InputError(
                f"the column '{self._heading}' has quality codes such as {text}, and systems disagree on "
                f"which mean good; name those, as in --good 192 or --good 0"
            )
        is_good = (key if code is None else code) in self._good or verdict(text)
        self._has_good |= bool(is_good)
        if is_good is None and code is None and len(self._unknown) < 5:
            self._unknown[text[:40]] = None
        return "" if is_good else f"marked {text[:40]}"

    def doubt(self) -> str | None:
        """Once all rows are read: a problem, if none was good and an unknown word may be the one for good."""
        if self._has_good or not self._unknown:
            return None
        return (
            f"the column '{self._heading}' has no word that is known to mean good, only "
            f"{', '.join(self._unknown)}; name those that do, as in --good '{next(iter(self._unknown))}'"
        )


def switch_state(text: str) -> float:
    """1 for a word that means closed, 0 for open, and else NaN."""
    key = _key(clean(text))
    return 1.0 if key in _CLOSED else 0.0 if key in _OPEN else math.nan


def is_state(text: str) -> bool:
    """Whether a cell says that there is no value, as `I/O Timeout` does, and is no mistyped number."""
    return len(text) < 100 and bool(_NO_NUMBER.fullmatch(text))


def flaw_of_numbers(texts: Sequence[str]) -> str:
    """Why a row's value, or both its ends, are no reading; blank if they may be one."""
    try:
        numbers = set(map(float, texts))
    except ValueError:
        numbers = {math.nan}
    if not all(map(math.isfinite, numbers)):
        return f"'{texts[0][:40]}'" if all(text and is_state(text) for text in texts) else ""
    is_sentinel = len(numbers) == 1 and (numbers <= SENTINELS or abs(min(numbers)) >= LARGEST)
    return f"{texts[0][:40]}, which stands for no value" if is_sentinel else ""
