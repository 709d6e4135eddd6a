"""A stand-in for UHD's `MultiUSRP`, on the simulated air.

Only the device, its streamers and the two read-only metadata classes are replaced. Times, ranges,
requests and enums are UHD's own. Methods have the bindings' names and parameters.
"""

import math
from types import SimpleNamespace
from typing import Any

from testbed.emulation.air import Port
from testbed.emulation.air.settings import REFERENCE_RX_GAIN_DB
from testbed.emulation.usrp.board import UsrpBoard, typed
from testbed.emulation.usrp.streamers import AsyncMetadata, RxMetadata, RxStreamer, TxStreamer
from testbed.radios import Profile, Range
from testbed.radios.usrp.driver import DeviceClasses

_ALL = 2**64 - 1
_MOST_STREAMERS = 200
_FULL_POWER_DB = 9.75  # on the air's scale: a USRP is about that much stronger than a Pluto
_REFERENCES = ["internal", "external", "gpsdo"]


def emulate_usrp(port: Port, profile: Profile) -> tuple[UsrpBoard, DeviceClasses]:
    """A board, whose faults a test may set, and the classes through which a driver reaches it."""
    board = UsrpBoard(port, profile)
    return board, DeviceClasses(lambda args: MultiUsrp(board, args), RxMetadata, AsyncMetadata)


class MultiUsrp:
    """One session with a board. `set_rx_gain` is the RX chain's `set_gain`, and so on."""

    def __init__(self, board: UsrpBoard, args: str) -> None:
        arguments = dict(pair.split("=") for pair in args.split(","))
        if not board.find(arguments):
            raise RuntimeError(f"LookupError: KeyError: No devices found for ----->\n{args}")
        board.reset(arguments)
        self._board, self._types = board, board.types
        self._chains = {"rx": _Frontend(board, "rx"), "tx": _Frontend(board, "tx")}
        self._clock_source = self._time_source = "internal"

    def __getattr__(self, name: str) -> Any:
        verb, _, rest = name.partition("_")
        chain, _, what = rest.partition("_")
        if chain not in ("rx", "tx"):
            raise AttributeError(name)
        return getattr(self._chains[chain], f"{verb}_{what}")

    def get_mboard_name(self, mboard: int = 0) -> str:
        return f"{self._board.profile.name.removeprefix('USRP ')} (emulated)"

    def get_tree(self) -> Any:
        """Of UHD's property tree, only the versions, which are no release's."""
        tree = {f"/mboards/0/{key}_version": "0.0" for key in ("fw", "fpga")}
        return SimpleNamespace(access_str=lambda path: SimpleNamespace(get=lambda: tree[path]))

    def get_usrp_rx_info(self, chan: int = 0) -> dict[str, str]:
        return {"mboard_serial": self._board.port.role}

    def get_master_clock_rate(self, mboard: int = 0) -> float:
        return self._board.master_clock_hz

    def get_clock_sources(self, mboard: int, /) -> list[str]:
        return _REFERENCES + ["mimo"] * (self._board.kind == "usrp2")

    def get_time_sources(self, mboard: int, /) -> list[str]:
        return ["none", *self.get_clock_sources(mboard)]

    def set_clock_source(self, source: str, mboard: int = _ALL) -> None:
        self._clock_source = source
        self._board.set(locked=self._locked())

    def set_time_source(self, source: str, mboard: int = _ALL) -> None:
        self._time_source = source

    def get_mboard_sensor(self, name: str, mboard: int = 0) -> Any:
        if name != "ref_locked" and (name, self._board.kind) != ("mimo_locked", "usrp2"):
            raise RuntimeError(f"LookupError: Path not found in tree: sensors/{name}")
        locked = self._locked() and (name == "mimo_locked") == (self._clock_source == "mimo")
        return self._types.SensorValue("Ref", locked, "locked", "unlocked")

    def get_time_now(self, mboard: int = 0) -> Any:
        self._board.require_answer()
        return self._board.time_at(self._board.port.now())

    def set_time_now(self, time_spec: Any, mboard: int = _ALL) -> None:
        self._board.set_time(typed(time_spec, self._types.TimeSpec), self._board.port.now())

    def get_time_last_pps(self, mboard: int = 0) -> Any:
        if self._time_source == "external" and not self._board.pps_cabled:
            return self._types.TimeSpec(0.0)
        return self._board.last_pps()

    def set_time_next_pps(self, time_spec: Any, mboard: int = _ALL) -> None:
        self._board.arm_pps(typed(time_spec, self._types.TimeSpec))

    def clear_command_time(self, mboard: int = _ALL) -> None:
        self._board.command_time_set = False

    def _locked(self) -> bool:
        cabled = self._clock_source == "gpsdo" or self._board.reference_cabled
        return self._clock_source != "internal" and cabled


class _Frontend:
    """The receive or the transmit half. Like UHD, it clips and rounds without a word."""

    def __init__(self, board: UsrpBoard, name: str) -> None:
        self._board, self._types, self._name = board, board.types, name
        self._limits = limits = board.profile.limits
        self._gains = limits.rx_gain_db if name == "rx" else limits.tx_gain_db
        self._frequency_hz = self._gain_db = 0.0
        self._bandwidths = limits.bandwidth_hz
        if not board.family.on_usb:  # a daughterboard's filters are fixed
            self._bandwidths = Range(limits.bandwidth_hz.high, limits.bandwidth_hz.high)
        self._bandwidth_hz = self._bandwidths.high
        self._unlocked_polls = 0

    def set_subdev_spec(self, spec: Any, mboard: int = _ALL) -> None:
        typed(spec, self._board.uhd.usrp.SubdevSpec)

    def get_antennas(self, chan: int = 0) -> list[str]:
        return ["TX/RX", "RX2"] if self._name == "rx" else ["TX/RX"]

    def set_antenna(self, ant: str, chan: int = 0) -> None:
        if ant not in self.get_antennas():
            raise RuntimeError(f"ValueError: Invalid antenna option: {ant}")

    def set_rate(self, rate: float, chan: int = _ALL) -> None:
        self._board.set_rate(rate)

    def get_rate(self, chan: int = 0) -> float:
        return self._board.rate_hz

    def get_freq_range(self, chan: int = 0) -> Any:
        return self._range(self._limits.frequency_hz, 0.0)

    def set_freq(self, tune_request: Any, chan: int = 0) -> Any:
        request = typed(tune_request, self._types.TuneRequest)
        step = self._board.master_clock_hz / 2**32
        frequency_hz = round(self._limits.frequency_hz.clip(request.target_freq) / step) * step
        self._board.set(**{f"{self._name}_frequency_hz": frequency_hz})
        manual = request.rf_freq_policy == self._types.TuneRequestPolicy.manual
        self._board.lo_hz[self._name] = request.rf_freq if manual else frequency_hz
        self._frequency_hz, self._unlocked_polls = frequency_hz, self._board.polls_to_lock
        return self._types.TuneResult()

    def get_freq(self, chan: int = 0) -> float:
        return self._frequency_hz

    def get_sensor_names(self, chan: int = 0) -> list[str]:
        return ["lo_locked"]

    def get_sensor(self, name: str, chan: int = 0) -> Any:
        self._unlocked_polls -= 1
        return self._types.SensorValue("LO", self._unlocked_polls < 0, "locked", "unlocked")

    def get_bandwidth_range(self, chan: int = 0) -> Any:
        return self._range(self._bandwidths, 0.0)

    def set_bandwidth(self, bandwidth: float, chan: int = 0) -> None:
        self._bandwidth_hz = self._bandwidths.clip(bandwidth)

    def get_bandwidth(self, chan: int = 0) -> float:
        return self._bandwidth_hz

    def get_gain_range(self, chan: int = 0) -> Any:
        family = self._board.family
        coarse = self._name == "rx" and family.on_usb
        return self._range(self._gains, 1.0 if coarse else family.gain_step_db)

    def set_gain(self, gain: float, chan: int = 0) -> None:
        board, step = self._board, self.get_gain_range().step()
        gain = math.floor(self._gains.clip(gain) / step + 0.5) * step
        if self._name == "rx":
            board.set(rx_gain_db=gain - board.profile.rx_gain_db + REFERENCE_RX_GAIN_DB)
        elif board.gain_stuck:
            return
        else:
            board.set(tx_gain_db=gain - self._gains.high + _FULL_POWER_DB)
        self._gain_db = gain

    def get_gain(self, chan: int = 0) -> float:
        return self._gain_db

    def get_stream(self, args: Any, /) -> RxStreamer | TxStreamer:
        host = typed(args, self._board.uhd.usrp.StreamArgs).cpu_format
        if host != "fc32" and (host, self._name) != ("sc16", "rx"):
            raise RuntimeError("ValueError: the stand-in takes fc32, and gives fc32 or sc16")
        self._board.streamers_made += 1
        if self._board.streamers_made > _MOST_STREAMERS:
            raise RuntimeError("RuntimeError: no stream endpoint is left")
        if self._name == "tx":
            return TxStreamer(self._board)
        packet = int(args.args.to_dict().get("spp", self._board.family.packet))
        return RxStreamer(self._board, packet, integers=host == "sc16")

    def _range(self, ends: Range, step: float) -> Any:
        return self._types.MetaRange(float(ends.low), float(ends.high), step)
