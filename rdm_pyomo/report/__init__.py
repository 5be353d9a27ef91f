"""Turns results into what a user reads: the summary in the terminal, the result files and the HTML report.

Nothing here proves anything. Its one duty to the guarantee is to round every bound outward when it prints it.

One snapshot's results are gathered in `snapshot`, and are then shown in four ways:

- `terminal` writes the summary as plain text, `page` writes report.html, and `summary` writes summary.json.
- `tables` has the rows of the CSV files and of the Python result's tables.

They share their sentences. `phrases` names bounds and verdicts, `meters` and `network` say what was learnt of
the meters and of the network's parameters, and `change` compares the verdicts before and after a change.
`plain` and `html` lay text out, and `plots` draws the figures.

`folder` writes a snapshot's files. `earlier` first moves older results aside, and `atomic` sees that no file
is left half written. `addresses` reads the addresses that a user types, and `progress` shows a progress bar.

The other results have packages of their own: `series`, `capacity`, `calibration` and `study`.
"""
