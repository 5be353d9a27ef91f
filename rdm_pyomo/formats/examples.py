"""The examples that come with the package."""

from pathlib import Path

from rdm_pyomo.errors import InputError

EXAMPLES = ("tutorial", "ieee13", "ieee33", "ieee123", "day")  # each is one .dat file
EXAMPLE_FOLDERS = ("valley", "estate", "exports")  # each is a network, its meters' exports and their tag map


def example_text(name: str) -> str:
    """The .dat file of one of the `EXAMPLES`."""
    if name not in EXAMPLES:
        raise InputError(f"unknown example '{name}'; use one of {', '.join(EXAMPLES + EXAMPLE_FOLDERS)}")
    return (_data() / f"{name}.dat").read_text(encoding="utf-8")


def example_files(name: str) -> dict[Path, str]:
    """The text of each file of one of the `EXAMPLE_FOLDERS`, by its path within the folder."""
    folder = _data() / name
    paths = sorted(path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder): path.read_text(encoding="utf-8") for path in paths}


def _data() -> Path:
    """A wheel holds the files inside the package, and a checkout beside it."""
    package = Path(__file__).resolve().parents[1]
    return package / "data" if (package / "data").is_dir() else package.parent / "data"
