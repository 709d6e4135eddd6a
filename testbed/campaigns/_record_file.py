"""A campaign's record.json, written and read one capture at a time.

It is the JSON of a `Record`, with the campaign on the first line and each entry on a line after it.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol

from pydantic import ValidationError

from testbed.errors import InputError
from testbed.files._atomic import replacing
from testbed.protocol.campaigns import Campaign, Entry, Record

_START, _END = b'"entries":[', b"]}"


class AnyRecord(Protocol):
    """A `Record`, or one that is too large to hold. Its entries can be gone through many times."""

    @property
    def campaign(self) -> Campaign: ...

    @property
    def entries(self) -> Iterable[Entry]: ...


class RecordFile:
    """A record that stays on disk."""

    def __init__(self, path: Path, campaign: Campaign) -> None:
        self.path, self.campaign = path, campaign

    @property
    def entries(self) -> Iterator[Entry]:
        with _explained(self.path), self.path.open("rb") as file:
            file.readline()
            for line in file:
                if (text := line.strip()) == _END:
                    return
                entry = Entry.model_validate_json(text.removeprefix(b","))
                Record(campaign=self.campaign, entries=[entry])  # checks its point
                yield entry
        raise InputError(f"{self.path}: has been cut short")


def write_record(path: Path, campaign: Campaign, entries: Iterable[Entry]) -> RecordFile:
    with replacing(path) as file:
        file.write(Record(campaign=campaign, entries=[]).model_dump_json().encode()[: -len(_END)])
        for number, entry in enumerate(entries):
            file.write((b"\n," if number else b"\n") + entry.model_dump_json().encode())
        file.write(b"\n" + _END + b"\n")
    return RecordFile(path, campaign)


def open_record(path: Path) -> AnyRecord:
    """One that is laid out in any other way is read whole."""
    with _explained(path), path.open("rb") as file:
        if (first := file.readline().strip()).endswith(_START):
            return RecordFile(path, Record.model_validate_json(first + _END).campaign)
    return read_record(path)


def read_record(path: str | Path) -> Record:
    """The record.json of an earlier report, from which it can be made again with no service."""
    with _explained(Path(path)):
        return Record.model_validate_json(Path(path).read_bytes())


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None
    except ValidationError as error:
        first = error.errors()[0]
        if first["loc"] == ("format",):
            raise InputError(f"{path}: is from a newer testbed: upgrade this one") from None
        where = ".".join(map(str, first["loc"]))
        raise InputError(
            f"{path}: is not a report's record.json ({where}: {first['msg']})"
        ) from None
