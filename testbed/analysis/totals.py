"""Puts the running totals of an analysis into a `Result` and a `LiveView`."""

from dataclasses import dataclass, field

import numpy as np

from testbed.analysis.diagnosis._interference import Interference
from testbed.analysis.diagnosis._spurs import Spurs
from testbed.analysis.diagnosis.levels import BINS, Levels, decibels
from testbed.analysis.mse.accuracy import Accuracy
from testbed.analysis.packets.accounting import PacketAccounting, is_planned
from testbed.analysis.packets.bit_errors import PacketTotals
from testbed.phy.arrays import ComplexArray, RealArray
from testbed.phy.receivers.registry import Receiver
from testbed.phy.waveform.link import Link
from testbed.protocol.results import Errors, Flag, History, LiveView, Result

CONSTELLATION_POINTS = 1500
_HISTORY_POINTS = 200
_CLIPPED = 1e-4
_DISTORTING = 5e-3
_JAMMING_DB = -20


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
    _history: History = field(default_factory=History)
    _history_step: int = 1

    def __post_init__(self) -> None:
        self.interference = Interference(self.link)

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
        if snrs.first_hop is not None and not self._payload_unknown():
            measured.first_hop_snr_db, measured.snr_db = snrs.first_hop, snrs.end_to_end
        if rate and (doppler := self.accuracy.drift.rate) and self._drifts():
            measured.doppler_hz = doppler * rate
        low, high = self.accuracy.limits(tally.packets, mse)
        if self.levels.power:
            measured.level_dbfs = float(decibels(self.levels.power))
        clipped = max(self.levels.clipped, metadata.clipped_samples)
        measured.clipped_fraction = min(clipped / max(self.levels.samples, 1), 1.0)
        signal = self._signal_power()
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
        )
        if self._payload_unknown():  # each of these is measured against the payload
            measured.evm_db = result.channels = None
        self._flag(result)
        return result

    def view(self) -> LiveView:
        """The curves so far."""
        link, levels, latest = self.link, self.levels, self.accuracy.latest
        view = LiveView(history=self._history.model_copy(deep=True))
        if self.tally.packets > (view.history.packets or [0])[-1]:
            self._append(view.history, self.tally.packets, self.tally.errors)
        if len(levels.latest_spectrum):
            spectrum = levels.latest_spectrum
            if spectrum.sum() < 0.1 * levels.loudest_spectrum.sum() and self.tally.packets:
                spectrum = levels.loudest_spectrum  # the recording has run on past the signal
            view.frequency = (np.arange(BINS) / BINS - 0.5).tolist()
            view.spectrum_db = _rounded(decibels(spectrum), 2)
        view.constellation_i = _rounded(self.symbols.real, 3)
        view.constellation_q = _rounded(self.symbols.imag, 3)
        order = np.argsort(self.accuracy.band.carriers)
        if self.channel is not None:
            view.carriers = self.accuracy.band.carriers[order].tolist()
            view.combined_db = _shape_db(self.channel[link.used_carriers])
        if latest is not None and not self.lacks_estimates:
            view.h_db, view.g_db = _shape_db(latest.h[order]), _shape_db(latest.g[order])
            view.phase = _rounded(latest.phase, 5)
            if latest.phase_reference is not None:
                view.phase_reference = _rounded(latest.phase_reference, 5)
        return view

    def _append(self, history: History, found: int, errors: int) -> None:
        mse, bound, _, _ = self._figures(found)
        history.packets.append(found)
        history.ber.append(errors / (found * self.link.bits_per_packet))
        history.mse.append(mse)
        history.hcrlb.append(bound)

    def _figures(self, found: int) -> tuple[Errors, Errors, Errors, list[str]]:
        mse, bound, ratio, notes = self.accuracy.figures(found)
        if self.receiver.needs_truth:
            return Errors(), bound, Errors(), ["No MSE: the genie is told the channel and phase."]
        if self._payload_unknown() and self.accuracy.reference != "truth":
            return Errors(), Errors(), Errors(), ["No MSE or bound: the payload is not known."]
        if self.lacks_estimates:
            note = "No MSE: the receiver did not return an `estimate` for every training pair."
            return Errors(), bound, Errors(), [note, *(n for n in notes if "No MSE for" not in n)]
        if (cause := self._disturbance()) and self.accuracy.reference != "truth":
            note = f"No MSE or bound: {cause} spoils the reference, which needs steady, even noise."
            return Errors(), Errors(), Errors(), [note]
        distorted = self.tally.compresses() or self.levels.clipped_fraction > _DISTORTING
        if distorted and self.accuracy.reference == "data-aided":
            mse.h = mse.g = ratio.h = ratio.g = None
            notes.append(
                f"No MSE for either hop alone: {'clipping' if self._clips() else 'compression'} "
                "distorts the training alike in every packet, which the reference would take for "
                "channel. The bound and the SNRs count the distortion as noise."
            )
        return mse, bound, ratio, notes

    def _signal_power(self) -> float | None:
        """Of the forwarded signal, while it is sent."""
        share = len(self.link.used_carriers) / self.link.carriers
        return share * self.signal_sum / max(self.tally.packets, 1) or None

    def _clips(self) -> bool:
        clipped = max(self.levels.clipped, self.accounting.metadata.clipped_samples)
        return clipped > _CLIPPED * self.levels.samples or bool(self._roles("clipping"))

    def _is_jammed(self) -> bool:
        """Whether a tone that was left in the samples may be behind any other symptom."""
        signal = self._signal_power()
        if self.cancel_tones or signal is None:
            return False
        return any(spur.level_db(signal) > _JAMMING_DB for spur in self.spurs.notable(signal))

    def _interference_share(self) -> float | None:
        if self._payload_unknown() or self._is_jammed():
            return None
        return self.interference.share(distorted=self._clips() or self.tally.compresses())

    def _disturbance(self) -> str | None:
        """What spoils the channel as it is measured from one packet to the next, if anything."""
        if self._interference_share() and self.interference.skews_the_noise:
            return "the interference"
        return "the uncancelled tone" if self._is_jammed() else None

    def _drifts(self) -> bool:
        return self.accuracy.drift.found and not self._payload_unknown()

    def _roles(self, event: str) -> list[str]:
        """The senders that reported this kind of event."""
        roles = {each.role for each in self.accounting.metadata.events if each.kind == event}
        return [role for role in ("relay", "source") if role in roles]

    def _garbled(self) -> bool:
        return self.tally.errors > 0.4 * self.tally.packets * self.link.bits_per_packet

    def _payload_unknown(self) -> bool:
        return self.front_end_errors > 0.4 * self.tally.packets * self.link.bits_per_packet

    def _flag(self, result: Result) -> None:
        metadata, measured = self.accounting.metadata, result.measured
        gaps = sum(not is_planned(gap) for gap in metadata.gaps)
        clipped = measured.clipped_fraction or 0

        def senders(kind: str) -> str:
            return " and the ".join(self._roles(kind))

        def cure(kind: str) -> str:
            # A relay that also loses samples is too slow for any delay.
            keeps_up = not (senders("overflow") or senders("dropped"))
            if senders(kind) == "relay" and metadata.relay_mode == "stream" and keeps_up:
                return "raise stream_delay_s"
            return "close other programs on that host, or lower the sample rate"

        spur = self.spurs.note(
            self._signal_power(), result.samples, result.sample_rate_hz, self.cancel_tones
        )
        interference, jammed = measured.interference_share or 0, self._is_jammed()

        hz = measured.doppler_hz
        doppler = f", with an RMS Doppler spread of about {float(f'{hz:.2g}'):g} Hz" if hz else ""
        repeated, stated = result.packets_repeated, metadata.packets_sent
        played = metadata.relay_mode is None and result.packets_found > 0
        findings: list[tuple[Flag | None, object, str]] = [
            (
                "clipping",
                clipped > _CLIPPED,
                f"{clipped:.2%} of the samples are clipped: lower the destination's receive gain, "
                "destination_gain_db.",
            ),
            (
                "clipping",
                "relay" in self._roles("clipping"),
                "The relay clipped what it received: lower its receive gain, relay_rx_gain_db, or "
                "else source_gain_db. Its transmit gain, relay_gain_db, does not help.",
            ),
            (
                "clipping",
                "source" in self._roles("clipping"),
                "The source clipped its waveform's highest peaks at full scale. No gain changes "
                "that.",
            ),
            ("spur", spur, spur),
            (
                "interference",
                interference,
                f"Bursts of interference took about {100 * interference:.2g}% of the time, and the "
                "figures include their harm. Another user of the band, such as Wi-Fi, is the usual "
                "cause: move the frequency, or use cables.",
            ),
            (
                "late",
                senders("late"),
                f"The {senders('late')} missed a timed command, so some errors may be the host's "
                f"and not the link's: {cure('late')}.",
            ),
            (
                "underflow",
                senders("underflow"),
                f"The {senders('underflow')} ran out of samples to send, so some errors may be "
                f"the host's and not the link's: {cure('underflow')}.",
            ),
            (
                "gaps",
                senders("overflow") or senders("dropped"),
                "The relay lost samples, so some errors may be the host's and not the link's.",
            ),
            (
                "compression",
                self.tally.compresses() and not self._clips(),
                f"An amplifier is compressing, by {measured.compression_db or 0:.2f} dB at the "
                "signal's mean power: lower the transmit gains. In mode loopback, lower the "
                "relay's receive gain too.",
            ),
            ("gaps", gaps, f"Samples were lost at {gaps:,} place{'s' * (gaps > 1)}."),
            (
                "no-relay-burst",
                result.packets_found and not self.tally.bursts and not jammed,
                "No relay burst was found, so the two hops cannot be told apart: only the "
                "combined channel is given, with no MSE, bound or SNR for either hop.",
            ),
            (
                "repeats",
                repeated,
                f"{repeated:,} packet{'s' * (repeated > 1)} came again with the same noise. A "
                "repeat is not a new trial, and is in no figure.",
            ),
            (
                None,
                played and stated is not None and self.accounting.highest >= stated,
                f"The sequence numbers reach {self.accounting.highest:,}, but `packets` is "
                f"{stated}, so the count of missed packets may be wrong. Use the waveform's own "
                "link file.",
            ),
            (
                None,
                played and self.tally.bursts > result.packets_sent + repeated + 2,
                f"The relay's training was heard {self.tally.bursts:,} times. If a packet went "
                "with each, some before the first packet found or after the last were missed, and "
                "are not in the figures.",
            ),
            (
                "drift",
                self._drifts(),
                f"The channel changed during the capture{doppler}. The bound is for a channel "
                "that holds still from the source's training to the relay's.",
            ),
            (
                "partial",
                metadata.status == "partial",
                f"The recording is partial: {metadata.partial_reason or 'no reason was stored'}",
            ),
            (
                None,
                self._payload_unknown() and not jammed,
                "The bits are no better than chance: the seed, constellation or pilots differ from "
                "the sender's, so EVM and the first hop's SNR cannot be had.",
            ),
            (
                None,
                self._garbled() and not self._payload_unknown(),
                "The bits are no better than chance, though `joint` can read these packets: the "
                "receiver tracks no phase, or has a fault.",
            ),
            (
                None,
                result.packets_found and result.sample_rate_hz is None,
                "No CFO in Hz: the sample rate is not known. Pass --sample-rate.",
            ),
        ]
        for flag, holds, note in findings:
            if holds:
                result.notes.append(note)
                result.flags += [flag] if flag and flag not in result.flags else []


def _share(part: float, whole: float) -> float | None:
    return part / whole if whole else None


def _rounded(values: RealArray, digits: int) -> list[float]:
    rounded: list[float] = np.nan_to_num(values).astype(float).round(digits).tolist()
    return rounded


def _shape_db(response: ComplexArray) -> list[float]:
    """A response in dB about its mean power."""
    power = np.abs(response.astype(complex)) ** 2
    return _rounded(decibels(power / (power.mean() or 1)), 2)
