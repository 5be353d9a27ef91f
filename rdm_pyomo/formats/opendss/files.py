"""The files that a script names, found as Windows would find them."""

import math
import re
from collections import defaultdict
from pathlib import Path

from rdm_pyomo.formats.opendss.syntax import Argument, ScriptError, quote, split, statements
from rdm_pyomo.formats.text import MAX_FILE_BYTES, open_binary, read_text


class Files:
    """Finds and opens the files that one script names."""

    def __init__(self, folder: Path) -> None:
        #: where relative names start from
        self.folder = folder
        self._listings: dict[Path, dict[str, list[str]]] = {}

    def find(self, name: str, suffix: str = "") -> Path:
        """The file or folder of that name in any letter case, or else of that name with the suffix."""
        for spelling in name, name + suffix:
            try:
                if path := self._walk(Path(spelling.replace("\\", "/"))):
                    return path
            except OSError as error:
                raise ScriptError(f"'{name[:200]}' cannot be read ({error.strerror})") from None
        hint = (
            "; name it relative to the script" if re.match(r"[a-zA-Z]:|\\\\", name) else f" in {self.folder}"
        )
        raise ScriptError(f"there is no '{name[:200]}'{hint}")

    def _walk(self, relative: Path) -> Path | None:
        if (path := self.folder / relative).exists():
            return path
        path = self.folder
        for part in relative.parts:
            if not (path / part).exists():
                matches = self._listing(path).get(part.casefold()) if path.is_dir() else None
                if not matches:
                    return None
                if len(matches) > 1:
                    raise ScriptError(f"'{part}' could be any of {', '.join(sorted(matches))} in {path}")
                part = matches[0]
            path /= part
        return path

    def _listing(self, folder: Path) -> dict[str, list[str]]:
        if folder not in self._listings:
            names = defaultdict(list)
            for entry in folder.iterdir():
                names[entry.name.casefold()].append(entry.name)
            self._listings[folder] = names
        return self._listings[folder]

    def data_file(self, source: Argument) -> str:
        """The quoted full name of a file that OpenDSS is to read by itself."""
        path = self.find(source.value)
        if not _is_plain(path) and source.name.endswith("csvfile"):
            raise ScriptError(f"OpenDSS reads no byte-order mark or UTF-16; save {path.name} as plain CSV")
        return quote(str(path.absolute()))

    def array(self, field: Argument) -> Argument:
        """Resolve an array that is kept in a file, such as `mult=(file=day.csv col=2 header=yes)`."""
        source, *options = split(field.value) or [field]
        is_binary = source.name and any(each.startswith(source.name) for each in ("dblfile", "sngfile"))
        if source.name != "file" and not is_binary:
            raise ScriptError(f"the value of {field.name} holds an '='; is a bracket or a quote missing?")
        if source.name == "file" and not _is_plain(path := self.find(source.value)):
            return Argument(field.name, quote(_column(path, options)))
        parts = [Argument(source.name, self.data_file(source)), *options]
        return Argument(field.name, quote(" ".join(map(str, parts))))

    def coordinates(self, name: str) -> dict[str, tuple[float, float]]:
        """The rows of bus, x and y in a file. Other rows, such as a header, are passed over."""
        found = {}
        for _, line in statements(read_text(self.find(name), stray_nuls=True)):
            found.update(coordinate([field.value for field in split(line)]))
        return found


def coordinate(row: list[str]) -> dict[str, tuple[float, float]]:
    try:
        x, y = map(float, row[1:3])
    except ValueError:
        return {}
    return {row[0].lower(): (x, y)} if math.hypot(x, y) < 1e30 else {}


def _is_plain(path: Path) -> bool:
    """Whether OpenDSS can read the text, which it cannot with a byte-order mark or in UTF-16."""
    with open_binary(path, MAX_FILE_BYTES) as stream:
        start = stream.read(2)
    return start.isascii() and 0 not in start


def _column(path: Path, options: list[Argument]) -> str:
    settings = {option.name[:1]: option.value.lower() for option in options}
    rows = read_text(path).splitlines()[settings.get("h", "").startswith(("y", "t")) :]
    try:
        return " ".join(split(row)[int(settings.get("c", 1)) - 1].value for row in rows if row.strip())
    except (IndexError, ValueError):
        raise ScriptError(f"a row of {path} lacks column {settings.get('c', 1)}") from None
