"""The capacity at one time: the least over every case that the readings allow, such as a switch's states."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from rdm_pyomo.analysis.capacity import results
from rdm_pyomo.analysis.capacity.flows import LARGEST_KW
from rdm_pyomo.analysis.capacity.limits import KeptLimits, Limit
from rdm_pyomo.analysis.capacity.plan import CapacityPlan
from rdm_pyomo.analysis.capacity.proof import Prover
from rdm_pyomo.analysis.capacity.results import SiteCapacity, SnapshotCapacity
from rdm_pyomo.analysis.capacity.search import Proved, safe_size
from rdm_pyomo.analysis.capacity.sites import Connections, HostingSite, find_sites
from rdm_pyomo.arithmetic.context import numerics
from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.changes.changed import changed_problem, supplies_after
from rdm_pyomo.estimation.changes.today import Today
from rdm_pyomo.estimation.estimator import SnapshotEstimator
from rdm_pyomo.estimation.limits.verdicts import UNDECIDED, VIOLATED
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.estimation.point import Point, find_point
from rdm_pyomo.estimation.task import Task
from rdm_pyomo.estimation.union import Union
from rdm_pyomo.grid.measurement import CONNECTED
from rdm_pyomo.grid.network import Network, element_name
from rdm_pyomo.grid.selection import Selection
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.problem.box import Contradiction
from rdm_pyomo.wording import Sentence

_ESTIMATE_SHARE = 0.5  # of a time limit
_SITES_AT_ONCE = 160  # in one changed network; each has legs of its own there
_STEPS_PER_KW = 1000  # of the reported figures
_UNFINISHED = Proved(0.0, None, False)


class _Case(NamedTuple):
    """What was found in one case."""

    proved: dict[HostingSite, Proved]  # for each site that has a supply
    likely: dict[HostingSite, float]
    broken: dict[Limit, str]
    assumptions: list[str]


def snapshot_capacity(estimator: SnapshotEstimator, plan: CapacityPlan, budget: Budget) -> SnapshotCapacity:
    """Estimate today's state, and then prove each site's capacity in each case that is not ruled out.

    Raises:
        InputError: No site has a supply, or the request's change cannot be made.
    """
    network, outcomes = estimator.scenario.network, list[Outcome]()
    sites = find_sites(network, plan)
    request = replace(estimator.request, selection=_least_needed(network, sites), on_case=outcomes.append)
    with numerics(), budget.catching_interrupt():
        with budget.portion(_ESTIMATE_SHARE):
            estimate = estimator.fork(request=request).bound(budget)
        if not estimate.box:
            return SnapshotCapacity()
        cases: list[_Case] = []
        if isinstance(estimate, Union) and not estimate.complete:
            # Some states of the switches or phases may not have been estimated, and nothing is safe in those.
            outcomes, cases = [], [_Case(dict.fromkeys(sites, _UNFINISHED), {}, {}, [])]
        places = Connections(sites, plan, estimate)
        with budget.counting("sites", len(outcomes) * len(sites)) as advance:
            for number, outcome in enumerate(outcomes):
                today = outcome.before or outcome
                # The case has its own copy of the change, whose rows follow the loads to their phases.
                own_request = replace(request, change=outcome.change)
                task = Task(today.problem.scenario, own_request, estimator.networks, budget)
                with budget.portion(1 / (len(outcomes) - number)):
                    point = None if any(case.likely for case in cases) else find_point(today, budget)
                    cases += _in_one_case(task, today, places, point, advance)
    return _merged(cases, sites, plan, estimate, budget) if cases else SnapshotCapacity()


def _least_needed(network: Network, sites: Sequence[HostingSite]) -> Selection:
    """The proofs use each case's LP and not its bounds. They only ask which phases a site may be on."""
    loads = (site.element for site in sites if not site.is_bus)
    return Selection(frozenset([element_name(network.sources[0]), *loads]), frozenset(["v", CONNECTED]))


def _in_one_case(
    task: Task, outcome: Outcome, places: Connections, point: Point | None, advance: Callable[[int], None]
) -> Iterator[_Case]:
    """One case, or none if it proves to be contradictory after all."""
    plan, budget = places.plan, task.budget
    additions = list(places.additions(task.scenario.network, supplies_after(task, outcome.problem)))
    try:
        today = Today(task, outcome) if additions and not budget.spent() else None
    except Contradiction:
        return
    case, proved, likely = _Case({}, {}, {}, []), [_UNFINISHED] * len(additions), dict[int, float]()
    waiting = Counter(site for site, _ in additions)
    advance(len(places.sites) - len(waiting))
    groups = 1 if plan.together else max(math.ceil(len(additions) / _SITES_AT_ONCE), 1)
    for group in np.array_split(np.arange(len(additions)), groups):
        if not today or budget.spent():
            break
        changed = changed_problem(task, outcome, [additions[k][1] for k in group])
        prover = Prover(today, changed, KeptLimits(changed.problem, plan.limits), len(group))
        case = case._replace(broken=prover.broken | case.broken, assumptions=changed.assumptions)
        flows = prover.flows_from(point.state) if point else None
        for used in np.ones((1, len(group)), bool) if plan.together else np.eye(len(group), dtype=bool):
            if budget.spent():
                break
            members, found = group[used].tolist(), safe_size(prover, used, budget)
            if flows and not budget.spent():
                likely.update(dict.fromkeys(members, prover.likely(flows, used, found.kw)))
            for k in members:
                proved[k] = found
                waiting[additions[k][0]] -= 1
                advance(not waiting[additions[k][0]])
    # A load whose phase is unknown has been tried on each of its phases, and the least figure counts.
    for k, (site, _) in enumerate(additions):
        case.proved[site] = min(case.proved.get(site, proved[k]), proved[k], key=lambda each: each.kw)
        if k in likely:
            case.likely[site] = min(case.likely.get(site, math.inf), likely[k])
    yield case


def _merged(
    cases: list[_Case], sites: list[HostingSite], plan: CapacityPlan, estimate: Outcome, budget: Budget
) -> SnapshotCapacity:
    supplied = [site for site in sites if any(site in case.proved for case in cases)]
    on_phase = f" on phase {plan.phase}" * (plan.phase != "total")
    if not supplied:
        raise InputError(f"sites: none of them has a supply{on_phase}")
    broken = _broken_in_any([case.broken for case in cases])
    left_out = (site.element for site in sites if site not in supplied)
    warnings = [
        *(each for each in estimate.warnings if not each.startswith(budget.why_stopped)),
        *Sentence.about(left_out, f"No capacity is given at {{}}, for want of a supply{on_phase}."),
    ]
    if budget.cut_short:
        warnings.append(f"{budget.why_stopped}. Each safe size is proved, but a full run may prove more.")
    assumptions = [*estimate.assumptions, *(each for case in cases for each in case.assumptions)]
    capacities = [_site_capacity(site, cases, broken) for site in supplied]
    return SnapshotCapacity(
        capacities,
        broken,
        list(dict.fromkeys(assumptions)),
        warnings,
        estimate.complete and not budget.cut_short,
        len(estimate.rounds),
    )


def _broken_in_any(cases: list[dict[Limit, str]]) -> dict[Limit, str]:
    """A limit is violated only if it is in every case."""
    verdicts = {
        limit: VIOLATED if all(each.get(limit) == VIOLATED for each in cases) else UNDECIDED
        for broken in cases
        for limit in broken
    }
    return dict(sorted(verdicts.items(), key=lambda pair: pair[1] != VIOLATED))


def _site_capacity(site: HostingSite, cases: list[_Case], broken: dict[Limit, str]) -> SiteCapacity:
    likely = next((round(case.likely[site], 3) for case in cases if site in case.likely), None)
    if not all(site in case.proved for case in cases):
        return SiteCapacity(site, 0.0, likely, None, results.NO_SUPPLY, 0.0, None)
    least = min((case.proved[site] for case in cases), key=lambda each: each.kw)
    kw = math.floor(Fraction(least.kw) * _STEPS_PER_KW) / _STEPS_PER_KW
    if broken:
        limit, verdict = next(iter(broken.items()))
        status = results.VIOLATED_ALREADY if verdict == VIOLATED else results.UNDECIDED_ALREADY
        return SiteCapacity(site, 0.0, likely, limit, status, kw, least.limit)
    if not least.is_finished:
        status = results.CUT_SHORT
    elif least.limit:
        status = results.REACHED
    else:
        status = results.NO_LIMIT if least.kw == LARGEST_KW else results.NOT_PROVED
    return SiteCapacity(site, kw, likely, least.limit, status, kw, least.limit)
