"""A node's files in SQLite, and the one of its readings. Once committed, they survive the death of the process."""

import json
import sqlite3
import threading
import time
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from ...model.errors import InputError, RunError
from ...model.notices.node import STORE_REMEDIES, StoreTrouble
from ..migrations import STORE_UPGRADES


class Schema(NamedTuple):
    """A table that starts empty is made where it is missing, and so needs no new version."""

    name: str
    application: int
    version: int
    tables: str
    upgrades: Mapping[int, str] = {}  # the statements that lead from each earlier version to the next


_PAGE = 50_000  # rows in memory at once, while the store is read back
_SCHEMA = Schema(
    "store of readings",
    application=0x464D5348,  # "FMSH"
    version=2,
    upgrades=STORE_UPGRADES,
    tables="""
CREATE TABLE IF NOT EXISTS readings (
    sensor TEXT NOT NULL, time REAL NOT NULL, value REAL NOT NULL, quantity TEXT, position TEXT, covariates TEXT
);
CREATE INDEX IF NOT EXISTS readings_by_time ON readings (time);
CREATE TABLE IF NOT EXISTS notes (key TEXT PRIMARY KEY, content TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS displaced (
    sensor TEXT NOT NULL, time REAL NOT NULL, value REAL NOT NULL, place TEXT,
    quantity TEXT, position TEXT, covariates TEXT
);
CREATE TABLE IF NOT EXISTS stamps (time REAL NOT NULL, made REAL NOT NULL, boot TEXT NOT NULL);
CREATE INDEX IF NOT EXISTS stamps_by_time ON stamps (time);
CREATE TABLE IF NOT EXISTS receipts (packet INTEGER PRIMARY KEY, checksum INTEGER NOT NULL, serial INTEGER NOT NULL);
""",
)
FOUND_EMPTY = "found empty"  # a note: when the file was found cut to zero bytes
_BEFORE = "before the move"  # as a place
_RECEIPTS = 30_000  # of the latest messages count. A broker uses a number again after 65,535.
_BUSY_SECONDS = 0.5  # the caller may be the event loop, which carries the links
_TROUBLES: dict[int, StoreTrouble] = {
    sqlite3.SQLITE_FULL: "full",
    sqlite3.SQLITE_BUSY: "locked",
    sqlite3.SQLITE_CORRUPT: "damaged",
    sqlite3.SQLITE_NOTADB: "damaged",
}


class BelowLimit(float):
    """The value of a reading that says only that it is at most this. The store holds it as text, such as "<0.5"."""

    def __conform__(self, protocol: object) -> str:
        return f"<{float(self)!r}"


class Row(NamedTuple):
    """One reading. The store holds its position and its covariates as JSON."""

    sensor: str
    time: float
    value: float
    quantity: str | None = None  # a secondary one
    position: tuple[float, ...] | None = None  # as the device gave it
    covariates: tuple[tuple[str, float], ...] = ()


_COLUMNS = ", ".join(Row._fields)
_DISPLACE = f"INSERT INTO displaced ({_COLUMNS}, place)"
Receipt = tuple[int, int]  # a message's number at the broker, and a checksum of its topic and payload


class StoreFault(NamedTuple):
    path: str
    cause: str
    trouble: StoreTrouble


class Database:
    """With no path, it lives in memory. Any thread may use it.

    A fault that the operator can mend is a RunError, so that a service is started again. `fault` tells of it until
    a write succeeds.
    """

    def __init__(self, path: Path | None, schema: Schema) -> None:
        self.path = path
        self._schema = schema
        self._lock = threading.Lock()
        self.fault: StoreFault | None = None
        try:
            self._was_empty = path is not None and path.exists() and not path.stat().st_size
            if path is not None and not path.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                path.touch(0o600)
            self._database = sqlite3.connect(
                path or ":memory:", timeout=_BUSY_SECONDS, check_same_thread=False
            )
        except (OSError, sqlite3.Error) as error:
            raise self._failed(error) from None
        try:
            with self._transaction():
                self._prepare()
        except BaseException:
            self._database.close()
            raise

    def close(self) -> None:
        with self._lock:
            self._database.close()

    def _prepare(self) -> None:
        def one(query: str) -> int:
            return self._database.execute(query).fetchone()[0]

        schema = self._schema
        unusable = f"{self.path}: cannot use it as the {self._schema.name}"
        if one("PRAGMA application_id") != schema.application:
            if one("SELECT count(*) FROM sqlite_master"):
                raise InputError(f"{unusable}: it is another program's database.")
            self._database.executescript(
                f"BEGIN IMMEDIATE; PRAGMA application_id = {schema.application}; "
                f"PRAGMA user_version = {schema.version}; COMMIT;"
            )
        while (version := one("PRAGMA user_version")) in schema.upgrades:
            self._database.executescript(
                f"BEGIN IMMEDIATE; {schema.upgrades[version]} PRAGMA user_version = {version + 1}; COMMIT;"
            )
        if version != schema.version:
            raise InputError(
                f"{unusable}: it has schema version {version}, and this fieldmesh reads {schema.version}."
            )
        # A commit reaches the operating system at once, with no wait for the disk.
        self._database.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;" + schema.tables
        )

    @contextmanager
    def _transaction(self) -> Generator[sqlite3.Connection]:
        try:
            with self._lock, self._database:
                yield self._database
        except sqlite3.Error as error:
            raise self._failed(error) from None

    def _failed(self, error: OSError | sqlite3.Error) -> RunError:
        trouble = _TROUBLES.get(getattr(error, "sqlite_errorcode", 0) & 0xFF, "other")
        self.fault = StoreFault(str(self.path), str(error), trouble)
        return RunError(f"{self.path}: the {self._schema.name} failed: {error}. {STORE_REMEDIES[trouble]}.")

    def _mended(self) -> None:
        if self.fault and self.fault.trouble != "damaged":  # a write may succeed beside a damaged page
            self.fault = None


class Store(Database):
    def __init__(self, path: Path | None) -> None:
        super().__init__(path, _SCHEMA)
        with ExitStack() as failing:
            failing.callback(self.close)
            with self._transaction() as database:
                self._serial: int = database.execute("SELECT max(serial) FROM receipts").fetchone()[0] or 0
            if self._was_empty:
                self.remember(FOUND_EMPTY, time.time())
            failing.pop_all()

    def add(self, rows: Sequence[Row], receipts: Sequence[Receipt] = ()) -> None:
        """`receipts` are those of the messages that the readings came in. Both are kept, or neither."""
        with self._transaction() as database:
            database.executemany("INSERT INTO readings VALUES (?, ?, ?, ?, ?, ?)", map(_as_stored, rows))
            numbered = [(*receipt, serial) for serial, receipt in enumerate(receipts, self._serial + 1)]
            database.executemany("REPLACE INTO receipts VALUES (?, ?, ?)", numbered)
        self._serial += len(receipts)
        self._mended()

    def held(self, rows: Iterable[Row]) -> set[Row]:
        """Those that it has already."""
        query = f"SELECT 1 FROM readings WHERE ({_COLUMNS}) IS (?, ?, ?, ?, ?, ?)"
        with self._transaction() as database:
            return {row for row in rows if database.execute(query, _as_stored(row)).fetchone()}

    def has_taken(self, receipt: Receipt) -> bool:
        query = "SELECT 1 FROM receipts WHERE packet = ? AND checksum = ? AND serial > ?"
        with self._transaction() as database:
            return database.execute(query, [*receipt, self._serial - _RECEIPTS]).fetchone() is not None

    def forget_receipts(self) -> None:
        with self._transaction() as database:
            database.execute("DELETE FROM receipts")

    def forget_before(self, time: float) -> None:
        with self._transaction() as database:
            for table in ("readings", "displaced", "stamps"):
                database.execute(f"DELETE FROM {table} WHERE time < ?", [time])

    def forget_sensor(self, sensor: str, before: float) -> None:
        with self._transaction() as database:
            for table in ("readings", "displaced"):
                database.execute(f"DELETE FROM {table} WHERE sensor = ? AND time < ?", [sensor, before])

    def newest(self) -> float | None:
        with self._transaction() as database:
            return database.execute("SELECT max(time) FROM readings").fetchone()[0]

    def add_timestamp(self, time: float, made: float, boot: str) -> None:
        with self._transaction() as database:
            database.execute("INSERT INTO stamps VALUES (?, ?, ?)", [time, made, boot])

    def timestamps(self) -> list[tuple[float, float, str]]:
        with self._transaction() as database:
            return database.execute("SELECT * FROM stamps ORDER BY rowid").fetchall()

    def correct_times(self, corrections: Sequence[tuple[float, float]], final: bool) -> None:
        """After the `final` corrections, no time is unconfirmed."""
        with self._transaction() as database:
            if final:
                database.execute("DELETE FROM stamps")
            for table in ("readings", "stamps"):
                database.executemany(
                    f"UPDATE {table} SET time = ? WHERE time = ?", [pair[::-1] for pair in corrections]
                )

    def set_aside(self, rows: Sequence[Row]) -> None:
        """As from before their sensor moved, until `divide` says otherwise."""
        with self._transaction() as database:
            database.executemany(f"{_DISPLACE} VALUES (?, ?, ?, ?, ?, ?, '{_BEFORE}')", map(_as_stored, rows))

    def divide(self, sensor: str, old: float, new: float) -> None:
        """The sensor's last move was at the time `new`, not `old`."""
        early = "FROM readings WHERE sensor = ? AND time >= ? AND time < ?"
        aside = f"FROM displaced WHERE sensor = ? AND time >= ? AND time < ? AND place = '{_BEFORE}'"
        with self._transaction() as database:
            database.execute(f"{_DISPLACE} SELECT *, '{_BEFORE}' {early}", [sensor, old, new])
            database.execute(f"DELETE {early}", [sensor, old, new])
            database.execute(f"INSERT INTO readings SELECT DISTINCT {_COLUMNS} {aside}", [sensor, new, old])
            database.execute(f"DELETE {aside}", [sensor, new, old])

    def displace(self, sensor: str, old: str, new: str) -> None:
        """Set aside a sensor's readings as those of the place `old`, and take back any of the place `new`."""
        with self._transaction() as database:
            database.execute(f"{_DISPLACE} SELECT *, ? FROM readings WHERE sensor = ?", [old, sensor])
            database.execute("DELETE FROM readings WHERE sensor = ?", [sensor])
            there = "FROM displaced WHERE sensor = ? AND place = ?"
            database.execute(f"INSERT INTO readings SELECT {_COLUMNS} {there}", [sensor, new])
            database.execute(f"DELETE {there}", [sensor, new])

    def remember(self, key: str, content: object) -> None:
        """Keep anything that JSON can hold."""
        with self._transaction() as database:
            database.execute("REPLACE INTO notes VALUES (?, ?)", [key, json.dumps(content)])
        self._mended()

    def probe(self) -> None:
        """Find out whether a fault is over, with a write that needs room."""
        try:
            with self._transaction() as database:
                database.execute("REPLACE INTO notes VALUES ('probe', zeroblob(65536))")
            self.remember("probe", None)
        except RunError:
            pass

    def recall(self, key: str) -> Any:
        with self._transaction() as database:
            found = database.execute("SELECT content FROM notes WHERE key = ?", [key]).fetchone()
        return found and json.loads(found[0])

    def pages(self) -> Iterator[list[Row]]:
        """All readings, in the order in which they came."""
        with self._transaction() as database:
            cursor = database.execute(f"SELECT {_COLUMNS} FROM readings ORDER BY rowid")
            while page := cursor.fetchmany(_PAGE):
                yield list(map(_from_stored, page))


def _as_stored(row: Row) -> tuple[object, ...]:
    position = None if row.position is None else json.dumps(row.position)
    covariates = json.dumps(dict(row.covariates), sort_keys=True) if row.covariates else None
    return row.sensor, row.time, row.value, row.quantity, position, covariates


def _from_stored(columns: tuple[Any, ...]) -> Row:
    sensor, time, value, quantity, position, covariates = columns
    if type(value) is not float:
        value = BelowLimit(value[1:])
    position = None if position is None else tuple(json.loads(position))
    covariates = () if covariates is None else tuple(json.loads(covariates).items())
    return Row(sensor, time, value, quantity, position, covariates)
