"""Old firmware, and radios that do not do as they say."""

import errno

import numpy as np
import pytest

from testbed.emulation.pluto.context import RX_LO, TX
from testbed.errors import InputError
from testbed.radios import Node, RadioError, libraries
from testbed.radios.pluto import driver

TX_GAIN = (*TX, "hardwaregain")


def record_gains(rig, monkeypatch, obey=True):
    written, write = [], rig.board.write

    def spy(attribute, value):
        if attribute == TX_GAIN:
            written.append(float(value))
        if obey or attribute != TX_GAIN:
            write(attribute, value)

    monkeypatch.setattr(rig.board, "write", spy)
    return written


def test_a_gain_range_in_thousandths_of_a_decibel_never_makes_it_loud(make_rig, monkeypatch):
    rig = make_rig("pluto", firmware="v0.28")
    assert rig.board.read((*TX, "hardwaregain_available")) == "[0 250 89750]"
    written = record_gains(rig, monkeypatch)
    radio = rig.open()
    assert radio.limits.tx_gain_db == (-89.75, 0)
    assert "firmware v0.28, iiod 0.15" in radio.description
    radio.transmit_cyclic(np.full(64, 0.25))
    assert abs(rig.hear(600)[-1]) == pytest.approx(0.25, abs=0.01)
    radio.close()
    assert (set(written), written[-1]) == ({-89.75, -30}, -89.75)


@pytest.mark.parametrize("advertised", ["[70 1 6000]", "", "[low high]"])
def test_any_range_that_disagrees_with_the_profile_is_ignored(make_rig, advertised):
    rig = make_rig("pluto")
    rig.board.write((*RX_LO, "frequency_available"), advertised)
    assert rig.open(configured=False).limits.frequency_hz == (325e6, 3.8e9)


def test_a_gain_that_does_not_fall_is_reported_with_the_oscillator_off(make_rig, monkeypatch):
    rig = make_rig("pluto")
    rig.port.set(tx_powered=True)
    record_gains(rig, monkeypatch, obey=False)
    with pytest.raises(RadioError, match=r"firmware v0.38.* reads back -10 dB"):
        rig.connect()
    assert not rig.port.controls().tx_powered


def test_an_old_iiod_is_busy_just_after_a_buffer_is_closed(make_rig):
    rig = make_rig("pluto", firmware="v0.32")
    rig.board.freeing_s = 0.5
    sdr = libraries.load_pyadi()[0].Pluto(rig.server.uri)
    sdr._rx_init_channels()
    sdr.rx_destroy_buffer()
    with pytest.raises(OSError, match=rf"Errno {errno.EBUSY}\b"):
        sdr._rxadc.set_kernel_buffers_count(4)
    sdr.close()


def test_buffers_are_reopened_on_an_old_iiod(make_rig):
    rig = make_rig("pluto", firmware="v0.32", air={"relay": {"lose_every": 1500}})
    rig.board.freeing_s = 0.1
    rig.play(np.full(64, 0.25))
    radio = rig.open()
    radio.start_receiving(1024)
    blocks = [radio.receive() for _ in range(3)]
    assert {event.kind for block in blocks for event in block.events} == {"overflow"}
    radio.configure(rig.settings)  # while the last buffer is still being freed
    for level in (0.1, 0.2):
        radio.transmit_cyclic(np.full(64, level))
    assert abs(rig.hear(600)[-1]) == pytest.approx(0.2, abs=0.01)
    # Freeing the buffer gives the DAC to its tones, so the loopback must wait for that.
    radio.start_loopback()
    assert abs(rig.hear(300_000)[-1]) == pytest.approx(0.25, abs=0.01)
    assert radio.transmit_events() == []


def test_an_old_iiod_tells_that_another_program_is_receiving(make_rig, monkeypatch):
    monkeypatch.setattr(driver, "_BUSY_S", 0.1)
    rig = make_rig("pluto", firmware="v0.32")
    first, second = rig.open(), rig.open()
    first.start_receiving(1024)
    with pytest.raises(RadioError, match="in use by another program"):
        second.start_receiving(1024)


def test_only_an_emulated_pluto_has_a_choice_of_firmware():
    with pytest.raises((InputError, ValueError), match="emulated Pluto"):
        Node(profile="pluto-ad9363", firmware="v0.28")


def test_usb_cannot_carry_twelve_million_samples_a_second(make_rig):
    rig = make_rig("pluto", air={"wall_clock": True})
    radio = rig.open(configured=False)
    radio.configure(rig.settings.model_copy(update={"sample_rate_hz": 12e6}))
    radio.start_receiving(1 << 15)
    assert any(radio.receive().after_gap for _ in range(16))
