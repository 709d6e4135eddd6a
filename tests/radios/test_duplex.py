"""One radio as the source and the destination, on the simulated air."""

import contextlib

import numpy as np
import pytest

from testbed.emulation.air import RemoteAir
from testbed.emulation.air.server import air_table, serve_air
from testbed.emulation.opening import open_radio
from testbed.errors import InputError
from testbed.radios import RadioError, load_bench
from testbed.radios._duplex import split
from tests.bench.checkup import write_bench

TONE = (0.2 * np.exp(2j * np.pi * np.arange(64) / 8)).astype(np.complex64)


def one_radio(folder, **changes):
    changes = {"one_radio": True, "destination": None} | changes
    return load_bench(write_bench(folder, "sim-direct", **changes))


@pytest.fixture
def rig(tmp_path):
    bench = one_radio(tmp_path, air={"real_time": False, "direct": {"taps": 1}})
    with (
        serve_air(air_table(bench)) as address,
        RemoteAir(address) as air,
        contextlib.closing(open_radio(bench, "source", address)) as radio,
    ):
        yield bench, air, *split(radio, 0.0)


def level(receiver):
    receiver.start_receiving(4096)
    samples = receiver.receive().samples
    receiver.stop_receiving()
    return np.sqrt(np.mean(np.abs(samples) ** 2))


def test_tuning_the_receiver_leaves_the_transmitter_on_until_either_silences_it(rig):
    bench, air, source, destination = rig
    assert source.configure(bench.settings("source")).rx is None
    source.transmit_cyclic(TONE)
    assert destination.configure(bench.settings("destination")).tx is None
    assert air.transmitters() == {"source": "cyclic"}
    assert level(destination) == pytest.approx(0.2, rel=0.05)

    destination.silence()
    destination.configure(bench.settings("destination"))
    assert air.transmitters() == {}
    assert level(destination) < 0.01


def test_tuning_the_receiver_does_not_bring_back_a_cycle_that_a_burst_ended(rig):
    bench, air, source, destination = rig
    source.configure(bench.settings("source"))
    source.transmit_cyclic(TONE)
    source.transmit(TONE, last=True)
    destination.configure(bench.settings("destination"))
    assert air.transmitters() == {}


def test_the_destination_cannot_transmit_and_the_source_keeps_its_limits(rig):
    bench, air, source, destination = rig
    settings = bench.settings("source")
    source.configure(settings)
    with pytest.raises(RadioError, match="only the radio's RX chain"):
        destination.transmit_cyclic(TONE)
    outside = settings.tx.model_copy(update={"frequency_hz": 1e9})
    with pytest.raises(InputError, match="outside its bands_hz"):
        source.configure(settings.model_copy(update={"tx": outside}))
    assert air.transmitters() == {}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"relay_mode": "store", "offset_hz": 6e7}, 'one_radio needs relay_mode = "direct"'),
        ({"destination": {"address": "ip:other"}}, "the destination's address is the source's"),
        ({"source": None}, r"no \[source\] table"),
        ({"one_radio": False, "relay_mode": "store"}, "offset_hz is missing"),
    ],
)
def test_a_bench_that_cannot_work_is_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        one_radio(tmp_path, **changes)
