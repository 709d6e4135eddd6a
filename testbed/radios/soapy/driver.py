"""HackRF, LimeSDR, bladeRF and RTL-SDR, through SoapySDR."""

import contextlib

from testbed.radios.bench import Node
from testbed.radios.radio import Block, Event, RadioError, Samples
from testbed.radios.settings import Limits, Settings
from testbed.radios.soapy._device import Device
from testbed.radios.soapy._receiver import SoapyRxStream
from testbed.radios.soapy._sender import SoapyTxStream


class SoapyRadio:
    """Any radio behind a SoapySDR module. Its profile says how that module behaves."""

    def __init__(self, node: Node) -> None:
        self._limits = node.profile.limits
        self._device = device = Device(node)
        self.description = device.description
        self._receiver = SoapyRxStream(device)
        self._sender = SoapyTxStream(device, device.options.tx) if device.options.tx else None
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(device.close)
            self.silence()
            on_failure.pop_all()

    @property
    def limits(self) -> Limits:
        return self._limits

    def configure(self, settings: Settings) -> Settings:
        self.silence()
        self._receiver.stop(keep_clock=False)
        self._limits.check(settings)
        actual = self._device.apply(settings)
        self._receiver.run_clock()
        return actual

    def now(self) -> int | None:
        return self._device.now() if self._limits.timestamps else None

    def start_receiving(self, block_samples: int, at: int | None = None) -> None:
        if not self._limits.full_duplex and self._sender and self._sender.running:
            raise RadioError(f"{self._device.name} is half duplex: silence it before receiving")
        self._receiver.start(block_samples, at)

    def receive(self) -> Block:
        return self._receiver.receive()

    def stop_receiving(self) -> None:
        self._receiver.stop()

    def transmit(self, samples: Samples, at: int | None = None, *, last: bool = False) -> None:
        self._free_sender().send(samples, at, last)

    def transmit_cyclic(self, samples: Samples, at: int | None = None) -> None:
        self._free_sender().repeat(samples, at)

    def start_loopback(self) -> None:
        self._limits.check_relay_mode("loopback")

    def transmit_events(self) -> list[Event]:
        return self._sender.events() if self._sender else []

    def silence(self) -> None:
        if self._sender and not self._device.closed:
            self._sender.silence()

    def close(self) -> None:
        with contextlib.ExitStack() as steps:
            steps.callback(self._device.close)
            steps.callback(self._receiver.stop, keep_clock=False)
            self.silence()

    def _free_sender(self) -> SoapyTxStream:
        if self._sender is None:
            raise RadioError(f"{self._device.name} can only receive")
        if not self._limits.full_duplex and self._receiver.running:
            raise RadioError(f"{self._device.name} is half duplex: stop receiving before sending")
        return self._sender
