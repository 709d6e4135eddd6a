"""`testbed simulate` and `testbed figures`: their numbers, their files and their refusals."""

import csv
import json
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special
from typer.testing import CliRunner

from testbed import phy
from testbed.campaigns.cluster import Cluster, compile_for
from testbed.campaigns.simulation import Results, Sweep, paper, run_sweep, trial
from testbed.campaigns.simulation.output import prepare_folder
from testbed.campaigns.simulation.plots import draw_sweep
from testbed.cli import app
from testbed.errors import InputError

HERE = SimpleNamespace(map=lambda function, tasks: ((task, function(task)) for task in tasks))
BACKWARDS = SimpleNamespace(map=lambda function, tasks: HERE.map(function, list(tasks)[::-1]))
SMALL = phy.Link.preset("paper", carriers=32, pilots=4, data_symbols=2)


def test_the_command_gives_the_numbers_of_one_process_and_writes_them(tmp_path):
    phy.warm_up()
    options = "--snr 10,30 --phase-noise 1e-3 --trials 6 --seed 7 --workers 2 --data-symbols 2"
    command = [sys.executable, "-m", "testbed.cli", "simulate", *options.split()]
    run = subprocess.run([*command, "--out", tmp_path, "--json"], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    points = json.loads(run.stdout)["points"]
    assert [p["snr_db"] for p in points] == [10] * 5 + [30] * 5
    for p in points:
        assert p["ber_low"] <= p["ber"] == p["bit_errors"] / p["bits"] <= p["ber_high"]
        assert set(p["mse"]) == set(p["hcrlb"]) == {"h", "g", "phase"}
        assert p["hcrlb"]["h"] > 0

    stored = Results.model_validate_json((tmp_path / "results.json").read_text())
    assert [point.model_dump() for point in stored.points] == points
    # This process may split its sums over threads, so the last digits are not compared.
    again = run_sweep(replace(stored.sweep, snr_db=(30.0,)), BACKWARDS).points
    for ours, theirs in zip(again, points[5:], strict=True):
        assert ours.bit_errors == theirs["bit_errors"]
        assert ours.model_dump()["mse"] == pytest.approx(theirs["mse"], rel=1e-6)

    with (tmp_path / "results.csv").open() as file:
        assert [float(row["mse_g"]) for row in csv.DictReader(file)] == [
            p["mse"]["g"] for p in points
        ]
    assert len(list(tmp_path.glob("fig-*.png"))) == len(list(tmp_path.glob("fig-*.pdf"))) == 4


def test_the_genies_ber_is_the_textbook_one_for_two_rayleigh_hops():
    first, second = np.random.default_rng(0).exponential(size=(2, 200_000))
    expected = np.mean(special.erfc(np.sqrt(10 * first * second / (second + 1) / 2)) / 2)
    sweep = Sweep((10.0,), receivers=("genie",), trials=300, link=SMALL)
    (point,) = run_sweep(sweep, HERE).points
    assert point.ber_low < expected < point.ber_high < 1.25 * point.ber_low


def test_the_seed_decides_the_numbers_and_the_order_of_work_does_not():
    sweep = Sweep((5.0, 15.0), receivers=("genie", "conventional"), trials=7, link=SMALL, gain=None)
    sweep = replace(sweep, detect=False)
    so_far = []
    results = run_sweep(sweep, BACKWARDS, on_results=so_far.append)
    assert results == run_sweep(sweep, HERE)
    assert results.points != run_sweep(replace(sweep, seed=1), HERE).points
    assert [(len(r.points), r.complete) for r in so_far] == [(2, False), (4, True)]


def test_missed_packets_and_zero_errors_are_reported_and_drawn(tmp_path):
    sweep = Sweep((-30.0, 80.0), (0.0,), ("joint",), trials=2)
    results = run_sweep(sweep, HERE)
    lost, clean = results.points
    assert (lost.packets_missed, lost.bits, lost.ber, lost.ber_with_missed) == (2, 0, None, 0.5)
    assert clean.ber == clean.ber_low == 0 < clean.ber_high
    draw_sweep(results, tmp_path)
    assert (tmp_path / "fig-ber-0.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_every_figure_of_the_paper_is_drawn(tmp_path, monkeypatch):
    monkeypatch.setattr(paper, "SNRS_DB", (20.0, 40.0))
    claims = paper.redraw_paper(HERE, tmp_path, trials=1, seed=0, on_trials=lambda count: None)
    errors = [f"mse-{x}-{level}" for x in ("g", "h", "phase") for level in ("1e-4", "1e-3")]
    for name in ["eigenvalues", "phase-terms", "convergence", "ber-1e-4", *errors]:
        assert (tmp_path / f"fig-{name}.pdf").read_bytes().startswith(b"%PDF")
    table = (tmp_path / "claims.md").read_text("utf-8")
    assert len(claims) == 11
    assert all(claim.measured in table for claim in claims)


def test_earlier_results_are_moved_aside_and_other_files_stay(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for text in ("first", "second"):
        (tmp_path / "results.json").write_text(text)
        assert (prepare_folder(tmp_path) / "results.json").read_text() == text
    assert {path.name for path in tmp_path.iterdir()} == {"notes.txt", "earlier-1", "earlier-2"}
    with pytest.raises(InputError, match="cannot write results"):
        prepare_folder(tmp_path / "notes.txt")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--snr ten", "--snr: 'ten' is not a finite number"),
        ("--snr 40:0:5", "not a rising FIRST:LAST:STEP"),
        ("--snr 10,10", "none twice"),
        ("--phase-noise -1", "phase_noise is -1"),
        ("--trials 0", "trials is 0"),
        ("--seed -1", "seed is -1"),
        ("--receivers joint,best", "receiver is 'best'"),
        ("--preset radio --cp 8", "raise cp"),
        ("--gain 0", "gain is 0"),
        ("--workers 0", "workers is 0"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        CliRunner().invoke(app, ["simulate", *options.split()], catch_exceptions=False)


def test_a_trial_scores_the_bits_that_each_receiver_gives_alone_in_any_batch():
    sweep = Sweep(seed=3, link=phy.Link.preset("paper", data_symbols=4))
    together = trial.run_batch(trial.Batch(sweep, 15.0, 1e-3, range(3)))
    alone = [trial.run_batch(trial.Batch(sweep, 15.0, 1e-3, range(n, n + 1))) for n in range(3)]
    assert [[each] for each in together] == alone
    draw = trial._Draw(sweep, 15.0, 1e-3, 2)
    for name in ("joint", "paper", "conventional", "ignore"):
        wrong = phy.receive(draw._arrival.samples, sweep.link, name).bits != draw._sent.bits
        assert together[2].outcomes[name].bit_errors == wrong.sum() > 0


def test_nobody_waits_for_workers_to_compile_without_being_told(monkeypatch, caplog):
    warmed = []
    monkeypatch.setattr(phy, "is_compiled", lambda name: name != "paper")
    monkeypatch.setattr(phy, "warm_up", warmed.append)

    def submit(function, names, pure):
        done = SimpleNamespace(status="finished", result=lambda: function(names))
        return SimpleNamespace(add_done_callback=lambda callback: callback(done))

    client = SimpleNamespace(submit=submit)
    compile_for(Cluster(client, True), ["joint", "paper"])
    assert (warmed, caplog.text) == (["paper"], "")
    compile_for(Cluster(client), ["joint", "paper"])
    assert warmed == ["paper"]
    assert "the workers first compile paper." in caplog.text
    monkeypatch.setattr(phy, "is_compiled", lambda name: False)
    compile_for(Cluster(client, True), ["joint-numpy", "mine"])
    assert "joint" in warmed
