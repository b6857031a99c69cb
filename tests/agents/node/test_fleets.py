"""References, cheap sensors, buses and a second quantity: under each consensus, on real nodes, and in their traces."""

import json

import aiomqtt
import numpy as np
import pytest
import tomli_w
from deployed import PATIENCE, first, free_port, listening_to_devices, nodes, until
from traced import files, files_of, replay

from fieldmesh.model import limits
from fieldmesh.model.errors import FieldmeshError, InputError
from fieldmesh.protocols.mixed import announce
from fieldmesh.runner import run
from fieldmesh.runner.deploy import deploy
from fieldmesh.runner.fleet.broker import own_broker

END = 1_800_000_000.0
POINTS = [[100.0, 200.0], [500.0, 500.0], [900.0, 300.0]]
FIXED = {f"s{number}": place for number, place in enumerate(1000 * np.random.default_rng(1).random((7, 2)))}
REFERENCES = ["s0", "s1", "s2"]
AGENTS = {"a": ["s0", "s3", "s4", "bus"], "b": ["s1", "s2", "s5", "s6"]}
FLEET = {"data": {"reference": REFERENCES, "secondary": ["no2"]}, "calibration": {"covariates": ["rh"]}}


def log():
    """Half an hour. All but the references read 1.5 × truth + 4, and more when it is humid."""
    random, rows = np.random.default_rng(2), []
    for time in np.arange(END - 1800, END, 90).tolist():
        for sensor, (x, y) in (FIXED | {"bus": 500 + 400 * np.cos([time / 290, time / 170])}).items():
            truth = 20 + 5 * np.sin(x / 300) + 3 * np.cos(y / 250) + np.sin(time / 500)
            rh = random.uniform(40, 80)
            value = truth if sensor in REFERENCES else 1.5 * truth + 4 + 0.05 * (rh - 60)
            numbers = x, y, time, value + 0.3 * random.normal(), rh, 2 * truth + random.normal()
            rows.append(
                dict(
                    zip(("x", "y", "time", "value", "rh", "no2"), map(float, numbers), strict=True),
                    sensor=sensor,
                )
            )
    return rows


def config(folder, rows, consensus, **sections):
    lines = [",".join(map(str, row)) for row in (rows[0], *(row.values() for row in rows))]
    (folder / "log.csv").write_text("\n".join(lines))
    (folder / "points.csv").write_text("x,y\n" + "".join(f"{x},{y}\n" for x, y in POINTS))
    content = sections | {
        "data": {"readings": "log.csv", "value": "value", **sections.get("data", {})},
        "network": {"agents": AGENTS, "consensus": consensus},
        "predict": {"points": "points.csv"},
    }
    (folder / "run.toml").write_text(tomli_w.dumps(content))
    return folder / "run.toml"


def assert_close(found, wanted):
    for name in ("mean", "std"):
        last = (getattr(each, name)[-len(POINTS) :] for each in (found, wanted))
        np.testing.assert_allclose(*last, rtol=0, atol=1e-6)


def test_the_solver_is_given_the_same_scatter_by_records_as_by_readings(tmp_path, monkeypatch):
    tables = []

    def stop(net, table):
        tables.append(table)
        raise InputError("seen")

    monkeypatch.setattr(announce, "_in_stretches", stop)
    for consensus in ("tree", "share"):
        with pytest.raises(InputError, match="seen"):
            run(config(tmp_path, log(), consensus), overrides=["network.agents=1"])
    assert tables[0].scatter.any()
    np.testing.assert_allclose(tables[1].scatter, tables[0].scatter, rtol=1e-5)


@pytest.mark.parametrize(
    "sections",
    [{"transform": {"scale": "log"}}, FLEET | {"time": {"step": "10min"}}],
    ids=["a track on a curved scale", "a fleet in steps"],
)
def test_sharing_gives_the_trees_map_and_its_trace_gives_the_readings_back(tmp_path, sections):
    tree = run(config(tmp_path, log(), "tree", **sections))
    trace = tmp_path / "trace.jsonl"
    shared = run(config(tmp_path, log(), "share", **sections), trace=trace, out=tmp_path / "run", plot=False)
    assert_close(shared.field, tree.field)
    replayed = replay(trace, tolerance=None)
    found, wanted = (each.data.stacked() for each in (replayed.result, shared))
    for name in ("value", "position", "quantity"):
        if (column := getattr(wanted, name)) is not None:
            np.testing.assert_array_equal(np.sort(getattr(found, name), axis=0), np.sort(column, axis=0))
    assert (found.references, found.moving.tolist()) == (wanted.references, wanted.moving.tolist())
    assert files_of(replay(trace, tolerance=0.0), tmp_path) == files(tmp_path / "run")


def test_an_agent_with_too_many_rows_to_share_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "SHARED_ROWS", 10)
    with pytest.raises(FieldmeshError, match="rows that one agent shares"):
        run(config(tmp_path, log(), "share"))


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """The sections with the terms of a batch run, as for a small gateway, and the result that they give."""
    folder = tmp_path_factory.mktemp("fitted")
    found = run(config(folder, log(), "tree", **FLEET)).summary.calibration
    fleet = FLEET | {"calibration": FLEET["calibration"] | {key: found[key] for key in ("terms", "noise")}}
    return fleet, run(config(folder, log(), "tree", **fleet))


@pytest.mark.parametrize("consensus", ["share", "tree"])
async def test_nodes_give_the_batch_map_of_files_topics_and_calls_also_in_the_past(
    tmp_path, consensus, fitted
):
    rows, port, (fleet, wanted) = log(), free_port(), fitted
    past, new = rows[: len(rows) // 2], rows[len(rows) // 2 :]
    source = {
        "topic": "fleet/{sensor}",
        "path": "value",
        "time_path": "time",
        "position_paths": ["x", "y"],
        "covariate_paths": {"rh": "rh"},
        "secondary_paths": {"no2": "no2"},
    }
    async with own_broker(port) as url, aiomqtt.Client("127.0.0.1", port, timeout=PATIENCE) as device:
        live = {"window": 3600, "every": 600, "broker": url, "sources": [source]}
        addresses = {agent: f"127.0.0.1:{free_port()}" for agent in AGENTS}
        deploy(
            config(tmp_path, past, consensus, live=live, deploy={"addresses": addresses}, **fleet),
            tmp_path / "site",
        )
        async with nodes(tmp_path / "site", AGENTS, clock=lambda: END) as (a, b):
            await listening_to_devices(a, b)
            for row in new:
                if row["sensor"] in AGENTS["a"]:
                    await device.publish(f"fleet/{row['sensor']}", json.dumps(row), qos=1)
                else:
                    more = {"covariates": {"rh": row["rh"]}, "secondary": {"no2": row["no2"]}}
                    b.observe(row["sensor"], row["value"], row["time"], [row["x"], row["y"]], **more)
            await until(lambda: a.health().readings == len(rows))
            field = await first(
                lambda: b.estimate(POINTS, fresh=True, timeout=PATIENCE), lambda seen: not seen.partial
            )
            assert_close(field, wanted.field)
            assert_close(await b.estimate(POINTS, at=END, timeout=PATIENCE), field)
            own, table = b.health().calibration, wanted.calibration
            assert list(own) == AGENTS["b"] and own["s5"].gain == pytest.approx(
                table.gain[table.ids.index("s5")]
            )
            last = [rows[-1]["x"], rows[-1]["y"]]
            assert (await a.estimate(timeout=PATIENCE)).points.coordinates[-1].tolist() == last
            assert (await a.estimate(at=END, timeout=PATIENCE)).points.coordinates[-1].tolist() == last
