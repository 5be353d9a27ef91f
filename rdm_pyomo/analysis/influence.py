"""Which rows' tolerances make a bound as wide as it is."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rdm_pyomo.analysis.kinds import Kind, kind_of
from rdm_pyomo.errors import Place
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.lp.highs import Session
from rdm_pyomo.methods.condensed import Condensed
from rdm_pyomo.methods.outcome import Outcome


@dataclass(frozen=True)
class Contribution:
    address: Address
    place: Place | None
    kind: Kind
    share: float


def contributions(outcome: Outcome, addresses: Sequence[Address]) -> list[list[Contribution]]:
    assert outcome.box
    problem, found = outcome.problem, []
    with np.errstate(all="ignore"):
        lp = Condensed(problem, outcome.box, problem.solved, None)
        session = Session(lp.instance)
        for costs in lp.forms(problem.quantities.locate(addresses)[0]).slopes:
            solution = session.minimise(costs, 10)
            entries, weights = lp.evidence(solution[1] if solution else np.zeros(len(lp.meters)), costs)
            shares = [
                Contribution(rows[0].address, rows[0].place, kind_of(rows[0]), float(weight / weights.sum()))
                for rows, weight in zip(problem.rows_of(entries), weights, strict=True)
                if weight > 0
            ]
            found.append(sorted(shares, key=lambda each: -each.share))
    return found
