"""A USRP's receive stream, cut into blocks that never span a gap."""

import threading
import time
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.radios.radio import Block, Event, RadioError, StalledError

_SETTLING = 256  # samples that the filters spoil at each start
_POLL_S = 0.1
_PACKET_S = 0.0025  # a sample waits for the rest of its packet, which a relay's delay must cover
# An untimed start can fall halfway between two samples, where rounding would go either way from
# block to block and pass for gaps. This is far less than a tick of any master clock.
_TIE_BREAK_S = 1e-11
_LOST = "lost packets: a slow host, a small net.core.rmem_max or a bad cable"


def stream_arguments(uhd: Any, options: str = "", integers: bool = False) -> Any:
    """UHD's `StreamArgs` for complex64, or for the radio's own integers, on the first channel."""
    arguments = uhd.usrp.StreamArgs("sc16" if integers else "fc32", "sc16")
    arguments.channels, arguments.args = [0], options
    return arguments


class RxStream:
    """Owns the RX streamer. Timestamps, not error codes, say how much a gap has swallowed."""

    def __init__(
        self, uhd: Any, usrp: Any, metadata: Any, timeout_s: float, integers: bool = False
    ) -> None:
        self.rate_hz = 1.0
        self._integers = integers
        self._uhd, self._types, self._usrp = uhd, uhd.types, usrp
        self._streamer = usrp.get_rx_stream(stream_arguments(uhd, "", integers))
        self._packet = self._largest_packet = int(self._streamer.get_max_num_samps())
        self._metadata, self._timeout_s = metadata, timeout_s
        self._lock = threading.RLock()
        self._running = self._overflowed = False
        self._block_samples = 0
        self._next: int | None = None  # the time of the sample that would continue the stream
        self._settling = 0
        self._wait_s = 0.0
        self._events: list[Event] = []

    def set_rate(self, rate_hz: float) -> None:
        """Fit the packets to the rate. UHD runs out of streamers, so one is kept if it fits."""
        packet = self._largest_packet
        if packet > rate_hz * _PACKET_S:
            packet = 1 << (max(int(rate_hz * _PACKET_S), 64).bit_length() - 1)
        with self._lock:
            self.rate_hz = rate_hz
            if packet != self._packet:
                self._streamer, self._packet = None, 0  # a channel has one streamer at a time
                arguments = stream_arguments(self._uhd, f"spp={packet}", self._integers)
                self._streamer, self._packet = self._usrp.get_rx_stream(arguments), packet

    def start(self, block_samples: int, at: int | None) -> None:
        self.stop()
        with self._lock:
            self._block_samples, self._next, self._events = block_samples, None, []
            self._issue_start(at)

    def receive(self) -> Block:
        with self._lock:
            # A timed start is silent until its time comes.
            deadline = time.monotonic() + self._timeout_s + self._wait_s
            while self._running:
                block = self._poll()
                if block is not None:
                    return block
                if time.monotonic() > deadline:
                    self._restart()
                    raise StalledError(f"the USRP sent no samples for {self._timeout_s:g} s")
        raise RadioError("reception was stopped")

    def stop(self) -> None:
        running, self._running = self._running, False
        with self._lock:
            if running:
                self._issue_stop()

    def _poll(self) -> Block | None:
        buffer = self._buffer(self._settling or self._block_samples)
        count = self._streamer.recv(buffer, self._metadata, _POLL_S)
        if not self._note(self._metadata.error_code) or count == 0:
            return None
        self._wait_s = 0.0
        if self._settling:
            self._settling -= count
            return None
        stamp = self._metadata.time_spec + self._types.TimeSpec(_TIE_BREAK_S)
        start = int(stamp.to_ticks(self.rate_hz))
        events, self._events = self._events, []
        if self._next is not None and start != self._next:
            if not events or events[0].kind == "late":
                events.insert(0, Event("dropped", detail="the timestamps jumped"))
            lost = start - self._next if start > self._next else None
            events[0] = replace(events[0], samples=lost, time=self._next)
        self._next = start + count
        samples = buffer[0, :count]
        if self._integers:
            samples = (samples.view(np.int16) * np.float32(1 / 32768)).view(np.complex64)
        return Block(samples, start, tuple(events))

    def _buffer(self, samples: int) -> NDArray[Any]:
        """UHD checks no type, and writes a sample for each item. A uint32 holds an I and a Q."""
        return np.empty((1, samples), np.uint32 if self._integers else np.complex64)

    def _note(self, code: Any) -> bool:
        """Deal with an error code. False if the samples that came with it are worthless."""
        codes = self._types.RXMetadataErrorCode
        overflowed, self._overflowed = self._overflowed, code == codes.overflow
        if code == codes.timeout and overflowed:
            # The FPGA stops at an overflow, and on a B200 not every UHD starts it again.
            self._restart()
            return False
        if code in (codes.none, codes.timeout):
            return True
        if code == codes.overflow and not self._metadata.out_of_sequence:
            event = Event("overflow")
        elif code == codes.late:
            event = Event("late", detail="reception started after its time")
        else:
            event = Event("dropped", detail=_LOST if code == codes.overflow else code.name)
        if event not in self._events:
            self._events.append(event)
        if code in (codes.late, codes.broken_chain, codes.alignment):  # the stream has ended
            self._restart()
        return False

    def _restart(self) -> None:
        self._issue_stop()
        if self._running:
            self._issue_start(None)

    def _issue_start(self, at: int | None) -> None:
        command = self._types.StreamCMD(self._types.StreamMode.start_cont)
        command.stream_now = at is None
        self._settling, self._wait_s, self._overflowed = _SETTLING, 0.0, False
        if at is not None:
            command.time_spec = self._types.TimeSpec.from_ticks(at - _SETTLING, self.rate_hz)
            self._wait_s = max(0.0, (command.time_spec - self._usrp.get_time_now()).get_real_secs())
        self._streamer.issue_stream_cmd(command)
        self._running = True

    def _issue_stop(self) -> None:
        self._streamer.issue_stream_cmd(self._types.StreamCMD(self._types.StreamMode.stop_cont))
        # Whatever is still on its way would open the next capture.
        scrap = self._buffer(1 << 16)
        deadline = time.monotonic() + self._timeout_s
        while time.monotonic() < deadline:
            self._streamer.recv(scrap, self._metadata, _POLL_S)
            timed_out = self._metadata.error_code == self._types.RXMetadataErrorCode.timeout
            if timed_out or self._metadata.end_of_burst:
                return
