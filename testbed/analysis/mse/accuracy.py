"""MSE and the bound over the sampled runs of one recording.

Each hop is scored on its frequency response, scaled to unit power as in the paper, after the common
phase and the delay that no receiver can know are taken out. The bound goes through the same map.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from testbed.analysis.diagnosis.model_checks import model_misfits
from testbed.analysis.mse import references
from testbed.analysis.mse.data_aided import FEWEST_FITS, Band, cross_error, fit_taps
from testbed.analysis.mse.references import Estimates, Reference
from testbed.analysis.mse.sampling import RUN_PACKETS, PacketRun
from testbed.analysis.mse.windows import first_sample_shares, window_delays
from testbed.errors import InputError
from testbed.phy.arrays import ComplexArray, RealArray
from testbed.phy.channel.truth import Truth
from testbed.phy.theory.bounds import response_bound
from testbed.phy.theory.metrics import phase_error, response_error
from testbed.phy.theory.model import Model
from testbed.phy.waveform.link import Link
from testbed.protocol.results import Channels, Errors

_NAMES = ("h", "g", "phase", "combined")
_MAX_MISFIT = 0.15
"""Of the MSE. It keeps the data-aided figures within 1 dB."""
_LEAST_RELAY_SHARE = 0.1
"""Of the noise. Below it, the relay's part is lost in the error of the two measurements."""
_TAP_RIDGE = 1e-4
_BOUND_STRIDE = 4
"""A still channel keeps its bound for this many runs in a row."""


@dataclass(frozen=True)
class Latest:
    """The last run's responses [K] and one of its phase tracks [N], for plotting."""

    h: ComplexArray
    g: ComplexArray
    phase: RealArray
    phase_reference: RealArray | None


class Accuracy:
    """Means over runs, each weighted by the packets from its first to the next sampled run's."""

    def __init__(self, link: Link) -> None:
        self.band = Band(link)
        self.reference: Literal["truth", "data-aided"] | None = None
        self.packets = 0
        self.bursts = 0
        self.drifts = False
        self.channels: Channels | None = None
        self.latest: Latest | None = None
        self._last_burst = -1
        self._taps = 0, 0
        self._sounded = self.band.sounded(0) > 0
        self._first: ComplexArray | None = None
        # Rows: MSE, bound, their ratio; then 1/SNR of each hop, the relay's share of the noise
        # and the misfit. NaN is absent.
        self._open = np.full((4, 4), np.nan)
        self._open_from = 0
        self._sums, self._weights = np.zeros((2, 4, 4))
        self._notes: dict[str, None] = {}

    def add(self, run: PacketRun, truth: Truth | None) -> None:
        """Score one run. One that cannot be scored is noted, and never costs the bit counts."""
        if not any(trial.pairing for trial in run.trials):
            return
        try:
            self._add(run, truth)
        except (np.linalg.LinAlgError, InputError):
            self._notes["Some packets have no MSE or bound: their fit is degenerate."] = None

    def _add(self, run: PacketRun, truth: Truth | None) -> None:
        estimates = Estimates(run, self.band)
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

        self._sounded = self.band.sounded(estimates.model.shift) > 0
        mse, bound = self._errors(estimates, reference), self._open[1]
        taps = estimates.model.h_taps, estimates.model.g_taps
        if run.number % _BOUND_STRIDE == 0 or self.drifts or taps != self._taps:
            bound, self._taps = self._bound(reference, window_delays(estimates, self.band)), taps
        model, g_power = measured.model, _power(measured.mean_g)
        others = [
            model.relay_noise / _power(measured.mean_h[self._sounded]),
            model.noise / g_power,
            model.relay_noise / (model.relay_noise + model.noise / g_power),
            reference.misfit,
        ]
        self._sums, self._weights = self._totals(run.number * RUN_PACKETS)
        self._open = np.array([mse, bound, mse / bound, others])
        self._open_from = run.number * RUN_PACKETS

        places = {pairing.burst.place for pairing in estimates.pairings}
        self.packets += len(estimates.trials)
        self.bursts += sum(place > self._last_burst for place in places)
        self._last_burst = max(places)
        self._keep(run, estimates, measured, reference)
        if run.number % _BOUND_STRIDE == 0:
            self._notes |= dict.fromkeys(model_misfits(run, self.band, measured, bound))

    def figures(self, found: int) -> tuple[Errors, Errors, Errors, list[str]]:
        """MSE, bound and their ratio in dB after `found` packets, and why any is absent."""
        mse, bound, ratio, (_, _, relay_share, misfit) = self._means(found)
        notes = []
        if relay_share < _LEAST_RELAY_SHARE:
            notes.append(
                "No SNR for the first hop: its noise cannot be told from the destination's. It is "
                "much weaker, or the relay forwards it during its own training too."
            )
        if misfit > _MAX_MISFIT * mse[3] > 0:
            mse[:] = bound[:] = np.nan
            notes.append(
                "No MSE or bound: the channel changes too much from one packet to the next for "
                "neighbours to serve as a reference, and its change reads as noise. Shorter "
                "packets or a higher sample rate would help."
            )
        elif self.reference == "data-aided" and np.isnan(mse[3]):
            notes.append(f"No MSE for the channels: the reference takes {FEWEST_FITS} packets.")
        elif self.reference == "data-aided" and np.isnan(mse[1]):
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
        if 0 < self.bursts < self.packets / 2:
            notes.append(
                f"{self.packets:,} packets share {self.bursts:,} relay "
                f"burst{'s' * (self.bursts > 1)}, so the MSE of g, and its part in that of h, "
                "rests on that many trials. Average over several captures."
            )
        return _named(mse), _named(bound), _named(10 * np.log10(ratio)), notes + list(self._notes)

    def hop_snrs_db(self, found: int) -> list[float | None]:
        """Each hop's measured SNR on the subcarriers in use."""
        first, second, relay_share, _ = self._means(found)[3]
        inverse = first * (relay_share >= _LEAST_RELAY_SHARE), second
        return [float(-10 * np.log10(value)) if value > 0 else None for value in inverse]

    def _totals(self, found: int) -> tuple[RealArray, RealArray]:
        weights = (found - self._open_from) * np.isfinite(self._open)
        terms = np.where(np.isfinite(self._open), self._open, 0)
        return self._sums + weights * terms, self._weights + weights

    def _means(self, found: int) -> RealArray:
        sums, weights = self._totals(found)
        return np.asarray(sums / np.where(weights > 0, weights, np.nan))

    def _errors(self, estimates: Estimates, reference: Reference) -> RealArray:
        k, errors = self.band.carriers, np.full(4, np.nan)
        everywhere = np.ones(len(k), bool)
        for column, estimate, responses, on in (
            (0, estimates.h, reference.h, self._sounded),
            (1, estimates.g, reference.g, everywhere),
            (3, estimates.combined, reference.combined, everywhere),
        ):
            if responses is not None:
                error = cross_error(estimate[:, on], responses[..., on], k[on])
                inner = error[reference.edge : len(error) - reference.edge]
                errors[column] = inner.mean() / _power(responses[..., on].mean(axis=0))
        if reference.phase is not None:
            tracks = np.array([pairing.estimate.phase for pairing in estimates.pairings])
            squared = phase_error(tracks[: len(reference.phase)], reference.phase)
            errors[2] = squared.mean() + reference.phase_variance
        return errors

    def _bound(self, reference: Reference, delays: RealArray) -> RealArray:
        link = self.band.link
        if link.carriers > references.MAX_DENSE_CARRIERS:
            self._notes[
                f"No bound, and without the truth no phase MSE, above "
                f"{references.MAX_DENSE_CARRIERS} subcarriers: their cost grows as N³."
            ] = None
            return np.full(4, np.nan)
        h, g, model, burst_amplitude = self._unit_hops(reference)
        # Noise that the relay forwards during its burst weakens each subcarrier of that training.
        burst = burst_amplitude * link.relay_training
        burst[self.band.carriers] *= np.sqrt(reference.burst_share)
        sources = link.source_training * np.exp(
            -2j * np.pi * np.outer(np.sort(delays), np.fft.fftfreq(link.carriers))
        )
        middle, scored = len(sources) // 2, self.band.carriers[self._sounded]
        bound = response_bound(h, g, sources[middle], burst, model, delay=True, h_carriers=scored)
        shares = first_sample_shares(sources, h, g, model)
        return np.array([bound.h, bound.g, bound.phase + shares.mean() - shares[middle], np.nan])

    def _unit_hops(self, reference: Reference) -> tuple[ComplexArray, ComplexArray, Model, float]:
        """Taps of unit power, the model that goes with them, and the burst's relative amplitude."""
        model, band = reference.model, self.band
        h_power, g_power = _power(reference.mean_h[self._sounded]), _power(reference.mean_g)
        h = fit_taps(band.basis(model.h_taps), reference.mean_h, 1.0 * self._sounded, _TAP_RIDGE)
        g = fit_taps(
            band.basis(model.g_taps), reference.mean_g, np.ones(len(band.carriers)), _TAP_RIDGE
        )
        model = replace(
            model, relay_noise=model.relay_noise / h_power, noise=model.noise / (h_power * g_power)
        )
        return h / h_power**0.5, g / g_power**0.5, model, h_power**-0.5

    def _keep(
        self, run: PacketRun, estimates: Estimates, measured: Reference, reference: Reference
    ) -> None:
        """Note the twin's channels, any drift since the first run, and the curves to plot."""
        combined = measured.mean_h * self.band.smooth(
            measured.mean_g, measured.model.g_taps, measured.model.shift
        )
        if self._first is None:
            self._first = combined
            h, g, model, burst_amplitude = self._unit_hops(measured)
            self.channels = Channels(
                h=pairs(h),
                g=pairs(g),
                relay_noise=model.relay_noise,
                noise=model.noise,
                phase_noise=model.phase_noise,
                shift=model.shift,
                relay_power=burst_amplitude**2,
                cfo=float(np.mean([trial.cfo for trial in run.trials])),
                relay_cfo=float(np.mean([burst.cfo for burst in run.bursts])),
            )
        on = self._sounded
        moved = response_error(combined[on], self._first[on], self.band.carriers[on])
        self.drifts |= bool(moved / _power(combined[on]) > max(1e-3, 2 * self._open[0, 3]))
        ramp = (
            2 * np.pi * estimates.trials[0].cfo * np.linspace(0, 1, self.band.link.carriers, False)
        )

        def less_cfo(track: RealArray) -> RealArray:
            rest = np.unwrap(track - ramp)
            return np.asarray(rest - rest.mean())

        self.latest = Latest(
            h=estimates.h[-1],
            g=estimates.g[-1],
            phase=less_cfo(estimates.pairings[0].estimate.phase),
            phase_reference=None if reference.phase is None else less_cfo(reference.phase[0]),
        )


def lone_channel(run: PacketRun, band: Band) -> Channels:
    """The twin of a capture with no relay burst: both hops as one, from its first packet."""
    trial, k = run.trials[0], band.carriers
    power = _power(trial.channel[k])
    basis = band.basis(band.link.cp + 1)
    return Channels(
        h=pairs(fit_taps(basis, trial.channel[k], np.ones(len(k)), _TAP_RIDGE) / power**0.5),
        g=[(1.0, 0.0)],
        relay_noise=0.0,
        noise=float(np.mean([other.noise[k] for other in run.trials])) / power,
        phase_noise=float(np.mean([other.phase_noise for other in run.trials])),
        cfo=trial.cfo,
    )


def pairs(taps: ComplexArray) -> list[tuple[float, float]]:
    """Complex taps in the form that JSON can hold."""
    return [(tap.real, tap.imag) for tap in taps.tolist()]


def _power(response: ComplexArray) -> float:
    return float(np.mean(np.abs(response) ** 2))


def _named(values: RealArray) -> Errors:
    return Errors(**dict(zip(_NAMES, values.tolist(), strict=True)))
