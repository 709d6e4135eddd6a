"""Smoothing the phase along time, and responses and noise across subcarriers."""

from typing import Any

import numpy as np
from scipy import linalg

from testbed.phy.receivers.joint.definition.notation import TINY, Array, power, tap_matrix
from testbed.phy.receivers.joint.definition.state import State
from testbed.phy.receivers.joint.shared import tracker as const
from testbed.phy.receivers.joint.shared.tracker import Frame


def smooth_phase(weight: Array, evidence: Array, step_variance: Array) -> tuple[Any, Any]:
    """A Wiener process's posterior mean u and variance P, given a weight and evidence a sample.

        (diag(weight) + Dᵀ diag(1 / step_variance) D) u = evidence

    D takes differences, so the matrix A is tridiagonal. With d and e the pivots of eliminating it
    from either end, Pᵢ = 1 / (dᵢ + eᵢ - Aᵢᵢ).
    """
    weight = weight + TINY
    # A process that is stiffer than this is a constant, and its matrix would be singular.
    link = 1 / np.maximum(step_variance, 1e-10 / weight.mean())
    diagonal = weight + np.r_[0, link] + np.r_[link, 0]
    forward = linalg.cholesky_banded([np.r_[0, -link], diagonal])
    backward = linalg.cholesky_banded([np.r_[0, -link[::-1]], diagonal[::-1]])
    variance = 1 / (forward[1] ** 2 + backward[1, ::-1] ** 2 - diagonal)
    return linalg.cho_solve_banded((forward, False), evidence), variance


def blur(x: Array, side: float) -> Any:
    """The circular convolution of x with [side, 1 - 2 side, side]."""
    return (1 - 2 * side) * x + side * (np.roll(x, 1) + np.roll(x, -1))


def smooth_response(f: Frame, raw: Array, weight: Array, taps: Array) -> tuple[Any, Any, float]:
    """A response, its taps and their degrees of freedom, from `raw` and one over its variance.

        taps t = argmin Σₖ weightₖ |rawₖ - (A t)ₖ|² + Σₗ |tₗ|² / priorₗ

    Each prior is its tap's power in the last round's `taps`, or with None in a matched filter. So
    taps that hold only noise fade out, and nobody needs to know the channel's length.
    """
    a, total = tap_matrix(f.n, f.first_tap + np.arange(f.taps)), weight.sum() + TINY
    matched = a.conj().T @ (weight * raw)
    prior = blur(power(matched / total if taps is None else taps), const.TAP_BLUR)
    ridge = 1 / (prior + const.LEAST_TAP_PRIOR / total)
    taps = np.linalg.solve((a.conj().T * weight) @ a + np.diag(ridge), matched)
    # No short filter explains a fractional delay across a band with no guard. So a misfit is kept
    # where it stands well above its noise.
    misfit = raw - a @ taps
    height = blur(power(misfit) * weight, const.SUBCARRIER_BLUR)
    kept = np.maximum(1 - const.MISFIT_THRESHOLD / (height + TINY), 0) * (weight > 0)
    kept *= len(f.offsets) >= const.SHORT_FRAME
    # A tap keeps this share of its noise, and more since its prior follows that noise too.
    share = total / (total + ridge)
    return f.used * (a @ taps + misfit * kept), taps, np.sum(share * (3 - 2 * share))


def evidence_of_paths(s: State, raw: Array, weight: Array) -> float:
    """The power of a `raw` response at the channel's own delays, over its noise: 1 for noise.

    Σₗ |tₗ|² |Aᴴ (weight × raw)|ₗ² / (Σₗ |tₗ|² Σₖ weightₖ)
    """
    delays = s.frame.first_tap + np.arange(s.frame.taps)
    matched = len(raw) * np.fft.ifft(weight * raw)[delays]
    return float(power(s.taps) @ power(matched) / (power(s.taps).sum() * weight.sum() + TINY))


def level_from_rows(phase: Array, information: Array, f: Frame, q: float) -> float:
    """The likeliest phase-noise level, given each row's mean `phase` and one over its variance.

    It repeats MacKay's update from `q`. With H the smoother, ρ = t - H t is the part of a ramp
    that the Wiener process would not explain, and it gives the slope and that slope's freedom.
    """
    t, steps = f.times.astype(float), np.diff(f.offsets)
    for _ in range(const.LEVEL_UPDATES):
        means, variance = smooth_phase(information, (information * [phase, t]).T, q * steps)
        rest = t - means[:, 1]
        scale = (information * rest) @ t + TINY
        track = means[:, 0] - means[:, 1] * ((information * rest) @ phase) / scale
        freedom = information @ variance + information @ rest**2 / scale - 2
        q = np.sum(np.diff(track) ** 2 / steps) / max(freedom, const.LEAST_ROW_FREEDOM)
    return q


def smooth_noise(measured: Array, f: Frame) -> Any:
    """Each subcarrier's noise, from its own and its neighbours'. A spur keeps its height."""
    rows, noise = len(f.offsets), measured.copy()
    if rows < const.SHORT_FRAME:
        return np.full(f.n, measured[f.used].mean())
    if not f.used[0]:  # the sender's carrier leaks there
        noise[0] = (noise[1] + noise[-1]) / 2
    for _ in range(1 + const.NOISE_SMOOTHING_ROWS // rows):
        noise = blur(noise, const.SUBCARRIER_BLUR)
    return np.maximum(
        noise, f.used * measured / (const.SPUR_MARGIN + const.SPUR_MARGIN_ROWS / rows)
    )
