"""A live node advises as a run on the same readings does."""

import asyncio
import csv

import numpy as np
import pytest
from deployed import KERNEL, NOISE, POINTS, POSITIONS, READINGS, nodes, settled
from typer.testing import CliRunner

from fieldmesh.agents.web.view import map_grid
from fieldmesh.model import InputError
from fieldmesh.runner import estimate_async
from fieldmesh.runner.cli.app import build


@pytest.mark.parametrize("consensus", ["tree", "share"])
async def test_a_node_places_sensors_in_python_over_http_and_for_the_command(
    consensus, site, http, monkeypatch
):
    for name in ("gc.freeze", "gc.set_threshold"):  # which a command sets for its whole process
        monkeypatch.setattr(name, lambda *_: None)
    monkeypatch.setattr("fieldmesh.agents.node.answers._PLACING_POINTS", 200)
    folder, url = site(network={"consensus": consensus})
    np.savetxt(folder / "roofs.csv", POINTS, delimiter=",", header="x,y", comments="")
    async with nodes(folder) as (a, *_):
        await settled(a)
        grid = map_grid(a._roster.sites, a._setup, a._lifecycle.whereabouts, 200).coordinates
        run = await estimate_async(POSITIONS, READINGS, grid, kernel=KERNEL, noise=NOISE)
        added, spared = run.fitted.to_add(2), run.fitted.to_spare(2)
        np.testing.assert_allclose(await a.place(2), added.sites.coordinates)
        with pytest.raises(InputError, match="only 4 place"):
            await a.place(5, POINTS)

        served = await (await http.get(f"{url}/api/placement?add=1&remove=2")).json()
        assert [step["sensor"] for step in served["steps"]] == ["", *spared.sensors]
        left = [served["variance"], *(step["variance"] for step in served["steps"])]
        assert left == pytest.approx([*added.variance[:2], *spared.variance[1:]])
        for wrong in ("", "add=0", "add=51", "add=x", "add=1&add=2", "add=1&at=1"):
            assert (await http.get(f"{url}/api/placement?{wrong}")).status == 400

        line = ["place", folder, "--add", 2, "--candidates", folder / "roofs.csv", "--out", folder / "advice"]
        await asyncio.to_thread(CliRunner().invoke, build(), list(map(str, line)), catch_exceptions=False)
    rows = csv.DictReader((folder / "advice/placement.csv").read_text().splitlines())
    np.testing.assert_allclose([[float(row["x"]), float(row["y"])] for row in rows], run.place(2, POINTS))
