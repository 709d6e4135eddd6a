"""Cancelling the relay's own DC and IQ image."""

from typing import NamedTuple

from testbed.phy._simd.buffers import Arena, allocate
from testbed.phy._simd.jit import kernel
from testbed.phy._simd.lanes import (
    Buffer,
    Lanes,
    absolute,
    complex_of,
    conj,
    largest,
    power,
    single,
    where,
)
from testbed.phy._simd.maths import TINY
from testbed.phy.receivers.joint.kernels.decisions import FIELDS, PRECISION, Round
from testbed.phy.receivers.joint.kernels.fft import fft, ifft
from testbed.phy.receivers.joint.kernels.smoothing import evidence_of_paths, smooth_response
from testbed.phy.receivers.joint.kernels.solvers import smooth_wiener
from testbed.phy.receivers.joint.kernels.state import (
    ERROR_RATIO,
    HAS_RELAY_DC,
    HAS_RELAY_IMAGE,
    PHASE_NOISE,
    RELAY_HEARD,
    UNSETTLED,
    State,
)
from testbed.phy.receivers.joint.kernels.windows import ramp
from testbed.phy.receivers.joint.shared import tracker as const
from testbed.phy.receivers.joint.shared.tracker import Frame


class Relay(NamedTuple):
    """Both faults, and a round's sums for them. Buffers of 2 × rows hold b's and then β's."""

    carrier: Buffer
    """exp(j2πδi/N) within a row, [N]..."""
    row_carrier: Buffer
    """...and at each row's start."""
    gains: Buffer
    gradient: Buffer
    information: Buffer
    """Of the gains, but for the precision. The DC's is filled in when it steps."""
    channel: Buffer
    taps: Buffer
    match: Buffer
    energy: Buffer
    """The sums for M, [N]."""


@kernel
def new_relay(arena: Arena, f: Frame) -> Relay:
    """Room for the faults of `f`."""
    n, rows, z, r = f.n, len(f.offsets), single(0j), single(0.0)
    return Relay(
        carrier=allocate(arena, n, z),
        row_carrier=allocate(arena, rows, z),
        gains=allocate(arena, 2 * rows, z),
        gradient=allocate(arena, 2 * rows, z),
        information=allocate(arena, 2 * rows, r),
        channel=allocate(arena, n, z),
        taps=allocate(arena, f.taps, z),
        match=allocate(arena, n, z),
        energy=allocate(arena, n, r),
    )


@kernel
def start_relay(s: State, f: Frame, r: Relay, offset: Lanes) -> None:
    """Begin with no faults. `offset` is δ, or NaN."""
    n, rows = f.n, len(f.offsets)
    s.real[RELAY_HEARD] = (absolute(offset) < n) * int(rows >= const.SHORT_FRAME)
    offset = where(s.real[RELAY_HEARD], -offset, 0.0)
    step, value = ramp(offset, single(1.0), n), single(1 + 0j)
    for k in range(n):
        r.carrier[k], r.channel[k], r.match[k], r.energy[k] = value, 0.0, 0.0, 0.0
        s.relay_dc_error[k] = 0.0
        value *= step
    for row in range(rows):
        r.row_carrier[row] = ramp(offset, single(f.offsets[row]), n)
        r.gains[row], r.gains[rows + row] = 0.0, 0.0
    for tap in range(f.taps):
        r.taps[tap] = 0.0


@kernel
def any_faults(s: State) -> bool:
    """Whether any lane has either fault in its model."""
    return bool(largest(s.real[HAS_RELAY_DC] + s.real[HAS_RELAY_IMAGE]) > 0)


@kernel
def relay_faults(s: State, f: Frame, r: Relay, row: int) -> None:
    """Put what both faults add to one row's z in `spare`. It needs the row's `slope`."""
    n, mean, start = f.n, s.mean + row * f.n, r.row_carrier[row]
    for k in range(n):
        s.spare[k] = r.channel[k] * conj(mean[n - k if k else 0] * s.slope[k])
    ifft(s.plan, s.spare, s.spare)
    dc, image = r.gains[row] * start, r.gains[len(f.offsets) + row] * (start * start)
    for i in range(n):
        s.spare[i] = r.carrier[i] * (dc + r.carrier[i] * (image * s.spare[i]))


@kernel
def remove_faults(s: State, f: Frame, r: Relay, row: int) -> None:
    """Take both faults from the row that has just been demodulated."""
    relay_faults(s, f, r, row)
    for i in range(f.n):
        s.z[i] -= s.spare[i]
    fft(s.plan, s.z, s.spectrum)


@kernel
def correlate_faults(s: State, f: Frame, r: Relay, row: int) -> None:
    """Add one row's e, which is in `spectrum`, to the sums."""
    n, at, mean, back = f.n, len(f.offsets) + row, s.mean + row * f.n, conj(r.row_carrier[row])
    total = single(0j)
    for i in range(n):
        turned = s.spectrum[i] * conj(r.carrier[i])
        total += turned
        s.spare[i] = turned * conj(r.carrier[i])
    r.gradient[row] = total * back
    fft(s.plan, s.spare, s.spare)
    gain = where(s.real[HAS_RELAY_IMAGE], r.gains[at], int(row < f.opening))
    pull, weight = conj(gain) * (back * back), power(gain) * s.row_weight[row]
    total, information = single(0j), single(0.0)
    for k in range(n):
        symbol = mean[n - k if k else 0]
        matched, energy = s.spare[k] * (symbol * s.slope[k]), power(symbol)
        r.match[k] += matched * pull
        r.energy[k] += energy * weight
        total += matched * conj(r.channel[k])
        information += energy * power(r.channel[k])
    r.gradient[at], r.information[at] = total * (back * back), information * s.row_weight[row]


@kernel
def _step_gains(
    s: State, f: Frame, r: Relay, w: Round, harmonic: int, scale: Lanes, active: Lanes
) -> tuple[Lanes, Lanes]:
    """Step b (`harmonic` 1) or β (2), whose information is times `scale`.

    Returns the gain, and the steps' mean power.
    """
    rows, size, gain, moved = len(f.offsets), single(0.0), single(0.0), single(0.0)
    at = (harmonic - 1) * rows
    gains, information = r.gains + at, r.information + at
    re, im = w.evidence, w.evidence + rows
    for row in range(rows):
        information[row] = information[row] * scale + TINY
        evidence = gains[row] * information[row] + r.gradient[at + row]
        re[row], im[row] = evidence.real, evidence.imag
        size += power(gains[row]) * (int(row < f.opening) / f.opening)
    wander = size * (s.real[PHASE_NOISE] * const.FIRST_HOP_SHARE + const.RELAY_WANDER) * harmonic**2
    smooth_wiener(information, re, f.row_steps, wander, w.gain, rows)
    smooth_wiener(information, im, f.row_steps, wander, w.gain, rows)
    for row in range(rows):
        step = where(active, complex_of(re[row], im[row]) - gains[row], 0.0)
        gains[row] += step
        gain += power(step) * information[row]
        moved += power(step) / rows
    return where(active, gain, 0.0), moved


@kernel
def _step_dc(
    s: State, f: Frame, r: Relay, w: Round, ratio: Lanes, seek: Lanes, active: Lanes
) -> Lanes:
    fft(s.plan, r.carrier, s.spare)
    each, gradient, information, gain = single(0.0), single(0j), single(TINY), single(0.0)
    for k in range(f.n):
        each += power(s.spare[k]) * w.subcarriers[k * FIELDS + PRECISION]
    for row in range(f.opening):
        gradient += r.gradient[row]
        information += each * s.row_weight[row]
    found = seek * (power(gradient) > information * s.real[ERROR_RATIO] * const.RELAY_DC_EVIDENCE)
    active, moved = active * s.real[HAS_RELAY_DC], single(0.0)
    if largest(active) > 0:
        for row in range(len(f.offsets)):
            r.information[row] = s.row_weight[row]
            r.gradient[row] /= ratio
        gain, moved = _step_gains(s, f, r, w, 1, each / ratio, active)
    error = where(found, power(gradient / information), moved * const.ERROR_LEFT)
    for k in range(f.n):
        s.relay_dc_error[k] = power(s.spare[k]) * error
    for row in range(f.opening):
        r.gains[row] = where(found, gradient / information, r.gains[row])
    s.real[HAS_RELAY_DC] += found
    s.real[UNSETTLED] += found
    return gain


@kernel
def _step_image(
    s: State,
    f: Frame,
    r: Relay,
    w: Round,
    precision: Lanes,
    ratio: Lanes,
    seek: Lanes,
    active: Lanes,
) -> Lanes:
    rows, along, total = len(f.offsets), single(0j), single(TINY)
    for k in range(f.n):
        s.weight[k] = r.energy[k] * precision
        s.raw[k] = r.match[k] / (s.weight[k] * ratio + TINY)
        along += s.raw[k] * conj(r.channel[k]) * s.weight[k]
        total += power(r.channel[k]) * s.weight[k]
        r.match[k], r.energy[k] = 0.0, 0.0
    found = seek * (evidence_of_paths(s, f) * ratio > s.real[ERROR_RATIO] * const.PATH_EVIDENCE)
    active *= s.real[HAS_RELAY_IMAGE]
    if largest(active + found) == 0:
        return single(0.0)
    for k in range(f.n):
        s.raw[k] += r.channel[k] * (1.0 - along / total)
    gain, _ = smooth_response(s, f, r.channel, r.taps, found, active + found)
    for row in range(rows):
        r.gradient[rows + row] /= ratio
    gain += _step_gains(s, f, r, w, 2, precision, active)[0]
    for row in range(f.opening):
        r.gains[rows + row] += found
    s.real[HAS_RELAY_IMAGE] += found
    s.real[UNSETTLED] += found
    return where(active, gain, 0.0)


@kernel
def step_relay_faults(
    s: State,
    f: Frame,
    r: Relay,
    w: Round,
    precision: Lanes,
    ratio: Lanes,
    seek: Lanes,
    active: Lanes,
) -> Lanes:
    """Step each fault, or `seek` it. Returns the gain, and overwrites the phase's evidence."""
    gain = _step_dc(s, f, r, w, ratio, seek, active)
    return gain + _step_image(s, f, r, w, precision / (ratio * f.n), ratio, seek, active)
