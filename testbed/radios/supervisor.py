"""What every driver gets: safety limits, confirmed settings, clipping marks and recovery."""

import atexit
import contextlib
import logging
import math
import threading
import time
import traceback
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from testbed.errors import InputError
from testbed.files import format_hertz
from testbed.radios.bench import Node
from testbed.radios.radio import (
    Block,
    Event,
    Radio,
    RadioError,
    Samples,
    StalledError,
)
from testbed.radios.settings import Limits, Settings

T = TypeVar("T")

_log = logging.getLogger(__name__)
_REOPEN_PAUSES_S = (0.0, 0.5, 1.5)


class SupervisedRadio:
    """A `Radio` over a driver that `connect` opens, and opens again when it stalls.

    A reopened radio gets its settings back and goes on receiving. It does not go on transmitting:
    `transmit_events` reports the reopening, and the caller decides.
    """

    def __init__(self, connect: Callable[[], Radio], node: Node) -> None:
        self._connect, self._node = connect, node
        self._driver: Radio | None = connect()
        self._limits, self.description = self._driver.limits, self._driver.description
        self.integer_samples: bool = getattr(self._driver, "integer_samples", False)
        self._lock = threading.RLock()
        self._closed = False
        self.on_close: Callable[[], object] = lambda: None
        self._settings: Settings | None = None
        self._block_samples: int | None = None  # not None while receiving
        self._keyed = False
        self._rx_events: list[Event] = []
        self._tx_events: list[Event] = []
        # Also keeps a forgotten radio from being collected with its buffers open.
        atexit.register(self.close)

    @property
    def limits(self) -> Limits:
        return self._limits

    def configure(self, settings: Settings) -> Settings:
        self._settings = self._block_samples = None
        try:
            self._limits.check(settings)
            self._node.permit(settings)
        except InputError:
            self.silence()
            self.stop_receiving()
            raise
        self._keyed = False
        actual = self._insist(lambda driver: driver.configure(settings))
        _confirm(settings, actual, self._limits)
        self._settings = settings
        return actual

    def now(self) -> int | None:
        return self._insist(lambda driver: driver.now())

    def start_receiving(self, block_samples: int, at: int | None = None) -> None:
        self._require("rx", at)
        if not 1 <= block_samples <= 1 << 22:
            raise InputError(f"block_samples is {block_samples}, but must be 1 to {1 << 22}")
        self._block_samples = None
        self._insist(lambda driver: driver.start_receiving(block_samples, at))
        self._block_samples, self._rx_events = block_samples, []

    def receive(self) -> Block:
        block = self._insist(self._receive_patiently)
        events, self._rx_events = [*self._rx_events, *block.events], []
        clipped = _count_clipped(block.samples, self._limits.clipping_level)
        if clipped and not any(event.kind == "clipping" for event in events):
            events.append(Event("clipping", clipped, block.time))
        return replace(block, events=tuple(events))

    def stop_receiving(self) -> None:
        self._block_samples = None
        if not self._closed:
            self._insist(lambda driver: driver.stop_receiving())

    def transmit(self, samples: Samples, at: int | None = None, *, last: bool = False) -> None:
        self._key(lambda driver: driver.transmit(self._sendable(samples, at), at, last=last), at)
        self._keyed = self._keyed and not last

    def transmit_cyclic(self, samples: Samples, at: int | None = None) -> None:
        if not 0 < len(samples) <= self._limits.cyclic_samples:
            raise InputError(
                f"the {self._limits.name} repeats 1 to {self._limits.cyclic_samples} samples, "
                f"not {len(samples)}: send fewer or shorter packets"
            )
        self._key(lambda driver: driver.transmit_cyclic(self._sendable(samples, at), at), at)

    def start_loopback(self) -> None:
        self._limits.check_relay_mode("loopback")
        self._require("rx")
        self._key(lambda driver: driver.start_loopback())

    def transmit_events(self) -> list[Event]:
        reported = self._insist(lambda driver: driver.transmit_events())
        events, self._tx_events = self._tx_events, []
        return events + reported

    def silence(self) -> None:
        self._keyed = False
        if not self._closed:
            self._insist(lambda driver: driver.silence())

    def close(self) -> None:
        atexit.unregister(self.close)
        try:
            self.silence()
        except RadioError as error:
            _log.error("%s may still be transmitting, so unplug it: %s", self.description, error)
        finally:
            with self._lock:
                self._closed, self._block_samples = True, None
                self._release()
                self.on_close()

    def _receive_patiently(self, driver: Radio) -> Block:
        for retries_left in range(self._node.profile.retries, -1, -1):
            if self._block_samples is None:
                break
            try:
                return driver.receive()
            except StalledError as error:
                if self._block_samples is None:
                    break
                if not retries_left or driver is not self._driver:
                    raise
                _log.warning("%s: %s; trying again", self.description, str(error))
                # Timestamps show whether anything was lost. Without them, assume that it was.
                if not self._limits.timestamps and not self._rx_events:
                    self._rx_events.append(Event("stall", detail=str(error)))
        raise RadioError(f"the {self._limits.name} is not receiving: start reception first")

    def _key(self, start: Callable[[Radio], None], at: int | None = None) -> None:
        """Transmit. It is not tried twice, since part of it may already have been sent."""
        self._require("tx", at)
        driver = self._current()
        self._keyed = True
        try:
            start(driver)
        except StalledError as error:
            self._reopen(driver, error)
            raise
        except BaseException:
            with contextlib.suppress(RadioError):
                self.silence()
            raise

    def _sendable(self, samples: Samples, at: int | None) -> Samples:
        """Contiguous complex64 within full scale, which neither vendor's library checks."""
        samples = np.ascontiguousarray(samples, dtype=np.complex64)
        levels = samples.view(np.float32)
        # With no copy, since a timed start is waiting. Any NaN reaches both ends.
        peak = float(max(levels.max(initial=0), -levels.min(initial=0)))
        if samples.ndim != 1 or not math.isfinite(peak):
            raise InputError("samples to transmit must be one row of finite numbers")
        if peak > 1 and (clipped := _count_clipped(samples, 1 + 1e-6)):
            self._tx_events.append(Event("clipping", clipped, at))
            samples = np.clip(levels, -1, 1).view(np.complex64)
        return samples

    def _require(self, chain: str, at: int | None = None) -> None:
        if self._settings is None or getattr(self._settings, chain) is None:
            raise RadioError(f"the {self._limits.name}'s {chain.upper()} chain is not configured")
        if at is not None and not self._limits.timestamps:
            raise InputError(
                f"the {self._limits.name} has no timestamps, so cannot start at a time"
            )

    def _insist(self, action: Callable[[Radio], T]) -> T:
        """Do something that is safe to repeat, reopening the radio once if it stalls."""
        driver = self._current()
        try:
            return action(driver)
        except StalledError as error:
            self._reopen(driver, error)
        return action(self._current())

    def _current(self) -> Radio:
        with self._lock:
            if self._driver is None:
                self._reopen(None, StalledError("it was lost earlier"))
            assert self._driver is not None
            return self._driver

    def _reopen(self, stalled: Radio | None, cause: StalledError) -> None:
        with self._lock:
            if self._closed:
                raise RadioError(f"the {self._limits.name} is closed")
            if stalled is not self._driver:  # another thread has seen to it
                return
            _log.warning("%s: %s; reopening it", self.description, cause)
            event = Event("reopen", detail=str(cause))
            if self._keyed:
                self._tx_events.append(event)
            if self._block_samples is not None:
                self._rx_events = [event]
            self._keyed = False
            failure: RadioError = cause
            for pause_s in _REOPEN_PAUSES_S:
                self._release()
                _drop_locals(failure)
                time.sleep(pause_s)
                try:
                    self._driver = self._connect()
                    if self._settings is not None:
                        self._driver.configure(self._settings)
                    if self._block_samples is not None:
                        self._driver.start_receiving(self._block_samples)
                    return
                except RadioError as error:
                    failure = error
            self._release()
            raise RadioError(f"{cause}, and reopening it failed: {failure}")

    def _release(self) -> None:
        driver, self._driver = self._driver, None
        if driver is not None:
            with contextlib.suppress(RadioError):
                driver.close()


def _drop_locals(error: BaseException | None) -> None:
    """A traceback keeps the old session alive, and UHD would hand that one back, still hung."""
    while error is not None:
        traceback.clear_frames(error.__traceback__)
        error = error.__context__


def _count_clipped(samples: Samples, level: float) -> int:
    values = np.ascontiguousarray(samples).view(np.float32)
    if -level < values.min(initial=0) and values.max(initial=0) < level:
        return 0
    over = np.abs(values) >= level
    return int(np.count_nonzero(over[0::2] | over[1::2]))


def _confirm(wanted: Settings, actual: Settings, limits: Limits) -> None:
    """Radios round what they are given. Refuse where that would spoil a capture."""
    radio = f"the {limits.name}"
    if not math.isclose(actual.sample_rate_hz, wanted.sample_rate_hz, rel_tol=1e-5):
        raise InputError(
            f"sample_rate_hz is {format_hertz(wanted.sample_rate_hz)}, but the nearest that "
            f"{radio} can make is {format_hertz(actual.sample_rate_hz)}: choose a rate that "
            "divides its master clock"
        )
    for chain, asked, got, rounding_db in (
        ("RX", wanted.rx, actual.rx, limits.rx_gain_step_db / 2),
        ("TX", wanted.tx, actual.tx, limits.tx_gain_step_db),
    ):
        if asked is None or got is None:
            continue
        wrong_gain = abs(got.gain_db - asked.gain_db) > max(rounding_db, 1) + 1e-6
        if wrong_gain or abs(got.frequency_hz - asked.frequency_hz) > 100:
            raise RadioError(
                f"{radio} was set to {chain} at {format_hertz(asked.frequency_hz)} and "
                f"{asked.gain_db:g} dB, but reads back {format_hertz(got.frequency_hz)} and "
                f"{got.gain_db:g} dB: check that its profile is the right one"
            )
