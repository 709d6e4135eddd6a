"""The real driver on an emulated Pluto."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial

from testbed.emulation.air import Port
from testbed.emulation.pluto.board import PlutoBoard
from testbed.emulation.pluto.iiod_server import IiodServer
from testbed.radios import Node, Radio, Role
from testbed.radios.pluto.driver import PlutoRadio


@contextmanager
def emulate(node: Node, role: Role, air: str) -> Iterator[Callable[[], Radio]]:
    """Put the device on the air, and yield what connects the driver to it."""
    with Port(air, role) as port, closing(IiodServer(PlutoBoard(port, node.firmware))) as server:
        yield partial(PlutoRadio, node.model_copy(update={"address": server.uri}))
