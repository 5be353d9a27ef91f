"""The user's tag map, in its own columns, with the corrections that a calibration suggests."""

from collections.abc import Sequence
from decimal import Decimal, InvalidOperation

from rdm_pyomo.analysis.calibration.corrections import (
    MAGNITUDES,
    Correction,
    Omission,
    Relabelling,
    Rescaling,
)
from rdm_pyomo.analysis.calibration.run import Calibration
from rdm_pyomo.formats.amounts import parse_tolerance, unit_factor
from rdm_pyomo.formats.table import TagTable
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.report.tables import Row

_NUMBERS = ("scale", "offset")


def corrected_tag_map(table: TagTable, calibration: Calibration) -> list[Row]:
    """The header, and then each row. A column `scale` is added only if a correction needs one."""
    addresses = {
        channel.place.line: channel.address
        for channel in calibration.series.coverage
        if channel.meter and channel.place
    }
    fields = {
        line: _corrected(
            {name: cells[k] for name, k in table.columns.items()}, addresses[line], calibration.corrections
        )
        for line, cells in table.rows.items()
        if line in addresses
    }
    added = list(
        dict.fromkeys(name for each in fields.values() for name in each if name not in table.columns)
    )
    columns = table.columns | {name: k for k, name in enumerate(added, len(table.headings))}
    rows: list[Row] = [(*table.headings, *added)]
    for line, given in table.rows.items():
        cells: list[object] = [*given[: len(table.headings)], *[""] * len(added)]
        for name, text in fields.get(line, {}).items():
            cells[columns[name]] = text
        for position in (columns[name] for name in _NUMBERS if name in columns):
            cells[position] = _as_number(str(cells[position]))
        rows.append(tuple(cells))
    return rows


def _corrected(fields: dict[str, str], address: Address, corrections: Sequence[Correction]) -> dict[str, str]:
    for correction in corrections:
        if address not in correction.addresses:
            continue
        if isinstance(correction, Relabelling):
            address = correction.targets[correction.addresses.index(address)]
            fields["phase"] = address.phase
        elif isinstance(correction, Rescaling):
            _rescale(fields, correction, address.quantity in MAGNITUDES)
        elif isinstance(correction, Omission) and correction.times is None:
            _set_aside(fields, address, correction.reach)
    return fields


def _rescale(fields: dict[str, str], correction: Rescaling, is_magnitude: bool) -> None:
    """The scale takes the simplest factor that fits, and the tolerance grows to cover the others that do."""
    least, most = correction.least, correction.most
    factor = _simplest(least, most)
    if doubt := max(abs(float(factor) / end - 1) for end in (least, most)):
        percent, absolute = parse_tolerance(fields["tolerance"] or "0")
        percent = min(percent + Decimal(f"{100 * doubt + 0.05:.1f}"), Decimal(99))
        fields["tolerance"] = f"{percent}%" + f"+{absolute}" * bool(absolute)
    factor = abs(factor) if is_magnitude else factor
    if factor != 1:
        fields["scale"] = f"{(Decimal(fields.get('scale') or 1) * factor).normalize():f}"
        if fields.get("offset"):
            fields["offset"] = f"{(Decimal(fields['offset']) * factor + 0).normalize():f}"


def _simplest(least: float, most: float) -> Decimal:
    """The number between the two that has the fewest digits."""
    candidates = (Decimal(f"{(least + most) / 2:.{digits}g}") for digits in range(1, 18))
    return next(each for each in candidates if least <= float(each) <= most)


def _set_aside(fields: dict[str, str], address: Address, reach: float | None) -> None:
    """A load with no reading would get a narrow guess, so its meter stays, with a very wide tolerance."""
    if reach is None:
        fields["element"] = ""
    else:
        kilowatts_in_unit, _ = unit_factor(fields.get("unit", ""), address.quantity, None) or (1, 1)
        fields["tolerance"] = f"{2 * reach / float(kilowatts_in_unit):.6g}"


def _as_number(text: str) -> object:
    """Text that begins with a minus would be written with an apostrophe, in case it is a formula."""
    try:
        return Decimal(text)
    except InvalidOperation:
        return text
