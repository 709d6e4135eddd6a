"""A disk that fails under a capture, or a user who moves what the service is writing."""

import errno
import shutil
import sqlite3

import pytest

from testbed import files, recordings
from testbed.protocol import agent as wire
from tests.service.captures.test_faults import complete, half_way, stored
from tests.service.rig import until

WAIT_S = 60


def health(rig):
    answer = rig.http.get("/health")
    assert (answer.status_code == 200) == (answer.json()["status"] == "ok")
    return answer.json()["problem"]


def broken(*arguments, **options):
    raise OSError(errno.EIO, "Input/output error")


def replace(home):
    home.rename(home.with_name("away"))
    shutil.copytree(home.with_name("away"), home)


@pytest.mark.parametrize(
    "slip",
    [
        lambda home: home.rename(home.with_name("away")),
        lambda home: (home / "capture.sigmf-data").unlink(),
        replace,
    ],
    ids=["moved", "deleted", "replaced"],
)
def test_a_recording_taken_away_fails_its_capture_and_no_other(rig, slip):
    capture_id, destination = half_way(rig, packets=None, continuous=True)
    slip(rig.data / capture_id)
    destination.send(*destination.chunks()[2:4])
    capture = rig.client.wait(capture_id, WAIT_S)
    assert (capture.state, capture.recording.status) == ("failed", "partial")
    assert "moved or deleted" in capture.error
    assert not any(puppet.transmitting for puppet in rig.puppets.values())
    assert (len(rig.service.inbox), health(rig)) == (0, None)
    destination.manual = False
    assert rig.client.capture(packets=2).result.packets_found == 2


def test_a_folder_moved_after_the_last_sample_leaves_the_spool_alone(rig):
    capture_id, destination = half_way(rig)
    (rig.data / capture_id).rename(rig.data / "away")
    destination.send(destination.finished(80_000))
    assert "moved or deleted" in rig.client.wait(capture_id, WAIT_S).error
    destination.expect(wire.Declined)
    assert not (rig.data / capture_id).exists()


def test_a_disk_that_stays_broken_fails_the_capture_and_health_says_so(rig, monkeypatch):
    capture_id, destination = half_way(rig)
    with monkeypatch.context() as patch:
        patch.setattr(recordings.Writer, "append", broken)
        patch.setattr(files, "write_atomic", broken)
        destination.send(*destination.chunks()[2:])
        capture = rig.client.wait(capture_id, WAIT_S)
        assert (capture.state, "Input/output error" in capture.error) == ("failed", True)
        assert "Input/output error" in health(rig)
        assert not rig.client.status().ready
        assert rig.http.post("/captures", json={}).status_code == 507
    until(lambda: health(rig) is None and rig.client.status().ready)
    until(lambda: stored(rig, capture.recording).metadata.status == "partial")
    until(lambda: not rig.service.inbox.is_writing(capture_id))
    complete(destination, partial="stopped")
    assert stored(rig, capture.recording).samples.tobytes() == destination.data


def test_a_capture_fails_even_if_the_database_cannot_be_told(rig, monkeypatch):
    def read_only(on):
        rig.service.db.call(lambda db: db.exec_driver_sql(f"PRAGMA query_only={on}"))

    capture_id, destination = half_way(rig)
    read_only(True)
    monkeypatch.setattr(recordings.Writer, "append", broken)
    destination.send(*destination.chunks()[2:])
    until(lambda: rig.client.get(capture_id).state == "failed")
    assert "database" in health(rig)
    read_only(False)
    assert "Input/output error" in rig.client.wait(capture_id, WAIT_S).error
    until(lambda: health(rig) is None)
    with sqlite3.connect(rig.data / "testbed.sqlite") as db:
        assert db.execute("SELECT state FROM captures").fetchall() == [("failed",)]
    db.close()


@pytest.mark.parametrize("what", ["", "testbed.sqlite"], ids=["folder", "database"])
def test_nothing_is_accepted_while_the_data_folder_is_away(rig, tmp_path, what):
    rig.join_all()
    (rig.data / what).rename(tmp_path / "away")
    assert "moved or deleted" in health(rig)
    assert str(tmp_path) not in health(rig)
    assert "moved or deleted" in rig.client.status().waiting_for
    assert rig.http.post("/captures", json={}).status_code == 507
    (tmp_path / "away").rename(rig.data / what)
    until(lambda: health(rig) is None)
    assert rig.client.capture(packets=2).state == "done"


def kill_as_recording_starts(rig):
    """Leave what a kill does: the recording's files, and no sample."""
    destination = rig.join_all(manual=True)
    capture_id = rig.begin()
    rig.restart()
    assert (rig.data / capture_id / "capture.sigmf-data").stat().st_size == 0
    rig.join("source")
    rig.join("relay")
    return capture_id, destination


def test_a_capture_killed_before_its_first_sample_runs_again_at_once(rig):
    capture_id, _ = kill_as_recording_starts(rig)
    rig.join("destination", spooled=())
    assert rig.config.resume_s > WAIT_S
    assert rig.client.wait(capture_id, WAIT_S).state == "done"
    assert [path.name for path in rig.data.glob("*/*.sigmf-meta")] == ["capture-2.sigmf-meta"]


def test_an_empty_recording_waits_for_what_the_destination_holds(rig):
    capture_id, old = kill_as_recording_starts(rig)
    complete(rig.join("destination", manual=True, spooled=(capture_id,)).inherit(old))
    capture = rig.client.wait(capture_id, WAIT_S)
    assert stored(rig, capture.recording).samples.tobytes() == old.data
