"""Hybrid Cramér-Rao lower bounds for one training pair.

The information matrix is (B.1) plus the Wiener prior. It does not depend on the phases, so it is
built with both tracks at zero and needs no expectation over them.
"""

import math
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from testbed.errors import InputError
from testbed.phy.arrays import BoolArray, ComplexArray, IntArray, RealArray, as_array
from testbed.phy.theory.matrices import (
    convolution_matrix,
    noise_covariance,
    noise_precision,
    ramp,
    training_matrix,
)
from testbed.phy.theory.metrics import response_matrix, used_carriers
from testbed.phy.theory.model import Model, SquaredErrors, as_training, as_vector

__all__ = ["hcrlb", "response_bound"]

KINDS = ("tight", "paper")
_ROUNDING = 1e-12


class _Covariance(NamedTuple):
    """Blocks of the inverse information matrix. Taps are ordered [real parts, imaginary parts]."""

    h: RealArray
    g: RealArray
    phase: float  # summed variance of δ - δ₀


class _Information(NamedTuple):
    """The information on the taps once the phases are eliminated, and what those bring to (36)."""

    taps: RealArray
    phase: float  # summed variance of δ - δ₀ if the taps were known
    leverage: RealArray  # [N, taps]: how an error in the taps moves δ - δ₀


def hcrlb(
    h: ArrayLike,
    g: ArrayLike,
    s_source: ArrayLike,
    s_relay: ArrayLike,
    model: Model,
    kind: str = "tight",
) -> SquaredErrors:
    """Bounds on the summed squared errors (35) and (36), for the true taps `h` and `g`.

    `paper` is the bound as printed: each first tap is real, so its phase is known.
    `tight` takes both hops as complex and unknown, and carries the bound through the alignment on
    tap 0 that (35) applies. It is infinite for a hop whose first tap is zero.

    >>> import numpy as np
    >>> from testbed import phy
    >>> h, g, model = np.array([0.8, 0.6]), np.array([0.6, 0.8j]), phy.Model(h_taps=2, g_taps=2)
    >>> training = 10 * phy.Link.preset("paper").source_training  # 20 dB over the noise
    >>> f"{phy.hcrlb(h, g, training, training, model).g:.1e}"
    '2.7e-04'
    """
    if kind not in KINDS:
        raise InputError(f"kind is {kind!r}, but must be one of {', '.join(KINDS)}")
    return both_kinds(h, g, s_source, s_relay, model)[KINDS.index(kind)]


def both_kinds(
    h: ArrayLike, g: ArrayLike, s_source: ArrayLike, s_relay: ArrayLike, model: Model
) -> tuple[SquaredErrors, SquaredErrors]:
    """`hcrlb` of kind `tight` and of kind `paper`, which share nearly all their work."""
    h, g, s_source, s_relay = _checked(h, g, s_source, s_relay, model)
    h, g = h * np.exp(-1j * np.angle(h[0])), g * np.exp(-1j * np.angle(g[0]))
    information = _information(h, g, s_source, s_relay, model, model.phase_noise)
    tight, paper = _covariance(information, model), _with_real_first_taps(information, h, g, model)
    return (
        SquaredErrors(_on_first_tap(h, tight.h), _on_first_tap(g, tight.g), tight.phase),
        SquaredErrors(float(np.trace(paper.h)), float(np.trace(paper.g)), paper.phase),
    )


def response_bound(
    h: ArrayLike,
    g: ArrayLike,
    s_source: ArrayLike,
    s_relay: ArrayLike,
    model: Model,
    delay: bool = False,
    h_carriers: ArrayLike | None = None,
) -> SquaredErrors:
    """The tight bound on `response_error` over the subcarriers that each training symbol uses.

    Each hop is aligned on its best common phase and, with `delay`, on its best delay too. This
    stays finite where empty subcarriers leave the taps themselves undetermined. The phase bound is
    that of (36). Given `h_carriers`, signed subcarrier numbers, h is scored on those alone.

    >>> import numpy as np
    >>> from testbed import phy
    >>> h, g, model = np.array([0.8, 0.6]), np.array([0.6, 0.8j]), phy.Model(h_taps=2, g_taps=2)
    >>> training = 10 * phy.Link().source_training  # with empty guard subcarriers
    >>> f"{phy.response_bound(h, g, training, training, model).g:.1e}"
    '2.2e-04'
    """
    h, g, s_source, s_relay = _checked(h, g, s_source, s_relay, model)
    information = _information(h, g, s_source, s_relay, model, model.phase_noise)
    covariance = _covariance(information, model)
    chosen = used_carriers(s_source) if h_carriers is None else h_carriers
    scored = as_array("h_carriers", chosen, np.int64)
    return SquaredErrors(
        _on_response(h, covariance.h, scored, len(s_source), delay),
        _on_response(g, covariance.g, used_carriers(s_relay), len(s_relay), delay),
        covariance.phase,
    )


def window_bounds(
    h: ComplexArray,
    g: ComplexArray,
    s_source: ComplexArray,
    s_relay: ComplexArray,
    model: Model,
    h_carriers: IntArray,
    fitted: BoolArray,
    relay_phase_noise: float,
) -> RealArray:
    """`response_bound` with `delay`, for estimates that each fit only some of the taps.

    `fitted` [estimates, h_taps + g_taps] marks those, and the others count as known. Returns the
    bounds on h, g and the phase, [estimates, 3], at little more than the cost of one. The relay's
    symbol has a phase-noise level of its own: it meets only the second hop's oscillators.
    """
    h, g, s_source, s_relay = _checked(h, g, s_source, s_relay, model)
    information = _information(h, g, s_source, s_relay, model, relay_phase_noise)
    kinds = {row.tobytes(): row for row in fitted}  # many estimates fit the same taps
    kind = [list(kinds).index(row.tobytes()) for row in fitted]
    in_h, in_g = np.split(np.array(list(kinds.values())), [len(h)], axis=1)
    free = np.hstack([in_h, in_h, in_g, in_g])
    scale = free / np.sqrt(np.abs(np.diag(information.taps)))
    scale = scale[:, :, None] * scale[:, None]
    # The ridge does for unseen directions what `_inverse` does, and keeps known taps apart.
    ridge = np.eye(free.shape[1]) * np.where(free, _ROUNDING, 1.0)[:, None]
    taps = np.linalg.inv(information.taps * scale + ridge) * scale

    by_h = _response_jacobian(h, h_carriers, len(s_source), delay=True)
    by_g = _response_jacobian(g, used_carriers(s_relay), len(s_relay), delay=True)
    of_h, of_g = slice(2 * len(h)), slice(2 * len(h), None)
    parts = (by_h, taps[:, of_h, of_h]), (by_g, taps[:, of_g, of_g]), (information.leverage, taps)
    bounds = np.column_stack([np.sum(c * (j.T @ j), axis=(1, 2)) for j, c in parts])
    return np.asarray(bounds[kind] + np.array([0, 0, information.phase]))


def _checked(
    h: ArrayLike, g: ArrayLike, s_source: ArrayLike, s_relay: ArrayLike, model: Model
) -> tuple[ComplexArray, ComplexArray, ComplexArray, ComplexArray]:
    h, g = as_vector("h", h, model.h_taps), as_vector("g", g, model.g_taps)
    for name, taps in (("h", h), ("g", g)):
        if not taps.any():
            raise InputError(f"{name} is all zeros: a hop that carries nothing has no bound")
    return h, g, *as_training(s_source, s_relay, model)


def _on_first_tap(taps: ComplexArray, covariance: RealArray) -> float:
    """tr(J C Jᵀ) for the map x -> x exp(-j∠x₀), whose differential is dx - j x Im(dx₀) / x₀."""
    if taps[0] == 0:
        return math.inf
    jacobian = np.eye(2 * len(taps))
    jacobian[:, len(taps)] -= _stack(1j * taps) / taps[0].real
    return float(np.sum((jacobian @ covariance) * jacobian))


def _on_response(
    taps: ComplexArray, covariance: RealArray, k: IntArray, size: int, delay: bool
) -> float:
    """tr(J C Jᵀ), with the J of `_response_jacobian`."""
    jacobian = _response_jacobian(taps, k, size, delay)
    return float(np.sum((jacobian @ covariance) * jacobian))


def _response_jacobian(taps: ComplexArray, k: IntArray, size: int, delay: bool) -> RealArray:
    """Maps taps to responses over √K, and projects out j H and perhaps j k H."""
    transform = response_matrix(k, size, len(taps))
    turn = 1j * (transform @ taps)
    removed = np.linalg.qr(_stack(np.column_stack([turn, k * turn] if delay else [turn])))[0]
    jacobian = _stack(_by_parts(transform))
    return np.asarray((jacobian - removed @ (removed.T @ jacobian)) / math.sqrt(len(k)))


def _covariance(information: _Information, model: Model) -> _Covariance:
    """Finish inverting the information matrix by blocks."""
    taps = _inverse(information.taps)
    of_h, of_g = slice(2 * model.h_taps), slice(2 * model.h_taps, None)
    phase = information.phase + np.sum((information.leverage @ taps) * information.leverage)
    return _Covariance(taps[of_h, of_h], taps[of_g, of_g], float(phase))


def _with_real_first_taps(
    information: _Information, h: ComplexArray, g: ComplexArray, model: Model
) -> _Covariance:
    """The same with the paper's unknowns, which have no Im h₀ or Im g₀.

    Each track's first Wiener step takes the place of one. The source's acts as a turn of h does,
    and the relay's as a turn of g that h undoes.
    """
    turn_h, turn_g = (math.sqrt(model.phase_noise) * _stack(1j * taps) for taps in (h, g))
    first = [len(h), 2 * len(h) + len(g)]
    change = np.eye(len(information.taps))
    change[:, first] = np.transpose([np.append(turn_h, 0 * turn_g), np.append(-turn_h, turn_g)])
    taps = change.T @ information.taps @ change
    taps[first, first] += 1  # the steps' prior
    both = _covariance(_Information(taps, information.phase, information.leverage @ change), model)
    both.h[len(h)] = both.h[:, len(h)] = both.g[len(g)] = both.g[:, len(g)] = 0
    return both


def _information(
    h: ComplexArray,
    g: ComplexArray,
    s_source: ComplexArray,
    s_relay: ComplexArray,
    model: Model,
    relay_phase_noise: float,
) -> _Information:
    """Eliminate each symbol's phases from the information matrix.

    Common phase moves freely between the taps and the tracks. Here each track starts at zero,
    which changes nothing that is scored after alignment.
    """
    n = len(s_source)
    of_g = slice(2 * model.h_taps, None)
    track, prior = _track_matrix(n, model.phase_noise), np.diag(np.arange(n) > 0)

    phase_phase, phase_taps, taps_taps = _source_information(h, g, s_source, model)
    own_inverse = np.linalg.inv(track.T @ phase_phase @ track + prior)
    cross = track.T @ phase_taps
    leverage = own_inverse @ cross
    information = taps_taps - cross.T @ leverage

    relay_track = _track_matrix(n, relay_phase_noise)
    by_sample, phase_taps, taps_taps = _relay_information(g, s_relay, model)
    own, cross = (relay_track.T * by_sample) @ relay_track + prior, relay_track.T @ phase_taps
    information[of_g, of_g] += taps_taps - cross.T @ np.linalg.solve(own, cross)

    return _Information(information, float(np.vdot(track @ own_inverse, track)), track @ leverage)


def _track_matrix(n: int, phase_noise: float) -> RealArray:
    """The T [N, N] of δ = T (φ, η), where δ_n = 2π φ n / N + σ_Δ Σ_{0 < k ≤ n} η_k.

    The prior is then η ~ N(0, I). Unlike Ψ⁻¹, that holds with no phase noise too.
    """
    track = math.sqrt(phase_noise) * np.tri(n)
    track[:, 0] = ramp(1.0, n)
    return track


def _source_information(
    h: ComplexArray, g: ComplexArray, s: ComplexArray, model: Model
) -> tuple[RealArray, RealArray, RealArray]:
    """(B.1) for the two-hop symbol: blocks (δ, δ), (δ, taps) and (taps, taps), with h before g.

    2 Re(∂μᴴ R⁻¹ ∂μ) + tr(R⁻¹ ∂R R⁻¹ ∂R), where ∂μ/∂δ_n = j E_n μ, ∂R/∂δ_n = j (E_n R - R E_n)
    and E_n picks sample n.
    """
    n = len(s)
    turn = model.forwarded(np.ones(len(g), dtype=np.complex128), n)
    training = model.gain * training_matrix(s, model.taps)
    by_h = training @ convolution_matrix(g * turn, len(h))
    by_g = training @ convolution_matrix(h, len(g)) * turn
    by_taps = np.hstack([_by_parts(by_h), _by_parts(by_g)])
    by_phase = 1j * (by_h @ h)
    precision = noise_precision(g, model, n)

    weighted = precision @ by_taps
    second_moment = np.outer(by_phase.conj(), by_phase) + noise_covariance(g, model, n).T
    phase_phase = 2 * (precision * second_moment).real - 2 * np.eye(n)
    phase_taps = 2 * (by_phase.conj()[:, None] * weighted).real
    taps_taps = 2 * (by_taps.conj().T @ weighted).real

    # R = Σ r_k Z^k with Z the delay, so g acts through the 2 L_g - 1 lags r_k alone.
    lags = np.arange(1 - len(g), len(g))
    mirrored = convolution_matrix((g * turn)[::-1].conj(), len(g)) * turn  # ∂r/∂g
    by_lags = model.gain**2 * model.relay_noise * _by_parts(mirrored)
    by_lags = by_lags + by_lags[::-1].conj()
    padded = np.hstack([precision, np.zeros((n, len(g)))])
    diagonals = padded[np.arange(n)[:, None], np.arange(n)[:, None] + lags]  # diag(R⁻¹ Z^k)
    # tr(R⁻¹ Z^k R⁻¹ Z^l) is the two-dimensional autocorrelation of R⁻¹ at (-l, k).
    size = 8 * math.ceil((n + len(g)) / 8)
    spectrum = np.fft.fft2(precision, (size, size))
    to_lags = _to_lags(len(g), size)
    traces = to_lags.conj() @ (spectrum * spectrum.conj()) @ to_lags.T
    of_g = slice(2 * len(h), None)
    phase_taps[:, of_g] += 2 * (diagonals @ by_lags).imag
    taps_taps[of_g, of_g] += (by_lags.T @ traces @ by_lags).real
    return phase_phase, phase_taps, taps_taps


@lru_cache(maxsize=32)
def _to_lags(taps: int, size: int) -> ComplexArray:
    """The rows of the inverse DFT for lags 1 - `taps` to `taps` - 1."""
    return np.asarray(np.exp(1j * ramp(np.arange(1.0 - taps, taps), size)) / size)


def _relay_information(
    g: ComplexArray, s: ComplexArray, model: Model
) -> tuple[RealArray, RealArray, RealArray]:
    """(B.1) for the relay's symbol, whose noise is white: (δ, δ)'s diagonal, (δ, g) and (g, g)."""
    training = training_matrix(s, len(g))
    by_taps, by_phase = _by_parts(training), 1j * (training @ g)
    weight = 2 / model.noise
    return (
        weight * np.abs(by_phase) ** 2,
        weight * (by_phase.conj()[:, None] * by_taps).real,
        weight * (by_taps.conj().T @ by_taps).real,
    )


def _inverse(information: RealArray) -> RealArray:
    """Invert, crediting directions that only empty subcarriers see with the rounding error.

    More information only lowers a bound, so the result is still one.
    """
    scale = 1 / np.sqrt(np.abs(np.diag(information)))
    scaled = information * np.outer(scale, scale)
    with suppress(np.linalg.LinAlgError):  # usually there is no such direction, and this is quicker
        root = np.linalg.inv(np.linalg.cholesky(scaled))
        if np.vdot(root, root) * len(scale) < 1 / _ROUNDING:
            return np.asarray((root * scale).T @ (root * scale))
    values, vectors = np.linalg.eigh(scaled)
    vectors = vectors * scale[:, None]
    inverse: RealArray = (vectors / np.maximum(values, _ROUNDING * values[-1])) @ vectors.T
    return inverse


def _by_parts(derivative: ComplexArray) -> ComplexArray:
    """Derivatives by real and imaginary parts, side by side, from the complex derivative."""
    return np.hstack([derivative, 1j * derivative])


def _stack(values: ComplexArray) -> RealArray:
    return np.concatenate([values.real, values.imag])
