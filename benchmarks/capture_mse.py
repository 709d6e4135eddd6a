"""MSE over the bound as a capture's result shows it, and how often its interval holds the truth."""

from collections.abc import Iterator

import numpy as np

from benchmarks.impaired_channel import RATE_HZ, Conditions, capture
from benchmarks.known_channel import LINK, analyse, simulate
from benchmarks.table import show
from testbed.recordings import Metadata

PARTS = ("h", "g", "phase")
CAPTURES, PACKETS = 16, 128
LEVELS = ((7, 1e-4), (10, 1e-4), (15, 1e-4), (20, 1e-4), (30, 1e-4), (40, 1e-4), (40, 1e-3))


def _parts(errors) -> np.ndarray:
    return np.array([getattr(errors, part) for part in PARTS], float)


def _four_paths(seed: int) -> dict:
    delays = np.sort(np.random.default_rng(seed).uniform(0, 3, 4))
    return {"delays": tuple(delays), "powers_db": (0.0, -3.0, -6.0, -9.0)}


def with_truth(snr_db, phase_noise, seed, packets=PACKETS):
    """The result of a capture over four paths a hop, which fall between samples."""
    settings = {"snr_db": snr_db, "phase_noise": phase_noise, **_four_paths(seed)}
    return analyse(*simulate(packets, seed=seed, **settings))[0]


def _as_on_radios(snr_db, phase_noise, seed):
    """The same with no truth, on the channel that shares no code with the product."""
    conditions = Conditions(snr_db=snr_db, phase_noise=phase_noise / 4)
    metadata = Metadata(link=LINK, payload_seed=seed, packets_sent=PACKETS, sample_rate_hz=RATE_HZ)
    return analyse(capture(LINK, PACKETS, conditions, seed).samples, metadata)[0]


def mean_ratios_db(results) -> np.ndarray:
    """The mean over captures of MSE / bound, for each of `PARTS`. Some may have no figure."""
    ratios = [10 ** (_parts(result.mse_over_hcrlb_db) / 10) for result in results]
    return 10 * np.log10(np.nanmean(ratios, axis=0))


def _against_the_bound() -> Iterator[list[str]]:
    for place, (snr_db, phase_noise) in enumerate(LEVELS):
        cells = [f"{snr_db} dB", f"{phase_noise:.0e}"]
        for score in (with_truth, _as_on_radios):
            results = [score(snr_db, phase_noise, CAPTURES * place + n) for n in range(CAPTURES)]
            cells.append(", ".join(f"{x:+.1f}" for x in mean_ratios_db(results)))
        taps = np.mean([(r.hcrlb_taps.h, r.hcrlb_taps.g) for r in results], axis=0)
        yield [*cells, f"{taps[0]:.1f}, {taps[1]:.1f}"]


def coverage(packets: int, channels: int, draws: int, **settings) -> np.ndarray:
    """The share of intervals that hold the true MSE, [with and without the truth, `PARTS`].

    Each channel meets many draws of the noise, and its true MSE is the mean over all of them.
    """
    inside = []
    for seed in range(channels):
        results = []
        for draw in range(seed * draws, (seed + 1) * draws):
            samples, metadata = simulate(
                packets, seed=seed, draw=draw, **_four_paths(seed), **settings
            )
            results.append([analyse(samples, metadata, truth=t)[0] for t in (metadata.truth, None)])
        true = np.mean([_parts(pair[0].mse) for pair in results], axis=0)
        inside += [
            [(_parts(r.mse_low) <= true) & (true <= _parts(r.mse_high)) for r in pair]
            for pair in results
        ]
    return np.mean(inside, axis=0)


def _coverages() -> Iterator[list[str]]:
    for packets, snr_db, draws in ((8, 25, 100), (32, 12, 60), (32, 25, 60), (128, 25, 40)):
        shares = coverage(packets, 4, draws, snr_db=snr_db)
        cells = (", ".join(f"{share:.0%}" for share in row) for row in shares)
        yield [str(packets), f"{snr_db} dB", str(4 * draws), *cells]


def _phase_noise_levels() -> Iterator[list[str]]:
    for snr_db in (7, 10, 15, 25, 40):
        cells = []
        for phase_noise in (1e-4, 1e-3):
            results = (with_truth(snr_db, phase_noise, 1000 + n) for n in range(CAPTURES))
            levels = np.array([result.measured.phase_noise for result in results], float)
            error = np.nanmean(levels) / phase_noise - 1
            cells.append(f"{error:+.0%} ({np.isfinite(levels).sum()})")
        yield [f"{snr_db} dB", *cells]


def run() -> None:
    show(
        "A capture's MSE over its bound in dB: h, g, phase",
        ["each hop", "phase noise", "truth", "data-aided", "taps of h, g"],
        _against_the_bound(),
    )
    show(
        "95% intervals that hold the true MSE: h, g, phase",
        ["packets", "each hop", "captures", "truth", "data-aided"],
        _coverages(),
    )
    show(
        "The mean error of the phase-noise level, and the captures that gave one",
        ["each hop", "at 1e-4", "at 1e-3"],
        _phase_noise_levels(),
    )
