"""What the terminal shows of a calibration."""

import textwrap

from rdm_pyomo.analysis.calibration.run import Calibration
from rdm_pyomo.wording import count, harmless, listing

_WIDTH = 100
_SHOWN = 12  # findings


def title(calibration: Calibration) -> str:
    return f"Calibration of {calibration.scenario.name}"


def facts(calibration: Calibration) -> str:
    times = calibration.series.times
    return f"{count(len(times), 'time')} from {times[0]} to {times[-1]}, in {calibration.seconds:.1f} s"


def achievements(calibration: Calibration) -> list[str]:
    """A sentence each on the phases, the taps, the impedances and the meters."""
    narrowing, elements, sentences = calibration.narrowing, calibration.phases.elements, []
    if elements:
        proved = sum(len(each.possible) == 1 for each in elements)
        wrong = sum(each.recorded not in each.possible for each in elements)
        sentence = f"Phases proved: {proved:,} of {len(elements):,}."
        sentence += f" The records are proved wrong for {wrong:,}." * bool(wrong)
        if unmetered := sum(len(each.possible) > 1 and not each.metered for each in elements):
            sentence += f" Of the rest, {unmetered:,} would need a meter."
        sentences.append(sentence)
    for name, is_tap in (("Taps", True), ("Impedance factors", False)):
        if doubted := [address for address in narrowing.given if (address.quantity == "tap") == is_tap]:
            narrowed = len(set(narrowing.narrowed).intersection(doubted))
            sentence = f"{name} narrowed: {narrowed:,} of {len(doubted):,}."
            if 2 * narrowed < len(doubted) and all(each.element.startswith("line.") for each in doubted):
                sentence += " One line can seldom be told from its neighbours; --cable-types pools each type."
            sentences.append(sentence)
    if elements_set_aside := dict.fromkeys(address.element for address in calibration.set_aside):
        sentences.append(f"Set aside: readings of {listing(elements_set_aside)}.")
    return sentences


def no_findings(calibration: Calibration) -> str:
    """What to say in the place of the findings. Faults can only be found at the times that were checked."""
    if calibration.checked and calibration.complete:
        return "Nothing was found wrong with the records or the meters."
    return "There are no findings, but the checks were not finished."


def calibration_text(calibration: Calibration) -> str:
    findings = calibration.findings
    proved = sum(each.proved for each in findings)
    heading = f"Findings: {proved:,} proved, and {count(len(findings) - proved, 'hint')}"
    lines = [
        f"[{each.kind}, {'proved' if each.proved else 'a hint'}] {each.text}" for each in findings[:_SHOWN]
    ]
    if rest := findings[_SHOWN:]:
        kinds = listing(dict.fromkeys(each.kind for each in rest))
        lines.append(f"findings.csv has {len(rest):,} more, of the kind {kinds}.")
    blocks = [
        _block(f"{title(calibration)}: {facts(calibration)}", achievements(calibration)),
        _block(heading, lines) if findings else no_findings(calibration),
        _block("Warnings", calibration.warnings) if calibration.warnings else "",
    ]
    return "\n\n".join(filter(None, blocks))


def _block(heading: str, sentences: list[str]) -> str:
    wrapped = (
        textwrap.fill(
            harmless(each), _WIDTH, initial_indent="  - ", subsequent_indent="    ", break_on_hyphens=False
        )
        for each in sentences
    )
    return "\n".join([harmless(heading), *wrapped])
