"""Every driver that a profile can name. To add one to the package, add a line to `_BUILT_IN`."""

import pkgutil
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

from pydantic import BaseModel

from testbed import _plugins
from testbed.errors import InputError

if TYPE_CHECKING:
    from testbed.radios.bench import Node, Role
    from testbed.radios.radio import Radio

ENTRY_POINTS = "testbed.drivers"

Emulator: TypeAlias = Callable[["Node", "Role", str], AbstractContextManager[Callable[[], "Radio"]]]


@dataclass(frozen=True)
class Driver:
    """What one driver needs and offers.

    Any code may be given as "module:attribute", and is then imported only when it is used.

    >>> from testbed import radios
    >>> driver = radios.Driver(open="my_radio:MyRadio", address="serial=NUMBER", timestamps=True)
    >>> driver.timestamps, driver.loopback  # so it can relay in mode stream, but not in loopback
    (True, False)
    """

    open: Callable[["Node"], "Radio"] | str | None
    """Connects to the radio at `node.address`. None if it exists only on the simulated air."""
    summary: str = ""
    check_library: Callable[[], str] | str | None = None
    """Returns the vendor library's version, or raises `RadioError` with the remedy."""
    address: str | None = None
    """How to write `address` in a bench file, if it needs one."""
    options: type[BaseModel] | str | None = None
    """The model of a profile's table that has the driver's name. It becomes `profile.options`."""
    timestamps: bool = False
    """Blocks carry times, and starts can be timed. Relay mode `stream` needs that."""
    loopback: bool = False
    """The radio can send what it receives, by itself."""
    references: bool = False
    """It takes a 10 MHz reference and a PPS."""
    sustained_rate_hz: float | None = None
    """The most that its link to the host carries without gaps, if the radio can do more."""
    emulator: Emulator | str | None = None
    """A context manager of (node, role, the air's address). It puts a device on the simulated air,
    and yields what connects the driver to that device."""
    limits: Callable[[Any], dict[str, Any]] | str | None = None
    """Gives fields of `Limits` from a profile's options, if they differ from model to model."""

    def load(self, part: str) -> Any:
        """One of the fields that hold code, imported if need be."""
        code = getattr(self, part)
        return pkgutil.resolve_name(code) if isinstance(code, str) else code


_BUILT_IN: dict[str, Driver | str] = {
    "sim": Driver(
        open=None,
        summary="A port on the simulated air.",
        timestamps=True,
        loopback=True,
        references=True,
        emulator="testbed.emulation.sim:emulate",
    ),
    "pluto": "testbed.radios.pluto:DRIVER",
    "usrp": "testbed.radios.usrp:DRIVER",
    "soapy": "testbed.radios.soapy:DRIVER",
}


def names() -> list[str]:
    """The built-in drivers, then the installed ones."""
    return list(dict.fromkeys([*_BUILT_IN, *_plugins.names(ENTRY_POINTS)]))


def find(name: str) -> Driver:
    """The entry of a built-in or installed driver."""
    if (entry := _BUILT_IN.get(name)) is not None:
        driver = pkgutil.resolve_name(entry) if isinstance(entry, str) else entry
    elif name in _plugins.names(ENTRY_POINTS):
        driver = _plugins.load(ENTRY_POINTS, name)[0]
    else:
        raise InputError(f"driver is {name!r}, but must be one of {', '.join(names())}")
    if not isinstance(driver, Driver):
        raise InputError(
            f"the entry point of driver {name} is a {type(driver).__name__}, "
            "but must be a testbed.radios.Driver"
        )
    return driver


def check_library(name: str) -> str:
    """The versions that a driver would use. Raises `RadioError`, with the remedy, if it cannot."""
    check = find(name).load("check_library")
    return str(check()) if check else "it needs none"
