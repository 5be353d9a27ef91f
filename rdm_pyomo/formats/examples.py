"""The scenarios that come with the package."""

from pathlib import Path

from rdm_pyomo.errors import InputError

EXAMPLES = ("tutorial", "ieee13", "ieee33", "ieee123", "day")


def example_text(name: str) -> str:
    """The .dat file of one of the `EXAMPLES`."""
    if name not in EXAMPLES:
        raise InputError(f"unknown example '{name}'; use one of {', '.join(EXAMPLES)}")
    package = Path(__file__).resolve().parents[1]
    # A wheel holds the files inside the package, and a checkout beside it.
    folder = package / "data" if (package / "data").is_dir() else package.parent / "data"
    return (folder / f"{name}.dat").read_text(encoding="utf-8")
