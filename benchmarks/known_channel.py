"""Recordings with a known truth: the simulated air's two paths, with no radios or server."""

import numpy as np

from testbed import phy
from testbed.analysis import Analyser
from testbed.emulation.air.propagation import carry, draw_rays
from testbed.emulation.air.settings import HopSettings
from testbed.phy.channel.oscillator import Oscillator
from testbed.phy.channel.radio_path import RadioPath
from testbed.phy.channel.truth import Forward, Scene, Sent, Span, Truth
from testbed.protocol.results import PacketRows
from testbed.recordings import Metadata

RATE, SCALE, LEAD = 1e6, 0.2, 300
LINK = phy.Link.preset("radio")


def noise(rng, count, variance):
    return np.sqrt(variance / 2) * rng.standard_normal(2 * count).view(complex)


def simulate(
    packets=48,
    *,
    link=LINK,
    seed=0,
    snr_db=30.0,
    phase_noise=1e-4,
    offsets_hz=(1500.0, -2500.0),
    ppm=0.0,
    bursts=None,
    plays=1,
    draw=None,
    **hop,
):
    """Samples and metadata. `bursts` lists the packets that have one; by default all do.

    `seed` gives the paths and the payload, and the noise and phase noise too unless `draw` does.
    """
    draw = seed if draw is None else draw
    rng = np.random.default_rng(draw)
    variance = SCALE**2 * 10 ** (-snr_db / 10)
    first, second = (
        RadioPath(
            rays=draw_rays(HopSettings(**hop), 2 * seed + place),
            amplitude=1.0,
            tx_rate_hz=RATE * (1 + ppm * 1e-6 * (place == 0)),
            rx_rate_hz=RATE,
            offset_hz=offsets_hz[place],
            tx_oscillator=Oscillator(seed=0, variance=0),
            rx_oscillator=Oscillator(seed=draw, variance=phase_noise * place),
            noise=variance,
        )
        for place in range(2)
    )
    tx = phy.transmit(link, packets, seed=seed)
    relay = tx.relay.reshape(packets, -1).copy()
    if bursts is not None:
        relay[~np.isin(np.arange(packets), bursts)] = 0
    source, relay = (SCALE * np.tile(x.ravel(), plays) for x in (tx.source, relay))
    count = len(source) + 2 * LEAD

    def signal(samples, at):
        padded = np.pad(samples.astype(np.complex64), 4096)
        return lambda start, length: padded[4096 + start - at :][:length]

    heard = carry(first, signal(source, LEAD), 0, count) + noise(rng, count, variance)
    own = signal(relay, LEAD)(0, count)
    heard[own != 0] = 0
    samples = carry(second, signal(heard + own, 0), 0, count) + noise(rng, count, variance)
    scene = Scene(forward=Forward(first=first, second=second, source_start=LEAD), training=second)
    truth = Truth(
        sent=Sent(source_scale=SCALE, training_scale=SCALE), scenes=(scene,), spans=(Span(0, 0, 0),)
    )
    metadata = Metadata(
        link=link, payload_seed=seed, packets_sent=packets, sample_rate_hz=RATE, truth=truth
    )
    return samples.astype(np.complex64), metadata


def analyse(samples, metadata, receiver="joint", **changes):
    """The result and the rows, with `changes` made to the metadata."""
    analyser = Analyser(metadata.replace(**changes), receiver)
    rows = PacketRows()
    rows.extend(analyser.feed(samples))
    rows.extend(analyser.finish())
    return analyser.result(), rows
