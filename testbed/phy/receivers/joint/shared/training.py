"""The fit of both hops to a training pair: what it is given, what it returns, and its constants.

Both hops are scaled to about unit power first. Every tap has a prior of unit variance, which is
about its whole channel's power, and so matters only where no subcarrier shows the tap's effect.
A tail tap, which is added to a run of taps although it was too weak to pay, has a narrower one.
"""

from dataclasses import dataclass
from typing import NamedTuple

from testbed.phy.arrays import BoolArray, ComplexArray, IntArray, RealArray

CFO_GRID = 16
"""Points to a subcarrier spacing, in the first search for a lone pair's CFO."""
LARGE_CFO, LARGE_CFO_PENALTY, CFO_MISFIT_FLOOR = 0.6, 0.4, 0.02
"""With some trainings (chirps), a whole spacing is the same as a delay. So that search adds 2% to
every misfit, and then counts 40% more for a CFO beyond 0.6 spacing."""
MOST_STEPS = 40
"""Only a pair at very low SNR takes so many."""
MOST_HALVINGS = 6
"""A step on the taps that still does not pay after this many halvings is undone."""
TOLERANCE = 0.05
"""The fit ends when the objective falls by less. Each real parameter's own error is worth 0.5."""
WEIGHING_STEPS = 3
"""The forwarded noise follows g for this many steps, and is then held, to fix the objective."""
LEAST_NOISE = 1e-12
"""Of the signal's power. It is a hundred times single precision's own."""
MOST_PHASE_STEP = 0.5
"""In radians. Beyond it, exp(jθ) is too far from its linearisation."""
MOST_STRETCH = 2.0
"""A phase step that was solved as if for white noise is lengthened by at most this factor."""
SHIFT_PREFERENCE = 3.0
"""Radios do shift, so the paper's model without a shift must fit better by this much to win."""
TAPER = 20.0
"""A path between two samples has tails. Where a run of taps ends on a weak one, the next ones hold
too little to earn their price, but enough to bias the estimate by a fifth of its variance."""
H_TAIL_PRIOR, G_TAIL_PRIOR = 8.0, 2.0
"""A tail tap's prior variance, in prices. The tap held under one, or it would be in the run. These
wider priors take off about as much noise as the tails beyond add in bias. Narrower ones would lower
the error further, but the estimate would no longer be the kind that the bound is for."""
FADED_ENERGY, FADED_GRID = 40.0, 20
"""A training symbol with under 40 times a sample's noise in all has its CFO averaged, over this
many points. Above that, the likelihood's peak is as good as its mean."""
PHASE_NOISE_PRICE = 0.5
"""Phase noise adds to a tap's error, so a tap's price is 1 + 0.5 √(q × SNR)."""


@dataclass(frozen=True)
class PairModels:
    """The model of each training pair. Fields are [pairs]. See `Model` and `Hops`."""

    h_taps: IntArray
    g_taps: IntArray
    relay_noise: RealArray
    noise: RealArray
    phase_noise: RealArray
    shift: RealArray
    source_delay: IntArray
    relay_delay: IntArray
    scale: RealArray
    """Brings the relay's samples to about unit power. The noise levels are in that unit."""
    source_size: RealArray
    """Multiplies the source's training, so that h has about unit power, as g does."""
    tails: RealArray
    """One over the prior variance of h's first and last taps and then of g's, or 0 where that is no
    tail tap, [pairs, 4]."""


class Responses(NamedTuple):
    """The responses fitted to whole packets and bursts, [pairs, N], which choose the taps."""

    combined: ComplexArray
    second_hop: ComplexArray
    noise: RealArray
    """On each subcarrier of the forwarded signal."""
    price: RealArray
    """A tap is fitted if it holds this many times the noise that fitting it adds, [pairs, 1]."""
    used: BoolArray
    edge: float
    """A subcarrier that the relay moves beyond this number lies outside the band of its burst."""
    first_tap: int
    delays: int
    """How many delays from `first_tap` a tap may have."""
    most_taps: int
    h_taps: int
    """0 to choose."""
    g_taps: int
    taper: float = 0.0
    """A chosen run gets one more tap at an end whose own tap holds under this many prices."""


@dataclass(frozen=True)
class PairFits:
    """The estimates, in the scaled units. Taps are padded with zeros, and phases are [pairs, N]."""

    h: ComplexArray
    g: ComplexArray
    source_phase: RealArray
    relay_phase: RealArray
    steps: IntArray
