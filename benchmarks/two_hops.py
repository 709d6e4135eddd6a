"""A two-hop channel with radios' faults, written apart from the product, and its genie.

Every packet meets a new draw of the channel. The genie gets the same channel and the same noise,
with every other fault taken away.
"""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from testbed import phy

PAD = 40  # silent samples before and after each packet


@dataclass(frozen=True)
class Faults:
    snr_db: float = 30
    phase_noise: float = 1e-4
    taps: int = 6
    fractional: bool = False
    cfo: float = 0.4  # the largest, in subcarrier spacings; each packet draws its own
    relay_cfo: float = 0.2
    ppm: float = 0
    dc: float = 0  # against the signal's mean amplitude
    image: float = 0
    sender_image: float = 0
    compression: float = 0
    pll_pole: float = 1  # below 1, phase noise levels off as a PLL's does
    relay_phase_noise: float = 0
    relay_noise: float = 1
    burst: bool = True
    shifted: bool = False  # the first hop's CFO arises before the second hop, as on radios


@dataclass(frozen=True)
class Capture:
    samples: np.ndarray
    bits: np.ndarray
    genie_errors: np.ndarray
    cfo: np.ndarray
    relay_cfo: np.ndarray
    ppm: np.ndarray
    h: np.ndarray  # responses, [packets, N]
    g: np.ndarray

    def errors(self, reception):
        return np.sum(reception.bits != self.bits[reception.index])

    def ratio(self, reception):
        return self.errors(reception) / self.genie_errors[reception.index].sum()


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def kernel(offset):
    return np.sinc(offset) * np.cos(np.pi * np.clip(offset / 24, -0.5, 0.5)) ** 2


def hop(rng, faults):
    """A filter whose first path is 12 samples in, so that it can have precursors."""
    delays = np.arange(faults.taps) + (rng.uniform(-0.5, 0.5, faults.taps) * faults.fractional)
    gains = gaussian(rng, faults.taps) / np.sqrt(faults.taps)
    return kernel(np.arange(-12, 12 + faults.taps)[:, None] - delays) @ gains


def through(x, taps):
    return np.convolve(x, taps)[12 : 12 + len(x)]


def response(taps, n):
    return np.exp(-2j * np.pi * np.outer(np.fft.fftfreq(n), np.arange(len(taps)) - 12)) @ taps


def resample(x, ppm):
    times = np.arange(len(x)) * (1 + ppm * 1e-6)
    near = np.round(times).astype(int)[:, None] + np.arange(-12, 13)
    return np.sum(x.take(near, mode="clip") * kernel(times[:, None] - near), axis=1)


def capture(link, packets, seed=0, **settings):
    faults, rng, n = Faults(**settings), np.random.default_rng(seed), link.carriers
    sent, size = phy.transmit(link, packets, seed + 1), 10 ** (faults.snr_db / 20)
    sources, relays = (
        np.pad(size * x.reshape(packets, -1), ((0, 0), (PAD, PAD)))
        for x in (sent.source, sent.relay)
    )
    time = np.arange(sources.shape[1])
    early = max(link.cp - 2 * faults.taps + 2, 0) // 2  # the genie centres the paths in the prefix
    windows = PAD + link.symbol_starts[-link.data_symbols :, None] + link.cp - early + np.arange(n)

    def phase(cfo, variance):
        steps = np.sqrt(variance) * rng.standard_normal(len(time))
        return np.exp(
            1j * (2 * np.pi * cfo * time / n + signal.lfilter([1], [1, -faults.pll_pole], steps))
        )

    rows = []
    for source, relay, bits in zip(sources, relays * faults.burst, sent.bits, strict=True):
        h, g = hop(rng, faults), hop(rng, faults)
        cfo, relay_cfo, ppm = rng.uniform(-1, 1, 3) * (faults.cfo, faults.relay_cfo, faults.ppm)
        v, w = gaussian(rng, 2, len(time))
        v *= np.sqrt(faults.relay_noise) * (relay == 0)
        turn = phase(cfo, faults.phase_noise)

        plain = through(through(source, h) + v, g) + w / turn
        truth = (
            size * response(h, n) * response(g, n) * np.exp(-2j * np.pi * np.fft.fftfreq(n) * early)
        )
        ideal = (np.fft.fft(plain[windows], norm="ortho") / truth)[:, link.data_carriers]
        genie_errors = np.sum(link.modulation.decide(ideal).ravel() != bits)

        x = source + faults.sender_image * source.conj()
        x = x * np.exp(-faults.compression * np.abs(x / size) ** 2)
        x = through(resample(x, ppm) if ppm else x, h) + v
        if faults.relay_phase_noise:
            x = x * phase(0, faults.relay_phase_noise)
        first_hop = np.exp(2j * np.pi * (cfo - relay_cfo) * faults.shifted * time / n)
        forwarded = through(x * first_hop, g) / first_hop
        y = forwarded * turn + through(relay, g) * phase(relay_cfo, faults.phase_noise) + w
        y = y + faults.image * 1j * y.conj() + faults.dc * size * np.exp(0.7j)
        rows.append((y, genie_errors, cfo, relay_cfo, ppm, response(h, n), size * response(g, n)))
    samples, *rest = map(np.array, zip(*rows, strict=True))
    return Capture(samples.ravel().astype(np.complex64), sent.bits, *rest)


def hop_ratios_db(link, truth, reception):
    """The mean of error / bound for h and g, on the subcarriers that the burst shows."""
    hops, n, ratios = reception.hops, link.carriers, []
    signed = np.fft.fftfreq(n, 1 / n)
    for pair, index in enumerate(reception.index[hops.packet]):
        model = hops.model(pair)
        h, g = hops.h[pair, : model.h_taps], hops.g[pair, : model.g_taps]
        seen = [
            k
            for k in link.used_carriers
            if abs(signed[k] + model.shift) <= signed[link.used_carriers].max()
        ]
        bound = phy.response_bound(
            h, g, link.source_training, link.relay_training, model, True, signed[seen].astype(int)
        )
        errors = [
            phy.response_error(np.fft.fft(taps, n)[bins], true[bins], signed[bins])
            for taps, true, bins in (
                (h, truth.h[index], seen),
                (g, truth.g[index], link.used_carriers),
            )
        ]
        ratios.append(np.divide(errors, [bound.h, bound.g]))
    return 10 * np.log10(np.mean(ratios, axis=0))


def pair_ratios_db(snr_db, phase_noise, trials, seed=0):
    """The mean of error / tight bound for h, g and the phase, in the paper's setting."""
    rng, model, ratios = np.random.default_rng(seed), phy.Model(phase_noise=phase_noise), []
    for _ in range(trials):
        s = 10 ** (snr_db / 20) * np.exp(0.5j * np.pi * (rng.integers(0, 4, (2, 64)) + 0.5))
        channel = phy.Channel.draw(model, rng)
        pair = channel.train(*s, rng)
        estimate = phy.estimate(pair.y_source, pair.y_relay, *s, model)
        error = phy.squared_errors(estimate, channel.h, channel.g, pair.phase)
        bound = phy.hcrlb(channel.h, channel.g, *s, model)
        ratios.append((error.h / bound.h, error.g / bound.g, error.phase / bound.phase))
    return 10 * np.log10(np.mean(ratios, axis=0))
