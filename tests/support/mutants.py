"""Seeded slips of the hand in OpenDSS scripts."""

import random
import re

from support.random_feeders import random_feeder
from support.scripts import EVERYDAY

from rdm_pyomo.formats.opendss.engine import vocabulary

VALUES = (
    *(
        "0",
        "-1",
        "1",
        "2",
        "3",
        "4",
        "7",
        "0.5",
        "1e-30",
        "1e30",
        "1e999",
        "nan",
        "99999999999",
        "1,5",
        "yes",
        "no",
    ),
    *(
        "",
        "x",
        "[]",
        "[0]",
        "[1 2]",
        "[1 2 3 4 5 6 7]",
        "[1|2 3]",
        "(1 0 /)",
        "(",
        '"',
        "b1.0",
        "b2.9",
        "b1.1.1",
        "ü",
    ),
)


def _slip(lines, draw):
    k = draw.randrange(len(lines))
    words = lines[k].split()
    kind = next(iter(re.findall(r"(?i)^new (\w+)\.", lines[k])), "").lower()
    element = draw.choice(re.findall(r"(?im)^new (\S+)", "\n".join(lines)) or ["line.none"])
    value = draw.choice([*VALUES, element, element.partition(".")[2]])
    match draw.randrange(10):
        case 0:
            del lines[k]
        case 1:
            lines.insert(draw.randrange(len(lines)), lines.pop(k))
        case 2:
            lines[k] = lines[k][: draw.randrange(len(lines[k]) + 1)]
        case 3:
            lines.insert(k, f"{draw.choice(vocabulary().commands)} {draw.choice(['', element])} {value}")
        case 4:
            lines.insert(k, f"set {draw.choice(vocabulary().options)}={value}")
        case 5:
            kind = draw.choice(vocabulary().classes)
            lines.insert(k, f"new {kind}.extra {draw.choice(vocabulary().properties[kind])}={value}")
        case 6 | 7 if kind in vocabulary().classes:
            lines[k] += f" {draw.choice(vocabulary().properties[kind])}={value}"
        case _ if words:
            at = draw.randrange(len(words))
            words[at] = draw.choice(["", f"{words[at].partition('=')[0]}={value}"])
            lines[k] = " ".join(words)


def mutant(seed):
    draw = random.Random(seed)
    lines = random_feeder(seed).splitlines() if seed % 2 else EVERYDAY.splitlines()
    for _ in range(draw.randint(1, 3)):
        _slip(lines, draw)
    return "\n".join(lines)
