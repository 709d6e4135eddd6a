"""Signs that a capture lies outside the bound's model, so that no receiver could reach it."""

from collections import Counter
from functools import lru_cache
from statistics import median

import numpy as np

from testbed.analysis.mse.data_aided import Band, fit_taps, mean_power
from testbed.analysis.mse.references import Reference
from testbed.analysis.mse.sampling import PacketRun
from testbed.phy.arrays import ComplexArray, IntArray, RealArray
from testbed.phy.theory.metrics import response_matrix

_BEYOND_THE_PREFIX = 1.0
"""Of the noise. Paths outside the prefix that hold less disturb the next symbol by little."""
_FLAT_BAND = 13 / 32
"""Of the sample rate, either way. Nearer the edges, no few taps can make a fractional delay."""
_HARMFUL_IMAGE = 0.1
"""Of a burst's noise. A weaker IQ image adds under 0.4 dB to the MSE of g."""
_IMAGE_CHANCE = 1e-5
"""How often noise alone may look like an image."""


class ModelChecks:
    """Looks at sampled runs, and names what at least half of them show."""

    def __init__(self, band: Band) -> None:
        self._band = band
        self._looked: Counter[str] = Counter()
        self._seen: Counter[str] = Counter()
        self._image_db = 0.0

    @property
    def prefix_is_short(self) -> bool:
        """Whether paths lie beyond the prefix."""
        return self._shows("prefix")

    def notes(self, distorted: bool = False) -> list[str]:
        """A sentence for what is amiss. A `distorted` training can look as if it had an image."""
        if self.prefix_is_short:
            return [
                f"The channel is longer than the prefix of {self._band.link.cp} samples, so each "
                "symbol disturbs the next, and MSE stays above the bound at any SNR: raise cp."
            ]
        if self._shows("image") and not distorted:
            return [
                f"The relay's transmitter has an IQ image at {self._image_db:.0f} dB. It is in the "
                "relay's training too, and keeps the MSE of both hops above the bound, most of all "
                "that of g: calibrate that transmitter's IQ balance."
            ]
        if self._shows("taps"):
            return [
                "The fitted taps cannot represent the measured channel, so MSE stays above the "
                "bound at any SNR. The link fixes the taps, or uses every subcarrier, and the "
                "paths do not fall on those whole samples. Use preset radio, which leaves the taps "
                "to the receiver."
            ]
        return []

    def check_prefix(self, run: PacketRun) -> None:
        """Each packet is judged alone and against its own noise, which holds any distortion."""
        k, shifts, vectors = _prefix_search(self._band)
        fits = np.array([trial.channel for trial in run.trials])[:, k]
        noise = np.array([trial.noise for trial in run.trials])[:, k].mean(axis=1)
        # What the best-placed run of cp + 1 taps leaves of each fit's mean power.
        taps = ((fits[:, None] * shifts).reshape(-1, len(k)) @ vectors).view(float)
        explained = np.einsum("ij,ij->i", taps, taps).reshape(len(fits), -1).max(axis=1)
        beyond = np.mean(np.abs(fits) ** 2, axis=1) - explained / len(k)
        self._count("prefix", median((beyond / noise).tolist()) > _BEYOND_THE_PREFIX)

    def check_relay_image(self, run: PacketRun) -> None:
        """An IQ image adds β Gₖ conj(s₋ₖ) to the relay's training, with one β for all bursts."""
        count, sent = len(run.bursts), self._band.link.relay_training
        if count < 2:
            return
        channels = np.array([burst.channel for burst in run.bursts])
        heard = np.fft.fft([burst.training for burst in run.bursts], norm="ortho")
        signal, image = channels * sent, channels * sent[-np.arange(len(sent))].conj()
        image -= _shares(signal, image)[:, None] * signal  # so that no common phase counts
        betas = _shares(image, heard)
        power = abs(betas.mean()) ** 2
        noise = median(burst.noise for burst in run.bursts)
        harmful = power * mean_power(signal[:, self._band.carriers]) / noise
        # In noise, the mean's power over the scatter exceeds x with chance (1 + x)^(1 - count).
        sure = power > betas.var() * (_IMAGE_CHANCE ** (1 / (1 - count)) - 1)
        self._count("image", seen := sure and harmful > _HARMFUL_IMAGE)
        if seen:
            self._image_db = float(10 * np.log10(power))

    def check_taps(self, measured: Reference, bound: RealArray, packets: int) -> None:
        """For a link that limits the receiver's taps. `bound` starts with those of h and g."""
        band, link, model = self._band, self._band.link, measured.model
        if link.guard_carriers and not (link.h_taps or link.g_taps):
            return
        left_out = (
            _left_out(band, measured.mean_h, model.h_taps, band.sounded(model.shift)),
            _left_out(band, measured.mean_g, model.g_taps, np.ones(len(band.carriers))),
        )
        # The measured responses are noisy, the more so the fewer packets they come from.
        self._count("taps", np.any(left_out > (3 + 8 / packets) * bound[:2]))

    def _count(self, sign: str, seen: object) -> None:
        self._looked[sign] += 1
        self._seen[sign] += bool(seen)

    def _shows(self, sign: str) -> bool:
        return 2 * self._seen[sign] >= self._looked[sign] > 0


def _shares(patterns: ComplexArray, rows: ComplexArray) -> ComplexArray:
    """How much of its pattern each row holds, by least squares."""
    energies = np.maximum(np.sum(np.abs(patterns) ** 2, axis=1), np.finfo(float).tiny)
    return np.asarray(np.sum(patterns.conj() * rows, axis=1) / energies)


@lru_cache(maxsize=4)
def _prefix_search(band: Band) -> tuple[IntArray, ComplexArray, ComplexArray]:
    """The flat band's subcarriers, the delays to try [delays, K], and a basis of cp + 1 taps."""
    link, k = band.link, band.carriers
    k = k[np.abs(k) <= _FLAT_BAND * link.carriers]
    delays = np.arange(-link.cp, link.cp + 1, max(link.cp // 16, 1))
    vectors = np.linalg.qr(response_matrix(k, link.carriers, link.cp + 1))[0]
    return k, np.exp(2j * np.pi * np.outer(delays, k) / link.carriers), vectors.conj()


def _left_out(band: Band, response: ComplexArray, taps: int, weights: RealArray) -> float:
    """The share of the response's power that this many taps leave unexplained."""
    basis = band.basis(taps)
    rest = response - basis @ fit_taps(basis, response, weights)
    return float(weights @ np.abs(rest) ** 2 / (weights @ np.abs(response) ** 2))
