"""A Pluto on the simulated air, as iiod presents it, with the habits that trip a driver up."""

import contextlib
import errno
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from testbed.emulation.air import Port
from testbed.emulation.pluto.context import (
    ADC,
    CRYSTAL_HZ,
    DAC,
    FIR,
    FIRMWARES,
    NEWEST,
    PHY,
    RX,
    RX_LO,
    TONES,
    TX,
    TX_LO,
    context_xml,
    power_on,
)
from testbed.emulation.pluto.iiod_server import Attribute
from testbed.radios import RadioError, Samples

_STATUS_REGISTER, _OVERFLOW, _UNDERFLOW = 0x80000088, 4, 1
_LOOPBACK, _CRYSTAL = (PHY, "DEBUG", "loopback"), (PHY, "xo_correction")
_RATE = (*RX, "sampling_frequency")
_LEAST_RATE_WITHOUT_FIR = 25e6 / 12
_RX_GAINS = ((1.3e9, "[-1 1 73]"), (4e9, "[-3 1 71]"), (math.inf, "[-10 1 62]"))
_STATE, _SELF_TEST = (PHY, "ensm_mode"), (PHY, "DEBUG", "bist_prbs")
_TX_GAINS = "[-89.75 0.25 0]"  # what the chip takes, whatever its firmware advertises
_USB_BYTES_PER_S = 24e6  # so 5 MS/s passes without gaps, and little more
_POLL_S = 0.05


@dataclass
class _Buffer:
    samples: int
    cyclic: bool
    clients: int = 1  # none while it is being freed
    filled: deque[bytes] = field(default_factory=deque)  # received, and not yet read
    end: int | None = None  # the time at which what has been pushed runs out


class PlutoBoard:
    """A Pluto behind an `IiodServer`. Its crystal's error is the air's `ppm` for its role.

    Set `stalls` to make that many reads of samples fail, as they do when USB hiccups. The FPGA's
    by-8 filters and the second transmitter keep their settings, but do not reach the air.
    """

    def __init__(self, port: Port, firmware: str | None = None) -> None:
        release = NEWEST if firmware is None else FIRMWARES[firmware]
        self.xml, self.iiod_version = context_xml(port.role, release), release.iiod
        self.stalls = 0
        self.freeing_s = release.freeing_s
        self.largest_buffer_bytes = 1 << 24  # the kernel's default max_block_size
        self._port = port
        self._lock = threading.Condition()
        self._values = power_on(release)
        self._buffers: dict[str, _Buffer] = {}
        self._depths = {ADC: 4, DAC: 4}
        self._status = {ADC: 0, DAC: 0}
        self._by_eight = {ADC: False, DAC: False}
        self._register = 0
        # A radio outlives the programs that use it, so whatever was left on is still on.
        left = port.controls()
        self._values[(*TX_LO, "powerdown")] = str(int(not left.tx_powered))
        self._values[_LOOPBACK] = "2" if left.loopback else "0"
        self._dac_source = "adc" if left.loopback else "tones" if left.tone_amplitude else "none"
        self._controls: dict[str, float | bool] = {}

    def read(self, attribute: Attribute) -> str:
        with self._lock:
            value = self._stored(attribute)
            match attribute[-1]:
                case "direct_reg_access":
                    return hex(self._status[attribute[0]] * (self._register == _STATUS_REGISTER))
                case "hardwaregain":
                    return f"{float(value):.6f} dB"
                case "sampling_frequency":
                    return self._stream_rates()[self._by_eight.get(attribute[0], False)]
                case "sampling_frequency_available":
                    return " ".join(self._stream_rates())
                case "frequency" if attribute[0] == PHY:
                    return str(int(value) - 2)
                case "tx_path_rates":
                    rate = int(self._values[_RATE])
                    stages = {"BBPLL": 32, "DAC": 8, "T2": 4, "T1": 2, "TF": 1, "TXSAMP": 1}
                    return " ".join(f"{name}:{rate * times}" for name, times in stages.items())
            return value

    def write(self, attribute: Attribute, value: str) -> None:
        with self._lock:
            self._stored(attribute)
            if attribute[-1] == "direct_reg_access":
                self._register, *bits = (int(word, 0) for word in value.split())
                if bits and self._register == _STATUS_REGISTER:
                    self._status[attribute[0]] &= ~bits[0]
                return
            if attribute[-1] == "sampling_frequency" and attribute[0] != PHY:
                self._by_eight[attribute[0]] = bool(self._stream_rates().index(value))
                return
            if attribute[-1] == "rf_bandwidth" and self._values[(*TX_LO, "powerdown")] == "1":
                raise OSError(errno.EFAULT, "the TX quadrature calibration needs the LO")
            asleep = self._values[_STATE] == "sleep"
            if asleep and attribute[0] == PHY and attribute[1] in ("INPUT", "OUTPUT"):
                raise OSError(errno.EINVAL, "the chip is asleep")
            if attribute[-1] == "sampling_frequency":  # one rate for both directions
                attribute = _RATE
            value = self._accepted(attribute, value)
            if attribute[:-1] in (RX, RX_LO) and ADC in self._buffers:
                self._fill_kernel_buffers()
            self._values[attribute] = value
            if attribute == (*RX_LO, "frequency"):
                gains = next(gains for top, gains in _RX_GAINS if int(value) <= top)
                self._values[(*RX, "hardwaregain_available")] = gains
            elif attribute == _LOOPBACK and (value == "2" or self._dac_source == "adc"):
                self._dac_source = "adc" if value == "2" else "tones"
            elif attribute[-1] == "raw" and self._dac_source in ("tones", "none"):
                self._dac_source = "tones" if value == "1" else "none"
            elif attribute == (*TX_LO, "frequency"):  # the air is told even of the same one
                self._controls.pop("tx_frequency_hz", None)
            self._apply()

    def set_buffer_count(self, device: str, count: int) -> None:
        with self._lock:
            if device not in self._buffers:
                self._depths[device] = count
            elif self.freeing_s:  # a newer iiod waits a little, then reports success regardless
                raise OSError(errno.EBUSY, "the device has a buffer")

    def open(self, device: str, samples: int, cyclic: bool) -> None:
        with self._lock:
            if device not in self._depths or samples < 1 or (device == DAC and samples % 2):
                raise OSError(errno.EINVAL, "the DMA cannot move such a buffer")
            if 4 * samples > self.largest_buffer_bytes:
                raise OSError(errno.ENOMEM, "the DMA has no block so large")
            clients = self._buffers[device].clients if device in self._buffers else None
            if clients and device == ADC:  # iiod gives each block to whoever is asking just then
                samples = max(samples, self._buffers[device].samples)
            # A client that has just hung up may not have been noticed yet.
            elif clients == 0 or not self._lock.wait_for(lambda: device not in self._buffers, 0.5):
                raise OSError(errno.EBUSY, "the device has a buffer")
            else:
                clients = 0
            if device == DAC:
                self._dac_source = "host"
            self._apply()
            if device == ADC:
                self._port.set(rx_buffer_samples=self._depths[ADC] * samples)
                self._port.start_receiving()
            # Each core has been overflowing, or starved, for as long as it had no buffer.
            self._status[device] = _OVERFLOW if device == ADC else _UNDERFLOW
            self._buffers[device] = _Buffer(samples, cyclic, clients + 1)

    def close(self, device: str) -> None:
        with self._lock:
            self._buffers[device].clients -= 1
            if self._buffers[device].clients:
                return
            if self.freeing_s:
                threading.Timer(self.freeing_s, self._free, [device]).start()
            else:
                self._free(device)
            if device == ADC:
                self._port.stop_receiving()

    def pull(self, device: str, size: int, wanted: Callable[[], bool]) -> bytes:
        buffer = self._buffers[device]
        if device != ADC or size > 4 * buffer.samples:
            raise OSError(errno.EINVAL, "a read takes at most one buffer")
        if self.stalls:
            self.stalls -= 1
            raise OSError(errno.EPIPE, "stalled")
        with _over_usb(size):
            filled = buffer.filled
            return (filled.popleft() if filled else self._sample(buffer.samples, wanted))[:size]

    def push(self, device: str, data: bytes, wanted: Callable[[], bool]) -> None:
        buffer, port = self._buffers[device], self._port
        with _over_usb(len(data)):
            counts = np.frombuffer(data, "<i2") >> 4  # the DAC takes the top 12 bits
        samples = (counts.astype(np.float32) / 2048).view(np.complex64)
        if self._values[_SELF_TEST] == "1":  # the chip's own sequence takes the host's place
            rails = np.random.default_rng(0).uniform(-1, 1, len(counts))
            samples = rails.astype(np.float32).view(np.complex64)
        if buffer.cyclic:
            if buffer.end is not None:
                raise OSError(errno.EBUSY, "a cyclic buffer is pushed once")
            buffer.end = 0
            port.send_cyclic(samples)
            return
        if buffer.end is not None:
            free_at = buffer.end - (self._depths[DAC] - 1) * buffer.samples
            while not port.wait_until(free_at, _POLL_S):
                _require(wanted)
        while not (sending := port.send(samples, timeout_s=_POLL_S)).taken:
            _require(wanted)
        buffer.end = max(buffer.end or 0, port.now()) + len(samples)
        if sending.underflow:
            self._status[DAC] |= _UNDERFLOW

    def _free(self, device: str) -> None:
        with self._lock, contextlib.suppress(RadioError):  # the air may have gone by now
            del self._buffers[device]
            self._lock.notify_all()
            if device == DAC:
                self._port.stop_sending()
                self._dac_source = "tones"
                self._apply()

    def _sample(self, count: int, wanted: Callable[[], bool]) -> bytes:
        """One buffer. The DMA fills it in one go; only the status register tells of a gap."""
        pieces: list[Samples] = []
        while left := count - sum(map(len, pieces)):
            _require(wanted)
            got = self._port.receive(left, _POLL_S)
            if got.lost:
                self._status[ADC] |= _OVERFLOW
                pieces.clear()
            pieces.append(got.samples)
        counts = np.rint(np.concatenate(pieces).view(np.float32) * 2048).clip(-2048, 2047)
        return bytes(counts.astype("<i2").tobytes())

    def _fill_kernel_buffers(self) -> None:
        """The DMA has run ahead of the host, so a change comes too late for what is queued."""
        buffer = self._buffers[ADC]
        while buffer.clients and len(buffer.filled) < self._depths[ADC]:
            buffer.filled.append(self._sample(buffer.samples, lambda: True))

    def _stream_rates(self) -> tuple[str, str]:
        """Without and with the FPGA's filter. The synthesisers fall just short of round numbers."""
        rate = int(self._values[_RATE]) - 1
        return str(rate), str(rate // 8)

    def _stored(self, attribute: Attribute) -> str:
        if attribute not in self._values:
            raise OSError(errno.ENOENT, "no such attribute")
        return self._values[attribute]

    def _accepted(self, attribute: Attribute, value: str) -> str:
        """The value as the chip takes it. Raises `ValueError` for one that it refuses."""
        *owner, name = attribute
        offer = self._values.get((*owner, f"{name}_available"))
        if attribute == _RATE:
            least = _LEAST_RATE_WITHOUT_FIR / (4 if self._values[FIR] == "1" else 1)
            offer = f"[{least} 1 61440000]"
        elif name == "hardwaregain" and owner[1] == "OUTPUT":
            offer = _TX_GAINS
        automatic = self._values[(*RX, "gain_control_mode")] != "manual"
        if attribute == (*RX, "hardwaregain") and automatic:
            raise OSError(errno.EOPNOTSUPP, "the AGC has the gain")
        if offer is None:
            return value
        low, step, high = map(float, offer.strip("[]").split())
        number = round(float(value) / step) * step if name == "hardwaregain" else int(value)
        if not low <= number <= high:
            raise ValueError("out of range")
        return str(number)

    def _apply(self) -> None:
        """Tell the air what has changed."""

        def number(*attribute: str) -> float:
            return float(self._values[attribute])

        tones, running = self._dac_source == "tones", self._values[_STATE] == "fdd"
        hears = running and not number(*RX_LO, "powerdown")
        controls: dict[str, float | bool] = {
            "sample_rate_hz": number(*_RATE),
            "correction_ppm": (number(*_CRYSTAL) / CRYSTAL_HZ - 1) * 1e6,
            "rx_frequency_hz": hears * number(*RX_LO, "frequency"),
            "tx_frequency_hz": number(*TX_LO, "frequency"),
            "rx_gain_db": number(*RX, "hardwaregain"),
            "tx_gain_db": number(*TX, "hardwaregain"),
            "tx_powered": running and not number(*TX_LO, "powerdown"),
            "loopback": self._dac_source == "adc",
            "tone_amplitude": tones * max(number(*tone, "scale") for tone in TONES),
            "tone_hz": number(*TONES[0], "frequency"),
        }
        if changes := dict(controls.items() - self._controls.items()):
            self._port.set(**changes)
            self._controls = controls


@contextlib.contextmanager
def _over_usb(size: int) -> Iterator[None]:
    """Take at least as long as the cable would."""
    arrival = time.monotonic() + size / _USB_BYTES_PER_S
    yield
    time.sleep(max(arrival - time.monotonic(), 0))


def _require(wanted: Callable[[], bool]) -> None:
    if not wanted():
        raise OSError(errno.EPIPE, "the client left")
