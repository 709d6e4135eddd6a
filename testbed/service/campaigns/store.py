"""Where campaigns are kept: a file each, beside the captures.

The file holds the plan, the points and the state. Its captures are listed in the index: each is one
row there, so it can be neither lost nor counted twice, and a rebuilt index mends the list.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Literal

import sqlalchemy as sa
from pydantic import BaseModel, ValidationError

from testbed import files
from testbed.campaigns.progress import entry_of
from testbed.errors import TestbedError
from testbed.protocol.api import Page
from testbed.protocol.campaigns import Campaign, Entry
from testbed.service.errors import LowDiskError
from testbed.service.storage import queries
from testbed.service.storage.database import Database
from testbed.service.storage.tables import captures

FORMAT = 1
_FILE = "state.json"
_PAGE = 200

_later = captures.alias()
# The label names the point, and a point uses a seed again only to replace a spoilt capture.
_made_again = sa.exists().where(
    *(_later.c[name] == captures.c[name] for name in ("campaign_id", "seed", "label")),
    _later.c.number > captures.c.number,
)
_listed = sa.select(captures, _made_again.label("made_again")).order_by(captures.c.number)


class StoredCampaign(BaseModel):
    """One campaign's file. While it runs, its totals are those of the last change of state."""

    format: Literal[1] = 1
    campaign: Campaign
    key: str | None = None
    """The digest of the idempotency key that launched it."""
    fingerprint: str
    forgiven: int = 0
    """How many captures it had made when it was last resumed."""


class _Version(BaseModel):
    format: int


def folder_of(root: Path, campaign_id: str) -> Path:
    return root / "campaigns" / campaign_id


def save(root: Path, stored: StoredCampaign) -> None:
    folder = folder_of(root, stored.campaign.id)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        files.write_atomic(folder / _FILE, stored.model_dump_json())
    except (OSError, TestbedError) as error:
        raise LowDiskError(f"the campaign's state cannot be written: {error}") from None


def load_all(root: Path) -> list[StoredCampaign]:
    """Every campaign, oldest first. One that cannot be read is refused, and left untouched."""
    found = []
    for path in root.glob(f"campaigns/*/{_FILE}"):
        try:
            text = path.read_bytes()
            if (version := _Version.model_validate_json(text).format) > FORMAT:
                raise TestbedError(
                    f"{path} has format version {version}, from a newer testbed; this one knows "
                    f"up to {FORMAT}: upgrade the testbed, or use another data folder"
                )
            found.append(StoredCampaign.model_validate_json(text))
        except (OSError, ValidationError) as error:
            why = error.errors()[0]["msg"] if isinstance(error, ValidationError) else error
            raise TestbedError(
                f"{path} cannot be read ({why}): restore it, or move its folder away. "
                "The campaign's captures do not depend on it"
            ) from None
    return sorted(found, key=lambda stored: stored.campaign.created_at)


def entries(db: sa.Connection, campaign_id: str, start: int, limit: int) -> Page[Entry]:
    """Part of a campaign's captures, oldest first."""
    mine = captures.c.campaign_id == campaign_id
    total = queries.count(db, captures, mine)
    numbers = sa.select(captures.c.number).where(mine).order_by(captures.c.number)
    chosen = captures.c.number.in_(numbers.offset(start).limit(limit).correlate(None))
    items, _ = _read(db, chosen, start, limit)
    end = start + len(items)
    return Page[Entry](items=items, total=total, next=str(end) if end < total else None)


def all_entries(database: Database, campaign_id: str) -> Iterator[Entry]:
    """Every capture of a campaign, oldest first, in flat memory. Not for the event loop."""
    start = last = 0
    while True:
        later = sa.and_(captures.c.campaign_id == campaign_id, captures.c.number > last)
        items, last = database.call(partial(_read, which=later, start=start, limit=_PAGE))
        yield from items
        start += len(items)
        if len(items) < _PAGE:
            return


def entry(db: sa.Connection, campaign_id: str, capture_id: str) -> Entry:
    """One capture of a campaign."""
    number = queries.capture_row(db, capture_id).number
    earlier = captures.c.campaign_id == campaign_id, captures.c.number < number
    return _read(db, captures.c.number == number, queries.count(db, captures, *earlier), 1)[0][0]


def _read(
    db: sa.Connection, which: sa.ColumnElement[bool], start: int, limit: int
) -> tuple[list[Entry], int]:
    """Entries numbered from `start`, and the last one's number in the index."""
    rows = db.execute(_listed.where(which).limit(limit)).all()
    pairs = enumerate(zip(rows, queries.assemble(db, rows), strict=True), start)
    items = [entry_of(n, capture, made_again=row.made_again) for n, (row, capture) in pairs]
    return items, rows[-1].number if rows else 0
