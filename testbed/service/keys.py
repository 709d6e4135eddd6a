"""Who may use the service."""

import re
import secrets
import time

from testbed.errors import InputError


class Keys:
    """The user's token, the agents' token, and tickets for single downloads."""

    TICKET_S = 60.0

    def __init__(self, token: str, agent_token: str) -> None:
        for name, value in (("TESTBED_TOKEN", token), ("TESTBED_AGENT_TOKEN", agent_token)):
            if not re.fullmatch(r"[!-~]+", value):
                raise InputError(f"{name} must be printable ASCII, with no spaces")
        if token == agent_token:
            raise InputError(
                "TESTBED_AGENT_TOKEN equals TESTBED_TOKEN, so an agent could launch captures: "
                "make them differ, or leave TESTBED_AGENT_TOKEN unset"
            )
        self.token = token
        self.agent_token = agent_token
        self._tickets: dict[str, tuple[str, float]] = {}

    def issue(self, path: str) -> str:
        """A ticket that opens `path` once, within a minute."""
        moment = time.monotonic()
        self._tickets = {key: kept for key, kept in self._tickets.items() if kept[1] > moment}
        ticket = secrets.token_hex(24)
        self._tickets[ticket] = path, moment + self.TICKET_S
        return ticket

    def redeem(self, ticket: str, path: str) -> bool:
        issued_for, expiry = self._tickets.pop(ticket, (None, 0.0))
        return issued_for == path and time.monotonic() < expiry
