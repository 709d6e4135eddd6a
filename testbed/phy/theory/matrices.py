"""The paper's matrices, written out densely. The DFT F is unitary."""

from functools import lru_cache

import numpy as np

from testbed.phy.arrays import ComplexArray, RealArray
from testbed.phy.theory.model import Model


def ramp(cfo: RealArray | float, carriers: int) -> RealArray:
    """The phase 2π φ n / N that a CFO of φ subcarrier spacings adds to one symbol, [..., N] rad."""
    return np.multiply.outer(cfo, 2 * np.pi * np.arange(carriers) / carriers)


def training_matrix(s: ComplexArray, taps: int) -> ComplexArray:
    """Fᴴ Λ(s) F_L, [N, taps]: column l is the time symbol delayed cyclically by l samples."""
    x = np.fft.ifft(s, norm="ortho")
    return x[np.arange(len(s))[:, None] - np.arange(taps)]


def convolution_matrix(response: ComplexArray, columns: int) -> ComplexArray:
    """G̃ or H̃ of (19), [len(response) + columns - 1, columns]: times x it gives response * x."""
    padded = np.concatenate([response, np.zeros(columns - 1)])
    return np.asarray(padded[np.arange(len(padded))[:, None] - np.arange(columns)])


def noise_covariance(g: ComplexArray, model: Model, carriers: int) -> ComplexArray:
    """R = α² σ_R² G Gᴴ + σ_D² I, [N, N]: the two-hop noise once the phase track is removed.

    R is Toeplitz, and its lag k is the autocorrelation of g at k.
    """
    forwarded = model.forwarded(g, carriers)
    lags = np.zeros(2 * carriers, dtype=np.complex128)
    lags[np.arange(1 - len(g), len(g))] = np.correlate(forwarded, forwarded, "full")
    lags *= model.gain**2 * model.relay_noise
    lags[0] += model.noise
    n = np.arange(carriers)
    return lags[n[:, None] - n]


def wiener_covariance(carriers: int, phase_noise: float) -> RealArray:
    """Ψ of (8), [N, N]: σ²_Δ min(m, n), counting from 1."""
    n = np.arange(1.0, carriers + 1)
    return np.asarray(phase_noise * np.minimum.outer(n, n))


def phase_basis(carriers: int, terms: int, phase_noise: float) -> RealArray:
    """Π of EQU-10-3, [N, min(M, N)]: θ = Π η with η ~ N(0, I), from Ψ's largest eigenvalues."""
    basis: RealArray = np.sqrt(phase_noise) * _unit_basis(carriers)[:, :terms]
    return basis


@lru_cache(maxsize=4)
def _unit_basis(carriers: int) -> RealArray:
    values, vectors = np.linalg.eigh(wiener_covariance(carriers, 1.0))
    basis: RealArray = (vectors * np.sqrt(values))[:, ::-1]
    return basis
