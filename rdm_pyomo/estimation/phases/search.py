"""The union of the bounds over every assignment of phases that is not ruled out."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from rdm_pyomo.arithmetic.context import numerics
from rdm_pyomo.arithmetic.interval import Floats, Interval
from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.fixed_point import first_round
from rdm_pyomo.estimation.limits.verdicts import judge
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.estimation.phases.model import Powers, with_connections
from rdm_pyomo.estimation.phases.orders import Ends, Order, Voltmeter, Voltmeters
from rdm_pyomo.estimation.phases.relaxed import RelaxedPhases, bounds_by_address
from rdm_pyomo.estimation.phases.split import can_be_split
from rdm_pyomo.estimation.reduced import on_reduced_network
from rdm_pyomo.estimation.task import Contractor, Task
from rdm_pyomo.estimation.union import Case, Hull, Union
from rdm_pyomo.grid.addresses import POWER_QUANTITIES, TOTAL
from rdm_pyomo.grid.attachments import PHASE_NODES, Attachment, Rewiring
from rdm_pyomo.grid.measurement import CONNECTED, Address
from rdm_pyomo.grid.network import element_name
from rdm_pyomo.grid.phasing import (
    Phasing,
    Possible,
    assigned,
    at_address,
    connected_rows,
    moved,
    nearest_assignment,
    phasing_of,
    renamed,
    with_bus_voltages,
)
from rdm_pyomo.grid.topology import Node, Topology
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.wording import Sentence, listing

_FEW = 9  # assignments, each of which is then estimated on its own
_MOST_CASES = 243  # of the elements that a split network cannot stand for: five of them

Moves = dict[Attachment, str]


@dataclass(frozen=True, eq=False)
class Phased(Union):
    """Bounds for every assignment of phases that is not ruled out.

    A single-phase element has one conductor, and its bounds are listed under each phase that it may be on.
    While a phase is unknown, `problem` and `box` are those of the split network.
    """

    #: for each element that has `connected` rows or matches a pattern, the phases that are not ruled out
    possible: dict[str, tuple[str, ...]] = field(default_factory=dict)
    #: for each bus whose voltage readings are in doubt, the orders that are not ruled out
    orders: dict[str, list[Order]] = field(default_factory=dict)
    #: gives estimates of single assignments, likeliest first, each with the phases of its elements
    _single: Callable[[Budget], Iterator[tuple[Outcome, dict[str, str]]]] | None = None
    _leading: dict[str, str] = field(default_factory=dict)  # the phases that `problem` has, if it is real

    def real_cases(self, budget: Budget) -> Iterator[Outcome]:
        """A power flow of the split network is none of the real one, so a point needs one assignment."""
        if not self._single:
            yield self
            return
        for outcome, phases in self._single(budget):
            own: dict[str, Any] = {name: getattr(outcome, name) for name in ("problem", "box", "before")}
            yield replace(self, **own, _single=None, _leading=phases)

    def from_lead(self, values: Floats) -> Floats:
        known = dict(zip(self.problem.wanted, values.tolist(), strict=True))
        on_any_phase = {address._replace(phase=""): value for address, value in known.items()}

        def value_of(address: Address) -> float:
            if address.quantity == CONNECTED:
                return self._leading.get(address.element) == address.phase
            return known.get(address, on_any_phase.get(address._replace(phase=""), 0.0))

        return np.array(list(map(value_of, self.wanted)), float)


def over_phases(inner: Contractor, task: Task) -> Outcome:
    """The union over the assignments. If all are contradictory, the outcome of the one nearest the file's."""
    phasing = phasing_of(task.scenario)
    if phasing.possible or phasing.unordered:
        return _Assignments(inner, task, phasing).outcome()
    outcome = inner(replace(task, scenario=assigned(task.scenario)))
    return replace(outcome, warnings=[*outcome.warnings, *phasing.warnings]) if phasing.warnings else outcome


class _Assignments:
    """Until the end, an element whose phase is unknown goes by its recorded phase, wherever it is."""

    def __init__(self, inner: Contractor, task: Task, phasing: Phasing) -> None:
        self._inner, self._phasing, self._selection = inner, phasing, task.request.selection
        self._fixed = {each: phases[0] for each, phases in phasing.possible.items() if len(phases) == 1}
        self._unknown = {each: phases for each, phases in phasing.possible.items() if len(phases) > 1}
        # A source's angle is selected too, since the user may have chosen nothing but `connected`.
        elements, quantities = self._selection.elements, self._selection.quantities
        wider = replace(
            self._selection,
            elements=elements and elements | {element_name(task.scenario.network.sources[0])},
            quantities=quantities and quantities | {"angle"},
        )
        # Only the cases that are kept are shown, and not each pass that leads to one.
        self._given, self._on_case = task.asking(selection=wider, on_case=None), task.request.on_case
        task = _moved(self._given, self._fixed)
        voltmeters = Voltmeters(task.scenario.network, phasing.unordered)
        rows, self._voltmeters, self._unused = voltmeters.sort(task.scenario.measurements)
        self._scenario = replace(task.scenario, measurements=tuple(rows))
        self._task = replace(task, scenario=self._scenario)
        self._hull = Hull()
        self._left: dict[Attachment, set[str]] = defaultdict(set)
        self._dead, self._partly_dead = self._without_supply()
        self._left.update({each: set(phases) for each, phases in self._dead.items()})
        self._orders: list[list[Order]] = [[] for _ in self._voltmeters]
        self._lead: Outcome | None = None
        self._powers: Powers = {}
        self._likely: list[tuple[Moves, list[Order]]] = []
        self._contradiction: Outcome | None = None

    def outcome(self) -> Outcome:
        if self._unknown or self._voltmeters:
            for moves in _each_assignment(self._to_enumerate()):
                self._try_relaxed(moves)
        else:
            self._try_exactly({})
        return self._union(self._lead) if self._lead else self._all_ruled_out()

    def _without_supply(self) -> tuple[Possible, set[Attachment]]:
        """The doubted elements that are dead on every phase and stay so, and others that may be cut off.

        The phase of the first kind changes nothing. The second kind may draw nothing, whatever its rows say.
        """
        network, request = self._scenario.network, self._task.request
        if not self._unknown:
            return {}, set()
        dead, partly_dead, topology = {}, set(), Topology(network)
        opened = {element_name(each) for each in network.branches if any(end.open for end in each.terminals)}
        for each, phases in self._unknown.items():
            numbers = {node for phase in phases for node in each.nodes_on(phase) if node in PHASE_NODES}
            nodes = [Node(each.bus, number) for number in numbers]
            if not (request.change or any(map(topology.modelled, nodes))):
                dead[each] = phases
            elif each.element in opened or not all(map(topology.energised, nodes)):
                partly_dead.add(each)
        return dead, partly_dead

    def _to_enumerate(self) -> Possible:
        """The elements that a split network cannot stand for."""
        scenario = self._scenario
        holding = {element_name(leg) for leg in scenario.network.legs if leg.holds}
        nested = {bus for each in self._unknown for bus in each.beyond}
        # The defaults that share out a bus's reading depend on which legs are on which phase.
        powers = [row.address for row in scenario.measurements if row.address.quantity in POWER_QUANTITIES]
        metered = {address.element for address in powers}
        by_phase = {address.element for address in powers if address.phase != TOTAL}
        request = self._task.request
        changed = {row.address.element for row in request.change.rows} if request.change else set()

        def can_be_relaxed(each: Attachment) -> bool:
            if each in self._dead:
                return True
            # An allocation shares each phase's reading among the loads that are on that phase.
            if scenario.allocate or each in self._partly_dead or not can_be_split(each):
                return False
            if each.terminal is None:
                return each.element not in holding | changed and f"bus.{each.bus}" not in by_phase
            # After a change or new power, a lateral's own source would not follow the voltage that feeds it.
            may_change = request.change or self._on_case
            return not may_change and each.bus not in nested and f"bus.{each.bus}" not in metered

        found = {each: phases for each, phases in self._unknown.items() if not can_be_relaxed(each)}
        if (cases := _count(found)) > _MOST_CASES:
            raise InputError(
                f"the phases of {listing([each.element for each in found])} can only be tried one by one, "
                f"and the limit is {_MOST_CASES} assignments, not {cases:.3g}: fix some of them with "
                f"{CONNECTED} rows"
            )
        return found

    def _try_relaxed(self, moves: Moves) -> None:
        others = {
            each: phases
            for each, phases in self._unknown.items()
            if each not in moves and each not in self._dead
        }
        if not (others or self._voltmeters):
            self._try_exactly(moves)
            return
        task = _moved(self._task, moves, keep_names=True)
        relaxed = RelaxedPhases(self._inner, task, others, self._voltmeters)
        outcome = relaxed.run()
        if outcome:
            assumptions = list(dict.fromkeys([*relaxed.assumptions, *outcome.assumptions]))
            outcome = replace(outcome, assumptions=assumptions)
        if not (outcome and outcome.box):
            self._rule_out(outcome, is_real=not self._unknown)
            return
        if not self._lead:
            self._lead, self._powers = outcome, relaxed.powers()
        if others and _count(relaxed.possible) <= _FEW and self._task.budget.remaining > 0:
            self._hull.note_ruled_out(outcome)
            for more in _each_assignment(relaxed.possible):
                self._try_exactly(moves | more, relaxed.voltmeters)
            return
        self._unused += relaxed.unused
        self._keep(outcome, relaxed.original_bounds, moves, relaxed.possible, relaxed.voltmeters)

    def _try_exactly(self, moves: Moves, voltmeters: Iterable[Voltmeter] = ()) -> None:
        task = _moved(self._task, moves, keep_names=True)
        bounds: Callable[[Outcome], dict[Address, Ends]]
        if voltmeters := list(voltmeters):
            relaxed = RelaxedPhases(self._inner, task, {}, voltmeters)
            outcome, voltmeters, bounds = relaxed.run(), relaxed.voltmeters, relaxed.original_bounds
        else:
            outcome = self._inner(_with_bus_voltages(task, is_one_case=task.is_one_case or bool(moves)))
            bounds = bounds_by_address
        if outcome and outcome.box:
            self._lead = self._lead or outcome
            self._keep(outcome, bounds, moves, {}, voltmeters)
        else:
            self._rule_out(outcome, is_real=not moves)

    def _rule_out(self, outcome: Outcome | None, is_real: bool) -> None:
        if outcome:
            self._hull.note_ruled_out(outcome)
            self._contradiction = outcome if is_real else None

    def _keep(
        self,
        outcome: Outcome,
        bounds: Callable[[Outcome], dict[Address, Ends]],
        moves: Moves,
        possible: Possible,
        voltmeters: list[Voltmeter],
    ) -> None:
        rewiring = Rewiring(self._scenario.network, moves, keep_names=True)

        def case_of(own: Outcome) -> Case:
            found = bounds(own)
            wanted = [renamed(address, rewiring, back=True) for address in found] if moves else list(found)
            ends = Interval(*np.array(list(found.values())).reshape(-1, 2).T)
            before = case_of(own.before) if own.before else None
            return replace(Case.of(own, judge(own)), wanted=wanted, bounds=ends, before=before)

        self._hull.add(case_of(outcome))
        if self._on_case:
            self._on_case(outcome)
        for each, phases in {**possible, **{each: (phase,) for each, phase in moves.items()}}.items():
            self._left[each].update(phases)
        for orders, voltmeter in zip(self._orders, voltmeters, strict=True):
            orders += [order for order in voltmeter.orders if order not in orders]
        today = bounds(outcome.before or outcome) if voltmeters else {}
        likeliest = [voltmeter.likeliest(today) for voltmeter in voltmeters]
        self._likely.append((moves | nearest_assignment({**possible, **self._dead}), likeliest))

    def _union(self, lead: Outcome) -> Outcome:
        if not len(self._hull):
            return self._all_ruled_out()
        union = self._hull.union(lead, self._task.budget.elapsed)
        unknown = {each: tuple(sorted(self._left[each])) for each in self._unknown}
        possible = {**self._phasing.possible, **unknown}
        rows = connected_rows(possible)
        ends = self._on_each_phase(union.ends, unknown) | {
            row.address: (row.lower, row.upper) for row in rows
        }
        is_single = not (self._unknown or self._voltmeters)
        told: dict[str, Any] = {
            "ends": {address: ends[address] for address in self._selection.choose(ends)},
            "rounds": with_connections(union.rounds, rows, self._powers) if rows else union.rounds,
            "before": union.before and self._on_real_phases(union.before, unknown),
            "warnings": [*union.warnings, *self._warnings(unknown)],
        }
        return Phased(
            **vars(union) | told,
            possible={each.element: phases for each, phases in possible.items()},
            orders=self._orders_by_bus(),
            _single=None if is_single else self._single_assignments,
            _leading={each.element: phase for each, phase in self._fixed.items()},
        )

    def _on_real_phases(self, today: Outcome, unknown: Possible) -> Outcome:
        assert isinstance(today, Union)
        return replace(today, ends=self._on_each_phase(today.ends, unknown))

    def _on_each_phase(self, ends: dict[Address, Ends], unknown: Possible) -> dict[Address, Ends]:
        """The bounds of each single-phase part, under every phase that it may be on."""
        if not unknown:
            return ends
        network = self._scenario.network
        # A part that has fewer phases left is on its last one more than once.
        rewirings = [
            Rewiring(network, {each: phases[min(k, len(phases) - 1)] for each, phases in unknown.items()})
            for k in range(3)
        ]
        return {renamed(address, each): pair for address, pair in ends.items() for each in rewirings}

    def _orders_by_bus(self) -> dict[str, list[Order]]:
        """The voltages to earth and those between phases are ordered independently."""
        found: dict[str, list[Order]] = {}
        for voltmeter, orders in zip(self._voltmeters, self._orders, strict=True):
            found[voltmeter.bus] = [one | other for one in found.get(voltmeter.bus, [{}]) for other in orders]
        return found

    def _single_assignments(self, budget: Budget) -> Iterator[tuple[Outcome, dict[str, str]]]:
        """A search for a point seldom needs narrow bounds, so it first tries those of one round.

        But it is only through a whole estimate that a point keeps to a user's constraints, follows a change,
        or learns which meters to do without.
        """
        request = self._task.request
        needs_bounds = request.constrain or request.change or self._scenario.tolerate
        contractors = [self._inner]
        if request.method == "rdm" and not needs_bounds:
            contractors.insert(0, partial(on_reduced_network, first_round))
        for moves, orders in self._likely:
            readings = (
                row for v, order in zip(self._voltmeters, orders, strict=True) for row in v.rows_in(order)
            )
            scenario = replace(self._scenario, measurements=(*self._scenario.measurements, *readings))
            task = _moved(replace(self._task, scenario=scenario), moves)
            task = _with_bus_voltages(task, budget=budget, is_one_case=True)
            for contractor in contractors:
                with numerics():
                    outcome = contractor(task)
                if outcome.box:
                    yield outcome, {each.element: phase for each, phase in (self._fixed | moves).items()}
                if budget.remaining <= 0:
                    return

    def _all_ruled_out(self) -> Outcome:
        """A diagnosis needs a real network, so it is given the assignment that is nearest to the file's."""
        nearest = _moved(self._given, nearest_assignment(self._phasing.possible))
        outcome = self._contradiction or self._inner(_with_bus_voltages(nearest))
        if not self._unknown:
            return outcome
        if outcome.box:  # these bounds are of one assignment, so they must not pass for those of all
            raise InputError(
                f"no bounds could be found that hold for every phase of "
                f"{listing([each.element for each in self._unknown])}; fix some with {CONNECTED} rows"
            )
        warning = (
            "No assignment of the doubted phases fits the readings. The diagnosis takes each element to be "
            "on its recorded phase, unless its rows rule that out."
        )
        return replace(outcome, warnings=[warning, *outcome.warnings])

    def _warnings(self, unknown: Possible) -> list[str]:
        return [
            *self._phasing.warnings,
            *Sentence.about(
                (each.element for each, phases in unknown.items() if len(phases) > 1),
                "The phase of {} is not known. The bounds hold on every phase that is not ruled out.",
            ),
            *Sentence.about(
                (f"{row.address} ({row.place})" for row in self._unused),
                "Not used, since an angle or a phasor means nothing until its phase is known: {}.",
            ),
        ]


def _count(possible: Possible) -> int:
    return math.prod(map(len, possible.values()))


def _each_assignment(possible: Possible) -> Iterator[Moves]:
    """The recorded phases come first."""
    choices = (sorted(phases, key=lambda phase: phase != each.recorded) for each, phases in possible.items())
    for phases in itertools.product(*choices):
        yield dict(zip(possible, phases, strict=True))


def _moved(task: Task, moves: Moves, keep_names: bool = False) -> Task:
    """The task with these elements on these phases. The rows of its change follow them too."""
    if change := task.request.change:
        rewiring = Rewiring(task.scenario.network, moves, keep_names)
        rows = tuple(at_address(row, renamed(row.address, rewiring)) for row in change.rows)
        task = task.asking(change=replace(change, rows=rows))
    return replace(task, scenario=moved(task.scenario, moves, keep_names))


def _with_bus_voltages(task: Task, **changes: Any) -> Task:
    return replace(task, scenario=with_bus_voltages(task.scenario), **changes)
