"""One snapshot from start to end: the estimate, and the diagnosis if the measurements contradict."""

from dataclasses import dataclass, field

from rdm_pyomo.analysis.diagnosis import Diagnosis, diagnose
from rdm_pyomo.analysis.request import Request
from rdm_pyomo.grid.measurement import Measurement
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.lp.budget import Budget, Progress
from rdm_pyomo.methods.estimator import run
from rdm_pyomo.methods.outcome import Outcome
from rdm_pyomo.methods.problem import Feeder


@dataclass(frozen=True, eq=False)
class Findings:
    outcome: Outcome
    diagnosis: Diagnosis | None = None
    set_aside: list[Measurement] = field(default_factory=list)

    @property
    def status(self) -> str:
        return "ok" if self.outcome.box else "contradictory"


def examine(
    scenario: Scenario, request: Request, feeder: Feeder | None = None, progress: Progress | None = None
) -> Findings:
    budget = Budget(request.time_limit, progress)
    outcome = run(
        scenario,
        request.method,
        feeder=feeder,
        selection=request.selection,
        budget=budget,
        constrain=request.constrain,
    )
    return Findings(outcome, None if outcome.box else diagnose(outcome))
