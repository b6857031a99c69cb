import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest
from deployed import POINTS, READINGS, expected, free_port, make, plus, process
from oracle import assert_matches

from fieldmesh.agents import Node
from fieldmesh.agents.node.clock import NetworkClock
from fieldmesh.agents.node.intake import Intake
from fieldmesh.agents.node.payloads import JsonMessage, from_number
from fieldmesh.agents.node.setup import load_setup
from fieldmesh.agents.node.store import Row, Store
from fieldmesh.model.errors import InputError


@pytest.fixture
def sample(tmp_path):
    """A node's folder as version 1 wrote it, less the keys. One agent owns all sensors, and has stored two readings."""
    folder = Path(shutil.copytree(Path(__file__).parent / "samples" / "node-1", tmp_path / "node"))
    edit(folder / "node.toml", ":7400", f":{free_port()}")
    return folder


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


async def test_the_files_of_version_1_still_run(sample):
    async with Node(sample) as node:
        assert_matches(await node.estimate(POINTS), expected(plus(READINGS, a1=[4.5], c2=[-1.25])))


def test_a_limit_of_detection_from_a_device_is_stored_as_one_and_stays_censored(sample):
    (below,), plain = from_number(b" < 0.5"), JsonMessage(b'{"As": "0.5"}').reading("As")
    rows = [Row("a1", 1.0, below.value), Row("a1", 2.0, plain), Row("a2", 3.0, below.value)]
    with closing(Store(None)) as store:
        store.add(rows[:1])
        assert store.held(rows) == {rows[0]} and not store.held([Row("a1", 1.0, 0.5)])
        store.add(rows[1:])
        given = []
        setup = replace(load_setup(sample), readings=None)
        Intake(setup, store, NetworkClock(time.time, time.monotonic, 1.0), given.append).reload()
    assert (given[0].values.tolist(), given[0].censored.tolist()) == ([0.5] * 3, [1, 0, 1])


def test_a_deployed_limit_of_detection_reaches_its_node(tmp_path):
    site = make(tmp_path, READINGS | {"a1": ["<0.5", 2.0]})
    assert load_setup(site / "a").readings.censored.tolist()[:3] == [1, 0, 0]


@pytest.mark.parametrize(
    ("file", "old", "new", "cause"),
    [
        ("node.toml", "format = 1", "format = 2", "reads format 1, not 2"),
        ("node.toml", "format = 1", "", "not a node's config"),
        ("node.toml", "every", "evry", 'Did you mean "every"'),
        ("node.toml", 'agent = "a"', 'agent = "z"', 'there is no agent "z"'),
        ("network.json", '"version":1', '"version":2', "reads format 1, not 2"),
        ("network.json", '"version":1', "", "not valid JSON"),
        ("readings.json", '"format":1', '"format":2', "reads format 1, not 2"),
        ("readings.json", '"a1"', '"z1"', "does not belong to agent"),
    ],
)
def test_a_newer_or_damaged_file_is_refused_by_name(sample, file, old, new, cause):
    edit(sample / file, old, new)
    with pytest.raises(InputError, match=f"{file}.*{cause}"):
        Node(sample)


def test_a_store_of_a_newer_schema_or_of_another_program_is_refused_untouched(sample, tmp_path):
    with closing(sqlite3.connect(sample / "readings.sqlite")) as database:
        database.execute("PRAGMA user_version = 3")
    with closing(sqlite3.connect(tmp_path / "other.db")) as database:
        database.execute("CREATE TABLE songs (title)")
    causes = {
        sample / "readings.sqlite": "schema version 3",
        tmp_path / "other.db": "another program's",
    }
    for path, cause in causes.items():
        before = path.read_bytes()
        with pytest.raises(InputError, match=cause):
            Store(path)
        assert path.read_bytes() == before


def test_ids_stay_text_and_values_keep_every_bit(tmp_path):
    odd = "'); DROP TABLE readings; --"
    rows = [
        Row("007", 1.0, 0.1),
        Row("7", 2.0, 1e-300),
        Row(odd, 3.0, 2 / 3, odd, (1 / 3, 0.0), ((odd, 0.1),)),
    ]
    with closing(Store(tmp_path / "store")) as store:
        store.add(rows)
        assert list(store.pages()) == [rows]
        store.forget_before(2.0)
        assert list(store.pages()) == [rows[1:]]


async def test_stored_readings_that_no_longer_suit_the_config_are_left_out_and_counted(sample, caplog):
    edit(sample / "node.toml", "-40.0", "0.0")
    async with Node(sample) as node:
        assert_matches(await node.estimate(POINTS), expected(plus(READINGS, a1=[4.5])))
    assert any("stored readings left out" in line and "count=1" in line for line in caplog.messages)


GATEWAY = """
import asyncio, itertools, sys
from fieldmesh.agents import Node

async def main():
    async with Node(sys.argv[1]) as node:
        for number in itertools.count(1):
            node.observe("b1", number % 7)
            print(number, flush=True)

asyncio.run(main())
"""


async def test_every_accepted_reading_survives_kill_9_in_the_midst_of_writing(sample):
    with process(sys.executable, "-c", GATEWAY, sample, stdout=subprocess.PIPE) as gateway:
        for _ in range(1500):  # past SQLite's first checkpoint
            gateway.stdout.readline()
        gateway.kill()
        accepted = 1500 + gateway.stdout.read().count(b"\n")
    async with Node(sample) as node:
        kept = node.health().readings - 10
        field = await node.estimate(POINTS)
    assert kept in (accepted, accepted + 1)
    assert_matches(
        field, expected(plus(a1=[4.5], c2=[-1.25], b1=[number % 7 for number in range(1, kept + 1)]))
    )


@pytest.mark.parametrize("start", [0, 4096], ids=["header", "pages"])
def test_a_damaged_store_gives_the_remedy_and_a_status_that_the_unit_retries(sample, cli, start):
    path = sample / "readings.sqlite"
    damaged = path.read_bytes()[:start].ljust(path.stat().st_size, b"\xff")
    path.write_bytes(damaged)
    done = cli("agent", sample)
    assert done.returncode == 1 and "move the file aside" in done.stderr and "Traceback" not in done.stderr
