"""One round of the tracker: soft decisions, then a Newton step on everything else at once.

`definition.refinement` has the equations. A round costs two FFTs a symbol, one tridiagonal solve
over the frame's phase, and one small solve for the taps.
"""

from math import pi
from typing import NamedTuple

from testbed.phy._simd.buffers import Arena, allocate
from testbed.phy._simd.jit import inline, kernel
from testbed.phy._simd.lanes import (
    Buffer,
    Lanes,
    complex_of,
    conj,
    dot,
    maximum,
    minimum,
    power,
    rint,
    single,
    times_j,
    where,
)
from testbed.phy._simd.maths import TINY, clip, small_turn
from testbed.phy.receivers.joint.kernels.fft import fft, ifft
from testbed.phy.receivers.joint.kernels.smoothing import fit_channel, mean_over_used, smooth_noise
from testbed.phy.receivers.joint.kernels.solvers import smooth_wiener
from testbed.phy.receivers.joint.kernels.state import (
    CENTROID,
    CHANNEL_FREEDOM,
    CLOCK,
    DC,
    DRIFT,
    IMAGE,
    LEAK,
    PHASE_FREEDOM,
    PHASE_NOISE,
    SENDER_IMAGE,
    SPILL,
    State,
    demodulate,
)
from testbed.phy.receivers.joint.shared import tracker as const
from testbed.phy.receivers.joint.shared.tracker import DATA, Frame

# Per-subcarrier sums and constants, side by side in Round.subcarriers.
_PRECISION, _SHARPNESS, _BLEND, _BLUR, _GAIN, _FREQUENCY = range(6)
_ENERGY, _SYMBOL_VARIANCE, _RESIDUAL, _FIELDS = range(6, 10)
# Sums over the packet, in Round.real and Round.complex.
_TILT, _RADIAL, _RADIAL_SQUARES, _POWER, _SCORE, _EDGES, _REALS = range(7)


class Round(NamedTuple):
    """A round's working memory."""

    subcarriers: Buffer
    equaliser: Buffer
    match: Buffer
    mirrored_signal: Buffer
    real: Buffer
    complex: Buffer
    gradient: Buffer
    curvature: Buffer
    gain: Buffer


@kernel
def new_round(arena: Arena, f: Frame) -> Round:
    """Room for a round on `f`."""
    n, cells, z, r = f.n, f.kinds.size, single(0j), single(0.0)
    return Round(
        subcarriers=allocate(arena, n * _FIELDS, r),
        equaliser=allocate(arena, n, z),
        match=allocate(arena, n, z),
        mirrored_signal=allocate(arena, n, z),
        real=allocate(arena, _REALS, r),
        complex=allocate(arena, 4, z),
        gradient=allocate(arena, cells, r),
        curvature=allocate(arena, cells, r),
        gain=allocate(arena, cells, r),
    )


@inline
def soft_sign(x: Lanes) -> Lanes:
    """tanh x within 0.024, and exactly ±1 beyond ±3."""
    x = clip(x, -3.0, 3.0)
    return x * (27.0 + x * x) / (27.0 + 9.0 * (x * x))


@inline
def soft_level(
    x: Lanes, d: Lanes, top: Lanes, sharpness: Lanes, blend: Lanes, blur: Lanes
) -> tuple[Lanes, Lanes]:
    """The posterior mean and variance of a level on one axis; levels are 2d apart, up to ±top.

    The two nearest levels decide. As the noise's variance grows from 0.3 d² to 0.7 d², and so
    covers more, `blend` goes from 0 to 1 and the answer moves to x itself with variance `blur`.
    """
    boundary = clip(rint(x * (0.5 / d)) * (2.0 * d), d - top, top - d)
    lean = soft_sign((x - boundary) * sharpness) * d
    mean, variance = boundary + lean, d * d - lean * lean
    return mean + (clip(x, -top, top) - mean) * blend, variance + (blur - variance) * blend


@kernel
def _begin(s: State, f: Frame, w: Round) -> Lanes:
    """Clear the sums and set each subcarrier's constants. Returns Σ 1/V."""
    axis_power, total = 0.5 if f.two_axes else 1.0, single(0.0)
    for k in range(f.n):
        c, gain = w.subcarriers + k * _FIELDS, power(s.channel[k]) + TINY
        axis_noise = 0.5 * s.variance[k] / gain
        c[_PRECISION] = int(k > 0 or f.used[0]) / s.variance[k]
        c[_SHARPNESS] = f.spacing / axis_noise
        c[_BLEND] = clip(axis_noise * (2.5 / f.spacing**2) - 0.75, 0.0, 1.0)
        c[_BLUR] = axis_noise / (1.0 + axis_noise / axis_power)
        c[_GAIN], c[_FREQUENCY] = gain, f.frequencies[k] - s.real[CENTROID]
        c[_ENERGY], c[_SYMBOL_VARIANCE], c[_RESIDUAL] = 0.0, 0.0, 0.0
        w.equaliser[k], w.match[k] = conj(s.channel[k]) / gain, 0.0
        total += c[_PRECISION]
    for i in range(_REALS):
        w.real[i] = 0.0
    for i in range(4):
        w.complex[i] = 0.0
    return total


@kernel
def _decide(s: State, f: Frame, w: Round, row: int, active: Lanes) -> Lanes:
    """Soft decisions on one row; `spectrum` becomes F e. Returns what is lost of Σ 1/V."""
    n, kinds, mean = f.n, f.kinds[row], s.mean + row * f.n
    d, top = single(f.spacing), single(f.spacing * (len(f.levels) - 1))
    binary, axes = len(f.levels) == 2, single(int(f.two_axes))
    sender_image = s.complex[SENDER_IMAGE]
    w.mirrored_signal[0] = s.channel[0] * conj(mean[0])
    for k in range(1, n):
        w.mirrored_signal[k] = s.channel[k] * conj(mean[n - k])
    w.complex[LEAK] += s.spectrum[0]
    lost, tilt, score, echo = single(0.0), single(0.0), single(0.0), single(0j)
    for k in range(n):
        c = w.subcarriers + k * _FIELDS
        z = s.spectrum[k] * s.slope[k] - sender_image * w.mirrored_signal[k]
        m, symbol_variance = mean[k], single(0.0)
        if kinds[k] == DATA:
            x = z * w.equaliser[k]
            x += (x - m) * s.onsager[k]
            if binary:
                m = (
                    complex_of(
                        soft_sign(x.real * c[_SHARPNESS]), soft_sign(x.imag * c[_SHARPNESS]) * axes
                    )
                    * d
                )
                symbol_variance = maximum(1.0 - power(m), 0.0)
            else:
                re, re_variance = soft_level(x.real, d, top, c[_SHARPNESS], c[_BLEND], c[_BLUR])
                im, im_variance = soft_level(x.imag, d, top, c[_SHARPNESS], c[_BLEND], c[_BLUR])
                m, symbol_variance = complex_of(re, im), re_variance + im_variance
            mean[k] = where(active, m, mean[k])
            c[_SYMBOL_VARIANCE] += symbol_variance
            lost += symbol_variance * c[_GAIN] * (c[_PRECISION] * c[_PRECISION])
        expected = s.channel[k] * m
        residual = z - expected
        e = residual * c[_PRECISION]
        w.match[k] += residual * conj(m)
        c[_ENERGY] += power(m)
        c[_RESIDUAL] += power(residual)
        score += power(e)
        tilt += (e * conj(expected)).imag * c[_FREQUENCY]
        echo += e * conj(w.mirrored_signal[k])
        s.spectrum[k] = e * conj(s.slope[k])
    w.real[_TILT] += tilt * f.times[row]
    w.real[_SCORE] += score
    w.complex[SENDER_IMAGE] += echo
    return lost


@kernel
def _back_to_time(s: State, w: Round, row: int, precision: Lanes) -> None:
    """The gradients that live on samples: phase, DC and the receiver's image."""
    n, e = s.plan.n, s.spectrum
    ifft(s.plan, e, e)
    y, rotation = s.y + row * n, s.rotation + row * n
    gradient, curvature = w.gradient + row * n, w.curvature + row * n
    radial, squares, energy, dc, image = (
        single(0.0),
        single(0.0),
        single(0.0),
        single(0j),
        single(0j),
    )
    for i in range(n):
        product, strength = e[i] * conj(s.z[i]), power(s.z[i])
        gradient[i], curvature[i] = product.imag, strength * precision
        radial += product.real
        squares += product.real * product.real
        energy += strength
        raw = e[i] * conj(rotation[i])
        dc += raw
        image += raw * y[i]
    w.real[_EDGES] += power(e[0]) - power(e[n - 1])
    w.real[_RADIAL] += radial
    w.real[_RADIAL_SQUARES] += squares
    w.real[_POWER] += energy
    w.complex[DC] += dc
    w.complex[IMAGE] += image


@kernel
def _update_noise(s: State, f: Frame, w: Round, active: Lanes) -> tuple[Lanes, Lanes]:
    """Set `noise`. Returns its ratio to `variance`, and the share of the residual that is noise."""
    n, rows, cells = f.n, len(f.offsets), f.kinds.size
    radial = w.real[_RADIAL_SQUARES] - power(w.real[_RADIAL]) * (1.5 / cells)
    share = 2.0 * cells * radial / (w.real[_POWER] * w.real[_SCORE] + TINY)
    share = clip(share, const.LEAST_NOISE_SHARE, const.MOST_NOISE_SHARE)
    freedom = s.real[CHANNEL_FREEDOM] + const.RADIO_PARAMETERS
    used_cells = 0
    for k in range(n):
        used_cells += rows * f.used[k]
    fitted = 1.0 / maximum(1.0 - freedom / used_cells, 1 - const.MOST_FITTED)
    for k in range(n):
        c = w.subcarriers + k * _FIELDS
        s.weight[k] = (c[_RESIDUAL] + c[_SYMBOL_VARIANCE] * c[_GAIN]) * (share * fitted / rows)
    smooth_noise(f, s.weight, s.spare_real)
    for k in range(n):
        s.noise[k] = where(active, s.spare_real[k] + const.NOISE_FLOOR, s.noise[k])
        s.spare_real[k] = s.noise[k] / s.variance[k]
    return mean_over_used(f, s.spare_real), share


@kernel
def _update_phase(s: State, f: Frame, w: Round, ratio: Lanes, active: Lanes) -> Lanes:
    """A Newton step on the whole phase track, then its drift and level. Returns the step's size."""
    n, rows, cells = f.n, len(f.offsets), f.kinds.size
    q, scale, track = s.real[PHASE_NOISE], 2.0 / ratio, w.gradient
    for i in range(cells):
        w.curvature[i] *= scale
        track[i] = w.curvature[i] * s.phase[i] + w.gradient[i] * scale
    posterior = smooth_wiener(w.curvature, track, f.steps, q, w.gain, cells)
    drift = (track[cells - 1] - track[0]) * active / (f.offsets[rows - 1] - f.offsets[0] + n - 1)
    limit, later = const.MOST_PHASE_STEP * active, track[cells - 1]
    moved, freedom, wander = single(0.0), single(0.0), single(0.0)
    for row in range(rows - 1, -1, -1):
        # Only the step that leaves a row's last sample is not one sample long.
        step, time = f.steps[row * n + n - 1], single(f.times[row] + (n - 1) / 2)
        variance, expected, per_step = q * step, drift * step, single(1 / max(step, 1))
        for i in range(row * n + n - 1, row * n - 1, -1):
            a = w.gain[i]
            posterior = a * (a * posterior + variance)
            freedom += posterior * w.curvature[i]
            rise = later - track[i] - expected
            wander += rise * rise * per_step
            later = track[i]
            change = clip(track[i] - s.phase[i], -limit, limit)
            moved += change * change * w.curvature[i]
            s.phase[i] += change - drift * time
            s.rotation[i] *= small_turn(-change)
            variance, expected, per_step, time = q, drift, single(1.0), time - 1.0
    s.real[DRIFT] += drift
    s.real[PHASE_FREEDOM] = where(active, freedom, s.real[PHASE_FREEDOM])
    level = wander / maximum(freedom - 2.0, const.LEAST_LEVEL_FREEDOM)
    level = clip(level, (1 / const.LEVEL_STEP) * q, const.LEVEL_STEP * q)
    level = clip(level, const.LEAST_PHASE_NOISE, const.MOST_PHASE_NOISE)
    s.real[PHASE_NOISE] = where(active, level, q)
    return 0.5 * moved


@kernel
def _information(s: State, w: Round, pattern: Buffer) -> Lanes:
    """Σ |F pattern|² / V, which `pattern` is overwritten for."""
    fft(s.plan, pattern, pattern)
    total = single(0.0)
    for k in range(s.plan.n):
        total += power(pattern[k]) * w.subcarriers[k * _FIELDS + _PRECISION]
    return total


@kernel
def _update_radio(s: State, f: Frame, w: Round, precision: Lanes, length: Lanes) -> Lanes:
    """Newton steps on the clock offset, DC and both images. Returns their size."""
    n, rows = f.n, len(f.offsets)
    signal, spread, moment = single(TINY), single(0.0), 0.0
    for k in range(n):
        c = w.subcarriers + k * _FIELDS
        signal += c[_GAIN] * c[_PRECISION]
        spread += c[_GAIN] * c[_PRECISION] * (c[_FREQUENCY] * c[_FREQUENCY])
    for time in f.times:
        moment += time * time
    rate = 2 * pi / n
    information = spread * (2 * rate * rate * moment) + const.CLOCK_PRECISION
    clock = (w.real[_TILT] * (2 * rate) - s.real[CLOCK] * const.CLOCK_PRECISION) / information
    s.real[CLOCK] += clock * length
    moved = 0.5 * clock * clock * information
    for part in (DC, IMAGE, SENDER_IMAGE):
        information = signal
        if part != SENDER_IMAGE:
            information, typical_rows = const.LEAST_DC_INFORMATION * precision, 1 + 2 * (part == DC)
            for place in range(typical_rows):
                at = n * (place * (rows - 1) // 2 if part == DC else f.training_row)
                for i in range(n):
                    turned = s.rotation[at + i]
                    s.spare[i] = turned * conj(s.y[at + i]) if part == IMAGE else turned
                information += _information(s, w, s.spare) / typical_rows
        step = w.complex[part] * const.RADIO_STEP / (information * rows)
        s.complex[part] += step * length
        moved += power(step) * information * rows
    s.complex[LEAK] = where(length, w.complex[LEAK] * (int(not f.used[0]) / rows), s.complex[LEAK])
    return moved


@kernel
def _update_channel(s: State, f: Frame, w: Round, fresh: bool, length: Lanes) -> Lanes:
    """The expectation-maximisation step for each subcarrier, then smoothing. Returns its size."""
    turned, total = single(0.0), single(TINY)
    for k in range(f.n):
        c = w.subcarriers + k * _FIELDS
        s.raw[k] = (w.match[k] - s.channel[k] * c[_SYMBOL_VARIANCE]) / (
            c[_ENERGY] + c[_SYMBOL_VARIANCE] + TINY
        )
        s.weight[k] = c[_ENERGY] * c[_PRECISION]
        turned += dot(s.raw[k], times_j(s.channel[k])) * s.weight[k]
        total += c[_GAIN] * s.weight[k]
    for k in range(f.n):  # a common turn is the phase track's to make
        s.raw[k] += s.channel[k] - times_j(s.channel[k]) * (turned / total)
        s.raw_channel[k] = where(length, s.raw[k], s.raw_channel[k])
    return fit_channel(s, f, fresh, length)


@kernel
def _prepare_decisions(
    s: State, f: Frame, w: Round, precision: Lanes, share: Lanes, active: Lanes
) -> None:
    """Set `variance` and `onsager` for the next round."""
    absorbed = s.real[PHASE_FREEDOM] * (0.5 / f.kinds.size)
    allowance = (1.0 + const.INTERFERENCE_LEFT * maximum(1.0 / share - 1.0, 0.0)) / (1.0 - absorbed)
    least = mean_over_used(f, s.noise) * const.LEAST_VARIANCE
    for k in range(f.n):
        pull = minimum(
            absorbed * w.subcarriers[k * _FIELDS + _PRECISION] * f.n / precision, const.MOST_PULL
        )
        s.onsager[k] = where(active, pull / (1.0 - pull), s.onsager[k])
        s.variance[k] = maximum(s.noise[k], least) * allowance


@kernel
def refine(s: State, f: Frame, w: Round, fresh: bool, active: Lanes) -> Lanes:
    """One round, on the lanes that are `active`. Returns its gain as a fraction of the noise."""
    n, cells = f.n, f.kinds.size
    precision = _begin(s, f, w)
    for row in range(len(f.offsets)):
        demodulate(s, row, f.times[row])
        lost = _decide(s, f, w, row, active)
        _back_to_time(s, w, row, maximum(precision - lost, const.LEAST_INFORMATION * precision) / n)
    ratio, share = _update_noise(s, f, w, active)
    s.real[SPILL] = where(active, w.real[_EDGES] * n / (w.real[_SCORE] + TINY), s.real[SPILL])
    length = active * (const.SHORT_FRAME_STEP if len(f.offsets) < const.SHORT_FRAME else 1.0)
    gain = _update_radio(s, f, w, precision, length)
    turned = _update_phase(s, f, w, ratio, active)
    gain = (gain + _update_channel(s, f, w, fresh, length)) / (ratio * cells)
    # What these steps removed had been measured as noise.
    left = maximum(1.0 - gain * length, const.LEAST_NOISE_LEFT)
    for k in range(n):
        s.noise[k] *= left
    _prepare_decisions(s, f, w, precision, share, active)
    return (gain + turned / cells) / left
