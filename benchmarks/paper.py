"""The paper's receiver, the baselines, a user's function and a sweep, each beside `joint`."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from unittest.mock import patch

import numpy as np

from benchmarks.receiver import Ours
from benchmarks.table import show
from testbed import phy
from testbed.campaigns.simulation import Sweep
from testbed.campaigns.simulation.trial import Batch, run_batch
from testbed.phy import threads

REPEATS = 5
PACKETS = {"joint": 1024, "paper": 64, "conventional": 256, "ignore": 256}
CHANNELS = ((30, 1e-4), (20, 1e-5))  # SNR in dB, and phase noise


def _timed(work: Callable[[], object], count: int) -> tuple[float, float]:
    """Processor and wall-clock seconds for each of `count` items."""
    processor, wall = time.process_time(), time.perf_counter()
    work()
    return (time.process_time() - processor) / count, (time.perf_counter() - wall) / count


def _packet(ours: Ours, receiver: phy.Receiver | str, count: int) -> tuple[float, float]:
    samples = ours.samples[: count * ours.link.packet_samples]
    return _timed(partial(phy.receive, samples, ours.link, receiver), count)


def _turns(ours: Ours, packets: dict[str, int], repeats: int) -> np.ndarray:
    """Times [repeats, receivers, 2]. Taking turns lets all meet the same disturbances."""
    for name in packets:
        _packet(ours, name, 2)
    return np.array([[_packet(ours, *each) for each in packets.items()] for _ in range(repeats)])


def _multiples() -> Iterator[list[str]]:
    for snr_db, phase_noise in CHANNELS:
        ours = Ours(phy.Link(), PACKETS["joint"], snr_db, phase_noise)
        processor, wall = _turns(ours, PACKETS, REPEATS).T
        for name, own, seconds in zip(PACKETS, processor, wall, strict=True):
            multiple = own / processor[0]
            yield [
                f"{snr_db} dB, {phase_noise:.0e}",
                name,
                f"{median(own) * 1e3:.2f}",
                f"{median(multiple):.1f} ({min(multiple):.1f} to {max(multiple):.1f})",
                f"{ours.link.packet_samples / median(seconds) / 1e6:.1f}",
            ]


def _costs() -> Iterator[list[str]]:
    for n in (64, 256, 1024):
        # The same phase wander over a symbol, and the same share of pilots, at every size.
        packets = {"joint": 16384 // n, "paper": 16, "conventional": 16}
        ours = Ours(phy.Link(carriers=n, pilots=n // 8), 16384 // n, phase_noise=1e-4 * 64 / n)
        joint, *others = np.median(_turns(ours, packets, 3)[..., 0], axis=0)
        yield [str(n), *(f"{own * 1e3:.2f} ({own / joint:.1f})" for own in others)]


def _in_pure_python(packet: phy.PacketSamples, link: phy.Link) -> phy.PacketEstimate:
    """It holds the GIL throughout, so threads could not help it."""
    sum(i * i for i in range(400_000))
    return phy.PacketEstimate(np.fft.fft(packet.y_data)[:, link.data_carriers])


def _own_function(packets: int = 400) -> Iterator[list[str]]:
    ours, receiver = Ours(phy.Link(), packets), phy.Receiver("own", _in_pure_python)
    with patch.object(threads, "cores", lambda: 1):
        alone = _packet(ours, receiver, packets // 4)[1]
    spread = _packet(ours, receiver, packets)[1]
    yield [f"{alone * 1e3:.1f}", f"{spread * 1e3:.1f}", f"{alone / spread:.2f}"]


def _sweep() -> Iterator[list[str]]:
    sweep, ours, costs = Sweep(seed=7), Ours(phy.Link(), 512), []
    with patch.object(threads, "cores", lambda: 1):
        for snr_db, phase_noise in sweep.conditions:
            for first in range(0, sweep.trials, 20):
                batch = Batch(sweep, snr_db, phase_noise, range(first, first + 20))
                costs.append(
                    [_timed(partial(run_batch, batch), 20)[0], _packet(ours, "joint", 512)[0]]
                )
    trial, packet = np.mean(costs, axis=0)
    yield [f"{trial * 20 * len(costs):.1f}", f"{trial * 1e3:.1f}", f"{trial / packet:.0f}"]


def run() -> None:
    show("A packet", ["channel", "receiver", "ms", "times joint", "MS/s"], _multiples())
    show("Cost against N, in ms (and times joint)", ["N", "paper", "conventional"], _costs())
    show("A user's function", ["ms on one core", "ms on all", "gain"], _own_function())
    show("A sweep of 4 SNRs by 100 trials", ["s", "ms a trial", "times joint"], _sweep())
