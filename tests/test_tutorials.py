"""Each tutorial runs as a notebook, and shows what its page says that it shows."""

import difflib
import re

import pytest

pytest.importorskip("jupytext")
pytest.importorskip("nbclient")

from notebooks.refresh import CELL, TUTORIALS, run


def gist(text):
    """The words, with no run times, and with numbers cut to the two digits that every machine agrees on."""
    text = re.sub(r"[\d.]+ m?s\b", "", text)
    return re.sub(r"\d+\.\d+", lambda number: f"{float(number[0]):.2g}", text).split()


@pytest.mark.parametrize("tutorial", TUTORIALS, ids=lambda path: path.stem)
def test_a_tutorial_shows_what_its_page_says(tutorial, tmp_path):
    cells = CELL.finditer(tutorial.read_text(encoding="utf-8"))
    for cell, output in zip(cells, run(tutorial, tmp_path), strict=True):
        likeness = difflib.SequenceMatcher(None, gist(cell["text"] or ""), gist(output.text), autojunk=False)
        assert likeness.ratio() > 0.9, f"run notebooks/refresh.py; this cell now shows:\n{output.text}"
        assert bool(output.svg) == bool(cell["picture"]), cell["code"]
