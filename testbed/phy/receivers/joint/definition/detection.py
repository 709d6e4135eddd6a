"""The tracker from end to end: acquire, refine until settled, and give symbols and bits."""

from typing import Any

import numpy as np

from testbed.phy.arrays import ComplexArray, IntArray, RealArray
from testbed.phy.receivers.front_end import Tracked
from testbed.phy.receivers.joint.definition.acquisition import acquire
from testbed.phy.receivers.joint.definition.notation import (
    TINY,
    Array,
    cut,
    fft,
    ifft,
    mirrored,
    power,
)
from testbed.phy.receivers.joint.definition.refinement import equalise, refine
from testbed.phy.receivers.joint.definition.relay_faults import relay_faults
from testbed.phy.receivers.joint.definition.smoothing import unbiased_level
from testbed.phy.receivers.joint.definition.state import State
from testbed.phy.receivers.joint.shared import tracker as const
from testbed.phy.receivers.joint.shared.tracker import KNOWN, Frame
from testbed.phy.receivers.reception import Fit


def track(
    samples: ComplexArray,
    f: Frame,
    start: IntArray,
    cfo: RealArray,
    own_values: ComplexArray,
    cells: IntArray,
    tolerance: float,
    relay_cfo: RealArray,
    rounds: int = const.MOST_ROUNDS,
) -> Tracked:
    """Track the frames at `start`, from rough CFOs `cfo`, and equalise their `cells`."""
    result = _blank(f, start, len(cells))
    for i in range(len(start)):
        y = cut(samples, start[i] + f.offsets[:, None] + np.arange(f.n))
        size = 2.0 ** np.frexp(2 * np.abs(y[f.training_row].view(float)).mean())[1]  # about |y|
        known = f.known.astype(complex)
        known[f.own_cells] = own_values[i].ravel()
        s = acquire(f, y / size, known.reshape(y.shape), cfo[i])
        s.relay_offset = relay_cfo[i] - s.cfo if len(y) >= const.SHORT_FRAME else np.nan
        for count in range(rounds):
            gain = refine(s, first=count == 0)
            faulty = s.moving or s.relay_dc.any() or s.relay_image.any()
            if gain <= (min(tolerance, const.FAULT_TOLERANCE) if faulty else tolerance):
                break
        symbols, llr = _detect(s)
        result.symbols[i], result.llr[i] = symbols.ravel()[cells], llr[cells].ravel()
        _report(s, size, result, i)
    result.bits[:] = result.llr < 0
    return result


def _spectra(s: State) -> Any:
    return fft(s.samples() - relay_faults(s)) * s.slope(s.frame.times)


def _detect(s: State) -> tuple[Any, Any]:
    """Every cell equalised, [rows, N], and its bits' log-likelihood ratios, [cells, bits].

    The ratios come from x' of `equalise`, whose variance is S / (|C|² w (1 - a)).
    """
    x, corrected = equalise(s, _spectra(s) - s.sender_image * s.channels() * mirrored(s.mean))
    absorbed = min(s.phase_freedom / (2 * s.y.size), const.MOST_FITTED)
    variance = s.noise / ((power(s.channels()) + TINY) * s.row_weight[:, None] * (1 - absorbed))
    return x, s.frame.constellation.llr(corrected, variance).reshape(x.size, -1)


def _compression(s: State) -> float:
    """The fall in gain at mean power: the residual's regression on a waveform's cubic term.

        cubic(x) = x (|x|² / mean|x|² - 2)

    That term is uncorrelated with a Gaussian x. The amplifier may lie before the channel or after.
    """
    rows = slice(-const.COMPRESSION_ROWS, None)
    sent, channels = s.mean[rows], s.channels()[rows]
    residual = (_spectra(s)[rows] - channels * sent) * s.row_weight[rows, None]

    def cubic(spectra: Array) -> Any:
        x = ifft(spectra)
        return fft(x * (power(x) / (power(x).mean(axis=1, keepdims=True) + TINY) - 2))

    patterns = channels * cubic(sent), cubic(channels * sent)
    return max(float(-np.vdot(p, residual).real / (power(p).sum() + TINY)) for p in patterns)


def _report(s: State, size: float, result: Tracked, i: int) -> None:
    """Fill row `i`, in the samples' own units, with the channel at the training symbol's timing."""
    f, fit, row = s.frame, result.fit, s.frame.training_row
    delay = s.slope(f.times[row]).conj()
    fit.channel[i], fit.raw_channel[i] = size * s.channel * delay, size * s.raw_channel * delay
    fit.carrier_noise[i], fit.noise[i] = size**2 * s.noise, size**2 * s.noise[f.used].mean()
    fit.cfo[i], fit.clock_offset_ppm[i] = s.cfo, 1e6 * s.clock
    fit.phase_noise[i] = unbiased_level(s)
    fit.dc[i], fit.image[i], fit.compression[i] = size * s.dc, s.image, _compression(s)
    # The training symbol keeps its phase noise, for the fit of both hops to find by itself.
    wander = s.phase[row] - s.phase[row, 0] - 2 * np.pi * s.cfo * np.arange(f.n) / f.n
    training = (s.samples() - relay_faults(s))[row] - s.leak / np.sqrt(f.n)
    fit.training[i] = size * training * np.exp(1j * wander)
    if s.moving:  # acquisition took the channel as still
        pilots = f.kinds == KNOWN
        error = np.sum(power(_spectra(s) - s.channels() * s.mean) * pilots, axis=1)
        error /= np.maximum(pilots.sum(axis=1), 1)
        explained = error < np.minimum(const.EXPLAINED_ERROR * s.row_fit[0, 0], s.row_fit[0])
        explained[0] = False
        s.row_fit[0, explained] = error[explained]
    result.row_fit[i], result.spill[i] = size**2 * s.row_fit, s.spill


def _blank(f: Frame, start: IntArray, cells: int) -> Tracked:
    """Room for the frames at `start`, and for this many cells of each."""
    count, bits = len(start), cells * f.constellation.bits
    channel, raw_channel, training = np.zeros((3, count, f.n), complex)
    noise, cfo, phase_noise, clock, compression, spill = np.zeros((6, count))
    dc, image = np.zeros((2, count), complex)
    fit = Fit(
        start=np.array(start, np.int64),
        channel=channel,
        raw_channel=raw_channel,
        carrier_noise=np.zeros((count, f.n)),
        noise=noise,
        cfo=cfo,
        phase_noise=phase_noise,
        clock_offset_ppm=clock,
        dc=dc,
        image=image,
        compression=compression,
        training=training,
    )
    return Tracked(
        fit,
        symbols=np.zeros((count, cells), np.complex64),
        llr=np.zeros((count, bits), np.float32),
        bits=np.zeros((count, bits), np.uint8),
        row_fit=np.zeros((count, 2, len(f.offsets))),
        spill=spill,
    )
