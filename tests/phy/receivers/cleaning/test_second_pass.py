"""What detecting the signal under a tone gains: its skirts, and its state in the relay's bursts."""

import numpy as np
import pytest

from benchmarks.impaired_channel import Conditions, Tone, capture
from benchmarks.real_air import ROWS, measure
from benchmarks.two_hops import gaussian
from testbed import phy
from testbed.phy.receivers.cleaning import _search
from testbed.phy.receivers.cleaning._skirts import _decide
from tests.analysis.mse.test_captures import PARTS, on_radios
from tests.phy.receivers.cleaning.test_canceller import LINK, clean, decibels


@pytest.mark.parametrize(
    ("changes", "conditions", "gain_db"),
    [
        ({}, {}, 4),
        ({}, {"doppler_hz": 30}, 2),
        ({}, {"burst_db": 10}, 3),
        ({}, {"cfo_hz": 6e4}, 4),
        ({"constellation": "bpsk"}, {}, 4),
        ({"constellation": "16qam"}, {"snr_db": 35}, 3),
        ({"guard_carriers": False, "pilots": 32}, {}, 3),
        ({"carriers": 32, "cp": 8, "data_symbols": 1, "gap": 0}, {"delay_spread": 2}, 2),
    ],
    ids=str,
)
def test_it_leaves_far_less_of_a_tone_on_a_hop_than_the_first_pass(
    changes, conditions, gain_db, monkeypatch
):
    link = phy.Link.preset("radio", **changes)

    def captures(level_db):
        air = Conditions(tones=(Tone(level_db, enters="second hop"),), **conditions)
        return [capture(link, 16_000 // link.packet_samples, air, seed) for seed in range(3)]

    plain, sent = captures(-200), captures(0)

    def left_db():
        left = [clean(a.samples, link)[0] - b.samples for a, b in zip(sent, plain, strict=True)]
        data = np.arange(link.data_start, link.packet_samples - link.gap)
        return decibels([x[b.starts[:, None] + data] for x, b in zip(left, plain, strict=True)])

    with_it = left_db()
    monkeypatch.setattr(_search, "second_pass", lambda *_: None)
    assert with_it < left_db() - gain_db


@pytest.mark.parametrize(("enters", "level_db"), [("first hop", -10), ("second hop", 0)])
def test_mse_is_as_far_from_the_bound_as_with_no_tone(enters, level_db):
    plain, result = (on_radios(seed=1, tones=t) for t in ((), (Tone(level_db, enters=enters),)))
    for part in PARTS:
        expected = getattr(plain.mse_over_hcrlb_db, part)
        assert getattr(result.mse_over_hcrlb_db, part) == pytest.approx(expected, abs=0.5)
    assert result.measured.snr_db == pytest.approx(plain.measured.snr_db, abs=0.5)


def test_a_weak_tone_on_the_first_hop_is_off_for_just_the_relays_bursts():
    for seed in range(3):
        samples = capture(
            LINK, 14, Conditions(tones=(Tone(-14, enters="first hop"),)), seed
        ).samples
        share = clean(samples)[1][1].share
        assert share == pytest.approx(1 - LINK.burst_samples / LINK.packet_samples, abs=0.01)


@pytest.mark.parametrize("frequency", [0.123, -0.22, 0.31])
def test_a_tone_in_a_fade_of_the_first_hop_takes_nothing_from_the_relays_bursts(frequency):
    rng, sent, noise = np.random.default_rng(0), phy.transmit(LINK, 14), 1e-3
    times = np.arange(len(sent.source))
    notch = np.array([1, -0.9 * np.exp(2j * np.pi * frequency)]) / 1.81**0.5
    oscillator = np.exp(1j * np.cumsum(0.01 * rng.standard_normal(len(times))))
    plain = (np.convolve(sent.source, notch)[:-1] + sent.relay) * oscillator
    plain += noise**0.5 * gaussian(rng, len(times))
    tone = 0.2 * np.exp(2j * np.pi * frequency * times) * oscillator
    left = clean((plain + tone).astype(np.complex64))[0] - plain
    assert np.mean(np.abs(left[sent.relay != 0]) ** 2) < noise / 2


def test_a_decision_times_what_it_was_given_has_the_posteriors_moments():
    link, value, variance, gain = phy.Link(constellation="16qam"), 0.5, 0.04, 1.3
    points = gain * np.array([-3, -1, 1, 3]) / 10**0.5
    chance = np.exp(-((value - points) ** 2) / (2 * variance))
    mean = np.average(points, weights=chance)
    spread = np.average((points - mean) ** 2, weights=chance)
    ours, doubt = _decide(*(np.full((1, 1, 1), x) for x in (value, variance, gain)), link)
    assert 1 / doubt + 1 / variance == pytest.approx(1 / spread, rel=1e-4)
    assert ours / doubt + value / variance == pytest.approx(mean / spread, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("row", ["tone-second-hop0", "tone-three"])
def test_ber_is_within_a_fifth_of_the_genies(row):
    score = measure(ROWS[row][1])
    assert score.ratio < 1.2
    assert score.missed < 0.01
