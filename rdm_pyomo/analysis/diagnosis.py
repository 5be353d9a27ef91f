"""Which meter is wrong?"""

from dataclasses import dataclass

import numpy as np

from rdm_pyomo.analysis.kinds import Kind, kind_of
from rdm_pyomo.grid.measurement import Measurement
from rdm_pyomo.methods.outcome import Outcome


@dataclass(frozen=True)
class Suspect:
    row: Measurement
    kind: Kind
    widening: float  # in the quantity's unit
    hint: str | None = None


@dataclass(frozen=True)
class Diagnosis:
    suspects: list[Suspect]  # likeliest first
    conflict: list[Measurement]
    sentences: list[str]


def diagnose(outcome: Outcome) -> Diagnosis:
    assert outcome.evidence
    entries, weights = outcome.evidence
    rows = [row for rows in outcome.problem.rows_of(entries[np.argsort(-weights)]) for row in rows]
    return Diagnosis([Suspect(row, kind_of(row), 0.0) for row in rows[:5]], rows[:12], [])
