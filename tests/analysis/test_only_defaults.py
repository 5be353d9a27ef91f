from dataclasses import replace

import pytest
from support.faults import bundled, findings_of, lossless, row, with_rows


def first_sentence(scenario):
    return "".join(findings_of(scenario).diagnosis.sentences[:1])


@pytest.mark.parametrize(("lower", "upper", "percent"), [(180, 182, 20), (181, 182, 21), (60, 75.5, 50)])
def test_the_least_pseudo_is_that_worked_by_hand(lower, upper, percent):
    """The loads add up to 150 kW."""
    sentence = first_sentence(lossless(row("line.feed,a,p", lower, upper)))
    assert sentence.startswith("Only defaults are in conflict")
    assert sentence.endswith(f"--pseudo that fits them is {percent}%.")


def test_that_pseudo_gives_bounds_and_a_much_smaller_one_does_not():
    feeder = bundled("ieee13")
    rows = [each for each in feeder.measurements if each.address.element.startswith("vsource.")]
    scenario = with_rows(replace(feeder, measurements=tuple(rows)), row("line.650632,a,p", 1700, 1710))
    spread = float(first_sentence(scenario).split()[-1].rstrip("%.")) / 100
    assert findings_of(replace(scenario, pseudo=spread)).status == "ok"
    assert findings_of(replace(scenario, pseudo=0.8 * spread)).status == "contradictory"


def test_a_default_that_no_pseudo_widens_is_named():
    sentence = first_sentence(lossless(row("bus.head,a,angle", 10, 11)))
    assert sentence.endswith(
        "No --pseudo fits them, but rows of your own for vsource.source phase a angle would."
    )


def test_readings_that_contradict_each_other_are_not_put_down_to_defaults():
    readings = row("line.feed,a,p", 180, 182), row("load.large,a,p", 99, 101), row("load.small,a,p", 49, 51)
    assert "Only defaults" not in first_sentence(lossless(*readings))


def test_a_stuck_voltmeter_is_likelier_than_guesses_that_would_have_to_generate():
    """All three phases at the village read above the station's voltage."""
    feeder = bundled("tutorial")
    readings = [row(f"bus.village,{phase},v", 1.028, 1.03) for phase in "abc"]
    at_the_source = [each for each in feeder.measurements if each.address.element == "bus.station"]
    diagnosis = findings_of(
        with_rows(replace(feeder, measurements=tuple(at_the_source)), *readings)
    ).diagnosis
    assert diagnosis.cause.kind == "reading" and "the voltmeter at bus.village" in diagnosis.cause.headline
    assert not any("Only defaults" in each for each in diagnosis.sentences)
    assert any(each.endswith("but a faulty meter is likelier.") for each in diagnosis.sentences)
