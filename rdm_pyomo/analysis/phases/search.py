"""The steps of the proof, which take turns until none of them rules out another phase."""

from collections import Counter
from collections.abc import Callable, Iterable

import numpy as np

from rdm_pyomo.analysis.phases.enclosure import ConflictError, Enclosure
from rdm_pyomo.analysis.phases.linear import LinearNetwork
from rdm_pyomo.analysis.phases.probing import Prober
from rdm_pyomo.analysis.phases.programs import Built, Zone, meter_groups, pooled, zones
from rdm_pyomo.arithmetic.interval import Floats

_MOST_PASSES = 8  # of the enclosure, between two sets of programs
_WORTH_A_PASS = 0.9  # another pass follows one that leaves less than this share of the width
_TIMES_A_TURN = 6  # for each zone
_IDLE_TURNS = 4  # a zone is given up after this many turns in a row that rule nothing out


class Search:
    """Raises ConflictError, or whatever `check_time` raises. What was ruled out until then stays proved."""

    def __init__(
        self,
        network: LinearNetwork,
        prober: Prober,
        check_time: Callable[[], None],
        report: Callable[[int], None],
    ) -> None:
        """`report` is told how many more phases have been ruled out."""
        self._network, self._prober, self._check_time, self._report = network, prober, check_time, report
        self.enclosure = Enclosure(network, check_time)
        #: for each leg that is ruled out, the number of the time that did it, or None if all did together
        self.proved_at: dict[int, int | None] = {}
        #: the legs that were ruled out before the last check of all the readings against those that are left
        self.checked: set[int] = set()

    def run(self) -> None:
        self._pool()
        open_zones = dict.fromkeys(zones(self.enclosure), 0)  # with their idle turns
        tried: dict[Zone, Floats] = {zone: np.zeros(len(self._network.times)) for zone in open_zones}
        while open_zones := {
            zone: idle for zone, idle in open_zones.items() if zone.open_count and idle < _IDLE_TURNS
        }:
            before = {zone: zone.open_count for zone in open_zones}
            self._solve(
                (zone.at(time), time) for zone in open_zones for time in self._best_times(zone, tried[zone])
            )
            if len(self.proved_at) > len(self.checked):
                self._pool()
            open_zones = {
                zone: (idle + 1) * (zone.open_count == before[zone]) for zone, idle in open_zones.items()
            }

    def _best_times(self, zone: Zone, tries: Floats) -> list[int]:
        """Each try halves a time's promise, so that the others get their turn."""
        times = np.argsort(-zone.promise() / 2**tries, kind="stable")[:_TIMES_A_TURN]
        tries[times] += 1
        return list(times.tolist())

    def _pool(self) -> None:
        """The steps that use all the times. The last turn finds nothing new, and so checks what is left."""
        while True:
            known = set(self.proved_at)
            self._narrow()
            self._solve((pooled(self.enclosure, group), None) for group in meter_groups(self.enclosure))
            self.checked = known
            if len(self.proved_at) == len(known):
                return

    def _narrow(self) -> None:
        for _ in range(_MOST_PASSES):
            width = self.enclosure.width
            self.enclosure.narrow()
            self._rule_out(self.enclosure.misfits())
            if self.enclosure.width > _WORTH_A_PASS * width:
                return

    def _solve(self, programs: Iterable[tuple[Built | None, int | None]]) -> None:
        wanted = ((built, time) for built, time in programs if built)
        for (built, time), probed in self._prober.map(
            wanted, lambda each: (each[0].program, len(each[0].legs))
        ):
            if probed.conflict is not None:
                raise _conflict(built, probed.conflict)
            self._rule_out(dict.fromkeys(built.legs[probed.ruled_out].tolist(), time))
            self._check_time()

    def _rule_out(self, legs) -> None:
        new = {leg: time for leg, time in legs.items() if leg not in self.proved_at}
        if not new:
            return
        self.proved_at |= new
        self.enclosure.rule_out(np.array(list(new)))
        self._report(len(new))
        for doubt in self._network.doubts:
            if not self.enclosure.is_possible[doubt.legs].any():
                times = {self.proved_at[leg] for leg in doubt.legs.tolist()} - {None}
                raise ConflictError(self._network.readings_of(doubt), np.array(sorted(times), np.intp))


def _conflict(built: Built, ray: Floats) -> ConflictError:
    """The readings and the times that the proof of a conflict rests on, by the weight that it gives them."""
    addresses, times = Counter(), Counter()
    for (address, time), weight in zip(built.origins, np.abs(ray).tolist(), strict=False):
        if weight:
            addresses[address] += weight
            times[time] += weight
    return ConflictError(
        [address for address, _ in addresses.most_common() if address],
        np.array([time for time, _ in times.most_common()], np.intp),
    )
