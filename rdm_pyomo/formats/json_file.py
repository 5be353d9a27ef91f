"""A `.json` file's plain values."""

import json
from pathlib import Path
from typing import Any

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.formats.text import read_text


def load_json(path: Path) -> Any:
    """None if it is nested too deeply, or has a number too long, to be any tool's network."""
    text = read_text(path)
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{Place(str(path), error.lineno)}: this is not valid JSON ({error.msg})") from None
    except (RecursionError, ValueError):
        return None
