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
from testbed.phy.receivers.joint.definition.state import State
from testbed.phy.receivers.joint.shared import tracker as const
from testbed.phy.receivers.joint.shared.tracker import Frame
from testbed.phy.receivers.reception import Fit


def track(
    samples: ComplexArray,
    f: Frame,
    start: IntArray,
    cfo: RealArray,
    own_values: ComplexArray,
    cells: IntArray,
    tolerance: float,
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
        for count in range(rounds):
            if refine(s, first=count == 0) <= tolerance:
                break
        symbols, llr = _detect(s)
        result.symbols[i], result.llr[i] = symbols.ravel()[cells], llr[cells].ravel()
        _report(s, size, result, i)
    result.bits[:] = result.llr < 0
    return result


def _detect(s: State) -> tuple[Any, Any]:
    """Every cell equalised, [rows, N], and its bits' log-likelihood ratios, [cells, bits].

    The ratios come from x' of `equalise`, whose variance is S / (|C|² (1 - a)).
    """
    x, corrected = equalise(s, s.spectra() - s.sender_image * s.channel * mirrored(s.mean))
    absorbed = min(s.phase_freedom / (2 * s.y.size), const.MOST_FITTED)
    variance = s.noise / ((power(s.channel) + TINY) * (1 - absorbed))
    return x, s.frame.constellation.llr(corrected, variance).reshape(x.size, -1)


def _compression(s: State) -> float:
    """The fall in gain at mean power: the residual's regression on a waveform's cubic term.

        cubic(x) = x (|x|² / mean|x|² - 2)

    That term is uncorrelated with a Gaussian x. The amplifier may lie before the channel or after.
    """
    rows = slice(-const.COMPRESSION_ROWS, None)
    sent = s.mean[rows]
    residual = s.spectra(rows) - s.channel * sent

    def cubic(spectra: Array) -> Any:
        x = ifft(spectra)
        return fft(x * (power(x) / (power(x).mean(axis=1, keepdims=True) + TINY) - 2))

    patterns = s.channel * cubic(sent), cubic(s.channel * sent)
    return max(float(-np.vdot(p, residual).real / (power(p).sum() + TINY)) for p in patterns)


def _report(s: State, size: float, result: Tracked, i: int) -> None:
    """Fill row `i`, in the samples' own units, with the channel as the training symbol met it."""
    f, fit, row = s.frame, result.fit, s.frame.training_row
    delay = s.slope(f.times[row]).conj()
    fit.channel[i], fit.raw_channel[i] = size * s.channel * delay, size * s.raw_channel * delay
    fit.carrier_noise[i], fit.noise[i] = size**2 * s.noise, size**2 * s.noise[f.used].mean()
    fit.cfo[i], fit.phase_noise[i], fit.clock_offset_ppm[i] = s.cfo, s.phase_noise, 1e6 * s.clock
    fit.dc[i], fit.image[i], fit.compression[i] = size * s.dc, s.image, _compression(s)
    # The training symbol keeps its phase noise, for the fit of both hops to find by itself.
    wander = s.phase[row] - s.phase[row, 0] - 2 * np.pi * s.cfo * np.arange(f.n) / f.n
    fit.training[i] = size * (s.samples(row) - s.leak / np.sqrt(f.n)) * np.exp(1j * wander)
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
