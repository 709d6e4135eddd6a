"""How the place of each packet's FFT window moves the bound on its phase.

The phase is scored from the window's first sample, so the bound rises where that sample is weak.
"""

import numpy as np
from scipy.linalg import solveh_banded

from testbed.analysis.mse.data_aided import Band
from testbed.analysis.mse.references import Estimates
from testbed.phy.arrays import ComplexArray, RealArray
from testbed.phy.theory.metrics import response_delay
from testbed.phy.theory.model import Model


def window_delays(estimates: Estimates, band: Band) -> RealArray:
    """Samples from each packet's window to the tap 0 of the run's references, [packets]."""
    k = band.carriers
    fitted = np.array([trial.channel[k] for trial in estimates.trials])
    return response_delay(estimates.combined[estimates.typical], fitted, k, band.link.carriers)


def first_sample_shares(
    sources: ComplexArray, h: ComplexArray, g: ComplexArray, model: Model
) -> RealArray:
    """θ₀'s part in Σ var(θ_n - θ₀), for each delayed training symbol of `sources` [packets, N].

        N C₀₀ - 2 Σ C₀ₙ,   C⁻¹ = diag(2 |x|² / σ²) + Ψ⁻¹

    The rest of the bound hardly moves with the window, so one full bound serves a whole run.
    """
    n = sources.shape[1]
    heard = np.fft.ifft(sources * np.fft.fft(model.combined(h, g, n), n), norm="ortho")
    noise = model.noise + model.relay_noise * model.gain**2 * np.sum(np.abs(g) ** 2)
    stiffness = 1 / max(model.phase_noise, 1e-9)
    diagonals = 2 * np.abs(heard) ** 2 / noise + stiffness * np.r_[1, np.full(n - 2, 2), 1]
    # One tridiagonal system holds every packet's, with nothing coupling one to the next.
    opens = np.arange(diagonals.size) % n == 0
    first = solveh_banded([-stiffness * ~opens, diagonals.ravel()], 1.0 * opens).reshape(-1, n)
    return np.asarray(n * first[:, 0] - 2 * first.sum(axis=1))
