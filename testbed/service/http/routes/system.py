"""The service as a whole."""

from fastapi import APIRouter, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.responses import PlainTextResponse

from testbed import __version__
from testbed.protocol.agent_plan import ROLES
from testbed.protocol.api import Health, Node, Status, Stopped
from testbed.service.http.dependencies import ServiceDep

router = APIRouter(tags=["system"])
scraped = APIRouter(tags=["system"])


@router.get(
    "/health",
    openapi_extra={"security": []},
    responses={503: {"model": Health, "description": "It is up, but cannot record."}},
)
async def health(service: ServiceDep, response: Response) -> Health:
    """Whether the service is up, and its disk can take a capture. It needs no token."""
    if problem := service.disk.problem():
        response.status_code = 503
    return Health(status="failing" if problem else "ok", version=__version__, problem=problem)


@router.get("/status")
async def status(service: ServiceDep) -> Status:
    """Readiness, the queue, free disk space, the bench's defaults and the limits."""
    return service.status()


@router.get("/nodes")
async def list_nodes(service: ServiceDep) -> list[Node]:
    """The agents that are connected."""
    return service.nodes.list()


@router.post("/stop")
async def stop_everything(service: ServiceDep) -> Stopped:
    """Silence every transmitter, cancel the running and queued captures, and pause campaigns."""
    return await service.stop_all()


@scraped.get("/metrics", response_class=PlainTextResponse)
async def metrics(service: ServiceDep) -> Response:
    """Prometheus metrics."""
    gauges, runs = service.metrics, service.captures.runs.values()
    running = [run for run in runs if not run.queued]
    gauges.queued.set(len(runs) - len(running))
    gauges.running.set(len(running))
    gauges.lag.set(sum(run.progress().lag_s for run in running))
    gauges.disk_free.set(service.folder.free_bytes())
    for role in ROLES:
        agent = service.nodes.get(role)
        gauges.connected.labels(role).set(agent is not None)
        gauges.transmitting.labels(role).set(agent is not None and agent.transmitting)
    return Response(generate_latest(gauges.registry), media_type=CONTENT_TYPE_LATEST)
