"""The paper's two-hop amplify-and-forward channel, for Monte Carlo trials.

Taps fall on whole samples, timing is exact, and the relay adds no phase noise of its own. What
real radios add is in `testbed.emulation`.
"""

import math
from dataclasses import dataclass

import numpy as np

from testbed.errors import InputError
from testbed.phy.arrays import ComplexArray, RealArray
from testbed.phy.theory.matrices import ramp, training_matrix
from testbed.phy.theory.model import Model
from testbed.phy.waveform.link import Link

__all__ = ["Arrival", "Channel", "TrainingPair", "relay_gain"]

MAX_CFO = 0.4
MAX_RELAY_CFO = 0.2


@dataclass(frozen=True, eq=False)
class TrainingPair:
    """Both training symbols as received, prefixes removed, with their true phases. All are [N]."""

    y_source: ComplexArray
    y_relay: ComplexArray
    phase: RealArray
    relay_phase: RealArray


@dataclass(frozen=True, eq=False)
class Arrival:
    """A stream at the destination, and the true phase of each sender's part at every sample."""

    samples: ComplexArray
    phase: RealArray
    relay_phase: RealArray

    def training_pair(self, link: Link, start: int = 0) -> TrainingPair:
        """The pair of the packet whose first sample is `start`, cut with exact timing."""
        source = start + link.training_start + link.cp + np.arange(link.carriers)
        relay = source + link.burst_start
        return TrainingPair(
            self.samples[source], self.samples[relay], self.phase[source], self.relay_phase[relay]
        )

    def data(self, link: Link, start: int = 0) -> tuple[ComplexArray, RealArray]:
        """That packet's data symbols and their true phase, each [data symbols, N]."""
        bodies = start + link.symbol_starts[-link.data_symbols :] + link.cp
        times = bodies[:, None] + np.arange(link.carriers)
        return self.samples[times], self.phase[times]


@dataclass(frozen=True, eq=False)
class Channel:
    """One draw of both hops' taps, and of the two-hop and relay CFOs in subcarrier spacings.

    >>> import numpy as np
    >>> from testbed import phy
    >>> rng = np.random.default_rng(0)
    >>> channel = phy.Channel.draw(phy.Model(h_taps=4), rng)
    >>> training = 10 * phy.Link.preset("paper").source_training  # 20 dB over the noise
    >>> channel.h.shape, channel.train(training, training, rng).y_source.shape
    ((4,), (64,))
    """

    model: Model
    h: ComplexArray
    g: ComplexArray
    cfo: float = 0.0
    relay_cfo: float = 0.0

    def __post_init__(self) -> None:
        if (len(self.h), len(self.g)) != (self.model.h_taps, self.model.g_taps):
            raise InputError(
                f"h and g have {len(self.h)} and {len(self.g)} taps, but the model says"
                f" {self.model.h_taps} and {self.model.g_taps}"
            )

    @classmethod
    def draw(cls, model: Model, rng: np.random.Generator) -> "Channel":
        """The paper's setting: Rayleigh taps of unit total power a hop, and uniform CFOs."""
        return cls(
            model,
            h=_gaussian(rng, model.h_taps, 1 / model.h_taps),
            g=_gaussian(rng, model.g_taps, 1 / model.g_taps),
            cfo=rng.uniform(-MAX_CFO, MAX_CFO),
            relay_cfo=rng.uniform(-MAX_RELAY_CFO, MAX_RELAY_CFO),
        )

    def train(
        self, s_source: ComplexArray, s_relay: ComplexArray, rng: np.random.Generator
    ) -> TrainingPair:
        """(10) and (11), for training symbols [N] that carry their power."""
        model, n = self.model, len(s_source)
        phase = ramp(self.cfo, n) + _wiener(rng, n, model.phase_noise)
        relay_phase = ramp(self.relay_cfo, n) + _wiener(rng, n, model.phase_noise)
        v = _gaussian(rng, n + model.g_taps - 1, model.relay_noise)
        forwarded = training_matrix(s_source, model.taps) @ model.combined(self.h, self.g, n)
        forwarded += model.gain * np.convolve(v, model.forwarded(self.g, n), "valid")
        own = training_matrix(s_relay, model.g_taps) @ self.g
        return TrainingPair(
            np.exp(1j * phase) * forwarded + _gaussian(rng, n, model.noise),
            np.exp(1j * relay_phase) * own + _gaussian(rng, n, model.noise),
            phase,
            relay_phase,
        )

    def carry(
        self, source: ComplexArray, relay: ComplexArray, carriers: int, rng: np.random.Generator
    ) -> Arrival:
        """EQU-4 on whole streams of one length, which carry their power.

        As in the paper, the relay forwards nothing, noise included, while it sends its own burst.
        """
        if len(source) != len(relay):
            raise InputError(
                f"source has {len(source)} samples and relay {len(relay)}: they share one time base"
            )
        model, count = self.model, len(source)
        turns = 2 * np.pi * np.arange(count) / carriers
        phase = self.cfo * turns + _wiener(rng, count, model.phase_noise)
        relay_phase = self.relay_cfo * turns + _wiener(rng, count, model.phase_noise)
        heard = np.convolve(source, self.h)[:count] + _gaussian(rng, count, model.relay_noise)
        heard[relay != 0] = 0
        forwarded = model.gain * np.convolve(heard, model.forwarded(self.g, carriers))[:count]
        own = np.convolve(relay, self.g)[:count]
        samples, bursts = np.exp(1j * phase) * forwarded, np.flatnonzero(own)
        samples[bursts] += np.exp(1j * relay_phase[bursts]) * own[bursts]
        return Arrival(samples + _gaussian(rng, count, model.noise), phase, relay_phase)


def relay_gain(
    source_power: float, relay_power: float, relay_noise: float = 1.0, hop_gain: float = 1.0
) -> float:
    """The fixed gain α = √(P_r / P_z) that gives the relay a mean output power of `relay_power`.

    P_z = `hop_gain` P_s + σ_R² is the mean power that it receives, with `hop_gain` = L_h σ_h². All
    powers are per sample. The paper sums both over a symbol and its prefix, which cancels.

    >>> from testbed import phy
    >>> phy.relay_gain(source_power=99, relay_power=400)
    2.0
    """
    received = hop_gain * source_power + relay_noise
    if not (min(source_power, relay_noise, hop_gain) >= 0 and received > 0 and relay_power > 0):
        raise InputError("the relay's input and output powers must both be above 0")
    return math.sqrt(relay_power / received)


def _gaussian(rng: np.random.Generator, count: int, variance: float) -> ComplexArray:
    return math.sqrt(variance / 2) * rng.standard_normal(2 * count).view(np.complex128)


def _wiener(rng: np.random.Generator, count: int, variance: float) -> RealArray:
    """EQU-10-1-1, from θ(-1) = 0."""
    return np.cumsum(math.sqrt(variance) * rng.standard_normal(count))
