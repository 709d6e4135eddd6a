"""Careful handling of libiio's buffers and contexts, which pyadi-iio leaves to chance."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.radios.radio import Samples

FULL_SCALE = 2**11
_DAC_STEP = 2**4  # the DAC takes the top 12 of 16 bits
_LIFETIME = threading.Lock()  # so that no buffer is cancelled while it is being freed


def dac_counts(samples: Samples) -> NDArray[np.int16]:
    """I and Q in turn, rounded to the DAC's 12 bits. pyadi-iio would truncate, and wrap."""
    levels = np.rint(np.ascontiguousarray(samples).view(np.float32) * FULL_SCALE)
    return np.asarray(levels.clip(-FULL_SCALE, FULL_SCALE - 1) * _DAC_STEP, "<i2")


def destroy(buffer: Any) -> None:
    """Free a buffer now. pyadi-iio leaves it to the collector, which a traceback can delay."""
    with _LIFETIME:
        if buffer:
            buffer.__del__()
            buffer._buffer = None


def disconnect(context: Any) -> None:
    """Free a context now, after its buffers. While it lives, no other can open a `usb:` radio."""
    context.__del__()
    context._context = None


@contextlib.contextmanager
def taken_over(lock: "threading.RLock", current_buffer: Callable[[], Any]) -> Iterator[None]:
    """Hold a chain's lock, first waking any thread that is blocked on its buffer."""
    while not lock.acquire(timeout=0.05):
        with _LIFETIME:
            buffer = current_buffer()
            if buffer and buffer._buffer is not None:
                buffer.cancel()
    try:
        yield
    finally:
        lock.release()
