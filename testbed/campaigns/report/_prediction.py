"""The BER that a capture's measured channel predicts for an ideal receiver."""

import numpy as np
from scipy import special

from testbed import phy
from testbed.phy.arrays import RealArray
from testbed.protocol.results import Channels


def predicted_ber(channels: Channels, link: phy.Link) -> float:
    """With both hops and the phase known, subcarrier k has SNR |H G|² / (σ_R² |G|² + σ_D²)."""
    h, g = (np.array([complex(*tap) for tap in taps]) for taps in (channels.h, channels.g))
    g = g * np.exp(-2j * np.pi * channels.shift * np.arange(len(g)) / link.carriers)
    first, second = (np.abs(np.fft.fft(x, link.carriers)[link.data_carriers]) ** 2 for x in (h, g))
    snr = first * second / (channels.relay_noise * second + max(channels.noise, 1e-30))
    return float(np.mean(_awgn_ber(snr, link)))


def _awgn_ber(snr: RealArray, link: phy.Link) -> RealArray:
    """Exact: over each sent level and each other level, P(decided) × the bits that differ."""
    levels = link.modulation.levels
    labels = np.argsort(levels)
    ranked, half = levels[labels], np.diff(levels[labels])[0] / 2
    distance = np.abs(ranked[:, None] - ranked)
    far = distance + half + np.where(np.isin(ranked, ranked[[0, -1]]), 1e9, 0)
    scale = np.sqrt(2 * snr)[:, None, None]
    decided = special.ndtr((half - distance) * scale) - special.ndtr(-far * scale)
    wrong = np.array([[int(a ^ b).bit_count() for b in labels] for a in labels])
    return np.asarray((decided * wrong).sum(axis=(1, 2)) / (len(levels) * np.log2(len(levels))))
