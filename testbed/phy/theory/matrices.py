"""The paper's matrices. The DFT F is unitary."""

from functools import lru_cache

import numpy as np

from testbed.phy.arrays import ComplexArray, RealArray
from testbed.phy.theory.model import Model


def ramp(cfo: RealArray | float, carriers: int) -> RealArray:
    """The phase 2π φ n / N that a CFO of φ subcarrier spacings adds to one symbol, [..., N] rad."""
    return np.multiply.outer(cfo, _unit_ramp(carriers))


@lru_cache(maxsize=16)
def _unit_ramp(carriers: int) -> RealArray:
    return 2 * np.pi * np.arange(carriers) / carriers


def training_matrix(s: ComplexArray, taps: int) -> ComplexArray:
    """Fᴴ Λ(s) F_L, [N, taps]: column l is the time symbol delayed cyclically by l samples."""
    x = np.fft.ifft(s, norm="ortho")
    return x[np.arange(len(s))[:, None] - np.arange(taps)]


def convolution_matrix(response: ComplexArray, columns: int) -> ComplexArray:
    """G̃ or H̃ of (19), [len(response) + columns - 1, columns]: times x it gives response * x."""
    padded = np.concatenate([response, np.zeros(columns - 1)])
    return np.asarray(padded[np.arange(len(padded))[:, None] - np.arange(columns)])


def noise_lags(g: ComplexArray, model: Model, carriers: int) -> ComplexArray:
    """The start of R's first column, [len(g)], from the autocorrelation of g. The rest is zero."""
    forwarded = model.forwarded(g, carriers).astype(np.complex128, copy=False)
    lags = np.correlate(forwarded, forwarded, "full")[len(g) - 1 :]
    lags *= model.gain**2 * model.relay_noise
    lags[0] += model.noise
    return lags


def noise_covariance(g: ComplexArray, model: Model, carriers: int) -> ComplexArray:
    """R = α² σ_R² G Gᴴ + σ_D² I, [N, N]: the two-hop noise once the phase track is removed."""
    lags = noise_lags(g, model, carriers)
    both_ways = np.concatenate([lags, np.zeros(2 * (carriers - len(g)) + 1), lags[:0:-1].conj()])
    return _circulant(both_ways, carriers)


def noise_precision(g: ComplexArray, model: Model, carriers: int) -> ComplexArray:
    """R⁻¹, [N, N]. R is a corner of a slightly larger circulant, whose inverse is an FFT."""
    n, size = carriers, carriers + len(g)
    response = np.fft.fft(model.forwarded(g, n), size)
    spectrum = model.gain**2 * model.relay_noise * np.abs(response) ** 2 + model.noise
    whole = _circulant(np.fft.ifft(1 / spectrum), size)
    return np.asarray(whole[:n, :n] - whole[:n, n:] @ np.linalg.solve(whole[n:, n:], whole[n:, :n]))


def _circulant(column: ComplexArray, size: int) -> ComplexArray:
    """The first `size` rows and columns of the circulant with this first column."""
    diagonals = column[np.arange(size - 1, -size, -1)]
    step = diagonals.itemsize
    return np.ndarray((size, size), complex, diagonals, (size - 1) * step, (-step, step)).copy()


def wiener_covariance(carriers: int, phase_noise: float) -> RealArray:
    """Ψ of (8), [N, N]: σ²_Δ min(m, n), counting from 1."""
    n = np.arange(1.0, carriers + 1)
    return np.asarray(phase_noise * np.minimum.outer(n, n))


def phase_basis(carriers: int, terms: int, phase_noise: float) -> RealArray:
    """Π of (9), [N, min(M, N)]: θ = Π η with η ~ N(0, I), from Ψ's largest eigenvalues."""
    basis: RealArray = np.sqrt(phase_noise) * _unit_basis(carriers, min(terms, carriers))
    return basis


@lru_cache(maxsize=16)
def _unit_basis(carriers: int, terms: int) -> RealArray:
    """Ψ⁻¹ is a second difference, so its eigenvectors are sines, with eigenvalues 4 sin²(ω/2)."""
    omega = np.pi * (2 * np.arange(terms) + 1) / (2 * carriers + 1)
    sines = np.sin(np.outer(np.arange(1, carriers + 1), omega))
    return np.asarray(sines / (np.sqrt(2 * carriers + 1) * np.sin(omega / 2)))
