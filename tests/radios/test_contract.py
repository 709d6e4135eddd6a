"""What every driver promises. `--bench FILE --role ROLE` runs it on a radio of your own."""

import time
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import pytest
from scipy import signal

from testbed.errors import InputError
from testbed.radios import RadioError

BLOCK = 4096


def noise(count, seed=0):
    rails = np.random.default_rng(seed).uniform(-0.25, 0.25, (count, 2))
    return (rails @ [1, 1j]).astype(np.complex64)


def locate(pattern, samples):
    """Where `pattern` lies in `samples`, its gain there, and the share of power left over."""
    place = int(np.argmax(np.abs(signal.correlate(samples, pattern, "valid"))))
    found = samples[place : place + len(pattern)]
    gain = np.vdot(pattern, found) / np.vdot(pattern, pattern)
    return place, abs(gain), np.sum(abs(found - gain * pattern) ** 2) / np.sum(abs(found) ** 2)


def exact(radio):
    """The misfit of `noise` that rounding explains. Eight bits leave 2.4e-4."""
    return 1e-4 if radio.limits.bits >= 12 else 3e-4


def take(radio, count):
    blocks = []
    while sum(len(block.samples) for block in blocks) < count:
        blocks.append(radio.receive())
    return blocks, np.concatenate([block.samples for block in blocks])


def changed(settings, chain, **changes):
    return settings.model_copy(update={chain: getattr(settings, chain).model_copy(update=changes)})


def radio_with(rig, chain, timestamps=False):
    if getattr(rig.settings, chain) is None:
        pytest.skip(f"this role has no {chain} chain")
    radio = rig.open()
    if timestamps and not radio.limits.timestamps:
        with pytest.raises(InputError, match="no timestamps"):
            radio.transmit(noise(9), at=1) if chain == "tx" else radio.start_receiving(9, at=1)
        return None
    return radio


def test_settings_are_read_back(rig):
    radio = rig.open(configured=False)
    actual = radio.configure(rig.settings)
    assert radio.description
    assert actual.sample_rate_hz == pytest.approx(rig.settings.sample_rate_hz, abs=2)
    assert actual.bandwidth_hz >= min(actual.sample_rate_hz, radio.limits.bandwidth_hz.high)
    for wanted, got in ((rig.settings.rx, actual.rx), (rig.settings.tx, actual.tx)):
        assert (wanted is None) == (got is None)
        if wanted is not None:
            assert got.frequency_hz == pytest.approx(wanted.frequency_hz, abs=10)
            assert got.gain_db == pytest.approx(wanted.gain_db, abs=0.5)


def test_a_radio_that_cannot_transmit_says_so(rig):
    radio = rig.open()
    if radio.limits.transmits:
        assert "store" in radio.limits.relay_modes
        return
    with pytest.raises(InputError, match="can only receive"):
        radio.configure(rig.settings.model_copy(update={"tx": rig.settings.rx}))


def test_a_setting_out_of_range_is_refused_not_clipped(rig):
    radio = radio_with(rig, "rx")
    for settings, key in (
        (changed(rig.settings, "rx", gain_db=radio.limits.rx_gain_db.high + 1), "rx_gain_db"),
        (changed(rig.settings, "rx", frequency_hz=9e9), "rx_frequency_hz"),
        (rig.settings.model_copy(update={"sample_rate_hz": 10.0}), "sample_rate_hz"),
    ):
        with pytest.raises(InputError, match=f"{key} is .*, but the .* takes"):
            radio.configure(settings)
    with pytest.raises(RadioError, match="not configured"):
        radio.start_receiving(BLOCK)


def test_no_setting_lifts_the_agents_own_limits(rig):
    radio = radio_with(rig, "tx")
    outside = max(high for _, high in rig.node.bands_hz) + 1e6
    for changes in ({"gain_db": rig.node.max_tx_gain_db + 0.01}, {"frequency_hz": outside}):
        with pytest.raises(InputError, match=r"tx_gain_db|bands_hz"):
            radio.configure(changed(rig.settings, "tx", **changes))
        with pytest.raises(RadioError, match="not configured"):
            radio.transmit_cyclic(noise(64))


def test_a_transmit_gain_is_never_rounded_up(rig):
    radio = radio_with(rig, "tx")
    wanted = rig.settings.tx.gain_db - 0.01
    assert radio.configure(changed(rig.settings, "tx", gain_db=wanted)).tx.gain_db <= wanted


def test_blocks_are_complex64_and_of_the_size_last_asked_for(rig):
    radio = radio_with(rig, "rx")
    for size in (1 << 16, BLOCK):
        radio.start_receiving(size)
        blocks, samples = take(radio, 3 * size)
        assert samples.dtype == np.complex64
        assert np.abs(samples.view(np.float32)).max() <= 1
        assert size / 2 <= max(len(block.samples) for block in blocks) <= size
        for before, block in pairwise(blocks):
            assert (block.time is not None) == radio.limits.timestamps
            if block.time is not None and not block.after_gap:
                assert block.time == before.time + len(before.samples)
    radio.stop_receiving()
    with pytest.raises(RadioError, match="not receiving"):
        radio.receive()


def test_reception_starts_at_its_time(rig):
    if radio := radio_with(rig, "rx", timestamps=True):
        at = radio.now() + 200_000
        radio.start_receiving(BLOCK, at)
        block = radio.receive()
        assert (block.time, block.after_gap) == (at, False)


def test_a_start_in_the_past_is_marked_late(rig):
    if radio := radio_with(rig, "rx", timestamps=True):
        radio.start_receiving(BLOCK)
        past = take(radio, 4 * BLOCK)[0][1].time
        radio.start_receiving(BLOCK, past)
        block = radio.receive()
        assert "late" in [event.kind for event in block.events]
        assert block.time > past


def test_each_way_of_sending_may_follow_any_other(rig):
    radio = radio_with(rig, "tx")
    radio.transmit_cyclic(noise(1001))
    radio.transmit_cyclic(noise(4000))
    radio.transmit(noise(3000), last=True)
    radio.transmit(noise(500), last=True)
    radio.silence()
    assert {event.kind for event in radio.transmit_events()} <= {"underflow"}


def test_samples_that_cannot_be_sent_are_refused_or_marked(rig):
    radio = radio_with(rig, "tx")
    for samples in (np.array([0, np.nan]), np.zeros((2, 8)), np.zeros(0)):
        with pytest.raises(InputError):
            radio.transmit_cyclic(samples)
    radio.transmit_cyclic(np.r_[np.zeros(998), 1.5, -3j])
    assert ("clipping", 2) in [(event.kind, event.samples) for event in radio.transmit_events()]


def test_it_closes_twice_and_opens_again(rig):
    radio = rig.open()
    radio.close()
    radio.close()
    radio.silence()
    with pytest.raises(RadioError, match="closed"):
        radio.configure(rig.settings)
    assert rig.open().description == radio.description


# The rest need to know what is on the air.


def test_received_samples_are_those_on_the_air_from_the_first(rig):
    cycle = noise(1000)
    rig.play(cycle)
    radio = rig.open()
    radio.start_receiving(BLOCK)
    blocks, samples = take(radio, 6 * BLOCK)
    place, gain, misfit = locate(samples[: 5 * BLOCK], np.tile(cycle, 22))
    assert (gain, misfit) == (pytest.approx(1, abs=0.01), pytest.approx(0, abs=exact(radio))), place
    assert not any(block.events for block in blocks)


def test_no_sample_from_before_a_change_is_delivered(rig):
    rig.play(noise(1000))
    radio, levels, gains_db = rig.open(), [], []
    drop_db = 20 if radio.limits.bits >= 12 else 10  # or rounding would add to the level
    for gain_db in (rig.settings.rx.gain_db, rig.settings.rx.gain_db - drop_db):
        gains_db.append(radio.configure(changed(rig.settings, "rx", gain_db=gain_db)).rx.gain_db)
        radio.start_receiving(BLOCK)
        levels.append(np.std(radio.receive().samples))
    assert gains_db[0] - gains_db[1] == pytest.approx(drop_db, abs=radio.limits.rx_gain_step_db / 2)
    assert levels[0] / levels[1] == pytest.approx(10 ** (-np.diff(gains_db)[0] / 20), rel=0.03)


def test_samples_are_never_joined_across_a_gap(rig):
    cycle = noise(1000)
    rig.play(cycle)
    radio = rig.open()
    radio.start_receiving(BLOCK)
    early = [radio.receive()]
    rig.air.lose("relay", 777)
    while not (block := radio.receive()).after_gap:
        early.append(block)
        assert sum(len(each.samples) for each in early) <= rig.read_ahead
    before, joined = early[-1], np.concatenate([each.samples for each in early])
    assert locate(joined, np.tile(cycle, len(joined) // 1000 + 2))[2] < exact(radio)
    after, samples = take(radio, 2 * BLOCK)
    after, samples = [block, *after], np.concatenate([block.samples, samples])
    assert [block.after_gap for block in after] == [True] + [False] * (len(after) - 1)
    assert after[0].events[0].kind == "overflow"
    assert locate(samples, np.tile(cycle, 20))[2] < exact(radio)
    if radio.limits.timestamps:
        assert after[0].events[0].samples == 777
        assert after[0].time == before.time + len(before.samples) + 777


def test_clipping_is_counted(rig):
    rig.play(noise(1000))
    radio = rig.open()
    radio.configure(changed(rig.settings, "rx", gain_db=rig.settings.rx.gain_db + 14))
    radio.start_receiving(BLOCK)
    block = radio.receive()
    rails = np.maximum(abs(block.samples.real), abs(block.samples.imag))
    top = {8: 0.992, 12: 0.9995}[radio.limits.bits]
    assert [(e.kind, e.samples) for e in block.events] == [("clipping", np.sum(rails > top))]
    assert not block.after_gap


def test_a_cycle_repeats_exactly_at_the_set_gain(rig):
    assert rig.silent
    radio, cycle = radio_with(rig, "tx"), noise(1001)
    radio.transmit_cyclic(cycle.astype(np.complex128))
    _, gain, misfit = locate(np.tile(cycle, 38), rig.hear(40_000))
    assert (gain, misfit) == (pytest.approx(1, abs=0.05), pytest.approx(0, abs=exact(radio)))


def test_a_burst_arrives_whole_and_leaves_the_radio_silent(rig):
    assert rig.silent
    radio, burst = radio_with(rig, "tx"), noise(30_000)
    rig.destination.start_receiving(rig.destination.now())
    radio.transmit(burst[:10_001])
    with ThreadPoolExecutor() as pool:
        # The air waits for a listener that has fallen this far behind.
        zeros = pool.submit(rig.hear, rig.start_delay, started=True, stop=False)
        radio.transmit(burst[10_001:], last=True)
    assert np.abs(zeros.result()).max(initial=0) < 0.002
    heard = rig.hear(32_000, started=True)
    assert locate(burst, np.pad(heard, 100))[2] < exact(radio)
    assert radio.transmit_events() == []
    radio.silence()
    assert rig.silent


def test_a_timed_burst_starts_on_its_sample_and_a_late_one_is_marked(rig):
    assert rig.silent
    if radio := radio_with(rig, "tx", timestamps=True):
        start, burst = radio.now(), noise(5000)
        rig.destination.start_receiving()
        radio.transmit(burst[:3000], at=start + 1234)
        radio.transmit(burst[3000:], at=start + 4234, last=True)
        place, _, misfit = locate(burst, rig.hear(8000, started=True))
        assert (place, misfit) == (1234, pytest.approx(0, abs=1e-4))
        radio.transmit(burst, at=start + 1234, last=True)
        assert {event.kind for event in radio.transmit_events()} == {"late"}


def test_a_burst_that_runs_dry_is_marked(rig):
    rig.air.override({"patience_s": 0.01})
    radio, count = radio_with(rig, "tx"), max(20_000, rig.read_ahead)
    radio.transmit(noise(count))
    rig.hear(rig.start_delay + 2 * count)
    radio.transmit(noise(count))
    assert "underflow" in [event.kind for event in radio.transmit_events()]


def test_loopback_forwards_even_after_a_transmission(rig):
    cycle = noise(1000)
    rig.play(cycle)
    radio = radio_with(rig, "tx")
    radio.transmit_cyclic(noise(64, seed=1))
    if not radio.limits.loopback:
        with pytest.raises(InputError, match="loopback"):
            radio.start_loopback()
        return
    radio.start_loopback()
    assert locate(cycle, rig.hear(3000))[2] < 1e-4
    radio.silence()
    assert rig.silent


@pytest.mark.parametrize("ending", ["silence", "configure", "close", "bad samples", "bad settings"])
def test_it_goes_silent(rig, ending):
    assert rig.silent
    radio = radio_with(rig, "tx")
    assert rig.silent
    radio.transmit_cyclic(noise(1000))
    assert np.std(rig.hear(2000)) > 0.1
    if ending == "bad samples":
        with pytest.raises(InputError):
            radio.transmit(np.array([np.inf]))
    elif ending == "bad settings":
        with pytest.raises(InputError):
            radio.configure(changed(rig.settings, "tx", gain_db=500))
    else:
        getattr(radio, ending)(*[rig.settings] * (ending == "configure"))
    assert rig.silent
    assert np.abs(rig.hear(3000)[1000:]).max() < 0.002


def test_opening_silences_what_a_dead_program_left_on(rig):
    rig.port.set(tx_powered=True, loopback=True)
    rig.open(configured=False)
    assert rig.silent


def test_silence_from_another_thread_releases_a_blocked_sender(rig):
    rig.destination.start_receiving()  # and never reads, so the radio's queue fills
    radio = radio_with(rig, "tx")

    def send_until_silenced():
        radio.transmit(noise(1 << 20))
        if not rig.silent:
            radio.transmit(noise(1 << 20))

    with ThreadPoolExecutor() as pool:
        sending = pool.submit(send_until_silenced)
        while rig.silent:
            time.sleep(0.01)
        time.sleep(0.3)
        while not sending.done():
            radio.silence()
        sending.result()
    assert rig.silent
    assert "reopen" not in [event.kind for event in radio.transmit_events()]


def test_a_known_crystal_error_is_corrected(rig):
    rig.air.override({"relay": {"ppm": 20}})
    rig.play(np.full(100, 0.3))
    radio, offsets_hz, rate_hz = rig.open(), [], rig.settings.sample_rate_hz
    for ppm in (0, 20):
        actual = radio.configure(rig.settings.model_copy(update={"ppm": ppm}))
        radio.start_receiving(BLOCK)
        tone = take(radio, BLOCK)[1]
        offsets_hz.append(np.angle(np.vdot(tone[:-1], tone[1:])) / (2 * np.pi) * rate_hz)
        assert actual.ppm == pytest.approx(ppm, abs=0.03)
    assert offsets_hz == pytest.approx([-20e-6 * rig.settings.rx.frequency_hz, 0], abs=20)
