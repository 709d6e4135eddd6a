"""One SoapySDR device: its address, its settings, its clock and its sample format."""

import math
import re
import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.errors import InputError
from testbed.radios.bench import Node
from testbed.radios.radio import RadioError, Samples, StalledError
from testbed.radios.settings import Settings, Tuning
from testbed.radios.soapy._library import INSTALL, installed_modules, load_soapy
from testbed.radios.soapy._options import Chain, SoapyOptions
from testbed.radios.soapy._resampling import lowpass

Codes = NDArray[np.signedinteger[Any]]
"""Samples as the module takes and gives them, [samples, 2]."""

TX, RX = 0, 1
POLL_US = 50_000
"""No call waits longer, since a stream cannot be closed while another thread is inside one."""
_FORMATS = {"CS8": np.int8, "CS16": np.int16}
_DEBIAN_NAMES = {"lime": "lms7"}


def device_arguments(address: str, module: str) -> dict[str, str]:
    """Arguments that name one radio. With no `driver`, every module would search for it."""
    arguments = {"driver": module} | _pairs(address)
    if arguments["driver"] != module:
        raise InputError(
            f"address is {address!r}, but its profile is for driver={module}: "
            "choose this radio's own profile, from `testbed init --list`"
        )
    if not arguments.get("serial"):
        raise InputError(
            f'address is {address!r}: set it in the bench file to this radio\'s "serial=NUMBER", '
            f"as SoapySDRUtil --find=driver={module} lists it"
        )
    # SoapyBladeRF ignores a serial number that libbladeRF cannot parse, and opens any bladeRF.
    if module == "bladerf" and not re.fullmatch(r"[0-9a-fA-F]{32}", arguments["serial"]):
        raise InputError(
            f"address is {address!r}, but a bladeRF's serial number is 32 hexadecimal digits: "
            "copy the whole of it from SoapySDRUtil --find=driver=bladerf"
        )
    # It stops at the first argument that it cannot parse, and these come before the serial number.
    if module == "bladerf" and (others := {"backend", "device", "instance"} & arguments.keys()):
        raise InputError(f"address is {address!r}: drop {min(others)}, since the serial names it")
    return arguments


def _pairs(arguments: str) -> dict[str, str]:
    pairs = (part.partition("=") for part in arguments.split(","))
    return {key.strip(): value.strip() for key, _, value in pairs if key.strip()}


class Device:
    """Channel 0 of each direction. Ticks count the device's samples, and times the link's."""

    def __init__(self, node: Node) -> None:
        self.profile = node.profile
        self.options: SoapyOptions = node.profile.options
        arguments = device_arguments(node.address, self.options.module)
        self.soapy = load_soapy()
        self.name = f"the {self.profile.name} {arguments['serial']}"
        self.factor = 1
        self._format, self._scale = self.options.format, self.options.full_scale
        self._rate_hz = 1.0
        self._tuned: dict[int, tuple[float, float, float]] = {}  # frequency, bandwidth and gain
        self._lock = threading.RLock()
        try:
            self._device: Any = self.soapy.Device(arguments)
        except (RuntimeError, ValueError) as error:
            module = self.options.module
            raise RadioError(
                f"{self.name} does not open ({error}). It needs SoapySDR's module: {INSTALL} "
                f"soapysdr-module-{_DEBIAN_NAMES.get(module, module)} (installed: "
                f"{installed_modules()}). Then check its cable and serial number, with "
                f"SoapySDRUtil --find=driver={module}, and that no other program has it open"
            ) from None
        try:
            self.description = f"{self.call('getHardwareKey')}, serial {arguments['serial']}"
            if self.options.tx and not self.call("getNumChannels", TX):
                raise RadioError(f"{self.name} has no transmitter: its profile is the wrong one")
        except BaseException:
            self.close()
            raise

    def call(self, method: str, *arguments: Any) -> Any:
        """Any call but those that move samples."""
        with self._lock:
            return self.transfer(method, *arguments)

    def transfer(self, method: str, *arguments: Any) -> Any:
        """A call that may wait, and so holds up no other."""
        if (device := self._device) is None:
            raise RadioError(f"{self.name} is closed")
        try:
            return getattr(device, method)(*arguments)
        except (RuntimeError, ValueError) as error:
            raise StalledError(f"{self.name} failed in {method} ({error})") from None

    @property
    def closed(self) -> bool:
        return self._device is None

    def close(self) -> None:
        with self._lock:
            device, self._device = self._device, None
            if device is not None:
                device.close()

    def apply(self, settings: Settings) -> Settings:
        """Set both chains, and read them back. The transmitter is left muted."""
        self.factor = self.options.factor(settings.sample_rate_hz)
        if self.factor > 1:
            lowpass(self.factor)  # now, and not while a timed start is waiting
        asked_hz = self.factor * settings.sample_rate_hz
        for direction in (RX, TX) if self.options.tx else (RX,):
            self.call("setSampleRate", direction, 0, asked_hz)
        rate_hz = self.call("getSampleRate", RX if settings.rx else TX, 0)
        # LimeSuite counts time at the rate that it was asked for, a hair from the true one.
        self._rate_hz = asked_hz if abs(rate_hz - asked_hz) < 0.9 else rate_hz
        fast = 1 + settings.ppm / 1e6
        actual: dict[str, Any] = {"sample_rate_hz": rate_hz / self.factor}
        self._tuned = {}
        for direction, key, tuning in ((TX, "tx", settings.tx), (RX, "rx", settings.rx)):
            if tuning is None:
                continue
            width_hz = self._filter_hz(direction, settings.bandwidth_hz or settings.sample_rate_hz)
            self._tuned[direction] = (round(tuning.frequency_hz / fast), width_hz, tuning.gain_db)
            self.tune(direction)
            # The transmitter's gain is tried while it has no stream, to see that it takes.
            gain_db = self.set_gain(direction, tuning.gain_db)
            frequency_hz = self.call("getFrequency", direction, 0) * fast
            actual[key] = Tuning(frequency_hz=frequency_hz, gain_db=gain_db)
            actual["bandwidth_hz"] = self.call("getBandwidth", direction, 0) or width_hz
            if direction == TX:
                self.mute()
        if self.options.calibrates and self._tuned:
            self._calibrate()
        return settings.model_copy(update=actual)

    def tune(self, direction: int) -> None:
        frequency_hz, width_hz, _ = self._tuned[direction]
        self.call("setFrequency", direction, 0, float(frequency_hz))
        self.call("setBandwidth", direction, 0, width_hz)
        if direction == RX:
            if self.call("hasGainMode", RX, 0):
                self.call("setGainMode", RX, 0, False)
            self._connect(RX)

    def set_gain(self, direction: int, gain_db: float) -> float:
        """Set every stage, and return their sum as read back."""
        chain, total_db = self._chain(direction), 0.0
        shares = chain.split(gain_db, round_down=direction == TX)
        with self._lock:
            for stage, share_db in zip(chain.stages, shares, strict=True):
                which = (direction, 0, stage.name) if stage.name else (direction, 0)
                self.call("setGain", *which, float(share_db))
                total_db += self.call("getGain", *which)
        if direction == TX and total_db > gain_db + 0.01:
            raise StalledError(
                f"{self.name} was set to {gain_db:g} dB of transmit gain, but reads {total_db:g} dB"
            )
        return round(total_db, 6)

    def mute(self) -> None:
        """Turn the transmitter right down, and disconnect it if that can be done."""
        if (tx := self.options.tx) is not None:
            if tx.idle_antenna:
                self.call("setAntenna", TX, 0, tx.idle_antenna)
            self.set_gain(TX, tx.least_db)

    def open_stream(self, direction: int) -> Any:
        """A running stream, at the chain's gain if it has one."""
        if not self.options.full_duplex and direction in self._tuned:
            self.tune(direction)  # one synthesiser and one filter serve both directions
        arguments = _pairs(self._chain(direction).stream_arguments)
        stream = self.call("setupStream", direction, self._format, [0], arguments)
        try:
            if direction in self._tuned:
                self.set_gain(direction, self._tuned[direction][2])
                self._connect(direction)
            self.activate(stream)
        except BaseException:
            self.close_stream(stream)
            raise
        return stream

    def activate(self, stream: Any) -> None:
        if code := self.call("activateStream", stream):
            raise StalledError(f"{self.name} starts no stream ({self.soapy.errToStr(code)})")

    def close_stream(self, stream: Any) -> None:
        """Stopping is not enough: a bladeRF plays its queue out, and a HackRF keeps it."""
        try:
            self.call("deactivateStream", stream)
        finally:
            self.call("closeStream", stream)

    def now(self) -> int:
        return self.tick(self.call("getHardwareTime")) // self.factor

    def tick(self, time_ns: int) -> int:
        return int(self.soapy.timeNsToTicks(time_ns, self._rate_hz))

    def time_ns(self, tick: int) -> int:
        return int(self.soapy.ticksToTimeNs(tick, self._rate_hz))

    def samples_in(self, seconds: float) -> int:
        """At the link's rate."""
        return math.ceil(seconds * self._rate_hz / self.factor)

    def zeros(self, count: int) -> Codes:
        return np.zeros((count, 2), _FORMATS[self._format])

    def decode(self, codes: Codes) -> Samples:
        rails = codes.astype(np.float32)
        rails *= 1 / self._scale
        return rails.view(np.complex64)[:, 0]

    def encode(self, samples: Samples) -> Codes:
        steps = 1 << (self.options.bits - 1)
        rails = np.rint(samples.view(np.float32) * np.float32(steps)).clip(-steps, steps - 1)
        codes: Codes = (rails * (self._scale / steps)).astype(_FORMATS[self._format])
        return codes.reshape(-1, 2)

    def _chain(self, direction: int) -> Chain:
        chain = self.options.rx if direction == RX else self.options.tx
        assert chain is not None
        return chain

    def _connect(self, direction: int) -> None:
        if (antenna := self._chain(direction).antenna) is None:
            return
        if antenna not in (ports := self.call("listAntennas", direction, 0)):
            raise InputError(f"antenna is {antenna!r}, but {self.name} has {', '.join(ports)}")
        self.call("setAntenna", direction, 0, antenna)

    def _filter_hz(self, direction: int, least_hz: float) -> float:
        """The narrowest analogue filter that is wide enough, or else the widest."""
        spans = self.call("getBandwidthRange", direction, 0)
        wide = (max(span.minimum(), least_hz) for span in spans if span.maximum() >= least_hz)
        return float(min(wide, default=max((span.maximum() for span in spans), default=least_hz)))

    def _calibrate(self) -> None:
        """Start each stream once, so that no later start has to wait for the calibration."""
        try:
            for direction in self._tuned:
                self._connect(direction)
                stream = self.call("setupStream", direction, self._format, [0], {})
                try:
                    self.activate(stream)
                finally:
                    self.close_stream(stream)
        finally:
            self.mute()
