"""The connected agents: who holds each role, and commands that wait for their replies."""

import asyncio
import logging
import time
from collections.abc import Callable
from typing import TypeVar

from testbed.errors import TestbedError
from testbed.protocol import agent as wire
from testbed.protocol import api
from testbed.protocol.agent_plan import ROLES, Node, Role
from testbed.radios.bench import roles_in
from testbed.radios.settings import RelayMode
from testbed.service.config import Config
from testbed.service.storage.queries import now
from testbed.service.waiting import Signal, first_of

log = logging.getLogger(__name__)
Reply = TypeVar("Reply", bound=wire.FromAgent)
News = wire.Recorded | wire.Failed
"""What an agent says unasked."""


class AgentError(TestbedError):
    """An agent failed a command, or was lost."""


class AgentLostError(AgentError):
    """An agent's connection ended, or it stopped answering."""


class Agent:
    """One connection of one agent."""

    def __init__(self, hello: wire.Hello, on_news: Callable[[Role, News], None]) -> None:
        self.node = hello.node
        self.role = hello.node.role
        self.instance, self.spooled = hello.instance, hello.spooled
        self.outbox: asyncio.Queue[wire.FromService] = asyncio.Queue()
        self.lost: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        self.heard = Signal()
        self.capture_id: str | None = None
        self.transmitting = False
        self.last_error: str | None = None
        self._on_news = on_news
        self._connected_at = now()
        self._last_heard = time.monotonic()
        self._waiting: dict[tuple[str | None, type], asyncio.Future[wire.FromAgent]] = {}

    def send(self, message: wire.FromService) -> None:
        """Queue a message. This never waits, so a frozen agent holds nobody up."""
        self.outbox.put_nowait(message)

    async def ask(self, command: wire.FromService, reply: type[Reply], timeout_s: float) -> Reply:
        """Send a command and wait for its reply, which must carry the same capture's id."""
        key = getattr(command, "capture_id", None), reply
        answer = self._waiting.setdefault(key, asyncio.get_running_loop().create_future())
        self.send(command)
        try:
            await first_of(answer, self.lost, timeout_s=timeout_s)
        finally:
            if self._waiting.get(key) is answer:
                del self._waiting[key]
        if not answer.done():
            self.drop(f"it did not answer `{command.type}` within {timeout_s:.0f} s")
            raise self.loss()
        message = answer.result()
        if isinstance(message, reply):
            return message
        raise AgentError(f"the {self.role} failed: {getattr(message, 'error', '')}")

    def hear(self, message: wire.FromAgent | None = None) -> None:
        """Note a sign of life, and hand a reply to whoever waits for it."""
        self._last_heard = time.monotonic()
        self.heard.fire()
        if message is None:
            return
        about = getattr(message, "capture_id", None)
        for (asked, reply), answer in self._waiting.items():
            if asked == about and isinstance(message, (reply, wire.Failed)) and not answer.done():
                answer.set_result(message)
        match message:
            case wire.Heartbeat():
                self.transmitting = message.transmitting
                self.send(wire.Renew(beat=message.beat))
            case wire.Prepared():
                self.last_error = None
            case wire.Started():
                self.transmitting = self.role != "destination" and message.action != "pause"
            case wire.JobStopped() | wire.Silenced(error=None):
                self.transmitting = False
            case wire.Failed() | wire.Silenced():
                self.last_error = message.error
        if isinstance(message, wire.Recorded | wire.Failed):
            self._on_news(self.role, message)

    def drop(self, reason: str) -> None:
        """End the connection. An agent that notices goes silent, and dials again."""
        if not self.lost.done():
            self.lost.set_result(reason)

    def loss(self) -> AgentLostError:
        return AgentLostError(f"the {self.role} agent was lost: {self.lost.result()}")

    def describe(self) -> api.Node:
        node = self.node
        return api.Node(
            role=self.role,
            name=node.name,
            radio=node.radio,
            simulated=node.simulated,
            state="busy" if self.capture_id else "idle",
            transmitting=self.transmitting,
            capture_id=self.capture_id,
            connected_at=self._connected_at,
            silent_for_s=round(time.monotonic() - self._last_heard, 3),
            version=node.software,
            limits=node.limits.model_dump(mode="json") | node.safety.model_dump(mode="json"),
            last_error=self.last_error,
            libraries=node.libraries,
        )


class Nodes:
    """At most one agent in each role."""

    def __init__(self, config: Config) -> None:
        self.known: dict[Role, Node] = {}
        """The latest registration in each role, kept while its agent is away."""
        self.changed = Signal()
        self.listener: Callable[[Role, News], None] | None = None
        self.current: str | None = None
        """What the radios should be doing: an attempt's or a probe's name."""
        self._config = config
        self._agents: dict[Role, Agent] = {}
        self._admitting = {role: asyncio.Lock() for role in ROLES}

    def get(self, role: Role) -> Agent | None:
        agent = self._agents.get(role)
        return agent if agent and not agent.lost.done() else None

    def connected(self) -> dict[Role, Agent]:
        return {role: agent for role in ROLES if (agent := self.get(role))}

    def needed(self, mode: RelayMode | None = None) -> tuple[Role, ...]:
        """The roles of a capture in `mode`, or else in the mode of the agents' bench."""
        defaults = (self.known[role].defaults.relay_mode for role in ROLES if role in self.known)
        return roles_in(mode or next(defaults, "store"))

    def on_the_bench(self) -> tuple[Role, ...]:
        """Every role but that of a relay which is not needed, and has never connected."""
        return ROLES if "relay" in self.known else self.needed()

    def list(self) -> list[api.Node]:
        return [agent.describe() for agent in self.connected().values()]

    async def admit(self, hello: wire.Hello) -> Agent | None:
        """Register an agent, or None for a mere enquiry. Raises `AgentError` to refuse it."""
        role = hello.node.role
        if hello.version != wire.VERSION:
            raise AgentError(
                f"this agent speaks protocol version {hello.version}, but the service speaks "
                f"{wire.VERSION}: install the same testbed version on both"
            )
        async with self._admitting[role]:
            if holder := self.get(role):
                if holder.instance != hello.instance and await self._is_alive(holder):
                    raise AgentError(
                        f"a live agent, {holder.node.name!r}, is already the {role}: "
                        "stop it first, or give this one another role"
                    )
                holder.drop("a new connection replaced it")
            if hello.enquiry:
                return None
            agent = self._agents[role] = Agent(hello, self._tell)
        self.known[role] = hello.node
        lease_s, heartbeat_s = self._config.lease_s, self._config.heartbeat_s
        agent.send(wire.Welcome(lease_s=lease_s, heartbeat_s=heartbeat_s, takes_xxh128=True))
        log.info("the %s agent %r joined, with %s", role, hello.node.name, hello.node.radio)
        agent.lost.add_done_callback(lambda _: self.changed.fire())
        self.changed.fire()
        return agent

    def stop_strays(self, agent: Agent, heartbeat: wire.Heartbeat) -> None:
        """An agent that was away when its capture ended has missed its `Stop`."""
        if heartbeat.capture_id is not None and heartbeat.capture_id != self.current:
            reason = "the service is no longer running this capture"
            agent.send(wire.Stop(capture_id=heartbeat.capture_id, reason=reason))

    async def silence(self) -> set[Role]:
        """Tell every agent to go silent. Returns those that confirm it."""

        async def one(agent: Agent) -> bool:
            try:
                reply = await agent.ask(wire.StopAll(), wire.Silenced, self._config.lease_s)
            except AgentError:
                return False
            return reply.error is None

        agents = self.connected()
        confirmed = await asyncio.gather(*map(one, agents.values()))
        return {role for role, silent in zip(agents, confirmed, strict=True) if silent}

    async def _is_alive(self, agent: Agent) -> bool:
        # Two answers, since the first might be a dead agent's last words, still on their way.
        for _ in range(2):
            answer = agent.heard.next()
            agent.send(wire.Ping())
            await first_of(answer, agent.lost, timeout_s=self._config.lease_s / 3)
            if agent.lost.done() or not answer.done():
                return False
        return True

    def _tell(self, role: Role, news: News) -> None:
        if self.listener is not None:
            self.listener(role, news)
