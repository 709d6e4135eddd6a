"""What the SoapySDR driver does beyond the contract, through the real library."""

import shutil
import time

import numpy as np
import pytest

from testbed.emulation.soapy import _bridge
from testbed.errors import InputError
from testbed.radios import Node, RadioError, load_bench, load_profile, open_hardware
from testbed.radios.soapy import _library
from testbed.radios.soapy._device import device_arguments
from tests.bench.checkup import write_bench
from tests.needs import needs
from tests.radios.test_contract import BLOCK, changed, locate, noise, take

TIMEOUT, STREAM_ERROR, OVERFLOW = -1, -2, -4
ONE_RADIO = {"one_radio": True, "relay_mode": "direct", "relay": None, "destination": None}


def in_band(count):
    """Noise that fills 80% of the link's band, as packets do."""
    spectrum = np.fft.fft(noise(count)) * (abs(np.fft.fftfreq(count)) < 0.4)
    return np.fft.ifft(spectrum).astype(np.complex64)


def kinds(events):
    return [event.kind for event in events]


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"source": {"profile": "rtl-sdr"}}, "source: the RTL-SDR can only receive"),
        ({"relay": {"profile": "rtl-sdr"}}, "relay: the RTL-SDR can only receive"),
        ({"relay_mode": "stream"}, "needs a full-duplex radio.*can only do store, external"),
        ({"relay_mode": "loopback", "relay": {"profile": "bladerf2"}}, "needs an AD936x"),
        (ONE_RADIO | {"source": {"profile": "hackrf"}}, "one_radio needs a full-duplex radio"),
        ({"sample_rate_hz": 3e6}, "destination: sample_rate_hz is 3 M.*, but the RTL-SDR takes"),
    ],
)
def test_a_bench_that_its_radios_cannot_carry_out_is_refused(tmp_path, changes, reason):
    with pytest.raises(InputError, match=reason):
        load_bench(write_bench(tmp_path, "soapy-emulated", **changes))


@pytest.mark.parametrize("address", ["", "FILL-IN", "driver=hackrf", "driver=lime,serial=1"])
def test_an_address_that_names_no_one_radio_never_reaches_the_library(monkeypatch, address):
    monkeypatch.setattr("testbed.radios.soapy._device.load_soapy", pytest.fail)
    with pytest.raises(InputError, match="address is"):
        open_hardware(Node(profile="hackrf", address=address))


@pytest.mark.parametrize(
    "serial",
    ["NUMBER", "0x" + "a" * 30, "a" * 33, "a", "01234567..89abcdef", "a" * 32 + ",device=x"],
)
def test_an_address_that_would_open_any_bladerf_never_reaches_the_library(monkeypatch, serial):
    monkeypatch.setattr("testbed.radios.soapy._device.load_soapy", pytest.fail)
    with pytest.raises(InputError, match="address is"):
        open_hardware(Node(profile="bladerf2", address=f"serial={serial}"))
    whole = "0123456789abcdef" * 2
    assert device_arguments(f"serial={whole}", "bladerf") == {"driver": "bladerf", "serial": whole}


def test_a_missing_module_is_named():
    needs("soapy")
    profile = load_profile("hackrf")
    table = profile.driver_table | {"module": "absent"}
    node = Node(profile=profile.model_copy(update={"driver_table": table}), address="serial=1")
    with pytest.raises(RadioError, match=r"apt install .*soapysdr-module-absent"):
        open_hardware(node)


def test_missing_bindings_and_a_missing_compiler_are_named(monkeypatch, tmp_path):
    needs("soapy")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(shutil, "which", lambda name: None)
    with pytest.raises(RadioError, match=r"apt install .*g\+\+ libsoapysdr-dev"):
        _bridge.build()
    monkeypatch.setattr(_library, "_SYSTEM_PREFIXES", (tmp_path,))
    with pytest.raises(RadioError, match=r"apt install .*python3-soapysdr"):
        _library._system_binary()


@pytest.mark.parametrize("model", ["hackrf", "limesdr", "bladerf2", "rtl-sdr"])
def test_the_gain_that_is_read_back_is_the_one_on_the_air(make_rig, model):
    """Two modules echo whatever they are told, so only a true step may be asked for."""
    rig = make_rig(model, max_tx_gain_db=66)
    radio, settings = rig.open(), rig.settings
    low, high = radio.limits.rx_gain_db
    for gain_db in np.linspace(low, high, 12):
        actual = radio.configure(changed(settings, "rx", gain_db=gain_db)).rx.gain_db
        assert abs(actual - gain_db) <= radio.limits.rx_gain_step_db / 2
        offset_db = 0.3 if model == "rtl-sdr" else 0
        assert rig.port.controls().rx_gain_db == pytest.approx(actual + offset_db)
    low, high = radio.limits.tx_gain_db
    for gain_db in np.linspace(low, high, 6) if settings.tx else ():
        actual = radio.configure(changed(settings, "tx", gain_db=gain_db)).tx.gain_db
        assert rig.port.controls().tx_gain_db == low - high
        radio.transmit(noise(9))
        assert gain_db - 2 < actual <= gain_db
        assert rig.port.controls().tx_gain_db == actual - high


def test_a_hackrf_has_eight_bits_and_a_dc_spike(make_rig):
    rig = make_rig("hackrf", air={"relay": {"ppm": 0}})
    rig.play(noise(1000) - noise(1000).mean())
    radio = rig.open()
    radio.start_receiving(5000)
    samples = radio.receive().samples
    assert 20 * np.log10(abs(samples.mean())) == pytest.approx(-30, abs=0.5)
    assert np.all(samples.view(np.float32) * 128 % 1 == 0)


def test_a_hackrf_turns_round_on_each_directions_own_frequency(make_rig):
    rig, cycle = make_rig("hackrf"), noise(1000)
    rig.play(cycle)
    radio = rig.open()
    for _ in range(2):
        radio.transmit_cyclic(cycle)
        assert locate(cycle, rig.hear(2000))[2] < 3e-4  # it is on the air when the call returns
        with pytest.raises(RadioError, match="half duplex"):
            radio.start_receiving(BLOCK)
        radio.silence()
        radio.start_receiving(BLOCK)
        assert locate(cycle, radio.receive().samples)[2] < 3e-4
        with pytest.raises(RadioError, match="half duplex"):
            radio.transmit(cycle)
        assert rig.silent
        radio.stop_receiving()


@pytest.mark.parametrize(
    ("model", "rate_hz", "device_hz"),
    [("hackrf", 1e6, 2e6), ("rtl-sdr", 5e5, 1e6), ("bladerf2", 2.5e5, 7.5e5)],
)
def test_a_link_slower_than_the_radio_is_resampled(make_rig, model, rate_hz, device_hz):
    rig, cycle = make_rig(model), in_band(1000)
    rig.set_rate(rate_hz)
    rig.play(cycle)
    radio = rig.open()
    assert radio.configure(rig.settings).sample_rate_hz == rate_hz
    assert rig.port.controls().sample_rate_hz == device_hz

    def misfit(samples):
        """Beyond a gain, and a delay of any fraction of a sample."""
        got, sent = np.fft.fft(samples.reshape(-1, 1000)), np.fft.fft(cycle)
        delays = np.exp(-2j * np.pi * np.outer(np.arange(0, 1, 1 / 6), np.fft.fftfreq(1000)))
        fits = abs(np.fft.ifft(got.mean(axis=0) * (sent * delays).conj())).max() * 1000
        assert fits / np.sum(abs(sent) ** 2) == pytest.approx(1, abs=0.01)
        return 1 - fits**2 / np.sum(abs(sent) ** 2) / np.mean(np.sum(abs(got) ** 2, axis=1))

    radio.start_receiving(BLOCK)
    assert misfit(take(radio, 71_000)[1][1000:71_000]) < 5e-4
    radio.configure(changed(rig.settings, "rx", gain_db=rig.settings.rx.gain_db + 14))
    radio.start_receiving(BLOCK)
    assert kinds(radio.receive().events) == ["clipping"]
    radio.stop_receiving()
    if rig.settings.tx:
        radio.transmit_cyclic(cycle)
        assert misfit(rig.hear(71_000)[1000:]) < 5e-4
        assert radio.transmit_events() == []


def test_times_hold_through_resampling(make_rig):
    rig, burst = make_rig("bladerf2"), in_band(3000)
    rig.set_rate(2.5e5)
    radio = rig.open()
    rig.destination.start_receiving()
    radio.transmit(burst[:1000], at=radio.now() + 500)
    radio.transmit(burst[1000:], last=True)
    place, _, misfit = locate(burst, rig.hear(4000, started=True))
    assert (place, misfit) == (500, pytest.approx(0, abs=1e-3))

    at = radio.now() + 777
    radio.start_receiving(BLOCK, at)
    assert radio.receive().time == at
    rig.air.lose("relay", 3000)
    blocks = take(radio, 3 * BLOCK)[0]
    (after,) = (block for block in blocks if block.after_gap)
    lost = after.events[0].samples
    assert 1000 <= lost <= 1050  # and what the filter needs on each side
    assert after.events[0].time + lost == after.time


def test_a_pause_in_a_timed_burst_keeps_a_limesdr_on_time(make_rig):
    rig, burst = make_rig("limesdr"), noise(3000)
    radio = rig.open()
    rig.destination.start_receiving()
    radio.transmit(burst[:1500], at=1000)
    radio.transmit(burst[1500:], at=2777, last=True)
    assert locate(burst[1500:], rig.hear(5000, started=True))[0] == 2777


def test_a_limesdr_calibrates_when_it_is_set_and_keeps_its_clock(make_rig):
    rig = make_rig("limesdr")
    radio = rig.open()
    calibrations = rig.board.calibrations
    radio.start_receiving(BLOCK)
    last = take(radio, 3 * BLOCK)[0][-1]
    radio.stop_receiving()
    radio.transmit_cyclic(noise(100))
    radio.silence()
    radio.start_receiving(BLOCK)
    assert radio.receive().time >= last.time + BLOCK
    assert rig.board.calibrations == calibrations > 0


@pytest.mark.parametrize("model", ["rtl-sdr", "limesdr"])
def test_short_reads_and_timeouts_lose_nothing(make_rig, model):
    rig, cycle = make_rig(model), noise(1000)
    rig.play(cycle)
    radio = rig.open()
    rig.board.read_faults.extend([7, TIMEOUT, 300, TIMEOUT, 1])
    radio.start_receiving(BLOCK)
    blocks, samples = take(radio, 2 * BLOCK)
    assert [(len(block.samples), block.events) for block in blocks] == [(BLOCK, ())] * 2
    assert locate(samples, np.tile(cycle, 10))[2] < 3e-4


@pytest.mark.parametrize(("fault", "kind"), [(OVERFLOW, "overflow"), (STREAM_ERROR, "dropped")])
def test_a_failed_read_cuts_the_block_and_marks_the_next(make_rig, fault, kind):
    rig = make_rig("rtl-sdr")
    radio = rig.open()
    rig.board.read_faults.extend([100, fault])
    radio.start_receiving(BLOCK)
    before, after = radio.receive(), radio.receive()
    assert (len(before.samples), before.events, kinds(after.events)) == (100, (), [kind])


def test_a_hung_radio_is_reopened_silent_and_both_chains_hear_of_it(make_rig):
    rig = make_rig("bladerf2")
    radio = rig.open()
    radio.transmit_cyclic(noise(1000))
    radio.start_receiving(BLOCK)
    radio.receive()
    rig.board.hung = True
    quick = rig.node.profile.model_copy(update={"timeout_s": 0.05})
    radio._driver._device.profile = quick
    assert "reopen" in kinds(radio.receive().events)
    assert "reopen" in kinds(radio.transmit_events())
    assert rig.silent


def test_a_cycle_that_the_radio_stops_taking_is_reported(make_rig):
    rig = make_rig("limesdr")
    radio = rig.open()
    radio.transmit_cyclic(noise(1000))
    radio._driver._device.profile = rig.node.profile.model_copy(update={"timeout_s": 0.05})
    rig.board.hung, deadline = True, time.monotonic() + 60
    while "reopen" not in kinds(radio.transmit_events()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    assert rig.silent


@pytest.mark.parametrize("fault", [("gain_stuck", True), ("plugged_in", False)])
def test_silence_that_cannot_be_confirmed_is_an_error(make_rig, fault):
    rig = make_rig("bladerf2")
    driver = rig.connect()
    driver.configure(rig.settings)
    driver.transmit_cyclic(noise(1000))
    setattr(rig.board, *fault)
    with pytest.raises(RadioError, match=r"reads 36 dB|no such device"):
        driver.silence()
    assert rig.silent or not rig.board.plugged_in
    setattr(rig.board, fault[0], not fault[1])
    driver.close()
    assert rig.silent
