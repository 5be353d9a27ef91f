"""Tells what a heading or a title suggests, in the languages that exports come in.

These are only suggestions, which other modules check against the cells.
"""

import re
import unicodedata
from functools import lru_cache
from typing import Literal

from rdm_pyomo.formats import times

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
        validatie validierung laatu tila jakosc stav (read|reading|value|data)(flag|method) obtencion
        estimated?actual actualestimated?""",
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
        calibrated calibration revision revised version published generated downloaded retrieved extracted
        erstellt empfangen geandert exportiert""",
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
    r"(id|name|no|nr|number|num|nummer|numero|code|punkt|stelle|lokation|point)?|mpan|nmi|ean|cups|pod|prm|pdl|malo|melo"
    r"|esiid|de|du|des"
)
_VALUE = re.compile(
    r"values?|val|readings?|usage|consumption|(mess)?wert|verbrauch|menge|valeur|valor|valore|waarde|varde|verdi"
    r"|vaerdi|volume|arvo|wartosc|hodnota"
)
_REGISTER = re.compile(
    r"\b(register|cumulative|cum|accumulated|index|counter|\w*stand|totali[sz]er|acumulad[ao])\b"
    r"|\b[1-8] 8 \d\b"
)
_SET_POINT = re.compile(r"\b(sp|spt|setp|set ?points?|soll\w*|target|consigne|consigna|schedule\w*)\b")
_CHANNEL = re.compile(r"channel|suffix|register|obis|direction|category|tariff?|kanal|richtung|canal")
_NOTE = re.compile(
    r"notes?|comments?|remarks?|\w*merkung(en)?|hinweis|kommentar|opmerking(en)?|remarques?|observaciones"
)
#: Headings of a column that numbers the periods of a day, and the minutes in a period if the heading tells.
_PERIODS = {
    re.compile(r"\b(quarter ?hour|viertelstunde|kwartier|cuarto)\b"): 15,
    re.compile(r"\b(half ?hour|hh|settlement period)\b"): 30,
    re.compile(r"\b(hour|hr|he|hora|ora|heure|stunde|uur|godzina|timme)\b"): 60,
    re.compile(r"\b(period[eo]?|slot)\b|^(trading )?interval[leo]*( (number|num|no|nr|id|index))?$"): 0,
}
_REGIONS = "Africa|America|Antarctica|Asia|Atlantic|Australia|Canada|Europe|Indian|Pacific|US"
#: Spellings that are surely a time zone, wherever they stand.
_ZONE = re.compile(
    rf"Etc/[\w+-]+|\b(?:{_REGIONS})(?:/[A-Za-z_-]+)+"
    r"|\(?(?<![A-Za-z])(?i:utc|gmt) ?[+−-] ?\d[\d:.]*(?:\) \w.*)?"
    r"|\b[A-Z]{2,3}[TZ]/[A-Z]{2,3}[TZ]\b"
    r"|(?:[A-Z][a-z]+ )*(?:Standard|Daylight|Summer|Prevailing|Universal|Mean) Time\b"
    r"|\b(?i:(?:eastern|central|mountain|pacific|atlantic)(?: european)?|standard) (?i:time)\b"
)
_SHARED_ABBREVIATIONS = ("CST", "IST", "AST", "LST", "EPT", "CPT", "MPT", "PPT")  # each needs --zone
_NORTH_AMERICAN_ZONE = re.compile(r"(?i)(?:time|stamp)[ _(\[]+(eastern|central|mountain|pacific)[)\]]?\s*$")
_ZONE_IN_BRACKETS = re.compile(
    r"[(\[]\s*([A-Z]{1,4}T|Z|(?i:zulu)|TU|WIB|WITA|[+−-]\d[\d:]+|[A-Z][a-z]+/[A-Z][a-z_]+)\s*[)\]]"
)
_ZONE_LABEL = re.compile(
    r"(?i)\b(?:time ?_?zone|tz|zeitzone|fuseau horaire|tijdzone|zona horaria|utc offset)\b[\s:=]*(?:is )?(.*)"
)
_LOCAL = re.compile(r"(?i)\W*(local|lokal|orts|n/?a\b|none|$)")
_TARIFF = re.compile(
    r"\b(\w*tarif\w*|rate|day|night|dag|nacht|jour|nuit|\w*peak|shoulder|piek|dal|punta|llano|valle|[hn]t|h[pc]"
    r"|[tf] \d|[1-8] (8|29) [1-9])\b"
)
_IMPORT = re.compile(
    r"\b(import\w*|imp|delivered|del|\w*bezug|soutir\w+|afname|prelievo|prelevata|consum\w+|consomm\w+"
    r"|\w*verbrauch)\b|\b[13] (8|29) \d\b"
)
_EXPORT = re.compile(
    r"\b(export\w*|exp|received|rec|\w*einspeisung|inject\w+|teruglevering|immissione|immessa"
    r"|generat\w+|produ[cz]\w+|erzeugung|vertid[ao]|excedentes?)\b|\b[24] (8|29) \d\b"
)


def words(text: str) -> list[str]:
    """The words of a text, in lower case and without accents. `readTime` is two words."""
    plain = text[:200]
    if not plain.isascii():
        plain = "".join(c for c in unicodedata.normalize("NFKD", plain) if not unicodedata.combining(c))
        plain = plain.translate(_LETTERS)
    return [word.lower() for word in _WORD.findall(plain)]


@lru_cache(maxsize=1024)
def role_of(heading: str, strictly: bool = False) -> Role | None:
    """The role that a heading suggests. `strictly` is for one that may be a tag, such as `BKR1.STATUS`."""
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
    return 0 < len(parts) <= 4 and parts != ["code"] and all(_ID.fullmatch(word) for word in parts)


def suggests_value(heading: str) -> bool:
    return any(map(_VALUE.fullmatch, words(heading)))


def suggests_channel(heading: str) -> bool:
    return any(map(_CHANNEL.fullmatch, words(heading)))


def suggests_note(heading: str) -> bool:
    return any(map(_NOTE.fullmatch, words(heading)))


def suggested_period(heading: str) -> int | None:
    """The minutes in a period, if the heading may be that of numbered periods; 0 if it gives no length."""
    plain = " ".join(words(heading))
    return next((minutes for pattern, minutes in _PERIODS.items() if pattern.search(plain)), None)


def zone_in_heading(heading: str) -> str:
    """The name of the time zone in a heading such as `Time (AEST)` or `timestamp_utc`, or blank."""
    if found := _ZONE.search(heading[:200]):
        return found[0] if ") " in found[0] else found[0].lstrip("(")
    for word in words(heading):
        if len(word) > 1 and (times.is_zone_abbreviation(word) or word.upper() in _SHARED_ABBREVIATIONS):
            return word.upper()
    if found := _NORTH_AMERICAN_ZONE.search(heading[:200]):
        return f"{found[1]} Time"
    found = _ZONE_IN_BRACKETS.search(heading[:200])
    return found[1] if found and not role_of(found[1]) else ""


def zone_in_title(title: str) -> str:
    """The name of the time zone in a line such as `Time zone: UTC` or `All times are in CET`, or blank.

    The zone of a time in the title, as in `Exported at 08:00 UTC`, says nothing about the readings.
    """
    title = title[:300].strip()
    if labelled := _ZONE_LABEL.search(title):
        name = labelled[1].strip(" .,;")
        if known := zone_in_heading(name):
            return known
        return "" if _LOCAL.match(name) else name
    title = re.sub(r"(?<![\d+−-])\d\d?:\d\d(?:(?!times)[^,;])*", "", title)
    if re.search(r"(?i)\b(times|timestamps|time stamps|zeiten|zeitangaben|time in)\b", title):
        return zone_in_heading(
            re.sub(r"\b(?!utc|gmt)[a-z]{3,4}\b(?<!time)", "", title)
        )  # `ist` is only a word
    # In any other title, an abbreviation may be the name of a place or a company.
    bracketed = re.findall(r"(?:^|[(\[])([A-Z]{3,4})(?:$|[)\]])|\b(UTC|GMT)\b", title)
    names = [name for pair in bracketed for name in pair if times.is_zone_abbreviation(name)]
    return zone_in_heading(title) if _ZONE.search(title) else next(iter(names), "")


def suggests_register(name: str) -> bool:
    """Whether a name suggests a register, by a word or by an OBIS code such as 1.8.0."""
    return bool(_REGISTER.search(" ".join(words(name))))


def suggests_tariff(name: str) -> bool:
    return bool(_TARIFF.search(" ".join(words(name))))


def suggests_set_point(name: str) -> bool:
    return bool(_SET_POINT.search(" ".join(words(name))))


def suggested_direction(name: str) -> int:
    """1 for an import, -1 for an export, and 0 if the name does not say."""
    plain = " ".join(words(name))
    is_import = bool(_IMPORT.search(plain) or re.search(r"\b[AR]\+|\+[AR]\b", name))
    is_export = bool(_EXPORT.search(plain) or re.search(r"\b[AR]-(?!\w)|(?<!\w)-[AR]\b", name))
    return is_import - is_export
