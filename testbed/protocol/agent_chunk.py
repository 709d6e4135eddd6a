"""A piece of a recording, as one binary websocket frame.

All numbers are little-endian:

    "TBC1" | header CRC-32 | data CRC-32 | offset, u64 | id length, u8 | capture id | data

The header's CRC covers what follows it up to the data, so a chunk with damaged data can still be
traced to its capture, and one with a damaged header is never filed under another.
"""

import re
import struct
from dataclasses import dataclass, field

from zlib_ng.zlib_ng import crc32  # the same CRC as zlib's, over ten times as fast

from testbed.errors import TestbedError

__all__ = ["CHUNK_BYTES", "MAX_FRAME_BYTES", "Chunk", "DamagedChunkError", "ProtocolError"]

CHUNK_BYTES = 1 << 20
"""The most data that an agent puts in a chunk. It is always whole samples."""
MAX_FRAME_BYTES = 8 << 20
CAPTURE_ID_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,99}$"
"""Ids name files, so they hold no separator and do not start with a dot."""

_MAGIC = b"TBC1"
_LEAD = struct.Struct("<4sI")
_FIELDS = struct.Struct("<IQB")
_ID_START = _LEAD.size + _FIELDS.size


class ProtocolError(TestbedError):
    """A frame that is no message of this protocol."""


class DamagedChunkError(ProtocolError):
    """A chunk whose header is sound and whose data is not."""

    def __init__(self, capture_id: str, offset: int) -> None:
        super().__init__(f"the chunk at byte {offset} of capture {capture_id} fails its checksum")
        self.capture_id = capture_id
        self.offset = offset


@dataclass(frozen=True)
class Chunk:
    """`data` belongs at byte `offset` of the capture's recording."""

    capture_id: str
    offset: int
    data: bytes = field(repr=False)

    def encode(self) -> bytes:
        name = self.capture_id.encode("ascii")
        header = _FIELDS.pack(crc32(self.data), self.offset, len(name)) + name
        return b"".join([_LEAD.pack(_MAGIC, crc32(header)), header, self.data])

    @classmethod
    def decode(cls, frame: bytes) -> "Chunk":
        if not _ID_START <= len(frame) <= MAX_FRAME_BYTES or not frame.startswith(_MAGIC):
            raise ProtocolError(f"a binary frame of {len(frame)} bytes is not a chunk")
        _, header_crc = _LEAD.unpack_from(frame)
        data_crc, offset, id_length = _FIELDS.unpack_from(frame, _LEAD.size)
        data_start = _ID_START + id_length
        if crc32(frame[_LEAD.size : data_start]) != header_crc:
            raise ProtocolError("a chunk's header fails its checksum")
        capture_id = frame[_ID_START:data_start].decode("ascii", "replace")
        if not re.fullmatch(CAPTURE_ID_PATTERN, capture_id):
            raise ProtocolError(f"a chunk names the capture {capture_id!r}, which is no valid id")
        data = frame[data_start:]
        if crc32(data) != data_crc:
            raise DamagedChunkError(capture_id, offset)
        return cls(capture_id, offset, data)
