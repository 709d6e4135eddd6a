"""The air remembers all that a relay may yet forward."""

import numpy as np

from testbed.agent.job import usual_block_samples
from testbed.emulation.air.history import SampleHistory
from testbed.protocol.agent_plan import MAX_CYCLE_SAMPLES


def test_the_start_of_the_longest_store_is_still_known_when_it_is_played():
    history, size = SampleHistory(), usual_block_samples(20e6)
    # A store takes a little more than it plays, in whole blocks, and a driver may read one ahead.
    for number in range(MAX_CYCLE_SAMPLES // size + 2):
        history.append(number * size, np.full(size, number + 1, np.complex64), None)
    assert history.read(0, 4).tolist() == [1] * 4
