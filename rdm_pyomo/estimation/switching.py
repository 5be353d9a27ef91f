"""Bounds that hold whichever way the switches of unknown position stand.

In this module a *state* says which switches are open and which are closed. Each state is estimated, and is
either proved to contradict the readings or gives a set of bounds, called a *case*. The result is the union of
the cases.

The search decides one switch at a time. It skips a switch that nothing energises. With many switches, one
estimate of a `relaxation` covers many states, by letting each switch carry any share of its current from 0
(open) to 1 (closed). A relaxation is *split* by deciding one of its switches, which tightens the bounds.

Only a proof removes a state from the union. A state that could not be estimated, or was not reached in time,
contributes the wide bounds that the prior alone gives.
"""

from collections.abc import Callable, Collection, Iterable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from rdm_pyomo.arithmetic.interval import Interval
from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.fixed_point import dead_parts
from rdm_pyomo.estimation.limits.verdicts import judge
from rdm_pyomo.estimation.names import METHODS
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.estimation.point import find_point
from rdm_pyomo.estimation.relaxation import ASSUMPTION, Relaxation, UnsuitableError, draws_unloaded, relax
from rdm_pyomo.estimation.task import Contractor, Task
from rdm_pyomo.estimation.union import Case, Hull, Union
from rdm_pyomo.estimation.unsolved import case_at_the_prior
from rdm_pyomo.grid.measurement import CLOSED, IN_SERVICE, LOSS, Address
from rdm_pyomo.grid.network import element_name
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.grid.segments import Segments
from rdm_pyomo.grid.switches import State, closed_address, in_state, is_closed, state_name, stated, switches
from rdm_pyomo.wording import Assumption, count, listing

_FEW = 4  # with no more unknown switches than this, every state is estimated separately
_MOST_CASES = 8  # relaxations are split until there are this many cases


@dataclass(frozen=True, eq=False)
class Switched(Union):
    """A union over the states of switches, with what was proved about those states."""

    unknown: list[str] = field(default_factory=list)
    #: the states that are proved to contradict the readings, however the switches that they omit stand
    ruled_out: list[State] = field(default_factory=list)
    #: the states that were not estimated, and contribute the bounds of the prior
    unbounded: list[State] = field(default_factory=list)
    proved: State = field(default_factory=dict)  # the unknown switches that have one state left
    #: one state that was not ruled out, to which `problem` and the point estimate belong
    leading: State = field(default_factory=dict)

    def _in_lead(self, address: Address) -> float:
        """The value of an address that `problem` lacks: a switch's position, or 0 if it is de-energised."""
        return self.leading[address.element] if address.quantity == CLOSED else 0.0


class _Relaxed(NamedTuple):
    """One estimate that covers every state of the `undecided` switches, with the others as in `state`."""

    state: State
    undecided: list[str]  # the one with the most power behind it first
    case: Case


def over_switches(inner: Contractor, task: Task) -> Outcome:
    """Runs the estimate `inner` for the possible states of the switches, and returns the union.

    If every state contradicts the readings, it returns the outcome of the state nearest to the file's.
    """
    fixed, unknown = stated(task.scenario)
    return _Search(inner, task).outcome() if fixed or unknown else inner(task)


class _Search:
    """A depth-first search over the unknown switches, which gathers a case for each state that it keeps.

    A `State` here may be partial. It then stands for all the states of the switches that it leaves out.
    """

    def __init__(self, inner: Contractor, task: Task) -> None:
        scenario, method = task.scenario, METHODS[task.request.method]
        self._inner, self._task = inner, task
        self._scenario, self._selection, self._budget = scenario, task.request.selection, task.budget
        # A relaxation computes the section beyond an open switch as if it were still fed. A narrow prior or a
        # user's constraint could wrongly rule out those fictitious values, and the total loss would include
        # them.
        self._may_relax = (
            method.takes_parameters
            and method.guaranteed
            and not (method.published_prior or task.request.constrain or task.request.on_case)
            and LOSS not in (self._selection.quantities or ())
            and not task.request.change  # it must see which buses are energised
            and not scenario.allocate  # these defaults differ from state to state
        )
        self._changed = task.request.change.switches if task.request.change else {}
        self._fixed, self._unknown = stated(scenario)
        elements = switches(scenario.network)
        self._in_file = {name: is_closed(elements[name]) for name in (*self._fixed, *self._unknown)}
        self._segments = Segments(scenario.network, self._in_file)
        self._live_segments = (
            self._segments.read_as_live(scenario.measurements) if not scenario.tolerate else set()
        )
        self._hull = Hull()
        self._possible: set[tuple[str, bool]] = set()  # each (switch, is closed) that some kept state has
        self._relaxed: list[_Relaxed] = []  # the relaxations that may still be split
        self._ruled_out: list[State] = []
        self._unreached: list[State] = []  # the states for which time ran out
        self._failed: list[tuple[State, InputError]] = []
        self._overloaded: list[State] = []  # the states in which no power flow of the loads was found
        self._being_split: Case | None = None
        self._advance: Callable[[int], None] = lambda states: None  # moves the progress display
        # The leading case is the first state that has a point estimate (it is then "attained"), or until
        # there is one, the first that has bounds.
        self._lead: tuple[Outcome, State] | None = None
        self._lead_is_attained = self._is_section_relaxed = False
        self._contradiction: Outcome | None = None  # the first contradictory outcome, for the diagnosis

    def outcome(self) -> Outcome:
        self._refuse_loads_of_unknown_power()
        counting = self._budget.counting("switch states", 2 ** len(self._unknown))
        with counting if self._unknown else nullcontext(self._advance) as self._advance:
            self._explore(self._fixed)
            while self._relaxed and (not self._lead or self._may_refine()):
                self._split(max(self._relaxed, key=self._urgency))
        if not self._lead:
            return self._without_bounds()
        for each in self._relaxed:
            self._keep(each.case, each.state)
        lead, leading = self._lead
        union = self._hull.union(lead, self._budget.elapsed)
        if unbounded := [*self._unreached, *(state for state, _ in self._failed)]:
            self._keep_at_the_prior(unbounded, union)
            union = self._hull.union(lead, self._budget.elapsed)
        self._selection.choose(union.wanted)
        proved = {
            name: leading[name] for name in self._unknown if (name, not leading[name]) not in self._possible
        }
        told: dict[str, Any] = {
            "assumptions": [*union.assumptions, *self._assumptions()],
            "warnings": self._warnings(union),
        }
        return Switched(
            **vars(union) | told,
            unknown=self._unknown,
            ruled_out=self._ruled_out,
            unbounded=unbounded,
            proved=proved,
            leading=leading,
        )

    def _explore(self, state: State) -> None:
        """Bound, or rule out, every state that agrees with this partial one."""
        undecided = [name for name in self._unknown if name not in state]
        reached = self._segments.reached([*(name for name in state if state[name]), *undecided])
        if not any(self._changed.values()):  # closing a switch may energise those that are out of reach today
            undecided = [name for name in undecided if reached.intersection(self._segments.ends[name])]
        if not self._live_segments <= reached:
            self._rule_out(state)
        elif self._lead and self._budget.spent():
            self._leave_unreached(state)
        elif not undecided:
            self._try_exactly(state)
        elif len(self._unknown) <= _FEW or len(undecided) == 1 or not self._may_relax:
            self._branch(state, undecided[0])
        else:
            try:
                self._try_relaxed(state, relax(self._scenario, self._segments, state, undecided))
            except UnsuitableError as error:
                self._branch(state, error.switch)

    def _branch(self, state: State, name: str) -> None:
        for closed in (self._in_file[name], not self._in_file[name]):
            self._explore({**state, name: closed})

    def _try_exactly(self, state: State) -> None:
        """Estimate one state in which every switch that matters is decided."""
        try:
            outcome = self._estimate(in_state(self._scenario, state))
        except InputError as error:
            if not self._unknown:
                raise
            self._failed.append((self._of_unknown(state), error))
            self._advance(self._count([state]))
            return
        if not outcome.box:
            self._contradiction = self._contradiction or outcome
            self._rule_out(state, outcome)
            return
        self._advance(self._count([state]))
        if self._unknown and outcome.problem.is_overloaded:
            self._overloaded.append(self._of_unknown(state))
        self._keep(self._case(outcome, state), state)
        if not self._lead_is_attained:
            self._lead_is_attained = not self._unknown or bool(find_point(outcome, self._budget))
            if self._lead_is_attained or not self._lead:
                self._lead = outcome, {**self._in_file, **state}

    def _try_relaxed(self, state: State, relaxation: Relaxation) -> None:
        """Estimates many states at once, with each undecided switch carrying a share of its current.

        A switch is proved closed if its share is above 0, and open if its share is below 1. Raises
        UnsuitableError if a switch has to be tried in each position instead.
        """
        names = sorted(relaxation.parameters, key=lambda name: -relaxation.powers[name])
        try:
            outcome = self._estimate(relaxation.scenario)
        except InputError:  # it may be the fault of some states alone
            raise UnsuitableError(names[0]) from None
        if outcome.problem.quantities.unbounded or outcome.problem.is_overloaded:
            raise UnsuitableError(names[0])
        self._is_section_relaxed |= bool(relaxation.maybe_dead)
        if not outcome.box:
            self._rule_out(state, outcome)
            return
        if relaxation.maybe_dead and len(outcome.problem.resting(outcome.box)):
            # The bounds touch the prior, so a section that may be cut off might be unable to carry its loads
            # within the prior. The relaxation would then miss the states in which it is cut off.
            raise UnsuitableError(names[0])
        shares = outcome.bounds_of([relaxation.parameters[name] for name in names])
        proved = {
            name: bool(low > 0)
            for name, low, high in zip(names, shares.lo, shares.hi, strict=True)
            if low > 0 or high < 1
        }
        for name, closed in proved.items():
            self._rule_out({**state, name: not closed}, outcome)
            state = {**state, name: closed}
        if proved:
            self._explore(state)
        else:
            self._relaxed.append(_Relaxed(state, names, self._case(outcome, state, relaxation.maybe_dead)))
            self._advance(self._count([state]))

    def _may_refine(self) -> bool:
        """Whether to split a relaxation in two, which tightens its bounds at the cost of more estimates."""
        most = _MOST_CASES if self._lead_is_attained else 3 * _MOST_CASES
        return len(self._hull) + len(self._relaxed) < most and self._budget.remaining > 0

    def _urgency(self, relaxed: _Relaxed) -> int:
        """The priority of a relaxation for splitting.

        Until some state has a point estimate, the one with the fewest undecided switches goes first, since it
        is nearest to a single state. After that, the one with the most goes first.
        """
        return len(relaxed.undecided) if self._lead_is_attained else -len(relaxed.undecided)

    def _split(self, relaxed: _Relaxed) -> None:
        self._relaxed.remove(relaxed)
        self._advance(-self._count([relaxed.state]))
        self._being_split = relaxed.case
        self._branch(relaxed.state, relaxed.undecided[0])

    def _leave_unreached(self, state: State) -> None:
        """Records a state for which no time is left.

        If it came from splitting a relaxation, that relaxation's bounds hold for it, and are far tighter than
        the prior.
        """
        if self._being_split:
            self._keep(replace(self._being_split, complete=False), state)
        else:
            self._unreached.append(self._of_unknown(state))

    def _keep_at_the_prior(self, states: list[State], solved: Union) -> None:
        """Adds one case, bounded by the prior alone, to stand for all the states that were not estimated."""
        all_closed = {**self._fixed, **dict.fromkeys(self._unknown, True)}
        try:
            case = case_at_the_prior(self._task, all_closed, solved, judge(solved))
            case = self._selected(case, {**self._fixed, **self._changed})
            if today := solved.before:
                before = case_at_the_prior(self._task, all_closed, today, judge(today))
                case = replace(case, before=self._selected(before, self._fixed))
        except InputError as error:
            raise self._with_state(all_closed, error) from None
        self._hull.add(case)
        for state in states:
            self._allow(state)

    def _keep(self, case: Case, state: State) -> None:
        self._hull.add(case)
        self._allow(state)

    def _allow(self, state: State) -> None:
        """Records the switch positions of this state as possible, and both positions of those it omits."""
        self._possible |= {
            (name, state.get(name, closed)) for name in self._unknown for closed in (False, True)
        }

    def _rule_out(self, state: State, proof: Outcome | None = None) -> None:
        self._ruled_out.append(self._of_unknown(state))
        self._advance(self._count([state]))
        if proof:
            self._hull.note_ruled_out(proof)

    def _count(self, states: Iterable[State]) -> int:
        """How many states of all the unknown switches agree with one of these."""
        return sum(2 ** (len(self._unknown) - len(self._of_unknown(state))) for state in states)

    def _of_unknown(self, state: State) -> State:
        return {name: state[name] for name in self._unknown if name in state}

    def _estimate(self, scenario: Scenario) -> Outcome:
        """Runs the inner estimate on one scenario.

        Everything that the user selected may be de-energised in this state. A source's angle is added to the
        selection, so that there is always something to bound.
        """
        elements, quantities = self._selection.elements, self._selection.quantities
        source = element_name(scenario.network.sources[0])
        wider = replace(
            self._selection,
            elements=elements and elements | {source},
            quantities=quantities and quantities | {"angle"},
        )
        task = replace(self._task.asking(selection=wider), scenario=scenario)
        return self._inner(replace(task, is_one_case=True) if self._unknown else task)

    def _case(self, outcome: Outcome, state: State, maybe_dead: Collection[str] = ()) -> Case:
        case = Case.of(outcome, judge(outcome), maybe_dead)
        of_this_state = dead_parts(outcome.problem) if self._unknown else []
        warnings = [warning for warning in case.warnings if warning not in of_this_state]
        before = self._case(outcome.before, state, maybe_dead) if outcome.before else None
        state = {**state, **self._changed} if before else state
        return replace(self._selected(replace(case, warnings=warnings), state), before=before)

    def _selected(self, case: Case, state: State) -> Case:
        """The case with only the selected bounds, and with the switches' own states among them."""
        addresses = [*case.wanted, *map(closed_address, self._in_file)]
        ends = np.array([[state.get(name, 0), state.get(name, 1)] for name in self._in_file], float)
        kept = [k for k, a in enumerate(addresses) if a.quantity != IN_SERVICE and a in self._selection]
        bounds = Interval.join(case.bounds, Interval(ends[:, 0], ends[:, 1]))
        return replace(case, wanted=[addresses[k] for k in kept], bounds=bounds[kept])

    def _without_bounds(self) -> Outcome:
        """The outcome when no state gave bounds.

        The readings are reported as contradictory only if every state was proved so. If a state could not be
        estimated, its error is raised instead.
        """
        if self._failed:
            raise self._with_state(*self._failed[0])
        nearest = {**self._in_file, **self._fixed}
        outcome = self._contradiction or self._estimate(in_state(self._scenario, nearest))
        if not self._unknown:
            return replace(outcome, assumptions=[*outcome.assumptions, *self._assumptions()])
        self._hull.note_ruled_out(outcome)
        elements = switches(outcome.problem.scenario.network)
        shown = state_name({name: is_closed(elements[name]) for name in self._unknown})
        warning = f"No state of the unknown switches fits the readings. The diagnosis takes {shown}."
        assumptions = [*self._hull.assumptions, *self._assumptions()]
        return replace(outcome, assumptions=assumptions, warnings=[warning, *outcome.warnings])

    def _with_state(self, state: State, error: InputError) -> InputError:
        return type(error)(*(f"with {state_name(state)}: {problem}" for problem in error.problems))

    def _assumptions(self) -> list[str]:
        elements = switches(self._scenario.network)
        opened = (name for name in self._in_file if self._in_file[name] and not self._fixed.get(name))
        return [
            *[ASSUMPTION] * self._is_section_relaxed,
            *Assumption.about(
                (
                    name
                    for name in opened
                    if len(elements[name].terminals) > 1 and draws_unloaded(elements[name])
                ),
                "When open, {} is open at both ends, and so draws no charging current. If one end stays "
                "closed, open the other in the network's file.",
            ),
        ]

    def _warnings(self, union: Union) -> list[str]:
        sentences, states = [], count(2 ** len(self._unknown), "state")
        if self._unreached:
            sentences.append(
                f"{self._budget.why_stopped} before {self._count(self._unreached):,} of the switches' "
                f"{states} were estimated. Those count at their prior, so the bounds are valid but very wide."
            )
        if self._failed:
            sentences.append(
                f"{self._count(state for state, _ in self._failed):,} of the switches' {states} could not be "
                "estimated, and count at their prior, so the bounds are valid but very wide. For example, "
                f"{self._with_state(*self._failed[0]).problems[0]}."
            )
        if self._overloaded:
            sentences.append(
                f"In {self._count(self._overloaded):,} of the switches' {states}, such as "
                f"{state_name(self._overloaded[0])}, the network seems unable to carry its loads. That is no "
                "proof, so the bounds hold there too. If you know the state, give it in a row."
            )
        if union.maybe_dead:
            sentences.append(
                f"De-energised in some of the switches' states, so their voltage bounds reach 0: "
                f"{listing(union.maybe_dead)}."
            )
        if union.dead and self._unknown:
            sentences.append(
                f"De-energised in every state, so given no voltage bounds: {listing(union.dead)}."
            )
        return [*sentences, *union.warnings]

    def _refuse_loads_of_unknown_power(self) -> None:
        """Refuse to energise a load that has no row and no power in the file.

        Its power may be zero there only because it was cut off when the file was solved.
        """
        segments, given = self._segments, {row.address.element for row in self._scenario.measurements}
        before = segments.reached(name for name, closed in self._in_file.items() if closed)
        gained = segments.reached(name for name in self._in_file if self._fixed.get(name, True)) - before
        idle = (leg for leg in self._scenario.network.legs if not (leg.kw or leg.kvar))
        names = dict.fromkeys(element_name(leg) for leg in idle if segments.of[leg.bus] in gained)
        if unknown := [name for name in names if name not in given]:
            raise InputError(
                f"a {CLOSED} row may energise {listing(unknown)}, which the network has cut off and with "
                "no power; give rows for p and q"
            )
