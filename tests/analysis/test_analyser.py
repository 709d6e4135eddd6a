import json
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from testbed import phy
from testbed.analysis import Analyser
from testbed.analysis import analyser as analyser_module
from testbed.errors import InputError
from testbed.phy.receivers.joint import front_end
from testbed.protocol.results import PacketRows
from testbed.recordings import Event, Gap, Metadata
from tests.analysis.scenes import FRACTIONAL, LINK, analyse, noise, simulate, slot

PACKETS = 80


@pytest.fixture(scope="module")
def recording():
    return simulate(PACKETS, snr_db=22, ppm=30)


@pytest.fixture(scope="module")
def whole(recording):
    return analyse(*recording)


def test_bit_errors_are_those_of_the_receiver(recording, whole):
    result, rows = whole
    wrong = np.sum(phy.receive(recording[0], LINK).bits != phy.transmit(LINK, PACKETS).bits, axis=1)
    assert rows.bit_errors == wrong.tolist()
    assert result.bit_errors == wrong.sum() > 0
    assert (result.bit_errors_squared, result.bit_errors_worst) == (wrong @ wrong, wrong.max())
    assert result.ber == wrong.sum() / (PACKETS * LINK.bits_per_packet)
    assert (result.packets_sent, result.packets_found, result.flags) == (PACKETS, PACKETS, [])


def test_measurements_match_the_simulation(whole):
    measured = whole[0].measured
    assert measured.cfo_hz == pytest.approx(-1000, abs=20)
    assert measured.relay_cfo_hz == pytest.approx(-2500, abs=60)
    assert measured.clock_offset_ppm == pytest.approx(30, abs=3)
    assert measured.phase_noise == pytest.approx(1e-4, rel=0.25)
    assert measured.first_hop_snr_db == pytest.approx(22, abs=1.2)
    assert measured.second_hop_snr_db == pytest.approx(22, abs=1.2)
    assert measured.evm_db > -measured.snr_db


@pytest.mark.parametrize("chunk", [4999, 1 << 17, 150_001])
def test_chunk_sizes_and_looking_change_nothing(recording, whole, chunk):
    samples, metadata = recording
    analyser, rows = Analyser(metadata), PacketRows()
    for start in range(0, len(samples), chunk):
        rows.extend(analyser.feed(samples[start : start + chunk]))
        for model in (analyser.result(), analyser.view()):
            json.dumps(model.model_dump(), allow_nan=False)
    rows.extend(analyser.finish())
    assert (analyser.result(), rows) == whole


def test_draining_before_the_last_metadata_changes_nothing(recording, whole):
    samples, metadata = recording
    analyser = Analyser(metadata.replace(status="recording"))
    rows = analyser.feed(samples)
    analyser.drain()
    with pytest.raises(InputError, match="takes no more samples"):
        analyser.feed(samples)
    analyser.update(metadata)
    rows.extend(analyser.finish())
    assert (analyser.result(), rows) == whole


def test_leaving_out_the_estimates_of_unsampled_packets_changes_nothing(monkeypatch):
    samples, metadata = simulate(620, snr_db=22)
    metadata = metadata.replace(sample_rate_hz=250e3)  # so that blocks stay short
    estimated, estimate_hops = [], front_end.FRONT_END.estimate_hops

    def counting(link, packets, *rest):
        estimated.append(len(packets.start))
        return estimate_hops(link, packets, *rest)

    counted = replace(front_end.FRONT_END, estimate_hops=counting)
    monkeypatch.setattr(front_end, "FRONT_END", counted)
    outcomes = []
    for on_reception in (None, lambda reception: None):
        estimated.clear()
        analyser = Analyser(metadata, on_reception=on_reception)
        analyser.feed(samples)
        analyser.finish()
        outcomes.append((sum(estimated), analyser.result()))
    (some, sparing), (every, full) = outcomes
    assert (some, every) == (17 * 16, 620)
    assert sparing == full
    assert full.mse_packets == 17 * 16


def test_missed_packets_stay_in_the_figures(recording):
    samples = recording[0].copy()
    for number in (0, 40, PACKETS - 1):
        samples[slot(number)] = noise(np.random.default_rng(number), LINK.packet_samples, 1e-4)
    result, rows = analyse(samples, recording[1])
    assert (result.packets_sent, result.packets_found, result.packets_missed) == (80, 77, 3)
    assert [n for n, s in zip(rows.index, rows.status, strict=True) if s == "missed"] == [0, 40, 79]
    bits = LINK.bits_per_packet
    assert result.ber_with_missed == (result.bit_errors + 1.5 * bits) / (PACKETS * bits)


@pytest.mark.parametrize("marked", [True, False])
def test_lost_samples_cut_packets_and_add_no_errors(recording, whole, marked):
    at, lost = slot(10).start + 1500, 2 * LINK.packet_samples - 333
    samples = np.delete(recording[0], slice(at, at + lost))[1000:-1000]
    gaps = [Gap(sample=at - 1000, lost=lost)] * marked
    result, rows = analyse(samples, recording[1], truth=None, gaps=gaps)
    cut = [n for n, status in zip(rows.index, rows.status, strict=True) if status == "cut"]
    assert cut == [0, 10, 11, 12, 79]
    assert (result.packets_sent, result.packets_missed) == (PACKETS, 0)
    assert result.bit_errors <= 1.05 * whole[0].bit_errors
    assert ("gaps" in result.flags) == marked


@pytest.mark.parametrize("receiver", ["joint", "ignore"])
def test_plays_with_fresh_noise_are_new_trials(receiver):
    result, _ = analyse(*simulate(6, plays=4, phase_noise=1e-3), receiver)
    assert (result.packets_found, result.packets_repeated) == (24, 0)


@pytest.mark.parametrize("fresh_noise", [0, 5e-6])
def test_repeated_noise_is_not_a_new_trial(fresh_noise):
    once, metadata = simulate(6, snr_db=20)
    samples = np.tile(once, 4) + noise(np.random.default_rng(0), 4 * len(once), fresh_noise)
    result, _ = analyse(samples, metadata, truth=None)
    assert (result.packets_sent, result.packets_found, result.packets_repeated) == (6, 6, 18)
    assert result.bits == 6 * LINK.bits_per_packet
    assert "repeats" in result.flags


def test_a_buffer_delivered_twice_counts_once(recording):
    samples, end = recording[0], slot(30).start + 700
    samples = np.r_[samples[:end], samples[end - 16384 :]]
    result, _ = analyse(samples, recording[1], truth=None)
    assert (result.packets_sent, result.packets_found) == (PACKETS, PACKETS)
    assert result.packets_repeated == 6


def test_no_relay_burst():
    samples, metadata = simulate(20, bursts=[])
    analyser = Analyser(metadata)
    analyser.feed(samples)
    analyser.finish()
    result, view = analyser.result(), analyser.view()
    assert (result.packets_found, result.flags) == (20, ["no-relay-burst"])
    assert "cannot be told apart" in result.notes[0]
    assert result.mse.h is result.hcrlb.g is result.measured.first_hop_snr_db is None
    assert (len(view.combined_db), view.h_db, result.channels.g) == (52, [], [(1, 0)])


def test_clipping_is_flagged_at_any_level(recording):
    clipped = np.clip(recording[0].view(np.float32), -0.33, 0.33).view(np.complex64)
    share = np.mean(clipped != recording[0])
    result, _ = analyse(1e-3 * clipped, recording[1], truth=None)
    assert "clipping" in result.flags
    assert result.measured.clipped_fraction == pytest.approx(share, rel=0.05)


def test_a_signal_of_few_counts_is_not_clipped(recording):
    result, _ = analyse(np.round(40 * recording[0]) / 32768, recording[1], truth=None)
    assert (result.packets_found, result.flags) == (PACKETS, [])


def test_compression_is_flagged(recording):
    samples = recording[0] / (1 + np.abs(recording[0] / 0.3) ** 4) ** 0.25
    result, _ = analyse(samples, recording[1], truth=None)
    assert "compression" in result.flags
    assert result.mse.g is None


def test_a_wrong_seed_is_named(recording):
    result, _ = analyse(*recording, payload_seed=5, truth=None)
    assert result.mse.h is None
    assert (result.packets_found, round(result.ber, 1)) == (PACKETS, 0.5)
    assert "seed" in result.notes[-1]


@pytest.mark.parametrize("channel", [{}, FRACTIONAL | {"ppm": -40, "offsets_hz": (5e4, 4e3)}])
def test_the_genie_is_left_with_the_noise_alone(channel):
    samples, metadata = simulate(16, phase_noise=1e-3, **channel)
    receptions = []
    analyser = Analyser(metadata, "genie", on_reception=receptions.append)
    analyser.feed(samples)
    analyser.finish()
    symbols = np.concatenate([reception.symbols for reception in receptions])
    sent = LINK.modulation.map(phy.transmit(LINK, 16).bits).reshape(symbols.shape)
    true = metadata.truth.at(1000)
    h, both = (abs(taps.response(64)[LINK.data_carriers]) ** 2 for taps in (true.h, true.combined))
    expected = true.relay_noise / h + true.noise / both
    assert np.mean(np.abs(symbols - sent) ** 2 / expected) == pytest.approx(1, abs=0.15)
    assert analyser.result().mse.h is None


def test_refusals(recording):
    with pytest.raises(InputError, match="needs the true channel"):
        Analyser(Metadata(link=LINK), "genie")
    with pytest.raises(InputError, match="must be one of joint"):
        Analyser(recording[1], "best")
    with pytest.raises(InputError, match="--link"):
        Analyser(Metadata())
    with pytest.raises(InputError, match="sample 2 is NaN"):
        analyse([0, 0, np.nan], recording[1])


def test_memory_stays_flat(monkeypatch):
    monkeypatch.setattr(analyser_module, "BLOCK_SAMPLES", 1 << 12)  # they grow to 1 << 15
    analyser, rng, held = Analyser(Metadata(link=LINK)), np.random.default_rng(0), []
    tracemalloc.start()
    for first in range(0, 600, 20):
        tx = phy.transmit(LINK, 20, first=first)
        analyser.feed(tx.source + tx.relay + noise(rng, len(tx.source), 1e-3))
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    # One packet's samples alone take 18 kB.
    assert max(held[20:]) - max(held[:10]) < 400 * 1000


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"carriers": 32, "cp": 16, "data_symbols": 1, "constellation": "bpsk"},
        {"carriers": 256, "cp": 32, "data_symbols": 2, "constellation": "64qam"},
    ],
)
def test_the_waveform_itself_with_no_noise_at_all(settings):
    link = phy.Link.preset("radio", **settings)
    tx = phy.transmit(link, 5)
    result, _ = analyse(tx.source + tx.relay, Metadata(link=link, packets_sent=5))
    assert (result.packets_found, result.bit_errors, result.flags) == (5, 0, [])
    assert result.measured.evm_db < -40


def test_a_wrong_seed_withholds_what_is_measured_against_the_payload(recording):
    result, _ = analyse(*recording, truth=None, payload_seed=99)
    assert result.measured.first_hop_snr_db is result.measured.evm_db is result.channels is None
    assert result.measured.second_hop_snr_db > 15


def test_the_crest_of_a_noiseless_preamble_is_not_clipping():
    tx = phy.transmit(LINK, 12, seed=5)
    result, _ = analyse(tx.source + tx.relay, Metadata(link=LINK, payload_seed=5))
    assert result.measured.clipped_fraction == 0


def test_clipping_on_one_rail_is_flagged(recording):
    samples = np.minimum(recording[0].real + 0.6, 0.75) + 1j * recording[0].imag
    assert "clipping" in analyse(samples, recording[1])[0].flags


def test_counts_that_the_recording_contradicts_are_noted():
    samples, metadata = simulate(6, plays=2)
    assert not any(
        "reach" in note or "heard" in note for note in analyse(samples, metadata)[0].notes
    )
    assert "reach 5" in " ".join(analyse(samples, metadata, packets_sent=4)[0].notes)
    for number in range(6, 12):
        samples[slot(number)][: LINK.silence_start] = 0
    assert "heard 12 times" in " ".join(analyse(samples, metadata)[0].notes)


def test_a_senders_faults_are_flagged_with_its_role():
    samples, metadata = simulate(4)
    faults = {"late": "relay", "underflow": "source", "overflow": "relay"}
    events = tuple(Event(kind=kind, role=role) for kind, role in faults.items())
    result, _ = analyse(samples, metadata.replace(events=events))
    assert result.flags == ["late", "underflow", "gaps"]
    for words in ("relay missed a timed", "source ran out of samples", "relay lost samples"):
        assert words in " ".join(result.notes)
    assert "stream_delay_s" not in " ".join(result.notes)
    paused = metadata.replace(events=(Event(kind="underflow", role="relay"),), relay_mode="stream")
    assert "raise stream_delay_s" in " ".join(analyse(samples, paused)[0].notes)
