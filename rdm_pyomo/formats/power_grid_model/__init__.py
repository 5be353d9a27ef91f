"""power-grid-model's input, as a dataset or its `.json` file."""

from rdm_pyomo.formats.power_grid_model.dataset import is_dataset
from rdm_pyomo.formats.power_grid_model.reader import read_power_grid_model

__all__ = ["is_dataset", "read_power_grid_model"]
