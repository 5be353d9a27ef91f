"""pandapower nets, as objects or `.json` files."""

from rdm_pyomo.formats.pandapower.reader import read_pandapower

__all__ = ["read_pandapower"]
