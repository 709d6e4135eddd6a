"""How often the intervals of paired comparisons hold the truth: python scripts/paired_coverage.py

Each process draws two receivers' errors on the same trials. Its true ratio or gain comes from a
million trials, or 200,000 for the gain.
"""

import sys

import numpy as np
from scipy.special import erfc

from testbed.campaigns._paired import GROUPS, ratio_interval, snr_gain

BITS = 1760
TRIALS = (10, 30, 200, 1000)
SNRS_DB = np.arange(5.0, 36, 5)


def fades(rng, trials):
    """The power gain of two Rayleigh hops in a row, with three independent paths each."""
    return rng.gamma(3, 1 / 3, (2, trials)).prod(axis=0)


def nested(rng, snr, loss_db, bits=BITS):
    """QPSK errors of a receiver that loses `loss_db`, and of one that loses nothing.

    Both meet the same noise, so most errors are shared. A fifth of the better one's are its own.
    """
    worse, better = (erfc(np.sqrt(snr / 2 / 10 ** (x / 10))) / 2 for x in (loss_db, 0))
    shared = rng.binomial(bits, 0.8 * better)
    return [shared + rng.binomial(bits, ber - 0.8 * better) for ber in (worse, better)]


def steady(snr_db, loss_db):
    return lambda rng, n: nested(rng, np.full(n, 10 ** (snr_db / 10)), loss_db)


def fading(snr_db, loss_db, bits=BITS):
    return lambda rng, n: nested(rng, fades(rng, n) * 10 ** (snr_db / 10), loss_db, bits)


def slips(share, least=0):
    """One receiver alone gets from `least` to half of a packet's bits wrong, now and then."""

    def draw(rng, n):
        ours, theirs = steady(9, 0)(rng, n)
        return ours + (rng.random(n) < share) * rng.integers(least, BITS // 2, size=n), theirs

    return draw


def squared_errors(terms, excess):
    """Errors of so many degrees of freedom under fading, to which one receiver adds its own."""

    def draw(rng, n):
        common, own = rng.standard_normal((2, n, terms)) / np.sqrt(fades(rng, n))[:, None]
        return np.sum((common + excess**0.5 * own) ** 2, axis=1), np.sum(common**2, axis=1)

    return draw


RATIOS = {
    "BER, steady, equal receivers": steady(9, 0),
    "BER, steady, 1 dB apart": steady(9, 1),
    "BER, steady, an error in 20 packets": steady(12, 1),
    "BER, fading by packet, equal receivers": fading(15, 0),
    "BER, fading by packet, 1 dB apart": fading(15, 1),
    "BER, fading by capture, 15 dB, 1 dB apart": fading(15, 1, 100 * BITS),
    "BER, fading by capture, 25 dB, 2 dB apart": fading(25, 2, 100 * BITS),
    "BER, one slips in 1 packet of 10": slips(0.1),
    "BER, one slips in 1 packet of 100": slips(0.01),
    "BER, one loses the whole of 1 packet in 100": slips(0.01, BITS // 2 - 1),
    "MSE of a hop, fading, 0.4 dB apart": squared_errors(12, 0.1),
    "MSE of the phase, fading, 3 dB apart": squared_errors(2, 1.0),
}


def ratio_coverage(draw, trials, runs, rng, large=1_000_000):
    """The shares of runs that held the truth, and that called the difference significant."""
    ours, theirs = draw(rng, large)
    truth, bits = ours.sum() / theirs.sum(), BITS if ours.dtype.kind == "i" else 0
    shares = []
    for n in trials:
        _, low, high = np.array(
            [ratio_interval(*draw(rng, n), packet_bits=bits) for _ in range(runs)]
        ).T
        shares.append((np.mean(~((low > truth) | (high < truth))), np.mean((low > 1) | (high < 1))))
    return shares


def gain_coverage(trials, runs, rng, large=200_000, slipping=0.0):
    """The same for a loss of 1 dB at BER 0.01, over the runs that gave an interval."""

    def gain(n):
        snr = 10 ** (SNRS_DB[:, None] / 10) * fades(rng, n)
        groups = np.arange(n)[:, None] % GROUPS == np.arange(GROUPS)
        ours, theirs = nested(rng, snr, 1)
        theirs += (rng.random(n) < slipping) * rng.integers(BITS // 2, size=n)
        sums = [np.array([x, np.full(x.shape, BITS)]) @ groups for x in (ours, theirs)]
        return snr_gain(SNRS_DB, *sums, 1e-2, BITS)

    truth, shares = gain(large).value, []
    for n in trials:
        found = np.array([gain(n) for _ in range(runs)])
        _, low, high = found[~np.isnan(found[:, 1])].T
        shares.append((np.mean((low <= truth) & (truth <= high)), np.mean((low > 0) | (high < 0))))
    return shares


def main(runs=1000):
    rng = np.random.default_rng(0)
    rows = {name: ratio_coverage(draw, TRIALS, runs, rng) for name, draw in RATIOS.items()}
    rows["SNR gain, fading, 1 dB apart"] = gain_coverage(TRIALS, runs, rng)
    slipping = gain_coverage(TRIALS, runs, rng, slipping=0.01)
    rows["SNR gain, and the better slips in 1 packet of 100"] = slipping
    print(
        "| process |",
        " | ".join(f"{n} trials" for n in TRIALS),
        "|\n|---" + "|---" * len(TRIALS) + "|",
    )
    for name, shares in rows.items():
        print(f"| {name} |", " | ".join(f"{a:.1%} ({b:.0%})" for a, b in shares), "|")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
