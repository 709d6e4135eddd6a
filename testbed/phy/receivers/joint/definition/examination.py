"""Examining one place closely, where a packet or burst may lie too weak for `sync` to read."""

from typing import Any

import numpy as np

from testbed.phy.arrays import ComplexArray, RealArray
from testbed.phy.receivers.front_end import Examination
from testbed.phy.receivers.joint.definition.notation import TINY, Array, cut, fft, ifft, power
from testbed.phy.receivers.joint.shared import examination as const
from testbed.phy.receivers.joint.shared.examination import Layout, layout
from testbed.phy.waveform import header
from testbed.phy.waveform.link import BURST_SYMBOLS, PREAMBLE_SYMBOLS, Link


def examine(
    samples: ComplexArray,
    link: Link,
    start: int,
    cfo: float,
    from_relay: bool,
    paths: RealArray | None,
) -> Examination:
    """Test for this sender's opening symbols near `start` and `cfo`, and read the header.

    Each symbol Yᵣ is weighed by its own power σᵣ², so that a burst of noise in one spoils no
    other. For each correction δ to the CFO, the matched filter's output at delay l is

        cₗ = Σᵣ Fᴴ[Yᵣ conj(sᵣ)]ₗ exp(-j2πδtᵣ/N) / σᵣ²,    pₗ = |cₗ|² / its variance in noise

    With a path at each delay by chance q, at SNR γ, the log-likelihood ratio against noise is

        evidence = Σₗ log(1 - q + q exp(pₗ γ / (1 + γ)) / (1 + γ))

    Noise passes an evidence of x at most once in eˣ tries of δ. Each delay's q is in `paths`,
    if neighbouring packets have shown it.
    """
    f, n, opening = layout(link, from_relay), link.carriers, slice(BURST_SYMBOLS)
    times = f.offsets[:, None] + np.arange(n)
    y = cut(samples, start + times)
    y = (y - y.mean()) / (np.abs(y).mean() or 1.0)
    spectra = fft(y * np.exp(-2j * np.pi * cfo * times / n))
    level = power(spectra[:, f.used]).mean(axis=1) + TINY
    level = np.maximum(level, level.mean() / const.LOUDER**3)  # silence must not outweigh all
    spectra /= level[:, None]
    matched = (spectra * f.known.conj())[opening]
    variance = power(matched).sum() / n + TINY

    turns = np.exp(-2j * np.pi * np.outer(const.CFO_STEPS, f.offsets) / n)
    by_row = ifft(matched)[:, f.delays]
    taps = turns[:, opening] @ by_row
    chances = np.full(n, const.PATH_CHANCE) if paths is None else paths.copy()
    q, snr = np.clip(chances[f.delays], const.LEAST_CHANCE, const.MOST_CHANCE), const.PATH_SNR
    odds = power(taps) / variance * snr / (1 + snr) + np.log(q / (1 - q) / (1 + snr))
    evidence = np.sum(np.logaddexp(0, odds) + np.log(1 - q), axis=1)
    best = int(np.argmax(evidence))
    taps, turns = taps[best], turns[best]

    # Each tap is scaled by the chance that it is a path, and by its Wiener gain if it is one.
    chances[f.delays] = 1 / (1 + np.exp(-odds[best]))
    channel = taps * chances[f.delays] * power(taps) / (power(taps) + variance)
    training = np.vdot(channel, by_row[PREAMBLE_SYMBOLS] * turns[PREAMBLE_SYMBOLS]).real
    weight = np.sum(1 / level[opening])
    share = training * level[PREAMBLE_SYMBOLS] * weight / (np.vdot(channel, taps).real + TINY)
    index, certainty, scores = -1, 0.0, np.zeros((header.BLOCKS, 64))
    if not from_relay:
        response = np.zeros(n, complex)
        response[f.delays] = channel * n / (weight * len(f.used))
        response = fft(response)
        scores = _score_header(spectra * turns[:, None] * response.conj(), f)
        scores -= (power(response[f.header_bins]).sum(axis=1) / level[f.header_rows])[:, None]
        index, certainty = _read_number(scores)
    return Examination(
        evidence=float(evidence[best]) if share > const.LEAST_TRAINING else 0.0,
        is_disturbed=bool(level.max() > const.LOUDER * level.min()),
        start=start + int(f.moves[np.argmin(f.move_cost @ power(channel))]),
        cfo=cfo + float(const.CFO_STEPS[best]),
        index=index,
        certainty=certainty,
        scores=scores,
        paths=chances,
    )


def _score_header(matched: Array, f: Layout) -> Any:
    """The log-likelihood of each block's every codeword, [blocks, 64], but for -Σ|C|² / σ².

    `matched` is Y conj(C) / σ². A block's codeword w has log-likelihood 2 Re Σ matched conj(w)
    exp(-jφ), where φ is the likeliest phase of its symbol, given the pilots and the phase before.
    """
    chips = matched[f.header_rows[:, None], f.header_bins] * header.SCRAMBLER.conj()
    sums, scores = 2 * chips @ header.CODEWORDS.conj().T, np.zeros((header.BLOCKS, 64))
    phases, phase = np.exp(2j * np.pi * np.arange(const.PHASES) / const.PHASES), 1 + 0j
    for row in range(BURST_SYMBOLS, len(matched)):
        blocks = f.header_rows == row
        guide = 2 * np.vdot(f.known[row], matched[row]) + const.PHASE_CONCENTRATION * phase
        turned = (phases.conj()[:, None, None] * sums[blocks]).real
        best = np.argmax(turned.max(axis=2).sum(axis=1) + (guide * phases.conj()).real)
        scores[blocks], phase = turned[best], phases[best]
    return scores


def _read_number(scores: Array) -> tuple[int, float]:
    """The likeliest valid sequence number, and the log of its odds against the next likeliest.

    The CRC fills the first two blocks, and follows from the number in the other four. Only their
    likeliest codewords are tried, so a number that leaves the list in two blocks is a rival too.
    """
    index: Any = 0
    total: Any = 0.0
    for block in scores[:1:-1]:
        likeliest = np.argsort(-block, kind="stable")[: const.LIST_LENGTH]
        index, total = np.add.outer(64 * index, likeliest), np.add.outer(total, block[likeliest])
    check = header.crc(index.ravel())
    total = total.ravel() + scores[0, check & 63] + scores[1, check >> 6]
    ranked = np.sort(scores[2:])
    unlisted = np.sort(ranked[:, -1] - ranked[:, -const.LIST_LENGTH])[:2].sum()
    unchecked = scores.max(axis=1).sum() - min(unlisted, const.INVALID_WORD)
    rival = max(np.partition(total, -2)[-2], unchecked)
    return int(index.flat[np.argmax(total)]), float(total.max() - max(rival, const.NO_HEADER))
