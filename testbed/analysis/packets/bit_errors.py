"""Bit errors and measured levels, summed over the packets that count."""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from testbed.analysis.diagnosis.levels import decibels
from testbed.phy._simd.fallback import compiled_if_possible
from testbed.phy.arrays import BitArray, BoolArray, ComplexArray, IntArray, RealArray
from testbed.phy.receivers.reception import Fit
from testbed.phy.theory.metrics import carrier_power
from testbed.phy.waveform.link import Link
from testbed.phy.waveform.packet import payload
from testbed.protocol.results import Measurements


@dataclass(frozen=True)
class Scores:
    """Packets held against their payload. Every array's first axis is [packets]."""

    bits: BitArray
    """As sent."""
    sent: ComplexArray
    """[packets, data symbols, data subcarriers]."""
    errors: IntArray
    garbled_end: BoolArray
    """The last symbol's bits are about as good as chance."""
    evm: RealArray
    """Mean squared distance of the equalised symbols from the sent ones."""
    signal: RealArray
    """Mean received power of a subcarrier in use."""

    @classmethod
    def of(
        cls, link: Link, seed: int, index: IntArray, bits: BitArray, symbols: ComplexArray, fit: Fit
    ) -> "Scores":
        """Score the `bits` and `symbols` that a receiver gave for these sequence numbers."""
        known, count = payload(link, seed, index), len(index)
        got = np.require(symbols, np.complex64, ["C", "W"]).reshape(count, -1)
        sent, evm, errors = np.empty_like(got), np.empty(count), np.empty((count, 2), np.int64)
        points = link.modulation.points.astype(np.complex64).view(np.float32).reshape(-1, 2)
        decided = np.require(bits, np.uint8, ["C", "W"])
        last = link.bits_per_packet // link.data_symbols
        parts = got.view(np.float32), sent.view(np.float32)
        _compare(known, decided, *parts, points, last, errors, evm)
        return cls(
            bits=known,
            sent=sent.reshape(symbols.shape),
            errors=errors[:, 0],
            garbled_end=errors[:, 1] > 0.25 * last,
            evm=evm,
            signal=carrier_power(fit.channel, len(link.used_carriers)),
        )


@compiled_if_possible
def _compare(
    known: BitArray,
    decided: BitArray,
    got: RealArray,
    sent: RealArray,
    points: RealArray,
    last: int,
    errors: IntArray,
    evm: RealArray,
) -> None:
    """Fill `sent` and `evm`, and `errors` with each packet's in all and in its `last` bits.

    `got`, `sent` and `points` hold real and imaginary parts in turn.
    """
    size, cells = known.shape[1], got.shape[1] // 2
    per_cell = size // cells
    for packet in range(len(known)):
        ours, theirs, heard, ideal = known[packet], decided[packet], got[packet], sent[packet]
        wrong = wrong_at_end = np.int32(0)
        for i in range(size):
            wrong = np.int32(wrong + (ours[i] != theirs[i]))
        our_end, their_end = ours[size - last :], theirs[size - last :]
        for i in range(last):
            wrong_at_end = np.int32(wrong_at_end + (our_end[i] != their_end[i]))
        if per_cell == 2:  # each bit chooses one part
            zero, one = points[0, 0], points[3, 0]
            for i in range(size):
                ideal[i] = one if ours[i] else zero
        else:
            at = np.uintp(0)
            for cell in range(cells):
                number = np.uintp(0)
                for _ in range(per_cell):
                    number, at = number + number + ours[at], at + np.uintp(1)
                ideal[2 * cell], ideal[2 * cell + 1] = points[number, 0], points[number, 1]
        total = np.float64(0)
        for i in range(len(heard)):
            error = np.float64(heard[i] - ideal[i])
            total += error * error
        errors[packet, 0], errors[packet, 1], evm[packet] = wrong, wrong_at_end, total / cells


class PacketTotals:
    """Running sums. Nothing in it grows with the recording."""

    def __init__(self) -> None:
        self.packets = 0
        self.errors = 0
        self.errors_squared = 0
        self.worst = 0
        self.wrong_packets = 0
        self.bursts = 0
        self._sums: defaultdict[str, float] = defaultdict(float)

    def add(self, scores: Scores, fit: Fit, rows: IntArray) -> None:
        """Count these `rows` of the packets."""
        errors = scores.errors[rows]
        self.packets += len(rows)
        self.errors += int(errors.sum())
        self.errors_squared += int(np.sum(errors**2))
        self.worst = max(self.worst, int(errors.max(initial=0)))
        self.wrong_packets += int(np.count_nonzero(errors))
        self._add(
            evm=scores.evm[rows],
            signal=scores.signal[rows],
            noise=fit.noise[rows],
            cfo=fit.cfo[rows],
            ppm=fit.clock_offset_ppm[rows],
            phase_noise=fit.phase_noise[rows],
            compression=fit.compression[rows],
            compression_squared=fit.compression[rows] ** 2,
        )

    def add_bursts(self, fit: Fit) -> None:
        """Count relay bursts."""
        self.bursts += len(fit.start)
        self._add(relay_cfo=fit.cfo)

    def compresses(self, least: float = 0.01) -> bool:
        """Whether the gain falls by more than `least` at mean power, and by more than chance."""
        if self.packets < 2:
            return False
        mean = self._sums["compression"] / self.packets
        variance = max(self._sums["compression_squared"] / self.packets - mean**2, 0)
        # Noise alone reads as a little compression.
        least += 0.15 * self._sums["noise"] / self._sums["signal"]
        return mean > least + 3 * math.sqrt(variance / (self.packets - 1))

    def measurements(self, spacing_hz: float | None) -> Measurements:
        """The means so far. CFOs are absent if the subcarrier spacing is not known."""
        measured = Measurements()
        if self.bursts and spacing_hz:
            measured.relay_cfo_hz = self._sums["relay_cfo"] / self.bursts * spacing_hz
        if not self.packets:
            return measured
        mean = {name: total / self.packets for name, total in self._sums.items()}
        return Measurements(
            snr_db=float(decibels(mean["signal"] / mean["noise"])) if mean["noise"] else None,
            cfo_hz=mean["cfo"] * spacing_hz if spacing_hz else None,
            relay_cfo_hz=measured.relay_cfo_hz,
            clock_offset_ppm=mean["ppm"],
            phase_noise=mean["phase_noise"],
            evm_db=float(decibels(mean["evm"])),
            compression_db=-2 * float(decibels(1 - min(mean["compression"], 0.99))),
        )

    def _add(self, **columns: RealArray) -> None:
        for name, values in columns.items():
            self._sums[name] += float(np.sum(values, dtype=np.float64))
