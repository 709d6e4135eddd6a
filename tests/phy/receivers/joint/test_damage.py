"""Packets that lose their signal in places, or are swamped: the tracker stays stable."""

import numpy as np
import pytest

from benchmarks.two_hops import gaussian
from testbed import phy

LINK = phy.Link.preset("radio")
NOISE = 1e-3


def received(link, packets, rng):
    """What was sent, and the same through a channel of unit power."""
    sent, taps = phy.transmit(link, packets), gaussian(rng, 4)
    return sent, np.convolve(sent.source + sent.relay, taps / np.linalg.norm(taps))


def with_silence(first, last):
    """Packet 3 of 6 is silent from one place to another, in symbols."""
    rng = np.random.default_rng(0)
    sent, samples = received(LINK, 6, rng)
    first, last = (3 * LINK.packet_samples + int(at * LINK.symbol_samples) for at in (first, last))
    samples[first:last] = 0
    return sent, samples + np.sqrt(NOISE) * gaussian(rng, len(samples))


@pytest.mark.parametrize("receiver", ["joint", "joint-numpy"])
@pytest.mark.parametrize("silence", [(0, 0.8), (0, 1.7), (1.4, 2), (2, 2.8), (3.3, 5)])
def test_a_dropout_in_the_opening_spoils_neither_the_data_nor_the_noise_level(silence, receiver):
    sent, samples = with_silence(*silence)
    got = phy.receive(samples, LINK, receiver)
    assert got.index.tolist() == list(range(6))
    assert np.mean(got.bits[3] != sent.bits[3]) < 0.005
    assert got.packets.noise[3] == pytest.approx(NOISE, rel=0.3)
    gains = np.abs(got.packets.channel)
    assert gains[3] == pytest.approx(gains[2], abs=0.05)


@pytest.mark.parametrize("receiver", ["joint", "joint-numpy"])
@pytest.mark.parametrize("subcarrier", [-7, 4.1, 10.3, 20.5])
def test_a_brief_tone_does_not_make_dropouts_of_the_other_symbols(subcarrier, receiver):
    sent, samples = with_silence(0, 0)
    times = np.arange(LINK.symbol_samples, 4 * LINK.symbol_samples)
    samples[3 * LINK.packet_samples + times] += 10 * np.exp(2j * np.pi * subcarrier * times / 64)
    got = phy.receive(samples, LINK, receiver, cancel_tones=False)
    assert np.array_equal(got.bits[3], sent.bits[3])


@pytest.mark.parametrize("last", [5, 12])
def test_a_packet_whose_opening_is_silent_is_missed(last):
    assert phy.receive(with_silence(0, last)[1], LINK).index.tolist() == [0, 1, 2, 4, 5]


DAMAGE = {
    "silence": lambda x, rng: np.sqrt(NOISE) * gaussian(rng, len(x)),
    "zeros": lambda x, rng: 0,
    "gain": lambda x, rng: x * 10 ** rng.uniform(-1, 1),
    "noise": lambda x, rng: x + 10 ** rng.uniform(-1, 2) * gaussian(rng, len(x)),
    "tone": lambda x, rng: x + 20 * np.exp(1j * rng.uniform(-3, 3) * np.arange(len(x))),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize(
    "link",
    [LINK, phy.Link.preset("paper", constellation="64qam"), phy.Link.preset("radio", carriers=256)],
    ids=["radio", "64qam", "wide"],
)
def test_no_fit_runs_away(link, damage):
    rng = np.random.default_rng(1)
    samples = received(link, 100, rng)[1]
    samples += np.sqrt(NOISE) * gaussian(rng, len(samples))
    for start in rng.integers(len(samples), size=100):
        stretch = slice(start, start + int(link.symbol_samples * rng.choice([0.3, 1, 3, 9, 25])))
        samples[stretch] = DAMAGE[damage](samples[stretch], rng)
    got = phy.receive(samples, link, cancel_tones=False)
    assert len(got.index) > 30
    loudest = [
        np.abs(samples[max(at, 0) :][: link.packet_samples]).max() for at in got.packets.start
    ]
    claimed = np.mean(np.abs(got.packets.channel) ** 2, axis=1) + got.packets.noise
    assert np.all(claimed < 2 * np.square(loudest))  # under a tone, the noise is about its peak
    assert np.isfinite(got.llr).all()
    assert np.isfinite(got.hops.h).all()
