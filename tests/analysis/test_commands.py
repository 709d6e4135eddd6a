import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import io, signal
from typer.testing import CliRunner

from testbed import analysis, phy, recordings
from testbed.cli import app
from testbed.errors import InputError
from tests.analysis.scenes import LINK, analyse, noise, simulate

ROOT = Path(__file__).parents[2]
SYSTEM_PYTHON = "/usr/bin/python3"


def run(*words):
    outcome = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.output
    return outcome.stdout


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("stored") / "one.sigmf-meta"
    samples, metadata = simulate(20, seed=3, snr_db=20)
    recordings.write(path, samples, metadata)
    return path, samples, metadata


@pytest.fixture(scope="module")
def played(tmp_path_factory):
    """A waveform's folder, and its streams after a short channel."""
    folder = tmp_path_factory.mktemp("played")
    run("waveform", "--out", folder, "--packets", 12, "--seed", 9, "--frequency", "2.4 GHz")
    both = sum(np.fromfile(folder / f"{name}.cf32", np.complex64) for name in ("source", "relay"))
    samples = np.pad(np.convolve(both, [0.7, 0.2j]), 500)
    return folder, samples + noise(np.random.default_rng(0), len(samples), 1e-5)


def test_replay_gives_the_numbers_of_the_live_run(stored):
    path, samples, metadata = stored
    live = analyse(samples, metadata)[0].model_dump(mode="json")
    assert json.loads(run("replay", path, "--json")) == live | {"recording": str(path)}


@pytest.mark.parametrize("receiver", analysis.RECEIVERS)
def test_every_receiver_replays(stored, receiver):
    result = analysis.replay(stored[0], receiver).result
    assert (result.receiver, result.packets_found) == (receiver, 20)
    assert result.hcrlb.h > 0


def test_replay_prints_plots_and_lists_packets(stored, tmp_path):
    text = run("replay", stored[0], "--plot", tmp_path / "a.png", "--packets", tmp_path / "a.csv")
    assert "20 found of 20" in text
    assert "reference: truth" in text
    assert "reference: data-aided" in run("replay", stored[0], "--hide-truth")
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    assert [int(row["index"]) for row in rows] == list(range(20))


def test_a_recording_with_no_packet_is_explained_and_plotted(stored, tmp_path):
    np.zeros(60_000, np.complex64).tofile(tmp_path / "zeros.bin")
    analysis.LinkFile(link=LINK, packets=5).save(tmp_path / "link.toml")
    options = "--link", tmp_path / "link.toml", "--plot", tmp_path / "a.svg"
    text = run("replay", tmp_path / "zeros.bin", "--datatype", "cf32_le", *options)
    assert "0 found of 5, 5 missed" in text
    assert "signal stage failed" in text
    assert "Every sample is zero" in (tmp_path / "a.svg").read_text()


def test_the_waveform_is_transmit_scaled_within_full_scale(tmp_path):
    facts = json.loads(run("waveform", tmp_path, "--constellation", "16qam", "--json"))
    described = analysis.LinkFile.load(facts["link"])
    assert described.link == phy.Link.preset("radio", constellation="16qam")
    tx = phy.transmit(described.link, described.packets, described.seed)
    source, relay = (np.fromfile(facts[name], np.complex64) for name in ("source", "relay"))
    np.testing.assert_allclose([source, relay], facts["scale"] * np.array([tx.source, tx.relay]))
    assert 0.8 < np.abs(source + relay).max() < 1
    with pytest.raises(InputError, match="another waveform"):
        run("waveform", tmp_path)


def test_a_raw_file_with_every_reader_option(played, tmp_path):
    folder, samples = played
    faster = signal.resample_poly(samples, 5, 2)
    faster *= np.exp(-2j * np.pi * 3e5 / 2.5e6 * np.arange(len(faster)))
    raw = tmp_path / "other.dat"
    raw.write_bytes(b"header" + recordings.encode(1j * faster.conj(), "ci16_le"))
    options = ["--datatype", "ci16_le", "--offset", 6, "--swap-iq", "--json"]
    options += ["--sample-rate", "2.5 MHz", "--frequency", "2.4003e9"]
    result = json.loads(run("replay", raw, "--link", folder / "link.toml", *options))
    assert (result["packets_sent"], result["packets_found"], result["bit_errors"]) == (12, 12, 0)
    assert result["mse_reference"] == "data-aided"
    assert abs(result["measured"]["cfo_hz"]) < 10


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_link_file_in_any_encoding(played, tmp_path, encoding):
    original = played[0] / "link.toml"
    text = "# Café\n" + original.read_text()
    (tmp_path / "link.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert analysis.LinkFile.load(tmp_path / "link.toml") == analysis.LinkFile.load(original)


def test_a_raw_file_needs_its_link(played):
    with pytest.raises(InputError, match="--link"):
        analysis.replay(played[0] / "source.cf32", datatype="cf32_le")


@pytest.mark.parametrize(("name", "load"), [("a.npz", np.load), ("a.mat", io.loadmat)])
def test_export(stored, tmp_path, name, load):
    run("export", stored[0], tmp_path / name)
    arrays = dict(load(tmp_path / name))
    result = json.loads(arrays["result_json"].item())
    np.testing.assert_array_equal(arrays["samples"].ravel(), stored[1])
    np.testing.assert_array_equal(arrays["sent_bits"], phy.transmit(LINK, 20, seed=3).bits)
    assert np.sum(arrays["bits"] != arrays["sent_bits"]) == result["bit_errors"] > 0
    assert arrays["mse_h"] == result["mse"]["h"]
    assert arrays["scored"].all()
    true = np.abs(stored[2].truth.at(1000).g.response(64))[LINK.used_carriers]
    np.testing.assert_allclose(abs(arrays["g"]).mean(axis=0)[LINK.used_carriers], true, atol=0.01)


def test_export_refuses_other_formats(stored, tmp_path):
    with pytest.raises(InputError, match=r"\.npz for NumPy"):
        analysis.export(stored[0], tmp_path / "a.txt")


def test_the_sample_recording_replays():
    result = analysis.replay(ROOT / "captures" / "sample").result
    assert result.simulated
    assert result.packets_found == result.packets_sent > 0
    assert result.ber < 0.01
    assert abs(result.mse_over_hcrlb_db.g) < 2


def test_two_hops_of_gnu_radio(tmp_path):
    probe = [SYSTEM_PYTHON, "-c", "import gnuradio.channels"]
    if sys.platform != "linux" or not Path(SYSTEM_PYTHON).exists() or subprocess.call(probe):
        pytest.skip("needs apt's gnuradio")
    run("waveform", tmp_path, "--packets", 40)
    subprocess.run([SYSTEM_PYTHON, ROOT / "scripts" / "gnuradio_trial.py", tmp_path], check=True)
    options = "--link", tmp_path / "link.toml", "--datatype", "cf32_le", "--json"
    result = json.loads(run("replay", tmp_path / "received.cf32", *options))
    assert (result["packets_sent"], result["packets_found"]) == (40, 40)
    assert result["ber"] < 0.01
    assert result["measured"]["cfo_hz"] == pytest.approx(-7000, abs=10)
    assert result["measured"]["relay_cfo_hz"] == pytest.approx(-11000, abs=30)
    assert result["measured"]["clock_offset_ppm"] == pytest.approx(20, abs=3)


def test_settings_that_cannot_be_met_are_explained(played, tmp_path):
    recordings.write(tmp_path / "x", played[1], recordings.Metadata(sample_rate_hz=2e6))
    link = analysis.LinkFile(link=LINK, sample_rate_hz=1e6)
    result = analysis.replay(tmp_path / "x", link=link, frequency_hz="2.4 GHz").result
    assert "rate that the waveform was played at" in result.diagnosis.message
    assert any("no frequency_hz" in note for note in result.notes)


def test_a_replay_loads_no_library_that_it_can_do_without():
    """Each would add a twentieth or more to its start."""
    sample = ROOT / "captures" / "sample"
    analysis.replay(sample, hide_truth=True)  # compiling would load some of them
    code = "import atexit, sys; atexit.register(lambda: print(*sys.modules))\n"
    code += "from testbed.cli import main; main()"
    command = [sys.executable, "-c", code, "replay", sample, "--hide-truth", "--json"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    result, modules = printed.splitlines()
    assert json.loads(result)["mse"]["phase"] > 0
    slow = {"scipy.fft", "scipy.linalg", "scipy.signal", "scipy.special", "numba.np.arraymath"}
    slow |= {"dask", "fastapi", "httpx", "jsonschema", "matplotlib", "rich", "sigmf", "sqlalchemy"}
    assert not slow & set(modules.split())
