"""Cutting a stream into frames, and choosing cheaply which of them to search for tones."""

import numpy as np

from testbed.phy.arrays import ComplexArray
from testbed.phy.receivers.cleaning._probe import probe, probe_silences
from testbed.phy.receivers.reception import Tone
from testbed.phy.waveform.link import Link

FRAME = 1 << 14
MARGIN = 1 << 11
"""A frame's tones are fitted over this many more samples on either side."""
_CLOSER_LOOK_EVERY = 128  # frames, from the first
_LOUDER = 1.4  # times the amplitude, when a radio begins to send
_MEMORY = 8  # frames that are still searched after the last tone
# Heights of the probes' peaks.
_DOUBTFUL_PEAK = 11.0
_CLEAR_PEAK = 20.0
_HIGHEST_LIMIT = 60.0
_PEAK_IN_SILENCES = 40.0
_HEADROOM = 1.1
_RELAXATION = 0.99


class ToneCanceller:
    """Subtracts tones from a stream, with the same result however the stream is cut up.

    Frames are counted from the stream's start or its last gap, and each is held back until its
    margin has come. One with no tone passes through untouched.
    """

    def __init__(self, link: Link) -> None:
        self._link = link
        self._held: ComplexArray = np.zeros(0, np.complex64)  # a margin, then what has not left
        self._done = 0  # samples returned since the last gap
        self._recent: list[float] = []  # the last tones' frequencies
        self._frames_to_search = 0
        self._limit = _DOUBTFUL_PEAK
        self._level, self._rose = 0.0, False  # at the last closer look

    def clean(
        self, chunk: ComplexArray, position: int, final: bool
    ) -> tuple[list[ComplexArray], list[Tone]]:
        """Take the next samples. Returns those that are ready, in pieces, and the tones removed.

        `position` is what to call the first sample returned. After a `final` chunk, the next one
        starts afresh.
        """
        held, first = self._held, min(self._done, MARGIN)
        end = len(held) + len(chunk)

        def pieces(low: int, high: int) -> list[ComplexArray]:
            later = chunk[max(low - len(held), 0) : max(high - len(held), 0)]
            return [part for part in (held[low:high], later) if len(part)]

        def between(low: int, high: int) -> ComplexArray:
            if low >= len(held):
                return chunk[low - len(held) : high - len(held)]
            parts = pieces(max(low, 0), high)
            return parts[0] if len(parts) == 1 else np.concatenate([held[:0], *parts])

        starts = range(first, end if final else end - FRAME - MARGIN + 1, FRAME)
        spans = [between(start - MARGIN, start + FRAME + MARGIN) for start in starts]
        ready: list[ComplexArray] = []
        tones: list[Tone] = []
        passed = first
        for start, span, (peak, level) in zip(starts, spans, probe(spans), strict=True):
            frame = slice(min(start, MARGIN), min(start, MARGIN) + FRAME)
            place, number = position + start - first, (self._done + start - first) // FRAME
            due = self._is_due(number, level)
            cleaned, found = self._tones_in(span, frame, place, peak, due)
            if found:
                ready += [*pieces(passed, start), cleaned]
                tones += found
                passed = start + len(cleaned)

        stop = end if final else first + len(starts) * FRAME
        ready += pieces(passed, stop)
        self._held = between(end if final else stop - MARGIN, end).copy()
        self._done = 0 if final else self._done + stop - first
        return ready, tones

    def _is_due(self, number: int, level: float) -> bool:
        """Whether a frame gets a closer look: now and then, and when a radio has begun to send.

        The frame in which it began may hold little of it, so the next gets one too.
        """
        rose_before, self._rose = self._rose, level > _LOUDER * self._level
        if due := number % _CLOSER_LOOK_EVERY == 0 or self._rose or rose_before:
            self._level = level
        return due

    def _tones_in(
        self, span: ComplexArray, frame: slice, position: int, peak: float, due: bool
    ) -> tuple[ComplexArray, list[Tone]]:
        """Search the frame, which is slow, if its probe's `peak` or earlier frames call for it.

        If a closer look is `due`, so may a peak in its silences.
        """
        alarm = peak > self._limit
        self._limit = max(_RELAXATION * self._limit, _DOUBTFUL_PEAK)
        cleaned = span[frame]
        tones: list[Tone] = []
        if (
            self._frames_to_search
            or (alarm and peak > _CLEAR_PEAK)
            or ((alarm or due) and probe_silences(span) > _PEAK_IN_SILENCES)
        ):
            # Most captures never come here, and are spared the loading of SciPy.
            from testbed.phy.receivers.cleaning._search import find_tones

            cleaned, tones = find_tones(span, frame, position, self._link, self._recent)
            self._frames_to_search = _MEMORY if tones else max(self._frames_to_search - 1, 0)
            if tones or not self._frames_to_search:
                self._recent = [tone.frequency for tone in tones]
        if alarm and not self._frames_to_search:
            # The signal's own lines raised the alarm, and would do so again and again.
            self._limit = min(_HEADROOM * peak, _HIGHEST_LIMIT)
        return cleaned, tones
