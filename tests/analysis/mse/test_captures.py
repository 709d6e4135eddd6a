"""What a whole capture shows: its distance from the bound, intervals, drift, tones and SNRs."""

import re
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.capture_mse import PARTS, coverage, mean_ratios_db, with_truth
from benchmarks.impaired_channel import RATE_HZ, Conditions, Tone, capture
from testbed import phy
from testbed.analysis import Analyser
from testbed.analysis.mse._averages import RunAverages, confidence_limits
from testbed.phy.theory.metrics import used_carriers
from testbed.recordings import Metadata
from tests.analysis.scenes import FRACTIONAL, LINK, analyse, noise, simulate


def on_radios(packets=32, seed=0, cancel_tones=True, link=LINK, **conditions):
    metadata = Metadata(link=link, payload_seed=seed, packets_sent=packets, sample_rate_hz=RATE_HZ)
    analyser = Analyser(metadata, cancel_tones=cancel_tones)
    analyser.feed(capture(link, packets, Conditions(**conditions), seed).samples)
    analyser.finish()
    return analyser.result()


@pytest.mark.parametrize(("snr_db", "phase_noise"), [(25, 1e-4), (40, 1e-3)])
def test_told_nothing_both_hops_are_within_half_a_decibel_of_the_bound(snr_db, phase_noise):
    ratios = mean_ratios_db([with_truth(snr_db, phase_noise, seed, 64) for seed in range(6)])
    assert np.abs(ratios[:2]).max() < 0.5


@pytest.mark.slow
def test_at_7_db_both_hops_and_the_phase_are_within_half_a_decibel_of_the_bound():
    ratios = mean_ratios_db([with_truth(7, 1e-4, seed, 128) for seed in range(16)])
    assert np.abs(ratios).max() < 0.5


@pytest.mark.slow
def test_the_phase_estimate_takes_nothing_from_the_rest_of_the_packet():
    ratios = mean_ratios_db([with_truth(7, 1e-4, seed, 256) for seed in range(8)])
    assert abs(ratios[2]) < 0.5  # the whole packet's CFO would put it 10 dB under


def test_one_burst_never_runs_away_under_strong_phase_noise():
    samples, _ = simulate(64, seed=5, snr_db=40, phase_noise=1e-3)
    bursts = phy.receive(samples, LINK).bursts
    assert bursts.noise.max() < 4 * np.median(bursts.noise)


def test_the_result_gives_the_taps_that_the_bound_is_for():
    samples, metadata = simulate(16, **FRACTIONAL)
    result, hops = analyse(samples, metadata)[0], phy.receive(samples, LINK).hops
    assert (result.hcrlb_taps.h, result.hcrlb_taps.g) == (hops.h_taps.mean(), hops.g_taps.mean())
    for part in (*PARTS, "combined"):
        low, mse, high = (getattr(x, part) for x in (result.mse_low, result.mse, result.mse_high))
        assert 0 < low < mse < high


def test_one_burst_gives_no_interval_for_either_hop():
    result, _ = analyse(*simulate(20, bursts=[0]))
    assert result.mse_low.g is result.mse_high.h is None
    assert result.mse_low.phase > 0
    assert "has no interval" in " ".join(result.notes)


@pytest.mark.parametrize("trials", [4, 16, 256])
@pytest.mark.parametrize("freedom", [2, 20])
def test_limits_hold_the_mean_of_chi_squares(trials, freedom):
    errors = np.random.default_rng(0).chisquare(freedom, (4000, trials))
    variance = errors.var(axis=1, ddof=1) / trials
    low, high = confidence_limits(errors.mean(axis=1), variance, np.array(trials))
    assert 0.935 < np.mean((low < freedom) & (freedom < high)) < 0.99


def test_a_run_weighs_as_the_packets_that_it_stands_for():
    averages = RunAverages()
    averages.add(0, x=[1.0, np.nan])
    averages.add(10, x=[3.0, 5.0])
    assert averages.mean("x", 40) == pytest.approx([2.5, 5])
    assert averages.variance("x", 40) == pytest.approx([(100 + 900 * 3) / 1600, 5])


@pytest.mark.slow
def test_intervals_hold_the_true_mse():
    assert coverage(16, 3, 40, snr_db=25).min() > 0.9


def test_doppler_gives_its_rate_and_still_an_mse():
    result = on_radios(64, doppler_hz=10)
    assert result.flags == ["drift"]
    assert result.measured.doppler_hz == pytest.approx(10, rel=0.35)
    assert min(result.mse.h, result.mse.g, result.mse.phase) > 0
    (note,) = result.notes
    assert "Doppler spread of about" in note


def test_the_reference_follows_10_hz_of_doppler():
    differences = []
    for seed in range(3):
        samples, metadata = simulate(64, seed=seed, snr_db=25, drift_hz=10, **FRACTIONAL)
        true, aided = (analyse(samples, metadata, truth=t)[0].mse for t in (metadata.truth, None))
        differences.append([getattr(aided, part) / getattr(true, part) for part in PARTS])
    assert np.abs(10 * np.log10(differences).mean(axis=0)).max() < 1


@pytest.mark.parametrize(("hz", "packets"), [(0.1, 192), (1, 64), (10, 32)])
def test_the_rate_is_that_of_the_true_channel(hz, packets):
    samples, metadata = simulate(packets, snr_db=25, drift_hz=hz)
    k, times = used_carriers(LINK.source_training), range(0, len(samples), 1000)
    true = np.array([metadata.truth.at(time).combined.response(64)[k] for time in times])
    steps = phy.response_error(true[1:], true[:-1], k) / np.mean(np.abs(true[1:]) ** 2, axis=1)
    rate_hz = np.sqrt(steps.mean()) / (2 * np.pi * 1e-3)
    assert analyse(samples, metadata)[0].measured.doppler_hz == pytest.approx(rate_hz, rel=0.2)


def test_noise_bursts_are_no_drift_and_leave_the_reference_right():
    samples, metadata = simulate(64, snr_db=25, **FRACTIONAL)
    rng = np.random.default_rng(0)
    for start in rng.integers(0, len(samples) - 300, 15):
        samples[start : start + 300] += noise(rng, 300, 0.01)
    true, aided = (analyse(samples, metadata, truth=t)[0] for t in (metadata.truth, None))
    assert aided.flags == ["interference"]
    for part in "hg":
        assert getattr(aided.mse, part) == pytest.approx(getattr(true.mse, part), rel=0.1)
        assert getattr(aided.hcrlb, part) == pytest.approx(getattr(true.hcrlb, part), rel=0.15)


@pytest.mark.parametrize("cp", [16, 32])
def test_the_prefix_is_blamed_only_when_it_is_too_short(cp):
    link = phy.Link.preset("radio", cp=cp)
    paths = {"delays": (0.0, 4.5, 11.0), "rayleigh": False}
    result, _ = analyse(*simulate(16, link=link, **paths), truth=None)
    assert ("raise cp" in " ".join(result.notes)) == (cp == 16)


@pytest.mark.parametrize("conditions", [{"packets": 1}, {"packets": 2}, {"relay_rails_db": 0}])
def test_the_prefix_is_not_blamed_for_anything_else(conditions):
    assert not any("prefix" in note or "taps" in note for note in on_radios(**conditions).notes)


@pytest.mark.parametrize("cancel_tones", [True, False])
@pytest.mark.parametrize("enters", ["converter", "first hop"])
@pytest.mark.parametrize("level_db", [-25, -15])
def test_a_tone_never_puts_mse_under_the_bound(level_db, enters, cancel_tones):
    result = on_radios(cancel_tones=cancel_tones, tones=(Tone(level_db, enters=enters),))
    if result.mse.g is None:
        assert any(note.startswith("No MSE") and "tone" in note for note in result.notes)
    else:
        assert all(getattr(result.mse_high, x) > getattr(result.hcrlb, x) for x in PARTS)


def test_a_second_hop_that_favours_the_firsts_best_subcarriers_does_not_improve_on_it():
    rng, tx = np.random.default_rng(0), phy.transmit(LINK, 32)
    taps = np.array([1, 1j]) / 2**0.5
    model = phy.Model(2, 2, relay_noise=10**-1.5, noise=1e-4, phase_noise=1e-5)
    samples = phy.Channel(model, taps, taps).carry(tx.source, tx.relay, 64, rng).samples
    result, rows = analyse(samples, Metadata(link=LINK, payload_seed=0, packets_sent=32))
    measured = result.measured
    assert np.mean(rows.snr_db) > measured.first_hop_snr_db + 1  # all signal over all noise
    assert measured.first_hop_snr_db == pytest.approx(15, abs=0.3)
    assert -0.1 < measured.snr_db - measured.first_hop_snr_db < 0


@pytest.mark.parametrize("snrs_db", [(5, 30), (16, 35)])
def test_a_notch_in_the_second_hop_is_not_taken_for_a_tone(snrs_db):
    rng, tx = np.random.default_rng(0), phy.transmit(LINK, 16)
    relay_noise, own_noise = 10 ** (-np.array(snrs_db) / 10)
    model = phy.Model(1, 4, relay_noise=relay_noise, noise=own_noise, phase_noise=1e-4)
    channel = phy.Channel(model, np.ones(1, complex), np.array([1, 0, 0, 1j]) / 2**0.5)
    samples = channel.carry(tx.source, tx.relay, 64, rng).samples
    metadata = Metadata(link=LINK, payload_seed=0, packets_sent=16, sample_rate_hz=RATE_HZ)
    result, _ = analyse(samples, metadata)
    assert result.notes == []
    assert result.mse.h > 0


def test_the_relays_iq_image_is_not_counted_as_the_first_hops_noise():
    clean, faulty = (on_radios(16, snr_db=30, relay_rx_image_db=level) for level in (None, -25))
    assert faulty.measured.first_hop_snr_db == pytest.approx(clean.measured.first_hop_snr_db, abs=1)
    assert faulty.hcrlb.h == pytest.approx(clean.hcrlb.h, rel=0.2)
    assert faulty.mse_over_hcrlb_db.h == pytest.approx(clean.mse_over_hcrlb_db.h, abs=0.5)


@pytest.mark.parametrize("phase_noise", [0, 1e-3])
def test_noise_too_weak_to_measure_gives_no_data_aided_bound_and_blames_nothing_else(phase_noise):
    samples, metadata = simulate(16, snr_db=100, phase_noise=phase_noise, **FRACTIONAL)
    true, aided = (analyse(samples, metadata, truth=t)[0] for t in (metadata.truth, None))
    assert aided.mse.h is aided.hcrlb.h is None
    assert true.mse.h > true.hcrlb.h
    for result in (true, aided):
        assert any("SNRs may read low" in note for note in result.notes)
        assert not any(word in " ".join(result.notes) for word in ("prefix", "tone", "forwards"))


def test_an_mse_that_is_clearly_under_its_bound_says_why():
    def halves_weak_taps(packet, link):
        own = phy.estimate(
            packet.y_source, packet.y_relay, packet.s_source, packet.s_relay, packet.model
        )
        strongest = np.abs(own.g) == np.abs(own.g).max()
        own = replace(own, g=np.where(strongest, own.g, own.g / 2))
        return phy.PacketEstimate(np.fft.fft(packet.y_data)[:, link.data_carriers], own)

    scene = simulate(48, link=replace(LINK, g_taps=6), delays=(0.0,), powers_db=(0.0,))
    honest, shrunk = (analyse(*scene, each)[0] for each in ("joint", halves_weak_taps))
    assert not any(re.search(r"\bg\b.* under the bound", note) for note in honest.notes)
    assert shrunk.mse_over_hcrlb_db.g < -2
    (note,) = (note for note in shrunk.notes if re.search(r"\bg\b.* under the bound", note))
    assert "joint" not in note


def test_joint_names_its_own_reason_for_an_mse_under_the_bound():
    result = analyse(*simulate(128, seed=31506, draw=1, snr_db=10))[0]  # h has no tails here
    assert result.mse_over_hcrlb_db.h < -0.8
    (note,) = result.notes
    assert re.search("MSE of h .*under the bound.*`joint`.* shrinks the weak taps", note)


def test_a_phase_mse_that_chance_put_under_the_bound_gets_no_note():
    result = analyse(*simulate(32, seed=33005, snr_db=40, taps=1, ppm=1.3))[0]
    assert result.mse_high.phase < 0.94 * result.hcrlb.phase
    assert result.notes == []


@pytest.mark.parametrize(("snr_db", "phase_noise"), [(7, 1e-3), (10, 1e-4), (15, 1e-4), (25, 1e-4)])
def test_the_phase_noise_level_has_no_bias(snr_db, phase_noise):
    levels = [with_truth(snr_db, phase_noise, n, 96).measured.phase_noise for n in (1, 4, 5)]
    assert np.mean(levels) == pytest.approx(phase_noise, rel=0.1)


@pytest.mark.parametrize("changes", [{"data_symbols": 2}, {"carriers": 32, "data_symbols": 1}])
@pytest.mark.parametrize("snr_db", [7, 12])
def test_noise_in_a_very_short_packet_is_not_given_as_phase_noise(changes, snr_db):
    scene = {"link": replace(LINK, **changes), "snr_db": snr_db, "taps": 3}
    none, strong = (analyse(*simulate(32, phase_noise=q, **scene))[0] for q in (0, 1e-3))
    assert none.measured.phase_noise is None
    assert any("least that can be measured" in note for note in none.notes)
    assert strong.measured.phase_noise == pytest.approx(1e-3, rel=0.3)
