"""Campaigns on a whole testbed of real processes."""

import csv
import json
import os
import subprocess
import sys
import time
import zipfile
from itertools import pairwise

import pytest

from testbed.campaigns.report.summary import point_rows
from testbed.campaigns.report.twin import simulate_twins
from testbed.client import Client, ServiceError
from testbed.client.campaigns import Campaigns
from testbed.errors import InputError
from testbed.service.analyses.store import load as load_analysis

PLAN = {
    "seed": 5,
    "capture": {"packets": 10},
    "sweep": {"source_gain_relative_db": [-15, 0]},
    "stop": {"max_captures": 2},
}
LONG = PLAN | {"stop": {"max_captures": 1000}}


def until(condition, timeout_s=200):
    deadline = time.monotonic() + timeout_s
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


@pytest.fixture
def campaigns(testbed):
    campaigns = Campaigns(testbed.client)
    yield campaigns
    testbed.start()
    for campaign in campaigns.all():
        if campaign.state not in ("done", "cancelled"):
            campaigns.cancel(campaign.id)


def cli(testbed, *arguments):
    command = [sys.executable, "-m", "testbed.cli", "campaign", *map(str, arguments), "--json"]
    env = os.environ | {"TESTBED_URL": testbed.url, "TESTBED_TOKEN": testbed.token}
    done = subprocess.run(command, env=env, capture_output=True, text=True, check=False)
    assert done.stdout, done.stderr
    return done.returncode, json.loads(done.stdout)


def test_kills_neither_lose_a_capture_nor_count_one_twice(testbed, campaigns):
    plan = PLAN | {"capture": {"packets": 200}, "stop": {"max_captures": 4, "max_failures": 99}}
    launched = campaigns.launch(plan, key="kills")

    hit = set()

    def early_in_a_recording():
        """Before its first sample a capture is only run again, and after its last it is safe."""
        capture_id = campaigns.get(launched.id).capture_id
        if capture_id is None or capture_id in hit:
            return None
        now = testbed.client.get(capture_id).progress
        early = now and 0 < now.samples_recorded < (now.samples_expected or 0) / 2
        return capture_id if early and now.stage == "recording" else None

    for victim in ("relay", "service", "destination"):
        hit.add(until(early_in_a_recording))
        testbed[victim].kill()
        testbed.start()
    assert campaigns.launch(plan, key="kills").id == launched.id
    ended = campaigns.wait(launched.id, 250)
    assert (ended.state, [point.captures for point in ended.points]) == ("done", [4, 4])

    captures = list(testbed.client.captures(campaign_id=ended.id))
    done = [capture for capture in captures if capture.state == "done"]
    assert len(captures) - len(done) == ended.spoilt > 0
    assert len({(c.request.source_gain_db, c.request.seed) for c in done}) == len(done) == 8
    for point in ended.points:
        own = [c.result for c in done if c.request.source_gain_db == point.request.source_gain_db]
        ber = point.receivers["joint"]
        assert ber.bits == sum(result.bits for result in own) > 0
        assert ber.bit_errors == sum(result.bit_errors for result in own)
    assert testbed.transmitters() == {}


def test_pause_resume_stop_and_cancel(testbed, campaigns):
    campaign_id = campaigns.launch(LONG).id
    until(lambda: campaigns.get(campaign_id).captures)
    campaigns.pause(campaign_id)
    paused = campaigns.wait(campaign_id, 200)
    testbed.client.capture(packets=5)  # anything that the campaign had queued would come first
    assert campaigns.get(campaign_id) == paused
    assert (paused.state, paused.spoilt) == ("paused", 0)

    campaigns.resume(campaign_id)
    until(lambda: campaigns.get(campaign_id).captures > paused.captures)
    testbed.client.stop_all()
    stopped = campaigns.wait(campaign_id, 200)
    assert (stopped.state, stopped.note) == ("paused", "everything was stopped")
    assert testbed.transmitters() == {}

    campaigns.resume(campaign_id)
    assert campaigns.cancel(campaign_id).state == "cancelled"
    campaigns.wait(campaign_id, 200)
    assert all(capture.ended for capture in testbed.client.captures(campaign_id=campaign_id))
    with pytest.raises(ServiceError, match="is cancelled, so it cannot be resumed"):
        campaigns.resume(campaign_id)


def test_overlap_counts_what_one_by_one_would(testbed, campaigns):
    """Any `interval_s` makes each capture wait for the result before it."""
    stop = {"errors": 1, "min_captures": 3, "max_captures": 50}
    plan = PLAN | {"sweep": {"source_gain_relative_db": [-25, -20]}, "order": "sequential"}
    made = []
    for interval_s in (0, 1e-6):
        launched = campaigns.launch(plan | {"stop": stop, "interval_s": interval_s})
        ended = campaigns.wait(launched.id, 200)
        assert [(point.captures, point.ended) for point in ended.points] == [(3, "errors")] * 2
        captures = list(testbed.client.captures(campaign_id=ended.id))[::-1]
        made.append([(c.label, c.request.seed, c.state) for c in captures])
        overlapped = any(b.created_at < a.finished_at for a, b in pairwise(captures))
        assert overlapped == (not interval_s)
    assert made[0] == made[1]
    assert len(made[0]) == 6


def test_refusals_launch_nothing(testbed, campaigns):
    before = len(list(campaigns.all()))
    too_loud = {"sweep": {"source_gain_db": [-30, 40]}}
    assert [point.problem is None for point in campaigns.check(too_loud).points] == [True, False]
    with pytest.raises(ServiceError, match="source_gain_db = 40: source: tx_gain_db is 40"):
        campaigns.launch(too_loud)
    with pytest.raises(ServiceError, match="overlap"):
        campaigns.launch({"sweep": {"offset_hz": ["100 kHz"]}})
    with pytest.raises(ServiceError, match="Did you mean errors"):
        testbed.client.request("POST", "/campaigns/plans", json={"text": "[stop]\nerors = 1"})
    with pytest.raises(ServiceError, match="no campaign"):
        campaigns.get("nothing")
    assert len(list(campaigns.all())) == before

    campaigns.cancel(campaigns.launch(PLAN, key="once").id)
    with pytest.raises(ServiceError, match="another plan"):
        campaigns.launch(LONG, key="once")


@pytest.mark.slow
def test_from_a_plan_to_a_replay_and_a_report(testbed, campaigns, tmp_path):
    plan = tmp_path / "plan.toml"
    plan.write_text("[capture]\npackets = 10\n[stop]\nmax_captures = 50")
    status, campaign = cli(testbed, "run", plan, "--max-captures", 2)
    assert (status, campaign["state"], campaign["captures"]) == (0, "done", 2)

    status, bulk = cli(testbed, "replay", campaign["id"], "--receiver", "ignore", "--workers", 1)
    assert (status, bulk["replayed"]) == (0, 2)
    entry = campaigns.record(campaign["id"]).entries[0]
    # Beside the recording, where a rebuilt index finds it.
    (kept,) = (testbed.data / entry.capture_id).glob("analysis-*-ignore.json")
    assert load_analysis(kept).analysis.result == entry.results["ignore"]
    by_the_service = testbed.client.replay(entry.capture_id, "ignore").result
    assert entry.results["ignore"].bit_errors == by_the_service.bit_errors
    assert entry.results["ignore"].mse.h == pytest.approx(by_the_service.mse.h)

    with pytest.raises(InputError, match="name a file"):
        campaigns.report(campaign["id"], tmp_path)
    with Client(testbed.url, testbed.token, patience_s=0) as hasty:
        hasty._http.timeout = 1e-3  # a report outlasts the limit on other requests
        saved = Campaigns(hasty).report(campaign["id"], tmp_path / "all.zip", twin_packets=20)
    page = campaigns.report(campaign["id"], tmp_path / "page.html", twin_packets=20)
    with zipfile.ZipFile(saved) as archive:
        assert archive.read("report.html") == page.read_bytes()
        assert {"report.html", "ber_vs_snr_db.pdf", "timeline.png"} <= set(archive.namelist())
        joint, ignore = json.loads(archive.read("points.json"))
    assert (joint["receiver"], ignore["receiver"]) == ("joint", "ignore")
    assert joint["bit_errors"] == campaign["points"][0]["receivers"]["joint"]["bit_errors"]
    assert joint["twin_packets_found"] == 20


def test_the_twin_of_a_capture_has_its_ber(testbed, campaigns):
    plan = {"seed": 1, "capture": {"packets": 30, "source_gain_db": -45}}
    campaign_id = campaigns.launch(plan | {"stop": {"max_captures": 1}}).id
    campaigns.wait(campaign_id, 250)
    record = campaigns.record(campaign_id)
    (row,) = point_rows(record, simulate_twins(record, 30))
    assert row["bit_errors"] > 300
    assert row["twin_ber"] == pytest.approx(row["ber"], rel=0.25)


def test_a_bad_file_in_a_folder_costs_the_others_nothing(testbed, tmp_path):
    capture = testbed.client.capture(packets=10, source_gain_db=-45)
    (folder := tmp_path / "recordings").mkdir()
    testbed.client.download(capture.id, folder / "=good.sigmf")
    (folder / "bad.sigmf-meta").write_text("{")
    status, bulk = cli(testbed, "replay", folder, "--out", tmp_path, "--workers", 1)
    assert (status, bulk["replayed"], len(bulk["failed"])) == (1, 1, 1)
    with (tmp_path / "replay_joint.csv").open(newline="") as file:
        good, bad = csv.DictReader(file)
    assert (good["recording"], good["bit_errors"]) == (
        "'=good.sigmf",
        str(capture.result.bit_errors),
    )
    assert "bad.sigmf-meta" in bad["error"]
