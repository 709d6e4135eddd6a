"""What the estimates of one run are held against: the truth, or the data-aided reference."""

from dataclasses import dataclass, replace
from statistics import median

import numpy as np

from testbed.analysis.mse._tone_share import tone_share, with_notches_filled
from testbed.analysis.mse.data_aided import (
    FEWEST_FITS,
    Band,
    ResponseTrack,
    first_hop,
    in_one_frame,
    mean_power,
    phase_posterior,
    split_noise,
    undisturbed,
)
from testbed.analysis.mse.sampling import PacketRun, SampledPacket
from testbed.phy.arrays import ComplexArray, RealArray
from testbed.phy.channel.truth import Truth
from testbed.phy.theory.metrics import align_response, response_delay, response_matrix
from testbed.phy.theory.model import Model
from testbed.phy.waveform.link import BURST_SYMBOLS

MAX_DENSE_CARRIERS = 1024
"""The bound and the phase reference cost N³."""


class Estimates:
    """A run's paired packets, with the receiver's estimates as responses [packets, K]."""

    def __init__(self, run: PacketRun, band: Band) -> None:
        self.trials = [trial for trial in run.trials if trial.pairing]
        self.pairings = [trial.pairing for trial in run.trials if trial.pairing]
        self.bursts = [pairing.burst for pairing in self.pairings if pairing.burst]
        self.direct = not self.bursts
        models = [pairing.model for pairing in self.pairings]
        quiet = undisturbed(np.array([trial.noise for trial in self.trials]).mean(axis=1))
        levels = np.array([trial.phase_noise for trial in self.trials])
        self.model = Model(
            h_taps=sorted(model.h_taps for model in models)[len(models) // 2],
            g_taps=sorted(model.g_taps for model in models)[len(models) // 2],
            shift=sorted(model.shift for model in models)[len(models) // 2],
            phase_noise=float(levels[quiet].mean()),
        )
        """The run's typical taps and shift, and its measured phase noise."""
        if not self.direct:
            quiet &= undisturbed(np.array([burst.noise for burst in self.bursts]))
        self.typical = min(
            range(len(models)),
            key=lambda row: (
                not quiet[row],
                abs(models[row].h_taps - self.model.h_taps)
                + abs(models[row].g_taps - self.model.g_taps),
                abs(row - len(models) // 2),
            ),
        )
        """The packet whose timing the references take, so that their taps start at 0."""
        size = band.link.carriers
        hops = np.zeros((2, len(models), max(max(m.h_taps, m.g_taps) for m in models)), complex)
        for row, (estimate, _, _) in enumerate(self.pairings):
            hops[0, row, : len(estimate.h)], hops[1, row, : len(estimate.g)] = (
                estimate.h,
                estimate.g,
            )
        basis = band.basis(hops.shape[2]).T
        self.h, self.g = hops @ basis
        shifts, gains = np.array([(model.shift, model.gain) for model in models]).T
        forwarded = hops[1] * response_matrix(shifts, size, hops.shape[2])
        self.combined = gains[:, None] * self.h * (forwarded @ basis)


@dataclass(frozen=True)
class Reference:
    """References for each of a run's estimates. None stands for one that cannot be had.

    h, g, combined: two independent references [2, packets, K], or the truth twice.
    mean_h, mean_g: the responses [K] in the middle of the run, on which the bound is worked out.
        On a direct link they are the whole channel and 1.
    model: with the noise levels for the bound.
    relay_phase_noise: the level in a burst, which meets only the second hop's oscillators.
    burst_share: the part of each subcarrier's noise in a burst that is the destination's, [K].
    phase: tracks [packets, N], of the first few packets alone where N is large.
    phase_variance: the error of each of those tracks itself.
    misfit: the relative error of the references that comes from drift too fast to follow.
    edge: how many packets at each end to leave out, since drift would be extrapolated to them.
    tone_share: the part of the measured noise that lies in narrow peaks.
    """

    h: ComplexArray | None
    g: ComplexArray | None
    combined: ComplexArray | None
    mean_h: ComplexArray
    mean_g: ComplexArray
    model: Model
    relay_phase_noise: float
    burst_share: RealArray
    phase: RealArray | None
    phase_variance: RealArray | float = 0.0
    misfit: float = 0.0
    edge: int = 0
    tone_share: float = 0.0


def from_truth(
    estimates: Estimates, band: Band, truth: Truth, measured: Reference
) -> Reference | None:
    """The simulated channel at each training symbol, or None if the truth does not cover them."""
    link, k = band.link, band.carriers
    body = link.training_start + link.cp
    middle, starts = body + link.carriers // 2, [trial.start for trial in estimates.trials]
    bursts = [burst.start + middle for burst in estimates.bursts] or starts
    snapshots = list(filter(None, truth.along([start + middle for start in starts], bursts)))
    tracks = (truth.phase(start + body, link.carriers) for start in starts)
    phases = [track for track in tracks if track is not None]
    if min(len(snapshots), len(phases)) < len(starts):
        return None
    h, g, combined = (
        np.array([getattr(snapshot, name).response(link.carriers)[k] for snapshot in snapshots])
        for name in ("h", "g", "combined")
    )
    row = estimates.typical
    true, direct = snapshots[row], estimates.direct
    if direct:
        h, g = combined, np.ones_like(g)
    return Reference(
        h=None if direct else np.stack([h, h]),
        g=None if direct else np.stack([g, g]),
        combined=np.stack([combined, combined]),
        mean_h=align_response(h[row], estimates.h[row], k),
        mean_g=align_response(g[row], estimates.g[row], k),
        model=replace(
            estimates.model,
            relay_noise=true.relay_noise,
            noise=max(true.noise, 1e-15 * float(np.mean(np.abs(combined) ** 2))),
            phase_noise=true.phase_noise,
            shift=true.shift * link.carriers,
        ),
        relay_phase_noise=true.relay_phase_noise,
        burst_share=measured.burst_share,
        phase=np.array(phases),
    )


def from_data(
    estimates: Estimates, run: PacketRun, band: Band, references: bool = True
) -> Reference:
    """References from the known payload of the run's packets, and from the bursts around them.

    Without `references`, those of the first hop and the phase, which cost most, are left out.
    """
    reference, noise, expected = _whole_channel(estimates, band)
    if not estimates.direct:
        reference = _each_hop(estimates, run, band, reference, noise, references)
    if not references or band.link.carriers > MAX_DENSE_CARRIERS:
        return reference
    # Drift takes a packet's own fit away from what its training symbol met.
    if reference.combined is not None and reference.edge:
        expected = reference.combined.mean(axis=0)
    phase, variance = _phase_references(estimates.trials, band, estimates.model, noise, expected)
    return replace(reference, phase=phase, phase_variance=variance)


def _whole_channel(estimates: Estimates, band: Band) -> tuple[Reference, RealArray, ComplexArray]:
    """The reference for one hop, the noise on each subcarrier [N], and the fits [packets, K]."""
    link, k, model, trials = band.link, band.carriers, estimates.model, estimates.trials
    starts = np.array([trial.start - trials[0].start for trial in trials], float)
    noises, row = np.array([trial.noise for trial in trials]), estimates.typical
    levels = noises[:, k].mean(axis=1)
    noise = noises[undisturbed(levels)].mean(axis=0)
    noise = np.maximum(noise, 1e-3 * median(noise[k].tolist()))
    packets = in_one_frame(band, np.array([trial.channel for trial in trials])[:, k], levels)
    packets = band.smooth(_like(band, packets, row, estimates.combined[row]), model.taps)

    # A packet's fit stands for its middle, and the estimate for its training symbol.
    middles, own = starts + link.symbol_starts.mean() + link.carriers, np.arange(len(trials))
    at = starts + link.training_start + link.carriers
    variances = _fit_variances(band, model, levels, packets, model.taps, len(link.symbol_starts))
    combined, mean_combined, misfit, edge = None, packets.mean(axis=0), 0.0, 0
    if len(trials) >= FEWEST_FITS:
        track = ResponseTrack(packets, middles, variances)
        combined, edge = track.twice(own, at), track.edge
        mean_combined = combined[:, row].mean(axis=0)
        inner = slice(edge, len(trials) - edge)
        a, b = track.twice(own[inner], middles[inner]) - packets[inner]
        seen = (a * b.conj()).real.sum(axis=1) / len(k) / mean_power(packets)
        misfit = (seen / variances[inner] - 1).sum() / (1 / variances[inner]).sum()
    reference = Reference(
        h=None,
        g=None,
        combined=combined,
        mean_h=mean_combined,
        mean_g=np.ones(len(k), complex),
        model=replace(model, relay_noise=0.0, noise=float(noise[k].mean())),
        relay_phase_noise=0.0,
        burst_share=np.ones(len(k)),
        phase=None,
        misfit=float(misfit),
        edge=edge,
    )
    if estimates.direct:
        tones = tone_share(band, noise[k] / noise[k].mean(), packets[:0], 1)
        reference = replace(reference, tone_share=tones)
    return reference, noise, packets


def _each_hop(
    estimates: Estimates,
    run: PacketRun,
    band: Band,
    whole: Reference,
    noise: RealArray,
    references: bool,
) -> Reference:
    """`whole`, with its channel and `noise` [N] split between the hops by the relay's bursts."""
    link, k, model, trials = band.link, band.carriers, estimates.model, estimates.trials
    burst_noises = np.array([burst.noise for burst in run.bursts])

    def first(combined: ComplexArray, second: ComplexArray) -> ComplexArray:
        met = band.smooth(second, model.g_taps, model.shift) * band.sounded(model.shift)
        return first_hop(band, combined, met, noise[k], model.h_taps)

    row, places = estimates.typical, [burst.place for burst in run.bursts]
    own_bursts = np.array([places.index(burst.place) for burst in estimates.bursts])
    raw = in_one_frame(band, np.array([burst.channel for burst in run.bursts])[:, k], burst_noises)
    raw = _like(band, raw, own_bursts[row], estimates.g[row])
    bursts = band.smooth(raw, model.g_taps)

    h, g, mean_g, edge = None, None, bursts.mean(axis=0), whole.edge
    if whole.combined is not None and len(run.bursts) >= FEWEST_FITS:
        starts = np.array([trial.start - trials[0].start for trial in trials], float)
        times = np.array([burst.start - trials[0].start for burst in run.bursts], float)
        variances = _fit_variances(band, model, burst_noises, bursts, model.g_taps, BURST_SYMBOLS)
        track = ResponseTrack(bursts, times, variances)
        g = track.twice(own_bursts, np.clip(starts, times[0] - link.burst_start, times[-1]))
        mean_g = g[:, row].mean(axis=0)
        edge = max(edge, track.edge * (len(run.bursts) <= len(trials)))
        h = first(whole.combined, g) if references else None

    sounded, quiet = band.sounded(model.shift) > 0, undisturbed(burst_noises)
    gain = np.mean(np.abs(band.smooth(bursts[quiet], model.g_taps, model.shift)) ** 2, axis=0)
    relay_noise, own_noise, share = split_noise(
        noise[k][sounded],
        gain[sounded],
        float(burst_noises[quiet].mean()),
        np.mean(np.abs(bursts[quiet]) ** 2, axis=0),
    )
    forwarded = relay_noise * with_notches_filled(band, gain)
    expected_noise = np.where(sounded, own_noise + forwarded, noise[k].mean())
    relay_phase_noise = np.array([burst.phase_noise for burst in run.bursts])[quiet].mean()
    return replace(
        whole,
        h=h,
        g=g,
        mean_h=first(whole.mean_h, mean_g),
        mean_g=mean_g,
        model=replace(model, relay_noise=relay_noise, noise=own_noise),
        relay_phase_noise=min(float(relay_phase_noise), model.phase_noise),
        burst_share=share,
        edge=edge,
        tone_share=tone_share(band, noise[k] / expected_noise, raw[quiet], model.g_taps),
    )


def _like(band: Band, fits: ComplexArray, row: int, estimate: ComplexArray) -> ComplexArray:
    """All `fits` [fits, K], moved by the delay that brings the one in `row` nearest `estimate`."""
    k, size = band.carriers, band.link.carriers
    delay = response_delay(estimate, fits[row], k, size)
    return np.asarray(fits * np.exp(2j * np.pi * k * delay / size))


def _fit_variances(
    band: Band, model: Model, noise: RealArray, fits: ComplexArray, taps: int, symbols: int
) -> RealArray:
    """About how far each smoothed fit errs, over their mean power, from noise and phase noise."""
    interference = model.phase_noise * band.link.carriers / 6
    kept = band.basis(taps, wide=True).shape[1] / len(band.carriers)
    return np.asarray((noise / mean_power(fits) + interference) * kept / symbols)


def _phase_references(
    trials: list[SampledPacket], band: Band, model: Model, noise: RealArray, smoothed: ComplexArray
) -> tuple[RealArray, RealArray]:
    link, k = band.link, band.carriers
    size = link.carriers
    trials = trials if size <= 256 else trials[:1]
    # Back to each packet's own timing.
    expected = np.zeros((len(trials), size), complex)
    fitted = np.array([trial.channel for trial in trials])[:, k]
    expected[:, k] = align_response(smoothed[: len(trials)], fitted, k) * link.source_training[k]
    training = np.array([trial.training for trial in trials])
    tracks, variance = phase_posterior(training, expected, noise, model.phase_noise)
    ramps = np.outer([trial.cfo for trial in trials], 2 * np.pi * np.arange(size) / size)
    return tracks + ramps, variance
