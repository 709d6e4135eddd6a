"""Short captures that go through the front end together."""

import numpy as np

from testbed import phy
from testbed.phy.receivers import registry
from testbed.phy.receivers._apart import first_packets

LINK = phy.Link(data_symbols=4)


def capture(rng, source=30.0, relay=30.0, before=100, after=100, first=0):
    sent = phy.transmit(LINK, 1, int(rng.integers(99)), first=first)
    streams = (np.pad(x, (before, after)) for x in (source * sent.source, relay * sent.relay))
    return phy.Channel.draw(phy.Model(), rng).carry(*streams, LINK.carriers, rng).samples


def test_each_capture_gives_what_it_gives_alone():
    rng = np.random.default_rng(0)
    kinds = [{}, {"relay": 0}, {"source": 0}, {"before": 0}, {"first": 3}, {"source": 3}, {}]
    captures = [capture(rng, **kind) for kind in 2 * kinds] + [capture(rng)[:-300]]
    together = first_packets(captures, LINK, registry.find("paper"))
    assert [bool(found) for found in together[:5]] == [True, True, False, True, False]
    for samples, found in zip(captures, together, strict=True):
        shown = []
        alone = phy.Stream(LINK, on_packet=shown.append).finish(samples)
        assert (found is not None) == (0 in alone.index)
        if found:
            assert np.array_equal(found.bits, alone.bits[0])
            np.testing.assert_equal(vars(found.packet), vars(shown[0]))
