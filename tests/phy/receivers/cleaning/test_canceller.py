"""The tone canceller: what it takes out, what it leaves alone, and however the stream is cut."""

import subprocess
import sys

import numpy as np
import pytest

from benchmarks.impaired_channel import Conditions, Tone, capture
from testbed import phy
from testbed.phy.receivers.cleaning import ToneCanceller, _search

LINK = phy.Link.preset("radio")
STEADY = {"phase_noise": 1e-9}


def clean(samples, link=LINK, chunk=None):
    canceller, pieces, tones = ToneCanceller(link), [samples[:0]], []
    cuts = range(chunk, len(samples), chunk) if chunk else []
    for number, part in enumerate(parts := np.split(samples, cuts), 1):
        ready, found = canceller.clean(part, sum(map(len, pieces)), final=number == len(parts))
        pieces += ready
        tones += found
    return np.concatenate(pieces), tones


def decibels(samples):
    return 10 * np.log10(np.mean(np.abs(samples) ** 2))


@pytest.mark.parametrize(
    ("tones", "left_db"),
    [
        ([Tone(-15)], -35),
        ([Tone(0)], -35),
        ([Tone(30)], -33),
        ([Tone(0, 499_990)], -35),
        ([Tone(0, 30)], -30),
        ([Tone(-3, 100_000), Tone(-3, 100_400)], -28),
        ([Tone(-8, hz) for hz in range(-300_000, 300_000, 110_000)], -28),
        ([Tone(0, drift_hz_per_s=3e4)], -30),
        ([Tone(0, on_off_s=(0.007, 0.009))], -28),
        ([Tone(0, enters="first hop")], -28),
        ([Tone(0), Tone(-5, enters="first hop"), Tone(-12, enters="second hop")], -25),
    ],
    ids=str,
)
def test_little_is_left_of_a_tone_against_the_signal(tones, left_db):
    for seed in range(2):
        plain = capture(LINK, 20, Conditions(**STEADY), seed).samples
        sent = capture(LINK, 20, Conditions(tones=tuple(tones), **STEADY), seed)
        cleaned, found = clean(sent.samples)
        assert decibels(cleaned - plain) - decibels(plain) < left_db
        for tone, hz in zip(tones, sent.tones_hz, strict=True):
            hz += tone.drift_hz_per_s * 0.009  # in the middle of the first frame
            first = min(found[: len(tones)], key=lambda each: abs(each.frequency * 1e6 - hz))
            assert first.frequency * 1e6 == pytest.approx(hz, abs=60)
            level_db = 10 * np.log10(first.power) - decibels(plain)
            assert level_db == pytest.approx(tone.level_db, abs=1.5)


def test_a_tone_that_starts_late_and_stops_is_caught():
    plain = capture(LINK, 90).samples
    samples, on = plain.copy(), slice(70_001, 120_000)
    samples[on] += plain.std() * np.exp(0.9j * np.arange(on.stop - on.start))
    cleaned, tones = clean(samples)
    assert decibels((cleaned - plain)[on]) - decibels(plain) < -30
    assert np.array_equal(cleaned[:60_000], plain[:60_000])
    assert sum(tone.share * tone.samples for tone in tones) == pytest.approx(50_000, abs=200)


@pytest.mark.parametrize("lead", [0, 40_000])
@pytest.mark.parametrize("fault", ["relay_leak_db", "relay_dc_db"])
def test_the_relays_carrier_is_found_however_late_the_relay_starts(fault, lead):
    noise = 0.04 * np.random.default_rng(0).standard_normal((lead, 2)) @ [1, 1j]
    for seed in range(6):
        samples = capture(LINK, 16, Conditions(**{fault: -20}), seed).samples
        tones = clean(np.r_[noise, samples[1200:]].astype(np.complex64))[1]
        assert any(abs(tone.frequency) < 0.006 for tone in tones), seed


def test_a_weaker_tone_beside_a_strong_one_is_fitted_apart():
    sent = capture(LINK, 7, Conditions(tones=(Tone(-5, 100_000), Tone(-15, 102_000))))
    found = sorted(tone.frequency * 1e6 for tone in clean(sent.samples)[1][:2])
    assert found == pytest.approx(sent.tones_hz, abs=20)


@pytest.mark.parametrize("chunk", [777, 16_384, 40_000])
def test_chunks_give_exactly_the_same(chunk):
    tones = (Tone(-3, enters="first hop", on_off_s=(0.02, 0.05)),)
    samples = capture(LINK, 50, Conditions(tones=tones)).samples
    (whole, found), (pieced, found_in_pieces) = clean(samples), clean(samples, chunk=chunk)
    assert found
    assert found == found_in_pieces
    assert np.array_equal(whole, pieced)


@pytest.mark.parametrize("snr_db", [3, 25, 120])
@pytest.mark.parametrize(
    "changes", [{}, {"data_symbols": 1}, {"carriers": 32, "cp": 8}, {"carriers": 512}], ids=str
)
def test_the_signals_own_lines_are_not_tones(changes, snr_db):
    """The search itself is asked, since the probes would spare it most of these."""
    link = phy.Link.preset("radio", **changes)
    conditions = Conditions(snr_db=snr_db, delay_spread=2, **STEADY)
    for seed in range(2):
        sent = capture(link, 20_480 // link.packet_samples + 1, conditions, seed)
        packet = sent.samples[sent.starts[0] :][: link.packet_samples]
        training = np.r_[packet[link.burst_start :][: link.burst_samples], 0 * packet[:240]]
        for samples in (sent.samples, packet, training):
            span = np.resize(samples, 20_480) + np.complex64(0.3)
            assert not _search.find_tones(span, slice(None), 0, link, [])[1]


@pytest.mark.parametrize("level", [1e-25, 1e20])
def test_any_level(level):
    samples = capture(LINK, 10, Conditions(tones=(Tone(-5),))).samples
    scaled = clean(samples * np.float32(level))[0] / np.float32(level)
    assert decibels(scaled - clean(samples)[0]) < -60


@pytest.mark.parametrize("length", [0, 1, 15, 1023, 1024, 1031, 16_385, 18_433])
@pytest.mark.parametrize("kind", ["zeros", "constant", "pure tone", "impulse", "nan"])
def test_odd_inputs_keep_their_length_and_gain_no_power(kind, length):
    time = np.arange(length)
    samples = {
        "zeros": 0 * time,
        "constant": 0 * time + 1j,
        "pure tone": np.exp(0.5j * np.pi * time),
        "impulse": time == length // 2,
        "nan": np.where(time == 7, np.nan, np.exp(1j * time)),
    }[kind].astype(np.complex64)
    with np.errstate(divide="raise", invalid="raise"):
        cleaned = clean(samples)[0]
    assert np.array_equal(np.isnan(cleaned), np.isnan(samples))
    assert np.nansum(np.abs(cleaned) ** 2) <= 1.001 * np.nansum(np.abs(samples) ** 2)


def test_it_needs_no_numba():
    code = "import sys, testbed.phy.receivers.cleaning; assert 'numba' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
