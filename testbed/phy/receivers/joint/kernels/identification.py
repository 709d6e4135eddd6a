"""From a candidate preamble to its sender, whole CFO, timing and header."""

from functools import lru_cache
from math import pi
from typing import NamedTuple

import numpy as np

from testbed.phy._simd.buffers import Arena, allocate, load_rows, new_arena, store_rows
from testbed.phy._simd.jit import entry_point, kernel
from testbed.phy._simd.lanes import (
    LANES,
    Buffer,
    Lanes,
    absolute,
    conj,
    maximum,
    power,
    rint,
    single,
    sqrt,
    where,
)
from testbed.phy._simd.maths import TINY, angle, turn
from testbed.phy.arrays import ComplexArray, IntArray, RealArray
from testbed.phy.receivers.joint.kernels.fft import FftPlan, fft, ifft, new_plan
from testbed.phy.receivers.joint.kernels.windows import gather, measure_gain, ramp, whole
from testbed.phy.receivers.joint.shared import sync as const
from testbed.phy.receivers.joint.shared.sync import Identities
from testbed.phy.threads import in_parallel
from testbed.phy.waveform import header
from testbed.phy.waveform.link import BURST_SYMBOLS, PREAMBLE_SYMBOLS, Link

# The columns of a result. The header's six codewords come last.
_FROM_RELAY, _CFO, _TIMING, _CONCENTRATION, _COHERENCE, _CODEWORDS = range(6)
_COLUMNS = _CODEWORDS + header.BLOCKS
_CANDIDATES_A_THREAD = 96


class _Templates(NamedTuple):
    """What the senders' preambles look like."""

    n: int
    cp: int
    preambles: ComplexArray
    """Each sender's preamble as seen from the window in the middle of it, [2, N]."""
    trainings: ComplexArray
    preamble_steps: ComplexArray
    """F⁻¹ of preamble[k + 2] conj(preamble[k]), over that sequence's norm, [2, N]."""
    training_steps: ComplexArray
    """The same for training[k + 1] conj(training[k])."""
    header_pilots: ComplexArray
    """[header symbols, N], 0 where there is no pilot."""
    header_cells: IntArray
    """Each chip's place in that grid, flattened, [blocks, chips]."""
    scrambler: ComplexArray


class _SyncMemory(NamedTuple):
    plan: FftPlan
    starts: IntArray
    gain: Buffer
    dc: Buffer
    result: Buffer
    ramp: Buffer
    preamble: Buffer
    training: Buffer
    spare: Buffer
    profile: Buffer
    header: Buffer
    blocks: Buffer


@kernel
def _tune(w: _SyncMemory, cfo: Lanes) -> None:
    step, value = ramp(cfo, single(1.0), w.plan.n), single(1 + 0j)
    for i in range(w.plan.n):
        w.ramp[i] = value
        value *= step


@kernel
def _spectrum(
    w: _SyncMemory, samples: ComplexArray, offset: int, cfo: Lanes, result: Buffer
) -> None:
    n = w.plan.n
    gather(samples, w.starts, offset, n, w.gain, result)
    rotation = ramp(cfo, single(offset), n)
    for i in range(n):
        result[i] = (result[i] - w.dc[0]) * (w.ramp[i] * rotation)
    fft(w.plan, result, result)


@kernel
def _match_steps(
    w: _SyncMemory, spectrum: Buffer, step: int, expected: ComplexArray, result: Buffer
) -> None:
    """Correlate subcarrier-to-subcarrier steps with each sender's, at every shift: [2, N]."""
    n = w.plan.n
    energy = single(TINY)
    for k in range(n):
        w.spare[k] = spectrum[(k + step) & (n - 1)] * conj(spectrum[k])
        energy += power(w.spare[k])
    ifft(w.plan, w.spare, w.spare)
    scale = sqrt(n / energy)
    for sender in range(2):
        row = result + sender * n
        for k in range(n):
            row[k] = w.spare[k] * conj(single(expected[sender, k])) * scale
        fft(w.plan, row, row)


@kernel
def _best_hypothesis(w: _SyncMemory, s: _Templates) -> tuple[Lanes, Lanes, Lanes]:
    """The sender, the even part of the CFO, and the mean delay."""
    n = s.n
    by_preamble, by_training = w.header, w.header + 2 * n
    _match_steps(w, w.preamble, 2, s.preamble_steps, by_preamble)
    _match_steps(w, w.training, 1, s.training_steps, by_training)
    best, sender, shift, match = single(-1.0), single(0.0), single(0.0), single(0j)
    reach = max(n // 4, const.LEAST_CFO_RANGE)
    for who in range(2):
        for m in range(-reach, reach + 1, 2):
            at = who * n + (m & (n - 1))
            score = power(by_preamble[at]) + power(by_training[at])
            better = score > best
            best, match = maximum(score, best), where(better, by_training[at], match)
            sender, shift = where(better, who, sender), where(better, m, shift)
    return sender, shift, angle(match) * (-n / (2 * pi))


@kernel
def _score_and_time(w: _SyncMemory, s: _Templates, relay: Lanes) -> None:
    """Score the hypothesis, refine the timing, and leave the channel in `w.training`."""
    n, cp = s.n, s.cp
    for k in range(n):
        w.training[k] *= conj(where(relay, s.trainings[1, k], s.trainings[0, k]))
        w.preamble[k] *= conj(where(relay, s.preambles[1, k], s.preambles[0, k]))
    ifft(w.plan, w.training, w.spare)
    total, inside = single(TINY), single(0.0)
    reach = max(cp, n // 4)
    for tap in range(n):
        w.profile[tap] = power(w.spare[tap])
        total += w.profile[tap]
        if (tap + (reach - cp) // 2) & (n - 1) <= reach:
            inside += w.profile[tap]
    noise = (total - inside) / (n - reach - 1)
    for tap in range(n):
        w.profile[tap] = maximum(w.profile[tap] - const.PATH_THRESHOLD * noise, 0.0)
        w.spare[tap] *= w.profile[tap] / (w.profile[tap] + const.PATH_SHRINKAGE * noise + TINY)
    fft(w.plan, w.spare, w.spare)
    match, preamble_energy, channel_energy = single(0j), single(TINY), single(TINY)
    for k in range(n):
        w.training[k] = w.spare[k]
        if s.preambles[0, k] != 0:
            match += w.preamble[k] * conj(w.spare[k])
            preamble_energy += power(w.preamble[k])
            channel_energy += power(w.spare[k])
    least, timing = single(1e30), single(0.0)
    for move in range(-(cp // 2), cp // 2 + 1):
        cost = single(0.0)
        for tap in range(-(cp // 2), cp + cp // 2 + 1):
            delay = tap - move
            outside = max(-delay, delay - cp, 0) + const.CENTRING * (delay / cp - 0.5) ** 2
            cost += w.profile[tap & (n - 1)] * outside
        timing = where(cost < least, move, timing)
        least = where(cost < least, cost, least)
    w.result[_TIMING] += timing
    w.result[_CONCENTRATION] = (inside / total - (reach + 1) / n) / (1 - (reach + 1) / n)
    w.result[_COHERENCE] = power(match) / (preamble_energy * channel_energy)


@kernel
def _walsh(x: Buffer) -> Lanes:
    """The 16-point Walsh transform in place; returns its largest element."""
    for half in (1, 2, 4, 8):
        for i in range(16):
            if not i & half:
                x[i], x[i + half] = x[i] + x[i + half], x[i] - x[i + half]
    top = x[0]
    for i in range(1, 16):
        top = where(power(x[i]) > power(top), x[i], top)
    return top


@kernel
def _read_header(w: _SyncMemory, s: _Templates, samples: ComplexArray, cfo: Lanes) -> None:
    """Each block's likeliest codeword, into the result."""
    n = s.n
    strength, previous = single(0.0), single(1 + 0j)
    for k in range(n):
        strength += power(w.training[k]) * (const.PHASE_MEMORY / n)
    for row in range(len(s.header_pilots)):
        _spectrum(w, samples, (3 + row) * (n + s.cp) + s.cp, cfo, w.header)
        guide, fourth = previous * strength, single(0j)
        for k in range(n):
            w.header[k] *= conj(w.training[k])
            guide += w.header[k] * conj(single(s.header_pilots[row, k]))
        for block in range(len(s.header_cells)):
            if s.header_cells[block, 0] // n == row:
                for chip in range(16):
                    cell = w.header[s.header_cells[block, chip] - row * n]
                    w.blocks[16 * block + chip] = cell * conj(single(s.scrambler[block, chip]))
                top = _walsh(w.blocks + 16 * block)
                square = top * top / (power(top) + TINY)
                fourth += square * square * sqrt(power(top))
        phase = angle(fourth) * 0.25
        previous = turn(phase + (pi / 2) * rint((angle(guide) - phase) * (2 / pi)))
        for block in range(len(s.header_cells)):
            if s.header_cells[block, 0] // n == row:
                best, codeword = single(-1.0), single(0.0)
                for walsh in range(16):
                    z = w.blocks[16 * block + walsh] * conj(previous)
                    across = absolute(z.imag) > absolute(z.real)
                    score = where(across, z.imag, z.real)
                    number = walsh + 16.0 * across + 32.0 * (score < 0.0)
                    codeword = where(absolute(score) > best, number, codeword)
                    best = maximum(absolute(score), best)
                w.result[_CODEWORDS + block] = codeword


@entry_point
def _identify(
    arena: Arena,
    samples: ComplexArray,
    s: _Templates,
    starts: IntArray,
    fractions: RealArray,
    results: RealArray,
) -> None:
    """Fill `results` [candidates, _COLUMNS], given each one's rough start and its CFO modulo 2."""
    n, cp, zero = s.n, s.cp, single(0j)
    w = _SyncMemory(
        new_plan(arena, n, zero),
        arena[1 : 1 + LANES],
        allocate(arena, 1, zero.real),
        allocate(arena, 1, zero),
        allocate(arena, _COLUMNS, zero.real),
        allocate(arena, n, zero),
        allocate(arena, n, zero),
        allocate(arena, n, zero),
        allocate(arena, 2 * n, zero),
        allocate(arena, n, zero.real),
        allocate(arena, 4 * n, zero),
        allocate(arena, s.header_cells.size, zero),
    )
    preamble_at, training_at, last = n // 2 + 3 * cp // 2, 2 * (n + cp) + cp, len(starts)
    for first in range(0, last, LANES):
        for lane in range(LANES):
            w.starts[lane] = starts[min(first + lane, last - 1)]
        load_rows(w.result, fractions, first, last)
        cfo = w.result[0]
        measure_gain(samples, w.starts, preamble_at, n, w.gain)
        gather(samples, w.starts, training_at - n, 2 * n, w.gain, w.spare)
        mean = zero
        for i in range(2 * n):
            mean += w.spare[i]
        w.dc[0] = mean * (0.5 / n)
        _tune(w, cfo)
        _spectrum(w, samples, preamble_at, cfo, w.preamble)
        _spectrum(w, samples, training_at - cp // 2, cfo, w.training)
        relay, shift, delay = _best_hypothesis(w, s)
        cfo += shift
        w.result[_FROM_RELAY], w.result[_CFO] = relay, cfo
        w.result[_TIMING] = rint(delay - cp)
        for lane in range(LANES):
            w.starts[lane] += whole(w.result, _TIMING, lane)
        _tune(w, cfo)
        _spectrum(w, samples, preamble_at, cfo, w.preamble)
        _spectrum(w, samples, training_at, cfo, w.training)
        _score_and_time(w, s, relay)
        _read_header(w, s, samples, cfo)
        store_rows(w.result, results, first, last)


@lru_cache(maxsize=16)
def _templates(link: Link) -> _Templates:
    n, cp = link.carriers, link.cp
    known = np.stack([link.known[:BURST_SYMBOLS], link.relay_known])
    preambles = known[:, 0] * np.exp(2j * np.pi * np.arange(n) * (n // 2 + cp // 2) / n)
    trainings = known[:, PREAMBLE_SYMBOLS]

    def steps(symbols: ComplexArray, step: int) -> ComplexArray:
        products = np.roll(symbols, -step, axis=1) * symbols.conj()
        products /= np.linalg.norm(products, axis=1, keepdims=True)
        return np.fft.ifft(products, norm="ortho")

    pilots = np.nan_to_num(link.known[BURST_SYMBOLS : BURST_SYMBOLS + link.header_symbols])
    row, bins = header.cells(link)
    spectra = (preambles, trainings, steps(preambles, 2), steps(trainings, 1), pilots)
    a, b, c, d, e = (np.ascontiguousarray(x, np.complex64) for x in spectra)
    return _Templates(n, cp, a, b, c, d, e, row * n + bins, header.SCRAMBLER.astype(np.complex64))


def identify(samples: ComplexArray, link: Link, start: IntArray, cfo: RealArray) -> Identities:
    """The fast form of `definition.identify`."""
    fractions = cfo[:, None].astype(np.float32)
    results = np.empty((len(start), _COLUMNS), np.float32)

    def work(first: int, last: int) -> None:
        part, arena = slice(first, last), new_arena(16 * link.carriers)
        _identify(arena, samples, _templates(link), start[part], fractions[part], results[part])

    in_parallel(work, len(start), _CANDIDATES_A_THREAD)
    return Identities(
        from_relay=results[:, _FROM_RELAY] > 0,
        cfo=results[:, _CFO].astype(float),
        start=start + results[:, _TIMING].astype(np.int64),
        concentration=results[:, _CONCENTRATION],
        coherence=results[:, _COHERENCE],
        codewords=results[:, _CODEWORDS:].astype(np.int64),
    )
