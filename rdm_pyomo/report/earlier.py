"""Making way for a run, so that old results are neither lost nor taken for its own."""

import os
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

from rdm_pyomo.errors import InputError

BOUNDS, VERDICTS, REPORT, SUMMARY = "bounds.csv", "verdicts.csv", "report.html", "summary.json"
POINT, PLACEMENT = "point.csv", "placement.csv"
# The summary is the first to go and the last to come, so it stands only beside a whole set.
_RESULTS = (SUMMARY, REPORT, PLACEMENT, VERDICTS, POINT, BOUNDS)


def make_way(folder: Path, inputs: Iterable[str | Path | None] = (), names: Sequence[str] = _RESULTS) -> None:
    """Check that the folder can be written, and move finished results in it to `previous`.

    Work that is to be resumed must therefore go by other names. No file in `inputs` is touched.
    """
    old = [name for name in names if os.path.lexists(folder / name)]
    # A diagnosis has a place of its own, so that it never pushes out the last bounds.
    aside = folder / ("previous-contradiction" if BOUNDS in names and BOUNDS not in old else "previous")
    touched = [place / name for place in (folder, aside) for name in names] if old else []
    try:
        for given in filter(None, inputs):
            if os.path.exists(given) and any(path.exists() and path.samefile(given) for path in touched):  # noqa: PTH110
                raise InputError(
                    f"{given}: writing results to {folder} would replace this input; copy it elsewhere "
                    "or choose another folder. Nothing was changed."
                )
        nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        tempfile.TemporaryFile(dir=nearest).close()
        for path in touched:
            if path.is_dir():
                raise InputError(f"{path}: a folder has the name of a result file")
        if old:
            aside.mkdir(exist_ok=True)
            for name in names:
                (aside / name).unlink(missing_ok=True)
            for name in old:
                (folder / name).replace(aside / name)
    except OSError as error:
        raise InputError(f"{folder}: cannot write results there: {error.strerror or error}") from None
