"""Tones and noise bursts on the air, measured from the samples alone."""

import numpy as np
import pytest

from testbed.emulation.air import air_settings
from testbed.errors import InputError
from tests.emulation.air.rig import PERFECT, RATE, read, rig

SIGNAL_POWER = 0.04


def heard(table, count=1 << 16, block=5000, role="destination", **tuning):
    with rig(PERFECT, table) as bench:
        bench.tune(**tuning)
        if role == "destination":
            bench.relay.start_loopback()
        radio = getattr(bench, role)
        radio.start_receiving(block)
        return read(radio, count)


def hertz(samples):
    return np.angle(samples[1:] * samples[:-1].conj()) * RATE / (2 * np.pi)


@pytest.mark.parametrize("hop", ["first_hop", "second_hop"])
def test_a_tone_on_either_hop_reaches_the_destination(hop):
    samples = heard({hop: {"tones": [{"level_db": -6, "frequency_hz": "-123 kHz"}]}})[100:]
    assert hertz(samples) == pytest.approx(-123e3, abs=5)
    assert np.abs(samples) ** 2 == pytest.approx(SIGNAL_POWER / 10**0.6, rel=0.01)


def test_a_tone_follows_the_receive_gain_and_the_oscillator():
    table = {"first_hop": {"tones": [{"level_db": 0}]}, "relay": {"phase_noise": 1e-4}}
    samples = heard(table, role="relay", rx_db=20)
    assert np.mean(np.abs(samples) ** 2) == pytest.approx(SIGNAL_POWER / 10, rel=0.01)
    assert np.var(hertz(samples) * 2 * np.pi / RATE) == pytest.approx(1e-4, rel=0.05)


def test_a_tone_drifts_and_one_outside_the_band_is_stopped():
    tones = [{"level_db": 0, "drift_hz_per_s": 2e4}, {"level_db": 0, "frequency_hz": 7e5}]
    each_10_ms = hertz(heard({"second_hop": {"tones": tones}}, 60_001)).reshape(6, -1).mean(axis=1)
    assert np.abs(np.diff(each_10_ms)).max() / 0.01 == pytest.approx(2e4, rel=0.05)


@pytest.mark.parametrize("kind", ["tones", "noise_bursts"])
def test_what_comes_and_goes_has_its_level_share_and_length(kind):
    asked = {"level_db": -3, "share": 0.1, "duration_s": 300e-6}
    table = {"second_hop": {kind: [asked] if kind == "tones" else asked}}
    samples = heard(table, 150_000)
    on = np.abs(samples) > 1e-5
    assert on.mean() == pytest.approx(0.1, rel=0.03)
    assert on.sum() / np.sum(on[1:] & ~on[:-1]) == pytest.approx(300, rel=0.05)
    assert np.mean(np.abs(samples[on]) ** 2) == pytest.approx(SIGNAL_POWER / 2, rel=0.04)
    assert heard(table, 20_000, block=777) == pytest.approx(samples[:20_000], abs=1e-6)


def test_hops_sets_both_but_yields_to_a_hops_own_and_to_later_tables():
    bench = {"first_hop": {"snr_db": 9, "taps": 2}}
    air = air_settings(bench, {"second_hop": {"drift_hz": 1}, "hops": {"snr_db": 3, "drift_hz": 5}})
    assert (air.first_hop.snr_db, air.first_hop.taps, air.first_hop.drift_hz) == (3, 2, 5)
    assert (air.second_hop.snr_db, air.second_hop.drift_hz) == (3, 1)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"hops": 3}, "hops must be a table"),
        ({"hops": {"tones": [{"frequency_hz": 1e5}]}}, "level_db"),
        ({"second_hop": {"noise_bursts": {"share": 3}}}, "share"),
    ],
)
def test_a_mistake_is_named(table, message):
    with pytest.raises(InputError, match=message):
        air_settings(table)
