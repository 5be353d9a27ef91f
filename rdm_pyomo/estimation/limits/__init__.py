"""Which voltage limits and ratings are certainly kept, certainly broken, or undecided.

`checklist` lists what is to be judged on a network: the voltages that customers see, and the currents in
conductors that have `ratings`. `derived` bounds those of them that an estimate did not aim at. `verdicts`
compares the bounds with the limits. A union over cases, such as the states of a switch, judges each case as
it goes, which is why this is a part of the estimator.
"""
