"""A USRP's transmit stream: bursts, their acknowledgements, and cyclic repeats."""

import threading
import time
from collections import deque
from typing import Any

import numpy as np

from testbed.radios.radio import Event, EventKind, RadioError, Samples, StalledError

_PADDING = 128  # zeros ahead of a burst, while the front end switches on
_REPEAT_SAMPLES = 1 << 14
_POLL_S = 0.1
# UHD's timeout is each packet's, so a send returns only when all of it is queued.
_PIECE_S = 0.02
_MOST_EVENTS = 1000  # nobody collects them while a cycle repeats
_KINDS: dict[str, EventKind] = {
    "underflow": "underflow",
    "underflow_in_packet": "underflow",
    "seq_error": "underflow",
    "seq_error_in_packet": "underflow",
    "time_error": "late",
}


class TxStream:
    """Owns the TX streamer. Between transmissions the queue is empty and the gain at its least."""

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
        self._cycle: Samples = np.zeros(0, np.complex64)
        self._failure: Exception | None = None
        self._in_burst = False
        self._unacknowledged = 0
        self._next: int | None = None  # the time at which the samples queued so far end
        self._empty_by = 0.0  # for a burst with no time, the host's estimate of that
        self._muted = False  # what goes wrong at the least gain spoils nothing
        self._events: deque[Event] = deque(maxlen=_MOST_EVENTS)

    def send(self, samples: Samples, at: int | None, *, last: bool) -> None:
        if self._repeater is not None:
            self.silence()
        with self._lock:
            silenced = self._key()
            self._send(samples, at, silenced)
            if last:
                self._end_burst()
                self._drain(silenced)
                self.silence()

    def repeat(self, samples: Samples, at: int | None) -> None:
        self.silence()
        with self._lock:
            silenced = self._key()
            repeats = -(-_REPEAT_SAMPLES // len(samples))
            self._cycle = np.tile(samples, repeats) if repeats > 1 else samples
            # From this thread, so that a timed start is met.
            self._send(self._cycle[:_REPEAT_SAMPLES], at, silenced)
            self._repeater = threading.Thread(target=self._repeat, args=(silenced,), daemon=True)
            self._repeater.start()
        if repeats == 1:  # only now, since the queue could run dry while a long cycle is copied
            self._cycle = samples.copy()

    def take_events(self) -> list[Event]:
        failure, self._failure = self._failure, None
        if failure is not None:
            raise failure
        self._read_messages(0.0)
        with self._message_lock:
            events = list(self._events)
            self._events.clear()
        return events

    def silence(self) -> None:
        """Return once the last sample has left. What is queued goes out at the least gain."""
        self._silencers.add(threading.get_ident())
        try:
            self._silenced.set()
            self._read_messages(0.0)
            self._muted = True
            self._usrp.set_tx_gain(self._least_db)
            with self._lock:
                self._repeater, self._muted = None, True
                self._usrp.set_tx_gain(self._least_db)
                self._end_burst()
                self._drain(threading.Event())
                self._next, self._empty_by = None, 0.0
                if (gain_db := self._usrp.get_tx_gain()) > self._least_db + 0.01:
                    raise RadioError(
                        f"the USRP's transmit gain was set to {self._least_db:g} dB, but reads "
                        f"back {gain_db:g} dB: check that its profile is the right one"
                    )
        finally:
            self._silencers.discard(threading.get_ident())

    def _key(self) -> threading.Event:
        """Raise the gain if it is down. The event returned is set when this transmission ends."""
        if self._silenced.is_set():
            self._silenced = silenced = threading.Event()
            if self._silencers:  # a sender in a loop must not keep one waiting for ever
                silenced.set()
            else:
                self._usrp.set_tx_gain(self.gain_db)
                self._muted = False
        return self._silenced

    def _repeat(self, silenced: threading.Event) -> None:
        place = _REPEAT_SAMPLES
        try:
            while not silenced.is_set():
                with self._lock:
                    end = min(place + self._piece_samples(), len(self._cycle))
                    self._send(self._cycle[place:end], None, silenced)
                    place = end % len(self._cycle)
        except (StalledError, RuntimeError) as error:
            self._failure = error

    def _piece_samples(self) -> int:
        packet = int(self._streamer.get_max_num_samps())
        return max(int(self.rate_hz * _PIECE_S) // packet, 1) * packet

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
        deadline, piece = None, self._piece_samples()
        while rest.size and not silenced.is_set():
            # Every piece carries its time, so that one late piece does not shift the rest.
            metadata = self._types.TXMetadata()
            metadata.start_of_burst = not self._in_burst
            if self._next is not None:
                metadata.has_time_spec = True
                metadata.time_spec = self._types.TimeSpec.from_ticks(self._next, self.rate_hz)
            sent = self._streamer.send(rest[:, :piece], metadata, _POLL_S)
            rest = rest[:, sent:]
            if sent:
                self._in_burst, deadline = True, None
                self._next = None if self._next is None else self._next + sent
                self._empty_by = max(self._empty_by, time.monotonic()) + sent / self.rate_hz
            elif deadline is None:
                deadline = time.monotonic() + self._timeout_s + self._ahead_s()
            elif time.monotonic() > deadline:
                raise StalledError(f"the USRP took no samples for {self._timeout_s:g} s")
            self._read_messages(0.0)  # UHD keeps only so many

    def _end_burst(self) -> None:
        """Without this the USRP reports an underflow, and leaves its transmitter switched on."""
        if self._in_burst:
            self._in_burst = False
            with self._message_lock:
                self._unacknowledged += 1
            self._send_end()

    def _send_end(self) -> None:
        metadata = self._types.TXMetadata()
        metadata.end_of_burst = True
        self._streamer.send(np.zeros((1, 0), np.complex64), metadata, _POLL_S)

    def _drain(self, interrupted: threading.Event) -> None:
        """Wait for every burst's acknowledgement, which alone says that it has left."""
        if not self._unacknowledged:
            return
        due = self._empty_by if self._next is None else time.monotonic() + self._ahead_s()
        deadline = max(due, time.monotonic()) + self._timeout_s
        while not interrupted.is_set():
            self._read_messages(_PIECE_S)
            if not self._unacknowledged:
                return
            if time.monotonic() > deadline:
                self._unacknowledged = 0
                raise StalledError("the USRP did not say that its transmission had ended")
            # An end is lost if the queue was full, or if it came just after an underflow.
            if time.monotonic() > due:
                self._send_end()

    def _ahead_s(self) -> float:
        """How long the queue of a timed burst has yet to run."""
        if self._next is None:
            return 0.0
        now = int(self._usrp.get_time_now().to_ticks(self.rate_hz))
        return max(0, self._next - now) / self.rate_hz

    def _read_messages(self, wait_s: float) -> None:
        message = self._message
        with self._message_lock:
            while self._streamer.recv_async_msg(message, wait_s):
                wait_s, code = 0.0, message.event_code.name
                if code == "burst_ack":
                    self._unacknowledged = max(0, self._unacknowledged - 1)
                elif code in _KINDS and not self._muted:
                    when = message.time_spec.to_ticks(self.rate_hz)
                    event = Event(_KINDS[code], None, when if message.has_time_spec else None, code)
                    self._events.append(event)
