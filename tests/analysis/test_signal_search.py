"""Another tool's recording, whose signal is off centre or whose rate is not what was assumed."""

import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.signal import resample

from testbed import analysis, phy, recordings
from testbed.analysis.replaying import open_for_replay
from testbed.errors import InputError

LINK = analysis.LinkFile(link=phy.Link(constellation="16qam"), packets=5, sample_rate_hz=1e6)
SENT = phy.transmit(LINK.link, packets=5, seed=0)


def heard(rate_hz, offset_hz=0.0, relayed=True):
    """By way of the FFT, which shares nothing with the reader's resampler."""
    y = np.zeros(12_500, complex)
    y[400 : 400 + len(SENT.source)] = SENT.source + relayed * SENT.relay
    y = resample(y, round(len(y) * rate_hz / 1e6))
    return 0.1 * y * np.exp(2j * np.pi * offset_hz / rate_hz * np.arange(len(y)))


@pytest.fixture
def save(tmp_path):
    def with_noise(y, rms=1e-3):
        noise = np.random.default_rng(0).normal(0, rms, (len(y), 2)).view(complex).ravel()
        (y + noise).astype("<c8").tofile(tmp_path / "x.cf32")
        return tmp_path / "x.cf32"

    return with_noise


def replayed(path, **options):
    result = analysis.replay(path, link=LINK, **options).result
    assert (result.packets_found, result.bit_errors) == (5, 0)
    assert result.measured.evm_db < -30
    return result, " ".join(result.notes)


@pytest.mark.parametrize(
    ("rate_hz", "offset_hz", "said"),
    [
        (2e6, 120e3, "120 kHz above"),
        (2.4e6, -610e3, "610 kHz below"),
        (8e6, 3.1e6, "3.1 MHz above"),
    ],
)
def test_an_off_centre_signal_is_found_and_reported(save, rate_hz, offset_hz, said):
    _, notes = replayed(save(heard(rate_hz, offset_hz)), sample_rate_hz=rate_hz)
    assert f"found {said} the centre" in notes


def test_a_cfo_that_loses_nothing_is_measured_and_not_moved(save):
    result, notes = replayed(save(heard(2e6, 20e3)), sample_rate_hz=2e6)
    assert result.measured.cfo_hz == pytest.approx(20e3, abs=20)
    assert "moved" not in notes


def test_the_second_hop_is_found_late_and_beside_a_louder_first_hop_and_dc(save):
    y = np.pad(3 * heard(8e6, -2e6, relayed=False) + heard(8e6, 2e6), (400_000, 0)) + 0.3
    _, notes = replayed(save(y), sample_rate_hz=8e6)
    assert "2 MHz above" in notes


def advice(path, link=LINK, **options):
    return " ".join(open_for_replay(path, link, **options)[0].warnings)


@pytest.mark.parametrize("rate_hz", [1.024e6, 2.048e6, 2.5e6, 10e6])
def test_the_rate_that_the_signal_suggests(save, rate_hz):
    said = advice(save(heard(rate_hz, 70e3) + 0.05, rms=0.03))
    assert "the link's 1 MHz was assumed" in said
    assert float(re.search(r'--sample-rate "(.*?) MHz"', said)[1]) * 1e6 == rate_hz


def test_other_advice(save):
    noise = advice(save(np.zeros(50_000)))
    assert "was assumed" in noise
    assert "suggests" not in noise
    path = save(heard(4e6, 1e6))
    assert '--sample-rate "4 MHz"' in advice(path, sample_rate_hz=3e6)
    assert "--swap-iq" in advice(path, sample_rate_hz=4e6, swap_iq=True)
    assert 'sample_rate_hz = "1 MHz"' in advice(path, analysis.LinkFile(), sample_rate_hz=4e6)
    assert "4 times the link's rate" in advice(path, analysis.LinkFile())


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_an_export_replays_by_itself(save, tmp_path, suffix):
    path, out = save(heard(2e6, 300e3)), tmp_path / f"out{suffix}"
    first = analysis.export(path, out, link=LINK, sample_rate_hz=2e6)
    again = analysis.replay(out).result
    assert (again.packets_found, again.bit_errors, again.sample_rate_hz) == (5, 0, 1e6)
    assert again.measured.evm_db == first.measured.evm_db
    if suffix == ".npz":
        assert_array_equal(recordings.read(out).samples, np.load(out)["samples"])
        analysis.export(path, out, link=LINK, sample_rate_hz=2e6, samples=False)
        with pytest.raises(InputError, match="exported without samples"):
            recordings.read(out)


def test_thousands_of_gaps_cost_few_calls_of_the_receiver(tmp_path):
    y = heard(1e6)
    gaps = [recordings.Gap(sample=len(y) + 10 * n, reason="overflow") for n in range(5000)]
    metadata = recordings.Metadata(link=LINK.link, gaps=gaps)
    path = recordings.write(tmp_path / "x", np.r_[y, np.full(50_000, 1e-3), y], metadata)
    calls = []
    result = analysis.replay(path, on_reception=calls.append).result
    assert len(calls) < 10
    starts = np.concatenate([call.packets.start for call in calls])
    assert_array_equal(starts[5:] - starts[:5], len(y) + 50_000)
    assert result.bit_errors == 0
    assert "5,000 places" in " ".join(result.notes)
