"""Bursts of interference, from how the error of the known data changes from symbol to symbol.

A wrong or moving channel gives nearly the same relative error in two neighbouring symbols, so the
difference of the two holds only noise. A burst raises it across the band for a run of symbols.
"""

import numpy as np

from testbed.phy._simd.fallback import compiled_if_possible
from testbed.phy.arrays import BoolArray, ComplexArray, IntArray, RealArray
from testbed.phy.receivers.reception import Reception
from testbed.phy.waveform.link import Link

_ALL_OF_THE_FIRST = 256  # packets; after them, one in `_STRIDE` is looked at
_STRIDE = 8
_BANDS = 4
_FEWEST_SYMBOLS = 5
_OVER_THE_NOISE = 3.0
_WEAKEST = 0.005  # of the signal's power
_LOUDER_THAN_CLIPPING = 0.1
_PHASE_NOISE_SAMPLES = 0.4  # of a symbol: a generous bound on the interference that it causes


class Interference:
    """The share of time that bursts take, from a sample of the packets."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._steps = self._hit = self._hit_loudly = self._noise = self._noise_in_bursts = 0.0

    def share(self, distorted: bool) -> float | None:
        """None until some packet has been looked at.

        Clipping and compression come and go with the signal's peaks, so if the signal is
        `distorted`, only bursts that are too loud to be either of those count.
        """
        return (self._hit_loudly if distorted else self._hit) / self._steps if self._steps else None

    @property
    def skews_the_noise(self) -> bool:
        """Whether bursts hold enough of all the noise to move a figure that rests on its mean."""
        return self._noise_in_bursts > 0.1 * self._noise

    def add(
        self, reception: Reception, sent: ComplexArray, rows: IntArray, ordinals: IntArray
    ) -> None:
        """Take these `rows` of a reception. `ordinals` are their places among all that count."""
        link, fit = self._link, reception.packets
        chosen = (ordinals < _ALL_OF_THE_FIRST) | (ordinals % _STRIDE == 0)
        rows, weights = rows[chosen], np.where(ordinals[chosen] < _ALL_OF_THE_FIRST, 1, _STRIDE)
        if not len(rows) or link.data_symbols < _FEWEST_SYMBOLS or sent.shape[2] < 2 * _BANDS:
            return
        gains = np.abs(fit.channel[rows]).astype(float) ** 2
        response = gains[:, link.data_carriers]
        response /= response.mean(axis=1, keepdims=True)
        noise = _noise_of_each_step(reception.symbols, sent, rows, response)
        # A burst may fill a whole packet, and then the other packets show what is usual.
        usual = _low_quantile(noise)
        signal = gains.mean(axis=1)
        usual = np.minimum(usual, 3 * _low_quantile(usual * signal) / signal)
        phase_noise = float(np.median(fit.phase_noise))
        least = max(_WEAKEST, _PHASE_NOISE_SAMPLES * link.carriers * phase_noise)
        raised = noise > (_OVER_THE_NOISE * usual + least)[:, None]
        self._steps += float(weights.sum()) * noise.shape[1]
        self._noise += float(weights @ noise.sum(axis=1))
        if not (raised[:, 1:] & raised[:, :-1]).any():
            return
        # One symbol makes two steps. Alone, it may be a clipped peak, unless it is very loud.
        brief = _in_runs(raised & (noise > 1), 2)
        hit = _in_runs(raised, 3) | brief
        loud = _in_runs(raised & (noise > _LOUDER_THAN_CLIPPING), 3) | brief
        self._hit += float(weights @ _length(hit))
        self._hit_loudly += float(weights @ _length(loud))
        self._noise_in_bursts += float(weights @ (noise * hit).sum(axis=1))


def _low_quantile(values: RealArray) -> RealArray:
    """`np.quantile(values, 0.3, axis=-1)`, without its overhead."""
    ordered, (below, part) = np.sort(values), divmod(0.3 * (values.shape[-1] - 1), 1)
    low, high = ordered[..., int(below)], ordered[..., int(below) + (part > 0)]
    return np.asarray(low + part * (high - low))


def _length(hit: BoolArray) -> RealArray:
    """In symbols. A run has one step more than that, and its end symbols are partly clear."""
    return np.asarray(np.maximum(hit.sum(axis=1) - 0.75 * np.diff(hit).sum(axis=1), 0))


def _noise_of_each_step(
    got: ComplexArray, sent: ComplexArray, rows: IntArray, response: RealArray
) -> RealArray:
    """Noise over signal between each two symbols of these `rows`, [rows, symbols - 1].

    It is that of the quieter half of the band, which leaves out what remains of a tone.
    """
    noise, work = np.empty((len(rows), sent.shape[1] - 1)), np.empty(sent.shape[2], np.float32)
    got = np.require(got, np.complex64, ["C", "W"])
    _quieter_half(got, sent, rows, np.ascontiguousarray(response, np.float32), work, noise)
    return noise


@compiled_if_possible
def _quieter_half(
    got: ComplexArray,
    sent: ComplexArray,
    rows: IntArray,
    response: RealArray,
    cells: RealArray,
    noise: RealArray,
) -> None:
    """The mean of |y₁ s₀ - y₀ s₁|² / (|s₀|² + |s₁|²) × `response` in the two quietest bands."""
    width = len(cells) // _BANDS
    for place in range(len(rows)):
        y, s = got[rows[place]], sent[rows[place]]
        for step in range(noise.shape[1]):
            for k in range(len(cells)):
                a, b = s[step, k], s[step + 1, k]
                cross = y[step + 1, k] * a - y[step, k] * b
                power = a.real * a.real + a.imag * a.imag + b.real * b.real + b.imag * b.imag
                error = cross.real * cross.real + cross.imag * cross.imag
                cells[k] = error / power * response[place, k]
            least = second = np.inf
            for band in range(_BANDS):
                own, total = cells[band * width :], 0.0
                for k in range(width):
                    total += own[k]
                total = 0.0 if np.isnan(total) else min(total, 1e300)
                least, second = min(least, total), min(second, max(least, total))
            noise[place, step] = (least + second) / (2 * width)


def _in_runs(marks: BoolArray, length: int) -> BoolArray:
    """The marks that lie in a run of at least `length` along the last axis."""
    starts = np.lib.stride_tricks.sliding_window_view(marks, length, axis=1).all(axis=2)
    kept = np.zeros_like(marks)
    for shift in range(length):
        kept[:, shift : shift + starts.shape[1]] |= starts
    return kept
