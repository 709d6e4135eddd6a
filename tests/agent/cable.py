"""A TCP relay between the agents and the service, whose connections a test can cut."""

import socket
import threading
from contextlib import suppress
from urllib.parse import urlsplit


class Cable:
    def __init__(self):
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._ends = []

    def to(self, url):
        """The address that leads to `url` through this cable."""
        threading.Thread(target=self._accept, args=(urlsplit(url).port,), daemon=True).start()
        return f"http://127.0.0.1:{self._listener.getsockname()[1]}"

    def cut(self):
        """End the connections that are open now."""
        ends, self._ends = self._ends, []
        for end in ends:
            _close(end)

    def close(self):
        _close(self._listener)
        self.cut()

    def _accept(self, port):
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                try:
                    far = socket.create_connection(("127.0.0.1", port))
                except OSError:
                    near.close()
                    continue
                self._ends += [near, far]
                for ends in ((near, far), (far, near)):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._carry, args=ends, daemon=True).start()

    def _carry(self, source, sink):
        with suppress(OSError):
            while data := source.recv(1 << 16):
                sink.sendall(data)
        _close(source)
        _close(sink)


def _close(end):
    with suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
    end.close()
