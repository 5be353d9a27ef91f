"""Bounds that hold whichever of several cases is the true one: for each quantity, the hull of the cases'
bounds.
"""

import math
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Interval, down, up
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.grid.addresses import NODE_PAIRS, bus_nodes
from rdm_pyomo.grid.measurement import CLOSED, PARAMETERS, Address
from rdm_pyomo.grid.network import phase_name
from rdm_pyomo.grid.topology import Node
from rdm_pyomo.problem.meters import Blame
from rdm_pyomo.wording import Assumption, Sentence

Ends = tuple[float, float]
_SOME_CASES = "In some cases: "


@dataclass(frozen=True, eq=False)
class Case:
    """What a union needs of one case's outcome. It leaves out the problem, so thousands can be kept."""

    wanted: list[Address]
    bounds: Interval
    verdicts: Any  # what the caller's judge made of the outcome
    dead: frozenset[tuple[str, str]]  # the element and phase of each node that is at earth potential
    maybe_dead: Collection[str]  # elements that have their bounds or else are de-energised
    assumptions: list[str]
    warnings: list[str]
    complete: bool
    blame: Blame | None
    before: "Case | None" = None  # if the bounds are of the state after a change

    @staticmethod
    def of(outcome: Outcome, verdicts: Any, maybe_dead: Collection[str] = ()) -> "Case":
        problem = outcome.problem
        dead: set[tuple[str, str]] = set()
        for bus, numbers in bus_nodes(problem.scenario.network).items():
            earthed = {number for number in numbers if Node(bus, number) not in problem.equations.points}
            dead.update((f"bus.{bus}", phase_name(number)) for number in earthed)
            dead.update(
                (f"bus.{bus}", phase) for phase, pair in NODE_PAIRS.items() if earthed.issuperset(pair)
            )
        sentences = outcome.assumptions, outcome.warnings
        return Case(
            outcome.wanted,
            outcome.bounds,
            verdicts,
            frozenset(dead),
            maybe_dead,
            *sentences,
            outcome.complete,
            outcome.blame,
        )


@dataclass(frozen=True, eq=False)
class Union(Outcome):
    """The outcome of several cases. `wanted`, `bounds` and `bounds_of` cover them all.

    `problem` and `box` belong to the leading case alone, from which the point estimate and the model come.
    """

    ends: dict[Address, Ends] = field(default_factory=dict)
    #: of each case, its verdicts and the elements that may be de-energised in spite of them
    verdicts: list[tuple[Any, Collection[str]]] = field(default_factory=list)
    #: the buses with a node that is energised in some cases and not in others
    maybe_dead: list[str] = field(default_factory=list)
    dead: list[str] = field(default_factory=list)  # those with a node that is energised in none
    is_lead_a_union: bool = False

    @property
    def wanted(self) -> list[Address]:
        return list(self.ends)

    @property
    def cases(self) -> int:
        return len(self.verdicts)

    @property
    def box_holds_all(self) -> bool:
        return self.cases == 1 and not self.is_lead_a_union

    def bounds_of(self, addresses: list[Address]) -> Interval:
        ends = np.array([self.ends.get(address, (-np.inf, np.inf)) for address in addresses]).reshape(-1, 2)
        return Interval(ends[:, 0], ends[:, 1])

    def from_lead(self, values: Floats) -> Floats:
        known = dict(zip(self.problem.wanted, values.tolist(), strict=True))
        return np.array([known[each] if each in known else self._in_lead(each) for each in self.wanted])

    def _in_lead(self, address: Address) -> float:
        """The value of an address that the leading case's problem does not report, since it is dead."""
        return 0.0


class Hull:
    """Builds a union from cases that arrive one at a time.

    An address gets a bound only if every case either bounds it or has it de-energised, and so zero.
    """

    def __init__(self) -> None:
        self._ends: dict[Address, Ends] = {}
        self._bounded: Counter[Address] = Counter()
        self._dead: Counter[tuple[str, str]] = Counter()
        self._maybe_dead: set[str] = set()
        self._verdicts: list[tuple[Any, Collection[str]]] = []
        self._assumptions = _Merged()
        self._warnings = _Merged()
        self._complete = True
        self._blames: list[Blame] = []
        self._before: Hull | None = None

    def __len__(self) -> int:
        return len(self._verdicts)

    def add(self, case: Case) -> None:
        for address, *ends in zip(case.wanted, case.bounds.lo.tolist(), case.bounds.hi.tolist(), strict=True):
            if (address.element, address.phase) not in case.dead:
                join = _join_arcs if address.quantity == "angle" else _join
                own = ends[0], ends[1]
                self._ends[address] = join(self._ends.get(address, own), own)
                self._bounded[address] += 1
        self._dead.update(case.dead)
        self._maybe_dead.update(case.maybe_dead)
        self._verdicts.append((case.verdicts, case.maybe_dead))
        self._assumptions.add(case.assumptions)
        self._warnings.add(case.warnings)
        self._complete &= case.complete
        self._blames += [case.blame] if case.blame else []
        if case.before:
            self._before = Hull() if self._before is None else self._before
            self._before.add(case.before)

    def note_ruled_out(self, outcome: Outcome) -> None:
        """A case that is proved contradictory adds no bounds, but its proof rests on its assumptions."""
        self._assumptions.add(outcome.assumptions)

    @property
    def assumptions(self) -> list[str]:
        return self._assumptions.sentences(Assumption)

    def union(self, lead: Outcome, seconds: float) -> Union:
        """The union of the cases so far. `lead` must be the outcome of one of them."""
        ends = {}
        for address, found in self._ends.items():
            dead = self._dead[address.element, address.phase]
            if self._bounded[address] + dead == len(self):
                may_vanish = address.quantity not in ("angle", CLOSED, *PARAMETERS)  # zero has no angle
                is_zero = may_vanish and (dead or address.element in self._maybe_dead)
                ends[address] = _join(found, (0.0, 0.0)) if is_zero else found
        buses = {
            element for (element, _), times in self._dead.items() if times < len(self)
        } | self._maybe_dead
        never = {element for (element, _), times in self._dead.items() if times == len(self)}
        names = [f"bus.{bus.name}" for bus in lead.problem.scenario.network.buses]
        maybe_dead, dead_buses = ([name for name in names if name in group] for group in (buses, never))
        own: dict[str, Any] = {each.name: getattr(lead, each.name) for each in fields(Outcome)}
        own["assumptions"], own["warnings"] = self.assumptions, self._warnings.sentences(Sentence)
        own["seconds"], own["complete"] = seconds, self._complete
        own["blame"] = Blame.of_any(self._blames) if self._blames else None
        if self._before is not None and lead.before:
            own["before"] = self._before.union(lead.before, seconds)
        return Union(
            **own,
            ends=ends,
            verdicts=self._verdicts,
            maybe_dead=maybe_dead,
            dead=dead_buses,
            is_lead_a_union=not lead.box_holds_all,
        )


class _Merged:
    """The sentences of many cases. Each claim is kept once, about every subject that any case gave it."""

    def __init__(self) -> None:
        self._cases = 0
        self._subjects: dict[str, dict[str, None]] = {}
        self._times: Counter[str] = Counter()

    def add(self, texts: Iterable[str]) -> None:
        sentences = list(map(Sentence.of, texts))
        self._cases += 1
        self._times.update({sentence.claim for sentence in sentences})
        for sentence in sentences:
            self._subjects.setdefault(sentence.claim, {}).update(dict.fromkeys(sentence.subjects))

    def sentences(self, kind: type[Sentence]) -> list[str]:
        return [
            kind(_SOME_CASES * (self._times[claim] < self._cases) + claim, subjects)
            for claim, subjects in self._subjects.items()
        ]


def _join(first: Ends, second: Ends) -> Ends:
    return min(first[0], second[0]), max(first[1], second[1])


def _join_arcs(first: Ends, second: Ends) -> Ends:
    """The hull of two ranges of an angle in degrees, once whole turns move the second near the first."""
    if turns := round((math.fsum(first) - math.fsum(second)) / 720):
        second = float(down(second[0] + 360 * turns)), float(up(second[1] + 360 * turns))
    lower, upper = _join(first, second)
    return (lower, upper) if upper - lower < 360 else (-180.0, 180.0)
