"""Reception: the module's fixed transfers, cut into blocks at the link's rate."""

import threading
import time
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from testbed.radios.radio import Block, Event, EventKind, RadioError, Samples, StalledError
from testbed.radios.soapy._device import POLL_US, RX, Device
from testbed.radios.soapy._resampling import Decimator


class _Piece(NamedTuple):
    samples: Samples
    time: int
    clipped: NDArray[np.bool_] | None  # only where resampling would hide it

    def between(self, start: int, stop: int | None = None) -> "_Piece":
        clipped = None if self.clipped is None else self.clipped[start:stop]
        return _Piece(self.samples[start:stop], self.time + start, clipped)


class SoapyRxStream:
    """A timed start is made here, by dropping samples, since no two modules do it alike."""

    def __init__(self, device: Device) -> None:
        self._device, self._options = device, device.options
        self._clipping_level = device.profile.limits.clipping_level
        self._lock = threading.RLock()
        self._stream: Any = None
        self._block_samples = 0
        self._at: int | None = None
        self._first = 0  # the time of the first sample that is wanted
        self._rest: _Piece | None = None  # read, but not yet delivered
        self._decimator: Decimator | None = None
        self._events: list[Event] = []  # of what lies before the next piece
        self._next_tick: int | None = None
        self._next_time: int | None = None

    @property
    def running(self) -> bool:
        return self._block_samples > 0

    def run_clock(self) -> None:
        """Start a clock that runs only during reception. Nothing is read until `start`."""
        with self._lock:
            if self._options.clock_needs_receiver and self._stream is None:
                self._stream = self._device.open_stream(RX)

    def start(self, block_samples: int, at: int | None) -> None:
        self._block_samples = 0
        with self._lock:
            self._end(keep_clock=True)
            if self._stream is None:
                self._stream = self._device.open_stream(RX)
            # A read that leaves part of a transfer behind can lose it at the next overflow.
            count = self._options.packet_samples or self._device.call("getStreamMTU", self._stream)
            self._buffer = self._device.zeros(count)
            self._reset(at)
            if at is None and self._options.timestamps:
                self._first = self._device.now()
            self._block_samples = block_samples

    def stop(self, *, keep_clock: bool = True) -> None:
        self._block_samples = 0
        with self._lock:
            self._end(keep_clock)

    def receive(self) -> Block:
        with self._lock:
            pieces = [self._next()]
            events, self._events = self._events, []
            room = self._block_samples - len(pieces[0].samples)
            while room > 0:
                try:
                    piece = self._next()
                except StalledError:
                    break  # these samples are good, and the next call will meet the stall
                if self._events:
                    self._rest = piece
                    break
                pieces.append(piece)
                room -= len(piece.samples)
            if not self._block_samples:
                raise RadioError(f"{self._device.name} is not receiving")
            if room < 0:
                last, count = pieces[-1], len(pieces[-1].samples) + room
                pieces[-1], self._rest = last.between(0, count), last.between(count)
        start = pieces[0].time if self._options.timestamps else None
        if clipped := sum(int(p.clipped.sum()) for p in pieces if p.clipped is not None):
            events.append(Event("clipping", clipped, start))
        return Block(np.concatenate([piece.samples for piece in pieces]), start, tuple(events))

    def _reset(self, at: int | None) -> None:
        self._at, self._first = at, at or 0
        self._rest = self._decimator = self._next_tick = self._next_time = None
        self._events = []

    def _end(self, keep_clock: bool) -> None:
        if (stream := self._stream) is None:
            return
        if keep_clock and self._options.clock_needs_receiver:
            self._device.activate(stream)  # empties the queue, and keeps the time
        else:
            self._stream = None
            self._device.close_stream(stream)

    def _next(self) -> _Piece:
        """The next samples that are wanted. Whatever came before them is added to `_events`."""
        if self._rest is not None and self._block_samples:
            piece, self._rest = self._rest, None
            return piece
        while True:
            piece = self._read()
            piece = piece.between(max(self._first - piece.time, 0))
            if len(piece.samples):
                break
        if self._options.timestamps:
            if self._next_time is None:
                if self._at is not None and piece.time > self._at:
                    self._events.append(Event("late", time=self._at))
            elif lost := piece.time - self._next_time:
                self._events.append(Event("overflow", lost if lost > 0 else None, self._next_time))
            self._first, self._next_time = 0, piece.time + len(piece.samples)
        return piece

    def _read(self) -> _Piece:
        """One transfer, or what a short read gives of it, at the link's rate."""
        device, soapy = self._device, self._device.soapy
        deadline = time.monotonic() + device.profile.timeout_s
        while True:
            if not self._block_samples:
                raise RadioError(f"{device.name} is not receiving")
            got = device.transfer(
                "readStream", self._stream, [self._buffer], len(self._buffer), 0, POLL_US
            )
            if got.ret > 0:
                break
            if got.ret in (soapy.SOAPY_SDR_OVERFLOW, soapy.SOAPY_SDR_CORRUPTION):
                self._lose("overflow" if got.ret == soapy.SOAPY_SDR_OVERFLOW else "dropped")
            elif got.ret not in (0, soapy.SOAPY_SDR_TIMEOUT):
                self._lose("dropped")
                raise StalledError(f"{device.name} stopped receiving ({soapy.errToStr(got.ret)})")
            if time.monotonic() > deadline:
                raise StalledError(
                    f"{device.name} sent no samples in {device.profile.timeout_s:g} s"
                )
        tick = device.tick(got.timeNs) if self._options.timestamps else self._next_tick or 0
        samples = device.decode(self._buffer[: got.ret])
        follows, self._next_tick = tick == self._next_tick, tick + got.ret
        if device.factor == 1:
            return _Piece(samples, tick, None)
        if self._decimator is None or not follows:
            self._decimator = Decimator(device.factor, tick, self._clipping_level)
        start = self._decimator.time
        samples, clipped = self._decimator.feed(samples)
        return _Piece(samples, start, clipped)

    def _lose(self, kind: EventKind) -> None:
        """Note a gap of unknown length. Timestamps, where there are any, show it better."""
        if not self._options.timestamps:
            self._next_tick = None
            self._events = self._events or [Event(kind)]
