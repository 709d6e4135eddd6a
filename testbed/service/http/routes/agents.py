"""The websocket that agents dial."""

import asyncio
import contextlib
import logging

from fastapi import APIRouter, WebSocket, WebSocketDisconnect

from testbed.protocol import agent as wire
from testbed.protocol.agent_chunk import Chunk, DamagedChunkError, ProtocolError
from testbed.service import logs
from testbed.service.core import Service
from testbed.service.http.dependencies import ServiceDep
from testbed.service.ingest import provenance
from testbed.service.ingest.intake import Piece
from testbed.service.nodes import Agent, AgentError
from testbed.service.waiting import first_of

log = logging.getLogger(__name__)
router = APIRouter()

_GONE = (WebSocketDisconnect, RuntimeError, OSError, TimeoutError)


@router.websocket(wire.PATH)
async def connect_agent(socket: WebSocket, service: ServiceDep) -> None:
    with contextlib.suppress(*_GONE):
        await socket.accept()
        if (agent := await _register(socket, service)) is not None:
            await _converse(socket, service, agent)
        async with asyncio.timeout(service.config.heartbeat_s):
            await socket.close()


async def _frame(socket: WebSocket, timeout_s: float) -> str | bytes:
    async with asyncio.timeout(timeout_s):
        message = await socket.receive()
    if message["type"] == "websocket.disconnect":
        raise WebSocketDisconnect
    frame: str | bytes = message.get("bytes") or message.get("text") or ""
    return frame


async def _register(socket: WebSocket, service: Service) -> Agent | None:
    try:
        hello = wire.decode_from_agent(await _frame(socket, service.config.reply_s))
        if not isinstance(hello, wire.Hello):
            raise ProtocolError("the first message must be `hello`")
        agent = await service.nodes.admit(hello)
    except (ProtocolError, AgentError) as error:
        log.warning("refused an agent: %s", error)
        await socket.send_text(wire.Refused(reason=str(error)).model_dump_json())
        return None
    if agent is None:
        await socket.send_text(wire.Welcome().model_dump_json())
    return agent


async def _converse(socket: WebSocket, service: Service, agent: Agent) -> None:
    writing = asyncio.create_task(_write(socket, agent))
    reading = asyncio.create_task(_read(socket, service, agent))
    try:
        await first_of(agent.lost, reading)
    finally:
        agent.drop("its connection closed")
        writing.cancel()
        reading.cancel()
    if not service.captures.closing.done():
        log.warning("%s", agent.loss())
    if reading.done() and not reading.cancelled() and (error := reading.exception()):
        log.error("its messages could not be handled", exc_info=error)


async def _write(socket: WebSocket, agent: Agent) -> None:
    with contextlib.suppress(*_GONE):
        while True:
            await socket.send_text((await agent.outbox.get()).model_dump_json())
    agent.drop("its connection closed")


async def _read(socket: WebSocket, service: Service, agent: Agent) -> None:
    while True:
        try:
            frame = await _frame(socket, service.config.lease_s)
        except TimeoutError:
            return agent.drop(f"nothing was heard from it for {service.config.lease_s:g} s")
        except _GONE:
            return None
        # A write that has begun must finish, even if the agent is dropped meanwhile.
        if reply := await asyncio.shield(_answer(service, agent, frame)):
            agent.send(reply)


async def _answer(service: Service, agent: Agent, frame: str | bytes) -> wire.FromService | None:
    try:
        message = wire.decode_from_agent(frame)
    except ProtocolError as error:
        log.warning("from the %s: %s", agent.role, error)
        agent.hear()
        if isinstance(error, DamagedChunkError) and agent.role == "destination":
            return service.inbox.damaged(error)
        return None
    if about := getattr(message, "capture_id", None):
        logs.capture_id.set(provenance.split_wire_id(about)[0])
    agent.hear(None if isinstance(message, Chunk) else message)
    if isinstance(message, wire.Heartbeat):
        service.nodes.stop_strays(agent, message)
    if isinstance(message, Piece) and agent.role == "destination":
        return await service.inbox.take(message)
    return None
