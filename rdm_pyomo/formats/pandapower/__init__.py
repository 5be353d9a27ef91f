"""Read a pandapower net, given as an object or as its `.json` file.

`flow` checks a private copy of the net and has pandapower solve it. `elements`, `transformers`, `taps` and
`legs` turn the solved tables into our network, and `meters` and `injections` turn the measurements into rows.
`reader` joins these steps, and checks our power flow against pandapower's.
"""

from rdm_pyomo.formats.pandapower.reader import read_pandapower

__all__ = ["read_pandapower"]
