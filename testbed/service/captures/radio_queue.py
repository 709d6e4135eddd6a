"""Turns on the one set of radios, first come, first served."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import Any

from testbed.protocol.agent_plan import CapturePlan
from testbed.radios.settings import RelayMode
from testbed.service.captures import planning
from testbed.service.errors import ConflictError
from testbed.service.ingest.inbox import Inbox
from testbed.service.nodes import Nodes
from testbed.service.storage._disk_check import DiskCheck
from testbed.service.storage.folder import DataFolder
from testbed.service.waiting import Signal, first_of

_MOST_UPLOADS = 4
"""Beyond this the link is slower than the radios, and more captures would only fill the spool."""
_DISK_CHECK_S = 1.0


class RadioQueue:
    """A turn comes when all who asked before are through, and the bench is ready."""

    def __init__(self, folder: DataFolder, disk: DiskCheck, nodes: Nodes, inbox: Inbox) -> None:
        self._folder, self._disk, self._nodes, self._inbox = folder, disk, nodes, inbox
        self._line: list[asyncio.Future[None]] = []
        self._holds = 0
        self._released = Signal()
        self._obstacle: str | None = None

    @property
    def waiting_for(self) -> str:
        """What keeps a queued capture waiting."""
        return self._obstacle or "waiting for the captures ahead of it"

    def missing(self, mode: RelayMode | None = None) -> str | None:
        absent = [role for role in self._nodes.needed(mode) if self._nodes.get(role) is None]
        plural = "s" if len(absent) > 1 else ""
        return f"waiting for the {', '.join(absent)} agent{plural} to connect" if absent else None

    def obstacle(self, needed_bytes: int = 0, mode: RelayMode | None = None) -> str | None:
        """Why a capture could not start now, were it first in the line."""
        backlog = "waiting for earlier uploads" if len(self._inbox) >= _MOST_UPLOADS else None
        return self._disk.problem(needed_bytes) or self.missing(mode) or backlog

    @contextmanager
    def hold(self) -> Iterator[None]:
        """Give no turn meanwhile."""
        self._holds += 1
        try:
            yield
        finally:
            self._holds -= 1
            self._released.fire()

    @contextmanager
    def borrow(self) -> Iterator[None]:
        """Have the radios at once, for a test of a hop."""
        if self._holds or (self._line and not self._obstacle):
            raise ConflictError("the radios are busy: wait for the captures to end, or stop them")
        with self.hold():
            yield

    @asynccontextmanager
    async def take(
        self,
        resolve: Callable[[], CapturePlan],
        give_up: asyncio.Future[Any],
        mode: RelayMode | None = None,
    ) -> AsyncIterator[CapturePlan | None]:
        """Wait for a turn, and give the plan for the agents of that moment; None on giving up."""
        place: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._line.append(place)
        try:
            plan = None
            if self._line[0] is not place:
                await first_of(place, give_up)
            while plan is None and not give_up.done():
                plan = await self._try(resolve, give_up, mode)
            yield plan
        finally:
            if self._line[0] is place:
                self._obstacle = None
                if len(self._line) > 1:
                    self._line[1].set_result(None)
            self._line.remove(place)

    async def _try(
        self,
        resolve: Callable[[], CapturePlan],
        give_up: asyncio.Future[Any],
        mode: RelayMode | None,
    ) -> CapturePlan | None:
        self._obstacle = self.missing(mode)
        if self._holds:
            self._obstacle = "the radios are being stopped or tested"
        if self._obstacle is None:
            plan = resolve()
            self._obstacle = self.obstacle(planning.bytes_of(plan), mode)
            if self._obstacle is None:
                self._folder.hold_reserve()
                return plan
        signals = self._nodes.changed, self._inbox.changed, self._released
        await first_of(give_up, *(signal.next() for signal in signals), timeout_s=_DISK_CHECK_S)
        return None
