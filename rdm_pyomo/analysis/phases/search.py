"""The steps of the proof, which take turns until none of them rules out another phase."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np

from rdm_pyomo.analysis.phases.enclosure import ConflictError, Enclosure
from rdm_pyomo.analysis.phases.likely import Fit
from rdm_pyomo.analysis.phases.linear import LinearNetwork
from rdm_pyomo.analysis.phases.neighbours import Neighbours
from rdm_pyomo.analysis.phases.probing import Prober
from rdm_pyomo.analysis.phases.programs import Built, Zone, meter_groups, pooled, zones
from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.grid.measurement import Address

_MOST_PASSES = 12  # of the enclosure, between two sets of programs
_WORTH_A_PASS = 0.93  # another pass follows one that leaves less than this share of the width
_TIMES_A_TURN = 2  # for each zone
_IDLE_TURNS = 6  # a zone rests after this many turns in a row that rule nothing out
_WORTH_NARROWING = 0.15  # the bounds are renewed once this share of the open phases has been ruled out


class Search:
    """Rules out phases. Whenever it is stopped, those in `proved_at` stay ruled out."""

    def __init__(
        self,
        network: LinearNetwork,
        prober: Prober,
        check_time: Callable[[], None],
        advance: Callable[[int], None],
    ) -> None:
        """`check_time` may raise to stop the work. `advance` is told how many more phases are ruled out."""
        self._network, self._prober, self._advance = network, prober, advance
        self._enclosure = Enclosure(network, check_time)
        #: for each leg that is ruled out, the number of the time that did it, or None if all did together
        self.proved_at: dict[int, int | None] = {}
        self._neighbours = Neighbours(self._enclosure)
        fit = Fit(network, self._enclosure.is_possible)
        self._misfits, self._is_likely = np.abs(fit.voltage_misfits()), fit.is_likely
        self._tries = np.zeros(self._misfits.shape, np.int8)  # by leg and time
        self._proved_when_narrowed = 0

    def run(self) -> None:
        """Raises ConflictError. The last round finds nothing new, and so checks the phases that are left."""
        self._narrow()
        every_zone = zones(self._enclosure)
        rested: dict[Zone, int] = {}  # how many legs each zone had open when it last came to rest
        pooled_with: dict[int, int] = {}  # the same for each terminal's pooled program
        while True:
            self._try_single_times([zone for zone in every_zone if len(zone.open_legs) != rested.get(zone)])
            rested = {zone: len(zone.open_legs) for zone in every_zone}
            if len(self.proved_at) > self._proved_when_narrowed:
                self._narrow()
            self._solve(self._pooled_programs(pooled_with))
            if len(self.proved_at) == self._proved_when_narrowed:
                return
            self._narrow()

    def _narrow(self) -> None:
        for _ in range(_MOST_PASSES):
            width, self._proved_when_narrowed = self._enclosure.width, len(self.proved_at)
            self._enclosure.narrow()
            self._rule_out(self._enclosure.misfits())
            if self._enclosure.width > _WORTH_A_PASS * width:
                break
        self._neighbours.compare()
        self._rule_out({})

    def _pooled_programs(self, pooled_with: dict[int, int]) -> Iterator[Built | None]:
        """Those of the terminals at which a phase has been ruled out since their last one."""
        for number, group in enumerate(meter_groups(self._enclosure)):
            left = sum(int(self._enclosure.is_possible[self._network.meters[k].legs].sum()) for k in group)
            if left != pooled_with.get(number):
                pooled_with[number] = left
                yield pooled(self._enclosure, group, self._neighbours, self._is_likely)

    def _try_single_times(self, awake: list[Zone]) -> None:
        idle = dict.fromkeys(awake, 0)
        while idle:
            before = {zone: len(zone.open_legs) for zone in idle}
            self._solve(built for zone in idle for built in self._best_programs(zone))
            if len(self.proved_at) - self._proved_when_narrowed > _WORTH_NARROWING * sum(before.values()):
                self._narrow()
            idle = {zone: (turns + 1) * (len(zone.open_legs) == before[zone]) for zone, turns in idle.items()}
            idle = {
                zone: turns for zone, turns in idle.items() if turns < _IDLE_TURNS and len(zone.open_legs)
            }

    def _best_programs(self, zone: Zone) -> Iterator[Built | None]:
        """The programs of the times at which the best fit suggests that most can be ruled out.

        Each try of a leg at a time halves its promise there, so that other times get their turn.
        """
        legs = zone.open_legs
        promise = self._promise(legs)
        for _ in range(_TIMES_A_TURN):
            left = np.ldexp(promise, -self._tries[legs])
            # Each leg counts most at its own best times, so that the hardest legs are served too.
            time = int((left * (left / (left.max(axis=1, keepdims=True) + 1e-9)) ** 4).sum(axis=0).argmax())
            tried = legs[promise[:, time] > 0]
            if len(tried):
                self._tries[tried, time] += 1
                yield zone.at(time, tried, self._neighbours)
            promise[:, time] = 0

    def _promise(self, legs: np.ndarray) -> Floats:
        """By leg and time: how near its voltage or its power comes to the edge of what is possible."""
        enclosure = self._enclosure
        read, bounds = enclosure.own_sizes[legs], enclosure.sizes[self._network.leg_voltages[legs]]
        missed = np.fmax(np.maximum(read.lo - bounds.mid, bounds.mid - read.hi) / (bounds.width / 2), 0)
        missed *= self._misfits[legs] > read.width / 2
        share = enclosure.powers[0, legs].smallest / enclosure.room(legs)
        return np.nan_to_num(np.fmax(missed, np.minimum(share, 1)) * ~self._is_likely[legs, None])

    def _solve(self, programs: Iterable[Built | None]) -> None:
        """All are built before any result is used, so the outcome does not depend on the workers."""
        found: dict[int, int | None] = {}
        try:
            for built, probed in self._prober.map(filter(None, programs)):
                if probed.conflict is not None:
                    raise _conflict(built, probed.conflict)
                found = dict.fromkeys(built.legs[probed.ruled_out].tolist(), built.time) | found
        finally:
            self._rule_out(found)

    def _rule_out(self, legs: Mapping[int, int | None]) -> None:
        """An element that is left with one phase rules out the legs that clash with it, and so on."""
        while legs := legs or self._neighbours.excluded():
            self.proved_at |= legs
            self._enclosure.rule_out(np.array(list(legs)))
            self._advance(len(legs))
            for doubt in self._network.doubts:
                if not self._enclosure.is_possible[doubt.legs].any():
                    times = {self.proved_at[leg] for leg in doubt.legs.tolist()} - {None}
                    raise ConflictError(self._network.readings_of(doubt), np.array(list(times), np.intp))
            legs = {}


def _conflict(built: Built, ray: Floats) -> ConflictError:
    """The readings and the times that the proof of a conflict rests on, the weightiest first."""
    addresses: dict[Address, float] = defaultdict(float)
    times: dict[int, float] = defaultdict(float)
    for (address, time), weight in zip(built.origins, np.abs(ray).tolist(), strict=False):
        if weight and address:
            addresses[address] += weight
            times[time] += weight
    return ConflictError(
        sorted(addresses, key=lambda address: -addresses[address]),
        np.array(sorted(times, key=lambda time: -times[time]), np.intp),
    )
