"""One packet through the paper's channel and every receiver. This is what the workers run."""

from dataclasses import astuple, dataclass, field, replace

import numpy as np

from testbed import phy
from testbed.campaigns.simulation.sweep import Sweep, amplitude
from testbed.errors import ReceiverError
from testbed.phy.arrays import BitArray, ComplexArray
from testbed.phy.channel.two_hop import TrainingPair
from testbed.phy.receivers import registry
from testbed.phy.receivers._checked_call import CheckedCall, llr_of
from testbed.phy.receivers.paper import genie
from testbed.phy.theory.matrices import ramp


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


_Found = tuple[BitArray, phy.PacketSamples] | tuple[None, None]


def run_batch(batch: Batch) -> list[Trial]:
    """The batch's trials, in order."""
    point = batch.sweep, batch.snr_db, batch.phase_noise
    return [run_trial(*point, number, batch.receivers) for number in batch.numbers]


def run_trial(
    sweep: Sweep,
    snr_db: float,
    phase_noise: float,
    number: int,
    receivers: tuple[phy.Receiver, ...] = (),
) -> Trial:
    """Trial `number`, whose random draws depend on that and the seed alone.

    So it is the same on any worker, and every point meets the same channels, which keeps chance
    out of the differences between points.
    """
    rng = np.random.default_rng([sweep.seed, number])
    link, model, level = sweep.link, sweep.model(snr_db, phase_noise), amplitude(snr_db)
    channel = phy.Channel.draw(model, rng)
    sent = phy.transmit(link, 1, seed=int(rng.integers(1 << 31)))
    start = link.symbol_samples + int(rng.integers(link.symbol_samples))
    source, relay = (
        level * np.pad(stream.astype(np.complex128), (start, 2 * link.symbol_samples))
        for stream in (sent.source, sent.relay)
    )
    arrival = channel.carry(source, relay, link.carriers, rng)

    training = level * link.source_training, level * link.relay_training
    pair = arrival.training_pair(link, start)
    estimates: dict[str, phy.Estimate] = {}  # by estimator, since some receivers train alike

    found: dict[str, _Found] = {}  # by front end, since it finds the same for every receiver

    def detect(receiver: phy.Receiver) -> BitArray | None:
        """The bits, or None if the packet was missed. Only the genie is told the channel."""
        if receiver.needs_truth:
            taps = level * model.combined(channel.h, channel.g, link.carriers)
            return link.modulation.decide(genie(*arrival.data(link, start), taps, link).ravel())
        if receiver.front_end not in found:
            found[receiver.front_end] = _find(receiver, arrival.samples, link)
        bits, packet = found[receiver.front_end]
        if packet is None or receiver.function is None:
            return bits
        return (llr_of(CheckedCall(receiver, link)(packet, 0), link) < 0).astype(np.uint8)

    def score(receiver: phy.Receiver) -> ReceiverScore:
        if receiver.needs_truth:
            estimate: phy.Estimate | None = phy.Estimate(channel.h, channel.g, pair.phase)
        elif receiver.estimator is None:
            y_data = arrival.data(link, start)[0]
            estimate = _estimate_of_function(receiver, pair, y_data, model, level, link)
        elif (estimate := estimates.get(receiver.estimator)) is None:
            estimate = estimates[receiver.estimator] = phy.estimate(
                pair.y_source, pair.y_relay, *training, model, receiver.name
            )
        bits = detect(receiver) if sweep.detect else None
        wrong = None if bits is None else int(np.count_nonzero(bits != sent.bits[0]))
        if estimate is None:
            return ReceiverScore((np.nan,) * 3, 0, wrong)
        errors = phy.squared_errors(estimate, channel.h, channel.g, pair.phase)
        return ReceiverScore(astuple(errors), estimate.iterations, wrong)

    outcomes, failures = {}, {}
    for receiver in receivers or [registry.find(each, truth=True) for each in sweep.receivers]:
        try:
            outcomes[receiver.name] = score(receiver)
        except ReceiverError as error:
            where = f"trial {number} at {snr_db:g} dB, phase noise {phase_noise:g}"
            failures[receiver.name] = f"{where}: {error}"

    tight, paper = (
        astuple(phy.hcrlb(channel.h, channel.g, *training, model, kind))
        for kind in ("tight", "paper")
    )
    return Trial(tight, paper, outcomes, failures)


def _estimate_of_function(
    receiver: phy.Receiver,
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
    own = CheckedCall(receiver, link)(packet, 0).estimate
    return own and replace(own, h=own.h / model.gain, phase=own.phase + ramp(cfo, n))


def _find(receiver: phy.Receiver, samples: ComplexArray, link: phy.Link) -> _Found:
    """The bits of the receiver's front end, and the packet as a function gets it."""
    packets: list[phy.PacketSamples] = []
    bare = replace(receiver, function=None)
    reception = phy.Stream(link, bare, on_packet=packets.append).finish(samples)
    rows = np.flatnonzero(reception.index == 0)
    return (reception.bits[rows[0]], packets[rows[0]]) if len(rows) else (None, None)
