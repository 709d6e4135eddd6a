import numpy as np
import pytest

from testbed import analysis, phy
from tests.analysis.scenes import simulate


def spectrum(**scene):
    samples, metadata = simulate(8, **scene)
    analyser = analysis.Analyser(metadata)
    analyser.feed(samples)
    analyser.finish()
    return analyser.result().phase_spectrum


@pytest.mark.parametrize(("snr_db", "variance"), [(35, 1e-4), (40, 1e-3)])
def test_it_has_the_level_and_the_slope_of_a_wiener_process(snr_db, variance):
    found = [spectrum(snr_db=snr_db, phase_noise=variance, seed=seed) for seed in range(4)]
    theory = variance / (2 * np.pi * np.array(found[0].frequency)) ** 2
    measured = np.mean([each.density for each in found], axis=0)
    assert np.abs(10 * np.log10(measured / theory)).max() < 1.5


def test_additive_noise_is_not_taken_for_phase_noise():
    found = spectrum(snr_db=25, phase_noise=0.0)
    assert abs(np.mean(found.density)) < 0.4 * np.mean(found.floor)


def test_a_short_packet_has_none():
    assert spectrum(link=phy.Link(data_symbols=2)) is None
