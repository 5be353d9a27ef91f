"""The errors that a user can put right, and where in their files they arose."""

import importlib
from dataclasses import dataclass
from types import ModuleType


@dataclass(frozen=True, slots=True)
class Place:
    """A file, and a line of it where one applies."""

    file: str
    line: int | None = None

    def __reduce__(self) -> tuple[type["Place"], tuple[str, int | None]]:
        """Every reading of a series goes to a worker, and a dataclass's own way to pickle is slow."""
        return Place, (self.file, self.line)

    def __str__(self) -> str:
        return self.file if self.line is None else f"{self.file}, line {self.line}"


class InputError(ValueError):
    """The input is wrong. Each problem is one message that names the place and the cause."""

    @property
    def problems(self) -> tuple[str, ...]:
        return self.args

    def __str__(self) -> str:
        return "\n".join(self.args)


class NetworkError(InputError):
    """The network as a whole cannot be solved. This is found after reading, so it names no file."""


class NoPowerFlowError(NetworkError):
    """The network cannot carry its loads."""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say in one line how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'{purpose} needs the "{extra}" extra: run pip install ".[{extra}]" in the rdm-pyomo folder'
        ) from None
