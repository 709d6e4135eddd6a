"""One attempt at a capture on the radios, from `Prepare` to `Stopped`."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Mapping
from typing import Any

from testbed.protocol import agent as wire
from testbed.protocol.agent_plan import CapturePlan, Node, Role
from testbed.radios.settings import Settings
from testbed.service.captures import planning
from testbed.service.config import Config
from testbed.service.errors import LowDiskError
from testbed.service.ingest import provenance
from testbed.service.ingest.intake import Intake
from testbed.service.nodes import Agent, AgentError, News, Nodes
from testbed.service.storage import queries
from testbed.service.waiting import first_of, settle

log = logging.getLogger(__name__)

OpenIntake = Callable[[Mapping[Role, tuple[Node, Settings]]], Awaitable[Intake]]


class Attempt:
    """However it ends, every agent that can be reached is told to stop."""

    def __init__(self, name: str, plan: CapturePlan, nodes: Nodes, config: Config) -> None:
        self.intake: Intake | None = None
        self.recording = False
        """Whether the destination has begun to record packets."""
        self.fault: str | None = None
        self.agent_lost = False
        self.reports: dict[Role, wire.AgentReport] = {}
        self._name, self._plan, self._nodes, self._config = name, plan, nodes, config
        self._agents = {r: agent for r, agent in nodes.connected().items() if r in plan.roles}
        self._transmitters = [a for a in self._agents.values() if a.role != "destination"]
        self._ending = False
        self._opening: asyncio.Future[Intake] | None = None
        self._over: asyncio.Future[str | None] = asyncio.get_running_loop().create_future()

    def end(self, fault: str | None = None) -> None:
        """End it now: whole, or spoilt by `fault`."""
        settle(self._over, fault)

    def end_when_begun(self) -> None:
        """End it whole, but not before the destination has recorded something."""
        self._ending = True
        if self.recording:
            self.end()

    async def unused_intake(self) -> Intake | None:
        """The recording that was made ready, if the destination's turn never came."""
        if self.intake is not None or self._opening is None:
            return None
        (opened,) = await asyncio.gather(self._opening, return_exceptions=True)
        return opened if isinstance(opened, Intake) else None

    async def run(self, open_intake: OpenIntake, on_recording: Callable[[Intake], None]) -> None:
        self._nodes.listener, self._nodes.current = self._hear, self._name
        for agent in self._agents.values():
            agent.capture_id = provenance.split_wire_id(self._name)[0]
        try:
            await self._start(open_intake, on_recording)
            if self.intake is not None and self.recording:
                await self._watch(self.intake)
        except AgentError as error:
            self.end(str(error))
        except Exception as error:
            known = isinstance(error, OSError | LowDiskError)
            log.error("the capture broke: %s", error, exc_info=not known)
            self.end(f"the service cannot record: {getattr(error, 'strerror', None) or error}")
        finally:
            self._nodes.listener = None
        self.agent_lost = any(agent.lost.done() for agent in self._agents.values())
        self.fault = self._over.result()
        await self._stop()
        self._nodes.current = None

    async def _start(self, open_intake: OpenIntake, on_recording: Callable[[Intake], None]) -> None:
        prepare = wire.Prepare(capture_id=self._name, plan=self._plan)
        asks = (a.ask(prepare, wire.Prepared, self._config.reply_s) for a in self._agents.values())
        prepared = await self._unless_spoilt(asyncio.gather(*asks, return_exceptions=True))
        radios: dict[Role, tuple[Node, Settings]] = {}
        for (role, agent), reply in zip(self._agents.items(), prepared, strict=True):
            if isinstance(reply, BaseException):
                raise reply
            radios[role] = agent.node, reply.settings
        # To store, the relay listens for as long as the capture lasts.
        patience_s = self._config.reply_s
        if self._plan.relay_mode == "store":
            patience_s += 3 * (planning.samples_of(self._plan) or 0) / self._plan.sample_rate_hz
        steps = self._plan.steps
        first = [role for role, _ in steps].index("destination")
        for number, (role, action) in enumerate(steps):
            if number == first - 1:  # the disk works while the relay starts
                self._opening = asyncio.ensure_future(open_intake(radios))
            elif number == first and self._opening is not None:
                self.intake, began = await self._opening, queries.now()
            if self._over.done() and (fault := self._over.result()):
                raise AgentError(fault)
            if lost := [agent for agent in self._agents.values() if agent.lost.done()]:
                raise lost[0].loss()
            start = wire.Start(capture_id=self._name, action=action)
            asked = self._agents[role].ask(start, wire.Started, patience_s)
            started = await self._unless_spoilt(asyncio.ensure_future(asked))
            self.reports[role] = started.report
            if action == "record" and self.intake is not None:
                known = provenance.reported(self.intake.metadata, self.reports)
                on_recording(self.intake)
                await self.intake.describe(**known, truth=started.truth, started_at=began)
                self.recording = True

    async def _unless_spoilt(self, answer: asyncio.Future[Any]) -> Any:
        try:
            await first_of(answer, self._over)
            if self._over.done() and (fault := self._over.result()):
                raise AgentError(fault)
            return await answer
        finally:
            answer.cancel()
            # Any error is then seen, so that asyncio does not report it.
            answer.add_done_callback(lambda done: done.cancelled() or done.exception())

    async def _watch(self, intake: Intake) -> None:
        """Wait for the end of the window, and for whatever might spoil it."""
        away_since: float | None = None
        while not self._over.done():
            now = time.monotonic()
            destination = self._nodes.get("destination")
            away_since = None if destination else away_since or now
            deadline = intake.progressed_at + self._config.reply_s
            if intake.over.done():
                self.end(intake.finished.partial if intake.finished else intake.over.result())
            elif self._ending or intake.length >= self._config.limits.capture_samples:
                self.end()
            elif lost := [agent for agent in self._transmitters if agent.lost.done()]:
                self.end(str(lost[0].loss()))
            elif destination and destination.instance != self._agents["destination"].instance:
                self.end("the destination agent was restarted")
            elif now >= deadline:
                self.end(f"the destination sent nothing for {self._config.reply_s:.0f} s")
            elif away_since is not None:
                # It records on to the end of its lease, so the transmitters stay on as long.
                deadline = away_since + self._config.lease_s
                if now >= deadline:
                    self.end()
            changed = self._nodes.changed.next()
            await first_of(
                self._over, intake.over, changed, intake.progressed.next(), timeout_s=deadline - now
            )

    def _hear(self, role: Role, news: News) -> None:
        if news.capture_id != self._name:
            return
        if isinstance(news, wire.Failed):
            self.end(f"the {role} failed: {news.error}")
        elif role == "destination":
            self.end()

    async def _stop(self) -> None:
        """The destination goes first if all is well, so that its last samples still hold signal."""
        destination = self._nodes.get("destination")
        first = asyncio.ensure_future(self._stop_one(destination))
        if self.fault is None and self._plan.packets is None:
            await first_of(first)
        doubts = await asyncio.gather(*map(self._stop_one, self._transmitters))
        await first
        self.fault = self.fault or next((doubt for doubt in doubts if doubt), None)
        for agent in self._agents.values():
            agent.capture_id = None

    async def _stop_one(self, agent: Agent | None) -> str | None:
        """Stop an agent. Returns the reason to doubt that it played its part to the end."""
        if agent is None:
            return None
        stop = wire.Stop(capture_id=self._name, reason=self.fault and self.fault[:1000])
        try:
            report = (await agent.ask(stop, wire.JobStopped, self._config.resume_s)).report
        except AgentError as error:
            return str(error)
        if agent.role != "destination":
            self.reports[agent.role] = report
        return report.interrupted and f"the {agent.role} fell silent early: {report.interrupted}"
