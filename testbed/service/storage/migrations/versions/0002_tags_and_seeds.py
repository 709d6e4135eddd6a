"""Tags, and each capture's seed as a column by which a campaign finds its repeats."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.create_table(
        "tags",
        sa.Column("capture_id", sa.String, sa.ForeignKey("captures.id"), primary_key=True),
        sa.Column("tag", sa.String, primary_key=True, index=True),
    )
    op.add_column("captures", sa.Column("seed", sa.BigInteger))
    op.execute("UPDATE captures SET seed = json_extract(request, '$.seed')")
    op.create_index("ix_captures_slot", "captures", ["campaign_id", "seed", "label"])
