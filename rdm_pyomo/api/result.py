"""What an estimate gives back."""

import os
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple

import pandas as pd

from rdm_pyomo.analysis.findings import Findings
from rdm_pyomo.analysis.tightness import tightness
from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.limits.verdicts import changed_limits
from rdm_pyomo.estimation.names import METHODS
from rdm_pyomo.grid.addresses import AddressBook
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.scenario import VoltageLimits
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.report import phrases, tables
from rdm_pyomo.report.addresses import check_bounded, parse_address
from rdm_pyomo.report.earlier import make_way
from rdm_pyomo.report.folder import write_results
from rdm_pyomo.report.meters import METER_COLUMNS, meter_rows
from rdm_pyomo.report.plots import bars
from rdm_pyomo.report.plots.feeder_map import feeder_map
from rdm_pyomo.report.plots.profile import profile
from rdm_pyomo.report.plots.svg import Figure, drawn
from rdm_pyomo.report.progress import progress_bar
from rdm_pyomo.report.snapshot import Snapshot, explain
from rdm_pyomo.report.terminal import summary_text
from rdm_pyomo.wording import harmless

# Each plot, and what it cannot do without.
_PLOTS = {
    "profile": (profile, "bus voltages"),
    "map": (feeder_map, "bounds and the buses' coordinates"),
    "loading": (bars.loading, "the current of a rated line or a transformer"),
    "shrinkage": (bars.shrinkage, "a load or generator whose power shrank"),
}


class Tightness(NamedTuple):
    sentence: str
    excess: float  # the sentence's share, unrounded
    bounds: pd.DataFrame  # the guaranteed bounds, with `inner_lower` and `inner_upper`, which states attain


class Result:
    """One snapshot's bounds. Printing it gives the summary that `rdm-pyomo solve` prints."""

    def __init__(self, findings: Findings, limits: VoltageLimits | None = None) -> None:
        self._snapshot, self._outcome = Snapshot(findings, limits), findings.outcome
        #: `ok` or `contradictory`
        self.status = findings.status
        self.method = findings.outcome.method
        self.guaranteed = findings.outcome.guaranteed
        #: False if a time limit or Ctrl-C left the bounds wider than they could be
        self.complete = findings.outcome.complete
        #: each has `number`, `voltage_width`, `ratio`, `solves`, `seconds` and `model`
        self.rounds = findings.outcome.rounds
        self.seconds = findings.outcome.seconds
        self.assumptions = findings.outcome.assumptions
        self.warnings = findings.outcome.warnings

    @property
    def model(self) -> Any:
        """The Pyomo instance of the last round; None if there is none."""
        return self.rounds[-1].model if self.rounds else None

    def bound(self, expression: Any) -> tuple[float, float]:
        """Prove a range for a linear expression of `model`, such as the difference of two voltages.

        The range is usually far narrower than one worked out from the separate bounds of its terms.
        If you have added constraints to `model`, the range rests on them too.

        Args:
            expression: A sum of the model's expressions or variables, each times a number, as in
                `model.e["bus.1", "a"] - model.e["bus.18", "a"]`. Their units are those of `bounds`.

        Returns:
            The lower and upper bound. The true value lies between them, under the result's `assumptions`.

        Raises:
            InputError: If the expression is not linear or belongs to another model, if the method is not
                `rdm` or `paper`, or if a switch's state or an element's phase is unknown.
        """
        from rdm_pyomo.models.bound import proved_range  # Pyomo takes a while to load

        if not METHODS[self.method].has_lp:
            raise InputError(
                f"the method {self.method} has no LP to bound an expression over; use rdm or paper"
            )
        if not self._outcome.box:
            raise InputError("the measurements are contradictory, so no expression has a range")
        if not self._outcome.box_holds_all:
            raise InputError(
                "the model holds only one setting of the unknown switches or phases, so it cannot prove a "
                "range for all of them; state the setting, or estimate each in turn"
            )
        return proved_range(self.model, expression)

    @cached_property
    def bounds(self) -> pd.DataFrame:
        """As bounds.csv."""
        rows = tables.bounds_rows(self._outcome) if self._outcome.box else ()
        return _frame(tables.BOUNDS_COLUMNS, rows, self.guaranteed)

    @cached_property
    def point(self) -> pd.DataFrame:
        """As point.csv: the best estimate, which is not guaranteed. Empty if none was found."""
        return _frame(tables.POINT_COLUMNS, tables.point_rows(self._snapshot.findings.point))

    @cached_property
    def verdicts(self) -> pd.DataFrame:
        """As verdicts.csv."""
        rows = tables.verdict_rows(self._snapshot.verdicts) if self._snapshot.verdicts else ()
        return _frame(tables.VERDICT_COLUMNS, rows, self.guaranteed).astype({"limit_lower": float})

    @cached_property
    def placement(self) -> pd.DataFrame:
        """As placement.csv. Empty unless the result comes from `place`."""
        return _frame(tables.PLACEMENT_COLUMNS, tables.placement_rows(self._snapshot.findings.placement))

    @cached_property
    def wrong_meters(self) -> pd.DataFrame:
        """With `tolerate`, the meters proved `wrong`, and those `suspected`: at least one of these is."""
        return _frame(METER_COLUMNS, meter_rows(self._snapshot.findings))

    @cached_property
    def suspects(self) -> pd.DataFrame:
        """After a contradiction, the rows likeliest to be wrong."""
        return _frame(tables.SUSPECT_COLUMNS, tables.suspect_rows(self._snapshot.findings))

    def with_limits(self, v_min: float | None = None, v_max: float | None = None) -> "Result":
        """The same bounds, judged against other voltage limits in pu."""
        limits = self._snapshot.limits or self._outcome.problem.scenario.limits
        return Result(self._snapshot.findings, changed_limits(limits, v_min, v_max))

    def contributions(self, address: str) -> pd.DataFrame:
        """The rows whose tolerances make a bound, such as "bus.671,a,v", as wide as it is; largest first."""
        problem = self._outcome.problem
        bound = parse_address(address, AddressBook(problem.scenario.network))
        if not self._outcome.box:
            raise InputError("the measurements are contradictory, so there is no bound to explain")
        check_bounded([bound], self._outcome.wanted)
        [explained] = explain(self._snapshot.findings, [bound])
        return _frame(tables.CONTRIBUTION_COLUMNS, tables.contribution_rows(explained.contributions))

    def tightness(self, time_limit: float | None = None) -> Tightness:
        """How far, at most, guaranteed bounds are from the tightest possible. Needs the `opt` extra."""
        with progress_bar() as progress:
            found = self._snapshot.findings.tightness or tightness(
                self._outcome, Budget(time_limit, progress)
            )
        table = self.bounds[list(Address._fields)].assign(
            lower=found.outer.lo, upper=found.outer.hi, inner_lower=found.inner.lo, inner_upper=found.inner.hi
        )
        return Tightness(found.sentence, found.excess, table)

    def plot(self, kind: Literal["profile", "map", "loading", "shrinkage"] = "profile") -> Figure:
        """A plot of report.html. A notebook shows it, and its `save` writes an .svg file."""
        return drawn(_PLOTS, kind, self._snapshot)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write what `--out` does. Earlier results in the folder are moved aside."""
        make_way(
            Path(folder), {row.place.file for row in self._outcome.problem.scenario.measurements if row.place}
        )
        write_results(Path(folder), self._snapshot)

    def __str__(self) -> str:
        return summary_text(self._snapshot)

    def __repr__(self) -> str:
        return f"<Result: {harmless(phrases.title(self._outcome))}: {phrases.run_facts(self._outcome)}>"


def _frame(columns: tables.Row, rows: Iterable[tables.Row], guaranteed: bool = True) -> pd.DataFrame:
    header, *cells = tables.marked(columns, rows, guaranteed)
    whole_numbers = {name: "Int64" for name in ("terminal", "line") if name in header}
    return pd.DataFrame(cells, columns=header).astype(whole_numbers)
