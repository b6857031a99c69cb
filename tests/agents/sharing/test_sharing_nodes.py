"""Sharing nodes on real sockets."""

import numpy as np
import oracle
from deployed import (
    KERNEL,
    NOISE,
    POINTS,
    POSITIONS,
    expected,
    make,
    nodes,
    plus,
    settled,
    until,
)

SHARE = {"network": {"consensus": "share"}}


def close(found, wanted):
    np.testing.assert_allclose(found.mean, wanted.mean, atol=1e-7)
    np.testing.assert_allclose(found.std, wanted.std, atol=1e-7)


async def alike(network, holds):
    """The field, once it passes the test and has the same bits at every node."""

    async def found():
        fields = [await node.estimate(POINTS, fresh=False) for node in network]
        same = len({field.mean.tobytes() + field.std.tobytes() for field in fields}) == 1
        return same and all(holds(field.summary) for field in fields) and fields[0]

    return await until(found)


async def test_all_nodes_give_the_same_bits_and_the_dense_answer(tmp_path):
    async with nodes(make(tmp_path, **SHARE)) as network:
        close(await alike(network, lambda summary: not summary.partial), expected())
        network[2].observe("c1", 4.0)
        close(await network[0].estimate(POINTS, fresh=True), expected(plus(c1=[4.0])))
        network[1].observe("b1", 1.0)
        close(await network[1].estimate(POINTS), expected(plus(c1=[4.0], b1=[1.0])))
        assert network[0].health().healthy and network[0].health().readings_used == 3


async def test_a_sensor_is_added_moved_and_removed_with_no_restart(tmp_path):
    def dense(positions, readings):
        places = np.array([positions[sensor] for sensor in readings])
        return oracle.krige(KERNEL, NOISE, places, list(readings.values()), np.array(POINTS))

    async with nodes(make(tmp_path, **SHARE)) as network:
        a, b, _ = network
        await settled(a)
        b.add_sensor("new", (3, 3))
        assert (await alike(network, lambda summary: summary.silent == ["new"])).summary.sensors_used == 6
        b.observe("new", 2.0)
        await b.estimate()
        found = await alike(network, lambda summary: summary.sensors_used == 7)
        close(found, dense(POSITIONS | {"new": (3, 3)}, plus(new=[2.0])))

        a.move_sensor("a1", (1, 2))
        a.observe("a1", 3.0)
        b.remove_sensor("b2")
        left = {sensor: values for sensor, values in plus(new=[2.0]).items() if sensor != "b2"} | {
            "a1": [3.0]
        }
        await a.renew()
        found = await alike(network, lambda summary: summary.sensors_used == 6 and not summary.silent)
        close(found, dense(POSITIONS | {"new": (3, 3), "a1": (1, 2)}, left))
        assert b.sensors == ("b1", "new")
