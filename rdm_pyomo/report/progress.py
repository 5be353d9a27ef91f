"""A progress bar for long work. It shows only on a terminal, and only after a second."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_FORMAT = "{desc}{percentage:3.0f}%|{bar}| {elapsed}"


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None]]:
    """Yields a function of the stage's name, the work done in it, and all of its work."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield lambda stage, done, total: None
        return
    from tqdm import tqdm

    with tqdm(total=1, delay=1, leave=False, bar_format=_FORMAT, miniters=0) as bar:

        def show(stage: str, done: int, total: int) -> None:
            bar.set_description(stage, refresh=False)
            bar.total = max(total, 1)
            bar.update(done - bar.n)

        yield show
