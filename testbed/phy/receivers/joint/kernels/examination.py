"""Examining one place closely. Each place depends on the one before, so there are no lanes."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from testbed.phy._simd.buffers import Arena, allocate, new_arena
from testbed.phy._simd.jit import entry_point, inline, kernel
from testbed.phy._simd.lanes import Buffer, double, get
from testbed.phy._simd.maths import TINY
from testbed.phy.arrays import ComplexArray, IntArray, RealArray
from testbed.phy.receivers.front_end import Examination
from testbed.phy.receivers.joint.kernels.fft import FftPlan, fft, ifft, new_plan
from testbed.phy.receivers.joint.shared import examination as const
from testbed.phy.receivers.joint.shared.examination import Layout, layout
from testbed.phy.waveform import header
from testbed.phy.waveform.link import BURST_SYMBOLS, PREAMBLE_SYMBOLS, Link

_BLOCKS, _CHIPS, _WORDS = header.BLOCKS, header.CHIPS, len(header.CODEWORDS)
_WALSH = np.ascontiguousarray(header.CODEWORDS[:_CHIPS].real)
_SCRAMBLER = header.SCRAMBLER
# The CRC is linear but for a constant, so each of a number's four blocks adds its own share.
_CRC_OF_ZERO = int(header.crc(np.zeros(1, np.int64))[0])
_CRC_SHARES = header.crc(np.arange(_WORDS) << 6 * np.arange(4)[:, None]) ^ _CRC_OF_ZERO


class _Work(NamedTuple):
    spectra: ComplexArray
    """[rows, N]."""
    by_row: ComplexArray
    """The matched filter's output for each opening row, [3, N]."""
    channel: ComplexArray
    level: RealArray
    paths: RealArray
    scores: RealArray
    sums: ComplexArray
    """Each block's correlation with each Walsh sequence, [blocks, chips]."""
    likeliest: IntArray


@inline
def _power(x: complex) -> float:
    return x.real * x.real + x.imag * x.imag


@kernel
def _transform(plan: FftPlan, buffer: Buffer, x: ComplexArray, inverse: bool) -> None:
    for i in range(plan.n):
        buffer[i] = x[i]
    if inverse:
        ifft(plan, buffer, buffer)
    else:
        fft(plan, buffer, buffer)
    for i in range(plan.n):
        x[i] = get(buffer, i, 0)


@kernel
def _windows(samples: ComplexArray, f: Layout, start: int, cfo: float, y: ComplexArray) -> None:
    """Each row's samples, less their mean and the CFO, at about unit size."""
    rows, n = y.shape
    mean, size = 0j, 0.0
    for row in range(rows):
        for i in range(n):
            at = start + f.offsets[row] + i
            y[row, i] = samples[at] if 0 <= at < len(samples) else 0j
            mean += y[row, i] / y.size
            size += math.sqrt(_power(y[row, i])) / y.size
    step = cmath.exp(-2j * math.pi * cfo / n)
    for row in range(rows):
        ramp = cmath.exp(-2j * math.pi * cfo * f.offsets[row] / n) / (size if size else 1.0)
        for i in range(n):
            y[row, i] = (y[row, i] - mean) * ramp
            ramp *= step


@kernel
def _turn(f: Layout, row: int, step: float) -> complex:
    return cmath.exp(-2j * math.pi * step * f.offsets[row] / f.known.shape[1])


@kernel
def _weigh(f: Layout, w: _Work, step: float, variance: float, keep: bool) -> tuple[float, float]:
    """The evidence at this correction to the CFO. With `keep`, also the channel and its chances,
    and the training symbol's share of it."""
    a, b, c = _turn(f, 0, step), _turn(f, 1, step), _turn(f, 2, step)
    evidence, training, whole, snr = 0.0, 0.0, TINY, const.PATH_SNR
    for delay in f.delays:
        q = min(max(w.paths[delay], const.LEAST_CHANCE), const.MOST_CHANCE)
        tap = a * w.by_row[0, delay] + b * w.by_row[1, delay] + c * w.by_row[2, delay]
        exponent = _power(tap) / variance * snr / (1 + snr)
        odds = q / (1 + snr) + (1 - q) * math.exp(-exponent)
        evidence += exponent + math.log(odds)
        if keep:
            w.paths[delay] = q / (1 + snr) / odds
            w.channel[delay] = tap * w.paths[delay] * _power(tap) / (_power(tap) + variance)
            training += (w.channel[delay].conjugate() * c * w.by_row[2, delay]).real
            whole += (w.channel[delay].conjugate() * tap).real
    return evidence, training / whole


@kernel
def _score_header(f: Layout, w: _Work, step: float) -> None:
    phase = 1 + 0j
    for row in range(BURST_SYMBOLS, len(f.offsets)):
        matched, turn, guide = (
            w.spectra[row],
            _turn(f, row, step),
            const.PHASE_CONCENTRATION * phase,
        )
        for k in range(len(matched)):
            matched[k] *= 2 * turn * w.channel[k].conjugate()
            guide += matched[k] * f.known[row, k].conjugate()
        first = last = 0
        for block in range(_BLOCKS):
            first += f.header_rows[block] < row
            last += f.header_rows[block] <= row
        for block in range(first, last):
            for chip in range(_CHIPS):
                value = matched[f.header_bins[block, chip]] * _SCRAMBLER[block, chip].conjugate()
                for walsh in range(_CHIPS):
                    w.sums[block, walsh] += value * _WALSH[walsh, chip]
        best = -np.inf
        for i in range(const.PHASES):
            back = cmath.exp(-2j * math.pi * i / const.PHASES)
            total = (guide * back).real
            for block in range(first, last):
                top = 0.0
                for walsh in range(_CHIPS):
                    z = w.sums[block, walsh] * back
                    top = max(top, abs(z.real), abs(z.imag))
                total += top
            if total > best:
                best, phase = total, back.conjugate()
        for block in range(first, last):
            energy = 0.0
            for k in f.header_bins[block]:
                energy += _power(w.channel[k]) / w.level[row]
            for walsh in range(_CHIPS):
                z = w.sums[block, walsh] * phase.conjugate()
                for quarter, score in enumerate((z.real, z.imag, -z.real, -z.imag)):
                    w.scores[block, walsh + quarter * _CHIPS] = score - energy


@kernel
def _read_number(w: _Work) -> tuple[int, float]:
    unchecked, length, least, next_least = 0.0, const.LIST_LENGTH, np.inf, np.inf
    for block in range(_BLOCKS):
        taken = 0  # a bit for each codeword
        for place in range(length):
            top = -1
            for word in range(_WORDS):
                free = not (taken >> word) & 1
                if free and (top < 0 or w.scores[block, word] > w.scores[block, top]):
                    top = word
            w.likeliest[block, place], taken = top, taken | 1 << top
        unchecked += w.scores[block, w.likeliest[block, 0]]
        if block >= 2:
            gap = w.scores[block, w.likeliest[block, 0]] - w.scores[block, w.likeliest[block, -1]]
            least, next_least = min(least, gap), min(next_least, max(least, gap))
    unchecked -= min(least + next_least, const.INVALID_WORD)
    index, best, second = 0, -np.inf, -np.inf
    for choice in range(length**4):
        number, check, total, rest = 0, _CRC_OF_ZERO, 0.0, choice
        for part in range(4):
            word, rest = w.likeliest[2 + part, rest % length], rest // length
            number |= word << 6 * part
            check ^= _CRC_SHARES[part, word]
            total += w.scores[2 + part, word]
        total += w.scores[0, check & 63] + w.scores[1, check >> 6]
        second = max(second, min(total, best))
        if total > best:
            index, best = number, total
    return index, best - max(second, unchecked, const.NO_HEADER)


@entry_point
def _examine(
    arena: Arena, samples: ComplexArray, f: Layout, w: _Work, start: int, cfo: float
) -> tuple[float, bool, int, float, int, float]:
    """The first six fields of an `Examination`."""
    rows, n = f.known.shape
    plan, buffer = new_plan(arena, n, double(0j)), allocate(arena, n, double(0j))
    _windows(samples, f, start, cfo, w.spectra)
    floor = 0.0
    for row in range(rows):
        _transform(plan, buffer, w.spectra[row], False)
        w.level[row] = TINY
        for k in f.used:
            w.level[row] += _power(w.spectra[row, k]) / len(f.used)
        floor += w.level[row] / (rows * const.LOUDER**3)
    variance, weight, quietest, loudest = TINY, 0.0, np.inf, 0.0
    for row in range(rows):
        level = w.level[row] = max(w.level[row], floor)
        quietest, loudest = min(quietest, level), max(loudest, level)
        for k in range(n):
            w.spectra[row, k] *= 1 / level
        if row < BURST_SYMBOLS:
            weight += 1 / level
            for k in range(n):
                w.by_row[row, k] = w.spectra[row, k] * f.known[row, k].conjugate()
                variance += _power(w.by_row[row, k]) / n
            _transform(plan, buffer, w.by_row[row], True)

    step, evidence = 0.0, -np.inf
    for i in range(len(const.CFO_STEPS)):
        found, share = _weigh(f, w, const.CFO_STEPS[i], variance, False)
        if found > evidence:
            step, evidence = const.CFO_STEPS[i], found
    evidence, share = _weigh(f, w, step, variance, True)
    share *= w.level[PREAMBLE_SYMBOLS] * weight
    move, least = 0, np.inf
    for i in range(len(f.moves)):
        cost = 0.0
        for j, delay in enumerate(f.delays):
            cost += f.move_cost[i, j] * _power(w.channel[delay])
        if cost < least:
            move, least = f.moves[i], cost
    index, certainty = -1, 0.0
    if rows > BURST_SYMBOLS:
        for k in range(n):
            w.channel[k] *= n / (weight * len(f.used))
        _transform(plan, buffer, w.channel, False)
        _score_header(f, w, step)
        index, certainty = _read_number(w)
    evidence = evidence if share > const.LEAST_TRAINING else 0.0
    return evidence, loudest > const.LOUDER * quietest, start + move, cfo + step, index, certainty


def examine(
    samples: ComplexArray,
    link: Link,
    start: int,
    cfo: float,
    from_relay: bool,
    paths: RealArray | None,
) -> Examination:
    """The fast form of `definition.examine`."""
    f, n = layout(link, from_relay), link.carriers
    w = _Work(
        spectra=np.empty(f.known.shape, complex),
        by_row=np.empty((BURST_SYMBOLS, n), complex),
        channel=np.zeros(n, complex),
        level=np.empty(len(f.offsets)),
        paths=np.full(n, const.PATH_CHANCE) if paths is None else paths.copy(),
        scores=np.zeros((_BLOCKS, _WORDS)),
        sums=np.zeros((_BLOCKS, _CHIPS), complex),
        likeliest=np.empty((_BLOCKS, const.LIST_LENGTH), np.int64),
    )
    found = _examine(new_arena(4 * n), samples, f, w, int(start), float(cfo))
    return Examination(*found, scores=w.scores, paths=w.paths)
