"""Each impairment, against a statement of it that shares no code with the air."""

import numpy as np
import pytest

from testbed.emulation.air import Port, air_settings
from testbed.emulation.air.propagation import draw_rays
from testbed.emulation.air.settings import HopSettings
from testbed.errors import InputError
from tests.emulation.air.rig import FIRST, OFFSET, PERFECT, RATE, read, rig

N = np.arange(1 << 15)
EDGE = slice(64, None)  # the waveform's start rings


def tone(cycles, level=0.2):
    return level * np.exp(2j * np.pi * cycles * N)


def level_db(samples):
    return 10 * np.log10(np.mean(np.abs(samples) ** 2))


def first_hop(waveform, table, count=1 << 15, **tuning):
    with rig(PERFECT, table) as bench:
        bench.tune(**tuning)
        return bench.first_hop(waveform, count)


def misfit_db(columns, samples):
    """The least-squares weights of `columns` in `samples`, and what they leave over."""
    weights = np.linalg.lstsq(columns[EDGE], samples[EDGE], rcond=None)[0]
    return weights, level_db((samples - columns @ weights)[EDGE]) - level_db(samples)


def test_the_default_is_six_whole_taps_of_unit_power_that_the_seed_fixes():
    sent = 0.1 * np.random.default_rng(0).standard_normal((len(N), 2)) @ [1, 1j]
    columns = np.stack([np.roll(sent, lag) for lag in range(6)], axis=1)
    fits = [
        misfit_db(columns, first_hop(sent, {"seed": seed, "first_hop": {"taps": 6}}))
        for seed in (1, 1, 2)
    ]
    assert max(left for _, left in fits) < -90
    assert np.linalg.norm(fits[0][0]) == pytest.approx(1, abs=1e-4)
    assert np.array_equal(fits[0][0], fits[1][0])
    assert np.linalg.norm(fits[0][0] - fits[2][0]) > 0.3


def test_paths_are_rayleigh():
    powers = [sum(np.square(draw_rays(HopSettings(), seed)[2][1:3])) for seed in range(1000)]
    # One of six exponential powers over their sum is Beta(1, 5).
    assert np.mean(np.less(powers, 0.05)) == pytest.approx(1 - 0.95**5, abs=0.04)


def test_fractional_delays_precursors_and_crystal_errors_match_continuous_time():
    cycles = np.array([-1600, -901, -77, 300, 1111, 1590]) / 4096
    delays, powers_db = [-2.4, 0.3, 1.75], [-20, 0, -6]
    hop = {"delays": delays, "powers_db": powers_db, "rayleigh": False}
    table = {"source": {"ppm": 50}, "relay": {"ppm": -45}, "first_hop": hop}
    heard = first_hop(sum(tone(f, 0.05) for f in cycles), table)

    t = N / (RATE * (1 - 45e-6))
    carrier = np.exp(2j * np.pi * FIRST * 95e-6 * t)
    sent = t[:, None] * RATE * (1 + 50e-6) - delays
    columns = 0.05 * np.exp(2j * np.pi * sent[..., None] * cycles).sum(-1) * carrier[:, None]
    gains, left = misfit_db(columns, heard)
    assert left < -45
    expected = 10 ** (np.array(powers_db) / 20)
    assert np.abs(gains) == pytest.approx(expected / np.linalg.norm(expected), abs=0.004)


def test_the_two_cfos_follow_the_three_crystals():
    source, relay, destination = 12e-6, -9e-6, 4e-6
    table = {"source": {"ppm": 12}, "relay": {"ppm": -9}, "destination": {"ppm": 4}}
    measured = []
    with rig(PERFECT, table) as bench:
        bench.source.transmit_cyclic(tone(0))
        for start in (bench.relay.start_loopback, lambda: bench.relay.transmit_cyclic(tone(0))):
            start()
            bench.destination.start_receiving(4096)
            heard = read(bench.destination, 4096)[EDGE]
            measured.append(np.angle(np.vdot(heard[:-1], heard[1:])) * RATE / (2 * np.pi))
    forwarded = FIRST * source + OFFSET * relay - (FIRST + OFFSET) * destination
    assert measured == pytest.approx([forwarded, (FIRST + OFFSET) * (relay - destination)], abs=1)


@pytest.mark.parametrize(
    ("table", "tuning", "signal_db", "snr_db"),
    [
        ({}, {}, 0, 30),
        ({}, {"source_db": -40}, -10, 20),
        ({}, {"rx_db": 24}, -6, 30),
        ({"loss_db": 7}, {}, -7, 23),
    ],
)
def test_gains_and_loss_set_the_level_and_the_snr(table, tuning, signal_db, snr_db):
    heard = first_hop(tone(0.125), {"first_hop": {"snr_db": 30} | table}, **tuning)
    assert level_db(heard) - level_db(tone(0)) == pytest.approx(signal_db, abs=0.1)
    assert misfit_db(tone(0.125)[:, None], heard)[1] == pytest.approx(-snr_db, abs=0.15)


def test_the_repeater_and_the_relay_radio_meet_one_channel_at_each_true_frequency():
    # The relay's crystal puts its subcarrier 1/32 of the band high, so its tone is that much lower.
    table = {"second_hop": {"taps": 6}, "relay": {"ppm": 1e6 * RATE / 32 / (FIRST + OFFSET)}}
    levels = []
    with rig(PERFECT, table, {"repeater": {"offset_hz": OFFSET}}) as bench:
        for radio, cycles in ((bench.source, 4 / 32), (bench.relay, 3 / 32), (bench.relay, 4 / 32)):
            radio.transmit_cyclic(tone(cycles))
            bench.destination.start_receiving(2048)
            levels.append(level_db(read(bench.destination, 2048)[EDGE]))
            radio.silence()
    assert levels[0] == pytest.approx(levels[1], abs=0.05)
    assert abs(levels[0] - levels[2]) > 0.3


@pytest.mark.parametrize(("source_hz", "rate_hz"), [(0, RATE), (915e6, RATE), (FIRST, RATE / 4)])
def test_a_repeater_is_as_noisy_wherever_a_silent_source_was_left(source_hz, rate_hz):
    hops = {"first_hop": {"snr_db": 20}, "second_hop": {"snr_db": 20}}
    with rig(PERFECT, hops, {"repeater": {"offset_hz": OFFSET}}) as bench:
        with Port(bench.address, "source") as source:
            source.set(tx_frequency_hz=source_hz, sample_rate_hz=rate_hz)
        bench.destination.start_receiving(len(N))
        spectrum = np.fft.fft(read(bench.destination, len(N)), norm="ortho")
    # Each hop adds noise 20 dB under the reference level, right across the band.
    for band in (spectrum[100:3000], spectrum[8000:11000]):
        assert level_db(band) == pytest.approx(10 * np.log10(2 * 0.2**2 / 100), abs=0.3)


def test_drift_stays_within_its_doppler_band():
    heard = first_hop(tone(0), {"first_hop": {"taps": 6, "drift_hz": 200}}, 1 << 18)
    power = np.abs(np.fft.fft(heard * np.hanning(len(heard)))) ** 2
    hertz = np.abs(np.fft.fftfreq(len(heard), 1 / RATE))
    assert power[hertz > 215].sum() < 1e-5 * power.sum()
    assert 100 < np.sqrt(np.average(hertz**2, weights=power)) < 200


@pytest.mark.parametrize("role", ["source", "relay"])
@pytest.mark.parametrize("pll_hz", [0, 5e3])
def test_phase_noise_is_wiener_or_held_by_a_pll(role, pll_hz):
    heard = first_hop(tone(0), {role: {"phase_noise": 1e-3, "pll_bandwidth_hz": pll_hz}}, 1 << 17)
    phase, rho = np.unwrap(np.angle(heard[EDGE])), np.exp(-2 * np.pi * pll_hz / RATE)
    for lag, tolerance in ((1, 0.02), (200, 0.15)):
        expected = 2e-3 * (1 - rho**lag) / (1 - rho**2) if pll_hz else 1e-3 * lag
        assert np.var(phase[lag:] - phase[:-lag]) == pytest.approx(expected, rel=tolerance)


def test_a_relay_adds_the_phase_noise_of_both_its_oscillators():
    with rig(PERFECT, {"relay": {"phase_noise": 1e-4}}) as bench:
        bench.source.transmit_cyclic(tone(0))
        bench.relay.start_loopback()
        bench.destination.start_receiving(len(N))
        steps = np.diff(np.unwrap(np.angle(read(bench.destination, len(N))[EDGE])))
    assert np.var(steps) == pytest.approx(2e-4, rel=0.04)


@pytest.mark.parametrize("flaw", [{"relay": {"dc_dbfs": -30}}, {"source": {"leak_dbfs": -30}}])
def test_dc_and_carrier_leak(flaw):
    assert level_db(first_hop(tone(0.125), flaw).mean()) == pytest.approx(-30, abs=0.05)


@pytest.mark.parametrize("role", ["source", "relay"])
def test_iq_imbalance_gives_the_textbook_image(role):
    heard = first_hop(tone(0.125), {role: {"iq_gain_db": 1, "iq_phase_deg": 5}})
    (wanted, image), _ = misfit_db(np.c_[tone(0.125), tone(-0.125)], heard)
    gain, cosine = 10**0.05, np.cos(np.radians(5))
    rejection = (1 + gain**2 - 2 * gain * cosine) / (1 + gain**2 + 2 * gain * cosine)
    assert (abs(wanted), abs(image) ** 2) == pytest.approx((1, rejection), rel=1e-3)


def test_the_adc_rounds_to_twelve_bits_and_clips():
    exact = first_hop(tone(0.0371), {}) * 10 ** (15 / 20)
    counts = first_hop(tone(0.0371), {"relay": {"bits": 12}}, rx_db=45).view(np.float32) * 2048
    assert np.array_equal(counts, np.rint(counts))
    assert (counts.min(), counts.max()) == (-2048, 2047)
    assert np.abs(counts - np.clip(exact.view(np.float32) * 2048, -2048, 2047)).max() < 0.51


def test_the_amplifier_compresses_as_its_gain_rises():
    table = {"source": {"saturation_db": -30}}
    # Driven to its saturation level, Rapp's p = 2 amplifier is 1.5 dB down.
    for source_db, loss_db in ((-50, 0), (-10, 1.505), (0, 10.02)):
        heard = first_hop(tone(0.125, 0.1), table, source_db=source_db, rx_db=10)
        assert level_db(heard[EDGE]) == pytest.approx(source_db - 10 - loss_db, abs=0.02)


def test_lost_samples_are_counted_and_really_missing():
    with rig(PERFECT, {"relay": {"lose_every": 1000, "lose_samples": 77}}) as bench:
        bench.source.transmit_cyclic(N / len(N))
        bench.relay.start_receiving(4096)
        blocks = [bench.relay.receive() for _ in range(2)]
        bench.air.lose("relay", 5)
        blocks.append(bench.relay.receive())
    assert [block.time for block in blocks] == [0, 1077, 2159]
    assert [[event.samples for event in block.events] for block in blocks] == [[], [77], [82]]
    for block in blocks:
        assert np.abs(block.samples) * len(N) == pytest.approx(block.time + N[:1000], abs=0.1)


def test_a_mistuned_receiver_hears_only_what_falls_in_its_band():
    sent = tone(0.375) + tone(-0.25)
    heard = first_hop(sent, {}, mistune_hz=0.625 * RATE)
    gain, left = misfit_db(tone(-0.25)[:, None], heard)
    assert (abs(gain[0]), left < -55) == (pytest.approx(1, abs=0.01), True)
    assert np.abs(first_hop(sent, {}, mistune_hz=RATE)).max() < 1e-6


def test_a_receiver_at_another_rate_hears_the_same_frequencies():
    heard = first_hop(tone(0.125) + tone(0.375), {}, 2048, relay_rate=RATE / 2)
    assert misfit_db(tone(0.25)[:2048, None], heard)[1] < -50


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"first_hop": {"snr": 3}}, "snr_db"),
        ({"relay": {"ppm": 900}}, "relay.ppm"),
        ({"second_hop": {"delays": [0, 1], "powers_db": [0]}}, "1 values for 2 paths"),
        ({"destination": {"phase_noise": float("nan")}}, "phase_noise"),
        ({"repeater": {}}, "offset_hz"),
    ],
)
def test_a_bad_setting_is_named(table, message):
    with pytest.raises(InputError, match=message):
        air_settings(table)
