"""Default ranges of the legs that stay valid if up to `tolerate` meters are faulty.

Some defaults are worked out from readings: of a bus's power, and with `--allocate` of a branch's. The faulty
meters are not known, so each leg gets the range that holds its defaults for every choice of meters to leave
out. A leg that would be left with no sound guess is bounded by what the network can carry.
"""

import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from itertools import combinations

import numpy as np

from rdm_pyomo.errors import InputError
from rdm_pyomo.grid.addresses import POWER_QUANTITIES
from rdm_pyomo.grid.equations import BASE_KVA, Equations
from rdm_pyomo.grid.gaps import is_flow
from rdm_pyomo.grid.measurement import Address, Measurement, Origin
from rdm_pyomo.grid.powerflow import factorise, no_load_state
from rdm_pyomo.grid.quantities import Quantities
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.problem.allocation import Allocation
from rdm_pyomo.problem.bus_powers import Pools
from rdm_pyomo.problem.defaults import LegRows, leg_defaults
from rdm_pyomo.problem.meters import Meter, meter_of
from rdm_pyomo.problem.ranges import Range, file_power, leg_address
from rdm_pyomo.wording import Assumption, count

_MOST_ALLOCATIONS = 300
_UNALLOCATED = 2.0  # times the file's power: the most that a load draws if its meter upstream is faulty
# No load can draw more than this share of the short-circuit power, nor any generator in the prior give it.
_CARRIED = 0.5
_STIFFEST = 1e-5  # pu; stands in for the zero impedance at an ideal source, since a range must be finite
_UPSTREAM_MARGIN = 2.0  # for q, and for losses


def tolerant_leg_defaults(
    quantities: Quantities, given: Sequence[Measurement], scenario: Scenario
) -> LegRows:
    """The rows of `leg_defaults`, widened so that none of them rests on a meter that may be faulty."""
    if not scenario.tolerate:
        return leg_defaults(quantities, given, scenario)
    allocation = Allocation(quantities, given) if scenario.allocate else None
    variants = [leg_defaults(quantities, rows, scenario, allocation) for rows in _subsets(given, scenario)]
    own = variants[0]
    # If the loads of a variant have no power flow, it still includes a faulty meter.
    variants = [each for each in variants if each.can_be_carried] or variants

    guessed = {address for each in variants for address in each.guessed}
    unguessed = _without_guess(quantities.equations, scenario, guessed, guessed - own.guessed)
    unallocated = {
        address: Range.of(0.0, _UNALLOCATED * file_power(leg, quantity))
        for leg in quantities.equations.legs
        for quantity in POWER_QUANTITIES
        if (address := leg_address(leg, quantity)) in guessed and address in own.allocated
    }
    carried = _within_capacity(quantities, given, scenario.tolerate, own, unguessed)
    others = unallocated | carried
    # The file's power of such a leg may be a reader's estimate from a faulty sensor, so it is not used.
    stated = [_ranges(each) | {at: carried[at] for at in each.guessed & carried.keys()} for each in variants]
    pooled = [ranges | each.pools.ends for ranges, each in zip(stated, variants, strict=True)]
    hull, narrower = (_hull([*each, each[0] | others]) for each in (stated, pooled))
    pools = Pools(
        {address: ends for address, ends in narrower.items() if ends != hull[address]},
        {address for each in variants for address in each.pools.arbitrary} & hull.keys(),
    )

    changed = {address for address, ends in _ranges(own).items() if hull.get(address, ends) != ends}
    sentences = [
        *_merged(sentence for each in variants for sentence in each.sentences),
        *Assumption.about(
            sorted(address.element for address in changed),
            "If a reading of power is wrong, each leg of {} is within the range that it would get from the "
            "other readings.",
        ),
        *Assumption.about(
            (address.element for address in unallocated),
            "If every power meter upstream of it is faulty, each leg of {} draws from nothing to twice its "
            "power in the solved circuit.",
        ),
        *Assumption.about(
            (address.element for address in unguessed),
            "The file gives no power for {}, and the readings may be wrong. So each leg is within half the "
            "short-circuit power at its bus, or less where enough meters upstream show that.",
        ),
    ]
    likely = {address: value for address, value in own.likely.items() if address not in changed}
    likely |= dict.fromkeys(unguessed, 0.0)
    rows = [Measurement(address, *ends) for address, ends in hull.items()]
    return LegRows(rows, sentences, likely, pools)


def _subsets(given: Sequence[Measurement], scenario: Scenario) -> Iterator[list[Measurement]]:
    """The rows without each choice of power meters that defaults depend on. All the rows come first."""

    def choice_of(row: Measurement) -> Hashable:
        meter = meter_of(row)
        if not meter or row.address.quantity not in POWER_QUANTITIES:
            return None
        if scenario.allocate:
            return meter
        # A leg then depends on no other bus, so one choice can leave out the same phase at every bus.
        return meter.phase if meter.element.startswith("bus.") else None

    labels = [choice_of(row) for row in given]
    choices = list(dict.fromkeys(filter(None, labels)))
    sizes = range(scenario.tolerate + 1)
    if scenario.allocate and (needed := sum(math.comb(len(choices), k) for k in sizes)) > _MOST_ALLOCATIONS:
        raise InputError(
            f"--allocate with --tolerate {scenario.tolerate} would share out the loads in {needed:,} ways, "
            f"for {count(len(choices), 'power meter')}, and the limit is {_MOST_ALLOCATIONS}. Tolerate fewer "
            "faulty meters, or give the loads rows of their own in place of --allocate"
        )
    for size in sizes:
        for left_out in combinations(choices, size):
            yield [row for row, label in zip(given, labels, strict=True) if label not in left_out]


def _without_guess(
    equations: Equations, scenario: Scenario, guessed: set[Address], otherwise_read: set[Address]
) -> dict[Address, int]:
    """The `guessed` powers of which the file says nothing, each with the number of its leg.

    A leg with no power in the file may be there only to take a reading, so zero is no guess of it. Nor is a
    value that a reader worked out from the sensors.
    """
    derived = {row.address for row in scenario.measurements if row.origin == Origin.DERIVED}
    return {
        address: number
        for number, leg in enumerate(equations.legs)
        for quantity in POWER_QUANTITIES
        if (address := leg_address(leg, quantity)) in guessed
        if address in derived or (address in otherwise_read and not (leg.kw or leg.kvar))
    }


def _within_capacity(
    quantities: Quantities,
    given: Sequence[Measurement],
    most_faulty: int,
    own: LegRows,
    legs: dict[Address, int],
) -> dict[Address, Range]:
    """Ranges for legs with no guess. `own` has the defaults for the case that every meter is right.

    Of any `most_faulty + 1` meters upstream of a leg one is right, and the leg cannot exceed what that one
    reads plus all the other legs. One meter fewer will do if the leg has no guess only when another fails.
    """
    if not legs:
        return {}
    numbers = sorted(set(legs.values()))
    carried = dict(zip(numbers, _CARRIED * _short_circuit_kva(quantities.equations, numbers), strict=True))
    if _can_hide_each_other(quantities.equations, legs, own, most_faulty):
        return {address: Range.around(0.0, float(carried[number])) for address, number in legs.items()}
    allocation, leg_powers = Allocation(quantities, given), _leg_powers(quantities.equations, given, own)
    flows = [row for row in given if is_flow(row.address) and row.address.quantity == "p"]
    ranges = {}
    for address, number in legs.items():
        shown: dict[Meter | Address, float] = {}
        for row in flows:
            if share := allocation.share(row.address, number):
                most = (Range(row.lower, row.upper).largest + leg_powers) / share
                shown[meter_of(row) or row.address] = _UPSTREAM_MARGIN * most
        needed = most_faulty + (address in own.guessed or address in own.allocated)
        limits = [*sorted(shown.values())[needed - 1 : needed], float(carried[number])]
        ranges[address] = Range.around(0.0, min(limits))
    return ranges


def _can_hide_each_other(
    equations: Equations, legs: dict[Address, int], own: LegRows, most_faulty: int
) -> bool:
    """Whether a load and a generator can both lack a guess. A meter upstream sees only their difference."""
    has_both = len({equations.legs[number].sign for number in legs.values()}) > 1
    return has_both and (most_faulty > 1 or not (own.guessed | own.allocated).isdisjoint(legs))


def _leg_powers(equations: Equations, given: Sequence[Measurement], own: LegRows) -> float:
    """The sum of the largest |p| that each load and generator has, if every meter is right."""
    elements = {leg_address(leg, "p").element for leg in equations.legs}
    rows = (row for row in (*given, *own.rows) if row.address.element in elements)
    return sum(Range(row.lower, row.upper).largest for row in rows if row.address.quantity == "p")


def _short_circuit_kva(equations: Equations, numbers: list[int]) -> np.ndarray:
    """U²/|Z| of these legs, where Z is the impedance that the network presents between a leg's two nodes."""
    laws, across = equations.laws_at(np.ones(len(equations.figures))), equations.leg_voltages
    network = factorise(laws[:, equations.dependent])
    impedances = [
        (across[[k]][:, equations.dependent] @ network.solve(laws[:, [state]].toarray())).item()
        for k in numbers
        for state in [equations.leg_states.start + k]
    ]
    voltages = np.abs(across @ no_load_state(equations))[numbers]
    return BASE_KVA * np.maximum(voltages, 1) ** 2 / np.maximum(np.abs(impedances), _STIFFEST)


def _ranges(defaults: LegRows) -> dict[Address, Range]:
    return {row.address: Range(row.lower, row.upper) for row in defaults.rows}


def _hull(variants: Iterable[dict[Address, Range]]) -> dict[Address, Range]:
    """The range that holds every variant's. A power that any variant leaves to a user's row needs none."""
    first, *others = variants
    return {
        address: Range.of(*own, *(end for other in others for end in other[address]))
        for address, own in first.items()
        if all(address in other for other in others)
    }


def _merged(sentences: Iterable[str]) -> list[str]:
    """One assumption for each claim, about all the subjects that it was made of."""
    subjects: dict[str, list[str]] = {}
    for sentence in map(Assumption.of, sentences):
        subjects.setdefault(sentence.claim, []).extend(sentence.subjects)
    return [Assumption(claim, its_subjects) for claim, its_subjects in subjects.items()]
