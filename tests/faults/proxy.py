"""A TCP proxy between the agents and the service, which can fail in the ways that a network does.

It splits the streams into websocket frames, so that a fault can strike at an exact message.
"""

import json
import socket
import threading
from contextlib import suppress
from dataclasses import dataclass
from urllib.parse import urlsplit

import numpy as np

from testbed.radios import ROLES

_TEXT, _BINARY = 1, 2


@dataclass(frozen=True)
class Frame:
    role: str | None
    """Whose connection carries it."""
    kind: str
    """A message's type, `chunk`, or `control`."""
    fields: dict
    raw: bytes


class Proxy:
    """`tamper` is shown each frame, and returns the bytes to send in its place."""

    def __init__(self):
        self.tamper = self.faithful
        self.finished = {}
        """What the destination said of each recording: its size and its checksum."""
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._roles = {}
        self._cut, self._frozen = set(), set()
        self._changed = threading.Condition()

    @staticmethod
    def faithful(frame):
        return frame.raw

    def to(self, url):
        """The address that leads to `url` through this proxy."""
        threading.Thread(target=self._accept, args=(urlsplit(url).port,), daemon=True).start()
        return f"http://127.0.0.1:{self._listener.getsockname()[1]}"

    def cut(self, roles=ROLES):
        """End these agents' connections, and any that they make until `mend`."""
        with self._changed:
            self._cut |= set(roles)
            for ends, role in self._roles.items():
                if role in roles:
                    _shut(*ends)

    def freeze(self, roles=ROLES):
        """Carry nothing for these agents until `mend`, not even the end of a connection."""
        with self._changed:
            self._frozen |= set(roles)

    def mend(self):
        with self._changed:
            self._cut, self._frozen = set(), set()
            self._changed.notify_all()

    def close(self):
        _shut(self._listener)
        self._listener.close()
        self.mend()
        self.cut()

    def _accept(self, port):
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                threading.Thread(target=self._join, args=(near, port), daemon=True).start()

    def _join(self, near, port):
        with near, suppress(OSError), socket.create_connection(("127.0.0.1", port)) as far:
            ends = near, far
            with self._changed:
                self._roles[ends] = None
            back = threading.Thread(target=self._carry, args=(ends, far, near), daemon=True)
            back.start()
            self._carry(ends, near, far)
            back.join()
            with self._changed:
                del self._roles[ends]

    def _carry(self, ends, source, sink):
        with suppress(OSError, EOFError), source.makefile("rb") as stream:
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while (line := stream.readline()).strip():  # the HTTP upgrade
                sink.sendall(line)
            sink.sendall(line)
            while True:
                kind, fields, raw = _read_frame(stream)
                if kind == "hello":
                    self._roles[ends] = fields["node"]["role"]
                elif kind == "finished":
                    self.finished[fields["capture_id"]] = (
                        fields["size_bytes"],
                        fields["xxh128"] or fields["sha512"],
                    )
                data = self.tamper(Frame(self._roles[ends], kind, fields, raw))
                if not self._passes(ends):
                    break
                sink.sendall(data)
        self._passes(ends)
        _shut(*ends)

    def _passes(self, ends):
        with self._changed:
            self._changed.wait_for(lambda: self._roles[ends] not in self._frozen)
            return self._roles[ends] not in self._cut


def _read_frame(stream):
    """One frame of RFC 6455: its kind, its message's fields and its bytes."""
    pieces = []

    def take(count):
        pieces.append(stream.read(count))
        if len(pieces[-1]) < count:
            raise EOFError
        return pieces[-1]

    first, second = take(2)
    opcode, size = first & 0x0F, second & 0x7F
    if size >= 126:
        size = int.from_bytes(take(2 if size == 126 else 8))
    mask = take(4) if second & 0x80 else bytes(4)
    payload = take(size)
    if opcode != _TEXT:
        return "chunk" if opcode == _BINARY else "control", {}, b"".join(pieces)
    key = np.resize(np.frombuffer(mask, np.uint8), size)
    fields = json.loads((np.frombuffer(payload, np.uint8) ^ key).tobytes())
    return fields["type"], fields, b"".join(pieces)


def _shut(*ends):
    for end in ends:
        with suppress(OSError):
            end.shutdown(socket.SHUT_RDWR)
