"""MSE and the bound over the sampled runs of one recording.

Each hop is scored on its frequency response, scaled to unit power as in the paper, after the common
phase and the delay that no receiver can know are taken out. The bound goes through the same map.
A direct link has one hop, which is scored as `combined`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from testbed.analysis.diagnosis._drift import Drift
from testbed.analysis.diagnosis.model_checks import ModelChecks
from testbed.analysis.mse import references
from testbed.analysis.mse._averages import RunAverages, confidence_limits
from testbed.analysis.mse.data_aided import (
    FEWEST_FITS,
    Band,
    cross_error,
    fit_taps,
    mean_power,
    undisturbed,
)
from testbed.analysis.mse.references import Estimates, Reference
from testbed.analysis.mse.sampling import RUN_PACKETS, PacketRun
from testbed.analysis.mse.windows import TAP_RIDGE, packet_bounds, unit_hops
from testbed.errors import InputError
from testbed.phy.arrays import ComplexArray, RealArray
from testbed.phy.channel.truth import Truth
from testbed.phy.theory.metrics import carrier_power, phase_error
from testbed.phy.waveform.link import Link
from testbed.protocol.results import Channels, Errors, TapCounts

_NAMES = ("h", "g", "phase", "combined")
_MAX_MISFIT = 0.15
"""Of the MSE. It keeps the data-aided figures within 1 dB."""
_MAX_TONES = 0.1
"""Of the noise. It keeps the bound within about 0.4 dB."""
_HIGHEST_SNR_DB = 57
"""Above it, the noise that is measured is more and more the error of the fit that measures it."""
_LEVEL_ERROR = 0.1
"""The relative standard error of what the phase's reference takes from the measured levels."""
_LEAST_RELAY_SHARE = 0.1
"""Of the noise. Below it, the relay's part is lost in the error of the two measurements."""
_BOUND_STRIDE = 4
"""A still channel keeps its bound for this many runs in a row, while the tap counts hold."""
_SAME_TAPS = 0.05
_PACKETS_A_MOVING_BOUND = 4


class Snrs(NamedTuple):
    """In dB, with 1 / end_to_end = 1 / first_hop + σ_D² / the forwarded signal's power."""

    first_hop: float | None
    second_hop: float | None
    end_to_end: float | None


@dataclass(frozen=True)
class Latest:
    """The last run's responses [K] and one of its phase tracks [N], for plotting."""

    h: ComplexArray
    g: ComplexArray
    phase: RealArray
    phase_reference: RealArray | None


class Accuracy:
    """The figures of the sampled runs so far. `found` is always the count of all packets so far."""

    def __init__(self, link: Link) -> None:
        self.band = Band(link)
        self.reference: Literal["truth", "data-aided"] | None = None
        self.direct = False
        self.packets = 0
        self.bursts = 0
        self.drift = Drift(self.band)
        self.channels: Channels | None = None
        self.on_errors: Callable[[int, list[RealArray]], None] | None = None
        self._checks = ModelChecks(self.band)
        self._averages, self._levels = RunAverages(), RunAverages()
        self._last_run: tuple[Estimates, Reference] | None = None
        self._last_burst = -1
        self._trials = np.zeros(len(_NAMES))
        self._notes: dict[str, None] = {}

    def add(self, run: PacketRun, truth: Truth | None) -> None:
        """Score one run. One that cannot be scored is noted, and never costs the bit counts."""
        noise, levels = np.array([(t.noise.sum(), t.phase_noise) for t in run.trials]).T
        self._levels.add(run.number * RUN_PACKETS, phase_noise=levels[undisturbed(noise)].mean())
        try:
            self.drift.add(run)
            if run.number % _BOUND_STRIDE == 0:
                self._checks.check_prefix(run)
                self._checks.check_relay_image(run)
            if any(trial.pairing for trial in run.trials):
                self._add(run, truth)
        except (np.linalg.LinAlgError, InputError):
            self._notes["Some packets have no MSE or bound: their fit is degenerate."] = None

    def _add(self, run: PacketRun, truth: Truth | None) -> None:
        estimates = Estimates(run, self.band)
        self.direct = estimates.direct
        if self.reference == "data-aided":
            truth = None
        measured = references.from_data(estimates, run, self.band, references=truth is None)
        reference = (
            references.from_truth(estimates, self.band, truth, measured) if truth else measured
        )
        if reference is None:
            if self.reference is None:
                self._add(run, None)
            return
        self.reference = "data-aided" if reference is measured else "truth"

        errors = _errors(estimates, reference, self.band)
        if self.on_errors is not None:
            self.on_errors(run.number, errors)
        mse = np.array([x.mean() if len(x) else np.nan for x in errors])
        # One packet shows no scatter. A squared error scatters by about its mean at most.
        variance = [x.var(ddof=1) / len(x) if len(x) > 1 else np.sum(x**2) for x in errors]
        bound, taps = self._bound(run, estimates, reference)
        self._averages.add(
            run.number * RUN_PACKETS,
            mse=mse,
            variance=np.where(np.isnan(mse), np.nan, variance),
            bound=bound,
            ratio=mse / bound,
            taps=taps,
            powers=_powers(measured, self.band),
            misfit=reference.misfit,
            tones=measured.tone_share,
            assumed=np.mean(reference.phase_variance),
        )
        self._trials += [len(x) for x in errors]

        places = {burst.place for burst in estimates.bursts}
        self.packets += len(estimates.trials)
        self.bursts += sum(place > self._last_burst for place in places)
        self._last_burst = max(places, default=-1)
        self._keep(run, estimates, measured, reference)
        if run.number % _BOUND_STRIDE == 0:
            of_each_hop = np.array([bound[3], np.inf]) if self.direct else bound
            self._checks.check_taps(measured, of_each_hop, len(estimates.trials))

    def figures(
        self, found: int, distorted: bool = False, disturbance: str | None = None
    ) -> tuple[Errors, Errors, Errors, list[str]]:
        """MSE, bound and their ratio in dB, and why any is absent.

        A `distorted` signal leaves peaks in the noise, for which no tone is to blame. A
        `disturbance` is something else that is known to add to the noise.
        """
        mse, bound, ratio = (self._mean(name, found, 4) for name in ("mse", "bound", "ratio"))
        notes, tone = [], None if distorted else self._tone(found)
        snrs = self.snrs_db(found)
        too_clean = ((snrs.end_to_end if self.direct else snrs.second_hop) or 0) > _HIGHEST_SNR_DB
        if self.packets and not self.direct and snrs.first_hop is None:
            why = "It is much weaker, or the relay forwards it during its own training too."
            if too_clean:
                why = "Both are too weak to measure."
            elif disturbance or tone:
                why = f"It may be hidden by {disturbance or 'the narrowband noise'}."
            notes.append(
                f"No SNR for the first hop: its noise cannot be told from the destination's. {why}"
            )
        if too_clean:
            floor = (
                f"above {_HIGHEST_SNR_DB} dB the receiver's own error is a large part of the noise "
                "that it measures."
            )
            if self.reference == "data-aided":
                mse[:] = bound[:] = np.nan
                notes.append(f"No MSE or bound, and the SNRs may read low: {floor}")
            else:
                notes.append(f"The SNRs may read low, and MSE stops falling: {floor}")
        elif self._mean("misfit", found, 1)[0] > _MAX_MISFIT * mse[3] > 0 and self.drift.found:
            mse[:] = bound[:] = np.nan
            notes.append(
                "No MSE or bound: the channel changes too much from one packet to the next for "
                "neighbours to serve as a reference. Shorter packets or a higher sample rate "
                "would help."
            )
        elif tone and self.reference == "data-aided":
            mse[:] = bound[:] = np.nan
            notes.append(f"No MSE or bound: {tone} The reference and the bound need even noise.")
        elif tone:
            notes.append(f"The bound does not allow for all the noise: {tone}")
        elif self.reference == "data-aided" and np.isnan(mse[3]):
            notes.append(f"No MSE for the channels: the reference takes {FEWEST_FITS} packets.")
        elif self.reference == "data-aided" and np.isnan(mse[1]) and not self.direct:
            notes.append(
                f"No MSE for either hop alone: the reference takes {FEWEST_FITS} relay bursts, and "
                "there were fewer. The combined channel's is given."
            )
        if np.any(mse < 0):
            lost = " and ".join(name for name, value in zip(_NAMES, mse, strict=True) if value < 0)
            notes.append(
                f"No MSE for {lost}: it is below the reference's noise. Send more packets."
            )
        mse[mse < 0] = np.nan
        ratio[np.isnan(mse) | (ratio <= 0)] = np.nan
        if self._bursts_are_few():
            notes.append(
                f"{self.packets:,} packets share {self.bursts:,} relay "
                f"burst{'s' * (self.bursts > 1)}, so the MSE of g, and its part in that of h, "
                "rests on that many trials, and has no interval. Average over several captures."
            )
        notes += [*self._notes, *([] if too_clean else self._checks.notes(distorted))]
        return _named(mse), _named(bound), _named(10 * np.log10(ratio)), notes

    def limits(self, found: int, mse: Errors) -> tuple[Errors, Errors]:
        """The 95% confidence limits of those figures that `mse` has."""
        mean = np.array([getattr(mse, name) for name in _NAMES], float)
        variance = self._averages.variance("variance", found) * np.ones(len(_NAMES))
        # Packets that share a burst share their error in g, and its part in that of h.
        variance[:2] *= np.nan if self._bursts_are_few() else self.packets / max(self.bursts, 1)
        variance[2] += (_LEVEL_ERROR * self._mean("assumed", found, 1)[0]) ** 2
        variance[self._trials < 2] = np.nan
        low, high = confidence_limits(mean, variance, self._trials)
        return _named(low), _named(high)

    def taps(self, found: int) -> TapCounts:
        """The mean tap counts that the bound is for."""
        h, g = self._mean("taps", found, 2).tolist()
        return TapCounts(combined=h) if self.direct else TapCounts(h=h, g=g)

    def phase_noise(self, found: int) -> float | None:
        """The level with the payload known. At low SNR, wrong decisions would add to it."""
        return float(self._levels.mean("phase_noise", found)[0]) if self._levels.latest else None

    def snrs_db(self, found: int) -> Snrs:
        """The measured SNRs on the subcarriers in use."""
        h, g, combined, relay_noise, noise = self._mean("powers", found, 5)
        if not noise > 0:
            return Snrs(None, None, None)
        if self.direct:
            return Snrs(None, None, float(10 * np.log10(combined / noise)))
        second = float(10 * np.log10(g / noise))
        if relay_noise * g < _LEAST_RELAY_SHARE * (relay_noise * g + noise):
            return Snrs(None, second, None)
        # Each receiver's noise is held against the signal where it enters. All noise over all
        # signal at the destination would let a second hop that favours the first one's strong
        # subcarriers seem to improve on it, though it improves no subcarrier.
        first, both = -10 * np.log10(relay_noise / h + np.array([0, noise / combined]))
        return Snrs(float(first), second, float(both))

    def _mean(self, name: str, found: int, size: int) -> RealArray:
        return np.asarray(self._averages.mean(name, found) * np.ones(size))

    def _tone(self, found: int) -> str | None:
        """A sentence on narrowband noise. Too short a prefix leaves peaks too, and has its own."""
        share = self._mean("tones", found, 1)[0]
        if not share > _MAX_TONES or self._checks.prefix_is_short:
            return None
        return (
            f"{share:.0%} of the noise is narrowband, as from a tone that is too weak to cancel, "
            "or what cancelling left of one. The SNRs count it as noise."
        )

    def _bursts_are_few(self) -> bool:
        return 0 < self.bursts < self.packets / 2

    def _bound(
        self, run: PacketRun, estimates: Estimates, reference: Reference
    ) -> tuple[RealArray, RealArray]:
        """The mean of the packets' bounds, and of the tap counts that those are for."""
        models = [pairing.model for pairing in estimates.pairings]
        taps = np.mean([(model.h_taps, model.g_taps) for model in models], axis=0)
        if self.band.link.carriers > references.MAX_DENSE_CARRIERS:
            self._notes[
                f"No bound, and without the truth no phase MSE, above "
                f"{references.MAX_DENSE_CARRIERS} subcarriers: their cost grows as N³."
            ] = None
            return np.full(4, np.nan), taps
        last, moves = self._averages.latest, self.drift.found
        before = last.get("taps", 0)
        same_taps = (abs(taps - before) <= _SAME_TAPS * before + 1e-8).all()
        if run.number % _BOUND_STRIDE and same_taps and not moves:
            return last["bound"], last["taps"]
        rows = np.arange(len(models))
        hs, gs = reference.h, reference.g
        if self.direct and (hs := reference.combined) is not None:
            gs = np.ones_like(hs)
        if moves and hs is not None and gs is not None:
            rows = rows[reference.edge : len(rows) - reference.edge]
            h, g = hs.mean(axis=0), gs.mean(axis=0)
            parts = [
                (part, replace(reference, mean_h=h[middle], mean_g=g[middle]))
                for part in np.array_split(rows, -(-len(rows) // _PACKETS_A_MOVING_BOUND))
                for middle in [part[len(part) // 2]]
            ]
        else:
            parts = [(rows, reference)]
        bounds = np.vstack([packet_bounds(estimates, *part, self.band) for part in parts])
        return bounds.mean(axis=0), taps

    def _keep(
        self, run: PacketRun, estimates: Estimates, measured: Reference, reference: Reference
    ) -> None:
        """Note the twin's channels and the run to plot."""
        if self.packets == len(estimates.trials):  # the first run
            h, g, model, burst_amplitude = unit_hops(
                self.band, measured.mean_h, measured.mean_g, measured.model
            )
            self.channels = Channels(
                h=pairs(h),
                g=pairs(g),
                relay_noise=model.relay_noise,
                noise=model.noise,
                phase_noise=model.phase_noise,
                shift=model.shift,
                relay_power=burst_amplitude**2,
                cfo=float(np.mean([trial.cfo for trial in run.trials])),
                relay_cfo=float(np.mean([burst.cfo for burst in run.bursts] or [0])),
            )
        self._last_run = estimates, reference

    @property
    def latest(self) -> Latest | None:
        """The curves to plot."""
        if self._last_run is None:
            return None
        estimates, reference = self._last_run
        ramp = (
            2 * np.pi * estimates.trials[0].cfo * np.linspace(0, 1, self.band.link.carriers, False)
        )

        def less_cfo(track: RealArray) -> RealArray:
            rest = np.unwrap(track - ramp)
            return np.asarray(rest - rest.mean())

        return Latest(
            h=estimates.h[-1],
            g=estimates.g[-1],
            phase=less_cfo(estimates.pairings[0].estimate.phase),
            phase_reference=None if reference.phase is None else less_cfo(reference.phase[0]),
        )


def _errors(estimates: Estimates, reference: Reference, band: Band) -> list[RealArray]:
    """Each packet's squared errors, in the order of `_NAMES`. Those not to be had are empty."""
    k, errors = band.carriers, [np.zeros(0)] * len(_NAMES)
    everywhere = slice(None)
    for column, estimate, responses, on in (
        (0, estimates.h, reference.h, band.sounded(estimates.model.shift) > 0),
        (1, estimates.g, reference.g, everywhere),
        (3, estimates.combined, reference.combined, everywhere),
    ):
        if responses is not None:
            error = cross_error(estimate[:, on], responses[..., on], k[on])
            middle = np.ascontiguousarray((responses[0] + responses[1])[:, on] / 2)
            error /= carrier_power(middle, middle.shape[1])
            errors[column] = error[reference.edge : len(error) - reference.edge]
    if reference.phase is not None:
        tracks = np.array([pairing.estimate.phase for pairing in estimates.pairings])
        squared = phase_error(tracks[: len(reference.phase)], reference.phase)
        errors[2] = squared + reference.phase_variance
    return errors


def _powers(measured: Reference, band: Band) -> list[float]:
    """Of h, g and the two together, and then of the relay's noise and the destination's."""
    model, h, g = measured.model, measured.mean_h, measured.mean_g
    on = band.sounded(model.shift) > 0
    combined = h * band.smooth(g, model.g_taps, model.shift)
    return [*map(mean_power, (h[on], g, combined[on])), model.relay_noise, model.noise]


def lone_channel(run: PacketRun, band: Band) -> Channels:
    """The twin of a capture with no relay burst: both hops as one, from its first packet."""
    trial, k = run.trials[0], band.carriers
    power = mean_power(trial.channel[k])
    basis = band.basis(band.link.cp + 1)
    return Channels(
        h=pairs(fit_taps(basis, trial.channel[k], np.ones(len(k)), TAP_RIDGE) / power**0.5),
        g=[(1.0, 0.0)],
        relay_noise=0.0,
        noise=float(np.mean([other.noise[k] for other in run.trials])) / power,
        phase_noise=float(np.mean([other.phase_noise for other in run.trials])),
        cfo=trial.cfo,
    )


def pairs(taps: ComplexArray) -> list[tuple[float, float]]:
    """Complex taps in the form that JSON can hold."""
    return [(tap.real, tap.imag) for tap in taps.tolist()]


def _named(values: RealArray) -> Errors:
    return Errors(**dict(zip(_NAMES, values.tolist(), strict=True)))
