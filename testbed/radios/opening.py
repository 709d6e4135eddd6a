"""Opening a physical radio."""

from functools import partial

from testbed.errors import InputError
from testbed.radios import registry
from testbed.radios.bench import Node
from testbed.radios.radio import Radio
from testbed.radios.supervisor import SupervisedRadio


def open_hardware(node: Node) -> Radio:
    """The radio at `node.address`, silent, and held to the node's bands and gain.

    >>> from testbed import radios
    >>> radios.open_hardware(radios.load_bench("sim").node("source"))
    Traceback (most recent call last):
    testbed.errors.InputError: a simulated radio opens with testbed.emulation.opening.open_radio
    """
    if node.simulated:
        raise InputError("a simulated radio opens with testbed.emulation.opening.open_radio")
    driver = registry.find(node.profile.driver)
    # Given no address, vendors' libraries take the first radio that they can find.
    if driver.address and (not node.address.strip() or "FILL-IN" in node.address):
        raise InputError(
            f"address is {node.address!r}: set it in the bench file to {driver.address}"
        )
    return SupervisedRadio(partial(driver.load("open"), node), node)
