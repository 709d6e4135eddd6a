"""One packet through the paper's channel and every receiver. This is what the workers run."""

from dataclasses import astuple, dataclass

import numpy as np

from testbed import phy
from testbed.campaigns.simulation.sweep import Sweep, amplitude
from testbed.phy.arrays import BitArray
from testbed.phy.channel.two_hop import Arrival
from testbed.phy.receivers.paper import genie
from testbed.phy.theory.metrics import SquaredErrors


@dataclass(frozen=True)
class Batch:
    """Some of one point's trials."""

    sweep: Sweep
    snr_db: float
    phase_noise: float
    numbers: range


@dataclass(frozen=True)
class ReceiverScore:
    """One receiver's score in one trial."""

    errors: tuple[float, ...]
    """(35) and (36): h, g and phase."""
    iterations: int
    bit_errors: int | None
    """None if the packet was missed, or the sweep does not detect."""


@dataclass(frozen=True)
class Trial:
    """Both bounds on (h, g, phase) for the channel that was drawn, and each receiver's score."""

    tight: tuple[float, ...]
    paper: tuple[float, ...]
    outcomes: dict[str, ReceiverScore]


def run_batch(batch: Batch) -> list[Trial]:
    """The batch's trials, in order."""
    return [run_trial(batch.sweep, batch.snr_db, batch.phase_noise, n) for n in batch.numbers]


def run_trial(sweep: Sweep, snr_db: float, phase_noise: float, number: int) -> Trial:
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
    estimates: dict[str, phy.Estimate] = {}
    outcomes = {}
    for receiver in sweep.receivers:
        errors, iterations = SquaredErrors(0.0, 0.0, 0.0), 0
        if receiver != "genie":
            method = "conventional" if receiver == "ignore" else receiver  # they train alike
            if method not in estimates:
                estimates[method] = phy.estimate(
                    pair.y_source, pair.y_relay, *training, model, method
                )
            errors = phy.squared_errors(estimates[method], channel.h, channel.g, pair.phase)
            iterations = estimates[method].iterations
        bits = _detect(receiver, arrival, start, channel, level, link) if sweep.detect else None
        wrong = None if bits is None else int(np.count_nonzero(bits != sent.bits[0]))
        outcomes[receiver] = ReceiverScore(astuple(errors), iterations, wrong)

    tight, paper = (
        astuple(phy.hcrlb(channel.h, channel.g, *training, model, kind))
        for kind in ("tight", "paper")
    )
    return Trial(tight, paper, outcomes)


def _detect(
    receiver: str, arrival: Arrival, start: int, channel: phy.Channel, level: float, link: phy.Link
) -> BitArray | None:
    """The packet's bits, or None if it was missed. Only the genie is told more than the link."""
    if receiver == "genie":
        taps = level * channel.model.combined(channel.h, channel.g, link.carriers)
        return link.modulation.decide(genie(*arrival.data(link, start), taps, link).ravel())
    reception = phy.receive(arrival.samples, link, receiver=receiver)
    rows = np.flatnonzero(reception.index == 0)
    return reception.bits[rows[0]] if len(rows) else None
