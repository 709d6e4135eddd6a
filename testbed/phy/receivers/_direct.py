"""The estimate of one hop from the source's training alone, in the form of a two-hop one."""

from dataclasses import replace

import numpy as np

from testbed.phy.arrays import IntArray
from testbed.phy.receivers.front_end import FrontEnd
from testbed.phy.receivers.reception import Fit, Hops
from testbed.phy.theory.metrics import carrier_power
from testbed.phy.waveform.link import Link


def estimate_one_hop(front_end: FrontEnd, link: Link, packets: Fit, numbers: IntArray) -> Hops:
    """A row for each packet, with the whole channel in h, a g of 1 and no burst.

    The two-hop estimator does the work, on the noiseless burst that a wire would deliver. Only the
    product of h and a one-tap g reaches the source's training, so that is the one-hop estimate.
    """
    size = np.sqrt(carrier_power(packets.channel, len(link.used_carriers)))[:, None]
    wire = replace(
        packets,
        channel=size * (link.relay_training != 0).astype(complex),
        training=size * np.fft.ifft(link.relay_training, norm="ortho"),
    )
    no_burst = np.full(len(numbers), -1)
    hops = front_end.estimate_hops(replace(link, g_taps=1), packets, wire, numbers, no_burst)
    g = np.zeros_like(hops.g)
    g[:, 0] = 1
    return replace(hops, h=hops.h * hops.g[:, :1], g=g, relay_noise=np.zeros(len(numbers)))
