"""The tracker under motion, noise bursts and a faulty relay, on an independent channel."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.impaired_channel import Conditions, capture
from benchmarks.real_air import LINK, measure
from benchmarks.two_hops import gaussian
from testbed import phy
from testbed.analysis.totals import _LEVEL_FLOOR
from testbed.phy.receivers.front_end import as_samples
from testbed.phy.receivers.joint.forms import FAST, PLAIN
from testbed.phy.receivers.joint.packet_checks import is_broken
from testbed.phy.receivers.joint.tracking import track_data
from testbed.phy.tables import take

# With a CFO of a few subcarriers, the relay's DC falls among the data.
FAULTS = {
    "dc": (Conditions(relay_dc_db=-20, cfo_hz=5e4), 1.15),
    "leak": (Conditions(relay_leak_db=-20), 1.15),
    "receive image": (Conditions(relay_rx_image_db=-25, cfo_hz=5e4), 1.2),
    "transmit image": (Conditions(relay_tx_image_db=-25), 1.2),
    "10 Hz": (Conditions(doppler_hz=10), 1.2),
    "30 Hz": (Conditions(doppler_hz=30), 1.5),
}
EVERYTHING = Conditions(
    snr_db=30, cfo_hz=5e4, relay_dc_db=-20, relay_rx_image_db=-25, doppler_hz=20, burst_db=10
)


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_costs_little(name):
    conditions, most = FAULTS[name]
    score = measure(conditions, 300, cancel_tones=False)
    assert score.missed < 0.005
    assert score.ratio < most


def test_faults_that_look_alike_with_no_cfo_do_not_unsettle_it():
    still = Conditions(cfo_hz=0, phase_noise=1e-6)
    faulty = replace(still, relay_dc_db=-10, relay_rx_image_db=-15)
    assert measure(faulty, 200, cancel_tones=False).ratio < 1.2


@pytest.mark.parametrize("level_db", [-5, 10, 40])
@pytest.mark.parametrize("at", [0, 90, 1000, 2020], ids=["preamble", "training", "data", "end"])
def test_a_noise_burst_spoils_only_the_symbols_that_it_hits(at, level_db):
    sent, rng = capture(LINK, 24, seed=1), np.random.default_rng(0)
    clean = phy.receive(sent.samples, LINK)
    start, noisy = clean.packets.start, sent.samples.copy()
    size = np.std(noisy[start[0] + LINK.data_start :][:1600]) * 10 ** (level_db / 20)
    burst = at + np.arange(300)
    noisy[start[:, None] + burst] += size * gaussian(rng, len(start), 300)
    got = track_data(
        as_samples(noisy), LINK, start, clean.packets.cfo, clean.index, clean.bursts.cfo
    )
    windows = LINK.symbol_starts[-LINK.data_symbols :, None] + LINK.cp + np.arange(LINK.carriers)
    hit = np.repeat(np.isin(windows, burst).any(axis=1), LINK.bits_per_packet // LINK.data_symbols)
    wrong, wrong_before = got.bits != sent.bits, clean.bits != sent.bits
    assert wrong[:, ~hit].sum() < 1.2 * wrong_before[:, ~hit].sum() + 10
    assert np.sum(wrong[:, hit] & (np.abs(got.llr[:, hit]) > np.log(100))) <= 0.003 * hit.sum() * 24
    assert not is_broken(got, LINK).any()


@pytest.mark.parametrize("snr_db", [3, 6])
def test_the_phase_noise_level_is_not_made_of_noise(snr_db):
    def measure(phase_noise, seeds):
        """Each capture's level, and its SNR from end to end."""
        conditions = Conditions(snr_db=snr_db, phase_noise=phase_noise / 4, pll_bandwidth_hz=0)
        for seed in seeds:
            fit = phy.receive(capture(LINK, 15, conditions, seed).samples, LINK).packets
            power = np.mean(abs(fit.channel[:, LINK.used_carriers]) ** 2)
            yield fit.phase_noise.mean(), power / fit.noise.mean()

    # Noise alone gives the rows' phases a wander of 5e-4 and 3e-4. What is left of it rises as the
    # paths fade, and must stay under the level below which a result withholds it.
    floor, snr = np.transpose(list(measure(0, range(8))))
    assert np.all(floor < _LEVEL_FLOOR / snr ** np.where(snr > 1, 2, 1))
    unfaded = np.flatnonzero(snr > 0.25)
    assert len(unfaded) >= 7
    assert floor[unfaded].mean() < {3: 1e-4, 6: 2.5e-5}[snr_db]
    level, _ = np.transpose(list(measure(3e-4, unfaded.tolist())))
    assert np.mean(level - floor[unfaded]) == pytest.approx(3e-4, rel=0.25)


@pytest.fixture(scope="module")
def troubled():
    """Eight packets that between them have every fault, then eight that have none."""
    samples = as_samples(
        np.concatenate(
            [
                capture(LINK, 8, c).samples
                for c in (replace(EVERYTHING, burst_share=0.08), Conditions())
            ]
        )
    )
    got = phy.receive(samples, LINK, cancel_tones=False)
    relay_cfo = got.bursts.cfo[got.hops.burst]
    return samples, (got.packets.start, got.packets.cfo, got.index, relay_cfo)


def test_both_forms_agree_on_every_fault(troubled):
    samples, packets = troubled
    plain, fast = (track_data(samples, LINK, *packets, form) for form in (PLAIN, FAST))
    assert plain.fit.noise == pytest.approx(fast.fit.noise, rel=0.05)
    assert plain.fit.phase_noise == pytest.approx(fast.fit.phase_noise, rel=0.05)
    for name in ("channel", "training"):
        ours, theirs = getattr(plain.fit, name), getattr(fast.fit, name)
        assert np.linalg.norm(ours - theirs) < 0.01 * np.linalg.norm(theirs)
    assert np.linalg.norm(plain.llr - fast.llr) < 0.05 * np.linalg.norm(fast.llr)


def test_a_packets_result_does_not_depend_on_its_neighbours_faults(troubled):
    samples, packets = troubled
    order = np.random.default_rng(0).permutation(len(packets[0]))
    together = track_data(samples, LINK, *(x[order] for x in packets))
    for place, row in enumerate(order):
        alone = track_data(samples, LINK, *(x[[row]] for x in packets))
        assert np.array_equal(alone.llr[0], together.llr[place])
        for name, column in vars(take(together.fit, [place])).items():
            assert np.array_equal(getattr(alone.fit, name), column), name


@pytest.mark.parametrize(("data_symbols", "doppler_hz"), [(60, 30), (200, 10)])
def test_motion_through_a_long_packet_is_not_taken_for_lost_samples(data_symbols, doppler_hz):
    link, conditions = replace(LINK, data_symbols=data_symbols), Conditions(doppler_hz=doppler_hz)
    for seed in range(4):
        sent = capture(link, 6, conditions, seed)
        assert phy.receive(sent.samples, link).index.tolist() == list(range(6))
        lost = sent.starts[2] + link.packet_samples // 4 + np.arange(LINK.symbol_samples)
        assert phy.receive(np.delete(sent.samples, lost), link).search.broken == (2,)
