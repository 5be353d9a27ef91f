"""Measurement tables: CSV and its relatives, Excel workbooks and DataFrames."""

from rdm_pyomo.formats.table.exports.tags import TagTable, tag_map_rows
from rdm_pyomo.formats.table.reader import add_measurements

__all__ = ["TagTable", "add_measurements", "tag_map_rows"]
