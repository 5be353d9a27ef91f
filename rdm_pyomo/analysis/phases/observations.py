"""A series as arrays on the split network: a row for each quantity, and a column for each time."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from rdm_pyomo.analysis.workers import Stopped
from rdm_pyomo.arithmetic.interval import Interval
from rdm_pyomo.estimation.phases.orders import Voltmeters
from rdm_pyomo.estimation.phases.split import SplitNetwork, can_be_split
from rdm_pyomo.grid.addresses import POWER_QUANTITIES, TOTAL
from rdm_pyomo.grid.attachments import Rewiring
from rdm_pyomo.grid.measurement import CLOSED, CONNECTED, PARAMETERS, Address, Measurement
from rdm_pyomo.grid.network import element_name
from rdm_pyomo.grid.phasing import Phasing, at_address, connected_rows, renamed
from rdm_pyomo.grid.quantities import Part
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.grid.switches import in_state, stated
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.problem.declared import declare
from rdm_pyomo.problem.prepared import PreparedNetwork
from rdm_pyomo.reduction.scenario import reduce_scenario
from rdm_pyomo.wording import Assumption, Sentence, count, listing

_MOST_TIMES = 720  # a longer series is sampled, in runs of consecutive times
_RUN = 48


class NoProofsError(Exception):
    """The proofs cannot be applied to this scenario. The message says why."""


class Observations:
    """Every interval that the proofs take as true, in the units of `bounds.csv`."""

    def __init__(self, scenario: Scenario, phasing: Phasing, budget: Budget) -> None:
        """Raises NoProofsError, or Stopped if the time runs out."""
        self.warnings: list[str] = []
        self.doubts = {each: phasing.possible[each] for each in phasing.unknown}
        if unsuitable := [each.element for each in self.doubts if not can_be_split(each)]:
            raise NoProofsError(
                f"a lateral or transformer can be doubted only if it is between one phase and earth, unlike "
                f"{listing(unsuitable)}"
            )
        if scenario.allocate:
            raise NoProofsError("--allocate shares out the readings by the recorded phases; leave it out")
        beyond = {bus for each in self.doubts for bus in each.beyond}
        if nested := [each.element for each in self.doubts if each.terminal and each.bus in beyond]:
            raise NoProofsError(f"another doubted lateral or transformer feeds {listing(nested)}")
        # A line that has a row keeps its name, and is not joined to the next.
        named = (*scenario.measurements, *connected_rows(phasing.possible))
        scenario = reduce_scenario(replace(scenario, measurements=named, phases=()))[0]
        fixed = {each: phases[0] for each, phases in phasing.possible.items() if len(phases) == 1}
        snapshots = self._in_usual_state(scenario)
        self.times = list(snapshots)
        first = snapshots[self.times[0]]
        rewiring = Rewiring(in_state(first, stated(first)[0]).network, fixed)
        network = rewiring.network()
        voltmeters = Voltmeters(network, phasing.unordered)

        def rows_of(snapshot: Scenario) -> tuple[Measurement, ...]:
            given = (row for row in snapshot.measurements if row.address.quantity not in (CLOSED, CONNECTED))
            rows, meters, _ = voltmeters.sort(
                [at_address(row, renamed(row.address, rewiring)) for row in given]
            )
            return *rows, *(row for meter in meters for row in meter.certain_rows())

        rows_by_time = [rows_of(snapshot) for snapshot in snapshots.values()]
        addresses = dict.fromkeys(row.address for rows in rows_by_time for row in rows)
        self._refuse_shared_powers(addresses)
        of_parameters = tuple(Measurement(each, 1, 1) for each in addresses if each.quantity in PARAMETERS)
        #: the network as the file and the fixed rows have it
        self.real = PreparedNetwork.of(replace(first, network=network, measurements=of_parameters))
        self.quantities = self.real.quantities(addresses)
        self.split = SplitNetwork(network, self.doubts)

        self._ends: dict[Address, tuple[list[float], list[float]]] = {}
        subjects: dict[str, dict[str, None]] = {}
        with budget.counting("gathering the readings", len(snapshots)) as advance:
            for column, (snapshot, rows) in enumerate(zip(snapshots.values(), rows_by_time, strict=True)):
                if budget.spent():
                    raise Stopped
                declared = declare(
                    replace(snapshot, network=network, measurements=rows, phases=()), self.quantities
                )
                self._add(column, declared.trusted)
                for sentence in map(Sentence.of, declared.assumptions):
                    subjects.setdefault(sentence.claim, {}).update(dict.fromkeys(sentence.subjects))
                advance(1)
        self.assumptions = [Assumption(claim, names) for claim, names in subjects.items()]

    def _in_usual_state(self, scenario: Scenario) -> dict[str, Scenario]:
        """The snapshots whose switches are known to be in the state that they are in most often."""
        assert scenario.series
        times = scenario.series.times
        snapshots = {time: scenario.at(time) for time in _sampled(times)}
        states = {}
        for time, snapshot in snapshots.items():
            fixed, unknown = stated(snapshot)
            if not unknown:
                states[time] = frozenset(fixed.items())
        if not states:
            raise NoProofsError("at every time the state of some switch or capacitor is not known")
        [(usual, _)] = Counter(states.values()).most_common(1)
        kept = {time: snapshots[time] for time, state in states.items() if state == usual}
        if len(snapshots) < len(times):
            self.warnings.append(
                f"The phase proofs used a sample of {len(snapshots)} of the {len(times):,} times."
            )
        if len(kept) < len(snapshots):
            self.warnings.append(
                f"The phase proofs left out {count(len(snapshots) - len(kept), 'time')} at which the "
                "switches were not known to be in their usual state."
            )
        return kept

    def _refuse_shared_powers(self, addresses: Iterable[Address]) -> None:
        """The power of one phase of a bus is shared out among the loads that are recorded on that phase."""
        buses = {f"bus.{each.bus}" for each in self.doubts if each.terminal is None}
        powers = (each for each in addresses if each.quantity in POWER_QUANTITIES and each.phase != TOTAL)
        if shared := buses.intersection(each.element for each in powers):
            raise NoProofsError(
                f"the power of {listing(sorted(shared))} is read by phase, and a load there is in doubt"
            )

    def _add(self, column: int, rows: Iterable[Measurement]) -> None:
        for row in rows:
            if row.address not in self._ends:
                self._ends[row.address] = [-np.inf] * len(self.times), [np.inf] * len(self.times)
            lower, upper = self._ends[row.address]
            lower[column], upper[column] = max(lower[column], row.lower), min(upper[column], row.upper)

    def __iter__(self) -> Iterator[Address]:
        return iter(self._ends)

    def of(self, addresses: Sequence[Address]) -> Interval:
        """What the rows of each address have in common at each time; unbounded where there is none."""
        unknown = [-np.inf] * len(self.times), [np.inf] * len(self.times)
        ends = np.array([self._ends.get(address, unknown) for address in addresses], float)
        ends = ends.reshape(len(addresses), 2, len(self.times))
        return Interval.outward(ends[:, 0], ends[:, 1])

    def per_unit(self, address: Address) -> Interval:
        """The same for one address, in per unit."""
        values = self.of([address])[0]
        return values / self.quantities.locate([address])[1][0] if address in self._ends else values

    def parameters(self) -> Interval:
        """The range of each θ over all the times. With no row at some time, it is the file's there."""
        equations = self.real.equations
        found = self.of(equations.parameters) / equations.parameter_units[:, None]
        return Interval.where(np.isfinite(found.lo), found, Interval.of(1.0)).hull(1)

    def leg_powers(self) -> dict[tuple[str, str, str], tuple[Address, Interval]]:
        """By element, phase and quantity: an address that gives it, and the power drawn in per unit."""
        legs = self.real.equations.legs
        addresses = [address for address in self if address.quantity in POWER_QUANTITIES]
        entries, scale = self.quantities.locate(addresses)
        found: dict[tuple[str, str, str], tuple[Address, Interval]] = {}
        for k in np.flatnonzero((entries.index < len(legs)) & np.isin(entries.part, (Part.P, Part.Q))):
            leg, address = legs[entries.index[k]], addresses[k]
            power, key = self.of([address])[0] / scale[k], (element_name(leg), leg.phase, address.quantity)
            found[key] = (found[key][0], found[key][1] & power) if key in found else (address, power)
        return found


def _sampled(times: Sequence[str]) -> Sequence[str]:
    if len(times) <= _MOST_TIMES:
        return times
    starts = np.linspace(0, len(times) - _RUN, _MOST_TIMES // _RUN).astype(int)
    return [times[start + k] for start in starts for k in range(_RUN)]
