"""The scenarios that come with the package."""

from pathlib import Path

from rdm_pyomo.errors import InputError

EXAMPLES = ("tutorial", "ieee13", "ieee33", "ieee123", "day")
EXPORT = "exports"  # a folder: a feeder, two systems' exports and their tag map


def example_text(name: str) -> str:
    """The .dat file of one of the `EXAMPLES`."""
    if name not in EXAMPLES:
        raise InputError(f"unknown example '{name}'; use one of {', '.join(EXAMPLES)}, {EXPORT}")
    return (_data() / f"{name}.dat").read_text(encoding="utf-8")


def export_texts() -> dict[str, str]:
    """The files of the bundled export, by name."""
    return {path.name: path.read_text(encoding="utf-8") for path in sorted((_data() / EXPORT).iterdir())}


def _data() -> Path:
    """A wheel holds the files inside the package, and a checkout beside it."""
    package = Path(__file__).resolve().parents[1]
    return package / "data" if (package / "data").is_dir() else package.parent / "data"
