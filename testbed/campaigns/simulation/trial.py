"""One packet through the paper's channel and every receiver. This is what the workers run."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import product

import numpy as np

from testbed import phy
from testbed.campaigns.simulation.sweep import Sweep, amplitude
from testbed.errors import ReceiverError
from testbed.phy.arrays import ComplexArray
from testbed.phy.channel.two_hop import TrainingPair
from testbed.phy.receivers import registry
from testbed.phy.receivers._apart import FoundPacket, first_packets
from testbed.phy.receivers._checked_call import CheckedCall, llr_of
from testbed.phy.receivers.paper import genie
from testbed.phy.receivers.paper.receivers import sharing_baselines
from testbed.phy.theory.bounds import both_kinds
from testbed.phy.theory.matrices import ramp
from testbed.phy.theory.metrics import phase_error, tap_error
from testbed.phy.theory.model import as_training
from testbed.phy.threads import one_blas_thread

_Call = Callable[[], CheckedCall]  # loading a user's function may fail, so it waits until needed


@dataclass(frozen=True)
class Batch:
    """Some of one point's trials."""

    sweep: Sweep
    snr_db: float
    phase_noise: float
    numbers: range
    receivers: tuple[phy.Receiver, ...] = ()
    """With their code. By default, the sweep's are looked up."""


@dataclass(frozen=True)
class ReceiverScore:
    """One receiver's score in one trial."""

    errors: tuple[float, ...]
    """(35) and (36): h, g and phase. NaN if the receiver gives no estimate."""
    iterations: int
    bit_errors: int | None
    """None if the packet was missed, or the sweep does not detect."""


@dataclass(frozen=True)
class Trial:
    """Both bounds on (h, g, phase) for the channel that was drawn, and each receiver's score."""

    tight: tuple[float, ...]
    paper: tuple[float, ...]
    outcomes: dict[str, ReceiverScore]
    failures: dict[str, str] = field(default_factory=dict)
    """Why a receiver has no score."""


@one_blas_thread
def run_batch(batch: Batch) -> list[Trial]:
    """The batch's trials, in order.

    Each step is taken for every trial before the next, which keeps its code in the processor's
    cache. A trial's numbers do not depend on the others.
    """
    sweep = batch.sweep
    draws = [_Draw(sweep, batch.snr_db, batch.phase_noise, number) for number in batch.numbers]
    trials = [Trial(*draw.bounds(), {}) for draw in draws]
    baselines = sharing_baselines()
    missed: list[FoundPacket | None] = [None] * len(draws)
    found: dict[str, list[FoundPacket | None]] = {}  # a front end finds the same for every receiver
    for receiver in batch.receivers or [
        registry.find(each, truth=True) for each in sweep.receivers
    ]:
        if sweep.detect and not receiver.needs_truth and receiver.front_end not in found:
            captures = [draw.samples for draw in draws]
            found[receiver.front_end] = first_packets(captures, sweep.link, receiver)
        function = baselines.get(receiver.name, receiver.function)
        entry = replace(receiver, function=function)
        _score(batch, entry, draws, found.get(receiver.front_end, missed), trials)
    return trials


def _score(
    batch: Batch,
    receiver: phy.Receiver,
    draws: list["_Draw"],
    found: list[FoundPacket | None],
    trials: list[Trial],
) -> None:
    """Enter one receiver's score, or else its failure, in each trial."""
    call, detect = cache(partial(CheckedCall, receiver, batch.sweep.link)), batch.sweep.detect
    estimates: dict[int, phy.Estimate | None] = {}
    wrong: dict[int, int | None] = {}
    for detecting, (row, draw) in product((False, True), enumerate(draws)):
        try:
            if not detecting:
                estimates[row] = draw.estimate(receiver, call)
            elif row in estimates:
                wrong[row] = draw.bit_errors(receiver, call, found[row]) if detect else None
        except ReceiverError as error:
            where = f"{batch.snr_db:g} dB, phase noise {batch.phase_noise:g}"
            trials[row].failures[receiver.name] = f"trial {draw.number} at {where}: {error}"
    made = {row: estimate for row in wrong if (estimate := estimates[row]) is not None}
    errors = _squared_errors(list(made.values()), [draws[row].truth for row in made])
    scored = dict(zip(made, errors, strict=True))
    for row, count in wrong.items():
        iterations = made[row].iterations if row in made else 0
        score = ReceiverScore(scored.get(row, (np.nan,) * 3), iterations, count)
        trials[row].outcomes[receiver.name] = score


class _Draw:
    """One trial's channel and packet, whose random draws depend on its number and the seed alone.

    So it is the same on any worker, and every point meets the same channels, which keeps chance
    out of the differences between points.
    """

    def __init__(self, sweep: Sweep, snr_db: float, phase_noise: float, number: int) -> None:
        rng = np.random.default_rng([sweep.seed, number])
        self.number, self._link = number, sweep.link
        link, level = sweep.link, amplitude(snr_db)
        self._model, self._level = sweep.model(snr_db, phase_noise), level
        self._channel = phy.Channel.draw(self._model, rng)
        self._sent = sent = phy.transmit(link, 1, seed=int(rng.integers(1 << 31)))
        self._start = start = link.symbol_samples + int(rng.integers(link.symbol_samples))
        before, after = np.zeros(start), np.zeros(2 * link.symbol_samples)
        source, relay = (
            level * np.concatenate([before, x, after]) for x in (sent.source, sent.relay)
        )
        self._arrival = self._channel.carry(source, relay, link.carriers, rng)
        self._training = as_training(
            level * link.source_training, level * link.relay_training, self._model
        )
        self._pair = self._arrival.training_pair(link, start)
        self.samples = self._arrival.samples
        self.truth = phy.Estimate(self._channel.h, self._channel.g, self._pair.phase)
        self._by_estimator: dict[str, phy.Estimate] = {}  # some receivers train alike

    def bounds(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """The tight bound and the paper's."""
        tight, paper = both_kinds(self._channel.h, self._channel.g, *self._training, self._model)
        return (tight.h, tight.g, tight.phase), (paper.h, paper.g, paper.phase)

    def estimate(self, receiver: phy.Receiver, call: _Call) -> phy.Estimate | None:
        """What the receiver makes of the exactly timed training pair."""
        pair, model = self._pair, self._model
        if receiver.needs_truth:
            return self.truth
        if receiver.estimator is None:
            y_data = self._arrival.data(self._link, self._start)[0]
            return _estimate_of_function(call(), pair, y_data, model, self._level, self._link)
        if receiver.estimator not in self._by_estimator:
            self._by_estimator[receiver.estimator] = receiver.load_estimator()(
                pair.y_source, pair.y_relay, *self._training, model
            )
        return self._by_estimator[receiver.estimator]

    def bit_errors(
        self, receiver: phy.Receiver, call: _Call, found: FoundPacket | None
    ) -> int | None:
        """None if the packet was missed. Only the genie is told more than the link."""
        link, channel = self._link, self._channel
        if receiver.needs_truth:
            taps = self._level * self._model.combined(channel.h, channel.g, link.carriers)
            symbols = genie(*self._arrival.data(link, self._start), taps, link)
            bits = link.modulation.decide(symbols.ravel())
        elif found is None:
            return None
        else:
            bits, packet = found
            if receiver.function is not None:
                answer = call().trusting if receiver.name in registry.built_in() else call()
                bits = (llr_of(answer(packet, 0), link) < 0).astype(np.uint8)
        return int(np.count_nonzero(bits != self._sent.bits[0]))


def _squared_errors(
    estimates: list[phy.Estimate], truths: list[phy.Estimate]
) -> list[tuple[float, ...]]:
    """(35) and (36) for each estimate."""
    if not estimates:
        return []
    columns = [
        error(*(np.array([getattr(each, name) for each in side]) for side in (estimates, truths)))
        for name, error in (("h", tap_error), ("g", tap_error), ("phase", phase_error))
    ]
    return list(zip(*(column.tolist() for column in columns), strict=True))


def _estimate_of_function(
    call: CheckedCall,
    pair: TrainingPair,
    y_data: ComplexArray,
    model: phy.Model,
    level: float,
    link: phy.Link,
) -> phy.Estimate | None:
    """What a function makes of the exactly timed pair that the built-in estimators get.

    A function is promised unit-power training and no coarse CFO. The CFOs that are removed come
    from the pair alone, so it is told nothing that the bound does not allow for.
    """
    n, known = link.carriers, (link.source_training, link.relay_training)
    model = replace(model, relay_noise=model.relay_noise / level**2, noise=model.noise / level**2)
    y_source, y_relay = pair.y_source / level, pair.y_relay / level
    coarse = phy.estimate(y_source, y_relay, *known, model)
    cfo, offsets = coarse.cfo or 0.0, link.symbol_starts[-link.data_symbols :] - link.training_start
    packet = phy.PacketSamples(
        y_source=y_source * np.exp(-1j * ramp(cfo, n)),
        y_relay=y_relay * np.exp(-1j * ramp(coarse.relay_cfo or 0.0, n)),
        s_source=known[0],
        s_relay=known[1],
        y_data=y_data / level * np.exp(-2j * np.pi * cfo * (offsets[:, None] + np.arange(n)) / n),
        data_offsets=offsets,
        delay=np.ones(n, complex),
        # In a function's packet the relay's gain is 1, and so part of h.
        model=replace(model, gain=1.0, relay_noise=model.relay_noise * model.gain**2),
    )
    own = call(packet, 0).estimate
    return own and replace(own, h=own.h / model.gain, phase=own.phase + ramp(cfo, n))
