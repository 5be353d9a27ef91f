"""Measurement tables: CSV and its relatives, Excel workbooks and DataFrames."""

from rdm_pyomo.formats.table.reader import add_measurements

__all__ = ["add_measurements"]
