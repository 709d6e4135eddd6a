"""Resampling and shifting, against tones that can be written down at any rate."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

from testbed import recordings
from testbed.errors import InputError
from testbed.recordings import Event, Gap, Metadata

CENTRE = 2.4e9


def tones(offsets_hz, rate, count):
    time = np.arange(count) / rate
    return sum(np.exp(2j * np.pi * offset * time) for offset in offsets_hz) / 4


@pytest.mark.parametrize(
    ("rate", "off_centre"),
    [(2e6, 0), (2.048e6, 300e3), (1e6, 50e3), (0.96e6, -20e3), (20e6, -5e6), (1_234_567, 0)],
)
def test_the_links_band_comes_out_as_if_recorded_there(tmp_path, rate, off_centre):
    wanted = np.array([-400e3, 13e3, 390e3])
    neighbour = [600e3] if rate >= 2e6 else []
    x = tones(np.r_[wanted, neighbour] + off_centre, rate, int(rate * 0.004))
    metadata = Metadata(sample_rate_hz=rate, frequency_hz=CENTRE - off_centre)
    tuned = recordings.read(recordings.write(tmp_path / "x", x, metadata)).tuned(1e6, CENTRE)
    assert tuned.length == 4000
    assert tuned.metadata.sample_rate_hz == pytest.approx(1e6, rel=1e-8)
    assert tuned.metadata.frequency_hz == CENTRE
    assert_allclose(tuned.samples[50:-50], tones(wanted, 1e6, 4000)[50:-50], atol=3e-4)
    assert_allclose(np.concatenate(list(tuned.blocks(1333))), tuned.samples, atol=1e-6)
    assert tuned.warnings


def test_each_capture_is_shifted_from_its_own_frequency(pair):
    x = np.r_[tones([1e5], 1e6, 100), tones([-2e5], 1e6, 100), np.ones(100)].astype("c8")
    frequencies = [CENTRE - 1e5, CENTRE + 2e5, 5.8e9]
    captures = [{"sample_start": 100 * n, "frequency": f} for n, f in enumerate(frequencies)]
    tuned = recordings.read(pair(x, captures=captures, sample_rate=1e6)).tuned(1e6, CENTRE)
    assert_allclose(tuned.samples, np.r_[np.full(200, 0.25), np.zeros(100)], atol=1e-6)
    assert "silence" in tuned.warnings[-1]


def test_gaps_and_events_move_with_their_samples(tmp_path, noise):
    metadata = Metadata(
        sample_rate_hz=4e6,
        gaps=[Gap(sample=2000, lost=400)],
        events=[Event(kind="clipping", sample=800, count=40)],
    )
    tuned = recordings.read(recordings.write(tmp_path / "x", noise(), metadata)).tuned(1e6)
    assert tuned.metadata.gaps == (Gap(sample=500, lost=100),)
    assert tuned.metadata.events == (Event(kind="clipping", sample=200, count=10),)


def test_what_is_unknown_or_already_right_is_left_alone(tmp_path, noise):
    noise().tofile(tmp_path / "x.cf32")
    for stated in ({}, {"sample_rate_hz": "1 MHz", "frequency_hz": CENTRE - 2}):
        recording = recordings.read(tmp_path / "x.cf32", **stated)
        assert recording.tuned(1e6, CENTRE) is recording


def test_impossible_tunings_are_refused(tmp_path, noise):
    noise().tofile(tmp_path / "x.cf32")
    recording = recordings.read(tmp_path / "x.cf32", sample_rate_hz=2e6, frequency_hz="915 MHz")
    with pytest.raises(InputError, match=r"covers 915 MHz ± 1 MHz.*2\.4 GHz"):
        recording.tuned(1e6, CENTRE)
    with pytest.raises(InputError, match="units"):
        recording.tuned(1)


def test_memory_does_not_grow_with_the_file(tmp_path):
    with (tmp_path / "x.sc16").open("wb") as file:
        file.truncate(2**27)
    tracemalloc.start()
    count = sum(len(block) for block in recordings.open_recording(tmp_path / "x.sc16").blocks())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 2**25
    assert peak < 2**24
