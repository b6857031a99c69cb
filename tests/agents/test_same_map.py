"""The network does not change the statistics."""

import numpy as np
import pytest
import tomli_w
from deployed import MODES, free_port, nodes, until
from logs import DAY, START, year

from fieldmesh.runner.deploy import deploy

AGENTS = {"a": range(4), "b": range(4, 8), "c": range(8, 12)}
END = START + 2 * DAY
# A daily cycle, which a third of the sensors see only by day.
WHOLE = year(1, DAY / 12, sensors=12, season=0, years=2 / 365, noise=0.3)
LOG = WHOLE.where((WHOLE.sensor % 3 > 0) | (WHOLE.time % DAY < DAY / 2))


async def live(folder, consensus, sections):
    places = "".join(f"{sensor},{x!r},{y!r}\n" for sensor, (x, y) in enumerate(LOG.positions.tolist()))
    (folder / "sensors.csv").write_text("sensor,x,y\n" + places)
    config = {
        "data": {"sensors": "sensors.csv"},
        "network": {
            "consensus": consensus,
            "agents": {name: [*map(str, own)] for name, own in AGENTS.items()},
        },
        "live": {"window": 3 * DAY},
        "deploy": {"addresses": {name: f"127.0.0.1:{free_port()}" for name in AGENTS}},
    }
    (folder / "run.toml").write_text(tomli_w.dumps(config | sections))
    deploy(folder / "run.toml", folder / "site")
    async with nodes(folder / "site", AGENTS, clock=lambda: END) as network:
        for part in (LOG.where(LOG.time < START + DAY), LOG.where(LOG.time >= START + DAY)):
            for node in network:
                for sensor in node.sensors:
                    own = part.where(part.sensor == int(sensor))
                    node.observe(sensor, own.value, own.time)
            await network[0].renew()  # the second estimate may start from the first

        async def whole():
            found = await network[1].estimate(LOG.points)
            return found if found.summary.sensors_used == 12 else None

        return await until(whole)


@pytest.mark.parametrize("sections", [{}, {"time": {"step": "2h"}}], ids=["one map", "steps"])
async def test_each_consensus_gives_one_map_in_a_batch_run_and_on_live_nodes(sections, tmp_path):
    wanted = await LOG.run_async(network={"agents": 1}, **sections)
    for consensus in MODES:
        (folder := tmp_path / consensus).mkdir()
        batch = await LOG.run_async(network={"agents": 3, "consensus": consensus}, **sections)
        now = await live(folder, consensus, sections)
        for field, summary in ((batch.field, batch.summary), (now, now.summary)):
            for name in ("mean", "std"):  # of the last step, if there are steps
                found, right = (getattr(each, name)[-len(LOG.points) :] for each in (field, wanted.field))
                np.testing.assert_allclose(found, right, rtol=0, atol=1e-7, err_msg=consensus)
            assert summary.warnings == wanted.summary.warnings  # it is night, and yet no sensor is silent
