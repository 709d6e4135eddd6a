"""Whether each analysis cancels tones. Those that ended before there was a canceller did not."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    column = sa.Column("cancel_tones", sa.Boolean, nullable=False, server_default=sa.true())
    op.add_column("analyses", column)
    op.execute("UPDATE analyses SET cancel_tones = 0 WHERE state = 'done'")
