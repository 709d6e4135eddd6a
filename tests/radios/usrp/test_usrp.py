"""UHD's traps, and the stand-in held against the real bindings."""

import dataclasses
import inspect
import random
import re
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from testbed.emulation.usrp import device as emulated_device
from testbed.emulation.usrp import streamers as emulated_streamers
from testbed.emulation.usrp.device import _Frontend
from testbed.errors import InputError
from testbed.radios import RadioError, Tuning, load_profile
from testbed.radios.usrp import driver

LOCKED = {"clock_source": "external", "time_source": "external"}


@pytest.fixture
def usrp(make_rig):
    return make_rig("usrp")


def declared(binding):
    """Each overload's parameters in a binding's docstring, as (name, whether it has a default)."""
    overloads = re.findall(r"\w+\(self: [^,)]*(.*)\) ->", binding.__doc__)
    return [
        [(name, bool(default)) for name, default in re.findall(r", (\w+): [^,=]*(=)?", overload)]
        for overload in overloads
    ]


def offered(method):
    parameters = inspect.signature(method).parameters.values()
    return [
        (f"arg{i}" if p.kind == p.POSITIONAL_ONLY else p.name, p.default is not p.empty)
        for i, p in enumerate(parameters)
    ]


def public(thing):
    return [name for name in dir(thing) if not name.startswith("_")]


def test_the_stand_in_has_the_signatures_of_the_bindings(usrp, uhd):
    device = usrp.classes.multi_usrp("serial=relay")
    names = public(emulated_device.MultiUsrp) + [
        name.replace("_", f"_{chain}_", 1)
        for name in public(emulated_device._Frontend)
        for chain in ("rx", "tx")
    ]
    stream = uhd.usrp.StreamArgs("fc32", "sc16")
    for stand_in, real, methods in (
        (device, uhd.usrp.MultiUSRP, names),
        (device.get_rx_stream(stream), uhd.usrp.RXStreamer, public(emulated_streamers.RxStreamer)),
        (device.get_tx_stream(stream), uhd.usrp.TXStreamer, public(emulated_streamers.TxStreamer)),
    ):
        for name in methods:
            assert offered(getattr(stand_in, name)) in declared(getattr(real, name)), name
    assert len(names) > 40
    for stand_in, real in (
        (emulated_streamers.RxMetadata, uhd.types.RXMetadata),
        (emulated_streamers.AsyncMetadata, uhd.types.TXAsyncMetadata),
    ):
        assert {field.name for field in dataclasses.fields(stand_in)} <= set(public(real))


def test_the_stand_in_sets_uhds_traps(usrp, uhd):
    usrp.play(np.full(64, 0.25))
    device = usrp.classes.multi_usrp("serial=relay")
    device.set_time_now(uhd.types.TimeSpec(500.0))
    device.set_rx_rate(1e6)
    assert device.get_time_now().get_real_secs() < 1  # the master clock was not pinned
    device.set_rx_gain(500)
    assert device.get_rx_gain() == 76
    with pytest.raises(TypeError):
        device.set_rx_freq(2.41e9)
    device.set_rx_freq(uhd.types.TuneRequest(2.41e9))
    device.set_rx_gain(35)
    streamer = device.get_rx_stream(uhd.usrp.StreamArgs("fc32", "sc16"))
    streamer.issue_stream_cmd(uhd.types.StreamCMD(uhd.types.StreamMode.start_cont))
    metadata, wrong = usrp.classes.rx_metadata(), np.zeros(4000, np.complex128)
    assert [streamer.recv(wrong, metadata, 60) for _ in range(3)] == [4000, 4000, 2666]
    assert not np.isclose(abs(wrong), 0.25, atol=0.05).any()


@pytest.mark.parametrize("name", ["usrp-b200", "usrp-b210", "usrp-n210", "usrp-x310"])
def test_each_profile_opens_with_its_master_clock_pinned(make_rig, name):
    profile = load_profile(name)
    rig = make_rig("usrp", profile=dict(profile))
    radio = rig.open(configured=False)
    tuning = Tuning(frequency_hz=2.44e9, gain_db=10)
    for rate_hz in (1e6, 5e6):
        changes = {"sample_rate_hz": rate_hz, "rx": tuning, "tx": tuning}
        assert radio.configure(rig.settings.model_copy(update=changes)).sample_rate_hz == rate_hz
        assert rig.board.master_clock_hz == profile.usrp.master_clock_hz


def test_a_rate_that_would_be_coerced_is_refused_with_the_nearest(usrp):
    with pytest.raises(InputError, match=r"3 MHz, but the nearest .* is 3.076923077 MHz"):
        usrp.open().configure(usrp.settings.model_copy(update={"sample_rate_hz": 3e6}))


@pytest.mark.parametrize(
    ("centre_hz", "rate_hz", "lo_hz"),
    [(2.47e9, 1e6, 2.473e9), (2.482e9, 1e6, 2.479e9), (2.47e9, 10e6, 2.47e9)],
)
def test_the_lo_sits_outside_the_signal_but_inside_the_band(usrp, centre_hz, rate_hz, lo_hz):
    changes = {"sample_rate_hz": rate_hz, "tx": Tuning(frequency_hz=centre_hz, gain_db=50)}
    actual = usrp.open().configure(usrp.settings.model_copy(update=changes))
    assert usrp.board.lo_hz["tx"] == lo_hz
    assert actual.bandwidth_hz == rate_hz + 2 * abs(lo_hz - centre_hz)


def test_10_mhz_and_pps_put_the_radio_on_the_hosts_second(make_rig):
    rig = make_rig("usrp", air={"relay": {"ppm": 20}}, **LOCKED)
    before = time.time()
    radio = rig.open()
    assert radio.limits.shared_time
    assert rig.port.controls().locked
    seconds, fraction = divmod(radio.now() - rig.port.now(), 1_000_000)
    assert fraction == 0
    assert before - 5 < seconds < time.time() + 1
    at = radio.now() + 54_321
    radio.start_receiving(1000, at)
    assert radio.receive().time == at


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"reference_cabled": False}, "does not lock to its external 10 MHz"),
        ({"pps_cabled": False}, "sees no external PPS"),
        ({"polls_to_lock": 10**9}, "LO does not lock"),
        ({"plugged_in": False}, "no USRP opens at serial=relay .*No devices found"),
    ],
)
def test_a_missing_cable_or_lock_is_named(make_rig, monkeypatch, fault, message):
    monkeypatch.setattr(driver, "_PPS_WAIT_S", 0.05)
    monkeypatch.setattr(driver, "_USB_PAUSES_S", (0,))
    rig = make_rig("usrp", profile={"timeout_s": 0.05}, **LOCKED)
    vars(rig.board).update(fault)
    with pytest.raises(RadioError, match=message):
        rig.open()


def test_a_command_time_left_set_is_cleared(usrp):
    usrp.board.command_time_set = True
    radio = usrp.open()
    usrp.board.command_time_set = True
    radio.configure(usrp.settings)
    assert not usrp.board.command_time_set


def test_every_error_code_is_marked_with_the_samples_it_cost(usrp, uhd):
    marks = {
        "timeout": None,
        "overflow": "overflow",
        "out_of_sequence": "dropped",
        "late": "late",
        "broken_chain": "dropped",
        "alignment": "dropped",
        "bad_packet": "dropped",
    }
    assert set(uhd.types.RXMetadataErrorCode.__members__) <= {"none", *marks}
    radio = usrp.open()
    radio.start_receiving(3000)
    for code, mark in marks.items():
        before = radio.receive()
        usrp.board.rx_errors.append(code)
        block = radio.receive()
        lost = block.time - before.time - len(before.samples)
        assert block.after_gap == (lost > 0) == (mark is not None), code
        assert mark is None or mark in [event.kind for event in block.events], code
        assert sum(event.samples or 0 for event in block.events) == lost, code


def test_every_transmit_fault_is_reported(usrp, uhd):
    faults = set(uhd.types.TXMetadataEventCode.__members__) - {"burst_ack", "user_payload"}
    radio = usrp.open()
    usrp.board.tx_errors.extend([*faults, "user_payload"])
    radio.transmit(np.zeros(100), last=True)
    reported = {event.detail: event.kind for event in radio.transmit_events()}
    assert reported == {name: "late" if name == "time_error" else "underflow" for name in faults}


def test_a_timed_start_may_lie_further_off_than_the_timeout(make_rig):
    rig = make_rig("usrp", profile={"timeout_s": 0.01, "retries": 0})
    radio = rig.open()
    at = radio.now() + 100_000_000
    radio.start_receiving(1000, at)
    rig.board.rx_errors.extend(["timeout"] * 50_000)
    block = radio.receive()
    assert (block.time, block.events) == (at, ())


def test_timestamps_halfway_between_samples_are_not_taken_for_gaps(usrp, uhd):
    radio = usrp.open()
    usrp.board.time_at = lambda tick: uhd.types.TimeSpec.from_ticks(40 * tick + 20, 40e6)
    radio.start_receiving(1000)
    assert not any(radio.receive().after_gap for _ in range(40))


def watch_sessions(rig):
    """For each opening: its arguments, and whether an earlier session was still alive."""
    seen, alive, make = [], weakref.WeakSet(), rig.classes.multi_usrp

    def open_session(arguments):
        seen.append((arguments, bool(alive)))
        alive.add(session := make(arguments))
        return session

    rig.classes = rig.classes._replace(multi_usrp=open_session)
    return seen


def test_the_address_overrides_the_profiles_arguments(usrp):
    seen = watch_sessions(usrp)
    usrp.node = usrp.node.model_copy(update={"address": "serial=relay,num_send_frames=8"})
    usrp.open()
    assert {"num_recv_frames=256", "num_send_frames=8"} < set(seen[0][0].split(","))


def test_streamers_are_made_once(usrp):
    radio = usrp.open()
    for _ in range(3):
        radio.configure(usrp.settings)
        radio.start_receiving(1000)
        radio.receive()
        radio.transmit(np.zeros(100), last=True)
    assert usrp.board.streamers_made == 2


def test_a_hung_radio_is_reopened_and_one_that_is_gone_is_reported(make_rig, monkeypatch):
    monkeypatch.setattr("testbed.radios.supervisor._REOPEN_PAUSES_S", (0, 0))
    monkeypatch.setattr(driver, "_USB_PAUSES_S", (0,))
    rig = make_rig("usrp", profile={"timeout_s": 0.5})
    rig.play(np.full(64, 0.25))
    seen = watch_sessions(rig)
    radio = rig.open()
    radio.start_receiving(1000)
    rig.board.hung = True
    block = radio.receive()
    assert [held for _, held in seen] == [False, False]  # or UHD would give the hung one again
    assert [event.kind for event in block.events] == ["reopen"]
    assert abs(block.samples[-1]) == pytest.approx(0.25, abs=0.01)
    rig.board.plugged_in = False
    with pytest.raises(RadioError, match="reopening it failed: no USRP opens"):
        radio.receive()
    rig.board.plugged_in = True
    assert radio.receive().after_gap


def test_a_radio_that_hangs_under_a_cycle_is_reopened_silent(make_rig):
    rig = make_rig("usrp", profile={"timeout_s": 0.5})
    seen = watch_sessions(rig)
    radio = rig.open()
    radio.transmit_cyclic(np.full(64, 0.25))
    rig.board.hung = True
    while not (events := radio.transmit_events()):
        time.sleep(0.05)
    assert [event.kind for event in events] == ["reopen"]
    assert [held for _, held in seen] == [False, False]
    assert rig.silent


def test_three_b200s_open_at_once(make_rig, monkeypatch):
    monkeypatch.setattr(driver, "random", random.Random(0))
    rigs = [make_rig("usrp") for _ in range(3)]
    for rig in rigs:
        rig.board.bus = [each.board for each in rigs]
    seen = watch_sessions(rigs[0])
    with ThreadPoolExecutor(3) as pool:
        with rigs[0].board.claim:  # as another's search does, so that the race is surely lost
            openings = [pool.submit(rig.open) for rig in rigs]
            while len(seen) < 2 and not openings[0].done():
                time.sleep(0.01)
        assert all(opening.result().description for opening in openings)


def test_uhd_is_not_left_to_search_every_network(make_rig, caplog):
    def rig_with(name, address):
        options = load_profile("usrp-b210").usrp.model_copy(update={"arguments": ""})
        rig = make_rig("usrp", profile={"name": name, "usrp": options})
        rig.node = rig.node.model_copy(update={"address": address})
        return rig

    for rig in (make_rig("usrp"), rig_with("USRP B210", "serial=1"), rig_with("Mine", "addr=x")):
        rig.open()
        assert rig.board.broadcasts == 0
    with pytest.raises(InputError, match="type=b200,serial"):
        rig_with("Mine", "serial=1").open()
    assert not caplog.text
    rig_with("USRP N210", "serial=1").open(configured=False)
    assert 'broadcast to find serial=1: give it as "addr=HOST"' in caplog.text


def test_a_range_of_gain_that_disagrees_with_the_profile_is_refused_in_silence(usrp, monkeypatch):
    written = []
    monkeypatch.setattr(
        _Frontend, "get_gain_range", lambda _: usrp.board.types.MetaRange(60, 90, 1)
    )
    monkeypatch.setattr(_Frontend, "set_gain", lambda _, gain: written.append(gain))
    with pytest.raises(RadioError, match="runs from 60 to 90 dB, but the USRP B210's starts at 0"):
        usrp.open()
    assert written == [0]
    assert usrp.silent


def test_a_transmit_rate_that_is_rounded_alone_is_refused(usrp, monkeypatch):
    monkeypatch.setattr(_Frontend, "get_rate", lambda chain: 1e6 if chain._name == "rx" else 1.25e6)
    with pytest.raises(InputError, match=r"nearest .* is 1.25 MHz"):
        usrp.open()


def test_a_stream_that_an_overflow_ended_is_started_again(make_rig):
    rig = make_rig("usrp", profile={"timeout_s": 20, "retries": 0})
    rig.board.ends_at_overflow = True
    radio = rig.open()
    radio.start_receiving(1000)
    before = radio.receive()
    rig.air.lose("relay", 500)
    block = radio.receive()
    lost = block.time - before.time - len(before.samples)
    assert [(event.kind, event.samples) for event in block.events] == [("overflow", lost)]


def test_an_n210_follows_another_through_the_mimo_cable(make_rig):
    profile = dict(load_profile("usrp-n210")) | {"timeout_s": 0.05}
    rig = make_rig("usrp", profile=profile, clock_source="mimo", time_source="mimo")
    rig.open(configured=False).close()
    assert rig.port.controls().locked
    rig.board.reference_cabled = False
    with pytest.raises(RadioError, match="check the MIMO cable"):
        rig.open(configured=False)
