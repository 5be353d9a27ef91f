"""Compare every voltage and current with OpenDSS's, on seeded awkward feeders.

python benchmarks/agreement.py [FEEDERS] [FIRST_SEED]    # exits with 1 if anything is wrong
"""

import sys
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.awkward_feeders import TOLERANCE, awkward_feeder, compare_bounds, flow_gap

from rdm_pyomo import InputError

COLUMNS = ("feeders", "unsolved by OpenDSS", "values", "given no bound", "resting on the prior", "wrong")


def main(feeders: int = 360, first: int = 0) -> int:
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    worst: dict[str, float] = defaultdict(float)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "feeder.dss"
        for seed in range(first, first + feeders):
            kind, script = awkward_feeder(seed)
            path.write_text(script)
            counts[kind]["feeders"] += 1
            try:
                (gap, place), found = flow_gap(path), compare_bounds(path, seed)
            except (InputError, AssertionError) as error:
                is_theirs = "does not converge in OpenDSS" in str(error) or isinstance(error, AssertionError)
                counts[kind]["unsolved by OpenDSS" if is_theirs else "wrong"] += 1
                print(f"seed {seed}, {kind}: {error}", file=sys.stderr)
                continue
            wrong = found.wrong + [f"the power flow is {gap:.1e} pu off at {place}"] * (gap > TOLERANCE)
            if wrong:
                print(f"seed {seed}, {kind}: {len(wrong)} wrong, such as {wrong[-1]}", file=sys.stderr)
            worst[kind] = max(worst[kind], gap)
            counts[kind].update(
                dict(
                    zip(
                        COLUMNS[2:],
                        (found.compared, found.withheld, found.rests_on_prior, len(wrong)),
                        strict=True,
                    )
                )
            )
    print(f"| Kind | {' | '.join(COLUMNS)} | largest gap, pu |\n{'|---' * (len(COLUMNS) + 2)}|")
    for kind, count in [*counts.items(), ("all", sum(counts.values(), Counter()))]:
        gap = worst.get(kind, max(worst.values(), default=0))
        print(
            f"| {kind.replace('_', ' ')} | {' | '.join(f'{count[name]:,}' for name in COLUMNS)} | {gap:.0e} |"
        )
    return any(count["wrong"] for count in counts.values())


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
