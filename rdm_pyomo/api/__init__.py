"""The functions and results that `import rdm_pyomo` offers. They check arguments, and call on `analysis`."""
