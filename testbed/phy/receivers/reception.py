"""What a receiver returns.

Sample positions count from the first sample received. CFOs are in subcarrier spacings. Responses
are in FFT bin order, as seen from the receiver's own timing: one with a tap at delay d means that
the path arrived d samples after `start`. Variances are per sample, in the samples' own units.
"""

from dataclasses import dataclass

from testbed.phy.arrays import BitArray, ComplexArray, IntArray, RealArray
from testbed.phy.theory.model import Estimate, Model


@dataclass(frozen=True)
class Search:
    """How far synchronisation got, for telling why packets are missing."""

    candidates: int = 0
    """Places where the samples repeat as a preamble does."""
    marks: int = 0
    """Those of them that match the source's preamble and training."""
    bad_headers: int = 0
    """Preambles whose header failed its check at first. Their neighbours may have saved them."""
    cut: tuple[int, ...] = ()
    """Sequence numbers of packets that ran past the end of the samples, or into a gap."""
    broken: tuple[int, ...] = ()
    """Sequence numbers of packets whose pilots vanish part-way: samples were lost unmarked."""


@dataclass(frozen=True)
class Fit:
    """The measured state of each packet or burst. Every array's first axis is [found]."""

    start: IntArray
    """The first sample, placed so that the paths lie inside the prefix."""
    channel: ComplexArray
    """The response fitted to all symbols, [found, N]; 0 on unused subcarriers."""
    raw_channel: ComplexArray
    """The same by least squares on each subcarrier alone: noisier, but with no prior in it."""
    carrier_noise: RealArray
    """The noise variance on each subcarrier, without phase noise's interference, [found, N]."""
    noise: RealArray
    """Its mean over the used subcarriers."""
    cfo: RealArray
    phase_noise: RealArray
    """The variance of the phase's step from one sample to the next, rad²."""
    clock_offset_ppm: RealArray
    """Positive when the sender's clock runs fast."""
    dc: ComplexArray
    """The receiving radio's DC offset."""
    image: ComplexArray
    """The receiving radio's IQ imbalance: y - image × conj(y) is free of it."""
    compression: RealArray
    """The fall in gain at the signal's mean power, as a fraction: about 0 on a linear path."""
    training: ComplexArray
    """The training symbol's body, less DC, image and the ramp of `cfo`, [found, N]."""


@dataclass(frozen=True)
class Hops:
    """The paper's estimate from one training pair, for each packet that has a relay burst.

    Every array's first axis is [pairs]. The gain α is part of h, so the model's gain is 1 and
    `relay_noise` is α²σ_R². Tap arrays are padded with zeros past `h_taps` and `g_taps`.
    """

    packet: IntArray
    """The packet's place among all found so far, from 0. For `receive`, a row of the Reception."""
    burst: IntArray
    """The burst's place, likewise. Packets that share a burst are not independent trials of g.
    On a direct link it is -1: h is then the whole channel, and g is 1."""
    h: ComplexArray
    g: ComplexArray
    h_taps: IntArray
    g_taps: IntArray
    source_delay: IntArray
    """Samples from the packet's `start` to tap 0 of h ⋆ g."""
    relay_delay: IntArray
    """Samples from the burst's `start` to tap 0 of g."""
    shift: RealArray
    """`Model.shift`: the packet's CFO less the burst's, or 0 if the paper's model fits better."""
    phase: RealArray
    """CFO ramp plus phase noise over the source's training, [pairs, N]."""
    relay_noise: RealArray
    noise: RealArray
    phase_noise: RealArray

    def model(self, pair: int) -> Model:
        """The model that one pair was estimated under."""
        return Model(
            h_taps=int(self.h_taps[pair]),
            g_taps=int(self.g_taps[pair]),
            relay_noise=float(self.relay_noise[pair]),
            noise=float(self.noise[pair]),
            phase_noise=float(self.phase_noise[pair]),
            shift=float(self.shift[pair]),
        )


@dataclass(frozen=True)
class Tone:
    """One tone, as it was taken out of one stretch of the samples."""

    start: int
    samples: int
    """The stretch's length."""
    frequency: float
    """In cycles a sample, from -½ to ½."""
    power: float
    """While it was present, in the samples' own units."""
    share: float
    """Of the stretch, for which it was present."""


@dataclass(frozen=True)
class Reception:
    """The packets found, in order of arrival. A cyclic sender's repeats are all listed.

    >>> from testbed import phy
    >>> sent = phy.transmit(phy.Link(), packets=2)
    >>> found = phy.receive(sent.source + sent.relay, phy.Link())
    >>> found.symbols.shape, found.llr.shape
    ((2, 20, 44), (2, 1760))
    """

    index: IntArray
    """Sequence numbers, [found]."""
    bits: BitArray
    """[found, bits]."""
    llr: RealArray
    """log P(0)/P(1) of each bit, [found, bits]."""
    symbols: ComplexArray
    """Equalised data before any decision, [found, data symbols, data subcarriers]."""
    packets: Fit
    bursts: Fit
    """The relay's bursts. With none, `hops` is empty and `packets.channel` is all that is known."""
    hops: Hops
    search: Search
    front_end: "Reception | None" = None
    """What the front end itself made of the same packets, if a function's answers replaced its own.

    Where that function gave no estimate, `hops.h`, `hops.g` and `hops.phase` here are NaN.
    """
    tones: tuple[Tone, ...] = ()
    """What was taken out of the samples first, stretch by stretch."""


@dataclass(frozen=True)
class PacketSamples:
    """One synchronised packet, as a receiver's function takes it. Its arrays are its own.

    Prefixes, DC, the IQ image and the coarse CFO are removed. Every `y` holds time samples, and
    every `s` subcarriers in FFT bin order. The DFT is unitary, so that, but for noise and phase,

        fft(y_source) = s_source × fft(h ⋆ g, N)
        fft(y_relay)  = s_relay × fft(g, N)
        fft(y_data)   = sent × delay × fft(h ⋆ g, N)

    >>> import numpy as np
    >>> from testbed import phy
    >>> def zero_forcing(packet: phy.PacketSamples, link: phy.Link) -> phy.PacketEstimate:
    ...     data = link.data_carriers
    ...     channel = np.fft.fft(packet.y_source)[data] / link.source_training[data]
    ...     return phy.PacketEstimate(np.fft.fft(packet.y_data)[:, data] / channel)
    >>> sent = phy.transmit(phy.Link(), packets=2)
    >>> np.array_equal(phy.receive(sent.source, phy.Link(), zero_forcing).bits, sent.bits)
    True
    """

    y_source: ComplexArray
    """The source's training symbol after both hops, [N]."""
    y_relay: ComplexArray | None
    """The relay's training symbol, [N]. With no relay burst it is None: `model` then has one g tap
    and no relay noise, and h is h ⋆ g."""
    s_source: ComplexArray
    """The source's training as sent, already delayed to the channel's tap 0, [N]."""
    s_relay: ComplexArray
    """The relay's, likewise."""
    y_data: ComplexArray
    """[data symbols, N]."""
    data_offsets: IntArray
    """Samples from `y_source[0]` to each `y_data[:, 0]`."""
    delay: ComplexArray
    """What tap 0's delay multiplies each subcarrier by, [N]."""
    model: Model
    """The numbers of taps and the noise levels, as measured on this packet."""


@dataclass(frozen=True)
class PacketEstimate:
    """A receiver's answer for one packet. Only `symbols` is needed.

    >>> import numpy as np
    >>> PacketEstimate(symbols=np.ones((20, 44), complex), variance=0.01).symbols.shape
    (20, 44)
    """

    symbols: ComplexArray
    """Equalised data before any decision, [data symbols, data subcarriers]."""
    estimate: Estimate | None = None
    """Both hops and the phase track, from the training alone. MSE is measured on it."""
    variance: RealArray | float | None = None
    """The noise variance of `symbols`: one value, [data subcarriers], or one for each symbol."""
    llr: RealArray | None = None
    """log P(0)/P(1) of each bit, [bits]. If given, its signs decide the bits."""
