"""Three simulated radios on one air, and the four relay modes in their plainest form."""

import contextlib
from dataclasses import dataclass

import numpy as np

from testbed import phy
from testbed.emulation.air import RemoteAir, TruthRecorder
from testbed.emulation.air.server import serve_air
from testbed.emulation.sim import SimRadio
from testbed.phy.channel.truth import Sent
from testbed.radios import ROLES, Settings, Tuning, load_profile

RATE, FIRST, OFFSET = 1e6, 2.41e9, 60e6
SCALE, TRAINING_SCALE = 0.22, 0.17
PERFECT = {role: {"ppm": 0, "phase_noise": 0, "bits": 24} for role in ROLES} | {
    hop: {"snr_db": 200, "taps": 1} for hop in ("first_hop", "second_hop")
}


@dataclass
class Rig:
    address: str
    air: RemoteAir
    source: SimRadio
    relay: SimRadio
    destination: SimRadio

    def tune(self, source_db=-30, relay_db=-30, rx_db=30, mistune_hz=0.0, relay_rate=RATE):
        def chain(frequency_hz, gain_db):
            return Tuning(frequency_hz=frequency_hz, gain_db=gain_db)

        self.source.configure(Settings(sample_rate_hz=RATE, tx=chain(FIRST, source_db)))
        rx, tx = chain(FIRST + mistune_hz, rx_db), chain(FIRST + OFFSET, relay_db)
        self.relay.configure(Settings(sample_rate_hz=relay_rate, rx=rx, tx=tx))
        self.destination.configure(Settings(sample_rate_hz=RATE, rx=chain(FIRST + OFFSET, 30)))

    def first_hop(self, waveform, count):
        """What the relay hears of a cyclic waveform, from its start."""
        self.source.transmit_cyclic(waveform.astype(np.complex64))
        self.relay.start_receiving(count)
        samples = read(self.relay, count)
        self.relay.stop_receiving()
        return samples


@contextlib.contextmanager
def rig(*tables):
    table = {"real_time": False}
    for layer in tables:
        for key, value in layer.items():
            table[key] = table.get(key, {}) | value if isinstance(value, dict) else value
    with serve_air(table) as address, RemoteAir(address) as air, contextlib.ExitStack() as stack:
        profile = load_profile("simulated")
        radios = [SimRadio(address, role, profile) for role in ROLES]
        for radio in radios:
            stack.callback(radio.close)
        made = Rig(address, air, *radios)
        made.tune()
        yield made


def read(radio, count, truth_recorder=None):
    parts = []
    while count > 0:
        parts.append(radio.receive().samples[:count])
        count -= len(parts[-1])
        if truth_recorder:
            truth_recorder.see(parts[-1])
    return np.concatenate(parts)


def capture(rig, mode, link, packets=8, added=None):
    """A recording, its truth, and the source's unscaled waveform."""
    tx = phy.transmit(link, packets, seed=1)
    length, block = len(tx.source), link.packet_samples
    turn = np.exp(1j * added.phase(0, length)) if added else 1
    bursts = TRAINING_SCALE * tx.relay
    sent = Sent(source_scale=SCALE, training_scale=TRAINING_SCALE, added_phase_noise=added)
    truth_recorder, parts = TruthRecorder(rig.address, sent), []

    def start_source():
        rig.source.transmit_cyclic((SCALE * tx.source * turn).astype(np.complex64))

    def record(count):
        parts.append(read(rig.destination, count, truth_recorder))

    if mode in ("loopback", "external"):
        if mode == "external":
            rig.air.override({"repeater": {"offset_hz": OFFSET, "gain_db": -2, "ppm": 3}})
        rig.destination.start_receiving(block)
        rig.relay.transmit_cyclic(bursts)
        record(2 * block)
        rig.relay.start_loopback() if mode == "loopback" else rig.relay.silence()
        start_source()
        record(length + block)
    elif mode == "store":
        start_source()
        rig.relay.start_receiving(block)
        stored = read(rig.relay, 2 * length)[length:]
        rig.relay.stop_receiving()
        rig.source.silence()
        rig.relay.transmit_cyclic(0.8 * stored + bursts)
        rig.destination.start_receiving(block)
        record(2 * length)
    else:
        start_source()
        rig.relay.start_receiving(block)
        rig.destination.start_receiving(block)
        for _ in range(packets + 2):
            first = rig.relay.receive()
            heard = (
                np.r_[first.samples, read(rig.relay, block - len(first.samples))]
                if len(first.samples) < block
                else first.samples
            )
            rig.relay.transmit(0.8 * heard + bursts[:block], first.time + 2 * block)
        rig.relay.stop_receiving()
        record(length + 3 * block)
    rig.tune()
    truth_recorder.close()
    return np.concatenate(parts), truth_recorder.truth, tx.source
