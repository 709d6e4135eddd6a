"""The service runs the receivers that its operator named, and loads no other code."""

import shutil
from dataclasses import replace

import pytest

from testbed import analysis
from testbed.client import ServiceError
from testbed.client.campaigns import Campaigns
from testbed.phy.receivers import registry
from testbed.protocol.campaigns import Plan
from tests.plugins import EXAMPLES
from tests.service.rig import Rig, until

SAMPLE = EXAMPLES.parent / "captures/sample"
TRACKER = f"{EXAMPLES}/phase_tracker.py:receive"
PLAN = {"capture": {"packets": 4}, "stop": {"max_captures": 2}}


def broken(packet, link):
    return 1 / 0


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    receivers = registry.find(f"mine={TRACKER}"), registry.find(registry.Receiver("bad", broken))
    rig = Rig(tmp_path_factory.mktemp("served") / "data", receivers=receivers)
    rig.join_all()
    yield rig
    rig.stop()


def test_a_named_receiver_is_listed_and_runs_live_as_it_does_in_a_replay(served):
    assert served.client.status().receivers[-2:] == ["mine", "bad"]
    models = served.http.get(f"{served.url}/openapi.json").json()["components"]["schemas"]
    assert "mine" in models["ReplayRequest"]["properties"]["receiver"]["enum"]
    capture = served.client.capture(packets=6, receivers=["mine"])
    replayed = analysis.replay(served.data / capture.recording.path, TRACKER).result
    assert capture.result.receiver_hash == replayed.receiver_hash
    assert capture.result.measured == replayed.measured


def test_a_receiver_that_fails_costs_its_own_analysis_alone(served):
    capture = served.client.capture(packets=4, receivers=["joint", "bad", "mine"])
    assert capture.state == "done"
    assert [one.state for one in capture.analyses] == ["done", "failed", "done"]
    assert "receiver bad failed on packet" in capture.analyses[1].error
    assert "test_own_receivers.py, line" in capture.analyses[1].error


@pytest.mark.parametrize(
    "form", ["{}/trap.py:receive", "x={}/trap.py:receive", "trap:receive", "best"]
)
def test_no_request_upload_or_plan_loads_code(served, tmp_path, monkeypatch, form):
    (tmp_path / "trap.py").write_text("open(__file__ + '.ran', 'w')\nreceive = lambda p, l: 0")
    monkeypatch.syspath_prepend(tmp_path)
    name, http = form.format(tmp_path), served.http
    capture = served.client.capture(packets=2)
    files = [("files", (path.name, path.read_bytes())) for path in SAMPLE.glob("*.sigmf-*")]
    for answer in (
        http.post("/captures", json={"receivers": [name]}),
        http.post("/captures/check", json={"receivers": [name]}),
        http.post(f"/captures/{capture.id}/replays", json={"receiver": name}),
        http.post("/uploads", data={"receiver": name}, files=files),
        http.post("/campaigns", json=PLAN | {"receivers": [name], "out_of_range": "skip"}),
    ):
        assert answer.status_code == 422
        assert "must be one of joint" in answer.json()["detail"]
    assert not (tmp_path / "trap.py.ran").exists()


def test_an_edited_receivers_results_replace_the_old_and_a_repeat_adds_nothing(served):
    campaigns = Campaigns(served.client)
    campaign = campaigns.launch(Plan(**PLAN))
    until(lambda: campaigns.get(campaign.id).state == "done")
    entry = campaigns.record(campaign.id).entries[0]
    for source_hash in "aaba":
        changes = {"receiver": "../my.py:f", "receiver_hash": source_hash}
        result = entry.results["joint"].model_copy(update=changes)
        campaigns.log_result(campaign.id, entry.capture_id, result)
        latest = campaigns.record(campaign.id).entries[0].results["../my.py:f"]
        assert latest.receiver_hash == source_hash
    assert len(served.client.get(entry.capture_id).analyses) == 4
    assert len(list((served.data / entry.capture_id).glob("analysis-*.json"))) == 4


def test_a_campaign_pauses_when_its_receiver_is_edited_and_old_results_still_open(
    start_rig, tmp_path
):
    file = shutil.copy(EXAMPLES / "phase_tracker.py", tmp_path / "mine.py")
    rig = start_rig(receivers=(registry.find(f"mine={file}:receive"),))
    rig.join_all()
    capture = rig.client.capture(packets=2, receivers=["mine"])
    plan = Plan(**PLAN | {"receivers": ["mine"], "interval_s": 1000})
    campaign_id = Campaigns(rig.client).launch(plan).id
    until(lambda: Campaigns(rig.client).get(campaign_id).captures == 1)
    Campaigns(rig.client).pause(campaign_id)
    rig.stop()
    state = next(rig.data.glob("campaigns/*/state.json"))
    state.write_text(state.read_text().replace('"interval_s":1000.0', '"interval_s":0'))

    file.write_text(file.read_text() + "# edited\n")
    for receivers, said in (((registry.find(f"mine={file}:receive"),), "edited"), ((), "one of")):
        rig.config = replace(rig.config, receivers=receivers)
        rig.restart()
        campaigns = Campaigns(rig.client)
        campaigns.resume(campaign_id)
        until(lambda c=campaigns: c.get(campaign_id).state == "paused")
        assert said in campaigns.get(campaign_id).note
    assert rig.client.get(capture.id).result == capture.result
    with pytest.raises(ServiceError, match="must be one of"):
        rig.client.replay(capture.id, "mine")
