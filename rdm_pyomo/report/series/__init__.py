"""The files and summary of a series."""
