"""Detecting a frame's packets once, to learn what lies under its tones.

In each OFDM symbol, prefix included, the samples are taken to be

    y = exp(j(CFO ramp + θ)) × IDFT(channel × sent) + noise,

with θ the phase noise of all the oscillators together. It is always receiver `joint` that detects,
so that every receiver gets the same cleaned samples.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from testbed.phy.arrays import BoolArray, ComplexArray, IntArray, RealArray
from testbed.phy.receivers.cleaning._fit import smooth
from testbed.phy.receivers.front_end import Preambles, as_samples
from testbed.phy.receivers.joint.front_end import FRONT_END
from testbed.phy.receivers.joint.packet_checks import is_broken
from testbed.phy.receivers.reception import Fit
from testbed.phy.tables import take
from testbed.phy.waveform.link import Link
from testbed.phy.waveform.packet import packet_grid

_LEAST_NOISE = 1e-5  # of the signal's power
_LEAST_PHASE_NOISE = 1e-9
_FAR_APART = 1e12  # samples to put between packets, so that each has a phase of its own
_STILL = 4  # times the variance of a subcarrier's own estimate: a smaller change is not motion
_NOISE_BURST = 2  # times the usual symbol's errors


@dataclass(frozen=True)
class Detected:
    """Some packets, or some of the relay's bursts."""

    fit: Fit
    sent: ComplexArray
    """[packets, rows, N], with a hard decision in each cell of data."""
    is_data: BoolArray
    """[rows, N]."""


@dataclass(frozen=True)
class Symbols:
    """Their OFDM symbols. The first two axes are [packets, rows]."""

    detected: Detected
    times: IntArray
    """Each symbol's samples, as the middle of its paths brings them, [..., N + cp]."""
    back: ComplexArray
    """What multiplies those samples to take off the ramp and θ, and give them unit power."""
    y: ComplexArray
    """The samples, less DC, times `back`."""
    signal: ComplexArray
    """What they would be with no noise and no tone."""
    phase: RealArray
    """θ at each of them."""
    channel: ComplexArray
    """[..., N], for a DFT that starts after the prefix."""
    noise: RealArray
    """Of each sample, with what spills in from the neighbouring symbols, [N + cp]."""
    trust: RealArray
    """1, or less for a symbol that is far noisier than the rest, [..., 1]."""


def find_preambles(samples: ComplexArray, link: Link) -> Preambles:
    """Only the clear ones: under a weak packet, the noise hides a tone's skirts."""
    return FRONT_END.find_preambles(as_samples(samples), link, 0, len(samples))


def detect_packets(samples: ComplexArray, link: Link, preambles: Preambles) -> Detected:
    """The packets that lie wholly in `samples`."""
    last = len(samples) - (link.packet_samples - link.gap + link.cp)
    found = take(preambles, (preambles.index >= 0) & _is_within(preambles.start, last))
    tracked = FRONT_END.track_data(
        as_samples(samples), link, found.start, found.cfo, found.index, found.cfo * np.nan
    )
    keep = _is_within(tracked.fit.start, last) & ~is_broken(tracked, link)
    is_data = np.isnan(link.known)
    is_data[: -link.data_symbols] = False  # the header has passed its check
    sent = packet_grid(link, found.index[keep], tracked.bits[keep])
    return Detected(take(tracked.fit, keep), sent, is_data)


def detect_bursts(samples: ComplexArray, link: Link, preambles: Preambles) -> Detected:
    """The relay's bursts, likewise."""
    last = len(samples) - (link.burst_samples + link.cp)
    found = take(preambles, preambles.is_burst & _is_within(preambles.start, last))
    fit = FRONT_END.fit_bursts(as_samples(samples), link, found.start, found.cfo)
    known = link.relay_known.astype(np.complex64)
    return Detected(take(fit, _is_within(fit.start, last)), known[None], np.isnan(known))


def _is_within(start: IntArray, last: int) -> BoolArray:
    return (start >= 0) & (start <= last)


def rebuild(samples: ComplexArray, link: Link, detected: Detected) -> Symbols:
    """Lay out the samples of what was `detected`, which must be something, and measure them."""
    fit, starts = detected.fit, link.symbol_starts[: len(detected.is_data)]
    n, cp = link.carriers, link.cp
    size = np.sqrt(np.mean(np.abs(fit.channel) ** 2))
    floor = max(float(np.median(fit.noise) / size**2), _LEAST_NOISE)
    channel = _pooled((fit.channel / size).astype(np.complex64), link, floor / len(starts))
    delay = np.rint(_delay(channel)).clip(0, cp).astype(int)[:, None, None]
    since_middle = (starts - starts.mean())[:, None]
    advance = delay + 1e-6 * fit.clock_offset_ppm[:, None, None] * since_middle
    channel = channel[:, None] * phasor(2 * np.pi * advance * fft.fftfreq(n))
    body = fft.ifft(channel * detected.sent, norm="ortho")
    signal = np.concatenate([body[..., -cp:], body], axis=-1)

    offsets = delay + starts[:, None] + np.arange(link.symbol_samples)
    times = fit.start[:, None, None] + offsets
    raw = ((samples[times] - fit.dc[:, None, None]) / size).astype(np.complex64)
    ramp = 2 * np.pi / n * fit.cfo[:, None, None] * offsets
    common = np.angle(np.sum(raw * phasor(-ramp) * signal.conj(), axis=-1, keepdims=True))
    common = np.unwrap(common, axis=1)
    errors = raw * phasor(-ramp - common) - signal
    trust, noise = _weigh(np.abs(errors) ** 2, floor, link)

    # θ is a random walk, seen in the part of each error that is at right angles to the signal.
    power = np.abs(signal).astype(float) ** 2 + _LEAST_NOISE
    seen, weights = common + (errors * signal.conj()).imag / power, 2 * power * trust / noise
    steps = np.diff(np.ravel(offsets + _FAR_APART * np.arange(len(times))[:, None, None]))
    steps *= max(float(np.median(fit.phase_noise)), _LEAST_PHASE_NOISE)
    phase = smooth(seen.ravel(), weights.ravel(), 1 / steps)[1].real.reshape(times.shape)
    turn = phasor(-ramp - phase)
    return Symbols(
        detected, times, turn / float(size), raw * turn, signal, phase, channel, noise, trust
    )


def phasor(phase: RealArray) -> ComplexArray:
    """exp(j phase), several times faster for being in single precision."""
    single = phase.astype(np.float32)
    parts = np.stack([np.cos(single), np.sin(single)], axis=-1)
    return np.asarray(parts.view(np.complex64)[..., 0])


def _weigh(errors: RealArray, floor: float, link: Link) -> tuple[RealArray, RealArray]:
    """`Symbols.trust` and `Symbols.noise`, from each sample's squared error."""
    each = errors.mean(axis=-1, keepdims=True) + _LEAST_NOISE
    trust = np.minimum(_NOISE_BURST * np.median(each) / each, 1)
    profile = np.mean(trust * errors, axis=(0, 1))
    spill = np.maximum(profile - np.median(profile), 0)
    spill[link.cp : link.carriers] = 0
    return trust, floor + spill


def _delay(channel: ComplexArray) -> RealArray:
    """The paths' mean delay in each response [..., N], in samples."""
    turn = np.sum(channel * np.roll(channel, -1, axis=-1).conj(), axis=-1)
    return np.asarray(np.angle(turn) * channel.shape[-1] / (2 * np.pi))


def _pooled(channel: ComplexArray, link: Link, variance: float) -> ComplexArray:
    """The packets' mean response, at each one's own timing and phase, unless the paths move.

    One packet alone gives a poor response just where it is needed, under the tone.
    """
    cross = channel * channel[len(channel) // 2].conj()
    turn = phasor(2 * np.pi * _delay(cross)[:, None] * fft.fftfreq(link.carriers))
    turn = turn * phasor(-np.angle(np.sum(cross * turn, axis=1, keepdims=True)))
    mean = np.mean(channel * turn, axis=0) * turn.conj()
    change = np.median(np.abs(channel - mean)[:, link.used_carriers] ** 2, axis=1, keepdims=True)
    return np.where(change < _STILL * variance, mean, channel)
