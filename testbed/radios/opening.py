"""Opening a physical radio."""

from testbed.errors import InputError
from testbed.radios.bench import Node
from testbed.radios.pluto.driver import PlutoRadio
from testbed.radios.radio import Radio
from testbed.radios.supervisor import SupervisedRadio
from testbed.radios.usrp.driver import UsrpRadio


def open_hardware(node: Node) -> Radio:
    """The radio at `node.address`, silent, and held to the node's bands and gain."""
    if node.simulated:
        raise InputError("a simulated radio opens with testbed.emulation.opening.open_radio")
    if node.profile.driver == "pluto":
        return SupervisedRadio(lambda: PlutoRadio(node), node)
    return SupervisedRadio(lambda: UsrpRadio(node), node)
