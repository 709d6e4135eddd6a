"""The resamplers against tones, whose samples are known at any rate."""

import numpy as np
import pytest

from testbed.radios.soapy._resampling import REACH, Decimator, Interpolator

CUTS = [0, 1, 5, 700, 701, 2000]


def tone(cycles_a_sample, times):
    return (0.5 * np.exp(2j * np.pi * cycles_a_sample * np.asarray(times))).astype(np.complex64)


def decimate(samples, factor, first_tick):
    decimator = Decimator(factor, first_tick, 127 / 128)
    start = decimator.time
    pieces = zip(*map(decimator.feed, np.split(samples, CUTS)), strict=True)
    return start, *map(np.concatenate, pieces)


@pytest.mark.parametrize("factor", [2, 3, 20])
def test_decimation_keeps_the_band_and_its_timing_and_stops_the_rest(factor):
    ticks = 1001 + np.arange(6000)
    for cycles in (0.0, 0.2, -0.45):
        start, out, _ = decimate(tone(cycles, ticks / factor), factor, ticks[0])
        assert len(out) >= 6000 // factor - 2 * REACH - 1
        assert np.abs(out - tone(cycles, start + np.arange(len(out)))).max() < 0.5 * 1.2e-3
    for cycles in (0.55, -0.9):
        out = decimate(tone(cycles, ticks / factor), factor, ticks[0])[1]
        assert np.abs(out).max() < 0.5 * 10 ** (-70 / 20)


def test_a_clipped_sample_is_marked_where_it_was():
    samples = np.zeros(3000, np.complex64)
    samples[1501] = 127j / 128
    start, out, clipped = decimate(samples, 3, 0)
    assert np.abs(out).max() < 0.5
    assert list(start + np.flatnonzero(clipped)) == [500]


@pytest.mark.parametrize("factor", [2, 3, 20])
def test_interpolation_gives_the_tone_between_its_samples_and_no_image(factor):
    pieces = np.split(tone(0.45, np.arange(3000)), CUTS)
    out = np.concatenate(list(map(Interpolator(factor).feed, pieces)))
    assert len(out) == 3000 * factor
    wanted = tone(0.45, np.arange(len(out)) / factor - REACH)
    assert np.abs(out - wanted)[2 * REACH * factor :].max() < 0.5 * 1.2e-3
