"""The largest inputs that the readers take. Beyond these they refuse at once."""

MAX_FILE_BYTES = 512 * 2**20  # a file that is read whole
MAX_TABLE_BYTES = 256 * 2**30  # a text table, which is streamed
MAX_ROWS = 2_000_000_000  # a year of quarter-hours at every customer of the 8500-node feeder is 250 million
MAX_UNTIMED_ROWS = 500_000  # these stay in memory; all the bounds of the 8500-node feeder are under 100,000
MAX_LINE_CHARACTERS = 2**20  # of one line of a table
MAX_NODES = 1_000_000
