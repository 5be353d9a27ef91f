"""A scenario made ready for any method: its rows in per unit, its defaults and its prior."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.errors import InputError
from rdm_pyomo.grid.addresses import POWER_QUANTITIES
from rdm_pyomo.grid.equations import Equations
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.network import Network
from rdm_pyomo.grid.powerflow import nominal_emfs, nominal_powers, power_flow
from rdm_pyomo.grid.quantities import Entries, Part, Quantities
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.grid.selection import Selection
from rdm_pyomo.methods.box import Box, reconcile
from rdm_pyomo.methods.defaults import pseudo_measurements, source_rows
from rdm_pyomo.methods.enclosure import bound_currents
from rdm_pyomo.methods.prior import prior_box
from rdm_pyomo.wording import listing


class Feeder:
    """The work that depends on the network alone, done once for any number of estimates."""

    def __init__(self, network: Network) -> None:
        self.equations = Equations(network)
        #: the network's linear laws, over the real state
        self.real_laws = self.equations.linear.split()
        self._quantities: Quantities | None = None
        self._others: dict[Address, None] = {}

    def quantities(self, addresses: Iterable[Address]) -> Quantities:
        """Quantities that include the addresses."""
        known = self._quantities
        missing = dict.fromkeys(address for address in addresses if known is None or address not in known)
        if known is None or missing:
            self._others |= missing
            known = self._quantities = Quantities(self.equations, self._others)
        return known

    @cached_property
    def unloaded(self) -> Complexes:
        return power_flow(self.equations, np.zeros(len(self.equations.legs), complex))


class Problem:
    def __init__(
        self,
        scenario: Scenario,
        feeder: Feeder,
        selection: Selection | None = None,
        published_prior: bool = False,
        corners: Sequence[Complexes] = (),
    ) -> None:
        """A default prior is widened to hold any `corners`."""
        self.scenario, self.feeder, self.equations = scenario, feeder, feeder.equations
        measured = [row.address for row in scenario.measurements]
        self.quantities = quantities = feeder.quantities(measured)
        #: the addresses to bound: those selected of all that are reported or measured
        self.wanted = (selection or Selection()).choose(dict.fromkeys([*quantities.reported, *measured]))
        self.assumptions, self.warnings = list(scenario.assumptions), list(scenario.warnings)

        given = self._without_dead_rows(scenario.measurements)
        pseudo, on_pseudo = pseudo_measurements(self.equations, given, scenario.pseudo)
        sources, on_sources = source_rows(self.equations, given)
        #: the user's rows, then the defaults; `entries` and `values` hold them in per unit
        self.rows = [*given, *pseudo, *sources]
        self.entries, scale = quantities.locate([row.address for row in self.rows])
        ends = np.array([(row.lower, row.upper) for row in self.rows])
        self.values = Interval.outward(ends[:, 0], ends[:, 1]) / scale

        self.emfs = np.arange(self.equations.emf_states.start, self.equations.size)
        #: the legs' powers and the EMFs, which together fix the state; every one has a row
        self.inputs = Entries.join(
            Entries.of(quantities.legs, Part.P, Part.Q), Entries.of(self.emfs, Part.MAGNITUDE, Part.ANGLE)
        )
        self._flows = flows = self._power_flows()
        #: a power flow amid the inputs' rows
        self.solved = flows[0]
        self.prior = prior_box(quantities, flows, feeder.unloaded, scenario.prior, published_prior, corners)
        self.assumptions += [*on_pseudo, *on_sources, self.prior.sentence]

    @cached_property
    def measured(self) -> Box:
        """What the rows say, and nothing more. Raises Contradiction if two of them do not overlap."""
        return Box.whole(self.quantities).narrowed(self.entries, self.values)

    @cached_property
    def stated(self) -> dict[Address, tuple[float, float]]:
        """What each address's rows have in common. Arcs that may meet on another turn give the shorter."""
        stated: dict[Address, tuple[float, float]] = {}
        for row in self.rows:
            low, high = stated.get(row.address, (row.lower, row.upper))
            common = max(low, row.lower), min(high, row.upper)
            if row.address.quantity == "angle" and max(high - row.lower, row.upper - low) >= 360:
                common = (low, high) if high - low < row.upper - row.lower else (row.lower, row.upper)
            stated[row.address] = common
        return stated

    def starting_box(self) -> Box:
        """Step 1 of the paper: the rows and the prior, and finite bounds on all that follows from them."""
        box = reconcile(self.prior.narrow(self.measured), self.quantities)
        return bound_currents(box, self.quantities)

    @cached_property
    def meters(self) -> Entries:
        """The distinct measured quantities that are not inputs."""
        return self.entries.distinct().without(self.inputs)

    @cached_property
    def targets(self) -> Entries:
        """The distinct wanted quantities that are not zero by construction."""
        live = [address for address in self.wanted if not self.quantities.is_dead(address)]
        return self.quantities.locate(live)[0].distinct()

    def usable_centre(self, state: Complexes) -> Complexes:
        """The state, or else `solved` if its voltages are too far outside the prior to linearise about."""
        size, prior = np.abs(self.quantities.phasors.value @ state)[self.prior.phasors], self.prior.magnitude
        return state if ((size >= prior.lo / 2) & (size <= 2 * prior.hi)).all() else self.solved

    def resting(self, box: Box) -> Indices:
        """The voltages that were to be bounded, but are known no better than the prior has them."""
        bounded = np.union1d(
            self.targets.indices(Part.MAGNITUDE), self.quantities.voltage[self.quantities.legs]
        )
        return np.intersect1d(self.prior.supports(box), bounded)

    def prior_needs_widening(self, corners: Sequence[Complexes]) -> bool:
        """Whether the default prior is too narrow for these power flows."""
        unloaded, chosen = self.feeder.unloaded, self.scenario.prior
        return prior_box(self.quantities, self._flows, unloaded, chosen, False, corners).widened > 0

    def state_sizes(self, box: Box) -> Floats:
        """The most that each part of the real state can be, in absolute value."""
        size = self.equations.size
        return np.concatenate([box.re.largest[:size], box.im.largest[:size]])

    def powers_and_emfs(self, inputs: Floats) -> tuple[Complexes, Complexes]:
        """From values of `self.inputs`."""
        legs, emfs = len(self.equations.legs), len(self.emfs)
        p, q, magnitude, angle = np.split(inputs, np.cumsum([legs, legs, emfs]))
        return p + 1j * q, magnitude * np.exp(1j * angle)

    def power_flow(self, inputs: Floats) -> Complexes:
        return power_flow(self.equations, *self.powers_and_emfs(inputs))

    def load_voltage_width(self, box: Box) -> float:
        """(40), over the magnitudes that every method bounds in every round: those across the legs."""
        phasors = self.quantities.voltage[self.quantities.legs]
        return float(box.magnitude.width[phasors if len(phasors) else self.emfs].mean())

    def shrinkage(self, box: Box) -> float:
        """(41): the mean share of its width that a row keeps. Exact rows do not count."""
        has_width = np.array([row.lower < row.upper for row in self.rows])
        kept = box[self.entries].width / self.values.width
        return float(np.minimum(kept, 1)[has_width].mean()) if has_width.any() else 1.0

    def rows_of(self, entries: Entries) -> list[list[Measurement]]:
        """The rows that bound each entry."""
        return [[self.rows[k] for k in self._row_numbers.get(pair, ())] for pair in _pairs(entries)]

    @cached_property
    def _row_numbers(self) -> dict[tuple[int, int], list[int]]:
        numbers: dict[tuple[int, int], list[int]] = {}
        for number, pair in enumerate(_pairs(self.entries)):
            numbers.setdefault(pair, []).append(number)
        return numbers

    def _without_dead_rows(self, rows: Sequence[Measurement]) -> list[Measurement]:
        """A load that is cut off has no use for its guess. But a meter that reads there contradicts."""
        supplied = {f"bus.{node.bus}" for node in self.equations.nodes}
        kept = []
        guesses: list[object] = []
        meters: list[object] = []
        for row in rows:
            element, terminal, _, quantity = row.address
            if not self.quantities.is_dead(row.address):
                kept.append(row)
            elif quantity != "angle" and not row.lower <= 0 <= row.upper:
                is_guess = quantity in POWER_QUANTITIES and terminal is None and element not in supplied
                (guesses if is_guess else meters).append(
                    f"{row.address} ({row.place})" if row.place else row.address
                )
                kept += [] if is_guess else [row]
        if guesses:
            self.warnings.append(f"Not used, since nothing supplies them: {listing(guesses)}.")
        if meters:
            self.warnings.append(
                f"The network makes {listing(meters)} exactly zero, as the place is de-energised, open or "
                "has no load. Check the switch states and the loads."
            )
        return kept

    def _power_flows(self) -> list[Complexes]:
        """For the middle of the inputs' rows, and for their point nearest to the network's own values."""
        rows, widths = self._row_numbers, self.values.width
        ranges = self.values[[min(rows[pair], key=widths.__getitem__) for pair in _pairs(self.inputs)]]
        powers, emfs = nominal_powers(self.equations), nominal_emfs(self.equations)
        angles = np.angle(emfs)
        angles += 2 * np.pi * np.round((ranges.mid[len(ranges) - len(emfs) :] - angles) / (2 * np.pi))
        nearest = np.concatenate([powers.real, powers.imag, np.abs(emfs), angles]).clip(ranges.lo, ranges.hi)
        flows = []
        for inputs in [ranges.mid] if np.allclose(ranges.mid, nearest) else [ranges.mid, nearest]:
            with suppress(InputError):
                flows.append(self.power_flow(inputs))
        return flows or [power_flow(self.equations)]


def _pairs(entries: Entries) -> Iterable[tuple[int, int]]:
    return zip(entries.part.tolist(), entries.index.tolist(), strict=True)
