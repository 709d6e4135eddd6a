"""A first channel from the known rows that open a frame."""

from math import pi

from testbed.phy._simd.jit import kernel
from testbed.phy._simd.lanes import Buffer, Lanes, conj, largest, maximum, power, single, sqrt
from testbed.phy._simd.maths import TINY, angle, turn, wrap
from testbed.phy.receivers.joint.kernels.fft import fft
from testbed.phy.receivers.joint.kernels.smoothing import smooth_response
from testbed.phy.receivers.joint.kernels.state import (
    CENTROID,
    CHANNEL_FREEDOM,
    CLOCK,
    DC,
    State,
    demodulate,
)
from testbed.phy.receivers.joint.shared import tracker as const
from testbed.phy.receivers.joint.shared.tracker import DATA, KNOWN, Frame


@kernel
def _average(s: State, f: Frame, common: Buffer, origin: float) -> Lanes:
    """`raw` from the opening rows, each turned by its own common phase. Returns their noise."""
    n = f.n
    for k in range(n):
        s.raw[k], s.weight[k], s.channel[k] = 0.0, 0.0, 0.0
    energy, cells = single(0.0), 0
    for row in range(f.opening):
        demodulate(s, row, f.times[row] - origin)
        match, weight = single(0j), s.row_weight[row]
        for k in range(n):
            s.spare[k] = s.spectrum[k] * s.slope[k] * conj(s.mean[row * n + k])
            match += s.spare[k] * conj(s.raw[k])
        common[row] = (
            angle(match) if row == 0 else common[row - 1] + wrap(angle(match) - common[row - 1])
        )
        back = turn(-common[row]) * weight
        for k in range(n):
            if f.kinds[row, k] == KNOWN:
                s.raw[k] += s.spare[k] * back
                s.weight[k] += power(s.mean[row * n + k]) * weight
                energy += power(s.spectrum[k]) * weight
                cells += 1
    explained, subcarriers = single(0.0), single(0.0)
    for k in range(n):
        s.raw[k] /= s.weight[k] + TINY
        explained += power(s.raw[k]) * s.weight[k]
        subcarriers += s.weight[k] > 0.0
    spare = cells - subcarriers
    guess = const.ASSUMED_NOISE * energy / cells * maximum(const.LEAST_SPARE_CELLS - spare, 0.0)
    noise = (energy - explained + guess) / maximum(spare, const.LEAST_SPARE_CELLS)
    moment, total = single(0.0), single(TINY)
    for k in range(n):
        moment += power(s.raw[k]) * f.frequencies[k]
        total += power(s.raw[k])
    s.real[CENTROID] = moment / total
    return maximum(noise, const.LEAST_OPENING_NOISE * energy / cells + const.NOISE_FLOOR)


@kernel
def _correct(s: State, f: Frame, common: Buffer, origin: float, noise: Lanes) -> Lanes:
    """Step DC and the clock offset by what no channel can explain. Returns where it stepped."""
    n, rate, echo = f.n, 2 * pi / f.n, s.raw_channel
    match, energy, tilt, spread = single(0j), single(0.0), single(0.0), single(0.0)
    for k in range(n):
        echo[k] = 0.0
    for row in range(f.opening):
        time, root = f.times[row] - origin, sqrt(s.row_weight[row])
        back = turn(-common[row]) * root
        demodulate(s, row, time)
        fft(s.plan, s.rotation + row * n, s.spare)
        for k in range(n):
            if f.kinds[row, k] != DATA:
                known, unit_dc = s.mean[row * n + k] * root, s.spare[k] * back
                expected, frequency = s.raw[k] * known, (f.frequencies[k] - s.real[CENTROID]) * time
                residual = s.spectrum[k] * s.slope[k] * back - expected
                match += residual * conj(unit_dc)
                energy += power(unit_dc)
                echo[k] += unit_dc * conj(known)
                tilt += (residual * conj(expected)).imag * frequency
                spread += power(expected) * (frequency * frequency)
    for k in range(n):  # the part of a DC offset that `raw` would take for its own
        energy -= power(echo[k]) / (s.weight[k] + TINY)
    energy = maximum(energy, const.LEAST_DC_INFORMATION * n)
    information = spread * (2 * rate * rate) / noise + const.CLOCK_PRECISION
    clock = tilt * (2 * rate) / (noise * information)
    has_dc = power(match) > const.DC_EVIDENCE * noise * energy
    has_drift = clock * clock * information > const.CLOCK_EVIDENCE
    s.complex[DC] += match * has_dc / energy
    s.real[CLOCK] += clock * has_drift
    return has_dc + has_drift


@kernel
def fit_opening(s: State, f: Frame, common: Buffer, origin: float) -> Lanes:
    """The channel at time `origin`, and the opening rows' common phases. Returns their noise."""
    noise = _average(s, f, common, origin)
    needed = len(f.offsets) < const.SHORT_FRAME or f.n > const.WIDE_FRAME
    for _ in range(const.OPENING_PASSES if needed else 0):
        if largest(_correct(s, f, common, origin, noise)) == 0:
            break
        noise = _average(s, f, common, origin)
    for k in range(f.n):
        s.weight[k] /= noise
    one = single(1.0)
    _, s.real[CHANNEL_FREEDOM] = smooth_response(s, f, s.channel, s.taps, one, one)
    return noise
