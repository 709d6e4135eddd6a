"""Loading SoapySDR's bindings, which come from the system and not from pip."""

import importlib
import importlib.machinery
import importlib.util
import sys
import threading
from pathlib import Path
from typing import Any

from testbed.radios.radio import RadioError

_SYSTEM_PREFIXES = (Path("/usr/local"), Path("/usr"))
# Without the option, apt adds the module of every radio that it knows.
INSTALL = "sudo apt install --no-install-recommends"
_loading = threading.Lock()


def load_soapy() -> Any:
    """The module `SoapySDR`, from this environment or else from the system's Python."""
    try:
        with _loading:
            if "SoapySDR" not in sys.modules and importlib.util.find_spec("SoapySDR") is None:
                # Only its two files: their neighbours would shadow the environment's own NumPy.
                binary = _system_binary()
                _import_file("_SoapySDR", binary)
                _import_file("SoapySDR", binary.with_name("SoapySDR.py"))
            return importlib.import_module("SoapySDR")
    except (ImportError, OSError) as error:
        raise RadioError(
            f"SoapySDR's Python bindings do not load ({error}): "
            f"{INSTALL} --reinstall python3-soapysdr"
        ) from None


def versions() -> str:
    """What the driver would use. Raises `RadioError`, with the remedy, if it cannot."""
    return f"SoapySDR {load_soapy().getLibVersion()}, modules: {installed_modules()}"


def installed_modules() -> str:
    """Their names, from their files. None is loaded, and no radio is looked for."""
    files = (Path(path).stem for path in load_soapy().listModules())
    return ", ".join(name.removeprefix("lib").removesuffix("Support") for name in files) or "none"


def _system_binary() -> Path:
    built = [
        binary
        for prefix in _SYSTEM_PREFIXES
        for binary in sorted(prefix.glob("lib*/python3*/*-packages/_SoapySDR*.so"))
    ]
    for binary in built:
        if binary.name.removeprefix("_SoapySDR") in importlib.machinery.EXTENSION_SUFFIXES:
            return binary
    if built:
        raise RadioError(
            f"the system's SoapySDR ({built[0]}) was built for another Python than this one, "
            f"{sys.version_info[0]}.{sys.version_info[1]}: "
            "make the environment with the system's python3"
        )
    raise RadioError(f"SoapySDR's Python bindings are not installed: {INSTALL} python3-soapysdr")


def _import_file(name: str, path: Path) -> None:
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    assert spec.loader is not None
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise
