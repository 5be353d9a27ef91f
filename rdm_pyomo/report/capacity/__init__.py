"""The results of a capacity study: `files` writes them, with the `words` and the `plots` of its report."""
