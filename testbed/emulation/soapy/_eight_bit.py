"""A HackRF One as SoapyHackRF presents it, and an RTL-SDR as SoapyRTLSDR does."""

from typing import ClassVar

import numpy as np

from testbed.emulation.soapy._board import RX, TIMEOUT, TX, UNDERFLOW, Board
from testbed.radios import Samples

_TRANSFER = 131_072  # samples, in both modules
_BUFFERS = 15
_IN_FLIGHT = 4  # libhackrf's USB transfers
_HACKRF_FILTERS_MHZ = (1.75, 2.5, 3.5, 5, 5.5, 6, 7, 8, 9, 10, 12, 14, 15, 20, 24, 28)
# What each step of the R820T's LNA and mixer adds, in turn, in tenths of a decibel.
_R820T_STEPS = (9, 5, 13, 10, 40, 10, 38, 19, 13, 9, 31, 10, 22, 25, 26, 17, 31, 10, 26, 8, 14, 16)
_R820T_GAINS = np.cumsum([0, *_R820T_STEPS, 19, 13, 5, 6, 35, 3, 13])


class HackRf(Board):
    """One synthesiser and one amplifier switch serve both directions. The last setting holds."""

    name, format, full_scale, bits = "HackRF One", "CS8", 128, 8
    dc_dbfs = -30.0  # the module corrects none; the size is a guess
    ports: ClassVar = {RX: ("TX/RX",), TX: ("TX/RX",)}
    filters_hz = dict.fromkeys((RX, TX), tuple((m * 1e6, m * 1e6) for m in _HACKRF_FILTERS_MHZ))
    frequencies_hz = (0.0, 7.25e9)
    rates_hz = ((1e6, 20e6),)

    def open(self) -> None:
        self._amplifier_db, self._ran_dry, self._end = 0.0, False, 0
        self._synthesiser_hz = 0.0
        self._on_air_hz: float | None = None
        super().open()

    def set_rate(self, direction: int, rate_hz: float) -> None:
        self._on_air_hz = None
        super().set_rate(direction, rate_hz)

    def mtu(self, direction: int) -> int:
        return _TRANSFER

    def activate(self, direction: int) -> int:
        if direction in self.active:
            return 0
        if self.active:  # only when it turns straight round does the module restore the settings
            self.deactivate(1 - direction)
            self._amplifier_db = self.gain(direction, "AMP")
            self._tune(direction)
        super().activate(direction)
        if direction == TX:
            self._tune_transmitter()
            # The pause: libhackrf submits all its transfers before the host has filled any.
            held = self._argument(TX, "buffers", _BUFFERS) + _IN_FLIGHT
            self.port.set(tx_queue_samples=(held - 1) * _TRANSFER + 1)
            self._end, self._ran_dry = self.port.now() + _IN_FLIGHT * _TRANSFER, True
            self.port.send(np.zeros(_IN_FLIGHT * _TRANSFER, np.complex64), timeout_s=1)
        return 0

    def deactivate(self, direction: int) -> int:
        super().deactivate(direction)
        if direction == TX:
            self.port.stop_sending()
        return 0

    def read(self, address: int, count: int, timeout_s: float) -> tuple[int, int, int]:
        self.activate(RX)
        return super().read(address, count, timeout_s)

    def status(self, timeout_s: float) -> int:
        ran_dry, self._ran_dry = self._ran_dry, False
        if timeout_s and not ran_dry:
            # A USB transfer comes back to find the module's queue empty. The air may run that
            # far ahead of a slow sender and lose nothing, so only a caller that waits is told.
            self._let_time_pass(timeout_s)
            ran_dry = self._end - self.port.now() <= (_IN_FLIGHT - 1) * _TRANSFER
        return UNDERFLOW if ran_dry else TIMEOUT

    def _write(self, samples: Samples, flags: int, time_ns: int, timeout_s: float) -> int:
        self.activate(TX)
        samples, held = samples[:_TRANSFER], len(self._unsent)
        sending = self._send_whole(samples, _TRANSFER, None, False, timeout_s)
        if not sending.taken:
            return TIMEOUT
        if sending.underflow:
            self._ran_dry, self._end = True, self.port.now()
        self._end += _TRANSFER * (held + len(samples) >= _TRANSFER)
        return len(samples)

    def _accepted_db(self, direction: int, stage: str, gain_db: float) -> float:
        if stage == "AMP":
            self._amplifier_db = 14.0 if gain_db > 0 else 0.0
            return self._amplifier_db
        return int(gain_db)  # though libhackrf rounds it down to the stage's steps

    def _air(self) -> dict[str, float | bool]:
        lna_db, vga_db = self.gain(RX, "LNA") // 8 * 8, self.gain(RX, "VGA") // 2 * 2
        return {
            "rx_gain_db": lna_db + vga_db + self._amplifier_db,
            "tx_gain_db": self.gain(TX, "VGA") + self._amplifier_db - 61,
            "tx_powered": TX in self.active,
        }

    def _tune(self, direction: int) -> None:
        self._synthesiser_hz = self.frequency(direction)
        self.port.set(rx_frequency_hz=self._synthesiser_hz)
        if direction == TX or TX in self.active:
            self._tune_transmitter()

    def _tune_transmitter(self) -> None:
        """Only if need be, since the air takes it for a new job and forgets what a relay stored."""
        if self._on_air_hz != self._synthesiser_hz:
            self._on_air_hz = self._synthesiser_hz
            self.port.set(tx_frequency_hz=self._synthesiser_hz)

    def _rx_transfers(self) -> tuple[int, int]:
        return _TRANSFER, self._argument(RX, "buffers", _BUFFERS)


class RtlSdr(Board):
    """With an R820T tuner. Its gain is automatic until that is turned off."""

    name, format, full_scale, bits = "R820T", "CS8", 128, 8
    dc_dbfs = -43.6  # its zero is at 127.4 on both rails, and the module takes 128 off
    ports: ClassVar = {RX: ("RX",)}
    filters_hz: ClassVar = {RX: ((0.0, 8e6),)}
    frequencies_hz = (24e6, 1764e6)
    rates_hz = ((225_001, 300e3), (900_001, 3.2e6))
    agc = True

    def mtu(self, direction: int) -> int:
        return _TRANSFER

    def _accepted_db(self, direction: int, stage: str, gain_db: float) -> float:
        return gain_db

    def _air(self) -> dict[str, float | bool]:
        # The module drops the fraction, and the tuner steps up until it has that much.
        tenths = _R820T_GAINS[-1] if self.agc_on else 10 * int(self.gain(RX, "TUNER"))
        step = min(int(np.searchsorted(_R820T_GAINS, tenths)), len(_R820T_GAINS) - 1)
        return {"rx_gain_db": float(_R820T_GAINS[step]) / 10 + 0.3, "tx_powered": False}

    def _rx_transfers(self) -> tuple[int, int]:
        return _TRANSFER, self._argument(RX, "buffers", _BUFFERS)
