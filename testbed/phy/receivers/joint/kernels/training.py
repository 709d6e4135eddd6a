"""The joint estimate of both hops and both phase tracks from one training pair.

`definition.training` has the equations. Residuals and gradients are in single precision. The two
solves and their matrices are in double, because tap fits are ill-conditioned when subcarriers are
empty.
"""

from math import pi, sqrt
from typing import NamedTuple

import numpy as np

from testbed.phy._simd.buffers import Arena, allocate, load_rows, new_arena, store_rows
from testbed.phy._simd.jit import entry_point, kernel
from testbed.phy._simd.lanes import (
    LANES,
    Buffer,
    Lanes,
    conj,
    double,
    largest,
    maximum,
    power,
    single,
    where,
    zero_of,
)
from testbed.phy._simd.maths import TINY, around, clip, small_turn, turn
from testbed.phy.arrays import ComplexArray, RealArray
from testbed.phy.receivers.joint.kernels.fft import FftPlan, fft, ifft, new_plan
from testbed.phy.receivers.joint.kernels.solvers import cholesky, smooth_wiener, solve
from testbed.phy.receivers.joint.shared import training as const
from testbed.phy.receivers.joint.shared.training import PairFits, PairModels
from testbed.phy.threads import in_parallel

# The columns of Pairs.settings: the fields of PairModels in order, and then the steps taken.
H_TAPS, G_TAPS, RELAY_NOISE, NOISE, PHASE_NOISE, SHIFT = range(6)
SOURCE_DELAY, RELAY_DELAY, SCALE, SOURCE_SIZE = range(6, 10)
H_FIRST, H_LAST, G_FIRST, G_LAST, STEPS, SETTINGS = range(10, 16)

PAIRS_A_THREAD = 32


class Pairs(NamedTuple):
    """Training pairs with CFOs under 0.1 spacing, and arrays to fill."""

    y_source: ComplexArray
    y_relay: ComplexArray
    s_source: ComplexArray
    """[N], for every pair; each pair's delay is applied to it."""
    s_relay: ComplexArray
    ones: RealArray
    """[N]: the samples are one step apart."""
    settings: RealArray
    h: ComplexArray
    g: ComplexArray
    source_phase: RealArray
    relay_phase: RealArray


class _Symbol(NamedTuple):
    """One training symbol as it is being fitted."""

    z: Buffer
    spectrum: Buffer
    known: Buffer
    precision: Buffer
    residual: Buffer
    phase: Buffer


class _FitMemory(NamedTuple):
    plan: FftPlan
    wide_plan: FftPlan
    settings: Buffer
    source: _Symbol
    relay: _Symbol
    h: Buffer
    g: Buffer
    ridge: Buffer
    """λ of h's taps and then of g's."""
    shift_ramp: Buffer
    """exp(-j2π shift × l / N)."""
    by_h: Buffer
    """The derivative of the source's mean by H, s G'."""
    by_g: Buffer
    gram: Buffer
    step: Buffer
    spare: Buffer
    wide: Buffer
    """Room for the normal matrix's three changing blocks, and then the relay's fixed one."""
    reals: Buffer
    ones: RealArray


@kernel
def response(plan: FftPlan, taps: Buffer, count: int, result: Buffer) -> None:
    """Σₗ taps[l] exp(-j2πkl/N). `taps` may be `result`."""
    for k in range(count):
        result[k] = taps[k] * sqrt(plan.n)
    for k in range(count, plan.n):
        result[k] = zero_of(result)
    fft(plan, result, result)


@kernel
def delay_pattern(n: int, delay: Lanes, result: Buffer) -> None:
    """exp(-j2πk × delay / N) for k from 0, refined to double precision's unit modulus."""
    step, value = turn(delay * (-2 * pi / n)), double(1 + 0j)
    step *= 1.5 - 0.5 * power(step)
    for k in range(n):
        result[k] = value
        value *= step


@kernel
def _new_symbol(arena: Arena, n: int) -> _Symbol:
    z, precision = allocate(arena, 4 * n, single(0j)), allocate(arena, n, single(0.0))
    return _Symbol(z, z + n, z + 2 * n, precision, z + 3 * n, allocate(arena, n, double(0.0)))


@kernel
def _load_symbol(
    w: _FitMemory, symbol: _Symbol, known: ComplexArray, delay: Lanes, size: Lanes
) -> None:
    """Start on the samples that are in `w.wide`."""
    delay_pattern(w.plan.n, delay, symbol.known)
    precision = 1.0 / maximum(w.settings[NOISE], const.LEAST_NOISE * size * size)
    for k in range(w.plan.n):
        symbol.z[k] = w.wide[k] * w.settings[SCALE]
        symbol.known[k] *= size * known[k]
        symbol.precision[k], symbol.phase[k] = precision, 0.0
    fft(w.plan, symbol.z, symbol.spectrum)


@kernel
def _predict(w: _FitMemory, h_taps: int, g_taps: int) -> None:
    """Both residuals and the source's derivatives, from the taps."""
    source, relay = w.source, w.relay
    for tap in range(g_taps):
        w.by_h[tap] = w.g[tap] * w.shift_ramp[tap]
    response(w.plan, w.by_h, g_taps, w.by_h)
    response(w.plan, w.h, h_taps, w.by_g)
    response(w.plan, w.g, g_taps, relay.residual)
    for k in range(w.plan.n):
        w.by_h[k] *= source.known[k]
        source.residual[k] = source.spectrum[k] - w.by_h[k] * w.by_g[k]
        w.by_g[k] *= source.known[k]
        relay.residual[k] = relay.spectrum[k] - relay.known[k] * relay.residual[k]


@kernel
def _weigh_source(w: _FitMemory, g_taps: int) -> None:
    """1/Sₖ. A lag of l samples fits N - l times into the window, which fills g's notches."""
    n, lags = w.plan.n, w.spare
    least = maximum(w.settings[NOISE], const.LEAST_NOISE * power(w.settings[SOURCE_SIZE]))
    for lag in range(g_taps):
        total = double(0j)
        for tap in range(lag, g_taps):
            total += w.g[tap] * conj(w.g[tap - lag])
        lags[lag] = total * w.shift_ramp[lag] * ((1 - lag / n) * (2.0 if lag else 1.0))
    response(w.plan, lags, g_taps, lags)
    for k in range(n):
        w.source.precision[k] = 1.0 / (w.settings[RELAY_NOISE] * maximum(lags[k].real, 0.0) + least)


@kernel
def _correlate(plan: FftPlan, a: Buffer, b: Buffer, precision: Buffer, result: Buffer) -> None:
    """result[l] = Σₖ conj(aₖ) bₖ trustₖ exp(j2πkl/N), in the precision of `result`."""
    root = zero_of(result).real + sqrt(plan.n)
    for k in range(plan.n):
        result[k] = conj(a[k]) * (b[k] * (precision[k] * root))
    ifft(plan, result, result)


@kernel
def _factor(w: _FitMemory, h_taps: int, g_taps: int, begun: bool) -> None:
    """Factor the taps' normal matrix, h first. Its blocks are Toeplitz but for the shift.

    Taps past a lane's own count are cut loose.
    """
    n, size, precision = w.plan.n, h_taps + g_taps, w.source.precision
    hh, gh, gg, rr = w.wide, w.wide + n, w.wide + 2 * n, w.wide + 3 * n
    if begun:
        _correlate(w.wide_plan, w.by_h, w.by_h, precision, hh)
        _correlate(w.wide_plan, w.by_g, w.by_h, precision, gh)
        _correlate(w.wide_plan, w.by_g, w.by_g, precision, gg)
    else:
        for k in range(3 * n):
            w.wide[k] = 0.0
        _correlate(w.wide_plan, w.relay.known, w.relay.known, w.relay.precision, rr)
    for i in range(h_taps):
        for j in range(i + 1):
            w.gram[i * size + j] = hh[i - j] * (w.settings[H_TAPS] > i)
    for i in range(g_taps):
        row, inside = w.gram + (h_taps + i) * size, w.settings[G_TAPS] > i
        for j in range(h_taps):
            row[j] = (
                gh[around(i - j, n)] * conj(w.shift_ramp[i]) * (inside * (w.settings[H_TAPS] > j))
            )
        for j in range(i + 1):
            row[h_taps + j] = (gg[i - j] * conj(w.shift_ramp[i - j]) + rr[i - j]) * inside
    for i in range(size):
        w.gram[i * size + i] += w.ridge[i]
    cholesky(w.gram, size)


@kernel
def _misfit(w: _FitMemory, h_taps: int, g_taps: int) -> Lanes:
    """The part of the objective that the taps affect."""
    source, relay, total = w.source, w.relay, single(0.0)
    for k in range(w.plan.n):
        total += (
            power(source.residual[k]) * source.precision[k]
            + power(relay.residual[k]) * relay.precision[k]
        )
    prior = double(0.0)
    for i in range(h_taps):
        prior += power(w.h[i]) * w.ridge[i]
    for i in range(g_taps):
        prior += power(w.g[i]) * w.ridge[h_taps + i]
    return total + prior


@kernel
def _step_taps(w: _FitMemory, h_taps: int, g_taps: int, active: Lanes) -> Lanes:
    """One Gauss-Newton step with the factor in hand. Returns the objective's fall."""
    n, source, relay = w.plan.n, w.source, w.relay
    on_h, on_g, on_relay = w.spare, w.spare + n, w.spare + 2 * n
    _correlate(w.plan, w.by_h, source.residual, source.precision, on_h)
    _correlate(w.plan, w.by_g, source.residual, source.precision, on_g)
    _correlate(w.plan, relay.known, relay.residual, relay.precision, on_relay)
    for i in range(h_taps):
        w.step[i] = (on_h[i] - w.h[i] * w.ridge[i]) * (active * (w.settings[H_TAPS] > i))
    for i in range(g_taps):
        total = on_g[i] * conj(w.shift_ramp[i]) + on_relay[i] - w.g[i] * w.ridge[h_taps + i]
        w.step[h_taps + i] = total * (active * (w.settings[G_TAPS] > i))
    solve(w.gram, h_taps + g_taps, w.step)
    # h and g multiply each other, so a long step can overshoot: halve it until it pays, or undo it.
    before, length, move = _misfit(w, h_taps, g_taps), active, double(1.0)
    after = before
    for attempt in range(const.MOST_HALVINGS + 2):
        for i in range(h_taps):
            w.h[i] += w.step[i] * move
        for i in range(g_taps):
            w.g[i] += w.step[h_taps + i] * move
        _predict(w, h_taps, g_taps)
        after = _misfit(w, h_taps, g_taps)
        worse = (after > before * (1 + 1e-5) + 1e-3) * (length > 0.0)
        if largest(worse) == 0:
            break
        move = -length * worse * (0.5 if attempt < const.MOST_HALVINGS else 1.0)
        length += move
    return before - after


@kernel
def _step_phase(w: _FitMemory, symbol: _Symbol, active: Lanes) -> Lanes:
    """One Newton step on a phase track and its CFO. Returns the objective's fall.

    The step is solved as if the noise were white, then scaled to the true curvature along it.
    """
    n, q, e = w.plan.n, w.settings[PHASE_NOISE], w.spare
    weight, track, line, gain = w.reals, w.reals + n, w.reals + 2 * n, w.reals + 3 * n
    gradient, precision, signal = w.reals + 4 * n, single(0.0), w.spare + n
    for k in range(n):
        e[k] = symbol.residual[k] * symbol.precision[k]
        signal[k] = symbol.spectrum[k] - symbol.residual[k]
        precision += symbol.precision[k]
    ifft(w.plan, e, e)
    ifft(w.plan, signal, signal)
    for i in range(n):
        weight[i] = power(signal[i]) * precision * (2 / n)
        gradient[i] = 2.0 * (e[i] * conj(symbol.z[i])).imag
        track[i], line[i] = weight[i] * symbol.phase[i] + gradient[i], weight[i] * i
    smooth_wiener(weight, track, w.ones, q, gain, n)
    smooth_wiener(weight, line, w.ones, q, gain, n)
    # The CFO is whatever ramp the Wiener process, left to itself, would not explain.
    unexplained, scale = double(0.0), double(TINY)
    for i in range(n):
        line[i] = i - line[i]
        unexplained += (weight[i] * symbol.phase[i] + gradient[i]) * line[i]
        scale += weight[i] * i * line[i]
    drift, white = unexplained / scale, double(0.0)
    for i in range(n):
        track[i] += drift * line[i] - symbol.phase[i]
        white += weight[i] * track[i] * track[i]
        e[i] = signal[i] * single(track[i])
    fft(w.plan, e, e)
    true, prior, mean_step = double(TINY), double(0.0), (track[n - 1] - track[0]) / (n - 1)
    for i in range(n):
        true += 2.0 * power(e[i]) * symbol.precision[i]
        rise = track[i] - track[i - 1] - mean_step if i else double(0.0)
        prior += rise * rise
    prior /= q + TINY
    length = where(active, clip((white + prior) / (true + prior), 0.0, const.MOST_STRETCH), 0.0)
    fall = 0.5 * (white + prior) * length
    for i in range(n):
        change = clip(track[i] * length, -const.MOST_PHASE_STEP, const.MOST_PHASE_STEP)
        symbol.phase[i] += change
        symbol.z[i] *= small_turn(-single(change))
        symbol.residual[i] -= symbol.spectrum[i]
    fft(w.plan, symbol.z, symbol.spectrum)
    for k in range(n):
        symbol.residual[k] += symbol.spectrum[k]
    return fall


@kernel
def _set_ridge(ridge: Buffer, size: int, taps: Lanes, first: Lanes, last: Lanes) -> None:
    """λ for one hop, of which each lane fits its own count of `taps`."""
    for i in range(size):
        ridge[i] = 1.0 + last * (taps < i + 1.5)
    ridge[0] += first


@kernel
def _estimate(w: _FitMemory, h_taps: int, g_taps: int) -> None:
    row = w.settings
    _set_ridge(w.ridge, h_taps, row[H_TAPS], row[H_FIRST], row[H_LAST])
    _set_ridge(w.ridge + h_taps, g_taps, row[G_TAPS], row[G_FIRST], row[G_LAST])
    active, phase_fall = double(1.0), double(0.0)
    # With no taps yet, the first step fits g to the relay's symbol alone, and the second fits h.
    _predict(w, h_taps, g_taps)
    for count in range(const.MOST_STEPS):
        if 0 < count < const.WEIGHING_STEPS:
            _weigh_source(w, g_taps)
        if count < const.WEIGHING_STEPS or count % 2 == 0:
            _factor(w, h_taps, g_taps, count > 0)
        fall = _step_taps(w, h_taps, g_taps, active)
        if count > 1:
            w.settings[STEPS] += active
            active *= fall + phase_fall > const.TOLERANCE
            if largest(active) == 0:
                break
        if count > 0:
            phase_fall = _step_phase(w, w.source, active) + _step_phase(w, w.relay, active)


@entry_point
def _fit_pairs(arena: Arena, pairs: Pairs, begin: int, last: int) -> None:
    """Do pairs `begin` to `last`."""
    n, most = len(pairs.s_source), max(pairs.h.shape[1], pairs.g.shape[1])
    z, wide = single(0j), double(0j)
    w = _FitMemory(
        new_plan(arena, n, z),
        new_plan(arena, n, wide),
        allocate(arena, SETTINGS, wide.real),
        _new_symbol(arena, n),
        _new_symbol(arena, n),
        allocate(arena, most, wide),
        allocate(arena, most, wide),
        allocate(arena, 2 * most, wide.real),
        allocate(arena, n, wide),
        allocate(arena, n, z),
        allocate(arena, n, z),
        allocate(arena, 4 * most * most, wide),
        allocate(arena, 2 * most, wide),
        allocate(arena, 3 * n, z),
        allocate(arena, 4 * n, wide),
        allocate(arena, 5 * n, wide.real),
        pairs.ones,
    )
    for first in range(begin, last, LANES):
        load_rows(w.settings, pairs.settings, first, last)
        load_rows(w.wide, pairs.y_source, first, last)
        _load_symbol(w, w.source, pairs.s_source, w.settings[SOURCE_DELAY], w.settings[SOURCE_SIZE])
        load_rows(w.wide, pairs.y_relay, first, last)
        _load_symbol(w, w.relay, pairs.s_relay, w.settings[RELAY_DELAY], double(1.0))
        delay_pattern(n, w.settings[SHIFT], w.shift_ramp)
        for tap in range(most):
            w.h[tap], w.g[tap] = 0.0, 0.0
        _estimate(w, int(largest(w.settings[H_TAPS])), int(largest(w.settings[G_TAPS])))
        store_rows(w.h, pairs.h, first, last)
        store_rows(w.g, pairs.g, first, last)
        store_rows(w.source.phase, pairs.source_phase, first, last)
        store_rows(w.relay.phase, pairs.relay_phase, first, last)
        store_rows(w.settings, pairs.settings, first, last)


def as_settings(models: PairModels) -> RealArray:
    """`models` as one matrix, [pairs, SETTINGS]."""
    return np.column_stack([*vars(models).values(), np.zeros(len(models.noise))])


def fit_pairs(
    y: tuple[ComplexArray, ComplexArray],
    s: tuple[ComplexArray, ComplexArray],
    models: PairModels,
    taps: int,
) -> PairFits:
    """The fast form of `definition.fit_pairs`."""
    (count, n), settings = y[0].shape, as_settings(models)
    y_source, y_relay, s_source, s_relay = (np.require(x, complex, ["C", "W"]) for x in (*y, *s))
    h, g = np.empty((2, count, taps), complex)
    source_phase, relay_phase = np.empty((2, count, n))
    pairs = Pairs(
        y_source, y_relay, s_source, s_relay, np.ones(n), settings, h, g, source_phase, relay_phase
    )

    def work(first: int, last: int) -> None:
        _fit_pairs(new_arena(32 * n + 8 * taps**2), pairs, first, last)

    in_parallel(work, count, PAIRS_A_THREAD)
    return PairFits(h, g, source_phase, relay_phase, settings[:, STEPS].astype(np.int64))
