"""One snapshot's findings, with the verdicts and other results that the summary and the report share."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from rdm_pyomo.analysis.diagnosis.influence import Contribution, contributions
from rdm_pyomo.analysis.findings import Findings
from rdm_pyomo.analysis.shrinkage import Narrowed, shrinkage
from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.limits.verdicts import Verdicts, judge
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.scenario import VoltageLimits
from rdm_pyomo.problem.meters import all_trusted
from rdm_pyomo.report.change import Comparison, compare


class Explanation(NamedTuple):
    """A bound, and the rows whose tolerances make it as wide as it is."""

    address: Address
    lower: float
    upper: float
    contributions: list[Contribution]


@dataclass(frozen=True, eq=False)
class Snapshot:
    """What is shown of one snapshot. Each part is worked out once, when it is first needed."""

    findings: Findings
    limits: VoltageLimits | None = None  # the scenario's unless set
    explained: list[Explanation] = field(default_factory=list)  # at the user's request

    @cached_property
    def verdicts(self) -> Verdicts | None:
        outcome = self.findings.outcome
        return judge(outcome, self.limits) if outcome.box else None

    @cached_property
    def shrinkage(self) -> list[Narrowed]:
        outcome = self.findings.outcome
        return shrinkage(outcome.before or outcome) if outcome.box else []

    @cached_property
    def comparison(self) -> Comparison | None:
        """The verdicts before and after the change, if there is one."""
        return compare(self.findings.outcome, self.verdicts)


def explain(findings: Findings, addresses: list[Address]) -> list[Explanation]:
    """Explain the width of each address's bound.

    Raises:
        InputError: The bounds are of the state after a change, or allow for faulty meters.
    """
    outcome = findings.outcome
    if not addresses:
        return []
    if outcome.before:
        raise InputError("only today's bounds can be explained, and these are of the state after a change")
    all_trusted(outcome.problem.scenario, "explaining a width")
    bounds = outcome.bounds_of(addresses)
    rows = zip(
        addresses, bounds.lo.tolist(), bounds.hi.tolist(), contributions(outcome, addresses), strict=True
    )
    return [Explanation(*row) for row in rows]
