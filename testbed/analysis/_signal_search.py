"""Where in another tool's recording the link's signal is, and what sample rate it suggests.

People record beside the signal, to keep it clear of their radio's DC spur. A resampler that is
centred on the recording would then cut off subcarriers. The search sees no payload.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from testbed import phy
from testbed.files import format_hertz
from testbed.phy.arrays import ComplexArray
from testbed.phy.waveform.link import Link
from testbed.recordings import Recording

_PASSBAND = 0.46
"""The resampler is flat this far from the centre, as a share of the link's rate."""
_STEP = 0.2
"""Between the centres that are tried. The receiver finds packets half of this away."""
_MOST_CENTRES = 64
_WINDOW_PACKETS = 8
_LONGEST_WINDOW = 1 << 22
_SCANNED_SAMPLES = 1 << 27
_RATE_WINDOW = 1 << 19


class _Find(NamedTuple):
    relayed: bool
    """A wide recording may hold both hops, and only the second has the relay's bursts."""
    packets: int
    offset: float
    """From the centre, as a share of the link's rate."""


def centred(
    recording: Recording, link: Link, rate_hz: float | None, frequency_hz: float | None
) -> Recording:
    """`recording` at the link's rate and around its signal. Its warnings say what was found."""
    tuned = recording.tuned(rate_hz, frequency_hz)
    stated = recording.metadata.sample_rate_hz
    recorded_hz = stated or rate_hz
    ratio = stated / rate_hz if stated and rate_hz else 1.0
    wide = recording.tuned(rate_hz if ratio <= 1 else None, frequency_hz)
    offset = _offset(wide, link, max(ratio, 1))
    if offset is None:
        tuned.warnings.extend(_advice(recording, wide, link, ratio, rate_hz))
        return tuned
    # Less than this is a CFO that loses nothing, which the result should report as measured.
    harmless = max(_PASSBAND - link.occupied_fraction / 2, 1 / link.carriers)
    if abs(offset) <= (harmless if ratio > 1.001 else _STEP / 2) or not recorded_hz:
        return tuned
    offset_hz = round(offset * (rate_hz or recorded_hz), -2)
    centre = tuned.metadata.frequency_hz
    tuned = recording.tuned(rate_hz or recorded_hz, frequency_hz, offset_hz)
    tuned.warnings.append(
        f"The signal was found {format_hertz(abs(offset_hz))} "
        f"{'above' if offset > 0 else 'below'} {format_hertz(centre) if centre else 'the centre'}, "
        "and was moved to the centre. The CFO is what is left after that."
    )
    return tuned


def _advice(
    recording: Recording, wide: Recording, link: Link, ratio: float, rate_hz: float | None
) -> list[str]:
    """What to try, when the search found no packet."""
    if any("--channels" in warning for warning in recording.warnings):
        return []
    if ratio > 1 and _offset(wide.swapped(), link, ratio) is not None:
        return ["Packets show with I and Q swapped. Pass --swap-iq, or leave it out if given."]
    stated = recording.metadata.sample_rate_hz
    notes = []
    if rate_hz and not stated:
        notes.append(
            f"The file does not state its sample rate, so the link's {format_hertz(rate_hz)} was "
            "assumed. A first search at that rate found no packet."
        )
    size = min(max(_RATE_WINDOW, 32 * link.packet_samples), _LONGEST_WINDOW)
    seen = _oversampling(recording.read(_loudest(recording, size)[0], size), link)
    if seen is None or math.isclose(seen, ratio, rel_tol=1e-3):
        return notes
    if rate_hz:
        rate = format_hertz(_rounded(seen * rate_hz))
        cure = f'at {rate}. If it was, pass --sample-rate "{rate}".'
    elif stated:
        rate = format_hertz(_rounded(stated / seen))
        cure = f'from a link of {rate}. If it was, set sample_rate_hz = "{rate}" in the link file.'
    else:
        cure = (
            f"at {_rounded(seen):g} times the link's rate. If it was, pass --sample-rate, and set "
            "sample_rate_hz in the link file."
        )
    if not stated and _rounded(seen) in (2, 4):
        cure += f" A raw file of {_rounded(seen):g} channels can look the same: see --channels."
    return [*notes, f"The signal's timing suggests that it was recorded {cure}"]


def _offset(recording: Recording, link: Link, ratio: float) -> float | None:
    """The signal's centre as a share of the link's rate, which is the recording's / `ratio`."""
    size = min(math.ceil(_WINDOW_PACKETS * link.packet_samples * ratio), _LONGEST_WINDOW)
    best = None
    for start in _places(recording, size):
        spectrum = _spectrum(recording.read(start, size))
        for centre in _centres(spectrum, ratio):
            if find := _listen(spectrum, link, ratio, centre):
                # Heard from one side, a packet may be lost, or its CFO be off by a whole band.
                find = _listen(spectrum, link, ratio, find.offset) or find
                if find.relayed:
                    return find.offset
                best = max(best or find, find, key=lambda f: (f.packets, -abs(f.offset)))
        if best:
            return best.offset
    return None


def _places(recording: Recording, size: int) -> Iterator[int]:
    """Where to look: the start, the loudest windows, and then all through in case of a jammer."""
    yield 0
    if recording.length > size:
        spread = np.linspace(0, recording.length - size, 4).astype(int).tolist()
        yield from dict.fromkeys(at for at in _loudest(recording, size)[:2] + spread if at)


def _loudest(recording: Recording, size: int) -> list[int]:
    """The starts of windows of `size` samples, by falling power."""
    half = size // 2
    starts = range(0, recording.length, half * -(-recording.length // _SCANNED_SAMPLES) or 1)
    power = {
        start: float(np.var(recording.read(start, half), dtype=complex).real) for start in starts
    }
    return [max(start - half // 2, 0) for start in sorted(power, key=lambda at: -power[at])] or [0]


def _spectrum(samples: ComplexArray) -> ComplexArray:
    from scipy.fft import next_fast_len

    return np.fft.fft(samples, next_fast_len(len(samples) + 256), norm="forward")


def _centres(spectrum: ComplexArray, ratio: float) -> list[float]:
    """Zero, and then the centres that have the most power around them."""
    reach = math.floor(ratio / 2 / _STEP)
    steps = np.rint(np.fft.fftfreq(len(spectrum)) * ratio / _STEP).astype(int)
    power = np.bincount(np.clip(steps, -reach, reach) + reach, np.abs(spectrum) ** 2, 2 * reach + 1)
    order = np.argsort(-np.convolve(power, np.ones(3), "same")) - reach
    return [0.0, *(_STEP * order[order != 0][:_MOST_CENTRES]).tolist()]


def _listen(spectrum: ComplexArray, link: Link, ratio: float, centre: float) -> _Find | None:
    """Run the receiver on the link's bandwidth around `centre`."""
    count = max(round(len(spectrum) / ratio), 1)
    bins = np.rint(np.fft.fftfreq(count) * count).astype(int) + round(centre * count)
    heard = phy.receive(np.fft.ifft(spectrum.take(bins, mode="wrap"), norm="forward"), link)
    # Among so many tries a header passes its check by chance, but then its number is wild.
    tame = np.abs(np.diff(heard.index.astype(int), prepend=0)) < 1000
    if not tame.any():
        return None
    offset = centre + float(np.median(heard.packets.cfo[tame])) / link.carriers
    offset = (offset + ratio / 2) % ratio - ratio / 2
    return _Find(len(heard.bursts.start) > 0, len(heard.index), offset)


def _oversampling(samples: ComplexArray, link: Link) -> float | None:
    """Samples recorded for each of the link's, from two peaks of the autocorrelation.

    Each cyclic prefix repeats after N samples, and the known symbols repeat after one packet.
    Neither peak's height depends on the CFO or on a swap of I and Q.
    """
    power = np.abs(_spectrum(np.pad(samples, (0, len(samples))))) ** 2
    # Tones and DC correlate at every lag, so no bin may stand far above the others.
    correlation = np.abs(np.fft.ifft(np.minimum(power, np.quantile(power, 0.99))))
    lags = np.arange(link.packet_samples // 2, len(samples) - 1)
    if not len(lags):
        return None
    bodies = np.rint(lags * link.carriers / link.packet_samples).astype(int)
    # The square root lets the packet's peak, which is the sharper measure, decide among neighbours.
    period = int(lags[np.argmax(correlation[lags] * np.sqrt(correlation[bodies]))])
    body = round(period * link.carriers / link.packet_samples)
    for lag in (body, period):
        if not correlation[lag] > 5 * np.median(correlation[lag // 2 : 2 * lag]):
            return None
    before, peak, after = correlation[period - 1 : period + 2]
    curvature = 2 * peak - before - after
    fraction = np.clip((after - before) / (2 * curvature), -0.5, 0.5) if curvature > 0 else 0
    return float((period + fraction) / link.packet_samples)


def _rounded(value: float) -> float:
    """With the fewest digits that two radios' clocks, 100 ppm apart, allow."""
    shorter = (float(f"{value:.{digits}g}") for digits in range(1, 7))
    return next(short for short in shorter if math.isclose(short, value, rel_tol=1.2e-4))
