"""Removing a tone's skirts: the phase noise that is too fast to follow under an unknown signal.

Once the packets are detected, only the data on the subcarriers near the tone are in doubt. They and
the tone's phase φ are estimated together. The first fit, whose phase was φ₀, has left

    j tone × (φ - φ₀ + τ dφ/dt),    φ = β θ + u.

θ is the signal's phase noise, and β the share of it that the tone has met too. u is a random walk
with steps of variance q. The complex τ is the slope of the channel that the tone crossed after it
met an oscillator: small, but for a tone in a notch. φ runs straight between knots in each symbol.

β, q, τ and the noise are learnt from the frame. The data are followed by expectation propagation:
each cell is decided without its own pull on φ, so that a wrong decision cannot confirm itself.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from testbed.phy.arrays import BoolArray, ComplexArray, RealArray
from testbed.phy.receivers.cleaning._fit import CELL, ToneFit
from testbed.phy.receivers.cleaning._rebuilding import Symbols, phasor
from testbed.phy.waveform.link import Link

_SAMPLES_A_KNOT = 10
_MOST_KNOTS = 25
_ROUNDS = 6
_FIRST_SHARE, _FIRST_STEP = 0.5, 5e-5  # β and q
_STEP_RANGE = (1e-8, 1e-2)
_LEAST_PRECISION = 1e-3  # of a knot, where the tone is off
_MOST_DOUBT = 0.9  # a cell's variance after a decision, over that before; at 1 it is no Gaussian


def skirts(symbols: Symbols, y: ComplexArray, fit: ToneFit, link: Link) -> ComplexArray:
    """What `fit` has left of its tone at `symbols.times`. `y` stands for `symbols.y`."""
    wave = fit.samples[symbols.times].astype(np.complex64)
    return wave * _follow(symbols, y, wave * symbols.back, fit.phase, link)


@dataclass(frozen=True)
class _Cells:
    """What each symbol shows of the tone, as real numbers [packets, rows, cells].

    They are both axes of the nearest subcarriers, turned so that the channel is real, and then
    those of the prefix less the samples that it repeats, where the signal cancels.
    """

    values: RealArray
    gain: RealArray
    sent: RealArray
    is_data: BoolArray
    """[rows, cells]."""
    noise: RealArray
    """[cells]."""
    effects: RealArray
    """Of each knot's phase: directly, through τ = 1 and through τ = j, [3, ..., knots, cells]."""

    @classmethod
    def of(
        cls, symbols: Symbols, y: ComplexArray, tone: ComplexArray, shapes: RealArray, link: Link
    ) -> Self:
        """`shapes` [2, knots, N + cp] are each knot's share of φ, and of its slope."""
        n, cp, length, reach = link.carriers, link.cp, link.symbol_samples, shapes.shape[1] - 1
        centre = np.angle(np.vdot(tone[..., :-1], tone[..., 1:])) * n / (2 * np.pi)
        near = (round(centre) + np.arange(-reach, reach + 1)) % n
        # Each pair of repeated samples is averaged, which leaves its difference independent.
        head, tail = symbols.noise[:cp], symbols.noise[n:]
        share = np.r_[tail / (head + tail), np.ones(n - cp), head / (head + tail)] / np.sqrt(n)
        dft = share[:, None] * np.exp(-2j * np.pi / n * np.outer(np.arange(-cp, n), near))
        views = np.hstack([dft, np.eye(length, cp) - np.eye(length, cp, -n)]).astype(np.complex64)

        def nearby(grid: ComplexArray) -> ComplexArray:
            return np.concatenate([grid[..., near], np.zeros_like(grid[..., :cp])], axis=-1)

        channel = nearby(symbols.channel)
        is_data = symbols.detected.is_data * (1 + 1j * (link.modulation.axes - 1))
        upright = phasor(-np.angle(channel))
        shaped = 1j * shapes.transpose(0, 2, 1)[..., None].astype(np.float32) * views[:, None]
        effects = tone.reshape(-1, length) @ shaped.reshape(2, length, -1)
        direct, sloped = effects.reshape(2, *y.shape[:2], reach + 1, -1) * upright[:, :, None]
        return cls(
            values=_axes(y @ views * upright),
            gain=np.repeat(np.abs(channel), 2, axis=-1),
            sent=_axes(nearby(symbols.detected.sent)),
            is_data=_axes(nearby(is_data)) > 0,
            noise=_axes(np.r_[np.full(len(near), symbols.noise.min()), head + tail] * (0.5 + 0.5j)),
            effects=_axes(np.stack([direct, sloped, 1j * sloped])),
        )


class _Walk:
    """The belief about φ at the knots, [packets, rows, knots], and about β and q.

    Each symbol is solved alone, with what its neighbours said of its two ends in the last round.
    """

    def __init__(self, signal_phase: RealArray, link: Link) -> None:
        self._theta, knots = signal_phase, signal_phase.shape[-1]
        self._share, self._step = _FIRST_SHARE, _FIRST_STEP
        differences = np.diff(np.eye(knots), axis=0)
        self._roughness = differences.T @ differences * (knots - 1) / link.symbol_samples
        self._gaps = (
            np.diff(link.symbol_starts[: signal_phase.shape[1]]) - link.symbol_samples + 0.5
        )
        # Of u at each symbol's first and last knot: the precision, and that times the mean.
        self._told = np.zeros((2, 2, *signal_phase.shape[:2]))

    def solve(self, precision: RealArray, pull: RealArray) -> tuple[RealArray, RealArray]:
        """φ's mean and covariance, given a log-likelihood of pullᵀφ - ½ φᵀ precision φ."""
        shared, stiffness = self._share * self._theta, self._roughness / self._step
        pull = pull - _times(precision, shared)
        precision = precision + (stiffness + _LEAST_PRECISION * np.eye(len(stiffness)))
        for end in (0, -1):
            precision[..., end, end] += self._told[end, 0]
            pull[..., end] += self._told[end, 1]
        covariance = np.linalg.inv(precision)
        own = _times(covariance, pull)

        first, last = (
            np.stack([np.ones(own.shape[:2]), own[..., end]]) / covariance[..., end, end]
            - self._told[end]
            for end in (0, -1)
        )
        between = self._step * self._gaps
        self._told[-1, ..., :-1] = first[..., 1:] / (1 + first[0, :, 1:] * between)
        self._told[0, ..., 1:] = last[..., :-1] / (1 + last[0, :, :-1] * between)
        return shared + own, covariance

    def learn(self, phase: RealArray, covariance: RealArray) -> None:
        """A Newton step on β, and MacKay's update of q, from what `solve` gave."""
        own, stiffness = phase - self._share * self._theta, self._roughness / self._step
        strain = self._theta @ stiffness
        information = np.vdot(strain, self._theta - _times(covariance, strain))
        share = float(np.clip(self._share + np.vdot(strain, own) / (information + 1), 0, 1))
        for end in (0, -1):
            self._told[end, 1] -= (share - self._share) * self._told[end, 0] * self._theta[..., end]
        seen = len(stiffness) - 1 - np.vdot(stiffness, covariance.mean(axis=(0, 1)))
        step = np.mean(np.sum(own * (own @ self._roughness), axis=-1)) / max(seen, 1e-6)
        self._share, self._step = share, float(np.clip(step, *_STEP_RANGE))


def _follow(
    symbols: Symbols, y: ComplexArray, tone: ComplexArray, first_phase: RealArray, link: Link
) -> ComplexArray:
    """What is left in `y` of the `tone`, over it. `first_phase` is φ₀, in the first fit's cells."""
    length = link.symbol_samples
    count = int(np.clip(length // _SAMPLES_A_KNOT + 1, 5, _MOST_KNOTS))
    knots, spacing = np.linspace(-0.5, length - 0.5, count, retstep=True)
    distance = (knots[:, None] - np.arange(length)) / spacing
    shapes = np.stack([1 - np.abs(distance), np.sign(distance) / spacing]) * (np.abs(distance) < 1)
    places = (symbols.times[..., :1] + knots + 0.5) / CELL - 0.5
    start = np.interp(places, np.arange(len(first_phase)), first_phase)
    start = (start - start.mean(axis=(1, 2), keepdims=True)).astype(np.float32)

    cells = _Cells.of(symbols, y, tone, shapes, link)
    walk = _Walk(symbols.phase @ np.linalg.pinv(shapes[0]), link)
    values = cells.values + _through(start, cells.effects[0])
    mean = np.where(cells.is_data, 0, cells.gain * cells.sent)
    doubt = cells.is_data * cells.gain**2 / link.modulation.axes
    noise, slope = cells.noise / symbols.trust, np.zeros(2, np.float32)
    for done in range(1, _ROUNDS + 1):
        effect = cells.effects[0] + slope[0] * cells.effects[1] + slope[1] * cells.effects[2]
        weights = 1 / (doubt + noise)
        weighted = effect * weights[:, :, None]
        solved = walk.solve(weighted @ effect.swapaxes(-1, -2), _times(weighted, values - mean))
        phase, covariance = (part.astype(np.float32) for part in solved)
        if done == _ROUNDS:
            break
        errors, spread = values - mean - _through(phase, effect), covariance @ weighted
        # The share of each cell's error that φ has not taken up.
        left = np.maximum(1 - np.einsum("...kc,...kc->...c", spread, effect), 1e-3)
        soft = _decide(mean + errors / left, 1 / (weights * left) - doubt, cells.gain, link)
        mean, doubt = np.where(cells.is_data, soft[0], mean), cells.is_data * soft[1]
        # The noise and τ follow by expectation-maximisation.
        expected = (errors * weights * noise) ** 2 + noise * (1 - noise * weights * left)
        level = np.mean(expected * symbols.trust, axis=(0, 1)).reshape(-1, 2).mean(axis=1)
        noise = np.repeat(level, 2) / symbols.trust
        if done > 1:
            walk.learn(*solved)
            for axis, sloped in enumerate(cells.effects[1:]):
                pattern = _through(phase, sloped)
                gradient = np.vdot(pattern * weights, errors) - np.vdot(spread, sloped)
                slope[axis] += gradient / (np.vdot(pattern * weights, pattern) + 1)
    turned = phasor((phase - start) @ shapes[0]) - 1
    return np.asarray(turned + 1j * complex(*slope) * (phase @ shapes[1]), np.complex64)


def _decide(
    values: RealArray, variance: RealArray, gain: RealArray, link: Link
) -> tuple[RealArray, RealArray]:
    """What the constellation adds to `values` of this `variance`: a mean and a variance.

    They are those of the posterior's nearest Gaussian, divided by the one that was given.
    """
    points = link.modulation.levels.astype(np.float32)[:, None, None, None] * gain
    variance = np.maximum(variance, 1e-9)
    misfit = (values - points) ** 2 / (2 * variance)
    chance = np.exp(-np.minimum(misfit - misfit.min(axis=0), 30))
    chance /= chance.sum(axis=0)
    mean = np.sum(chance * points, axis=0)
    ratio = np.minimum(np.sum(chance * (points - mean) ** 2, axis=0) / variance, _MOST_DOUBT)
    return (mean - ratio * values) / (1 - ratio), variance * ratio / (1 - ratio)


def _axes(values: ComplexArray) -> RealArray:
    """Real and imaginary parts in turn, along the last axis."""
    return np.ascontiguousarray(values, np.complex64).view(np.float32)


def _times(matrices: RealArray, vectors: RealArray) -> RealArray:
    return np.asarray(matrices @ vectors[..., None])[..., 0]


def _through(phase: RealArray, effect: RealArray) -> RealArray:
    return np.asarray(phase[..., None, :] @ effect)[..., 0, :]
