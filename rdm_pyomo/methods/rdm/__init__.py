"""The default method: the condensed LP."""
