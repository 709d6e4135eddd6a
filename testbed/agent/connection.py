"""An agent's standing with the service: registration, the lease, and dialling again."""

import asyncio
import logging
import secrets
from contextlib import suppress

from websockets.asyncio.client import ClientConnection
from websockets.exceptions import ConnectionClosed
from websockets.protocol import State

from testbed.agent.dial import Dialler, UnreachableError
from testbed.agent.job import LAPSED
from testbed.agent.station import Station
from testbed.agent.upload import Uploader
from testbed.errors import TestbedError
from testbed.protocol import agent as wire
from testbed.protocol.agent_chunk import Chunk, ProtocolError
from testbed.protocol.agent_plan import Node

log = logging.getLogger(__name__)

_FIRST_RETRY_S, _LAST_RETRY_S = 0.05, 1.0
_WELCOME_TIMEOUT_S = 30.0
_INSTANCE = secrets.token_hex(8)


async def register(
    dialler: Dialler, node: Node, *, enquiry: bool = False, spooled: tuple[str, ...] | None = None
) -> tuple[ClientConnection, wire.Welcome]:
    """Raises `UnreachableError`, or `TestbedError` if the service will not have this agent."""
    socket = await dialler.dial()
    try:
        async with asyncio.timeout(_WELCOME_TIMEOUT_S):
            await socket.send(
                wire.encode(
                    wire.Hello(instance=_INSTANCE, node=node, enquiry=enquiry, spooled=spooled)
                )
            )
            answer = wire.decode_from_service(await socket.recv())
    except (ConnectionClosed, TimeoutError, ProtocolError) as error:
        await socket.close()
        raise UnreachableError(f"it did not answer the registration: {error}") from None
    if isinstance(answer, wire.Welcome):
        return socket, answer
    await socket.close()
    if isinstance(answer, wire.Refused):
        raise _refusal(answer)
    raise UnreachableError(f"it answered the registration with {answer.type!r}")


def _refusal(message: wire.Refused) -> TestbedError:
    return TestbedError(f"the service refused this agent: {message.reason}")


class Connection:
    """Carries commands to the station and its replies back, and halts it when the service goes."""

    def __init__(self, dialler: Dialler, station: Station, uploader: Uploader | None) -> None:
        self._dialler = dialler
        self._station = station
        self._uploader = uploader
        self._loop = asyncio.get_running_loop()
        self._socket: ClientConnection | None = None
        self._outbox: asyncio.Queue[wire.FromAgent] = asyncio.Queue()
        self._unsent: wire.FromAgent | None = None
        self._beat = 0
        self._beats: dict[int, float] = {}
        self._lapse: asyncio.TimerHandle | None = None
        station.tell = self._tell

    async def run(self) -> None:
        """Stay registered until cancelled or refused."""
        wait_s = _FIRST_RETRY_S
        while True:
            spooled = self._uploader.spool.names() if self._uploader else None
            try:
                socket, welcome = await register(self._dialler, self._station.node, spooled=spooled)
            except UnreachableError as error:
                if wait_s == _FIRST_RETRY_S:
                    log.warning("waiting for the service at %s: %s", self._dialler.url, error)
                wait_s = min(2 * wait_s, _LAST_RETRY_S)
            else:
                log.info("registered with %s", self._dialler.url)
                wait_s = _FIRST_RETRY_S
                await self._serve(socket, welcome)
                log.warning("lost the service")
            await asyncio.sleep(wait_s)

    async def _serve(self, socket: ClientConnection, welcome: wire.Welcome) -> None:
        self._socket = socket
        self._renew(self._loop.time() + welcome.lease_s)
        helpers = [self._write(), self._keep_beating(welcome.heartbeat_s)]
        if self._uploader is not None:
            self._uploader.spool.checksum = "xxh128" if welcome.takes_xxh128 else "sha512"
            helpers.append(self._uploader.serve(self._send))
        tasks = [asyncio.create_task(helper) for helper in helpers]
        try:
            with suppress(ConnectionClosed):
                async for frame in socket:
                    if self._socket is None:
                        break  # the lease has lapsed, so what is still queued is stale
                    self._read(frame, welcome.lease_s)
        finally:
            self._socket = None
            self._station.disconnected()
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
            socket.transport.abort()

    def _read(self, frame: str | bytes, lease_s: float) -> None:
        try:
            message = wire.decode_from_service(frame)
        except ProtocolError as error:
            log.warning("ignored a frame from the service: %s", error)
            return
        match message:
            case wire.Refused():
                raise _refusal(message)
            case wire.Renew():
                if (sent_at := self._beats.pop(message.beat, None)) is not None:
                    self._renew(sent_at + lease_s)
            case wire.Ping():
                self._heartbeat()
            case wire.Ack() | wire.Stored() | wire.Declined():
                if self._uploader is not None:
                    # On a slow link, heartbeats queue behind chunks.
                    self._renew(self._loop.time() + lease_s)
                    self._uploader.handle(message)
            case wire.Welcome():
                pass
            case _:
                self._station.handle(message)

    def _renew(self, until: float) -> None:
        if self._lapse is not None:
            if until <= self._lapse.when():
                return
            self._lapse.cancel()
        self._station.leased_until = until
        self._lapse = self._loop.call_at(until, self._lapsed)

    def _lapsed(self) -> None:
        self._lapse = None
        self._beats.clear()
        self._station.abandon(LAPSED)
        if self._socket is not None:
            self._socket.transport.abort()
            self._socket = None

    async def _keep_beating(self, interval_s: float) -> None:
        while True:
            self._heartbeat()
            await asyncio.sleep(interval_s)

    def _heartbeat(self) -> None:
        self._beat += 1
        self._beats[self._beat] = self._loop.time()
        self._beats.pop(self._beat - 1000, None)
        uploader = self._uploader
        self._outbox.put_nowait(
            wire.Heartbeat(
                beat=self._beat,
                transmitting=self._station.transmitting,
                capture_id=self._station.capture_id,
                spooled_bytes=uploader.backlog_bytes if uploader else 0,
                free_bytes=uploader.spool.free_bytes if uploader else None,
            )
        )

    def _tell(self, message: wire.FromAgent) -> None:
        """Replies made while the service is away wait for it: each names its capture."""
        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(self._outbox.put_nowait, message)

    async def _write(self) -> None:
        while True:
            self._unsent = self._unsent or await self._outbox.get()
            if self._socket is None or self._socket.state is not State.OPEN:
                return
            await self._send(self._unsent)
            self._unsent = None

    async def _send(self, message: wire.FromAgent | Chunk) -> None:
        if self._socket is not None:
            with suppress(ConnectionClosed):  # the reader sees it too, and ends the session
                await self._socket.send(wire.encode(message))
