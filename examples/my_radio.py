"""A whole driver in one file, for a radio with no timestamps.

Here the "vendor's library" is `Port`, a radio on the simulated air, so the driver runs as it is.
For your own radio, replace each call on `self._device`.
"""

import contextlib

from pydantic import BaseModel, ConfigDict, Field

from testbed.emulation.air import Port
from testbed.radios import Block, Driver, Event, RadioError, StalledError


class Options(BaseModel):
    """The profile's [myradio] table."""

    model_config = ConfigDict(extra="forbid")  # refuse a misspelt key

    filter_ratio: float = Field(default=1.0, ge=1)
    """The analogue filters' width over the sample rate."""


class MyRadio:
    """`testbed.radios.Radio` says what each method must do.

    The testbed checks ranges, bands and gains before it calls these, confirms the settings that
    come back, marks clipping, and opens the radio again after a `StalledError`.
    """

    def __init__(self, node):
        self._profile = node.profile
        self.limits = node.profile.limits
        self.description = f"{node.profile.name} at {node.address}"
        self._device = Port(*node.address.split("/"))
        self._events = []
        self._block_samples = 0
        self.silence()

    def configure(self, settings):
        self.silence()
        self.stop_receiving()
        self._device.set(sample_rate_hz=settings.sample_rate_hz, correction_ppm=settings.ppm)
        if rx := settings.rx:
            self._device.set(rx_frequency_hz=rx.frequency_hz, rx_gain_db=rx.gain_db)
        if tx := settings.tx:
            self._device.set(tx_frequency_hz=tx.frequency_hz, tx_gain_db=tx.gain_db)
        # A real radio rounds its settings: read them back from it, and return those.
        width_hz = self._profile.options.filter_ratio * settings.sample_rate_hz
        return settings.model_copy(update={"bandwidth_hz": settings.bandwidth_hz or width_hz})

    def now(self):
        return None

    def start_receiving(self, block_samples, at=None):
        self._block_samples = block_samples
        self._device.start_receiving()

    def receive(self):
        got = self._device.receive(self._block_samples, self._profile.timeout_s)
        if not len(got.samples):
            raise StalledError(f"no samples came in {self._profile.timeout_s:g} s")
        # Always report lost samples. A gap that nobody marks becomes bit errors.
        return Block(got.samples, events=(Event("overflow"),) if got.lost else ())

    def stop_receiving(self):
        self._device.stop_receiving()

    def transmit(self, samples, at=None, *, last=False):
        self._device.set(tx_powered=True)
        timeout_s = self._profile.timeout_s
        sending = self._device.send(samples, last=last, timeout_s=timeout_s)
        if sending.underflow:
            self._events.append(Event("underflow"))
        if not sending.taken or (last and not self._device.drain(timeout_s)):
            raise StalledError(f"the transmit queue did not move in {timeout_s:g} s")

    def transmit_cyclic(self, samples, at=None):
        self._device.send_cyclic(samples)
        self._device.set(tx_powered=True)

    def start_loopback(self):
        raise RadioError("this radio has no loopback")

    def transmit_events(self):
        events, self._events = self._events, []
        return events

    def silence(self):
        self._device.set(tx_powered=False)
        self._device.stop_sending()

    def close(self):
        with contextlib.suppress(RadioError):
            self.silence()
        self._device.close()


def check_library():
    """For `testbed doctor`. Import the vendor's library here, and raise RadioError if it fails."""
    return "the simulated air needs no library"


@contextlib.contextmanager
def emulate(node, role, air):
    """Optional. It lets `emulated = true` run this driver on the simulated air."""
    yield lambda: MyRadio(node.model_copy(update={"address": f"{air}/{role}"}))


DRIVER = Driver(
    open=MyRadio,
    summary="An example of a driver.",
    check_library=check_library,
    address='this radio\'s "HOST:PORT/ROLE"',
    options=Options,
    emulator=emulate,
)
