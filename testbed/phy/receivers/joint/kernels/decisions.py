"""A round's pass over the rows: soft decisions, and the sums that every step is made from."""

from typing import NamedTuple

from testbed.phy._simd.buffers import Arena, allocate
from testbed.phy._simd.jit import inline, kernel
from testbed.phy._simd.lanes import (
    Buffer,
    Lanes,
    complex_of,
    conj,
    dot,
    largest,
    maximum,
    power,
    rint,
    single,
    where,
)
from testbed.phy._simd.maths import TINY, clip
from testbed.phy.receivers.joint.kernels.fft import ifft
from testbed.phy.receivers.joint.kernels.state import (
    CENTROID,
    DC,
    IMAGE,
    LEAK,
    MOTION_ERROR,
    MOVING,
    SENDER_IMAGE,
    State,
    row_time,
)
from testbed.phy.receivers.joint.shared import tracker as const
from testbed.phy.receivers.joint.shared.tracker import DATA, Frame

# Each subcarrier's sums and constants, side by side in Round.subcarriers. Every cell reads the
# first eight, which so fill four whole cache lines.
ENERGY, VARIANCE, RESIDUAL, FREQUENCY, CHANNEL_POWER, SHARPNESS = range(6)
_ROW_PRECISION, _FIT_WEIGHT, PRECISION, BLEND, BLUR, _, FIELDS = range(6, 13)
# The same in Round.moments. The first two are energy₁ and energy₂ of `definition.channel`.
FIRST_MOMENT, SECOND_MOMENT, _LAST_ENERGY, _LAST_VARIANCE, MOMENTS = range(5)
# Sums over the frame, in Round.real. Round.complex has the gradients of State.complex.
TILT, RADIAL, RADIAL_SQUARES, POWER, SCORE, EDGES, _REALS = range(7)


class Round(NamedTuple):
    """A round's working memory."""

    subcarriers: Buffer
    moments: Buffer
    channel: Buffer
    """As the row in hand meets it."""
    equaliser: Buffer
    match: Buffer
    """Σ w r conj(m)."""
    last_match: Buffer
    early_gradient: Buffer
    """gradient₀ of `definition.channel`, over the rows before the middle."""
    moving_gradient: Buffer
    """gradient₀ and then gradient₁, for a channel that moves, [2 × N]."""
    mirrored_signal: Buffer
    real: Buffer
    complex: Buffer
    evidence: Buffer
    curvature: Buffer
    """The phase step's right-hand side and its W, each times half the noise's `ratio`."""
    gain: Buffer
    row_level: Buffer
    """Each row's squared error."""
    row_information: Buffer
    """A quarter of the information on each row's common phase."""


@kernel
def new_round(arena: Arena, f: Frame) -> Round:
    """Room for a round on `f`."""
    n, rows, cells, z, r = f.n, len(f.offsets), f.kinds.size, single(0j), single(0.0)
    return Round(
        subcarriers=allocate(arena, n * FIELDS, r),
        moments=allocate(arena, n * MOMENTS, r),
        channel=allocate(arena, n, z),
        equaliser=allocate(arena, n, z),
        match=allocate(arena, n, z),
        last_match=allocate(arena, n, z),
        early_gradient=allocate(arena, n, z),
        moving_gradient=allocate(arena, 2 * n, z),
        mirrored_signal=allocate(arena, n, z),
        real=allocate(arena, _REALS, r),
        complex=allocate(arena, 4, z),
        evidence=allocate(arena, cells, r),
        curvature=allocate(arena, cells, r),
        gain=allocate(arena, cells, r),
        row_level=allocate(arena, rows, r),
        row_information=allocate(arena, rows, r),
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
def begin_round(s: State, f: Frame, w: Round) -> Lanes:
    """Clear the sums. Returns Σ 1/V."""
    total = single(0.0)
    for k in range(f.n):
        c = w.subcarriers + k * FIELDS
        c[PRECISION] = int(k > 0 or f.used[0]) / s.variance[k]
        c[FREQUENCY] = f.frequencies[k] - s.real[CENTROID]
        c[ENERGY], c[VARIANCE], c[RESIDUAL], w.match[k] = 0.0, 0.0, 0.0, 0.0
        total += c[PRECISION]
    if largest(s.real[MOVING]) > 0:
        for k in range(f.n):
            w.last_match[k], w.moving_gradient[k], w.moving_gradient[f.n + k] = 0.0, 0.0, 0.0
        for i in range(f.n * MOMENTS):
            w.moments[i] = 0.0
    for i in range(_REALS):
        w.real[i] = 0.0
    for i in range(4):
        w.complex[i] = 0.0
    return total


@kernel
def set_row(s: State, f: Frame, w: Round, row: int) -> None:
    """Each subcarrier's constants in one row. They hold until the channel or the weight changes."""
    axis_power, time, weight = 0.5 if f.two_axes else 1.0, row_time(f, row), s.row_weight[row]
    since = time - 0.5 * (row_time(f, 0) + row_time(f, f.opening - 1))
    motion_error = s.real[MOTION_ERROR] * (since * since)
    for k in range(f.n):
        c, channel = w.subcarriers + k * FIELDS, s.channel[k] + s.motion[k] * time
        gain = power(channel) + TINY
        axis_noise = 0.5 * s.variance[k] / (gain * weight)
        c[SHARPNESS] = f.spacing / axis_noise
        c[BLEND] = clip(axis_noise * (2.5 / f.spacing**2) - 0.75, 0.0, 1.0)
        c[BLUR] = axis_power / (1.0 + axis_power / axis_noise)
        c[CHANNEL_POWER], c[_ROW_PRECISION] = gain, c[PRECISION] * weight
        least = (motion_error + s.relay_dc_error[k]) * const.RELIABLE_MARGIN
        c[_FIT_WEIGHT] = weight * (gain > least * int(f.kinds[row, k] == DATA))
        w.channel[k], w.equaliser[k] = channel, conj(channel) / gain


@kernel
def _decide_data(s: State, f: Frame, w: Round, row: int, active: Lanes) -> Lanes:
    """Set one row's `mean` from the Z in `spectrum`. Returns what is lost of Σ w/V."""
    kinds, mean, weight = f.kinds[row], s.mean + row * f.n, s.row_weight[row]
    d, top = single(f.spacing), single(f.spacing * (len(f.levels) - 1))
    binary, axes, lost = len(f.levels) == 2, single(int(f.two_axes)), single(0.0)
    for k in range(f.n):
        if kinds[k] != DATA:
            continue
        c, x = w.subcarriers + k * FIELDS, s.spectrum[k] * w.equaliser[k]
        x += (x - mean[k]) * s.onsager[k]
        if binary:
            re, im = soft_sign(x.real * c[SHARPNESS]), soft_sign(x.imag * c[SHARPNESS])
            m = complex_of(re, im * axes) * d
            variance = maximum(1.0 - power(m), 0.0)
        else:
            re, re_variance = soft_level(x.real, d, top, c[SHARPNESS], c[BLEND], c[BLUR])
            im, im_variance = soft_level(x.imag, d, top, c[SHARPNESS], c[BLEND], c[BLUR])
            m, variance = complex_of(re, im), re_variance + im_variance
        mean[k] = where(active, m, mean[k])
        hidden = variance * c[CHANNEL_POWER]
        c[VARIANCE] += variance * c[_FIT_WEIGHT]
        c[RESIDUAL] += hidden * weight
        lost += hidden * (c[_ROW_PRECISION] * c[_ROW_PRECISION])
    return lost


@kernel
def decide(s: State, f: Frame, w: Round, row: int, active: Lanes) -> Lanes:
    """Soft decisions on one row; `spectrum` becomes F e. Returns what is lost of Σ w/V.

    It takes three passes, since a processor overlaps more subcarriers of a short loop.
    """
    n, mean = f.n, s.mean + row * f.n
    sender_image, weight = s.complex[SENDER_IMAGE], s.row_weight[row]
    w.complex[LEAK] += s.spectrum[0] * weight
    for k in range(n):
        mirrored = w.channel[k] * conj(mean[n - k if k else 0])
        w.mirrored_signal[k] = mirrored
        s.spectrum[k] = s.spectrum[k] * s.slope[k] - sender_image * mirrored
    lost = _decide_data(s, f, w, row, active)
    tilt, score, squared_turns, echo = single(0.0), single(0.0), single(0.0), single(0j)
    for k in range(n):
        c, m = w.subcarriers + k * FIELDS, mean[k]
        expected = w.channel[k] * m
        residual = s.spectrum[k] - expected
        e = residual * c[_ROW_PRECISION]
        weighted = m * c[_FIT_WEIGHT]
        w.match[k] += residual * conj(weighted)
        c[ENERGY] += dot(m, weighted)
        c[RESIDUAL] += power(residual) * weight
        score += power(e)
        turned = (e * conj(expected)).imag
        squared_turns += turned * turned
        tilt += turned * c[FREQUENCY]
        echo += e * conj(w.mirrored_signal[k])
        s.spectrum[k] = e * conj(s.slope[k])
    w.real[TILT] += tilt * f.times[row]
    w.real[SCORE] += score
    w.complex[SENDER_IMAGE] += echo
    w.row_level[row] = (score + lost) / (weight * weight)
    w.row_information[row] = squared_turns
    return lost


@kernel
def close_early_half(s: State, f: Frame, w: Round) -> None:
    """Set `early_gradient` from the sums so far."""
    for k in range(f.n):
        w.early_gradient[k] = w.match[k] - s.channel[k] * w.subcarriers[k * FIELDS + VARIANCE]


@kernel
def add_moments(f: Frame, w: Round, row: int) -> None:
    """Add what one row has brought to the sums that only a moving channel needs."""
    time = single(row_time(f, row))
    for k in range(f.n):
        c, m = w.subcarriers + k * FIELDS, w.moments + k * MOMENTS
        variance = c[VARIANCE] - m[_LAST_VARIANCE]
        energy = c[ENERGY] - m[_LAST_ENERGY] + variance
        gradient = w.match[k] - w.last_match[k] - w.channel[k] * variance
        m[_LAST_VARIANCE], m[_LAST_ENERGY], w.last_match[k] = c[VARIANCE], c[ENERGY], w.match[k]
        m[FIRST_MOMENT] += energy * time
        m[SECOND_MOMENT] += energy * (time * time)
        w.moving_gradient[k] += gradient
        w.moving_gradient[f.n + k] += gradient * time


@kernel
def back_to_time(s: State, w: Round, row: int, precision: Lanes) -> None:
    """The gradients that live on samples: phase, DC and the receiver's image."""
    n, e = s.plan.n, s.spectrum
    ifft(s.plan, e, e)
    y, rotation = s.y + row * n, s.rotation + row * n
    evidence, curvature, phase = w.evidence + row * n, w.curvature + row * n, s.phase + row * n
    radial, squares, energy = single(0.0), single(0.0), single(0.0)
    dc, image = single(0j), single(0j)
    for i in range(n):
        product, strength = e[i] * conj(s.z[i]), power(s.z[i])
        weight = strength * precision
        evidence[i], curvature[i] = weight * phase[i] + product.imag, weight
        radial += product.real
        squares += product.real * product.real
        energy += strength
        raw = e[i] * conj(rotation[i])
        dc += raw
        image += raw * y[i]
    w.real[EDGES] += power(e[0]) - power(e[n - 1])
    w.real[RADIAL] += radial
    w.real[RADIAL_SQUARES] += squares
    w.real[POWER] += energy * s.row_weight[row]
    w.complex[DC] += dc
    w.complex[IMAGE] += image
