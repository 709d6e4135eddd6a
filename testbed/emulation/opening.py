"""Opening whichever radio a bench names: physical, emulated or simulated."""

import contextlib

from testbed.errors import InputError
from testbed.radios import Bench, Radio, Role, open_hardware, registry
from testbed.radios.supervisor import SupervisedRadio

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
    emulate = registry.find(profile.driver).load("emulator")
    with contextlib.ExitStack() as devices:
        radio = SupervisedRadio(devices.enter_context(emulate(node, role, air)), node)
        radio.on_close = devices.pop_all().close
        return radio
