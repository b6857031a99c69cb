"""A node's readings in SQLite. Once `add` has returned, they survive the death of the process."""

import sqlite3
import threading
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from ....model.errors import InputError, RunError

SCHEMA_VERSION = 1
_APPLICATION_ID = 0x464D5348  # "FMSH"
_PAGE = 50_000  # rows in memory at once, while the store is read back
_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE readings (sensor TEXT NOT NULL, time REAL NOT NULL, value REAL NOT NULL);
CREATE INDEX readings_by_time ON readings (time);
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {SCHEMA_VERSION};
COMMIT;
"""

Row = tuple[str, float, float]  # sensor, time, value


class Store:
    """With no path, it lives in memory. Any thread may use it."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self._lock = threading.Lock()
        try:
            if path is not None and not path.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                path.touch(0o600)
            self._database = sqlite3.connect(path or ":memory:", check_same_thread=False)
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"{path}: cannot open the store of readings: {error}.") from None
        try:
            self._prepare()
        except (sqlite3.Error, InputError) as error:
            self._database.close()
            raise InputError(f"{path}: cannot use it as the store of readings: {error}.") from None

    def add(self, rows: Sequence[Row]) -> None:
        with self._transaction() as database:
            database.executemany("INSERT INTO readings VALUES (?, ?, ?)", rows)

    def holds(self, row: Row) -> bool:
        with self._transaction() as database:
            query = "SELECT 1 FROM readings WHERE sensor = ? AND time = ? AND value = ?"
            return database.execute(query, row).fetchone() is not None

    def forget_before(self, time: float) -> None:
        with self._transaction() as database:
            database.execute("DELETE FROM readings WHERE time < ?", [time])

    def pages(self) -> Iterator[list[Row]]:
        """All readings, in the order in which they came."""
        with self._transaction() as database:
            cursor = database.execute("SELECT sensor, time, value FROM readings ORDER BY rowid")
            while page := cursor.fetchmany(_PAGE):
                yield page

    def close(self) -> None:
        with self._lock:
            self._database.close()

    def _prepare(self) -> None:
        def one(query: str) -> int:
            return self._database.execute(query).fetchone()[0]

        if one("PRAGMA application_id") != _APPLICATION_ID:
            if one("SELECT count(*) FROM sqlite_master"):
                raise InputError("it is another program's database")
            self._database.executescript(_SCHEMA)
        if (version := one("PRAGMA user_version")) != SCHEMA_VERSION:
            raise InputError(f"it has schema version {version}, and this fieldmesh reads {SCHEMA_VERSION}")
        # A commit reaches the operating system at once, with no wait for the disk.
        self._database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;")

    @contextmanager
    def _transaction(self) -> Generator[sqlite3.Connection]:
        try:
            with self._lock, self._database:
                yield self._database
        except sqlite3.Error as error:
            raise RunError(f"{self._path}: the store of readings failed: {error}.") from None
