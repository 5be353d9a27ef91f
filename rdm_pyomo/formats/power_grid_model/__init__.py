"""Read power-grid-model's input, given as a dataset or as its `.json` file.

`dataset` loads a private copy, and `flow` fills its blanks and has the library solve it. `elements`,
`transformers` and `regulators` turn the components into our network, and `sensors` turns the sensors into
rows. `reader` joins these steps, and checks our power flow against the library's.
"""

from rdm_pyomo.formats.power_grid_model.dataset import is_dataset
from rdm_pyomo.formats.power_grid_model.reader import read_power_grid_model

__all__ = ["is_dataset", "read_power_grid_model"]
