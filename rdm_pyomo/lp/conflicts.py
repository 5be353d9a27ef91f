"""Which groups of constraints must be false, given sets of them that are proved not all to hold."""

Groups = frozenset[int]

_MOST_EXCUSES = 500


class Conflicts:
    """At most `most` groups are false."""

    def __init__(self, most: int) -> None:
        self.most = most
        #: the false groups include all of one of these sets. There is none if more than `most` are false.
        self.excuses: list[Groups] = [frozenset()]

    def add(self, conflict: Groups) -> None:
        """At least one of these is false."""
        kept = [excuse for excuse in self.excuses if excuse & conflict]
        short = [excuse for excuse in self.excuses if not excuse & conflict and len(excuse) < self.most]
        if len(short) * len(conflict) <= _MOST_EXCUSES - len(kept):  # to forget a conflict is always safe
            grown = (excuse | {group} for excuse in short for group in sorted(conflict))
            self.excuses = kept + [each for each in grown if not any(excuse <= each for excuse in kept)]
