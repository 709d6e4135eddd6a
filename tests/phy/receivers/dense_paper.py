"""The paper's Algorithms 1 and 2 with every matrix written out, to hold the fast code to."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from testbed.phy import Estimate, Link, Model, PacketEstimate, PacketSamples
from testbed.phy.arrays import ComplexArray, RealArray
from testbed.phy.theory.matrices import convolution_matrix, ramp, training_matrix, wiener_covariance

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


def noise_covariance(g: ComplexArray, model: Model, n: int) -> ComplexArray:
    """R = α² σ_R² G Gᴴ + σ_D² I."""
    mixing = convolution_matrix(model.forwarded(g, n)[::-1], n).T
    return model.gain**2 * model.relay_noise * mixing @ mixing.conj().T + model.noise * np.eye(n)


def phase_basis(n: int, terms: int, phase_noise: float) -> RealArray:
    """Π of (9)."""
    values, vectors = np.linalg.eigh(wiener_covariance(n, 1.0))
    return (vectors * np.sqrt(phase_noise * values))[:, ::-1][:, :terms]


def equalise(y: ComplexArray, response: ComplexArray, link: Link) -> ComplexArray:
    """Zero forcing on each data subcarrier, [symbols, data subcarriers]."""
    spectrum = np.fft.fft(y, norm="ortho")[:, link.data_carriers]
    return spectrum * inverse_response(response, link)


def inverse_response(response: ComplexArray, link: Link) -> ComplexArray:
    """1 / `response` on the data subcarriers, and 0 in an exact null."""
    on_data = response[link.data_carriers]
    inverse: ComplexArray = 1 / np.where(on_data == 0, np.inf, on_data)
    return inverse


def carrier_noise(covariance: ComplexArray) -> RealArray:
    """The diagonal of F R Fᴴ, [N]."""
    return np.diag(np.fft.ifft(np.fft.fft(covariance, axis=0), axis=1)).real


def remove_common_phase(
    y: ComplexArray, response: ComplexArray, noise: RealArray, link: Link
) -> ComplexArray:
    """`y` with each symbol turned back by the phase that its pilots show. `noise` is [N]."""
    comb = link.pilot_carriers
    expected = link.known[-link.data_symbols :, comb] * response[comb]
    overlap = np.fft.fft(y, norm="ortho")[:, comb] * expected.conj() / noise[comb]
    turned: ComplexArray = y * np.exp(-1j * np.angle(overlap.sum(axis=1, keepdims=True)))
    return turned


def algorithm_2(
    y: ComplexArray, response: ComplexArray, covariance: ComplexArray, basis: RealArray, link: Link
) -> ComplexArray:
    """Alternate (48) and (49) on each symbol. Returns unsliced data [symbols, data subcarriers].

    `covariance` is R [N, N] and `basis` is Π [N, M]. Since Σ⁻¹ = Λ R⁻¹ Λᴴ, each product with Σ⁻¹
    turns its factors back by θ and uses R⁻¹. The paper starts every symbol at zero phase. In a
    running packet it does not, so Π gains a constant column with no prior.
    """
    n = link.carriers
    basis = np.column_stack([basis, np.ones(n)])
    prior = np.diag([0.5] * (basis.shape[1] - 1) + [0.0])
    white = np.linalg.inv(covariance)
    pilots = np.fft.ifft(np.nan_to_num(link.known[-link.data_symbols :]) * response, norm="ortho")

    # (49) is solved for response × s_D, which keeps faded subcarriers out of the inverse.
    t_data = np.fft.ifft(np.eye(n), norm="ortho")[:, link.data_carriers]
    fit = np.linalg.solve(t_data.conj().T @ white @ t_data, t_data.conj().T @ white)

    theta = np.zeros(y.shape)
    faded = (y - pilots) @ fit.T
    previous = np.full(len(y), np.inf)
    rows = np.arange(len(y))  # the symbols that have not settled
    for _ in range(50):
        # (48): η = [Re(Mᴴ Σ⁻¹ M) + I/2]⁻¹ Re(Mᴴ Σ⁻¹ (y - μ)), with M = j Diag(μ) Π
        mean = pilots[rows] + faded[rows] @ t_data.T
        back = np.exp(-1j * theta[rows])
        m = (1j * back * mean)[:, None, :] * basis.T  # Mᵀ, [rows, M + 1, N]
        weighted = (m.conj().reshape(-1, n) @ white).reshape(m.shape)
        normal = (weighted @ m.swapaxes(1, 2)).real + prior
        normal[:, -1, -1] += np.finfo(float).eps  # a silent symbol has no common phase
        eta = np.linalg.solve(normal, (weighted @ (back * (y[rows] - mean))[..., None]).real)[
            ..., 0
        ]
        theta[rows] = eta @ basis.T

        # (49): s_D = (T_Dᴴ Σ⁻¹ T_D)⁻¹ T_Dᴴ Σ⁻¹ (y - T_P s_P)
        rest = np.exp(-1j * theta[rows]) * y[rows] - pilots[rows]
        faded[rows] = rest @ fit.T

        # (47), less log det Σ, which no phase changes
        residual = rest - faded[rows] @ t_data.T
        objective = np.sum((residual.conj() @ white) * residual, axis=1).real
        objective += np.sum((eta @ prior) * eta, axis=1)
        moving = np.abs(objective - previous[rows]) > TOLERANCE
        previous[rows] = objective
        rows = rows[moving]
        if not len(rows):
            break
    symbols: ComplexArray = faded * inverse_response(response, link)
    return symbols


def paper(packet: PacketSamples, link: Link) -> PacketEstimate:
    """Algorithm 1 on the training pair, then Algorithm 2 on each data symbol."""
    trained = _Trained(packet, packet.model, link)
    y = remove_common_phase(trained.y, trained.response, trained.noise, link)
    return trained.answer(algorithm_2(y, trained.response, trained.covariance, trained.basis, link))


def conventional(packet: PacketSamples, link: Link) -> PacketEstimate:
    """Train as if there were no phase noise, then take one phase a symbol from the pilots."""
    trained = _Trained(packet, replace(packet.model, phase_noise=0.0), link)
    y = remove_common_phase(trained.y, trained.response, trained.noise, link)
    return trained.answer(equalise(y, trained.response, link))


def ignore(packet: PacketSamples, link: Link) -> PacketEstimate:
    """Train as if there were no phase noise, then remove the CFO alone."""
    trained = _Trained(packet, replace(packet.model, phase_noise=0.0), link)
    return trained.answer(equalise(trained.y, trained.response, link))


class _Trained:
    """What a packet's training pair gives the detectors."""

    def __init__(self, packet: PacketSamples, model: Model, link: Link) -> None:
        n, self._link = link.carriers, link
        self.basis = phase_basis(n, TERMS, model.phase_noise)
        if packet.y_relay is None:
            estimate = _estimate_combined(packet.y_source, packet.s_source, model, self.basis)
        else:
            estimate = estimate_paper(
                packet.y_source, packet.y_relay, packet.s_source, packet.s_relay, model
            )
        self.estimate = estimate
        self.response = packet.delay * np.fft.fft(model.combined(estimate.h, estimate.g, n), n)
        self.covariance = noise_covariance(estimate.g, model, n)
        self.noise = carrier_noise(self.covariance)
        times = packet.data_offsets[:, None] + np.arange(n)
        self.y = packet.y_data * np.exp(-2j * np.pi * (estimate.cfo or 0.0) * times / n)
        """The data symbols, less the estimated CFO."""

    def answer(self, symbols: ComplexArray) -> PacketEstimate:
        power = np.maximum(np.abs(self.response) ** 2, 1e-12 * self.noise)
        return PacketEstimate(
            symbols, self.estimate, (self.noise / power)[self._link.data_carriers]
        )


def _estimate_combined(
    y: ComplexArray, s: ComplexArray, model: Model, basis: RealArray
) -> Estimate:
    """With no relay training the hops are one channel, and the one-hop estimator fits it as h."""
    cfo, phase = one_hop_map(y, s, model.h_taps, model, basis)
    training = model.gain * training_matrix(s, model.h_taps)
    h = solve(training.conj().T @ training, training.conj().T @ (np.exp(-1j * phase) * y))
    return Estimate(h, np.eye(model.g_taps, dtype=np.complex128)[0], phase, cfo=cfo)
