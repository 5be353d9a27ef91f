"""The signs that some single-phase customers are not on the phases that the network's file gives them.

A customer on another phase takes power from one phase of a meter upstream and adds it to another, so the
meter's total fits while its phases do not. The customer's own voltage fits the other phase better, too.
"""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from rdm_pyomo.analysis.diagnosis.conditions import Conditions, kind_of
from rdm_pyomo.analysis.diagnosis.remedies import Remedy, WrongParameter
from rdm_pyomo.analysis.diagnosis.tangent import FittedState
from rdm_pyomo.analysis.diagnosis.trials import Cure
from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.grid.attachments import Attachment, attachments
from rdm_pyomo.grid.measurement import CONNECTED, Address, Measurement
from rdm_pyomo.grid.network import element_name

_CANCELLING = 0.5  # the phases' errors cancel if their sum is less than this share of their sizes
_MANY_CUSTOMERS = 5  # with so many metered, one wrong record is likelier than a small error in one meter


def wrong_phases(conditions: Conditions, misfit: FittedState, has_one_suspect: bool) -> Remedy | None:
    """The remedy of doubting the phases, if the best fit shows their signs.

    Where one faulty reading would explain the contradiction (`has_one_suspect`), the signs count only on a
    feeder with many metered customers.
    """
    network = conditions.problem.scenario.network
    if not (movable := attachments(network)):
        return None
    metered = {row.address.element for row in conditions.problem.rows if kind_of(row) == "meter"}
    customers = [leg for leg in network.legs if not metered.isdisjoint((element_name(leg), f"bus.{leg.bus}"))]
    many_metered = sum(_attachment_of(leg.bus, element_name(leg), movable) is not None for leg in customers)
    if has_one_suspect and many_metered < _MANY_CUSTOMERS:
        return None

    found = conditions.at(misfit.state)
    errors = (found - found.clip(conditions.values.lo, conditions.values.hi)) * (misfit.excess[:-2] != 0)
    misplaced = sorted(_misplaced(conditions, misfit, errors, movable), key=lambda each: -each.distance)
    if not (misplaced or _only_the_split_is_off(conditions, errors, many_metered >= _MANY_CUSTOMERS)):
        return None
    patterns = tuple(dict.fromkeys(f"{name.partition('.')[0]}.*" for name in sorted(movable)))
    anywhere = WrongParameter(Measurement(Address(patterns[0], None, "", CONNECTED), 1, 1), math.nan)
    return Remedy(
        "some single-phase connections are not on the phases that the file gives them",
        " ".join(f"--phases '{pattern}'" for pattern in patterns),
        Cure(phases=patterns),
        list({each.stated.address: each for each in misplaced}.values()) or [anywhere],
        outweighs=math.inf,
    )


def _attachment_of(bus: str, element: str, movable: dict[str, Attachment]) -> Attachment | None:
    """The element's own, or else that of the lateral or service transformer that feeds it."""
    return movable.get(element) or next((each for each in movable.values() if bus in each.beyond), None)


def _only_the_split_is_off(conditions: Conditions, errors: Floats, loads_are_known: bool) -> bool:
    """Whether some branch's meter of power disagrees phase by phase, and yet agrees in total."""
    meters = defaultdict(list)
    for number, row in enumerate(conditions.problem.rows):
        if row.address.terminal and row.address.quantity == "p" and row.address.phase in ("a", "b", "c"):
            meters[row.address.element, row.address.terminal].append(number)
    for numbers in meters.values():
        sizes, net = np.abs(errors[numbers]).sum(), abs(errors[numbers].sum())
        # The tolerances of the other phases may hide the power that they have gained.
        hidden = conditions.values.width[numbers][errors[numbers] == 0].sum() if loads_are_known else 0.0
        if len(numbers) > 1 and sizes and net <= _CANCELLING * sizes + hidden:
            return True
    return False


def _misplaced(
    conditions: Conditions, misfit: FittedState, errors: Floats, movable: dict[str, Attachment]
) -> Iterator[WrongParameter]:
    """The connections whose voltage reading does not fit their recorded phase, but does fit another."""
    problem = conditions.problem
    legs_at = defaultdict(list)
    for leg in problem.equations.legs:
        legs_at[f"bus.{leg.bus}", leg.phase].append(leg)
    for number in np.flatnonzero(errors[: len(problem.rows)]).tolist():
        element, _, phase, quantity = problem.rows[number].address
        for leg in legs_at[element, phase] if quantity == "v" else ():
            if not (attachment := _attachment_of(leg.bus, element_name(leg), movable)):
                continue
            feeding = _feeding_voltages(conditions, misfit, attachment)
            # How far the reading would be from the fit, if its supply were at each phase's voltage.
            own, reading = conditions.at(misfit.state)[number], conditions.values[number]
            misses = {
                other: abs(own + voltage - feeding[attachment.recorded] - float(reading.mid))
                for other, voltage in feeding.items()
                if attachment.recorded in feeding
            }
            best = min(misses, key=misses.__getitem__, default=attachment.recorded)
            if best != attachment.recorded and misses[best] <= reading.width:
                stated = Measurement(Address(attachment.element, None, attachment.recorded, CONNECTED), 1, 1)
                yield WrongParameter(
                    stated, abs(float(errors[number])), f"its voltage fits phase {best} better"
                )


def _feeding_voltages(
    conditions: Conditions, misfit: FittedState, attachment: Attachment
) -> dict[str, float]:
    """In the fit, the voltage to earth of each phase that the attachment could be on."""
    quantities = conditions.problem.quantities
    addresses = [Address(f"bus.{attachment.bus}", None, phase, "v") for phase in attachment.phases]
    if not (addresses := [address for address in addresses if address in quantities]):
        return {}
    entries, scale = quantities.locate(addresses)
    voltages = quantities.evaluate(misfit.state, entries) * scale.mid
    return {address.phase: voltage for address, voltage in zip(addresses, voltages.tolist(), strict=True)}
