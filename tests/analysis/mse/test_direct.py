"""A recording of one hop: its MSE beside the one-hop bound, under every kind of receiver."""

from pathlib import Path

import numpy as np
import pytest

from benchmarks.direct_link import mean_ratios_db, parts, scored_both_ways, simulate
from testbed import analysis, phy, recordings
from testbed.errors import InputError
from tests.analysis.scenes import LINK, analyse

OWN = f"{Path(__file__).parents[3]}/examples/phase_tracker.py:receive"


@pytest.mark.parametrize(
    ("snr_db", "phase_noise"), [pytest.param(20, 1e-4, marks=pytest.mark.slow), (40, 1e-3)]
)
def test_the_channel_and_the_phase_sit_on_the_bound(snr_db, phase_noise):
    pairs = [
        scored_both_ways(64, seed=seed, snr_db=snr_db, phase_noise=phase_noise) for seed in range(6)
    ]
    assert np.abs(mean_ratios_db(pairs)).max() < 0.75
    for result in (result for pair in pairs for result in pair):
        assert (result.direct, result.flags, result.notes) == (True, [], [])
        assert (result.mse.h, result.mse.g, result.hcrlb.h, result.hcrlb.g) == (None,) * 4
        assert np.all(parts(result.mse_low) < parts(result.mse))
        assert np.all(parts(result.mse) < parts(result.mse_high))
    assert {(a.mse_reference, b.mse_reference) for a, b in pairs} == {("truth", "data-aided")}


def test_with_no_phase_noise_the_bound_is_that_of_least_squares():
    link = phy.Link.preset("paper")
    result = analyse(*simulate(32, link=link, snr_db=20, phase_noise=0, taps=6))[0]
    # Six complex taps, less the common phase and the delay, and a little for the CFO.
    assert result.hcrlb_taps.combined == 6
    assert result.hcrlb.combined == pytest.approx(5 / 64 / 100, rel=0.05)
    assert result.measured.snr_db == pytest.approx(20, abs=0.3)


@pytest.mark.parametrize("receiver", ["paper", "conventional", "ignore", OWN])
def test_each_receiver_is_scored_on_its_own_estimate(receiver):
    samples, metadata = simulate(16, snr_db=35, phase_noise=1e-3)
    joint, other = (analyse(samples, metadata, name)[0] for name in ("joint", receiver))
    assert other.packets_found == 16
    assert parts(other.hcrlb) == pytest.approx(parts(joint.hcrlb), rel=0.1)
    excess = parts(other.mse) / parts(joint.mse)
    assert np.all(excess != 1)
    assert np.all((excess > 0.7) & (excess < 3) if receiver == "paper" else excess > 2)


def test_the_genie_reads_the_stored_truth():
    result = analyse(*simulate(8, snr_db=40, phase_noise=1e-3), "genie")[0]
    assert (result.packets_found, result.bit_errors) == (8, 0)


def test_a_relayed_recording_with_no_burst_is_still_flagged():
    result = analyse(*simulate(8), relay_mode="stream")[0]
    assert (result.direct, result.flags) == (False, ["no-relay-burst"])


def test_another_tools_recording_is_direct_if_its_link_file_says_so(tmp_path):
    samples, metadata = simulate(8)
    raw, link = tmp_path / "rx.cf32", tmp_path / "link.toml"
    samples.astype(np.complex64).tofile(raw)
    analysis.LinkFile(link=LINK, packets=8, sample_rate_hz=1e6).save(link)
    unsaid = analysis.replay(raw, link=link, datatype="cf32_le").result
    assert unsaid.flags == ["no-relay-burst"]
    assert 'put relay_mode = "direct" in the link file' in " ".join(unsaid.notes)

    link.write_text('relay_mode = "direct"\n' + link.read_text())
    result = analysis.replay(raw, link=link, datatype="cf32_le").result
    own = analyse(samples, metadata, truth=None)[0]
    assert (result.direct, result.flags) == (True, [])
    assert parts(result.mse) == pytest.approx(parts(own.mse), rel=0.01)
    assert parts(result.hcrlb) == pytest.approx(parts(own.hcrlb), rel=0.01)

    recordings.write(tmp_path / "relayed", samples, metadata.replace(relay_mode="store"))
    with pytest.raises(InputError, match="was made in relay_mode 'store'"):
        analysis.replay(tmp_path / "relayed.sigmf-meta", link=link)


def test_the_one_hop_is_h_and_g_is_one():
    hops = phy.receive(simulate(4, taps=1)[0], LINK, direct=True).hops
    assert hops.packet.tolist() == [0, 1, 2, 3]
    assert np.all((hops.burst == -1) & (hops.g_taps == 1) & (hops.g[:, 0] == 1))
    response = np.fft.fft(hops.h, LINK.carriers)[:, LINK.used_carriers]
    assert np.abs(response) == pytest.approx(0.2, rel=0.1)
