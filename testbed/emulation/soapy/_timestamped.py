"""A LimeSDR as LimeSuite's SoapyLMS7 presents it, and a bladeRF 2.0 as SoapyBladeRF does."""

from typing import ClassVar

import numpy as np

from testbed.emulation.soapy._board import END_BURST, HAS_TIME, RX, TIME_ERROR, TIMEOUT, TX, Board
from testbed.radios import Samples

_LIME_PACKET = 1020
_LIME_FIFO = 1 << 22
_LIME_LNA_DB = (*range(0, 25, 3), *range(25, 31))
_BLADERF_BUFFER, _BLADERF_BUFFERS = 4096, 32


class LimeSdr(Board):
    """Its transmitter is on whenever a port is chosen. Only timestamps show an overflow."""

    name, format, full_scale, bits = "LimeSDR-USB", "CS16", 32768, 12
    ports: ClassVar = {
        RX: ("NONE", "LNAH", "LNAL", "LNAW", "LB1", "LB2"),
        TX: ("NONE", "BAND1", "BAND2"),
    }
    filters_hz: ClassVar = {RX: ((1.4001e6, 130e6),), TX: ((5e6, 40e6), (50e6, 130e6))}
    frequencies_hz = (0.0, 3.8e9)
    rates_hz = ((1e5, 65e6),)

    def open(self) -> None:
        self._tx_port, self._late = "BAND1", False
        self._epoch = 0  # the air's tick at which the FPGA's counter was last reset
        self._uncalibrated = False
        self.calibrations = 0
        super().open()

    def set_antenna(self, direction: int, name: str) -> None:
        if name not in self.ports[direction]:
            raise RuntimeError("unknown antenna name")
        self._uncalibrated = True
        if direction == TX:
            self._tx_port = name
            self._update()

    def time_ns(self) -> int:
        """The time of the last packet that was received."""
        ticks = self.port.now() - self._epoch if RX in self.active else 0
        return self._to_ns(ticks - ticks % _LIME_PACKET)

    def setup_stream(self, direction: int, format: str, arguments: str) -> None:
        super().setup_stream(direction, format, arguments)
        self._uncalibrated = True
        if direction == TX:
            self.port.set(tx_queue_samples=self._argument(TX, "bufferLength", _LIME_FIFO))

    def mtu(self, direction: int) -> int:
        return 2 * _LIME_PACKET

    def activate(self, direction: int) -> int:
        if self._uncalibrated and self.streams[direction].get("skipCal") != "true":
            self._uncalibrated, self.calibrations = False, self.calibrations + 1
        if not self.active:
            self._epoch = self.port.now()
        if direction == RX:
            self._stop_listening()  # every start empties the queue
        else:
            self._stop_sending()
        return super().activate(direction)

    def deactivate(self, direction: int) -> int:
        if direction == TX:
            self._stop_sending()
        return super().deactivate(direction)

    def status(self, timeout_s: float) -> int:
        self._let_time_pass(timeout_s)
        # Word of a late packet comes back in the header of a received one.
        late, self._late = self._late and RX in self.active, False
        return TIME_ERROR if late else TIMEOUT

    def _write(self, samples: Samples, flags: int, time_ns: int, timeout_s: float) -> int:
        if flags & HAS_TIME and time_ns <= 0:
            return TIME_ERROR
        at = self._epoch + self._to_ticks(time_ns) if flags & HAS_TIME else None
        sending = self._send_whole(samples, _LIME_PACKET, at, bool(flags & END_BURST), timeout_s)
        self._late |= sending.late
        return len(samples) if sending.taken else TIMEOUT

    def _accepted_db(self, direction: int, stage: str, gain_db: float) -> float:
        if stage == "PAD":  # in steps of 1 dB for the first 10 dB of loss, and then of 2 dB
            loss = max(round(52 - gain_db), 0)
            return 52 - (loss if loss <= 10 else min((loss + 10) // 2, 31) * 2 - 10)
        if stage == "PGA":
            return min(max(round(gain_db), -12), 19)
        steps = {"LNA": _LIME_LNA_DB, "TIA": (0, 9, 12)}[stage]
        return max((step for step in steps if step <= gain_db), default=0)

    def _air(self) -> dict[str, float | bool]:
        return {
            "rx_gain_db": sum(self.gain(RX, stage) for stage in ("LNA", "TIA", "PGA")),
            "tx_gain_db": self.gain(TX, "PAD") - 52,
            "tx_powered": self._tx_port != "NONE",
        }

    def _rx_transfers(self) -> tuple[int, int]:
        return _LIME_PACKET, self._argument(RX, "bufferLength", _LIME_FIFO) // _LIME_PACKET

    def _reports_overflow(self) -> bool:
        return False

    def _stamp(self, tick: int) -> tuple[int, int]:
        return HAS_TIME, self._to_ns(tick - self._epoch)


class BladeRf(Board):
    """Its transmitter is on for as long as it has a stream. It reports no late sample."""

    name, format, full_scale, bits = "bladerf2", "CS16", 2048, 12
    ports: ClassVar = {RX: ("RX",), TX: ("TX",)}
    filters_hz = dict.fromkeys((RX, TX), ((200e3, 56e6),))
    frequencies_hz = (70e6, 6e9)
    rates_hz = ((520_834, 61.44e6),)
    agc = True

    def set_rate(self, direction: int, rate_hz: float) -> None:
        super().set_rate(direction, int(rate_hz))

    def time_ns(self) -> int:
        return self._to_ns(self.port.now())

    def setup_stream(self, direction: int, format: str, arguments: str) -> None:
        super().setup_stream(direction, format, arguments)
        if direction == TX:
            buffers = self._argument(TX, "buffers", _BLADERF_BUFFERS)
            self.port.set(tx_queue_samples=buffers * self.mtu(TX))

    def mtu(self, direction: int) -> int:
        return -(-self._argument(direction, "buflen", _BLADERF_BUFFER) // 1024) * 1024

    def status(self, timeout_s: float) -> int:
        self._let_time_pass(timeout_s)
        return TIMEOUT

    def _write(self, samples: Samples, flags: int, time_ns: int, timeout_s: float) -> int:
        size = self.mtu(TX)
        last, taken = bool(flags & END_BURST) and len(samples) <= size, min(len(samples), size)
        # libbladeRF fills the last buffer of a burst with zeros.
        samples = np.pad(samples[:size], (0, -(len(self._unsent) + taken) % size if last else 0))
        at = self._to_ticks(time_ns) if flags & HAS_TIME else None
        return taken if self._send_whole(samples, size, at, last, timeout_s).taken else TIMEOUT

    def _accepted_db(self, direction: int, stage: str, gain_db: float) -> float:
        if stage:
            raise RuntimeError("only the overall gain is emulated")
        low, high = (-15, 60) if direction == RX else (-23, 66)
        return min(max(int(gain_db), low), high)

    def _air(self) -> dict[str, float | bool]:
        return {
            "rx_gain_db": 60 if self.agc_on else self.gain(RX, ""),
            "tx_gain_db": self.gain(TX, "") - 66,
            "tx_powered": TX in self.streams,
        }

    def _rx_transfers(self) -> tuple[int, int]:
        return self.mtu(RX), self._argument(RX, "buffers", _BLADERF_BUFFERS)

    def _stamp(self, tick: int) -> tuple[int, int]:
        return HAS_TIME, self._to_ns(tick)
