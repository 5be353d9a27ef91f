"""What a study is to run. Checking a plan needs no solver."""

from dataclasses import dataclass

from rdm_pyomo.errors import InputError
from rdm_pyomo.estimation.names import method_named


@dataclass(frozen=True)
class StudyPlan:
    samples: dict[str, int]  # by method; each takes the first samples of one sequence
    seed: int


def plan_study(methods: str, samples: int, seed: int) -> StudyPlan:
    """`methods` is a list such as `rdm,icp,paper:5`, where a number stands in for `samples`."""
    if samples < 1:
        raise InputError(f"samples: give 1 or more, not {samples}")
    if seed < 0:
        raise InputError(f"seed: give 0 or more, not {seed}")
    counts: dict[str, int] = {}
    for item in methods.lower().split(","):
        name, colon, number = (part.strip() for part in item.partition(":"))
        method_named(name)
        if name in counts:
            raise InputError(f"methods: {name} is listed twice")
        if colon and not (number.isdecimal() and int(number) >= 1):
            raise InputError(
                f"methods: '{item.strip()}' needs a number of samples, 1 or more, as in {name}:5"
            )
        counts[name] = int(number) if colon else samples
    return StudyPlan(counts, seed)
