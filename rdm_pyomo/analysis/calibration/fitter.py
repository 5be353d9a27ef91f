"""Makes the linear fit of one time, on the reduced network, with each element on its likely phase."""

from collections.abc import Sequence
from dataclasses import replace

from rdm_pyomo.analysis.calibration.corrections import UNEXPLAINED
from rdm_pyomo.analysis.calibration.linear_fit import LinearFit
from rdm_pyomo.analysis.phases import ElementPhase
from rdm_pyomo.arithmetic.context import numerics
from rdm_pyomo.errors import InputError, Place
from rdm_pyomo.estimation.holding import Holding, held_addresses
from rdm_pyomo.grid.addresses import POWER_QUANTITIES, bus_nodes
from rdm_pyomo.grid.attachments import PHASE_NODES, attachments
from rdm_pyomo.grid.measurement import CLOSED, CONNECTED, PARAMETERS, Address, Measurement
from rdm_pyomo.grid.network import Leg, Network, element_name, pair_name
from rdm_pyomo.grid.phasing import assigned
from rdm_pyomo.grid.scenario import Scenario
from rdm_pyomo.grid.switches import in_state, stated
from rdm_pyomo.lp.elastic import Unsolved
from rdm_pyomo.problem.parameters import parameters_of
from rdm_pyomo.problem.prepared import PreparedNetworks
from rdm_pyomo.problem.problem import Problem
from rdm_pyomo.reduction.scenario import reduce_scenario

_FEW_BUSES = 150  # in a larger network, unexplained power is sought only at buses that have a load
_UNREAD = Place("a channel with no reading at this time")


class Fitter:
    def __init__(
        self, scenario: Scenario, phases: Sequence[ElementPhase], networks: PreparedNetworks
    ) -> None:
        assert scenario.series
        self.scenario, self.reduction = reduce_scenario(scenario)
        self._phases, self._networks = {each.element: each.likely for each in phases}, networks
        movable = attachments(self.scenario.network) if phases else {}
        #: for each unmetered load or generator, the nodes of the other phases that it may be on
        self._elsewhere = {
            each.element: [movable[each.element].nodes_on(p) for p in each.possible if p != each.likely]
            for each in phases
            if not each.metered and each.element in movable and movable[each.element].terminal is None
        }
        #: the addresses of the series' meters, other than those that read the network's own parameters
        self.metered = list(
            dict.fromkeys(
                channel.address
                for channel in scenario.series.coverage
                if channel.address.quantity not in (*PARAMETERS, CLOSED, CONNECTED)
            )
        )

    def fit(self, time: str, with_faults: bool = False) -> LinearFit | None:
        """None if the time has no power flow to linearise about, or a switch whose state is not known.

        `with_faults` adds an input, fixed at the file's value, for every fault of the records that could
        explain a conflict: each tap, each line's impedance, and unexplained power at each bus.
        """
        snapshot = self.scenario.at(time)
        switches, unknown = stated(snapshot)
        if unknown:
            return None
        snapshot = in_state(snapshot, switches)
        rows = [row for row in snapshot.measurements if row.address.quantity != CONNECTED]
        read = {row.address for row in rows}
        unread = [Measurement(address, 0, 0, _UNREAD) for address in self.metered if address not in read]
        snapshot = assigned(replace(snapshot, measurements=(*snapshot.measurements, *unread)), self._phases)
        pairs = list(zip(snapshot.measurements, (row.address for row in (*rows, *unread)), strict=True))
        names = dict(pairs[: len(rows)])
        snapshot = self._on_every_phase(replace(snapshot, measurements=tuple(names)))
        try:
            with numerics():
                watched = {name: row.address for row, name in pairs[len(rows) :]}
                problem = self._problem(_with_faults(snapshot) if with_faults else snapshot, watched)
                return LinearFit(time, problem, names, watched)
        except (InputError, Unsolved, RuntimeError):
            return None

    def _on_every_phase(self, snapshot: Scenario) -> Scenario:
        """An unmetered load whose phase is open may draw up to its whole power on each phase."""
        legs = {
            element_name(leg): leg for leg in snapshot.network.legs if self._elsewhere.get(element_name(leg))
        }
        if not legs:
            return snapshot
        rows = [row for row in snapshot.measurements if row.address.element not in legs]
        stated = {(row.address.element, row.address.quantity): row for row in snapshot.measurements}
        copies = []
        for element, leg in legs.items():
            others = [
                replace(leg, name=f"{leg.name} {nodes}", nodes=nodes, volts=None)
                for nodes in self._elsewhere[element]
            ]
            copies += others
            for each in (leg, *others):
                for address, power in zip(power_addresses(each), (leg.kw, leg.kvar), strict=True):
                    row = stated.get((element, address.quantity))
                    ends = (row.lower, row.upper) if row else (power * (1 + snapshot.pseudo),)
                    rows.append(Measurement(address, min(0, *ends), max(0, *ends)))
        network = replace(snapshot.network, legs=(*snapshot.network.legs, *copies))
        return replace(snapshot, network=network, measurements=tuple(rows))

    def _problem(self, snapshot: Scenario, watched: dict[Address, Address]) -> Problem:
        feeder = self._networks.of(snapshot)
        also = [*watched.values(), *held_addresses(snapshot.network)]
        problem = Problem(snapshot, feeder, also=also, must_solve=False)
        if holding := Holding.of(problem):
            return Problem(snapshot, feeder, held=holding.defaults, also=also, must_solve=False)
        return problem


def _with_faults(snapshot: Scenario) -> Scenario:
    network = snapshot.network
    parameters = {
        Address(element_name(line), None, "", factor): 1.0
        for line in network.lines
        for factor in ("r_factor", "x_factor")
        if line.kind == "line"
    }
    uncertain = set(parameters_of(snapshot))
    for transformer in network.transformers:
        name, windings = element_name(transformer), dict(enumerate(transformer.windings, 1))
        if not any(Address(name, number, "", "tap") in uncertain for number in windings):
            # One tap serves for the whole ratio: the regulated winding's, or else the second's.
            number = next((number for number, each in windings.items() if each.changer), 2)
            parameters[Address(name, number, "", "tap")] = windings[number].tap
    rows = [Measurement(each, value, value) for each, value in parameters.items() if each not in uncertain]
    legs = tuple(leg for leg in unexplained_legs(network) if leg not in network.legs)
    rows += [Measurement(address, 0, 0) for leg in legs for address in power_addresses(leg)]
    network = replace(network, legs=network.legs + legs)
    return replace(snapshot, network=network, measurements=(*snapshot.measurements, *rows))


def power_addresses(leg: Leg) -> tuple[Address, ...]:
    return tuple(Address(element_name(leg), None, leg.phase, quantity) for quantity in POWER_QUANTITIES)


def unexplained_legs(network: Network) -> list[Leg]:
    """A leg of no power on each phase of each bus, connected as the loads at that bus's voltage level are."""
    kv, nodes = {bus.name: bus.kv for bus in network.buses}, bus_nodes(network)
    returns: dict[float, set[int]] = {}  # the second node of the legs at each level
    for leg in network.legs:
        returns.setdefault(kv[leg.bus], set()).update(set(leg.nodes).difference(PHASE_NODES))
    buses = kv if len(kv) <= _FEW_BUSES else dict.fromkeys(leg.bus for leg in network.legs)
    legs = []
    for bus in (bus for bus in buses if kv[bus] in returns):
        phases = [node for node in nodes[bus] if node in PHASE_NODES]
        if neutrals := returns[kv[bus]] & {0, *nodes[bus]}:
            pairs = [(node, max(neutrals)) for node in phases]
        else:
            pairs = [(node, node % 3 + 1) for node in phases if node % 3 + 1 in phases]
        legs += [Leg(f"{bus}.{pair_name(*pair)}", bus, pair, 0.0, 0.0, UNEXPLAINED) for pair in pairs]
    return legs


def place_of(address: Address) -> str:
    """The bus of an unexplained leg."""
    return address.element.partition(".")[2].rpartition(".")[0]
