"""Pluto and other AD936x boards, through pyadi-iio."""

import contextlib
import errno
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from testbed.radios.addresses import iio_uri
from testbed.radios.bench import Node
from testbed.radios.libraries import load_pyadi
from testbed.radios.pluto._transceiver import Transceiver
from testbed.radios.pluto.buffers import FULL_SCALE, dac_counts, destroy, disconnect, taken_over
from testbed.radios.radio import Block, Event, RadioError, Samples, StalledError
from testbed.radios.settings import Limits, Settings

_STATUS_REGISTER, _OVERFLOW, _UNDERFLOW = 0x80000088, 4, 1
_ADC_TO_DAC = 2
_DMA_WORD = 4  # samples; the DMA moves whole bus words
_CYCLIC_SAMPLES = 1 << 22  # 16 MiB, the kernel's largest DMA block unless a board raises it
_PUSH_SAMPLES = 8192
_BUSY_S = 2.0
_CONNECTION_REMEDIES = {
    errno.EBUSY: 'another program holds its USB interface. Stop it, or use an "ip:" address',
    errno.EACCES: "let this user open it, with ADI's udev rule 53-adi-plutosdr-usb.rules",
}


class PlutoRadio:
    """An AD936x. It has no timestamps, so a gap is known to be there but not how long it is."""

    integer_samples = True

    def __init__(self, node: Node) -> None:
        self._uri = iio_uri(node.address)
        self._profile = node.profile
        self._rx_lock, self._tx_lock = threading.RLock(), threading.RLock()
        self._control_lock = threading.RLock()
        self._control_lost = False
        self._tx_gain_db = node.profile.limits.tx_gain_db.low
        self._silencers: set[int] = set()  # the threads that are inside `silence`
        self._unsent: Samples | None = None  # not None during a burst
        self._tx_events: list[Event] = []
        self._rx_buffer: Any = None
        self._rx_fresh = self._overflowed = False

        adi, iio = load_pyadi()
        try:
            # pyadi-iio would turn any failure here into "No device found".
            context = iio.Context(self._uri)
        except OSError as error:
            usual = f"check its power, its cable and the address, with iio_info -u {self._uri}"
            remedy = _CONNECTION_REMEDIES.get(error.errno or 0, usual)
            raise RadioError(
                f"no Pluto answers at {self._uri} ({error.strerror}): {remedy}"
            ) from None
        with contextlib.ExitStack() as on_failure, self._control():
            on_failure.callback(disconnect, context)
            names = ("ad9361-phy", "cf-ad9361-lpc", "cf-ad9361-dds-core-lpc")
            _, self._adc, self._dac = devices = [context.find_device(name) for name in names]
            if None in devices:
                raise RadioError(
                    f"{self._uri} is not an AD936x: it has no {names[devices.index(None)]}"
                )
            context.set_timeout(round(1000 * self._profile.timeout_s))
            self._sdr: Any = adi.Pluto(context)
            self._chip = Transceiver(self._sdr, self._profile)
            self.description = self._chip.description
            self._chip.wake()
            self.silence()
            self._limits = self._chip.limits().model_copy(
                update={"cyclic_samples": _CYCLIC_SAMPLES}
            )
            on_failure.pop_all()

    @property
    def limits(self) -> Limits:
        return self._limits

    def configure(self, settings: Settings) -> Settings:
        self._limits.check(settings)
        self.stop_receiving()
        self.silence()
        with self._control():
            actual = self._chip.apply(settings, self._limits)
        if actual.tx is not None:
            self._tx_gain_db = actual.tx.gain_db
        return actual

    def now(self) -> None:
        return None

    def start_receiving(self, block_samples: int, at: int | None = None) -> None:
        self.stop_receiving()
        with self._rx_lock:
            self._sdr.rx_buffer_size, self._overflowed = block_samples, False
            self._open_rx_buffer()

    def receive(self) -> Block:
        with self._rx_lock:
            while True:
                if self._rx_buffer is None:
                    self._open_rx_buffer()
                first, self._rx_fresh = self._rx_fresh, False
                try:
                    counts = self._sdr.rx()
                except OSError as error:
                    self.stop_receiving()
                    raise StalledError(f"{self._uri} sent no samples ({error.strerror})") from None
                events = (Event("overflow"),) if self._overflowed else ()
                # The flag rises before any sample from beyond the gap is delivered, but does not
                # say which queued block the gap follows. Only a new buffer's first is sure.
                self._overflowed = self._take_flag(self._adc, _OVERFLOW)
                if self._overflowed:
                    self.stop_receiving()
                if first or not self._overflowed:
                    return Block((counts / FULL_SCALE).astype(np.complex64), None, events)

    def stop_receiving(self) -> None:
        with taken_over(self._rx_lock, lambda: self._rx_buffer):
            self._sdr.rx_destroy_buffer()
            destroy(self._rx_buffer)
            self._rx_buffer = None

    def transmit(self, samples: Samples, at: int | None = None, *, last: bool = False) -> None:
        with self._tx_lock:
            if self._unsent is None:
                self._key(cyclic=False)
                self._unsent = samples[:0]
            queue = np.concatenate([self._unsent, samples])
            if last:
                # Destroying the buffer drops what is queued, so zeros push the burst out first.
                flush = self._profile.pluto.kernel_buffers * _PUSH_SAMPLES
                queue = np.pad(queue, (0, -len(queue) % _PUSH_SAMPLES + flush))
            whole = len(queue) - len(queue) % _PUSH_SAMPLES
            self._unsent = queue[whole:]
            for start in range(0, whole, _PUSH_SAMPLES):
                running = bool(self._sdr._txbuf)
                if not self._push(queue[start : start + _PUSH_SAMPLES]):
                    return
                if self._take_flag(self._dac, _UNDERFLOW) and running:
                    self._tx_events.append(Event("underflow"))
            if last:
                self.silence()

    def transmit_cyclic(self, samples: Samples, at: int | None = None) -> None:
        with self._tx_lock:
            self._key(cyclic=True)
            self._push(_whole_words(samples))

    def start_loopback(self) -> None:
        # Opening or freeing a TX buffer takes the DAC back from the loopback, so it is set afresh.
        with self._tx_lock:
            self._key(cyclic=False)
            with self._control():
                self._sdr.loopback = _ADC_TO_DAC

    def transmit_events(self) -> list[Event]:
        events, self._tx_events = self._tx_events, []
        return events

    def silence(self) -> None:
        self._silencers.add(threading.get_ident())
        try:
            self._attenuate()  # at once, though another thread may be inside a push
        finally:
            with taken_over(self._tx_lock, lambda: self._sdr._txbuf):
                self._silencers.discard(threading.get_ident())
                buffer, self._unsent = self._sdr._txbuf, None
                try:
                    self._attenuate()
                finally:
                    self._sdr.tx_destroy_buffer()
                    destroy(buffer)
                    self._power_down()

    def close(self) -> None:
        if self._sdr.ctx is None:
            return
        try:
            self.stop_receiving()
            self.silence()
        finally:
            # A buffer that outlives its context takes the process down when it is collected.
            with self._rx_lock, self._tx_lock, self._control_lock:
                self._control_lost = True
                if (context := self._sdr.ctx) is not None:
                    self._sdr.close()
                    disconnect(context)

    def _open_rx_buffer(self) -> None:
        """A new buffer, since the kernel's queue in an old one holds stale samples."""
        self._await_free(self._adc)
        self._when_free(self._sdr._rx_init_channels)  # rx() would wait for a whole block first
        self._rx_buffer, self._rx_fresh = self._sdr._rxbuf, True
        self._take_flag(self._adc, _OVERFLOW)  # the ADC overflows whenever nobody listens

    def _key(self, *, cyclic: bool) -> None:
        self.silence()
        self._await_free(self._dac)
        with self._control():
            self._sdr.tx_cyclic_buffer = cyclic
            self._chip.power_transmitter(True)
            self._sdr.tx_hardwaregain_chan0 = self._tx_gain_db

    def _await_free(self, core: Any) -> None:
        """Set the length of the kernel's queue, which can be done only with no buffer open."""
        self._when_free(lambda: core.set_kernel_buffers_count(self._profile.pluto.kernel_buffers))

    def _when_free(self, action: Callable[[], object]) -> None:
        """Up to version 0.22, iiod answers CLOSE before it has freed the buffer."""
        deadline = time.monotonic() + _BUSY_S
        while True:
            with self._control():
                try:
                    action()
                    return
                except OSError as error:
                    if error.errno != errno.EBUSY or time.monotonic() > deadline:
                        raise
            time.sleep(0.002)

    def _attenuate(self) -> None:
        with self._control():
            self._chip.attenuate()

    def _power_down(self) -> None:
        with self._control():
            self._chip.power_transmitter(False)
            # With its buffer closed, the DAC goes back to the DDS tones.
            for channel in self._dac.channels:
                if channel.id.startswith("altvoltage"):
                    channel.attrs["scale"].value = "0"

    def _push(self, samples: Samples) -> bool:
        """Queue one buffer, unless another thread is waiting to silence the radio."""
        if not self._silencers and not self._sdr._txbuf:
            self._when_free(lambda: self._open_tx_buffer(len(samples)))
        try:
            if not self._silencers:
                self._sdr._tx_buffer_push(dac_counts(samples))
        except OSError as error:
            if not self._silencers:
                raise StalledError(f"{self._uri} took no samples ({error.strerror})") from None
        return not self._silencers

    def _open_tx_buffer(self, samples: int) -> None:
        """The first half of pyadi-iio's tx(), which writes attributes and so needs the lock."""
        self._sdr.disable_dds()
        self._sdr._tx_buffer_size = samples
        self._sdr._tx_init_channels()

    def _take_flag(self, core: Any, mask: int) -> bool:
        with self._control():
            raised = bool(core.reg_read(_STATUS_REGISTER) & mask)
            if raised:
                core.reg_write(_STATUS_REGISTER, mask)
        return raised

    @contextlib.contextmanager
    def _control(self) -> Iterator[None]:
        """Sole use of the control connection, with libiio's errors explained."""
        with self._control_lock:
            if self._control_lost:
                raise StalledError(f"the connection to {self._uri} is lost")
            try:
                yield
            except OSError as error:
                if error.errno == errno.EBUSY:
                    raise RadioError(f"{self._uri} is in use by another program") from None
                if error.errno == errno.ENOMEM:
                    raise RadioError(
                        f"{self._uri} has no memory for so large a buffer: send fewer packets, or "
                        "lower kernel_buffers in its profile"
                    ) from None
                if error.errno == errno.EINVAL:
                    raise RadioError(f"{self._uri} refused a setting ({error.strerror})") from None
                # A late reply would be taken for the answer to the next command.
                self._control_lost = True
                raise StalledError(f"{self._uri} does not answer ({error.strerror})") from None


def _whole_words(cycle: Samples) -> Samples:
    """Enough copies of a cycle to fill whole DMA words, or if they do not fit, it and 1-3 zeros."""
    copies = _DMA_WORD // math.gcd(len(cycle), _DMA_WORD)
    if copies * len(cycle) <= _CYCLIC_SAMPLES:
        return np.tile(cycle, copies)
    return np.pad(cycle, (0, -len(cycle) % _DMA_WORD))
