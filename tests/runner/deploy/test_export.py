import asyncio
import csv

import pytest
import xarray
from deployed import PATIENCE, POINTS, make, nodes, settled

from fieldmesh.model import InputError
from fieldmesh.runner.deploy.export import Export, export_span
from fieldmesh.runner.deploy.querying import find_node

AT = [f"{x},{y}" for x, y in POINTS]


async def test_a_span_holds_the_maps_that_were_served(tmp_path, cli):
    site = make(tmp_path, data={"unit": "°C"})

    def export(name, start=None, end=None, every=None):
        node = find_node(str(site), "a", None, ())
        return export_span(node, AT, Export.of(tmp_path / name, start, end, every), PATIENCE)

    async with nodes(site) as (a, *_):
        served, start = [await settled(a)], repr(max(await a.history()))
        for value in (5.0, 9.0):
            a.observe("a1", value)
            served.append(await a.estimate(POINTS))
        assert (await export("all.nc", start))[0] == 3
        assert (await export("one.csv", start, every="3000d"))[0] == 1
        for given, cause in (
            (["a.txt"], ".csv or .nc"),
            (["a.csv", None, "2001-01-01"], "Its maps are from"),
        ):
            with pytest.raises(InputError, match=cause):
                await export(*given)
        command = ("query", site, "--id", "a", "--at", AT[0], "--start", start, "--out", "all.csv")
        assert "Wrote 3 map(s)" in (await asyncio.to_thread(cli, *command)).stdout
    cube = xarray.load_dataset(tmp_path / "all.nc")
    assert cube["mean"].dims == ("time", "point") and cube["mean"].attrs["units"] == "°C"
    for stored, field in zip(cube["mean"].values, served, strict=True):
        assert stored == pytest.approx(field.mean, abs=1e-6)
    with (tmp_path / "all.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [float(row["std"]) for row in rows] == pytest.approx([field.std[0] for field in served], abs=1e-6)
    assert len({row["time"] for row in rows}) == 3
