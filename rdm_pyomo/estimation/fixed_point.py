"""The innermost contractor: the paper's rounds on one network, until the bounds stop shrinking.

Two defaults can prove too narrow during the rounds: the prior, and the voltage that a generator is taken to
hold. A default never overrules a reading, so they are then widened and the rounds start again.
"""

import pkgutil
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.estimation.corners import corner_flows
from rdm_pyomo.estimation.holding import Holding, held_addresses
from rdm_pyomo.estimation.hook import UnpreparedQuantity, apply_hook
from rdm_pyomo.estimation.loop import Round, contract
from rdm_pyomo.estimation.names import METHODS
from rdm_pyomo.estimation.operating import ASSUMPTION as OPERATING
from rdm_pyomo.estimation.operating import operating_bounds
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.estimation.task import Contractor, Task
from rdm_pyomo.estimation.weak import collapse_warning
from rdm_pyomo.grid.addresses import bus_nodes
from rdm_pyomo.grid.measurement import Measurement
from rdm_pyomo.grid.network import element_name, phase_name
from rdm_pyomo.grid.topology import Node
from rdm_pyomo.linear.enclosure import starting_box
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.methods.rdm.contractor import instance_for
from rdm_pyomo.problem.box import Box, Contradiction, Evidence
from rdm_pyomo.problem.meters import Blame
from rdm_pyomo.problem.problem import Problem
from rdm_pyomo.problem.rows import Rows
from rdm_pyomo.wording import Assumption, Sentence, count

_CONSTRAINED = Assumption("The constraints added through `constrain` hold.")


def fixed_point(task: Task) -> Outcome:
    """For a scenario in which every switch and phase is known."""
    defaults = _Defaults(task)
    while True:
        try:
            attempt = _Attempt(task, defaults.problem())
            if not defaults.widen_after(attempt.problem, attempt.box):
                if defaults.reach == 1:
                    attempt.keep_to_operating_states()
                return attempt.outcome(defaults.reach)
        except UnpreparedQuantity as missing:  # the user's constraint names a quantity that nothing else does
            defaults.addresses.append(missing.address)


def first_round(task: Task) -> Outcome:
    """The wide bounds of one round. They are enough to search for a point within."""
    problem, box, evidence = _Defaults(task).problem(), None, None
    try:
        box = method_for(task, problem).contract(starting_box(problem))
    except Contradiction as contradiction:
        evidence = contradiction.evidence
    return Outcome(problem, task.request.method, True, box, evidence, [], task.budget.elapsed, False)


def proving_contradictions(inner: Contractor, task: Task) -> Outcome:
    """If a local solver meets no feasible point, that proves nothing, so `rdm` looks for a proof."""
    local = inner(task)
    if not local.attained or local.attained.points:
        return local
    proved = inner(task.asking(method="rdm"))
    return local if proved.box else replace(proved, method=local.method, guaranteed=local.guaranteed)


def one_more_round(
    task: Task, earlier: Outcome, readings: Sequence[Measurement], centre: Complexes
) -> Outcome:
    """One round is enough after a finished estimate, since its remainders are small already."""
    assert earlier.box
    problem = earlier.problem.believing(readings).aimed_at(task.request.selection, centre)
    added, method = Rows(problem.quantities, readings), method_for(task, problem)
    try:
        box = method.finish(method.contract(earlier.box.narrowed(added.entries, added.values)))
    except Contradiction as contradiction:
        return replace(earlier, problem=problem, box=None, evidence=contradiction.evidence)
    return replace(earlier, problem=problem, box=box)


def model_within(task: Task, problem: Problem, box: Box) -> Any:
    """The Pyomo instance of a round that starts from bounds which are already proved."""
    if task.request.method == "rdm":
        return instance_for(problem, box)
    method = method_for(replace(task, budget=Budget()), problem)
    proved = method.contract(box)
    return method.model(proved)


def method_for(task: Task, problem: Problem) -> Any:
    """The object that carries out the rounds of the requested method."""
    request, method = task.request, METHODS[task.request.method]
    build = pkgutil.resolve_name(
        f"rdm_pyomo.methods.{method.tolerant if problem.doubted else method.contractor}"
    )
    if method.starts_from:
        first = method_for(task.asking(method=method.starts_from), problem)
        return build(problem, task.budget, partial(contract, problem, first, task.budget, []))
    hooks = [partial(apply_hook, request.constrain, problem)] if request.constrain else []
    return build(problem, task.budget, *hooks, **({"solver": request.solver} if request.solver else {}))


class _Defaults:
    """The defaults of one snapshot, widened as far as the attempts so far have called for."""

    def __init__(self, task: Task) -> None:
        self._task, self._feeder = task, task.networks.of(task.scenario)
        self._published_prior = METHODS[task.request.method].published_prior
        self._corners: list[Complexes] = []
        self._holding: Holding | None = None
        self._is_holding_known = False
        #: those to prepare, beyond the reported and the measured
        self.addresses = held_addresses(task.scenario.network)
        #: below 1 if a corner of the inputs' rows was tried, and had no power flow
        self.reach = 1.0

    def problem(self) -> Problem:
        task, holding, change = self._task, self._holding, self._task.request.change
        tells_legs_apart = task.request.constrain or (change and change.replaces_powers)
        problem = Problem(
            task.scenario,
            self._feeder,
            task.request.selection,
            self._published_prior,
            self._corners,
            holding.defaults if holding else ([], []),
            pooled=not tells_legs_apart,
            also=self.addresses,
            must_solve=not task.is_one_case,
        )
        problem.warnings += holding.warnings if holding else []
        if self._is_holding_known:
            return problem
        self._holding, self._is_holding_known = Holding.of(problem), True
        return self.problem() if self._holding else problem

    def widen_after(self, problem: Problem, box: Box | None) -> bool:
        """Whether anything was widened after these bounds, or a contradiction. The least change is first."""
        holding, why = self._holding, "the readings contradict it"
        # Where meters may be faulty, a conflict with a set voltage would be blamed on a meter. So the set
        # voltage is tried against all the readings together.
        is_untried = box and holding and holding.can_give_way and problem.doubted
        if is_untried and not _Attempt(self._task, problem.believing(problem.doubted)).box:
            box, why = None, "the readings contradict it or each other"
        return bool(
            (holding and holding.loosen(box))
            or self._widen_prior(problem, box)
            or (holding and not box and holding.give_up(why))
        )

    def _widen_prior(self, problem: Problem, box: Box | None) -> bool:
        """Once. Bounds are kept if they rest on the published prior, or there is no time to start again."""
        budget = self._task.budget

        def must_keep() -> bool:
            return box is not None and (self._published_prior or budget.remaining <= 2 * budget.elapsed)

        if self._corners or must_keep():
            return False
        voltages = problem.resting(box) if box else problem.prior.phasors
        corners, self.reach = corner_flows(problem, voltages, (self._holding or problem).power_flow, budget)
        if corners and not must_keep() and problem.prior_needs_widening(corners):
            self._corners = corners
        return bool(self._corners)


class _Attempt:
    """The rounds on one problem. They end in a box, or in the evidence of a contradiction."""

    def __init__(self, task: Task, problem: Problem) -> None:
        self._task, self.problem = task, problem
        self._rounds: list[Round] = []
        self._assumptions = [*problem.assumptions, *[_CONSTRAINED] * bool(task.request.constrain)]
        self.box: Box | None = None
        self._evidence: Evidence | None = None
        try:
            self._method = method_for(task, problem)
            self.box = contract(problem, self._method, task.budget, self._rounds)
        except Contradiction as contradiction:
            self._evidence = contradiction.evidence

    def keep_to_operating_states(self) -> None:
        """Leave out collapsed states, under an assumption, where the prior alone cannot."""
        problem, budget, rounds = self.problem, self._task.budget, list(self._rounds)
        if not self.box or self._task.request.method != "rdm" or problem.doubted or problem.is_overloaded:
            return
        contract_from = partial(contract, problem, self._method, budget, rounds)
        if narrower := operating_bounds(problem, self.box, budget, contract_from):
            self.box, self._rounds = narrower, rounds
            self._assumptions.append(OPERATING)

    def outcome(self, reach: float) -> Outcome:
        """`reach` is the share of the way to a corner of the rows up to which power flows were found."""
        problem, box, request, budget = self.problem, self.box, self._task.request, self._task.budget
        guaranteed, tolerate = METHODS[request.method].guaranteed, problem.scenario.tolerate
        warnings = [*problem.warnings, *dead_parts(problem)]
        blame = None
        if box:
            warnings += self._why_wider(box, guaranteed, reach)
            if problem.doubted or not guaranteed:
                warnings += self._method.warnings
            if tolerate:
                blame = self._method.blame if problem.doubted else Blame(tolerate, [[]])
        if not guaranteed:
            caution = "are not guaranteed: a local solver can miss feasible states."
            warnings.insert(0, f"The bounds of {request.method} {caution}")
        return Outcome(
            problem if box else problem.unpooled(),
            request.method,
            guaranteed,
            box,
            self._evidence,
            self._rounds,
            budget.elapsed,
            not budget.cut_short,
            self._assumptions,
            warnings,
            attained=None if guaranteed else self._method.attained,
            constrained=bool(request.constrain),
            blame=blame,
        )

    def _why_wider(self, box: Box, guaranteed: bool, reach: float) -> Iterator[str]:
        problem, budget = self.problem, self._task.budget
        if budget.cut_short:
            valid = "valid, but " * guaranteed
            yield f"{budget.why_stopped}. The bounds are {valid}wider than a full run would make them."
        if budget.failed_solves:
            yield (
                f"{count(budget.failed_solves, 'solve')} of {budget.simplex_solves:,} failed. "
                "The bounds are valid, but some are wider than they could be."
            )
        if len(resting := problem.resting(box)):
            states = problem.quantities.phasors.value[resting].indices
            yield Sentence(
                "The voltage bounds at {} still rest on the prior, not on the measurements: "
                "they hold only if the prior does.",
                (problem.equations.labels[state][0] for state in states),
            )
            if reach < 1 and not problem.is_overloaded:
                yield collapse_warning(reach)
        if problem.is_overloaded:
            yield (
                "No power flow was found for the middle of the loads' ranges: the network seems unable to "
                "carry them. That proves nothing about lighter loads, so the prior reaches down to the "
                "point of voltage collapse."
            )


def de_energised(problem: Problem) -> list[str]:
    """The buses, or single nodes, that no source reaches."""
    names = []
    for bus, numbers in bus_nodes(problem.scenario.network).items():
        dead = [phase_name(number) for number in numbers if Node(bus, number) not in problem.equations.nodes]
        if len(dead) == len(numbers):
            names.append(f"bus.{bus}")
        elif dead:
            names.append(f"bus.{bus} ({', '.join(dead)})")
    return names


def dead_parts(problem: Problem) -> list[str]:
    """Warnings about the buses and legs that no source reaches."""
    supplied = {*problem.equations.legs, *problem.equations.passive_legs}
    legs = (element_name(leg) for leg in problem.scenario.network.legs if leg not in supplied)
    return [
        *Sentence.about(de_energised(problem), "De-energised, so given no voltage bounds: {}."),
        *Sentence.about(legs, "De-energised, so given a power of zero: {}."),
    ]
