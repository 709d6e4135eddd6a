"""The whole chain as real processes: every relay mode, and a relay that is mistuned or absent."""

import pytest

from testbed import analysis, recordings
from testbed.client import ServiceError
from tests.agent.rig import until

WAIT_S = 120
pytestmark = pytest.mark.timeout(600)  # the first capture may also compile the receiver


def under_way(testbed):
    """A continuous capture that the service has begun to receive. It is slow, to stay small."""
    capture = testbed.client.launch(continuous=True, sample_rate_hz=1e5)
    until(lambda: (now := testbed.client.get(capture.id).progress) and now.samples_recorded)
    assert set(testbed.transmitters()) == {"source", "relay"}
    return capture.id


@pytest.mark.parametrize("mode", ["stream", "store", "loopback", "external"])
def test_each_relay_mode_gives_figures_near_the_bound(testbed, mode):
    capture = testbed.client.capture(packets=30, seed=2, relay_mode=mode)
    result, path = capture.result, testbed.data / capture.recording.path
    assert (result.packets_sent, result.packets_found) == (30, 30)
    assert result.ber < 0.03
    for name in ("h", "g", "phase"):
        assert 0.3 < getattr(result.mse, name) / getattr(result.hcrlb, name) < 4
    assert recordings.read_metadata(path).relay_mode == mode
    assert analysis.replay(path).result.bit_errors == result.bit_errors
    assert testbed.transmitters() == {}


def test_a_mistuned_relay_gives_no_packets(testbed):
    air = {"repeater": {"offset_hz": "50 MHz"}}
    result = testbed.client.capture(packets=5, relay_mode="external", simulation=air).result
    assert (result.packets_sent, result.packets_found, result.ber) == (5, 0, None)


def test_overlapping_bands_and_forbidden_ones_are_refused_before_they_queue(testbed):
    with pytest.raises(ServiceError, match="overlap"):
        testbed.client.launch(offset_hz=5e5)
    with pytest.raises(ServiceError, match=r"2\.4835 GHz"):
        testbed.client.launch(frequency_hz=1e9)


def test_stop_everything(testbed):
    capture_id = under_way(testbed)
    testbed.client.stop_all()
    assert testbed.transmitters() == {}
    assert testbed.client.wait(capture_id, WAIT_S).state == "cancelled"


def test_a_capture_waits_for_an_absent_relay(testbed):
    testbed["relay"].stop()
    until(lambda: len(testbed.client.nodes()) == 2)
    capture = testbed.client.launch(packets=3)
    assert "relay" in testbed.client.get(capture.id).progress.note
    assert testbed.transmitters() == {}
    testbed["relay"].start()
    assert testbed.client.wait(capture.id, WAIT_S).result.packets_found == 3


def test_a_second_live_agent_is_refused_without_disturbing_a_capture(testbed):
    capture_id = under_way(testbed)
    second = testbed.agents.agent("source", "second")
    second.start()
    assert second.wait(WAIT_S) == 1
    assert "already the source" in second.log
    testbed.client.stop(capture_id)
    capture = testbed.client.wait(capture_id, WAIT_S)
    assert capture.recording.status == "whole"
    assert capture.result.packets_found == capture.result.packets_sent > 0


def test_no_token_reaches_a_log_or_a_recording(testbed):
    testbed.client.capture(packets=3)
    for path in [*testbed.data.rglob("*.log"), *testbed.data.rglob("*.sigmf-meta")]:
        assert testbed.token not in path.read_text()
        assert testbed.agent_token not in path.read_text()
