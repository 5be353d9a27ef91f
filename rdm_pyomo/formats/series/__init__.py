"""Turns timed readings, in whatever order the files have them, into a series that is read one time at a time.

A channel is one quantity as one meter reads it (`channels.py`). The table readers hand each reading to the
`SeriesBuilder` (`builder.py`), which keeps it in a temporary file (`scratch.py`). Once all files are read,
the builder takes the channels one by one through these steps:

1. `stamps.py` and `zones.py` put all time stamps on one clock.
2. `frozen.py` leaves out the readings of frozen meters.
3. `energy.py` turns kWh into mean power, over the intervals that `intervals.py` finds.
4. `combining.py` nets imports with exports, and adds the channels that are to be summed.
5. `stored.py` keeps the result on disk, and answers for one time at a time.

`notes.py` words what the user is told about it.
"""
