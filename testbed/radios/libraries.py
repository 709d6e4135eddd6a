"""Loading the vendors' libraries, and saying how to mend an installation that cannot work."""

import contextlib
import ctypes
import ctypes.util
import importlib
import importlib.machinery
import importlib.metadata
import importlib.util
import io
import re
import sys
import sysconfig
from pathlib import Path
from typing import Any

import numpy as np

from testbed.radios.radio import RadioError
from testbed.radios.registry import check_library as check_library

_SYSTEM_PREFIXES = (Path("/usr/local"), Path("/usr"))
_FIRST_UHD_FOR_ANY_NUMPY = (4, 9)


def pyadi_versions() -> str:
    """What the Pluto's driver would use. Raises `RadioError`, with the remedy, if it cannot."""
    load_pyadi()
    versions = (f"{name} {_installed(name)}" for name in ("pyadi-iio", "pylibiio"))
    return f"{', '.join(versions)}, libiio {_dotted(_libiio_version())}"


def uhd_versions() -> str:
    """What the USRP's driver would use. Raises `RadioError`, with the remedy, if it cannot."""
    return f"UHD {_dotted(_uhd_version(load_uhd()))}, NumPy {np.__version__}"


def load_pyadi() -> tuple[Any, Any]:
    """The modules `adi` and `iio`."""
    bindings = _installed("pylibiio")
    if _installed("pyadi-iio") is None:
        raise RadioError("pyadi-iio is not installed: pip install 'ofdm-relay-testbed[pluto]'")
    library = _libiio_version()
    if library is None:
        raise RadioError("libiio is not installed, and no wheel holds it: sudo apt install libiio0")
    if library[0] > 0:  # its buffers cannot be cancelled, so a stuck sender could not be silenced
        raise RadioError(
            f"this system has libiio {library[0]}.x, but the Pluto driver needs libiio 0.x: remove "
            "it, then sudo apt install libiio0, and pip install 'pylibiio==0.25'"
        )
    if bindings is not None and bindings.split(".")[0] != "0":
        raise RadioError(
            f"pylibiio {bindings} cannot drive this system's libiio {_dotted(library)}: "
            "pip install 'pylibiio==0.25'"
        )
    try:
        return importlib.import_module("adi"), importlib.import_module("iio")
    except Exception as error:  # the bindings raise anything when a symbol is missing
        raise RadioError(
            f"pyadi-iio does not load with libiio {_dotted(library)} ({error}): "
            "in the testbed's checkout, pip install --force-reinstall '.[pluto]'"
        ) from None


def load_uhd() -> Any:
    """The module `uhd`, from this environment or else from the system's Python."""
    try:
        # NumPy 2 prints a traceback at an old UHD. The refusal below says it better.
        with contextlib.redirect_stderr(io.StringIO()):
            uhd = _import_uhd()
    except ImportError as error:
        raise RadioError(
            f"UHD's Python API does not load ({error}): reinstall it, with sudo apt install "
            "--reinstall python3-uhd, and pip install 'numpy<2' if it was built for NumPy 1"
        ) from None
    version = _uhd_version(uhd)
    particular = (version or (0, 0)) < _FIRST_UHD_FOR_ANY_NUMPY
    if int(np.__version__.split(".")[0]) >= 2 and particular and not _built_for_numpy_2(uhd):
        raise RadioError(
            f"UHD {_dotted(version)} crashes while receiving under NumPy {np.__version__}, since "
            "it was built for NumPy 1: pip install 'numpy<2', or install UHD 4.9 or later"
        )
    return uhd


def link_uhd() -> Path:
    """Make the system's UHD importable by any program in this environment; return its folder.

    Only the `uhd` folder is linked: its neighbours would shadow the environment's own NumPy.
    """
    found = importlib.machinery.PathFinder.find_spec("uhd")
    if found is not None and found.origin is not None:
        return Path(found.origin).parent
    link, target = Path(sysconfig.get_path("platlib")) / "uhd", _system_uhd()
    try:
        link.unlink(missing_ok=True)  # a link whose target has moved
        link.symlink_to(target, target_is_directory=True)
    except OSError as error:
        raise RadioError(f"cannot link {link} to {target}: {error.strerror}") from None
    importlib.invalidate_caches()
    return link


def _import_uhd() -> Any:
    if "uhd" in sys.modules or importlib.util.find_spec("uhd") is not None:
        return importlib.import_module("uhd")
    spec = importlib.util.spec_from_file_location("uhd", _system_uhd() / "__init__.py")
    assert spec is not None
    assert spec.loader is not None
    sys.modules["uhd"] = module = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules["uhd"]
        raise
    return module


def _system_uhd() -> Path:
    """The system's `uhd` package, if it was built for this interpreter."""
    built = [
        binary
        for prefix in _SYSTEM_PREFIXES
        for binary in sorted(prefix.glob("lib*/python3*/*-packages/uhd/libpyuhd*.so"))
    ]
    for binary in built:
        if binary.name.removeprefix("libpyuhd") in importlib.machinery.EXTENSION_SUFFIXES:
            return binary.parent
    if built:
        raise RadioError(
            f"the system's UHD ({built[0]}) was built for another Python than this one, "
            f"{_dotted(sys.version_info[:2])}: make the environment with the system's python3"
        )
    raise RadioError("UHD's Python API is not installed: sudo apt install python3-uhd")


def _built_for_numpy_2(uhd: Any) -> bool:
    """NumPy's headers leave the name of its core in an extension, and NumPy 2 renamed that."""
    return b"numpy._core._multiarray_umath" in Path(uhd.libpyuhd.__file__).read_bytes()


def _uhd_version(uhd: Any) -> tuple[int, int] | None:
    if hasattr(uhd, "get_version_string"):
        text = uhd.get_version_string()
    else:  # older bindings do not say, but the C interface that they link to does
        buffer = ctypes.create_string_buffer(64)
        try:
            ctypes.CDLL(uhd.libpyuhd.__file__).uhd_get_version_string(buffer, ctypes.c_size_t(63))
        except (AttributeError, OSError):
            return None
        text = buffer.value.decode()
    match = re.search(r"(\d+)\.(\d+)", text)
    return (int(match[1]), int(match[2])) if match else None


def _libiio_version() -> tuple[int, int] | None:
    """Asks the C library itself, because bindings of the wrong generation fail to import."""
    name = ctypes.util.find_library("libiio" if sys.platform == "win32" else "iio")
    if name is None:
        return None
    library = ctypes.CDLL(name)
    if not hasattr(library, "iio_library_get_version"):  # dropped in 1.0
        return (1, 0)
    major, minor = ctypes.c_uint(), ctypes.c_uint()
    tag = ctypes.create_string_buffer(8)
    library.iio_library_get_version(ctypes.byref(major), ctypes.byref(minor), tag)
    return (major.value, minor.value)


def _installed(distribution: str) -> str | None:
    try:
        return importlib.metadata.version(distribution)
    except importlib.metadata.PackageNotFoundError:
        return None


def _dotted(version: tuple[int, int] | None) -> str:
    return "of unknown version" if version is None else f"{version[0]}.{version[1]}"
