"""How one service is set up."""

from dataclasses import dataclass, field
from pathlib import Path

from testbed.errors import InputError
from testbed.phy.receivers.registry import Receiver
from testbed.protocol.api import ServiceLimits


@dataclass(frozen=True)
class Config:
    """A token that is None is read from the data folder, or made and kept there."""

    data: Path
    token: str | None = field(default=None, repr=False)
    agent_token: str | None = field(default=None, repr=False)
    limits: ServiceLimits = field(default_factory=ServiceLimits)
    lease_s: float = 10.0
    """An agent that is not heard for this long is dropped, and goes silent by itself."""
    receivers: tuple[Receiver, ...] = ()
    """To run beside the built-in and installed ones. Each comes from `registry.find`."""

    def __post_init__(self) -> None:
        names = [receiver.name for receiver in self.receivers]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"two receivers are called {twice[0]}: give each its own NAME=")

    @property
    def heartbeat_s(self) -> float:
        return min(1.0, self.lease_s / 5)

    @property
    def reply_s(self) -> float:
        """How long a living agent may take over one command, beyond the time on the air."""
        return 6 * self.lease_s

    @property
    def resume_s(self) -> float:
        """How long an upload may stand still before its recording is marked partial."""
        return 2 * self.lease_s
