"""An emulated USRP's motherboard: its clock, its port on the air, and its faults."""

import threading
import time
from collections import deque
from typing import Any

from testbed.emulation.air import Port
from testbed.emulation.usrp._models import family
from testbed.radios import Profile
from testbed.radios.addresses import uhd_type
from testbed.radios.libraries import load_uhd

_PPS_POLL_S = 0.2
_PROBE_S = 0.01  # for which a search holds each USB device, to read its EEPROM


class UsrpBoard:
    """What outlives a session. PPS edges fall on the air's whole seconds.

    A test makes faults by setting these:

    - `rx_errors`: names of RX error codes to report next, or "out_of_sequence".
    - `tx_errors`: names of TX event codes to report next.
    - `hung`: it streams and answers nothing until it is opened again.
    - `plugged_in`, `reference_cabled`, `pps_cabled`, `polls_to_lock`, `command_time_set`.
    - `gain_stuck`: the transmit gain no longer changes.
    - `ends_at_overflow`: nothing restarts the stream, as under some versions of UHD on a B200.
    - `bus`: the boards on its host's USB, which every opening probes.

    `broadcasts` counts the openings at which UHD would have searched the network.
    """

    def __init__(self, port: Port, profile: Profile) -> None:
        self.port, self.profile = port, profile
        self.uhd = load_uhd()
        self.types = self.uhd.types
        self.rx_errors: deque[str] = deque()
        self.tx_errors: deque[str] = deque()
        self.plugged_in = self.reference_cabled = self.pps_cabled = True
        self.command_time_set = self.gain_stuck = self.ends_at_overflow = False
        self.bus, self.claim = [self], threading.Lock()
        self.broadcasts = 0
        self.polls_to_lock = 1
        self.lo_hz: dict[str, float] = {}
        self.kind = uhd_type(profile) or "b200"
        self.reset({})

    def find(self, arguments: dict[str, str]) -> bool:
        """Search as UHD does. It passes over a USB device that another search is holding."""
        kind = arguments.get("type")
        self.broadcasts += kind != "b200" and not {"addr", "resource"} & arguments.keys()
        if not self.plugged_in or kind not in (None, self.kind):
            return False
        seen = not self.family.on_usb
        for board in self.bus if self.family.on_usb else ():
            if board.claim.acquire(blocking=False):
                time.sleep(_PROBE_S)
                board.claim.release()
                seen = seen or board is self
        return seen

    def reset(self, arguments: dict[str, str]) -> None:
        """Start a session. With no rate given, the master clock follows the sample rate."""
        self.hung, self.streamers_made = False, 0
        self.family = family(self.kind, arguments)
        master_clock_rate = arguments.get("master_clock_rate")
        self._pinned = master_clock_rate is not None
        self.master_clock_hz = float(master_clock_rate or 16e6)
        self.rate_hz = 1e6
        self._epoch = self.types.TimeSpec(0.0)  # the board's time when the air's was zero
        self._armed: tuple[int, Any] | None = None
        self.port.stop_receiving()
        self.port.stop_sending()
        self.port.set(
            sample_rate_hz=self.rate_hz,
            tx_powered=False,
            loopback=False,
            tone_amplitude=0.0,
            correction_ppm=0.0,
            tx_queue_samples=self.family.tx_queue,
            latency_s=self.family.latency_s,
        )

    def require_answer(self) -> None:
        if self.hung or not self.plugged_in:
            raise RuntimeError("EnvironmentError: IOError: the control transport timed out")

    def set(self, **controls: float | bool) -> None:
        """Change the radio, if it is answering and no timed command is in the way."""
        self.require_answer()
        if self.command_time_set:
            raise RuntimeError("RuntimeError: timed out behind a timed command")
        self.port.set(**controls)

    def set_rate(self, rate_hz: float) -> None:
        if not self._pinned:
            self.master_clock_hz = 32 * rate_hz
            self._epoch = self.types.TimeSpec(0.0)
        factor = min(max(1, round(self.master_clock_hz / rate_hz)), self.family.most_decimation)
        # The CIC filter goes up to 128, and each half-band filter doubles that.
        factor -= factor % (4 if factor > 256 else 2 if factor > 128 else 1)
        rate_hz = self.master_clock_hz / factor
        self.set(sample_rate_hz=rate_hz)
        self.rate_hz = rate_hz

    def time_at(self, tick: int) -> Any:
        """The board's `TimeSpec` for one of the air's ticks."""
        return self.types.TimeSpec.from_ticks(tick + self._offset(), self.rate_hz)

    def tick_at(self, time_spec: Any) -> int:
        return int(time_spec.to_ticks(self.rate_hz)) - self._offset()

    def set_time(self, time_spec: Any, tick: int) -> None:
        self._epoch = time_spec - self.types.TimeSpec.from_ticks(tick, self.rate_hz)

    def arm_pps(self, time_spec: Any) -> None:
        self._armed = (self._last_edge() + round(self.rate_hz), time_spec)

    def last_pps(self) -> Any:
        # The air's time stands still unless somebody waits for it.
        self.port.wait_until(self._last_edge() + round(self.rate_hz), _PPS_POLL_S)
        edge = self._last_edge()
        if self._armed is not None and self._armed[0] <= edge:
            self.set_time(self._armed[1], self._armed[0])
            self._armed = None
        return self.time_at(edge)

    def _last_edge(self) -> int:
        return self.port.now() // round(self.rate_hz) * round(self.rate_hz)

    def _offset(self) -> int:
        return int(self._epoch.to_ticks(self.rate_hz))


def typed(value: Any, kind: type) -> Any:
    """Refuse an argument of the wrong type, as the bindings do."""
    if not isinstance(value, kind):
        raise TypeError(f"incompatible function arguments: {value!r} is no {kind.__name__}")
    return value
