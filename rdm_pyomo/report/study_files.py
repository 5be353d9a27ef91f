"""The names of a study's files, and making way for them."""

import tempfile
from pathlib import Path

from rdm_pyomo.errors import InputError

MAIN, NOTES, SAMPLES = "study.csv", "study.json", "samples.csv"
TABLE_II, TABLE_IV, TABLE_V = "table2_currents.csv", "table4_voltages.csv", "table5_pseudo.csv"
FIG_2, FIG_4 = "fig2_voltages", "fig4_rounds"
PICTURES = ("pdf", "png")
# The main table is the first to go, and the last table to come.
_ALL = (
    *(MAIN, NOTES, SAMPLES, TABLE_II, TABLE_IV, TABLE_V),
    *(f"{figure}.{suffix}" for figure in (FIG_2, FIG_4) for suffix in ("csv", *PICTURES)),
)


def make_way_for_study(folder: Path, inputs: list[str | None]) -> None:
    """Check that the folder can be written, and move an earlier study in it to `previous`."""
    aside = folder / "previous"
    ours = {(place / name).resolve() for place in (folder, aside) for name in _ALL}
    for given in inputs:
        if given and Path(given).resolve() in ours:
            raise InputError(f"{given}: a study in {folder} would replace this input; choose another folder")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        if old := [name for name in _ALL if (folder / name).is_file()]:
            aside.mkdir(exist_ok=True)
            for name in _ALL:
                (aside / name).unlink(missing_ok=True)
            for name in old:
                (folder / name).replace(aside / name)
    except OSError as error:
        raise InputError(f"{folder}: cannot write results there: {error.strerror or error}") from None
