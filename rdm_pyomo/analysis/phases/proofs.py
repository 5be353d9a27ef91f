"""What a series proves about the phases that are in doubt."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rdm_pyomo.analysis.phases.enclosure import ASSUMPTIONS, ConflictError
from rdm_pyomo.analysis.phases.likely import Fit
from rdm_pyomo.analysis.phases.linear import LinearNetwork
from rdm_pyomo.analysis.phases.observations import NoProofsError, Observations
from rdm_pyomo.analysis.phases.probing import Prober
from rdm_pyomo.analysis.phases.search import Search
from rdm_pyomo.analysis.workers import Stopped, Workers
from rdm_pyomo.arithmetic.context import numerics
from rdm_pyomo.grid.attachments import Attachment
from rdm_pyomo.grid.measurement import CONNECTED, Address, Measurement
from rdm_pyomo.grid.network import element_name
from rdm_pyomo.grid.phasing import Phasing, nearest_assignment, phasing_of
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.lp.budget import Budget


class ElementPhase(NamedTuple):
    """What is known of the phase of one load, generator, service transformer or lateral."""

    element: str
    recorded: str  # in the network file
    possible: tuple[str, ...]  # the phases that are not ruled out
    likely: str  # the one of them that fits the readings best; this is not proved
    metered: bool  # whether the series has readings of it, or of anything that it feeds
    proof: str = ""  # a sentence on what ruled out the recorded phase
    ruled_out: tuple[str, ...] = ()


class PhaseConflict(NamedTuple):
    """Proved: no one assignment of phases meets the readings of all the times."""

    addresses: list[Address]  # the readings that the proof rests on, the weightiest first
    times: tuple[str, ...]


@dataclass(frozen=True)
class PhaseProofs:
    """The result of `prove_phases`."""

    elements: list[ElementPhase]
    assumptions: list[str]
    warnings: list[str]
    complete: bool  # false if the time ran out
    conflict: PhaseConflict | None  # if there is one, the series rules nothing out

    def rows(self) -> list[Measurement]:
        """The `connected` rows of the elements. A phase that is still open has a row from 0 to 1."""
        return [
            Measurement(
                Address(each.element, None, phase, CONNECTED),
                float(each.possible == (phase,)),
                float(phase in each.possible),
            )
            for each in self.elements
            for phase in sorted({*each.possible, *each.ruled_out})
        ]


def prove_phases(scenario: Scenario, budget: Budget, workers: Workers) -> PhaseProofs:
    """Rule out every phase that the readings of a series prove wrong.

    Args:
        scenario: A series. Its `connected` rows and its `phases` patterns say which elements are in doubt.
        budget: Takes the progress. When its time is up, the phases that are proved so far are returned.
        workers: Where the linear programs are solved, once they prove to be slow.

    Returns:
        One entry for each element that has `connected` rows or matches a pattern. If the proofs cannot be
        applied to the network, nothing is ruled out, and a warning says why.

    Raises:
        InputError: If a pattern or a row is wrong, or if the scheduler cannot be reached.
    """
    return _found(scenario, budget, workers)


def likely_phases(scenario: Scenario, budget: Budget) -> list[ElementPhase]:
    """The elements of `prove_phases` with their likeliest phases. It rules nothing out, and so is quick."""
    return _found(scenario, budget, None).elements


def with_followers(elements: Sequence[ElementPhase], scenario: Scenario) -> list[ElementPhase]:
    """The elements, and then each load that matches a pattern and takes the phase of one of them."""
    by_name = {each.element: each for each in elements}
    followers = phasing_of(scenario).followers.items()
    return [
        *elements,
        *(
            by_name[each.element]._replace(element=name)
            for name, each in followers
            if each.element in by_name
        ),
    ]


def _found(scenario: Scenario, budget: Budget, workers: Workers | None) -> PhaseProofs:
    phasing = phasing_of(scenario)
    prover = _Prover(scenario, phasing, budget)
    if phasing.unknown:
        try:
            with numerics(), budget.catching_interrupt():
                prover.run(workers)
        except NoProofsError as error:
            prover.warnings.append(f"No phase could be proved from the series, since {error}.")
        except Stopped:
            prover.complete = False
            prover.warnings.append(f"{budget.why_stopped} before the proofs of phases were finished.")
    elements = list(prover.elements.values())
    return PhaseProofs(elements, prover.assumptions, prover.warnings, prover.complete, prover.conflict)


class _Prover:
    """Holds the result while it is worked out, so that it is there whenever the work stops."""

    def __init__(self, scenario: Scenario, phasing: Phasing, budget: Budget) -> None:
        self._scenario, self._phasing, self._budget = scenario, phasing, budget
        metered, nearest = _metered(scenario, phasing), nearest_assignment(phasing.possible)
        self.elements = {
            each: _narrowed(each, left, nearest[each], each in metered, "Its connected rows say so.")
            for each, left in phasing.possible.items()
        }
        self.assumptions: list[str] = []
        self.warnings = list(phasing.warnings)
        self.complete = True
        self.conflict: PhaseConflict | None = None

    def run(self, workers: Workers | None) -> None:
        """With no workers, it only finds the likely phases."""
        observed = Observations(self._scenario, self._phasing, self._budget)
        self.warnings += observed.warnings
        network = LinearNetwork(observed, self._check_time)
        if not workers:
            self._take(network, {})
            return
        wrong_phases = sum(len(doubt.legs) - 1 for doubt in network.doubts)
        with (
            self._budget.counting("ruling out phases", wrong_phases) as advance,
            closing(Prober(workers, self._budget)) as prober,
        ):
            search = Search(network, prober, self._check_time, advance)
            try:
                search.run()
            except ConflictError as error:
                self.conflict = PhaseConflict(error.addresses, tuple(network.times[k] for k in error.times))
            finally:
                self._take(network, {} if self.conflict else search.proved_at)
                self.assumptions += [*observed.assumptions, *ASSUMPTIONS]

    def _check_time(self) -> None:
        if self._budget.spent():
            raise Stopped

    def _take(self, network: LinearNetwork, proved_at: dict[int, int | None]) -> None:
        is_possible = ~np.isin(np.arange(network.leg_count), list(proved_at))
        is_likely = Fit(network, is_possible).is_likely
        for doubt in network.doubts:
            best = int(is_likely[doubt.legs].argmax())
            legs = dict(zip(doubt.phases, doubt.legs.tolist(), strict=True))
            left = tuple(phase for phase, leg in legs.items() if is_possible[leg])
            each = self.elements[doubt.attachment]
            proof = each.proof
            if (recorded := legs.get(each.recorded)) in proved_at:
                time = proved_at[recorded]
                proof = (
                    f"On phase {each.recorded}, the metered powers could not add up at all the times."
                    if time is None
                    else f"On phase {each.recorded}, it contradicts the readings of {network.times[time]}."
                )
            self.elements[doubt.attachment] = _narrowed(
                doubt.attachment, left, doubt.phases[best], each.metered, proof
            )


def _narrowed(
    each: Attachment, left: tuple[str, ...], likely: str, metered: bool, proof: str
) -> ElementPhase:
    ruled_out = tuple(phase for phase in each.phases if phase not in left)
    return ElementPhase(
        each.element, each.recorded, left, likely, metered, proof * (each.recorded in ruled_out), ruled_out
    )


def _metered(scenario: Scenario, phasing: Phasing) -> set[Attachment]:
    """The elements that have readings in the series, or that feed a bus, branch or load that has."""
    assert scenario.series
    network, read = scenario.network, {row.address.element for row in scenario.series.extremes}
    buses = {name.removeprefix("bus.") for name in read}
    buses.update(leg.bus for leg in network.legs if element_name(leg) in read)
    buses.update(end.bus for each in network.branches if element_name(each) in read for end in each.terminals)
    return {each for each in phasing.possible if each.element in read or not buses.isdisjoint(each.beyond)}
