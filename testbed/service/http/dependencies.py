"""What routes share: the service, and common parameters."""

from typing import Annotated

from fastapi import Depends, Header, Path, Query
from starlette.requests import HTTPConnection

from testbed.service.campaigns.manager import CampaignManager
from testbed.service.core import Service

MAX_WAIT_S = 60.0
_MAX_NUMBER = 2**53


async def _service(connection: HTTPConnection) -> Service:
    service: Service = connection.app.state.service
    return service


async def _campaigns(connection: HTTPConnection) -> CampaignManager:
    manager: CampaignManager = connection.app.state.campaigns
    return manager


async def _key(
    idempotency_key: Annotated[
        str | None,
        Header(
            min_length=1,
            max_length=200,
            description="Any text. A request sent again with the same key takes effect once.",
        ),
    ] = None,
) -> str | None:
    # The prefix keeps clients clear of the keys that campaigns use.
    return None if idempotency_key is None else f"http/{idempotency_key}"


ServiceDep = Annotated[Service, Depends(_service)]
CampaignsDep = Annotated[CampaignManager, Depends(_campaigns)]
IdempotencyKey = Annotated[str | None, Depends(_key)]
CaptureId = Annotated[str, Path(max_length=100)]
CampaignId = Annotated[str, Path(max_length=100)]
AnalysisId = Annotated[int, Path(ge=0, le=_MAX_NUMBER)]
WhichAnalysis = Annotated[
    int | None, Query(ge=0, le=_MAX_NUMBER, description="Its id. The default is the first.")
]
Offset = Annotated[int, Query(ge=0, le=_MAX_NUMBER)]
Wait = Annotated[
    float, Query(ge=0, le=MAX_WAIT_S, description="Hold the answer this long, or until it ends.")
]
