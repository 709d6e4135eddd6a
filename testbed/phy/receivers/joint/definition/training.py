"""The maximum a posteriori estimate of both hops and both phase tracks from one training pair.

It minimises, over the taps h and g and the tracks θ of the source's and the relay's symbols,

    Σₖ |Zₖ - sₖ Hₖ G'ₖ|² / Sₖ  +  Σₖ |Z̃ₖ - s̃ₖ Gₖ|² / σ_D²  +  Σₗ λₗ |tapₗ|²  +  both Wiener priors

where Z = F[y exp(-jθ)], a tilde marks the relay's symbol, G' is G moved by `Model.shift`, and S is
the diagonal of F R Fᴴ. λ is 1, plus `PairModels.tails` at the ends of each hop. Gauss-Newton steps
on the taps alternate with Newton steps on the tracks.
"""

from typing import Any

import numpy as np

from testbed.phy.arrays import ComplexArray
from testbed.phy.receivers.joint.definition.notation import (
    TINY,
    Array,
    fft,
    ifft,
    power,
    tap_matrix,
)
from testbed.phy.receivers.joint.definition.smoothing import smooth_phase
from testbed.phy.receivers.joint.shared import training as const
from testbed.phy.receivers.joint.shared.training import PairFits, PairModels
from testbed.phy.tables import take


def fit_pairs(
    y: tuple[ComplexArray, ComplexArray],
    s: tuple[ComplexArray, ComplexArray],
    models: PairModels,
    taps: int,
) -> PairFits:
    """Fit the source's and the relay's symbols `y`, each [pairs, N] with a CFO under 0.1 spacing.

    `s` are the two training symbols, each [N]. The answer has room for this many `taps` a hop.
    """
    count, n = y[0].shape
    (h, g), phase = np.zeros((2, count, taps), complex), np.zeros((2, count, n))
    steps = np.zeros(count, np.int64)
    for i in range(count):
        m: Any = take(models, i)
        known = np.stack([m.source_size * s[0], s[1]])
        known = known * tap_matrix(n, [m.source_delay, m.relay_delay]).T
        fit = _fit_pair(m.scale * np.stack([y[0][i], y[1][i]]), known, m)
        h[i, : m.h_taps], g[i, : m.g_taps], phase[:, i], steps[i] = fit
    return PairFits(h, g, phase[0], phase[1], steps)


def _fit_pair(y: Array, known: Array, m: Any) -> tuple[Any, Any, Any, int]:
    """h, g, both phase tracks and the steps taken. `y` and `known` are [2, N]: source, relay."""
    n = y.shape[1]
    to_h, to_g = tap_matrix(n, np.arange(m.h_taps)), tap_matrix(n, np.arange(m.g_taps))
    to_shifted = to_g * np.exp(-2j * np.pi * m.shift * np.arange(m.g_taps) / n)
    taps, phase = np.zeros(m.h_taps + m.g_taps, complex), np.zeros((2, n))
    floor = np.maximum(m.noise, const.LEAST_NOISE * np.array([[m.source_size**2], [1]]))
    noise = np.repeat(floor, n, axis=1)
    ridge = np.ones(len(taps))
    np.add.at(ridge, [0, m.h_taps - 1, m.h_taps, -1], m.tails)

    def residual(taps: Array) -> Any:
        h, g = np.split(taps, [m.h_taps])
        return fft(y * np.exp(-1j * phase)) - known * [(to_h @ h) * (to_shifted @ g), to_g @ g]

    def objective(taps: Array) -> Any:
        return np.sum(power(residual(taps)) / noise) + ridge @ power(taps)

    # With no taps yet, the first step fits g to the relay's symbol alone, and the second fits h.
    fall = 0.0
    for count in range(const.MOST_STEPS):
        h, g = np.split(taps, [m.h_taps])
        if count < const.WEIGHING_STEPS:
            noise[0] = floor[0] + m.relay_noise * _forwarded_noise(g, to_shifted)
        # (Jᴴ S⁻¹ J + λ) step = Jᴴ S⁻¹ residual - λ taps, with J the mean's derivative by the taps
        by_h, by_g = (to_shifted @ g)[:, None] * to_h, (to_h @ h)[:, None] * to_shifted
        jacobian = known.reshape(-1, 1) * np.block([[by_h, by_g], [0 * to_h, to_g]])
        weighted = jacobian.conj().T / noise.ravel()
        gradient = weighted @ residual(taps).ravel() - ridge * taps
        step = np.linalg.solve(weighted @ jacobian + np.diag(ridge), gradient)
        # h and g multiply each other, so a long step can overshoot: halve it until it pays.
        before = objective(taps)
        trials = (taps + step / 2**halvings for halvings in range(const.MOST_HALVINGS + 1))
        taps = next((trial for trial in trials if objective(trial) <= before), taps)
        if count > 1 and fall + before - objective(taps) <= const.TOLERANCE:
            break
        if count > 0:
            symbols = zip(y, phase, residual(taps), noise, strict=True)
            fall = sum(_step_phase(*symbol, m.phase_noise) for symbol in symbols)
    return taps[: m.h_taps], taps[m.h_taps :], phase, count - 1


def _forwarded_noise(g: Array, to_shifted: Array) -> Any:
    """The diagonal of F G Gᴴ Fᴴ: the spectrum of g's autocorrelation, as a window of N sees it.

    A lag of l samples fits N - l times into the window, which fills the notches of |G|².
    """
    lags = np.correlate(g, g, "full")[len(g) - 1 :] * (1 - np.arange(len(g)) / len(to_shifted))
    return np.maximum(2 * (to_shifted @ lags).real - lags[0].real, 0)


def _step_phase(y: Array, phase: Array, residual: Array, noise: Array, q: float) -> float:
    """One Newton step on a `phase` track and its CFO, in place. Returns the objective's fall.

        θ = slope × t + u        (W + Q⁻¹) u = b - slope × W t        b = W θ + 2 Im(e conj(z))

    The slope is whatever ramp the Wiener process, left to itself, would not explain. The step is
    solved as if the noise were white, and then scaled to the true curvature along it.
    Curvatures are those of the fitted signal: z's noise would shorten every step at low SNR.
    """
    z, t = y * np.exp(-1j * phase), np.arange(len(y))
    signal = z - ifft(residual)
    weight = 2 * power(signal) * np.mean(1 / noise)
    b = weight * phase + 2 * (ifft(residual / noise) * z.conj()).imag
    track, line = smooth_phase(weight, np.c_[b, weight * t], np.full(len(y) - 1, q))[0].T
    slope = b @ (t - line) / ((weight * t) @ (t - line) + TINY)
    step = track + slope * (t - line) - phase

    prior = np.diff(step).var() * (len(y) - 1) / q if q else 0.0
    white, true = weight @ step**2, 2 * np.sum(power(fft(signal * step)) / noise)
    length = min((white + prior) / (true + prior + TINY), const.MOST_STRETCH)
    phase += np.clip(length * step, -const.MOST_PHASE_STEP, const.MOST_PHASE_STEP)
    return float((white + prior) * length / 2)
