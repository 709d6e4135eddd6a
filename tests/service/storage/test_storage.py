"""The database's versions, and rebuilding it."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from testbed.errors import TestbedError
from testbed.service.config import Config
from testbed.service.http.app import create_app
from testbed.service.reindex import reindex
from testbed.service.storage import queries, tables
from testbed.service.storage.database import Database, versions
from testbed.service.storage.folder import DataFolder
from tests.service.rig import Rig

FIXTURES = Path(__file__).parent / "databases"


def load(version, data, then=""):
    data.mkdir()
    with closing(sqlite3.connect(data / "testbed.sqlite")) as db:
        db.execute("PRAGMA journal_mode=WAL")
        db.executescript((FIXTURES / f"{version}.sql").read_text(encoding="utf-8") + then)


def snapshot(data):
    return {path: path.read_bytes() for path in data.rglob("*") if path.is_file()}


def test_the_migrations_make_the_tables_that_the_code_uses(tmp_path):
    with closing(Database(DataFolder(tmp_path))) as database:
        differences = database.call(
            lambda db: compare_metadata(MigrationContext.configure(db), tables.metadata)
        )
    assert differences == []


@pytest.mark.parametrize("version", versions())
def test_a_database_of_each_version_opens(version, start_rig, tmp_path):
    load(version, tmp_path / "data")
    rig = start_rig()
    queued, done = rig.client.captures()
    assert (done.state, done.label, done.result.packets_found) == ("done", "fixture", 2)
    assert len(rig.client.packets(done.id)) == 2
    assert "new" in rig.client.tag(done.id, "new").tags
    seeds = rig.service.db.call(lambda db: queries.capture_row(db, done.id).seed), done.request.seed
    assert seeds[0] == seeds[1] is not None
    rig.join_all()
    assert rig.client.wait(queued.id).state == "done"


def test_a_newer_database_is_refused_untouched(tmp_path):
    load("0001", data := tmp_path / "data", "UPDATE alembic_version SET version_num = '9999';")
    before = snapshot(data)
    for attempt in (lambda: create_app(Config(data)), lambda: reindex(data)):
        with pytest.raises(TestbedError, match="newer testbed"):
            attempt()
    assert snapshot(data) == before


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    """A folder with a capture of each kind, and what the service said of them."""
    rig = Rig(tmp_path_factory.mktemp("history") / "data")
    try:
        rig.join_all()
        first = rig.client.capture(packets=2, label="first", key="key")
        rig.client.replay(first.id, "ignore")
        rig.puppets["relay"].interrupted = "trouble"
        rig.client.wait(rig.client.launch(packets=2).id)
        archive = rig.client.download(first.id, rig.data.parent)
        rig.client.wait(rig.client.upload(archive).id)
        return rig.data, list(rig.client.captures())
    finally:
        rig.stop()


@pytest.fixture
def data(history, tmp_path):
    """A copy of that folder, without its database."""
    lost = shutil.ignore_patterns("testbed.sqlite*")
    return shutil.copytree(history[0], tmp_path / "data", ignore=lost)


def essence(capture):
    unsaid = {
        "started_at": True,
        "finished_at": True,
        "analyses": {"__all__": {"id", "finished_at"}},
    }
    return capture.model_dump(exclude=unsaid)


def test_reindex_restores_captures_results_and_keys(history, data, start_rig):
    before = snapshot(data)
    assert (len(reindex(data).added), reindex(data).added) == (3, [])
    assert snapshot(data).items() >= before.items()
    rig = start_rig()
    assert list(map(essence, rig.client.captures())) == list(map(essence, history[1]))
    first = rig.client.launch(packets=2, label="first", key="key")
    assert first.id == history[1][-1].id
    assert rig.http.get(f"/captures/{first.id}/view").json()["spectrum_db"]
    with pytest.raises(TestbedError, match="another service"):
        reindex(data)


def test_reindex_needs_only_the_recordings(history, data, start_rig):
    for path in data.glob("*/analysis-*"):
        path.unlink()
    (data / "testbed.sqlite").write_bytes(b"not a database" * 100)
    with pytest.raises(TestbedError, match="testbed reindex"):
        create_app(Config(data))
    report = reindex(data)
    assert (data / report.set_aside).read_bytes() == b"not a database" * 100
    assert len(report.to_analyse) == 2
    rig = start_rig()
    assert [rig.client.wait(old.id).result for old in history[1]] == [c.result for c in history[1]]


def test_reindex_names_what_it_cannot_read(history, data):
    _, damaged, newer = (data / capture.recording.path for capture in history[1])
    damaged.write_text("{")
    document = json.loads(newer.read_text())
    document["global"]["testbed:format_version"] = 99
    newer.write_text(json.dumps(document))
    report = reindex(data)
    assert (len(report.added), len(report.skipped)) == (1, 2)
    assert "newer testbed" in report.skipped[newer.parent.name]
    assert json.loads(newer.read_text()) == document
