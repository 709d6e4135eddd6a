"""The real driver on an emulated USRP."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from testbed.emulation.air import Port
from testbed.emulation.usrp.device import emulate_usrp
from testbed.radios import Node, Radio, Role
from testbed.radios.usrp.driver import UsrpRadio


@contextmanager
def emulate(node: Node, role: Role, air: str) -> Iterator[Callable[[], Radio]]:
    """Put the device on the air, and yield what connects the driver to it."""
    with Port(air, role) as port:
        usrp, classes = emulate_usrp(port, node.profile)
        # The stand-in opens no socket, whatever the address.
        address = f"serial={role}" if usrp.family.on_usb else f"addr={role}"
        yield partial(UsrpRadio, node.model_copy(update={"address": address}), classes)
