"""The receiver on what the air makes, with all that radios do at once."""

import numpy as np
import pytest

from testbed import phy
from tests.emulation.air.genie import trial

LINK = phy.Link.preset("radio")
PACKETS = 10
EVERYTHING = {
    "first_hop": {"delays": [-1.3, 0.4, 1.7, 2.6], "powers_db": [-15, 0, -3, -6], "drift_hz": 1},
    "second_hop": {"delays": [0.25, 1.5, 3.1], "powers_db": [0, -3, -8]},
    "source": {"ppm": 18, "phase_noise": 1e-5},
    "relay": {"ppm": 3, "phase_noise": 2e-5, "pll_bandwidth_hz": 2e3},
    "destination": {"ppm": -22, "dc_dbfs": -30, "iq_gain_db": 0.5, "iq_phase_deg": 3},
}


def test_the_receiver_stays_near_a_genie_that_has_the_airs_truth():
    errors = genie_errors = 0
    for seed in range(6):
        received, truth, own, genie = trial(EVERYTHING, seed, LINK, PACKETS)
        seen, spacing_hz = truth.at(5000), 1e6 / LINK.carriers
        assert len(own) == PACKETS - 2
        assert np.median(received.packets.cfo) * spacing_hz == pytest.approx(seen.cfo_hz, abs=100)
        relay_cfo_hz = np.median(received.bursts.cfo) * spacing_hz
        assert relay_cfo_hz == pytest.approx(seen.relay_cfo_hz, abs=200)
        assert np.median(received.packets.clock_offset_ppm) == pytest.approx(40, abs=4)
        errors, genie_errors = errors + own.sum(), genie_errors + genie.sum()
    assert genie_errors > 100
    assert errors < 1.35 * genie_errors
