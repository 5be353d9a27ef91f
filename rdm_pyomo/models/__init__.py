"""Pyomo AbstractModels: declarations only."""
