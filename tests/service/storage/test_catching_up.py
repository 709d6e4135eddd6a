"""An index that is behind its folder, and a folder on a network."""

import shutil
import sqlite3
from contextlib import closing
from types import SimpleNamespace

import psutil
import pytest
from typer.testing import CliRunner

from testbed.cli import app
from testbed.client.campaigns import Campaigns
from testbed.service.captures import _indexing
from testbed.service.reindex import reindex
from testbed.service.storage._mounts import network_file_system
from testbed.service.storage.database import check_version, versions
from tests.service.rig import Rig, until

PLAN = {"seed": 1, "capture": {"packets": 2}, "stop": {"max_captures": 3}}


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    """A finished campaign, and its file and database as they were before its first capture."""
    rig = Rig(tmp_path_factory.mktemp("history") / "data")
    try:
        rig.join_all()
        rig.puppets["source"].close()
        until(lambda: len(rig.client.nodes()) == 2)
        campaign_id = Campaigns(rig.client).launch(PLAN).id
        until(lambda: list(rig.client.captures()))
        rig.stop()
        early = shutil.copytree(rig.data, rig.data.with_name("early"))
        rig.start()
        rig.join_all()
        campaign = Campaigns(rig.client).wait(campaign_id)
        ids = [capture.id for capture in rig.client.captures()]
        return SimpleNamespace(data=rig.data, early=early, campaign=campaign, ids=ids)
    finally:
        rig.stop()


@pytest.fixture
def data(history, tmp_path):
    """Its captures, with no database, and a campaign's file that says `running`."""
    lost = shutil.ignore_patterns("testbed.sqlite*", "campaigns")
    data = shutil.copytree(history.data, tmp_path / "data", ignore=lost)
    shutil.copytree(history.early / "campaigns", data / "campaigns")
    return data


def assert_nothing_runs_again(rig, history):
    destination = rig.join_all()
    campaign = Campaigns(rig.client).wait(history.campaign.id)
    assert (campaign.state, campaign.points) == ("done", history.campaign.points)
    assert [capture.id for capture in rig.client.captures()] == history.ids
    assert destination.commands == []


def test_a_lost_database_is_rebuilt_before_a_campaign_can_run(history, data, start_rig):
    assert_nothing_runs_again(start_rig(), history)


def test_a_database_from_a_backup_is_brought_up_to_date(history, data, start_rig):
    shutil.copy(history.early / "testbed.sqlite", data)
    assert_nothing_runs_again(start_rig(), history)


def test_an_interrupted_reindex_says_so_and_the_service_finishes_it(
    history, data, start_rig, monkeypatch
):
    index = _indexing._index

    def interrupted(folder, home, db):
        if home.name == history.ids[1]:
            raise KeyboardInterrupt
        return index(folder, home, db)

    with monkeypatch.context() as patch:
        patch.setattr(_indexing, "_index", interrupted)
        patch.setattr(_indexing, "_BATCH", 1)
        ended = CliRunner().invoke(app, ["reindex", "--data", str(data)])
    assert (ended.exit_code, "may still lack captures" in str(ended.exception)) == (1, True)
    assert_nothing_runs_again(start_rig(), history)


def test_a_key_that_was_used_twice_costs_no_capture(history, data, start_rig, tmp_path):
    (data / history.ids[0]).rename(tmp_path / "away")
    reindex(data)
    (tmp_path / "away").rename(data / history.ids[0])
    with closing(sqlite3.connect(history.data / "testbed.sqlite")) as db:
        (key,) = db.execute("SELECT idempotency_key FROM captures WHERE id = ?", history.ids[:1])
    with closing(sqlite3.connect(data / "testbed.sqlite")) as db, db:
        db.execute("UPDATE captures SET idempotency_key = ? WHERE number = 1", key)
    report = reindex(data)
    assert (report.added, report.skipped) == (history.ids[:1], {})
    assert_nothing_runs_again(start_rig(), history)


def test_a_folder_that_cannot_be_read_is_an_error_and_a_warning(history, data, start_rig):
    (data / history.ids[0] / "capture.sigmf-meta").write_text("{")
    ended = CliRunner().invoke(app, ["reindex", "--data", str(data)])
    assert (ended.exit_code, f"Skipped {history.ids[0]}" in ended.output) == (1, True)
    (warning,) = start_rig().client.status().warnings
    assert history.ids[0] in warning


def test_a_campaign_whose_captures_are_gone_for_good_asks_first(history, data, start_rig):
    (state,) = history.data.glob("campaigns/*/state.json")
    running = state.read_text().replace('"state":"done"', '"state":"running"')
    (data / state.relative_to(history.data)).write_text(running)
    shutil.rmtree(data / history.ids[1])
    campaign = Campaigns(start_rig().client).get(history.campaign.id)
    assert (campaign.state, campaign.captures) == ("paused", 2)
    assert "had counted 3 captures" in campaign.note


def test_reindex_finds_the_replays_and_tags_that_a_backup_lacks(history, data, start_rig):
    reindex(data)
    backup = (data / "testbed.sqlite").read_bytes()
    rig = start_rig()
    rig.client.replay(history.ids[0])
    rig.client.tag(history.ids[0], "new")
    rig.stop()
    (data / "testbed.sqlite").write_bytes(backup)
    reindex(data)
    reindex(data)
    rig.start()
    capture = rig.client.get(history.ids[0])
    assert (len(capture.analyses), capture.tags) == (2, ["new"])


def mount(monkeypatch, *table):
    mounts = [SimpleNamespace(mountpoint=str(at), fstype=kind, opts="rw") for at, kind in table]
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: mounts)


@pytest.mark.parametrize(
    ("folder", "found"),
    [("lab/a", "nfs4"), ("lab/ssd/a", None), ("lab2", None), ("far", "fuse.sshfs"), ("usb", None)],
)
def test_the_mount_that_holds_a_folder_decides(monkeypatch, tmp_path, folder, found):
    table = [("lab", "autofs"), ("lab", "nfs4"), ("lab/ssd", "ext4"), ("far", "fuse.sshfs")]
    mount(monkeypatch, *((tmp_path / at, kind) for at, kind in [*table, ("usb", "fuseblk")]))
    assert network_file_system(tmp_path / folder) == found


def test_on_a_network_the_database_leaves_wal_mode(history, start_rig, tmp_path, monkeypatch):
    data = shutil.copytree(history.data, tmp_path / "data")
    with monkeypatch.context() as patch:
        mount(patch, (tmp_path, "nfs4"))
        rig = start_rig()
    rig.join_all()
    rig.client.capture(packets=1)
    assert [path.name for path in data.glob("testbed.sqlite*")] == ["testbed.sqlite"]
    assert "network file system (nfs4)" in rig.client.status().warnings[0]
    with closing(sqlite3.connect(data / "testbed.sqlite")) as db:
        assert db.execute("SELECT count(*) FROM captures").fetchone() == (4,)
    rig.restart()
    assert (data / "testbed.sqlite-wal").exists()


def test_half_a_transaction_in_a_journal_is_not_taken_for_damage(history, tmp_path):
    path, crashed = tmp_path / "testbed.sqlite", tmp_path / "crashed"
    shutil.copy(history.data / path.name, path)
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        db.executescript("PRAGMA journal_mode=DELETE; PRAGMA cache_size=1; BEGIN;")
        db.execute("UPDATE alembic_version SET version_num = 'torn'")
        db.execute("UPDATE captures SET error = hex(zeroblob(100000))")
        shutil.copytree(tmp_path, crashed, ignore=shutil.ignore_patterns("crashed"))
    assert b"torn" in (crashed / path.name).read_bytes()
    assert check_version(crashed / path.name) == versions()[-1]


def test_a_campaign_deletes_none_of_the_captures_that_it_analyses_again(history, data, start_rig):
    *kept, first = history.ids
    shutil.rmtree(data / first)  # so the others' seeds are not the ones that are due
    for result in data.glob("*/analysis-*.json"):
        result.unlink()
    rig = start_rig()
    rig.join_all()
    campaign = Campaigns(rig.client).wait(history.campaign.id)
    assert (campaign.state, campaign.captures) == ("done", 3)
    assert [capture.id for capture in rig.client.captures()][1:] == kept
