"""Scenarios as Pyomo .dat files. `models/schema.py` lists the tables and their columns."""

from rdm_pyomo.formats.dat.reader import read_dat
from rdm_pyomo.formats.dat.writer import dat_text

__all__ = ["dat_text", "read_dat"]
