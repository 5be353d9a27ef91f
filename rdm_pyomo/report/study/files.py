"""The names of a study's files."""

MAIN, NOTES, SAMPLES = "study.csv", "study.json", "samples.csv"
TABLE_II, TABLE_IV, TABLE_V = "table2_currents.csv", "table4_voltages.csv", "table5_pseudo.csv"
FIG_2, FIG_4 = "fig2_voltages", "fig4_rounds"
PICTURES = ("pdf", "png")
# The main table is the first to go, and the last table to come.
ALL = (
    *(MAIN, NOTES, SAMPLES, TABLE_II, TABLE_IV, TABLE_V),
    *(f"{figure}.{suffix}" for figure in (FIG_2, FIG_4) for suffix in ("csv", *PICTURES)),
)
