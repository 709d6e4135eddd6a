"""The accounting alone, on made-up sightings."""

import numpy as np
import pytest

from testbed.analysis.packets.accounting import FoundPacket, PacketAccounting
from testbed.phy.waveform.link import Link
from testbed.recordings import Gap, Metadata

LINK = Link()
P = LINK.packet_samples


def account(sightings, length, last_cut=False, **metadata):
    """Each row as its status's initial and its number, such as "f0 m1 c2"."""
    accounting = PacketAccounting(LINK, Metadata(**metadata))
    for sighting in sightings:
        accounting.enter(FoundPacket(*sighting))
    accounting.close(length, last_cut)
    rows = accounting.take_rows()
    assert accounting.sent == sum(status != "repeat" for status in rows.status)
    return " ".join(f"{s[0]}{n}" for s, n in zip(rows.status, rows.index, strict=True))


def at(*numbers, first=0):
    return [(number, first + number * P) for number in numbers]


def test_packets_missed_at_either_end_and_between():
    assert account(at(1, 3, first=-4), 5 * P, packets_sent=5) == "m0 f1 m2 f3 m4"


def test_a_recording_that_starts_late_and_ends_early_cuts_packets():
    assert account(at(2, 3, first=-P - 900), 3 * P, packets_sent=6) == "c0 c1 f2 f3 c4 c5"


def test_nothing_found_is_everything_missed():
    assert account([], 3 * P, packets_sent=3) == "m0 m1 m2"
    assert account([], 3 * P) == ""


def test_with_no_stated_count_the_numbers_tell():
    assert account(at(2, 4, first=50), 9 * P) == "m0 m1 f2 m3 f4"
    assert account(at(70, 71, first=900 - 70 * P), 3 * P, last_cut=True) == "c69 f70 f71 c72"


@pytest.mark.parametrize("count", [3, None])
def test_packets_missed_across_the_end_of_a_play(count):
    sightings = [(0, 0), (1, P), (1, 4 * P), (2, 5 * P)]
    rows = account(sightings, 6 * P, packets_sent=count)
    assert [row[0] for row in rows.split()] == list("ffmmff")


def test_a_whole_play_missed():
    assert account([(0, 0), (1, P), (0, 4 * P), (1, 5 * P)], 6 * P, packets_sent=2) == (
        "f0 f1 m0 m1 f0 f1"
    )


def test_pauses_between_plays_are_not_packets():
    sightings = [(0, 0), (1, P), (0, 5 * P + 777), (1, 6 * P + 777)]
    assert account(sightings, 9 * P, packets_sent=2) == "f0 f1 f0 f1"


@pytest.mark.parametrize("lost", [2 * P, None])
def test_a_gap_cuts_only_the_packets_that_it_touches(lost):
    gaps = [Gap(sample=2 * P + 100, lost=lost)]
    rows = account([(0, 0), (6, 4 * P)], 5 * P, packets_sent=7, gaps=gaps)
    assert rows == "f0 m1 c2 c3 c4 m5 f6"


def test_samples_lost_without_a_mark_cut_a_packet():
    assert account([(0, 0), (2, 2 * P - 500)], 3 * P, packets_sent=3) == "f0 c1 f2"


def test_a_copied_recording_counts_each_loss_once():
    sightings = [(1, P), (1, 4 * P, True)]
    assert account(sightings, 6 * P, packets_sent=3) == "m0 f1 r1 m2"


def test_a_false_header_is_a_missed_packet():
    sightings = [(0, 0), (9_000_000, P, False, True), (2, 2 * P)]
    assert account(sightings, 3 * P) == "f0 m1 f2"


def test_garbled_packets_in_sequence_still_count():
    assert account([(n, n * P, False, True) for n in range(3)], 3 * P) == "f0 f1 f2"


def test_a_window_holds_the_first_slots_clear_of_its_opening():
    window = {"relay_mode": "stream", "packets_sent": 3}
    sightings = at(40, 41, 42, 43, 44, first=20 - 40 * P)
    assert account(sightings, 5 * P + 20, **window) == "f41 f42 f43"
    assert account([sightings[2], sightings[4]], 5 * P + 20, **window) == "m41 f42 m43"
    assert account([], 4 * P + 320, **window) == "m0 m1 m2"


def test_a_window_opens_after_the_training_slot():
    gaps = [Gap(sample=2 * P, reason="slot")]
    sightings = [(7, 2 * P + 500), (0, 3 * P + 500), (2, 5 * P + 500)]
    rows = account(sightings, 7 * P + 320, relay_mode="loopback", packets_sent=4, gaps=gaps)
    assert rows == "f7 f0 m1 f2"


@pytest.mark.parametrize("state", [{}, {"packets_sent": 100, "status": "partial"}])
def test_an_open_ended_window_holds_its_whole_slots(state):
    assert account(at(0, first=500), 3 * P + 900, relay_mode="stream", **state) == "f0 m1 m2"


def test_a_stored_replay_counts_each_number_once():
    sightings = [(2, 100), (0, 2 * P + 100), (2, 4 * P + 100), (3, 5 * P + 100)]
    rows = account(sightings, 7 * P, relay_mode="store", noise_repeats=True, packets_sent=4)
    assert rows == "f2 f0 r2 f3 m1"


def test_a_cyclic_play_counts_only_the_packets_in_the_recording():
    sightings = [(8, 900), (9, P + 900), (0, 2 * P + 900)]
    assert account(sightings, 5 * P, packets_sent=10) == "c7 f8 f9 f0 m1 c2"
    assert account([(9, -4), (0, P - 4)], 2 * P, packets_sent=10) == "f9 f0"


def test_rows_stay_in_order_when_a_single_play_is_recorded_late():
    accounting = PacketAccounting(LINK, Metadata(packets_sent=4))
    accounting.enter(FoundPacket(3, 0))
    rows = accounting.take_rows()
    accounting.close(P, False)
    rows.extend(accounting.take_rows())
    assert (rows.index, rows.status) == ([0, 1, 2, 3], ["cut", "cut", "cut", "found"])


@pytest.mark.parametrize(
    "metadata",
    [
        {},
        {"packets_sent": 40},
        {"packets_sent": 70, "relay_mode": "stream"},
        {"packets_sent": 40, "relay_mode": "store", "noise_repeats": True},
    ],
)
def test_entering_packets_together_is_the_same_as_one_by_one(metadata):
    rng = np.random.default_rng(0)
    slots = np.flatnonzero(rng.random(120) > 0.1)
    starts = P * slots + 9 * P * (slots > 55)
    packets = [
        FoundPacket(int(slot % 40), int(start), *(rng.random(2) < 0.05).tolist(), int(slot))
        for slot, start in zip(slots, starts, strict=True)
    ]
    alone, together = (PacketAccounting(LINK, Metadata(**metadata)) for _ in range(2))
    expected, counted = [alone.enter(packet) for packet in packets], []
    for part in (packets[:1], packets[1:30], packets[30:]):
        columns = [list(column) for column in zip(*part, strict=True)]
        counted += together.enter_all(columns, np.zeros(len(part), bool)).tolist()
    assert counted == expected
    for accounting in (alone, together):
        accounting.close(130 * P, False)
    assert together.take_rows() == alone.take_rows()
    assert (together.counts, together.sent) == (alone.counts, alone.sent)
