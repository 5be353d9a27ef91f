"""Which voltage limits and ratings are certainly kept, certainly broken, or undecided.

`checklist` lists what is to be judged on a network: the voltages that customers see, and the currents in
conductors that have `ratings`. `derived` bounds those of them that an estimate did not aim at. `verdicts`
compares the bounds with the limits, and `customers` does the same for each customer against a standard.
"""
