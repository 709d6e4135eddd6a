"""Smoothing the phase along time, and responses and noise across subcarriers."""

from typing import Any

import numpy as np
from scipy import linalg

from testbed.phy.receivers.joint.definition.notation import TINY, Array, power, tap_matrix
from testbed.phy.receivers.joint.definition.state import State
from testbed.phy.receivers.joint.shared import tracker as const
from testbed.phy.receivers.joint.shared.tracker import DATA, Frame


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


def unbiased_level(s: State) -> float:
    """The phase-noise level to report: q, over the share of the true level that it shows.

    Where q came from the rows' mean phases, those wander less than the phase itself: rows T apart
    differ by q (T - N/3). With a = q T × a row's information, the share is

        1 - N / 3T × a / (a + 2)

    Where q came from the whole track, the step's W was too large: it counts the noise as signal,
    and all at the mean precision. But the phase moves signal only to nearby subcarriers, and
    forwarded noise is strongest where the signal is. The share is the true information over W,

        Σₖ blurred |C|²ₖ × blurred (1 / V)ₖ / (Σₖ (|C|²ₖ + Sₖ) × mean(1 / V))

    The blur is a one-pole filter, as wide as the track has degrees of freedom in a row.

    Wrong decisions add a wander of their own. So the loss is made good only as far as the data are
    sure: by (1 - e)², where e is the last row's mean of 1 / (1 + SNRₖ), with 0 for a known cell.
    The tracker itself keeps the lower q, with which its track is slower to follow wrong decisions.
    """
    f, rows, q = s.frame, len(s.y), s.phase_noise
    precision = 1 / np.maximum(s.noise, const.LEAST_VARIANCE * s.noise[f.used].mean())
    sure = (1 - np.mean(((f.kinds[-1] == DATA) / (1 + power(s.channel) * precision))[f.used])) ** 2
    if q * s.row_information * f.n < const.ROW_LEVEL_BELOW:
        period = max(f.offsets[-1] - f.offsets[0], 1) / max(rows - 1, 1)
        a = q * period * s.row_information
        share = 1 - f.n / (3 * period) * a / (a + 2)
    else:
        blurring = 1 / (1 + s.phase_freedom / rows * (1 - tap_matrix(f.n, 1)))
        signal, precision = np.fft.ifft(np.fft.fft([power(s.channel), precision]) * blurring).real
        share = signal @ precision / (np.sum(signal + s.noise) * precision.mean())
    return float(q / (1 - sure * (1 - np.clip(share, const.LEAST_INFORMATION, 1))))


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
