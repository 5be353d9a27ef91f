"""Measurement tables: CSV and its relatives, Excel workbooks and DataFrames."""

from rdm_pyomo.formats.table.exports.tags import TagTable, tag_map_rows
from rdm_pyomo.formats.table.reader import add_measurements, read_exact_rows

__all__ = ["TagTable", "add_measurements", "read_exact_rows", "tag_map_rows"]
