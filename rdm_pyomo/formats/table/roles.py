"""The columns that change what a row means: its time, quality, unit and multiplier.

Each is read or refused.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats import times
from rdm_pyomo.formats.table import contents
from rdm_pyomo.formats.table.clock import Clock, find_stamps
from rdm_pyomo.formats.table.headings import Role, role_of, suggests_value, words

_TIME_ROLES = ("time", "start", "end")
_MOST_LENGTHS = 4
QUALITY_ROLES: tuple[Role, ...] = ("quality", "good", "bad")


@dataclass(frozen=True)
class Roles:
    clock: Clock
    of: dict[int, Role]  # the columns of quality, unit and multiplier
    others: list[int]  # those that are not read

    def having(self, *roles: Role) -> list[int]:
        return [k for k, role in self.of.items() if role in roles]


def find_roles(
    titles: Sequence[str],
    columns: Sequence[Sequence[str]],
    taken: Collection[int],
    good: frozenset[str],
    named: Mapping[int, contents.TimeForm] | None = None,
    is_wide: bool = False,
) -> Roles:
    """Of the columns not `taken`, from their headings and first cells. Errors give the cause but no place.

    A measurement table has `named` columns of time, maybe none; there, contents alone make no time.
    In a table that `is_wide`, a heading may be a tag.
    """
    samples = {k: contents.sample(columns[k]) for k in range(len(titles)) if k not in taken}
    forms = _time_forms(titles, samples, named)
    stamp, end = find_stamps(titles, columns, forms)
    found: dict[int, Role] = {}
    for k, texts in samples.items():
        if k not in forms and (role := _role(titles[k], texts, is_wide)):
            found[k] = role
    if not (is_wide or any(role in QUALITY_ROLES for role in found.values())):
        unknown = (k for k in samples if k not in forms and k not in found and not suggests_value(titles[k]))
        found |= {k: "quality" for k in unknown if _holds_codes(samples[k], good)}
    for k, role in found.items():
        if role == "shift" and any(text.strip("+-0.,") for text in samples[k]):
            raise InputError(
                f"the column '{titles[k]}' may change the values; apply it to them, and remove it"
            )
        if role in _TIME_ROLES and samples[k] and set(forms.values()) <= {"date"} and not is_wide:
            odd = next((text for text in samples[k] if not times.meaning(text)), samples[k][0])
            raise InputError(
                f"the column '{titles[k]}' looks like a time, but '{odd[:40]}' is none; write "
                f"times like 2025-03-14 09:30, or remove the column"
            )
    first = {role: k for k, role in reversed(found.items())}
    interval = first.get("interval")
    zone = times.zone_in(f"{titles[stamp.date]} {titles[stamp.clock]}") if stamp else None
    clock = Clock(stamp, end, first.get("zone"), interval, "" if interval is None else titles[interval], zone)
    of = {k: role for k, role in found.items() if role in (*QUALITY_ROLES, "unit", "multiplier")}
    return Roles(clock, of, [k for k in samples if k not in of and k not in clock.columns])


def _time_forms(
    titles: Sequence[str], samples: dict[int, list[str]], named: Mapping[int, contents.TimeForm] | None
) -> dict[int, contents.TimeForm]:
    forms, unheaded = dict(named or {}), {}
    for k, texts in samples.items():
        role = _headed(titles[k], texts, False)
        if k in forms or role in ("clerical", "interval", "zone", "shift"):
            continue
        form = contents.time_form(texts)
        if form and role in _TIME_ROLES and (form != "count" or role == "time" or role_of(titles[k], True)):
            forms[k] = form
        elif form:
            unheaded[k] = form
        elif role == "time" and not texts and named == {}:
            forms[k] = "moment"
    if "clock" in forms.values():  # Excel's number for a day
        forms |= {
            k: "date" for k, form in forms.items() if form == "count" and all(map(str.isdigit, samples[k]))
        }
    written = {k: form for k, form in unheaded.items() if form != "count"}
    if named is not None:
        if written and set(forms.values()) <= {"date"}:
            raise InputError(
                f"the column '{titles[min(written)]}' holds times; name it `time` if the readings hold at "
                f"those, or else remove it"
            )
        return forms
    if {"moment", "count"} & set(forms.values()):  # a date beside a whole stamp is that of something else
        written = {k: form for k, form in written.items() if form != "date"}
    # Any number may look like a time, so one is taken for it only if nothing else is.
    return dict(sorted((forms | written).items())) or dict(list(unheaded.items())[:1])


def _headed(title: str, texts: list[str], is_wide: bool) -> Role | None:
    """An `interval` that is ever different is no length, but an interval's number or its time."""
    role = role_of(title, is_wide)
    is_time = role == "interval" and (len(texts) > _MOST_LENGTHS or contents.holds_ranges(texts))
    return "time" if is_time else role


def _role(title: str, texts: list[str], is_wide: bool) -> Role | None:
    role = _headed(title, texts, is_wide)
    is_numeric = contents.holds_numbers(texts)
    if role in QUALITY_ROLES:
        has_fractions = is_numeric and len(texts) > 20 and not any(map(str.isdigit, texts))
        return None if has_fractions else role
    if contents.holds_units(texts):
        return "unit"
    is_tag = is_wide and (len(words(title)) > 2 or any(map(contents.is_number, texts)))
    if contents.holds_quality(texts) and not is_tag:
        return "quality"
    return None if role == "clerical" else role


def _holds_codes(texts: list[str], good: frozenset[str]) -> bool:
    """Under a heading that says nothing: the user's own good codes among a few others, or OPC's.

    Or the letters of meter data formats, where E is an estimate.
    """
    if "E" in texts and len(texts) > 1 and set(texts) <= set("AEFGNRSVW"):
        return True
    is_few = len(texts) <= 12 and (all(map(str.isdigit, texts)) or not any(map(contents.is_number, texts)))
    return is_few and bool((good or {"192"}).intersection(texts))
