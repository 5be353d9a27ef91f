"""What summary.json holds."""

import json
import math
from collections.abc import Iterable
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from rdm_pyomo.estimation.fixed_point import de_energised
from rdm_pyomo.estimation.limits.verdicts import Verdicts, tally
from rdm_pyomo.estimation.switching import Switched
from rdm_pyomo.problem.meters import Meter
from rdm_pyomo.report import tables
from rdm_pyomo.report.change import change_summary, compare
from rdm_pyomo.report.meters import METER_COLUMNS, meter_rows
from rdm_pyomo.report.network import network_findings, switch_summary

if TYPE_CHECKING:
    from rdm_pyomo.analysis.findings import Findings

FORMAT_VERSION = 1


def summary_of(findings: "Findings", verdicts: Verdicts | None = None) -> dict[str, Any]:
    """The contents of a snapshot's summary.json. An entry that does not apply to the run is left out."""
    outcome = findings.outcome
    summary: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "scenario": outcome.problem.scenario.name,
        "status": findings.status,
        "method": outcome.method,
        "guaranteed": outcome.guaranteed,
        "complete": outcome.complete,
        "point": findings.point is not None,
        "rounds": len(outcome.rounds),
        "solves": outcome.rounds[-1].solves if outcome.rounds else 0,
        "seconds": round(outcome.seconds, 3),
        "assumptions": outcome.assumptions,
        "warnings": outcome.warnings,
        "de_energised": outcome.dead if isinstance(outcome, Switched) else de_energised(outcome.problem),
        "network": network_findings(outcome),
        "widths": [
            {"round": each.number, "voltage_width": each.voltage_width, "ratio": each.ratio}
            for each in outcome.rounds
        ],
    }
    if isinstance(outcome, Switched):
        summary["switches"] = switch_summary(outcome) | {"maybe_de_energised": outcome.maybe_dead}
    if verdicts:
        summary["verdicts"] = {
            "v_min": verdicts.limits.v_min,
            "v_max": verdicts.limits.v_max,
            "voltage": tally(verdicts.voltages),
            "loading": tally(verdicts.loadings),
            "unrated": verdicts.unrated,
            "unselected": verdicts.unselected,
            "of_means": verdicts.of_means,
            "resting_on_unstated": sum(bool(item.rests_on) for item in verdicts.items),
        }
    if comparison := compare(outcome, verdicts):
        summary["change"] = change_summary(comparison)
    if found := findings.tightness:
        summary["tightness"] = {name: getattr(found, name) for name in ("quantity", "excess", "sentence")}
    if blame := outcome.blame:
        summary["tolerate"] = blame.most
        summary["wrong_meters"] = _objects(METER_COLUMNS, meter_rows(findings))
        if findings.point:
            summary["point_without"] = _objects(Meter._fields, findings.point.without)
    if placement := findings.placement:
        summary["placement"] = asdict(placement.plan) | {
            "width": placement.now.width,
            "undecided": placement.now.undecided,
            "meters": _objects(tables.PLACEMENT_COLUMNS, tables.placement_rows(placement)),
            "notes": placement.notes,
        }
    if findings.diagnosis:
        summary["diagnosis"] = findings.diagnosis.sentences
        summary["cause"] = findings.diagnosis.cause.kind
        summary["suspects"] = _objects(tables.SUSPECT_COLUMNS, tables.suspect_rows(findings))
        for key, rows in (("conflict", findings.diagnosis.conflict), ("set_aside", findings.set_aside)):
            summary[key] = _objects(tables.MEASUREMENT_COLUMNS, map(tables.measurement_row, rows))
    return summary


def _objects(columns: tables.Row, rows: Iterable[tables.Row]) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in rows]


def json_text(summary: dict[str, Any]) -> str:
    return json.dumps(strict(summary), indent=2, allow_nan=False) + "\n"


def strict(value: Any) -> Any:
    """A copy with None for each number that is not finite, since strict JSON has no such numbers."""
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
