"""The text protocol of iiod 0.x, served on loopback, so that the real libiio can be its client.

A command ends in CRLF. A reply opens with an integer and a newline, negative for an errno.
"""

import contextlib
import errno
import selectors
import socket
import socketserver
import threading
from collections.abc import Callable
from typing import Protocol

from testbed.radios import RadioError

Attribute = tuple[str, ...]
"""(device, name), (device, "DEBUG", name) or (device, "INPUT" or "OUTPUT", channel, name)."""

_LONGEST_WRITE = 1 << 26


class IiodBackend(Protocol):
    """What stands behind the server. It refuses a command by raising `OSError`."""

    xml: str
    iiod_version: str

    def read(self, attribute: Attribute) -> str: ...
    def write(self, attribute: Attribute, value: str) -> None: ...
    def set_buffer_count(self, device: str, count: int) -> None: ...
    def open(self, device: str, samples: int, cyclic: bool) -> None: ...
    def close(self, device: str) -> None: ...
    def pull(self, device: str, size: int, wanted: Callable[[], bool]) -> bytes: ...
    def push(self, device: str, data: bytes, wanted: Callable[[], bool]) -> None: ...


class IiodServer(socketserver.ThreadingTCPServer):
    """Serves `board` on a free loopback port, from threads of its own, until closed."""

    daemon_threads = True

    def __init__(self, board: IiodBackend) -> None:
        super().__init__(("127.0.0.1", 0), _Client)
        self.board = board
        self.uri = f"ip:127.0.0.1:{self.server_address[1]}"
        self.clients: set[socket.socket] = set()
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def unplug(self) -> None:
        """Break every connection, as pulling the cable out and putting it back would."""
        for client in list(self.clients):
            with contextlib.suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self.shutdown()
        self.server_close()
        self.unplug()


class _Client(socketserver.StreamRequestHandler):
    """One connection. libiio makes one for attributes, and one more for each buffer."""

    disable_nagle_algorithm = True
    server: IiodServer

    def handle(self) -> None:
        self._masks: dict[str, str] = {}  # of the buffers that this connection has open
        self._selector = selectors.DefaultSelector()
        self._selector.register(self.connection, selectors.EVENT_READ)
        self.server.clients.add(self.connection)
        try:
            with contextlib.suppress(OSError):
                while line := self.rfile.readline(1024):
                    words = line.decode("ascii", "replace").split()
                    if words == ["EXIT"]:
                        break
                    if words:
                        self.wfile.write(self._answer(words))
        finally:
            self._selector.close()
            self.server.clients.discard(self.connection)
            for device in self._masks:
                with contextlib.suppress(RadioError):
                    self.server.board.close(device)

    def _answer(self, words: list[str]) -> bytes:
        try:
            return self._obey(words)
        except ValueError:
            return b"%d\n" % -errno.EINVAL
        except OSError as error:
            return b"%d\n" % -(error.errno or errno.EIO)
        except RadioError:  # the air has gone
            return b"%d\n" % -errno.EIO

    def _obey(self, words: list[str]) -> bytes:
        board = self.server.board
        match words:
            case ["VERSION"]:
                return f"{board.iiod_version}.testbed\n".encode()
            case ["PRINT"]:
                return _counted(board.xml.encode())
            case ["TIMEOUT", _]:
                pass
            case ["SET", device, "BUFFERS_COUNT", count]:
                board.set_buffer_count(device, int(count))
            case ["READ", *attribute]:
                return _counted(board.read(tuple(attribute)).encode() + b"\0")
            case ["WRITE", *attribute, size]:
                board.write(tuple(attribute), self._take(size).rstrip(b"\0").decode())
                return b"%d\n" % int(size)
            case ["OPEN", device, samples, mask, *options]:
                board.open(device, int(samples), options == ["CYCLIC"])
                self._masks[device] = mask
            case ["CLOSE", device] if device in self._masks:
                del self._masks[device]
                board.close(device)
            case ["READBUF", device, size] if device in self._masks:
                data = board.pull(device, int(size), self._connected)
                return b"%d\n%s\n%s" % (len(data), self._masks[device].encode(), data)
            case ["WRITEBUF", device, size] if device in self._masks:
                self.wfile.write(b"0\n")
                board.push(device, self._take(size), self._connected)
                return b"%d\n" % int(size)
            case ["CLOSE" | "READBUF" | "WRITEBUF", *_]:
                raise OSError(errno.EBADF, "the buffer is not open")
            case _:
                raise ValueError("unknown command")
        return b"0\n"

    def _take(self, size: str) -> bytes:
        if not 0 <= int(size) <= _LONGEST_WRITE:
            raise ValueError("impossible size")
        data = self.rfile.read(int(size))
        if len(data) < int(size):
            raise OSError(errno.EPIPE, "the client left")
        return data

    def _connected(self) -> bool:
        """A client that awaits a reply says nothing, unless it is hanging up."""
        return not self._selector.select(0)


def _counted(data: bytes) -> bytes:
    return b"%d\n%s\n" % (len(data), data)
