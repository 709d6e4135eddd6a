"""Tagging and deleting captures."""

import json
import shutil
import threading
from functools import partial

import pytest
from typer.testing import CliRunner

from testbed.cli import app
from testbed.client import ServiceError
from testbed.client.campaigns import Campaigns
from testbed.errors import InputError
from testbed.protocol.results import PacketRows
from testbed.service.analyses.job import AnalysisJob
from testbed.service.storage import queries, tables
from tests.service.rig import PATIENCE_S, TOKEN, until

PLAN = {"seed": 1, "capture": {"packets": 2}, "stop": {"max_captures": 3}}


def run(rig, *arguments, answer=None):
    return CliRunner().invoke(app, [*arguments, "--url", rig.url, "--token", TOKEN], input=answer)


def lose_the_database(rig):
    rig.stop()
    for path in rig.data.glob("testbed.sqlite*"):
        path.unlink()
    rig.start()


def test_tags_find_captures_and_outlive_the_database(rig):
    early = rig.client.launch(packets=2).id
    assert rig.client.tag(early, " fig 3 ", "π", "doubtful", "π").tags == ["doubtful", "fig 3", "π"]
    rig.join_all()
    late = rig.client.capture(packets=2).id
    assert "fig 3, night" in run(rig, "tag", late, "night", "fig 3").output
    shown = run(rig, "tag", early, "--remove", "doubtful", "--remove", "absent", "--json")
    assert json.loads(shown.output)["tags"] == ["fig 3", "π"]
    lose_the_database(rig)
    tagged = {t: [c.id for c in rig.client.captures(tag=t)] for t in ("fig 3", "π", "doubtful")}
    assert tagged == {"fig 3": [late, early], "π": [early], "doubtful": []}
    listed = run(rig, "captures", "--tag", "night").output
    assert (late in listed, early in listed, "fig 3, night" in listed) == (True, False, True)


@pytest.mark.parametrize("tag", ["", " ", "a,b", "a\nb", "x" * 61])
def test_a_bad_tag_is_refused(bench, done, tag):
    with pytest.raises(InputError, match="is no tag"):
        bench.client.tag(done.id, "good", tag)
    assert bench.http.post(f"/captures/{done.id}/tags", json={"add": [tag]}).status_code == 422
    assert bench.client.get(done.id).tags == []


def test_deleting_asks_first_and_takes_one_capture_alone(rig):
    rig.join_all()
    kept, doomed = (rig.client.capture(packets=2) for _ in range(2))
    rig.client.tag(doomed.id, "old")
    for answer in ("", "n\n"):
        asked = run(rig, "delete", doomed.id, answer=answer)
        assert (asked.exit_code, "tagged old" in asked.output) == (1, True)
    assert run(rig, "delete", doomed.id, "no-such", "--yes").exit_code == 1
    assert (rig.data / doomed.recording.path).exists()

    assert run(rig, "delete", doomed.id, answer="y\n").exit_code == 0
    assert rig.http.get(f"/captures/{doomed.id}").status_code == 404
    assert [path.parent.name for path in rig.data.rglob("*.sigmf-data")] == [kept.id]
    count = [
        partial(queries.count, table=t) for t in (tables.packets, tables.analyses, tables.tags)
    ]
    assert list(map(rig.service.db.call, count)) == [len(rig.client.packets(kept.id)), 1, 0]
    rig.restart()
    assert list(rig.client.captures()) == [kept]


def test_a_capture_that_has_not_ended_is_not_deleted(rig):
    queued = rig.client.launch().id
    with pytest.raises(ServiceError, match="cancel it first"):
        rig.client.delete(queued, force=True)
    rig.client.cancel(queued)
    rig.client.delete(queued)
    assert list(rig.client.captures()) == []


def test_a_deletion_that_a_crash_cut_short_is_finished(rig):
    rig.join_all()
    deleted, moved = (rig.client.capture(packets=1).id for _ in range(2))
    rig.stop()
    (rig.data / ".deleted").mkdir()
    (rig.data / deleted).rename(rig.data / ".deleted" / deleted)
    shutil.rmtree(rig.data / moved)
    rig.start()
    assert [capture.id for capture in rig.client.captures()] == [moved]
    assert not (rig.data / ".deleted").exists()


def test_a_campaigns_capture_needs_force_and_then_leaves_its_figures(rig):
    rig.join_all()
    campaigns = Campaigns(rig.client)
    before = campaigns.wait(campaigns.launch(PLAN).id)
    first = list(rig.client.captures())[-1]
    refused = run(rig, "delete", first.id, "--yes")
    assert (refused.exit_code, "add --force" in refused.output) == (1, True)
    assert run(rig, "delete", first.id, "--yes", "--force").exit_code == 0
    rig.restart()
    after = Campaigns(rig.client).get(before.id)
    assert (after.state, after.captures, after.deleted) == ("done", 2, 1)
    bits = [campaign.points[0].receivers["joint"].bits for campaign in (before, after)]
    assert bits[1] == bits[0] - first.result.bits


def test_a_campaign_that_runs_on_makes_the_deleted_capture_again_and_no_other(rig):
    rig.join_all()
    campaigns = Campaigns(rig.client)
    campaign_id = campaigns.launch(PLAN | {"stop": {"max_captures": 1000}}).id

    def run_to(captures):
        until(lambda: campaigns.get(campaign_id).captures >= captures)
        campaigns.pause(campaign_id)
        counted = campaigns.wait(campaign_id).captures
        done = list(rig.client.captures(state="done"))
        assert len({capture.request.seed for capture in done}) == len(done) == counted
        return done

    *others, first = run_to(3)
    rig.client.delete(first.id, force=True)
    campaigns.resume(campaign_id)
    assert first.request.seed in {capture.request.seed for capture in run_to(len(others) + 2)}


def test_a_deleted_captures_last_packets_do_not_go_to_the_next_capture(rig, monkeypatch):
    """Its analysis ends a moment after it is cancelled, and by then another may have its id."""
    take, jobs, logged = AnalysisJob._take, [], threading.Event()

    def slowly(job, analyser, rows, samples):
        if job not in jobs:
            jobs.append(job)
        if job is jobs[0]:
            until(lambda: len(jobs) == 2)
            job.rows.unlogged = PacketRows(**{name: column[:1] for name, column in model})
            job.rows.send()
            try:
                job.rows.close()
            finally:
                logged.set()
        assert logged.wait(PATIENCE_S)
        take(job, analyser, rows, samples)

    rig.join_all()
    model = rig.client.packets(rig.client.capture(packets=2).id)
    monkeypatch.setattr(AnalysisJob, "_take", slowly)
    doomed = rig.client.launch(packets=2).id
    until(lambda: jobs)
    rig.client.cancel(doomed)
    rig.client.delete(doomed)
    capture = rig.client.wait(rig.client.launch(packets=3).id)
    assert (capture.state, rig.client.packets(capture.id).index) == ("done", [1, 2, 3])


def test_an_analysis_that_the_database_refuses_fails_its_capture(rig, monkeypatch):
    def refuse(*arguments):
        raise OverflowError("too large for SQLite")

    monkeypatch.setattr(queries, "add_packets", refuse)
    rig.join_all()
    capture = rig.client.wait(rig.client.launch(packets=2).id)
    assert (capture.state, capture.recording.status) == ("failed", "whole")
    assert "too large for SQLite" in capture.error
