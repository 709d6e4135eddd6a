"""USRPs, through UHD's Python API: set-up and tuning."""

import contextlib
import logging
import math
import random
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from testbed.errors import InputError
from testbed.radios.addresses import uhd_arguments, uhd_defaults, uhd_searches_network, uhd_type
from testbed.radios.bench import Node
from testbed.radios.libraries import load_uhd
from testbed.radios.radio import Block, Event, RadioError, Samples, StalledError
from testbed.radios.settings import Limits, Range, Settings, Tuning
from testbed.radios.usrp.receiver import RxStream, stream_arguments
from testbed.radios.usrp.sender import TxStream

_log = logging.getLogger(__name__)
_PPS_WAIT_S = 2.5
_USB_PAUSES_S = (0.1, 0.2, 0.4, 0.8, 1.6)


class DeviceClasses(NamedTuple):
    """The parts of UHD that need a device behind them, for an emulator to replace."""

    multi_usrp: Callable[[str], Any]
    rx_metadata: Callable[[], Any]
    async_metadata: Callable[[], Any]


class UsrpRadio:
    """The first channel of a USRP. It has no cyclic buffer, so a thread does the repeating."""

    def __init__(self, node: Node, classes: DeviceClasses | None = None) -> None:
        assert node.profile.usrp is not None
        self._node, self._options = node, node.profile.usrp
        defaults = uhd_defaults(node.profile)
        arguments = uhd_arguments(node.address, self._options.master_clock_hz, defaults)
        if uhd_searches_network(node.address, node.profile):
            _log.warning('UHD will broadcast to find %s: give it as "addr=HOST"', node.address)
        self._uhd = uhd = load_uhd()
        classes = classes or DeviceClasses(
            uhd.usrp.MultiUSRP, uhd.types.RXMetadata, uhd.types.TXAsyncMetadata
        )
        self._rate_hz = 1.0
        # At some rates an N2x0 halves its integers, which UHD undoes only on the way to floats.
        self.integer_samples = uhd_type(node.profile) in ("b200", "x300")
        try:
            self._usrp = usrp = _open(classes, arguments)
        except (RuntimeError, LookupError, ValueError) as error:
            raise RadioError(
                f"no USRP opens at {node.address} ({_first_line(error)}): check its power, its "
                "cable and the address with uhd_find_devices, and that no other program has it. "
                "uhd_images_downloader fetches missing firmware"
            ) from None
        with self._explained():
            usrp.clear_command_time()  # one left set would hold up every later command
            self._choose_front_end()
            # UHD clips a gain to the true range, so the lower of the two claims is safe to write.
            stated = node.profile.limits.tx_gain_db.low
            usrp.set_tx_gain(min(stated, usrp.get_tx_gain_range().start()))
            self._limits = self._read_limits()
            self._confirm_master_clock()
            self._follow_references()
            serial = usrp.get_usrp_rx_info().get("mboard_serial", "unknown")
            self.description = f"USRP {usrp.get_mboard_name()}, serial {serial}{_versions(usrp)}"
            timeout_s, least = node.profile.timeout_s, usrp.get_tx_gain_range().start()
            self._receiver = RxStream(
                uhd, usrp, classes.rx_metadata(), timeout_s, integers=self.integer_samples
            )
            # Made once: UHD runs out of streamers after a few hundred.
            streamer = usrp.get_tx_stream(stream_arguments(uhd))
            self._sender = TxStream(uhd, usrp, streamer, classes.async_metadata(), timeout_s, least)
            self._sender.silence()

    @property
    def limits(self) -> Limits:
        return self._limits

    def configure(self, settings: Settings) -> Settings:
        self._limits.check(settings)  # UHD would clip without a word
        self.stop_receiving()
        usrp, rx, tx = self._usrp, settings.rx, settings.tx
        with self._explained():
            usrp.clear_command_time()
            self._sender.silence()
            if self._node.clock_source != "internal":
                self._await_reference()
            usrp.set_rx_rate(settings.sample_rate_hz)
            usrp.set_tx_rate(settings.sample_rate_hz)
            self._rate_hz = usrp.get_tx_rate() if rx is None else usrp.get_rx_rate()
            # Each direction is rounded by itself. Report the worse, for the caller to refuse.
            if tx is not None:
                rates = (self._rate_hz, usrp.get_tx_rate())
                self._rate_hz = max(rates, key=lambda rate: abs(rate - settings.sample_rate_hz))
            self._receiver.set_rate(self._rate_hz)
            self._sender.rate_hz = self._rate_hz
            if tx is not None:
                tx = self._tune("tx", tx, settings)
                self._sender.gain_db = tx.gain_db
                self._sender.silence()  # the gain was up only to be read back
            if rx is not None:
                rx = self._tune("rx", rx, settings)
            return Settings(
                sample_rate_hz=self._rate_hz,
                rx=rx,
                tx=tx,
                bandwidth_hz=usrp.get_tx_bandwidth() if rx is None else usrp.get_rx_bandwidth(),
                ppm=settings.ppm,
            )

    def now(self) -> int:
        with self._explained():
            return int(self._usrp.get_time_now().to_ticks(self._rate_hz))

    def start_receiving(self, block_samples: int, at: int | None = None) -> None:
        with self._explained():
            self._receiver.start(block_samples, at)

    def receive(self) -> Block:
        with self._explained():
            return self._receiver.receive()

    def stop_receiving(self) -> None:
        with self._explained():
            self._receiver.stop()

    def transmit(self, samples: Samples, at: int | None = None, *, last: bool = False) -> None:
        with self._explained():
            self._sender.send(samples, at, last=last)

    def transmit_cyclic(self, samples: Samples, at: int | None = None) -> None:
        with self._explained():
            self._sender.repeat(samples, at)

    def start_loopback(self) -> None:
        self._limits.check_relay_mode("loopback")

    def transmit_events(self) -> list[Event]:
        with self._explained():
            return self._sender.take_events()

    def silence(self) -> None:
        with self._explained():
            self._sender.silence()

    def close(self) -> None:
        if self._usrp is None:
            return
        try:
            self.silence()
            self.stop_receiving()
        finally:
            # UHD lets go of the device only with its last reference.
            self._usrp = None
            del self._receiver, self._sender

    def _choose_front_end(self) -> None:
        usrp, options = self._usrp, self._options
        if options.subdevice is not None:
            front_end = self._uhd.usrp.SubdevSpec(options.subdevice)
            usrp.set_rx_subdev_spec(front_end)
            usrp.set_tx_subdev_spec(front_end)
        usrp.set_rx_antenna(_one_of("rx_antenna", options.rx_antenna, usrp.get_rx_antennas()))
        usrp.set_tx_antenna(_one_of("tx_antenna", options.tx_antenna, usrp.get_tx_antennas()))

    def _read_limits(self) -> Limits:
        usrp, stated = self._usrp, self._node.profile.limits
        tunable = _range(usrp.get_rx_freq_range()).within(_range(usrp.get_tx_freq_range()))
        gains = _range(usrp.get_tx_gain_range())
        # A daughterboard may stop short of the highest gain, but silence rests on the least.
        if abs(gains.low - stated.tx_gain_db.low) > 1 and not gains.holds(stated.tx_gain_db.low):
            raise RadioError(
                f"{self._node.address} says that its transmit gain runs from {gains.low:g} to "
                f"{gains.high:g} dB, but the {stated.name}'s starts at {stated.tx_gain_db.low:g}: "
                "check that its profile is the right one"
            )
        return stated.model_copy(
            update={
                "frequency_hz": stated.frequency_hz.within(tunable),
                "sample_rate_hz": stated.sample_rate_hz.within(
                    Range(0, self._options.master_clock_hz)
                ),
                "rx_gain_db": stated.rx_gain_db.within(_range(usrp.get_rx_gain_range())),
                "tx_gain_db": stated.tx_gain_db.within(gains),
                "shared_time": self._node.time_source != "internal",
            }
        )

    def _confirm_master_clock(self) -> None:
        wanted, actual = self._options.master_clock_hz, self._usrp.get_master_clock_rate()
        if not math.isclose(wanted, actual, rel_tol=1e-6):
            raise InputError(f"master_clock_hz is {wanted:.0f}, but the USRP runs at {actual:.0f}")

    def _follow_references(self) -> None:
        usrp, node = self._usrp, self._node
        usrp.set_clock_source(_one_of("clock_source", node.clock_source, usrp.get_clock_sources(0)))
        if node.clock_source != "internal":
            self._await_reference()
        if node.time_source == "internal":
            usrp.set_time_now(self._uhd.types.TimeSpec(0.0))
            return
        usrp.set_time_source(_one_of("time_source", node.time_source, usrp.get_time_sources(0)))
        if node.time_source == "mimo":  # the cable carries the other radio's time itself
            return
        # Just after an edge there is a whole second in which to arm the next.
        self._await_pps()
        usrp.set_time_next_pps(self._uhd.types.TimeSpec(round(time.time()) + 1, 0.0))
        self._await_pps()

    def _await_reference(self) -> None:
        mimo = self._node.clock_source == "mimo"  # that cable has a sensor of its own
        sensor, cable = ("mimo_locked", "MIMO cable") if mimo else ("ref_locked", "cable to REF IN")
        _await(
            lambda: self._usrp.get_mboard_sensor(sensor).to_bool(),
            self._node.profile.timeout_s,
            f"{self._node.address} does not lock to its {self._node.clock_source} 10 MHz: check "
            f'the {cable}, or set clock_source = "internal"',
        )

    def _await_pps(self) -> None:
        previous = self._usrp.get_time_last_pps().get_real_secs()
        _await(
            lambda: self._usrp.get_time_last_pps().get_real_secs() != previous,
            _PPS_WAIT_S,
            f"{self._node.address} sees no {self._node.time_source} PPS: check the cable to "
            'PPS IN, or set time_source = "internal"',
        )

    def _tune(self, chain: str, wanted: Tuning, settings: Settings) -> Tuning:
        def call(method: str, *arguments: Any) -> Any:
            return getattr(self._usrp, method.format(chain))(*arguments)

        # A reference that runs fast lifts every frequency, so less is asked for.
        clock = 1 + settings.ppm * 1e-6
        offset = self._lo_offset(chain, wanted.frequency_hz)
        call("set_{}_freq", self._uhd.types.TuneRequest(wanted.frequency_hz / clock, offset))
        # The analogue filters are centred on the LO, not on the signal.
        width = (settings.bandwidth_hz or self._rate_hz) + 2 * abs(offset)
        call("set_{}_bandwidth", call("get_{}_bandwidth_range").clip(width, False))
        if "lo_locked" in call("get_{}_sensor_names"):
            _await(
                lambda: call("get_{}_sensor", "lo_locked").to_bool(),
                self._node.profile.timeout_s,
                f"{self._node.address}: the {chain.upper()} LO does not lock: try another "
                "frequency, and check the clock_source",
            )
        gain, step = wanted.gain_db, call("get_{}_gain_range").step()
        if chain == "tx" and step > 0:  # down, so that a limit holds
            gain = math.floor(gain / step + 1e-9) * step
        call("set_{}_gain", gain)
        return Tuning(frequency_hz=call("get_{}_freq") * clock, gain_db=call("get_{}_gain"))

    def _lo_offset(self, chain: str, frequency_hz: float) -> float:
        """The profile's offset, on a side where the LO's leakage is allowed.

        With no room outside the signal, DC is best left on the empty centre subcarrier.
        """
        offset = self._options.lo_offset_hz
        room = (self._options.master_clock_hz - self._rate_hz) / 2
        allowed = self._node.bands_hz if chain == "tx" else [self._limits.frequency_hz]
        if self._rate_hz / 2 < abs(offset) <= room:
            for side in (offset, -offset):
                if any(low <= frequency_hz + side <= high for low, high in allowed):
                    return side
        return 0.0

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        if self._usrp is None:
            raise RadioError(f"{self._node.address} is closed")
        try:
            yield
        except RuntimeError as error:  # every exception of UHD's arrives as this
            raise StalledError(f"{self._node.address} failed ({_first_line(error)})") from None


def _open(classes: DeviceClasses, arguments: str) -> Any:
    """Opening one B200 probes them all, and UHD passes over any that another process is probing."""
    for pause_s in _USB_PAUSES_S if "type=b200" in arguments.split(",") else ():
        with contextlib.suppress(RuntimeError, LookupError):
            return classes.multi_usrp(arguments)
        time.sleep(random.uniform(0, 2 * pause_s))  # or the same two would meet again
    return classes.multi_usrp(arguments)


def _versions(usrp: Any) -> str:
    """Of its firmware and FPGA image, where the model has them and the bindings can tell."""
    versions = ""
    for name, key in (("firmware", "fw_version"), ("FPGA", "fpga_version")):
        with contextlib.suppress(AttributeError, LookupError, RuntimeError, TypeError):
            versions += f", {name} {usrp.get_tree().access_str(f'/mboards/0/{key}').get()}"
    return versions


def _await(condition: Callable[[], bool], seconds: float, failure: str) -> None:
    deadline = time.monotonic() + seconds
    while True:
        expired = time.monotonic() > deadline
        if condition():
            return
        if expired:
            raise RadioError(failure)
        time.sleep(0.01)


def _one_of(key: str, value: str, choices: list[str]) -> str:
    if value not in choices:
        raise InputError(f"{key} is {value!r}, but this USRP offers {', '.join(choices)}")
    return value


def _range(reported: Any) -> Range:
    return Range(reported.start(), reported.stop())


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]
