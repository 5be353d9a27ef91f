"""Reads tables of readings, and adds them to a scenario. `reader.add_measurements` is the way in.

There are two kinds of table. In a measurement table, each row has its own address and tolerance. In an export
of a historian or a meter system, the readings have that system's names, and a tag map says what they mean.
Both kinds go through the same steps:

1. `folders.py` and `files.py` open the table, with `workbooks.py` for Excel and pandas, and `header.py` finds
   its row of headings. `nem12.py`, `green_button.py` and `days.py` rearrange other layouts so that each
   reading has a row. The result is a `RawTable` (`cells.py`).
2. `roles.py` finds the columns of time (`clock.py`), quality (`quality.py`), unit and multiplier. It judges
   by their headings (`headings.py`) and by their cells (`contents.py`).
3. `numbers.py` reads the numbers, whatever their decimal mark.
4. Each reading gets an address. `rows.py` takes it from the row, one row at a time. `export.py` takes it from
   the tag map (`tags.py`), for thousands of rows at a time: `layout.py` finds the columns of ids and values,
   `routes.py` finds the row of the map for each cell, and `targets.py` makes a channel of that row.

Readings with times then go to the package `series`. `draft.py` writes a tag map for the user to complete.
"""

from rdm_pyomo.formats.table.reader import add_measurements, read_exact_rows
from rdm_pyomo.formats.table.tags import TagTable, tag_map_rows

__all__ = ["TagTable", "add_measurements", "read_exact_rows", "tag_map_rows"]
