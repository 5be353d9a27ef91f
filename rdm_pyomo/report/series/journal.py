"""The finished times of an unfinished series, kept so that the run can be killed at any moment."""

import json
import os
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from rdm_pyomo.errors import InputError

UNFINISHED = "unfinished"


class Entry(NamedTuple):
    """What one time adds to the results."""

    summary: dict[str, Any]
    bounds: str = ""  # lines of CSV
    verdicts: str = ""
    point: str = ""


class Journal:
    """Bounds are appended to a file. A time counts once the database records where its lines end."""

    def __init__(self, database: sqlite3.Connection, bounds: Path, header: str) -> None:
        self._database, self.bounds, self._header = database, bounds, _encoded(header)
        # The lock lasts until the database is closed, so a second run cannot write here too.
        database.execute("pragma locking_mode = exclusive")
        database.execute("begin exclusive")
        database.execute(
            "create table if not exists times "
            "(number integer primary key, digest, size, summary, verdicts, point)"
        )
        database.commit()

    def resume(self, digests: Iterable[str]) -> int:
        """Keep the times up to the first whose readings have changed, and say how many they are."""
        with self.bounds.open("ab") as stream:
            kept, end, available = 0, 0, stream.tell()
            records = self._database.execute("select digest, size from times order by number")
            for (recorded, size), digest in zip(records, digests, strict=False):
                if recorded != digest or size > available:
                    break
                kept, end = kept + 1, size
            records.close()
            with self._database:
                self._database.execute("delete from times where number > ?", (kept,))
            stream.truncate(end)
            if not kept:
                stream.write(self._header)
        return kept

    def add(self, digest: str, entry: Entry) -> None:
        with self.bounds.open("ab") as stream:
            stream.write(_encoded(entry.bounds))
            stream.flush()
            os.fsync(stream.fileno())
            record = digest, stream.tell(), json.dumps(entry.summary)
        tables = _encoded(entry.verdicts), _encoded(entry.point)
        with self._database:
            self._database.execute("insert into times values (null, ?, ?, ?, ?, ?)", record + tables)

    def summaries(self) -> Iterator[dict[str, Any]]:
        return (
            json.loads(text)
            for (text,) in self._database.execute("select summary from times order by number")
        )

    def verdicts(self) -> Iterator[str]:
        return self._lines("verdicts")

    def points(self) -> Iterator[str]:
        return self._lines("point")

    def _lines(self, column: str) -> Iterator[str]:
        records = self._database.execute(f"select {column} from times order by number")
        return (text.decode() for (text,) in records)


@contextmanager
def journal_in(folder: Path, run: str, header: str) -> Iterator[Journal]:
    """Each `run` has its own files, so other options neither use nor destroy them.

    They are removed if the block ends normally, by when it has moved `Journal.bounds` away.
    """
    place = folder / UNFINISHED
    times = place / f"{run}.times"
    try:
        place.mkdir(parents=True, exist_ok=True)
        with closing(sqlite3.connect(times, timeout=0)) as database:
            yield Journal(database, place / f"{run}.csv.part", header)
        times.unlink()
    except sqlite3.Error as error:
        if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
            raise InputError(f"{folder}: another run of this series is writing there") from None
        raise InputError(f"{times}: {error}; if the file is damaged, delete it to start afresh") from None
    except OSError as error:
        raise InputError(f"{folder}: cannot write results there: {error.strerror or error}") from None
    with suppress(OSError):  # other runs have files in it
        place.rmdir()


def _encoded(text: str) -> bytes:
    return text.encode(errors="backslashreplace")
