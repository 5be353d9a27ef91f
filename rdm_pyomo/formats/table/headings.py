"""What a column's heading suggests, in the languages that exports come in.

Its contents have the last word.
"""

import re
import unicodedata
from functools import lru_cache
from typing import Literal

Role = Literal[
    "quality",
    "good",
    "bad",
    "unit",
    "multiplier",
    "interval",
    "zone",
    "shift",
    "clerical",
    "start",
    "end",
    "time",
]

_LETTERS = str.maketrans({"ß": "ss", "ø": "o", "ł": "l", "æ": "ae", "ı": "i"})
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W\d_]+")
# The first role that fits counts. A pattern must fit one whole word, or all the words run together.
_ROLES: dict[Role, str] = {
    "bad": "(is)?(bad|invalid|estimated?|substituted?|questionable|suspect|stale|error) ersatzwert geschatzt",
    "good": "(is)?(good|valid|ok|validated) gultig valide valido geldig",
    "quality": r"""
        \w*(quality|qualita|qualite|calidad|qualidade|kwaliteit|kvalit|status)\w* qual qc qcode flags? vee
        validity validation validite validez validita gultigkeit gute guete zustand statut etat estado stato
        validatie validierung laatu tila jakosc stav (read|reading|value|data)(flag|method) obtencion""",
    "shift": "offset poweroften(multiplier)? exponent divisor divider",
    "multiplier": r"""
        \w*(multiplier|multiplikator|multiplicateur|multiplicador|moltiplicatore) mult scale scaling mnozna
        (scale|scaling|meter|billing|ct|vt|pt)(factor|ratio|constant) (wandler|zahler)(faktor|konstante)""",
    "interval": """
        interval(length|minutes|min|seconds|sec) duration dauer duree duracion durata resolution auflosung
        messperiode""",
    "zone": "time?zone tz zeitzone fuseau tijdzone",
    "unit": r"""
        (eng|engineering)?units? uom unitofmeasure(ment)? \w*einheit unite unidad unita unidade eenheid enhet
        enhed yksikko jednostka jednotka""",
    "clerical": """
        received created inserted export(ed)? import(ed)? updated modified loaded processed install(ed)?
        calibrated calibration erstellt empfangen geandert exportiert""",
    "start": r"start(time|zeit|date|tijd)? \w*beginn? from von ab debut inicio desde inizio van fra fran",
    "end": r"end(ing|time|zeit|date)? to until bis \w*ende fin hasta fine tot einde? eindtijd till?",
    "time": r"""
        \w*(time|timestamp|date|zeit|zeitpunkt|zeitstempel|datum) ts epoch stamp when (read|measured)at hour
        minute stunde horodate horodatage heure fecha hora ora dataora tijd tijdstip tid tids?punkt aika czas
        dia jour giorno day period[eo]? zeitraum""",
}
_PATTERNS = {role: re.compile("|".join(patterns.split())) for role, patterns in _ROLES.items()}
# Only as a whole heading, since `power factor` and `interval end` are something else.
_WHOLE: dict[str, Role] = {
    **dict.fromkeys(
        ("factor", "faktor", "facteur", "fattore", "ratio", "constant", "konstante"), "multiplier"
    ),
    **dict.fromkeys(("interval", "intervall", "intervalle", "intervalo", "intervallo"), "interval"),
    **dict.fromkeys(("utcoffset", "tzoffset", "timezoneoffset", "zone"), "zone"),
}
_FILLERS = frozenset(
    {"data", "read", "reading", "value", "code", "flag", "meter", "of", "measure", "is", "time"}
)
_ID = re.compile(
    r"(tag|meter|point|device|sensor|signal|serial|customer|account|zahler|zaehler|mess|zahl|zaehl|compteur|contador"
    r"|contatore|matricola|matare|maler|anlage|gerate?|service)*"
    r"(id|name|no|nr|number|num|nummer|numero|punkt|stelle|lokation|point)?|mpan|nmi|ean|cups|pod|prm|pdl|malo|melo"
    r"|esiid|de|du|des"
)
_VALUE = re.compile(
    r"values?|val|readings?|usage|consumption|(mess)?wert|verbrauch|menge|valeur|valor|valore|waarde|varde|verdi"
    r"|vaerdi|arvo|wartosc|hodnota"
)
_REGISTER = re.compile(
    r"\b(register|cumulative|cum|accumulated|index|counter|\w*stand|totali[sz]er|acumulad[ao])\b"
    r"|\b[1-8] 8 \d\b"
)
_SET_POINT = re.compile(r"\b(sp|spt|setp|set ?points?|soll\w*|target|consigne|consigna|schedule\w*)\b")
_IMPORT = re.compile(
    r"\b(import\w*|imp|delivered|del|\w*bezug|soutir\w+|afname|prelievo|prelevata|consum\w+|consomm\w+"
    r"|\w*verbrauch)\b|\b[13] (8|29) \d\b"
)
_EXPORT = re.compile(
    r"\b(export\w*|exp|received|rec|\w*einspeisung|inject\w+|teruglevering|immissione|immessa"
    r"|generat\w+|produ[cz]\w+|erzeugung|vertid[ao]|excedentes?)\b|\b[24] (8|29) \d\b"
)


def words(text: str) -> list[str]:
    """In lower case and without accents. `readTime` is two."""
    plain = text[:200]
    if not plain.isascii():
        plain = "".join(c for c in unicodedata.normalize("NFKD", plain) if not unicodedata.combining(c))
        plain = plain.translate(_LETTERS)
    return [word.lower() for word in _WORD.findall(plain)]


@lru_cache(maxsize=1024)
def role_of(heading: str, strictly: bool = False) -> Role | None:
    """`strictly` is for a heading that may be a tag: `BKR1.STATUS` is no column of quality."""
    parts = words(heading)
    whole = "".join(parts)
    if whole in _WHOLE:
        return _WHOLE[whole]
    telling = [word for word in parts if word not in _FILLERS]
    if strictly and len(telling) > 1:
        return None
    for role, pattern in _PATTERNS.items():
        candidates = [whole] if role in ("good", "bad", "shift") else [whole, *parts]
        if any(map(pattern.fullmatch, candidates)):
            return role
    return None


def suggests_id(heading: str) -> bool:
    parts = words(heading)
    return 0 < len(parts) <= 4 and all(_ID.fullmatch(word) for word in parts)


def suggests_value(heading: str) -> bool:
    return any(map(_VALUE.fullmatch, words(heading)))


def suggests_register(name: str) -> bool:
    """By a word, or by an OBIS code such as 1.8.0."""
    return bool(_REGISTER.search(" ".join(words(name))))


def suggests_set_point(name: str) -> bool:
    return bool(_SET_POINT.search(" ".join(words(name))))


def suggested_direction(name: str) -> int:
    """1 for an import, -1 for an export, and 0 if the name does not say."""
    plain = " ".join(words(name))
    is_import = bool(_IMPORT.search(plain) or re.search(r"\b[AR]\+|\+[AR]\b", name))
    is_export = bool(_EXPORT.search(plain) or re.search(r"\b[AR]-(?!\w)|(?<!\w)-[AR]\b", name))
    return is_import - is_export
