"""The ASGI application."""

import difflib
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any

from fastapi import APIRouter, FastAPI, HTTPException, Request
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel
from starlette.requests import ClientDisconnect
from starlette.responses import JSONResponse
from starlette.staticfiles import StaticFiles
from starlette.types import Receive, Scope, Send

from testbed import __version__
from testbed.errors import TestbedError
from testbed.protocol.api import PREFIX, CaptureRequest, LinkSettings, Problem, ReplayRequest
from testbed.protocol.campaigns import Plan, StopRule, Sweep
from testbed.service.campaigns import store as campaign_store
from testbed.service.config import Config
from testbed.service.core import Service
from testbed.service.http.access import Gate
from testbed.service.http.routes import (
    _reports,
    agents,
    analyses,
    campaigns,
    captures,
    probes,
    recordings,
    system,
)
from testbed.service.keys import Keys
from testbed.service.storage.database import check_version
from testbed.service.storage.folder import DataFolder

ROUTERS: list[APIRouter] = [
    system.router,
    captures.router,
    analyses.router,
    recordings.router,
    campaigns.router,
    _reports.router,
    probes.router,
]

_HERE = Path(__file__).parent
# Where to look for the key that a client meant.
_TABLES: list[tuple[str, type[BaseModel]]] = [
    ("", CaptureRequest),
    ("", ReplayRequest),
    ("link.", LinkSettings),
    ("", Plan),
    ("capture.", CaptureRequest),
    ("sweep.", Sweep),
    ("stop.", StopRule),
]


def create_app(config: Config) -> FastAPI:
    """Claim the data folder and make the application, which lets go of it when it shuts down.

    `app.state.keys` has the tokens, `app.state.made` the names of those that had to be made, and
    `app.state.service` the service, once it has started.
    """
    folder = DataFolder(config.data)
    check_version(folder.database)  # before anything is written, even the lock
    campaign_store.load_all(folder.root)  # likewise
    folder.lock()
    try:
        keys, made = _keys(config, folder)
    except BaseException:
        folder.unlock()
        raise

    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        try:
            service = app.state.service = Service(config, folder, keys)
            try:
                await service.start()
                async with campaigns.lifespan(app, service):
                    yield
            finally:
                await service.close()
        finally:
            folder.unlock()

    app = _App(
        title="OFDM relay testbed",
        version=__version__,
        description="Launch captures on three radios, and read their BER, MSE and bound.",
        lifespan=lifespan,
        openapi_url=None,
        generate_unique_id_function=lambda route: route.name,
        responses={
            "4XX": {"model": Problem, "description": "Refused, with the reason."},
            507: {"model": Problem, "description": "The disk is nearly full."},
        },
    )
    app.state.folder, app.state.keys, app.state.made = folder, keys, made
    for router in ROUTERS:
        app.include_router(router, prefix=PREFIX)
    app.include_router(system.scraped)
    app.include_router(agents.router)
    for kind in (TestbedError, RequestValidationError, ClientDisconnect):
        app.add_exception_handler(kind, _refuse)
    # Not FastAPI's own route, which would hold up the event loop while it builds the schema.
    app.add_route("/openapi.json", lambda request: JSONResponse(app.openapi()), ["GET"])
    _mount_pages(app)
    app.add_middleware(Gate, keys=keys, limits=config.limits)
    return app


class _App(FastAPI):
    def openapi(self) -> dict[str, Any]:
        """Adds what FastAPI cannot see: the token, the receivers, and JSON for every refusal."""
        schema = super().openapi()
        schema["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        schema["security"] = [{"token": []}]
        problem = {"application/json": {"schema": {"$ref": "#/components/schemas/Problem"}}}
        for operations in schema["paths"].values():
            for operation in operations.values():
                for status in ("4XX", "507"):
                    operation["responses"][status]["content"] = problem
        if service := getattr(self.state, "service", None):
            _list_receivers(schema, service.analyses.receivers.names)
        return schema


def _list_receivers(part: Any, names: list[str]) -> None:
    """Give each field that names a receiver the names that this service takes."""
    if isinstance(part, dict) and part.get("x-receiver"):
        part["enum"] = names
    elif isinstance(part, dict | list):
        for inner in part.values() if isinstance(part, dict) else part:
            _list_receivers(inner, names)


def _keys(config: Config, folder: DataFolder) -> tuple[Keys, set[str]]:
    tokens, made = [], set()
    for name, given in (("token", config.token), ("agent-token", config.agent_token)):
        token, is_new = (given, False) if given else folder.token(name)
        tokens.append(token)
        made |= {name} if is_new else set()
    return Keys(*tokens), made


def _mount_pages(app: FastAPI) -> None:
    # Swagger UI's files come from the installed package, so the docs need no other host.
    swagger: list[str | tuple[str, str]] = [("fastapi_offline", "static")]
    app.mount("/docs", StaticFiles(directory=_HERE / "docs_page", packages=swagger, html=True))
    app.router.default = _Page(directory=_HERE.parent / "web", html=True, check_dir=False)


class _Page(StaticFiles):
    """The web page, for whatever no route takes. A mount at / would hide the routes' 405s."""

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["path"].startswith("/api"):
            raise HTTPException(404, "there is no such route: see /docs")
        await super().__call__(scope, receive, send)


async def _refuse(request: Request, error: Exception) -> JSONResponse:
    status, detail = _explain(error)
    headers = {"retry-after": "5"} if status == 429 else None
    return JSONResponse({"detail": request.app.state.folder.shorten(detail)}, status, headers)


def _explain(error: Exception) -> tuple[int, str]:
    if isinstance(error, RequestValidationError):
        return 422, "; ".join(map(_explain_field, error.errors()[:5]))
    return getattr(error, "status", 422), str(error) or "the request was cut short"


def _explain_field(error: dict[str, Any]) -> str:
    place = ".".join(map(str, error["loc"][1:] or error["loc"]))[:200]
    if error["type"] != "extra_forbidden":
        return f"{place}: {error['msg'].removeprefix('Value error, ')}"
    keys = [table + key for table, model in _TABLES for key in model.model_fields]
    nearest = difflib.get_close_matches(place, [key for key in keys if key != place], n=1)
    return f"{place}: there is no such key" + "".join(f"; the nearest is {k}" for k in nearest)
