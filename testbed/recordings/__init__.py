"""Recordings: SigMF as the testbed writes it, and IQ files as other programs do."""

from testbed.recordings._datatypes import decode, encode, sample_bytes
from testbed.recordings._metadata import Event, Gap, Metadata, Status
from testbed.recordings._open import open_recording, read
from testbed.recordings._plausibility import swap_warning
from testbed.recordings._recording import Recording
from testbed.recordings._versions import FORMAT_VERSION
from testbed.recordings._writer import Writer, write
from testbed.recordings.formats._archives import archive_stream
from testbed.recordings.formats._sigmf import data_path, meta_path, read_metadata

__all__ = [
    "FORMAT_VERSION",
    "Event",
    "Gap",
    "Metadata",
    "Recording",
    "Status",
    "Writer",
    "archive_stream",
    "data_path",
    "decode",
    "encode",
    "meta_path",
    "open_recording",
    "read",
    "read_metadata",
    "sample_bytes",
    "swap_warning",
    "write",
]
