"""The paper's training estimator, Algorithm 1.

x = Fᴴ s is a training symbol in time, so that `delayed(x, ones)` is the paper's Fᴴ Λ(s) F_L.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from testbed.phy.arrays import ComplexArray, RealArray
from testbed.phy.receivers.paper import _refinement
from testbed.phy.receivers.paper._algebra import (
    cholesky,
    delayed,
    energy,
    inner,
    log_det,
    orthonormal,
    overlap,
    parts,
    product,
    real_normal,
    residual,
    ridge,
    scaled,
    shifted,
    solve,
    turned,
    whiten,
)
from testbed.phy.receivers.paper._compile import compiled, compiled_as, step
from testbed.phy.receivers.paper._refinement import new_solver
from testbed.phy.receivers.paper._search import search
from testbed.phy.theory.matrices import phase_basis
from testbed.phy.theory.model import Estimate, Model

TERMS = 32  # the paper's M
TOLERANCE = 1e-2  # the paper's ε, for which it gives no value; in nats of the objective
MAX_ITERATIONS = 200


class _Variances(NamedTuple):
    forwarded: float  # α² σ_R²
    noise: float  # σ_D²
    phase_noise: float  # σ²_Δ


def estimate_paper(
    y_source: ComplexArray,
    y_relay: ComplexArray | None,
    s_source: ComplexArray,
    s_relay: ComplexArray,
    model: Model,
    terms: int = TERMS,
) -> Estimate:
    """The result of Algorithm 1 with an M = `terms` phase basis. All arrays have shape [N]."""
    return algorithm_1(y_source, y_relay, s_source, s_relay, model, terms)[0]


def algorithm_1(
    y_source: ComplexArray,
    y_relay: ComplexArray | None,
    s_source: ComplexArray,
    s_relay: ComplexArray,
    model: Model,
    terms: int = TERMS,
) -> tuple[Estimate, RealArray]:
    """The estimate, and the objective (15) at the start and after each iteration.

    With no `y_relay` the hops are one channel, which (12) and (13) fit as h with no iteration.
    """
    n = len(s_source)
    x_source, x_relay = np.fft.ifft([model.gain * s_source, s_relay], norm="ortho")
    one_hop = (y_source, x_source) if y_relay is None else (y_relay, x_relay)
    h, g, phase, relay_phase, cfo, relay_cfo, objectives = _estimate(
        np.array([y_source, x_source, *one_hop], np.complex128),
        y_relay is not None,
        np.ones(model.h_taps, np.complex128),
        model.forwarded(np.ones(model.g_taps, np.complex128), n),
        phase_basis(n, terms if model.phase_noise else 0, model.phase_noise).T.copy(),
        _Variances(
            *map(float, (model.gain**2 * model.relay_noise, model.noise, model.phase_noise))
        ),
    )
    if y_relay is None:
        return Estimate(h, np.eye(model.g_taps, dtype=complex)[0], phase, cfo=cfo), objectives
    return Estimate(h, g, phase, relay_phase, cfo, relay_cfo, len(objectives) - 1), objectives


@compiled
def _estimate(
    symbols: ComplexArray,
    two_hops: bool,
    h_ones: ComplexArray,
    turn: ComplexArray,
    basis_rows: RealArray,
    variances: _Variances,
) -> tuple[ComplexArray, ComplexArray, RealArray, RealArray, float, float, RealArray]:
    """`turn` is what `Model.forwarded` multiplies g by, and `basis_rows` is Πᵀ, [M, N]."""
    y, x, y_relay, x_relay = symbols[0], symbols[1], symbols[2], symbols[3]
    basis, (terms, n) = basis_rows.copy().T, basis_rows.shape
    ramp = 2 * np.pi / n * np.arange(n)  # the phase that a CFO of one spacing adds
    g_ones, objectives = np.ones_like(turn), np.empty(MAX_ITERATIONS + 1)

    # (12) and (13), then g by least squares
    relay = delayed(x_relay, g_ones if two_hops else h_ones)
    relay_cfo, theta = _one_hop_map(y_relay, relay, basis, variances)
    relay_phase = relay_cfo * ramp + theta
    y_relay = turned(y_relay, -relay_phase)
    g = _least_squares(relay, y_relay)
    if not two_hops:
        return g, g, relay_phase, relay_phase, relay_cfo, relay_cfo, objectives[:0]
    relay_normal, relay_right = inner(relay, relay), inner(relay, y_relay)

    # (28): the maximum-likelihood CFO and h with phase noise ignored
    band = _noise_band(g * turn, n, variances)
    factor = cholesky(band)
    x_by_g, x_by_h = delayed(x, turn), delayed(x, h_ones)
    d = delayed(product(x_by_g, g), h_ones)  # the paper's D, less Λ
    white = whiten(factor, d)
    q = orthonormal(white, ridge(inner(white, white)))
    cfo = search(_source_cost, (y, factor, q))
    h = _least_squares(white, whiten(factor, shifted(y, -cfo)))

    # (29): Σ = Ω + Ω ⊙ Ψ + σ_D² I, where Ω is R's forwarded part turned by the CFO
    for lag in range(len(band)):
        for i in range(n):
            omega = band[lag, i] - (variances.noise if lag == 0 else 0.0)
            band[lag, i] += omega * variances.phase_noise * (i + 1)
    first_factor = cholesky(band) if terms else factor

    eta, theta, iteration = np.zeros(terms), np.zeros(n), 0
    clean, prior, solver = product(d, h), np.full(terms, 0.5), new_solver(terms)
    while True:
        # (15)
        back = turned(y, -(cfo * ramp + theta))
        objective = log_det(factor) + energy(whiten(factor, back - clean)) + energy(eta) / 2
        objective += energy(y_relay - product(relay, g)) / variances.noise
        objectives[iteration] = objective
        settled = iteration > 0 and abs(objective - objectives[iteration - 1]) <= TOLERANCE
        if settled or iteration == MAX_ITERATIONS:
            return (
                h,
                g,
                cfo * ramp + theta,
                relay_phase,
                cfo,
                relay_cfo,
                objectives[: iteration + 1],
            )

        # (17)
        if terms:
            sigma = factor if iteration else first_factor
            phase_terms(back, turned(clean, -theta), sigma, basis, prior, eta, solver)
            theta = product(basis, eta)
            back = turned(y, -(cfo * ramp + theta))

        # (21): g = (Cᴴ Σ⁻¹ C)⁻¹ Cᴴ Σ⁻¹ y, over both symbols
        c = whiten(factor, delayed(product(x_by_h, h), turn))
        normal: ComplexArray = inner(c, c) + relay_normal / variances.noise
        right: ComplexArray = inner(c, whiten(factor, back)) + relay_right / variances.noise
        g = solve(normal, ridge(normal), right)
        factor = cholesky(_noise_band(g * turn, n, variances))

        # (23): h = (Dᴴ Σ⁻¹ D)⁻¹ Dᴴ Σ⁻¹ y
        d = delayed(product(x_by_g, g), h_ones)
        h = _least_squares(whiten(factor, d), whiten(factor, back))

        # (27): one Gauss-Newton step in the CFO
        clean = product(d, h)
        slope = whiten(factor, 1j * ramp * clean)
        cfo += overlap(whiten(factor, back - clean), slope) / energy(slope)
        iteration += 1


@compiled_as(_refinement.phase_terms)
def phase_terms(
    y: ComplexArray,
    mean: ComplexArray,
    factor: ComplexArray,
    basis: RealArray,
    prior: RealArray,
    eta: RealArray,
    solver: RealArray,
) -> None:
    """(17) and (48): η = [Re(Bᴴ Σ⁻¹ B) + I/2]⁻¹ Re(Bᴴ Σ⁻¹ (y - μ)), with B = j Diag(μ) Π.

    `mean` is the signal μ with no phase noise. Both it and `y` are turned back by the Λ of
    Σ = Λ R Λᴴ, and `factor` is R's. `prior` is the diagonal of I/2.

    It fills `eta`. The compiled form is quicker if that holds a good guess, and if `solver` is as
    the call for a like μ left it.
    """
    b = whiten(factor, scaled(1j * mean, basis + 0j))
    eta[:] = solve(inner(b, b).real, prior, inner(b, whiten(factor, y - mean)).real)


_OneHop: TypeAlias = tuple[ComplexArray, ComplexArray, ComplexArray, float]


@step
def _one_hop_map(
    y: ComplexArray, training: ComplexArray, basis: RealArray, variances: _Variances
) -> tuple[float, RealArray]:
    """(12) and (13): the MAP CFO and phase noise of one symbol through an unknown channel.

    The paper's Λ A Aᴴ Λᴴ / P_T is K = Uᴴ (I - Q Qᴴ) U. U is y less the CFO, as a diagonal, and Q
    spans all that the taps can make of the training, so this holds for empty subcarriers too.
    Re K = |U|² - V Vᵀ, where V is the real and imaginary parts of Uᴴ Q.
    """
    n, terms = basis.shape
    q = orthonormal(training, ridge(inner(training, training)))
    # σ²_Δ (|U|² + σ_D²/2 Ψ⁻¹) is tridiagonal, and the same at every CFO.
    band = np.full((2, n), -variances.noise / 2 + 0j)
    for i in range(n):
        steps = 2 if i < n - 1 else 1
        band[0, i] = (
            variances.phase_noise * (y[i] * y[i].conjugate()).real + steps * variances.noise / 2
        )
    cfo = search(_one_hop_cost, (y, q, cholesky(band), variances.phase_noise))
    if not terms:
        return cfo, np.zeros(n)

    # (13): η = [Πᵀ Re K Π + σ_D²/2 I]⁻¹ Πᵀ Im K 1
    u = shifted(y, -cfo)
    along = inner(parts(scaled(u.conj(), q)), basis)
    normal = real_normal(cholesky(np.ones((1, n), np.complex128)), u, basis) - inner(along, along)
    right = inner(basis, _pull(u, q))
    return cfo, product(basis, solve(normal, np.full(terms, variances.noise / 2), right))


@step
def _one_hop_cost(cfo: float, given: _OneHop) -> float:
    """(12): 1ᵀ Re K 1 - pᵀ (Re K + σ_D²/2 Ψ⁻¹)⁻¹ p with p = Im K 1, by Woodbury's identity."""
    y, q, factor, phase_noise = given
    u = shifted(y, -cfo)
    cost = energy(u) - energy(inner(q, u))
    if phase_noise:
        v = parts(whiten(factor, scaled(u.conj(), q)))  # the factor is real
        pull = whiten(factor, _pull(u, q) + 0j).real.copy()
        right = inner(v, pull)
        within = solve(-inner(v, v).T, np.full(len(right), 1 / phase_noise), right)
        cost -= phase_noise * (energy(pull) + overlap(right, within))
    return cost


@step
def _pull(u: ComplexArray, q: ComplexArray) -> RealArray:
    """Im K 1."""
    left = residual(q, u)
    return u.real * left.imag - u.imag * left.real


@step
def _source_cost(cfo: float, given: tuple[ComplexArray, ComplexArray, ComplexArray]) -> float:
    """(28): what the best h leaves of y at this CFO. Q spans the whitened D."""
    y, factor, q = given
    return energy(residual(q, whiten(factor, shifted(y, -cfo))))


@step
def _noise_band(g: ComplexArray, n: int, variances: _Variances) -> ComplexArray:
    """The lower diagonals of the Toeplitz R = α² σ_R² G Gᴴ + σ_D² I, [len(g), N]."""
    band = np.empty((len(g), n), np.complex128)
    for lag in range(len(g)):
        value = variances.forwarded * np.vdot(g[: len(g) - lag], g[lag:])
        band[lag] = value + (variances.noise if lag == 0 else 0.0)
    return band


@step
def _least_squares(a: ComplexArray, y: ComplexArray) -> ComplexArray:
    """(Aᴴ A)⁻¹ Aᴴ y."""
    normal = inner(a, a)
    return solve(normal, ridge(normal), inner(a, y))
