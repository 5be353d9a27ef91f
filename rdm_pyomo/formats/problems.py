"""Gathers what is wrong with the rows of an input, so that all of it is reported at once."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.wording import count

MAX_PROBLEMS = 100
_MAX_REPEATS = 10  # of one cause, so that a meter misnamed all through a series hides nothing else


class Problems:
    def __init__(self) -> None:
        self._listed: list[str] = []
        self._causes: Counter[str] = Counter()
        self._count = 0

    def __bool__(self) -> bool:
        return self._count > 0

    def add(self, place: Place | None, cause: str) -> None:
        """With no `place`, the cause names it already."""
        self._count += 1
        if place and len(cause) > 250:  # it quotes a huge cell
            cause = f"{cause[:100]} ... {cause[-140:]}"
        if len(self._listed) < MAX_PROBLEMS and self._causes[cause] < _MAX_REPEATS:
            self._causes[cause] += 1
            self._listed.append(f"{place}: {cause}" if place else cause)

    @contextmanager
    def gathered(self, place: Place | None = None) -> Iterator[None]:
        """A block whose InputError is recorded and not raised, so that reading goes on."""
        try:
            yield
        except InputError as error:
            for cause in error.problems:
                self.add(place, cause)

    def raise_any(self) -> None:
        if unlisted := self._count - len(self._listed):
            raise InputError(*self._listed, f"... and {count(unlisted, 'more problem')}")
        if self._listed:
            raise InputError(*self._listed)
