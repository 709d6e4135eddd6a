"""The real driver and the real SoapySDR library, on an emulated device."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from testbed.emulation.air import Port
from testbed.emulation.soapy._board import Board
from testbed.emulation.soapy._bridge import MODULE, plugged_in
from testbed.emulation.soapy._eight_bit import HackRf, RtlSdr
from testbed.emulation.soapy._timestamped import BladeRf, LimeSdr
from testbed.errors import InputError
from testbed.radios import Node, Radio, Role
from testbed.radios.soapy.driver import SoapyRadio

_BOARDS: dict[str, Callable[[Port], Board]] = {
    "hackrf": HackRf,
    "lime": LimeSdr,
    "bladerf": BladeRf,
    "rtlsdr": RtlSdr,
}


@contextmanager
def emulate(node: Node, role: Role, air: str) -> Iterator[Callable[[], Radio]]:
    """Put the device on the air, and yield what connects the driver to it."""
    with Port(air, role) as port, _attach(node, port) as (_, emulated):
        yield partial(SoapyRadio, emulated)


@contextmanager
def _attach(node: Node, port: Port) -> Iterator[tuple[Board, Node]]:
    """The device, and the node that names it in place of a real one."""
    if (module := node.profile.options.module) not in _BOARDS:
        raise InputError(f"no {module} radio is emulated, only {', '.join(_BOARDS)}: drop emulated")
    board = _BOARDS[module](port)
    table = node.profile.driver_table | {"module": MODULE}
    profile = node.profile.model_copy(update={"driver_table": table})
    with plugged_in(board) as serial:
        yield board, node.model_copy(update={"profile": profile, "address": f"serial={serial}"})
