"""Opening whichever radio a bench names: physical, emulated or simulated."""

import contextlib
from collections.abc import Callable
from functools import partial

from testbed.emulation.air import Port
from testbed.emulation.pluto.board import PlutoBoard
from testbed.emulation.pluto.iiod_server import IiodServer
from testbed.emulation.sim import SimRadio
from testbed.emulation.usrp.device import emulate_usrp
from testbed.errors import InputError
from testbed.radios import Bench, Node, Radio, Role, open_hardware
from testbed.radios.pluto.driver import PlutoRadio
from testbed.radios.supervisor import SupervisedRadio
from testbed.radios.usrp.driver import UsrpRadio

# The air waits for its slowest process, which on a busy machine is no sign of a stalled radio.
_LEAST_TIMEOUT_S = 30.0


def open_radio(bench: Bench, role: Role, air: str | None = None) -> Radio:
    """One role's radio, silent, and held to that role's bands and gain.

    `air` is the address of the simulated air. An emulated device runs in this process.
    """
    node = bench.node(role)
    if not node.simulated:
        return open_hardware(node)
    if air is None:
        raise InputError(
            f"the {role}'s radio is simulated, so it needs the address of an air: "
            "`testbed demo` and `testbed serve --sim` start one"
        )
    timeout_s = max(node.profile.timeout_s, _LEAST_TIMEOUT_S)
    profile = node.profile.model_copy(update={"timeout_s": timeout_s})
    node = node.model_copy(update={"profile": profile})
    with contextlib.ExitStack() as devices:
        radio = SupervisedRadio(_plug_in(node, role, air, devices), node)
        radio.on_close = devices.pop_all().close
        return radio


def _plug_in(
    node: Node, role: Role, air: str, devices: contextlib.ExitStack
) -> Callable[[], Radio]:
    """Start the emulated device, and return what connects a driver to it."""
    if node.profile.driver == "sim":
        return partial(SimRadio, air, role, node.profile)
    port = devices.enter_context(Port(air, role))
    if node.profile.driver == "pluto":
        board = PlutoBoard(port, node.firmware)
        server = devices.enter_context(contextlib.closing(IiodServer(board)))
        return partial(PlutoRadio, node.model_copy(update={"address": server.uri}))
    usrp, classes = emulate_usrp(port, node.profile)
    # The stand-in opens no socket, whatever the address.
    address = f"serial={role}" if usrp.family.on_usb else f"addr={role}"
    return partial(UsrpRadio, node.model_copy(update={"address": address}), classes)
