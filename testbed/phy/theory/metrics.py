"""Estimation errors, with what no receiver can know taken out."""

import numpy as np
from numpy.typing import ArrayLike

from testbed.errors import InputError
from testbed.phy.arrays import ComplexArray, IntArray, RealArray, as_array
from testbed.phy.theory._slope import best_alignment
from testbed.phy.theory.model import Estimate, SquaredErrors, as_vector

__all__ = ["SquaredErrors", "align_response", "response_error", "squared_errors"]


def squared_errors(
    estimate: Estimate, h: ArrayLike, g: ArrayLike, phase: ArrayLike
) -> SquaredErrors:
    """(35) and (36) for an estimate of the true `h`, `g` and `phase`.

    >>> import numpy as np
    >>> from testbed import phy
    >>> h, g, phase = np.array([1, 0.5]), np.array([1.0]), np.zeros(64)
    >>> turned = phy.Estimate(1j * np.array([1, 0.4]), g, phase)  # the common phase is no error
    >>> round(phy.squared_errors(turned, h, g, phase).h, 6)
    0.01
    """
    track = as_vector("phase", phase, len(estimate.phase)).real
    return SquaredErrors(
        h=float(tap_error(estimate.h, as_vector("h", h, len(estimate.h)))),
        g=float(tap_error(estimate.g, as_vector("g", g, len(estimate.g)))),
        phase=float(phase_error(estimate.phase, track)),
    )


def tap_error(estimate: ComplexArray, truth: ComplexArray) -> RealArray:
    """(35): ‖ĥ exp(-j∠ĥ₀) - h exp(-j∠h₀)‖² over the last axis."""
    ours, theirs = (taps * np.exp(-1j * np.angle(taps[..., :1])) for taps in (estimate, truth))
    return np.asarray(np.sum(np.abs(ours - theirs) ** 2, axis=-1))


def phase_error(estimate: RealArray, truth: RealArray) -> RealArray:
    """(36): ‖(δ̂ - δ̂₀) - (δ - δ₀)‖² over the last axis. Either track may be wrapped."""
    difference = np.unwrap(np.asarray(estimate, dtype=np.float64) - truth)
    return np.asarray(np.sum((difference - difference[..., :1]) ** 2, axis=-1))


def used_carriers(s: ComplexArray) -> IntArray:
    """Signed numbers, in FFT bin order, of the subcarriers that the symbol `s` uses."""
    bins = np.flatnonzero(s)
    return np.where(bins < (len(s) + 1) // 2, bins, bins - len(s))


def carrier_power(responses: ComplexArray, used: int) -> RealArray:
    """Mean |H|² of each response [rows, N] over its `used` subcarriers. The others must be 0."""
    parts = responses.view(float)
    return np.asarray(np.einsum("ij,ij->i", parts, parts) / used)


def response_matrix(carriers: ArrayLike, size: int, taps: int) -> ComplexArray:
    """[K, taps]: times the taps, it gives their response on `carriers` of a `size`-point FFT."""
    turns = np.asarray(carriers)[:, None] * np.arange(taps) / size
    return np.asarray(np.exp(-2j * np.pi * turns))


def align_response(
    estimate: ComplexArray, truth: ComplexArray, carriers: ArrayLike | None = None
) -> ComplexArray:
    """`estimate` [..., K] turned by the common phase that brings it nearest to `truth`.

    Given the K signed `carriers` numbers, it is also moved by the best delay, which is a phase
    slope across them. Radios need that: their timing is arbitrary.
    """
    estimate, truth = as_array("estimate", estimate), as_array("truth", truth)
    carriers = None if carriers is None else as_array("carriers", carriers)
    _check_responses(estimate.shape, truth.shape, carriers)
    if carriers is not None:
        return estimate * best_alignment(estimate * np.conj(truth), carriers)[1]
    overlap = np.sum(estimate * np.conj(truth), axis=-1, keepdims=True)
    aligned: ComplexArray = estimate * np.exp(-1j * np.angle(overlap))
    return aligned


def _check_responses(
    ours: tuple[int, ...], theirs: tuple[int, ...], carriers: ArrayLike | None
) -> None:
    shapes = f"the estimate has shape {ours} and the truth {theirs}"
    if not (ours and theirs and ours[-1]):
        raise InputError(f"{shapes}, but the last axis of each must hold its subcarriers")
    if ours[-1] != theirs[-1]:
        raise InputError(f"the estimate has {ours[-1]} subcarriers and the truth {theirs[-1]}")
    try:
        np.broadcast_shapes(ours, theirs)
    except ValueError:
        raise InputError(f"{shapes}: give one truth for all rows, or one for each") from None
    if carriers is not None and np.shape(carriers) != ours[-1:]:
        raise InputError(
            f"carriers has shape {np.shape(carriers)}, but must number the {ours[-1]} subcarriers"
        )


def response_error(
    estimate: ComplexArray, truth: ComplexArray, carriers: ArrayLike | None = None
) -> RealArray:
    """Mean over the last axis of |Ĥ - H|², after `align_response`.

    With every subcarrier in use this is the summed squared tap error, by Parseval's theorem.

    >>> import numpy as np
    >>> from testbed import phy
    >>> truth = np.fft.fft([1, 0.5], 64)
    >>> round(float(phy.response_error(1.1j * truth, truth)), 6)  # only the 10% counts
    0.0125
    """
    difference = align_response(estimate, truth, carriers) - truth
    return np.asarray(np.mean(np.abs(difference) ** 2, axis=-1))


def response_delay(
    response: ComplexArray, later: ComplexArray, carriers: IntArray, size: int
) -> RealArray:
    """The samples by which `later` [..., K] lags `response`, within ±`size` / 2."""
    return best_alignment(response * np.conj(later), carriers)[0] * (-size / (2 * np.pi))
