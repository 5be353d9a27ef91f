"""Default ranges for the powers of loads and generators that stay valid if some meters are faulty.

Some defaults are worked out from readings: from a bus's power, and with `--allocate` from a branch's. It is
not known which meters are faulty. So the defaults are worked out once for each choice of up to `tolerate`
meters to leave out, and each leg (one branch of a load or generator) gets a range that covers all these
*variants*.

Without its meter, a leg falls back on a *guess*, which is its power in the network's file. If the file has no
usable power for it, the leg is bounded by what the network can carry.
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
# The largest power of a leg, as a share of the short-circuit power at its bus. No load can draw more, and no
# generator can supply more while its voltage stays within the prior.
_SHORT_CIRCUIT_SHARE = 0.5
_LEAST_IMPEDANCE = (
    1e-5  # pu; stands in for the zero impedance at an ideal source, since a range must be finite
)
# A limit from an active power read upstream is multiplied by this, to allow for reactive power and losses.
_UPSTREAM_MARGIN = 2.0


def tolerant_leg_defaults(
    quantities: Quantities, given: Sequence[Measurement], scenario: Scenario
) -> LegRows:
    """The rows of `leg_defaults`, widened so that none of them rests on a meter that may be faulty."""
    if not scenario.tolerate:
        return leg_defaults(quantities, given, scenario)
    allocation = Allocation(quantities, given) if scenario.allocate else None
    variants = [leg_defaults(quantities, rows, scenario, allocation) for rows in _subsets(given, scenario)]
    own = variants[0]  # the defaults if every meter is right
    # If the loads of a variant have no power flow, it still includes a faulty meter.
    variants = [each for each in variants if each.can_be_carried] or variants

    # Two kinds of power need a further range: those with no usable guess, and those that were allocated from
    # a meter upstream which may be faulty.
    guessed = {address for each in variants for address in each.guessed}
    unguessed = _without_guess(quantities.equations, scenario, guessed, guessed - own.guessed)
    unallocated = {
        address: Range.of(0.0, _UNALLOCATED * file_power(leg, quantity))
        for leg in quantities.equations.legs
        for quantity in POWER_QUANTITIES
        if (address := leg_address(leg, quantity)) in guessed and address in own.allocated
    }
    capacities = _within_capacity(quantities, given, scenario.tolerate, own, unguessed)
    others = unallocated | capacities
    # Where a variant falls back on a guess that is not usable, the network's capacity replaces it. That guess
    # may have been worked out from the faulty meter when the file was read.
    stated = [
        _ranges(each) | {at: capacities[at] for at in each.guessed & capacities.keys()} for each in variants
    ]
    # Legs in parallel also have narrower ranges, for one fixed split of their sum (see `Pools`). Those must
    # cover every variant too.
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
    """Yields all the rows, and then the rows without each set of power meters that may be faulty."""

    def choice_of(row: Measurement) -> Hashable:
        """A label shared by the rows that are left out together, or None if the row is always kept."""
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
    """The `guessed` powers for which the file has no usable value, each with the number of its leg.

    There are two kinds. One was worked out from the meters when the file was read, so a faulty meter spoils
    it. The other is zero in the file and is normally set by a reading, which `otherwise_read` lists. Such a
    leg may exist only to take that reading, so its zero means nothing.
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
    """Ranges for the powers with no usable guess, from the short-circuit power and the meters upstream.

    A leg's power cannot exceed what a correct meter upstream reads, plus the powers of all the other legs.
    Among any `most_faulty + 1` such meters one is correct, so the largest of their limits holds. If the leg
    loses its default only when its own meter is faulty, that uses up one fault, and `most_faulty` meters
    upstream are enough.

    `own` has the defaults for the case that every meter is right.
    """
    if not legs:
        return {}
    numbers = sorted(set(legs.values()))
    carried = dict(
        zip(numbers, _SHORT_CIRCUIT_SHARE * _short_circuit_kva(quantities.equations, numbers), strict=True)
    )
    if _can_hide_each_other(quantities.equations, legs, own, most_faulty):
        return {address: Range.around(0.0, float(carried[number])) for address, number in legs.items()}
    allocation, leg_powers = Allocation(quantities, given), _leg_powers(quantities.equations, given, own)
    flows = [row for row in given if is_flow(row.address) and row.address.quantity == "p"]
    ranges = {}
    for address, number in legs.items():
        limit_by_meter: dict[Meter | Address, float] = {}
        for row in flows:
            if share := allocation.share(row.address, number):
                most = (Range(row.lower, row.upper).largest + leg_powers) / share
                limit_by_meter[meter_of(row) or row.address] = _UPSTREAM_MARGIN * most
        needed = most_faulty + (address in own.guessed or address in own.allocated)
        limits = [*sorted(limit_by_meter.values())[needed - 1 : needed], float(carried[number])]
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
    laws, across = equations.laws_at(np.ones(len(equations.parameters))), equations.leg_voltages
    network = factorise(laws[:, equations.dependent])
    impedances = [
        (across[[k]][:, equations.dependent] @ network.solve(laws[:, [state]].toarray())).item()
        for k in numbers
        for state in [equations.leg_states.start + k]
    ]
    voltages = np.abs(across @ no_load_state(equations))[numbers]
    return BASE_KVA * np.maximum(voltages, 1) ** 2 / np.maximum(np.abs(impedances), _LEAST_IMPEDANCE)


def _ranges(defaults: LegRows) -> dict[Address, Range]:
    return {row.address: Range(row.lower, row.upper) for row in defaults.rows}


def _hull(variants: Iterable[dict[Address, Range]]) -> dict[Address, Range]:
    """For each power, the smallest range that covers its range in every variant.

    A power that is missing from a variant has a row from the user there, and so gets no default.
    """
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
