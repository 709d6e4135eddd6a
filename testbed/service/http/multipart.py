"""A multipart body, written to a folder as it arrives.

Starlette's own parser spools files to the system's temporary folder, which is often too small for
a recording, and knows no limit on their size.
"""

import asyncio
import hashlib
import os
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import IO

from python_multipart.exceptions import FormParserError
from python_multipart.multipart import MultipartParser, parse_options_header

from testbed.errors import InputError
from testbed.service.errors import TooLargeError

MAX_PARTS = 32
_MAX_FIELD_BYTES = 4096
_BATCH_BYTES = 1 << 20


class MultipartForm:
    """Each file lands in `folder / field name / file name`."""

    def __init__(self, folder: Path, file_fields: set[str]) -> None:
        self.fields: dict[str, str] = {}
        self.files: dict[str, list[Path]] = {name: [] for name in file_fields}
        self.checksum = hashlib.sha256()
        """Of the names and contents, without the boundary, which changes from try to try."""
        self._folder = folder
        self._header = [b"", b""]
        self._disposition = b""
        self._name = ""
        self._text = b""
        self._file: IO[bytes] | None = None
        self._parts = 0
        self._ended = False

    async def read(
        self, content_type: str, body: AsyncIterator[bytes], check_size: Callable[[int], None]
    ) -> None:
        """`check_size` is told the bytes so far, and raises to refuse more."""
        kind, options = parse_options_header(content_type)
        if kind != b"multipart/form-data" or not options.get(b"boundary"):
            raise InputError("send the upload as multipart/form-data, with a `files` part")
        try:
            parser = MultipartParser(
                options[b"boundary"],
                {
                    "on_header_field": lambda data, a, b: self._add_header(0, data[a:b]),
                    "on_header_value": lambda data, a, b: self._add_header(1, data[a:b]),
                    "on_header_end": self._end_header,
                    "on_headers_finished": self._begin_part,
                    "on_part_data": lambda data, a, b: self._add_data(data[a:b]),
                    "on_part_end": self._end_part,
                    "on_end": self._end,
                },
            )
            size, batch = 0, bytearray()
            async for piece in body:
                check_size(size := size + len(piece))
                batch += piece
                if len(batch) >= _BATCH_BYTES:
                    await asyncio.to_thread(parser.write, bytes(batch))
                    batch.clear()
            await asyncio.to_thread(parser.write, bytes(batch))
        except FormParserError as error:
            raise InputError(f"the multipart body is malformed: {error}") from None
        finally:
            if self._file is not None:
                self._file.close()
        if not self._ended:
            raise InputError("the upload was cut short")

    def _add_header(self, side: int, data: bytes) -> None:
        self._header[side] += data
        if len(self._header[side]) > _MAX_FIELD_BYTES:
            raise TooLargeError(f"a part's header may be at most {_MAX_FIELD_BYTES} bytes")

    def _end_header(self) -> None:
        if self._header[0].lower() == b"content-disposition":
            self._disposition = self._header[1]
        self._header = [b"", b""]

    def _begin_part(self) -> None:
        self._parts += 1
        if self._parts > MAX_PARTS:
            raise TooLargeError(f"an upload may have at most {MAX_PARTS} parts")
        options = parse_options_header(self._disposition)[1]
        self.checksum.update(self._disposition)
        self._name, self._text = options.get(b"name", b"").decode(errors="replace"), b""
        self._disposition = b""
        if self._name not in self.files:
            if b"filename" in options:
                names = " or ".join(f"`{name}`" for name in sorted(self.files))
                raise InputError(f"a file came as `{self._name[:60]}`: send files as {names}")
            return
        path = self._folder / self._name / _bare_name(options.get(b"filename", b""))
        if path.exists():
            raise InputError(f"two files are called {path.name!r}")
        path.parent.mkdir(parents=True, exist_ok=True)
        self._file = path.open("xb")
        self.files[self._name].append(path)

    def _add_data(self, data: bytes) -> None:
        self.checksum.update(data)
        if self._file is not None:
            self._file.write(data)
            return
        self._text += data
        if len(self._text) > _MAX_FIELD_BYTES:
            raise TooLargeError(f"a field may be at most {_MAX_FIELD_BYTES} bytes")

    def _end_part(self) -> None:
        if self._file is None:
            self.fields[self._name] = self._text.decode(errors="replace")
            return
        file, self._file = self._file, None
        with file:
            file.flush()
            os.fsync(file.fileno())

    def _end(self) -> None:
        self._ended = True


def _bare_name(given: bytes) -> str:
    name = given.decode(errors="replace")
    unsafe = name.startswith(".") or set(name) & set("/\\") or not name.isprintable()
    if not 0 < len(name.encode()) <= 200 or unsafe:
        raise InputError(
            f"the file name {name[:80]!r} cannot be used: give a bare name of at most 200 bytes, "
            "with no folder and no leading dot"
        )
    return name.replace(":", "_") if os.name == "nt" else name
