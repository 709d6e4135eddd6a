"""Rounds of the soak in which the operator slips. Each returns the names of its faults."""

import time
from pathlib import Path

import psutil

from testbed.client.campaigns import Campaigns
from tests.faults.chaos import PATIENCE_S, REQUEST, until

CANCEL_S = 2
_RECEIVER = """
import os, pathlib, time
from testbed.phy.receivers.paper.receivers import conventional

def receive(packet, link):
    if (told := pathlib.Path({told!r})).exists():
        told.with_name(f"{{os.getpid()}}.hung").touch()
        time.sleep(1e6)
    return conventional(packet, link)
"""


def service_arguments(data: Path):
    """Serve a receiver that hangs while the file `hang` exists."""
    (data / "moody.py").write_text(_RECEIVER.format(told=str(data / "hang")))
    return "--receiver", f"moody={data / 'moody.py'}:receive"


def move_a_running_captures_folder(bench, rng, requests):
    """The others must run while it is away. Put back, it is completed from the spool."""
    data, moved, delay_s = bench.testbed.data, [], rng.uniform(0, 0.02)

    def matches(frame):
        if frame.kind == "offer" and not moved:
            moved.append(frame.fields["capture_id"])
        return bool(moved) and frame.kind == "chunk"

    def move():
        time.sleep(delay_s)
        (data / moved[0]).rename(data / "away")

    bench.on_frame(matches, move)
    ids = [bench.launch(**request) for request in requests]
    hit, *others = (bench.client.wait(capture_id, PATIENCE_S) for capture_id in ids)
    assert (hit.state, "moved or deleted" in hit.error) == ("failed", True), hit.error
    assert all(capture.state == "done" for capture in others), "a moved folder cost another capture"
    assert bench.client.status().ready
    (data / "away").rename(data / hit.id)
    bench.strike("kill", "destination")  # its successor offers the spool again
    bench.heal()
    bench.settle(ids)
    return ["move a running capture's folder"]


def hang_a_receiver_and_a_report(bench, rng, requests):
    """Captures must go on meanwhile, and each must stop within two seconds of being cancelled."""
    client, data = bench.client, bench.testbed.data
    campaign_id = _launch_campaign(bench, rng, 1, receivers=["moody"])
    Campaigns(client).wait(campaign_id, PATIENCE_S)
    bench.accepted += [capture.id for capture in client.captures(campaign_id=campaign_id)]
    (data / "hang").touch()
    reports = f"/campaigns/{campaign_id}/reports"
    report = client.request("POST", reports).json()["id"]
    stuck = client.launch(REQUEST, packets=2, receivers=["moody"]).id
    ids = [bench.launch(**request) for request in requests[1:]]
    until(lambda: len(list(data.glob("*.hung"))) == 2, "both to hang")
    assert all(capture.state == "done" for capture in bench.settle(ids))

    started = time.monotonic()
    assert client.cancel(stuck).state == "cancelled"
    assert client.request("POST", f"{reports}/{report}/cancel").json()["state"] == "cancelled"
    for marker in data.glob("*.hung"):
        until(lambda pid=int(marker.stem): not psutil.pid_exists(pid), "a hung process to end")
        marker.unlink()
    assert (taken_s := time.monotonic() - started) < CANCEL_S, f"cancelling took {taken_s:.1f} s"
    (data / "hang").unlink()
    client.delete(stuck)
    return ["hang a receiver and a report"]


def lose_the_database(bench, rng, requests):
    """In mid-campaign. Every recording must come back, and no capture be made a second time."""
    client, data, campaigns = bench.client, bench.testbed.data, Campaigns(bench.client)
    before = {capture.id: capture for capture in client.captures()}
    campaign_id, midway = _launch_campaign(bench, rng, len(requests)), rng.randrange(len(requests))
    until(lambda: campaigns.get(campaign_id).captures >= midway, "the campaign to get under way")
    bench.strike("kill", "service")
    for path in data.glob("testbed.sqlite*"):
        path.unlink()
    bench.heal()

    campaign = campaigns.wait(campaign_id, PATIENCE_S)
    made = list(client.captures(campaign_id=campaign_id))
    seeds = [capture.request.seed for capture in made if capture.state == "done"]
    assert campaign.captures == len(seeds) == len(set(seeds)) == len(requests)
    after = {capture.id: capture for capture in client.captures()}
    on_disk = {path.parent.name for path in data.glob("*/capture*.sigmf-meta")}
    assert on_disk == set(after), "the rebuilt index is not the folder"
    for capture_id, old in before.items():
        if capture_id not in after:  # only the database knew of it
            assert not old.recording, f"{capture_id} was lost"
            bench.accepted.remove(capture_id)
        elif old.state == "done":
            assert after[capture_id].result == old.result, f"{capture_id} has another result"
    bench.accepted += [capture.id for capture in made]
    bench.reindexed |= set(after)
    bench.settle([capture.id for capture in made])
    return ["lose the database"]


def _launch_campaign(bench, rng, captures, **fields):
    capture = REQUEST | {"packets": 20 if captures == 1 else 3, "sample_rate_hz": 1e6}
    plan = {"seed": rng.getrandbits(31), "capture": capture, "stop": {"max_captures": captures}}
    return Campaigns(bench.client).launch(plan | fields).id


ALL = (move_a_running_captures_folder, hang_a_receiver_and_a_report, lose_the_database)
