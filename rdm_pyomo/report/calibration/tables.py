"""The rows of learnt.csv, phases.csv and findings.csv, and what summary.json holds."""

from typing import Any

from rdm_pyomo.analysis.calibration.run import Calibration
from rdm_pyomo.analysis.phases import with_followers
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.report.summary import FORMAT_VERSION
from rdm_pyomo.report.tables import BOUNDS_COLUMNS, Row

LEARNT_COLUMNS = (*BOUNDS_COLUMNS, "note")
PHASE_COLUMNS = ("element", "recorded", "possible", "likely")
FINDING_COLUMNS = (*Address._fields, "kind", "proved", "text")


def learnt_rows(calibration: Calibration) -> list[Row]:
    """The cells of a measurement table, and a last one that says what the row rests on.

    A doubt that was not narrowed keeps its row, or later runs would take the file's value as exact.
    """
    proved = f"proved, {calibration.proviso}" if calibration.proviso else "proved"
    return [
        (
            *row.address,
            float(row.lower),
            float(row.upper),
            proved if row.address in calibration.proved else "not narrowed",
        )
        for row in calibration.learnt
    ]


def phase_rows(calibration: Calibration) -> list[Row]:
    """Single phases are written together, as `ac`. Pairs of phases have a space between them, as `ab ca`."""
    return [
        (each.element, each.recorded, (" " * (len(each.recorded) > 1)).join(each.possible), each.likely)
        for each in with_followers(calibration.phases.elements, calibration.scenario)
    ]


def finding_rows(calibration: Calibration) -> list[Row]:
    return [(*each.address, each.kind, each.proved, each.text) for each in calibration.findings]


def calibration_summary(calibration: Calibration) -> dict[str, Any]:
    narrowing, elements = calibration.narrowing, calibration.phases.elements
    summary = {
        "format_version": FORMAT_VERSION,
        "scenario": calibration.scenario.name,
        "status": calibration.status,
        "method": "rdm",
        "guaranteed": True,
        "complete": calibration.complete,
        "rounds": narrowing.passes,
        "seconds": round(calibration.seconds, 3),
        "times": len(calibration.series.times),
        "assumptions": calibration.assumptions,
        "warnings": calibration.warnings,
        "phases": {"doubted": len(elements), "proved": sum(len(each.possible) == 1 for each in elements)},
        "parameters": {"doubted": len(narrowing.given), "narrowed": len(narrowing.narrowed)},
        "findings": [dict(zip(FINDING_COLUMNS, row, strict=True)) for row in finding_rows(calibration)],
        "rests_on": calibration.proviso,
        "set_aside": [address._asdict() for address in calibration.set_aside],
        "times_set_aside": calibration.times_set_aside,
    }
    if calibration.status == "contradictory":
        summary["suspects"] = [each.address._asdict() for each in calibration.findings]
    return summary
