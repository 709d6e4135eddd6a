"""One full-duplex radio as two: its transmitter is the source, and its receiver the destination."""

import threading

from testbed.radios.radio import Block, Event, Radio, RadioError, Samples
from testbed.radios.settings import Limits, Settings, Tuning


def split(radio: Radio, ppm: float) -> tuple[Radio, Radio]:
    """The transmitter and the receiver. Closing `radio` is left to the caller.

    Both run from one crystal, so both take this `ppm`, whatever their settings say.
    """
    device = _Device(radio, ppm)
    return _Chain(device, "tx"), _Chain(device, "rx")


class _Device:
    """A driver sets both chains at once and stops both, so this keeps what each was last told."""

    def __init__(self, radio: Radio, ppm: float) -> None:
        self.radio, self._ppm = radio, ppm
        self._lock = threading.Lock()
        self._rate_hz: float | None = None
        self._tunings: dict[str, Tuning | None] = {}
        self._cycle: Samples | None = None

    def configure(self, chain: str, settings: Settings) -> Settings:
        other = "rx" if chain == "tx" else "tx"
        with self._lock:
            if settings.sample_rate_hz != self._rate_hz:  # the other chain's are out of date
                self._rate_hz, self._tunings, self._cycle = settings.sample_rate_hz, {}, None
            if chain == "tx":
                self._cycle = None
            both = {other: self._tunings.get(other), "ppm": self._ppm}
            actual = self.radio.configure(settings.model_copy(update=both))
            self._tunings[chain] = getattr(settings, chain)
            # A test of the link tunes the receiver while the tones are already on.
            if (cycle := self._cycle) is not None:
                self.radio.transmit_cyclic(cycle)
        return actual.model_copy(update={other: None})

    def repeat(self, samples: Samples, at: int | None) -> None:
        self._cycle = samples  # first, so that a `silence` during the call is not undone
        self.radio.transmit_cyclic(samples, at)

    def send(self, samples: Samples, at: int | None, last: bool) -> None:
        self._cycle = None  # a burst ends it, and tuning the receiver must not bring it back
        self.radio.transmit(samples, at, last=last)

    def silence(self) -> None:
        self._cycle = None
        if self._lock.locked():  # at once, and again below, since that call may key it afresh
            self.radio.silence()
        with self._lock:
            self.radio.silence()


class _Chain:
    """A `Radio` with one chain. Either can silence the transmitter."""

    def __init__(self, device: _Device, chain: str) -> None:
        self._device, self._radio, self._chain = device, device.radio, chain

    @property
    def description(self) -> str:
        return self._radio.description

    @property
    def limits(self) -> Limits:
        return self._radio.limits

    def configure(self, settings: Settings) -> Settings:
        return self._device.configure(self._chain, settings)

    def now(self) -> int | None:
        return self._radio.now()

    def start_receiving(self, block_samples: int, at: int | None = None) -> None:
        self._require("rx")
        self._radio.start_receiving(block_samples, at)

    def receive(self) -> Block:
        self._require("rx")
        return self._radio.receive()

    def stop_receiving(self) -> None:
        if self._chain == "rx":
            self._radio.stop_receiving()

    def transmit(self, samples: Samples, at: int | None = None, *, last: bool = False) -> None:
        self._require("tx")
        self._device.send(samples, at, last)

    def transmit_cyclic(self, samples: Samples, at: int | None = None) -> None:
        self._require("tx")
        self._device.repeat(samples, at)

    def start_loopback(self) -> None:
        raise RadioError("a radio that is both source and destination cannot be the relay too")

    def transmit_events(self) -> list[Event]:
        return self._radio.transmit_events() if self._chain == "tx" else []

    def silence(self) -> None:
        self._device.silence()

    def close(self) -> None:
        """The other chain may still be at work."""

    def _require(self, chain: str) -> None:
        if chain != self._chain:
            raise RadioError(f"this role has only the radio's {self._chain.upper()} chain")
