"""Where campaigns are kept: a file each, beside the captures.

The file holds the plan, the points and the state. Its captures are listed in the index: each is one
row there, so it can be neither lost nor counted twice, and a rebuilt index mends the list.
"""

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
from testbed.service.storage.tables import captures

FORMAT = 1
_FILE = "state.json"


class StoredCampaign(BaseModel):
    """One campaign's file. Its totals are those of the last change of state."""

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
    # The label names the point, and a point uses a seed again only to replace a spoilt capture.
    slot = captures.c.label, captures.c.request["seed"].as_integer()
    query = sa.select(captures.c.id, *slot).where(mine).order_by(captures.c.number)
    rows = db.execute(query.offset(start).limit(limit)).all()
    tries = query.where(slot[1].in_({seed for *_, seed in rows}))
    last = {(label, seed): id_ for id_, label, seed in db.execute(tries)}
    items = [
        entry_of(n, queries.capture(db, id_), made_again=last[label, seed] != id_)
        for n, (id_, label, seed) in enumerate(rows, start)
    ]
    end = start + len(items)
    return Page[Entry](items=items, total=total, next=str(end) if end < total else None)
