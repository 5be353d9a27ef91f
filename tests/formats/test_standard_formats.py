"""NEM12 and Green Button files give the readings that their specifications say they hold."""

import zipfile

import pytest
from support.exports import MAP, feeder, middles, read, refusal, written

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.options import table_options
from rdm_pyomo.formats.table import add_measurements
from rdm_pyomo.formats.table.draft import draft_tags

E1 = "QX00000017,E1,load.farm,,,p,kWh,,,0"
DELIVERED = "Home,kWh delivered,load.farm,,,p,kWh,,,0"
NINE_UTC = 1_741_942_800  # on 2025-03-14


def channel(suffix="E1", minutes=30, unit="kWh"):
    return f"200,QX00000017,E1B1,1,{suffix},N1,SER17,{unit},{minutes},"


def day(date, values, quality="A"):
    return f"300,{date},{','.join(map(str, values))},{quality},,,20240517020000,"


def nem12(*records):
    return "|".join(["100,NEM12,202405170300,MDPX,RETX", *records, "900"])


def powers(scenario):
    found = (scenario.series.at(time) for time in scenario.series.times)
    return [round((rows[0].lower + rows[0].upper) / 2, 6) if rows else None for rows in found]


def test_nem12_with_a_change_of_interval_and_an_export(tmp_path):
    table = nem12(
        *(channel(), day(20240514, range(48)), channel("B1"), day(20240514, [1] * 48)),
        *(channel(minutes=5), day(20240515, [0.5] * 288), channel("B1", 5), day(20240515, [1] * 288)),
    )
    scenario = read(tmp_path, table, tags=f"{E1}|QX00000017,B1,load.farm,,,p,kWh,-1,,0")
    assert powers(scenario) == [2 * k - 2 for k in range(48)] + [-6] * 288
    assert scenario.series.times[47:49] == ("2024-05-15T00:00:00+10:00", "2024-05-15T00:05:00+10:00")
    assert [row[:2] for row in draft_tags([tmp_path / "table0.csv"])] == [
        ("QX00000017", "E1"),
        ("QX00000017", "B1"),
    ]


@pytest.mark.parametrize("delimiter", [",", ";"])
def test_nem12_skips_what_was_not_measured(tmp_path, delimiter):
    events = "400,1,10,A,,|400,11,12,S53,79,|400,13,46,A,,|500,O,S01,20240515020000,"
    table = nem12(channel(), day(20240514, [1] * 48, "V"), events, day(20240515, [1] * 48, "E52"))
    scenario = read(tmp_path, table.replace(",", delimiter), tags=E1)
    assert powers(scenario) == [2] * 10 + [None] * 2 + [2] * 34 + [None] * 50
    assert scenario.series.coverage[0].skipped == {
        "marked substituted": 2,
        "marked unknown": 2,
        "marked estimated": 48,
    }


@pytest.mark.parametrize(
    ("table", "tags", "cause"),
    [
        (nem12(channel(), day(20240514, [1] * 47)), E1, "line 3: a NEM12 300 record"),
        (nem12(channel(), day(20240514, [1] * 96)), E1, "has 96 readings"),
        (nem12(channel(), day(20240514, [1] * 48)[:50]), E1, "cut off"),
        (nem12(channel(), day(20241314, [1] * 48)), E1, "'20241314' is not a date"),
        (nem12(channel(minutes=""), day(20240514, [1] * 48)), E1, "line 2: the ninth cell"),
        (nem12(channel(), day(20240514, [1] * 48, "V"), "400,1,49,A"), E1, "line 4: a NEM12 400 record"),
        (nem12(day(20240514, [1] * 48)), E1, "type '300' here"),
        (nem12(channel(unit="WH"), day(20240514, [1] * 48)), E1, "is in Wh here"),
        ("100,NEM13,202405170300,MDPX,RETX|250,QX00000017,11|900", E1, "this is NEM13"),
        (nem12(channel(), day(20240514, [1] * 48)), None, "this is a NEM12 file, which needs a tag map"),
    ],
)
def test_a_wrong_nem12_file_is_refused(tmp_path, table, tags, cause):
    assert cause in refusal(tmp_path, table, tags=tags)


def test_a_zip_archive_is_named_as_one(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", "100,NEM12")
    with pytest.raises(InputError, match="unpack it first"):
        add_measurements(feeder(), tmp_path / "a.zip")


def entry(kind, address, body="", related="", title=""):
    links = f'<link rel="self" href="{address}"/>' + f'<link rel="related" href="{related}"/>' * bool(related)
    return f"<entry>{links}<title>{title}</title><content><espi:{kind}>{body}</espi:{kind}></content></entry>"


def elements(**texts):
    return "".join(f"<espi:{name}>{text}</espi:{name}>" for name, text in texts.items())


def meter_reading(meter, number, values, qualities=None, **codes):
    """The entries of one channel, with its readings before their unit."""
    address, type_address = f"UsagePoint/{meter}/MeterReading/{number}", f"ReadingType/{meter}{number}"
    readings = "|".join(
        elements(
            IntervalReading="".join(
                elements(ReadingQuality=elements(quality=q)) for q in (qualities or {}).get(k, ())
            )
            + elements(timePeriod=elements(duration=900, start=NINE_UTC + 900 * k), value=value)
        )
        for k, value in enumerate(values)
    )
    codes = {"accumulationBehaviour": 4, "flowDirection": 1, "powerOfTenMultiplier": 0, "uom": 72} | codes
    return [
        entry("IntervalBlock", f"{address}/IntervalBlock/1", readings),
        entry("MeterReading", address, related=type_address),
        entry("ReadingType", type_address, elements(**codes)),
    ]


def feed(*entries, titles=("Home",)):
    meters = [entry("UsagePoint", f"UsagePoint/{k}", title=title) for k, title in enumerate(titles, 1)]
    start = (
        '<?xml version="1.0"?>|<feed xmlns="http://www.w3.org/2005/Atom" xmlns:espi="http://naesb.org/espi">'
    )
    return "|".join([start, *meters, *entries, "</feed>"])


def test_green_button_with_both_directions_and_marks_of_quality(tmp_path):
    table = feed(
        *meter_reading(1, 1, [500, 700, 400, 600], {0: [17], 1: [17, 8], 2: [19]}),
        *meter_reading(1, 2, [0, 0, 100_000, 0], flowDirection=19, powerOfTenMultiplier=-3),
        *meter_reading(1, 3, [9], uom=169, commodity=7),
    )
    scenario = read(tmp_path, table, tags=f"{DELIVERED}|{DELIVERED.replace('delivered', 'received')}")
    assert middles(scenario) == {
        "09:15+00:00": [2],
        "09:30+00:00": [],
        "09:45+00:00": [1.2],
        "10:00+00:00": [2.4],
    }
    assert scenario.series.at(scenario.series.times[2])[0].place.line == 6
    assert "skipped 1 reading of gas" in scenario.warnings[0]


def test_green_button_meters_are_told_apart_in_a_folder(tmp_path):
    (folder := tmp_path / "day").mkdir()
    written(
        folder,
        "a.xml",
        feed(*meter_reading(1, 1, [500]), *meter_reading(2, 1, [700]), titles=("Home", "Home")),
    )
    assert [(*row[:2], *row[5:7]) for row in draft_tags([folder])] == [
        (f"Home {k}", "kWh delivered", "p", "kWh") for k in (1, 2)
    ]
    tags = written(tmp_path, "tags.csv", f"{MAP}|Home 2,,load.farm,,,p,kWh,,,0")
    scenario = add_measurements(feeder(), folder, options=table_options(tags, zone="America/Chicago"))
    assert middles(scenario) == {"04:15-05:00": [2.8]}


@pytest.mark.parametrize(
    ("table", "tags", "cause"),
    [
        (feed(*meter_reading(1, 1, [500])), None, "this is a Green Button file, which needs a tag map"),
        (feed(*meter_reading(1, 1, [500]))[:-40], DELIVERED, "line 6: the XML is damaged"),
        (feed(*meter_reading(1, 1, [500])[:2]), DELIVERED, "no link to a ReadingType"),
        (feed(*meter_reading(1, 1, [500], uom=169)), DELIVERED, "no readings of electric energy"),
        (
            feed(*meter_reading(1, 1, [500], powerOfTenMultiplier="k")),
            DELIVERED,
            "line 4: a Green Button reading",
        ),
        ('<?xml version="1.0"?><data/>', DELIVERED, "not Green Button's"),
        ('<!DOCTYPE feed [<!ENTITY a "b">]><feed>&a;</feed>', DELIVERED, "defines entities"),
    ],
)
def test_a_wrong_green_button_file_is_refused(tmp_path, table, tags, cause):
    assert cause in refusal(tmp_path, table, tags=tags)
