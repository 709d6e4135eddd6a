"""Two hops with spurs, motion, noise bursts and a faulty relay, and the genie to compare with.

Only the transmitted waveform comes from the product. A capture is one unbroken stream of packets:

    source -> oscillator -> paths -> noise -> relay -> paths -> oscillator -> noise -> destination

The relay mixes down and up with an oscillator each way, and sends its own burst in place of what it
hears. The genie gets the same paths and the same noise, but no oscillator, tone, noise burst or
fault of the relay, and it knows the timing and each symbol's channel.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import fft, signal

from benchmarks.two_hops import gaussian
from testbed import phy

RATE_HZ = 1e6
_REACH = 12  # samples on either side of a path that the radios' filters spread it over
_SCATTERERS = 16
_FADING_STEP = 64  # samples between exact values of a moving path's gain


@dataclass(frozen=True)
class Tone:
    level_db: float
    frequency_hz: float | None = None
    """With None, each capture draws one from anywhere in the signal's band."""
    enters: Literal["first hop", "second hop", "converter"] = "converter"
    """On a hop, it meets every oscillator after it. At the destination's converter it is steady."""
    drift_hz_per_s: float = 0
    on_off_s: tuple[float, float] | None = None
    """How long it stays and how long it is away. It comes back at a new phase."""


@dataclass(frozen=True)
class Conditions:
    """Levels are against the forwarded signal's power at the destination."""

    snr_db: float = 25
    """Of each hop: the signal's power over the noise in the whole sampled band."""
    paths: int = 4
    delay_spread: float = 3
    """The paths' delays are drawn from 0 up to this many samples."""
    decay_db: float = 3
    """How much weaker each path is than the one before, on average."""
    phase_noise: float = 7e-5
    """The variance of a phase step, in each of the four oscillators."""
    pll_bandwidth_hz: float = 1e3
    cfo_hz: float = 5e3
    """The largest on each hop."""
    doppler_hz: float = 0
    tones: tuple[Tone, ...] = ()
    relay_dc_db: float | None = None
    """From the relay's receiver, so it stops while the relay sends its burst."""
    relay_leak_db: float | None = None
    """From the relay's transmitter, so it never stops."""
    relay_rx_image_db: float | None = None
    relay_tx_image_db: float | None = None
    relay_rails_db: float | None = None
    """Where the relay's converter clips I and Q, over the signal's RMS."""
    relay_saturation_db: float | None = None
    """Where the relay's amplifier saturates, likewise."""
    burst_db: float | None = None
    """White noise at the destination, in bursts at random times."""
    burst_s: float = 300e-6
    burst_share: float = 0.03


@dataclass(frozen=True)
class Capture:
    samples: np.ndarray
    bits: np.ndarray
    """[packets, bits]."""
    genie_wrong: np.ndarray
    """Whether the genie gets each bit wrong, [packets, bits]."""
    hit: np.ndarray
    """Whether a noise burst touches each bit's symbol, [packets, bits]."""
    starts: np.ndarray
    """Where each packet would begin over paths of no delay."""
    tones_hz: tuple[float, ...]
    """Each tone's frequency at the destination, at the first sample."""


def _noise(rng, length):
    """Complex white noise of unit power."""
    return rng.standard_normal(2 * length, np.float32).view(np.complex64) * 0.5**0.5


def _phasor(phase):
    wrapped = (phase - 2 * np.pi * np.rint(phase / (2 * np.pi))).astype(np.float32)
    return np.column_stack([np.cos(wrapped), np.sin(wrapped)]).view(np.complex64)[:, 0]


class _Hop:
    """Rayleigh paths of unit power together, which fade as in Clarke's model if anything moves."""

    def __init__(self, rng, conditions, length):
        delays = np.sort(rng.uniform(0, conditions.delay_spread, conditions.paths))
        self._lags = np.arange(-_REACH, _REACH + int(conditions.delay_spread) + 1)
        offsets = self._lags - delays[:, None]
        window = np.cos(np.pi / 2 * np.clip(offsets / _REACH, -1, 1)) ** 2
        self._filters = np.sinc(offsets) * window
        rays = gaussian(rng, conditions.paths, _SCATTERERS)
        rays *= _amplitude(-conditions.decay_db * np.arange(conditions.paths))[:, None]
        shifts_hz = conditions.doppler_hz * np.cos(rng.uniform(0, 2 * np.pi, rays.shape))
        self._moving = conditions.doppler_hz > 0
        self._times = np.arange(0, length + _FADING_STEP, _FADING_STEP if self._moving else length)
        turns = np.exp(2j * np.pi * shifts_hz[..., None] * self._times / RATE_HZ)
        self._gains = np.einsum("pr,prt->pt", rays, turns)
        self._gains /= np.sqrt(np.mean(np.sum(np.abs(self._gains) ** 2, axis=0)))

    def _gains_at(self, times):
        return np.array([np.interp(times, self._times, gain) for gain in self._gains])

    def carry(self, x):
        def through(taps):
            return signal.oaconvolve(x, taps.astype(np.complex64))[_REACH : _REACH + len(x)]

        if not self._moving:
            return through(self._gains[:, 0] @ self._filters)
        gains = self._gains_at(np.arange(len(x))).astype(np.complex64)
        return sum(gain * through(taps) for gain, taps in zip(gains, self._filters, strict=True))

    def response(self, times, frequencies):
        """[times, frequencies], the latter in cycles a sample."""
        paths = self._filters @ np.exp(-2j * np.pi * np.outer(self._lags, frequencies))
        return self._gains_at(times).T @ paths


def _oscillators(rng, conditions, length):
    """The phases of four PLLs, each a random walk that its loop pulls back towards zero."""
    pole = np.exp(-2 * np.pi * conditions.pll_bandwidth_hz / RATE_HZ)
    steps = np.sqrt(conditions.phase_noise) * rng.standard_normal((4, length), np.float32)
    return signal.lfilter([1], [1, -pole], steps)


def _tone(rng, tone, frequency_hz, seconds):
    """At unit amplitude."""
    cycles = frequency_hz * seconds + tone.drift_hz_per_s * seconds**2 / 2 + rng.random()
    if tone.on_off_s is None:
        return _phasor(2 * np.pi * cycles)
    period_s = sum(tone.on_off_s)
    visit, since_s = np.divmod(seconds + rng.uniform(0, period_s), period_s)
    cycles += rng.random(int(visit[-1]) + 1)[visit.astype(int)]
    return _phasor(2 * np.pi * cycles) * (since_s < tone.on_off_s[0])


def _burst_times(rng, conditions, length):
    """Whether each sample lies in a noise burst."""
    inside, width = np.zeros(length, bool), round(conditions.burst_s * RATE_HZ)
    if conditions.burst_db is not None:
        count = int(-np.log1p(-conditions.burst_share) * length / width + rng.random())
        for start in rng.integers(0, length, count):
            inside[start : start + width] = True
    return inside


def _amplitude(level_db):
    return 0.0 if level_db is None else 10 ** (level_db / 20)


def capture(link, packets, conditions=Conditions(), seed=0):
    """One capture. A seed gives the same paths, noise and payload whatever else is wrong."""
    rng, faults = np.random.default_rng(seed).spawn(2)
    sent, n = phy.transmit(link, packets, seed), link.carriers
    lead = int(rng.integers(200, 1200))
    source, burst = (np.pad(x, (lead, 200)) for x in (sent.source, sent.relay))
    length, forwarding = len(source), burst == 0
    seconds, starts = np.arange(length) / RATE_HZ, lead + link.packet_samples * np.arange(packets)
    first, second = _Hop(rng, conditions, length), _Hop(rng, conditions, length)
    sent_rms = (len(link.used_carriers) / n) ** 0.5
    noise_rms = sent_rms / _amplitude(conditions.snr_db)
    relay_noise, noise = noise_rms * _noise(rng, length), noise_rms * _noise(rng, length)
    cfos_hz = rng.uniform(-1, 1, 2) * conditions.cfo_hz
    ramps = 2 * np.pi * cfos_hz[:, None] * seconds
    source_tx, relay_rx, relay_tx, destination_rx = _oscillators(rng, conditions, length)
    down, up = _phasor(ramps[0] + relay_rx), _phasor(relay_tx)
    last = _phasor(ramps[1] + destination_rx)

    # The second hop sees each subcarrier moved by the first hop's CFO.
    early = (link.cp - int(2 * conditions.delay_spread)) // 2
    windows = (starts[:, None] + link.symbol_starts[-link.data_symbols :]).ravel() + link.cp - early
    bodies, frequencies = windows[:, None] + np.arange(n), np.fft.fftfreq(n)[link.data_carriers]
    response = first.response(windows + n / 2, frequencies)
    response *= second.response(windows + n / 2, frequencies + cfos_hz[0] / RATE_HZ)
    shift = _phasor(ramps[0])
    ideal = second.carry(first.carry(source) * shift + relay_noise) + noise * last.conj()
    spectra = fft.fft((ideal * shift.conj())[bodies], norm="ortho")[:, link.data_carriers]
    equalised = spectra / (response * np.exp(-2j * np.pi * frequencies * early))
    genie_wrong = link.modulation.decide(equalised.reshape(packets, -1)) != sent.bits
    forwarded = sent_rms * np.sqrt(np.mean(np.abs(response) ** 2))

    def at_level(level_db, frequency_hz):
        """The amplitude in the relay that arrives at this level."""
        gain = second.response(starts, [frequency_hz / RATE_HZ])
        return _amplitude(level_db) * forwarded / np.sqrt(np.mean(np.abs(gain) ** 2))

    def turn():
        return complex(np.exp(2j * np.pi * faults.random()))

    heard = first.carry(source * _phasor(source_tx)) * down + relay_noise
    strays, tones_hz = np.zeros_like(source), []
    for tone in conditions.tones:
        drawn_hz = faults.uniform(-0.5, 0.5) * link.occupied_fraction * RATE_HZ
        hz = drawn_hz if tone.frequency_hz is None else tone.frequency_hz
        tones_hz.append(hz)
        if tone.enters == "first hop":
            wave = _tone(faults, tone, hz - cfos_hz.sum(), seconds)
            heard += at_level(tone.level_db, hz - cfos_hz[1]) * wave * down
        else:
            mixed = tone.enters == "second hop"
            wave = _tone(faults, tone, hz - mixed * cfos_hz[1], seconds) * (last if mixed else 1)
            strays += _amplitude(tone.level_db) * forwarded * wave
    heard += _amplitude(conditions.relay_rx_image_db) * turn() * heard.conj()
    heard += at_level(conditions.relay_dc_db, 0) * turn()
    if conditions.relay_rails_db is not None:
        rail = sent_rms * _amplitude(conditions.relay_rails_db)
        heard = heard.view(np.float32).clip(-rail, rail).view(np.complex64)
    resent = heard * forwarding + burst
    resent += _amplitude(conditions.relay_tx_image_db) * turn() * resent.conj()
    resent += at_level(conditions.relay_leak_db, 0) * turn()
    if conditions.relay_saturation_db is not None:  # Rapp's model
        drive = np.abs(resent) / (sent_rms * _amplitude(conditions.relay_saturation_db))
        resent /= (1 + drive**4) ** 0.25
    samples = second.carry(resent * up) * last + strays + noise

    noisy = _burst_times(faults, conditions, length)
    samples[noisy] += _amplitude(conditions.burst_db) * forwarded * gaussian(faults, noisy.sum())
    symbols = bodies[:, :1] - link.cp + early + np.arange(link.symbol_samples + link.cp // 2)
    hit = np.repeat(noisy[symbols].any(axis=1), link.bits_per_packet // link.data_symbols)
    return Capture(
        samples,
        sent.bits,
        genie_wrong,
        hit.reshape(packets, -1),
        starts,
        tuple(tones_hz),
    )
