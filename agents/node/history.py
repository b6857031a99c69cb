"""What a node keeps of its past estimates: the rows of the table of observations that each was made from.

Successive estimates have most steps in common, so a step is kept once, with the range of the estimates that had it.
"""

import hashlib
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import ValidationError

from ...model.arrays import runs
from ...model.errors import PeerError, RunError
from ...model.geometry.roster import Roster
from ...model.observations import HeldReadings, Observations
from ...model.schema import Integers, Record
from ...protocols.messages import News, Renewal, SensorChange, Standing
from ...protocols.network.mailbox import Send
from ..agent import Agent
from ..blueprint import Blueprint, BlueprintRecord
from ..events import Delivery, Event, Output
from ..readings import GivenReadings
from ..sharing.roster import PresentRoster
from .results import NetworkSummary
from .setup import NodeSetup
from .store import Database, Schema
from .whereabouts import last_rows, moved_to

RECENT = 3000  # estimates, which are all kept
SLOTS = 4320  # in the history's length. Of older estimates, the first in each is kept: 30 days have one in 10 minutes.
_STANDS = 1 << 62  # as the last estimate of a step that the newest one has
_WHOLE = ("sensor", "step", "quantity", "place")
_REAL = ("count", "average", "scatter", "error", "censored")
_SCHEMA = Schema(
    "history of estimates",
    application=0x464D5350,  # "FMSP"
    version=1,
    tables="""
CREATE TABLE IF NOT EXISTS networks (digest BLOB PRIMARY KEY, record BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS estimates (
    id INTEGER PRIMARY KEY AUTOINCREMENT, made REAL NOT NULL, as_of REAL, name TEXT NOT NULL,
    lasting INTEGER NOT NULL, network BLOB NOT NULL, head BLOB NOT NULL, annotation BLOB
);
CREATE INDEX IF NOT EXISTS estimates_by_time ON estimates (made, as_of, name, lasting);
CREATE INDEX IF NOT EXISTS passing_estimates ON estimates (id) WHERE NOT lasting;
CREATE TABLE IF NOT EXISTS steps (
    first INTEGER NOT NULL, last INTEGER NOT NULL, digest BLOB NOT NULL, rows BLOB NOT NULL
);
CREATE INDEX IF NOT EXISTS steps_by_range ON steps (last, first);
""",
)


class Head(Record):
    """All of an estimate but its rows."""

    summary: NetworkSummary  # as it was served
    hint: dict[str, float]  # where its fit started from
    changes: tuple[SensorChange, ...]
    width: int
    places: Integers
    quantities: int
    histogram: Integers
    position_columns: int = 0  # of its table
    covariate_columns: int = 0


class Entry(NamedTuple):
    id: int
    made: float  # when this node got it
    name: str  # the same at all nodes that made it


class Kept(NamedTuple):
    network: BlueprintRecord
    head: Head
    held: HeldReadings


class History(Database):
    """Of the last `length` seconds."""

    def __init__(self, path: Path | None, length: float) -> None:
        super().__init__(path, _SCHEMA)
        self.slot = length / SLOTS
        self._firsts: tuple[float, set[str]] = (
            0.0,
            set(),
        )  # a slot, and the pieces that have an estimate in it

    def add(self, made: float, name: str, blueprint: Blueprint, head: Head, table: Observations) -> None:
        steps = {_digest(rows): rows for rows in _by_step(table)}
        as_of = head.summary.as_of
        # All nodes of one piece of the network thus let the same estimates last, with no word between them.
        slot = (made if as_of is None else as_of) // self.slot
        piece = repr(head.summary.lost_agents)
        pieces = self._firsts[1] if slot == self._firsts[0] else set[str]()
        widths = {"position_columns": table.position.shape[1], "covariate_columns": table.covariates.shape[1]}
        head = head.model_copy(update=widths)
        packed = zlib.compress(head.model_dump_json(exclude_defaults=True).encode())
        with self._transaction() as database:
            if not database.execute("SELECT 1 FROM networks WHERE digest = ?", [blueprint.digest]).fetchone():
                record = zlib.compress(blueprint.record().model_dump_json().encode())
                database.execute("INSERT INTO networks VALUES (?, ?)", [blueprint.digest, record])
            before = database.execute("SELECT max(id) FROM estimates").fetchone()[0] or 0
            new = database.execute(
                "INSERT INTO estimates (made, as_of, name, lasting, network, head) VALUES (?, ?, ?, ?, ?, ?)",
                [made, as_of, name, piece not in pieces, blueprint.digest, packed],
            ).lastrowid
            standing = dict(database.execute("SELECT digest, rowid FROM steps WHERE last = ?", [_STANDS]))
            gone = [(before, row) for digest, row in standing.items() if digest not in steps]
            database.executemany("UPDATE steps SET last = ? WHERE rowid = ?", gone)
            fresh = [
                (new, _STANDS, key, zlib.compress(rows)) for key, rows in steps.items() if key not in standing
            ]
            database.executemany("INSERT INTO steps VALUES (?, ?, ?, ?)", fresh)
        self._firsts = slot, pieces | {piece}
        self._mended()

    def thin(self, expired: float) -> None:
        """Delete the estimates from before that time, and the older ones that are not to last. The newest stays."""
        with self._transaction() as database:
            newest = database.execute("SELECT max(id) FROM estimates").fetchone()[0] or 0
            doomed = database.execute(
                "SELECT id FROM estimates WHERE NOT lasting AND id <= ? "
                "UNION ALL SELECT id FROM estimates INDEXED BY estimates_by_time WHERE made < ? AND id < ?",
                [newest - RECENT, expired, newest],
            ).fetchall()
            for (each,) in doomed:
                database.execute("DELETE FROM estimates WHERE id = ?", [each])
                database.execute(
                    "DELETE FROM steps WHERE last >= :id AND last < (SELECT min(id) FROM estimates WHERE id > :id) "
                    "AND first > coalesce((SELECT max(id) FROM estimates WHERE id < :id), 0)",
                    {"id": each},
                )

    def times(self, start: float, end: float) -> list[float]:
        query = "SELECT DISTINCT made FROM estimates WHERE made BETWEEN ? AND ? ORDER BY made"
        with self._transaction() as database:
            return [made for (made,) in database.execute(query, [start, end])]

    def newest(self) -> float | None:
        with self._transaction() as database:
            return database.execute("SELECT max(made) FROM estimates").fetchone()[0]

    def serving_at(self, time: float) -> list[Entry]:
        """The estimate that stood then, and a few before it, in case a peer has not kept that one.

        The end of an estimate's window names it too, though the node got it a moment later.
        """
        select = "SELECT id, made, name FROM estimates INDEXED BY estimates_by_time WHERE"
        order = "ORDER BY made DESC, id DESC"
        with self._transaction() as database:
            found = database.execute(f"{select} made <= ? {order} LIMIT 2", [time]).fetchall()
            found += database.execute(f"{select} made <= ? AND lasting {order} LIMIT 3", [time]).fetchall()
            ending = database.execute(f"{select} abs(as_of - ?) < 1e-3 {order}", [time]).fetchall()
        if ending and ending[-1][1] > time:
            found.insert(0, ending[0])
        return [Entry(*row) for row in dict.fromkeys(found)]

    def find(self, name: str, made: float) -> int | None:
        """A network that starts anew uses its first names again, so the time tells them apart."""
        query = "SELECT id FROM estimates INDEXED BY estimates_by_time WHERE name = ? ORDER BY abs(made - ?) LIMIT 1"
        with self._transaction() as database:
            found = database.execute(query, [name, made]).fetchone()
        return found and found[0]

    def load(self, id: int) -> Kept:
        with self._transaction() as database:
            query = "SELECT record, head FROM estimates JOIN networks ON network = digest WHERE id = ?"
            found = database.execute(query, [id]).fetchone()
            steps = database.execute(
                "SELECT rows FROM steps WHERE last >= ? AND first <= ?", [id, id]
            ).fetchall()
        if found is None:
            raise RunError("That estimate has just been thinned out of the history. Ask again.")
        try:
            network = BlueprintRecord.model_validate_json(zlib.decompress(found[0]))
            head = Head.model_validate_json(zlib.decompress(found[1]))
            table = _joined([zlib.decompress(rows) for (rows,) in steps], head)
        except (zlib.error, ValidationError) as error:
            raise RunError(f"{self.path}: that estimate is damaged: {error!s:.200}") from None
        return Kept(
            network, head, HeldReadings(table, head.width, head.places, head.quantities, head.histogram)
        )

    def annotate(self, annotation: bytes) -> None:
        with self._transaction() as database:
            query = "UPDATE estimates SET annotation = ? WHERE id = (SELECT max(id) FROM estimates)"
            database.execute(query, [annotation])

    def annotations(self, limit: int) -> list[tuple[float, bytes]]:
        query = "SELECT made, annotation FROM estimates WHERE annotation NOT NULL ORDER BY id DESC LIMIT ?"
        with self._transaction() as database:
            return database.execute(query, [limit]).fetchall()[::-1]


def _by_step(table: Observations) -> list[bytes]:
    """Each step's rows as little-endian doubles, a column after the other."""
    named = [getattr(table, name) for name in (*_WHOLE, *_REAL)]
    columns = np.array([*named, *table.position.T, *table.covariates.T], "<f8")
    return [columns[:, rows].tobytes() for _, rows in runs(np.unique(table.step, return_inverse=True)[1])]


def _joined(steps: list[bytes], head: Head) -> Observations:
    names = (*_WHOLE, *_REAL)
    *ends, width = np.cumsum([len(names), head.position_columns, head.covariate_columns]).tolist()
    parts = [np.frombuffer(rows, "<f8").reshape(width, len(rows) // 8 // width) for rows in steps or [b""]]
    named, position, covariates = np.split(np.hstack(parts).astype(np.float64), ends)
    columns = dict[str, Any](zip(names, named, strict=True))
    columns |= {
        name: part.T for name, part in (("position", position), ("covariates", covariates)) if len(part)
    }
    whole = {name: columns[name].astype(np.int64) for name in _WHOLE}
    table = Observations(**columns | whole | {"censored": columns["censored"] > 0})
    return table.where(np.lexsort((table.step, table.sensor, table.quantity)))


def _digest(rows: bytes) -> bytes:
    return hashlib.blake2b(rows, digest_size=12).digest()


class Remade:
    """The agent of a kept estimate, made again from its rows. Only the worker's thread may call it."""

    def __init__(self, kept: Kept, setup: NodeSetup, members: Iterable[int]) -> None:
        today, self.summary = setup.blueprint.roster.agents, kept.head.summary
        self.blueprint = computing = Blueprint.from_record(kept.network, setup.blueprint.model.plugins)
        names = self.blueprint.roster.agents
        self._then = {agent: names.index(today[agent]) for agent in members}
        if self.blueprint.consensus == "share":
            present = PresentRoster(self.blueprint, kept.head.changes)
            self.blueprint, computing, self._then = present.blueprint, present.as_one_agent, {setup.index: 0}
        roster = self.blueprint.roster
        self.sites = moved_to(roster.sites, roster.sensors, last_rows(kept.held, self.blueprint))
        self._now = {then: agent for agent, then in self._then.items()}
        renewal = Renewal(number=1, as_of=self.summary.as_of, hint=kept.head.hint)
        view = News(standings=tuple(self._standings(computing.roster)), renewal=renewal)
        index = self._then[setup.index]
        begun = Agent(computing, index).checkpoint().model_copy(update={"view": view})
        self._agent = Agent(computing, index, begun, source=GivenReadings(kept.held))

    def handle(self, event: Event) -> list[Output]:
        """Peers go by today's numbers, both ways."""
        if isinstance(event, Delivery):
            if event.peer not in self._then:
                raise PeerError("the letter is from an agent that has no part in that estimate")
            event = Delivery(self._then[event.peer], event.message)
        return [
            Send(tuple(self._now[peer] for peer in each.peers if peer in self._now), each.message)
            if isinstance(each, Send)
            else each
            for each in self._agent.handle(event)
        ]

    def _standings(self, roster: Roster) -> Iterable[Standing]:
        for agent in sorted(self._now):
            if down := tuple(peer for peer in roster.neighbours[agent] if peer not in self._now):
                yield Standing(agent=agent, version=1, down=down)
