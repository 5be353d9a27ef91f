"""The combinator that bounds the state after a change, given a contractor for the state before it."""

from dataclasses import replace
from functools import partial

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Interval
from rdm_pyomo.errors import InputError, NoPowerFlowError
from rdm_pyomo.estimation.changes.changed import NO_POWER_FLOW, Changed, changed_problem, selection_after
from rdm_pyomo.estimation.changes.link import Link
from rdm_pyomo.estimation.changes.linked import Linked
from rdm_pyomo.estimation.changes.model import BothNetworks
from rdm_pyomo.estimation.changes.today import Today
from rdm_pyomo.estimation.corners import corner_flows
from rdm_pyomo.estimation.loop import Round
from rdm_pyomo.estimation.loss_and_unbalance import tightened
from rdm_pyomo.estimation.operating import ASSUMPTION as OPERATING
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.estimation.task import Contractor, Request, Task
from rdm_pyomo.grid.coefficients import Coefficients
from rdm_pyomo.grid.quantities import Part
from rdm_pyomo.linear.columns import Columns
from rdm_pyomo.linear.condensation import Condensation
from rdm_pyomo.linear.enclosure import starting_box
from rdm_pyomo.linear.linearisation import Linearisation
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.certificate import lower_bounds
from rdm_pyomo.lp.program import Program
from rdm_pyomo.lp.targets import Targets
from rdm_pyomo.methods.rdm.contractor import closing_targets, without_zeros
from rdm_pyomo.methods.rdm.gaps import gaps_for
from rdm_pyomo.methods.rdm.sectors import Sectors
from rdm_pyomo.methods.rdm.step import GRACE_SECONDS, narrowed_by
from rdm_pyomo.problem.box import Box, Contradiction, reconcile
from rdm_pyomo.problem.problem import Problem

_TODAYS_SHARE = 0.5  # of a time limit
_MAY_COLLAPSE = (
    "The network may be unable to carry the change: no power flow was found for some powers and EMFs within "
    "today's bounds. The bounds hold only if the voltage does not collapse."
)


def with_change(inner: Contractor, task: Task) -> Outcome:
    """Bounds on the state after the request's change. If today's readings contradict, that outcome instead.

    Raises:
        InputError: The change leaves a bus with no supply, or leaves no power flow.
    """
    if not task.request.change:
        return inner(task)
    with task.budget.portion(_TODAYS_SHARE):
        before = inner(task)
    if not before.box:
        return before
    try:
        today = Today(task, before)
    except Contradiction as contradiction:
        return replace(before, problem=before.problem.unpooled(), box=None, evidence=contradiction.evidence)
    try:
        return _after(inner, task, before, today, changed_problem(task, before))
    except (Contradiction, NoPowerFlowError):
        # Neither says anything against today's readings, or against this state of the switches.
        raise InputError(NO_POWER_FLOW) from None


def _after(inner: Contractor, task: Task, before: Outcome, today: Today, changed: Changed) -> Outcome:
    budget, problem, link = task.budget, changed.problem, Link(today.problem, changed)
    assumptions, warnings = [*before.assumptions, *changed.assumptions], list(before.warnings)
    centre = problem.power_flow(link.inputs_after(today.centre, link.sizes.mid))

    budget.begin("the change")
    linked = Linked(today, link, starting_box(problem), link.sizes.mid, centre)
    enclosure = linked.enclose(link.sizes)
    if enclosure.rests_on_prior:
        # A heavily loaded network needs the whole method to leave its prior, even without today's meters.
        request = Request(selection=selection_after(task, today.problem))
        unlinked = inner(replace(task, scenario=problem.scenario, request=request))
        if not unlinked.box:
            raise InputError(NO_POWER_FLOW)
        problem = unlinked.problem
        assumptions += [OPERATING] * (OPERATING in unlinked.assumptions and OPERATING not in assumptions)
        warnings += [_MAY_COLLAPSE] * _may_collapse(problem, budget)
        warnings += [f"After the change: {each}" for each in unlinked.warnings if each not in warnings]
        link = Link(today.problem, replace(changed, problem=problem))
        linked = Linked(today, link, unlinked.box, link.sizes.mid, centre)
        enclosure = linked.enclose(link.sizes)

    budget.begin("closing pass after the change")
    box = linked.narrowed(enclosure.shifts)
    columns = linked.columns(linked.remainders(enclosure.shifts, link.sizes), link.sizes)
    proved = _ClosingPass(today, problem, linked.linearisation, box, columns).bound(box)
    both = BothNetworks(today.recipe, problem, box, centre, columns)
    proved = tightened(task, problem, proved, lambda: both.lps()[1])

    leg_voltages = proved.magnitude[problem.quantities.voltage[problem.quantities.legs]]
    width = float(leg_voltages.width.sum()) / max(len(leg_voltages), 1)
    number, ratio = len(before.rounds) + 1, before.rounds[-1].ratio
    last = Round(number, width, ratio, budget.solves, budget.elapsed, partial(both.instance), proved)
    if budget.cut_short and before.complete:
        warnings.append(
            f"{budget.why_stopped}. The bounds are valid, but wider than a full run would make them."
        )
    return replace(
        before,
        problem=problem,
        box=proved,
        rounds=[*before.rounds, last],
        seconds=budget.elapsed,
        complete=not budget.cut_short,
        assumptions=assumptions,
        warnings=warnings,
        before=before,
        change=task.request.change,
    )


def _may_collapse(problem: Problem, budget: Budget) -> bool:
    """Whether some extreme mix of the changed network's powers and EMFs seems to have no power flow."""
    return corner_flows(problem, problem.prior.phasors, problem.power_flow, budget).reach < 1


class _ClosingPass:
    """Bounds the changed network's wanted quantities over today's LP, zone by zone as `rdm` does.

    The first of the `columns` are the changed network's own. No constraint holds them, so each target's part
    in them is bounded by itself.
    """

    def __init__(
        self, today: Today, problem: Problem, linearisation: Linearisation, box: Box, columns: Columns
    ) -> None:
        self._today, self._problem, self._linearisation = today, problem, linearisation
        self._condensation = Condensation(problem, linearisation, box, columns)
        self._own = len(columns) - len(today.lp.columns)

    def bound(self, box: Box) -> Box:
        problem, quantities, gaps = self._problem, self._problem.quantities, gaps_for(self._today.problem)
        targets = without_zeros(box, closing_targets(problem)).without(problem.inputs)
        is_polar = np.isin(targets.part, (Part.MAGNITUDE, Part.ANGLE))
        is_voltage = is_polar & ~np.isin(targets.index, quantities.current)
        each_gap = gaps.closing(box, targets, is_voltage)
        has_time_limit = self._today.budget.remaining < np.inf
        for batch in (is_voltage, ~is_voltage) if has_time_limit else (slice(None),):
            linear = self._ranges(self._linearisation.weights(targets[batch]), each_gap[batch])
            box = narrowed_by(self._linearisation, box, targets[batch], linear)
        sectors = Sectors(box, problem.targets.indices(Part.MAGNITUDE), gaps.others)
        if not len(sectors.phasors):
            return box
        weights = sectors.weights(quantities.phasor_count)
        ranges = self._ranges(weights, np.full(len(sectors.phasors), gaps.others))
        return reconcile(sectors.narrow(box, ranges), quantities)

    def _ranges(self, weights: Coefficients, gaps: Floats) -> Interval:
        """Of weighted sums of the phasors' parts; unbounded for those that time ran out on."""
        budget, own = self._today.budget, self._own
        lower, upper = np.full(len(gaps), -np.inf), np.full(len(gaps), np.inf)
        budget.expect(len(gaps))
        for block in self._condensation.blocks(weights):
            if budget.spent(GRACE_SECONDS):
                break
            targets, constant = self._condensation.targets(weights[block.targets], block.zone)
            constant += _unconstrained(_among(targets, 0, own))
            todays = _among(targets, own, own + len(self._today.lp.columns))
            ranges = self._today.ranges(todays, gaps[block.targets], constant.width * gaps[block.targets])
            ranges += constant
            lower[block.targets], upper[block.targets] = ranges.lo, ranges.hi
            budget.advance(len(block.targets))
        return Interval(lower, upper)


def _among(targets: Targets, first: int, end: int) -> Targets:
    """The part of each target that is in the α from `first` up to `end`."""
    is_among = (first <= targets.local) & (targets.local < end)
    weights = targets.weights[:, np.append(np.ones(len(targets.shared), bool), is_among)]
    return Targets(weights, targets.shared[:, first:end], targets.local[is_among] - first)


def _unconstrained(targets: Targets) -> Interval:
    """The range of each target when every α may be anywhere from 0 to 1."""
    free = Program(np.empty((0, targets.shared.shape[1])), Interval.of([]))
    least, negated = np.split(
        lower_bounds(free, targets.with_negatives(), np.empty((2 * len(targets), 0))), 2
    )
    return Interval(least, -negated)
