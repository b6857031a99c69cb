"""36 thermometers near 22 °C with noise 0.15, on real nodes, with no settings but the step or the window."""

import asyncio
from contextlib import AsyncExitStack, suppress
from typing import NamedTuple

import numpy as np
import tomli_w

from fieldmesh.agents import Node
from fieldmesh.model.errors import InputError
from fieldmesh.model.geometry.roster import group
from fieldmesh.runner.deploy import deploy

from . import world
from .site import Gateway

STEP = 600  # seconds
WINDOW, STEPS = {"live": {"window": STEP}}, {"time": {"step": STEP}}
POSITIONS = np.mgrid[:6, :6].reshape(2, -1).T * 10 + np.random.default_rng(0).uniform(0, 6, (36, 2)).round(1)
IDS = np.array([f"s{number:02}" for number in range(36)])
DISTANCE = np.hypot(*(POSITIONS - (20, 30)).T)  # from where things happen


def nearest(count):
    return np.sort(DISTANCE)[count - 1] >= DISTANCE


def owners(gateways):
    return group(POSITIONS, gateways)


class Log:
    """A row of `values` for each round of readings, of which a step has so many. NaN is no reading."""

    def __init__(self, sections, rounds=3, level=22.0, steps=24, seed=0):
        self.sections, self.rounds, steps = sections, rounds, steps if "time" in sections else 2
        self.times = world.START - STEP * np.arange(steps * rounds - 0.5, 0, -1) / rounds
        x, y = POSITIONS.T
        pattern = 2 * np.sin(x / 22) * np.cos(y / 28) + 1.2 * np.sin((x + y) / 35)
        field = level + pattern + np.sin((self.times[:, None] - world.START) / 14_000)
        self.values = field + np.random.default_rng(seed).normal(0, 0.15, field.shape)
        self.truth = field[-rounds:].mean(axis=0)  # of the last step


class Outcome(NamedTuple):
    field: object  # at the sensors
    health: object

    @property
    def summary(self):
        return self.field.summary

    @property
    def codes(self):
        return [notice.code for notice in self.summary.notices]

    def notice(self, code):
        (found,) = [notice for notice in self.summary.notices if notice.code == code]
        return found

    def covers(self, truth):
        return (self.field.lower <= truth) & (truth <= self.field.upper)


def play(log, folder, mode, gateways=3):
    """What the last gateway says, once each has been given its part of the log."""
    owner = owners(gateways)
    rows = "".join(f"{sensor},{x},{y}\n" for sensor, (x, y) in zip(IDS, POSITIONS, strict=True))
    (folder / "sensors.csv").write_text("sensor,x,y\n" + rows)
    config = log.sections | {
        "data": {"sensors": "sensors.csv"} | log.sections.get("data", {}),
        "network": {
            "agents": {f"g{each}": IDS[owner == each].tolist() for each in range(gateways)},
            "consensus": mode,
        },
    }
    (folder / "run.toml").write_text(tomli_w.dumps(config))
    deploy(folder / "run.toml", folder / "site")

    async def story(_lines, _broker):
        async with AsyncExitStack() as stack:
            nodes = []
            for number in range(gateways):
                gateway = Gateway(f"g{number}", folder / "site" / f"g{number}")
                nodes.append(await gateway.run(Node(gateway.folder, clock=gateway.clock).__aenter__()))
                stack.push_async_callback(nodes[-1].__aexit__, None)
            await asyncio.sleep(5)
            for time, values in zip(log.times, log.values.round(2), strict=True):
                for sensor in np.flatnonzero(np.isfinite(values)):
                    with suppress(InputError):  # outside valid_range
                        nodes[owner[sensor]].observe(IDS[sensor], values[sensor], time)
            await asyncio.sleep(2)
            await gateway.run(nodes[-1].renew(as_of=world.START))
            return Outcome(await gateway.run(nodes[-1].estimate(POSITIONS, fresh=False)), nodes[-1].health())

    return world.run(story, 0, slack=1.0)
