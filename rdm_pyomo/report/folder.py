"""The result folder of one snapshot."""

import csv
import json
from pathlib import Path
from typing import TYPE_CHECKING

from rdm_pyomo.report.atomic import replacing

if TYPE_CHECKING:
    from rdm_pyomo.analysis.findings import Findings

FORMAT_VERSION = 1


def write_results(folder: Path, findings: "Findings") -> None:
    outcome = findings.outcome
    if outcome.box:
        with replacing(folder / "bounds.csv") as stream:
            writer = csv.writer(stream, lineterminator="\n")
            writer.writerow(("element", "terminal", "phase", "quantity", "lower", "upper"))
            rows = zip(
                outcome.problem.wanted, outcome.bounds.lo.tolist(), outcome.bounds.hi.tolist(), strict=True
            )
            writer.writerows((*address, lower, upper) for address, lower, upper in rows)
    summary = {
        "format_version": FORMAT_VERSION,
        "status": findings.status,
        "method": outcome.method,
        "guaranteed": outcome.guaranteed,
        "rounds": len(outcome.rounds),
        "solves": outcome.rounds[-1].solves if outcome.rounds else 0,
        "seconds": outcome.seconds,
        "assumptions": outcome.assumptions,
        "warnings": outcome.warnings,
    }
    with replacing(folder / "summary.json") as stream:
        json.dump(summary, stream, indent=2)
