"""Runs the tutorials as notebooks, and writes their output and pictures back into the pages.

A cell's output stands in the `text` block that follows it, and its picture in the file that the image after
it names. Run it as: python notebooks/refresh.py [TUTORIAL.md ...]
"""

import os
import re
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import jupytext
import nbclient

TUTORIALS = sorted(Path(__file__).resolve().parent.glob("[0-9]_*.md"))
CELL = re.compile(
    r"(?P<code>^```(?:sh|python)\n.*?^```\n)"
    r"(?:\n```text\n(?P<text>.*?)^```\n)?"
    r"(?P<image>\n!\[[^\n]*\]\((?P<picture>[^)\n]+)\)\n)?",
    re.MULTILINE | re.DOTALL,
)


class Output(NamedTuple):
    text: str
    svg: str


def run(tutorial: Path, folder: Path) -> list[Output]:
    """What each cell shows when the tutorial runs in an empty folder. A cell that fails raises an error."""
    notebook = jupytext.read(tutorial)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    client = nbclient.NotebookClient(notebook, timeout=600, kernel_name="python3")
    client.execute(cwd=folder, env={**os.environ, "PATH": path})
    return [_shown(cell.outputs) for cell in notebook.cells if cell.cell_type == "code"]


def _shown(outputs: list[dict]) -> Output:
    text, svg = "", ""
    for output in outputs:
        data = output.get("data", {})
        if "image/svg+xml" in data:
            svg = data["image/svg+xml"]
        else:
            text += output.get("text") or data["text/plain"] + "\n"
    return Output("".join(line.rstrip() + "\n" for line in text.splitlines()), svg)


def refresh(tutorial: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        outputs = iter(run(tutorial, Path(folder)))

    def with_output(cell: re.Match[str]) -> str:
        text, svg = next(outputs)
        if cell["picture"]:
            (tutorial.parent / cell["picture"]).write_text(svg, encoding="utf-8")
        return cell["code"] + (f"\n```text\n{text}```\n" if text else "") + (cell["image"] or "")

    tutorial.write_text(CELL.sub(with_output, tutorial.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    for each in map(Path, sys.argv[1:] or TUTORIALS):
        refresh(each)
