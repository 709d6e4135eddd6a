"""Moving the spool to the service, across lost connections and restarts."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress

from testbed.agent.spool import Spool, Spooled
from testbed.protocol.agent import Ack, Annotations, Declined, FromAgent, Offer, Stored
from testbed.protocol.agent_chunk import CHUNK_BYTES, Chunk

log = logging.getLogger(__name__)

Send = Callable[[FromAgent | Chunk], Awaitable[None]]

_WINDOW_BYTES = 8 * CHUNK_BYTES
_ANNOTATIONS_AT_ONCE = 500
_PATIENCE_S = 5.0


class _Transfer:
    """One recording's upload. The service says where to carry on from, so no offset is saved."""

    def __init__(self, recording: Spooled) -> None:
        self.recording = recording
        self.wake = asyncio.Event()
        self.acknowledged = 0
        self._sent: int | None = None  # None until the service answers an offer
        self._annotations_sent = 0
        self._truth_sent: object = None
        self._finish_sent = False
        self._heard_at = 0.0

    def acknowledge(self, ack: Ack) -> None:
        self._heard_at = time.monotonic()
        self.acknowledged = ack.offset if ack.resend else max(ack.offset, self.acknowledged)
        if ack.resend:
            self._sent, self._annotations_sent, self._finish_sent = ack.offset, 0, False
            self._truth_sent = None
        self.wake.set()

    async def run(self, send: Send) -> None:
        await self._offer(send)
        while True:
            self.wake.clear()
            if self._sent is not None and not self._finish_sent and self._sent <= self.acknowledged:
                self._heard_at = time.monotonic()  # nothing is owed to us
            elif time.monotonic() - self._heard_at > _PATIENCE_S:
                await self._offer(send)
            message = self._next()
            if message is not None:
                await send(message)
                await asyncio.sleep(0)  # a fast socket never yields by itself
                continue
            with suppress(TimeoutError):
                async with asyncio.timeout(_PATIENCE_S):
                    await self.wake.wait()

    async def _offer(self, send: Send) -> None:
        self._sent, self._heard_at = None, time.monotonic()
        await send(Offer(capture_id=self.recording.capture_id))

    def _next(self) -> FromAgent | Chunk | None:
        recording = self.recording
        # In this order: a finished size is final, and annotations precede their samples.
        finished, size = recording.finished, recording.size_bytes
        if self._sent is None:
            return None
        first, truth = self._annotations_sent, recording.truth
        annotations = tuple(recording.annotations[first : first + _ANNOTATIONS_AT_ONCE])
        news = None if truth is self._truth_sent else truth
        if annotations or news:
            self._annotations_sent, self._truth_sent = first + len(annotations), truth
            return Annotations(
                capture_id=recording.capture_id, first=first, marks=annotations, truth=news
            )
        if self._sent < size:
            if self._sent - self.acknowledged >= _WINDOW_BYTES:
                return None
            chunk = Chunk(recording.capture_id, self._sent, recording.read(self._sent, size))
            self._sent += len(chunk.data)
            return chunk
        if finished is None or self._finish_sent:
            return None
        self._finish_sent = True
        return finished


class Uploader:
    """It lives on the event loop. Only `add` may be called from another thread."""

    def __init__(self, spool: Spool) -> None:
        self.spool = spool
        self._loop = asyncio.get_running_loop()
        self._transfers: dict[str, _Transfer] = {}
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._send: Send | None = None

    @property
    def backlog_bytes(self) -> int:
        return sum(
            max(transfer.recording.size_bytes - transfer.acknowledged, 0)
            for transfer in self._transfers.values()
        )

    def add(self, recording: Spooled) -> None:
        transfer = _Transfer(recording)

        def changed() -> None:
            with suppress(RuntimeError):  # the loop has closed: the next process uploads it
                self._loop.call_soon_threadsafe(transfer.wake.set)

        recording.changed = changed
        self._loop.call_soon_threadsafe(self._begin, transfer)

    async def serve(self, send: Send) -> None:
        """Upload over one connection, until cancelled."""
        self._send = send
        try:
            for transfer in list(self._transfers.values()):
                self._begin(transfer)
            await asyncio.to_thread(self._add_left_over)
            await asyncio.Future()
        finally:
            self._send = None
            while self._tasks:
                self._tasks.popitem()[1].cancel()

    def handle(self, message: Ack | Stored | Declined) -> None:
        transfer = self._transfers.get(message.capture_id)
        if transfer is None:
            return
        recording = transfer.recording
        if isinstance(message, Ack):
            transfer.acknowledge(message)
            return
        self._drop(message.capture_id)
        if isinstance(message, Stored) and recording.finished is not None:
            self.spool.remove(recording)
            log.info("capture %s: stored, %d bytes", message.capture_id, recording.size_bytes)
        else:
            reason = message.reason if isinstance(message, Declined) else "closed early"
            log.warning(
                "capture %s: the service did not take it all (%s), so it is kept in %s",
                *(message.capture_id, reason, recording.folder),
            )

    def _add_left_over(self) -> None:
        for recording in self.spool.left_over():
            log.info("capture %s: found in the spool", recording.capture_id)
            self.add(recording)

    def _begin(self, transfer: _Transfer) -> None:
        capture_id = transfer.recording.capture_id
        self._transfers[capture_id] = transfer
        if self._send is not None:
            self._tasks[capture_id] = asyncio.create_task(self._run(transfer, self._send))

    async def _run(self, transfer: _Transfer, send: Send) -> None:
        try:
            await transfer.run(send)
        except OSError as error:
            capture_id = transfer.recording.capture_id
            log.error("capture %s: cannot read its spool: %s", capture_id, error)
            self._drop(capture_id)

    def _drop(self, capture_id: str) -> None:
        del self._transfers[capture_id]
        if task := self._tasks.pop(capture_id, None):
            task.cancel()
