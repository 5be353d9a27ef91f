"""Reads text and JSON files in the encodings and line ends that people's programs save, up to a size."""

import codecs
import io
import json
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TextIO

from rdm_pyomo.errors import InputError, Place

# The largest inputs that the readers take. Beyond these they refuse at once.
MAX_FILE_BYTES = 512 * 2**20  # a file that is read whole
MAX_TABLE_BYTES = 256 * 2**30  # a text table, which is streamed
MAX_ROWS = 2_000_000_000  # a year of quarter-hours at every customer of the 8500-node feeder is 250 million
MAX_UNTIMED_ROWS = 500_000  # these stay in memory; all the bounds of the 8500-node feeder are under 100,000
MAX_LINE_CHARACTERS = 2**20  # of one line of a table
MAX_NODES = 1_000_000

_CHUNK_BYTES = 2**20
_BINARY = re.compile("[\x01-\x08]")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # starts like UTF-16's mark, so it comes first
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_text(path: Path, stray_nuls: bool = False) -> str:
    """The whole file, with `\\n` for every line end. With `stray_nuls`, they are taken out, not refused."""
    with open_text(path, MAX_FILE_BYTES, stray_nuls) as stream:
        return stream.read().replace("\0", "")


@contextmanager
def open_text(path: Path, max_bytes: int, stray_nuls: bool = False) -> Iterator[TextIO]:
    """Open a file in the encoding that fits all of it, without holding it in memory."""
    with open_binary(path, max_bytes) as raw:
        likely = _likely_encodings(raw.read(4096))
        encoding = next((name for name in likely if _is_text(raw, name, stray_nuls)), None)
        if encoding is None:
            raise InputError(f"{path}: this is not a text file in UTF-8, UTF-16 or Windows-1252")
        raw.seek(0)
        with io.TextIOWrapper(raw, encoding) as stream:
            yield stream


def open_binary(path: Path, max_bytes: int) -> BinaryIO:
    """Open an ordinary file of at most `max_bytes`, or say why not."""
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path}: this is a folder, not a file")
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path}: this is a pipe or a device; save it as a file first")
        if status.st_size > max_bytes:
            raise InputError(f"{path}: the file is larger than the limit of {max_bytes // 2**20:,} MB")
        return path.open("rb")
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: the file cannot be read ({error.strerror})") from None


def _likely_encodings(start: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return (encoding,)
    # Without a mark, UTF-16 shows as a zero in every other byte of Latin text.
    if start[1::2].count(0) > len(start) / 4:
        return ("utf-16-le",)
    if start[0::2].count(0) > len(start) / 4:
        return ("utf-16-be",)
    return ("utf-8", "cp1252")


def _is_text(raw: BinaryIO, encoding: str, stray_nuls: bool) -> bool:
    raw.seek(0)
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        while chunk := raw.read(_CHUNK_BYTES):
            if encoding.startswith("utf-8") and chunk.isascii() and b"\0" not in chunk:
                chunk = chunk[:4]  # only its start can matter, if the last chunk ended within a character
            text = decoder.decode(chunk)
            if "\0" in text and (not stray_nuls or _BINARY.search(text)):
                return False
        decoder.decode(b"", final=True)
    except UnicodeError:
        return False
    return True


def load_json(path: Path) -> Any:
    """The file's values, or None if it is nested too deeply or has too long a number to be a network."""
    text = read_text(path)
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{Place(str(path), error.lineno)}: this is not valid JSON ({error.msg})") from None
    except (RecursionError, ValueError):
        return None
