"""Slow work shows its progress, and long work says so first."""

import itertools
import time
from functools import partial
from pathlib import Path

import pytest

from testbed import analysis
from testbed._pace import Pace, roughly
from testbed.analysis import replaying
from testbed.cli import _waiting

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
