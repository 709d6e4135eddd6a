"""The physical layer: arrays in, arrays out.

Names load on first use, so that an agent can make packets without loading the receiver's compiler.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from testbed.phy.bounds import hcrlb, response_bound
    from testbed.phy.channel import Channel, relay_gain
    from testbed.phy.estimation import estimate
    from testbed.phy.link import Link
    from testbed.phy.metrics import response_error, squared_errors
    from testbed.phy.model import Bound, Estimate, Model
    from testbed.phy.one_hop import track
    from testbed.phy.packet import Transmission, payload, relay_burst, transmit
    from testbed.phy.reception import RECEIVERS, Reception
    from testbed.phy.stream import Stream, is_compiled, receive, warm_up

# No module may share a name with an entry here: importing it would replace the entry.
_MODULES = {
    "bounds": ["hcrlb", "response_bound"],
    "channel": ["Channel", "relay_gain"],
    "estimation": ["estimate"],
    "link": ["Link"],
    "metrics": ["response_error", "squared_errors"],
    "model": ["Bound", "Estimate", "Model"],
    "one_hop": ["track"],
    "packet": ["Transmission", "payload", "relay_burst", "transmit"],
    "reception": ["RECEIVERS", "Reception"],
    "stream": ["Stream", "is_compiled", "receive", "warm_up"],
}

__all__ = [
    "RECEIVERS",
    "Bound",
    "Channel",
    "Estimate",
    "Link",
    "Model",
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
