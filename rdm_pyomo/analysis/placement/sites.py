"""The places where a new meter may go."""

import csv
import os
from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

from rdm_pyomo.analysis.placement.plan import KINDS, Meter, Plan
from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.formats.text import read_text
from rdm_pyomo.grid.addresses import AddressBook
from rdm_pyomo.grid.network import Network, element_name
from rdm_pyomo.grid.topology import Node
from rdm_pyomo.wording import count

_PHASE_LEVEL = 0.3  # pu at no load; a node below this is a neutral
_SUFFIXES = (".csv", ".tsv", ".txt")
_SEPARATORS = ",;\t"

Sites = str | os.PathLike[str] | Iterable[str]


class Site(NamedTuple):
    element: str
    phase: str  # blank for any


def allowed_sites(network: Network, sites: Sites, plan: Plan) -> set[Site]:
    """The sites that a list, a text with commas, or a file names. Patterns such as `bus.7*` are allowed."""
    book, branches = AddressBook(network), {element_name(branch) for branch in network.branches}
    fitting = {name for name in book if name.startswith("bus.")} if plan.kind == "v" else branches
    found, problems = set(), []
    for place, (pattern, phase) in _given(sites):
        named = [pattern] if pattern in book else [name for name in book if fnmatchcase(name, pattern)]
        try:
            if not named:
                book.check_element(pattern)
            if fitting.isdisjoint(named):
                home = "at a bus" if plan.kind == "v" else "on a line or a transformer"
                raise InputError(f"a meter of kind {plan.kind} goes {home}, not at {pattern}")
            if phase and pattern in book:
                book.resolve(pattern, None, phase, KINDS[plan.kind][0])
        except InputError as error:
            problems.append(f"{place}: {error}")
        found |= {Site(name, phase) for name in named}
    if problems or not found:
        raise InputError(*problems or ["sites: the list is empty"])
    return found


def _given(sites: Sites) -> Iterator[tuple[Place, Site]]:
    if isinstance(sites, os.PathLike) or (isinstance(sites, str) and _names_a_file(sites)):
        return _in_file(Path(sites))
    names = [str(name).strip().lower() for name in (sites.split(",") if isinstance(sites, str) else sites)]
    return ((Place("sites"), Site(name, "")) for name in names if name)


def _names_a_file(text: str) -> bool:
    return text.lower().endswith(_SUFFIXES) or os.path.isfile(text)  # noqa: PTH113  # a long list is no error


def _in_file(path: Path) -> Iterator[tuple[Place, Site]]:
    """The file has one element on each line, and perhaps a phase. A header may put them in other columns."""
    lines = read_text(path).lower().splitlines()
    header, separator = ["element", "phase"], max(_SEPARATORS, key="".join(lines[:5]).count)
    for number, line in enumerate(lines, 1):
        if not line.strip(_SEPARATORS + " ") or line.lstrip().startswith(("#", "sep=")):
            continue
        try:
            cells = [
                cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            ]
        except csv.Error as error:
            raise InputError(f"{Place(str(path), number)}: {error}") from None
        if "element" in cells:
            header = cells if "phase" in cells else [*cells, "phase"]
            continue
        place, named = Place(str(path), number), dict(zip(header, cells, strict=False))
        if (terminal := named.get("terminal", "")) not in ("", "1", "1.0"):
            raise InputError(f"{place}: a new meter goes at terminal 1 of a branch, not at {terminal}")
        yield place, Site(named.get("element", ""), named.get("phase", ""))


def candidates(outcome: Outcome, plan: Plan, allowed: set[Site] | None) -> list[Meter]:
    """Each energised phase of a bus or a branch's terminal 1. One that has such a meter must be named."""
    problem, names = outcome.problem, KINDS[plan.kind]
    neutrals = {
        problem.equations.labels[state]
        for end, state in problem.equations.points.items()
        if isinstance(end, Node) and abs(problem.feeder.unloaded[state]) < _PHASE_LEVEL
    }
    measured, meters = {row.address for row in problem.scenario.measurements}, []
    for address in problem.quantities.reported:
        element, terminal, phase, quantity = address
        if quantity != names[0] or problem.quantities.is_dead(address) or (element, phase) in neutrals:
            continue
        meter = tuple(address._replace(quantity=name) for name in names)
        fits = element.startswith("bus.") if plan.kind == "v" else terminal is not None
        is_new = not measured.issuperset(meter)
        if fits and (
            is_new if allowed is None else not allowed.isdisjoint([(element, phase), (element, "")])
        ):
            meters.append(meter)
    if len(meters) < plan.count:
        where = "that have no such meter yet" if allowed is None else "at the allowed sites"
        raise InputError(
            f"count: {count(plan.count, 'meter')} cannot be placed, as the energised phases {where} "
            f"are only {len(meters):,}"
        )
    return meters
