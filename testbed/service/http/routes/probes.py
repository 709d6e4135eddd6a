"""Tests of one hop and new calibrations, for `testbed doctor` and `testbed calibrate`."""

import asyncio
import secrets
from typing import Any

from fastapi import APIRouter

from testbed.protocol import agent as wire
from testbed.protocol.agent_plan import Role
from testbed.protocol.api import Adoption, Probe, ProbeRequest
from testbed.radios.calibration import Calibration
from testbed.service.core import Service
from testbed.service.errors import ConflictError
from testbed.service.http.dependencies import ServiceDep
from testbed.service.nodes import Agent, AgentError, AgentLostError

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
    common: dict[str, Any] = {"capture_id": name, "nearest_gain": request.nearest_gain}
    agents = [_agent(service, part.role) for part in (listen, emit) if part is not None]
    with service.radio_queue.borrow():
        service.nodes.current = name
        try:
            if emit is not None:
                tones = wire.Emit(**common, **emit.model_dump(exclude={"role"}))
                emitted = (await agents[1].ask(tones, wire.Prepared, patience_s)).settings
            ask = wire.Listen(**common, **listen.model_dump(exclude={"role"}))
            heard = await agents[0].ask(ask, wire.Heard, patience_s + listen.sustain_s)
        except AgentLostError as error:
            raise ConflictError(str(error)) from None
        finally:
            stops = (a.ask(wire.Stop(capture_id=name), wire.JobStopped, patience_s) for a in agents)
            replies = await asyncio.gather(*stops, return_exceptions=True)
            service.nodes.current = None
    throughput, underflows = heard.throughput, 0
    for reply in replies[1:]:
        if isinstance(reply, BaseException):
            raise ConflictError(f"the tones may have stopped early: {reply}")
        if reply.report.interrupted:
            raise ConflictError(f"the tones may have stopped early: {reply.report.interrupted}")
        underflows = sum(i.count for i in reply.report.incidents if i.kind == "underflow")
        if throughput is not None:
            throughput = throughput.model_copy(update={"underflows": underflows})
    return Probe(
        emitted=emitted,
        heard=heard.settings,
        samples=heard.samples,
        throughput=throughput,
        underflows=underflows,
    )


@router.put("/calibration")
async def adopt_calibration(service: ServiceDep, calibration: Calibration) -> Adoption:
    """Give the connected agents a calibration. Each keeps to its own file's values and limits."""
    command = wire.Calibrate(
        capture_id=f"calibration-{secrets.token_hex(4)}", calibration=calibration
    )
    adoption = Adoption(adopted=[], warnings=[])
    with service.radio_queue.borrow():
        for role, agent in service.nodes.connected().items():
            if not agent.node.takes_calibration:
                adoption.warnings.append(
                    f"the {role} agent reads a calibration only when it starts: copy the file to "
                    "its host, and restart it"
                )
                continue
            try:
                reply = await agent.ask(command, wire.Calibrated, service.config.reply_s)
            except AgentError as error:
                adoption.warnings.append(f"the {role} keeps its old calibration: {error}")
                continue
            agent.node = agent.node.model_copy(update={"defaults": reply.defaults})
            service.nodes.known[role] = agent.node
            adoption.adopted.append(role)
            if reply.unsaved:
                adoption.warnings.append(
                    f"the {role} agent will forget this calibration when it stops: {reply.unsaved}"
                )
    return adoption
