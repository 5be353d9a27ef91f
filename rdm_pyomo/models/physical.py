"""The way from the α back to volts, amperes and kilowatts, for the instances of `paper` and `rdm` alike."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.expression import IndexedExpression
from pyomo.core.expr import LinearExpression

from rdm_pyomo.arithmetic.interval import Floats, Interval, sum_error
from rdm_pyomo.errors import InputError
from rdm_pyomo.grid.measurement import UNITS, Address
from rdm_pyomo.grid.network import element_name
from rdm_pyomo.grid.quantities import Entries
from rdm_pyomo.linear.elimination import Forms
from rdm_pyomo.lp.program import without_slight_terms
from rdm_pyomo.models.terms import Slopes, alphas_of
from rdm_pyomo.problem.box import Box
from rdm_pyomo.problem.problem import Problem

#: the range over a round's LP of each of some objectives
Reach = Callable[[Floats], Interval]

_EXPRESSIONS = {
    "e": ("BUS_VOLTAGES", "real part of a bus's voltage"),
    "f": ("BUS_VOLTAGES", "imaginary part of a bus's voltage"),
    "i_re": ("TERMINALS", "real part of the current into a branch"),
    "i_im": ("TERMINALS", "imaginary part of the current into a branch"),
    "p": ("LEGS", "active power that a load draws or a generator gives"),
    "q": ("LEGS", "reactive power that a load draws or a generator gives"),
}
_USER_ROUNDINGS = 10_000  # Pyomo collects the terms of a user's expression in floating point
_FEW_TERMS = 50_000  # in all the expressions together, so that they are built at once
_MOST_TERMS = 2**24  # likewise, for `paper`'s own e and f to be set against their proved bounds
_ROUNDING_ONLY = 1e-7  # of a quantity's range; a remainder this small is not worth showing
_LOOSE = 0.01  # of a proved width; an LP that reaches further beyond it is told of it
_RESOLUTION = 1e-9  # of the reported bounds


class Physical:
    """Writes quantities in a round's α. Each is linear, with one more α for its remainder.

    `forms` holds in the `box` that the round starts from.
    """

    def __init__(self, problem: Problem, box: Box, forms: Callable[[Entries], Forms]) -> None:
        self._problem, self._box, self._forms = problem, box, forms
        self._known: dict[Address, Forms] = {}
        self._proved: tuple[Box, Reach] | None = None

    def __deepcopy__(self, _: Any) -> "Physical":
        return self  # it holds no component, so the clones of an instance can share it

    def declare(self, m: Any) -> None:
        """Adds the sets and the expressions. `paper`'s instance has its own e and f."""
        network, reported = self._problem.scenario.network, self._problem.quantities.reported
        voltages = [_index(address) for address in reported if address.quantity == "e"]
        terminals = [_index(address) for address in reported if address.quantity == "i_re"]
        legs = [_index(address) for address in reported if address.quantity == "p" and not address.terminal]
        for name, members, doc in (
            ("BUSES", [bus for bus, _ in voltages], "the energised buses"),
            ("BRANCHES", map(element_name, network.branches), "lines, transformers and shunts"),
            ("PHASES", sorted(phase for _, phase in voltages), "the phases, and any other conductors"),
            ("BUS_VOLTAGES", voltages, "bus, phase"),
            ("TERMINALS", terminals, "branch, terminal, phase"),
            ("LEGS", legs, "load or generator, phase"),
        ):
            m.add_component(name, pyo.Set(initialize=list(dict.fromkeys(members)), doc=doc))
        doc = "RDM variable of what a quantity's linear form leaves out, 0 to 1"
        m.alpha_remainder = pyo.Var(pyo.Any, dense=False, bounds=(0, 1), doc=doc)
        for name, (over, meaning) in _EXPRESSIONS.items():
            if m.component(name) is None:
                rule, doc = partial(self._on_demand, name), f"{meaning}, {UNITS[name]}"
                m.add_component(name, _OnDemand(m.component(over), rule=rule, doc=doc))
        m._physical = self

    def expression(self, m: Any, address: Address) -> Any:
        """Any quantity, in its own unit."""
        form = self._prepare([address])[0]
        if not np.isfinite(form.constant.width):
            raise InputError(f"{address} has no finite bounds yet, so it cannot be used in a constraint")
        terms, remainder = Slopes(form.slopes).times_alphas(m).args, float(form.constant.width)
        if self._is_rounding_only(form):
            return LinearExpression([float(form.constant.mid), *terms])
        return LinearExpression(
            [float(form.constant.lo), *terms, remainder * m.alpha_remainder[str(address)]]
        )

    def left_out(self, address: Address) -> float:
        """The most that `expression` may have left out of a quantity."""
        form = self._known[address]
        return float(form.constant.width) if self._is_rounding_only(form) else 0.0

    def _is_rounding_only(self, form: Forms) -> bool:
        """Whether a remainder is too small to be worth a variable in the instance that the user is given."""
        return bool(self._proved and form.constant.width < _ROUNDING_ONLY * np.abs(form.slopes).sum())

    def conclude(self, m: Any, proved: Box, reach: Reach) -> None:
        """After the round, which has also narrowed its box outside the LP: by S = U·conj(I), for instance.

        Where that `proved` more than the LP does, the bound becomes a constraint.
        """
        self._proved = proved, reach
        m.proved = pyo.Constraint(pyo.Any, doc="bounds that the round proved outside the LP, in their units")
        ours = [name for name in _EXPRESSIONS if isinstance(m.component(name), IndexedExpression)]
        keys = [(name, k) for name in ours for k in m.component(_EXPRESSIONS[name][0])]
        if len(keys) * len(alphas_of(m)) > _FEW_TERMS:
            keys = [(name, k) for name, k in keys if k in m.component(name)._data]
        if len(keys) * len(alphas_of(m)) > _MOST_TERMS:
            keys = [(name, k) for name, k in keys if _address(name, k) in self._known]
        bounds = self._beyond_the_lp(m, [_address(name, k) for name, k in keys])
        for name, k in keys:
            family, address = m.component(name), _address(name, k)
            if k not in family._data:
                family[k] = self.expression(m, address)
            if address in bounds:
                m.proved[str(address)] = bounds[address][0], family[k], bounds[address][1]

    def _on_demand(self, name: str, m: Any, *k: Any) -> Any:
        address = _address(name, k)
        bounds, expression = self._beyond_the_lp(m, [address]), self.expression(m, address)
        if bounds:
            m.proved[str(address)] = bounds[address][0], expression, bounds[address][1]
        return expression

    def _beyond_the_lp(self, m: Any, addresses: Sequence[Address]) -> dict[Address, tuple[float, float]]:
        """The proved bounds that the LP falls short of.

        Their remainders are widened until no α breaks them, so that each bounds its own quantity only.
        """
        if not (self._proved and addresses):
            return {}
        (box, reach), forms, found = self._proved, self._prepare(addresses), {}
        entries, scale = self._problem.quantities.locate(addresses)
        with np.errstate(all="ignore"):
            bounds, reached = box[entries] * scale, reach(np.array([form.slopes for form in forms]))
        for k, (address, form) in enumerate(zip(addresses, forms, strict=True)):
            if address in self._problem.pools.arbitrary:
                continue
            bound, constant = bounds[k], form.constant
            least, greatest = bound.lo - reached.lo[k], bound.hi - reached.hi[k]  # constants that reach them
            if max(least - constant.lo, constant.hi - greatest) > _LOOSE * bound.width + _RESOLUTION:
                found[address] = float(bound.lo), float(bound.hi)
                if str(address) not in m.alpha_remainder:
                    wider = Interval.of(min(constant.lo, greatest), max(constant.hi, least))
                    self._known[address] = Forms(form.slopes, wider)
        return found

    def _prepare(self, addresses: Sequence[Address]) -> list[Forms]:
        """One form for each address. They are kept, since each must always mean the same by its remainder."""
        if new := [address for address in addresses if address not in self._known]:
            entries, scale = self._problem.quantities.locate(new)
            with np.errstate(all="ignore"):
                forms = self._forms(entries)
                slopes, slight = without_slight_terms(forms.slopes * scale.mid[:, None])
                constant = forms.constant * scale + slight
                size = np.abs(slopes).sum(axis=1) + constant.largest
                constant += Interval(-size, size) * sum_error(_USER_ROUNDINGS)
            self._known |= {address: Forms(slopes[k], constant[k]) for k, address in enumerate(new)}
            # Where legs share a reading, the LP holds one arbitrary split of it. Any other may be true.
            for address in self._problem.pools.arbitrary.intersection(new):
                self._known[address] = Forms(0 * slopes[0], Interval.of(*self._problem.rows.stated[address]))
        return [self._known[address] for address in addresses]


class _OnDemand(IndexedExpression):
    """Builds each member when it is first used: in `rdm`, every one has a term for every load."""

    def construct(self, data: Any = None) -> None:
        self._constructed = True

    def __len__(self) -> int:
        return len(self.index_set())

    def __contains__(self, index: Any) -> bool:
        return index in self.index_set()

    def _pprint(self) -> Any:
        header, _, columns, cells = super()._pprint()
        return [*header, ("Built", len(self._data))], self._data.items(), columns, cells


def _index(address: Address) -> tuple[Any, ...]:
    return tuple(field for field in address[:3] if field is not None)


def _address(name: str, index: tuple[Any, ...]) -> Address:
    return Address(index[0], index[1] if len(index) == 3 else None, index[-1], name)


def left_out_of(member: Any) -> float:
    """The most that a named expression, such as model.e["bus.1", "a"], may differ from its quantity."""
    family = member.parent_component()
    if not isinstance(family, _OnDemand):
        return 0.0
    physical: Physical = family.model()._physical
    return physical.left_out(_address(family.local_name, member.index()))


def accept_edits(instance: Any) -> None:
    """Checks what the user's function did to an instance, and puts it in the form that the proofs need.

    They need every α to range over [0, 1], so a narrower range or a fixed value becomes a constraint.
    """
    for objective in instance.component_data_objects(pyo.Objective, active=True):
        raise InputError(
            f"constrain added the objective {objective.name}, but each round sets its own objectives; "
            "to bound an expression, pass it to result.bound after the estimate"
        )
    limits = []
    for alpha in instance.component_data_objects(pyo.Var):
        lower, upper = (alpha.value, alpha.value) if alpha.fixed else alpha.bounds
        if None not in (lower, upper) and 0 <= lower <= upper <= 1 and (lower, upper) != (0, 1):
            limits.append((lower, alpha, upper))
            alpha.unfix()
            alpha.bounds = 0, 1
    if limits:
        instance.alpha_limits = pyo.Constraint(
            range(len(limits)), rule=lambda _, k: limits[k], doc="the user's limits on single α"
        )


def concluded(
    instance: Any, problem: Problem, box: Box, forms: Callable[[Entries], Forms], reach: Reach, proved: Box
) -> Any:
    """A round's instance, ready for its user. If a user's hook has seen it, it has its sets already."""
    if not hasattr(instance, "_physical"):
        Physical(problem, box, forms).declare(instance)
    if not instance._physical._proved:
        instance._physical.conclude(instance, proved, reach)
    return instance
