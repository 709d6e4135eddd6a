"""The air as another process reaches it."""

import socket
import threading
from collections.abc import Mapping
from typing import Any, Self

from testbed.emulation.air import wire
from testbed.errors import InputError
from testbed.radios import RadioError, Role, Samples

_ANSWER_S = 60.0


class RemoteAir:
    """The air at `address`, written "127.0.0.1:PORT". Any number of threads may share it."""

    def __init__(self, address: str) -> None:
        host, _, port = address.rpartition(":")
        if host not in ("127.0.0.1", "localhost") or not port.isdecimal() or int(port) > 65535:
            raise InputError(f"the air's address is {address!r}, but must be like 127.0.0.1:5800")
        self.address = address
        self._port = int(port)
        self._lock = threading.Lock()
        self._idle: list[socket.socket] = []
        self._closed = False

    def transmitters(self) -> dict[Role, str]:
        """Those that are on, each with what it sends: cyclic, stream, loopback, tone or carrier.

        `carrier` is the leak of a transmitter that is powered and has nothing to send.
        """
        on: dict[Role, str] = self.call("transmitters")[0]["value"]
        return on

    def override(self, table: Mapping[str, Any]) -> None:
        """Use the bench's `[air]` table with `table` laid over it, in place of the last override.

        A new crystal error moves that radio's clock, so do this between captures.
        """
        self.call("override", table=dict(table))

    def lose(self, role: Role, samples: int) -> None:
        """Make a radio that is receiving lose its next samples."""
        self.call("lose", role=role, count=samples)

    def call(
        self, verb: str, samples: Samples = wire.NO_SAMPLES, /, **fields: Any
    ) -> tuple[dict[str, Any], Samples]:
        """Send one request on a connection that no other thread is using, and await its answer."""
        with self._lock:
            if self._closed:
                raise RadioError("this connection to the simulated air is closed")
            peer = self._idle.pop() if self._idle else None
        peer = peer or self._connect()
        try:
            peer.settimeout(_ANSWER_S + fields.get("timeout_s", 0))
            wire.write(peer, {"verb": verb, **fields}, samples)
            answer, received = wire.read(peer)
        except BaseException as error:
            peer.close()
            if isinstance(error, OSError):
                raise RadioError(f"lost the simulated air at {self.address}: {error}") from None
            raise
        with self._lock:
            if self._closed:
                peer.close()
            else:
                self._idle.append(peer)
        if "error" in answer:
            raise (InputError if answer["input"] else RadioError)(answer["error"])
        return answer, received

    def _connect(self) -> socket.socket:
        try:
            peer = socket.create_connection(("127.0.0.1", self._port), _ANSWER_S)
        except OSError as error:
            raise RadioError(f"no simulated air answers at {self.address}: {error}") from None
        peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return peer

    def close(self) -> None:
        """Drop the connections."""
        with self._lock:
            self._closed = True
            while self._idle:
                self._idle.pop().close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
