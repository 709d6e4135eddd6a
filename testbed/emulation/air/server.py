"""Serves the air on loopback, a thread to each connection."""

import contextlib
import dataclasses
import itertools
import logging
import socket
import socketserver
import threading
from collections.abc import Iterator, Mapping
from typing import Any

from testbed.emulation.air import wire
from testbed.emulation.air.medium import Medium
from testbed.errors import InputError, TestbedError
from testbed.radios import ROLES, Bench, Role, Samples

_log = logging.getLogger(__name__)
_TAKE_SAMPLES = {"send", "send_cyclic", "describe_received"}
_READ_ONLY = {"controls", "now", "transmitters", "describe_received"}
_RECEIVING = {"lose", "receive", "start_receiving", "stop_receiving"}
_VERBS = {
    *_TAKE_SAMPLES,
    *_READ_ONLY,
    *_RECEIVING,
    *("detach", "drain", "override", "set", "stop_sending", "wait_until"),
}


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 64

    def __init__(self, medium: Medium, port: int) -> None:
        super().__init__(("127.0.0.1", port), _Connection)
        self.medium = medium
        self.owners = itertools.count(1)
        self.peers: set[socket.socket] = set()


class _Connection(socketserver.BaseRequestHandler):
    server: _Server

    def handle(self) -> None:
        self._attached: list[tuple[Role, int]] = []
        self.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.server.peers.add(self.request)
        with contextlib.suppress(OSError):
            while True:
                fields, samples = wire.read(self.request)
                try:
                    answer, samples = self._answer(fields, samples)
                except Exception as error:
                    if not isinstance(error, TestbedError):
                        _log.exception("the air could not answer a request")
                    answer = {"error": str(error), "input": isinstance(error, InputError)}
                    samples = wire.NO_SAMPLES
                wire.write(self.request, answer, samples)

    def finish(self) -> None:
        self.server.peers.discard(self.request)
        medium = self.server.medium
        with medium.lock:
            for role, owner in self._attached:
                medium.detach(role, owner)
            medium.lock.notify_all()

    def _answer(self, fields: dict[str, Any], samples: Samples) -> tuple[dict[str, Any], Samples]:
        verb, medium = fields.pop("verb", None), self.server.medium
        if fields.get("role", "source") not in ROLES:
            raise InputError(f"role is {fields['role']!r}, but must be one of {', '.join(ROLES)}")
        if verb == "attach":
            self._attached.append((fields["role"], next(self.server.owners)))
            return {"value": self._attached[-1][1]}, wire.NO_SAMPLES
        if verb == "witness":  # as older agents ask for it
            verb = "describe_received"
        if verb not in _VERBS:
            raise InputError(f"the air knows no request {verb!r}")
        with medium.lock:
            if medium.one_radio and "role" in fields:
                fields["role"] = "destination" if verb in _RECEIVING else "source"
            value = getattr(medium, verb)(*[samples] * (verb in _TAKE_SAMPLES), **fields)
            if verb not in _READ_ONLY:
                medium.lock.notify_all()
        if verb == "receive":
            return {"time": value.time, "lost": value.lost}, value.samples
        if verb == "send":
            value = dataclasses.asdict(value)
        return value if verb == "describe_received" else {"value": value}, wire.NO_SAMPLES


def air_table(bench: Bench) -> dict[str, Any]:
    """A bench's `[air]` table, with the radios and the repeater that its relay mode implies."""
    if bench.relay_mode == "direct" and bench.relay is None:
        return bench.air | {"radios": 1 if bench.one_radio else 2}
    repeater = bench.air.get("repeater", {})
    if isinstance(repeater, dict) and (bench.relay_mode == "external" or "repeater" in bench.air):
        return bench.air | {"repeater": {"offset_hz": bench.offset_hz} | repeater}
    return bench.air


@contextlib.contextmanager
def serve_air(table: Mapping[str, Any] | None = None, port: int = 0) -> Iterator[str]:
    """Serve an air with these `[air]` settings from this process, and give its address."""
    try:
        server = _Server(Medium(table or {}), port)
    except (OSError, OverflowError) as error:
        raise TestbedError(f"the air cannot listen on port {port}: {error}") from None
    with server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield f"127.0.0.1:{server.server_address[1]}"
        finally:
            server.shutdown()
            for peer in list(server.peers):
                with contextlib.suppress(OSError):
                    peer.shutdown(socket.SHUT_RDWR)
