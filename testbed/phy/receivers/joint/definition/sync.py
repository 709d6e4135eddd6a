"""Finding preambles, and telling the sender, CFO, timing and header of each."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from testbed.phy.arrays import ComplexArray, IntArray, RealArray
from testbed.phy.receivers.joint.definition.notation import TINY, Array, cut, fft, ifft, power
from testbed.phy.receivers.joint.shared import sync as const
from testbed.phy.receivers.joint.shared.sync import Identities
from testbed.phy.waveform import header
from testbed.phy.waveform.link import BURST_SYMBOLS, PREAMBLE_SYMBOLS, Link


def repetition(samples: ComplexArray, block: int, span: int) -> tuple[RealArray, ComplexArray]:
    """How well each window of `span` blocks repeats two blocks (N/2 samples) later.

    With a and b the two windows less their means, so that DC counts for nothing:

        P = Σ b conj(a)        metric = |P|² / (Σ|a|² Σ|b|²)

    Window i starts at block i. The angle of P is π times the CFO. Returns the metric and P.
    """
    blocks, size = len(samples) // block, span * block
    if blocks < span + 2:
        return np.zeros(0), np.zeros(0, complex)
    y = samples[: blocks * block].astype(complex).reshape(blocks, block)

    def sums(x: Array) -> Any:
        return sliding_window_view(x.sum(axis=1), span).sum(axis=1)

    with np.errstate(all="ignore"):  # samples that are not finite give NaN, which is reported
        total, energy = sums(y), sums(power(y))
        product = sums(y[2:] * y[:-2].conj()) - total[2:] * total[:-2].conj() / size
        spread = energy - power(total) / size
        spread[spread <= 1e-12 * energy] = np.inf  # a constant is not a repetition
        return power(product) / (spread[2:] * spread[:-2]), product


def peaks(metric: RealArray, threshold: float, radius: int) -> IntArray:
    """Where `metric` passes `threshold` and is the first largest within ±`radius`."""
    highest = sliding_window_view(np.pad(metric, radius), radius).max(axis=1)
    before, after = highest[: len(metric)], highest[radius + 1 :]
    return np.flatnonzero((metric > threshold) & (metric > before) & (metric >= after))


def identify(samples: ComplexArray, link: Link, start: IntArray, cfo: RealArray) -> Identities:
    """Examine each candidate, given its rough `start` and its `cfo` modulo two spacings."""
    rows = [_identify(samples, link, *candidate) for candidate in zip(start, cfo, strict=True)]
    table = np.reshape(rows, (len(start), 5 + header.BLOCKS))
    relay, cfo, start, concentration, coherence = table.T[:5]
    codewords = table[:, 5:].astype(np.int64)
    return Identities(relay > 0, cfo, start.astype(np.int64), concentration, coherence, codewords)


def _identify(samples: ComplexArray, link: Link, start: int, cfo: float) -> list[float]:
    n, cp = link.carriers, link.cp
    middle, training_at = cp + n // 2 + cp // 2, link.training_start + cp
    dc = cut(samples, start + training_at + np.arange(-n, n)).mean()
    size = np.abs(cut(samples, start + middle + np.arange(n))).mean() or 1.0

    def spectrum(offset: int) -> Any:
        """F[(y - dc) exp(-j2π cfo t / N)], at the timing and the CFO found so far."""
        t = offset + np.arange(n)
        return fft((cut(samples, start + t) - dc) / size * np.exp(-2j * np.pi * cfo * t / n))

    # Each sender's preamble as a window in the middle of it sees it, and each sender's training.
    known = np.stack([link.known[:BURST_SYMBOLS], link.relay_known])
    preambles = known[:, 0] * np.exp(2j * np.pi * np.arange(n) * (middle - cp) / n)
    trainings = known[:, PREAMBLE_SYMBOLS]

    # The sender and the even part of the CFO maximise |ρ_preamble|² + |ρ_training|².
    reach = max(n // 4, const.LEAST_CFO_RANGE)
    shifts = np.arange(-reach, reach + 1, 2)
    by_preamble = _match_neighbours(spectrum(middle), preambles, 2)[:, shifts]
    by_training = _match_neighbours(spectrum(training_at - cp // 2), trainings, 1)[:, shifts]
    relay, best = divmod(int(np.argmax(power(by_preamble) + power(by_training))), len(shifts))
    cfo += shifts[best]
    # A delay of d samples turns each subcarrier by -2πd/N against its neighbour.
    start += round(-np.angle(by_training[relay, best]) * n / (2 * np.pi) - cp)

    channel, profile, concentration = _find_paths(
        spectrum(training_at) * trainings[relay].conj(), cp
    )
    # coherence = |Σ a conj(b)|² / (Σ|a|² Σ|b|²), for the channels a and b that the two symbols show
    even = preambles[0] != 0
    a, b = (spectrum(middle) * preambles[relay].conj())[even], channel[even]
    coherence = power(np.vdot(b, a)) / (np.sum(power(a)) * np.sum(power(b)) + TINY)

    offsets = link.symbol_starts[BURST_SYMBOLS : BURST_SYMBOLS + link.header_symbols] + cp
    codewords = _read_header(np.array([spectrum(at) for at in offsets]), channel, link)
    return [relay, cfo, start + _best_timing(profile, cp), concentration, coherence, *codewords]


def _match_neighbours(spectrum: Array, known: Array, step: int) -> Any:
    """The differential correlation with each sender's symbol at every shift m, [2, N].

        ρₘ = Σₖ pₖ₊ₘ conj(eₖ) / (‖p‖ ‖e‖),    pₖ = Yₖ₊ₛₜₑₚ conj(Yₖ),    e the same of `known`

    Products of neighbours cancel the channel, and a timing error only turns them all alike.
    """
    p, e = (np.roll(x, -step, axis=-1) * x.conj() for x in (spectrum, known))
    norms = np.linalg.norm(p) * np.linalg.norm(e, axis=1, keepdims=True)
    return np.fft.ifft(np.fft.fft(p) * np.fft.fft(e).conj()) / (norms + TINY)


def _find_paths(raw_channel: Array, cp: int) -> tuple[Any, Any, float]:
    """The channel with its noise reduced, its power at each delay, and its concentration.

    Delays around the cyclic prefix may hold paths, and the rest show the noise σ². Then

        pₗ = max(|cₗ|² - threshold × σ², 0)        ĉₗ = cₗ pₗ / (pₗ + shrinkage × σ²)
    """
    n, taps = len(raw_channel), ifft(raw_channel)
    reach = max(cp, n // 4)
    near = (np.arange(n) + (reach - cp) // 2) % n <= reach
    noise = power(taps[~near]).mean()
    profile = np.maximum(power(taps) - const.PATH_THRESHOLD * noise, 0)
    channel = fft(taps * profile / (profile + const.PATH_SHRINKAGE * noise + TINY))
    share = power(taps[near]).sum() / (power(taps).sum() + TINY)
    return channel, profile, (share - near.mean()) / (1 - near.mean())


def _best_timing(profile: Array, cp: int) -> int:
    """The move that minimises Σₗ pₗ × (how far path l then lies outside the cyclic prefix)."""
    moves, taps = np.arange(-(cp // 2), cp // 2 + 1), np.arange(-(cp // 2), cp + cp // 2 + 1)
    delay = taps - moves[:, None]
    outside = np.abs(delay - np.clip(delay, 0, cp)) + const.CENTRING * (delay / cp - 0.5) ** 2
    return int(moves[np.argmin(outside @ profile.take(taps, mode="wrap"))])


def _read_header(spectra: Array, channel: Array, link: Link) -> list[int]:
    """Each block's codeword w: the one that maximises Re Σ Y conj(C w exp(jφ)) over its chips.

    A codeword is a Walsh sequence times a power of j. So the fourth power of each block's best
    Walsh correlation gives the symbol's phase φ, but for quarter turns. The pilots settle those,
    helped by the phase of the symbol before.
    """
    rows, bins = header.cells(link)
    matched = spectra * channel.conj()
    scores = (matched[rows, bins] * header.SCRAMBLER.conj()) @ header.CODEWORDS.conj().T
    memory, phase = const.PHASE_MEMORY * power(channel).mean(), 0.0
    for row in range(len(spectra)):
        blocks = rows[:, 0] == row
        walsh = scores[blocks, : header.CHIPS]
        best = walsh[np.arange(len(walsh)), np.abs(walsh).argmax(axis=1)]
        fine = np.angle(np.sum(np.abs(best) * np.exp(4j * np.angle(best)))) / 4
        pilots = np.vdot(np.nan_to_num(link.known[BURST_SYMBOLS + row]), matched[row])
        coarse = np.angle(pilots + memory * np.exp(1j * phase))
        phase = fine + np.pi / 2 * np.rint((coarse - fine) / (np.pi / 2))
        scores[blocks] *= np.exp(-1j * phase)
    return list(scores.real.argmax(axis=1))
