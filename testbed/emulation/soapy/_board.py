"""What the four emulated devices share. Each public method answers one call of `module.cpp`."""

import ctypes
import time
from abc import ABC, abstractmethod
from collections import deque
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from testbed.emulation.air import Port
from testbed.emulation.air.controls import Received, Sending
from testbed.radios import Samples
from testbed.radios.soapy._library import load_soapy

TX, RX = 0, 1
TIMEOUT, STREAM_ERROR, OVERFLOW, TIME_ERROR, UNDERFLOW = -1, -2, -4, -6, -7
END_BURST, HAS_TIME = 2, 4
NOTHING: Samples = np.zeros(0, np.complex64)
_LEAST_FETCH = 16_000  # the air is slow to answer for one small transfer at a time


class Board(ABC):
    """A radio and its module, on the simulated air. Only the native sample format is offered.

    A test makes faults by setting these:

    - `read_faults`: error codes for the next reads to return. A positive one is a short read.
    - `hung`: no samples move until it is opened again.
    - `plugged_in`, and `gain_stuck`: the transmit gain no longer changes.
    """

    name: ClassVar[str]
    format: ClassVar[str]
    full_scale: ClassVar[int]
    bits: ClassVar[int]
    dc_dbfs: ClassVar[float | None] = None
    ports: ClassVar[dict[int, tuple[str, ...]]]
    filters_hz: ClassVar[dict[int, tuple[tuple[float, float], ...]]]
    frequencies_hz: ClassVar[tuple[float, float]]
    rates_hz: ClassVar[tuple[tuple[float, float], ...]]
    agc: ClassVar[bool] = False

    def __init__(self, port: Port) -> None:
        self.port, self._soapy = port, load_soapy()
        self.plugged_in, self.gain_stuck, self.hung, self.is_open = True, False, False, False
        self.read_faults: deque[int] = deque()

    def open(self) -> None:
        if self.is_open:
            raise RuntimeError("the device is in use")
        self.is_open, self.hung, self.agc_on = True, False, self.agc
        self.gains: dict[tuple[int, str], float] = {}
        self.streams: dict[int, dict[str, str]] = {}
        self.active: set[int] = set()
        self._frequency_hz, self._bandwidth_hz = {TX: 0.0, RX: 0.0}, {TX: 0.0, RX: 0.0}
        self._rate_hz = self.port.controls().sample_rate_hz
        self._stop_listening()
        self._stop_sending()
        self.port.set(loopback=False, tone_amplitude=0.0, correction_ppm=0.0, bits=self.bits)
        if self.dc_dbfs is not None:
            self.port.set(dc_dbfs=self.dc_dbfs)
        self._update()

    def close(self) -> None:
        self.is_open = False
        self._stop_listening()
        self.port.set(tx_powered=False)
        self._stop_sending()

    # Settings.

    def hardware_key(self) -> str:
        return self.name

    def channels(self, direction: int) -> int:
        return int(direction in self.ports)

    def antennas(self, direction: int) -> tuple[str, ...]:
        return self.ports[direction]

    def set_antenna(self, direction: int, name: str) -> None:
        self.antennas(direction)

    def has_agc(self, direction: int) -> int:
        return int(self.agc and direction == RX)

    def set_agc(self, direction: int, on: int) -> None:
        self.agc_on = bool(on)
        self._update()

    def set_gain(self, direction: int, stage: str, gain_db: float) -> None:
        if not (self.gain_stuck and direction == TX):
            self.gains[direction, stage] = self._accepted_db(direction, stage, gain_db)
            self._update()

    def gain(self, direction: int, stage: str) -> float:
        return self.gains.get((direction, stage), 0.0)

    def set_frequency(self, direction: int, frequency_hz: float) -> None:
        if not self.frequencies_hz[0] <= frequency_hz <= self.frequencies_hz[1]:
            raise RuntimeError("the frequency is out of range")
        self._frequency_hz[direction] = int(frequency_hz)
        self._tune(direction)

    def frequency(self, direction: int) -> float:
        return self._frequency_hz[direction]

    def set_rate(self, direction: int, rate_hz: float) -> None:
        if not any(low <= rate_hz <= high for low, high in self.rates_hz):
            raise RuntimeError("the sample rate is out of range")
        self._rate_hz = rate_hz
        self.port.set(sample_rate_hz=rate_hz)

    def rate(self, direction: int) -> float:
        return self._rate_hz

    def set_bandwidth(self, direction: int, width_hz: float) -> None:
        self._bandwidth_hz[direction] = width_hz

    def bandwidth(self, direction: int) -> float:
        return self._bandwidth_hz[direction]

    def bandwidths(self, direction: int) -> list[float]:
        return [end for span in self.filters_hz[direction] for end in span]

    def time_ns(self) -> int:
        return 0

    # Streams.

    def setup_stream(self, direction: int, format: str, arguments: str) -> None:
        if direction in self.streams or direction not in self.ports or format != self.format:
            raise RuntimeError(f"no {format} stream is free in that direction")
        self.streams[direction] = dict(self._soapy.KwargsFromString(arguments))
        self._update()

    def close_stream(self, direction: int) -> None:
        self.deactivate(direction)
        del self.streams[direction]
        self._update()
        if direction == TX:
            self._stop_sending()

    def activate(self, direction: int) -> int:
        self.active.add(direction)
        self._update()
        return 0

    def deactivate(self, direction: int) -> int:
        self.active.discard(direction)
        if direction == RX:
            self._stop_listening()
        self._update()
        return 0

    @abstractmethod
    def mtu(self, direction: int) -> int: ...

    def read(self, address: int, count: int, timeout_s: float) -> tuple[int, int, int]:
        """Returns the count or an error code, the flags, and the time."""
        if self.hung or RX not in self.active:
            time.sleep(timeout_s)
            return TIMEOUT, 0, 0
        if self.read_faults:
            if (fault := self.read_faults.popleft()) < 0:
                return fault, 0, 0
            count = min(count, fault)
        if not self._transfers and not self._fetch(timeout_s):
            return TIMEOUT, 0, 0
        got = self._transfers.popleft()
        if got.lost and self._reports_overflow():
            self._transfers.appendleft(Received(got.samples, got.time))
            return OVERFLOW, 0, 0
        if len(got.samples) > count:
            self._transfers.appendleft(Received(got.samples[count:], got.time + count))
        samples = got.samples[:count]
        self._memory(address, len(samples))[:] = samples.view(np.float32) * self.full_scale
        return len(samples), *self._stamp(got.time)

    def write(self, address: int, count: int, flags: int, time_ns: int, timeout_s: float) -> int:
        if self.hung:
            time.sleep(timeout_s)
            return TIMEOUT
        rails = self._memory(address, count).astype(np.float32) / np.float32(self.full_scale)
        return self._write(rails.view(np.complex64), flags, time_ns, timeout_s)

    # What differs between modules.

    @abstractmethod
    def _accepted_db(self, direction: int, stage: str, gain_db: float) -> float:
        """What the module will read back."""

    @abstractmethod
    def _air(self) -> dict[str, float | bool]:
        """The true gains on the air's scales, and whether the transmitter is on."""

    @abstractmethod
    def _rx_transfers(self) -> tuple[int, int]:
        """The samples in a transfer, and how many transfers the module holds."""

    def _write(self, samples: Samples, flags: int, time_ns: int, timeout_s: float) -> int:
        return STREAM_ERROR

    def _reports_overflow(self) -> bool:
        return True

    def _stamp(self, tick: int) -> tuple[int, int]:
        return 0, 0

    # The air.

    def _update(self) -> None:
        self.port.set(**self._air())

    def _tune(self, direction: int) -> None:
        key = "rx_frequency_hz" if direction == RX else "tx_frequency_hz"
        self.port.set(**{key: self._frequency_hz[direction]})

    def _argument(self, direction: int, key: str, default: int) -> int:
        return int(self.streams[direction].get(key, 0)) or default

    def _memory(self, address: int, count: int) -> NDArray[Any]:
        kind: Any = ctypes.c_int8 if self.format == "CS8" else ctypes.c_int16
        return np.asarray((kind * (2 * count)).from_address(address))

    def _stop_listening(self) -> None:
        self._transfers: deque[Received] = deque()
        self._filling: Received | None = None
        self._listening = False
        self.port.stop_receiving()

    def _fetch(self, timeout_s: float) -> bool:
        """Fill whole transfers. The air waits for a receiver, so it joins at its first read."""
        size, held = self._rx_transfers()
        if not self._listening:
            self.port.set(rx_buffer_samples=size * held)
            self.port.start_receiving()
            self._listening = True
        deadline = time.monotonic() + timeout_s
        while not self._transfers:
            part = self._filling
            wanted = -(-_LEAST_FETCH // size) * size - (len(part.samples) if part else 0)
            got = self.port.receive(wanted, max(deadline - time.monotonic(), 0))
            if not len(got.samples):
                break
            if part and got.lost:
                self._transfers.append(part)
            elif part:
                got = Received(np.concatenate([part.samples, got.samples]), part.time, part.lost)
            self._filling = None
            for start in range(0, len(got.samples), size):
                lost = 0 if start else got.lost
                piece = Received(got.samples[start : start + size], got.time + start, lost)
                if len(piece.samples) == size:
                    self._transfers.append(piece)
                else:
                    self._filling = piece
        return bool(self._transfers)

    def _stop_sending(self) -> None:
        self._unsent = NOTHING
        self._unsent_at: int | None = None
        self.port.stop_sending()

    def _send_whole(
        self, samples: Samples, size: int, at: int | None, last: bool, timeout_s: float
    ) -> Sending:
        """Send whole transfers of `size`, and keep the rest. Only a new transfer takes a time."""
        at = self._unsent_at if len(self._unsent) else at
        queue = np.concatenate([self._unsent, samples])
        whole = len(queue) if last else len(queue) - len(queue) % size
        sending = Sending(taken=True)
        if whole:
            sending = self.port.send(queue[:whole], at, last=last, timeout_s=timeout_s)
        if sending.taken:
            self._unsent, self._unsent_at = queue[whole:], None if at is None else at + whole
        return sending

    def _let_time_pass(self, seconds: float) -> None:
        if seconds:
            self.port.wait_until(self.port.now() + round(seconds * self._rate_hz), seconds)

    def _to_ns(self, ticks: int) -> int:
        return int(self._soapy.ticksToTimeNs(ticks, self._rate_hz))

    def _to_ticks(self, time_ns: int) -> int:
        return int(self._soapy.timeNsToTicks(time_ns, self._rate_hz))
