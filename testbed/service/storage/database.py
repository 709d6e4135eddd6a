"""SQLite, brought up to date by Alembic and used from one thread."""

import asyncio
import logging
import sqlite3
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, TypeVar

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.script import ScriptDirectory

from testbed.errors import TestbedError
from testbed.service.errors import LowDiskError
from testbed.service.storage._mounts import network_file_system
from testbed.service.storage.folder import DataFolder

log = logging.getLogger(__name__)
T = TypeVar("T")

_RETRY_S = 1.0
_CURES = {
    sqlite3.SQLITE_FULL: "free some disk space",
    sqlite3.SQLITE_IOERR: "free some disk space, or check the disk",
    sqlite3.SQLITE_READONLY: "make the data folder writable",
    sqlite3.SQLITE_CANTOPEN: "put the data folder back, and make it writable",
    sqlite3.SQLITE_BUSY: "close the other program that has it open",
    sqlite3.SQLITE_CORRUPT: "stop the service, and run `testbed reindex`",
    sqlite3.SQLITE_NOTADB: "stop the service, and run `testbed reindex`",
}


class DamagedDatabaseError(TestbedError):
    """A database file that SQLite cannot read."""


def _alembic() -> Config:
    config = Config()
    location = str(Path(__file__).parent / "migrations")
    config.set_main_option("script_location", location.replace("%", "%%"))
    return config


def versions() -> list[str]:
    """Every version of the database that this software knows, oldest first."""
    scripts = ScriptDirectory.from_config(_alembic()).walk_revisions()
    return [script.revision for script in scripts][::-1]


def check_version(path: Path) -> str | None:
    """The database's version, read without writing anything. A newer one is refused."""
    if not path.is_file():
        return None
    # Even a read-only connection makes journal files, unless it is told that there are none.
    mode = "mode=ro" if path.with_name(path.name + "-wal").exists() else "immutable=1"
    if path.with_name(path.name + "-journal").exists():
        mode = "mode=rw"  # a crash left half a transaction, which must be undone before reading
    try:
        with closing(sqlite3.connect(f"{path.as_uri()}?{mode}", uri=True)) as connection:
            names = connection.execute("SELECT name FROM sqlite_master").fetchall()
            if ("alembic_version",) not in names:
                return None
            row = connection.execute("SELECT version_num FROM alembic_version").fetchone()
    except sqlite3.DatabaseError as error:
        raise DamagedDatabaseError(
            f"{path} cannot be read ({error}): `testbed reindex` sets it aside and rebuilds it "
            "from the recordings"
        ) from None
    if row and row[0] not in (known := versions()):
        raise TestbedError(
            f"{path} has format version {row[0]}, from a newer testbed; this one knows up to "
            f"{known[-1]}. Nothing was changed: upgrade the testbed, or use another data folder"
        )
    return str(row[0]) if row else None


def check_integrity(path: Path) -> bool:
    """Whether SQLite finds every page sound. It reads the whole file."""
    try:
        with closing(sqlite3.connect(path)) as connection:
            return bool(connection.execute("PRAGMA quick_check").fetchone() == ("ok",))
    except sqlite3.DatabaseError as error:
        return error.sqlite_errorcode & 0xFF not in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def _engine(path: Path, on_network: bool) -> sa.Engine:
    engine = sa.create_engine(
        sa.URL.create("sqlite", database=str(path)),
        poolclass=sa.StaticPool,
        connect_args={"check_same_thread": False, "isolation_level": None},
    )

    @sa.event.listens_for(engine, "connect")
    def configure(connection: sqlite3.Connection, _: Any) -> None:
        journal = ["journal_mode=WAL"]
        if on_network:
            # WAL needs shared memory, which a network file system cannot give. Under an exclusive
            # lock SQLite uses none, even to leave WAL mode.
            journal = ["locking_mode=EXCLUSIVE", "journal_mode=DELETE", "locking_mode=NORMAL"]
        # FULL makes an accepted capture survive a power cut, and not just a killed process.
        for pragma in (*journal, "synchronous=FULL", "foreign_keys=ON"):
            connection.execute(f"PRAGMA {pragma}")

    @sa.event.listens_for(engine, "begin")
    def begin(connection: sa.Connection) -> None:
        # Left to itself, sqlite3 would run a migration's statements outside the transaction.
        connection.exec_driver_sql("BEGIN")

    return engine


class Database:
    """Each piece of work is a function of a connection, and runs in one transaction."""

    def __init__(self, folder: DataFolder) -> None:
        self.network = network_file_system(folder.root)
        """The type of its file system, if that is a network's."""
        self.trouble: str | None = None
        """Why its last write failed, until one succeeds."""
        self._folder = folder
        self._engine = _engine(folder.database, self.network is not None)
        self._thread = ThreadPoolExecutor(1, "database")
        try:
            if check_version(folder.database) != versions()[-1]:
                self.call(_upgrade)
        except BaseException:
            self.close()
            raise

    def call(self, work: Callable[[sa.Connection], T]) -> T:
        """Do `work` and wait for it. Not for the event loop."""
        return self._thread.submit(self._transact, work).result()

    async def run(self, work: Callable[[sa.Connection], T]) -> T:
        """Do `work` off the event loop. A disk that will not take it raises `LowDiskError`."""
        return await asyncio.wrap_future(self._thread.submit(self._transact, work))

    async def insist(self, work: Callable[[sa.Connection], T]) -> T:
        """Do `work`, waiting for as long as the disk refuses it: for what has already happened."""
        warned = False
        while True:
            try:
                return await self.run(work)
            except LowDiskError as error:
                if not warned:
                    log.error("%s; trying again every second", error)
                    warned = True
                self._folder.spend_reserve()
                await asyncio.sleep(_RETRY_S)

    async def retry(self) -> None:
        """Find out whether its `trouble` is over, with a write that changes nothing."""
        with suppress(LowDiskError):
            await self.run(_rewrite_version)

    def close(self) -> None:
        self._thread.shutdown()
        self._engine.dispose()

    def _transact(self, work: Callable[[sa.Connection], T]) -> T:
        try:
            with self._engine.begin() as connection:
                driver: Any = connection.connection.driver_connection
                changes = driver.total_changes
                answer = work(connection)
        except sa.exc.DatabaseError as error:
            if (cure := _CURES.get(getattr(error.orig, "sqlite_errorcode", 0) & 0xFF)) is None:
                raise
            self.trouble = f"the database cannot be written ({error.orig}): {cure}"
            raise LowDiskError(self.trouble) from None
        if driver.total_changes != changes:
            self.trouble = None
        return answer


def _rewrite_version(db: sa.Connection) -> None:
    version = db.exec_driver_sql("DELETE FROM alembic_version RETURNING version_num").scalar_one()
    db.exec_driver_sql("INSERT INTO alembic_version VALUES (?)", (version,))


def _upgrade(connection: sa.Connection) -> None:
    config = _alembic()
    config.attributes["connection"] = connection
    command.upgrade(config, "head")
