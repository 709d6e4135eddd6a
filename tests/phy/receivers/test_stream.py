"""Finding packets in a stream: all that are there, none that are not, however it is cut up."""

import subprocess
import sys
from dataclasses import fields

import numpy as np
import pytest

from benchmarks import impaired_channel
from benchmarks.two_hops import PAD, capture, gaussian
from testbed import phy
from testbed.errors import InputError
from testbed.phy.tables import join

LINK = phy.Link.preset("radio")
SLOT = LINK.packet_samples + 2 * PAD


@pytest.fixture(scope="module")
def sent():
    return capture(LINK, 12, cfo=3, relay_cfo=3, dc=0.1, fractional=True, snr_db=25)


def test_99_percent_are_found_at_15_db():
    sent = capture(LINK, 1000, snr_db=15, cfo=10, relay_cfo=10, dc=0.1)
    got = phy.receive(sent.samples, LINK)
    assert len(got.index) >= 990
    assert np.array_equal(got.index, np.rint(got.packets.start / SLOT))


@pytest.mark.parametrize("kind", ["noise", "tone", "constant", "zeros", "other ofdm"])
def test_nothing_is_found_in(kind):
    rng, count = np.random.default_rng(0), 1_000_000
    noise = gaussian(rng, count)
    samples = {
        "noise": lambda: noise,
        "tone": lambda: 30 * np.exp(0.37j * np.arange(count)) + noise,
        "constant": lambda: np.full(count, 0.3 + 0.1j),
        "zeros": lambda: 0 * noise,
        "other ofdm": lambda: phy.transmit(phy.Link(carriers=32, cp=8), 700).source,
    }[kind]()
    got = phy.receive(samples, LINK)
    assert got.bits.shape == (0, LINK.bits_per_packet)
    assert len(got.bursts.start) == 0


@pytest.mark.parametrize("level", [1e-25, 1e20])
def test_any_level(sent, level):
    plain, scaled = phy.receive(sent.samples, LINK), phy.receive(sent.samples * level, LINK)
    assert np.mean(scaled.bits != plain.bits) < 1e-3
    assert scaled.hops.noise == pytest.approx(plain.hops.noise * level**2, rel=0.01, abs=0)


@pytest.mark.parametrize("receiver", ["joint", "conventional"])
@pytest.mark.parametrize("chunk", [333, 5000])
def test_chunks_give_exactly_the_same(sent, receiver, chunk):
    samples = sent.samples.copy()
    for slot in (0, 1, 6):  # these packets lose their burst
        samples[slot * SLOT + PAD + LINK.burst_start :][: LINK.burst_samples] = 0
    whole, stream = phy.receive(samples, LINK, receiver), phy.Stream(LINK, receiver)
    parts = [stream.push(samples[at : at + chunk]) for at in range(0, len(samples), chunk)]
    parts.append(stream.finish())
    assert whole.hops.burst.tolist() == [0, 0, 0, 1, 2, 3, 3, 4, 5, 6, 7, 8]
    assert np.array_equal(np.concatenate([part.llr for part in parts]), whole.llr)
    for table in ("packets", "bursts", "hops"):
        streamed, expected = join([getattr(part, table) for part in parts]), getattr(whole, table)
        for field in fields(expected):
            a, b = getattr(streamed, field.name), getattr(expected, field.name)
            assert a == pytest.approx(b, rel=1e-12), f"{table}.{field.name}"


@pytest.mark.parametrize("receiver", ["joint", "conventional"])
def test_every_receiver_is_spared_a_tone_unless_cancelling_is_off(receiver):
    conditions = impaired_channel.Conditions(tones=(impaired_channel.Tone(3),))
    sent = impaired_channel.capture(LINK, 12, conditions)
    got, stream = phy.receive(sent.samples, LINK, receiver), phy.Stream(LINK, receiver)
    assert np.sum(got.bits != sent.bits) < 1.5 * sent.genie_wrong.sum()
    assert [tone.start for tone in got.tones] == [0, 16_384]
    parts = [*map(stream.push, np.array_split(sent.samples, 7)), stream.finish()]
    assert np.array_equal(np.concatenate([part.llr for part in parts]), got.llr)
    assert sum((part.tones for part in parts), ()) == got.tones
    raw = phy.receive(sent.samples, LINK, receiver, cancel_tones=False)
    assert not raw.tones
    assert np.sum(raw.bits == sent.bits[raw.index]) < 0.95 * sent.bits.size


@pytest.mark.parametrize("place", ["before", "after"])
def test_one_burst_anywhere_serves_every_packet(place):
    source, burst = phy.transmit(LINK, 3).source, 5 * np.pad(phy.relay_burst(LINK), 300)
    samples = np.r_[burst, source] if place == "before" else np.r_[source, burst]
    got = phy.receive(samples + 0.01 * gaussian(np.random.default_rng(0), len(samples)), LINK)
    assert got.hops.packet.tolist() == [0, 1, 2]
    assert np.abs(np.fft.fft(got.hops.h, 64)[:, LINK.used_carriers]) == pytest.approx(0.2, rel=0.05)


@pytest.mark.parametrize("receiver", phy.RECEIVERS)
def test_every_receiver_detects_with_no_burst(receiver):
    link = phy.Link.preset("paper", data_symbols=2)
    sent = capture(link, 3, burst=False, snr_db=40, phase_noise=1e-6)
    got = phy.receive(sent.samples, link, receiver)
    assert len(got.index) == 3
    assert len(got.hops.packet) == 0
    assert sent.errors(got) < 0.02 * sent.bits.size


def test_packets_cut_by_the_edges_are_not_returned(sent):
    got = phy.receive(sent.samples[500 : 5 * SLOT - 300], LINK)
    assert got.index.tolist() == [1, 2, 3]
    assert got.search.cut == (4,)


def test_a_marked_gap_cuts_one_packet_and_keeps_positions(sent):
    stream, at, lost = phy.Stream(LINK), 2 * SLOT + 1500, 700
    parts = [
        stream.push(sent.samples[:at]),
        stream.gap(lost),
        stream.finish(sent.samples[at + lost :]),
    ]
    assert parts[1].search.cut == (2,)
    whole = np.delete(phy.receive(sent.samples, LINK).packets.start, 2)
    assert np.concatenate([part.packets.start for part in parts]) == pytest.approx(whole, abs=2)


@pytest.mark.parametrize("lost", [30, 80, 700, 4339])
@pytest.mark.parametrize("into", [700, 1500, 2100])
def test_an_unmarked_loss_breaks_its_packet(sent, into, lost):
    got = phy.receive(np.delete(sent.samples, 3 * SLOT + into + np.arange(lost)), LINK)
    assert got.search.broken == (3,)
    assert 3 not in got.index
    assert np.mean(got.bits != sent.bits[got.index]) < 0.03


@pytest.mark.parametrize(
    ("samples", "receiver", "message"),
    [
        (np.ones(5000), "joint", "must be complex"),
        (np.ones((2, 5000), complex), "joint", "one stream"),
        (np.r_[np.ones(5000, complex), np.nan, np.ones(500)], "joint", "NaN"),
        (np.ones(5000, complex), "genie", "needs the truth"),
    ],
)
def test_bad_input_names_the_cause(samples, receiver, message):
    with pytest.raises(InputError, match=message):
        phy.receive(samples, LINK, receiver)


def test_a_warm_up_leaves_no_kernel_for_the_first_capture_to_compile():
    code = (
        "from testbed import phy; phy.warm_up(); from testbed.phy._simd import jit; "
        "print([e.__name__ for e in jit._ENTRY_POINTS if not e.overloads])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


@pytest.mark.parametrize("direct", [False, True])
def test_hops_that_were_left_out_can_be_had_later(sent, direct):
    whole = phy.receive(sent.samples, LINK, cancel_tones=False, direct=direct).hops
    stream = phy.Stream(LINK, cancel_tones=False, direct=direct)
    stream.push(sent.samples[: 3 * SLOT])
    assert stream.hops_left_out([0, 1]) is None
    assert len(stream.push(sent.samples[3 * SLOT :], hops=False).hops.packet) == 0
    later = stream.hops_left_out([0, 5, 7, 99])
    for name, column in vars(later).items():
        assert np.array_equal(column, getattr(whole, name)[[5, 7]]), name
