"""The CFO of a training symbol in a deep fade, as a posterior mean.

There the likelihood of the CFO is broad and lopsided, and its peak errs far more than its mean.
With g held at its estimate, the source's symbol is linear in h, which integrates out:

    log p(ε) = bᴴ (Aᴴ S⁻¹ A + λ)⁻¹ b - Zᴴ S⁻¹ Z        b = Aᴴ S⁻¹ Z        Z = F[y exp(-j2πεt/N)]

A takes h to the subcarriers, and the other letters are those of `definition.training`. The prior is
flat across one subcarrier spacing: it takes only the CFO's whole part as known.
"""

import numpy as np

from testbed.phy.arrays import ComplexArray, IntArray, RealArray
from testbed.phy.receivers.joint.shared import training as const
from testbed.phy.receivers.joint.shared.training import PairFits, PairModels
from testbed.phy.tables import take
from testbed.phy.theory.matrices import ramp


def average_over_cfo(
    y: ComplexArray, s: ComplexArray, models: PairModels, fits: PairFits, rows: IntArray
) -> None:
    """Move these `rows` of `fits` to the mean CFO, and fit h there. `y`, `s` are the source's."""
    m, n = take(models, rows), len(s)
    taps, t = np.arange(m.h_taps.max()), ramp(1.0, n) - np.pi * (n - 1) / n
    g = np.fft.fft(fits.g[rows] * np.exp(-1j * ramp(m.shift, n)[:, : fits.g.shape[1]]), n)
    through = m.source_size[:, None] * s * g * np.exp(-1j * ramp(m.source_delay * 1.0, n))
    precision = 1 / (m.noise[:, None] + m.relay_noise[:, None] * np.abs(g) ** 2)

    fitted = taps < m.h_taps[:, None]
    ridge = 1 + m.tails[:, :1] * (taps == 0) + m.tails[:, 1:2] * (taps == m.h_taps[:, None] - 1)
    gram = n * np.fft.ifft(precision * np.abs(through) ** 2)[:, taps[:, None] - taps]
    gram = gram * (fitted[:, :, None] & fitted[:, None]) + ridge[:, None] * np.eye(len(taps))
    covariance, scaled = np.linalg.inv(gram), m.scale[:, None] * y[rows]

    def fit(tracks: RealArray) -> tuple[ComplexArray, RealArray]:
        """h [rows, tracks, taps] and log p [rows, tracks], for `tracks` [rows or 1, tracks, N]."""
        z = np.fft.fft(scaled[:, None] * np.exp(-1j * tracks), norm="ortho")
        b = n * np.fft.ifft((precision * through.conj())[:, None] * z)[..., taps] * fitted[:, None]
        h = b @ covariance.conj()
        return h, np.sum(b.conj() * h, axis=2).real - np.sum(precision[:, None] * abs(z) ** 2, 2)

    cfos = (np.arange(const.FADED_GRID) + 0.5) / const.FADED_GRID - 0.5
    log_odds = fit(np.outer(cfos, t)[None])[1]
    odds = np.exp(log_odds - log_odds.max(axis=1, keepdims=True))
    cfo = np.sum(odds * cfos, axis=1) / odds.sum(axis=1)

    phase = fits.source_phase[rows]
    phase += (cfo - np.sum(phase * t, axis=1) / (t @ t))[:, None] * t
    fits.source_phase[rows], fits.h[rows, : len(taps)] = phase, fit(phase[:, None])[0][:, 0]
