"""Captures, their recordings, their analyses and the packet log."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "captures",
        sa.Column("number", sa.Integer, primary_key=True),
        sa.Column("id", sa.String, nullable=False, unique=True),
        sa.Column("state", sa.String, nullable=False, index=True),
        sa.Column("origin", sa.String, nullable=False),
        sa.Column("label", sa.String, nullable=False),
        sa.Column("campaign_id", sa.String, index=True),
        sa.Column("idempotency_key", sa.String, unique=True),
        sa.Column("fingerprint", sa.String),
        sa.Column("request", sa.JSON, nullable=False),
        sa.Column("settings", sa.JSON),
        sa.Column("attempt", sa.Integer, nullable=False),
        sa.Column("cancel_reason", sa.String),
        sa.Column("error", sa.String),
        sa.Column("created_at", sa.DateTime, nullable=False),
        sa.Column("started_at", sa.DateTime),
        sa.Column("finished_at", sa.DateTime),
    )
    op.create_table(
        "recordings",
        sa.Column("capture_id", sa.String, sa.ForeignKey("captures.id"), primary_key=True),
        sa.Column("attempt", sa.Integer, primary_key=True),
        sa.Column("path", sa.String, nullable=False),
        sa.Column("status", sa.String, nullable=False),
        sa.Column("samples", sa.BigInteger, nullable=False),
        sa.Column("partial_reason", sa.String),
    )
    op.create_table(
        "analyses",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column(
            "capture_id", sa.String, sa.ForeignKey("captures.id"), nullable=False, index=True
        ),
        sa.Column("receiver", sa.String, nullable=False),
        sa.Column("requested", sa.Boolean, nullable=False),
        sa.Column("state", sa.String, nullable=False, index=True),
        sa.Column("idempotency_key", sa.String, unique=True),
        sa.Column("result", sa.JSON),
        sa.Column("error", sa.String),
        sa.Column("created_at", sa.DateTime, nullable=False),
        sa.Column("finished_at", sa.DateTime),
    )
    op.create_table(
        "packets",
        sa.Column("analysis_id", sa.Integer, sa.ForeignKey("analyses.id"), primary_key=True),
        sa.Column("position", sa.Integer, primary_key=True),
        sa.Column("index", sa.Integer, nullable=False),
        sa.Column("start", sa.BigInteger, nullable=False),
        sa.Column("status", sa.String, nullable=False),
        sa.Column("bit_errors", sa.Integer),
        sa.Column("snr_db", sa.Float),
        sa.Column("evm_db", sa.Float),
        sa.Column("cfo_hz", sa.Float),
        sqlite_with_rowid=False,
    )
