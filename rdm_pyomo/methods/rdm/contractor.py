"""The iteration of the `rdm` method: steps 2 to 4 of the paper.

The *box* is the present interval of every quantity, the paper's [x]. Each *round* linearises the equations
about the mean of the last round's solutions, and narrows the box with the resulting LP. A *remainder* is the
interval that encloses the error of a linearisation, as B does in (38). A narrower box has smaller remainders,
so the next round can narrow it further.
"""

from functools import partial
from typing import Any

import numpy as np

from rdm_pyomo.arithmetic.context import numerics
from rdm_pyomo.arithmetic.interval import Floats, Indices, magnitudes
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.linear.elimination import Extension
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.highs import LpSolver
from rdm_pyomo.lp.sweep import NEGLIGIBLE, Sweep
from rdm_pyomo.methods.rdm.condensed import Condensed
from rdm_pyomo.methods.rdm.discs import narrowed_by_discs
from rdm_pyomo.methods.rdm.gaps import gaps_for
from rdm_pyomo.methods.rdm.hulls.contractor import Hulls, promising
from rdm_pyomo.methods.rdm.step import GRACE_SECONDS, Step
from rdm_pyomo.problem.box import Box, Contradiction
from rdm_pyomo.problem.problem import Problem

_EARLY = 0.6  # while `feedback` is above this, more rounds will follow, so a rough solve is enough
# The hulls are worth trying once the remainders add this share to the widths of the loads' powers.
_LARGE_REMAINDER = 0.1
# In a series, the closing pass follows the discs at once if the remainders make up less than this share of
# the widths. Rounds would take about the same share off the bounds.
_SLIGHT_REMAINDER = 0.03
_SENSITIVITY = 3.0  # an LP that is 1% narrower takes about this many percent off the next remainders
# A round skips the uncertain lines whose remainders are too small to matter (see `_significant_terms`).
_NEGLIGIBLE_CHARGING = 0.01  # the limit for charging currents, as a share of the widths of the loads' powers
_NEGLIGIBLE_DROPS = 0.004  # the limit for voltage drops, as a share of the widths of the loads' voltages
_MANY_TERMS = 4000  # voltage drops are skipped only if there are more product terms than this
_POLAR = (Part.MAGNITUDE, Part.ANGLE)


class RdmContractor:
    """Narrows a box round by round with `contract`, and then bounds the wanted quantities with `finish`.

    A round bounds only the phasors that the remainders depend on, since no others help the next round.
    """

    def __init__(
        self, problem: Problem, budget: Budget, extend: Extension | None = None, solver: str | None = None
    ) -> None:
        """`extend` edits each round's Pyomo instance. A named `solver` solves every LP from that instance."""
        self._problem, self._budget, self._solver = problem, budget, solver
        self._extend = extend or (_unedited if solver else None)
        self._centre = problem.solved
        self._gaps = gaps_for(problem)
        self._hulls: Hulls | None = None
        self._step: Step | None = None
        self._unused: Step | None = None  # the latest step, if it was built ahead and has bounded nothing yet
        #: a function that takes the proved box and returns the last round's Pyomo instance
        self.model: Any = None
        #: the share of this round's narrowing that the next round is expected to repeat
        self.feedback = 1.0

    def contract(self, box: Box) -> Box:
        """Runs one round, and returns the narrower box. Raises Contradiction if no state fits.

        On a small feeder the first round needs no LP: see `discs`.
        """
        is_first = self.model is None
        if is_first and not self._extend and (narrower := narrowed_by_discs(self._problem, box)):
            self.model = partial(instance_for, self._problem, start=narrower, is_first=True)
            if self._problem.scenario.of_a_series and not self._problem.doubted:
                self._unused = self.step_at(narrower)  # its remainders show whether any round is worth an LP
            return narrower
        gap = self._gaps.early_rounds if self.feedback > _EARLY else self._gaps.late_rounds
        step = self.step_at(box)
        watched = without_zeros(box, _in_remainders(self._problem, box, step.lp.subjects))
        box = step.bound(box, watched, np.full(len(watched), gap))
        box = step.bound_in_sectors(box, watched.indices(Part.MAGNITUDE), gap)
        box = self._through_hulls(step.lp, box)
        self._centre = self._problem.usable_centre(step.centre())
        self.feedback = min(1.0, _SENSITIVITY * _remainder_share(step.lp, box))
        return box

    def widths(self, box: Box) -> list[Floats]:
        """The widths that the LP's ranges of inputs, meters and remainders would have in this box.

        Another round can gain only if these have shrunk.
        """
        if self._unused and _remainder_share(self._unused.lp, self._unused.lp.box) <= _SLIGHT_REMAINDER:
            return [np.empty(0)]  # there is too little to gain, so the closing pass comes next
        if self._unused or not self._step:  # the only round so far was that of the discs
            return [box.magnitude.width[self._problem.prior.phasors]]
        return [each.widths for each in self._step.lp.spreads(box)]

    def finish(self, box: Box) -> Box:
        """The closing pass: one more LP, over which everything that the user asked for is bounded."""
        if self._budget.spent(GRACE_SECONDS):
            return box
        step, targets = self.step_at(box), without_zeros(box, closing_targets(self._problem))
        is_voltage = np.isin(targets.part, _POLAR) & ~np.isin(targets.index, self._problem.quantities.current)
        gaps = self._gaps.closing(box, targets, is_voltage)
        has_time_limit = self._budget.remaining < np.inf
        # Against the clock, voltages come first, though that repeats some adjoint solves.
        for batch in (is_voltage, ~is_voltage) if has_time_limit else (slice(None),):
            box = step.bound(box, targets[batch], gaps[batch])
        magnitude_targets = self._problem.targets.indices(Part.MAGNITUDE)
        # With no meters, the hulls have already bounded the voltages better than sectors could.
        if self._hulls and not len(step.lp.program.rows):
            magnitude_targets = np.setdiff1d(magnitude_targets, self._problem.prior.phasors)
        return step.bound_in_sectors(box, magnitude_targets, self._gaps.others)

    def step_at(self, box: Box) -> Step:
        """Builds the LP of this box. Raises Contradiction if it is proved to have no point."""
        unused, self._unused = self._unused, None
        if unused and unused.lp.box is box:
            return unused
        is_first, self._step = self._step is None, None  # the last LP is freed before the next is built
        lp = Condensed(self._problem, box, self._centre, self._extend, is_first)
        if self._extend:
            self.model = partial(_for_its_user, lp)
        else:  # an LP can take tens of megabytes, so it is built again if the user asks for it
            self.model = partial(
                instance_for, self._problem, start=box, centre=self._centre, is_first=is_first
            )
        self._step = Step(lp, self._checked_sweep(lp, self._budget.remaining + GRACE_SECONDS), self._budget)
        return self._step

    def _session(self, lp: Condensed) -> LpSolver | None:
        """The named solver, loaded with the round's instance."""
        if not self._solver:
            return None
        from rdm_pyomo.lp.persistent import PersistentSession

        return PersistentSession(self._solver, lp.instance, lp.program)

    def _checked_sweep(self, lp: Condensed, seconds: float) -> Sweep:
        """The sweep that will bound the targets, unless the LP is proved empty within so many seconds."""
        idle = () if lp.is_first or self._extend else lp.idle()
        sweep = Sweep(lp.program, self._budget, idle=idle, session=self._session(lp))
        if (proof := sweep.proof_of_emptiness(seconds)) is not None:
            raise Contradiction(lp.evidence(proof))
        return sweep

    def _through_hulls(self, lp: Condensed, box: Box) -> Box:
        """The box narrowed by the hulls, if the remainders are large and this round's LP has not halved them.

        Where there are meters, the LP is given a second round before the hulls are tried.
        """
        if lp.is_first and len(lp.meters):
            return box
        powers = slice(2 * len(self._problem.quantities.legs))
        before, after = (lp.spreads(each).inputs for each in (lp.box, box))
        # `own` is the powers' total width as stated. The remainders add `was` to it before this round, and
        # `left` after it.
        own = after.own[powers].sum()
        was, left = before.widths[powers].sum() - own, after.widths[powers].sum() - own
        stalled = left > max(_LARGE_REMAINDER * own, was / 2)
        if not stalled or self._budget.spent() or not promising(self._problem, box):
            return box
        self._hulls = self._hulls or Hulls(self._problem, box, self._budget)
        return self._hulls.contract(box)


def _remainder_share(lp: Condensed, box: Box) -> float:
    """The share of the widths in the LP that its remainders would make up in this box."""
    return max(each.remainder_share for each in lp.spreads(box))


def _in_remainders(problem: Problem, box: Box, subjects: Entries) -> Entries:
    """The quantities that a round must bound, because the next round's remainders depend on them.

    `subjects` are the quantities that the LP's constraints are about, such as the metered ones. The result
    has their phasors, the voltages across the legs, the EMFs, and the uncertain parameters with the phasors
    that those multiply.
    """
    quantities = problem.quantities
    products = quantities.products_in(subjects.indices(Part.P, Part.Q))
    voltages = quantities.voltage[np.union1d(quantities.legs, products)]
    phasors = np.r_[voltages, quantities.current[products], subjects.indices(*_POLAR), problem.emfs]
    return Entries.join(
        Entries.of(np.unique(phasors), *_POLAR),
        Entries.of(_significant_terms(problem, box), Part.RE, Part.IM),
        Entries.of(problem.parameters, Part.RE),
    )


def _significant_terms(problem: Problem, box: Box) -> Indices:
    """The phasors φ that uncertain parameters multiply, less those whose remainders are too small to matter.

    An uncertain parameter θ enters the equations as a product (θ − 1)·φ (see `grid.departures`). Narrowing φ
    shrinks the remainder of that product, but costs LPs.

    The remainder of a charging current acts as a small uncertain load, so it is compared with the widths of
    the real loads. The remainder of a voltage drop moves the voltage of all the load beyond it. So it is
    weighted by its line's current, and compared with the widths of the loads' voltages, weighted by their
    currents.
    """
    quantities, equations = problem.quantities, problem.equations
    terms, phasors, legs = equations.terms, quantities.term_phasors, quantities.legs
    if not len(phasors):
        return phasors
    kinds = np.array([parameter.quantity for parameter in equations.parameters])
    kinds = kinds[terms.parameter - equations.parameter_states.start]
    factors, sizes = magnitudes(terms.phasors.value), box.magnitude.hi
    # Each φ is a multiple of its line's currents or voltages, and this is their mean size.
    weights = factors @ sizes[: equations.size] / factors.sum(axis=1)
    effects = weights * box.re[terms.parameter].width / 2 * (box.re[phasors].width + box.im[phasors].width)
    is_significant = np.ones(len(phasors), bool)

    def leave_out(names: list[str], allowed: float) -> None:
        own = np.flatnonzero(np.isin(kinds, names))
        own = own[np.argsort(effects[own], kind="stable")]
        is_significant[own[np.cumsum(effects[own]) < allowed]] = False

    leave_out(["c_factor"], _NEGLIGIBLE_CHARGING * (box.p.width + box.q.width)[legs].sum())
    if len(phasors) > _MANY_TERMS:
        voltages = sizes[quantities.current[legs]] @ box.magnitude.width[quantities.voltage[legs]]
        leave_out(["r_factor", "x_factor"], _NEGLIGIBLE_DROPS * float(voltages))
    return phasors[is_significant]


def closing_targets(problem: Problem) -> Entries:
    """The wanted quantities, and those that their remainders depend on."""
    quantities, wanted = problem.quantities, problem.targets
    products = quantities.products_in(wanted.indices(Part.P, Part.Q))
    of_branches = products[products >= len(quantities.legs)]
    phasors = np.r_[wanted.indices(*_POLAR), quantities.voltage[products], quantities.current[of_branches]]
    # A leg's current, and so the remainder of its p, is only narrow once its q is too.
    of_legs = Entries.of(np.unique(products[products < len(quantities.legs)]), Part.P, Part.Q)
    return Entries.join(Entries.of(np.unique(phasors), *_POLAR), wanted, of_legs).distinct()


def without_zeros(box: Box, targets: Entries) -> Entries:
    """The targets, less those already known to be zero, such as the currents of unloaded spurs."""
    sizes = box[Entries(np.where(targets.part == Part.ANGLE, Part.MAGNITUDE, targets.part), targets.index)]
    return targets[~(sizes.largest <= NEGLIGIBLE)]


def _unedited(*_: object) -> None:
    """The extension that leaves an instance as it is."""


def instance_for(
    problem: Problem,
    proved: Box,
    start: Box | None = None,
    centre: Complexes | None = None,
    is_first: bool = False,
) -> Any:
    """The Pyomo instance of a round from the box `start` to the box `proved`, ready for its user."""
    centre = problem.solved if centre is None else centre
    with numerics():
        return _for_its_user(Condensed(problem, start or proved, centre, None, is_first), proved)


def _for_its_user(lp: Condensed, proved: Box) -> Any:
    from rdm_pyomo.methods.rdm.instance import for_its_user

    return for_its_user(lp.instance, lp.program, lp.problem, lp.box, lp.quantity, proved)
