"""The bound for each packet of a run, given the taps and the FFT window that the receiver chose.

The bound grows with the number of taps. The phase is scored from the window's first sample, so its
bound also rises where that sample is weak.
"""

from dataclasses import replace
from statistics import median

import numpy as np

from testbed.analysis.mse._phase_systems import fill_first_shares
from testbed.analysis.mse.data_aided import Band, fit_taps, mean_power
from testbed.analysis.mse.references import Estimates, Reference
from testbed.phy.arrays import BoolArray, ComplexArray, IntArray, RealArray
from testbed.phy.theory._one_hop import one_hop_bounds
from testbed.phy.theory.bounds import window_bounds
from testbed.phy.theory.metrics import response_delay
from testbed.phy.theory.model import Model

TAP_RIDGE = 1e-4


def packet_bounds(
    estimates: Estimates, rows: IntArray, reference: Reference, band: Band
) -> RealArray:
    """The bounds on h, g, the phase and a direct link's channel for `rows` of a run, [rows, 4].

    All are worked out at the reference's mean responses.
    """
    link, k = band.link, band.carriers
    models = [estimates.pairings[row].model for row in rows]
    h, in_h = _span(band, reference.mean_h, estimates.h[rows], [m.h_taps for m in models])
    g, in_g = _span(band, reference.mean_g, estimates.g[rows], [m.g_taps for m in models])
    model = replace(reference.model, h_taps=in_h.shape[1], g_taps=in_g.shape[1])
    h, g, model, burst_amplitude = unit_hops(band, h, g, model)

    # Noise that the relay forwards during its burst weakens each subcarrier of that training.
    burst = burst_amplitude * link.relay_training
    burst[k] *= np.sqrt(reference.burst_share)
    combined = np.fft.fft(model.combined(h, g, link.carriers), link.carriers)[k]
    fitted = np.array([estimates.trials[row].channel[k] for row in rows])
    delays = response_delay(combined, fitted, k, link.carriers)
    sources = link.source_training * np.exp(
        -2j * np.pi * np.outer(delays, np.fft.fftfreq(link.carriers))
    )
    middle, scored = np.argsort(delays)[len(rows) // 2], k[band.sounded(model.shift) > 0]
    bounds = np.full((len(rows), 4), np.nan)
    if estimates.direct:
        bounds[:, [3, 2]] = one_hop_bounds(h, sources[middle], model, in_h)
    else:
        taps, relay_phase_noise = np.hstack([in_h, in_g]), reference.relay_phase_noise
        bounds[:, :3] = window_bounds(
            h, g, sources[middle], burst, model, scored, taps, relay_phase_noise
        )
    shares = first_sample_shares(sources, h, g, model)
    bounds[:, 2] += shares - shares[middle]
    return bounds


def _span(
    band: Band, response: ComplexArray, estimates: ComplexArray, counts: list[int]
) -> tuple[ComplexArray, BoolArray]:
    """`response` with tap 0 where the earliest estimate has it, and the taps that each one fits."""
    k, size, lengths = band.carriers, band.link.carriers, np.array(counts)
    firsts = -response_delay(response, estimates, k, size)
    origin = np.sort(firsts)[len(firsts) // 2]
    starts = np.rint(firsts - origin).astype(int)
    # A stray estimate must not stretch the span beyond what the subcarriers can show.
    ends = starts + lengths
    width = min(ends.max() - starts.min(), max(lengths.max(), len(k) // 2))
    low = round(median((starts + ends - width).tolist()) / 2)
    low = min(max(low, starts.min()), ends.max() - width)
    taps = np.arange(width) - np.clip(starts - low, 0, width - lengths)[:, None]
    moved = response * np.exp(2j * np.pi * k * (origin + low) / size)
    return moved, (taps >= 0) & (taps < lengths[:, None])


def unit_hops(
    band: Band, h: ComplexArray, g: ComplexArray, model: Model
) -> tuple[ComplexArray, ComplexArray, Model, float]:
    """Taps of unit power for responses [K], their model, and the burst's relative amplitude."""
    sounded = band.sounded(model.shift)
    h_power = mean_power(h[sounded > 0])
    g_power = mean_power(g)
    h = fit_taps(band.basis(model.h_taps), h, sounded, TAP_RIDGE)
    g = fit_taps(band.basis(model.g_taps), g, np.ones(len(g)), TAP_RIDGE)
    model = replace(
        model, relay_noise=model.relay_noise / h_power, noise=model.noise / (h_power * g_power)
    )
    return h / h_power**0.5, g / g_power**0.5, model, h_power**-0.5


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
    shares = np.empty(len(heard))
    weights = np.ascontiguousarray(2 * np.abs(heard) ** 2 / noise)
    fill_first_shares(weights, 1 / max(model.phase_noise, 1e-9), shares)
    return shares
