"""What the estimates of one run are held against: the truth, or the data-aided reference."""

from dataclasses import dataclass, replace

import numpy as np

from testbed.analysis.mse.data_aided import (
    FEWEST_FITS,
    Band,
    ResponseTrack,
    first_hop,
    phase_posterior,
    split_noise,
)
from testbed.analysis.mse.sampling import PacketRun, SampledPacket
from testbed.phy.arrays import ComplexArray, RealArray
from testbed.phy.channel.truth import Truth
from testbed.phy.theory.metrics import align_response, response_matrix
from testbed.phy.theory.model import Model

MAX_DENSE_CARRIERS = 1024
"""The bound and the phase reference cost N³."""


class Estimates:
    """A run's paired packets, with the receiver's estimates as responses [packets, K]."""

    def __init__(self, run: PacketRun, band: Band) -> None:
        self.trials = [trial for trial in run.trials if trial.pairing]
        self.pairings = [trial.pairing for trial in run.trials if trial.pairing]
        models = [pairing.model for pairing in self.pairings]
        self.model = Model(
            h_taps=sorted(model.h_taps for model in models)[len(models) // 2],
            g_taps=sorted(model.g_taps for model in models)[len(models) // 2],
            shift=sorted(model.shift for model in models)[len(models) // 2],
            phase_noise=float(np.mean([trial.phase_noise for trial in self.trials])),
        )
        """The run's typical taps and shift, and its measured phase noise."""
        self.typical = min(
            range(len(models)),
            key=lambda row: (
                abs(models[row].h_taps - self.model.h_taps)
                + abs(models[row].g_taps - self.model.g_taps),
                abs(row - len(models) // 2),
            ),
        )
        """The packet whose timing the references take, so that their taps start at 0."""
        size = band.link.carriers
        taps = [
            (estimate.h, estimate.g, model.combined(estimate.h, estimate.g, size))
            for estimate, model, _ in self.pairings
        ]
        matrix = response_matrix(band.carriers, size, max(model.taps for model in models))
        self.h, self.g, self.combined = (
            np.array([matrix[:, : len(hop)] @ hop for hop in hops])
            for hops in zip(*taps, strict=True)
        )


@dataclass(frozen=True)
class Reference:
    """References for each of a run's estimates. None stands for one that cannot be had.

    h, g, combined: two independent references [2, packets, K], or the truth twice.
    mean_h, mean_g: the responses [K] in the middle of the run, on which the bound is worked out.
    model: with the noise levels for the bound.
    burst_share: the part of each subcarrier's noise in a burst that is the destination's, [K].
    phase: tracks [packets, N], of the first few packets alone where N is large.
    phase_variance: the error of those tracks themselves.
    misfit: the relative error of the references that comes from drift too fast to follow.
    edge: how many packets at each end to leave out, since drift would be extrapolated to them.
    """

    h: ComplexArray | None
    g: ComplexArray | None
    combined: ComplexArray | None
    mean_h: ComplexArray
    mean_g: ComplexArray
    model: Model
    burst_share: RealArray
    phase: RealArray | None
    phase_variance: float = 0.0
    misfit: float = 0.0
    edge: int = 0


def from_truth(
    estimates: Estimates, band: Band, truth: Truth, measured: Reference
) -> Reference | None:
    """The simulated channel at each training symbol, or None if the truth does not cover them."""
    link, k = band.link, band.carriers
    body = link.training_start + link.cp
    middle, starts = body + link.carriers // 2, [trial.start for trial in estimates.trials]
    bursts = [pairing.burst.start + middle for pairing in estimates.pairings]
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
    true = snapshots[row]
    return Reference(
        h=np.stack([h, h]),
        g=np.stack([g, g]),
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
        burst_share=measured.burst_share,
        phase=np.array(phases),
    )


def from_data(
    estimates: Estimates, run: PacketRun, band: Band, references: bool = True
) -> Reference:
    """References from the known payload of the run's packets, and from the bursts around them.

    Without `references`, only the mean responses and the noise levels are measured.
    """
    link, k, model, trials = band.link, band.carriers, estimates.model, estimates.trials
    starts = np.array([trial.start - trials[0].start for trial in trials], float)
    noise = np.mean([trial.noise for trial in trials], axis=0)
    noise = np.maximum(noise, 1e-3 * np.median(noise[k]))

    def in_frame(channels: list[ComplexArray], estimate: ComplexArray, taps: int) -> ComplexArray:
        aligned = align_response(np.array(channels)[:, k], estimate[estimates.typical], k)
        return band.smooth(aligned, taps)

    def first(combined: ComplexArray, second: ComplexArray) -> ComplexArray:
        met = band.smooth(second, model.g_taps, model.shift) * band.sounded(model.shift)
        return first_hop(band, combined, met, noise[k], model.h_taps)

    packets = in_frame([trial.channel for trial in trials], estimates.combined, model.taps)
    bursts = in_frame([burst.channel for burst in run.bursts], estimates.g, model.g_taps)
    h = g = combined = None
    mean_combined, mean_g, misfit = packets.mean(axis=0), bursts.mean(axis=0), 0.0
    edge = 0
    if references and len(trials) >= FEWEST_FITS:
        # A packet's fit stands for its middle, and the estimate for its training symbol.
        middles, own = starts + link.symbol_starts.mean() + link.carriers, np.arange(len(trials))
        track = ResponseTrack(packets, middles)
        combined = track.twice(own, starts + link.training_start + link.carriers)
        edge = int(track.moves)
        mean_combined = combined[:, estimates.typical].mean(axis=0)
        a, b = (track.twice(own, middles) - packets)[:, edge : len(trials) - edge]
        seen = np.mean(a * b.conj()).real
        misfit = (seen - _fit_variance(band, model, noise, packets)) / np.mean(np.abs(packets) ** 2)
    if combined is not None and len(run.bursts) >= FEWEST_FITS:
        times = np.array([burst.start - trials[0].start for burst in run.bursts], float)
        places = [burst.place for burst in run.bursts]
        own = np.array([places.index(pairing.burst.place) for pairing in estimates.pairings])
        at = np.clip(starts, times[0] - link.burst_start, times[-1])
        g = ResponseTrack(bursts, times).twice(own, at)
        mean_g = g[:, estimates.typical].mean(axis=0)
        h = first(combined, g)

    sounded = band.sounded(model.shift) > 0
    relay_noise, own_noise, share = split_noise(
        noise[k][sounded],
        np.mean(np.abs(band.smooth(bursts, model.g_taps, model.shift)[:, sounded]) ** 2, axis=0),
        float(np.mean([burst.noise for burst in run.bursts])),
        np.mean(np.abs(bursts) ** 2, axis=0),
    )
    model = replace(model, relay_noise=relay_noise, noise=own_noise)
    phase, variance = (
        _phase_references(trials, band, model, noise, packets) if references else (None, 0.0)
    )
    mean_h = first(mean_combined, mean_g)
    return Reference(
        h, g, combined, mean_h, mean_g, model, share, phase, variance, float(misfit), edge
    )


def _fit_variance(band: Band, model: Model, noise: RealArray, packets: ComplexArray) -> float:
    """About how far one packet's smoothed fit errs, from noise and phase noise's interference."""
    link, k = band.link, band.carriers
    interference = model.phase_noise * link.carriers / 6 * np.mean(np.abs(packets) ** 2)
    kept = band.basis(model.taps, wide=True).shape[1] / len(k)
    return float((noise[k].mean() + interference) * kept / len(link.symbol_starts))


def _phase_references(
    trials: list[SampledPacket], band: Band, model: Model, noise: RealArray, smoothed: ComplexArray
) -> tuple[RealArray | None, float]:
    link, k = band.link, band.carriers
    size = link.carriers
    if size > MAX_DENSE_CARRIERS:
        return None, 0.0
    trials = trials if size <= 256 else trials[:1]
    # Back to each packet's own timing.
    expected = np.zeros((len(trials), size), complex)
    fitted = np.array([trial.channel[k] for trial in trials])
    expected[:, k] = align_response(smoothed[: len(trials)], fitted, k) * link.source_training[k]
    training = np.array([trial.training for trial in trials])
    tracks, variance = phase_posterior(training, expected, noise, model.phase_noise)
    ramps = np.outer([trial.cfo for trial in trials], 2 * np.pi * np.arange(size) / size)
    return tracks + ramps, variance
