"""The receiver's hot loops, compiled by Numba.

Each kernel works on eight packets at once, one in each lane of a vector register (see `lanes`).
Lanes never mix, so a packet's result does not depend on which others it is processed with.
"""
