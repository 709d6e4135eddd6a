"""The `joint` tracker on one hop of any OFDM signal."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from testbed.errors import InputError
from testbed.phy.arrays import ComplexArray, RealArray, as_array
from testbed.phy.receivers.front_end import as_samples
from testbed.phy.receivers.joint.forms import FAST
from testbed.phy.receivers.joint.shared.tracker import FINE_TOLERANCE
from testbed.phy.receivers.joint.tracking import new_frame
from testbed.phy.waveform.constellation import Constellation


@dataclass(frozen=True)
class Track:
    """One stretch of OFDM symbols, equalised."""

    symbols: ComplexArray
    """Before any decision or shrinkage, [symbols, N] in FFT bin order; 0 on unused cells."""
    llr: RealArray
    """log P(0)/P(1) of each data cell's bits, [symbols, N, bits a point]; 0 elsewhere."""
    channel: ComplexArray
    cfo: float
    """In subcarrier spacings."""
    clock_offset_ppm: float
    noise: float
    phase_noise: float


def _rough_cfo(rows: ComplexArray, known: ComplexArray) -> float:
    """The fraction from the prefixes, and the whole part, up to N/4, from the known cells.

    `rows` are the symbols with their prefixes. Products of neighbouring known cells cancel the
    channel, and add up only at the right shift.
    """
    n = known.shape[1]
    cp = rows.shape[1] - n
    rows = rows - rows.mean()
    clean = slice(cp // 2, cp)  # the first half of a prefix holds the previous symbol's echoes
    fraction = np.angle(np.vdot(rows[:, clean], rows[:, n:][:, clean])) / (2 * np.pi)
    spectra = np.fft.fft(rows[:, cp:] * np.exp(-2j * np.pi * fraction * np.arange(n) / n))
    sent = np.where(np.isnan(known), 0, known)
    shifts = sorted(range(-(n // 4), n // 4 + 1), key=abs)
    scores = []
    for shift in shifts:
        response = np.roll(spectra, -shift, axis=1) * sent.conj()
        scores.append(abs(np.vdot(response, np.roll(response, -1, axis=1))))
    # Some trainings look alike at every shift, so a shift must win clearly to be believed.
    best = int(np.argmax(scores))
    return float(fraction + (shifts[best] if scores[best] > 1.25 * scores[0] else 0))


def track(samples: ArrayLike, known: ArrayLike, cp: int = 16, constellation: str = "qpsk") -> Track:
    """Equalise consecutive symbols, tracking channel, CFO, phase noise and clock offset jointly.

    `samples` start at the first prefix. `known` is [symbols, N] in FFT bin order: the value where
    known, 0 where unused and NaN where data. The first symbol must be training.

    >>> import numpy as np
    >>> from testbed import phy
    >>> sent = np.exp(0.25j * np.pi * np.random.default_rng(0).choice([1, 3, 5, 7], (6, 64)))
    >>> known = np.full((6, 64), np.nan, complex)
    >>> known[:2], known[:, ::8] = sent[:2], sent[:, ::8]  # two training symbols, and pilots
    >>> symbols = np.fft.ifft(sent, norm="ortho")
    >>> samples = 0.5j * np.hstack([symbols[:, -16:], symbols]).ravel()
    >>> np.allclose(phy.track(samples, known, cp=16).symbols, sent, atol=0.05)
    True
    """
    stream, grid = as_samples(samples), as_array("known", known, complex)
    modulation = Constellation.named(constellation)
    if grid.ndim != 2 or not len(grid) or grid.shape[1] < 8 or np.isinf(grid).any():
        raise InputError(
            f"known has shape {grid.shape}, but must be [symbols, N ≥ 8], finite or NaN"
        )
    count, n = grid.shape
    if not isinstance(cp, Integral) or not 1 <= cp <= n:
        raise InputError(f"cp is {cp!r}, but must be a whole number from 1 to {n}")
    if not np.any(np.abs(grid[0]) > 0):
        raise InputError("the first symbol has no known subcarrier to estimate the channel from")
    needed = count * (n + cp)
    if len(stream) < needed:
        raise InputError(f"{count} symbols take {needed} samples, but there are {len(stream)}")
    if not np.isfinite(stream[:needed]).all() or not stream[:needed].any():
        raise InputError("the samples are all zero, or hold NaN or infinite values")

    cfo = _rough_cfo(stream[:needed].reshape(count, n + cp).astype(complex), grid)
    frame = new_frame(grid, np.arange(count) * (n + cp), cp, modulation, training_row=0)
    start, cells = np.zeros(1, np.int64), np.arange(grid.size)
    nothing, no_relay = np.zeros((1, 0), complex), np.array([np.nan])
    tracked = FAST.track(
        stream, frame, start, np.array([cfo]), nothing, cells, FINE_TOLERANCE, no_relay
    )
    fit = tracked.fit
    return Track(
        symbols=np.where(grid == 0, 0, tracked.symbols.reshape(count, n)),
        llr=np.where(np.isnan(grid)[..., None], tracked.llr.reshape(count, n, -1), 0),
        channel=fit.channel[0],
        cfo=float(fit.cfo[0]),
        clock_offset_ppm=float(fit.clock_offset_ppm[0]),
        noise=float(fit.noise[0]),
        phase_noise=float(fit.phase_noise[0]),
    )
