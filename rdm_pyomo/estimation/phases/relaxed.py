"""One estimate that covers every assignment of some doubted phases, repeated while it rules phases out.

On the `split` network, each leg of a doubted element draws between none and all of its power, and the legs
add up to that power. Every assignment meets those rows, so the bounds hold for them all. A reading of the
element's own voltage cannot be such a row, since it is of only one of the legs. It is used between the
passes instead: a phase whose voltage is proved to lie outside the reading is ruled out.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from rdm_pyomo.arithmetic.interval import PI, Interval
from rdm_pyomo.arithmetic.rectangle import Rectangle
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.estimation.phases.model import Powers
from rdm_pyomo.estimation.phases.orders import Ends, Voltmeter, overlap
from rdm_pyomo.estimation.phases.split import Port, SplitNetwork
from rdm_pyomo.estimation.task import Contractor, Task
from rdm_pyomo.grid.addresses import NODE_PAIRS, POWER_QUANTITIES, TOTAL
from rdm_pyomo.grid.measurement import PARAMETERS, Address, Measurement
from rdm_pyomo.grid.network import EARTH, element_name
from rdm_pyomo.grid.phasing import Possible, at_address, with_bus_voltages
from rdm_pyomo.grid.scenario import Prior
from rdm_pyomo.grid.selection import Selection
from rdm_pyomo.grid.topology import Node
from rdm_pyomo.problem.declared import declare
from rdm_pyomo.problem.prior import SPREAD
from rdm_pyomo.wording import Assumption

_MOST_PASSES = 6
_WORTH_A_PASS = 0.05  # the share of its width that a lateral's voltage or power must lose
_FEW_RULED_OUT = 0.01  # a pass that rules out less than this share of the spare phases is the last
#: Rows that say nothing, in pu, kW and kvar. They only have their quantity bounded.
_ANYTHING = {"v": (0.0, 10.0), "p": (-1e6, 1e6), "q": (-1e6, 1e6)}
#: The quantities that change when the phasors of a lateral are turned.
TURNING = ("angle", "e", "f", "i_re", "i_im")


class RelaxedPhases:
    """After `run`, `possible` and `voltmeters` hold what is not ruled out."""

    def __init__(
        self, inner: Contractor, task: Task, possible: Possible, voltmeters: Sequence[Voltmeter]
    ) -> None:
        """The task's scenario has the doubted elements on their recorded phases, and no voltmeter's rows."""
        self._inner, self._task = inner, task
        self.possible, self.voltmeters = dict(possible), list(voltmeters)
        self._split = SplitNetwork(task.scenario.network, possible)
        self._legs, self.ports = dict(possible), self._split.ports
        self._laterals = [port for port in self.ports if port.source]
        self.assumptions: list[str] = []
        self.unused: list[Measurement] = []
        #: the bounds of the last pass, by the split network's addresses
        self.bounds: dict[Address, Ends] = {}
        #: what is known of each port's p, q and v, whichever phase it is on
        self._known: dict[tuple[Port, str], Ends] = {}
        self._voltage_rows: dict[Port, list[Measurement]] = defaultdict(list)
        self._probes: list[Address] = []
        self._rows = list(self._split_rows())

    def run(self) -> Outcome | None:
        """The outcome on the split network, or None if a reading fits none of its phases."""
        if self._laterals:  # their powers are needed before the rest can be estimated
            self._know_first_voltages()
            outcome = self._estimate(only_laterals=True)
            if not outcome.box:
                return outcome
            self._learn_of_laterals(from_feeder=False)
        for _ in range(_MOST_PASSES):
            outcome = self._estimate()
            if not outcome.box:
                return outcome
            spare, voltmeters = self._spare_phases(), list(self.voltmeters)
            self._rule_out()
            if not (all(self.possible.values()) and all(each.orders for each in self.voltmeters)):
                return None
            gain = self._learn_of_laterals(from_feeder=True)
            has_stalled = spare - self._spare_phases() <= _FEW_RULED_OUT * spare
            is_settled = has_stalled and voltmeters == self.voltmeters and gain < _WORTH_A_PASS
            if is_settled or self._task.budget.spent():
                break
        return outcome

    def _spare_phases(self) -> int:
        """How many phases must still be ruled out before every element has only one."""
        return sum(len(phases) - 1 for phases in self.possible.values())

    def _split_rows(self) -> Iterator[Measurement]:
        """The rows that hold on the split network. The others are kept for use between the passes."""
        ports = {port.element: port for port in self.ports}
        inside = {name for port in self._laterals for name in port.inside}
        for row in self._with_defaults():
            row = at_address(row, self._split.renamed(row.address))
            port, quantity = ports.get(row.address.element), row.address.quantity
            if port and quantity == "v":
                self._voltage_rows[port].append(row)
            elif row.address.element in inside and quantity in TURNING:
                self.unused.append(row)
            else:
                if port:
                    self._narrow(port, quantity, (row.lower, row.upper))
                yield row

    def _with_defaults(self) -> list[Measurement]:
        """The defaults of the loads and sources are those of the real network, not of the split one."""
        scenario = self._task.scenario
        as_labelled = (row for voltmeter in self.voltmeters for row in voltmeter.rows)
        whole = with_bus_voltages(replace(scenario, measurements=(*scenario.measurements, *as_labelled)))
        quantities = self._task.networks.of(whole).quantities(row.address for row in whole.measurements)
        declared, given = declare(whole, quantities), set(whole.measurements)
        self.assumptions += declared.assumptions
        # A generator that holds its voltage gets its reactive power from the estimate itself.
        holding = {element_name(leg) for leg in scenario.network.legs if leg.holds}
        defaults = (
            row
            for row in declared.trusted
            if row not in given
            and row.address.quantity not in PARAMETERS
            and row.address.element not in holding
        )
        return [*scenario.measurements, *defaults]

    def _know_first_voltages(self) -> None:
        """Each lateral's source starts as wide as a prior, about the no-load voltages of its feeding bus."""
        feeder = self._task.networks.of(self._task.scenario)
        for port in self._laterals:
            attachment = port.attachment
            nodes = [max(attachment.nodes_on(phase)) for phase in self.possible[attachment]]
            states = [feeder.equations.points.get(Node(attachment.bus, node)) for node in nodes]
            levels = [1.0, *(float(abs(feeder.unloaded[state])) for state in states if state is not None)]
            self._known[port, "v"] = min(levels) * (1 - SPREAD), max(levels) * (1 + SPREAD)
        self.assumptions += Assumption.about(
            (port.attachment.element for port in self._laterals),
            f"The voltage that feeds {{}} is within {SPREAD:.0%} of 1 pu or of its no-load value.",
        )

    def _estimate(self, only_laterals: bool = False) -> Outcome:
        rows = [*self._rows, *(row for each in self.voltmeters for row in each.certain_rows())]
        if only_laterals:  # the stand-ins draw nothing yet, so the readings of the feeder would not hold
            inside = {name for port in self._laterals for name in port.inside}
            inputs = {
                *map(element_name, self._split.network.legs),
                *map(element_name, self._split.network.sources),
            }
            rows = [row for row in rows if row.address.element in inside or _is_input(row, inputs)]
        rows += [row for port in self.ports for row in self._rows_of(port)]
        self._probes = self._unreported(rows)
        rows += [Measurement(address, *_ANYTHING[address.quantity]) for address in self._probes]
        scenario = replace(
            self._task.scenario,
            network=self._split.network,
            measurements=tuple(rows),
            allocate=False,
            is_split=bool(self.ports),
        )
        task = self._task.asking(selection=self._selection())
        if only_laterals:  # nor need the feeder then meet the user's prior or constraints
            scenario, task = replace(scenario, prior=Prior()), task.asking(constrain=None)
        outcome = self._inner(replace(task, scenario=with_bus_voltages(scenario), is_one_case=True))
        if outcome.box:
            self.bounds = bounds_by_address(outcome.before or outcome)  # the readings are of today
        return outcome

    def _rows_of(self, port: Port) -> Iterator[Measurement]:
        phases = self.possible[port.attachment]
        for quantity in POWER_QUANTITIES:
            lower, upper = self._known.get((port, quantity), (0.0, 0.0))
            for phase in self._legs[port.attachment]:
                ends = (lower, upper) if phases == (phase,) else (min(lower, 0.0), max(upper, 0.0))
                yield Measurement(port.power(phase, quantity), *(ends if phase in phases else (0.0, 0.0)))
            if port.source:
                yield Measurement(port.power(TOTAL, quantity), lower, upper)
        if port.source:
            yield Measurement(port.of_source("v"), *self._known[port, "v"])
            yield Measurement(port.of_source("angle"), 0.0, 0.0)
        if len(phases) == 1:
            for row in self._voltage_rows[port]:
                yield at_address(row, port.power(phases[0], "v"))

    def _voltage(self, port: Port, phase: str) -> Address:
        """The voltage across the port's leg on a phase."""
        is_of_bus = EARTH in port.attachment.nodes or phase in NODE_PAIRS
        return Address(f"bus.{port.attachment.bus}" if is_of_bus else port.element, None, phase, "v")

    def _unreported(self, rows: Sequence[Measurement]) -> list[Address]:
        """The quantities that the passes need, and that a result lists only if they are read."""
        needed = [address for each in self.voltmeters for address in each.addresses]
        for port in self.ports:
            if self._voltage_rows[port]:
                needed += [self._voltage(port, phase) for phase in self.possible[port.attachment]]
        needed = [each for each in needed if each.phase in NODE_PAIRS or not each.element.startswith("bus.")]
        reversed_heads = (port for port in self._laterals if port.attachment.terminal != 1)
        needed += [port.of_head(quantity) for port in reversed_heads for quantity in POWER_QUANTITIES]
        read = {row.address for row in rows}
        return [address for address in dict.fromkeys(needed) if address not in read]

    def _selection(self) -> Selection:
        """What the user chose, and what the passes need."""
        chosen = self._task.request.selection
        elements = {each.bus for each in self.voltmeters}
        for port in self.ports:
            elements |= {port.element, port.attachment.element, f"bus.{port.attachment.bus}"}
            elements |= {element_name(port.source)} if port.source else set()
        quantities = {"v", *POWER_QUANTITIES} if self.ports else {"v"}
        if self._laterals:
            quantities.update(TURNING)
        return replace(
            chosen,
            elements=chosen.elements and chosen.elements | elements,
            quantities=chosen.quantities and chosen.quantities | quantities,
        )

    def _rule_out(self) -> None:
        """Keep the phases whose leg can have the element's own voltage and all of its power."""
        trusts_meters = not self._task.scenario.tolerate
        for port in self.ports:
            phases = self.possible[port.attachment]
            voltages = [(row.lower, row.upper) for row in self._voltage_rows[port]] * trusts_meters
            if port.source:
                voltages.append(self.bounds[port.of_source("v")])
            kept = [
                phase
                for phase in phases
                if all(overlap(ends, self.bounds.get(self._voltage(port, phase))) for ends in voltages)
                and all(
                    self._may_draw(port, phase, name, self._known[port, name]) for name in POWER_QUANTITIES
                )
            ]
            # A leg that is proved to draw something is the one that the element is on.
            for phase in phases:
                if not all(self._may_draw(port, phase, name, (0.0, 0.0)) for name in POWER_QUANTITIES):
                    kept = [phase] if phase in kept else []
            self.possible[port.attachment] = tuple(kept)
        if trusts_meters:
            self.voltmeters = [each.narrowed(self.bounds) for each in self.voltmeters]

    def _may_draw(self, port: Port, phase: str, quantity: str, power: Ends) -> bool:
        return overlap(power, self.bounds.get(port.power(phase, quantity)))

    def _learn_of_laterals(self, from_feeder: bool) -> float:
        """Pass bounds between each lateral and its stand-in. Returns the greatest share of a width lost."""
        gains = [0.0]
        for port in self._laterals:
            for address in (port.of_source("v"), *map(port.of_head, POWER_QUANTITIES)):
                gains.append(self._narrow(port, address.quantity, self.bounds[address]))
            if from_feeder:
                feeding = [
                    self.bounds[self._voltage(port, phase)] for phase in self.possible[port.attachment]
                ]
                gains.append(self._narrow(port, "v", _hull(feeding)))
        return max(gains)

    def _narrow(self, port: Port, quantity: str, ends: Ends) -> float:
        """Rows that do not overlap are left for the estimate to prove contradictory."""
        old = self._known.get((port, quantity), (-math.inf, math.inf))
        new = (max(old[0], ends[0]), min(old[1], ends[1])) if overlap(old, ends) else old
        self._known[port, quantity] = new
        return 1 - (new[1] - new[0]) / (old[1] - old[0]) if old[0] < old[1] else 0.0

    def powers(self) -> Powers:
        return {
            port.attachment.element: (
                port.element,
                {name: self._known[port, name] for name in POWER_QUANTITIES},
            )
            for port in self.ports
        }

    def original_bounds(self, outcome: Outcome) -> dict[Address, Ends]:
        """The bounds by the addresses of the real network, with each element under its recorded phase."""
        ports = {port.element: port for port in self.ports}
        hidden = {*ports, *(element_name(port.source) for port in self._laterals if port.source)}
        heads = {port.of_head("i")[:3]: port.attachment.recorded for port in self._laterals}
        new_nodes = {(f"bus.{port.attachment.bus}", port.of_source("v").phase) for port in self._laterals}
        found = {}
        for address, ends in bounds_by_address(outcome).items():
            element, phase = address.element, address.phase
            if element in ports and not ports[element].source and phase == TOTAL:
                found[address._replace(phase=ports[element].attachment.recorded)] = ends
            elif element not in hidden and (element, phase) not in new_nodes and address not in self._probes:
                found[address._replace(phase=heads.get(address[:3], phase))] = ends
        for port in self._laterals:
            found |= self._turned(port, found)
        return found

    def _turned(self, port: Port, bounds: dict[Address, Ends]) -> dict[Address, Ends]:
        """A lateral's angles and phasors, turned from its own frame by the angle of any possible phase."""
        own = [each for each in bounds if each.element in port.inside and each.quantity in TURNING]
        if not own:
            return {}
        phases = self.possible[port.attachment]
        degrees = _intervals([self.bounds[self._voltage(port, p)._replace(quantity="angle")] for p in phases])
        turns = Rectangle.polar(Interval.of(1.0), degrees * (PI / 180.0))
        turned = {}
        for address in own:
            if address.quantity == "angle":
                found = degrees + Interval.of(*bounds[address])
            else:
                names = ("e", "f") if address.quantity in ("e", "f") else ("i_re", "i_im")
                parts = (Interval.of(*bounds[address._replace(quantity=name)]) for name in names)
                product = Rectangle(*parts) * turns
                found = product.re if address.quantity == names[0] else product.im
            turned[address] = float(found.lo.min()), float(found.hi.max())
        return turned


def bounds_by_address(outcome: Outcome) -> dict[Address, Ends]:
    ends = zip(outcome.bounds.lo.tolist(), outcome.bounds.hi.tolist(), strict=True)
    return dict(zip(outcome.wanted, ends, strict=True))


def _is_input(row: Measurement, legs_and_sources: set[str]) -> bool:
    """Whether the row is of something that a power flow is given, rather than of what it finds."""
    element, _, _, quantity = row.address
    if element not in legs_and_sources:
        return quantity in PARAMETERS
    return (quantity in POWER_QUANTITIES) != element.startswith("vsource.")


def _hull(intervals: Sequence[Ends]) -> Ends:
    return min(ends[0] for ends in intervals), max(ends[1] for ends in intervals)


def _intervals(ends: Sequence[Ends]) -> Interval:
    return Interval(*np.array(ends).T)
