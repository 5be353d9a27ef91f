"""A contractor with no remainder and no LP, for boxes so wide that the LP's remainders hold them up.

Take any state in the box that meets the network's laws. Each step of a round bounds some parts of that state
from what is already proved of it, so the state is in the new box too. `contractor` runs these steps:

1. `axes`: each leg's current lies in a rectangle, from its power and voltage. So does each departure, from
   its parameters and terms, and each EMF. These are the inputs.
2. `transfer`: by the linear laws, every phasor is a linear function of the inputs, within a proved error.
   That bounds the currents between regions.
3. `polytopes`: each leg's pair (I, U) lies in the convex hull of a few points.
4. `lagrangian`, `anchors`: over those hulls, multipliers bound the magnitudes and angles of a few voltages.
5. `regions`: every other voltage is a multiple of one of those, plus a drop that its region's laws bound.
   They bound the departures' terms too.

Nothing assumes a tree, an earth or a small box. The `partition`, the axes, the lumps and the multipliers are
chosen in plain floating point, and any choice gives true bounds.

The cuts are few, however large the feeder, so steps 1 to 4 cost a fixed amount for each input. Step 5 costs
the phasors of a region times its inputs: some tens of products for each phasor at 10,000 nodes.
"""
