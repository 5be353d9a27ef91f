"""What `import rdm_pyomo` offers."""
