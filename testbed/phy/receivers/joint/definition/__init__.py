"""Receiver `joint-numpy`: the definition of `joint`, in plain NumPy, one packet at a time.

Read the files in this order. The tracker's model heads `shared/tracker.py`.

    sync           finds preambles, and gives each its sender, CFO, timing and header
    examination    tests one place for a packet too weak for that, and reads its number
    acquisition    gives every unknown of a packet its first value
    refinement     improves them all in rounds, with the data's soft decisions as pilots
    channel        is a round's step on the channel, and on its motion
    relay_faults   cancels the relay's own DC and IQ image
    smoothing      fits the channel through its taps, and the phase through its Wiener prior
    detection      runs those rounds, and gives the symbols and their bits
    tap_selection  chooses the taps of each hop
    training       estimates both hops from the two training symbols
"""

from testbed.phy.receivers.joint.definition.detection import track
from testbed.phy.receivers.joint.definition.examination import examine
from testbed.phy.receivers.joint.definition.sync import identify, peaks, repetition
from testbed.phy.receivers.joint.definition.tap_selection import select_taps
from testbed.phy.receivers.joint.definition.training import fit_pairs

__all__ = ["examine", "fit_pairs", "identify", "peaks", "repetition", "select_taps", "track"]
