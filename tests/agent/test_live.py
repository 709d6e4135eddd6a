"""The whole chain as real processes: every relay mode, and faults in the middle of a capture."""

from contextlib import closing

import pytest

from testbed import analysis, recordings
from testbed.bench.local import LocalTestbed
from testbed.client import ServiceError
from tests.agent.cable import Cable
from tests.agent.rig import until

WAIT_S = 120
pytestmark = pytest.mark.timeout(600)  # the first capture may also compile the receiver


@pytest.fixture(scope="module")
def wired(tmp_path_factory):
    with closing(Cable()) as cable:
        data = tmp_path_factory.mktemp("live")
        with LocalTestbed(data, service_arguments=["--lease", 4], route=cable.to) as running:
            running.cable = cable
            yield running


@pytest.fixture
def live(wired):
    wired.start()
    return wired


def under_way(live):
    """A continuous capture that the service has begun to receive. It is slow, to stay small."""
    capture = live.client.launch(continuous=True, sample_rate_hz=1e5)
    until(lambda: (now := live.client.get(capture.id).progress) and now.samples_recorded)
    assert set(live.transmitters()) == {"source", "relay"}
    return capture.id


def check_spoilt(live, capture_id):
    """It is kept, and marked partial with a reason, and nothing is left transmitting."""
    capture = live.client.wait(capture_id, WAIT_S)
    assert capture.state == "failed"
    assert capture.recording.status == "partial"
    assert capture.recording.partial_reason
    until(lambda: live.transmitters() == {})
    return capture


def check_recovered(live):
    live.start()
    assert live.client.capture(packets=3, seed=1).result.packets_found == 3
    until(lambda: not list(live.agents.spool.iterdir()))
    assert live.transmitters() == {}


@pytest.mark.parametrize("mode", ["stream", "store", "loopback", "external"])
def test_each_relay_mode_gives_figures_near_the_bound(live, mode):
    capture = live.client.capture(packets=30, seed=2, relay_mode=mode)
    result, path = capture.result, live.data / capture.recording.path
    assert (result.packets_sent, result.packets_found) == (30, 30)
    assert result.ber < 0.03
    for name in ("h", "g", "phase"):
        assert 0.3 < getattr(result.mse, name) / getattr(result.hcrlb, name) < 4
    assert recordings.read_metadata(path).relay_mode == mode
    assert analysis.replay(path).result.bit_errors == result.bit_errors
    assert live.transmitters() == {}


def test_a_mistuned_relay_gives_no_packets(live):
    air = {"repeater": {"offset_hz": "50 MHz"}}
    result = live.client.capture(packets=5, relay_mode="external", simulation=air).result
    assert (result.packets_sent, result.packets_found, result.ber) == (5, 0, None)


def test_overlapping_bands_and_forbidden_ones_are_refused_before_they_queue(live):
    with pytest.raises(ServiceError, match="overlap"):
        live.client.launch(offset_hz=5e5)
    with pytest.raises(ServiceError, match=r"2\.4835 GHz"):
        live.client.launch(frequency_hz=1e9)


def test_stop_everything(live):
    capture_id = under_way(live)
    live.client.stop_all()
    assert live.transmitters() == {}
    assert live.client.wait(capture_id, WAIT_S).state == "cancelled"


def test_a_capture_waits_for_an_absent_relay(live):
    live["relay"].stop()
    until(lambda: len(live.client.nodes()) == 2)
    capture = live.client.launch(packets=3)
    assert "relay" in live.client.get(capture.id).progress.note
    assert live.transmitters() == {}
    live["relay"].start()
    assert live.client.wait(capture.id, WAIT_S).result.packets_found == 3


def test_a_second_live_agent_is_refused_without_disturbing_a_capture(live):
    capture_id = under_way(live)
    second = live.agents.agent("source", "second")
    second.start()
    assert second.wait(WAIT_S) == 1
    assert "already the source" in second.log
    live.client.stop(capture_id)
    capture = live.client.wait(capture_id, WAIT_S)
    assert capture.recording.status == "whole"
    assert capture.result.packets_found == capture.result.packets_sent > 0


@pytest.mark.parametrize("role", ["source", "relay", "destination"])
def test_an_agent_killed_in_mid_capture(live, role):
    capture_id = under_way(live)
    live[role].restart()
    check_spoilt(live, capture_id)
    check_recovered(live)


@pytest.mark.parametrize("name", ["relay", "service"])
def test_a_process_frozen_in_mid_capture(live, name):
    capture_id = under_way(live)
    live[name].freeze()
    until(lambda: "source" not in live.transmitters())
    live[name].thaw()
    check_spoilt(live, capture_id)
    check_recovered(live)


def test_the_link_cut_in_mid_capture(live):
    capture_id = under_way(live)
    live.cable.cut()
    check_spoilt(live, capture_id)
    check_recovered(live)


def test_no_token_reaches_a_log_or_a_recording(live):
    live.client.capture(packets=3)
    for path in [*live.data.rglob("*.log"), *live.data.rglob("*.sigmf-meta")]:
        assert live.token not in path.read_text()
        assert live.agent_token not in path.read_text()
