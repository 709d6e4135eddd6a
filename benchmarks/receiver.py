"""`phy.receive` beside GNU Radio's `ofdm_rx` on the same channel draws, and its cost against N."""

import json
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.table import show
from testbed import phy
from testbed.phy.arrays import ComplexArray

PACKETS = 4000
REPEATS = 5
PEER = ["/usr/bin/python3", str(Path(__file__).with_name("ofdm_peer.py"))]
PEER_GAP = 160  # ofdm_rx loses packets that follow one another more closely


def carry(
    source: ComplexArray, relay: ComplexArray, n: int, snr_db: float, phase_noise: float
) -> ComplexArray:
    """Packets [packets, samples], each over the next of a fixed series of the paper's channels."""
    model, draws, noise = phy.Model(phase_noise=phase_noise), *np.random.default_rng(0).spawn(2)
    size = 10 ** (snr_db / 20) / np.sqrt(np.mean(np.abs(source[0][source[0] != 0]) ** 2))
    arrivals = [
        phy.Channel.draw(model, draws).carry(size * own, size * burst, n, noise).samples
        for own, burst in zip(source, relay, strict=True)
    ]
    return np.concatenate(arrivals, dtype=np.complex64)


class Ours:
    """A capture of our packets, to receive again and again."""

    def __init__(self, link: phy.Link, packets: int, snr_db: float = 30, phase_noise: float = 1e-4):
        self.link, self.sent = link, phy.transmit(link, packets)
        source, relay = (x.reshape(packets, -1) for x in (self.sent.source, self.sent.relay))
        self.samples = carry(source, relay, link.carriers, snr_db, phase_noise)

    def receive(self) -> tuple[float, int]:
        """Seconds taken, and packets with no error."""
        began = time.perf_counter()
        got = phy.receive(self.samples, self.link)
        seconds = time.perf_counter() - began
        return seconds, int(np.all(got.bits == self.sent.bits[got.index], axis=1).sum())


class Peer:
    """The same for GNU Radio's packets, in a file that the system has cached."""

    def __init__(self, folder: str, packets: int, snr_db: float = 30, phase_noise: float = 1e-4):
        self.path = f"{folder}/peer.cf32"
        subprocess.run([*PEER, "send", self.path], check=True, capture_output=True)
        source = np.tile(np.pad(np.fromfile(self.path, np.complex64), (0, PEER_GAP)), (packets, 1))
        self.samples = np.pad(carry(source, 0 * source, 64, snr_db, phase_noise), (0, 4000))
        self.samples.tofile(self.path)

    def receive(self) -> tuple[float, int]:
        """Seconds taken, and packets that pass their CRC."""
        output = subprocess.run(
            [*PEER, "receive", self.path], check=True, capture_output=True
        ).stdout
        result = json.loads(output.splitlines()[-1])
        return result["seconds"], result["good"]


def _has_peer() -> bool:
    probe = [PEER[0], "-c", "import gnuradio.digital"]
    return Path(PEER[0]).exists() and subprocess.run(probe, capture_output=True).returncode == 0


def _rates(folder: str | None) -> Iterator[list[str]]:
    rivals: dict[str, Ours | Peer] = {"phy.receive": Ours(phy.Link(), PACKETS)}
    if folder:
        rivals["ofdm_rx"] = Peer(folder, PACKETS)
    # Taking turns lets both meet the same disturbances.
    turns = [
        [len(r.samples) / r.receive()[0] / 1e6 for r in rivals.values()] for _ in range(REPEATS)
    ]
    rates = list(zip(*turns, strict=True))
    for name, own in zip(rivals, rates, strict=True):
        multiple = f"{median(own) / median(rates[-1]):.1f}" if folder else "-"
        yield [name, f"{median(own):.1f}", f"{min(own):.1f} to {max(own):.1f}", multiple]


def _error_free(folder: str | None) -> Iterator[list[str]]:
    for snr_db, phase_noise in ((30, 1e-4), (40, 1e-4), (30, 1e-3), (40, 1e-3)):
        ours = Ours(phy.Link(), 1000, snr_db, phase_noise).receive()[1]
        peer = (
            f"{Peer(folder, 1000, snr_db, phase_noise).receive()[1] / 10:.1f}%" if folder else "-"
        )
        yield [f"{snr_db} dB", f"{phase_noise:.0e}", f"{ours / 10:.1f}%", peer]


def _costs() -> Iterator[list[str]]:
    for n in (64, 256, 1024):
        # The same phase wander over a symbol, and the same share of pilots, at every size.
        packets = PACKETS * 32 // n
        ours = Ours(phy.Link(carriers=n, pilots=n // 8), packets, phase_noise=1e-4 * 64 / n)
        cost = median(ours.receive()[0] for _ in range(REPEATS)) / packets
        yield [str(n), f"{cost * 1e6:.0f}", f"{cost * 1e9 / (n * np.log2(n)):.0f}"]


def run() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = scratch if _has_peer() else None
        if not folder:
            print("GNU Radio is left out. To compare with it: sudo apt install gnuradio")
        show("Receive rate", ["receiver", "MS/s", "range", "against ofdm_rx"], _rates(folder))
        show(
            "Packets with no error", ["SNR", "phase noise", "joint", "ofdm_rx"], _error_free(folder)
        )
    show("Cost against N", ["N", "µs a packet", "ns / (N log₂ N)"], _costs())
