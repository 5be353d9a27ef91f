"""The command to run next, after a contradiction."""

import argparse
import os
import re
import shlex
import subprocess
from collections.abc import Iterable

from rdm_pyomo.wording import harmless

# The diagnosis states this where only the guesses for the loads are in conflict.
_LEAST_PSEUDO = re.compile(r"least --pseudo .* is ([\d.]+)%")


def next_command(options: argparse.Namespace, diagnoses: Iterable[list[str]]) -> str:
    """The user's own, with the flag that gets bounds. `diagnoses` has the sentences of each contradiction."""
    found = [_LEAST_PSEUDO.search(" ".join(sentences)) for sentences in diagnoses]
    if found and all(found):
        least_pseudo = max(float(each[1]) for each in found if each)
        purpose, added = "with wider guesses for the loads", ["--pseudo", f"{least_pseudo:g}%"]
    elif options.set_aside:
        return "Next: check the rows in conflict, and the network's switches, taps and phases."
    else:
        purpose, added = "without the suspects, if you cannot correct them", ["--set-aside"]
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return f"Next, for bounds {purpose}:\n  {harmless(join(['rdm-pyomo', *options.arguments, *added]))}"
