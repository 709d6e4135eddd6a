"""The physical layer: arrays in, arrays out.

Names load on first use, so that an agent can make packets without loading the receiver's compiler.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from testbed.phy.channel.two_hop import Channel, relay_gain
    from testbed.phy.receivers.estimation import estimate
    from testbed.phy.receivers.joint.one_hop import track
    from testbed.phy.receivers.reception import PacketEstimate, PacketSamples, Reception
    from testbed.phy.receivers.registry import RECEIVERS, Receiver
    from testbed.phy.receivers.stream import Stream, is_compiled, receive, warm_up
    from testbed.phy.theory.bounds import hcrlb, response_bound
    from testbed.phy.theory.metrics import response_error, squared_errors
    from testbed.phy.theory.model import Bound, Estimate, Model
    from testbed.phy.waveform.link import Link
    from testbed.phy.waveform.packet import Transmission, payload, relay_burst, transmit

# No module may share a name with an entry here: importing it would replace the entry.
_MODULES = {
    "theory.bounds": ["hcrlb", "response_bound"],
    "channel.two_hop": ["Channel", "relay_gain"],
    "receivers.estimation": ["estimate"],
    "waveform.link": ["Link"],
    "theory.metrics": ["response_error", "squared_errors"],
    "theory.model": ["Bound", "Estimate", "Model"],
    "receivers.joint.one_hop": ["track"],
    "waveform.packet": ["Transmission", "payload", "relay_burst", "transmit"],
    "receivers.reception": ["PacketEstimate", "PacketSamples", "Reception"],
    "receivers.registry": ["RECEIVERS", "Receiver"],
    "receivers.stream": ["Stream", "is_compiled", "receive", "warm_up"],
}

__all__ = [
    "RECEIVERS",
    "Bound",
    "Channel",
    "Estimate",
    "Link",
    "Model",
    "PacketEstimate",
    "PacketSamples",
    "Receiver",
    "Reception",
    "Stream",
    "Transmission",
    "estimate",
    "hcrlb",
    "is_compiled",
    "payload",
    "receive",
    "relay_burst",
    "relay_gain",
    "response_bound",
    "response_error",
    "squared_errors",
    "track",
    "transmit",
    "warm_up",
]


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
