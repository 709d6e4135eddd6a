#!/usr/bin/env python3
"""How often the 95% BER interval holds the true BER, with and without the stop rules.

Each run draws captures of 50 packets from a process whose BER is known. In brackets is the
coverage of a binomial interval, which takes every bit for an independent trial.
"""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import erfc

from testbed.campaigns.intervals import Tally, share_interval
from testbed.campaigns.progress import ber_of, target_met
from testbed.protocol.campaigns import StopRule

BITS, PACKETS = 1760, 50
RULES = {
    "20 captures": StopRule(max_captures=20),
    "errors = 100": StopRule(errors=100, max_captures=100),
    "width = 0.5": StopRule(width=0.5, max_captures=100),
    "ber_below = 1e-3": StopRule(ber_below=1e-3, max_captures=100),
}


class Process(NamedTuple):
    """A true BER, and a way to draw the error probability of each packet of one capture."""

    ber: float
    draw: Callable[[np.random.Generator], NDArray[np.float64]]


def independent(ber: float) -> Process:
    return Process(ber, lambda rng: np.full(PACKETS, ber))


def bursts(share: float) -> Process:
    """One packet in 1/share is lost to a phase slip, and the rest have no error."""
    return Process(share / 2, lambda rng: 0.5 * (rng.random(PACKETS) < share))


def fading(snr_db: float, each: str) -> Process:
    """QPSK over two hops of six Rayleigh taps, drawn anew for each packet or each capture."""
    taps = np.random.default_rng(0).standard_normal((2, 20_000, 12)).view(complex) / 12**0.5
    h, g = np.abs(np.fft.fft(taps, 64)) ** 2
    pool = 0.5 * erfc(np.sqrt(10 ** (snr_db / 10) * h * g / (1 + g) / 2)).mean(axis=1)
    count = PACKETS if each == "packet" else 1
    return Process(float(pool.mean()), lambda rng: np.resize(rng.choice(pool, count), PACKETS))


def processes() -> dict[str, Process]:
    return {
        "Independent bits, 1e-4": independent(1e-4),
        "Independent bits, 1e-7": independent(1e-7),
        "1 packet in 100 lost": bursts(1e-2),
        "1 packet in 2000 lost": bursts(5e-4),
        "Fading by packet, 30 dB": fading(30, "packet"),
        "Fading by capture, 10 dB": fading(10, "capture"),
        "Fading by capture, 30 dB": fading(30, "capture"),
        "Fading by capture, 40 dB": fading(40, "capture"),
    }


def coverage(process: Process, rule: StopRule, runs: int, seed: int = 0) -> tuple[float, float]:
    """The share of runs whose interval holds the true BER: ours, and the binomial one."""
    rng = np.random.default_rng(seed)
    ours = binomial = 0
    for _ in range(runs):
        tallies: list[Tally] = []
        while len(tallies) < rule.max_captures:
            tallies.append(Tally.of(rng.binomial(BITS, process.draw(rng)), BITS))
            enough = len(tallies) >= rule.min_captures
            if enough and target_met(rule, len(tallies), ber_of(tallies)):
                break
        ber = ber_of(tallies)
        naive = share_interval(ber.bit_errors, ber.bits)
        ours += ber.ber_low <= process.ber <= ber.ber_high
        binomial += naive.low <= process.ber <= naive.high
    return ours / runs, binomial / runs


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure the coverage of the BER intervals.")
    parser.add_argument("--runs", type=int, default=400)
    runs = parser.parse_args().runs
    print("| process |", " | ".join(RULES), "|\n" + "|---" * (len(RULES) + 1) + "|")
    for name, process in processes().items():
        cells = ("{:.1%} ({:.0%})".format(*coverage(process, r, runs)) for r in RULES.values())
        print(f"| {name} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
