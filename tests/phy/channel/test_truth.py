"""The stored form of the truth. tests/emulation holds it against the air's samples."""

import numpy as np
import pytest
from pydantic import ValidationError

from testbed.phy.channel.radio_path import pulse
from testbed.phy.channel.truth import Truth


def path(rays, amplitude, offset_hz, noise):
    quiet = {"seed": 0, "variance": 0}
    rates = {"tx_rate_hz": 1e6, "rx_rate_hz": 1e6, "tx_oscillator": quiet, "rx_oscillator": quiet}
    return rates | {"rays": rays, "amplitude": amplitude, "offset_hz": offset_hz, "noise": noise}


FIRST = path([[0, 1, 0, 0], [2, 0, 0.5, 0]], 2.0, 1e4, 1e-3)
SECOND = path([[0, 0.6, 0, 0], [1, 0.8, 0, 0]], 3.0, -4e3, 2e-3)
STORED = {
    "version": 1,
    "sent": {"source_scale": 0.25, "training_scale": 0.5},
    "scenes": [
        {"training": SECOND | {"amplitude": 6.0}},
        {"forward": {"first": FIRST, "second": SECOND, "gain": [1.5, 0], "source_start": 100}},
    ],
    "spans": [[0, 0, 0, 0], [1000, 5000, 1, 40]],
}


def test_a_stored_truth_gives_the_figures_worked_out_by_hand():
    truth = Truth.model_validate(STORED)
    seen, turn = truth.at(1010), np.exp(-2j * np.pi * np.arange(64) / 64)
    assert seen.g.response(64) == pytest.approx(3 * (0.6 + 0.8 * turn))
    assert seen.h.response(64) == pytest.approx(0.75 * (1 + 0.5j * turn**2))
    shifted = 3 * (0.6 + 0.8 * turn * np.exp(-2j * np.pi * 0.01))
    assert seen.combined.response(64) == pytest.approx(seen.h.response(64) * shifted)
    assert (seen.noise, seen.relay_noise) == pytest.approx((2e-3, 1e-3 * 1.5**2))
    assert (seen.cfo_hz, seen.relay_cfo_hz, seen.source_index) == (6e3, -4e3, 5010 - 40 - 100)
    assert np.diff(truth.phase(1010, 5)) == pytest.approx(2 * np.pi * 6e-3)
    assert np.diff(truth.relay_phase(10, 5)) == pytest.approx(-2 * np.pi * 4e-3)


def test_many_positions_at_once_give_what_each_gives_alone():
    moving = FIRST | {"rays": [[0.3, 1, 0, 40]], "tx_rate_hz": 1.0001e6}
    scene = {"forward": {"first": moving, "second": SECOND}}
    spans = [[0, 0, 0, 0], [1000, 5000, 1, 40], [9000, 20_000, 1, 70], [30_000, 50_000, 0, 0]]
    truth = Truth.model_validate(STORED | {"scenes": [STORED["scenes"][0], scene], "spans": spans})
    places = [10, 1010, 8000, 9000, 25_000, 31_000]
    snapshots = truth.along(places, places)
    assert snapshots[0] is snapshots[-1] is None
    for place, together in zip(places[1:-1], snapshots[1:-1], strict=True):
        assert together.source_index == truth.at(place).source_index
        assert together.combined.values == pytest.approx(truth.at(place).combined.values)


def test_there_is_no_channel_where_the_source_was_not_heard():
    truth = Truth.model_validate(STORED)
    assert truth.at(999) is truth.phase(999, 4) is truth.relay_phase(1000, 4) is None
    assert Truth().at(0) is None


@pytest.mark.parametrize("change", [{"version": 2}, {"spans": [[0, 0, 2, 0]]}])
def test_a_truth_that_cannot_be_understood_is_refused(change):
    with pytest.raises(ValidationError):
        Truth.model_validate(STORED | change)


def test_the_pulse_never_changes():
    assert pulse(np.arange(-9.0, 10)) == pytest.approx(np.eye(19)[9], abs=1e-15)
    assert pulse(np.array([0.5, 3.5])) == pytest.approx([0.630427, -0.054946], abs=1e-6)
