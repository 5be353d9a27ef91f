"""What a capacity study finds."""

from dataclasses import dataclass, field
from typing import NamedTuple

from rdm_pyomo.analysis.capacity.limits import Limit
from rdm_pyomo.analysis.capacity.plan import CapacityPlan
from rdm_pyomo.analysis.capacity.sites import HostingSite
from rdm_pyomo.grid.scenario import Scenario

# Why a site's safe size is no larger.
REACHED = "limit reached"
VIOLATED_ALREADY = "violated already"
UNDECIDED_ALREADY = "undecided already"
NO_LIMIT = "no limit reached"
NOT_PROVED = "power flow not proved"
NO_SUPPLY = "may have no supply"
CUT_SHORT = "cut short"


class SiteCapacity(NamedTuple):
    """The capacity of one site at one time: one row of capacity.csv."""

    site: HostingSite
    safe_kw: float
    likely_kw: float | None  # None if there is no point estimate, or time ran out
    limit: Limit | None
    status: str
    #: As `safe_kw` and `limit`, but leaving out the limits that are not proved to hold even without the site.
    others_kw: float
    others_limit: Limit | None

    @property
    def is_untried(self) -> bool:
        """Whether the time ran out before any size was proved."""
        return self.status == CUT_SHORT and not self.safe_kw


@dataclass(frozen=True, eq=False)
class SnapshotCapacity:
    """The capacity at one time. It has no sites if the readings contradict each other."""

    sites: list[SiteCapacity] = field(default_factory=list)
    #: the verdict on each limit that is not proved to hold even without any site, the worst first
    broken: dict[Limit, str] = field(default_factory=dict)
    assumptions: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    complete: bool = True
    rounds: int = 0  # of the estimate of today's state


@dataclass(frozen=True, eq=False)
class CapacityStudy:
    """The capacity of every site at every time, with what it rests on."""

    scenario: Scenario
    plan: CapacityPlan
    #: the sites at each time that has results; a snapshot's time is blank
    times: dict[str, list[SiteCapacity]]
    broken: dict[Limit, str]  # at any time
    assumptions: list[str]
    warnings: list[str]
    complete: bool
    rounds: int  # the most at any time
    seconds: float
    contradictory: list[str] = field(default_factory=list)  # times
    failed: dict[str, str] = field(default_factory=dict)  # the cause, by time

    @property
    def status(self) -> str:
        return "contradictory" if self.contradictory else "failed" if self.failed else "ok"

    @property
    def least(self) -> list[tuple[str, SiteCapacity]]:
        """For each site, the time at which its safe size is least, and its capacity then."""
        found: dict[HostingSite, tuple[str, SiteCapacity]] = {}
        for time, sites in self.times.items():
            for each in sites:
                if each.site not in found or _rank(each) < _rank(found[each.site][1]):
                    found[each.site] = time, each
        return list(found.values())


def _rank(capacity: SiteCapacity) -> tuple[float, bool, float]:
    return capacity.safe_kw, capacity.status != VIOLATED_ALREADY, capacity.others_kw
