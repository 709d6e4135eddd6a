"""Weak packets are found by their neighbours, but none is invented and none misnumbered."""

import numpy as np
import pytest
from scipy import signal

from benchmarks.two_hops import gaussian
from testbed import phy
from testbed.phy.waveform import header

LINK = phy.Link.preset("radio")
PERIOD, LEAD = LINK.packet_samples, 500


def send(numbers, bursts=0):
    """Back-to-back packets with these numbers. None leaves a slot empty. `bursts` is their gain."""
    sent = (phy.transmit(LINK, 1, first=number or 0) for number in numbers)
    slots = [
        (number is not None) * each.source + bursts * each.relay
        for number, each in zip(numbers, sent, strict=True)
    ]
    return np.pad(np.concatenate(slots), LEAD)


def air(x, snr_db, seed=0):
    """Two paths, a CFO of 2.3 spacings and noise."""
    y = np.convolve(x, [0.8, 0, 0.6j])[: len(x)] * np.exp(2j * np.pi * 2.3 * np.arange(len(x)) / 64)
    noise = gaussian(np.random.default_rng(seed), len(x)) * LINK.occupied_fraction**0.5
    return y + noise / 10 ** (snr_db / 20)


def slots_found(got, numbers):
    """Each packet must lie in a slot that was sent, and carry that slot's number."""
    slots = np.rint((got.packets.start - LEAD) / PERIOD).astype(int)
    assert got.packets.start == pytest.approx(LEAD + slots * PERIOD, abs=LINK.cp)
    assert np.all(np.diff(slots) > 0)
    assert got.index.tolist() == [numbers[slot] for slot in slots]
    return len(slots)


@pytest.mark.parametrize("first", [0, 4090, 9_000_000])
def test_packets_and_bursts_far_below_the_noise_are_found(first):
    numbers = range(first, first + 40)
    got = phy.receive(air(send(numbers, bursts=1.4), -6, first), LINK)
    assert slots_found(got, numbers) >= 36
    assert got.packets.cfo == pytest.approx(2.3, abs=0.1)
    assert len(got.bursts.start) >= 20
    late = (got.bursts.start - LEAD - LINK.burst_start + PERIOD // 2) % PERIOD - PERIOD // 2
    assert np.abs(late).max() <= LINK.cp


SCRIPTS = {
    "the source stops": [*range(12), *[None] * 8],
    "the source starts late": [*[None] * 8, *range(70, 82)],
    "slots are left empty": [n if n % 4 else None for n in range(24)],
    "a cyclic sender wraps": [*range(3, 9), *range(9), *range(9)],
    "a short cycle": [0, 1, 2] * 8,
    "one packet repeats": [0] * 16,
    "whole periods are lost": [*range(8), *range(9, 17), *range(81, 89)],
}


@pytest.mark.parametrize("script", SCRIPTS)
@pytest.mark.parametrize("snr_db", [-7, -3, 20])
def test_nothing_is_invented_or_misnumbered_when(script, snr_db):
    numbers = SCRIPTS[script]
    found = slots_found(phy.receive(air(send(numbers, bursts=1), snr_db), LINK), numbers)
    assert found >= {-7: 0, -3: 0.8, 20: 1}[snr_db] * sum(n is not None for n in numbers)


@pytest.mark.parametrize("lost", [32, 80, 1000, PERIOD + 3])
@pytest.mark.parametrize("marked", [False, True])
def test_lost_samples_shift_no_number(lost, marked):
    at, samples, stream = LEAD + 8 * PERIOD - 8, air(send(range(20)), -4), phy.Stream(LINK)
    parts = [stream.push(samples[:at]), *([stream.gap()] if marked else [])]
    parts.append(stream.finish(samples[at + lost :]))
    index = np.concatenate([part.index for part in parts])
    start = np.concatenate([part.packets.start for part in parts])
    assert len(index) >= 16
    assert start + lost * (index >= 8) == pytest.approx(LEAD + index * PERIOD, abs=90)


def test_a_weak_packet_is_found_between_others_that_keep_no_period():
    slots = [
        np.pad(send([n])[LEAD:-LEAD], (0, 100 * n)) * (0.17 if n % 2 else 1) for n in range(21)
    ]
    got = phy.receive(air(np.pad(np.concatenate(slots), LEAD), 13), LINK)
    assert len(got.index) >= 19
    due = LEAD + PERIOD * got.index + 50 * got.index * (got.index - 1)
    assert got.packets.start == pytest.approx(due, abs=LINK.cp)


@pytest.mark.parametrize("chunk", [997, 20_000])
@pytest.mark.parametrize("snr_db", [-8, -3])
def test_chunks_give_exactly_the_same(chunk, snr_db):
    numbers = [*[None] * 30, *range(5, 35), *[None] * 9, *range(10), None, *range(11, 16)]
    samples = air(send(numbers, bursts=1), snr_db)
    whole, stream = (
        phy.receive(samples, LINK, cancel_tones=False),
        phy.Stream(LINK, cancel_tones=False),
    )
    parts = [stream.push(samples[at : at + chunk]) for at in range(0, len(samples), chunk)]
    parts.append(stream.finish())
    assert slots_found(whole, numbers) > 20
    for column in (
        lambda got: got.index,
        lambda got: got.llr,
        lambda got: got.packets.start,
        lambda got: got.bursts.start,
        lambda got: got.hops.burst,
    ):
        assert np.array_equal(np.concatenate(list(map(column, parts))), column(whole))


@pytest.mark.parametrize("into", [0, 150, PERIOD - 300])
def test_a_packet_under_a_burst_of_noise_is_kept(into):
    samples = air(send(range(5)), 20)
    samples[LEAD + 2 * PERIOD + into :][:300] += 5 * gaussian(np.random.default_rng(1), 300)
    assert slots_found(phy.receive(samples, LINK), range(5)) == 5


def test_half_a_header_gives_no_wild_number():
    samples, rng = air(send(range(400)), 20), np.random.default_rng(1)
    for slot in range(1, 399, 2):
        samples[LEAD + slot * PERIOD + 325 :][:300] += 4 * gaussian(rng, 300)
    assert slots_found(phy.receive(samples, LINK), range(400)) == 400


def test_a_wrong_number_that_passes_the_crc_gives_way_to_its_neighbours():
    samples, wild = send(range(7)), send([123_456])
    head = slice(LINK.burst_samples, LINK.silence_start)
    samples[LEAD + 3 * PERIOD :][head] += 1.1 * wild[LEAD:][head]
    samples[LEAD + 3 * PERIOD :][head] /= 1.5
    assert header.decode(header.codewords(np.array([123_456])))[1]
    assert slots_found(phy.receive(air(samples, 15), LINK), range(7)) == 7


@pytest.mark.parametrize("snr_db", [-4, 0, 20])
def test_preambles_with_no_header_give_no_packet(snr_db):
    slots = phy.transmit(LINK, 100).source.reshape(100, -1)
    head = slots[:, LINK.burst_samples : LINK.silence_start]
    head[:] = gaussian(np.random.default_rng(2), *head.shape)
    assert len(phy.receive(air(slots.ravel(), snr_db), LINK).index) == 0


@pytest.mark.parametrize("rates", [(9, 10), (24, 25), (25, 24), (5, 4)])
def test_a_wrong_sample_rate_gives_no_wild_number(rates):
    samples = signal.resample_poly(air(phy.transmit(LINK, 60).source, 25), *rates)
    assert np.all(phy.receive(samples, LINK).index < 60)
