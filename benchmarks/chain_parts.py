"""What no chain from agent to database can do without, each part timed alone."""

import hashlib
import os
import socket
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryFile

from testbed import recordings
from testbed.agent.spool import _encode
from testbed.protocol.agent_chunk import CHUNK_BYTES
from testbed.radios.supervisor import _count_clipped


def processor_s(samples: Path) -> dict[str, float]:
    """Processor seconds for a whole `ci16_le` file. Only two of the parts include reading it."""
    reading = _seconds(lambda: sum(map(len, _chunks(samples))))
    # Both stay until the end, or the second would be given the memory that the first has just used.
    with TemporaryFile(dir=samples.parent) as spool, TemporaryFile(dir=samples.parent) as copy:
        writing = sum(_seconds(partial(_write, samples, f.fileno())) for f in (spool, copy))
    return {
        "taking floats from the radio, and storing integers": _seconds(partial(_convert, samples)),
        "writing and syncing the spool and the recording": writing - 2 * reading,
        "from the spool through a loopback socket": _seconds(partial(_send, samples)),
        "the recording's SHA-512": _seconds(partial(_hash, samples)) - reading,
    }


def _seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def _chunks(samples: Path) -> Iterator[bytes]:
    with samples.open("rb", buffering=0) as file:
        yield from iter(partial(file.read, CHUNK_BYTES), b"")


def _convert(samples: Path) -> None:
    for chunk in _chunks(samples):
        block = recordings.decode(chunk, "ci16_le")
        _count_clipped(block, 1.0)
        _encode(block, "ci16_le")


def _write(samples: Path, descriptor: int) -> None:
    for chunk in _chunks(samples):
        os.write(descriptor, chunk)
    os.fsync(descriptor)


def _send(samples: Path) -> None:
    def drain(listener: socket.socket) -> None:
        room = bytearray(CHUNK_BYTES)
        with listener.accept()[0] as far:
            while far.recv_into(room):
                pass

    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(1) as thread:
        with socket.create_connection(listener.getsockname()) as near:
            drained = thread.submit(drain, listener)
            for chunk in _chunks(samples):
                near.sendall(chunk)
        drained.result()


def _hash(samples: Path) -> None:
    digest = hashlib.sha512()
    for chunk in _chunks(samples):
        digest.update(chunk)
