"""The analysis of a recording as it grows. A replay is the same, fed from a file."""

from collections import Counter, deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from testbed import phy
from testbed.analysis.diagnosis.levels import decibels
from testbed.analysis.diagnosis.no_packets import diagnose
from testbed.analysis.mse.accuracy import Accuracy, lone_channel
from testbed.analysis.mse.sampling import RUN_PACKETS, Sampler
from testbed.analysis.packets import genie
from testbed.analysis.packets.accounting import PacketAccounting
from testbed.analysis.packets.bit_errors import Scores
from testbed.analysis.packets.repeats import RepeatFinder
from testbed.analysis.totals import CONSTELLATION_POINTS, Totals
from testbed.errors import InputError
from testbed.phy.arrays import ComplexArray, IntArray, RealArray, as_array
from testbed.phy.receivers import registry
from testbed.phy.receivers.cleaning import ToneCanceller
from testbed.phy.receivers.front_end import held_samples
from testbed.phy.receivers.reception import Fit, Hops, PacketSamples, Reception
from testbed.phy.receivers.registry import AnyReceiver
from testbed.phy.tables import take
from testbed.phy.threads import one_blas_thread
from testbed.phy.waveform.packet import packet_grid
from testbed.protocol.results import Diagnosis, LiveView, PacketRows, Result
from testbed.recordings import Metadata

RECEIVERS = registry.names(truth=True)
BLOCK_SAMPLES = 1 << 17
_FAST_RATE_HZ = 3e6
"""From this rate on, the first block is short, for a prompt first result."""
_LONGEST_BLOCK_S = 0.27
"""Blocks double, which costs less, up to eight times the usual length or this much signal."""
_ROOM = 1 << 15
"""Samples before each block, for those that the tone canceller held back from the last."""


class Analyser:
    """Takes a recording's samples in pieces of any size, in flat memory. For one thread at a time.

    It works in blocks of its own, so the numbers do not depend on how the samples were divided.
    `on_reception` is shown everything that the receiver returns, and `on_packet` each packet's
    windows, as a receiver's function gets them. With `cancel_tones` false, tones are reported but
    left in the samples. `on_errors` is given the number of each run of packets that is sampled for
    MSE, and those packets' squared errors in h, g, the phase and the combined channel.

    >>> from testbed import analysis, recordings
    >>> recording = recordings.open_recording("captures/sample")
    >>> analyser = analysis.Analyser(recording.metadata)
    >>> rows = [analyser.feed(block) for block in recording.blocks(4096)]
    >>> rows.append(analyser.finish())
    >>> analyser.result().packets_found
    8
    """

    def __init__(
        self,
        metadata: Metadata,
        receiver: AnyReceiver = "joint",
        recording: str | None = None,
        *,
        on_reception: Callable[[Reception], None] | None = None,
        on_packet: Callable[[PacketSamples], None] | None = None,
        cancel_tones: bool = True,
        on_errors: Callable[[int, list[RealArray]], None] | None = None,
    ) -> None:
        receiver = registry.find(receiver, truth=True)
        if metadata.link is None:
            raise InputError(
                f"{recording or 'the recording'}: does not say what link it holds. Pass --link "
                "with the link file that `testbed waveform` wrote."
            )
        if receiver.needs_truth and metadata.truth is None and metadata.status != "recording":
            raise InputError(
                f"{recording or 'the recording'}: receiver genie needs the true channel, which "
                "only the testbed's simulated recordings hold. Choose another receiver."
            )
        self._link = link = metadata.link
        self._seed = metadata.payload_seed or 0
        self._recording = recording
        self._on_reception = on_reception
        self._every_hop = on_reception is not None  # or only the sampled packets' are estimated
        self._direct = metadata.relay_mode == "direct"
        self._stream = phy.Stream(
            link,
            replace(receiver, needs_truth=False),
            on_packet=on_packet,
            cancel_tones=False,
            direct=self._direct,
        )
        self._front_end = receiver.load_front_end()
        self._accounting = PacketAccounting(link, _in_order(metadata))
        self._report = Totals(link, receiver, self._accounting, Accuracy(link))
        self._report.cancel_tones = cancel_tones
        self._report.accuracy.on_errors = on_errors
        self._canceller = ToneCanceller(link)  # ours, since scoring needs its samples too
        self._cleaned = 0  # samples that have left the canceller
        self._sampler = Sampler(link)
        # The testbed's own recordings say when a relay repeats its noise. That leaves buffers
        # that were delivered twice, which match exactly.
        self._repeats = RepeatFinder(0.5 if metadata.relay_mode is None else 0.95)

        fast = (metadata.sample_rate_hz or 0) >= _FAST_RATE_HZ
        fitting = _LONGEST_BLOCK_S * (metadata.sample_rate_hz or np.inf) / BLOCK_SAMPLES
        self._longest_block = BLOCK_SAMPLES * int(np.clip(fitting, 1, 8))
        self._begin_block(BLOCK_SAMPLES // (4 if fast else 1))
        self._position = 0
        self._recent: deque[tuple[int, ComplexArray]] = deque()
        self._loudest, self._loudest_energy = self._block[:0], -1.0
        self._seen: Counter[str] = Counter()
        self._diagnosis: Diagnosis | None = None
        self._last_cut: bool | None = None  # known once the samples have ended
        self._finished = False

    def update(self, metadata: Metadata) -> None:
        """Take newer gaps, truth and status. Give each before the samples that it concerns."""
        self._accounting.metadata = _in_order(metadata)

    @one_blas_thread
    def feed(self, samples: ArrayLike) -> PacketRows:
        """Take the next samples, and return the packets that have been settled since last time."""
        if self._last_cut is not None:
            raise InputError("this analysis has finished, and takes no more samples")
        rest = as_array("samples", samples, np.complex64)
        while len(rest):
            taken = rest[: len(self._block) - self._filled]
            self._block[self._filled : self._filled + len(taken)] = taken
            self._filled += len(taken)
            rest = rest[len(taken) :]
            if self._filled == len(self._block):
                self._push(self._clean(self._enter(self._block), final=False))
                self._begin_block(min(2 * len(self._block), self._longest_block))
        return self._accounting.take_rows()

    @one_blas_thread
    def drain(self) -> None:
        """Say that no more samples will come, and work through those that are held back.

        `finish` does so too. This is for doing it while the final metadata is still awaited.
        """
        if self._last_cut is None:
            self._last_cut = False
            rest = self._enter(self._block[: self._filled])
            last = self._stream.finish(self._clean(rest, final=True), hops=self._every_hop)
            self._take(last, final=True)
            self._last_cut = bool(last.search.cut)

    def finish(self) -> PacketRows:
        """End the recording, and return the last packets."""
        self.drain()
        if not self._finished:
            self._finished = True
            self._accounting.close(self._position, last_cut=bool(self._last_cut))
            if not self._seen["packets"]:
                levels = self._report.levels
                self._diagnosis = diagnose(self._link, levels, self._seen, self._loudest)
        return self._accounting.take_rows()

    def result(self) -> Result:
        """The figures so far. They are final after `finish`."""
        result = self._report.result()
        result.recording, result.diagnosis = self._recording, self._diagnosis
        return result

    def view(self) -> LiveView:
        """The curves so far."""
        return self._report.view()

    def _begin_block(self, length: int) -> None:
        self._buffer = np.empty(_ROOM + length, np.complex64)
        self._block: ComplexArray = self._buffer[_ROOM:]
        self._filled = 0

    def _joined(self, pieces: list[ComplexArray]) -> ComplexArray:
        """What the canceller held back goes just before the block, which then needs no copy."""
        if len(pieces) == 1:
            return pieces[0]
        if len(pieces) == 2 and pieces[1].ctypes.data == self._block.ctypes.data:
            held, own = pieces
            if (first := _ROOM - len(held)) >= 0:
                self._buffer[first:_ROOM] = held
                return self._buffer[first : _ROOM + len(own)]
        return np.concatenate([self._block[:0], *pieces])

    def _enter(self, block: ComplexArray) -> ComplexArray:
        """Measure a block, and receive it up to its last gap. Returns the rest."""
        if not len(block):
            return block
        first = self._position
        self._position += len(block)
        levels = self._report.levels
        before = levels.power * levels.samples
        levels.add(block)
        if (energy := levels.power * levels.samples - before) > self._loudest_energy:
            self._loudest, self._loudest_energy = block, energy

        done = 0
        gaps = self._accounting.gap_records(first - 1, self._position - 1)
        edges = [gap.sample - first for gap in gaps]
        self._seen["gaps"] += len(gaps)
        # Scraps too short for a relay burst go in together, as silence: each call has a fixed cost.
        scraps = np.diff([-np.inf, *edges, np.inf]) < self._link.burst_samples - self._link.cp
        for edge, scrap, more in zip(edges, scraps, scraps[1:], strict=False):
            if not (scrap and more):
                run, done = block[done:edge], edge
                self._push(self._clean(np.zeros_like(run) if scrap else run, final=True))
                self._take(self._stream.gap())
        return block[done:]

    def _clean(self, samples: ComplexArray, final: bool) -> ComplexArray:
        """The receiver's next samples. They are kept a while, so that scoring sees the same."""
        first = self._cleaned
        pieces, tones = self._canceller.clean(samples, first, final)
        self._cleaned += sum(map(len, pieces))
        self._report.spurs.add(tones)
        if self._report.cancel_tones:
            samples = self._joined(pieces)
        elif self._recent:
            first = self._recent[-1][0] + len(self._recent[-1][1])
        self._recent.append((first, samples))
        needed = first - held_samples(self._link) - 8192
        while self._recent[0][0] + len(self._recent[0][1]) < needed:
            self._recent.popleft()
        return samples

    def _push(self, samples: ComplexArray) -> None:
        self._take(self._stream.push(samples, hops=self._every_hop))

    def _take(self, reception: Reception, final: bool = False) -> None:
        report, search = self._report, reception.search
        if len(reception.index) and report.receiver.needs_truth:
            reception = self._with_the_truth(reception)
        if self._on_reception is not None:
            self._on_reception(reception)
        found, errors = report.tally.packets, report.tally.errors
        self._sampler.hear(reception.bursts)
        new_errors = self._count(reception) if len(reception.index) else reception.index
        self._seen.update(
            packets=len(reception.index),
            bursts=len(reception.bursts.start),
            preambles=search.marks,
            cut=len(search.cut) + len(search.broken),
        )
        report.tally.add_bursts(reception.bursts)
        self._sampler.add_bursts(self._settled(reception.bursts))
        self._sampler.pair(self._scorable(reception))
        if hops := self._stream.hops_left_out(list(self._sampler.unpaired)):
            self._sampler.pair(hops)
        running_errors = errors + np.cumsum(new_errors)
        for run in self._sampler.ready(final):
            if report.accuracy.channels is None and not self._seen["bursts"]:
                report.accuracy.channels = lone_channel(run, report.accuracy.band)
            report.accuracy.add(run, self._accounting.metadata.truth)
            if (end := run.number * RUN_PACKETS + len(run.trials)) > found:
                report.add_history(end, int(running_errors[end - found - 1]))
        if not (self._seen["bursts"] or self._direct or final):
            report.add_history(report.tally.packets, report.tally.errors)

    def _count(self, reception: Reception) -> IntArray:
        """Score and enter the packets of a reception. Returns the new trials' bit errors."""
        link, fit, report = self._link, reception.packets, self._report
        scores = Scores.of(
            link, self._seed, reception.index, reception.bits, reception.symbols, fit
        )
        # The front end decides which packets count, so all receivers are scored on the same ones.
        shared, checks = reception.front_end or reception, scores
        if shared is not reception:
            checks = Scores.of(link, self._seed, shared.index, shared.bits, shared.symbols, fit)
        numbers, rate = reception.index.tolist(), self._accounting.metadata.sample_rate_hz
        columns = [
            numbers,
            fit.start.tolist(),
            self._repeats.find(numbers, shared.symbols, scores.sent),
            (checks.errors > 0.4 * link.bits_per_packet).tolist(),
            scores.errors.tolist(),
            (decibels(scores.signal) - decibels(fit.noise)).round(2).tolist(),
            decibels(scores.evm).round(2).tolist(),
            (fit.cfo.astype(float) * rate / link.carriers).round(1).tolist()
            if rate
            else [None] * len(numbers),
        ]
        rows = np.flatnonzero(self._accounting.enter_all(columns, checks.garbled_end))
        if len(rows):
            ordinals = report.tally.packets + np.arange(len(rows))
            report.tally.add(scores, fit, rows)
            report.interference.add(shared, scores.sent, rows, ordinals)
            report.signal_sum += float(scores.signal[rows].sum(dtype=float))
            report.front_end_errors += int(checks.errors[rows].sum())
            wanted = self._sampler.wanted(ordinals)
            if len(wanted):
                self._sample(reception, scores, rows[wanted], ordinals[wanted])
            latest = reception.symbols[rows[-1 - CONSTELLATION_POINTS // scores.sent[0].size :]]
            report.symbols = np.r_[report.symbols, latest.ravel()][-CONSTELLATION_POINTS:]
            report.channel = fit.channel[rows[-1]]
        return scores.errors[rows]

    def _sample(
        self, reception: Reception, scores: Scores, rows: IntArray, ordinals: IntArray
    ) -> None:
        """Fit these packets again with their known payload."""
        link, starts = self._link, reception.packets.start[rows]
        first = int(starts[0]) - link.symbol_samples
        samples = self._samples(first, int(starts[-1]) + link.packet_samples + link.symbol_samples)
        grid = packet_grid(link, reception.index[rows], scores.bits[rows])
        relay_cfo = self._sampler.relay_cfo(starts + link.data_start)
        fit = self._front_end.fit_known(
            samples, link, starts - first, reception.packets.cfo[rows], grid, relay_cfo
        )
        self._report.phase_meter.add(samples, starts - first, fit, grid)
        self._sampler.add(ordinals, self._seen["packets"] + rows, replace(fit, start=starts))

    def _scorable(self, reception: Reception) -> Hops:
        """The receiver's estimates. Failing them, the front end's still give the bound and SNRs."""
        if reception.front_end is None or not np.isnan(reception.hops.phase).any():
            return reception.hops
        self._report.lacks_estimates = True
        return reception.front_end.hops

    def _settled(self, bursts: Fit) -> list[Fit]:
        """The bursts in parts, with those that the sample may use measured again with care."""
        rows = self._sampler.wanted_bursts(bursts.start, self._report.tally.packets)
        link, starts = self._link, bursts.start[rows]
        if not len(starts):
            return [bursts]
        first = int(starts[0]) - link.symbol_samples
        samples = self._samples(first, int(starts[-1]) + link.burst_samples + link.symbol_samples)
        fit = self._front_end.refit_bursts(samples, link, starts - first, bursts.cfo[rows])
        before, after = take(bursts, slice(rows.start)), take(bursts, slice(rows.stop, None))
        return [before, replace(fit, start=starts), after]

    def _with_the_truth(self, reception: Reception) -> Reception:
        link, fit, truth = self._link, reception.packets, self._accounting.metadata.truth
        symbols = reception.symbols.copy()
        for row, start in enumerate(fit.start.tolist()):
            samples = self._samples(start, start + link.packet_samples) - fit.dc[row]
            samples -= fit.image[row] * samples.conj()
            equalised = genie.equalise(samples, start, link, truth) if truth else None
            if equalised is None:
                raise InputError(
                    f"receiver genie needs the true channel, and the recording holds none for the "
                    f"packet at sample {start:,}. Choose another receiver."
                )
            symbols[row] = equalised
        bits = link.modulation.decide(symbols.reshape(len(symbols), -1))
        return replace(reception, symbols=symbols, bits=bits)

    def _samples(self, start: int, stop: int) -> ComplexArray:
        """Recent samples, with zeros for any beyond the recording's ends."""
        samples = np.zeros(stop - start, np.complex64)
        for first, block in self._recent:
            low, high = max(start, first), min(stop, first + len(block))
            if low < high:
                samples[low - start : high - start] = block[low - first : high - first]
        return samples


def _in_order(metadata: Metadata) -> Metadata:
    gaps = tuple(sorted(metadata.gaps, key=lambda gap: gap.sample))
    return metadata.model_copy(update={"gaps": gaps})
