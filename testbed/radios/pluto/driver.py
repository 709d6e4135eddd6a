"""Pluto and other AD936x boards, through pyadi-iio."""

import contextlib
import errno
import math
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from testbed.radios.addresses import iio_uri
from testbed.radios.bench import Node
from testbed.radios.libraries import load_pyadi
from testbed.radios.pluto.buffers import FULL_SCALE, dac_counts, destroy, disconnect, taken_over
from testbed.radios.radio import Block, Event, RadioError, Samples, StalledError
from testbed.radios.settings import Limits, Range, Settings, Tuning

_STATUS_REGISTER, _OVERFLOW, _UNDERFLOW = 0x80000088, 4, 1
_ADC_TO_DAC = 2
_DMA_WORD = 4  # samples; the DMA moves whole bus words
_PUSH_SAMPLES = 8192


class PlutoRadio:
    """An AD936x. It has no timestamps, so a gap is known to be there but not how long it is."""

    def __init__(self, node: Node) -> None:
        self._uri = iio_uri(node.address)
        self._profile = node.profile
        self._rx_lock, self._tx_lock = threading.RLock(), threading.RLock()
        self._control_lock = threading.RLock()
        self._control_lost = False
        self._clocks: tuple[float, float] | None = None  # the rate asked for, and the rate given
        self._tx_gain_db = 0.0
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
            raise RadioError(
                f"no Pluto answers at {self._uri} ({error.strerror}): check its power, its cable "
                f"and the address, with iio_info -u {self._uri}"
            ) from None
        names = ("ad9361-phy", "cf-ad9361-lpc", "cf-ad9361-dds-core-lpc")
        self._phy, self._adc, self._dac = devices = [context.find_device(name) for name in names]
        if None in devices:
            raise RadioError(
                f"{self._uri} is not an AD936x: it has no {names[devices.index(None)]}"
            )
        self._sdr: Any = adi.Pluto(context)
        self._tx_lo = self._phy.find_channel("altvoltage1", True)
        self._second_tx = self._phy.find_channel("voltage1", True)
        self._limits = node.profile.limits.model_copy(update={"cyclic_samples": 1 << 22})
        about = context.attrs
        self.description = f"{about.get('hw_model', self._profile.name)}, serial " + about.get(
            "hw_serial", "unknown"
        )
        # The figure from boot: the live one may hold an earlier session's correction.
        self._crystal_hz = float(
            about.get("ad9361-phy,xo_correction", self._profile.pluto.crystal_hz)
        )
        with self._control():
            context.set_timeout(round(1000 * self._profile.timeout_s))
            self.silence()
            self._read_limits()

    @property
    def limits(self) -> Limits:
        return self._limits

    def configure(self, settings: Settings) -> Settings:
        self._limits.check(settings)
        self.stop_receiving()
        self.silence()
        sdr, rx, tx = self._sdr, settings.rx, settings.tx
        bandwidth = int(
            self._limits.bandwidth_hz.clip(settings.bandwidth_hz or settings.sample_rate_hz)
        )
        with self._control():
            # A new rate, bandwidth or frequency runs the TX quadrature calibration, which needs
            # the LO, even on a radio that is only to receive.
            self._tx_lo.attrs["powerdown"].value = "0"
            try:
                self._set_clocks(settings)
                sdr.rx_rf_bandwidth = sdr.tx_rf_bandwidth = bandwidth
                if tx is not None:
                    sdr.tx_lo = round(tx.frequency_hz)
            finally:
                self._tx_lo.attrs["powerdown"].value = "1"
            crystal_hz = float(self._phy.attrs["xo_correction"].value)
            return Settings(
                sample_rate_hz=sdr.sample_rate,
                rx=None if rx is None else self._tune_receiver(rx),
                tx=None if tx is None else self._set_transmit_gain(tx),
                bandwidth_hz=sdr.tx_rf_bandwidth if rx is None else sdr.rx_rf_bandwidth,
                ppm=(crystal_hz / self._crystal_hz - 1) * 1e6,
            )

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
            repeats = _DMA_WORD // math.gcd(len(samples), _DMA_WORD)
            self._push(np.tile(samples, repeats))

    def start_loopback(self) -> None:
        # Any use of a TX buffer takes the DAC back from the loopback, so it is set afresh.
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
                with self._control():
                    # With its buffer closed, the DAC has gone back to the DDS tones.
                    for channel in self._dac.channels:
                        if channel.id.startswith("altvoltage"):
                            channel.attrs["scale"].value = "0"
                    self._tx_lo.attrs["powerdown"].value = "1"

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

    def _set_clocks(self, settings: Settings) -> None:
        """Loading the FIR filter is slow, so it is skipped if the radio is as it was left."""
        sdr, crystal = self._sdr, self._phy.attrs["xo_correction"]
        corrected = round(self._crystal_hz * (1 + settings.ppm * 1e-6))
        rates = (settings.sample_rate_hz, sdr.sample_rate)
        if float(crystal.value) != corrected or rates != self._clocks:
            self._clocks = None
            crystal.value = str(corrected)
            sdr.sample_rate = round(settings.sample_rate_hz)
            self._clocks = (settings.sample_rate_hz, sdr.sample_rate)
        # Other programs leave the FPGA's by-8 filters on, which the chip's rate does not show.
        for core, output in ((self._adc, False), (self._dac, True)):
            stream = core.find_channel("voltage0", output).attrs
            if "sampling_frequency_available" in stream:
                offered = stream["sampling_frequency_available"].value.strip("[] \n").split()
                stream["sampling_frequency"].value = max(offered, key=int)

    def _tune_receiver(self, rx: Tuning) -> Tuning:
        sdr, options = self._sdr, self._profile.pluto
        chain = self._phy.find_channel("voltage0", False)
        sdr.rx_lo = round(rx.frequency_hz)
        sdr.gain_control_mode_chan0 = "manual"  # or the gain is ignored
        gains = _available(chain, "hardwaregain", self._limits.rx_gain_db)
        gains.require("rx_gain_db", rx.gain_db, f"at this frequency the {self._limits.name}")
        sdr.rx_hardwaregain_chan0 = float(round(rx.gain_db))
        for name, on in (
            ("bb_dc_offset_tracking_en", options.dc_tracking),
            ("rf_dc_offset_tracking_en", options.dc_tracking),
            ("quadrature_tracking_en", options.quadrature_tracking),
        ):
            chain.attrs[name].value = str(int(on))
        return Tuning(frequency_hz=sdr.rx_lo, gain_db=sdr.rx_hardwaregain_chan0)

    def _set_transmit_gain(self, tx: Tuning) -> Tuning:
        """Try the gain while the LO is off. It is rounded down, so that a limit holds."""
        self._sdr.tx_hardwaregain_chan0 = math.floor(4 * tx.gain_db) / 4
        self._tx_gain_db = float(self._sdr.tx_hardwaregain_chan0)
        self._attenuate()
        return Tuning(frequency_hz=self._sdr.tx_lo, gain_db=self._tx_gain_db)

    def _read_limits(self) -> None:
        stated, channel = self._limits, self._phy.find_channel
        rx_lo = _available(channel("altvoltage0", True), "frequency", stated.frequency_hz)
        # The sample rates on offer depend on the FIR filter in use, and the RX gains on the band.
        self._limits = stated.model_copy(
            update={
                "frequency_hz": _available(self._tx_lo, "frequency", rx_lo),
                "bandwidth_hz": _available(
                    channel("voltage0"), "rf_bandwidth", stated.bandwidth_hz
                ),
                "tx_gain_db": _available(
                    channel("voltage0", True), "hardwaregain", stated.tx_gain_db
                ),
            }
        )

    def _open_rx_buffer(self) -> None:
        """A new buffer, since the kernel's queue in an old one holds stale samples."""
        with self._control():
            self._adc.set_kernel_buffers_count(self._profile.pluto.kernel_buffers)
            self._sdr._rx_init_channels()  # rx() would wait for a whole block first
            self._rx_buffer, self._rx_fresh = self._sdr._rxbuf, True
        self._take_flag(self._adc, _OVERFLOW)  # the ADC overflows whenever nobody listens

    def _key(self, *, cyclic: bool) -> None:
        self.silence()
        with self._control():
            self._sdr.tx_cyclic_buffer = cyclic
            self._dac.set_kernel_buffers_count(self._profile.pluto.kernel_buffers)
            self._tx_lo.attrs["powerdown"].value = "0"
            self._sdr.tx_hardwaregain_chan0 = self._tx_gain_db

    def _attenuate(self) -> None:
        with self._control():
            self._sdr.tx_hardwaregain_chan0 = self._limits.tx_gain_db.low
            # A second transmitter shares the LO and the loopback, and starts at -10 dB.
            if self._second_tx is not None and "hardwaregain" in self._second_tx.attrs:
                self._second_tx.attrs["hardwaregain"].value = str(self._limits.tx_gain_db.low)
            self._sdr.loopback = 0

    def _push(self, samples: Samples) -> bool:
        """Queue one buffer, unless another thread is waiting to silence the radio."""
        try:
            if not self._silencers:
                self._sdr.tx(dac_counts(samples))
        except OSError as error:
            if not self._silencers:
                raise StalledError(f"{self._uri} took no samples ({error.strerror})") from None
        return not self._silencers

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
                if error.errno in (errno.EINVAL, errno.ENOMEM):
                    raise RadioError(f"{self._uri} refused a setting ({error.strerror})") from None
                # A late reply would be taken for the answer to the next command.
                self._control_lost = True
                raise StalledError(f"{self._uri} does not answer ({error.strerror})") from None


def _available(channel: Any, name: str, stated: Range) -> Range:
    """`stated`, narrowed by an attribute of the form "[lowest step highest]" if there is one."""
    attribute = channel.attrs.get(f"{name}_available")
    if attribute is None:
        return stated
    ends = attribute.value.strip("[] \n").split()
    return stated.within(Range(float(ends[0]), float(ends[-1])))
