"""Messages to and from the air: two lengths, a JSON object, and complex64 samples."""

import json
import socket
import struct
from typing import Any

import numpy as np

from testbed.radios.radio import Samples

NO_SAMPLES: Samples = np.zeros(0, np.complex64)
MAX_SAMPLES = 1 << 26
_MAX_TEXT = 1 << 24
_LENGTHS = struct.Struct("<II")


def write(peer: socket.socket, fields: dict[str, Any], samples: Samples = NO_SAMPLES) -> None:
    """Send one message."""
    text = json.dumps(fields, default=lambda number: number.item()).encode()
    data = np.ascontiguousarray(samples, np.complex64)
    peer.sendall(b"".join([_LENGTHS.pack(len(text), len(data)), text, data.data]))


def read(peer: socket.socket) -> tuple[dict[str, Any], Samples]:
    """Wait for one message. Raises `ConnectionError` if the peer leaves or sends something else."""
    text_bytes, count = _LENGTHS.unpack(_exactly(peer, _LENGTHS.size))
    if text_bytes > _MAX_TEXT or count > MAX_SAMPLES:
        raise ConnectionError("the peer does not speak the air's protocol")
    try:
        fields = dict(json.loads(_exactly(peer, text_bytes)))
    except (ValueError, TypeError):
        raise ConnectionError("the peer does not speak the air's protocol") from None
    return fields, np.frombuffer(_exactly(peer, 8 * count), np.complex64)


def _exactly(peer: socket.socket, size: int) -> bytearray:
    data = bytearray(size)
    rest = memoryview(data)
    while rest:
        got = peer.recv_into(rest)
        if not got:
            raise ConnectionError("the connection closed")
        rest = rest[got:]
    return data
