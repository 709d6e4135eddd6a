"""Slow work shows its progress, and long work says so first."""

import itertools
import time
from functools import partial
from pathlib import Path

import pytest

from testbed import analysis
from testbed._pace import Pace, roughly
from testbed.analysis import replaying
from testbed.campaigns._recording_comparison import compare_recording
from testbed.cli import _waiting
from testbed.cli._capture_progress import CaptureProgress
from testbed.phy.receivers import registry
from testbed.protocol.api import Capture, CaptureRequest, Progress
from tests.agent.rig import make_plan

SAMPLE = Path(__file__).parents[2] / "captures/sample/sample.sigmf-meta"


def test_the_time_before_the_first_progress_is_not_part_of_the_pace():
    pace = Pace(iter([500.0, 500.5, 504.0]).__next__)
    pace.advance(10)
    pace.advance(20)
    assert pace.left_s(1000) == 0
    pace.advance(30)
    assert pace.left_s(1000) == pytest.approx(970 * 4 / 20)
    assert roughly(pace.left_s(1000)) == "about 3 minutes"


@pytest.mark.parametrize(("seconds_a_block", "warnings"), [(100, 1), (0.01, 0)])
def test_a_long_replay_says_so_once(monkeypatch, caplog, seconds_a_block, warnings):
    clock = itertools.count(0, seconds_a_block).__next__
    monkeypatch.setattr(replaying, "Pace", partial(Pace, clock))
    monkeypatch.setattr(replaying, "BLOCK_SAMPLES", 1000)
    analysis.replay(SAMPLE)
    assert caplog.text.count("this analysis will take about") == warnings


def test_only_slow_work_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(_waiting, "_QUIET_S", 600)
    with _waiting.waiting("Quick") as update:
        update(1, 4)
    assert capsys.readouterr() == ("", "")

    monkeypatch.setattr(_waiting, "_QUIET_S", 0)
    monkeypatch.setattr(_waiting, "_LINE_EVERY_S", 0.01)
    shown, deadline = "", time.monotonic() + 60
    with _waiting.waiting("Slow") as update:
        update(1, 4)
        while "Slow: 25%" not in shown:
            assert time.monotonic() < deadline
            time.sleep(0.01)
            shown += capsys.readouterr().err


def test_a_slow_step_is_shown_until_its_item_is_handed_over(monkeypatch, capsys):
    monkeypatch.setattr(_waiting, "_QUIET_S", 0)
    monkeypatch.setattr(_waiting, "_LINE_EVERY_S", 0.01)
    deadline = time.monotonic() + 60

    def steps():
        for step in range(2):
            while "s so far" not in capsys.readouterr().err:
                assert time.monotonic() < deadline
                time.sleep(0.01)
            yield step

    seen = []
    for step in _waiting.each_awaited("Checking", steps()):
        capsys.readouterr()
        time.sleep(0.05)
        seen.append((step, capsys.readouterr().err))
    assert seen == [(0, ""), (1, "")]


def test_a_waveforms_progress_covers_both_passes(tmp_path):
    seen = []
    plan = analysis.LinkFile(packets=500)
    analysis.write_waveform(tmp_path, plan, "ci8", on_progress=lambda *pair: seen.append(pair))
    assert seen == sorted(set(seen))
    assert (500, 1000) in seen[1:]
    assert seen[-1] == (1000, 1000)


def test_a_pass_that_starts_again_has_a_pace_of_its_own(monkeypatch):
    monkeypatch.setattr(_waiting, "Pace", partial(Pace, iter([0, 2, 10, 110]).__next__))
    display = _waiting._Display("Comparing")
    for done, receiver in [(0, "a"), (10, "a"), (100, "a"), (0, "b"), (10, "b"), (20, "b")]:
        display.update(done, 100, f"with {receiver}")
    assert display._words() == "Comparing: 20%, about 13 minutes left, with b"


@pytest.mark.parametrize(
    ("samples", "rate_hz", "said"),
    [
        (10**6, 1e6, ""),
        (3 * 10**8, 1e7, "c: this will write 1.2 GB, in about 30 s on the air\n"),
        (10**8, 5e5, "c: this will write 0.4 GB, in about 3 minutes on the air\n"),
        (None, 5e6, "c: this will write 1.2 GB a minute\n"),
    ],
)
def test_a_long_or_large_capture_says_so_once(capsys, samples, rate_hz, said):
    plan = make_plan(sample_rate_hz=rate_hz, datatype="ci16_le")
    capture = Capture.model_construct(
        id="c",
        request=CaptureRequest(continuous=samples is None),
        settings=plan.model_dump(mode="json"),
        progress=Progress(stage="recording", samples_expected=samples, samples_analysed=5),
    )
    seen = []
    show = CaptureProgress(lambda *figures: seen.append(figures))
    show(capture)
    show(capture)
    assert capsys.readouterr().err == said
    assert seen[-1] == (5, samples or 0, "recording")


def test_a_comparison_tells_of_each_receivers_pass():
    seen = []
    recording, metadata = replaying.open_for_replay(SAMPLE)
    receivers = [registry.find(name, truth=True) for name in ("joint", "genie")]
    compare_recording(recording, metadata, receivers, 0.3, True, lambda *told: seen.append(told))
    for name in ("joint", "genie"):
        assert (recording.length, recording.length, f"with {name}") in seen
    assert "with genie at SNR" in seen[-1][2]
