"""The service as a process: its socket, TLS, what it tells the user, and an orderly end."""

import asyncio
import ipaddress
import json
import logging
import os
import signal
import socket
import ssl
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any

import uvicorn
from fastapi import FastAPI

from testbed.errors import InputError, TestbedError
from testbed.files import write_atomic
from testbed.protocol.agent_chunk import MAX_FRAME_BYTES
from testbed.service.config import Config
from testbed.service.http.app import create_app

log = logging.getLogger(__name__)

Companion = Callable[[str, str], AbstractContextManager[Any]]
"""Something to run beside the service, given its address and the agents' token."""
Tls = tuple[Path, Path | None]
"""A certificate, and its key if that is in another file."""


class Server(uvicorn.Server):
    """Uvicorn, set up for agents. `ready` is called once it answers."""

    def __init__(self, app: FastAPI, ready: Callable[[], None], tls: Tls | None = None) -> None:
        settings = uvicorn.Config(
            app,
            lifespan="on",
            log_config=None,
            access_log=False,  # a download's ticket is in its URL
            server_header=False,
            ws_max_size=MAX_FRAME_BYTES,
            ws_per_message_deflate=False,
            ws_ping_interval=None,  # heartbeats do that
            timeout_graceful_shutdown=3,
            timeout_keep_alive=60,
            ssl_certfile=tls[0] if tls else None,
            ssl_keyfile=tls[1] if tls else None,
        )
        super().__init__(settings)
        self._app, self._ready = app, ready

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        if self.started:
            self._ready()

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        # Before uvicorn drops the agents, or their loss would fail the capture that is running.
        await self._app.state.service.halt()
        await super().shutdown(sockets)


def serve(
    config: Config,
    host: str = "127.0.0.1",
    port: int = 8000,
    *,
    tls: Tls | None = None,
    companion: Companion | None = None,
) -> None:
    """Run until Ctrl-C or SIGTERM. Port 0 takes a free one."""
    if tls is not None:
        _check_certificate(*tls)
    # Each chunk changes threads several times, and each time may wait this long for an analysis.
    sys.setswitchinterval(0.001)
    app = create_app(config)
    folder = app.state.folder
    with ExitStack() as stack:
        stack.callback(folder.unlock)
        stack.enter_context(_signals_end_quietly())
        listener = stack.enter_context(listen(host, port))
        url = _url(listener, host, secure=tls is not None)
        if companion is not None:
            stack.enter_context(companion(url, app.state.keys.agent_token))
        stack.callback(folder.address.unlink, missing_ok=True)
        server = Server(app, lambda: _announce(app, config, url), tls)
        asyncio.run(server.serve([listener]))
        if not server.started:
            raise TestbedError("the service could not start: see the log above")


@contextmanager
def _signals_end_quietly() -> Iterator[None]:
    """Uvicorn raises its signal again once it has shut down, which would skip our own clean-up."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    except KeyboardInterrupt:
        log.info("stopped")
    finally:
        signal.signal(signal.SIGTERM, before)


def _check_certificate(certificate: Path, key: Path | None) -> None:
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key, password="")
    except OSError as error:
        raise InputError(
            f"cannot use the certificate {certificate} with the key {key or certificate}: "
            f"{error.strerror}. Both must be PEM files, and the key must have no passphrase"
        ) from None


def listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, backlog=1024)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise InputError(
            f"cannot listen on {host} port {port}: {reason}. Choose another with --host or --port"
        ) from None
    # Accepted sockets inherit this. Without it each small message can wait 40 ms for an ACK.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _url(listener: socket.socket, host: str, *, secure: bool) -> str:
    """Where a process on this machine finds the service."""
    bound, port = listener.getsockname()[:2]
    address = ipaddress.ip_address(bound)
    if not address.is_loopback and not secure:
        log.warning("other machines can connect, and tokens travel unencrypted: see --tls-cert")
    if address.is_unspecified:
        host = "127.0.0.1" if address.version == 4 else "::1"
    host = f"[{host}]" if ":" in host else host
    return f"{'https' if secure else 'http'}://{host}:{port}"


def _announce(app: FastAPI, config: Config, url: str) -> None:
    folder, token = app.state.folder, app.state.keys.token
    try:
        write_atomic(folder.address, json.dumps({"url": url, "pid": os.getpid()}))
    except OSError as error:
        log.warning("cannot write %s: %s", folder.address, error.strerror)
    lines = [f"Serving {folder.root} at {url}, with the API's docs at {url}/docs/"]
    if not config.token:
        lines.append(
            f"TESTBED_TOKEN is not set, so the token is the one in {folder.root / 'token'}"
        )
        # After the first time it is shown only to a person, since a pipe may lead to a log.
        if "token" in app.state.made or sys.stdout.isatty():
            lines += [f"  export TESTBED_TOKEN={token}", f"  The page: {url}/#token={token}"]
    if not config.agent_token:
        lines.append(f"The agents' token is in {folder.root / 'agent-token'}")
    print("\n".join(lines), flush=True)
