"""Builds `module.cpp`, loads it into SoapySDR, and passes its calls to the emulated devices."""

import contextlib
import ctypes
import functools
import hashlib
import json
import os
import platform
import shutil
import subprocess
import threading
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from filelock import FileLock

from testbed.radios import RadioError
from testbed.radios.soapy._library import INSTALL, load_soapy

MODULE = "testbed_emulated"
_SOURCE = Path(__file__).with_name("module.cpp")
_NEEDS = (
    "An emulated SoapySDR radio needs a C++ compiler and SoapySDR's headers, though a real one "
    f"does not: {INSTALL} g++ libsoapysdr-dev"
)
_devices: dict[str, Any] = {}
_loading = threading.Lock()


@contextlib.contextmanager
def plugged_in(device: Any) -> Iterator[str]:
    """Yields the serial number under which SoapySDR opens `device`, with `MODULE` as the driver."""
    with _loading:
        _load()
    serial = uuid.uuid4().hex[:8]
    _devices[serial] = device
    try:
        yield serial
    finally:
        del _devices[serial]


def build() -> Path:
    """The compiled module, which is kept in the user's cache."""
    library = f"{load_soapy().getLibVersion()} {platform.machine()}"
    digest = hashlib.sha256(_SOURCE.read_bytes() + library.encode()).hexdigest()[:16]
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "testbed"
    built = cache / f"soapy-emulated-{digest}.so"
    if built.exists():
        return built
    if (compiler := shutil.which(os.environ.get("CXX") or "c++")) is None:
        raise RadioError(_NEEDS)
    unfinished = built.with_suffix(".part")
    command = [compiler, "-std=c++17", "-shared", "-fPIC", str(_SOURCE), "-lSoapySDR"]
    try:
        cache.mkdir(parents=True, exist_ok=True)
        with FileLock(built.with_suffix(".lock")):  # three agents may start at once
            if not built.exists():
                done = subprocess.run([*command, "-o", unfinished], capture_output=True, text=True)
                if done.returncode:
                    errors = (line for line in done.stderr.splitlines() if "error" in line)
                    raise RadioError(f"{_NEEDS}. The compiler said: {next(errors, done.stderr)}")
                unfinished.replace(built)
    except OSError as error:
        raise RadioError(
            f"cannot build the emulated SoapySDR module in {cache} ({error.strerror}): "
            "set XDG_CACHE_HOME to a folder that you can write to"
        ) from None
    return built


@functools.cache
def _load() -> None:
    """Not by SoapySDR's `loadModule`, after which it would never load the real modules."""
    built = build()
    try:
        ctypes.CDLL(str(built)).testbed_set_handler(_answer)
    except OSError as error:
        raise RadioError(f"{built} does not load ({error}): delete it, and try again") from None


def _handle(serial: bytes, request: bytes, answer: int, room: int) -> int:
    """Returns 1, or else the module throws the answer as an exception."""
    try:
        method, *arguments = json.loads(request)
        device = _devices.get(serial.decode())
        if device is None or (not device.plugged_in and method != "close"):
            raise RuntimeError("no such device")
        value = getattr(device, method)(*arguments)
        words = value if isinstance(value, tuple | list) else [value]
        text, done = " ".join(map(str, words)), 1
    except Exception as error:
        text, done = str(error) or repr(error), 0
    data = text.encode()[: room - 1] + b"\0"
    ctypes.memmove(answer, data, len(data))
    return done


_answer = ctypes.CFUNCTYPE(
    ctypes.c_int, ctypes.c_char_p, ctypes.c_char_p, ctypes.c_void_p, ctypes.c_size_t
)(_handle)
