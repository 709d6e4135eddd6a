"""A user's receiver in sweeps, bulk replays and reports."""

import json
import pickle
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from typer.testing import CliRunner

from testbed import analysis, phy, recordings
from testbed.campaigns.replay import replay_files
from testbed.campaigns.report.summary import Summary
from testbed.campaigns.report.twin import simulate_twins
from testbed.campaigns.simulation import Results, Sweep, run_sweep
from testbed.cli import app
from testbed.errors import InputError, ReceiverError
from testbed.phy.receivers import registry
from testbed.phy.receivers.paper.receivers import conventional
from testbed.protocol.results import Channels
from tests.analysis.scenes import simulate
from tests.plugins import EXAMPLES

HERE = SimpleNamespace(map=lambda function, tasks: ((task, function(task)) for task in tasks))
TRACKER = f"{EXAMPLES}/phase_tracker.py:receive"
SMALL = {"snr_db": (30.0,), "trials": 5, "link": phy.Link.preset("paper", data_symbols=2)}


def broken(packet, link):
    return packet.no_such_field


def test_a_function_scores_as_the_same_receiver_does_when_built_in():
    sweep = Sweep(receivers=("conventional", phy.Receiver("mine", conventional)), gain=0.5, **SMALL)
    built_in, own = run_sweep(sweep, HERE).points
    assert (own.receiver, own.bit_errors) == ("mine", built_in.bit_errors)
    mine, theirs = (point.mse.model_dump(exclude_none=True) for point in (own, built_in))
    assert mine == pytest.approx(theirs, rel=0.05)


def test_a_receiver_that_fails_costs_the_others_nothing():
    results = run_sweep(Sweep(receivers=(broken, TRACKER), **SMALL), HERE)
    assert results.points == run_sweep(Sweep(receivers=(TRACKER,), **SMALL), HERE).points
    assert "no_such_field" in results.errors["test_own_receivers.py:broken"]
    assert results.points[0].receiver_hash == registry.find(TRACKER).source_hash
    assert Results.model_validate_json(results.model_dump_json()).points == results.points
    with pytest.raises(ReceiverError, match=r"trial 0 at 30 dB.*test_own_receivers.py, line \d+"):
        run_sweep(Sweep(receivers=(broken,), **SMALL), HERE)
    with pytest.raises(InputError, match="one name"):
        run_sweep(Sweep(receivers=(TRACKER, f"{EXAMPLES}/./phase_tracker.py:receive")), HERE)


@pytest.mark.parametrize("impostor", [False, True])
def test_a_worker_that_lacks_the_files_is_sent_them(tmp_path, impostor):
    (home := tmp_path / "home").mkdir()
    path = home / "one.sigmf-meta"
    recordings.write(path, *simulate(4, snr_db=12))
    receiver = f"{shutil.copy(EXAMPLES / 'phase_tracker.py', home)}:receive"
    expected = analysis.replay(path, receiver).result

    def elsewhere(function, tasks):
        for task in tasks:
            sent = pickle.dumps(task)
            home.rename(tmp_path / "hidden")
            if impostor:  # another recording of the same name and length
                home.mkdir()
                recordings.write(path, *simulate(4, snr_db=30))
            answer = function(pickle.loads(sent))
            shutil.rmtree(home, ignore_errors=True)
            (tmp_path / "hidden").rename(home)
            yield task, answer

    (replay,) = replay_files([path], receiver, SimpleNamespace(map=elsewhere))
    assert (replay.path, replay.result) == (path, expected)


def test_a_report_mixes_no_versions_and_loads_no_code_that_a_record_names(fake, tmp_path):
    (tmp_path / "trap.py").write_text(f"open({json.dumps(str(tmp_path / 'ran'))}, 'w')")
    mine, trap = registry.find(TRACKER), f"{tmp_path}/trap.py:receive"
    channels = Channels(h=[(1, 0)], g=[(1, 0)], relay_noise=1e-3, noise=1e-3, phase_noise=0.0)
    versions = iter("ab")

    def capture(request):
        hashes = {"joint": None, "mine": mine.source_hash, trap: "t", "edited": next(versions)}
        return [
            fake.result(np.zeros(3), name, receiver_hash=hash_, channels=channels)
            for name, hash_ in hashes.items()
        ]

    record = fake.run(capture, stop={"max_captures": 2})
    assert set(Summary(record).receivers) == {"joint", "mine", trap}
    assert set(simulate_twins(record, 1, receivers=[mine])) == {(0, "joint"), (0, "mine")}
    assert not (tmp_path / "ran").exists()


def test_a_report_says_that_a_receiver_was_edited_and_does_not_run_it(fake, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("testbed.campaigns.report.draw_figures", lambda *_: ([], 0))
    shutil.copy(EXAMPLES / "phase_tracker.py", "mine.py")
    mine = registry.find("mine.py:receive")
    results = [fake.result([0]), fake.result([0], mine.name, receiver_hash=mine.source_hash)]
    record = fake.run(lambda _: results, stop={"max_captures": 2})
    (tmp_path / "record.json").write_text(record.model_dump_json())
    command = ["campaign", "report", "record.json", "--twin-packets", "0"]
    assert "edited" not in CliRunner().invoke(app, command, catch_exceptions=False).output
    (tmp_path / "mine.py").write_text("open('ran', 'w')")
    assert "mine.py:receive has been edited" in CliRunner().invoke(app, command).output
    assert not (tmp_path / "ran").exists()
