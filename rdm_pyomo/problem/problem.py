"""One snapshot made ready for any method: its intervals in per unit, its prior, and what is to be bounded."""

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
from rdm_pyomo.problem.feeder import Feeder
from rdm_pyomo.problem.prior import PriorBox, prior_box
from rdm_pyomo.problem.rows import Rows

_DEEP_SAG = 0.8  # of the no-load voltage; a low root lies below 0.71 unless the loads lead


class _Options(NamedTuple):
    """The arguments of a Problem that say how its defaults are made."""

    published_prior: bool
    held: Defaults
    pooled: bool
    also: tuple[Address, ...]


#: Takes a power flow of a reduced network to the matching one of a problem on the user's network.
Carry = Callable[["Problem", Complexes], Complexes]


class Reduced(NamedTuple):
    """A problem as it was solved on a reduced network. A search for a power flow is far quicker there."""

    problem: "Problem"
    box: Box | None
    carry: Carry


class Problem:
    """What is known (the rows and the prior) and what is wanted."""

    def __init__(
        self,
        scenario: Scenario,
        feeder: Feeder,
        selection: Selection | None = None,
        published_prior: bool = False,
        corners: Sequence[Complexes] = (),
        held: Defaults = ([], []),
        pooled: bool = False,
        also: Iterable[Address] = (),
        must_solve: bool = True,
    ) -> None:
        """Apply the defaults, find power flows that the rows allow, and place the prior about them.

        Args:
            published_prior: Whether to start from the paper's narrow prior.
            corners: Further power flows, which a default prior is widened to hold.
            held: The defaults of the generators that hold their voltage.
            pooled: Whether legs that share a bus's reading take one split of it, as `Pools` explains.
            also: Addresses to prepare, beyond those that are reported or measured.
            must_solve: Whether it is an error that no power flow of the loads is found.
        """
        self._options = _Options(published_prior, held, pooled, tuple(also))
        #: if this problem was bounded on a reduced network, how it was
        self.reduced: Reduced | None = None
        likely = self._declare(scenario, feeder, selection or Selection())
        middle, nearest = self._typical_inputs(likely)
        flows = self._flows_at(middle, nearest)
        #: whether the loads had to be lightened before a power flow was found
        self.is_overloaded = not flows
        self._place_prior(flows or self._lighter_flows(middle, must_solve), corners)

    def _declare(self, scenario: Scenario, feeder: Feeder, selection: Selection) -> Mapping[Address, float]:
        """Sets the rows and the inputs. Returns the legs' probable powers, as `Declared.likely` has them."""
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

        self.emfs, self.figures = np.r_[self.equations.emf_states], np.r_[self.equations.figure_states]
        #: the legs' powers, the EMFs and the figures, which together fix the state; every one has a row
        self.inputs = Entries.join(
            Entries.of(quantities.legs, Part.P, Part.Q),
            Entries.of(self.emfs, Part.MAGNITUDE, Part.ANGLE),
            Entries.of(self.figures, Part.RE),
        )
        self.assumptions = list(declared.assumptions)
        self.warnings = [*scenario.warnings, *feeder.base_warnings, *declared.warnings]
        return declared.likely

    def _place_prior(self, flows: list[Complexes], corners: Sequence[Complexes]) -> None:
        self._flows, self._corners = flows, corners
        #: a power flow amid the inputs' rows, about which the first round is linearised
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
        """The distinct wanted quantities that are not zero by construction."""
        entries = Entries.join(
            self.quantities.locate(self.wanted)[0], self.quantities.divisors(self.wanted)[1]
        )
        return entries[~self.quantities.are_dead(entries)].distinct()

    def believing(self, rows: Sequence[Measurement]) -> "Problem":
        """A copy that takes these rows as true too, and doubts none. The defaults stay as they are."""
        return self._changed(rows=Rows(self.quantities, [*rows, *self.rows], self.pools.ends), doubted=[])

    def unpooled(self) -> "Problem":
        """A copy with every row as it is stated, for a diagnosis to find the one at fault."""
        if not self.pools.ends:
            return self
        return self._changed(rows=Rows(self.quantities, list(self.rows)), pools=Pools({}, set()))

    def aimed_at(self, selection: Selection, centre: Complexes) -> "Problem":
        """A copy that bounds only the selected addresses, and is first linearised about another state."""
        return self._changed(wanted=selection.choose(self.wanted), solved=centre)

    def unreduced(self, scenario: Scenario, feeder: Feeder, selection: Selection, carry: Carry) -> "Problem":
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
        """The voltages that were to be bounded, but are known no better than the prior has them."""
        wanted = self.targets.indices(Part.MAGNITUDE, Part.ANGLE)
        bounded = np.union1d(wanted, self.quantities.voltage[self.quantities.legs])
        return np.intersect1d(self.prior.supports(box), bounded)

    def prior_needs_widening(self, corners: Sequence[Complexes]) -> bool:
        """Whether the default prior is too narrow for these power flows."""
        wider, own = self._prior_about(corners), self.prior
        grown = (wider.magnitude.width > own.magnitude.width) | (wider.angle.width > own.angle.width)
        return bool(grown[np.isfinite(own.angle.width)].any())  # a neutral's room follows any flow

    def unpack(self, inputs: Floats) -> tuple[Complexes, Complexes, Floats]:
        """The powers, EMFs and figures, from values of `self.inputs`."""
        legs, emfs = len(self.equations.legs), len(self.emfs)
        p, q, magnitude, angle, figures = np.split(inputs, np.cumsum([legs, legs, emfs, emfs]))
        return p + 1j * q, magnitude * np.exp(1j * angle), figures

    def power_flow(self, inputs: Floats) -> Complexes:
        """The state at these values of `self.inputs`. Raises NoPowerFlowError if none is found."""
        return power_flow(self.equations, *self.unpack(inputs))

    @cached_property
    def _filed_inputs(self) -> Floats:
        """The inputs as the network's file has them, with each angle on the turn of its row."""
        powers, emfs = nominal_powers(self.equations), nominal_emfs(self.equations)
        angles, stated = np.angle(emfs), self.rows.narrowest(self.inputs[self.inputs.part == Part.ANGLE])
        angles += 2 * np.pi * np.round((stated.mid - angles) / (2 * np.pi))
        return np.concatenate([powers.real, powers.imag, np.abs(emfs), angles, np.ones(len(self.figures))])

    def _typical_inputs(self, likely: Mapping[Address, float]) -> tuple[Floats, Floats]:
        """The middle of the inputs' rows, and their point nearest to the file's own values.

        The middle of a wide default need not fit the reading that it came from, so `likely` replaces both.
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
            try:
                return [power_flow(self.equations)]  # the rounds will show that the rows ask too much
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
