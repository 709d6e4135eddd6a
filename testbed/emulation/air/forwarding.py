"""Works out what a relay's host forwarded, by finding its received samples in those it sends.

The truth therefore rests on what the relay did, not on what it says it did.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft

from testbed.emulation.air.history import SampleHistory
from testbed.emulation.air.waveforms import Tag
from testbed.phy.arrays import IntArray, RealArray
from testbed.radios import Samples

_WINDOW = 64
_PROBES = 6
_MISFIT = 2e-3  # of a window's power; rounding to 12 bits leaves far less
_EXACT = 1e-6
_LONGEST_BURST = 8  # windows at a block's end that may be the relay's own training
_MOST_FAILURES = 4
_LONGEST_PAUSE = 13_000  # samples: the relay's burst on the largest link


@dataclass(frozen=True)
class _Match:
    """Sent at tick n is `gain` times the sample delivered as number n + `offset`."""

    offset: int
    gain: complex


class Tracer:
    """Follows one relay's transmissions."""

    def __init__(self, history: SampleHistory) -> None:
        self._history = history
        self._match: _Match | None = None
        self._failures = 0
        self._oldest = 0
        self._unexplained = 0  # samples sent since the last that was forwarded
        self._latest: _Match | None = None
        self._period = 0  # of a stored waveform that the host repeats, or a multiple of it

    def restart(self) -> None:
        """Note that reception starts afresh: what came before it will not be forwarded."""
        self._oldest, self._latest, self._period = self._history.end, None, 0
        self._match, self._failures = None, 0

    def tags(self, start: int, samples: Samples, *, timed: bool) -> list[tuple[int, Tag]]:
        """Where the contents of a block sent at tick `start` change, and to what.

        An untimed block may run over the end of a stored waveform and into its next repeat.
        """
        tags: list[tuple[int, Tag]] = []
        while len(samples) >= _WINDOW:
            fits = self._fits(self._match, start, samples)
            if timed and not len(fits) and self._may_be_its_burst(start, samples):
                return tags
            self._unexplained, before = 0, self._latest
            if not len(fits) or fits[0] > _LONGEST_BURST:
                found = self._search(start, samples) if timed else self._repeat(start, samples)
                self._match = found or (self._match if len(fits) else None)
                fits = self._fits(self._match, start, samples)
            if self._match is None or not len(fits):
                return tags or [(start, Tag())]
            if not timed and fits[0] > _LONGEST_BURST:
                skip = int(fits[0]) * _WINDOW
                tags += self._skipped(start, samples[:skip], before)
                start, samples, fits = start + skip, samples[skip:], fits - fits[0]
            length = int(fits[-1] + 1) * _WINDOW
            if timed or len(samples) - length <= _LONGEST_BURST * _WINDOW:
                length = len(samples)
            for record in self._history.records(start + self._match.offset, length):
                sent = record.place - self._match.offset
                tag = Tag(0, record.heard.origin, self._match.gain, sent - record.tick)
                tags.append((sent, tag if tag.origin else Tag()))
            start, samples = start + length, samples[length:]
        return tags

    def cyclic_tag(self, start: int, samples: Samples) -> Tag:
        """What a repeating waveform forwards, if that is one unbroken stretch."""
        self._match, self._latest, self._period, self._failures = None, None, 0, 0
        found = {tag for _, tag in self.tags(start, samples, timed=False) if tag.origin}
        tag = found.pop() if len(found) == 1 else Tag()
        return Tag(start, tag.origin, tag.gain, tag.lag)

    def _repeat(self, start: int, samples: Samples) -> _Match | None:
        """The next repeat of a stored waveform, which needs no search once its period is known."""
        latest = self._latest
        found = latest and _Match(latest.offset - self._period, latest.gain)
        if not self._period or len(self._fits(found, start, samples)) <= _LONGEST_BURST:
            found = self._search(start, samples)
        if found and latest and (step := latest.offset - found.offset) > 0:
            self._period = min(self._period or step, step)
        self._latest = found or latest
        return found

    def _skipped(
        self, start: int, samples: Samples, before: _Match | None
    ) -> list[tuple[int, Tag]]:
        """What lies before a match. With few bits, a later repeat can chance to fit best."""
        if np.count_nonzero(_power(_windows(samples))) <= 2 * _LONGEST_BURST:
            return [(start, Tag())]
        kept = self._match, self._latest, self._failures
        self._match, self._latest = None, before
        tags = self.tags(start, samples, timed=False)
        self._match, self._latest, self._failures = kept
        return tags

    def _may_be_its_burst(self, start: int, samples: Samples) -> bool:
        """A short block can hold nothing but the relay's burst, which changes no gain or delay."""
        self._unexplained += len(samples)
        brief = self._match is not None and self._unexplained <= _LONGEST_PAUSE
        return brief and self._just_heard(start, samples) is None

    def _fits(self, match: _Match | None, start: int, samples: Samples) -> IntArray:
        """The windows of `samples` that `match` explains."""
        if match is None:
            return np.zeros(0, np.int64)
        heard = self._history.read(start + match.offset, len(samples))
        error = _power(_windows(samples - np.complex64(match.gain) * heard))
        return np.flatnonzero(error < _MISFIT * _power(_windows(samples)))

    def _search(self, start: int, samples: Samples) -> _Match | None:
        """Look for a few windows in the history, the earliest first."""
        windows = _windows(samples)
        lively = np.flatnonzero(_power(windows))
        kept = self._history.records(self._oldest, self._history.end - self._oldest)
        if not len(lively) or not kept:
            return None
        if (prompt := self._just_heard(start, samples)) is not None:
            self._failures = 0
            return prompt
        if self._failures >= _MOST_FAILURES:
            return None
        # Steps that double, then the whole block evenly: some probe misses every burst.
        steps = np.r_[2 ** np.arange(_PROBES) - 1, np.linspace(0, len(lively) - 1, _PROBES)]
        probes = lively[np.unique(np.minimum(steps, len(lively) - 1).astype(int))]
        best: tuple[float, _Match] | None = None
        for first, heard in self._history.haystacks(self._oldest):
            if len(heard) < _WINDOW:
                break
            for probe, place in zip(probes, _correlate(heard, windows[probes]), strict=True):
                found, sent = _windows(heard[place : place + _WINDOW])[0], windows[probe]
                gain = complex(np.vdot(found, sent) / max(float(_power(found)), 1e-30))
                misfit = float(_power(sent - gain * found) / _power(sent))
                # A cyclic source's other repeats differ by their noise alone, so an early probe
                # gives way to one that fits much better.
                if misfit < (best[0] / 30 if best else _MISFIT):
                    offset = first + place - start - int(probe) * _WINDOW
                    best = misfit, _Match(offset, gain)
                if misfit < _EXACT:
                    break
            if best and best[0] < 10 * _EXACT:
                break
        self._failures = 0 if best else self._failures + 1
        return self._refit(best[1], start, samples) if best else None

    def _just_heard(self, start: int, samples: Samples) -> _Match | None:
        """A streaming relay sends the block that it has just received, which needs no search."""
        place = self._history.end - len(samples)
        if place < self._oldest:
            return None
        heard, sent = _windows(self._history.read(place, len(samples))), _windows(samples)
        gains = np.einsum("ij,ij->i", heard.conj(), sent) / np.maximum(_power(heard), 1e-30)
        exact = _power(sent - gains[:, None] * heard) < _EXACT * _power(sent)
        if 2 * np.count_nonzero(exact) <= len(exact):
            return None
        return self._refit(_Match(place - start, complex(gains[exact][0])), start, samples)

    def _refit(self, match: _Match, start: int, samples: Samples) -> _Match:
        """Fit the gain again, on every window that matches."""
        fits = self._fits(match, start, samples)
        heard = _windows(self._history.read(start + match.offset, len(samples)))[fits]
        gain = np.vdot(heard, _windows(samples)[fits]) / _power(heard).sum()
        return _Match(match.offset, complex(gain))


def _windows(samples: Samples) -> Samples:
    """Whole windows [windows, length], each less its mean, since a relay may remove DC."""
    rows = samples[: len(samples) // _WINDOW * _WINDOW].reshape(-1, _WINDOW)
    centred: Samples = rows - np.einsum("ij->i", rows)[:, None] * (1 / _WINDOW)
    return centred


def _power(windows: Samples) -> RealArray:
    parts = windows.view(windows.real.dtype)
    return np.asarray(np.einsum("...i,...i->...", parts, parts))


def _correlate(heard: Samples, probes: Samples) -> Iterator[int]:
    """For each probe, the place in `heard` that is most nearly a multiple of it."""
    size = fft.next_fast_len(len(heard))
    spectrum = fft.fft(heard, size)
    sums = np.cumsum(np.r_[0, heard], dtype=complex)
    powers = np.cumsum(np.r_[0, np.abs(heard.astype(complex)) ** 2])
    energy = powers[_WINDOW:] - powers[:-_WINDOW]
    energy -= np.abs(sums[_WINDOW:] - sums[:-_WINDOW]) ** 2 / _WINDOW
    weight = 1 / np.maximum(energy, 1e-9)
    for probe in probes:
        overlap = fft.ifft(spectrum * fft.fft(probe, size).conj())[: len(weight)]
        yield int(np.argmax(np.abs(overlap) ** 2 * weight))
