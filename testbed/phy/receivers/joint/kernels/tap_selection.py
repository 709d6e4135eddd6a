"""Choosing which taps to fit to each hop, and splitting the noise between relay and destination."""

from dataclasses import replace
from math import sqrt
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
    double,
    largest,
    maximum,
    power,
    where,
)
from testbed.phy._simd.maths import TINY, around
from testbed.phy.arrays import RealArray
from testbed.phy.receivers.joint.kernels.fft import FftPlan, ifft, new_plan
from testbed.phy.receivers.joint.kernels.solvers import cholesky, solve
from testbed.phy.receivers.joint.kernels.training import (
    G_FIRST,
    G_LAST,
    G_TAPS,
    H_FIRST,
    H_LAST,
    H_TAPS,
    NOISE,
    PAIRS_A_THREAD,
    RELAY_DELAY,
    RELAY_NOISE,
    SCALE,
    SETTINGS,
    SHIFT,
    SOURCE_DELAY,
    SOURCE_SIZE,
    as_settings,
    delay_pattern,
    response,
)
from testbed.phy.receivers.joint.shared import training as const
from testbed.phy.receivers.joint.shared.training import PairModels, Responses
from testbed.phy.threads import in_parallel


class _SelectionMemory(NamedTuple):
    plan: FftPlan
    through: Buffer
    """What the wanted response is multiplied by before it is seen."""
    precision: Buffer
    lags: Buffer
    match: Buffer
    gram: Buffer
    lattice: Buffer
    worth: Buffer
    price: Buffer


@kernel
def _raise_order(forward: Buffer, backward: Buffer, count: int, reflection: Lanes) -> None:
    """One stage of a lattice filter."""
    for i in range(count):
        before, after = forward[i], backward[i + 1]
        forward[i], backward[i] = before - conj(reflection) * after, after - reflection * before


@kernel
def _best_run(
    w: _SelectionMemory, r: Responses, seen: Buffer, fixed: int, prior: float
) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    """The run of taps that explains `seen` best for its price: its worth, delay, length and tails.

    The normal matrix is Toeplitz, so a lattice filter gives what each further tap explains, at
    every delay at once. Its coefficients come from running it on the matrix's own first column.
    """
    n, size = w.plan.n, fixed or r.most_taps
    for k in range(n):
        w.lags[k] = power(w.through[k]) * w.precision[k] * sqrt(n)
        w.match[k] = conj(w.through[k]) * seen[k] * (w.precision[k] * sqrt(n))
    ifft(w.plan, w.lags, w.lags)
    ifft(w.plan, w.match, w.match)
    w.lags[0] += 1.0  # the same prior as the estimator's
    forward, backward = w.lattice, w.lattice + n
    lags_forward, lags_backward = w.lattice + 2 * n, w.lattice + 3 * n
    for i in range(r.delays):
        forward[i] = backward[i] = w.match[around(r.first_tap + i, n)]
        lags_forward[i] = lags_backward[i] = w.lags[i]
        w.worth[i] = 0.0
    best, delay, length = double(-1e30), double(0.0), double(1.0)
    first_worth, last_worth, variance = double(0.0), double(0.0), double(1.0)
    for taps in range(1, size + 1):
        starts, scale = r.delays - taps + 1, 1.0 / lags_forward[0].real
        for start in range(starts):
            further = power(backward[start]) * scale
            w.worth[start] += further - w.price[0]
            if taps >= fixed:
                better = w.worth[start] > best
                best = maximum(w.worth[start], best)
                delay, length = (
                    where(better, r.first_tap + start, delay),
                    where(better, taps, length),
                )
                first_worth = where(better, power(forward[start]) * scale, first_worth)
                last_worth = where(better, further, last_worth)
                variance = where(better, scale, variance)
        reflection = lags_backward[1] * scale
        _raise_order(forward, backward, starts - 1, reflection)
        _raise_order(lags_forward, lags_backward, size - taps, reflection)
    earlier = (w.price[0] * r.taper > first_worth) * (length < size)
    later = (w.price[0] * r.taper > last_worth) * (length + earlier < size)
    tail = 1.0 / (prior * w.price[0] * variance)
    return best, delay - earlier, length + earlier + later, earlier * tail, later * tail


@kernel
def _fit_run(w: _SelectionMemory, seen: Buffer, delay: Lanes, length: Lanes, taps: Buffer) -> int:
    """The taps of the window just chosen. Returns how many the longest lane has."""
    n, size = w.plan.n, int(largest(length))
    delay_pattern(n, -delay, w.match)
    for k in range(n):
        w.match[k] *= seen[k] * (w.precision[k] * sqrt(n))
    ifft(w.plan, w.match, w.match)
    for i in range(size):
        for j in range(i):
            w.gram[i * size + j] = w.lags[i - j] * (length > i)
        w.gram[i * size + i] = w.lags[0]
        taps[i] = w.match[i] * (length > i)
    cholesky(w.gram, size)
    solve(w.gram, size, taps)
    return size


@entry_point
def _select_taps(arena: Arena, r: Responses, settings: RealArray, begin: int, last: int) -> None:
    """Complete rows `begin` to `last` of `settings`, given NOISE, SCALE, SOURCE_SIZE and SHIFT."""
    n, z = len(r.used), double(0j)
    most = max(r.most_taps, r.h_taps, r.g_taps)
    w = _SelectionMemory(
        new_plan(arena, n, z),
        allocate(arena, n, z),
        allocate(arena, n, z.real),
        allocate(arena, n, z),
        allocate(arena, n, z),
        allocate(arena, most * most, z),
        allocate(arena, 4 * n, z),
        allocate(arena, n, z.real),
        allocate(arena, 1, z.real),
    )
    row, seen, noise = (
        allocate(arena, SETTINGS, z.real),
        allocate(arena, n, z),
        allocate(arena, n, z.real),
    )
    g = allocate(arena, most, z)
    for first in range(begin, last, LANES):
        load_rows(row, settings, first, last)
        load_rows(w.price, r.price, first, last)
        load_rows(seen, r.second_hop, first, last)
        for k in range(n):
            seen[k] *= row[SCALE]
            w.through[k], w.precision[k] = 1.0, int(r.used[k]) / row[NOISE]
        _, row[RELAY_DELAY], row[G_TAPS], row[G_FIRST], row[G_LAST] = _best_run(
            w, r, seen, r.g_taps, const.G_TAIL_PRIOR
        )
        g_size = _fit_run(w, seen, row[RELAY_DELAY], row[G_TAPS], g)
        load_rows(seen, r.combined, first, last)
        load_rows(noise, r.noise, first, last)
        for k in range(n):
            sounded = absolute(row[SHIFT] + (k if 2 * k < n else k - n)) < r.edge
            seen[k] *= row[SCALE] / row[SOURCE_SIZE]
            noise[k] *= power(row[SCALE])
            w.precision[k] = sounded * int(r.used[k]) * power(row[SOURCE_SIZE]) / noise[k]
        best, physical = double(-1e30), row[SHIFT]
        for hypothesis in range(2):
            shift = physical * int(hypothesis == 0)
            delay_pattern(n, shift, w.through)
            for tap in range(g_size):
                w.through[tap] *= g[tap]
            response(w.plan, w.through, g_size, w.through)
            worth, delay, length, early, late = _best_run(w, r, seen, r.h_taps, const.H_TAIL_PRIOR)
            excess, gain = double(0.0), double(TINY)
            for k in range(n):
                excess += where(w.precision[k], noise[k] - row[NOISE], 0.0)
                gain += where(w.precision[k], power(w.through[k]), 0.0)
            better = worth > best
            best = worth + const.SHIFT_PREFERENCE
            for column, value in (
                (SHIFT, shift),
                (SOURCE_DELAY, delay),
                (H_TAPS, length),
                (H_FIRST, early),
                (H_LAST, late),
            ):
                row[column] = where(better, value, row[column])
            row[RELAY_NOISE] = where(better, maximum(excess / gain, 0.0), row[RELAY_NOISE])
        store_rows(row, settings, first, last)


def select_taps(r: Responses, models: PairModels) -> PairModels:
    """The fast form of `definition.select_taps`."""
    settings, most = as_settings(models), max(r.most_taps, r.h_taps, r.g_taps)

    def work(first: int, last: int) -> None:
        _select_taps(new_arena(16 * len(r.used) + 2 * most**2), r, settings, first, last)

    in_parallel(work, len(settings), PAIRS_A_THREAD)
    whole = settings.T[[H_TAPS, G_TAPS, SOURCE_DELAY, RELAY_DELAY]].astype(np.int64)
    return replace(
        models,
        h_taps=whole[0],
        g_taps=whole[1],
        source_delay=whole[2],
        relay_delay=whole[3],
        relay_noise=settings[:, RELAY_NOISE],
        shift=settings[:, SHIFT],
        tails=settings[:, H_FIRST : G_LAST + 1],
    )
