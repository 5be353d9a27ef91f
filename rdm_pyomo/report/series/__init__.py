"""The results of a series of times.

`folder` runs the series and writes the files. The `journal` keeps each finished time, so that a run can be
resumed. The `overview` sums up all the times, with the help of `tallies`, `contradictions` and the
`timeline`. `text` presents the overview in the terminal, and `page` and `chart` present it in the report.
"""
