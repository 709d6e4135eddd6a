"""The Pluto's traps: that the emulator sets each for plain pyadi-iio, and the driver avoids it."""

import socket
import subprocess
import sys
import threading

import numpy as np
import pytest

from testbed.emulation.pluto.context import ADC, PHY, RX, RX_LO, SECOND_TX
from testbed.errors import InputError
from testbed.radios import RadioError, Tuning, libraries
from testbed.radios.pluto import driver
from testbed.radios.pluto.driver import PlutoRadio
from tests.agent.rig import until


@pytest.fixture
def pluto(make_rig):
    return make_rig("pluto")


@pytest.fixture
def plain(pluto):
    """pyadi-iio with no driver over it, tuned as the driver would be."""
    sdr = libraries.load_pyadi()[0].Pluto(pluto.server.uri)
    sdr.ctx.set_timeout(60_000)
    sdr.sample_rate, sdr.rx_lo, sdr.tx_lo = 1_000_000, 2_410_000_000, 2_470_000_000
    sdr.rx_buffer_size, sdr.tx_hardwaregain_chan0 = 1024, -30
    yield sdr
    sdr.rx_destroy_buffer()
    sdr.tx_destroy_buffer()
    sdr.close()


def test_the_emulator_starts_in_agc_and_keeps_four_stale_buffers(pluto, plain):
    pluto.play(np.full(64, 0.25))
    plain.rx_hardwaregain_chan0 = 30
    assert plain.rx_hardwaregain_chan0 == 71
    plain.gain_control_mode_chan0 = "manual"
    plain.rx_hardwaregain_chan0 = 30
    plain.rx()
    plain.rx_hardwaregain_chan0 = 10
    levels = [abs(plain.rx()[-1]) for _ in range(5)]
    assert levels == pytest.approx([512, 512, 512, 512, 51.2], abs=2)


def test_the_emulator_sends_twelve_bits_and_a_tone_after_a_closed_buffer(pluto, plain):
    plain.ctx.find_device("ad9361-phy").find_channel("altvoltage1", True).attrs[
        "powerdown"
    ].value = "0"
    plain.tx_cyclic_buffer = True
    plain.tx(np.full(64, 15 + 0j))
    assert np.abs(pluto.hear(2000)).max() < 1e-3
    plain.tx_destroy_buffer()
    assert pluto.air.transmitters() == {"relay": "tone"}
    assert abs(pluto.hear(2000)[-1]) == pytest.approx(0.25, abs=0.01)


def test_the_emulators_loopback_is_undone_by_a_transmit_buffer(pluto, plain):
    plain.loopback = 2
    assert pluto.port.controls().loopback
    plain.tx(np.zeros(64, complex))
    plain.tx_destroy_buffer()
    assert (plain.loopback, pluto.port.controls().loopback) == (2, False)


def test_the_emulator_answers_a_bad_command_with_an_errno(pluto):
    with (
        socket.create_connection(pluto.server.server_address) as peer,
        peer.makefile("rb") as reply,
    ):
        peer.sendall(b"HELLO\r\nREAD iio:device0 colour\r\nREADBUF iio:device1 16\r\n")
        assert [int(reply.readline()) for _ in range(3)] == [-22, -2, -9]


def test_full_scale_neither_wraps_nor_vanishes(pluto):
    radio = pluto.open()
    radio.configure(
        pluto.settings.model_copy(update={"tx": Tuning(frequency_hz=2.47e9, gain_db=-36)})
    )
    radio.transmit_cyclic(np.repeat([1.0, 0.9, -1.0], 200))
    heard = pluto.hear(600)[100::200]
    assert heard / heard[0] == pytest.approx([1, 0.9, -1], abs=0.01)
    assert abs(heard[0]) == pytest.approx(0.5, abs=0.01)


def test_limits_are_the_narrower_of_the_profile_and_the_device(pluto):
    radio = pluto.open()
    assert radio.limits.frequency_hz == (325e6, 3.8e9)  # it advertises 70 MHz to 6 GHz
    settings = pluto.settings.model_copy(update={"rx": Tuning(frequency_hz=2.41e9, gain_db=73)})
    with pytest.raises(InputError, match=r"rx_gain_db is 73, but at this frequency .* -3 to 71"):
        radio.configure(settings)
    low_band = settings.model_copy(update={"rx": Tuning(frequency_hz=915e6, gain_db=73)})
    assert radio.configure(low_band).rx.gain_db == 73
    assert pluto.board.read((*RX, "gain_control_mode")) == "manual"


def test_a_correction_is_not_applied_on_top_of_an_earlier_sessions(pluto):
    for _ in range(2):
        radio = pluto.open(configured=False)
        radio.configure(pluto.settings.model_copy(update={"ppm": 10}))
        radio.close()
    assert pluto.port.controls().correction_ppm == pytest.approx(10)


def test_what_another_program_changed_is_put_back(pluto, plain):
    radio = pluto.open()
    settings = pluto.settings.model_copy(update={"ppm": 10})
    first = radio.configure(settings)
    plain.ctx.find_device("ad9361-phy").attrs["xo_correction"].value = "40000000"
    assert radio.configure(settings) == first
    plain.sample_rate = 3_000_000
    plain.rx_dec8_filter_en = plain.tx_int8_filter_en = True
    assert (plain.rx_dec8_filter_en, plain.tx_int8_filter_en) == (True, True)
    assert radio.configure(settings) == first
    assert (plain.rx_dec8_filter_en, plain.tx_int8_filter_en) == (False, False)


def test_a_radio_that_only_receives_has_its_lo_for_the_calibration_alone(pluto, plain):
    radio = pluto.open(configured=False)
    with pytest.raises(OSError, match="Bad address"):
        plain.rx_rf_bandwidth = 1_000_000
    assert radio.configure(pluto.settings.model_copy(update={"tx": None})).bandwidth_hz == 1e6
    assert not pluto.port.controls().tx_powered


def test_a_second_transmitter_is_held_at_its_least_gain(pluto):
    pluto.open().start_loopback()
    assert pluto.board.read((*SECOND_TX, "hardwaregain")) == "-89.750000 dB"


def test_closing_hangs_up_though_the_driver_is_still_referred_to(pluto):
    radio = pluto.connect()
    assert pluto.server.clients
    radio.close()
    until(lambda: not pluto.server.clients)
    with pytest.raises(RadioError, match="is lost"):
        radio.configure(pluto.settings)


def test_a_refused_connection_is_called_that(pluto):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"ip:127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(RadioError, match=f"no Pluto answers at {address} .Connection refused"):
            PlutoRadio(pluto.node.model_copy(update={"address": address}))


def test_a_second_program_is_told_that_the_transmitter_is_in_use(pluto, plain, monkeypatch):
    monkeypatch.setattr(driver, "_BUSY_S", 0.1)
    plain.tx_cyclic_buffer = True
    plain.tx(np.zeros(64, complex))
    with pytest.raises(RadioError, match="in use by another program"):
        pluto.open().transmit_cyclic(np.full(64, 0.25))
    assert not pluto.port.controls().tx_powered


@pytest.mark.parametrize("state", ["sleep", "alert"])
def test_a_chip_left_asleep_deaf_or_testing_itself_is_put_right(pluto, state):
    pluto.board.write((*RX_LO, "powerdown"), "1")
    pluto.board.write((PHY, "DEBUG", "bist_prbs"), "1")
    pluto.board.write((PHY, "calib_mode"), "manual")
    pluto.board.write((PHY, "ensm_mode"), state)
    pluto.play(np.full(64, 0.25))
    radio = pluto.open()
    radio.start_receiving(1024)
    assert abs(radio.receive().samples[-1]) == pytest.approx(0.25, abs=0.01)
    radio.stop_receiving()
    radio.transmit_cyclic(np.full(64, 0.25))
    assert np.abs(pluto.hear(600)[100:]) == pytest.approx(0.25, abs=0.01)
    assert pluto.board.read((PHY, "calib_mode")) == "auto"


def test_the_transmitter_is_calibrated_at_its_own_frequency(pluto, monkeypatch):
    """A new rate or bandwidth runs the calibration, with a tone, wherever the LO is."""
    calibrated_at, write = set(), pluto.board.write

    def spy(attribute, value):
        if attribute[0] == PHY and attribute[-1] in ("rf_bandwidth", "sampling_frequency"):
            calibrated_at.add(pluto.port.controls().tx_frequency_hz)
        write(attribute, value)

    monkeypatch.setattr(pluto.board, "write", spy)
    pluto.open()
    assert calibrated_at == {2.47e9}


@pytest.mark.parametrize(("length", "period"), [(255, 255), (1021, 1024), (1022, 1024)])
def test_a_cycle_is_tiled_only_if_the_buffer_can_hold_the_copies(
    pluto, monkeypatch, length, period
):
    monkeypatch.setattr(driver, "_CYCLIC_SAMPLES", 1024)
    pluto.board.largest_buffer_bytes = 4 * 1024
    pluto.open().transmit_cyclic(np.r_[0.5, np.zeros(length - 1)])
    pulses = np.flatnonzero(np.abs(pluto.hear(6000)) > 0.3)
    assert set(np.diff(pulses)) == {period}


def test_a_cycle_that_the_radio_has_no_memory_for_is_refused_by_its_size(pluto):
    pluto.board.largest_buffer_bytes = 1024
    with pytest.raises(RadioError, match=r"no memory for .* fewer packets"):
        pluto.open().transmit_cyclic(np.full(4096, 0.25))
    assert pluto.silent


@pytest.mark.parametrize(("stalls", "mark"), [(1, "stall"), (2, "stall"), (3, "reopen")])
def test_a_stall_is_retried_twice_and_then_the_radio_is_reopened(pluto, stalls, mark):
    pluto.play(np.full(64, 0.25))
    radio = pluto.open()
    radio.start_receiving(1024)
    radio.receive()
    pluto.board.stalls = stalls
    block = radio.receive()
    assert ([event.kind for event in block.events], block.after_gap) == ([mark], True)
    assert abs(block.samples[-1]) == pytest.approx(0.25, abs=0.01)


def test_retries_are_bounded(pluto):
    radio = pluto.open()
    radio.start_receiving(1024)
    pluto.board.stalls = 100
    with pytest.raises(RadioError, match="sent no samples"):
        radio.receive()
    assert pluto.board.stalls == 94


def test_a_pulled_cable_is_survived_and_leaves_the_radio_silent(pluto):
    radio = pluto.open()
    radio.transmit_cyclic(np.full(64, 0.25))
    radio.start_receiving(1024)
    pluto.server.unplug()
    assert [event.kind for event in radio.receive().events] == ["reopen"]
    assert [event.kind for event in radio.transmit_events()] == ["reopen"]
    assert pluto.silent


def test_a_host_that_can_never_keep_up_gets_whole_blocks_with_a_gap_before_each(make_rig):
    rig = make_rig("pluto", air={"relay": {"lose_every": 1500, "lose_samples": 125}})
    rig.play(0.25 * np.exp(2j * np.pi * np.arange(50) / 50))
    radio = rig.open()
    radio.start_receiving(1024)
    blocks = [radio.receive() for _ in range(5)]
    assert [block.after_gap for block in blocks] == [False, True, True, True, True]
    assert all(np.abs(np.diff(block.samples[50:])).max() < 0.04 for block in blocks)


def test_closing_releases_a_thread_that_waits_for_samples(pluto):
    pluto.source.send(np.zeros(8, np.complex64), timeout_s=1)  # an open burst holds time back
    radio, errors, asked = pluto.open(), [], threading.Event()
    pull = pluto.board.pull
    pluto.board.pull = lambda *arguments: asked.set() or pull(*arguments)

    def receive():
        with pytest.raises(RadioError) as caught:
            radio.receive()
        errors.append(caught.value)

    radio.start_receiving(1024)
    thread = threading.Thread(target=receive)
    thread.start()
    asked.wait()
    radio.close()
    thread.join()
    assert "not receiving" in str(errors[0])
    pluto.board.open(ADC, 16, False)  # the buffer was given back


def test_a_radio_forgotten_with_its_buffers_open_ends_silent_without_a_crash(pluto):
    script = f"""
import gc, numpy as np
from testbed.radios import load_bench, open_hardware
bench = load_bench("plutos")
profile = bench.relay.profile.model_copy(update={{"timeout_s": 60}})
node = bench.relay.model_copy(update={{"address": {pluto.server.uri!r}, "profile": profile}})
radio = open_hardware(node)
radio.configure(bench.settings("relay"))
radio.transmit_cyclic(np.full(64, 0.25))
radio.start_receiving(1024)
radio.receive()
del radio
gc.collect()
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
    assert pluto.silent
