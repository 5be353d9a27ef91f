"""Finds the *conflict*: a small set of rows that cannot all hold.

The multipliers of the best fit weight the linearised conditions so that their sum is an impossible inequality
(a Farkas certificate). The amount by which it fails is its *gap*. The rows with the greatest weights are the
conflict.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from rdm_pyomo.analysis.diagnosis.causes import Causes
from rdm_pyomo.analysis.diagnosis.conditions import Conditions, kind_of
from rdm_pyomo.analysis.diagnosis.repairs import Repair
from rdm_pyomo.analysis.diagnosis.tangent import Clock, FittedState, Tangent, prices
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.grid.measurement import Measurement
from rdm_pyomo.grid.quantities import Part
from rdm_pyomo.lp.elastic import Unsolved
from rdm_pyomo.problem.box import Contradiction, Evidence
from rdm_pyomo.problem.problem import Problem
from rdm_pyomo.wording import count, listing

_LISTED = 12


class Conflict(NamedTuple):
    rows: list[Measurement]
    sentences: list[str]


def find_conflict(outcome: Outcome, causes: Causes, misfit: FittedState | None, clock: Clock) -> Conflict:
    """The rows that cannot all hold, with sentences that explain them.

    If there are several faults, it is the conflict that the first one causes. It has no rows if none can be
    singled out.
    """
    assert outcome.evidence
    conditions = causes.conditions
    conflict = _plain_conflict(conditions)
    repair = causes.prior or causes.load_level or next(iter(causes.rows), None)
    if not conflict and repair and (proof := _certificate(conditions, repair, clock) or misfit):
        conflict = _certified_conflict(conditions, proof)
    return (
        conflict
        if conflict and conflict.rows
        else Conflict(_evident_rows(outcome.problem, outcome.evidence), [])
    )


def _plain_conflict(conditions: Conditions) -> Conflict | None:
    """A conflict that needs no power flow to see, such as two readings of one quantity that disagree."""
    problem = conditions.problem
    try:
        measured = problem.rows.box
    except Contradiction as proof:
        entry = proof.evidence.entries[:1]
        rows = problem.rows.of(entry)[0]
        lowest, highest = min(rows, key=lambda row: row.upper), max(rows, key=lambda row: row.lower)
        if entry.part[0] == Part.MAGNITUDE and lowest.upper < 0:
            return Conflict([lowest], [f"{lowest.address} is a magnitude, so it cannot be negative."])
        if entry.part[0] != Part.ANGLE and len({row.address for row in rows}) == 1:
            rows = [row for row in rows if row is lowest or row is highest]
        names = listing(dict.fromkeys(row.address for row in rows))
        if len(rows) == 1 or problem.quantities.is_dead(rows[0].address):
            return Conflict(rows, [f"The network as described rules out the reading of {names}."])
        return Conflict(rows, [f"The rows for {names} bound one quantity, and have no value in common."])
    try:
        measured.narrowed(conditions.entries[conditions.prior], conditions.values[conditions.prior])
    except Contradiction as proof:
        rows = _evident_rows(problem, proof.evidence)
        names = listing(dict.fromkeys(row.address for row in rows))
        return Conflict(
            rows[:_LISTED], [f"The proof depends on the prior, which excludes the reading of {names}."]
        )
    return None


def _certificate(conditions: Conditions, repair: Repair, clock: Clock) -> FittedState | None:
    """A fit whose multipliers show the fault that a repair blames, while any other faults are excused."""
    row, attempts = repair.row, [repair.others]
    if row >= 0 and conditions.at(repair.fit.state)[row] * conditions.values.mid[row] < 0:
        # A current's magnitude cannot tell a flow's direction, though its linearisation can.
        currents = [k for k, other in enumerate(conditions.problem.rows) if other.address.quantity == "i"]
        attempts.insert(0, np.union1d(repair.others, np.array(currents, np.intp)))
    with suppress(Unsolved):
        tangent = Tangent(conditions, repair.fit.state, clock, repair.fit)
        for excused in attempts:
            fit = tangent.fit(prices(conditions, excused))
            if fit.unexplained(excused) and fit.gap > 0:
                return fit
    return None


def _certified_conflict(conditions: Conditions, misfit: FittedState) -> Conflict:
    """The rows that a certificate needs, heaviest first.

    The lightest rows are left out, as long as they could all be off by their whole size and still not close
    the certificate's gap.
    """
    rows, weights = conditions.problem.rows, np.abs(misfit.multipliers[: len(conditions)])
    order = np.argsort(weights, kind="stable")
    is_spare = np.cumsum(weights[order]) < min(misfit.gap, weights[order[:-1]].sum() / 2)
    needed = order[~is_spare & (weights[order] > 0)][::-1]
    found, sentences = [rows[number] for number in needed if number < len(rows)], []
    if rest := found[_LISTED:]:
        guesses = sum(kind_of(row) == "pseudo-measurement" for row in rest)
        among = f" ({count(guesses, 'pseudo-measurement')})" if guesses else ""
        sentences.append(f"The conflict also involves {count(len(rest), 'less important row')}{among}.")
    if len(found) < len(needed):
        sentences.append("The conflict depends on the prior: these rows would take a voltage outside it.")
    return Conflict(found[:_LISTED], sentences)


def _evident_rows(problem: Problem, evidence: Evidence) -> list[Measurement]:
    """The rows that the estimator's own proof names, heaviest first."""
    order = np.argsort(-evidence.weights, kind="stable")[: np.count_nonzero(evidence.weights)]
    return [row for rows in problem.rows.of(evidence.entries[order]) for row in rows][:_LISTED]
