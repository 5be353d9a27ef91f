"""The combinator that estimates on the reduced network, and gives the outcome on the user's network."""

from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from rdm_pyomo.arithmetic.context import numerics
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.estimation.fixed_point import model_within
from rdm_pyomo.estimation.names import METHODS
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.estimation.task import Contractor, Task
from rdm_pyomo.grid.addresses import CURRENT_QUANTITIES, POWER_QUANTITIES, VOLTAGE_QUANTITIES
from rdm_pyomo.grid.measurement import CLOSED, PARAMETERS
from rdm_pyomo.grid.quantities import Entries, Part, Quantities
from rdm_pyomo.grid.selection import Selection
from rdm_pyomo.problem.box import Box, Contradiction
from rdm_pyomo.problem.prepared import PreparedNetwork, Recent
from rdm_pyomo.problem.problem import Problem, Reduced
from rdm_pyomo.reduction.carry import Carrier
from rdm_pyomo.reduction.network import Reduction
from rdm_pyomo.reduction.scenario import reduce_scenario

_CARRIED = frozenset([*VOLTAGE_QUANTITIES, *CURRENT_QUANTITIES, *POWER_QUANTITIES, *PARAMETERS, CLOSED])
_CARRIERS_KEPT = 4
#: Each lasts as long as the prepared network of the user's that it carries bounds to.
_carriers: WeakKeyDictionary[PreparedNetwork, Recent[Carrier]] = WeakKeyDictionary()


def on_reduced_network(inner: Contractor, task: Task) -> Outcome:
    """Reduces the network where that saves time. The package `reduction` explains why the bounds hold."""
    scenario, request = task.scenario, task.request
    # A user's constraint or solver sees each round's model, and that must have every bus.
    sees_model = request.constrain or request.solver
    is_carried = _CARRIED.issuperset(request.selection.quantities or ())
    if sees_model or not is_carried or not METHODS[request.method].guaranteed:
        return inner(task)
    reduced, reduction = reduce_scenario(scenario)
    if reduced is scenario:
        return inner(task)
    feeder = task.networks.of(scenario)
    if not _has_same_unknowns(feeder, task.networks.of(reduced), reduction):
        return inner(task)
    outcome = inner(replace(task.asking(selection=_needed(request.selection, reduction)), scenario=reduced))
    return _carried(outcome, task, feeder, reduction)


def _has_same_unknowns(full: PreparedNetwork, reduced: PreparedNetwork, reduction: Reduction) -> bool:
    """Whether the reduction removed only its own nodes. A spur may be all that couples a neutral to the rest.

    Loads that an open phase cuts off are left alone too, since what hangs on them is judged bus by bus.
    """
    removed = sum(len(spur.end.nodes) for spur in reduction.spurs)
    removed += sum(len(section.start.nodes) for chain in reduction.chains for section in chain.sections[1:])
    before, after = full.equations, reduced.equations
    is_whole = not (before.passive_legs or after.passive_legs or before.topology.adrift)
    return is_whole and len(before.points) == len(after.points) + removed and before.legs == after.legs


def _needed(selection: Selection, reduction: Reduction) -> Selection:
    """What must be bounded on the reduced network, for the selected bounds to be tight."""
    selection = replace(selection, unmeasured=(*selection.unmeasured, *reduction.far_powers))
    if selection.elements is None:
        return selection
    stand_ins = reduction.stand_ins
    elements = frozenset(name for each in selection.elements for name in stand_ins.get(each, (each,)))
    quantities = selection.quantities
    if quantities and elements != selection.elements:  # a spur's stand-in is a bus, which has no current
        quantities |= {"v"}
    return replace(selection, elements=elements, quantities=quantities)


def _carried(outcome: Outcome, task: Task, feeder: PreparedNetwork, reduction: Reduction) -> Outcome:
    solved = outcome.problem
    carriers = _carriers.setdefault(feeder, Recent(_CARRIERS_KEPT))

    def carrier_to(quantities: Quantities) -> Carrier:
        build = partial(Carrier, reduction, solved.quantities, quantities)
        return carriers.get((solved.quantities, quantities), build)

    def carry_state(problem: Problem, state: Complexes) -> Complexes:
        factors = Entries.of(problem.parameters, Part.RE)
        ranges = problem.rows.box[factors] if outcome.box else problem.rows.narrowest(factors)
        return carrier_to(problem.quantities).state(state, ranges)

    problem = solved.unreduced(task.scenario, feeder, task.request.selection, carry_state)
    carrier, box, evidence = carrier_to(problem.quantities), None, None
    try:
        box = carrier.box(outcome.box, problem.rows.box) if outcome.box else None
    except Contradiction as contradiction:
        evidence = contradiction.evidence
    problem = problem if box else problem.unpooled()
    problem.reduced = Reduced(solved, outcome.box, carry_state)

    def model(found: Box) -> Any:
        with numerics():
            return model_within(task, problem, carrier.box(found, problem.rows.box))

    added = [sentence for sentence in outcome.assumptions if sentence not in solved.assumptions]
    warnings = [sentence for sentence in outcome.warnings if sentence not in solved.feeder.base_warnings]
    return replace(
        outcome,
        problem=problem,
        box=box,
        evidence=carrier.evidence(outcome.evidence) if outcome.evidence else evidence,
        rounds=[replace(each, _model=each._model and partial(model)) for each in outcome.rounds],
        seconds=task.budget.elapsed,
        assumptions=[*problem.assumptions, *added],
        warnings=list(dict.fromkeys([*problem.warnings, *warnings])),
    )
