"""A capture's tags, kept in its folder too so that they outlive the index."""

from collections.abc import Iterable
from pathlib import Path
from typing import Literal

import sqlalchemy as sa
from pydantic import BaseModel, ValidationError

from testbed import files
from testbed.errors import InputError
from testbed.protocol._tags import MAX_TAGS, TagChange
from testbed.protocol.api import ENDED
from testbed.service.errors import LowDiskError
from testbed.service.storage import queries
from testbed.service.storage.folder import DataFolder

FILE = "tags.json"


class _StoredTags(BaseModel):
    format_version: Literal[1] = 1
    tags: list[str]


def change(folder: DataFolder, capture_id: str, asked: TagChange, db: sa.Connection) -> None:
    """Add and remove tags, in the file and the index or in neither."""
    row = queries.capture_row(db, capture_id)
    tags = (set(queries.tags_of(db, capture_id)) - set(asked.remove)) | set(asked.add)
    if len(tags) > MAX_TAGS:
        raise InputError(f"a capture may have {MAX_TAGS} tags, and this would give it {len(tags)}")
    queries.set_tags(db, capture_id, tags)
    # A folder that was moved away is not made again, or it would be in the way of its return.
    if (home := folder.of(capture_id)).is_dir() or row.state not in ENDED:
        _save(home, tags)


def restore(home: Path, db: sa.Connection) -> None:
    """Put the tags of a capture's folder into the index."""
    if (path := home / FILE).exists():
        try:
            queries.set_tags(db, home.name, _StoredTags.model_validate_json(path.read_bytes()).tags)
        except ValidationError:
            raise InputError(
                f"{path} is damaged, or from a newer testbed: mend it, or delete it"
            ) from None


def _save(home: Path, tags: Iterable[str]) -> None:
    try:
        home.mkdir(exist_ok=True)
        files.write_atomic(home / FILE, _StoredTags(tags=sorted(tags)).model_dump_json())
    except OSError as error:
        raise LowDiskError(f"the tags cannot be written: {error.strerror}") from None
