"""Hosting capacity, against OpenDSS's solution with the new power connected."""

import itertools
import random
import signal

import pandas as pd
import pytest
from support.changes import Trial, change_table, example, with_doubted_phases
from support.phases import NODES

from rdm_pyomo import InputError, capacity, estimate, read_scenario
from rdm_pyomo.analysis.capacity import snapshot
from rdm_pyomo.grid.network import element_name
from rdm_pyomo.problem.prepared import PreparedNetworks
from rdm_pyomo.problem.service import services

SLACK = 1e-7  # pu; OpenDSS's own error
SIGNS = [("generation", -1), ("load", 1)]
SUPPLIES = {(phase, "v") for phase in "abc"}


def voltages_with(trial, sizes, phase, kvar_per_kw=0.0):
    """The true voltages of the customers' supplies in pu, with these kW drawn at some buses."""
    loads = [trial.new_load(bus, phase, kw, kvar_per_kw * abs(kw)) for bus, kw in sizes]
    truth = trial.truth_after(loads)

    def phasor(bus, node):
        return complex(*(truth.get((f"bus.{bus}", None, " abcn"[node], part), 0) for part in "ef"))

    supplies = services(PreparedNetworks().of(trial.scenario))
    return [abs(phasor(s.bus, s.node) - phasor(s.bus, s.other)) / s.nominal for s in supplies]


def highest_loading(trial, edit):
    """The greatest true current in any line, as a share of its rating."""
    truth, ratings = (
        trial.truth_after([edit]),
        {element_name(x): x.amps for x in trial.scenario.network.lines},
    )
    currents = ((each, amps) for each, amps in truth.items() if each.quantity == "i")
    return max(amps / ratings[each.element] for each, amps in currents if ratings.get(each.element))


def just_wider(trial, room=0.004):
    """Voltage limits that leave a little room beyond today's bounds."""
    verdicts = estimate(trial.scenario).verdicts.query("quantity == 'v' and lower > 0")
    return {"v_min": verdicts.lower.min() - room, "v_max": verdicts.upper.max() + room, "limits": "voltage"}


def keeps(voltages, limits):
    return limits["v_min"] - SLACK <= min(voltages) and max(voltages) <= limits["v_max"] + SLACK


@pytest.mark.parametrize("seed", [0, 1, 2, 7])
def test_a_site_alone_is_safe_at_every_size_up_to_its_figure(tmp_path, seed):
    trial = Trial.of(tmp_path, seed, parameters=seed % 4 == 3).knowing_the_inputs([0.001, 0.1][seed % 3 == 0])
    dice, limits = random.Random(seed), just_wider(trial)
    (kind, sign), phase = dice.choice(SIGNS), dice.choice(["total", "a", "c", "bc"])
    factor, kvar_per_kw = dice.choice([(1, 0), (0.8, 0.75), (-0.8, -0.75)])
    buses = dice.sample(trial.trunk[1:], 2)
    sites = [f"bus.{bus.name}" for bus in buses]
    found = capacity(trial.scenario, kind, sites, phase=phase, site_power_factor=factor, **limits)
    safe_kw = found.capacity.set_index("element").safe_kw
    for bus in buses:
        kw = sign * float(safe_kw[f"bus.{bus.name}"])
        assert kw
        for share in (1, dice.random()):
            assert keeps(voltages_with(trial, [(bus, share * kw)], phase, kvar_per_kw), limits)
        if seed % 3 and seed % 4 != 3:
            assert not keeps(voltages_with(trial, [(bus, 1.1 * kw)], phase, kvar_per_kw), limits)


@pytest.mark.parametrize("seed", range(8, 11))
def test_sites_together_are_safe_in_every_subset(tmp_path, seed):
    trial = Trial.of(tmp_path, seed, parameters=seed % 4 == 3).knowing_the_inputs(0.001)
    dice, limits = random.Random(seed), just_wider(trial)
    (kind, sign), phase = dice.choice(SIGNS), dice.choice(["total", "a", "bc"])
    buses = dice.sample(trial.trunk, 3)
    sites = [f"bus.{bus.name}" for bus in buses]
    [kw] = set(capacity(trial.scenario, kind, sites, phase=phase, together=True, **limits).capacity.safe_kw)
    assert kw
    for shares in [*itertools.product((0, 1), repeat=3), [dice.random() for _ in buses]]:
        sizes = [(bus, sign * share * kw) for bus, share in zip(buses, shares, strict=True)]
        assert keeps(voltages_with(trial, sizes, phase), limits)


@pytest.mark.parametrize("seed", range(2))
def test_a_site_is_safe_for_the_ratings(tmp_path, seed):
    trial = Trial.of(tmp_path, seed).knowing_the_inputs(0.001)
    dice = random.Random(seed)
    (kind, sign), bus = dice.choice(SIGNS), dice.choice(trial.trunk[1:])
    [row] = capacity(trial.scenario, kind, f"bus.{bus.name}", limits="loading").capacity.itertuples()
    loading = highest_loading(trial, trial.new_load(bus, "total", sign * row.safe_kw, 0))
    assert loading <= 1 + SLACK
    assert loading > 0.95 or not str(row.limit).startswith("line.")


@pytest.mark.parametrize("seed", [1])
def test_a_site_is_safe_with_unknown_switches_and_a_wrong_meter(tmp_path, seed):
    trial = Trial.of(tmp_path, seed, switches=1)
    bus, limits = trial.trunk[1], {"v_min": 0.8, "v_max": 1.15, "limits": "voltage"}
    [row] = capacity(trial.scenario, "load", f"bus.{bus.name}", tolerate=1, **limits).capacity.itertuples()
    assert row.safe_kw
    supplied = [v for v in voltages_with(trial, [(bus, row.safe_kw)], "total") if v]
    assert keeps(supplied, limits)


@pytest.mark.parametrize("seed", range(1))
def test_homes_of_unknown_phase_are_safe_on_every_phase(tmp_path, seed):
    """Their 2,187 assignments are too many to try one by one."""
    scenario, phases, truth_after = with_doubted_phases(tmp_path, seed, homes=7)
    limits = {"v_min": 0.94, "v_max": 1.06, "limits": "voltage"}

    def voltages(homes, kw, phase):
        buses = {home: f"{home.replace('load.h', 'b')}.{NODES[phase or phases[home]]}" for home in homes}
        edits = [f"edit {home} bus1={bus} kw={1 - kw} kvar=0.3" for home, bus in buses.items()]
        truth = truth_after(edits)
        return [truth[each] for each in truth if each[0][:5] == "bus.b" and each[2:] in SUPPLIES]

    [together] = set(capacity(scenario, sites="load.*", together=True, **limits).capacity.safe_kw)
    [alone] = capacity(scenario, sites="load.h0_8", **limits).capacity.safe_kw
    for phase in (None, *"abc"):
        assert keeps(voltages(phases, together, phase), limits)
        assert keeps(voltages(["load.h0_8"], alone, phase), limits)
    assert not keeps(voltages(phases, 1.6 * together, "a"), limits)


def test_a_load_that_is_proved_to_be_on_one_phase_is_a_site_on_that_phase(tmp_path):
    scenario, phases, _ = with_doubted_phases(tmp_path, 0, homes=4)
    rows = change_table(*((home, None, phase, "connected", 1) for home, phase in phases.items()))
    known = read_scenario(tmp_path / "file.dss", measurements=rows, pseudo=0.01)
    [doubted], [proved] = (
        set(capacity(each, sites="load.*", together=True, limits="voltage").capacity.safe_kw)
        for each in (scenario, known)
    )
    assert 0 < doubted < proved


@pytest.mark.parametrize(("v_min", "status"), [(0.999, "violated already"), (0.975, "undecided already")])
def test_a_limit_that_does_not_hold_today_is_named(tmp_path, v_min, status):
    result = capacity(example(tmp_path, "tutorial"), sites="bus.village", v_min=v_min)
    [row] = result.capacity.itertuples()
    assert (row.safe_kw, row.limit, row.side, row.status) == (0, "bus.farm phase b v", "v_min", status)
    assert row.others_kw > 0
    assert "before anything is added: bus.farm phase b too low" in " ".join(str(result).split())


def test_a_range_for_a_tap_lowers_the_capacity(tmp_path):
    scenario, moving = (
        example(tmp_path, "tutorial"),
        change_table(("transformer.main", 2, None, "tap", 1.02, 1.04)),
    )
    held, free = (
        capacity(scenario, sites="bus.farm", change=each).capacity.safe_kw[0] for each in (None, moving)
    )
    assert 0 < free < 0.9 * held


def test_a_time_limit_leaves_no_size_that_is_not_proved(tmp_path):
    result = capacity(example(tmp_path, "tutorial"), time_limit=0)
    assert not result.complete
    assert set(zip(result.capacity.safe_kw, result.capacity.status, strict=True)) == {(0, "cut short")}


def test_ctrl_c_keeps_the_sites_that_are_done(tmp_path, monkeypatch):
    search = snapshot.safe_size

    def search_and_interrupt(*arguments):
        found = search(*arguments)
        signal.raise_signal(signal.SIGINT)
        return found

    monkeypatch.setattr(snapshot, "safe_size", search_and_interrupt)
    result = capacity(example(tmp_path, "tutorial"), sites="bus.village,bus.farm")
    assert list(result.capacity.status) == ["limit reached", "cut short"]
    assert list(result.capacity.safe_kw > 0) == [True, False]
    assert any("interrupted" in each for each in result.warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sites": "bus.x*"}, "matches no bus, load or generator"),
        ({"sites": "farm"}, "the nearest is 'bus.farm'"),
        ({"sites": "line.spur"}, "is not a bus, a load or a generator"),
        ({"sites": "bus.farm", "phase": "a"}, "none of them has a supply on phase a"),
        ({"sites": "load.*", "phase": "a"}, "applies to buses only"),
        ({"kind": "wind"}, "not one of generation, load"),
        ({"site_power_factor": 0}, "is not a number such as 0.95"),
    ],
)
def test_a_wrong_question_is_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        capacity(example(tmp_path, "tutorial"), **options)


def test_the_shared_references_are_approached_from_below(shared):
    case = shared / "cases/ieee123-field"
    scenario = read_scenario(case / "network.dss", case / "measurements.csv")
    for row in pd.read_csv(shared / "changes/ieee123-field-capacity.csv")[1:3].itertuples():
        limits = {"v_min": row.v_min, "v_max": row.v_max, "limits": "voltage"}
        [kw] = capacity(scenario, row.kind, row.element, phase=row.phase, **limits).capacity.safe_kw
        assert 0.9 * row.least_kw <= kw <= row.least_kw
