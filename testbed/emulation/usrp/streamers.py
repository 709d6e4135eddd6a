"""Stand-ins for UHD's streamers, and for the metadata that only UHD itself can fill in."""

import ctypes
import itertools
import threading
import time
from collections import deque
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from testbed.emulation.air import Received
from testbed.emulation.usrp.board import UsrpBoard, typed
from testbed.radios import Samples

_GROUP_S = 0.02  # packets go to the air in groups of about this length
_RX_TRANSIENT, _TX_TRANSIENT = 64, 32


@dataclass
class RxMetadata:
    """As `uhd.types.RXMetadata`."""

    error_code: Any = None
    has_time_spec: bool = False
    time_spec: Any = None
    out_of_sequence: bool = False
    end_of_burst: bool = False


@dataclass
class AsyncMetadata:
    """As `uhd.types.TXAsyncMetadata`."""

    event_code: Any = None
    has_time_spec: bool = False
    time_spec: Any = None


class RxStreamer:
    """Continuous reception. It opens with a transient, and every third count is short."""

    def __init__(self, board: UsrpBoard, packet: int, integers: bool = False) -> None:
        self._board, self._codes = board, board.types.RXMetadataErrorCode
        self._integers = integers
        self._packet, family = packet, board.family
        # On USB each packet takes a whole frame, however short it is.
        room = family.rx_buffer // family.packet * packet if family.on_usb else family.rx_buffer
        board.port.set(rx_packet_samples=packet, rx_buffer_samples=room)
        self._calls = itertools.count()
        self._streaming = False
        self._transient = 0
        self._held: Received | None = None
        self._in_flight = 0

    def get_max_num_samps(self) -> int:
        return self._packet

    def issue_stream_cmd(self, command: Any, /) -> None:
        board = self._board
        board.require_answer()
        modes = board.types.StreamMode
        mode = modes(_mode_of(typed(command, board.types.StreamCMD)))
        if mode == modes.stop_cont:
            self._in_flight = self._packet * self._streaming
            self._streaming, self._held = False, None
            board.port.stop_receiving()
            return
        if mode != modes.start_cont:
            raise RuntimeError("ValueError: the stand-in streams continuously only")
        self._streaming, self._transient = True, _RX_TRANSIENT
        at = None if command.stream_now else board.tick_at(command.time_spec)
        if not board.port.start_receiving(at):
            board.port.stop_receiving()
            board.rx_errors.appendleft("late")

    def recv(self, np_array: Any, metadata: Any, timeout: float = 0.1) -> int:
        if not self._integers:
            return self._receive(_memory(np_array), metadata, timeout)
        samples = np.empty(np_array.size, np.complex64)
        count = self._receive(samples, metadata, timeout)
        counts = np.rint(samples[:count].view(np.float32) * 32768).clip(-32768, 32767)
        np_array.reshape(-1).view(np.int16)[: 2 * count] = counts
        return count

    def _receive(self, buffer: Samples, metadata: Any, timeout: float) -> int:
        board = self._board
        vars(typed(metadata, RxMetadata)).update(vars(RxMetadata(self._codes.none)))
        if self._in_flight:  # sent before the stop, and there until somebody reads them
            count = min(self._in_flight, len(buffer))
            self._in_flight -= count
            buffer[:count], metadata.time_spec = 0.5, board.time_at(0)
            metadata.end_of_burst = not self._in_flight
            return count
        if board.hung or not board.plugged_in or not self._streaming:
            time.sleep(timeout)
            metadata.error_code = self._codes.timeout
            return 0
        if board.rx_errors:
            return self._fail(board.rx_errors.popleft(), metadata)
        got, self._held = self._held, None
        if got is None:
            short = next(self._calls) % 3 == 2 and len(buffer) > self._packet
            got = board.port.receive(len(buffer) * 2 // 3 if short else len(buffer), timeout)
        if got.lost:  # reported between the last good samples and the next
            self._held, metadata.error_code = replace(got, lost=0), self._codes.overflow
            metadata.out_of_sequence = not board.family.flow_control
            if board.ends_at_overflow:
                self._streaming, self._held = False, None
                board.port.stop_receiving()
            return 0
        count = min(len(got.samples), len(buffer))
        if count < len(got.samples):
            self._held = Received(got.samples[count:], got.time + count)
        buffer[:count] = got.samples[:count]
        buffer[: min(count, self._transient)] = 0.5
        self._transient = max(0, self._transient - count)
        metadata.has_time_spec, metadata.time_spec = count > 0, board.time_at(got.time)
        metadata.error_code = self._codes.none if count else self._codes.timeout
        return count

    def _fail(self, name: str, metadata: RxMetadata) -> int:
        metadata.out_of_sequence = name == "out_of_sequence"
        metadata.error_code = getattr(self._codes, "overflow" if metadata.out_of_sequence else name)
        if name != "timeout":
            self._board.port.receive(self._packet, 1.0)
        if name in ("late", "broken_chain", "alignment"):
            self._board.port.stop_receiving()
        return 0


class TxStreamer:
    """Bursts. The first samples of each are lost, and what is queued cannot be recalled."""

    def __init__(self, board: UsrpBoard) -> None:
        self._board = board
        self._lock = threading.Lock()
        self._messages: deque[tuple[str, int | None]] = deque(maxlen=1000)
        self._in_burst = False
        self._draining = 0  # bursts that have been ended, but may not have left yet

    def get_max_num_samps(self) -> int:
        return self._board.family.packet

    def send(self, np_array: Any, metadata: Any, timeout: float = 0.1) -> int:
        """The timeout is each packet's, so a long array blocks until all of it is queued."""
        board, offered = self._board, _memory(np_array)
        typed(metadata, board.types.TXMetadata)
        packet = board.family.packet
        group = int(min(board.rate_hz * _GROUP_S, board.family.tx_queue / 4)) // packet * packet
        group = max(group, packet)
        at = board.tick_at(metadata.time_spec) if metadata.has_time_spec else None
        # A packet cannot be empty, so UHD sends one zero to carry the flags.
        samples = np.nan_to_num(offered) if len(offered) else np.zeros(1, np.complex64)
        for sent in range(0, len(samples), group):
            last = metadata.end_of_burst and sent + group >= len(samples)
            when = None if at is None else at + sent
            if not self._queue(samples[sent : sent + group], when, last, timeout):
                return sent
        return len(offered)

    def _queue(self, samples: Samples, at: int | None, last: bool, timeout: float) -> bool:
        board = self._board
        if board.hung or not board.plugged_in:
            time.sleep(timeout)
            return False
        with self._lock:
            if opens := not self._in_burst:
                samples[:_TX_TRANSIENT] = 0
                board.port.set(tx_powered=True)
                self._in_burst = True
        sending = board.port.send(samples, at, last=last, timeout_s=timeout)
        if not sending.taken:
            with self._lock:
                self._in_burst = not opens
                if opens and not self._draining:
                    board.port.set(tx_powered=False)
            return False
        dropped = sending.underflow and board.family.drops_after_underflow
        lost = sending.late or (dropped and len(samples) <= board.family.packet)
        with self._lock:
            if sending.late or sending.underflow:
                self._messages.append(("time_error" if sending.late else "underflow", at))
            self._in_burst, self._draining = not last, self._draining + (last and not lost)
            if last and lost:
                self._acknowledge()  # of earlier bursts only
        return True

    def recv_async_msg(self, async_metadata: Any, timeout: float = 0.1) -> bool:
        board, message = self._board, typed(async_metadata, AsyncMetadata)
        if board.tx_errors:
            self._messages.append((board.tx_errors.popleft(), None))
        if not self._messages and self._draining and not self._in_burst:
            if board.port.drain(timeout):
                with self._lock:
                    if not self._in_burst:
                        self._acknowledge()
        elif not self._messages:
            time.sleep(timeout)
        if not self._messages:
            return False
        name, tick = self._messages.popleft()
        message.event_code = getattr(board.types.TXMetadataEventCode, name)
        message.has_time_spec, message.time_spec = tick is not None, board.time_at(tick or 0)
        return True

    def _acknowledge(self) -> None:
        """The queue is empty and the burst over, so the transmitter switches itself off."""
        self._board.port.set(tx_powered=False)
        self._messages.extend([("burst_ack", None)] * self._draining)
        self._draining = 0


def _mode_of(command: Any) -> int:
    """The bindings do not expose a `StreamCMD`'s mode. It is the first field of the C++ struct,
    to which a pybind11 object holds a pointer just after its Python header."""
    struct = ctypes.c_void_p.from_address(id(command) + object.__basicsize__).value
    assert struct is not None
    return ctypes.c_int.from_address(struct).value


def _memory(array: Any) -> Samples:
    """An array as UHD sees it: as many complex64 as it has items, whatever its real type."""
    if array.shape[0] < 1:
        raise RuntimeError("RuntimeError: Number of channels does not match the array")
    return np.ascontiguousarray(array).reshape(-1).view(np.complex64)[: array.size]
