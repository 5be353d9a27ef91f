"""Keeps arrays in a temporary file, so that memory does not grow with the number of readings.

SQLite would do the same job, but inserting and indexing the readings there takes longer than all the rest of
reading an export.
"""

import itertools
import tempfile
import threading
import weakref
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from rdm_pyomo.errors import InputError

Records = NDArray[np.void]
Integers = NDArray[np.int64]

#: A reading as it was found. If it is bad, `lower` is NaN and `upper` is the number of the reason.
RAW = np.dtype([("channel", "i4"), ("stamp", "i4"), ("line", "u4"), ("lower", "f8"), ("upper", "f8")])
_HELD_RECORDS = 300_000
_POSITION = np.dtype(np.int64)


class ScratchFile:
    """A file to which arrays are appended. The system deletes it, even after a crash."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as this object)
        weakref.finalize(self, self._file.close)
        self._lock = threading.Lock()
        self._size = 0

    def put(self, array: NDArray) -> int:
        """Append an array, and return its position in the file."""
        start = self._size
        try:
            with self._lock:
                self._file.seek(start)
                self._size += self._file.write(array.view(np.uint8).data)
        except OSError as error:
            raise InputError(
                f"{tempfile.gettempdir()}: the readings cannot be kept there ({error.strerror}); "
                "set TMPDIR to another folder"
            ) from None
        return start

    def get(self, start: int, kind: np.dtype, first: int, stop: int) -> NDArray:
        """The items from `first` up to `stop` of the array at the position `start`."""
        with self._lock:
            self._file.seek(start + first * kind.itemsize)
            return np.frombuffer(self._file.read((stop - first) * kind.itemsize), kind)


class ChannelSorter:
    """Takes records in any order, and gives them back channel by channel, in the order they came.

    Records are written in batches, each sorted by channel. A channel is then read from every batch.
    """

    def __init__(self) -> None:
        self._scratch = ScratchFile()
        self._waiting: list[Records] = []
        self._waiting_count = 0
        # For each batch: its position, the position of its index by channel, and its number of channels.
        self._batches: list[tuple[int, int, int]] = []
        self._counts = np.zeros(0, np.int64)

    def add(self, records: Records) -> None:
        self._waiting.append(records)
        self._waiting_count += len(records)
        if self._waiting_count >= _HELD_RECORDS:
            self._flush()

    def _flush(self) -> None:
        if not self._waiting_count:
            return
        records = _by_channel(self._waiting)
        self._waiting, self._waiting_count = [], 0
        counts = np.bincount(records["channel"], minlength=len(self._counts))
        firsts = np.r_[0, np.cumsum(counts)].astype(_POSITION)
        self._batches.append((self._scratch.put(records), self._scratch.put(firsts), len(counts)))
        counts[: len(self._counts)] += self._counts
        self._counts = counts

    def channels(self) -> Iterator[tuple[int, Records]]:
        """Each channel's number and records. As many channels are read at once as fit in a batch."""
        self._flush()
        groups = np.cumsum(self._counts) // _HELD_RECORDS
        edges = [0, *(np.flatnonzero(np.diff(groups)) + 1).tolist(), len(groups)]
        for first, stop in itertools.pairwise(edges):
            records, start = self.between(first, stop), 0
            for channel, size in enumerate(self._counts[first:stop].tolist(), first):
                if size:
                    yield channel, records[start : start + size]
                start += size

    def between(self, first: int, stop: int) -> Records:
        """The records of the channels from `first` up to `stop`."""
        parts = [np.zeros(0, RAW)]
        for start, index, channels in self._batches:
            if first < channels:
                positions = self._scratch.get(index, _POSITION, first, min(stop, channels) + 1)
                parts.append(self._scratch.get(start, RAW, int(positions[0]), int(positions[-1])))
        return _by_channel(parts)


def _by_channel(parts: list[Records]) -> Records:
    # NumPy copies plain bytes several times faster than it does fields.
    records = np.concatenate([part.view(f"V{RAW.itemsize}") for part in parts])
    channels = records.view(RAW)["channel"]
    narrow = channels.astype(np.min_scalar_type(channels.max(initial=0)))  # 16 bits get a radix sort
    return records.take(np.argsort(narrow, kind="stable")).view(RAW)
