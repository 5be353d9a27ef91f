"""Reads Green Button XML (NAESB's ESPI), in which North American utilities give customers their readings.

The file is an Atom feed, whose entries refer to each other by links. An IntervalBlock holds readings, and
belongs to a MeterReading. That belongs to a UsagePoint, which is the meter, and has a ReadingType, which
gives the unit and the direction.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple
from xml.sax import SAXParseException
from xml.sax.handler import ContentHandler
from xml.sax.xmlreader import AttributesImpl, Locator

from defusedxml import DefusedXmlException, sax

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats.table.cells import STANDARD_HEADINGS, NumberCell, RawTable, Row
from rdm_pyomo.formats.text import MAX_FILE_BYTES, open_binary
from rdm_pyomo.wording import count

_KINDS = ("UsagePoint", "MeterReading", "ReadingType", "IntervalBlock")
# The codes are those of the ESPI schema. Each unit comes with the power of ten that converts to it.
_UNITS = {
    "72": ("kWh", -3),
    "73": ("kvarh", -3),
    "38": ("kW", -3),
    "63": ("kvar", -3),
    "29": ("V", 0),
    "5": ("A", 0),
}
_DIRECTIONS = {"": "", "0": "", "1": "delivered", "19": "received", "4": "net", "20": "total"}
_PHASES = {
    "128": "a",
    "129": "a",
    "64": "b",
    "65": "b",
    "32": "c",
    "33": "c",
    "132": "ab",
    "66": "bc",
    "40": "ca",
}
_PHASES |= {"512": "s1", "513": "s1", "256": "s2", "257": "s2"}
_ELECTRICITY = ("", "0", "1", "2", "26")  # of `commodity`
_MEANS = ("", "0", "2", "12", "26")  # of `dataQualifier`; the others are maxima, minima and thresholds
_OF_INTERVALS, _REGISTERS = "4", ("1", "2", "3", "9")  # of `accumulationBehaviour`
_GOOD = ("0", "14", "17", "18", "19")  # valid, raw, validated, verified, and of revenue quality
_FLAWS = {"7": "edited", "8": "estimated", "9": "interpolated", "10": "questionable", "12": "estimated"}
_NUMBER = re.compile(r"[+-]?\d{1,20}(\.\d{1,20})?")


class _IntervalReading(NamedTuple):
    line: int
    start: str
    duration: str
    value: str
    quality: str


@dataclass(eq=False)
class _Entry:
    line: int
    kind: str = ""
    links: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    texts: dict[str, str] = field(default_factory=lambda: defaultdict(str))  # by the name of the element
    readings: list[_IntervalReading] = field(default_factory=list)


class _Feed(ContentHandler):
    """Collects the entries while the file is parsed. Namespaces are ignored, since utilities vary in them."""

    def __init__(self) -> None:
        super().__init__()
        self.entries: dict[str, list[_Entry]] = defaultdict(list)
        self._entry = _Entry(1)
        self._reading: _Entry | None = None
        self._characters: list[str] = []

    def setDocumentLocator(self, locator: Locator) -> None:
        self._position = locator

    def startElement(self, name: str, attrs: AttributesImpl) -> None:
        name, line, self._characters = name.rpartition(":")[2], self._position.getLineNumber() or 1, []
        if name == "entry":
            self._entry = _Entry(line)
        elif name == "link":
            self._entry.links[attrs.get("rel", "")].append(attrs.get("href", "").rstrip("/"))
        elif name in _KINDS and not self._entry.kind:
            self._entry.kind = name
            self.entries[name].append(self._entry)
        elif name == "IntervalReading":
            self._reading = _Entry(line)

    def characters(self, content: str) -> None:
        self._characters.append(content)

    def endElement(self, name: str) -> None:
        name, text, self._characters = name.rpartition(":")[2], "".join(self._characters).strip(), []
        texts = (self._reading or self._entry).texts
        if name == "IntervalReading" and self._reading:
            cells = (texts[each] for each in _IntervalReading._fields[1:])
            self._entry.readings.append(_IntervalReading(self._reading.line, *cells))
            self._reading = None
        elif name == "entry":
            self._entry = _Entry(1)
        elif not texts[name] or (name == "quality" and texts[name] in _GOOD):  # one bad mark is enough
            texts[name] = text


def green_button_table(path: Path) -> RawTable:
    """A table with a row for each reading of electricity, with its energy in kWh.

    Raises:
        InputError: The file is other XML, or is damaged.
    """
    file, entries = str(path), _parse(path)
    blocks, passed_over = [], 0
    for block in (each for each in entries["IntervalBlock"] if each.readings):
        meter_reading = _linked(block, entries["MeterReading"])
        reading_type = _linked(meter_reading or block, entries["ReadingType"])
        meter = _linked(meter_reading or block, entries["UsagePoint"])
        if not reading_type or (entries["UsagePoint"] and not meter):
            missing = "UsagePoint, so its meter" if reading_type else "ReadingType, so its unit"
            raise InputError(
                f"{Place(file, block.line)}: this Green Button block has no link to a {missing} is not known"
            )
        codes = reading_type.texts
        if codes["uom"] in _UNITS and codes["commodity"] in _ELECTRICITY and codes["dataQualifier"] in _MEANS:
            blocks.append((meter, reading_type, block))
        else:
            passed_over += len(block.readings)
    if not blocks:
        raise InputError(
            f"{file}: this Green Button file has no readings of electric energy, power, voltage or current"
        )

    table = RawTable(file, (1, STANDARD_HEADINGS), _rows(file, blocks), format="Green Button")
    if all(reading_type.texts["accumulationBehaviour"] == _OF_INTERVALS for _, reading_type, _ in blocks):
        table.energy = "interval"
    if passed_over:
        table.warnings.append(
            f"{file}: skipped {count(passed_over, 'reading')} of gas, water, peak demand or the like."
        )
    return table


def _parse(path: Path) -> dict[str, list[_Entry]]:
    feed = _Feed()
    try:
        with open_binary(path, MAX_FILE_BYTES) as stream:
            sax.parse(stream, feed)
    except SAXParseException as error:
        place = Place(str(path), error.getLineNumber())
        raise InputError(
            f"{place}: the XML is damaged ({error.getMessage()}), so it cannot be read as Green Button"
        ) from None
    except DefusedXmlException:
        raise InputError(f"{path}: the XML defines entities, which Green Button files do not") from None
    except (LookupError, ValueError) as error:
        raise InputError(f"{path}: the XML's encoding cannot be read ({error})") from None
    if not feed.entries:
        raise InputError(f"{path}: this is XML, but not Green Button's, which is the only XML that is read")
    return feed.entries


def _linked(entry: _Entry, candidates: list[_Entry]) -> _Entry | None:
    """The one candidate that an entry is linked to, or else the one below whose address it stands."""
    own, related = {*entry.links["self"], *entry.links["up"]}, set(entry.links["related"])
    linked = [
        each
        for each in candidates
        if own.intersection(each.links["related"]) or related.intersection(each.links["self"])
    ]
    above = (
        each
        for each in candidates
        if any(link.startswith(f"{start}/") for link in own for start in each.links["self"])
    )
    for found in (linked, above, candidates):
        if len(listed := list(found)) == 1:
            return listed[0]
    return None


def _rows(file: str, blocks: list[tuple[_Entry | None, _Entry, _Entry]]) -> Iterator[Row]:
    """A meter is named by its title, unless another has the same. Then the end of its address is added."""
    titles = Counter(meter.texts["title"] for meter in {meter for meter, _, _ in blocks} if meter)
    lengths = defaultdict(set)
    for meter, reading_type, _ in blocks:
        lengths[meter, _channel_name(reading_type)].add(reading_type.texts["intervalLength"])
    for meter, reading_type, block in blocks:
        name = meter.texts["title"] if meter else "meter"
        if meter and (not name or titles[name] > 1):
            address = next(iter(meter.links["self"]), meter.texts["id"])
            name = f"{name} {address.rpartition('/')[2]}".strip() or "meter"
        codes, channel = reading_type.texts, _channel_name(reading_type)
        if len(lengths[meter, channel]) > 1:  # such as both hours and days
            channel += f" {codes['intervalLength']}s"
        unit, shift = _UNITS[codes["uom"]]
        for reading in block.readings:
            try:
                start = int(reading.start)
                end = start + int(reading.duration or codes["intervalLength"])
                stamps = [datetime.fromtimestamp(each, UTC).isoformat() for each in (start, end)]
                value = _scaled(reading.value, shift + int(codes["powerOfTenMultiplier"] or 0))
            except (ValueError, ArithmeticError, OSError):
                raise InputError(
                    f"{Place(file, reading.line)}: a Green Button reading needs whole numbers for its "
                    "start, its duration and its power of ten"
                ) from None
            code = reading.quality or codes["defaultQuality"]
            quality = "valid" if code in ("", *_GOOD) else _FLAWS.get(code, f"not valid (code {code})")
            yield reading.line, [name, channel, *stamps, value, unit, quality]


def _channel_name(reading_type: _Entry) -> str:
    """Such as `kWh delivered`."""
    codes = reading_type.texts
    direction = _DIRECTIONS.get(codes["flowDirection"], f"direction {codes['flowDirection']}")
    register = (
        "register" if codes["accumulationBehaviour"] in _REGISTERS and codes["uom"] in ("72", "73") else ""
    )
    return " ".join(filter(None, (_UNITS[codes["uom"]][0], direction, _PHASES.get(codes["phase"]), register)))


def _scaled(value: str, power: int) -> str:
    return NumberCell(Decimal(value).scaleb(power)) if _NUMBER.fullmatch(value) else value
