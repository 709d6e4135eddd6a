"""The `sim` driver: a radio that is nothing but a port on the simulated air."""

import contextlib
from collections.abc import Callable, Iterator

from testbed.emulation.air import Port
from testbed.errors import InputError
from testbed.radios import (
    Block,
    Event,
    Limits,
    Node,
    Profile,
    RadioError,
    Role,
    Samples,
    Settings,
    StalledError,
)


class SimRadio:
    """A `Radio` with a Pluto's gain scales and loopback, and a USRP's timestamps."""

    integer_samples = True

    def __init__(self, address: str, role: Role, profile: Profile) -> None:
        self._profile = profile
        self._port = Port(address, role)
        self._settings: Settings | None = None
        self._block_samples = 0
        self._rx_events: list[Event] = []
        self._tx_events: list[Event] = []
        self._keyed = False
        self._closed = False
        self.silence()

    @property
    def description(self) -> str:
        return self._profile.name

    @property
    def limits(self) -> Limits:
        return self._profile.limits

    def configure(self, settings: Settings) -> Settings:
        self.silence()
        self.stop_receiving()
        self.limits.check(settings)
        controls = {"sample_rate_hz": settings.sample_rate_hz, "correction_ppm": settings.ppm}
        for chain, tuning in (("rx", settings.rx), ("tx", settings.tx)):
            if tuning is not None:
                controls[f"{chain}_frequency_hz"] = tuning.frequency_hz
                controls[f"{chain}_gain_db"] = tuning.gain_db
        self._port.set(**controls)
        bandwidth_hz = settings.bandwidth_hz or settings.sample_rate_hz
        self._settings = settings.model_copy(update={"bandwidth_hz": bandwidth_hz})
        return self._settings

    def now(self) -> int | None:
        return self._port.now()

    def start_receiving(self, block_samples: int, at: int | None = None) -> None:
        self._require("rx")
        if block_samples < 1:
            raise InputError(f"block_samples is {block_samples}, but must be at least 1")
        self._rx_events = [] if self._port.start_receiving(at) else [Event("late", time=at)]
        self._block_samples = block_samples

    def receive(self) -> Block:
        if not self._block_samples:
            raise RadioError(f"the {self.description} is not receiving")
        got = self._port.receive(self._block_samples, self._profile.timeout_s)
        if not len(got.samples):
            if not self._block_samples:
                raise RadioError(f"the {self.description} has stopped receiving")
            raise StalledError(f"no samples came from the air in {self._profile.timeout_s:g} s")
        events, self._rx_events = self._rx_events, []
        if got.lost:
            events.append(Event("overflow", got.lost, got.time - got.lost))
        return Block(got.samples, got.time, tuple(events))

    def stop_receiving(self) -> None:
        self._block_samples = 0
        self._port.stop_receiving()

    def transmit(self, samples: Samples, at: int | None = None, *, last: bool = False) -> None:
        self._require("tx")
        if not self._keyed:
            self._key(loopback=False)
        timeout_s = self._profile.timeout_s
        sending = self._port.send(samples, at, last=last, timeout_s=timeout_s)
        if sending.late:
            self._tx_events.append(Event("late", len(samples), at))
        if sending.underflow:
            self._tx_events.append(Event("underflow"))
        if not sending.taken or (last and not self._port.drain(timeout_s)):
            raise StalledError(f"the transmit queue did not move in {timeout_s:g} s")

    def transmit_cyclic(self, samples: Samples, at: int | None = None) -> None:
        self._require("tx")
        if not self._port.send_cyclic(samples, at):
            self._tx_events.append(Event("late", time=at))
        self._key(loopback=False)

    def start_loopback(self) -> None:
        self._require("rx")
        self._require("tx")
        self._key(loopback=True)
        self._port.stop_sending()

    def transmit_events(self) -> list[Event]:
        events, self._tx_events = self._tx_events, []
        return events

    def silence(self) -> None:
        if not self._closed:
            self._keyed = False
            self._port.set(tx_powered=False, loopback=False, tone_amplitude=0.0)
            self._port.stop_sending()

    def close(self) -> None:
        with contextlib.suppress(RadioError):  # an air that has gone carries nothing
            self.silence()
        self._closed = True
        self._block_samples = 0
        self._port.close()

    def _key(self, *, loopback: bool) -> None:
        self._port.set(tx_powered=True, loopback=loopback)
        self._keyed = not loopback

    def _require(self, chain: str) -> None:
        if self._settings is None or getattr(self._settings, chain) is None:
            raise RadioError(f"the {self.description}'s {chain} chain is not configured")


@contextlib.contextmanager
def emulate(node: Node, role: Role, air: str) -> Iterator[Callable[[], SimRadio]]:
    """There is no device to start: the driver is the port."""
    yield lambda: SimRadio(air, role, node.profile)
