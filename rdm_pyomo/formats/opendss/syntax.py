"""OpenDSS's script language: lines, fields, quotes, abbreviations and variables."""

import difflib
import functools
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

_CLOSERS = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_QUOTED = "|".join(rf"\{opener}[^\{closer}]*+\{closer}?" for opener, closer in _CLOSERS.items())
_BARE = r"(?:[^\s,=!/]++|/(?!/))*+"
_FIELD = re.compile(rf"(?:!|//).*|(?=.)(?:(?![\"'(\[{{])({_BARE})\s*+=\s*+)?({_QUOTED}|{_BARE})\s*+[,=]?\s*+")
_VARIABLE = re.compile(r"(?<![^\s,=|(\[{\"'])@[^\s,=|.^)\]}\"']+")
_DECIMAL_COMMA = re.compile(r"=\s*[-+]?\d+,\d+(?:[eE][-+]?\d+)?(?!\S)")
_MAX_VARIABLE_GROWTH = 2**20  # characters; a variable defined by itself doubles at each line


class ScriptError(Exception):
    """A fault in the line that is being read."""


class Argument(NamedTuple):
    """One `name=value` of a command, or one value that goes by its position."""

    name: str  # in lower case; empty if the value goes by its position
    text: str  # as typed, with its quotes

    @property
    def value(self) -> str:
        closer = _CLOSERS.get(self.text[:1])
        return (self.text[1:].removesuffix(closer) if closer else self.text).strip()

    def __str__(self) -> str:
        closer = _CLOSERS.get(self.text[:1])
        text = self.text[0] + self.value + closer if closer else self.text
        return f"{self.name}={text}" if self.name else text


def statements(text: str) -> Iterator[tuple[int, str]]:
    """The numbered lines that hold a command. As in OpenDSS, a block comment takes whole lines."""
    in_block = False
    for number, line in enumerate(text.rstrip("\x1a").split("\n"), 1):
        line = line.strip()
        if in_block or line.startswith("/*"):
            in_block = "*/" not in line
        elif line and not line.startswith(("!", "//")):
            yield number, line


def split(line: str) -> list[Argument]:
    fields = [Argument(name.lower(), text) for name, text in _FIELD.findall(line.strip())]
    while fields and fields[-1] == ("", ""):
        fields.pop()
    return fields


def quote(text: str) -> str:
    for opener, closer in _CLOSERS.items():
        if closer not in text:
            return opener + text + closer
    raise ScriptError(f"OpenDSS has no way to quote {text}")


def substitute(field: Argument, variables: dict[str, str]) -> Argument:
    """Put the values that `var` gave in place of their names."""
    if field.text.lower() in variables:
        return Argument(field.name, variables[field.text.lower()])
    growth = 0

    def value(name: re.Match[str]) -> str:
        nonlocal growth
        text = Argument("", variables.get(name[0].lower(), name[0])).value
        growth += len(text)
        if growth > _MAX_VARIABLE_GROWTH:
            raise ScriptError("its variables expand to more than a million characters")
        return text

    # The result must stay one field, whatever the values hold.
    inner = _VARIABLE.sub(value, field.value)
    if inner == field.value:
        return field
    return Argument(
        field.name, inner if split(inner) == [("", inner)] and field.text == field.value else quote(inner)
    )


def refuse_decimal_comma(line: str, fields: list[Argument]) -> None:
    """OpenDSS would take `kw=1,5` as kw=1, and give 5 to the next property."""
    for match in _DECIMAL_COMMA.finditer(line):
        if ("", match[0].partition(",")[2]) in fields:
            raise ScriptError(f"'{match[0][1:].strip()}' is two values to OpenDSS; write a decimal point")


@functools.lru_cache(maxsize=4096)
def expand(word: str, known: tuple[str, ...], what: str) -> str:
    """The keyword that a word stands for: itself, or else the first one that it abbreviates."""
    if word in known:
        return word
    for keyword in known:
        if word and keyword.startswith(word):
            return keyword
    raise unknown(word, known, what)


def unknown(word: str, known: tuple[str, ...], what: str) -> ScriptError:
    hint = "".join(f"; the nearest is '{near}'" for near in difflib.get_close_matches(word[:80], known, n=1))
    return ScriptError(f"unknown {what} '{word[:80]}'{hint}")


def dropped(fields: list[Argument]) -> str:
    """The text after an empty value, at which OpenDSS stops reading the line."""
    rest = itertools.dropwhile(lambda each: each.value, fields)
    return " ".join(str(field) for field in rest if field.value)


def named(fields: list[Argument], known: tuple[str, ...], what: str) -> Iterator[Argument]:
    """Give each field its full name. A value without one belongs to the keyword after the last."""
    name = ""
    for field in itertools.takewhile(lambda each: each.value, fields):
        if field.name:
            name = expand(field.name, known, what)
        elif name == known[-1]:
            raise ScriptError(f"'{field.value[:80]}' needs the name of its {what}")
        else:
            name = known[known.index(name) + 1 if name else 0]
        yield field if name == field.name else Argument(name, field.text)
