"""Transmission. No module repeats a waveform by itself, so a thread here does."""

import contextlib
import threading
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from testbed.radios.radio import Event, RadioError, Samples, StalledError
from testbed.radios.soapy._device import POLL_US, TX, Codes, Device
from testbed.radios.soapy._options import Transmitter
from testbed.radios.soapy._resampling import REACH, Interpolator

_PIECE_SAMPLES = 1 << 16
_LATENCY_S = 0.02  # allowed for the way to the radio, when a burst has no time of its own


class SoapyTxStream:
    """The stream exists only while there is something to send."""

    def __init__(self, device: Device, options: Transmitter) -> None:
        self._device, self._options = device, options
        self._timestamps = device.options.timestamps
        self._lock = threading.RLock()
        self._halt = threading.Event()  # of the transmission in hand
        self._stream: Any = None
        self._cycling = False
        self._events: list[Event] = []
        self._failure: RadioError | None = None
        self._next: int | None = None  # the time of the burst's next sample; None between bursts
        self._timed = False
        self._interpolator: Interpolator | None = None

    @property
    def running(self) -> bool:
        return self._stream is not None

    def send(self, samples: Samples, at: int | None, last: bool) -> None:
        if self._cycling:
            self.silence()
        halt = self._halt
        with self._lock:
            self._send(samples, at, halt)
            if last and not halt.is_set():
                self._drain(halt)
                self.silence()

    def repeat(self, cycle: Samples, at: int | None) -> None:
        self.silence()
        halt, pieces = self._halt, _pieces(cycle.copy())
        with self._lock:
            self._cycling = True
            if not self._send(first := next(pieces), at, halt):
                self._send(first, None, halt)
            # Zeros go ahead of the waveform. Once the queue has moved on, it is on the air.
            while self._options.transfers_in_flight and not halt.is_set():
                if self._written > self._options.queue_samples:
                    break
                self._send(next(pieces), None, halt)
        threading.Thread(target=self._go_on, args=(pieces, halt), name="cycle", daemon=True).start()

    def events(self) -> list[Event]:
        failure, self._failure = self._failure, None
        if failure is not None:
            raise StalledError(str(failure))
        events, self._events = self._events, []
        return events

    def silence(self) -> None:
        self._halt.set()
        with contextlib.suppress(RadioError):  # it is done again below
            if self._stream is not None:
                self._device.mute()  # at once, though another thread may be inside a write
        while not self._lock.acquire(timeout=0.02):
            self._halt.set()
        try:
            self._halt.set()
            stream, self._stream = self._stream, None
            self._halt, self._cycling, self._next = threading.Event(), False, None
            try:
                if stream is not None:
                    self._device.close_stream(stream)
            finally:
                self._device.mute()
        finally:
            self._lock.release()

    def _go_on(self, pieces: Iterator[Samples], halt: threading.Event) -> None:
        while not halt.is_set():
            with self._lock:
                try:
                    self._send(next(pieces), None, halt)
                except RadioError as error:
                    self._failure = error
                    with contextlib.suppress(RadioError):
                        self.silence()

    def _send(self, samples: Samples, at: int | None, halt: threading.Event) -> bool:
        """Queue a piece. Returns False if it was dropped for being late."""
        if halt.is_set():
            return True
        device = self._device
        if self._stream is None:
            self._stream = device.open_stream(TX)
            self._transfer_samples: int = device.call("getStreamMTU", self._stream)
            self._unsent, self._written = device.zeros(0), 0
        # A bladeRF reports neither an underflow nor a late sample, so the clock is asked.
        now = device.now() + self._early if self._timestamps else 0
        if self._next is not None and self._next < now:
            self._events.append(Event("underflow", time=self._next))
            self._end_burst(halt)
        if at is not None and at < max(now, self._next or 0):
            self._events.append(Event("late", len(samples), at))
            return False
        if at is not None and self._next is not None and at > self._next:
            # LimeSuite ignores a new time in the middle of a packet, so a short pause is filled.
            if (at - self._next) * device.factor <= self._options.queue_samples:
                samples = np.pad(samples, (at - self._next, 0))
            else:
                self._end_burst(halt)
        if self._next is None:
            self._next, self._timed = now if at is None else at, at is not None
            self._interpolator = Interpolator(device.factor) if device.factor > 1 else None
        for start in range(0, len(samples), _PIECE_SAMPLES):
            self._queue(samples[start : start + _PIECE_SAMPLES], halt)
        return True

    @property
    def _early(self) -> int:
        """By how many of the link's samples the resampling filter starts before a burst."""
        return REACH if self._device.factor > 1 else 0

    def _queue(self, samples: Samples, halt: threading.Event, *, end: bool = False) -> None:
        assert self._next is not None
        tick = (self._next - self._early) * self._device.factor
        self._next += len(samples)
        if self._interpolator is not None:
            samples = self._interpolator.feed(samples)
            if over := int(np.count_nonzero(np.abs(samples.view(np.float32)) > 1)):
                self._events.append(Event("clipping", over, detail="between samples"))
        codes = self._device.encode(samples)
        if not self._timestamps:
            # A HackRF sends only whole transfers, and a write that spans two can be half taken.
            codes = np.concatenate([self._unsent, codes])
            whole = len(codes) - len(codes) % self._transfer_samples
            codes, self._unsent = codes[:whole], codes[whole:]
        if len(codes):
            under_way = self._written > 0  # it runs dry until its first transfer comes
            self._write(codes, tick, end, halt)
            if self._ran_dry(0) and under_way:
                self._events.append(Event("underflow"))

    def _write(self, codes: Codes, tick: int, end: bool, halt: threading.Event) -> None:
        device, soapy = self._device, self._device.soapy
        flags = soapy.SOAPY_SDR_HAS_TIME * self._timed | soapy.SOAPY_SDR_END_BURST * end
        moved = time.monotonic()
        while len(codes) and not halt.is_set():
            time_ns = device.time_ns(tick) if self._timed else 0
            taken = device.transfer(
                "writeStream", self._stream, [codes], len(codes), flags, time_ns, POLL_US
            ).ret
            if taken > 0:
                codes, tick, moved = codes[taken:], tick + taken, time.monotonic()
                self._written += taken
            elif taken == soapy.SOAPY_SDR_TIME_ERROR:
                self._events.append(Event("late", len(codes) // device.factor))
                return
            elif taken not in (0, soapy.SOAPY_SDR_TIMEOUT):
                raise StalledError(f"{device.name} took no samples ({soapy.errToStr(taken)})")
            elif time.monotonic() > moved + device.profile.timeout_s:
                raise StalledError(
                    f"{device.name} took no samples in {device.profile.timeout_s:g} s"
                )

    def _ran_dry(self, timeout_us: int) -> bool:
        """Take the module's next report. LimeSuite's underflows say only that it is waiting."""
        soapy = self._device.soapy
        code = self._device.transfer("readStreamStatus", self._stream, timeout_us).ret
        if code == soapy.SOAPY_SDR_TIME_ERROR:
            self._events.append(Event("late"))
        return bool(code == soapy.SOAPY_SDR_UNDERFLOW) and not self._timestamps

    def _end_burst(self, halt: threading.Event) -> None:
        """Send what the filter and the module still hold."""
        self._queue(np.zeros(2 * self._early + 1, np.complex64), halt, end=self._timestamps)
        self._next = None

    def _drain(self, halt: threading.Event) -> None:
        """End the burst, and wait until it has left the radio."""
        device, end = self._device, self._next
        if end is None:
            return
        self._end_burst(halt)
        if self._timestamps:
            end += 2 * self._early + device.samples_in(_LATENCY_S)
            left = end - device.now()
        else:
            # When the module runs dry, only these zeros are still on their way.
            count = (self._options.transfers_in_flight + 1) * self._transfer_samples
            codes = np.concatenate([self._unsent, device.zeros(count - len(self._unsent))])
            self._write(codes, 0, False, halt)
            self._ran_dry(0)
            left = self._options.queue_samples // device.factor
        deadline = time.monotonic() + device.profile.timeout_s + max(left, 0) / device.samples_in(1)
        while not halt.is_set():
            if self._ran_dry(POLL_US // 5) or (self._timestamps and device.now() >= end):
                return
            if time.monotonic() > deadline:
                raise StalledError(f"{device.name} did not finish its burst")


def _pieces(cycle: Samples) -> Iterator[Samples]:
    """The cycle over and over, in pieces of one size."""
    looped = np.resize(cycle, len(cycle) + _PIECE_SAMPLES)
    start = 0
    while True:
        yield looped[start : start + _PIECE_SAMPLES]
        start = (start + _PIECE_SAMPLES) % len(cycle)
