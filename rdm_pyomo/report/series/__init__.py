"""The results of a series.

`folder` runs it and writes the files. The `journal` keeps each finished time, so that a run can be resumed.
The `overview` gathers what all the times come to, with the help of `tallies`, `contradictions` and the
`timeline`. `text` says that in the terminal, and `page` and `chart` in the report.
"""
