"""A private copy of a net, checked and solved by pandapower."""

import copy
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.pandapower.library import Net, calling_pandapower, rows
from rdm_pyomo.formats.pandapower.tables import ASYMMETRIC_TABLES, BUS_COLUMNS, POWERS_LEFT_OUT, faults
from rdm_pyomo.formats.sequence.wires import PHASES, Voltages, balanced_phasors, three_wires
from rdm_pyomo.grid.network import Terminal

_SWITCHED_TABLES = {"l": "line", "t": "trafo", "t3": "trafo3w"}
# Those of `user_pf_options` that change the answer rather than the way to it.
_MODEL_OPTIONS = (
    "trafo_model",
    "trafo3w_losses",
    "switch_rx_ratio",
    "consider_line_temperature",
    "neglect_open_switch_branches",
    "voltage_depend_loads",
    "enforce_p_lims",
    "enforce_q_lims",
    "distributed_slack",
    "tdpf",
    "tdpf_delay_s",
    "tdpf_update_r_theta",
)
# With FACTS devices pandapower itself starts flat, and so finds a collapsed solution behind a 150° shift.
_ATTEMPTS = ({"init_va_degree": "dc"}, {"init": "flat"})


@dataclass(frozen=True)
class SolvedNet:
    """A net that pandapower has solved, with the lookups that the other modules share."""

    net: Net
    file: str
    three_phase: bool  # solved by `runpp_3ph`, so its sequence data count
    warnings: tuple[str, ...]
    blank_loads: frozenset[str]  # the names of those whose power the table lacks

    @cached_property
    def kv(self) -> dict[int, float]:
        return {index: float(row["vn_kv"]) for index, row in rows(self.net.bus)}

    @cached_property
    def buses_in_service(self) -> set[int]:
        return {index for index, row in rows(self.net.bus) if row["in_service"]}

    def option(self, name: str) -> Any:
        return self.net._options.get(name)

    def in_service(self, table: str) -> Iterator[tuple[int, dict[str, Any]]]:
        """The rows of a table of one-bus elements that are in service, as are their buses."""
        for index, row in rows(self.net[table]):
            if row["in_service"] and row["bus"] in self.buses_in_service:
                yield index, row

    @cached_property
    def _open_switches(self) -> set[tuple[str | None, int, int]]:
        switches = (row for _, row in rows(self.net.switch) if not row["closed"])
        return {(_SWITCHED_TABLES.get(row["et"]), row["element"], row["bus"]) for row in switches}

    def terminals(self, table: str, index: int, row: dict[str, Any]) -> list[Terminal]:
        """A branch's ends. Only a line stays live beside a bus that is out of service."""
        buses = [int(row[column]) for column in BUS_COLUMNS[table]]
        switched = [(table, index, bus) in self._open_switches for bus in buses]
        dead = [bus not in self.buses_in_service for bus in buses]
        neglected = self.option("neglect_open_switch_branches") and any(switched) and table != "trafo3w"
        is_out = not row["in_service"] or neglected or (any(dead) and table in ("trafo", "impedance", "tcsc"))
        return [
            three_wires(bus, is_open=is_out or is_switched or is_dead)
            for bus, is_switched, is_dead in zip(buses, switched, dead, strict=True)
        ]

    @cached_property
    def voltages(self) -> Voltages:
        """The voltages of the energised buses, and of each extended ward's inner bus."""
        found: Voltages = {}
        for bus, row in rows(self.net.res_bus_3ph if self.three_phase else self.net.res_bus):
            for node, phase in zip(PHASES, "abc", strict=True):
                infix = f"_{phase}" if self.three_phase else ""
                if size := row.get(f"vm{infix}_pu"):
                    phasors = list(balanced_phasors(size, row[f"va{infix}_degree"]))
                    found[str(bus), node] = phasors[0 if self.three_phase else node - 1]
        for index, row in self.in_service("xward"):
            if (str(row["bus"]), 1) in found:
                inner = self.net.res_xward.loc[index]
                phasors = list(balanced_phasors(inner.vm_internal_pu, inner.va_internal_degree))
                found |= {(f"xward_{index}", node): phasors[node - 1] for node in PHASES}
        return found

    def is_supplied(self, bus: int) -> bool:
        return (str(int(bus)), 1) in self.voltages

    @cached_property
    def fusion(self) -> tuple[dict[int, int], set[int]]:
        """The lowest bus that ideal switches join each bus to, and the switches that close loops."""
        groups = {bus: {bus} for bus in self.kv}
        redundant = set()
        for index, row in rows(self.net.switch):
            ends = int(row["bus"]), int(row["element"])
            if (
                row["et"] == "b"
                and row["closed"]
                and row.get("z_ohm", 0) <= 0
                and self.buses_in_service >= {*ends}
            ):
                small, large = sorted((groups[end] for end in ends), key=len)
                if small is large:
                    redundant.add(index)
                large |= small
                groups.update(dict.fromkeys(small, large))
        least: dict[int, int] = {}
        return {bus: least.setdefault(id(groups[bus]), bus) for bus in sorted(groups)}, redundant

    @cached_property
    def slack_buses(self) -> Counter[int]:
        """How many sources each group of fused buses has."""
        slacks = [row for _, row in self.in_service("ext_grid")]
        slacks += [row for table in ("gen", "vsc") for _, row in self.in_service(table) if is_slack(row)]
        return Counter(self.fusion[0][row["bus"]] for row in slacks)


def is_slack(row: Any) -> bool:
    """Whether a generator or a converter sets its bus's angle too."""
    return bool(row.get("slack")) or row.get("control_mode_ac") == "slack"


def solve(original: Net, file: str) -> SolvedNet:
    """Check and solve a copy of the net. Raises InputError if it is not valid or has no power flow."""
    with calling_pandapower(f"{file}: pandapower's power flow fails on this net") as pandapower:
        net = copy.deepcopy(original)
        three_phase = any(net[table].in_service.any() for table in ASYMMETRIC_TABLES)
        # The estimator reads no load, so with such readings the table can hold anything.
        is_metered = net.measurement.measurement_type.isin(["p", "i"]).any()
        blank = net.load.index[net.load[["p_mw", "q_mvar"]].isna().any(axis=1) & is_metered]
        for column in ("p_mw", "q_mvar"):
            net.load.loc[blank, column] = net.load.loc[blank, column].fillna(0.0)
        if problems := list(faults(net, three_phase)):
            raise InputError(*(f"{file}: {problem}" for problem in problems))
        options = {key: value for key, value in net.user_pf_options.items() if key in _MODEL_OPTIONS}
        options |= {"calculate_voltage_angles": True, "max_iteration": 100, "numba": False}
        net.user_pf_options = {}
        warnings = [*_default_to_wye(net), *_left_out_by_runpp_3ph(net)] if three_phase else []
        run = _run_three_phase if three_phase else _run_balanced
        has_converged = run(pandapower, net, options)
        if not has_converged and is_metered:
            net.load["scaling"] = net.asymmetric_load["scaling"] = 0.0
            has_converged = run(pandapower, net, options)
            warnings.append("The net has no power flow at its loads' powers, so they were set aside.")
        if not has_converged:
            raise InputError(f"{file}: pandapower's power flow does not converge on this net")
    placed = tuple(f"{file}: {warning}" for warning in warnings)
    return SolvedNet(net, file, three_phase, placed, frozenset(map(str, blank)))


def _run_balanced(pandapower: Any, net: Net, options: dict[str, Any]) -> bool:
    """Solve with `runpp`, and return whether it converged."""
    for attempt in _ATTEMPTS:
        try:
            pandapower.runpp(net, **attempt, **options)
            if net._options["voltage_depend_loads"]:
                # pandapower averages the voltage models at a bus, so its loads' results need not add up.
                supplied = net.load.index[net.res_bus.vm_pu[net.load.bus].notna().to_numpy()]
                net.load.loc[supplied, ["p_mw", "q_mvar"]] = net.res_load.loc[supplied, ["p_mw", "q_mvar"]]
                net.load.loc[supplied, "scaling"] = 1.0
                pandapower.runpp(net, **attempt, **options | {"voltage_depend_loads": False})
        except pandapower.LoadflowNotConverged:
            continue
        return True
    return False


def _run_three_phase(pandapower: Any, net: Net, options: dict[str, Any]) -> bool:
    """Solve with `runpp_3ph`, and return whether it converged."""
    try:
        with _loads_standing_in(pandapower, net, options):
            pandapower.runpp_3ph(net, **options)
    except pandapower.LoadflowNotConverged:
        return False
    return True


@contextmanager
def _loads_standing_in(pandapower: Any, net: Net, options: dict[str, Any]) -> Iterator[None]:
    """Stand in a load, at its power in the balanced flow, for each element that runpp_3ph ignores."""
    if not any(net[table].in_service.any() for table in POWERS_LEFT_OUT):
        yield
        return
    pandapower.runpp(net, **options | {"voltage_depend_loads": False})
    kept = {
        table: net[table].copy() for table in ("load", "gen", *(f"res_{name}" for name in POWERS_LEFT_OUT))
    }
    for table, sign in POWERS_LEFT_OUT.items():
        used = net[table][net[table].in_service.astype(bool)]
        powers = (
            used[["ps_mw", "qs_mvar"]]
            if table == "ward"
            else net[f"res_{table}"].loc[used.index, ["p_mw", "q_mvar"]]
        )
        for bus, (p, q) in zip(used.bus, sign * powers.fillna(0).to_numpy(), strict=True):
            pandapower.create_load(net, bus, p, q)
    net.gen["in_service"] = False
    try:
        yield
    finally:
        net.update(kept)


def _left_out_by_runpp_3ph(net: Net) -> Iterator[str]:
    for table in POWERS_LEFT_OUT:
        if net[table].in_service.any():
            yield (
                f"Each {table} has its power of the balanced power flow, a third in each phase, "
                "whereas pandapower's runpp_3ph has no model of it."
            )


def _default_to_wye(net: Net) -> Iterator[str]:
    for name in ("load", "sgen", *ASYMMETRIC_TABLES):
        untyped = ~net[name]["type"].isin(["wye", "delta"])
        if (untyped & net[name].in_service).any():
            net[name].loc[untyped, "type"] = "wye"
            yield (
                f"{untyped.sum()} rows of the {name} table have a type other than wye or delta. "
                "They were taken as wye, whereas pandapower's runpp_3ph leaves them out."
            )
