"""Tests of one hop, for `testbed doctor` and `testbed calibrate`."""

import asyncio
import secrets

from fastapi import APIRouter

from testbed.protocol import agent as wire
from testbed.protocol.agent_plan import Role
from testbed.protocol.api import Probe, ProbeRequest
from testbed.service.core import Service
from testbed.service.errors import ConflictError
from testbed.service.http.dependencies import ServiceDep
from testbed.service.nodes import Agent, AgentLostError

router = APIRouter(tags=["system"])


def _agent(service: Service, role: Role) -> Agent:
    if (agent := service.nodes.get(role)) is None:
        raise ConflictError(f"the {role} agent is not connected")
    return agent


@router.post("/probes")
async def probe_hop(service: ServiceDep, request: ProbeRequest) -> Probe:
    """Listen on one radio while another sends tones, within its own file's limits."""
    name, patience_s = f"probe-{secrets.token_hex(4)}", service.config.reply_s
    listen, emit, emitted = request.listen, request.emit, None
    agents = [_agent(service, part.role) for part in (listen, emit) if part is not None]
    with service.radio_queue.borrow():
        service.nodes.current = name
        try:
            if emit is not None:
                tones = wire.Emit(capture_id=name, settings=emit.settings, tones=emit.tones)
                emitted = (await agents[1].ask(tones, wire.Prepared, patience_s)).settings
            ask = wire.Listen(capture_id=name, settings=listen.settings, samples=listen.samples)
            heard = await agents[0].ask(ask, wire.Heard, patience_s)
        except AgentLostError as error:
            raise ConflictError(str(error)) from None
        finally:
            stops = (a.ask(wire.Stop(capture_id=name), wire.JobStopped, patience_s) for a in agents)
            replies = await asyncio.gather(*stops, return_exceptions=True)
            service.nodes.current = None
    for reply in replies[1:]:
        if doubt := reply if isinstance(reply, BaseException) else reply.report.interrupted:
            raise ConflictError(f"the tones may have stopped early: {doubt}")
    return Probe(emitted=emitted, heard=heard.settings, samples=heard.samples)
