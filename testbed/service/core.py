"""One running service: its parts, how they start and how they stop."""

import asyncio
import contextlib
import logging
import shutil
from collections.abc import Awaitable, Callable

from testbed import __version__
from testbed.errors import TestbedError
from testbed.protocol import agent as wire
from testbed.protocol.api import CaptureRequest, Status, Stopped
from testbed.service.analyses.manager import Analyses
from testbed.service.captures._indexing import Reindexed, catch_up
from testbed.service.captures.lifecycle import Parts
from testbed.service.captures.manager import Captures
from testbed.service.captures.radio_queue import RadioQueue
from testbed.service.config import Config
from testbed.service.ingest.inbox import Inbox
from testbed.service.keys import Keys
from testbed.service.metrics import Metrics
from testbed.service.nodes import Nodes
from testbed.service.storage._disk_check import DiskCheck
from testbed.service.storage.database import Database
from testbed.service.storage.folder import DataFolder

log = logging.getLogger(__name__)

_STOP_REASON = "everything was stopped"


class Service:
    """It lives on one event loop, and is made on it. The data folder must be locked already."""

    def __init__(self, config: Config, folder: DataFolder, keys: Keys) -> None:
        self.config, self.folder, self.keys, self.limits = config, folder, keys, config.limits
        self.on_stop_all: list[Callable[[], Awaitable[None]]] = []
        """Whatever would launch more captures must desist here."""
        self.warnings: list[str] = []
        self.db = Database(folder)
        self.disk = DiskCheck(folder, self.db, config.limits.free_bytes)
        self.metrics = Metrics()
        self.nodes = Nodes(config)
        self.inbox = Inbox(config, folder, self.db, self.nodes, self.metrics, self.disk)
        self.radio_queue = RadioQueue(folder, self.disk, self.nodes, self.inbox)
        self.analyses = Analyses(config, folder, self.db, self.metrics)
        shared = self.db, self.nodes, self.inbox, self.radio_queue, self.analyses, self.metrics
        self.captures = Captures(Parts(config, folder, *shared, self.disk))

    async def start(self) -> None:
        # Uploads that were cut short were never acknowledged, so their senders still have them.
        shutil.rmtree(self.folder.incoming, ignore_errors=True)
        self.folder.hold_reserve()
        # Before anything runs, or a campaign would make again what the index has forgotten.
        await asyncio.to_thread(catch_up, self.folder, self.db, indexed := Reindexed())
        self._warn(indexed)
        await self.captures.recover()
        await self.analyses.recover()

    def _warn(self, indexed: Reindexed) -> None:
        if indexed.added:
            log.warning("added %d captures that the index lacked", len(indexed.added))
        if indexed.skipped:
            name, reason = next(iter(indexed.skipped.items()))
            self.warnings.append(
                f"{len(indexed.skipped)} folders of captures cannot be indexed, and `testbed "
                f"reindex` lists them. The first is {name}: {reason}"
            )
        if self.db.network:
            self.warnings.append(
                f"the data folder is on a network file system ({self.db.network}), so the database "
                "uses a slower journal that is safe there. Use the folder from one machine only"
            )
        for warning in self.warnings:
            log.warning("%s", warning)

    async def halt(self) -> None:
        """Stop all work, and silence the radios. What was unfinished runs at the next start."""
        await self.captures.close()
        agents = self.nodes.connected().values()
        for agent in agents:
            agent.send(wire.StopAll())
        await self.inbox.close()
        await self.analyses.close()
        await self.disk.close()

    async def close(self) -> None:
        await self.halt()
        await asyncio.to_thread(self.db.close)

    async def stop_all(self) -> Stopped:
        """Silence every transmitter, and cancel whatever would key one again."""
        log.warning("stopping everything")
        with self.radio_queue.hold():
            runs = {run.id: run for run in self.captures.runs.values() if run.needs_radios}
            for run in runs.values():
                run.cancel(_STOP_REASON)
            absent = [role for role in self.nodes.on_the_bench() if self.nodes.get(role) is None]
            silence = asyncio.ensure_future(self.nodes.silence())
            hooks = (hook() for hook in self.on_stop_all)
            for outcome in await asyncio.gather(*hooks, return_exceptions=True):
                if isinstance(outcome, Exception):
                    log.error("while stopping everything: %s", outcome)
            runs |= {run.id: run for run in self.captures.runs.values() if run.needs_radios}
            await self.captures.cancel_all(list(runs.values()), _STOP_REASON)
            silent = await silence
        roles = self.nodes.on_the_bench()
        return Stopped(
            cancelled=list(runs),
            silent=[role for role in roles if role in silent],
            unconfirmed=[role for role in roles if role not in silent],
            absent=[role for role in absent if role in roles and role not in silent],
        )

    def status(self) -> Status:
        defaults = None
        with contextlib.suppress(TestbedError):
            defaults = self.captures.check(CaptureRequest()).settings
        obstacle = self.analyses.warmup.failure or self.radio_queue.obstacle()
        runs = self.captures.runs.values()
        return Status(
            version=__version__,
            ready=obstacle is None,
            waiting_for=obstacle,
            receiver=self.analyses.warmup.state,
            receivers=self.analyses.receivers.names,
            receiver_hashes=self.analyses.receivers.named_hashes,
            queued=sum(run.queued for run in runs),
            running=[run.id for run in runs if not run.queued],
            data_folder=str(self.folder.root),
            disk_free_bytes=self.folder.free_bytes(),
            defaults=defaults,
            limits=self.limits,
            warnings=self.warnings,
            roles=list(self.nodes.on_the_bench()),
        )
