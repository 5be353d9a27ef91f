"""The results of a calibration, for people and for programs.

`folder` writes all the files. `tables` has the CSV tables and the summary, `tag_map` the corrected tag map,
`text` what the terminal shows, and `page` the HTML report, whose plots are in `plots`.
"""

from rdm_pyomo.report.earlier import REPORT, SUMMARY

LEARNT, PHASES, FINDINGS, TAGS = "learnt.csv", "phases.csv", "findings.csv", "tags.csv"
FILES = (SUMMARY, REPORT, TAGS, FINDINGS, PHASES, LEARNT)
