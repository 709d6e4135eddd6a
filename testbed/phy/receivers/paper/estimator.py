"""The paper's training estimator, dense and in the order of its equations."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from testbed.phy.arrays import ComplexArray, RealArray
from testbed.phy.theory.matrices import (
    convolution_matrix,
    noise_covariance,
    phase_basis,
    ramp,
    training_matrix,
    wiener_covariance,
)
from testbed.phy.theory.model import Estimate, Model

TERMS = 32  # the paper's M
TOLERANCE = 1e-2  # the paper's ε, for which it gives no value; in nats of the objective
MAX_ITERATIONS = 200
CFO_GRID = np.linspace(-1.0, 1.0, 17)  # subcarrier spacings


class Iterate(NamedTuple):
    """The state of Algorithm 1 after one iteration, and the value of its objective (15)."""

    estimate: Estimate
    objective: float


def estimate_paper(
    y_source: ComplexArray,
    y_relay: ComplexArray,
    s_source: ComplexArray,
    s_relay: ComplexArray,
    model: Model,
    terms: int = TERMS,
) -> Estimate:
    """The result of Algorithm 1 with an M = `terms` phase basis. All arrays have shape [N]."""
    return deque(algorithm_1(y_source, y_relay, s_source, s_relay, model, terms), 1)[0].estimate


def algorithm_1(
    y_source: ComplexArray,
    y_relay: ComplexArray,
    s_source: ComplexArray,
    s_relay: ComplexArray,
    model: Model,
    terms: int = TERMS,
) -> Iterator[Iterate]:
    """Yield the initialisation and then each iteration, until the objective settles."""
    n = len(s_source)
    basis = phase_basis(n, terms, model.phase_noise)
    source = model.gain * training_matrix(s_source, model.taps)  # α Fᴴ Λ(s) F_L
    turn = model.forwarded(np.ones(model.g_taps, dtype=np.complex128), n)

    relay_cfo, relay_phase = one_hop_map(y_relay, s_relay, model.g_taps, model, basis)
    relay = np.exp(1j * relay_phase)[:, None] * training_matrix(s_relay, model.g_taps)
    g = solve(relay.conj().T @ relay, relay.conj().T @ y_relay)
    cfo, h = _initial_source(y_source, source, g, model)
    eta = np.zeros(basis.shape[1])

    # (29): Σ = Ω + Ω ⊙ Ψ + σ_D² I
    covariance = noise_covariance(g, model, n)
    omega = rotated(covariance - model.noise * np.eye(n), ramp(cfo, n))
    psi = wiener_covariance(n, model.phase_noise)
    precision = np.linalg.inv(omega + omega * psi + model.noise * np.eye(n))
    white = np.linalg.inv(covariance)  # R⁻¹, from which Σ⁻¹ = Λ R⁻¹ Λᴴ

    previous = np.inf
    for iteration in range(MAX_ITERATIONS + 1):
        # (15)
        phase = ramp(cfo, n) + basis @ eta
        clean = source @ np.convolve(h, g * turn)
        residual = np.exp(-1j * phase) * y_source - clean
        objective = float(
            np.linalg.slogdet(covariance)[1]
            + np.vdot(residual, white @ residual).real
            + np.sum(np.abs(y_relay - relay @ g) ** 2) / model.noise
            + eta @ eta / 2
        )
        yield Iterate(Estimate(h, g, phase, relay_phase, cfo, relay_cfo, iteration), objective)
        if abs(objective - previous) <= TOLERANCE:
            return
        previous = objective

        # (17)
        eta = phase_terms(y_source, np.exp(1j * ramp(cfo, n)) * clean, precision, basis)
        phase = ramp(cfo, n) + basis @ eta
        turned = np.exp(1j * phase)[:, None] * source
        precision = rotated(white, phase)

        # (21): g = (Cᴴ Σ⁻¹ C)⁻¹ Cᴴ Σ⁻¹ y, over both symbols
        c = turned @ convolution_matrix(h, model.g_taps) * turn
        weighted = c.conj().T @ precision
        g = solve(
            weighted @ c + relay.conj().T @ relay / model.noise,
            weighted @ y_source + relay.conj().T @ y_relay / model.noise,
        )
        covariance = noise_covariance(g, model, n)
        white = np.linalg.inv(covariance)
        precision = rotated(white, phase)

        # (23): h = (Dᴴ Σ⁻¹ D)⁻¹ Dᴴ Σ⁻¹ y
        d = turned @ convolution_matrix(g * turn, model.h_taps)
        weighted = d.conj().T @ precision
        h = solve(weighted @ d, weighted @ y_source)

        # (27): one Gauss-Newton step in the CFO
        mean = d @ h
        slope = 1j * ramp(1.0, n) * mean
        along = precision @ slope
        cfo += float(np.vdot(y_source - mean, along).real / np.vdot(slope, along).real)
        precision = rotated(white, ramp(cfo, n) + basis @ eta)


def phase_terms(
    y: ComplexArray, mean: ComplexArray, precision: ComplexArray, basis: RealArray
) -> RealArray:
    """(17): η = [Re(Bᴴ Σ⁻¹ B) + I/2]⁻¹ Re(Bᴴ Σ⁻¹ (y - μ)), with B = j Diag(μ) Π.

    `mean` is the signal μ with no phase noise, [N], and `precision` is Σ⁻¹, [N, N].
    """
    b = 1j * mean[:, None] * basis
    weighted = b.conj().T @ precision
    normal = (weighted @ b).real + np.eye(basis.shape[1]) / 2
    return np.linalg.solve(normal, (weighted @ (y - mean)).real)


def one_hop_map(
    y: ComplexArray, s: ComplexArray, taps: int, model: Model, basis: RealArray
) -> tuple[float, RealArray]:
    """(12) and (13): the MAP CFO and phase track of one symbol through an unknown channel.

    The paper's A Aᴴ / P_T is Yᴴ P Y, where P projects away from all that `taps` taps can make of
    the training. Written with P, it holds for empty subcarriers too.
    """
    n = len(y)
    training = training_matrix(s, taps)
    away = np.eye(n) - training @ solve(training.conj().T @ training, training.conj().T)
    gram = y.conj()[:, None] * away * y
    steps = np.eye(n) - np.eye(n, k=-1)
    tridiagonal = steps.T @ steps  # σ²_Δ Ψ⁻¹

    def cost(cfo: float) -> float:
        k = rotated(gram, ramp(cfo, n))
        pull = k.imag.sum(axis=1)
        # Multiplied through by σ²_Δ, so that it holds with no phase noise.
        normal = model.phase_noise * k.real + model.noise / 2 * tridiagonal
        return float(k.real.sum() - model.phase_noise * pull @ np.linalg.solve(normal, pull))

    cfo = _search(cost)
    k = rotated(gram, ramp(cfo, n))
    normal = basis.T @ k.real @ basis + model.noise / 2 * np.eye(basis.shape[1])
    return cfo, ramp(cfo, n) + basis @ np.linalg.solve(normal, basis.T @ k.imag.sum(axis=1))


def _initial_source(
    y: ComplexArray, source: ComplexArray, g: ComplexArray, model: Model
) -> tuple[float, ComplexArray]:
    """(28): the maximum-likelihood CFO and h with phase noise ignored."""
    n = len(y)
    d = source @ convolution_matrix(model.forwarded(g, n), model.h_taps)
    white = np.linalg.inv(noise_covariance(g, model, n))
    fit = solve(d.conj().T @ white @ d, d.conj().T @ white)

    def cost(cfo: float) -> float:
        derotated = np.exp(-1j * ramp(cfo, n)) * y
        residual = derotated - d @ (fit @ derotated)
        return float(np.vdot(residual, white @ residual).real)

    cfo = _search(cost)
    return cfo, fit @ (np.exp(-1j * ramp(cfo, n)) * y)


def _search(cost: Callable[[float], float]) -> float:
    """The paper's exhaustive CFO search: a grid, then Brent's method between its neighbours."""
    best, step = min(CFO_GRID, key=cost), CFO_GRID[1] - CFO_GRID[0]
    return float(minimize_scalar(cost, bounds=(best - step, best + step), method="bounded").x)


def rotated(matrix: ComplexArray, phase: RealArray) -> ComplexArray:
    """Λ M Λᴴ, with Λ = Diag(exp(j phase)). `phase` is [..., N]."""
    turn = np.exp(1j * phase)
    result: ComplexArray = turn[..., :, None] * matrix * turn.conj()[..., None, :]
    return result


def solve(normal: ComplexArray, right: ComplexArray) -> ComplexArray:
    """Solve normal equations, with a ridge that matters only where subcarriers are empty."""
    ridge = 1e-10 * np.trace(normal).real / len(normal) + np.finfo(float).tiny
    return np.linalg.solve(normal + ridge * np.eye(len(normal)), right)
