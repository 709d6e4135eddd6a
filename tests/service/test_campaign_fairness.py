"""A campaign keeps to one kind of radios, and gives every receiver the same samples."""

from types import SimpleNamespace

import pytest

from testbed import analysis
from testbed.campaigns.replay import replay_entries
from testbed.client.campaigns import Campaigns
from tests.service.rig import until

PLAN = {"capture": {"packets": 2}, "stop": {"max_captures": 2}}
HERE = SimpleNamespace(map=lambda function, tasks: ((task, function(task)) for task in tasks))


@pytest.mark.parametrize("simulated", [False, True])
def test_an_interrupted_campaign_pauses_on_the_other_kind_of_radios(rig, simulated):
    rig.join_all(simulated=simulated)
    rig.puppets["source"].frozen = True
    launched = Campaigns(rig.client).launch(PLAN)
    until(lambda: len(list(rig.client.captures())) == 2)  # one under way, and one queued
    rig.restart()
    rig.join_all(simulated=not simulated)
    campaigns = Campaigns(rig.client)
    for _ in range(2):
        paused = campaigns.wait(launched.id, 200)
        assert (paused.state, paused.captures, paused.spoilt) == ("paused", 0, 0)
        assert f"launched on {'simulated' if simulated else 'real'} radios" in paused.note
        campaigns.resume(launched.id)
    campaigns.wait(launched.id, 200)
    assert not any(c.type == "prepare" for p in rig.puppets.values() for c in p.commands)

    rig.restart()
    rig.join_all(simulated=simulated)
    campaigns = Campaigns(rig.client)
    campaigns.resume(launched.id)
    done = campaigns.wait(launched.id, 200)
    assert (done.state, done.captures, done.spoilt) == ("done", 2, 0)


def test_a_replay_cancels_tones_only_where_the_campaign_did(bench, monkeypatch):
    campaigns, asked, replay = Campaigns(bench.client), {}, analysis.replay
    plan = PLAN | {"sweep": {"cancel_tones": [False, True]}, "stop": {"max_captures": 1}}
    done = campaigns.wait(campaigns.launch(plan).id, 200)
    entries = list(campaigns.entries(done.id))

    def noting(path, *arguments, **options):
        asked[path] = options["cancel_tones"]
        return replay(path, *arguments, **options)

    monkeypatch.setattr(analysis, "replay", noting)
    list(replay_entries(bench.client, done.id, entries, "conventional", HERE, data=bench.data))
    for entry in entries:
        wanted = done.points[entry.point].values["cancel_tones"]
        assert asked[bench.data / entry.recording] == wanted
        logged = bench.client.get(entry.capture_id).analyses
        assert [each.cancel_tones for each in logged] == [wanted, wanted]
