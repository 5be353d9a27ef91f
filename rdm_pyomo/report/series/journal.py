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
_DAMAGED = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_KEPT = "The finished times are kept: once that is put right, give the same command again to go on."
_CHUNK = 2**20  # characters


class TimeRecord(NamedTuple):
    """What one time adds to the results."""

    summary: dict[str, Any]
    bounds: str = ""  # lines of CSV
    verdicts: str = ""
    point: str = ""
    details: dict[str, Any] | None = None  # what the overview needs, and summary.json does not list


class Journal:
    """The results of the times that are done, kept on disk.

    Bounds are appended to a file, and the rest goes in a database. A time counts as done once the database
    records where its lines in the file end.
    """

    def __init__(self, database: sqlite3.Connection, bounds: Path, header: str) -> None:
        self._database, self.bounds, self._header = database, bounds, _encoded(header)
        #: whether a later run is to go on from this journal, so that its files must stay
        self.is_needed = False
        # The lock lasts until the database is closed, so a second run cannot write here too.
        database.execute("pragma locking_mode = exclusive")
        database.execute("begin exclusive")
        database.execute(
            "create table if not exists times "
            "(number integer primary key, digest, size, summary, details, verdicts, point)"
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

    def add(self, digest: str, entry: TimeRecord) -> None:
        """Records a finished time. A resumed run reuses it only if its readings have the same `digest`."""
        with self.bounds.open("ab") as stream:
            stream.write(_encoded(entry.bounds))
            stream.flush()
            os.fsync(stream.fileno())
            record = digest, stream.tell(), json.dumps(entry.summary), json.dumps(entry.details or {})
        tables = _encoded(entry.verdicts), _encoded(entry.point)
        with self._database:
            self._database.execute("insert into times values (null, ?, ?, ?, ?, ?, ?)", record + tables)

    def summaries(self) -> Iterator[dict[str, Any]]:
        return self._objects("summary")

    def details(self) -> Iterator[dict[str, Any]]:
        return self._objects("details")

    def _objects(self, column: str) -> Iterator[dict[str, Any]]:
        records = self._database.execute(f"select {column} from times order by number")
        return (json.loads(text) for (text,) in records)

    def bounds_text(self) -> Iterator[str]:
        """The text of the bounds so far, for a copy that leaves the journal whole."""
        with self.bounds.open(encoding="utf-8", newline="") as stream:
            yield from iter(lambda: stream.read(_CHUNK), "")

    def verdicts(self) -> Iterator[str]:
        return self._lines("verdicts")

    def points(self) -> Iterator[str]:
        return self._lines("point")

    def _lines(self, column: str) -> Iterator[str]:
        records = self._database.execute(f"select {column} from times order by number")
        return (text.decode() for (text,) in records)


@contextmanager
def journal_in(folder: Path, run: str, header: str) -> Iterator[Journal]:
    """Opens the journal of a run, in its result folder.

    Each `run` has its own files, so a run with other options neither uses nor destroys them. Before the
    `with` block ends normally, the caller must either move `Journal.bounds` away or set `Journal.is_needed`.
    """
    place = folder / UNFINISHED
    times = place / f"{run}.times"
    try:
        place.mkdir(parents=True, exist_ok=True)
        with closing(sqlite3.connect(times, timeout=0)) as database:
            journal = Journal(database, place / f"{run}.csv.part", header)
            yield journal
        if not journal.is_needed:
            times.unlink()
            Path(f"{times}-journal").unlink(missing_ok=True)  # SQLite's own, if an earlier run was killed
    except sqlite3.Error as error:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF  # the low byte is the kind of error
        if code == sqlite3.SQLITE_BUSY:
            raise InputError(f"{folder}: another run of this series is writing there") from None
        if code in _DAMAGED:
            raise InputError(f"{times}: {error}; the file is damaged, so delete it to start afresh") from None
        raise cannot_write(f"{folder}: cannot write results there: {error}") from None
    except OSError as error:
        raise cannot_write(f"{folder}: cannot write results there: {error.strerror or error}") from None
    with suppress(OSError):  # it stays while any run has files in it
        place.rmdir()


def cannot_write(cause: str) -> InputError:
    """The error for a disk that is full, or for anything else that leaves the journal as it was."""
    return InputError(f"{cause}. {_KEPT}")


def has_other_runs(folder: Path, run: str) -> bool:
    return any(path.stem != run for path in (folder / UNFINISHED).glob("*.times"))


def _encoded(text: str) -> bytes:
    return text.encode(errors="backslashreplace")
