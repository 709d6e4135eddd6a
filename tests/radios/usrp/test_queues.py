"""Queues that cannot be recalled. Times are the air's, so the machine's load does not matter."""

import threading
import time

import numpy as np
import pytest

from testbed.radios import RadioError, Tuning, load_profile

QUEUES = {"usrp-b200": 64 * 2040, "usrp-n210": 2**20 // 4, "usrp-x310": 2**17}


def opened(make_rig, name, rate_hz=1e6, **profile):
    rig = make_rig("usrp", profile=dict(load_profile(name)) | {"timeout_s": 60} | profile)
    radio = rig.open(configured=False)
    tuning = Tuning(frequency_hz=rig.settings.tx.frequency_hz, gain_db=20)
    changes = {"sample_rate_hz": rate_hz, "rx": None, "tx": tuning}
    radio.configure(rig.settings.model_copy(update=changes))
    return rig, radio


def record_sent(rig):
    """A list of the lengths that the radio has taken. It takes no more until its gain falls."""
    taken, full, send = [], threading.Event(), rig.port.send
    loud = rig.port.controls().tx_gain_db

    def counting(samples, *arguments, **options):
        if sum(taken) > 300_000:
            full.set()
            while rig.port.controls().tx_gain_db > loud:
                time.sleep(0.005)
        sending = send(samples, *arguments, **options)
        taken.append(len(samples) * sending.taken)
        return sending

    rig.port.send = counting
    return taken, full


@pytest.mark.parametrize(
    ("name", "rate_hz"), [*((name, 1e6) for name in QUEUES), ("usrp-b200", 1e5)]
)
def test_silence_takes_the_queue_and_no_more_whatever_the_waveform(make_rig, name, rate_hz):
    rig, radio = opened(make_rig, name, rate_hz)
    taken, full = record_sent(rig)
    radio.transmit_cyclic(np.full(4_000_000, 0.25, np.complex64))
    assert full.wait(60)
    began = rig.port.now()
    radio.silence()
    assert QUEUES[name] / 3 < rig.port.now() - began <= QUEUES[name] + 0.1 * rate_hz
    assert rig.port.now() >= sum(taken)
    assert rig.silent


@pytest.mark.parametrize("name", QUEUES)
def test_nothing_is_heard_once_silence_has_returned(make_rig, name):
    rig, radio = opened(make_rig, name)
    radio.transmit(np.full(100_000, 0.25, np.complex64))
    radio.silence()
    assert np.abs(rig.hear(5000)[100:]).max() < 0.002


def test_an_end_of_burst_that_an_underflow_swallowed_is_sent_again(make_rig):
    rig, radio = opened(make_rig, "usrp-b200")
    rig.air.override({"patience_s": 0.01})
    radio.transmit(np.full(5000, 0.25, np.complex64))
    rig.hear(20_000)
    began = rig.port.now()
    radio.silence()
    assert rig.port.now() > began  # by the one sample of a second end of burst, at least
    assert radio.transmit_events() == []  # neither a reopening, nor a fault of what was over
    assert rig.silent


def test_a_gain_that_does_not_come_down_is_reported(make_rig):
    rig, radio = opened(make_rig, "usrp-n210")
    radio.transmit(np.full(5000, 0.25, np.complex64))
    rig.board.gain_stuck = True
    with pytest.raises(RadioError, match="reads back 20 dB"):
        radio.silence()
    assert rig.silent
    rig.board.gain_stuck = False
