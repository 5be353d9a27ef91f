"""Writing files so that each is either whole and new, or as it was."""

import os
import secrets
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TextIO

from rdm_pyomo.errors import InputError


@contextmanager
def replacing(path: Path) -> Iterator[TextIO]:
    """A UTF-8 stream whose text takes the file's place only if the block ends normally."""
    with _draft_of(path) as draft:
        with _stream(draft) as stream:
            yield stream
        draft.replace(path)


def write_together(folder: Path, files: Mapping[str, Iterable[str] | Path]) -> None:
    """Draft all the files, and only then give them their names, in order. So a full disk changes none.

    A path in place of a file's text is a finished draft on the same disk, which is moved.
    """
    with ExitStack() as stack:
        drafts = {name: text for name, text in files.items() if isinstance(text, Path)}
        for name, text in files.items():
            if not isinstance(text, Path):
                drafts[name] = stack.enter_context(_draft_of(folder / name))
                with _stream(drafts[name]) as stream:
                    stream.writelines(text)
        for name in files:
            drafts[name].replace(folder / name)


@contextmanager
def _draft_of(path: Path) -> Iterator[Path]:
    draft = path.parent / f".{path.name}.{secrets.token_hex(4)}.part"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror or error}") from None


@contextmanager
def _stream(draft: Path) -> Iterator[TextIO]:
    with draft.open("x", encoding="utf-8", errors="backslashreplace", newline="") as stream:
        yield stream
        stream.flush()
        os.fsync(stream.fileno())
