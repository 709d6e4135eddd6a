"""Chooses the packets on which MSE and the bound are worked out, and gathers what those need.

The sample is fixed: packets count in runs of 16; each of the first 16 runs is taken, and every
32nd run from then on; after run 512, every 128th. With more than 256 subcarriers, only the first
two runs are all taken.
"""

from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from testbed.phy.arrays import ComplexArray, IntArray, RealArray
from testbed.phy.receivers.reception import Fit, Hops
from testbed.phy.theory.model import Estimate, Model
from testbed.phy.waveform.link import Link

RUN_PACKETS = 16
_MAX_WAITING_RUNS = 64
_BURSTS_AHEAD = 256  # of the packets, which the receiver holds back longer


class Burst(NamedTuple):
    """One relay burst: its place among all, first sample, response [N], levels and training [N]."""

    place: int
    start: int
    channel: ComplexArray
    noise: float
    cfo: float
    phase_noise: float
    training: ComplexArray


class Pairing(NamedTuple):
    """The receiver's estimate from one training pair, which is what is scored."""

    estimate: Estimate
    model: Model
    burst: Burst | None
    """None on a direct link."""


@dataclass
class SampledPacket:
    """One packet of the sample. The arrays are [N], fitted with the known payload."""

    start: int
    channel: ComplexArray
    noise: RealArray
    training: ComplexArray
    cfo: float
    phase_noise: float
    pairing: Pairing | None = None


@dataclass
class PacketRun:
    """Packets that were found one after another, and the relay bursts around them."""

    number: int
    trials: list[SampledPacket] = field(default_factory=list)
    bursts: list[Burst] = field(default_factory=list)


class Sampler:
    """Holds each run until all its packets have been paired with a relay burst."""

    def __init__(self, link: Link) -> None:
        self._dense_runs = 16 if link.carriers <= 256 else 2
        self._runs: deque[PacketRun] = deque()
        self.unpaired: dict[int, SampledPacket] = {}
        """By their place among all that the receiver found."""
        self._bursts: list[tuple[int, Fit]] = []  # each after the place of its first row
        self._bursts_seen = self._oldest = 0
        self._heard_at, self._heard_cfo = np.zeros(0, np.int64), np.zeros(0)

    def hear(self, bursts: Fit) -> None:
        """Note the CFOs of a reception's bursts, before its packets are sampled."""
        self._heard_at = np.append(self._heard_at[-_BURSTS_AHEAD:], bursts.start)
        self._heard_cfo = np.append(self._heard_cfo[-_BURSTS_AHEAD:], bursts.cfo)

    def relay_cfo(self, times: IntArray) -> RealArray:
        """That of the last burst before each of these samples, or NaN."""
        return np.append(np.nan, self._heard_cfo)[np.searchsorted(self._heard_at, times)]

    def wanted(self, ordinals: IntArray) -> IntArray:
        """The positions in `ordinals` of the packets to sample. Ordinals count new trials."""
        if len(self._runs) > _MAX_WAITING_RUNS:  # no relay burst has come: keep memory flat
            return ordinals[:0]
        run = ordinals // RUN_PACKETS
        stride = np.where(run < 512, 32, 128)
        return np.flatnonzero((run < self._dense_runs) | (run % stride == 0))

    def wanted_bursts(self, starts: IntArray, found: int) -> slice:
        """Which of the bursts that come now, after `found` new trials, may serve the sample."""
        near = np.searchsorted(starts, [trial.start for trial in self.unpaired.values()]).tolist()
        if len(self.wanted(found + np.arange(2))):
            near.append(len(starts))
        if not near:
            return slice(0)
        return slice(max(min(near) - RUN_PACKETS - 1, 0), max(near) + RUN_PACKETS + 1)

    def add(self, ordinals: IntArray, places: IntArray, fit: Fit) -> None:
        """Take in sampled packets. `places` count all that the receiver found, as `Hops` does."""
        trials = map(
            SampledPacket,
            fit.start.tolist(),
            fit.raw_channel.astype(complex),
            fit.carrier_noise.astype(float),
            fit.training.astype(complex),
            fit.cfo.tolist(),
            fit.phase_noise.tolist(),
        )
        numbers = (ordinals // RUN_PACKETS).tolist()
        for number, place, trial in zip(numbers, places.tolist(), trials, strict=True):
            if not self._runs or self._runs[-1].number != number:
                self._runs.append(PacketRun(number))
            self._runs[-1].trials.append(trial)
            self.unpaired[place] = trial

    def add_bursts(self, parts: list[Fit]) -> None:
        """Take in a reception's bursts, before its estimates."""
        self._oldest = max(self._bursts_seen - 2 * RUN_PACKETS, 0)
        self._bursts = [(at, fit) for at, fit in self._bursts if at + len(fit.start) > self._oldest]
        for part in parts:
            if len(part.start):
                self._bursts.append((self._bursts_seen, part))
                self._bursts_seen += len(part.start)

    def pair(self, hops: Hops) -> None:
        """Give the sampled packets their estimates."""
        for row, place in enumerate(hops.packet.tolist()):
            if trial := self.unpaired.pop(place, None):
                burst = self._burst(hops.burst.item(row))
                if burst or hops.burst[row] < 0:
                    trial.pairing = Pairing(_estimate(hops, row), hops.model(row), burst)

    def ready(self, final: bool) -> list[PacketRun]:
        """The runs that are complete, or at the end all that are left."""
        runs = []
        while self._runs and (final or self._complete(self._runs[0])):
            run = self._runs.popleft()
            run.bursts = self._bursts_around(run)
            runs.append(run)
        return runs

    def _burst(self, place: int) -> Burst | None:
        for first, fit in self._bursts:
            if place >= self._oldest and 0 <= (row := place - first) < len(fit.start):
                noise, cfo, level = (x.item(row) for x in (fit.noise, fit.cfo, fit.phase_noise))
                start, channel = fit.start.item(row), fit.raw_channel[row]
                return Burst(place, start, channel, noise, cfo, level, fit.training[row])
        return None

    def _complete(self, run: PacketRun) -> bool:
        if len(run.trials) < RUN_PACKETS and run is self._runs[-1]:
            return False
        unpaired = {id(trial) for trial in self.unpaired.values()}
        # Packets are paired in order, so one that a later packet has overtaken never will be.
        return id(run.trials[-1]) not in unpaired or any(
            later.trials[-1].pairing for later in self._runs
        )

    def _bursts_around(self, run: PacketRun) -> list[Burst]:
        """The run's own bursts and, where its packets share them, the nearest others too."""
        used = [t.pairing.burst for t in run.trials if t.pairing and t.pairing.burst]
        bursts = {burst.place: burst for burst in used}
        if len(bursts) < len(used):
            middle = used[len(used) // 2].place
            for place in sorted(range(-RUN_PACKETS, RUN_PACKETS), key=abs):
                if len(bursts) < RUN_PACKETS and (burst := self._burst(middle + place)):
                    bursts[burst.place] = burst
        return [bursts[place] for place in sorted(bursts)]


def _estimate(hops: Hops, row: int) -> Estimate:
    return Estimate(
        h=hops.h[row, : hops.h_taps[row]].astype(complex),
        g=hops.g[row, : hops.g_taps[row]].astype(complex),
        phase=hops.phase[row].astype(float),
    )
