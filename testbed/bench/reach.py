"""Finds the way to a bench's radios: through the agents that hold them, or by opening them."""

import contextlib
import os
from pathlib import Path
from typing import Self

from testbed.bench.probes import AgentProber, DirectProber, Prober
from testbed.client import Client, ServiceError
from testbed.emulation.air.server import air_table, serve_air
from testbed.emulation.opening import open_radio
from testbed.errors import TestbedError
from testbed.protocol.api import Adoption, Node
from testbed.radios import Bench, Calibration, Radio, Role
from testbed.radios._duplex import split


def service_client(
    bench: Bench, url: str | None = None, token: str | None = None, ca_file: Path | None = None
) -> Client:
    """A client of the bench's service, unless `url` or TESTBED_URL names another."""
    url = url or os.environ.get("TESTBED_URL") or bench.service
    return Client(url, token, ca_file or bench.ca_file, patience_s=0)


class Reach:
    """Opening a radio silences and retunes it, so one that an agent holds is never opened."""

    def __init__(self, bench: Bench, client: Client) -> None:
        self.bench = bench
        self.client = client
        self.service_error: ServiceError | None = None
        self.nodes: list[Node] = []
        try:
            self.nodes = client.nodes()
        except ServiceError as error:
            self.service_error = error
        self.agents: dict[Role, Node] = {
            node.role: node
            for node in self.nodes
            if node.role in bench.nodes and node.simulated == bench.node(node.role).simulated
        }
        """The agents that hold this bench's radios."""
        if self._simulated and any(role not in self.agents for role in bench.roles):
            self.agents = {}  # radios on two airs could not hear each other
        self._radios: dict[Role, Radio] = {}
        self._air: str | None = None
        self._cleanup = contextlib.ExitStack()

    @property
    def _simulated(self) -> bool:
        return all(node.simulated for node in self.bench.nodes.values())

    def open(self, role: Role) -> Radio:
        """A radio that no agent holds. It is closed with this object."""
        if role not in self._radios:
            simulated, refusal = self.bench.node(role).simulated, self.service_error
            if not simulated and refusal is not None and refusal.status in (401, 403):
                raise TestbedError(
                    "a service is running, and without its token there is no telling whether an "
                    "agent is using this radio: set TESTBED_TOKEN, or stop the service"
                )
            if simulated and self._air is None:
                self._air = self._cleanup.enter_context(serve_air(air_table(self.bench)))
            bench = self.bench
            radio = open_radio(bench, "source" if bench.one_radio else role, self._air)
            self._cleanup.callback(radio.close)
            if bench.one_radio:
                chains = split(radio, bench.settings("source").ppm)
                self._radios.update(zip(bench.roles, chains, strict=True))
            else:
                self._radios[role] = radio
        return self._radios[role]

    def prober(self, *roles: Role, nearest_gain: bool = False) -> Prober:
        """A way to all of these radios at once. See `DirectProber` for `nearest_gain`."""
        if len({self.bench.node(role).simulated for role in roles}) > 1:
            raise TestbedError(
                "a simulated radio and a physical one cannot hear each other: "
                "make the bench all one or all the other"
            )
        held = [role for role in roles if role in self.agents]
        if len(held) == len(roles):
            return AgentProber(self.client, nearest_gain)
        if held:
            free = next(role for role in roles if role not in held)
            raise TestbedError(
                f"an agent holds the {held[0]}'s radio, but none holds the {free}'s: "
                "start all the agents, or stop them all"
            )
        return DirectProber({role: self.open(role) for role in roles}, nearest_gain)

    def hand_over(self, calibration: Calibration) -> Adoption:
        """Have the agents, if any hold the radios, use a calibration from now on."""
        if not self.agents:
            return Adoption(adopted=[], warnings=[])
        try:
            body = calibration.model_dump(mode="json")
            answer = self.client.request("PUT", "/calibration", json=body)
        except ServiceError as error:
            warning = f"the agents keep their old calibration until they are restarted: {error}"
            return Adoption(adopted=[], warnings=[warning])
        return Adoption.model_validate(answer.json())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()
