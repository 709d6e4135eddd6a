"""Captures through the REST API, with agents that do as they are told."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from testbed import analysis, recordings
from testbed.client import CaptureFailedError, ServiceError
from testbed.protocol import agent as wire
from testbed.protocol.api import CaptureRequest, ServiceLimits
from testbed.service.captures import planning
from tests.service.rig import node, until


def figures(result):
    return result.model_dump(exclude={"recording"})


def test_an_empty_request_takes_the_benchs_defaults(bench):
    response = bench.http.post("/captures", json={})
    assert response.status_code == 202
    body = bench.http.get(f"/captures/{response.json()['id']}", params={"wait": 60}).json()
    body = bench.client.wait(body["id"]).model_dump()
    assert (body["state"], body["error"]) == ("done", None)
    assert body["settings"]["frequency_hz"] == 2.41e9
    assert body["settings"]["source_gain_db"] == -30
    assert body["result"]["packets_sent"] == body["result"]["packets_found"] == 100
    assert not any(puppet.transmitting for puppet in bench.puppets.values())


def test_the_recording_alone_gives_the_live_result(bench, done, tmp_path):
    archive = bench.client.download(done.id, tmp_path)
    recording = recordings.read(archive)
    assert recording.metadata.status == "whole"
    assert recording.metadata.radios["relay"]["tx"]["frequency_hz"] == 2.45e9
    assert figures(analysis.replay(archive).result) == figures(done.result)


@pytest.mark.parametrize(
    ("offered", "simulation", "datatype"),
    [
        (True, {}, "ci16_le"),
        (True, {"destination": {"bits": 16}}, "ci16_le"),
        (True, {"destination": {"bits": 17}}, "cf32_le"),
        (False, {}, "cf32_le"),
    ],
)
def test_integers_are_asked_for_only_where_they_lose_nothing(offered, simulation, datatype):
    nodes = {role: node(role) for role in ("source", "relay", "destination")}
    nodes["destination"] = node("destination").model_copy(update={"integer_samples": offered})
    plan = planning.resolve(CaptureRequest(simulation=simulation), nodes, ServiceLimits())
    assert plan.datatype == datatype
    assert planning.bytes_of(plan) == plan.window_samples * recordings.sample_bytes(datatype)


def test_a_late_command_is_marked_in_the_recording_and_the_result(bench, monkeypatch, tmp_path):
    for role in ("relay", "destination"):
        monkeypatch.setattr(
            bench.puppets[role], "incidents", (wire.Incident(kind="late", count=2),)
        )
    capture = bench.client.capture(packets=2)
    events = recordings.read(bench.client.download(capture.id, tmp_path)).metadata.events
    assert {(e.role, e.kind) for e in events} == {("relay", "late"), ("destination", "late")}
    assert "late" in capture.result.flags


def test_each_packet_is_logged(bench, done):
    rows = bench.client.packets(done.id)
    assert rows.index == list(range(1, 13))
    assert sum(rows.bit_errors) == done.result.bit_errors
    page = bench.http.get(f"/captures/{done.id}/packets", params={"offset": 10}).json()
    assert (page["total"], page["rows"]["index"]) == (12, [11, 12])


def test_every_analysis_is_kept(bench, done):
    again, other = bench.client.replay(done.id), bench.client.replay(done.id, "ignore")
    assert again.result == done.result
    assert other.result.receiver == "ignore"
    capture = bench.client.get(done.id)
    assert [a.receiver for a in capture.analyses] == ["joint", "joint", "ignore"]
    assert capture.result == done.result
    assert len(bench.client.packets(done.id, other.id)) == 12


def test_several_receivers_share_one_recording(bench):
    capture = bench.client.capture(packets=2, receivers=["ignore", "joint"])
    assert capture.result.receiver == "ignore"
    assert capture.result_of("joint").bits == capture.result.bits > 0


def test_plot_and_view(bench, done, tmp_path):
    assert bench.client.plot(done.id, tmp_path).read_bytes().startswith(b"\x89PNG")
    assert len(bench.http.get(f"/captures/{done.id}/view").json()["carriers"]) == 52


@pytest.mark.parametrize(
    ("request_", "words"),
    [
        ({"source_gain_db": -5}, "max_tx_gain_db of -10"),
        ({"frequency_hz": "900 MHz"}, "outside its bands_hz"),
        ({"offset_hz": 5e5}, "overlap"),
        ({"relay_mode": "loopback"}, "can only do"),
        ({"relay_mode": "store", "continuous": True}, "holds at most"),
        ({"sample_rate_hz": 3e7}, "sample_rate_hz is 30 MHz"),
        ({"link": {"carriers": 96}}, "power of two"),
        ({"link": {"carriers": 1 << 20}}, "4096"),
        ({"packets": 10**7, "link": {"data_symbols": 1000}}, "the limit is"),
        ({"packets": 5, "continuous": True}, "not both"),
        ({"pakets": 5}, "the nearest is packets"),
        ({"simulation": {"no_such_key": 1}}, "no_such_key"),
        ({"receivers": ["best"]}, "joint"),
    ],
)
def test_refusals_come_before_the_queue(bench, request_, words):
    before = bench.http.get("/captures").json()["total"]
    for route in ("/captures", "/captures/check"):
        response = bench.http.post(route, json=request_)
        assert response.status_code == 422
        assert words in response.json()["detail"]
    assert bench.http.get("/captures").json()["total"] == before


def test_a_check_foretells_the_recording(bench, done):
    assert bench.client.check(packets=12).samples == done.recording.samples


def test_a_key_launches_once_even_when_retries_race(bench):
    with ThreadPoolExecutor(4) as pool:
        ids = set(pool.map(lambda _: bench.client.launch(packets=1, key="k").id, range(8)))
    assert len(ids) == 1
    assert bench.client.wait(*ids).state == "done"
    with pytest.raises(ServiceError, match="another request") as refusal:
        bench.client.launch(packets=2, key="k")
    assert refusal.value.status == 409


def test_a_continuous_capture_streams_its_figures_until_stopped(bench):
    capture_id = bench.client.launch(continuous=True).id
    updates = bench.client.watch(capture_id, view=True, interval=0.02)
    for update in updates:
        progress = update.capture.progress
        if progress.result and progress.result.packets_found and update.view.spectrum_db:
            break
    assert progress.stage == "recording"
    assert {n.role for n in bench.client.nodes() if n.transmitting} == {"source", "relay"}
    assert bench.http.get(f"/captures/{capture_id}/recording").status_code == 409
    bench.client.stop(capture_id)
    *_, last = updates
    assert (last.capture.state, last.capture.recording.status) == ("done", "whole")
    assert last.capture.result.packets_found == 150
    assert len(bench.client.packets(capture_id)) == last.capture.result.packets_sent
    assert bench.client.replay(capture_id).result == last.capture.result


def test_a_continuous_capture_ends_at_the_length_limit(start_rig):
    rig = start_rig(limits=ServiceLimits(capture_samples=100_000))
    rig.join_all()
    assert rig.client.wait(rig.client.launch(continuous=True).id).state == "done"


def test_metrics_count_captures(bench, done):
    lines = bench.http.get(f"{bench.url}/metrics").text.splitlines()
    values = dict(line.rsplit(" ", 1) for line in lines if not line.startswith("#"))
    assert float(values['testbed_captures_total{state="done"}']) >= 1
    assert float(values["testbed_samples_total"]) >= done.recording.samples
    assert values['testbed_agent_connected{role="relay"}'] == "1.0"


def test_a_probe_always_ends_in_silence(bench, done):
    plan, source = bench.puppets["source"].plan, bench.puppets["source"]
    parts = {
        part: {"role": role, "settings": json.loads(node(role).settings(plan).model_dump_json())}
        for part, role in (("emit", "source"), ("listen", "relay"))
    }
    parts["emit"]["tones"] = [0.1]
    assert bench.http.post("/probes", json=parts).json()["heard"]["rx"]["gain_db"] == 30
    bench.puppets["relay"].fail_on = "listen"
    assert "on fire" in bench.http.post("/probes", json=parts).json()["detail"]
    assert [command.type for command in source.commands[-4:]] == ["emit", "stop"] * 2


def test_captures_wait_for_agents_and_run_in_order(rig):
    ids = [rig.client.launch(packets=1).id for _ in range(5)]
    assert "source, relay, destination" in rig.client.get(ids[0]).progress.note
    assert rig.client.cancel(ids[2]).state == "cancelled"
    assert [capture.id for capture in rig.client.captures(page_size=2)] == ids[::-1]
    rig.join_all()
    states = [rig.client.wait(capture_id).state for capture_id in ids]
    assert states == ["done", "done", "cancelled", "done", "done"]
    kinds = (wire.Prepare, wire.Stop)
    told = [c.capture_id for c in rig.puppets["source"].commands if isinstance(c, kinds)]
    assert told == [name for name in ids if name != ids[2] for _ in kinds]


def test_what_was_accepted_blind_is_checked_before_it_is_sent(rig):
    capture_id = rig.client.launch(source_gain_db=0).id
    rig.join_all()
    assert "max_tx_gain_db of -10" in rig.client.wait(capture_id).error
    assert rig.puppets["source"].commands == []


def test_a_failing_agent_fails_the_capture_and_the_rest_fall_silent(rig):
    rig.join_all()
    rig.puppets["relay"].fail_on = "start"
    with pytest.raises(CaptureFailedError, match="the relay failed: the radio is on fire"):
        rig.client.capture(packets=1)
    assert not rig.puppets["source"].transmitting
    assert not len(rig.service.inbox)
    assert not list(rig.data.glob("*/*.sigmf-*"))
    rig.puppets["relay"].fail_on = None
    assert rig.client.capture(packets=1).result.packets_found == 1


def test_stop_everything(rig):
    rig.join_all()
    running, queued = rig.client.launch(continuous=True).id, rig.client.launch().id
    until(lambda: rig.client.get(running).progress.samples_recorded)
    stopped = rig.client.stop_all()
    assert (stopped.cancelled, stopped.unconfirmed) == ([running, queued], [])
    assert not any(puppet.transmitting for puppet in rig.puppets.values())
    assert rig.client.wait(queued).state == rig.client.wait(running).state == "cancelled"
    assert rig.client.get(running).recording.partial_reason == "everything was stopped"
    assert rig.client.replay(running).result.packets_found > 0
    assert rig.client.capture(packets=1).state == "done"


def test_a_full_queue_refuses(start_rig):
    rig = start_rig(limits=ServiceLimits(queue_depth=2))
    first = rig.client.launch(key="first")
    rig.client.launch()
    response = rig.http.post("/captures", json={})
    assert (response.status_code, "retry-after" in response.headers) == (429, True)
    assert rig.client.launch(key="first").id == first.id
