"""Causes against flags and notes: each raises its own and no other, and a clean capture none."""

import numpy as np
import pytest

from benchmarks.impaired_channel import Conditions, Tone, capture
from testbed import phy
from testbed.analysis import Analyser
from testbed.recordings import Event, Metadata

LINK = phy.Link.preset("radio")
PACKETS = 40
# What each flag's own note says. A figure may also be withheld, if the note names the same cause.
WORDS = {
    "spur": "tone",
    "interference": "interference",
    "drift": "changed",
    "clipping": "clip",
    "compression": "compress",
}


def analyse(seed=0, packets=PACKETS, rails_db=None, cancel_tones=True, **conditions):
    sent = capture(LINK, packets, Conditions(**conditions), seed)
    samples = sent.samples
    if rails_db is not None:
        rail = samples.std() * 10 ** (rails_db / 20)
        samples = samples.view(np.float32).clip(-rail, rail).view(np.complex64)
    events = (Event(kind="clipping", role="relay"),) * ("relay_rails_db" in conditions)
    metadata = Metadata(
        link=LINK, payload_seed=seed, packets_sent=packets, sample_rate_hz=1e6, events=events
    )
    analyser = Analyser(metadata, cancel_tones=cancel_tones)
    analyser.feed(samples)
    analyser.finish()
    return analyser.result(), sent


CAUSES = [
    *((None, {"snr_db": snr_db}) for snr_db in (3, 6, 12, 25, 40)),
    (None, {"snr_db": 40, "phase_noise": 2.5e-4}),
    (None, {"packets": 2}),
    *(("spur", {"tones": (Tone(level),)}) for level in (-20, -5, 10)),
    *(("spur", {"tones": (Tone(level, enters="first hop"),)}) for level in (-15, 0)),
    ("spur", {"tones": (Tone(0, on_off_s=(0.01, 0.01)),)}),
    ("spur", {"tones": (Tone(-5),), "cancel_tones": False}),
    ("spur", {"relay_leak_db": -20}),
    *(("interference", {"burst_db": level}) for level in (-5, 10)),
    *(("drift", {"doppler_hz": hz}) for hz in (10, 30)),
    *(("clipping", {"rails_db": level}) for level in (6, 0)),
    *(("clipping", {"relay_rails_db": level}) for level in (6, 0)),
    *(("compression", {"relay_saturation_db": level}) for level in (5, 0)),
]


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))]
)
@pytest.mark.parametrize(("flag", "conditions"), CAUSES, ids=str)
def test_each_cause_raises_its_own_flag_and_no_other(flag, conditions, seed):
    result, _ = analyse(seed, **conditions)
    assert result.flags == ([flag] if flag else [])
    own = [note for note in result.notes if flag and WORDS[flag] in note]
    assert bool(own) == bool(flag)
    # How few packets a figure rests on is no diagnosis.
    blame = ("prefix", "seed", "relay burst was", "IQ image", *WORDS.values())
    assert not [n for n in result.notes if n not in own and any(word in n for word in blame)]


@pytest.mark.parametrize("enters", ["first hop", "second hop"])
def test_a_spur_comes_with_its_frequency_and_level(enters):
    result, _ = analyse(tones=(Tone(-5, -212_300, enters), Tone(-14, 50_000)))
    assert result.measured.spur_hz == pytest.approx(-212_300, abs=50)
    assert result.measured.spur_db == pytest.approx(-5, abs=0.5)
    assert "2 tones at -212.3 kHz (-5 dB) and +50.0 kHz (-14 dB)" in " ".join(result.notes)


@pytest.mark.parametrize(("level_db", "share"), [(-5, 0.03), (-5, 0.15), (10, 0.03)])
def test_interference_comes_with_its_share_of_the_time(level_db, share):
    result, _ = analyse(packets=200, burst_db=level_db, burst_share=share)
    assert result.measured.interference_share == pytest.approx(share, rel=0.3)


def test_interference_is_still_seen_when_it_clips_the_converter():
    result, _ = analyse(burst_db=15, rails_db=14)
    assert result.flags == ["clipping", "interference"]


@pytest.mark.parametrize(
    "conditions",
    [{"burst_db": 0, "burst_share": 0.3}, {"tones": (Tone(-5),), "cancel_tones": False}],
    ids=["interference", "tone"],
)
def test_figures_that_would_be_wrong_are_absent_with_the_reason(conditions):
    result, _ = analyse(**conditions)
    assert result.mse.h is result.measured.phase_noise is result.measured.first_hop_snr_db is None
    reasons = [note for note in result.notes if note.startswith("No ")]
    assert len(reasons) == 2
    assert all(WORDS[result.flags[0]] in note for note in reasons)


@pytest.mark.parametrize("snr_db", [3, 6])
def test_a_phase_noise_level_that_noise_could_have_made_is_absent(snr_db):
    none, strong = (
        analyse(snr_db=snr_db, phase_noise=level, pll_bandwidth_hz=0)[0] for level in (0, 2.5e-4)
    )
    assert none.measured.phase_noise is None
    assert any("least that can be measured" in note for note in none.notes)
    assert strong.measured.phase_noise == pytest.approx(4 * 2.5e-4, rel=0.4)


@pytest.mark.parametrize(("image_db", "snr_db"), [(-25, 25), (-35, 35)])
def test_an_image_in_the_relays_transmitter_is_named_with_its_level(image_db, snr_db):
    result, _ = analyse(snr_db=snr_db, relay_tx_image_db=image_db)
    (note,) = result.notes
    assert float(note.split("IQ image at ")[1].split()[0]) == pytest.approx(image_db, abs=1)
    assert result.flags == []


def test_an_image_in_the_relays_receiver_is_not_in_its_training_and_gets_no_note():
    assert analyse(snr_db=35, relay_rx_image_db=-25)[0].notes == []


def test_clipping_names_the_gain_to_lower():
    assert "relay_rx_gain_db" in " ".join(analyse(packets=4, relay_rails_db=0)[0].notes)
    assert "destination_gain_db" in " ".join(analyse(packets=4, rails_db=0)[0].notes)


def test_the_least_phase_noise_level_goes_on_rising_below_0_db():
    conditions = {"snr_db": -2, "phase_noise": 0, "paths": 1, "packets": 64}
    result, _ = analyse(**conditions)
    assert result.measured.snr_db < -3
    assert result.measured.phase_noise is None
    (note,) = (note for note in result.notes if "least that can be measured" in note)
    assert float(note.split("under ")[1].split()[0]) > 4e-4


def test_a_tone_that_hides_the_first_hops_noise_is_named_as_the_reason():
    # On these paths, as much of the tone is left in the relay's bursts as in the packets.
    result, _ = analyse(5, packets=16, snr_db=40, tones=(Tone(10, enters="second hop"),))
    (note,) = (note for note in result.notes if note.startswith("No SNR for the first hop"))
    assert "tone" in note
    assert "much weaker" not in note


def test_a_faded_second_hop_is_named_when_the_relays_bursts_are_too_weak_to_find():
    faded, _ = analyse(7123, packets=32, snr_db=6)  # these paths lose 10 dB
    assert faded.flags == ["no-relay-burst"]
    assert "too weak to find" in " ".join(faded.notes)
