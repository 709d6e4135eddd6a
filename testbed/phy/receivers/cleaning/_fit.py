"""Following one tone through a frame: its drift, its phase noise, and when it is there.

The frame is mixed down by the tone's frequency and averaged over cells of 16 samples, giving

    z[k] = present[k] a[k] exp(jφ[k]) + noise[k].

φ is quadratic, for a steady drift. a is a random walk, for phase noise and fading. `present` is 0
or 1, and seldom changes: a tone may be keyed, and one that enters on the first hop stops during
each of the relay's bursts. The noise is mostly the wanted signal, so each cell is weighted by how
quiet it is, and the silences in the packets count for most.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple, Self

import numpy as np
from scipy import fft
from scipy.linalg import lapack

from testbed.phy.arrays import BoolArray, ComplexArray, RealArray

CELL = 16
_OFFSETS = np.arange(CELL) - (CELL - 1) / 2
_WANDERS = CELL * np.array([1e-9, 1e-7, 1e-6, 5e-6, 2e-5, 8e-5, 3e-4, 1.2e-3, 5e-3])
"""The variances tried for a's step from cell to cell, over the tone's power."""
_SWEEPS = np.arange(-40, 41, 2)
"""The drifts tried, in cycles a frame over one frame."""
_CELLS_A_GROUP = 8
_FIRST_LOOKS = (40, 8)
"""Cells to average for a first guess of the phase, and of the level when on. The first is too slow
to follow the relay's gating, and the second is for tones that come only briefly."""
_SELDOM_OFF = 0.8
_LONG_ABSENCE = 24  # cells, after which a tone may come back at any phase
# In natural logarithms of likelihood.
_COST_OF_A_SWITCH = 6.0
_PROOF = 20.0


@dataclass(frozen=True)
class Baseband:
    """z, and the inverse of its noise's variance, each [cells]."""

    samples: ComplexArray
    frequency: float
    density: float
    phase: RealArray
    """What has been taken off each cell's centre."""
    z: ComplexArray
    weights: RealArray
    quiet: BoolArray

    @classmethod
    def of(cls, samples: ComplexArray, frequency: float, density: float) -> Self:
        """`density` is that of everything else near `frequency`, in cycles a sample."""
        cells = samples[: len(samples) // CELL * CELL].reshape(-1, CELL)
        means = np.einsum("ij,j->i", cells, np.exp(-2j * np.pi * frequency * _OFFSETS) / CELL)
        energy = np.einsum("ij,ij->i", cells.view(float), cells.view(float))
        spread = (energy - CELL * np.abs(means) ** 2) / (CELL - 1)
        spread = np.maximum(spread, 1e-6 * spread.mean() + 1e-12 * energy.mean())
        ranked = np.sort(spread)
        least, usual, loud = (ranked[int(share * len(ranked))] for share in (0.02, 0.5, 0.9))
        # Weights that followed every ripple would mix in the signal from other frequencies.
        spread = np.where((spread > usual / 2.5) & (spread < usual * 2.5), usual, spread)
        colour = max(density / spread.mean(), 0.05)
        noise = np.maximum(spread, least) * np.where(spread < loud / 10, max(colour, 1), colour)
        phase = 2 * np.pi * frequency * (CELL * np.arange(len(cells)) + (CELL - 1) / 2)
        z = means * np.exp(-1j * phase)
        return cls(samples, frequency, density, phase, z, CELL / noise, spread < loud / 10)

    def lasts_through_silences(self) -> bool:
        """Whether the quiet cells show the same tone as the loud ones do."""
        if not self.quiet.any():
            return False
        # A peak gives the frequency only to half a bin, which is a quarter turn at either end.
        early, late = (half.sum() for half in np.array_split(self.z, 2))
        z = self.z * np.exp(-1j * np.angle(late * early.conj()) * np.linspace(-1, 1, len(self.z)))
        weights = self.weights[self.quiet]
        loud, quiet = z[~self.quiet].mean(), np.average(z[self.quiet], weights=weights)
        evidence = weights.sum() * (abs(quiet) ** 2 - abs(quiet - loud) ** 2)
        return bool(evidence > _PROOF and abs(quiet - loud) < 0.7 * abs(loud))

    def turned_back(self, phase: RealArray) -> Self:
        return replace(self, phase=self.phase + phase, z=self.z * np.exp(-1j * phase))


class ToneFit(NamedTuple):
    samples: ComplexArray
    present: RealArray
    """The probability at each sample."""
    frequency: float
    power: float
    density: float
    """Of everything else near its frequency."""
    wanders: bool
    phase: RealArray
    """In each cell, less the steady drift, and less any jump while it was off."""


class _Track(NamedTuple):
    likelihood: float
    """Its logarithm, less a constant of the frame."""
    a: ComplexArray
    on: BoolArray
    wanders: bool


def fit_tone(baseband: Baseband, steady: bool = False) -> ToneFit:
    """The most likely tone near the baseband's frequency. A `steady` one may only drift."""
    baseband = baseband.turned_back(_drift(baseband))
    z, weights = baseband.z, baseband.weights
    if steady:
        # The silences come once a packet, so they alone cannot tell neighbouring tones apart.
        a = np.full(len(z), np.average(z, weights=np.minimum(weights, np.median(weights))))
        track = _Track(0.0, a, np.ones(len(z), bool), wanders=False)
    else:
        track = _best_track(z, weights)

    length = len(baseband.samples)
    carrier = np.exp(1j * baseband.phase)
    # Each cell's own ramp is the frame's, so the drift within it goes into the slope.
    detuning = np.gradient(baseband.phase) / CELL - 2 * np.pi * baseband.frequency
    slope = np.gradient(track.a) / CELL + 1j * detuning * track.a

    def spread_out(cells: slice, offsets: RealArray) -> ComplexArray:
        ramp = np.exp(2j * np.pi * baseband.frequency * offsets)
        values: ComplexArray = np.outer((carrier * track.a)[cells], ramp)
        values += np.outer((carrier * slope)[cells], ramp * offsets)
        return values.ravel()

    wave = spread_out(slice(None), _OFFSETS)
    if length % CELL:
        wave = np.r_[wave, spread_out(slice(-1, None), CELL + _OFFSETS[: length % CELL])]
    present = np.ones(length)
    if not track.on.all():
        present = _presence(baseband, track.on, wave)
        wave *= present
    turn = np.vdot(track.a[:-1][track.on[1:]], track.a[1:][track.on[1:]])
    frequency = baseband.frequency + (detuning[track.on].mean() + np.angle(turn) / CELL) / 2 / np.pi
    power = float(np.mean(np.abs(track.a[track.on]) ** 2))
    steps = np.angle(track.a[1:] * track.a[:-1].conj()) * (track.on[1:] & track.on[:-1])
    phase = np.cumsum(np.r_[0, steps])
    frequency = float((frequency + 0.5) % 1 - 0.5)
    return ToneFit(wave, present, frequency, power, baseband.density, track.wanders, phase)


def _best_track(z: ComplexArray, weights: RealArray) -> _Track:
    """The likeliest of a tone that is always there, and of some that come and go."""
    level = np.minimum(weights, np.median(weights))
    tracks: list[_Track] = []
    for cells in _FIRST_LOOKS:
        rough = smooth(z, level, np.full(len(z) - 1, level.mean() * cells**2))[1]
        size = float(np.sum(np.abs(rough) ** 3) / np.sum(np.abs(rough) ** 2))
        tracks = tracks or [_follow(z, weights, np.ones(len(z), bool), size)]
        guess = size * np.exp(1j * np.angle(rough))
        for weighting in (level, weights):
            on = _cells_with_the_tone(z, weighting, guess)
            if on.all() or not on.any():
                break
            tracks.append(_follow(z, weights, on, size))
            guess = tracks[-1].a
        if len(tracks) == 1 or tracks[-1].on.mean() > _SELDOM_OFF:
            break
    track = max(tracks, key=lambda each: each.likelihood)
    return _in_polar_form(z, weights, track) if track.wanders else track


@lru_cache(maxsize=4)
def _chirps(groups: int) -> ComplexArray:
    time = (np.arange(groups) + 0.5) / groups - 0.5
    return np.asarray(np.exp(-1j * np.pi * np.outer(_SWEEPS, time**2)), np.complex64)


def _drift(baseband: Baseband) -> RealArray:
    """φ: the best of a grid of frequencies and drifts, then a least-squares step from there."""
    z, groups = baseband.z, len(baseband.z) // _CELLS_A_GROUP
    weights = np.minimum(baseband.weights, np.median(baseband.weights))
    sums = (weights * z)[: groups * _CELLS_A_GROUP].reshape(groups, -1).sum(axis=1)
    sums = (sums / np.abs(sums).max()).astype(np.complex64)
    size = fft.next_fast_len(3 * groups)
    heights = np.abs(fft.fft(_chirps(groups) * sums, size))
    heights[_SWEEPS == 0] *= 1.1  # noise and phase jumps always favour some drift a little
    sweep, peak = np.unravel_index(np.argmax(heights), heights.shape)
    time = (np.arange(len(z)) + 0.5) / (groups * _CELLS_A_GROUP) - 0.5
    phase = np.pi * _SWEEPS[sweep] * time**2 + 2 * np.pi * fft.fftfreq(size)[peak] * groups * time
    turned = z * np.exp(-1j * phase)
    errors = (turned / np.average(turned, weights=weights)).imag
    basis = time ** np.arange(3 if _SWEEPS[sweep] else 2)[:, None]
    step = np.linalg.solve((basis * weights) @ basis.T, basis @ (weights * errors))
    return np.asarray(phase + np.clip(step, -2, 2) @ basis)


def smooth(z: ComplexArray, weights: RealArray, stiffness: RealArray) -> tuple[float, ComplexArray]:
    """The a that minimises Σ weights |z - a|² + Σ stiffness |Δa|², and z's log-likelihood.

    `z` may be real, for one of the two dimensions.
    """
    diagonal, pull = weights.copy(), weights * z
    diagonal[1:] += stiffness
    diagonal[:-1] += stiffness
    sides = pull.view(float).reshape(len(z), -1)
    pivots, _, solved, _ = lapack.dptsv(diagonal, -stiffness, sides)
    a = np.ascontiguousarray(solved).view(z.dtype)[:, 0]
    freedom = (np.log(pivots).sum() - np.log(stiffness).sum()) * sides.shape[1] / 2
    return np.vdot(a, pull).real - freedom, a


def _follow(z: ComplexArray, weights: RealArray, on: BoolArray, size: float) -> _Track:
    """The tone in the cells that are `on`, with the rate of wander that is most likely."""
    best, weights = _Track(-np.inf, z, on, False), weights * on
    returns, leaves = np.flatnonzero(on[1:] & ~on[:-1]), np.flatnonzero(on[:-1] & ~on[1:])
    returns = returns if on[0] else returns[1:]
    jumps = np.zeros(len(z) - 1)
    jumps[returns[returns - leaves[: len(returns)] > _LONG_ABSENCE] - 1] = 1
    for tried, wander in enumerate(_WANDERS):
        likelihood, a = smooth(z, weights, 1 / ((wander + jumps) * size**2))
        if likelihood > best.likelihood + 1:
            best = _Track(likelihood, a, on, tried > 0)
        elif tried > 2:
            break
    switches = np.count_nonzero(np.diff(on))
    return best._replace(likelihood=best.likelihood - _COST_OF_A_SWITCH * switches)


def _in_polar_form(z: ComplexArray, weights: RealArray, track: _Track) -> _Track:
    """The same tone, with its amplitude and its phase followed apart.

    Oscillators move the phase alone, so the amplitude can usually be averaged for much longer.
    """
    size, phase = np.abs(track.a[track.on]).mean(), np.unwrap(np.angle(track.a))
    turned = z * np.exp(-1j * phase)
    amplitude, arc = (
        _follow(part, weights, track.on, size).a
        for part in (turned.real, size * phase + turned.imag)
    )
    return track._replace(a=amplitude * np.exp(1j * arc / size))


def _cells_with_the_tone(z: ComplexArray, weights: RealArray, a: ComplexArray) -> BoolArray:
    """The most likely run of on and off, from each cell's log-odds and the cost of a switch."""
    evidence = weights * (2 * (z * a.conj()).real - np.abs(a) ** 2)
    running = np.cumsum(np.r_[_COST_OF_A_SWITCH, -_COST_OF_A_SWITCH, evidence, -_COST_OF_A_SWITCH])
    if np.max(np.maximum.accumulate(running) - running) < 2 * _COST_OF_A_SWITCH:
        return np.ones(len(z), bool)  # no stretch pays for its switches, so spare the loops
    limit, values = _COST_OF_A_SWITCH, evidence.tolist()

    def carry(odds: float, more: float) -> float:
        return more + (limit if odds > limit else -limit if odds < -limit else odds)

    forward, backward = list(accumulate(values, carry)), list(accumulate(values[::-1], carry))
    return np.asarray(np.add(forward, backward[::-1]) > evidence)


def _presence(baseband: Baseband, on: BoolArray, wave: ComplexArray) -> RealArray:
    """`on` for each sample, with each switch spread over the samples at which it may have come."""
    present = np.pad(np.repeat(on, CELL), (0, len(wave) % CELL), "edge").astype(float)
    switches = np.flatnonzero(np.diff(on))
    near = np.clip(
        CELL * (switches[:, None] + 1) + np.arange(-2 * CELL, 2 * CELL), 0, len(wave) - 1
    )
    # A switch inside a cell looks like noise there, so the weights are those of its neighbours.
    weights = np.median(baseband.weights.take(near[:, ::CELL] // CELL, mode="clip"), axis=1) / CELL
    evidence = 2 * (baseband.samples[near] * wave[near].conj()).real - np.abs(wave[near]) ** 2
    was_on = on[switches, None]
    likelihood = np.cumsum(evidence, axis=1) * weights[:, None] * np.where(was_on, 1, -1)
    chance = np.exp(likelihood - likelihood.max(axis=1, keepdims=True))
    switched = (np.cumsum(chance, axis=1) - chance) / chance.sum(axis=1, keepdims=True)
    present[near] = np.where(was_on, 1 - switched, switched)
    return present
