"""A direct link's MSE over the one-hop bound, and how often its interval holds the truth."""

from collections.abc import Iterator

import numpy as np

from benchmarks.known_channel import LEAD, LINK, RATE, SCALE, analyse, noise
from benchmarks.table import show
from testbed import phy
from testbed.emulation.air.propagation import carry, draw_rays
from testbed.emulation.air.settings import HopSettings
from testbed.phy.channel.oscillator import Oscillator
from testbed.phy.channel.radio_path import RadioPath, Ray
from testbed.phy.channel.truth import Forward, Scene, Sent, Span, Truth
from testbed.recordings import Metadata

PARTS = ("combined", "phase")
CAPTURES, PACKETS = 16, 128
LEVELS = ((7, 1e-4), (10, 1e-4), (20, 1e-4), (30, 1e-4), (40, 1e-4), (40, 1e-3))


def simulate(packets=48, *, link=LINK, seed=0, snr_db=30.0, phase_noise=1e-4, draw=None, **hop):
    """Samples and metadata of one hop. By default it has four paths, which fall between samples.

    `seed` gives the paths and the payload, and the noise and phase noise too unless `draw` does.
    """
    draw = seed if draw is None else draw
    delays = tuple(np.sort(np.random.default_rng(seed).uniform(0, 3, 4)))
    hop = hop or {"delays": delays, "powers_db": (0.0, -3.0, -6.0, -9.0)}
    still = Oscillator(seed=0, variance=0)
    wire = RadioPath(
        rays=(Ray(0, 1, 0),),
        amplitude=1.0,
        tx_rate_hz=RATE,
        rx_rate_hz=RATE,
        offset_hz=0,
        tx_oscillator=still,
        rx_oscillator=still,
        noise=0,
    )
    path = wire.model_copy(
        update={
            "rays": draw_rays(HopSettings(**hop), seed),
            "offset_hz": 1500.0,
            "rx_oscillator": Oscillator(seed=draw, variance=phase_noise),
            "noise": SCALE**2 * 10 ** (-snr_db / 10),
        }
    )
    sent = np.pad(SCALE * phy.transmit(link, packets, seed=seed).source, 4096)
    count = packets * link.packet_samples + 2 * LEAD
    samples = carry(path, lambda start, length: sent[4096 + start - LEAD :][:length], 0, count)
    samples = samples + noise(np.random.default_rng(draw), count, path.noise)
    scene = Scene(forward=Forward(first=wire, second=path, source_start=LEAD))
    metadata = Metadata(
        link=link,
        payload_seed=seed,
        packets_sent=packets,
        sample_rate_hz=RATE,
        relay_mode="direct",
        truth=Truth(sent=Sent(source_scale=SCALE), scenes=(scene,), spans=(Span(0, 0, 0),)),
    )
    return samples.astype(np.complex64), metadata


def parts(errors) -> np.ndarray:
    return np.array([getattr(errors, part) for part in PARTS], float)


def scored_both_ways(packets, **settings):
    """One capture's results, with the truth and without."""
    samples, metadata = simulate(packets, **settings)
    return [analyse(samples, metadata, truth=truth)[0] for truth in (metadata.truth, None)]


def mean_ratios_db(pairs) -> np.ndarray:
    """The mean over captures of MSE / bound, [with and without the truth, `PARTS`]."""
    ratios = [[10 ** (parts(r.mse_over_hcrlb_db) / 10) for r in pair] for pair in pairs]
    return 10 * np.log10(np.nanmean(ratios, axis=0))


def _against_the_bound() -> Iterator[list[str]]:
    for place, (snr_db, phase_noise) in enumerate(LEVELS):
        pairs = [
            scored_both_ways(PACKETS, seed=seed, snr_db=snr_db, phase_noise=phase_noise)
            for seed in range(CAPTURES * place, CAPTURES * (place + 1))
        ]
        cells = (", ".join(f"{x:+.1f}" for x in row) for row in mean_ratios_db(pairs))
        taps = np.mean([pair[0].hcrlb_taps.combined for pair in pairs])
        yield [f"{snr_db} dB", f"{phase_noise:.0e}", *cells, f"{taps:.1f}"]


def _coverages(channels=4, draws=50) -> Iterator[list[str]]:
    """Each channel meets many draws of the noise, and its true MSE is the mean over all of them."""
    for packets, snr_db in ((32, 12), (32, 25)):
        inside = []
        for seed in range(channels):
            pairs = [
                scored_both_ways(packets, seed=seed, draw=seed * draws + n, snr_db=snr_db)
                for n in range(draws)
            ]
            true = np.mean([parts(pair[0].mse) for pair in pairs], axis=0)
            inside += [
                [(parts(r.mse_low) <= true) & (true <= parts(r.mse_high)) for r in pair]
                for pair in pairs
            ]
        cells = (", ".join(f"{share:.0%}" for share in row) for row in np.mean(inside, axis=0))
        yield [str(packets), f"{snr_db} dB", str(len(inside)), *cells]


def run() -> None:
    show(
        "A direct link's MSE over its bound in dB: combined, phase",
        ["SNR", "phase noise", "truth", "data-aided", "taps"],
        _against_the_bound(),
    )
    show(
        "95% intervals that hold the true MSE: combined, phase",
        ["packets", "SNR", "captures", "truth", "data-aided"],
        _coverages(),
    )
