"""A scenario made ready for any method: its rows in per unit, its defaults and its prior."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import copy
from functools import cached_property, partial

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Indices
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.errors import InputError
from rdm_pyomo.grid.cutoff import passive_assumptions, withheld_sentences
from rdm_pyomo.grid.measurement import Address, Measurement
from rdm_pyomo.grid.powerflow import nominal_emfs, nominal_powers, power_flow
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.grid.selection import Selection
from rdm_pyomo.problem.box import Box
from rdm_pyomo.problem.bus_powers import Pools
from rdm_pyomo.problem.defaults import Defaults, source_rows
from rdm_pyomo.problem.doubted_powers import tolerant_leg_rows
from rdm_pyomo.problem.feeder import Feeder
from rdm_pyomo.problem.figures import default_figure_rows, figure_assumptions, figure_warnings
from rdm_pyomo.problem.meters import meter_of, tolerance_assumptions
from rdm_pyomo.problem.prior import prior_box
from rdm_pyomo.problem.rows import Rows, without_dead_rows

_DEEP_SAG = 0.8  # of the no-load voltage; a low root lies below 0.71 unless the loads lead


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
    ) -> None:
        """A default prior is widened to hold any `corners`. `held` stands for generators' set voltages.

        If `pooled`, legs that share a bus's reading take one split of it, as `Pools` explains.
        """
        self.scenario, self.feeder, self.equations = scenario, feeder, feeder.equations
        self.quantities = quantities = feeder.quantities(row.address for row in scenario.measurements)
        usable = [row for row in scenario.measurements if row.address not in quantities.unbounded]
        measured = [row.address for row in usable]
        #: the addresses to bound: those selected of all that are reported or measured
        self.wanted = (selection or Selection()).choose(dict.fromkeys([*quantities.reported, *measured]))
        self.assumptions, self.warnings = list(scenario.assumptions), list(scenario.warnings)

        given, on_dead_rows = without_dead_rows(quantities, usable)
        self.assumptions += passive_assumptions(self.equations)
        self.warnings += [
            *feeder.base_warnings,
            *withheld_sentences(quantities, scenario.measurements),
            *on_dead_rows,
        ]
        holding, on_holding = held
        legs = tolerant_leg_rows(self.equations, [*given, *holding], scenario.pseudo, scenario.tolerate)
        self.pools = legs.pools if pooled else Pools({}, set())
        sources, on_sources = source_rows(self.equations, given)
        doubts = default_figure_rows(scenario)
        self.assumptions += figure_assumptions(scenario, doubts)
        self.warnings += figure_warnings(scenario)
        self.assumptions += tolerance_assumptions(scenario)
        #: the rows of meters that may be wrong. The defaults have given way to them, but rest on none.
        self.doubted = [row for row in given if meter_of(row)] if scenario.tolerate else []
        given = [row for row in given if not meter_of(row)] if self.doubted else given
        #: the user's other rows, then the defaults
        self.rows = Rows(quantities, [*given, *holding, *legs.rows, *sources, *doubts], self.pools.ends)

        self.emfs, self.figures = np.r_[self.equations.emf_states], np.r_[self.equations.figure_states]
        #: the legs' powers, the EMFs and the figures, which together fix the state; every one has a row
        self.inputs = Entries.join(
            Entries.of(quantities.legs, Part.P, Part.Q),
            Entries.of(self.emfs, Part.MAGNITUDE, Part.ANGLE),
            Entries.of(self.figures, Part.RE),
        )
        flows = self._power_flows(legs.likely)
        #: a power flow amid the inputs' rows
        self.solved = flows[0]
        self._prior_about = partial(
            prior_box, quantities, flows, feeder.unloaded, scenario.prior, published_prior
        )
        self.prior = self._prior_about(corners)
        self.assumptions += [*on_holding, *legs.sentences, *on_sources, self.prior.sentence]

    @cached_property
    def meters(self) -> Entries:
        """The distinct measured quantities that are not inputs."""
        return self.rows.entries.distinct().without(self.inputs)

    @cached_property
    def targets(self) -> Entries:
        """The distinct wanted quantities that are not zero by construction."""
        entries, _ = self.quantities.locate(self.wanted)
        return entries[~self.quantities.are_dead(entries)].distinct()

    def believing(self, rows: Sequence[Measurement]) -> "Problem":
        """A copy that takes these rows as true too, and doubts none. The defaults stay as they are."""
        other = copy(self)
        other.rows, other.doubted = Rows(self.quantities, [*rows, *self.rows], self.pools.ends), []
        for derived in ("meters", "targets"):
            vars(other).pop(derived, None)
        return other

    def unpooled(self) -> "Problem":
        """With every row as it is stated, for a diagnosis to find the one at fault."""
        if not self.pools.ends:
            return self
        other = copy(self)
        other.rows, other.pools = Rows(self.quantities, list(self.rows)), Pools({}, set())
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
        return power_flow(self.equations, *self.unpack(inputs))

    def _power_flows(self, likely: Mapping[Address, float]) -> list[Complexes]:
        """For the middle of the inputs' rows, and for their point nearest to the network's own values.

        The middle of a wide range need not fit the reading that it stands in for, so `likely` replaces both.
        """
        ranges = self.rows.narrowest(self.inputs)
        powers, emfs = nominal_powers(self.equations), nominal_emfs(self.equations)
        angles = np.angle(emfs)
        angles += 2 * np.pi * np.round((ranges.mid[self.inputs.part == Part.ANGLE] - angles) / (2 * np.pi))
        own = np.concatenate([powers.real, powers.imag, np.abs(emfs), angles, np.ones(len(self.figures))])
        middle, filed = ranges.mid, own.copy()
        if likely:
            entries, scale = self.quantities.locate(list(likely))
            places = entries.index + (entries.part == Part.Q) * len(powers)
            middle[places] = own[places] = np.array(list(likely.values())) / scale.mid
        middle, nearest = (inputs.clip(ranges.lo, ranges.hi) for inputs in (middle, own))
        flows = []
        for inputs in [middle] if np.allclose(middle, nearest) else [middle, nearest]:
            with suppress(InputError):
                flows.append(self.power_flow(inputs))
        flows = flows or [power_flow(self.equations)]
        return flows if np.allclose(nearest, filed) else flows + self._higher_root(middle, flows[0])

    def _higher_root(self, inputs: Floats, flow: Complexes) -> list[Complexes]:
        """The ordinary root, if the solved circuit lies on a lower one. At other loads either may be true."""
        across = self.equations.leg_voltages
        level = np.abs(across @ flow)
        if (level < _DEEP_SAG * np.abs(across @ self.feeder.unloaded)).any():
            with suppress(InputError):
                other = power_flow(self.equations, *self.unpack(inputs), from_no_load=True)
                if np.abs(across @ other).min() > level.min():
                    return [other]
        return []
