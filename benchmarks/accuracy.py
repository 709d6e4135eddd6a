"""Receiver `joint` against the bound and the genie, on a channel written apart from it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks import wifi
from benchmarks.table import show
from benchmarks.two_hops import capture, gaussian, pair_ratios_db
from testbed import phy

RADIO = phy.Link.preset("radio")
FAULTS = {"fractional": True, "shifted": True, "cfo": 3.5, "relay_cfo": 3.5, "ppm": 40, "dc": 0.1}


def _estimation() -> Iterator[list[str]]:
    for phase_noise in (1e-5, 1e-4, 1e-3):
        cells = (
            pair_ratios_db(snr_db, phase_noise, 1000, seed=snr_db) for snr_db in (10, 20, 30, 40)
        )
        yield [f"{phase_noise:.0e}", *(", ".join(f"{x:+.1f}" for x in cell) for cell in cells)]


def _against_genie(link: phy.Link, batches: int, **faults: Any) -> list[str]:
    """The genie's BER, and joint's as a multiple of it, with its standard error over batches."""
    ours, genie = np.zeros((2, batches))
    for seed in range(batches):
        sent = capture(link, 500, seed, **faults)
        got = phy.receive(sent.samples, link)
        ours[seed], genie[seed] = sent.errors(got), sent.genie_errors[got.index].sum()
    ratio = ours.sum() / genie.sum()
    error = np.std(ours - ratio * genie, ddof=1) / genie.mean() / np.sqrt(batches)
    return [f"{genie.mean() / sent.bits.size:.1e}", f"{ratio:.2f} ± {error:.2f}"]


def _detection() -> Iterator[list[str]]:
    for phase_noise, snr_db in ((1e-4, 30), (1e-4, 40), (1e-3, 30), (1e-3, 40)):
        radio, paper = (
            _against_genie(link, 12, snr_db=snr_db, phase_noise=phase_noise)
            for link in (RADIO, phy.Link.preset("paper", pilots=8))
        )
        yield [f"{phase_noise:.0e}", f"{snr_db} dB", *radio, paper[1]]
    yield ["1e-04", "30 dB, with faults", *_against_genie(RADIO, 4, **FAULTS), "-"]


def _against_conventional() -> Iterator[list[str]]:
    changes: list[dict[str, Any]] = [
        {},
        {"constellation": "16qam"},
        {"constellation": "64qam"},
        {"pilots": 4},
        {"carriers": 256},
        {"data_symbols": 200},
    ]
    for change in changes:
        link = phy.Link.preset("radio", **change)
        sent = capture(link, 100)
        ratios = (
            sent.ratio(phy.receive(sent.samples, link, name)) for name in ("joint", "conventional")
        )
        yield [
            ", ".join(f"{k} = {v}" for k, v in change.items()) or "none",
            *(f"{x:.2f}" for x in ratios),
        ]


def _finding() -> Iterator[list[str]]:
    for snr_db in (5, 10, 15):
        sent = capture(RADIO, 2000, snr_db=snr_db, **FAULTS | {"fractional": False})
        yield [f"2000 packets at {snr_db} dB", str(len(phy.receive(sent.samples, RADIO).index))]
    rng, count = np.random.default_rng(0), 10**6
    others = {"noise": np.zeros(count), "a tone": 30 * np.exp(0.37j * np.arange(count))}
    if wifi.FOLDER.is_dir():
        recorded = np.concatenate([wifi.read(path) for path in sorted(wifi.FOLDER.glob("*.dat"))])
        others["Wi-Fi"] = np.resize(30 * recorded / recorded.std(), count)
    for name, other in others.items():
        stream, found = phy.Stream(RADIO), 0
        for _ in range(100):
            turn = np.exp(1j * rng.uniform(-1, 1) * np.arange(count))
            found += len(stream.push(other * turn + gaussian(rng, count)).index)
        yield [f"10⁸ samples of {name}", str(found + len(stream.finish().index))]


def _wifi() -> Iterator[list[str]]:
    for path in sorted(wifi.FOLDER.glob("*.dat")):
        errors, ours, conventional = wifi.score(path).T
        evm = (f"{np.median(x):.1f} dB" for x in (ours, conventional))
        yield [path.stem, str(len(errors)), f"{errors.sum():.0f}", *evm]


def run() -> None:
    snrs = ["10 dB", "20 dB", "30 dB", "40 dB"]
    show("Mean error / tight bound in dB: h, g, phase", ["phase noise", *snrs], _estimation())
    show(
        "BER over the genie's",
        ["phase noise", "SNR", "genie's BER", "radio", "paper"],
        _detection(),
    )
    show("The same on other links", ["change", "joint", "conventional"], _against_conventional())
    show("Packets found", ["input", "found"], _finding())
    if wifi.FOLDER.is_dir():
        show(
            "Real Wi-Fi", ["recording", "packets", "symbol errors", "EVM", "conventional"], _wifi()
        )
