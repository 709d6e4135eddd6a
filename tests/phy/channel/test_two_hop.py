"""The two-hop model against its statistics, and the error metrics against known answers."""

from dataclasses import astuple

import numpy as np
import pytest

from testbed import phy
from testbed.phy.theory.matrices import noise_covariance
from testbed.phy.theory.metrics import response_error

LINK = phy.Link.preset("paper", carriers=32, pilots=4, data_symbols=1)


@pytest.mark.parametrize("stream", [False, True])
def test_training_has_the_mean_and_covariance_of_the_model(stream):
    rng = np.random.default_rng(0)
    model = phy.Model(3, 4, relay_noise=2.0, noise=0.5, phase_noise=1e-3, gain=1.5, shift=1.2)
    channel, sent = phy.Channel.draw(model, rng), phy.transmit(LINK, 1)
    s = LINK.source_training, LINK.relay_training
    pairs = [
        channel.carry(sent.source, sent.relay, 32, rng).training_pair(LINK)
        if stream
        else channel.train(*s, rng)
        for _ in range(2000)
    ]
    shifted = channel.g * np.exp(-2j * np.pi * 1.2 * np.arange(4) / 32)
    response = 1.5 * np.fft.fft(channel.h, 32) * np.fft.fft(shifted, 32)
    noise = np.array([p.y_source * np.exp(-1j * p.phase) for p in pairs])
    noise -= np.fft.ifft(response * s[0], norm="ortho")
    expected = noise_covariance(channel.g, model, 32)
    assert np.abs(noise.T @ noise.conj() / 2000 - expected).max() < 0.1 * expected[0, 0].real

    noise = np.array([p.y_relay * np.exp(-1j * p.relay_phase) for p in pairs])
    noise -= np.fft.ifft(np.fft.fft(channel.g, 32) * s[1], norm="ortho")
    assert np.mean(np.abs(noise) ** 2) == pytest.approx(0.5, rel=0.03)

    steps = np.diff([p.phase for p in pairs])
    assert steps.mean() == pytest.approx(2 * np.pi * channel.cfo / 32, abs=1e-3)
    assert steps.var() == pytest.approx(1e-3, rel=0.03)


def test_shift_is_what_a_first_hop_cfo_does():
    rng = np.random.default_rng(1)
    model = phy.Model(relay_noise=0.0, noise=1e-20, phase_noise=0.0, shift=2.5)
    drawn, x = phy.Channel.draw(model, rng), phy.transmit(LINK, 1).source
    at_relay = np.convolve(x, drawn.h)[: len(x)] * np.exp(2j * np.pi * 2.5 * np.arange(len(x)) / 32)
    arrival = phy.Channel(model, drawn.h, drawn.g, cfo=2.5).carry(x, 0 * x, 32, rng)
    assert arrival.samples == pytest.approx(np.convolve(at_relay, drawn.g)[: len(x)], abs=1e-6)


def test_the_gain_rule_sets_the_relays_mean_power():
    rng = np.random.default_rng(2)
    model = phy.Model(g_taps=1, noise=1e-9, relay_noise=2.0, gain=phy.relay_gain(3.0, 40.0, 2.0))
    x = np.sqrt(3) * np.exp(2j * np.pi * rng.random(500))
    channels = [phy.Channel(model, phy.Channel.draw(model, rng).h, np.ones(1)) for _ in range(1000)]
    power = np.mean([np.abs(c.carry(x, 0 * x, 64, rng).samples) ** 2 for c in channels])
    assert power == pytest.approx(40, rel=0.04)


def test_errors_ignore_common_phases_and_wrapping_and_nothing_else():
    h, g, phase = np.array([1j, 2.0]), np.array([1.0, -1j, 3.0]), np.linspace(0, 9, 16)
    wrapped = np.angle(np.exp(1j * (phase + 3.1)))
    turned = phy.Estimate(h * np.exp(2j), g * np.exp(-1j), wrapped)
    assert astuple(phy.squared_errors(turned, h, g, phase)) == pytest.approx([0, 0, 0], abs=1e-20)
    wrong = phy.Estimate(1j * (h + np.array([0, 0.5])), 2 * g, phase + 0.1 * np.eye(16)[0])
    assert astuple(phy.squared_errors(wrong, h, g, phase)) == pytest.approx([0.25, 11, 0.15])


def test_response_error_removes_a_delay_only_when_asked():
    rng, k = np.random.default_rng(3), np.r_[1:27, -26:0]
    truth = np.fft.fft(phy.Channel.draw(phy.Model(), rng).h, 64)[k]
    delays = np.array([[0.0], [0.37], [-9.6]])
    estimates = 1.1 * truth * np.exp(1j - 2j * np.pi * k * delays / 64)
    expected = 0.01 * np.mean(np.abs(truth) ** 2)
    assert response_error(estimates, truth, k) == pytest.approx([expected] * 3)
    assert response_error(estimates, truth)[0] == pytest.approx(expected)
    assert response_error(estimates, truth)[1] > 10 * expected
