"""Cancelling the relay's own DC offset (or carrier leak) and its IQ image.

Both are tied to the relay's carrier, which lies δ = (its burst's CFO) - (the packet's) subcarriers
from the packet's centre. So they add to the samples z of row r

    bᵣ exp(j2πδt/N)  +  βᵣ exp(j2π 2δt/N) Fᴴ[Mₖ conj(s₋ₖ)]

M is the image's own short channel. The gains b and β are random walks from row to row, because the
first hop's phase noise turns them, and so does any error in δ. Each fault is left out of the model
unless the opening rows show it in the first round.
"""

from typing import Any

import numpy as np

from testbed.phy.receivers.joint.definition.notation import TINY, Array, fft, ifft, mirrored, power
from testbed.phy.receivers.joint.definition.smoothing import (
    evidence_of_paths,
    smooth_phase,
    smooth_response,
)
from testbed.phy.receivers.joint.definition.state import State
from testbed.phy.receivers.joint.shared import tracker as const


def relay_faults(s: State) -> Any:
    """What both faults add to z, [rows, N]."""
    if not s.relay_dc.any() and not s.relay_image.any():
        return 0.0
    carrier, image = _carrier(s), ifft(s.image_channel * _conjugate_symbols(s))
    return s.relay_dc[:, None] * carrier + s.relay_image[:, None] * carrier**2 * image


def step_relay_faults(s: State, e: Array, precision: Array, ratio: float, searching: bool) -> float:
    """Step each fault that is in the model, or look for it if `searching`. Returns the gain."""
    searching, gain = searching and not np.isnan(s.relay_offset), 0.0
    if searching or s.relay_dc.any():
        gain += _step_dc(s, e / ratio, precision / ratio, s.error_ratio / ratio)
    if searching or s.relay_image.any():
        gain += _step_image(s, e / ratio, precision / ratio, s.error_ratio / ratio)
    return gain


def _carrier(s: State) -> Any:
    t = s.frame.offsets[:, None] + np.arange(s.frame.n)
    return np.exp(2j * np.pi * s.relay_offset * t / s.frame.n)


def _conjugate_symbols(s: State) -> Any:
    return mirrored(s.mean) * s.slope(s.frame.times).conj()


def _step_dc(s: State, e: Array, precision: Array, margin: float) -> float:
    carrier, opening = _carrier(s), slice(s.frame.opening)
    gradient = np.sum(e * carrier.conj(), axis=1)
    spectrum, before = power(fft(carrier[0])), s.relay_dc.copy()
    information = s.row_weight * (spectrum @ precision) + TINY
    if s.relay_dc.any():
        gain = _step_gains(s, s.relay_dc, gradient, information, harmonic=1)
        s.relay_dc_error = const.ERROR_LEFT * power(s.relay_dc - before).mean() * spectrum
        return gain
    gradient, information = gradient[opening].sum(), information[opening].sum()
    if power(gradient) > margin * const.RELAY_DC_EVIDENCE * information:
        s.relay_dc[opening], s.unsettled = gradient / information, True
        s.relay_dc_error = power(gradient / information) * spectrum
    return 0.0


def _step_image(s: State, e: Array, precision: Array, margin: float) -> float:
    """rawₖ = Mₖ + Σᵣ Eᵣₖ conj(βᵣ) s₋ₖ / Σᵣ |βᵣ s₋ₖ|² / V, where E = F[e exp(-j2π 2δt/N)]."""
    found, symbols = s.relay_image.any(), _conjugate_symbols(s)
    gains = s.relay_image if found else np.arange(len(e)) < s.frame.opening
    matched = fft(e * _carrier(s).conj() ** 2) * symbols.conj()
    information = power(symbols) * s.row_weight[:, None] * precision.mean()
    weight = power(gains) @ information
    step = gains.conj() @ matched / (weight + TINY)
    if not found:
        if evidence_of_paths(s, step, weight) > margin * const.PATH_EVIDENCE:
            s.image_channel, s.image_taps, _ = smooth_response(s.frame, step, weight, None)
            s.relay_image[:], s.unsettled = gains, True
        return 0.0
    old = s.image_channel
    step -= old * np.vdot(old, weight * step) / (power(old) @ weight + TINY)  # that part is β's
    s.image_channel, s.image_taps, _ = smooth_response(s.frame, old + step, weight, s.image_taps)
    gain = _step_gains(s, s.relay_image, matched @ old.conj(), information @ power(old), harmonic=2)
    return gain + float(power(s.image_channel - old) @ weight)


def _step_gains(
    s: State, gains: Array, gradient: Array, information: Array, harmonic: int
) -> float:
    """Move `gains` to their posterior mean, in place. The image turns twice as fast as the DC."""
    size = power(gains[: s.frame.opening]).mean()
    wander = (
        size
        * harmonic**2
        * (s.phase_noise * const.FIRST_HOP_SHARE + const.RELAY_WANDER)
        * np.diff(s.frame.offsets)
    )
    step = smooth_phase(information, information * gains + gradient, wander)[0] - gains
    gains += step
    return float(power(step) @ information)
