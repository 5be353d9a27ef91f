"""The results of a study. `tables` has the paper's tables and the files' names, and `figures` its plots."""
