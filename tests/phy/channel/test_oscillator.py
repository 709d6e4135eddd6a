import numpy as np
import pytest

from testbed.phy.channel.oscillator import Oscillator


def test_the_track_never_changes():
    """Stored recordings are scored against these numbers."""
    free, held = Oscillator(seed=7, variance=1e-4), Oscillator(seed=7, variance=1e-4, corner=1e-3)
    places = np.array([-5, 1, 4096, 10**10])
    assert free.at(places) == pytest.approx(
        [0.00061371, 0.01082249, -0.60697221, -740.88642179], abs=1e-7
    )
    assert held.at(places) == pytest.approx(
        [-0.00589077, 0.01531225, -0.08660836, -0.05222546], abs=1e-7
    )


@pytest.mark.parametrize("corner", [0.0, 1e-3])
def test_any_piece_equals_the_same_piece_of_the_whole(corner):
    oscillator = Oscillator(seed=1, variance=1e-3, corner=corner)
    start = 4096**2 - 9000
    whole = oscillator.phase(start, 20_000)
    for skip, count in [(0, 1), (8999, 2), (4000, 9000)]:
        assert np.array_equal(oscillator.phase(start + skip, count), whole[skip : skip + count])
    places = np.r_[15_000:15_010, 3:9]
    assert np.array_equal(oscillator.at(start + places), whole[places])


@pytest.mark.parametrize("corner", [0.0, 1e-5, 1e-2])
def test_innovations_are_white_and_gaussian_across_every_seam(corner):
    phase = Oscillator(seed=2, variance=4e-4, corner=corner).phase(4096**2 - 100_000, 400_000)
    steps = (phase[1:] - np.exp(-2 * np.pi * corner) * phase[:-1]) / 0.02
    assert np.var(steps) == pytest.approx(1, abs=0.01)
    assert np.mean(steps**4) == pytest.approx(3, abs=0.08)
    assert np.abs(steps).max() < 5.5
    for lag in (1, 2, 2048, 4096):
        assert abs(np.mean(steps[lag:] * steps[:-lag])) < 0.007


@pytest.mark.parametrize("corner", [0.0, 2e-5])
def test_long_lags_follow_the_law(corner):
    phase = Oscillator(seed=3, variance=1.0, corner=corner).phase(0, 3_000_000)
    for lag in (1000, 6000):
        rho = np.exp(-2 * np.pi * corner)
        expected = 2 * (1 - rho**lag) / (1 - rho**2) if corner else lag
        assert np.mean((phase[lag:] - phase[:-lag]) ** 2) == pytest.approx(expected, rel=0.17)
