"""A USRP's transmit stream: bursts, their acknowledgements, and cyclic repeats."""

import threading
import time
from typing import Any

import numpy as np

from testbed.radios.radio import Event, EventKind, Samples, StalledError

_PADDING = 128  # zeros ahead of a burst, while the front end switches on
_REPEAT_SAMPLES = 1 << 14
_POLL_S = 0.1
_KINDS: dict[str, EventKind] = {
    "underflow": "underflow",
    "underflow_in_packet": "underflow",
    "seq_error": "underflow",
    "seq_error_in_packet": "underflow",
    "time_error": "late",
}


class TxStream:
    """Owns the TX streamer. Between transmissions the gain is at its least."""

    def __init__(
        self, uhd: Any, usrp: Any, streamer: Any, message: Any, timeout_s: float, least_db: float
    ) -> None:
        self.rate_hz = 1.0
        self.gain_db = self._least_db = least_db
        self._types, self._usrp, self._streamer = uhd.types, usrp, streamer
        self._message, self._timeout_s = message, timeout_s
        self._lock, self._message_lock = threading.RLock(), threading.Lock()
        self._silenced = threading.Event()  # each transmission gets a new one
        self._silenced.set()
        self._silencers: set[int] = set()  # the threads that are inside `silence`
        self._repeater: threading.Thread | None = None
        self._failure: Exception | None = None
        self._in_burst = False
        self._unacknowledged = 0
        self._next: int | None = None  # the time at which the samples queued so far end
        self._events: list[Event] = []

    def send(self, samples: Samples, at: int | None, *, last: bool) -> None:
        if self._repeater is not None:
            self.silence()
        with self._lock:
            silenced = self._key()
            self._send(samples, at, silenced)
            if last:
                self._end_burst()
                self._await_acknowledgements(silenced)
                self.silence()

    def repeat(self, samples: Samples, at: int | None) -> None:
        self.silence()
        with self._lock:
            silenced = self._key()
            # From this thread, and before a long cycle is copied, so that a timed start is met.
            self._send(np.resize(samples[:_REPEAT_SAMPLES], _REPEAT_SAMPLES), at, silenced)
            arguments = (np.tile(samples, -(-_REPEAT_SAMPLES // len(samples))), silenced)
            self._repeater = threading.Thread(target=self._repeat, args=arguments, daemon=True)
            self._repeater.start()

    def take_events(self) -> list[Event]:
        failure, self._failure = self._failure, None
        if failure is not None:
            raise failure
        self._read_messages(0.0)
        with self._message_lock:
            events, self._events = self._events, []
        return events

    def silence(self) -> None:
        self._silencers.add(threading.get_ident())
        try:
            self._silenced.set()
            self._usrp.set_tx_gain(self._least_db)  # at once: the queue cannot be recalled
            with self._lock:
                self._repeater = self._next = None
                self._usrp.set_tx_gain(self._least_db)
                self._end_burst()
        finally:
            self._silencers.discard(threading.get_ident())

    def settle(self) -> None:
        """Go silent and wait for the queue to empty, so that the radio can be retuned."""
        self.silence()
        with self._lock:
            self._await_acknowledgements(threading.Event())

    def _key(self) -> threading.Event:
        """Raise the gain if it is down. The event returned is set when this transmission ends."""
        if self._silenced.is_set():
            self._silenced = silenced = threading.Event()
            if self._silencers:  # a sender in a loop must not keep one waiting for ever
                silenced.set()
            # The tail of a silenced burst must drain at the least gain.
            self._await_acknowledgements(silenced)
            if not silenced.is_set():
                self._usrp.set_tx_gain(self.gain_db)
        return self._silenced

    def _repeat(self, cycles: Samples, silenced: threading.Event) -> None:
        rest = cycles[_REPEAT_SAMPLES:]
        try:
            while not silenced.is_set():
                with self._lock:
                    self._send(rest, None, silenced)
                rest = cycles
        except (StalledError, RuntimeError) as error:
            self._failure = error

    def _send(self, samples: Samples, at: int | None, silenced: threading.Event) -> None:
        if silenced.is_set():
            return
        if at is not None and self._in_burst and at != self._next:
            self._end_burst()
        if not self._in_burst:
            room = _PADDING if at is None or self._next is None else at - self._next
            padding = min(max(room, 0), _PADDING)
            samples = np.pad(samples, (padding, 0))
            at, self._next = None if at is None else at - padding, None
        # Any other type than complex64 would be sent as garbage.
        rest = np.ascontiguousarray(samples, np.complex64).reshape(1, -1)
        if at is not None:
            self._next = at
        deadline = None
        while rest.size and not silenced.is_set():
            # Every piece carries its time, so that one late piece does not shift the rest.
            metadata = self._types.TXMetadata()
            metadata.start_of_burst = not self._in_burst
            if at is not None:
                metadata.has_time_spec = True
                metadata.time_spec = self._types.TimeSpec.from_ticks(self._next, self.rate_hz)
            sent = self._streamer.send(rest, metadata, _POLL_S)
            rest = rest[:, sent:]
            if sent:
                self._in_burst, deadline = True, None
                self._next = None if self._next is None else self._next + sent
            elif deadline is None:
                deadline = self._deadline()
            elif time.monotonic() > deadline:
                raise StalledError(f"the USRP took no samples for {self._timeout_s:g} s")
            self._read_messages(0.0)  # UHD keeps only so many

    def _end_burst(self) -> None:
        """Without this the USRP reports an underflow, and leaves its transmitter switched on."""
        if self._in_burst:
            metadata = self._types.TXMetadata()
            metadata.end_of_burst = True
            self._in_burst = False
            with self._message_lock:
                self._unacknowledged += 1
            self._streamer.send(np.zeros((1, 0), np.complex64), metadata, self._timeout_s)

    def _await_acknowledgements(self, silenced: threading.Event) -> None:
        deadline = self._deadline()
        while self._unacknowledged and not silenced.is_set():
            self._read_messages(_POLL_S)
            if time.monotonic() > deadline:  # a burst that was late is never acknowledged
                self._unacknowledged = 0

    def _deadline(self) -> float:
        """When to give up, allowing for queued samples whose time has not yet come."""
        ahead = 0
        if self._next is not None:
            ahead = max(0, self._next - self._usrp.get_time_now().to_ticks(self.rate_hz))
        return time.monotonic() + self._timeout_s + ahead / self.rate_hz

    def _read_messages(self, wait_s: float) -> None:
        message = self._message
        with self._message_lock:
            while self._streamer.recv_async_msg(message, wait_s):
                wait_s, code = 0.0, message.event_code.name
                if code == "burst_ack":
                    self._unacknowledged = max(0, self._unacknowledged - 1)
                elif code in _KINDS:
                    when = message.time_spec.to_ticks(self.rate_hz)
                    event = Event(_KINDS[code], None, when if message.has_time_spec else None, code)
                    self._events.append(event)
