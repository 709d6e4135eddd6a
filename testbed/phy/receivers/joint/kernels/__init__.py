"""The fast form of `joint`, compiled by Numba. The file of the same name in `definition` has the
equations, and `shared` has the constants.

Each kernel works on eight packets at once, one in each lane of a vector register (see `_simd`).
Lanes never mix, so a packet's result does not depend on which others it is processed with.
"""

from testbed.phy.receivers.joint.kernels.detection import track
from testbed.phy.receivers.joint.kernels.examination import examine
from testbed.phy.receivers.joint.kernels.identification import identify
from testbed.phy.receivers.joint.kernels.preamble import peaks, repetition
from testbed.phy.receivers.joint.kernels.tap_selection import select_taps
from testbed.phy.receivers.joint.kernels.training import fit_pairs

__all__ = ["examine", "fit_pairs", "identify", "peaks", "repetition", "select_taps", "track"]
