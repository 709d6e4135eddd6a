"""The gate in front of every route: origin, token and the size of the body.

It is middleware so that a route cannot be added without it, and so that nothing is read from a
client before its token has been checked.
"""

import hmac
import re
from typing import Any
from urllib.parse import urlsplit

from pydantic_core import from_json
from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from testbed.errors import InputError
from testbed.protocol.agent import PATH as AGENT_PATH
from testbed.protocol.api import PREFIX, ServiceLimits
from testbed.service.errors import RefusalError, TooLargeError
from testbed.service.keys import Keys

_GUARDED = ("/api", "/metrics", "/openapi")
_SAFETY_HEADERS = {
    "content-security-policy": (
        "default-src 'self'; img-src 'self' data: blob:; style-src 'self' 'unsafe-inline'; "
        "base-uri 'none'; frame-ancestors 'none'"
    ),
    "cross-origin-resource-policy": "same-origin",
    "referrer-policy": "no-referrer",
    "x-content-type-options": "nosniff",
}


class _UnknownError(RefusalError):
    status = 401


class _ForbiddenError(RefusalError):
    status = 403


class Gate:
    """ASGI middleware. Only health and the page's own files pass without a token."""

    def __init__(self, app: ASGIApp, keys: Keys, limits: ServiceLimits) -> None:
        self._app = app
        self._keys = keys
        self._limits = limits

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)

        async def send_safely(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.update(_SAFETY_HEADERS)
                headers.setdefault("cache-control", "no-cache, private")
            await send(message)

        headers = Headers(scope=scope)
        try:
            _check_origin(headers)
            if not self._is_open(scope):
                self._check_token(scope, headers)
                if scope["type"] == "http" and scope["path"] != f"{PREFIX}/uploads":
                    receive = await self._read_body(scope, headers, receive)
        except (RefusalError, InputError) as error:
            status = getattr(error, "status", 422)
            extra = {"www-authenticate": "Bearer"} if status == 401 else {}
            refusal = JSONResponse({"detail": str(error)}, status, extra)
            return await refusal(scope, receive, send_safely)
        return await self._app(scope, receive, send_safely)

    def _is_open(self, scope: Scope) -> bool:
        path: str = scope["path"]
        if scope.get("method") not in ("GET", "HEAD"):
            return False
        if path == f"{PREFIX}/health" or not path.startswith(_GUARDED):
            return True
        ticket = re.search(rb"(?:^|&)ticket=([0-9a-f]+)", scope["query_string"])
        return ticket is not None and self._keys.redeem(ticket[1].decode(), path)

    def _check_token(self, scope: Scope, headers: Headers) -> None:
        scheme, _, given = headers.get("authorization", "").partition(" ")
        if scheme.lower() != "bearer":
            raise _UnknownError("this needs a token: send `Authorization: Bearer <TESTBED_TOKEN>`")
        offered = given.strip().encode("latin-1")
        is_agent_route = scope["type"] == "websocket" and scope["path"] == AGENT_PATH
        if scope["type"] == "websocket" and not is_agent_route:
            raise _ForbiddenError(f"the only websocket is {AGENT_PATH}")
        if hmac.compare_digest(offered, self._keys.token.encode()):
            return
        if not hmac.compare_digest(offered, self._keys.agent_token.encode()):
            raise _UnknownError("the token is wrong: use the one that the service was started with")
        if not is_agent_route:
            raise _ForbiddenError("an agent's token only connects agents: use TESTBED_TOKEN")

    async def _read_body(self, scope: Scope, headers: Headers, receive: Receive) -> Receive:
        """Check the whole body, and return a `receive` that gives it again."""
        most = self._limits.body_bytes
        too_large = TooLargeError(f"a request's body may be at most {most} bytes")
        if int(headers.get("content-length", 0)) > most:
            raise too_large
        body = bytearray()
        while True:
            message = await receive()
            if message["type"] == "http.disconnect":
                raise InputError("the request was cut short")
            body += message.get("body", b"")
            if len(body) > most:
                raise too_large
            if not message.get("more_body"):
                break
        kind = headers.get("content-type", "").lower()
        # `curl -d` calls everything a form.
        if body and (not kind or "json" in kind or "x-www-form-urlencoded" in kind):
            body = body.removeprefix(b"\xef\xbb\xbf")
            _check_json(bytes(body), self._limits.json_depth)
            MutableHeaders(scope=scope)["content-type"] = "application/json"
        pending: list[Message] = [{"type": "http.request", "body": bytes(body)}]

        async def again() -> Message:
            return pending.pop() if pending else await receive()

        return again


def _check_origin(headers: Headers) -> None:
    """A browser names the page behind each request that could change something, or read it."""
    if (origin := headers.get("origin")) is None:
        return
    try:
        same = urlsplit(origin).netloc.lower() == headers.get("host", "?").lower()
    except ValueError:
        same = False
    if not same:
        raise _ForbiddenError("a page from another origin cannot use this API")


def _check_json(body: bytes, most_depth: int) -> None:
    too_deep = InputError(f"the body is nested more than {most_depth} deep")
    try:
        level: list[Any] = [from_json(body, allow_inf_nan=False)]
    except ValueError as error:
        if "recursion" in str(error):
            raise too_deep from None
        raise InputError(f"the body is not valid JSON: {error}") from None
    for _ in range(most_depth + 1):
        inner = (item.values() if isinstance(item, dict) else item for item in level)
        level = [x for group in inner if _is_group(group) for x in group]
        if not level:
            return
    raise too_deep


def _is_group(value: object) -> bool:
    return value is not None and not isinstance(value, str | int | float)
