"""A data folder that any release wrote must open whole.

Each data.tar.xz was written by that release's own service on simulated radios, and is never made
again. It holds one capture with a replay, and a campaign of four. `answers.json` has what that
service then answered, by route.
"""

import json
import tarfile
from pathlib import Path

import pytest
from typer.testing import CliRunner

from testbed.cli import app
from testbed.client.campaigns import Campaigns
from tests.service.rig import Rig


def lost(then, now, path=""):
    """The paths of the values in `then` that `now` lacks or has changed. It may have more keys."""
    if isinstance(then, dict) and isinstance(now, dict):
        return [p for k, v in then.items() for p in lost(v, now.get(k, ...), f"{path}.{k}")]
    if isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        return [p for i, v in enumerate(then) for p in lost(v, now[i], f"{path}[{i}]")]
    return [] if then == now else [path]


@pytest.fixture(
    params=sorted(Path(__file__).parent.glob("*/data.tar.xz")), ids=lambda p: p.parent.name
)
def answers(request, tmp_path):
    with tarfile.open(request.param) as archive:
        archive.extractall(tmp_path, filter="data")
    return json.loads((tmp_path / "answers.json").read_text())


@pytest.fixture
def serve(tmp_path):
    rigs = []
    yield lambda: rigs.append(Rig(tmp_path / "data")) or rigs[0].client
    for rig in rigs:
        rig.stop()


def test_it_gives_the_same_answers_and_can_be_replayed_and_reported(answers, serve, tmp_path):
    samples = {path: path.read_bytes() for path in tmp_path.rglob("*.sigmf-*")}
    client = serve()
    assert lost(answers, {route: client.request("GET", route).json() for route in answers}) == []

    captures = list(client.captures())
    assert len(captures) == 5
    for capture in captures[::4]:
        again = client.replay(capture.id).result
        assert (again.packets_found, again.bits) == (
            capture.result.packets_found,
            capture.result.bits,
        )
        assert again.ber == pytest.approx(capture.result.ber, abs=0.003)
    (campaign,) = Campaigns(client).all()
    page = Campaigns(client).report(campaign.id, tmp_path / "report.html", twin_packets=0)
    assert "Two powers" in page.read_text("utf-8")
    assert {path: path.read_bytes() for path in samples} == samples


def test_its_results_survive_the_loss_of_the_database(answers, serve, tmp_path):
    (tmp_path / "data" / "testbed.sqlite").unlink()
    assert CliRunner().invoke(app, ["reindex", "--data", str(tmp_path / "data")]).exit_code == 0
    client = serve()
    for capture in answers["/captures"]["items"]:
        now = client.request("GET", f"/captures/{capture['id']}").json()
        assert lost(capture["result"], now["result"]) == []
    (campaign,) = Campaigns(client).all()
    assert (campaign.state, campaign.captures) == ("done", 4)
