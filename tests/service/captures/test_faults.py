"""Bad chunks, lost agents, restarts and full disks. Tests with killed processes are elsewhere."""

import errno
import logging
import threading

import pytest

from testbed import analysis, files, recordings
from testbed.errors import TestbedError
from testbed.protocol import agent as wire
from testbed.protocol.agent_chunk import Chunk
from testbed.service import logs
from testbed.service.analyses.manager import Analyses
from testbed.service.http.app import create_app
from testbed.service.storage.folder import DataFolder
from tests.service.rig import PATIENCE_S, until


def stored(rig, recording):
    return recordings.read(rig.data / recording.path)


def offer(destination):
    destination.send(wire.Offer(capture_id=destination.name))
    while not (ack := destination.expect(wire.Ack)).resend:
        pass
    return ack.offset


def complete(destination, **fields):
    """Resume an upload where the service says, as an agent does."""
    offset = offer(destination)
    destination.send(*(c for c in destination.chunks() if c.offset >= offset))
    destination.send(destination.finished(**fields))
    destination.expect(wire.Stored)
    return offset


def half_way(rig, **request):
    destination = rig.join_all(manual=True)
    capture_id = rig.begin(**request)
    destination.send(*destination.chunks()[:2])
    until(lambda: rig.client.get(capture_id).progress.samples_recorded == 10_000)
    return capture_id, destination


def test_duplicate_late_and_damaged_chunks_change_nothing(rig):
    destination = rig.join_all(manual=True)
    capture_id = rig.begin()
    first, second, third, *rest = destination.chunks()
    damaged = bytearray(second.encode())
    damaged[-1] ^= 1
    overlap = Chunk(destination.name, 20_000, destination.data[20_000:80_000])
    for frame, offset, resend in [
        (first, 40_000, False),
        (first, 40_000, False),
        (third, 40_000, True),
        (bytes(damaged), 40_000, True),
        (destination.finished(), 40_000, True),
        (overlap, 80_000, False),
    ]:
        destination.send(frame)
        ack = destination.expect(wire.Ack)
        assert (ack.offset, ack.resend) == (offset, resend)
    destination.send(b"noise", "{", Chunk("../../other", 0, bytes(8)), second, third, *rest)
    destination.send(wire.Recorded(capture_id=capture_id), destination.finished())
    destination.expect(wire.Stored)
    capture = rig.client.wait(capture_id)
    destination.send(Chunk(capture_id, len(destination.data), bytes(800)))
    assert complete(destination) == len(destination.data)
    assert stored(rig, capture.recording).samples.tobytes() == destination.data
    assert (capture.state, capture.result.packets_found) == ("done", 10)


@pytest.mark.parametrize("size", [8 * 997, 8 * 131_072])
def test_results_equal_a_replays_whatever_the_chunks(rig, size):
    destination = rig.join_all(manual=True)
    capture_id = rig.begin(packets=130, seed=1)
    gap = wire.Annotation(kind="overflow", start=150_000)
    clipping = wire.Annotation(kind="clipping", start=10, samples=3)
    marked = wire.Annotations(capture_id=capture_id, first=0, marks=(clipping, gap))
    destination.send(marked, marked, *destination.chunks(size), destination.finished())
    capture = rig.client.wait(capture_id)
    metadata = stored(rig, capture.recording).metadata
    assert ([gap.sample for gap in metadata.gaps], metadata.clipped_samples) == ([150_000], 3)
    replayed = analysis.replay(rig.data / capture.recording.path).result
    assert replayed.model_copy(update={"recording": capture.recording.path}) == capture.result


def test_a_slow_database_holds_up_no_analysis_and_loses_no_row(rig, monkeypatch):
    log_rows, waiting, moving = Analyses._log_rows, threading.Event(), threading.Event()

    def slowly(*arguments):
        waiting.set()
        assert moving.wait(PATIENCE_S)
        log_rows(*arguments)

    monkeypatch.setattr(Analyses, "_log_rows", slowly)
    destination = rig.join_all(manual=True)
    capture_id = rig.begin(packets=180)
    until(lambda: destination.data)
    first, *rest = destination.chunks(1 << 20)
    destination.send(first)
    assert waiting.wait(PATIENCE_S)
    destination.send(*rest)
    until(lambda: rig.client.get(capture_id).progress.result.packets_found > 150)
    moving.set()
    destination.send(wire.Recorded(capture_id=capture_id), destination.finished())
    assert rig.client.wait(capture_id).result.packets_found == 180
    assert rig.client.packets(capture_id).index == list(range(1, 181))


@pytest.mark.parametrize("checksum", ["sha512", "xxh128"])
def test_a_copy_that_fails_its_checksum_is_fetched_again(rig, checksum):
    destination = rig.join_all(manual=True)
    capture_id = rig.begin()
    chunks, end = destination.chunks(), destination.finished(checksum=checksum)
    destination.send(Chunk(capture_id, 0, bytes(40_000)), *chunks[1:], end)
    while not (ack := destination.expect(wire.Ack)).resend:
        pass
    assert ack.offset == 0
    destination.send(*chunks, end)
    destination.expect(wire.Stored)
    capture = rig.client.wait(capture_id)
    assert stored(rig, capture.recording).samples.tobytes() == destination.data
    assert capture.result.packets_found == len(rig.client.packets(capture_id)) == 10
    destination.send(end)  # as if the receipt had been lost
    destination.expect(wire.Stored)


@pytest.mark.parametrize("checksum", ["sha512", "xxh128"])
def test_a_copy_that_fails_twice_is_partial_and_the_spool_is_kept(rig, checksum):
    destination = rig.join_all(manual=True)
    capture_id = rig.begin()
    end = destination.finished(checksum=checksum)
    spoilt = [Chunk(capture_id, 0, bytes(40_000)), *destination.chunks()[1:], end]
    destination.send(*spoilt, *spoilt)
    destination.expect(wire.Declined)
    capture = rig.client.wait(capture_id)
    assert (capture.state, capture.recording.status) == ("failed", "partial")
    assert "do not match the sender's checksum" in capture.error
    destination.send(end)
    destination.expect(wire.Declined)


def test_a_copy_that_could_not_be_synced_is_partial_and_the_spool_is_kept(rig, monkeypatch):
    errors = [OSError(errno.EIO, "Input/output error")]

    def wait(_):
        if errors:
            raise errors.pop()

    monkeypatch.setattr(files.Flusher, "wait", wait)
    destination = rig.join_all()
    capture = rig.client.wait(rig.client.launch(packets=3).id)
    assert (capture.state, capture.recording.status) == ("failed", "partial")
    assert "Input/output error" in capture.error
    destination.expect(wire.Declined)
    destination.send(destination.finished())
    destination.expect(wire.Declined)


def test_a_restart_while_the_relay_starts_leaves_no_empty_recording(rig, monkeypatch):
    rig.join_all()
    relay = rig.puppets["relay"]
    obey = relay._handle
    monkeypatch.setattr(relay, "_handle", lambda m: isinstance(m, wire.Start) or obey(m))
    capture_id = rig.client.launch(packets=3).id
    until(lambda: len(rig.service.inbox))
    rig.restart()
    assert not list(rig.data.glob("*/*.sigmf-*"))
    rig.join_all()
    assert rig.client.wait(capture_id).result.packets_found == 3


def test_a_lost_transmitter_leaves_a_partial_recording(rig):
    capture_id, destination = half_way(rig)
    rig.puppets["source"].close()
    reason = destination.expect(wire.Stop).reason
    complete(destination, partial=reason)
    capture = rig.client.wait(capture_id)
    assert (capture.state, capture.result) == ("failed", None)
    assert "the source agent was lost" in capture.error
    assert stored(rig, capture.recording).metadata.partial_reason == capture.error
    assert "partial" in capture.analyses[0].result.flags
    assert not rig.puppets["relay"].transmitting


def test_a_full_window_is_not_whole_if_a_transmitter_fell_silent(rig):
    rig.join_all()
    rig.puppets["relay"].interrupted = "its lease lapsed"
    capture = rig.client.wait(rig.client.launch(packets=2).id)
    assert (capture.state, capture.recording.status) == ("failed", "partial")
    assert "the relay fell silent early" in capture.error


def test_an_upload_resumes_on_a_new_connection(rig):
    capture_id, old = half_way(rig)
    old.close()
    destination = rig.join("destination", manual=True, instance=old.instance).inherit(old)
    assert complete(destination, unattended=True) == 80_000
    assert rig.client.wait(capture_id).state == "done"


def test_an_upload_that_comes_after_the_capture_failed_is_still_taken(start_rig):
    rig = start_rig(lease_s=2)
    capture_id, old = half_way(rig)
    old.send(wire.Recorded(capture_id=capture_id))
    old.expect(wire.Stop)
    old.close()
    failed = rig.client.wait(capture_id)
    assert (failed.state, failed.recording.samples) == ("failed", 10_000)
    assert "destination agent was lost" in stored(rig, failed.recording).metadata.partial_reason
    complete(rig.join("destination", manual=True).inherit(old))
    until(lambda: [a.state for a in rig.client.get(capture_id).analyses] == ["done", "done"])
    capture = rig.client.get(capture_id)
    assert (capture.state, capture.recording.status) == ("failed", "whole")
    assert capture.analyses[1].result.packets_found == 10


def test_an_agent_that_missed_its_stop_is_told_again(rig):
    capture_id, destination = half_way(rig)
    for name in (capture_id, "an-earlier-one"):
        destination.send(wire.Heartbeat(beat=1, capture_id=name))
    assert destination.expect(wire.Stop).capture_id == "an-earlier-one"


def test_an_unknown_recording_is_declined(rig):
    destination = rig.join("destination")
    for name in ("20200101-000000-00000000", "testbed.sqlite"):
        destination.send(wire.Offer(capture_id=name))
        assert destination.expect(wire.Declined).capture_id == name
    assert DataFolder(rig.data).capture_folders() == []


def test_a_second_live_agent_is_refused(rig):
    first = rig.join("relay")
    for enquiry in (True, False):
        assert "already the relay" in rig.join("relay", enquiry=enquiry).answer.reason
    assert "version" in rig.join("source", version=99).answer.reason
    assert rig.service.nodes.get("relay").instance == first.instance


def test_a_stale_agent_is_replaced_and_a_silent_one_dropped(start_rig):
    rig = start_rig(lease_s=2)
    rig.join("relay").frozen = True
    second = rig.join("relay")
    assert isinstance(second.answer, wire.Welcome)
    assert rig.service.nodes.get("relay").instance == second.instance
    second.frozen = True
    until(lambda: rig.client.nodes() == [])


def test_queued_captures_and_their_keys_survive_a_restart(rig):
    kept, cancelled = rig.client.launch(packets=2, key="a"), rig.client.launch(packets=2)
    rig.client.cancel(cancelled.id)
    rig.restart()
    assert rig.client.launch(packets=2, key="a").id == kept.id
    rig.join_all()
    assert rig.client.wait(kept.id).request.seed == kept.request.seed
    assert [capture.state for capture in rig.client.captures()] == ["cancelled", "done"]


def test_an_upload_resumes_after_a_restart(rig):
    capture_id, old = half_way(rig)
    rig.restart()
    assert complete(rig.join("destination", manual=True).inherit(old)) == 80_000
    capture = rig.client.wait(capture_id)
    assert (capture.state, capture.interruptions) == ("done", [])
    assert capture.result.packets_found == len(rig.client.packets(capture_id)) == 10


def test_a_capture_that_a_restart_spoilt_runs_again_and_counts_once(rig):
    capture_id, old = half_way(rig)
    rig.restart()
    complete(rig.join_all().inherit(old), unattended=True)
    capture = rig.client.wait(capture_id)
    assert (capture.state, capture.result.packets_sent) == ("done", 10)
    assert len(list(rig.client.captures())) == len(capture.analyses) == 1
    (cut,) = capture.interruptions
    assert "service was away" in stored(rig, cut.recording).metadata.partial_reason
    params = {"attempt": cut.attempt, "part": "data"}
    assert rig.http.get(f"/captures/{capture_id}/recording", params=params).content == old.data


def test_a_second_service_on_one_folder_is_refused(rig):
    with pytest.raises(TestbedError, match="another service"):
        create_app(rig.config)


def test_low_disk_stops_new_captures_and_deletes_nothing(rig, monkeypatch):
    rig.join_all()
    first = rig.client.capture(packets=1)
    rig.puppets["source"].close()
    until(lambda: len(rig.client.nodes()) == 2)
    waiting = rig.client.launch(packets=1).id
    files = set(rig.data.rglob("*"))
    with monkeypatch.context() as patch:
        patch.setattr(DataFolder, "free_bytes", lambda self: 10**6)
        response = rig.http.post("/captures", json={})
        assert (response.status_code, "low disk" in response.json()["detail"]) == (507, True)
        rig.join("source")
        until(lambda: "low disk" in rig.client.get(waiting).progress.note)
        assert set(rig.data.rglob("*")) == files
        assert rig.client.get(first.id).result == first.result
    assert rig.client.wait(waiting).state == "done"


def test_a_full_disk_keeps_what_was_written_and_takes_the_rest_later(rig, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    capture_id, destination = half_way(rig)
    with monkeypatch.context() as patch:
        patch.setattr(recordings.Writer, "append", full)
        destination.send(*destination.chunks()[2:])
        capture = rig.client.wait(capture_id)
    assert (capture.state, capture.recording.samples) == ("failed", 10_000)
    assert "No space left" in stored(rig, capture.recording).metadata.partial_reason
    assert not rig.puppets["source"].transmitting
    complete(destination, partial="stopped")
    assert stored(rig, capture.recording).samples.tobytes() == destination.data


def test_logs_carry_the_captures_id_and_no_token(rig):
    lines = []
    handler = logging.Handler()
    handler.emit = lambda record: lines.append(logs.Formatter().format(record))
    logger = logging.getLogger("testbed")
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        rig.join_all()
        capture = rig.client.capture(packets=1)
    finally:
        logger.removeHandler(handler)
        logger.setLevel(logging.NOTSET)
    tagged = " ".join(line for line in lines if f"capture={capture.id} " in line)
    assert all(word in tagged for word in ("accepted", "started", "whole", "found 1", "done"))
    assert "secret" not in " ".join(lines)
    assert not any(b"secret" in path.read_bytes() for path in rig.data.glob("*/*"))
