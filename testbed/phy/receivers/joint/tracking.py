"""Running the `joint` tracker on packets, relay bursts, and packets whose payload is known."""

from functools import lru_cache

import numpy as np

from testbed.phy.arrays import ComplexArray, IntArray, RealArray
from testbed.phy.receivers.front_end import Tracked, as_samples
from testbed.phy.receivers.joint.forms import FAST, Form
from testbed.phy.receivers.joint.shared import tracker as const
from testbed.phy.receivers.joint.shared.tracker import DATA, EMPTY, KNOWN, Frame
from testbed.phy.receivers.reception import Fit
from testbed.phy.tables import overwrite
from testbed.phy.waveform import header
from testbed.phy.waveform.constellation import Constellation
from testbed.phy.waveform.link import BURST_SYMBOLS, PREAMBLE_SYMBOLS, Link

_NO_CELLS = np.zeros(0, np.int64)


def new_frame(
    known: ComplexArray,
    starts: IntArray,
    cp: int,
    constellation: Constellation,
    training_row: int,
    own_cells: IntArray = _NO_CELLS,
) -> Frame:
    """The layout of symbols `known` [rows, N], whose prefixes begin at `starts`.

    `own_cells` are NaN in `known`, but each packet will bring values for them.
    """
    rows, n = known.shape
    kinds = np.where(np.isnan(known), DATA, np.where(known == 0, EMPTY, KNOWN))
    kinds.flat[own_cells] = KNOWN
    has_data = np.r_[(kinds == DATA).any(axis=1), True]
    offsets = np.asarray(starts, np.int64) + cp
    taps = min(cp + 1 + 2 * const.TAP_MARGIN, n)
    steps = np.diff((offsets[:, None] + np.arange(n)).ravel())
    power = np.sum(np.abs(np.where(np.isnan(known), 1, known)) ** 2, axis=1)
    return Frame(
        n=int(n),
        offsets=offsets,
        times=(offsets - offsets.mean()).astype(np.float32),
        steps=np.r_[steps, 0].astype(np.float32),
        row_steps=np.r_[np.diff(offsets), 0].astype(np.float32),
        kinds=np.ascontiguousarray(kinds, np.uint8),
        known=np.where(np.isnan(known), 0, known).astype(np.complex64).ravel(),
        own_cells=own_cells,
        row_power=np.where(power > 0, power / power.mean(), np.inf).astype(np.float32),
        used=(kinds != EMPTY).any(axis=0),
        frequencies=np.fft.fftfreq(n, 1 / n).astype(np.float32),
        opening=int(np.clip(np.argmax(has_data), 1, min(rows, const.MOST_OPENING_ROWS))),
        training_row=training_row,
        first_tap=int(cp + 1 - taps) // 2,
        taps=int(taps),
        levels=constellation.levels.astype(np.float32),
        spacing=float(np.abs(constellation.levels).min()),
        two_axes=constellation.axes == 2,
        is_even=rows < const.SHORT_FRAME and np.allclose(abs(known[:, 1:]), abs(known[:, :0:-1])),
    )


def _track_and_retime(
    form: Form,
    samples: ComplexArray,
    frame: Frame,
    start: IntArray,
    cfo: RealArray,
    own_values: ComplexArray,
    cells: IntArray,
    tolerance: float,
    relay_cfo: RealArray,
) -> Tracked:
    """Track, then again with moved windows where a neighbouring symbol spills into one end.

    That comes from paths too weak for the sync to see, and matters at high SNR.
    """
    tracked = form.track(samples, frame, start, cfo, own_values, cells, tolerance, relay_cfo)
    rows = np.flatnonzero(
        np.abs(tracked.spill) > const.SPILL_MARGIN + const.SPILL_MARGIN_ROWS / len(frame.offsets)
    )
    if len(rows):
        step = max(frame.offsets[0] // const.RETIMING_STEPS, 1)
        later = start[rows] + np.where(tracked.spill[rows] > 0, step, -step)
        again = form.track(
            samples, frame, later, cfo[rows], own_values[rows], cells, tolerance, relay_cfo[rows]
        )
        better = again.fit.noise < tracked.fit.noise[rows]
        overwrite(tracked, rows[better], again, better)
    return tracked


@lru_cache(maxsize=16)
def _frames(link: Link) -> tuple[Frame, Frame, Frame]:
    """A packet with its header known, a packet with everything known, and a relay burst."""
    row, bins = header.cells(link)
    chips = ((BURST_SYMBOLS + row) * link.carriers + bins).ravel()
    common = (link.cp, link.modulation, PREAMBLE_SYMBOLS)
    return (
        new_frame(link.known, link.symbol_starts, *common, chips),
        new_frame(link.known, link.symbol_starts, *common, np.flatnonzero(np.isnan(link.known))),
        new_frame(link.relay_known, link.symbol_starts[:BURST_SYMBOLS], *common),
    )


def track_data(
    samples: ComplexArray,
    link: Link,
    start: IntArray,
    cfo: RealArray,
    index: IntArray,
    relay_cfo: RealArray,
    form: Form = FAST,
) -> Tracked:
    """Detect the data of the packets numbered `index`. `relay_cfo` is NaN where unknown."""
    rows = np.arange(len(link.known))[-link.data_symbols :]
    cells = np.ravel(rows[:, None] * link.carriers + link.data_carriers)
    tolerance = const.TOLERANCE if link.modulation.bits <= 2 else const.QAM_TOLERANCE
    return _track_and_retime(
        form,
        samples,
        _frames(link)[0],
        start,
        cfo,
        header.encode(index),
        cells,
        tolerance,
        relay_cfo,
    )


def fit_bursts(
    samples: ComplexArray, link: Link, start: IntArray, cfo: RealArray, form: Form = FAST
) -> Fit:
    """Measure the relay's bursts."""
    frame, nothing = _frames(link)[2], np.zeros((len(start), 0), complex)
    return _track_and_retime(
        form, samples, frame, start, cfo, nothing, _NO_CELLS, const.BURST_TOLERANCE, cfo * np.nan
    ).fit


def refit_bursts(
    samples: ComplexArray, link: Link, start: IntArray, cfo: RealArray, form: Form = FAST
) -> Fit:
    """Measure bursts until they settle fully: strong phase noise otherwise reads as noise."""
    frame, nothing = _frames(link)[2], np.zeros((len(start), 0), complex)
    return form.track(
        as_samples(samples),
        frame,
        start,
        cfo,
        nothing,
        _NO_CELLS,
        const.FINE_TOLERANCE,
        cfo * np.nan,
    ).fit


def fit_known(
    samples: ComplexArray,
    link: Link,
    start: IntArray,
    cfo: RealArray,
    grid: ComplexArray,
    relay_cfo: RealArray,
    form: Form = FAST,
) -> Fit:
    """Measure packets whose sent symbols `grid` [packets, rows, N] are known. For scoring only.

    Where `relay_cfo` is NaN, the relay's DC and IQ image count as noise.
    """
    frame = _frames(link)[1]
    values = np.reshape(grid, (len(start), frame.kinds.size))[:, frame.own_cells]
    return form.track(
        as_samples(samples),
        frame,
        start,
        cfo,
        values,
        _NO_CELLS,
        const.FINE_TOLERANCE,
        relay_cfo,
    ).fit
