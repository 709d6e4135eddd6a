"""The shipped examples, and what an analysis makes of a user's function."""

import json

import numpy as np
import pytest
from scipy import io
from typer.testing import CliRunner

from testbed import analysis, phy, recordings
from testbed.cli import app
from tests.analysis.scenes import LINK, analyse, simulate
from tests.plugins import EXAMPLES

LEAST_SQUARES, TRACKER, LEARNED = (
    f"{EXAMPLES / name}.py:receive" for name in ("least_squares", "phase_tracker", "learned_lmmse")
)


@pytest.fixture(scope="module")
def scene():
    return simulate(16, snr_db=20, seed=3)


@pytest.fixture(scope="module")
def stored(scene, tmp_path_factory):
    path = tmp_path_factory.mktemp("stored") / "one.sigmf-meta"
    recordings.write(path, *scene)
    return path


def test_the_examples_rank_as_their_methods_do(scene):
    joint, plain, tracked, learned = (
        analyse(*scene, receiver)[0] for receiver in ("joint", LEAST_SQUARES, TRACKER, LEARNED)
    )
    assert joint.ber < tracked.ber < 2 * joint.ber < plain.ber / 2
    assert joint.ber < learned.ber < 2 * joint.ber
    assert tracked.mse == plain.mse
    assert joint.mse.h < tracked.mse.h < 3 * joint.mse.h
    assert len({result.receiver_hash for result in (joint, plain, tracked, learned)}) == 4


def test_a_receiver_with_no_estimate_has_the_bound_but_nobody_elses_mse(scene, stored):
    joint, own = analyse(*scene)[0], analysis.replay(stored, LEARNED)
    assert set(own.result.mse.model_dump().values()) == {None}
    assert own.result.hcrlb == joint.hcrlb
    assert own.result.measured.first_hop_snr_db == joint.measured.first_hop_snr_db
    assert not own.view.h_db
    assert any("did not return an `estimate`" in note for note in own.result.notes)


def test_even_a_useless_receiver_is_scored_on_the_same_packets():
    def useless(packet, link):
        zeros = np.zeros(packet.model.h_taps), np.zeros(packet.model.g_taps), np.zeros(64)
        return phy.PacketEstimate(np.zeros((20, 44)), phy.Estimate(*zeros))

    scene = simulate(4, plays=3)
    (joint, joint_rows), (own, own_rows) = (analyse(*scene, r) for r in ("joint", useless))
    assert (own_rows.status, own_rows.start) == (joint_rows.status, joint_rows.start)
    assert own.packets_found == joint.packets_found == 12
    assert own.ber == pytest.approx(0.5, abs=0.03)
    assert any("or has a fault" in note for note in own.notes)


def test_the_starter_file_runs_and_its_prints_spoil_no_json(stored, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "my_receiver.py:receive" in CliRunner().invoke(app, ["init", "receiver"]).stdout
    with (tmp_path / "my_receiver.py").open("a") as file:
        file.write("print('loaded')\n")
    words = ["replay", str(stored), "--receiver", "my_receiver.py:receive", "--json"]
    result = json.loads(CliRunner().invoke(app, words, catch_exceptions=False).stdout)
    assert result["receiver"] == "my_receiver.py:receive"
    assert result["ber"] == analysis.replay(stored, TRACKER).result.ber


def test_the_exported_windows_are_enough_to_rebuild_a_receiver(stored, tmp_path):
    result = analysis.export(stored, tmp_path / "out.mat", TRACKER, samples=False)
    m = io.loadmat(tmp_path / "out.mat", squeeze_me=True)
    data, pilots = m["data_carriers"], m["pilot_carriers"]
    spectra, channel = np.fft.fft(m["y_data"]) / 8, m["training_channel"][:, None]
    overlap = spectra[..., pilots] * np.conj(channel[..., pilots] * m["pilot_values"])
    symbols = spectra[..., data] / channel[..., data] / overlap.sum(axis=2, keepdims=True)
    ber = np.mean(LINK.modulation.decide(symbols.reshape(16, -1)) != m["sent_bits"])
    # Least squares on each subcarrier alone costs up to 3 dB.
    assert result.ber < ber < 3 * result.ber

    seen = []
    analysis.replay(stored, on_packet=seen.append)
    for name in ("y_source", "y_relay", "s_source", "s_relay", "y_data", "delay"):
        np.testing.assert_allclose(m[name], [getattr(packet, name) for packet in seen], atol=1e-6)
    assert m["model_h_taps"].tolist() == [packet.model.h_taps for packet in seen]
    np.testing.assert_allclose(m["burst_start"] - m["start"], LINK.burst_start, atol=LINK.cp)
