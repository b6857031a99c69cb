"""Four hours of the Intel lab, streamed through embedded nodes with a window of 30 minutes."""

import gc
import sqlite3
import sys
from contextlib import AsyncExitStack, closing
from datetime import UTC, datetime

import numpy as np
import oracle
import tomli_w
from deployed import PATIENCE, free_port, until

from fieldmesh.agents import Node
from fieldmesh.runner import estimate_async
from fieldmesh.runner.deploy import deploy

KERNEL = {"family": "wendland", "variance": 6.0, "support": 20.0}
NOISE = {"variance": 0.5, "nugget": 0.3}
START, WINDOW, STEP = datetime(2004, 3, 5, 8, tzinfo=UTC).timestamp(), 1800, 600
POINTS = np.array([[5.0, 5.0], [20.0, 15.0], [38.0, 28.0]])


def read(folder):
    rows = [line.split(" ") for line in (folder / "data_2004-03-05_0800-1200.txt").read_text().splitlines()]
    stamped = [(datetime.fromisoformat(f"{row[0]}T{row[1]}Z"), row[3], row[4]) for row in rows if row[4]]
    readings = sorted((time.timestamp(), mote, float(value)) for time, mote, value in stamped)
    return readings, {str(int(mote)): (x, y) for mote, x, y in np.loadtxt(folder / "mote_locs.txt")}


def stored(folder):
    with closing(sqlite3.connect(folder / "readings.sqlite")) as database:
        return database.execute("SELECT count(*) FROM readings").fetchone()[0]


async def test_each_window_gives_the_batch_answer_in_flat_memory(data, tmp_path):
    readings, places = read(data / "intel")
    (tmp_path / "motes.csv").write_text(
        "sensor,x,y\n" + "".join(f"{m},{x},{y}\n" for m, (x, y) in places.items())
    )
    config = {
        "data": {"sensors": "motes.csv"},
        "kernel": KERNEL,
        "noise": NOISE,
        "network": {"agents": 4},
        "live": {"window": WINDOW, "every": 300, "timeout": PATIENCE},
        "deploy": {"addresses": {f"gateway-{number}": f"127.0.0.1:{free_port()}" for number in (1, 2, 3, 4)}},
    }
    (tmp_path / "lab.toml").write_text(tomli_w.dumps(config))
    folders = deploy(tmp_path / "lab.toml", tmp_path / "site").folders.values()
    now, blocks, held = START, [], []
    async with AsyncExitStack() as stack:
        nodes = [await stack.enter_async_context(Node(folder, clock=lambda: now)) for folder in folders]
        owner = {sensor: node for node in nodes for sensor in node.sensors}
        for step in range(1, 25):
            now = START + step * STEP
            for time, mote, value in readings:
                if now - STEP <= time < now:
                    owner[mote].observe(mote, value, time)
            field = await nodes[step % 4].estimate(POINTS, timeout=PATIENCE)

            batch, times = {}, {}
            for time, mote, value in readings:
                if now - WINDOW <= time < now:
                    batch.setdefault(mote, []).append(value)
                    times.setdefault(mote, []).append(time)
            summary = field.summary
            assert (summary.as_of, summary.sensors_used + len(summary.left_out)) == (now, len(batch))
            positions = np.array([places[mote] for mote in batch])
            given = {"kernel": KERNEL, "noise": NOISE, "network": {"agents": 1}}
            wanted = await estimate_async(
                positions, [*batch.values()], POINTS, times=[*times.values()], **given
            )
            oracle.assert_matches(field, wanted.field)
            if step in (8, 24):
                gc.collect()
                blocks.append(sys.getallocatedblocks())
                held.append(
                    sum(node._lifecycle.host._agent._readings.holdings().window.values.size for node in nodes)
                )
        assert sum(node.health().readings for node in nodes) == len(readings) > 14_000
        recent = sum(time >= now - 2 * WINDOW - 300 for time, _, _ in readings)
        await until(lambda: sum(map(stored, folders)) == recent)
    # The 16 steps between brought over 9,000 readings: not even one small object is left for each three.
    assert blocks[1] - blocks[0] < 3000
    assert held[1] == sum(time >= now - 2 * WINDOW for time, _, _ in readings)
