"""The database's tables. A change here needs a migration, and a fixture of the new version."""

from datetime import UTC, datetime

import sqlalchemy as sa

metadata = sa.MetaData()


class UtcTime(sa.TypeDecorator[datetime]):
    """A moment in time. SQLite keeps no zone, so it is stored as UTC."""

    impl = sa.DateTime
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: sa.Dialect) -> datetime | None:
        return value.astimezone(UTC).replace(tzinfo=None) if value else None

    def process_result_value(self, value: datetime | None, dialect: sa.Dialect) -> datetime | None:
        return value.replace(tzinfo=UTC) if value else None


captures = sa.Table(
    "captures",
    metadata,
    sa.Column("number", sa.Integer, primary_key=True),  # the order of the queue, and of lists
    sa.Column("id", sa.String, nullable=False, unique=True),
    sa.Column("state", sa.String, nullable=False, index=True),
    sa.Column("origin", sa.String, nullable=False),
    sa.Column("label", sa.String, nullable=False),
    sa.Column("campaign_id", sa.String, index=True),
    sa.Column("idempotency_key", sa.String, unique=True),
    sa.Column("fingerprint", sa.String),  # of the request that first used the key
    sa.Column("request", sa.JSON, nullable=False),
    sa.Column("settings", sa.JSON(none_as_null=True)),
    sa.Column("attempt", sa.Integer, nullable=False),
    sa.Column("cancel_reason", sa.String),  # set first, so that a crash cannot revive the capture
    sa.Column("error", sa.String),
    sa.Column("created_at", UtcTime, nullable=False),
    sa.Column("started_at", UtcTime),
    sa.Column("finished_at", UtcTime),
    sa.Column("seed", sa.BigInteger),
    sa.Index("ix_captures_slot", "campaign_id", "seed", "label"),
)

tags = sa.Table(
    "tags",
    metadata,
    sa.Column("capture_id", sa.ForeignKey("captures.id"), primary_key=True),
    sa.Column("tag", sa.String, primary_key=True, index=True),
)

recordings = sa.Table(
    "recordings",
    metadata,
    sa.Column("capture_id", sa.ForeignKey("captures.id"), primary_key=True),
    sa.Column("attempt", sa.Integer, primary_key=True),
    sa.Column("path", sa.String, nullable=False),
    sa.Column("status", sa.String, nullable=False),
    sa.Column("samples", sa.BigInteger, nullable=False),
    sa.Column("partial_reason", sa.String),
)

analyses = sa.Table(
    "analyses",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("capture_id", sa.ForeignKey("captures.id"), nullable=False, index=True),
    sa.Column("receiver", sa.String, nullable=False),
    sa.Column("cancel_tones", sa.Boolean, nullable=False, server_default=sa.true()),
    sa.Column("requested", sa.Boolean, nullable=False),  # with the capture, not as a later replay
    sa.Column("state", sa.String, nullable=False, index=True),
    sa.Column("idempotency_key", sa.String, unique=True),
    sa.Column("result", sa.JSON(none_as_null=True)),
    sa.Column("error", sa.String),
    sa.Column("created_at", UtcTime, nullable=False),
    sa.Column("finished_at", UtcTime),
)

packets = sa.Table(
    "packets",
    metadata,
    sa.Column("analysis_id", sa.ForeignKey("analyses.id"), primary_key=True),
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
