"""A first channel from the known rows that open a frame."""

from math import pi

from testbed.phy._simd.jit import kernel
from testbed.phy._simd.lanes import Buffer, Lanes, conj, largest, maximum, power, single
from testbed.phy._simd.maths import TINY, angle, turn, wrap
from testbed.phy.receivers.joint.kernels.fft import fft
from testbed.phy.receivers.joint.kernels.response import fit_channel
from testbed.phy.receivers.joint.kernels.state import (
    CENTROID,
    CLOCK,
    CLOCK_PRECISION,
    DATA,
    DC,
    FLOOR,
    KNOWN,
    SHORT_FRAME,
    Frame,
    State,
    demodulate,
)


@kernel
def _average(s: State, f: Frame, common: Buffer, origin: float) -> Lanes:
    """`target` from the lead rows, each turned by its own common phase. Returns their noise."""
    n = f.n
    for k in range(n):
        s.target[k], s.weight[k], s.channel[k] = 0.0, 0.0, 0.0
    energy, cells = single(0.0), 0
    for row in range(f.lead):
        demodulate(s, row, f.times[row] - origin)
        match = single(0j)
        for k in range(n):
            s.spare[k] = s.spectrum[k] * s.slope[k] * conj(s.mean[row * n + k])
            match += s.spare[k] * conj(s.target[k])
        common[row] = (
            angle(match) if row == 0 else common[row - 1] + wrap(angle(match) - common[row - 1])
        )
        back = turn(-common[row])
        for k in range(n):
            if f.kinds[row, k] == KNOWN:
                s.target[k] += s.spare[k] * back
                s.weight[k] += power(s.mean[row * n + k])
                energy += power(s.spectrum[k])
                cells += 1
    explained, carriers = single(0.0), single(0.0)
    for k in range(n):
        s.target[k] /= s.weight[k] + TINY
        explained += power(s.target[k]) * s.weight[k]
        carriers += s.weight[k] > 0.0
    # Lead rows that do not overlap say nothing of the noise. Eight cells at -20 dB stand in then.
    guess = 0.01 * energy / cells * maximum(8.0 - (cells - carriers), 0.0)
    noise = (energy - explained + guess) / maximum(cells - carriers, 8.0)
    moment, total = single(0.0), single(TINY)
    for k in range(n):
        moment += power(s.target[k]) * f.frequencies[k]
        total += power(s.target[k])
    s.real[CENTROID] = moment / total
    return maximum(noise, 1e-5 * energy / cells + FLOOR)


@kernel
def _correct(s: State, f: Frame, common: Buffer, origin: float, noise: Lanes) -> Lanes:
    """Step DC and the clock offset by what no channel can explain. Returns where it stepped."""
    n, rate, echo = f.n, 2 * pi / f.n, s.raw_channel
    match, energy, tilt, spread = single(0j), single(0.0), single(0.0), single(0.0)
    for k in range(n):
        echo[k] = 0.0
    for row in range(f.lead):
        time, back = f.times[row] - origin, turn(-common[row])
        demodulate(s, row, time)
        fft(s.plan, s.rotation + row * n, s.spare)
        for k in range(n):
            if f.kinds[row, k] != DATA:
                known, unit_dc = s.mean[row * n + k], s.spare[k] * back
                expected, lever = s.target[k] * known, (f.frequencies[k] - s.real[CENTROID]) * time
                residual = s.spectrum[k] * s.slope[k] * back - expected
                match += residual * conj(unit_dc)
                energy += power(unit_dc)
                echo[k] += unit_dc * conj(known)
                tilt += (residual * conj(expected)).imag * lever
                spread += power(expected) * (lever * lever)
    for k in range(n):  # the part of a DC offset that `target` would take for its own
        energy -= power(echo[k]) / (s.weight[k] + TINY)
    energy = maximum(energy, 0.02 * n)
    information = spread * (2 * rate * rate) / noise + CLOCK_PRECISION
    clock = tilt * (2 * rate) / (noise * information)
    has_dc, has_drift = power(match) > 6.0 * noise * energy, clock * clock * information > 12.0
    s.complex[DC] += match * has_dc / energy
    s.real[CLOCK] += clock * has_drift
    return has_dc + has_drift


@kernel
def fit_lead(s: State, f: Frame, common: Buffer, origin: float) -> Lanes:
    """The channel at time `origin`, and the lead rows' common phases. Returns their noise."""
    noise = _average(s, f, common, origin)
    # A short frame has too few rows to average DC out of, and in a wide one the clock offset
    # turns the edge subcarriers too far for the first decisions.
    for _ in range(3 if len(f.offsets) < SHORT_FRAME or f.n > 128 else 0):
        if largest(_correct(s, f, common, origin, noise)) == 0:
            break
        noise = _average(s, f, common, origin)
    for k in range(f.n):
        s.weight[k] /= noise
    fit_channel(s, f, True, single(1.0))
    return noise
