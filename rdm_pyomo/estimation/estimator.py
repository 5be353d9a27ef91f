"""One estimate of one snapshot, from a scenario to an outcome."""

import pkgutil
from functools import partial
from typing import Any

from rdm_pyomo.arithmetic.context import numerics
from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.holding import held_addresses
from rdm_pyomo.estimation.hook import Constrain, UnpreparedQuantity, apply_hook
from rdm_pyomo.estimation.loop import Round, contract
from rdm_pyomo.estimation.names import METHODS, Method, method_named
from rdm_pyomo.estimation.operating import ASSUMPTION, operating_bounds
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.estimation.revisions import Revisions
from rdm_pyomo.estimation.weak import collapse_warning
from rdm_pyomo.grid.addresses import bus_nodes
from rdm_pyomo.grid.network import element_name, phase_name
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.grid.selection import Selection
from rdm_pyomo.grid.topology import Node
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.problem.box import Box, Contradiction
from rdm_pyomo.problem.feeder import Feeder
from rdm_pyomo.problem.figures import figures_of
from rdm_pyomo.problem.meters import Blame
from rdm_pyomo.problem.problem import Problem
from rdm_pyomo.wording import count, listing


def run(
    scenario: Scenario,
    method: str = "rdm",
    *,
    feeder: Feeder | None = None,
    selection: Selection | None = None,
    budget: Budget | None = None,
    constrain: Constrain | None = None,
) -> Outcome:
    """A contradiction is an outcome, not an error. A `feeder` of the network saves preparing it again."""
    chosen = method_named(method)
    if constrain and not chosen.has_lp:
        raise InputError(f"the method {method} has no LP to add constraints to; use rdm or paper")
    check_takes_figures(method, scenario)
    check_tolerates(method, scenario)
    budget, box, evidence = budget or Budget(), None, None
    with numerics():
        feeder = Feeder.of(scenario, feeder)
        if held := held_addresses(scenario.network):
            feeder.quantities(held)
        # A user's constraint may tell apart the legs that the network cannot.
        build = partial(Problem, scenario, feeder, selection, chosen.published_prior, pooled=not constrain)
        revisions = Revisions(build, chosen.published_prior, budget)
        while box is None and evidence is None:
            problem = revisions.problem
            rounds: list[Round] = []
            try:
                with budget.catching_interrupt():
                    try:
                        worker = _contractor(chosen, problem, budget, constrain)
                        box = contract(problem, worker, budget, rounds)
                    except Contradiction as contradiction:
                        evidence = contradiction.evidence
                    if revisions.revise(box):
                        box = evidence = None
                    elif box and method == "rdm" and not problem.doubted and revisions.reach == 1:
                        box = _if_operating(problem, worker, budget, rounds, box)
            except UnpreparedQuantity as missing:
                feeder.quantities([missing.address])
                revisions.rebuild()
    assumptions = problem.assumptions + ["The constraints added through `constrain` hold."] * bool(constrain)
    warnings = [*problem.warnings, *dead_parts(problem)]
    warnings += _why_wider(problem, box, budget, chosen.guaranteed) if box else []
    if box and revisions.reach < 1 and len(problem.resting(box)):
        warnings.append(collapse_warning(revisions.reach))
    warnings += worker.warnings if box and problem.doubted else []
    if not chosen.guaranteed:
        warnings += worker.warnings
        warnings.insert(
            0, f"The bounds of {method} are not guaranteed: a local solver can miss feasible states."
        )
    unblamed = Blame(scenario.tolerate, [[]]) if box and scenario.tolerate else None
    return Outcome(
        problem if box else problem.unpooled(),
        method,
        chosen.guaranteed,
        box,
        evidence,
        rounds,
        budget.elapsed,
        not budget.cut_short,
        assumptions,
        warnings,
        attained=None if chosen.guaranteed else worker.attained,
        constrained=bool(constrain),
        blame=worker.blame if box and problem.doubted else unblamed,
    )


def check_takes_figures(method: str, scenario: Scenario) -> None:
    if not METHODS[method].takes_figures and (figures := figures_of(scenario)):
        able = [name for name, other in METHODS.items() if other.takes_figures]
        raise InputError(
            f"the method {method} needs an exact network, and {figures[0]} is uncertain; "
            f"use one of {', '.join(able)}"
        )


def check_tolerates(method: str, scenario: Scenario) -> None:
    if scenario.tolerate and not METHODS[method].tolerant:
        able = [name for name, other in METHODS.items() if other.tolerant]
        raise InputError(f"the method {method} cannot tolerate wrong meters; use {' or '.join(able)}")


def _contractor(method: Method, problem: Problem, budget: Budget, constrain: Constrain | None) -> Any:
    name = method.tolerant if problem.doubted else method.contractor
    build = pkgutil.resolve_name(f"rdm_pyomo.methods.{name}")
    if method.starts_from:
        first = _contractor(method_named(method.starts_from), problem, budget, None)
        return build(problem, budget, partial(contract, problem, first, budget, []))
    if constrain:
        return build(problem, budget, partial(apply_hook, constrain, problem))
    return build(problem, budget)


def _if_operating(problem: Problem, worker: Any, budget: Budget, rounds: list[Round], box: Box) -> Box:
    """The bounds of the operating solution where that is called for, with its assumption and its rounds."""
    more = list(rounds)
    if not (
        narrower := operating_bounds(problem, box, budget, partial(contract, problem, worker, budget, more))
    ):
        return box
    rounds[:] = more
    problem.assumptions.append(ASSUMPTION)
    return narrower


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
    supplied = {*problem.equations.legs, *problem.equations.passive_legs}
    legs = dict.fromkeys(element_name(leg) for leg in problem.scenario.network.legs if leg not in supplied)
    sentences = []
    if buses := de_energised(problem):
        sentences.append(f"De-energised, so given no voltage bounds: {listing(buses)}.")
    if legs:
        sentences.append(f"De-energised, so given a power of zero: {listing(legs)}.")
    return sentences


def _why_wider(problem: Problem, box: Box, budget: Budget, guaranteed: bool) -> list[str]:
    sentences = []
    if budget.cut_short:
        cause = "The run was interrupted" if budget.interrupted else "The time limit was reached"
        valid = "valid, but " * guaranteed
        sentences.append(f"{cause}. The bounds are {valid}wider than a full run would make them.")
    if budget.failed_solves:
        sentences.append(
            f"{count(budget.failed_solves, 'solve')} of {budget.simplex_solves:,} failed. "
            "The bounds are valid, but some are wider than they could be."
        )
    if len(resting := problem.resting(box)):
        states = problem.quantities.phasors.value[resting].indices
        buses = dict.fromkeys(problem.equations.labels[state][0] for state in states)
        sentences.append(
            f"The voltage bounds at {listing(buses)} still rest on the prior, not on the measurements: "
            "they hold only if the prior does."
        )
    return sentences
