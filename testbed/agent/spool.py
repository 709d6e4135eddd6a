"""Recordings on the destination's disk, kept until the service has verified its own copy.

Each is a folder named after its capture:

    samples.cf32    the samples, as they arrived; or samples.ci16, if they are integers
    marks.jsonl     one `Annotation` a line, written before the samples that it concerns
    truth.json      on a simulated radio, the truth so far
    finished.json   the `Finished` message, once the recording has ended
"""

import hashlib
import json
import logging
import os
import re
import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xxhash
from pydantic import JsonValue, ValidationError

from testbed.errors import TestbedError
from testbed.files import Flusher, write_atomic
from testbed.protocol.agent import Annotation, Finished
from testbed.protocol.agent_chunk import CAPTURE_ID_PATTERN, CHUNK_BYTES
from testbed.protocol.agent_plan import DATATYPE_BYTES, Datatype
from testbed.radios import Samples

log = logging.getLogger(__name__)

RESERVE_BYTES = 64 << 20
_MOST_NAMED = 1000
_SAMPLES: dict[Datatype, str] = {"cf32_le": "samples.cf32", "ci16_le": "samples.ci16"}
_ANNOTATIONS, _TRUTH, _FINISHED = "marks.jsonl", "truth.json", "finished.json"

Checksum = Literal["sha512", "xxh128"]
_HASHES: dict[Checksum, Callable[[], Any]] = {"sha512": hashlib.sha512, "xxh128": xxhash.xxh3_128}


def _encode(samples: Samples, datatype: Datatype) -> memoryview:
    """The bytes to store. It never rounds."""
    values = np.ascontiguousarray(samples, "<c8").view("<f4")
    if datatype == "cf32_le":
        return values.view(np.uint8).data
    scaled = values * np.float32(32768)
    with np.errstate(invalid="ignore"):
        counts = scaled.astype("<i2")
    if not np.array_equal(counts, scaled):
        raise TestbedError(
            "the destination's driver sets integer_samples, but gave a sample that is no 16-bit "
            "integer over 32768: mend its scale, or set integer_samples to False"
        )
    return memoryview(counts.view(np.uint8).data)


class Spooled:
    """One recording. One thread adds to it while another reads what is there."""

    def __init__(
        self, folder: Path, datatype: Datatype = "cf32_le", checksum: Checksum = "sha512"
    ) -> None:
        self.folder = folder
        self.capture_id = folder.name
        self.size_bytes = 0
        self.annotations: list[Annotation] = []
        self.truth: dict[str, JsonValue] | None = None
        self.finished: Finished | None = None
        self.changed: Callable[[], None] = lambda: None
        self._checksum, self._hash = checksum, _HASHES[checksum]()
        self._datatype, self._samples = datatype, folder / _SAMPLES[datatype]
        self._flusher = Flusher(self._samples)

    def annotate(self, annotation: Annotation) -> None:
        with (self.folder / _ANNOTATIONS).open("a", encoding="utf-8") as file:
            file.write(annotation.model_dump_json() + "\n")
        self.annotations.append(annotation)

    def set_truth(self, truth: dict[str, JsonValue]) -> None:
        (self.folder / _TRUTH).write_text(json.dumps(truth), encoding="utf-8")
        self.truth = truth

    def append(self, samples: Samples) -> None:
        """If the write fails, the recording stays as it was."""
        data = _encode(samples, self._datatype)
        with self._samples.open("r+b") as file:
            file.seek(self.size_bytes)
            file.write(data)
        self._hash.update(data)
        self.size_bytes += len(data)
        self._flusher.grew()
        self.changed()

    def finish(self, partial: str | None, unattended: bool) -> None:
        finished = self._summary(partial, unattended)
        try:
            with self._samples.open("r+b") as file:
                file.truncate(self.size_bytes)
                self._flusher.wait()
                os.fsync(file.fileno())
            write_atomic(self.folder / _FINISHED, finished.model_dump_json())
        except OSError as error:
            # The upload can still complete, unless this process ends first.
            log.warning("capture %s: cannot close its spool: %s", self.capture_id, error)
        self.finished = finished
        self.changed()

    def read(self, offset: int, limit: int) -> bytes:
        """One chunk's worth from `offset`, and nothing past `limit`."""
        with self._samples.open("rb") as file:
            file.seek(offset)
            data = file.read(min(CHUNK_BYTES, limit - offset))
        if not data:
            raise OSError(f"{file.name} has been cut short")
        return data

    def recover(self) -> None:
        """Read back what an earlier process left."""
        size = self._samples.stat().st_size
        self.size_bytes = size - size % DATATYPE_BYTES[self._datatype]
        with suppress(FileNotFoundError, ValidationError):  # a crash can cut the last line
            for line in (self.folder / _ANNOTATIONS).read_bytes().splitlines():
                self.annotations.append(Annotation.model_validate_json(line))
        with suppress(FileNotFoundError, ValueError):
            self.truth = json.loads((self.folder / _TRUTH).read_bytes())
        with suppress(FileNotFoundError, ValidationError):
            finished = Finished.model_validate_json((self.folder / _FINISHED).read_bytes())
            if (finished.capture_id, finished.size_bytes) == (self.capture_id, self.size_bytes):
                self.finished = finished
                return
        for offset in range(0, self.size_bytes, CHUNK_BYTES):
            self._hash.update(self.read(offset, self.size_bytes))
        self.finished = self._summary("the destination agent died while recording", True)

    def _summary(self, partial: str | None, unattended: bool) -> Finished:
        return Finished(
            capture_id=self.capture_id,
            size_bytes=self.size_bytes,
            partial=partial,
            unattended=unattended,
            truth=self.truth,
            **{self._checksum: self._hash.hexdigest()},
        )


class Spool:
    """The folder of recordings."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.checksum: Checksum = "sha512"
        """For new recordings. Every service takes this one, and most a faster one."""
        self._known: set[str] = set()
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise TestbedError(f"cannot make the spool {folder}: {error.strerror}") from None

    @property
    def free_bytes(self) -> int:
        try:
            return shutil.disk_usage(self.folder).free
        except OSError:
            return 0

    def require_room(self, size_bytes: int) -> None:
        free = self.free_bytes
        if free < size_bytes + RESERVE_BYTES:
            raise TestbedError(
                f"the destination's spool {self.folder} has {free >> 20} MiB free, and needs "
                f"{(size_bytes + RESERVE_BYTES) >> 20} MiB: make room, or move it with --spool"
            )

    def create(self, capture_id: str, datatype: Datatype = "cf32_le") -> Spooled:
        folder = self.folder / capture_id
        if folder.exists():
            raise TestbedError(f"the spool already holds a recording {folder}")
        self._known.add(capture_id)
        folder.mkdir()
        (folder / _SAMPLES[datatype]).touch()
        return Spooled(folder, datatype, self.checksum)

    def names(self) -> tuple[str, ...] | None:
        """The captures that it holds; None if they cannot be read, or are too many to tell."""
        try:
            names = [path.name for path in self.folder.iterdir()]
        except OSError:
            return None
        held = tuple(name for name in names if re.fullmatch(CAPTURE_ID_PATTERN, name))
        return held if len(held) <= _MOST_NAMED else None

    def left_over(self) -> list[Spooled]:
        """The recordings of earlier processes that this one has not yet seen."""
        found = []
        for name in self.names() or ():
            if name not in self._known:
                with suppress(OSError):  # only an empty folder goes, which a kill can leave
                    (self.folder / name).rmdir()
        held = (
            (path, kind) for kind in _SAMPLES for path in self.folder.glob(f"*/{_SAMPLES[kind]}")
        )
        for path, datatype in sorted(held):
            name = path.parent.name
            if name in self._known or not re.fullmatch(CAPTURE_ID_PATTERN, name):
                continue
            self._known.add(name)
            recording = Spooled(path.parent, datatype)
            try:
                recording.recover()
            except OSError as error:
                log.warning("capture %s: cannot read its spool, which is kept: %s", name, error)
            else:
                found.append(recording)
        return found

    def remove(self, recording: Spooled) -> None:
        """Delete our own files, and the folder if nothing else is in it.

        The samples go last, so that after a kill the next process finds what is left.
        """
        with suppress(OSError):
            for name in (_ANNOTATIONS, _TRUTH, _FINISHED, *_SAMPLES.values()):
                (recording.folder / name).unlink(missing_ok=True)
            recording.folder.rmdir()
            self._known.discard(recording.capture_id)
