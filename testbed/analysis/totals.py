"""Puts the running totals of an analysis into a `Result` and a `LiveView`."""

from dataclasses import dataclass, field

import numpy as np

from testbed.analysis._findings import CLIPPED, flag
from testbed.analysis.diagnosis._interference import Interference
from testbed.analysis.diagnosis._phase_spectrum import PhaseSpectrumMeter
from testbed.analysis.diagnosis._spurs import Spurs
from testbed.analysis.diagnosis.levels import BINS, Levels, decibels
from testbed.analysis.mse.accuracy import Accuracy
from testbed.analysis.packets.accounting import PacketAccounting
from testbed.analysis.packets.bit_errors import PacketTotals
from testbed.phy.arrays import ComplexArray, RealArray
from testbed.phy.receivers.registry import Receiver
from testbed.phy.waveform.link import Link
from testbed.protocol.results import Errors, History, LiveView, Result

CONSTELLATION_POINTS = 1500
_HISTORY_POINTS = 200
_DISTORTING = 5e-3
_JAMMING_DB = -20
_PERVASIVE = 0.15
"""Of the time. Bursts that take more hit most packets, and can no longer be set aside."""
# With no phase noise at all, the level can read this over the square of the SNR, or over the SNR
# below 0 dB. From 6 dB up it reads under 1e-5, and is always given.
_LEVEL_FLOOR, _LEVEL_SURE_DB = 2.5e-4, 6
# In a packet of very few samples, it can read this over the SNR itself.
_SHORT_PACKET, _SHORT_LEVEL_FLOOR, _SHORT_LEVEL_SURE_DB = 512, 5e-4, 17


@dataclass
class Totals:
    """Everything that an analysis has summed so far."""

    link: Link
    receiver: Receiver
    accounting: PacketAccounting
    accuracy: Accuracy
    levels: Levels = field(default_factory=Levels)
    tally: PacketTotals = field(default_factory=PacketTotals)
    symbols: ComplexArray = field(default_factory=lambda: np.zeros(0, complex))
    """The latest equalised data."""
    channel: ComplexArray | None = None
    """The latest packet's combined response, [N]."""
    front_end_errors: int = 0
    """Wrong bits before any function took over. They tell a wrong payload from a poor receiver."""
    lacks_estimates: bool = False
    """Whether the receiver left some training pair with no estimate."""
    signal_sum: float = 0.0
    """Over the packets that count, of the forwarded power on a subcarrier."""
    cancel_tones: bool = True
    spurs: Spurs = field(default_factory=Spurs)
    interference: Interference = field(init=False)
    phase_meter: PhaseSpectrumMeter = field(init=False)
    _history: History = field(default_factory=History)
    _history_step: int = 1

    def __post_init__(self) -> None:
        self.interference = Interference(self.link)
        self.phase_meter = PhaseSpectrumMeter(self.link)

    def add_history(self, found: int, errors: int) -> None:
        """Add a point to the running curves: `errors` wrong bits in the first `found` packets."""
        history = self._history
        if found < (history.packets[-1] if history.packets else 0) + self._history_step:
            return
        self._append(history, found, errors)
        if len(history.packets) > _HISTORY_POINTS:
            self._history = History(**{name: column[::2] for name, column in history})
            self._history_step = 2 * found // _HISTORY_POINTS

    def result(self) -> Result:
        """The figures so far."""
        metadata, counts, tally = self.accounting.metadata, self.accounting.counts, self.tally
        size, rate = self.link.bits_per_packet, metadata.sample_rate_hz
        offered = tally.packets + counts["missed"]
        mse, bound, ratio, notes = self._figures(tally.packets)
        measured = tally.measurements(rate / self.link.carriers if rate else None)
        snrs = self.accuracy.snrs_db(tally.packets)
        measured.second_hop_snr_db = snrs.second_hop
        if snrs.end_to_end is not None and not self.payload_unknown():
            measured.first_hop_snr_db, measured.snr_db = snrs.first_hop, snrs.end_to_end
        if (level := self.accuracy.phase_noise(tally.packets)) and not self.payload_unknown():
            measured.phase_noise = level
        if rate and (doppler := self.accuracy.drift.rate) and self.drifts():
            measured.doppler_hz = doppler * rate
        low, high = self.accuracy.limits(tally.packets, mse)
        if self.levels.power:
            measured.level_dbfs = float(decibels(self.levels.power))
        clipped = max(self.levels.clipped, metadata.clipped_samples)
        measured.clipped_fraction = min(clipped / max(self.levels.samples, 1), 1.0)
        signal = self.signal_power()
        for worst in self.spurs.notable(signal)[:1]:
            measured.spur_hz = worst.frequency * rate if rate else None
            measured.spur_db = worst.level_db(signal) if signal else None
        measured.interference_share = self._interference_share()
        result = Result(
            receiver=self.receiver.name,
            receiver_hash=self.receiver.source_hash,
            simulated=bool(metadata.simulated or metadata.truth),
            samples=self.levels.samples,
            sample_rate_hz=rate,
            packets_sent=self.accounting.sent,
            packets_found=tally.packets,
            packets_missed=counts["missed"],
            packets_cut=counts["cut"],
            packets_repeated=counts["repeat"],
            packets_with_errors=tally.wrong_packets,
            packet_error_rate=_share(tally.wrong_packets + counts["missed"], offered),
            bits=tally.packets * size,
            bit_errors=tally.errors,
            bit_errors_squared=tally.errors_squared,
            bit_errors_worst=tally.worst,
            ber=_share(tally.errors, tally.packets * size),
            ber_with_missed=_share(tally.errors + counts["missed"] * size / 2, offered * size),
            mse=mse,
            mse_low=low,
            mse_high=high,
            hcrlb=bound,
            hcrlb_taps=self.accuracy.taps(tally.packets),
            mse_over_hcrlb_db=ratio,
            mse_reference=self.accuracy.reference or ("truth" if metadata.truth else "data-aided"),
            mse_packets=self.accuracy.packets,
            mse_bursts=self.accuracy.bursts,
            measured=measured,
            channels=self.accuracy.channels,
            notes=notes,
            direct=metadata.relay_mode == "direct",
            shared_clock=bool(metadata.radios.get("destination", {}).get("one_radio")),
        )
        if self.payload_unknown():  # each of these is measured against the payload
            measured.evm_db = result.channels = None
        if self._disturbance():
            measured.first_hop_snr_db = measured.second_hop_snr_db = result.channels = None
        if self._disturbance() or (
            measured.interference_share and self.interference.skews_the_noise
        ):
            measured.phase_noise = None
            cause = self._disturbance() or "the interference"
            hops = " or SNR for either hop" if self._disturbance() and not result.direct else ""
            result.notes.append(f"No phase-noise level{hops}: {cause} would be counted in it.")
        floor = self._least_level(measured.snr_db)
        if measured.phase_noise is not None and measured.phase_noise < floor:
            measured.phase_noise = None
            result.notes.append(
                f"No phase-noise level: it is under {floor:.0e} rad² a sample, which is the "
                "least that can be measured at this SNR."
            )
        if measured.phase_noise is not None and not self.payload_unknown():
            result.phase_spectrum = self.phase_meter.spectrum()
        flag(result, self)
        return result

    def view(self) -> LiveView:
        """The curves so far."""
        link, levels, latest = self.link, self.levels, self.accuracy.latest
        view = LiveView(history=self._history.model_copy(deep=True))
        if self.tally.packets > (view.history.packets or [0])[-1]:
            self._append(view.history, self.tally.packets, self.tally.errors)
        if len(spectrum := levels.latest_spectrum):
            loudest = levels.loudest_spectrum
            if spectrum.sum() < 0.1 * loudest.sum() and self.tally.packets:
                spectrum = loudest  # the recording has run on past the signal
            view.frequency = (np.arange(BINS) / BINS - 0.5).tolist()
            view.spectrum_db = _rounded(decibels(spectrum), 2)
        view.constellation_i = _rounded(self.symbols.real, 3)
        view.constellation_q = _rounded(self.symbols.imag, 3)
        order = np.argsort(self.accuracy.band.carriers)
        if self.channel is not None:
            view.carriers = self.accuracy.band.carriers[order].tolist()
            view.combined_db = _shape_db(self.channel[link.used_carriers])
        if latest is not None and not self.lacks_estimates:
            if not self.accuracy.direct:
                view.h_db, view.g_db = _shape_db(latest.h[order]), _shape_db(latest.g[order])
            view.phase = _rounded(latest.phase, 5)
            if latest.phase_reference is not None:
                view.phase_reference = _rounded(latest.phase_reference, 5)
        return view

    def _least_level(self, snr_db: float | None) -> float:
        """The phase-noise level that noise alone could give, or 0 where that is negligible."""
        if snr_db is None:
            return 0.0
        snr = 10 ** (snr_db / 10)
        if self.link.known.size < _SHORT_PACKET and snr_db < _SHORT_LEVEL_SURE_DB:
            return _SHORT_LEVEL_FLOOR / snr
        return _LEVEL_FLOOR / max(snr, snr**2) if snr_db < _LEVEL_SURE_DB else 0.0

    def _append(self, history: History, found: int, errors: int) -> None:
        mse, bound, _, _ = self._figures(found)
        history.packets.append(found)
        history.ber.append(errors / (found * self.link.bits_per_packet))
        history.mse.append(mse)
        history.hcrlb.append(bound)

    def _figures(self, found: int) -> tuple[Errors, Errors, Errors, list[str]]:
        distorted = self.tally.compresses() or self.levels.clipped_fraction > _DISTORTING
        added = "what is left of the tone" if self.spurs.notable(self.signal_power()) else None
        if distorted:
            added = "the clipping" if self.clips() else "the compression"
        mse, bound, ratio, notes = self.accuracy.figures(
            found, distorted, self._disturbance() or added
        )
        if self.receiver.needs_truth:
            return Errors(), bound, Errors(), ["No MSE: the genie is told the channel and phase."]
        if self.payload_unknown() and self.accuracy.reference != "truth":
            return Errors(), Errors(), Errors(), ["No MSE or bound: the payload is not known."]
        if self.lacks_estimates:
            note = "No MSE: the receiver did not return an `estimate` for every training pair."
            return Errors(), bound, Errors(), [note, *(n for n in notes if "No MSE for" not in n)]
        if (cause := self._disturbance()) and self.accuracy.reference != "truth":
            note = f"No MSE or bound: {cause} spoils the reference, which needs steady, even noise."
            return Errors(), Errors(), Errors(), [note]
        if distorted and self.accuracy.reference == "data-aided" and self.accuracy.direct:
            notes.append(
                f"The MSE may read low: {'clipping' if self.clips() else 'compression'} distorts "
                "the training alike in every packet, and the reference partly takes that for "
                "channel. The bound and the SNR count the distortion as noise."
            )
        elif distorted and self.accuracy.reference == "data-aided":
            mse.h = mse.g = ratio.h = ratio.g = None
            notes.append(
                f"No MSE for either hop alone: {'clipping' if self.clips() else 'compression'} "
                "distorts the training alike in every packet, which the reference would take for "
                "channel. The bound and the SNRs count the distortion as noise."
            )
        return mse, bound, ratio, notes

    def signal_power(self) -> float | None:
        """Of the forwarded signal, while it is sent."""
        share = len(self.link.used_carriers) / self.link.carriers
        return share * self.signal_sum / max(self.tally.packets, 1) or None

    def clips(self) -> bool:
        """Whether any radio clipped."""
        clipped = max(self.levels.clipped, self.accounting.metadata.clipped_samples)
        return clipped > CLIPPED * self.levels.samples or bool(self.roles("clipping"))

    def is_jammed(self) -> bool:
        """Whether a tone that was left in the samples may be behind any other symptom."""
        signal = self.signal_power()
        if self.cancel_tones or signal is None:
            return False
        return any(spur.level_db(signal) > _JAMMING_DB for spur in self.spurs.notable(signal))

    def _interference_share(self) -> float | None:
        if self.payload_unknown() or self.is_jammed():
            return None
        return self.interference.share(distorted=self.clips() or self.tally.compresses())

    def _disturbance(self) -> str | None:
        """What spoils the channel as it is measured from one packet to the next, if anything."""
        if (self._interference_share() or 0) > _PERVASIVE and self.interference.skews_the_noise:
            return "the interference"
        return "the uncancelled tone" if self.is_jammed() else None

    def drifts(self) -> bool:
        """Whether the channel changed during the capture."""
        return self.accuracy.drift.found and not self.payload_unknown()

    def roles(self, event: str) -> list[str]:
        """The senders that reported this kind of event."""
        roles = {each.role for each in self.accounting.metadata.events if each.kind == event}
        return [role for role in ("relay", "source") if role in roles]

    def garbled(self) -> bool:
        """Whether the receiver's bits are no better than chance."""
        return self.tally.errors > 0.4 * self.tally.packets * self.link.bits_per_packet

    def payload_unknown(self) -> bool:
        """Whether even the front end's are, as under a wrong seed."""
        return self.front_end_errors > 0.4 * self.tally.packets * self.link.bits_per_packet


def _share(part: float, whole: float) -> float | None:
    return part / whole if whole else None


def _rounded(values: RealArray, digits: int) -> list[float]:
    rounded: list[float] = np.nan_to_num(values).astype(float).round(digits).tolist()
    return rounded


def _shape_db(response: ComplexArray) -> list[float]:
    """A response in dB about its mean power."""
    power = np.abs(response.astype(complex)) ** 2
    return _rounded(decibels(power / (power.mean() or 1)), 2)
