"""Seeded edits of a .dat file, and Pyomo's own parser as the witness of what a file means."""

import random
import re
from dataclasses import fields, is_dataclass, replace

import pytest
from support.dat import FROZEN, content, saved
from support.random_feeders import random_feeder

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.dat import dat_text, read_dat
from rdm_pyomo.formats.dat.parser import parse
from rdm_pyomo.formats.examples import EXAMPLES, example_text
from rdm_pyomo.formats.opendss import read_opendss
from rdm_pyomo.grid.equations import Equations
from rdm_pyomo.models.scenario import scenario_model
from rdm_pyomo.models.schema import SCALARS, TABLES, TEXT_SETS

MARKS = r""". : := ; , ( ) [ ] { } * = " ' # /* */ % - + \ /"""
NUMBERS = "0 -1 2 007 1e3 1e999 1e-320 1e200 9999 .5 5. 1,5 1.2 nan \u00b2 \u0663"
WORDS = 'true load set param end default abc g "(a)" "" "." "*" "1" a/b a[1] ü'
PIECES = [*f"{MARKS} {NUMBERS} {WORDS}".split(), "", " ", "\n", "\t", "\u00a0", "\f", "/* */", "/*\n*/"]


def mutated(text, rng):
    parts = re.split(r"(\s+)", text) if rng.random() < 0.7 else text.splitlines(keepends=True)
    for _ in range(rng.choice([1, 1, 1, 2, 5])):
        here, other = rng.randrange(len(parts)), rng.choice(parts)
        part, piece = parts[here], rng.choice(PIECES)
        cut = rng.randint(0, len(part))
        spliced = part[:cut] + piece + part[cut + rng.randint(0, 1) :]
        parts[here] = rng.choice(["", piece, piece, other, part + other, spliced, part.upper(), f'"{part}"'])
    return "".join(parts)


def as_ours(value, field):
    """A value of Pyomo's, in the form that our parser gives."""
    if field.kind in ("number", "count") or (field.kind == "number or text" and not isinstance(value, str)):
        return as_number(value)
    return str(value).lower() if field.kind == "name" else str(value)


def as_number(value):
    try:
        return float(value)
    except ValueError:
        return value


def assert_pyomo_agrees(path):
    instance = scenario_model().create_instance(str(path))
    document = parse(path.read_text("utf-8"), str(path))
    for name, text in document.scalars.items():
        assert as_ours(instance.component(name).value, SCALARS[name]) == as_ours(text, SCALARS[name])
    for name in TEXT_SETS:
        assert list(map(str, instance.component(name))) == list(dict.fromkeys(document.sets.get(name, [])))
    for name, table in TABLES.items():

        def key_of(key, table=table):
            return tuple(map(as_ours, key if isinstance(key, tuple) else (key,), table.key))

        def cell_of(value, column, table=table):
            field = table.columns[column]
            return as_number(value) if field.kind == "number or text" else as_ours(value, field)

        rows = document.table(name)
        assert list(map(key_of, instance.component(name.upper()))) == [key_of(row.key) for row in rows]
        cells = instance.component(name).sparse_items()
        assert {(key_of(key), column): cell_of(value, column) for (key, column), value in cells} == {
            (key_of(row.key), column): cell_of(row.text(column), column)
            for row in rows
            for column in row.positions
            if row.has(column)
        }


@pytest.mark.parametrize("seed", range(2))
def test_an_edited_file_is_refused_or_means_the_same_to_pyomo(tmp_path, seed):
    rng, original, accepted = random.Random(seed), FROZEN.read_text("utf-8"), 0
    for _ in range(250):
        path = saved(tmp_path, mutated(original, rng))
        try:
            scenario = read_dat(path)
            Equations(scenario.network)
        except InputError as error:
            assert error.problems
            continue
        accepted += 1
        if not any("Pyomo's own parser" in warning for warning in scenario.warnings):
            assert_pyomo_agrees(path)
        assert content(read_dat(saved(tmp_path, dat_text(scenario)))) == content(scenario)
    assert accepted > 20


@pytest.mark.parametrize("name", EXAMPLES)
def test_pyomo_reads_the_examples_as_we_do(tmp_path, name):
    assert_pyomo_agrees(saved(tmp_path, example_text(name)))


@pytest.mark.parametrize(
    ("old", "new"),
    [("kv    x     y", "kv x z"), ("version := 1", "version := 4"), ("hv          20", "hv hv")],
)
def test_the_pyomo_model_refuses_what_it_can_tell_is_wrong(tmp_path, old, new):
    path = saved(tmp_path, FROZEN.read_text("utf-8").replace(old, new))
    with pytest.raises((ValueError, RuntimeError)):
        scenario_model().create_instance(str(path))


def perturbed(item, rng):
    """Every float moved, so that it needs all its digits."""
    if isinstance(item, float | complex):
        return item * rng.choice([1, 1 + 2**-52, rng.uniform(0.99, 1.01)])
    if type(item) is tuple:
        return tuple(perturbed(each, rng) for each in item)
    if is_dataclass(item):
        return replace(item, **{each.name: perturbed(getattr(item, each.name), rng) for each in fields(item)})
    return item


@pytest.mark.parametrize("seed", range(20))
def test_every_float_survives_a_round_trip(tmp_path, seed):
    scenario = read_dat(FROZEN)
    network = replace(scenario.network, lines=scenario.network.lines[::2])  # one line for each code
    scenario = perturbed(replace(scenario, network=network), random.Random(seed))
    assert content(read_dat(saved(tmp_path, dat_text(scenario)))) == content(scenario)


@pytest.mark.parametrize("seed", range(18))
def test_a_random_feeder_survives_a_round_trip(tmp_path, seed):
    script = tmp_path / "feeder.dss"
    script.write_text(random_feeder(seed))
    scenario = read_opendss(script)
    path = saved(tmp_path, dat_text(scenario))
    assert read_dat(path) == scenario
    assert_pyomo_agrees(path)
