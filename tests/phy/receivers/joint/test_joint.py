"""Receiver `joint` against the bound and the genie."""

from dataclasses import astuple, replace

import numpy as np
import pytest

from benchmarks.two_hops import capture, hop_ratios_db, pair_ratios_db
from testbed import phy

RADIO = phy.Link.preset("radio")
TOGETHER = {"fractional": True, "shifted": True, "cfo": 3.5, "relay_cfo": 3.5, "ppm": 40, "dc": 0.1}


@pytest.mark.parametrize(
    ("snr_db", "phase_noise"),
    [(10, 1e-5), (10, 1e-3), (25, 1e-4), (40, 1e-5), (40, 1e-3), (80, 1e-8)],
)
def test_estimates_sit_on_the_tight_bound(snr_db, phase_noise):
    assert np.abs(pair_ratios_db(snr_db, phase_noise, trials=400)).max() < 1


@pytest.mark.slow
@pytest.mark.parametrize(("snr_db", "phase_noise"), [(10, 1e-4), (40, 1e-3)])
def test_estimates_are_within_the_documented_0_3_db_of_the_bound(snr_db, phase_noise):
    ratios_db = np.abs(pair_ratios_db(snr_db, phase_noise, trials=4000))
    assert ratios_db.mean() < 0.3
    assert ratios_db.max() < 0.3 + 0.08  # the standard error of one of them


def test_estimate_takes_large_cfos_empty_carriers_and_no_phase_noise():
    rng, model = np.random.default_rng(0), phy.Model(phase_noise=0.0)
    s, ratios = (30 * RADIO.source_training, 30 * RADIO.relay_training), []
    for _ in range(200):
        channel = replace(phy.Channel.draw(model, rng), cfo=9.6, relay_cfo=-7.2)
        pair = channel.train(*s, rng)
        got = phy.estimate(pair.y_source, pair.y_relay, *s, model)
        error = phy.squared_errors(got, channel.h, channel.g, pair.phase)
        ratios.append(
            np.divide(astuple(error), astuple(phy.hcrlb(channel.h, channel.g, *s, model)))
        )
    assert np.abs(10 * np.log10(np.mean(ratios, axis=0))).max() < 1


@pytest.mark.parametrize(
    ("phase_noise", "snr_db", "multiple"),
    [(1e-4, 30, 1.07), (1e-4, 40, 1.21), (1e-3, 30, 1.22), (1e-3, 40, 1.62)],
)
def test_told_nothing_ber_is_its_documented_multiple_of_the_genies(phase_noise, snr_db, multiple):
    sent = capture(RADIO, 300 if snr_db == 30 else 1000, snr_db=snr_db, phase_noise=phase_noise)
    got = phy.receive(sent.samples, RADIO)
    assert len(got.index) == len(sent.bits)
    # Chance moves the multiple by about 2% at 30 dB, and by 3% at 40 dB, where errors are fewer.
    assert sent.ratio(got) == pytest.approx(multiple, rel=0.06 if snr_db == 30 else 0.08)
    assert got.packets.phase_noise.mean() == pytest.approx(phase_noise, rel=0.1)
    assert np.median(got.hops.noise) == pytest.approx(1, rel=0.15)
    assert np.median(got.hops.relay_noise) * 10 ** (snr_db / 10) == pytest.approx(1, rel=0.15)
    foretold = np.sum(1 / (1 + np.exp(np.minimum(np.abs(got.llr), 50))))
    assert foretold == pytest.approx(sent.errors(got), rel=0.3)


@pytest.mark.parametrize(
    "settings",
    [
        {"constellation": "16qam"},
        {"constellation": "64qam"},
        {"pilots": 4},
        {"carriers": 256},
        {"data_symbols": 200},
    ],
    ids=str,
)
def test_never_worse_than_conventional(settings):
    link = phy.Link.preset("radio", **settings)
    sent = capture(link, 12)
    joint, conventional = (
        phy.receive(sent.samples, link, name) for name in ("joint", "conventional")
    )
    assert len(joint.index) == 12
    assert sent.errors(joint) < sent.errors(conventional)


@pytest.mark.parametrize(
    "faults",
    [
        TOGETHER,
        {"cfo": 10, "relay_cfo": 10, "ppm": 50, "dc": 10},
        {"image": 0.05, "sender_image": 0.05},
        {"pll_pole": 0.99, "relay_phase_noise": 1e-4},
        {"taps": 9},
        {"burst": False},
    ],
    ids=lambda faults: "-".join(faults),
)
def test_radio_faults_cost_little(faults):
    sent = capture(RADIO, 100, **faults)
    got = phy.receive(sent.samples, RADIO)
    assert np.array_equal(got.index, np.arange(100))
    assert sent.ratio(got) < 1.25
    assert got.packets.cfo == pytest.approx(sent.cfo, abs=0.03)
    assert got.packets.clock_offset_ppm == pytest.approx(sent.ppm, abs=8)
    assert got.bursts.cfo == pytest.approx(
        sent.relay_cfo[: 100 * faults.get("burst", True)], abs=0.05
    )


@pytest.mark.parametrize("faults", [{"shifted": True}, TOGETHER], ids=["plain", "faults"])
def test_hops_found_in_a_stream_sit_on_the_bound(faults):
    sent = capture(RADIO, 150, **faults)
    assert np.abs(hop_ratios_db(RADIO, sent, phy.receive(sent.samples, RADIO))).max() < 1


def test_a_wide_band_survives_a_clock_offset():
    link = phy.Link(carriers=1024, data_symbols=6)
    sent = capture(link, 8, ppm=50, cfo=10, phase_noise=1e-5)
    assert sent.ratio(phy.receive(sent.samples, link)) < 1.35


def test_compression_is_measured():
    linear, squeezed = (
        phy.receive(capture(RADIO, 20, compression=x).samples, RADIO) for x in (0, 0.05)
    )
    assert abs(linear.packets.compression.mean()) < 0.005
    assert squeezed.packets.compression.mean() > 0.025


def test_twelve_bit_samples_of_forty_counts():
    sent = capture(RADIO, 40)
    counts = np.round(sent.samples * (40 / np.abs(sent.samples).max()) * 2)
    counts = np.clip(counts.real, -40, 40) + 1j * np.clip(counts.imag, -40, 40)
    assert sent.ratio(phy.receive(counts / 2048, RADIO)) < 2
