"""The paper's equations as dual inequalities (38): the mean-value form at the box's lower corner."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import EPS, Indices, Interval
from rdm_pyomo.grid.coefficients import Coefficients
from rdm_pyomo.grid.quantities import Part
from rdm_pyomo.linear.enclosure import evaluate
from rdm_pyomo.methods.paper.unknowns import Label, Unknowns
from rdm_pyomo.problem.problem import Problem

#: g and its partial derivatives, over intervals
Value = tuple[Interval, Sequence[Interval | float]]


class Family(NamedTuple):
    """ends.lo ≤ matrix · α ≤ ends.hi"""

    name: str
    labels: list[Label]
    matrix: Any
    ends: Interval


def _magnitude(square: Interval, re: Interval, im: Interval) -> Value:
    return re.square() + im.square() - square, (-1.0, 2 * re, 2 * im)


def _leg_re(current: Interval, p: Interval, q: Interval, e: Interval, f: Interval, v: Interval) -> Value:
    drawn = (p * e + q * f) / v
    return drawn - current, (-1.0, e / v, f / v, p / v, q / v, -drawn / v)


def _leg_im(current: Interval, p: Interval, q: Interval, e: Interval, f: Interval, v: Interval) -> Value:
    drawn = (p * f - q * e) / v
    return drawn - current, (-1.0, f / v, -e / v, -q / v, p / v, -drawn / v)


def _flow_p(p: Interval, e: Interval, f: Interval, re: Interval, im: Interval) -> Value:
    return e * re + f * im - p, (-1.0, re, im, e, f)


def _flow_q(q: Interval, e: Interval, f: Interval, re: Interval, im: Interval) -> Value:
    return f * re - e * im - q, (-1.0, -im, re, f, -e)


class MeanValueForms:
    def __init__(self, problem: Problem, unknowns: Unknowns, ranges: Interval) -> None:
        self._problem, self._unknowns, self._ranges = problem, unknowns, ranges

    def families(self) -> Iterator[Family]:
        yield from self._nonlinear()
        yield from self._linear()

    def _nonlinear(self) -> Iterator[Family]:
        quantities, sets, at = self._problem.quantities, self._unknowns.sets, self._unknowns.columns

        def parts(phasors: Indices) -> tuple[Indices, Indices]:
            return at(Part.RE, phasors), at(Part.IM, phasors)

        for name, of in (("current_magnitude_22", "CURRENT_METERS"), ("voltage_magnitude_31", "NODES")):
            labels = self._unknowns.labels(Part.RE, sets[of])
            yield self._mean_value(name, labels, _magnitude, at(Part.MAGNITUDE, sets[of]), *parts(sets[of]))

        legs = quantities.legs
        labels, across = self._unknowns.labels(Part.P, legs), quantities.voltage[legs]
        arguments = at(Part.P, legs), at(Part.Q, legs), *parts(across), at(Part.MAGNITUDE, across)
        re, im = parts(quantities.current[legs])
        yield self._mean_value("power_balance_re_27", labels, _leg_re, re, *arguments)
        yield self._mean_value("power_balance_im_27", labels, _leg_im, im, *arguments)

        flows = sets["FLOWS"][sets["FLOWS"] < len(quantities.voltage)]
        labels = self._unknowns.labels(Part.P, flows)
        phasors = *parts(quantities.voltage[flows]), *parts(quantities.current[flows])
        yield self._mean_value("flow_p", labels, _flow_p, at(Part.P, flows), *phasors)
        yield self._mean_value("flow_q", labels, _flow_q, at(Part.Q, flows), *phasors)

    def _mean_value(
        self, name: str, labels: list[Label], g: Callable[..., Value], *columns: Indices
    ) -> Family:
        """A = J(x₀)·w, and B = −g(x₀) − (J([x])·w − A)·α over α in [0, 1], where w holds the widths."""
        boxes = [self._ranges[column] for column in columns]
        # A quadratic's mean value is taken halfway along the step, which gives the α² terms of (22) and (31).
        reach = 1.0 if g in (_leg_re, _leg_im) else 0.5
        between = [Interval(box.lo, (Interval.of(box.width) * reach + box.lo).hi) for box in boxes]
        at_corner, corner_slopes = g(*(Interval.of(box.lo) for box in boxes))
        ends, entries = -at_corner, []
        for box, corner_slope, slope in zip(boxes, corner_slopes, g(*between)[1], strict=True):
            entries.append(np.nan_to_num(Interval.of(corner_slope).mid * box.width))
            ends = ends - (Interval.of(slope) * box.width - entries[-1]) * Interval.of(0, 1)
        places = np.tile(np.arange(len(labels)), len(columns)), np.concatenate(columns)
        matrix = sparse.csr_array((np.concatenate(entries), places), shape=(len(labels), len(self._ranges)))
        return Family(name, labels, matrix, ends)

    def _linear(self) -> Iterator[Family]:
        problem, unknowns = self._problem, self._unknowns
        quantities, equations = problem.quantities, problem.equations
        laws, size = self.over_state(problem.feeder.real_laws), equations.size
        everything = np.arange(equations.series_states.stop)
        derived = np.array([phasor for phasor in unknowns.phasors if phasor >= size], np.intp)
        for shift, (part, suffix) in enumerate(((Part.RE, "re"), (Part.IM, "im"))):
            for name, states in (
                (f"current_balance_{suffix}_23", everything[equations.voltage_states]),
                (f"voltage_drop_{suffix}_34", everything[equations.series_states]),
            ):
                yield self._exact(name, unknowns.labels(part, states), laws[states + shift * len(everything)])
            rows = self.over_state(quantities.real_phasors[derived + shift * quantities.phasor_count])
            rows = Coefficients(rows.value - self._pick(part, derived), rows.error)
            yield self._exact(f"derived_{suffix}", unknowns.labels(part, derived), rows)

        sums = unknowns.sets["FLOWS"][unknowns.sets["FLOWS"] >= len(quantities.voltage)]
        terms = quantities.products_in(sums)
        for name, part in (("total_p", Part.P), ("total_q", Part.Q)):
            added = quantities.sums[sums - len(quantities.voltage)][:, terms] @ self._pick(part, terms)
            yield self._exact(
                name, unknowns.labels(part, sums), Coefficients.rounded(added - self._pick(part, sums), 0)
            )

        angled = problem.rows.entries.indices(Part.ANGLE)
        angled = angled[
            problem.rows.box.angle.width[angled] < 3
        ]  # under half a turn, so two half-planes hold it
        arcs = problem.rows.box.angle[angled]
        for name, edge, side in (("angle_from", arcs.lo, 1.0), ("angle_to", arcs.hi, -1.0)):
            across = sparse.diags_array(side * np.cos(edge)) @ self._pick(Part.IM, angled)
            across -= sparse.diags_array(side * np.sin(edge)) @ self._pick(Part.RE, angled)
            family = self._exact(name, unknowns.labels(Part.RE, angled), Coefficients.rounded(across))
            yield family._replace(ends=Interval.of(family.ends.lo, np.inf))

    def _pick(self, part: Part, index: Indices) -> Any:
        return sparse.eye_array(len(self._ranges), format="csr")[self._unknowns.columns(part, index)]

    def over_state(self, rows: Coefficients) -> Coefficients:
        """Rows over the real state, as rows over the variables."""
        states = np.arange(self._problem.equations.size)
        moved = sparse.vstack([self._pick(Part.RE, states), self._pick(Part.IM, states)], format="csr")
        return Coefficients(rows.value @ moved, rows.error @ moved)

    def in_alphas(self, rows: Coefficients) -> tuple[Any, Interval]:
        """Slopes and constants such that rows · x = slopes · α + constant."""
        width = self._ranges.width
        doubt = Interval.of(width).mapped(rows.error + 2 * EPS * abs(rows.value)).hi
        constant = evaluate(rows, Interval.of(self._ranges.lo)) + Interval(-doubt, doubt)
        return rows.value @ sparse.diags_array(width), constant

    def _exact(self, name: str, labels: list[Label], rows: Coefficients) -> Family:
        slopes, constant = self.in_alphas(rows)
        return Family(name, labels, slopes, -constant)
