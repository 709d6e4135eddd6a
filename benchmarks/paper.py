"""The paper's receiver, the baselines, a user's function and a sweep, each beside `joint`."""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import median
from unittest.mock import patch

import numpy as np

from benchmarks.receiver import Ours
from benchmarks.table import show
from testbed import phy
from testbed.campaigns.simulation import Sweep
from testbed.phy import threads

REPEATS = 5
PACKETS = {"joint": 1024, "paper": 64, "conventional": 256, "ignore": 256}
CHANNELS = ((30, 1e-4), (20, 1e-5))  # SNR in dB, and phase noise
BATCH = 20
# Times each batch that it is sent. It uses nothing that the last release lacks.
_SWEEPER = """
import sys, time
from testbed.campaigns.simulation import Sweep
from testbed.campaigns.simulation.trial import Batch, run_batch
for line in sys.stdin:
    snr_db, phase_noise, *numbers = line.split()
    batch = Batch(Sweep(seed=7), float(snr_db), float(phase_noise), range(*map(int, numbers)))
    began = time.process_time()
    run_batch(batch)
    print(time.process_time() - began, flush=True)
"""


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


def _sweeper(stack: ExitStack, checkout: Path) -> Callable[..., float]:
    """A process on one core that runs this checkout's code, and gives a batch's seconds."""
    settings = {f"{name}_NUM_THREADS": "1" for name in ("NUMBA", "OPENBLAS", "OMP")}
    paths = os.pathsep.join(filter(None, [str(checkout), os.environ.get("PYTHONPATH")]))
    process = subprocess.Popen(
        [sys.executable, "-P", "-c", _SWEEPER],
        env=os.environ | settings | {"PYTHONPATH": paths},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )
    stack.enter_context(process)

    def seconds(*batch: float) -> float:
        assert process.stdout
        print(*batch, file=process.stdin, flush=True)
        if not (answer := process.stdout.readline()):
            raise SystemExit(f"the sweep in {checkout} failed")
        return float(answer)

    seconds(30, 1e-4, 0, 2)  # loads the receivers
    return seconds


def _sweep(against: Path | None) -> Iterator[list[str]]:
    sweep, ours, turns = Sweep(), Ours(phy.Link(), 512), []
    checkouts = {"this": Path(phy.__file__).parents[2]} | ({"other": against} if against else {})
    with ExitStack() as stack, patch.object(threads, "cores", lambda: 1):
        sweepers = [_sweeper(stack, checkout) for checkout in checkouts.values()]
        for condition in sweep.conditions:
            for first in range(0, sweep.trials, BATCH):
                batches = [seconds(*condition, first, first + BATCH) for seconds in sweepers]
                turns.append([_packet(ours, "joint", 512)[0], *batches])
    packet, *batches = np.mean(turns, axis=0)
    for name, batch in zip(checkouts, batches, strict=True):
        figures = (
            batch * len(turns),
            batch / BATCH * 1e3,
            batch / BATCH / packet,
            batch / batches[0],
        )
        yield [name, *(f"{figure:.1f}" for figure in figures)]


def run(against: Path | None = None) -> None:
    show("A packet", ["channel", "receiver", "ms", "times joint", "MS/s"], _multiples())
    show("Cost against N, in ms (and times joint)", ["N", "paper", "conventional"], _costs())
    show("A user's function", ["ms on one core", "ms on all", "gain"], _own_function())
    columns = ["code", "s", "ms a trial", "times joint", "times this code"]
    show("A sweep of 4 SNRs by 100 trials", columns, _sweep(against))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, help="a checkout whose sweep takes turns with ours")
    folder = parser.parse_args().against
    if folder and not (folder / "testbed").is_dir():
        parser.error(f"{folder} has no folder testbed, so it is not a checkout")
    run(folder)
