"""What is wrong with the records and the meters, in an engineer's words."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rdm_pyomo.analysis.calibration.corrections import Omission, Relabelling, Rescaling, Restatement
from rdm_pyomo.analysis.calibration.explanations import FittedFault
from rdm_pyomo.analysis.calibration.hints import Order, OrderHint
from rdm_pyomo.analysis.calibration.parameters import Ends, PooledBounds
from rdm_pyomo.analysis.calibration.remedies import Mend
from rdm_pyomo.analysis.calibration.screening import Reconnection
from rdm_pyomo.analysis.calibration.suspects import FaultKind
from rdm_pyomo.analysis.phases import ElementPhase
from rdm_pyomo.grid.addresses import TOTAL
from rdm_pyomo.grid.measurement import CONNECTED, WHOLE_CIRCUIT, Address, Coverage
from rdm_pyomo.grid.network import Network, element_name
from rdm_pyomo.wording import Assumption, count, listing, span

#: The most important first. A wrong reading spoils every estimate, where a skipped one only widens them.
KINDS = ("sign", "scale", "conflict", "unexplained", "phase", "tap", "impedance", "frozen", "order")
_FACTORS = {"r_factor": "resistance", "x_factor": "reactance", "c_factor": "capacitance"}
_CIRCUIT = Address(WHOLE_CIRCUIT, None, "", "")


class Finding(NamedTuple):
    address: Address
    kind: str
    proved: bool
    text: str


def in_order(findings: Iterable[Finding]) -> list[Finding]:
    """What is proved comes before the hints, and within each the more harmful kinds come first."""
    return sorted(findings, key=lambda finding: (not finding.proved, KINDS.index(finding.kind)))


def resting_on(findings: Iterable[Finding], subjects: Sequence[str]) -> Iterator[Finding]:
    """The same findings, with each proved one saying which corrections its proof took as right."""
    caveat = f" The proof rests on the findings about {listing(subjects)}." if subjects else ""
    return (each._replace(text=each.text + caveat * each.proved) for each in findings)


def proviso(mends: Sequence[Mend], coverage: Sequence[Coverage], times_set_aside: Sequence[str]) -> str:
    """All that was changed or left out before the proofs, as a clause. It is blank if nothing was."""
    changes = []
    for mend in mends:
        correction, name = mend.correction, readings_name(mend.correction.addresses)
        either = "" if mend.is_sure else "either as given or "
        if isinstance(correction, Rescaling):
            changes.append(f"{name} {either}multiplied by {_about(correction.least, correction.most)}")
        elif isinstance(correction, Relabelling):
            changes.append(f"{name} {either}relabelled")
        elif isinstance(correction, Omission):
            when = f" at {count(len(correction.times), 'time')}" if correction.times else ""
            changes.append(f"{name} set aside{when}")
        elif mend.explanation and mend.explanation.hypothesis.fault is FaultKind.UNEXPLAINED:
            changes.append(f"unmetered power allowed near {mend.explanation.hypothesis.subject}")
        elif mend.explanation:
            changes.append(f"a wider range for {mend.explanation.hypothesis.subject}")
        if mend.allowances:
            changes.append(f"a fault of {listing(mend.rivals)} allowed for")
    if frozen := dict.fromkeys(channel.address.element for channel in coverage if channel.frozen):
        changes.append(f"the frozen readings of {listing(frozen)} set aside")
    if times_set_aside:
        changes.append(f"all the readings of {count(len(times_set_aside), 'time')} set aside")
    return f"with {'; '.join(changes)}" if changes else ""


def readings_name(addresses: Sequence[Address]) -> str:
    """`p and q of line.l1 phase a`."""
    element, terminal, phase, _ = _common(addresses)
    quantities = listing(dict.fromkeys(each.quantity for each in addresses))
    if len({each.element for each in addresses}) > 1:
        return f"{quantities} of every metered {element.partition('.')[0]}"
    phases = listing(dict.fromkeys(each.phase for each in addresses if each.phase != TOTAL))
    where = f" terminal {terminal}" * ((terminal or 1) > 1)
    where += f" phase{'s' * (not phase)} {phases}" * bool(phases)
    return f"{quantities} of {element}{where}"


def _common(addresses: Sequence[Address]) -> Address:
    """The first address, with a blank phase if the others have other phases."""
    first = addresses[0]
    return first if all(each.phase == first.phase for each in addresses) else first._replace(phase="")


def frozen_meters(coverage: Sequence[Coverage]) -> Iterator[Finding]:
    meters: dict[tuple[str, int | None], list[Coverage]] = defaultdict(list)
    for channel in coverage:
        if channel.frozen:
            meters[channel.address[:2]].append(channel)
    for channels in meters.values():
        addresses = [channel.address for channel in channels]
        frozen, live = (sum(getattr(channel, name) for channel in channels) for name in ("frozen", "times"))
        fault = "is frozen: it repeats one value throughout"
        if live:
            fault = f"repeats stale values in {frozen:,} of its {count(frozen + live, 'reading')}"
        yield Finding(
            _common(addresses),
            "frozen",
            False,
            f"The meter that reads {readings_name(addresses)} {fault}. Those readings were set aside. "
            "This is a hint, since a quantity could stay that steady. Check the meter and its link.",
        )


def of_mend(mend: Mend, total: int, learnt: Mapping[Address, Ends]) -> Iterator[Finding]:
    """The finding on a correction, where `total` times were checked."""
    if not (explanation := mend.explanation):
        return  # the proofs of phases report it
    hypothesis = explanation.hypothesis
    kind, claim, remedy = _diagnosis(mend, explanation)
    evidence = f"The readings seem to conflict at {len(mend.times):,} of {count(total, 'time')}"
    if not mend.proof:
        evidence += ", but that is not proved, so this is a hint."
    else:
        evidence += f". The conflict is proved {mend.proof}."
    if mend.rivals:
        evidence += f" A fault of {listing(mend.rivals)} would explain it too, so the cause is a hint."
    elif mend.is_tangled:
        evidence += " There are other faults at those times too, so the cause is a hint."
    elif mend.proof:
        evidence += " No other single fault that was tried explains it as well."
    address = _address_of(mend, explanation)
    if address in learnt and hypothesis.fault is FaultKind.PARAMETER:
        remedy += f" The {parameter_name(address)} is then {span(*learnt[address], '')}."
    yield Finding(address, kind, mend.is_sure, f"{claim} {evidence} {remedy}")


def of_suspect(mend: Mend) -> Finding:
    """The finding on a correction that was tried in a search which then failed."""
    assert mend.explanation
    kind, claim, _ = _diagnosis(mend, mend.explanation)
    text = f"{claim} This is only a hint, since it explains just a part of the conflict."
    return Finding(_address_of(mend, mend.explanation), kind, False, text)


def _address_of(mend: Mend, explanation: FittedFault) -> Address:
    hypothesis = explanation.hypothesis
    address = _common(hypothesis.addresses)
    if hypothesis.fault is FaultKind.UNEXPLAINED:
        address = Address(hypothesis.subject, None, address.phase or TOTAL, "p")
    elif hypothesis.subject.endswith(".*"):
        address = address._replace(element=hypothesis.subject)
    elif hypothesis.fault is FaultKind.PARAMETER:
        address = mend.correction.addresses[0]  # a line of the user's, where the fit had a joined one
    return address


def _diagnosis(mend: Mend, explanation: FittedFault) -> tuple[str, str, str]:
    """The kind of the finding, what is wrong, and what was done about it."""
    correction, hypothesis = mend.correction, explanation.hypothesis
    name, subject = readings_name(hypothesis.addresses), hypothesis.subject
    made = (
        "They were corrected." if mend.is_sure else "What was learnt holds with and without the correction."
    )
    if isinstance(correction, Rescaling):
        if correction.least == correction.most == -1:
            claim = f"The readings of {name} have the wrong sign, as from a reversed current transformer."
            return "sign", claim, made
        factor = _about(correction.least, correction.most)
        claim = f"The readings of {name} have the wrong scale: the true values are {factor} times as much."
        return "scale", claim, f"Check the meter's ratio and its unit. {made}"
    if isinstance(correction, Relabelling):
        order = {
            old.phase: new.phase for old, new in zip(correction.addresses, correction.targets, strict=True)
        }
        return (
            "order",
            f"The readings of {name} are in the wrong order: {_swaps(order)}.",
            made,
        )
    if isinstance(correction, Omission):
        when = " at those times" * (correction.times is not None)
        claim = f"The meter that reads {name} conflicts with the rest, in no regular way."
        return "conflict", claim, f"It was set aside{when}."
    if hypothesis.fault is FaultKind.UNEXPLAINED:
        return (
            "unexplained",
            _unexplained(explanation),
            "It was allowed for here. Later runs need a load or generator there, with a row for its range.",
        )
    if hypothesis.fault is FaultKind.REGULATOR:
        claim = f"The regulated tap of {subject} is not where the file has it."
        return (
            "tap",
            claim,
            "It was let lie anywhere in its range. Give later runs --taps any, or its readings.",
        )
    likely = float(np.median(explanation.values[:, 0]))
    remedy = "It was given a wider range."
    if hypothesis.addresses[0].quantity == "tap":
        return "tap", f"The tap of {subject} is not as recorded: it seems to be about {likely:.3f}.", remedy
    parts = listing(dict.fromkeys(_FACTORS[each.quantity] for each in hypothesis.addresses))
    claim = (
        f"The impedance of {subject} is not as recorded: about {likely:.2g} times the file's {parts} fits."
    )
    return "impedance", claim, remedy


def _unexplained(explanation: FittedFault) -> str:
    hypothesis = explanation.hypothesis
    power = explanation.values[:, [each.quantity == "p" for each in hypothesis.addresses]].sum(axis=1)
    phase = _common(hypothesis.addresses).phase
    others = [place.subject for place in explanation.places if place.subject != hypothesis.subject]
    return (
        f"Power that no meter explains is {'drawn' if power.sum() >= 0 else 'produced'} on "
        f"{f'phase {phase}' if phase else 'all phases'}, and reaches about {np.abs(power).max():.3g} kW. "
        f"As a hint, it is at or near {hypothesis.subject}"
        + f", or else {listing(others)}" * bool(others)
        + "."
    )


def _about(least: float, most: float) -> str:
    return f"{least:g}" if least == most else f"{least:.4g} to {most:.4g}"


def _swaps(order: Order) -> str:
    return listing(
        [f"what is labelled {label} is {phase}" for label, phase in order.items() if label != phase]
    )


def of_sign_hint(reversal: Rescaling) -> Finding:
    first = reversal.addresses[0]
    habit = (
        "produces power nearly all the time" if first.element.startswith("load.") else "only ever draws power"
    )
    return Finding(
        first,
        "sign",
        False,
        f"The readings of {readings_name(reversal.addresses)} seem to have the wrong sign: "
        f"by them, it {habit}. "
        "This is a hint, since the other meters allow either sign, and so do the learnt ranges.",
    )


def of_order_hint(hint: OrderHint, is_proved: bool) -> Finding:
    evidence = (
        f"In that order, its unbalance moves with what {hint.reference}'s meter predicts "
        f"(correlation {hint.correlation:.2f})."
    )
    if is_proved:
        claim, status = "are", "It is proved that the labels are wrong, and the new order is a hint."
    else:
        claim, status = "seem to be", "This is a hint, and the learnt ranges hold for any order."
    text = (
        f"The voltages read at {hint.addresses[0].element} {claim} in the wrong order: {_swaps(hint.order)}."
    )
    return Finding(_common(hint.addresses), "order", is_proved, f"{text} {evidence} {status}")


def of_proved_order(addresses: Sequence[Address], order: Order, is_only: bool) -> Finding:
    status = "Every other order is ruled out." if is_only else "That is one of several orders that are left."
    text = f"The voltages read at {addresses[0].element} are in the wrong order: {_swaps(order)}. {status}"
    return Finding(_common(addresses), "order", True, text)


def wrong_phases(elements: Iterable[ElementPhase]) -> Iterator[Finding]:
    for each in elements:
        address = Address(each.element, None, each.likely, CONNECTED)
        if each.recorded not in each.possible:
            where = f"phase {each.likely}" if len(each.possible) == 1 else " or ".join(each.possible)
            text = f"{each.element} is on {where}, and not on {each.recorded} as recorded. {each.proof}"
            yield Finding(address, "phase", True, text.strip())
        elif each.metered and each.likely != each.recorded:
            text = (
                f"{each.element} seems to be on phase {each.likely}, and not on {each.recorded} as recorded. "
                "This is a hint from statistics. More readings may prove it."
            )
            yield Finding(address, "phase", False, text)


def of_reconnection(reconnection: Reconnection) -> Iterator[Finding]:
    for element, before, after in reconnection.moves:
        text = (
            f"{element} seems to have been moved from phase {before} to {after}, at about "
            f"{reconnection.earlier[-1]}. This is a hint. Only the later times were used, so what was learnt "
            "does not hold before then."
        )
        yield Finding(Address(element, None, after, CONNECTED), "phase", False, text)


def recorded_values(network: Network, addresses: Iterable[Address]) -> dict[Address, float]:
    """What the network file has for each parameter."""
    windings = {element_name(each): each.windings for each in network.transformers}
    return {
        each: windings[each.element][(each.terminal or 1) - 1].tap if each.quantity == "tap" else 1.0
        for each in addresses
    }


def parameter_name(address: Address) -> str:
    """`tap of transformer.t1`, `resistance of cable type 4c_70`."""
    return (
        f"{_FACTORS.get(address.quantity, 'tap')} of {address.element.replace('linecode.', 'cable type ', 1)}"
    )


def wrong_parameters(network: Network, learnt: Mapping[Address, Ends]) -> Iterator[Finding]:
    """Those whose proved range leaves out the file's value, the furthest first."""
    recorded = recorded_values(network, learnt)
    distances = {
        each: max(lower - recorded[each], recorded[each] - upper) for each, (lower, upper) in learnt.items()
    }
    for address in sorted(
        (each for each in learnt if distances[each] > 0), key=lambda each: -distances[each]
    ):
        text = f"The {parameter_name(address)} is {span(*learnt[address], '')}"
        if address.quantity == "tap":
            yield Finding(
                address, "tap", True, f"{text}, and not {recorded[address]:g} as in the network file."
            )
        else:
            yield Finding(address, "impedance", True, f"{text} times the network file's.")


def inconstant_parameters(narrowing: PooledBounds) -> Iterator[Finding]:
    for address, times in narrowing.moved.items():
        first, second = (
            f"{span(*(narrowing.times[time].bounds or {})[address], '')} at {time}" for time in times
        )
        yield Finding(
            address,
            "conflict",
            False,
            f"No one value of the {parameter_name(address)} fits the series: it is proved to be {first}, but "
            f"{second}. Either it moved or a meter near it is faulty, so it was not narrowed.",
        )
    if narrowing.at_odds:
        yield Finding(
            _CIRCUIT,
            "conflict",
            True,
            f"No constant taps and impedances fit both {narrowing.at_odds[0]} and the other times. "
            "Either one of them moved or a meter is faulty, so none was narrowed.",
        )


def unresolved_conflict(times: Sequence[str], total: int, proof: str | None, is_fatal: bool) -> Finding:
    evidence = f"The conflict is proved {proof}." if proof else "This is not proved, so it is a hint."
    outcome = "Nothing was learnt." if is_fatal else "Those times were set aside."
    return Finding(
        _CIRCUIT,
        "conflict",
        bool(proof),
        f"The readings conflict at {len(times):,} of {count(total, 'time')}, such as {times[0]}, and no "
        f"fault was found that explains it. {evidence} {outcome} Check the switch states, the "
        "meters' clocks and their tolerances, and the ranges of the unmetered loads.",
    )


def phase_conflict(addresses: Sequence[Address]) -> Finding:
    return Finding(
        _CIRCUIT,
        "conflict",
        True,
        "No one assignment of phases fits all the times, so no phase was ruled out. Either a connection was "
        f"changed or a meter is faulty. The proof rests most on {listing(addresses[:3])}.",
    )


def assumption_of(mend: Mend) -> Iterator[Assumption]:
    """What the proofs take as true once a correction is made. Readings that are set aside assume nothing."""
    correction, addresses = mend.correction, mend.correction.addresses
    right = f"The readings of {readings_name(addresses)} are right" + " as given, or else" * (
        not mend.is_sure
    )
    if isinstance(correction, Rescaling):
        factor = _about(correction.least, correction.most)
        yield Assumption(f"{right} once multiplied by {factor}.")
    elif isinstance(correction, Relabelling):
        yield Assumption(f"{right} once they are relabelled.")
    elif isinstance(correction, Omission):
        if correction.reach:
            within = f"within ±{correction.reach:g} kW or kvar"
            yield Assumption(f"With its meter set aside, {readings_name(addresses)} is {within}.")
    elif isinstance(correction, Restatement) and correction.legs:
        buses = (f"bus.{leg.bus} phase {leg.phase}" for leg in correction.legs)
        power = span(*correction.ranges[0], "kW")
        yield Assumption(
            f"The power that no meter explains is {power} at each of {{}}, and none elsewhere.", buses
        )
    elif isinstance(correction, Restatement) and mend.explanation:
        for address, ends in zip(addresses, correction.ranges, strict=True):
            yield Assumption(
                f"To fit the readings, the {address.quantity} of {{}} is {span(*ends, '')}.",
                [address.element],
            )
