"""Call pandapower quietly, and turn its failures into our own errors."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

from rdm_pyomo.errors import InputError, import_extra

Net = Any  # pandapowerNet, which only the extra can name


@contextmanager
def calling_pandapower(failure: str) -> Iterator[ModuleType]:
    """Give the library, and turn any exception into an InputError that starts with `failure`."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield import_extra("pandapower", "pandapower", "Reading a pandapower net")
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:300]
        raise InputError(f"{failure} ({type(error).__name__}: {cause})") from None
    finally:
        logger.setLevel(level)


def rows(table: Any) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each index with its row. Blank cells are left out, so that `get` supplies their default."""
    columns = list(table.columns)
    cells = zip(table.index, table.itertuples(False, None), table.notna().to_numpy(), strict=True)
    for index, values, filled in cells:
        yield (
            int(index),
            {key: value for key, value, keep in zip(columns, values, filled, strict=True) if keep},
        )
