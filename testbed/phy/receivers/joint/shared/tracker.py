"""The tracker: its model, what it is given, and its constants.

A frame is a packet or a relay burst, and each of its rows is one OFDM symbol. With the cyclic
prefix dropped and F the unitary DFT, the model of a row y is

    z = (y - dc - image × conj(y)) exp(-jθ)
    Zₖ = (F z)ₖ exp(-j2πk × clock × t / N) = (Cₖ + Ċₖ t) (sₖ + sender_image × conj(s₋ₖ)) + noise

C is the channel and Ċ its motion, s is what was sent, and t is the row's time from the middle of
the frame. The phase θ is a ramp (the CFO) plus a Wiener process whose steps have variance q. The
noise on subcarrier k has variance Sₖ / w, where the row's weight w is 1 unless a noise burst has
hit it. The relay's own DC and IQ image may add to z: see `definition.relay_faults`. The samples are
first scaled to about unit power.
"""

from typing import NamedTuple

from testbed.phy.arrays import BitArray, BoolArray, ComplexArray, IntArray, RealArray
from testbed.phy.waveform.constellation import Constellation

EMPTY, KNOWN, DATA = 0, 1, 2
"""The kinds of cell. A cell is one subcarrier of one symbol."""

# The frame

TAP_MARGIN = 5
"""Taps fitted on either side of the cyclic prefix, for the tails of fractional delays."""
MOST_OPENING_ROWS = 5
"""The first channel comes from at most this many known rows, so that the clock moves little."""
SHORT_FRAME = 8
"""With fewer rows than this, noise is taken as white, and no subcarrier is trusted alone."""
WIDE_FRAME = 128
"""With more subcarriers than this, the clock offset turns the band's edges enough to spoil the
first decisions, so it is measured before them."""
NOISE_FLOOR = 1e-8
"""The least noise variance. It is single precision's own."""
CLOCK_PRECISION = 1 / 100e-6**2
"""The prior on the sample clock's offset: zero, give or take 100 ppm."""

# Acquisition

DC_MARGIN, DC_MARGIN_ROWS = 2.0, 20.0
"""The samples' mean counts as DC as far as its power exceeds (2 + 20 / rows) times its own
variance. That variance is itself measured, and the less surely the fewer the rows."""
LEAST_SPARE_CELLS, ASSUMED_NOISE = 8.0, 0.01
"""Noise is measured on at least eight cells. Those that are missing are taken to be at -20 dB."""
LEAST_OPENING_NOISE = 1e-5
"""The first decisions never count on more than 50 dB, as the phase is not yet tracked."""
OPENING_PASSES = 3
"""How many times DC and the clock offset may be corrected from the opening rows."""
DC_EVIDENCE, CLOCK_EVIDENCE = 6.0, 12.0
"""Such a correction is made if its square is this many times its variance. Chance gives that in
under one frame of 300."""
ASSUMED_PHASE_NOISE = 1e-3
"""Only weighs the previous row's phase against this row's pilots."""
LEAST_ERROR_SHARE = 0.5
"""The pilots' error stands for the noise, down to this share of what the opening rows showed."""
AVERAGING_LOSS, FIRST_PHASE_NOISE = 1.3, 1e-4
"""The first q is 1.3 times what the rows' common phases show, since a mean over a row wanders
less than the phase itself, plus 1e-4 / rows², since a q of zero could never grow."""

# Refinement

MOST_ROUNDS = 16
TOLERANCE, QAM_TOLERANCE, FINE_TOLERANCE = 0.05, 0.015, 0.002
"""A frame has settled when a round removes less than this share of its noise. Dense
constellations creep up on their answer in smaller steps. The last is for scoring."""
BURST_TOLERANCE = 0.015
"""What a burst's fit leaves of strong phase noise would be taken for taps of the second hop."""
SHORT_FRAME_STEP = 0.7
"""In a few rows the channel and the phase can explain the same errors, so steps are shortened."""
RADIO_STEP = 0.8
"""DC and the IQ images can stand in for one another, so full steps in all would overshoot."""
MOST_IMAGE = 0.3
"""No radio's IQ image is above -10 dB. Left free in a frame that is mostly noise, the sender's
would feed each round's decisions into the next without limit."""
RADIO_PARAMETERS = 4.0
"""The clock offset, DC and both IQ images each absorb about one cell's noise."""
LEAST_DC_INFORMATION = 0.02
"""DC that falls on a subcarrier which is ignored is still given this share of its information,
which keeps its step short."""
LEAST_INFORMATION = 0.25
"""Uncertain data tell less about the phase, but are taken to leave this share."""
MOST_PHASE_STEP = 0.5
"""In radians. Beyond it, exp(jθ) is too far from its linearisation."""
LEVEL_STEP, LEAST_PHASE_NOISE, MOST_PHASE_NOISE = 5.0, 1e-10, 0.1
"""q moves by at most this factor in a round, and stays within these limits."""
LEAST_LEVEL_FREEDOM = 0.1
"""The least divisor of q's update, for a track that is nothing but a straight line."""
LEAST_NOISE_SHARE, MOST_NOISE_SHARE = 0.01, 2.0
"""The limits on the measured share of the residual that is noise, and not phase error."""
MOST_FITTED = 0.5
"""A fit is taken to absorb at most this share of the noise."""
LEAST_NOISE_LEFT = 0.3
"""One round's steps are taken to leave at least this share of the noise that it measured."""
LEAST_VARIANCE = 0.45
"""The phase step treats the noise as white. It stays stable while no subcarrier's variance is
taken to be under this share of the mean."""
INTERFERENCE_LEFT = 0.15
"""The share of a round's inter-carrier interference that the next round's decisions expect."""
MOST_PULL = 0.6
"""The Onsager correction undoes at most this much pull: see `definition.refinement`."""

# Faults that most frames do not have

BURST_POWER = 2.0
"""Before anything is known, a row with this many times its neighbours' power has been hit by a
noise burst. Data and noise alone move a row's power by about 15%."""
BURST_ERROR = 2.5
"""Later, so has a row with this many times the usual squared error."""
DROPOUT_POWER, DROPOUT_COHERENCE = 1.5, 0.5
"""An opening row has lost some of its signal if two others have this many times its power, and so
much squared coherence with each other that their power cannot be a noise burst's."""
DROPOUT_CLIP = 3.0
"""No subcarrier counts in that coherence for more than this many times the average."""
LEAST_ROW_WEIGHT = 1e-12
"""Its square must fit in single precision."""
PATH_EVIDENCE = 8.0
"""Motion, or the relay's IQ image, joins the model when it has this many times its noise's power
at the channel's delays. Chance gives that in under one round of 3,000."""
RELAY_DC_EVIDENCE = 10.0
"""The same for the relay's DC, which chance gives in one round of 20,000."""
FIRST_HOP_SHARE, RELAY_WANDER = 0.5, 5e-5
"""Those faults' phase wanders by the first hop's share of q, and by a little more for the error in
the relay burst's CFO."""
SHARED_RADIO_STEP = 0.3
"""Replaces `RADIO_STEP` once either is in the model. With no CFO, all DCs or images look alike."""
RELIABLE_MARGIN, ERROR_LEFT = 6.0, 0.25
"""A data cell helps to fit the channel if its power is six times what is left of motion and of the
relay's DC, which then turn it by 45° about once in 20. What is left of either is taken to have a
quarter of its last step's power."""
EXPLAINED_ERROR = 4.0
"""Motion explains a row's pilots if it leaves under this many times the opening rows' noise. It
does not where samples were lost, however well it fits what came in their place."""
MOST_MOTION = 2.0
"""From the frame's middle to its end, the channel's change has at most this many times the
signal's power. A line through a few close rows could otherwise reach anywhere."""
LEAST_SPREAD = 1e-3
"""The least variance of a subcarrier's times, over that of all rows. Single precision needs it."""
FAULT_TOLERANCE = 0.005
"""The tolerance once motion or a fault of the relay is in the model. The decisions that they spoil
are on a few subcarriers, and so add little to a round's gain."""

# The phase-noise level at low SNR

ROW_LEVEL_BELOW = 20.0
"""q comes from the rows' mean phases if a row's wander is under this many times their variance."""
LEVEL_UPDATES, LEAST_ROW_FREEDOM = 8, 1e-3
"""That takes this many updates a round, with this least divisor."""
LEVEL_SETTLED, NEGLIGIBLE_LEVEL = 0.15, 1e-5
"""Rounds go on while they move that q by over 15%, unless it is below 1e-5."""

# Smoothing across subcarriers

TAP_BLUR, SUBCARRIER_BLUR = 0.1, 0.25
"""The weight of each neighbour when a power is smoothed over taps, or over subcarriers."""
LEAST_TAP_PRIOR = 0.1
"""Every tap's prior variance includes this share of its noise, so a faded tap can come back."""
MISFIT_THRESHOLD = 3.0
"""What the taps cannot explain is kept as far as it exceeds this many times its noise."""
NOISE_SMOOTHING_ROWS = 60
"""The noise is smoothed 1 + 60 // rows times: the fewer the rows, the more neighbours it needs."""
SPUR_MARGIN, SPUR_MARGIN_ROWS = 1.5, 12.0
"""A subcarrier keeps its own noise over (1.5 + 12 / rows), if that is more than the smoothed
level. Chance seldom does that, and a spur keeps most of its height."""

# After the last round

COMPRESSION_ROWS = 3
"""Compression is measured on this many of the last rows."""
SPILL_MARGIN, SPILL_MARGIN_ROWS = 3.0, 18.0
"""A frame is tracked again if its `spill` passes 3 + 18 / rows, which noise seldom does..."""
RETIMING_STEPS = 6
"""...with its windows moved by a sixth of the cyclic prefix."""


class Frame(NamedTuple):
    """The layout of the symbols to track."""

    n: int
    offsets: IntArray
    """Where each row's FFT window starts, [rows]."""
    times: RealArray
    """Each row's time from the mean of them all."""
    steps: RealArray
    """Samples from each windowed sample to the next, [rows × N]. The last is 0."""
    row_steps: RealArray
    """The same from each row to the next, [rows]."""
    kinds: BitArray
    """[rows, N]."""
    known: ComplexArray
    """[rows × N]."""
    own_cells: IntArray
    """The known cells whose values differ from frame to frame, such as the header's."""
    row_power: RealArray
    """Each row's expected power, over the mean of them all."""
    used: BoolArray
    frequencies: RealArray
    """Each bin's signed subcarrier number."""
    opening: int
    """How many rows the first channel comes from."""
    training_row: int
    first_tap: int
    taps: int
    levels: RealArray
    """The constellation's amplitudes on one axis, indexed by their bits."""
    spacing: float
    """Half the distance between neighbouring levels."""
    two_axes: bool
    is_even: bool
    """Whether subcarriers k and -k always weigh the same, as in a relay burst."""

    @property
    def constellation(self) -> Constellation:
        """The data's constellation."""
        return Constellation((len(self.levels).bit_length() - 1) * (1 + self.two_axes))
