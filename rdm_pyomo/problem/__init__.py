"""From a scenario to a starting box: rows, defaults, the prior and the wanted quantities."""
