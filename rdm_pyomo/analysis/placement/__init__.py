"""Where to put the next meters."""
