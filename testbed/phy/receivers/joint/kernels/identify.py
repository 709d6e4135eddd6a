"""From a candidate preamble to its sender, whole CFO, timing and header."""

from math import pi
from typing import NamedTuple

from testbed.phy._simd.buffers import Arena, allocate, load_rows, store_rows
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

COLUMNS = 11
"""A verdict: sender (0 source, 1 relay), CFO, timing, concentration, coherence, six codewords."""


class Signature(NamedTuple):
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
    verdict: Buffer
    column: Buffer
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
        w.column[i] = value
        value *= step


@kernel
def _spectrum(
    w: _SyncMemory, samples: ComplexArray, offset: int, cfo: Lanes, result: Buffer
) -> None:
    n = w.plan.n
    gather(samples, w.starts, offset, n, w.gain, result)
    rotation = ramp(cfo, single(offset), n)
    for i in range(n):
        result[i] = (result[i] - w.dc[0]) * (w.column[i] * rotation)
    fft(w.plan, result, result)


@kernel
def _match_steps(
    w: _SyncMemory, spectrum: Buffer, step: int, expected: ComplexArray, result: Buffer
) -> None:
    """Correlate subcarrier-to-subcarrier steps with each sender's, at every shift: [2, N].

    Steps between neighbours cancel the channel, and a timing error only turns them all alike.
    """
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
def _best_hypothesis(w: _SyncMemory, s: Signature) -> tuple[Lanes, Lanes, Lanes]:
    """The sender, the even part of the CFO, and the mean delay."""
    n = s.n
    by_preamble, by_training = w.header, w.header + 2 * n
    _match_steps(w, w.preamble, 2, s.preamble_steps, by_preamble)
    _match_steps(w, w.training, 1, s.training_steps, by_training)
    best, sender, shift, match = single(-1.0), single(0.0), single(0.0), single(0j)
    reach = max(n // 4, 12)
    for who in range(2):
        for m in range(-reach, reach + 1, 2):
            at = who * n + (m & (n - 1))
            score = power(by_preamble[at]) + power(by_training[at])
            better = score > best
            best, match = maximum(score, best), where(better, by_training[at], match)
            sender, shift = where(better, who, sender), where(better, m, shift)
    return sender, shift, angle(match) * (-n / (2 * pi))


@kernel
def _judge(w: _SyncMemory, s: Signature, relay: Lanes) -> None:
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
        w.profile[tap] = maximum(w.profile[tap] - 3.0 * noise, 0.0)
        w.spare[tap] *= w.profile[tap] / (w.profile[tap] + 1.5 * noise + TINY)
    fft(w.plan, w.spare, w.spare)
    match, preamble_energy, channel_energy = single(0j), single(TINY), single(TINY)
    for k in range(n):
        w.training[k] = w.spare[k]
        if s.preambles[0, k] != 0:
            match += w.preamble[k] * conj(w.spare[k])
            preamble_energy += power(w.preamble[k])
            channel_energy += power(w.spare[k])
    # A path interferes in proportion to how far it lies outside the prefix. The small square
    # term centres a channel that is shorter than the prefix.
    least, timing = single(1e30), single(0.0)
    for move in range(-(cp // 2), cp // 2 + 1):
        cost = single(0.0)
        for tap in range(-(cp // 2), cp + cp // 2 + 1):
            delay = tap - move
            outside = max(-delay, delay - cp, 0) + 0.05 * (delay / cp - 0.5) ** 2
            cost += w.profile[tap & (n - 1)] * outside
        timing = where(cost < least, move, timing)
        least = where(cost < least, cost, least)
    w.verdict[2] += timing
    w.verdict[3] = (inside / total - (reach + 1) / n) / (1 - (reach + 1) / n)
    w.verdict[4] = power(match) / (preamble_energy * channel_energy)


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
def _read_header(w: _SyncMemory, s: Signature, samples: ComplexArray, cfo: Lanes) -> None:
    """Each block's likeliest codeword, into the verdict.

    The blocks' own fourth power gives a symbol's phase but for a quarter turn. Its pilots, helped
    by the previous symbol's phase, settle that.
    """
    n = s.n
    strength, previous = single(0.0), single(1 + 0j)
    for k in range(n):
        strength += power(w.training[k]) * (3.0 / n)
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
                w.verdict[5 + block] = codeword


@entry_point
def identify(
    arena: Arena,
    samples: ComplexArray,
    s: Signature,
    starts: IntArray,
    fractions: RealArray,
    verdicts: RealArray,
) -> None:
    """Fill `verdicts` [candidates, COLUMNS], given each one's rough start and its CFO modulo 2."""
    n, cp, zero = s.n, s.cp, single(0j)
    w = _SyncMemory(
        new_plan(arena, n, zero),
        arena[1 : 1 + LANES],
        allocate(arena, 1, zero.real),
        allocate(arena, 1, zero),
        allocate(arena, COLUMNS, zero.real),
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
        load_rows(w.verdict, fractions, first, last)
        cfo = w.verdict[0]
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
        w.verdict[0], w.verdict[1], w.verdict[2] = relay, cfo, rint(delay - cp)
        for lane in range(LANES):
            w.starts[lane] += whole(w.verdict, 2, lane)
        _tune(w, cfo)
        _spectrum(w, samples, preamble_at, cfo, w.preamble)
        _spectrum(w, samples, training_at, cfo, w.training)
        _judge(w, s, relay)
        _read_header(w, s, samples, cfo)
        store_rows(w.verdict, verdicts, first, last)
