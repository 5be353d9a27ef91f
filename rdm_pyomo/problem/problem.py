"""One snapshot of a network, made ready for any method of estimation.

A *row* is an interval that one quantity must lie in: a reading, a pseudo-measurement or a default. A *leg* is
one branch of a load or generator, between two nodes. The *inputs* are the legs' powers, the sources' EMFs and
the uncertain parameters, from which a power flow gives the whole state. The *prior* is the range that the
voltages are assumed to lie in at the start, the paper's [x⁰].
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Indices
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.errors import InputError, NoPowerFlowError
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.powerflow import furthest_flow, nominal_emfs, nominal_powers, power_flow
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.grid.selection import Selection
from rdm_pyomo.problem.box import Box
from rdm_pyomo.problem.bus_powers import Pools
from rdm_pyomo.problem.declared import declare
from rdm_pyomo.problem.defaults import Defaults, default_addresses
from rdm_pyomo.problem.prepared import PreparedNetwork
from rdm_pyomo.problem.prior import PriorBox, prior_box
from rdm_pyomo.problem.rows import Rows

# A power flow may be the low-voltage solution if a leg's voltage is below this share of its no-load value.
# That solution lies below 0.71, unless the loads have a leading power factor.
_DEEP_SAG = 0.8


class _Options(NamedTuple):
    """The arguments of a Problem that say how its defaults are made."""

    published_prior: bool
    held: Defaults
    pooled: bool
    also: tuple[Address, ...]


#: A function that converts a power flow of a reduced network into the same power flow of the full network.
#: Its first argument is the problem on the full network.
Carry = Callable[["Problem", Complexes], Complexes]


class Reduced(NamedTuple):
    """A problem as it was solved on a reduced network. A search for a power flow is far quicker there."""

    problem: "Problem"
    box: Box | None
    carry: Carry


class Problem:
    """What is known about a snapshot (the rows and the prior), and which quantities are to be bounded."""

    def __init__(
        self,
        scenario: Scenario,
        feeder: PreparedNetwork,
        selection: Selection | None = None,
        published_prior: bool = False,
        corners: Sequence[Complexes] = (),
        held: Defaults = ([], []),
        pooled: bool = False,
        also: Iterable[Address] = (),
        must_solve: bool = True,
    ) -> None:
        """Applies the defaults, finds power flows that the rows allow, and places the prior around them.

        Args:
            scenario: The network, the readings and the settings.
            feeder: The scenario's network, prepared for estimation.
            selection: The quantities to bound, or None for the usual ones.
            published_prior: Whether to start from the paper's narrow prior.
            corners: Power flows at extreme inputs. A default prior is widened to contain them.
            held: The default rows and assumptions for generators that regulate their voltage.
            pooled: Whether to fix how parallel legs divide the power read at their bus (see `Pools`).
            also: Addresses to prepare, beyond those that are reported or measured.
            must_solve: Whether it is an error that no power flow of the loads is found.
        """
        self._options = _Options(published_prior, held, pooled, tuple(also))
        #: the problem on a reduced network that was solved in place of this one, if there was one
        self.reduced: Reduced | None = None
        likely = self._declare(scenario, feeder, selection or Selection())
        middle, nearest = self._typical_inputs(likely)
        flows = self._flows_at(middle, nearest)
        #: whether the loads had to be lightened before a power flow was found
        self.is_overloaded = not flows
        self._place_prior(flows or self._lighter_flows(middle, must_solve), corners)

    def _declare(
        self, scenario: Scenario, feeder: PreparedNetwork, selection: Selection
    ) -> Mapping[Address, float]:
        """Sets the rows, the inputs and the wanted quantities.

        Returns a power that fits the readings for each leg whose default range is too wide for its middle to
        be a good guess.
        """
        _, held, pooled, also = self._options
        self.scenario, self.feeder, self.equations = scenario, feeder, feeder.equations
        others = [*(row.address for row in scenario.measurements), *selection.on_request(self.equations)]
        self.quantities = quantities = feeder.quantities([*others, *default_addresses(others), *also])
        #: the addresses to bound: those selected of all that are reported, measured or requested
        self.wanted = selection.choose(
            dict.fromkeys([*quantities.reported, *(a for a in others if a not in quantities.unbounded)])
        )

        declared = declare(scenario, quantities, held)
        self.pools = declared.pools if pooled else Pools({}, set())
        #: the user's rows that must hold, and then the defaults
        self.rows = Rows(quantities, declared.trusted, self.pools.ends)
        #: the rows of meters that may be faulty
        self.doubted = declared.doubted

        self.emfs, self.parameters = np.r_[self.equations.emf_states], np.r_[self.equations.parameter_states]
        #: the legs' powers, the EMFs and the uncertain parameters, which fix the state; each has a row
        self.inputs = Entries.join(
            Entries.of(quantities.legs, Part.P, Part.Q),
            Entries.of(self.emfs, Part.MAGNITUDE, Part.ANGLE),
            Entries.of(self.parameters, Part.RE),
        )
        self.assumptions = list(declared.assumptions)
        self.warnings = [*scenario.warnings, *feeder.base_warnings, *declared.warnings]
        return declared.likely

    def _place_prior(self, flows: list[Complexes], corners: Sequence[Complexes]) -> None:
        self._flows, self._corners = flows, corners
        #: a power flow with the inputs inside their rows, about which the first round is linearised
        self.solved = flows[0]
        self.prior = self._prior_about(corners)
        self.assumptions += self.prior.assumptions

    def _prior_about(self, corners: Sequence[Complexes]) -> PriorBox:
        chosen, published = self.scenario.prior, self._options.published_prior
        return prior_box(self.quantities, self._flows, self.feeder.unloaded, chosen, published, corners)

    @cached_property
    def meters(self) -> Entries:
        """The distinct measured quantities that are not inputs."""
        return self.rows.entries.distinct().without(self.inputs)

    @cached_property
    def targets(self) -> Entries:
        """The quantities that a method must bound, each listed once.

        They are the wanted quantities, and the denominators of those that are ratios. A quantity that nothing
        energises is known to be zero, and is left out.
        """
        entries = Entries.join(
            self.quantities.locate(self.wanted)[0], self.quantities.divisors(self.wanted)[1]
        )
        return entries[~self.quantities.are_dead(entries)].distinct()

    def believing(self, rows: Sequence[Measurement]) -> "Problem":
        """A copy in which these rows hold too, and no meter may be faulty. The defaults do not change."""
        return self._changed(rows=Rows(self.quantities, [*rows, *self.rows], self.pools.ends), doubted=[])

    def unpooled(self) -> "Problem":
        """A copy in which legs that share a bus's reading keep their full ranges, not one fixed split.

        A diagnosis needs every row as it was stated, to find the one at fault.
        """
        if not self.pools.ends:
            return self
        return self._changed(rows=Rows(self.quantities, list(self.rows)), pools=Pools({}, set()))

    def aimed_at(self, selection: Selection, centre: Complexes) -> "Problem":
        """A copy that bounds only the selected addresses, and is first linearised about another state."""
        return self._changed(wanted=selection.choose(self.wanted), solved=centre)

    def unreduced(
        self, scenario: Scenario, feeder: PreparedNetwork, selection: Selection, carry: Carry
    ) -> "Problem":
        """The same problem on the network that this one's was reduced from. It solves no power flow."""
        other = self._changed()
        other._declare(scenario, feeder, selection)
        flows, corners = ([carry(other, state) for state in each] for each in (self._flows, self._corners))
        other._place_prior(flows, corners)
        return other

    def _changed(self, **attributes: object) -> "Problem":
        other = copy(self)
        other.reduced = None
        vars(other).update(attributes)
        for name, member in vars(Problem).items():
            if isinstance(member, cached_property):
                vars(other).pop(name, None)
        return other

    def usable_centre(self, state: Complexes) -> Complexes:
        """The state, or else `solved` if its voltages are too far outside the prior to linearise about."""
        size, prior = np.abs(self.quantities.phasors.value @ state)[self.prior.phasors], self.prior.magnitude
        return state if ((size >= prior.lo / 2) & (size <= 2 * prior.hi)).all() else self.solved

    def resting(self, box: Box) -> Indices:
        """The voltages whose bounds still rest on the prior, because the readings have not narrowed them.

        Only the wanted voltages and those across the legs are considered.
        """
        wanted = self.targets.indices(Part.MAGNITUDE, Part.ANGLE)
        bounded = np.union1d(wanted, self.quantities.voltage[self.quantities.legs])
        return np.intersect1d(self.prior.supports(box), bounded)

    def prior_needs_widening(self, corners: Sequence[Complexes]) -> bool:
        """Whether the default prior is too narrow for these power flows."""
        wider, own = self._prior_about(corners), self.prior
        grown = (wider.magnitude.width > own.magnitude.width) | (wider.angle.width > own.angle.width)
        # A voltage with no prior on its angle, such as a neutral's, is ignored: its range grows with almost
        # any further power flow.
        return bool(grown[np.isfinite(own.angle.width)].any())

    def unpack(self, inputs: Floats) -> tuple[Complexes, Complexes, Floats]:
        """Splits values of `self.inputs` into the complex powers, the complex EMFs and the parameters."""
        legs, emfs = len(self.equations.legs), len(self.emfs)
        p, q, magnitude, angle, parameters = np.split(inputs, np.cumsum([legs, legs, emfs, emfs]))
        return p + 1j * q, magnitude * np.exp(1j * angle), parameters

    def power_flow(self, inputs: Floats) -> Complexes:
        """The state at these values of `self.inputs`. Raises NoPowerFlowError if none is found."""
        return power_flow(self.equations, *self.unpack(inputs))

    @cached_property
    def _filed_inputs(self) -> Floats:
        """The inputs as the network's file has them, with each angle moved by whole turns towards its row."""
        powers, emfs = nominal_powers(self.equations), nominal_emfs(self.equations)
        angles, stated = np.angle(emfs), self.rows.narrowest(self.inputs[self.inputs.part == Part.ANGLE])
        angles += 2 * np.pi * np.round((stated.mid - angles) / (2 * np.pi))
        return np.concatenate([powers.real, powers.imag, np.abs(emfs), angles, np.ones(len(self.parameters))])

    def _typical_inputs(self, likely: Mapping[Address, float]) -> tuple[Floats, Floats]:
        """Two typical sets of inputs: the middle of their rows, and the allowed values nearest the file's.

        The middle of a wide default range need not fit the reading that the range came from. So a power that
        is listed in `likely` takes that value in both sets.
        """
        ranges = self.rows.narrowest(self.inputs)
        middle, nearest = ranges.mid.copy(), self._filed_inputs.copy()
        if likely:
            entries, scale = self.quantities.locate(list(likely))
            places = entries.index + (entries.part == Part.Q) * len(self.equations.legs)
            middle[places] = nearest[places] = np.array(list(likely.values())) / scale.mid
        return middle.clip(ranges.lo, ranges.hi), nearest.clip(ranges.lo, ranges.hi)

    def _flows_at(self, middle: Floats, nearest: Floats) -> list[Complexes]:
        """The power flows at these two sets of inputs, leaving out any that is not found."""
        flows = []
        for inputs in [middle] if np.allclose(middle, nearest) else [middle, nearest]:
            with suppress(InputError):
                flows.append(self.power_flow(inputs))
        if flows and not np.allclose(nearest, self._filed_inputs):
            flows += self._higher_root(middle, flows[0])
        return flows

    def _lighter_flows(self, middle: Floats, must_solve: bool) -> list[Complexes]:
        """Power flows for a network that cannot carry the middle of its loads' rows.

        Lighter loads within the rows may still be true. So the flows reach from the lightest loads to the
        heaviest that the network is found to carry, and the prior will hold all that lie between.
        """
        ranges, is_power = self.rows.narrowest(self.inputs), self.inputs.part >= Part.P
        unloaded = np.where(is_power, 0.0, middle)
        start = unloaded.clip(ranges.lo, ranges.hi)
        try:
            lightest = self.power_flow(start)
        except NoPowerFlowError:
            # Even the lightest loads have no power flow. Start from the file's own loads, and leave it to the
            # estimate to prove that the network cannot carry what the rows state.
            try:
                return [power_flow(self.equations)]  # at the file's loads
            except NoPowerFlowError:
                if must_solve:
                    raise
            start, lightest = unloaded, self.power_flow(unloaded)
        heaviest, share = furthest_flow(self.power_flow, start, middle - start)
        between, _ = furthest_flow(self.power_flow, start, share / 2 * (middle - start))
        return [flow for flow in (between, lightest, heaviest) if flow is not None]

    def _higher_root(self, inputs: Floats, flow: Complexes) -> list[Complexes]:
        """The ordinary power flow at these inputs, if `flow` is a low-voltage solution.

        The prior must then hold both, since either may be the true one at other loads.
        """
        across = self.equations.leg_voltages
        level = np.abs(across @ flow)
        if (level < _DEEP_SAG * np.abs(across @ self.feeder.unloaded)).any():
            with suppress(InputError):
                other = power_flow(self.equations, *self.unpack(inputs), from_no_load=True)
                if np.abs(across @ other).min() > level.min():
                    return [other]
        return []
