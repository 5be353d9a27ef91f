"""Hosting capacity: how much new generation or load is proved to keep the limits, at each of some sites.

It is built on `estimation.changes`, with the size of the new power as one more unknown.

- `plan` holds the user's question, and `sites` finds where it puts new power.
- `limits` writes the voltage limits and the ratings as magnitudes of linear forms of the state.
- `proof` proves one range of sizes safe, and `search` joins such ranges from zero upwards.
- `flows` finds the same figure for one state alone, such as the point estimate.
- `snapshot` does all this for each case of one time, `study` for every time, and `results` is what they find.
"""
