"""What an estimate gives back."""

from functools import cached_property
from typing import Any

import pandas as pd

from rdm_pyomo.analysis.findings import Findings
from rdm_pyomo.grid.measurement import Address


class Result:
    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self.rounds = findings.outcome.rounds

    @cached_property
    def bounds(self) -> pd.DataFrame:
        outcome = self._findings.outcome
        table = pd.DataFrame(outcome.problem.wanted, columns=Address._fields).astype({"terminal": "Int64"})
        return table.assign(lower=outcome.bounds.lo, upper=outcome.bounds.hi)

    @property
    def model(self) -> Any:
        return self.rounds[-1].model
