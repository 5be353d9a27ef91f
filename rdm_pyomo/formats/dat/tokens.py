"""The words, numbers and marks of a .dat file, cut where Pyomo's parser cuts them."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from rdm_pyomo.errors import InputError

BLANK = "."
NUMBER = re.compile(r"[-+]?(?:[0-9]++(?:\.[0-9]*+)?|\.[0-9]++)(?:[eE][-+]?[0-9]++)?")
KEYWORDS = frozenset({"data", "end", "include", "load", "namespace", "param", "set", "store", "table"})
TRUTH_VALUES = frozenset({"true", "True", "TRUE", "false", "False", "FALSE"})
# Pyomo drops the quotes before it looks for these, so they cannot be text.
SYNTAX = frozenset({BLANK, ":", ":=", "*", "(tr)"})

_WORD = r"[A-Za-z_][A-Za-z0-9_.+-]*+"
_PLAIN = re.compile(_WORD)
_TOKEN = re.compile(
    rf"""[ \t]*+(?:
        (?P<newline>\n)
      | (?P<comment>\#[^\n]*+|/\*(?s:.*?)\*/)
      | (?P<open_comment>/\*(?s:.*))
      | (?P<mark>:=|[:;(),])
      | (?P<number>{NUMBER.pattern})(?=[\s:;(),]|\Z)
      | (?P<word>{_WORD}|[0-9.+\-\\/][A-Za-z0-9_.+\-\\/]*+)(?=[\s:;(),\#"']|\Z)
      | (?P<quoted>"(?:[^"\n]|"")*+"|'(?:[^'\n]|'')*+')
      | (?P<open_quote>["'][^\n]*+)
      | (?P<odd_space>\s)
      | (?P<odd_word>[^\s:;(),\#"']++)
      | \Z
    )""",
    re.VERBOSE,
)


class Token(NamedTuple):
    kind: str  # a group of _TOKEN
    text: str  # without its quotes
    line: int

    def is_mark(self, mark: str) -> bool:
        return self.kind == "mark" and self.text == mark


def tokens(text: str) -> Iterator[Token]:
    """All but the comments and plain spaces. What Pyomo could not read comes as `open_...` or `odd_...`."""
    line = 1
    for match in _TOKEN.finditer(text):
        kind = match.lastgroup
        if kind in ("newline", "comment"):
            line += match[kind].count("\n")
        elif kind == "quoted":
            quote = match[kind][0]
            yield Token(kind, match[kind][1:-1].replace(2 * quote, quote), line)
        elif kind:
            yield Token(kind, match[kind], line)


def spelled(text: str) -> str:
    """The token that both parsers read as this text."""
    if text in SYNTAX or re.search(r"[\n\r\0]", text):
        raise InputError(f"the name {text!r} cannot be written in a .dat file, so it needs another")
    if _PLAIN.fullmatch(text) and text not in KEYWORDS and text not in TRUTH_VALUES:
        return text
    return '"' + text.replace('"', '""') + '"'
