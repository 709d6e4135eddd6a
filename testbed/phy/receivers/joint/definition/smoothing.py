"""The three smoothers: of the phase along time, and of channel and noise across subcarriers."""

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


def smooth_channel(s: State, weight: Array, fresh: bool) -> Any:
    """The channel, from `s.raw_channel` and one over its variance. It also sets `s.taps`.

        taps t = argmin Σₖ weightₖ |rawₖ - (A t)ₖ|² + Σₗ |tₗ|² / priorₗ

    Each prior is its tap's own power in the round before or, if `fresh`, a matched filter's. So
    taps that hold only noise fade out, and nobody needs to know the channel's length.
    """
    f, total = s.frame, weight.sum() + TINY
    a = tap_matrix(f.n, f.first_tap + np.arange(f.taps))
    matched = a.conj().T @ (weight * s.raw_channel)
    prior = blur(power(matched / total if fresh else s.taps), const.TAP_BLUR)
    ridge = 1 / (prior + const.LEAST_TAP_PRIOR / total)
    s.taps = np.linalg.solve((a.conj().T * weight) @ a + np.diag(ridge), matched)
    # A tap keeps this share of its noise, and more since its prior follows that noise too.
    share = total / (total + ridge)
    s.channel_freedom = np.sum(share * (3 - 2 * share))
    # No short filter explains a fractional delay across a band with no guard. So a misfit is kept
    # where it stands well above its noise.
    fitted = a @ s.taps
    misfit = blur(power(s.raw_channel - fitted) * weight, const.SUBCARRIER_BLUR)
    kept = np.maximum(1 - const.MISFIT_THRESHOLD / (misfit + TINY), 0) * (weight > 0)
    return f.used * (fitted + (s.raw_channel - fitted) * kept * (len(s.y) >= const.SHORT_FRAME))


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
