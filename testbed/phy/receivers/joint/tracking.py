"""Running the `joint` tracker on packets, relay bursts, and packets whose payload is known."""

from functools import lru_cache

import numpy as np

from testbed.phy._simd.buffers import new_arena
from testbed.phy._simd.lanes import LANES
from testbed.phy.arrays import ComplexArray, IntArray, RealArray
from testbed.phy.receivers.front_end import Tracked, as_samples
from testbed.phy.receivers.joint.kernels import state
from testbed.phy.receivers.joint.kernels.state import Frame
from testbed.phy.receivers.joint.kernels.tracker import TrackerJob, track_packets
from testbed.phy.receivers.reception import Fit
from testbed.phy.tables import overwrite
from testbed.phy.threads import in_parallel
from testbed.phy.waveform import header
from testbed.phy.waveform.constellation import Constellation
from testbed.phy.waveform.link import BURST_SYMBOLS, PREAMBLE_SYMBOLS, Link

TAP_MARGIN = 5
"""Taps fitted either side of the prefix, for the tails of fractional delays."""

FULLY = 0.002
"""A tolerance for when speed does not matter."""

_MOST_ROUNDS = 16
# A packet has settled when a round removes less than this share of its noise. Dense
# constellations creep up on their answer in smaller steps.
_TOLERANCE, _QAM_TOLERANCE = 0.05, 0.015
_MOST_LEAD_ROWS = 5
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
    kinds = np.where(np.isnan(known), state.DATA, np.where(known == 0, state.EMPTY, state.KNOWN))
    kinds.flat[own_cells] = state.KNOWN
    has_data = np.r_[(kinds == state.DATA).any(axis=1), True]
    offsets = np.asarray(starts, np.int64) + cp
    taps = min(cp + 1 + 2 * TAP_MARGIN, n)
    steps = np.diff((offsets[:, None] + np.arange(n)).ravel())
    return Frame(
        n=int(n),
        offsets=offsets,
        times=(offsets - offsets.mean()).astype(np.float32),
        steps=np.r_[steps, 0].astype(np.float32),
        kinds=np.ascontiguousarray(kinds, np.uint8),
        known=np.where(np.isnan(known), 0, known).astype(np.complex64).ravel(),
        own_cells=own_cells,
        used=(kinds != state.EMPTY).any(axis=0),
        frequencies=np.fft.fftfreq(n, 1 / n).astype(np.float32),
        lead=int(np.clip(np.argmax(has_data), 1, min(rows, _MOST_LEAD_ROWS))),
        training_row=training_row,
        first_tap=int(cp + 1 - taps) // 2,
        taps=int(taps),
        levels=constellation.levels.astype(np.float32),
        spacing=float(np.abs(constellation.levels).min()),
        two_axes=constellation.axes == 2,
    )


def run_tracker(
    samples: ComplexArray,
    frame: Frame,
    start: IntArray,
    cfo: RealArray,
    own_values: ComplexArray | None = None,
    cells: IntArray = _NO_CELLS,
    tolerance: float = _TOLERANCE,
) -> Tracked:
    """Track the packets at `start`, with rough CFOs `cfo`, and equalise their `cells`."""
    count, n, rows = len(start), frame.n, len(frame.offsets)
    bits = len(cells) * (len(frame.levels).bit_length() - 1) * (1 + frame.two_axes)
    values = np.zeros((count, 0)) if own_values is None else own_values
    job = TrackerJob(
        starts=np.array(start, np.int64),
        cfo=np.array(cfo, np.float32).reshape(count, 1),
        own_values=np.array(values, np.complex64, order="C").reshape(count, len(frame.own_cells)),
        cells=cells,
        symbols=np.empty((count, len(cells)), np.complex64),
        llr=np.empty((count, bits), np.float32),
        bits=np.empty((count, bits), np.uint8),
        reals=np.empty((count, state.REALS), np.float32),
        complexes=np.empty((count, state.COMPLEXES), np.complex64),
        channel=np.empty((count, n), complex),
        raw_channel=np.empty((count, n), complex),
        noise=np.empty((count, n)),
        training=np.empty((count, n), complex),
        row_fit=np.empty((count, 2 * rows), np.float32),
    )

    def work(first: int, last: int) -> None:
        arena = new_arena((4 * rows + 36) * n + frame.taps**2)
        track_packets(arena, samples, frame, job, _MOST_ROUNDS, tolerance, first, last)

    in_parallel(work, count, LANES * max(1, 4096 // ((rows + 6) * n)))
    reals = job.reals.astype(float)
    scale = 1 / reals[:, state.GAIN, None]
    fit = Fit(
        start=job.starts,
        channel=job.channel,
        raw_channel=job.raw_channel,
        carrier_noise=job.noise,
        noise=np.sum(job.noise * frame.used, axis=1) / frame.used.sum(),
        cfo=job.cfo[:, 0] + reals[:, state.DRIFT] * n / (2 * np.pi),
        phase_noise=reals[:, state.PHASE_NOISE],
        clock_offset_ppm=reals[:, state.CLOCK] * 1e6,
        dc=job.complexes[:, state.DC] * scale[:, 0],
        image=job.complexes[:, state.IMAGE].astype(complex),
        compression=reals[:, state.COMPRESSION],
        training=job.training,
    )
    spill = reals[:, state.SPILL]
    row_fit = (job.row_fit * scale**2).reshape(count, 2, rows)
    return Tracked(fit, job.symbols, job.llr, job.bits, row_fit, spill)


def _track_and_retime(
    samples: ComplexArray,
    frame: Frame,
    start: IntArray,
    cfo: RealArray,
    own_values: ComplexArray,
    cells: IntArray = _NO_CELLS,
    tolerance: float = _TOLERANCE,
) -> Tracked:
    """Track, then again with moved windows where a neighbouring symbol spills into one end.

    That comes from paths too weak for the sync to see, and matters at high SNR.
    """
    tracked = run_tracker(samples, frame, start, cfo, own_values, cells, tolerance)
    rows = np.flatnonzero(np.abs(tracked.spill) > 3 + 18 / len(frame.offsets))
    if len(rows):
        step = max(frame.offsets[0] // 6, 1)  # of the prefix
        later = start[rows] + np.where(tracked.spill[rows] > 0, step, -step)
        again = run_tracker(samples, frame, later, cfo[rows], own_values[rows], cells, tolerance)
        better = again.fit.noise < tracked.fit.noise[rows]
        overwrite(tracked, rows[better], again, better)
    return tracked


@lru_cache(maxsize=16)
def _frames(link: Link) -> tuple[Frame, Frame, Frame]:
    """A packet with its header known, a packet with everything known, and a relay burst."""
    row, carrier = header.cells(link)
    chips = ((BURST_SYMBOLS + row) * link.carriers + carrier).ravel()
    common = (link.cp, link.modulation, PREAMBLE_SYMBOLS)
    return (
        new_frame(link.known, link.symbol_starts, *common, chips),
        new_frame(link.known, link.symbol_starts, *common, np.flatnonzero(np.isnan(link.known))),
        new_frame(link.relay_known, link.symbol_starts[:BURST_SYMBOLS], *common),
    )


def track_data(
    samples: ComplexArray, link: Link, start: IntArray, cfo: RealArray, index: IntArray
) -> Tracked:
    """Detect the data of the packets numbered `index`."""
    rows = np.arange(len(link.known))[-link.data_symbols :]
    cells = np.ravel(rows[:, None] * link.carriers + link.data_carriers)
    tolerance = _TOLERANCE if link.modulation.bits <= 2 else _QAM_TOLERANCE
    return _track_and_retime(
        samples, _frames(link)[0], start, cfo, header.encode(index), cells, tolerance
    )


def fit_bursts(samples: ComplexArray, link: Link, start: IntArray, cfo: RealArray) -> Fit:
    """Measure the relay's bursts."""
    nothing = np.zeros((len(start), 0), complex)
    return _track_and_retime(samples, _frames(link)[2], start, cfo, nothing).fit


def refit_bursts(samples: ComplexArray, link: Link, start: IntArray, cfo: RealArray) -> Fit:
    """Measure bursts until they settle fully: strong phase noise otherwise reads as noise."""
    return run_tracker(as_samples(samples), _frames(link)[2], start, cfo, tolerance=FULLY).fit


def fit_known(
    samples: ComplexArray, link: Link, start: IntArray, cfo: RealArray, grid: ComplexArray
) -> Fit:
    """Measure packets whose sent symbols `grid` [packets, rows, N] are known. For scoring only."""
    frame = _frames(link)[1]
    values = np.reshape(grid, (len(start), frame.kinds.size))[:, frame.own_cells]
    return run_tracker(as_samples(samples), frame, start, cfo, values, tolerance=FULLY).fit
