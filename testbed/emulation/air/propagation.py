"""Carries samples over one path: multipath, two sample clocks and two carriers."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from testbed.emulation.air.impairments import amplitude, rotate
from testbed.emulation.air.settings import HopSettings
from testbed.phy.channel.radio_path import RadioPath, Ray
from testbed.radios import Samples

Signal = Callable[[int, int], Samples]
"""Gives `count` samples from tick `start`."""

_RAYS_A_PATH = 4
_LARGEST_FFT = 1024
# Straight lines between filters this far apart, in samples or radians, are right to -65 dB.
_SLIP_A_BLOCK = 0.025
_TURN_A_BLOCK = 0.06
_AS_GOOD_AS_STILL = 0.06  # of those limits, within which one filter does as well
_FILTER_REACH = 32


@lru_cache(maxsize=8)
def draw_rays(hop: HopSettings, seed: int) -> tuple[Ray, ...]:
    """The hop's rays, of unit power together at time zero.

    A drifting path is split into rays with Jakes's spread of Doppler shifts, which add up to the
    path's gain at time zero.
    """
    rng = np.random.default_rng(seed)
    delays = hop.path_delays
    gains = rng.standard_normal((len(delays), 2)) @ np.array([1, 1j])
    if not hop.rayleigh:
        gains /= np.abs(gains)
    gains *= [amplitude(level) for level in hop.powers_db or [0.0] * len(delays)]
    gains /= np.linalg.norm(gains)
    rays = []
    for delay, gain in zip(delays, gains, strict=True):
        shares, dopplers_hz = np.ones(1, complex), np.zeros(1)
        if hop.drift_hz:
            # The shares sum to 1, and so do their powers: the mean power stays as it starts.
            shares = fft.fft(np.exp(2j * np.pi * np.r_[0, rng.random(_RAYS_A_PATH - 1)]))
            shares /= _RAYS_A_PATH
            dopplers_hz = hop.drift_hz * np.cos(2 * np.pi * rng.random(_RAYS_A_PATH))
        for part, doppler_hz in zip(gain * shares, dopplers_hz, strict=True):
            rays.append(Ray(delay, float(part.real), float(part.imag), float(doppler_hz)))
    return tuple(rays)


def carry(path: RadioPath, signal: Signal, start: int, count: int) -> Samples:
    """What the receiver's ticks `start : start + count` get of `signal`, before noise."""

    def sent(first: int, length: int) -> Samples:
        samples = _in_band(path, signal, first, length)
        if path.tx_oscillator.variance:
            return rotate(samples, path.tx_oscillator.phase(first, length))
        return samples

    ticks = np.arange(start, start + count, dtype=float)
    return rotate(_resample(path, sent, start, count), path.rx_phase(ticks))


def _resample(path: RadioPath, signal: Signal, start: int, count: int) -> Samples:
    """Filter block by block, fading from the taps at each block's start to those at its end."""
    lags = path.lags
    turn = 2 * np.pi * max(abs(ray.doppler_hz) for ray in path.rays) / path.rx_rate_hz
    change = max(abs(path.ratio - 1) / _SLIP_A_BLOCK, turn / _TURN_A_BLOCK)
    block = max(1, min(int(1 / max(change, 1e-9)), _LARGEST_FFT - len(lags) + 1, count))
    ticks = np.arange(start, start + count, block)
    nearest = np.rint(ticks * path.ratio).astype(np.int64)
    width = block + len(lags) - 1
    samples = signal(int(nearest[0] - lags[-1]), int(nearest[-1] - nearest[0]) + width)
    windows = sliding_window_view(samples, width)[nearest - nearest[0]]
    size = fft.next_fast_len(width)
    spectra = fft.fft(windows, size, overwrite_x=True)

    still = block == 1 or change * block < _AS_GOOD_AS_STILL
    after = np.array([[block // 2]] if still else [[0], [block]])
    taps = path.taps((ticks + after).ravel(), (nearest + after).ravel()).astype(np.complex64)
    filters = fft.fft(taps, size).reshape(len(after), len(ticks), size)
    ends: Samples = fft.ifft(spectra * filters, overwrite_x=True)[..., len(lags) - 1 : width]
    out: Samples = ends[0]
    if not still:
        out = out + (ends[1] - out) * (np.arange(block, dtype=np.float32) / block)
    return out.ravel()[:count]


def _in_band(path: RadioPath, signal: Signal, start: int, count: int) -> Samples:
    """`signal` less what the receiver's filter stops, when it is mistuned or narrower.

    Offsets within a quarter of the rate, which crystals can cause, pass whole.
    """
    centre, half = -path.offset_hz / path.tx_rate_hz, 0.5 / path.ratio
    if abs(centre) < half / 2 and half > 0.495:
        return signal(start, count)
    low, high = max(centre - half, -0.5), min(centre + half, 0.5)
    lag = np.arange(-_FILTER_REACH, _FILTER_REACH + 1)
    taps = (high - low) * np.sinc((high - low) * lag) * np.kaiser(len(lag), 7)
    taps = taps * np.exp(1j * np.pi * (high + low) * lag)
    wider = signal(start - _FILTER_REACH, count + 2 * _FILTER_REACH)
    return np.convolve(wider, taps, "valid").astype(np.complex64)
