"""The LP contractor as published."""
