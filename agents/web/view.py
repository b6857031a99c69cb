"""The node, as its outlets see it."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Mapping
from contextlib import aclosing
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from ...model.errors import FieldmeshError
from ...model.geometry.grid import extent, grid_over
from ...model.geometry.roster import Roster
from ...model.geometry.sites import Sites
from ...model.model import Model
from ...model.posterior.placement import Action, Advice
from ...protocols.log import Log
from ...protocols.messages import Failure
from ..events import Report
from ..node.past import PastMaps, Served
from ..node.results import Health, NodeEstimate
from ..node.setup import NodeSetup
from ..node.whereabouts import Whereabouts

_Covariates = Mapping[str, ArrayLike] | None
PATIENCE = 15.0  # seconds, for an estimate that is under way
_GRID_POINTS = {1: 400, 2: 5_000, 3: 8_000}


def map_grid(sensors: Sites, setup: NodeSetup, whereabouts: Whereabouts, count: int | None = None) -> Sites:
    """The points of a node's map: over the floor plan, or else a little beyond the sensors and their tracks."""
    places = [each for each in (sensors.coordinates, whereabouts.outermost) if each is not None]
    bounds = extent(Sites(np.vstack(places), sensors.axes))
    bounds[:2] += np.outer(np.ptp(bounds[:2], axis=1), [-0.04, 0.04])
    if corners := setup.settings.web.corners:
        bounds[:2] = np.column_stack([np.min(corners, axis=0), np.max(corners, axis=0)])
    if sensors.geographic:
        bounds[:2] = bounds[:2].clip([[-360], [-90]], [[360], [90]])
    return grid_over(sensors, count or _GRID_POINTS[len(sensors.axes)], bounds)[0]


class Answering(Protocol):
    def health(self) -> Health: ...

    async def estimate(
        self, points: ArrayLike, covariates: _Covariates, *, fresh: bool | None, timeout: float, ahead: float
    ) -> NodeEstimate: ...

    async def past_map(
        self, at: float, points: ArrayLike | None, covariates: _Covariates, ahead: float = 0.0
    ) -> tuple[NodeEstimate, Served]: ...

    async def advise(self, action: Action, count: int, *, timeout: float) -> Advice: ...

    def updates(self, points: ArrayLike, covariates: _Covariates) -> AsyncGenerator[NodeEstimate]: ...


class Reporting(Protocol):
    report: Report | None  # the latest
    failure: Failure | None  # the latest

    def roster_of(self, report: Report) -> Roster: ...


@dataclass(frozen=True, eq=False)
class NodeView:
    node: Answering
    setup: NodeSetup
    host: Reporting
    past: PastMaps
    clock: Callable[[], float]
    restored: int  # readings that the node found at its start
    whereabouts: Whereabouts

    @property
    def roster(self) -> Roster:
        """That of the latest report: the sensors of a sharing network change."""
        report = self.host.report
        return self.setup.blueprint.roster if report is None else self.host.roster_of(report)

    @property
    def model(self) -> Model:
        return self.setup.blueprint.model

    @property
    def log(self) -> Log:
        return Log(agent=self.setup.agent)

    @property
    def every(self) -> float:
        return self.setup.settings.live.every

    @property
    def stale_after(self) -> float:
        """The age in seconds at which two estimates have been missed."""
        return 3 * self.every + 5

    async def field_at(self, points: Sites, fresh: bool | None = False, ahead: float = 0.0) -> NodeEstimate:
        return await self.node.estimate(
            points.coordinates, points.covariates, fresh=fresh, timeout=PATIENCE, ahead=ahead
        )

    async def field_then(self, time: float, points: Sites, ahead: float = 0.0) -> tuple[NodeEstimate, Served]:
        return await self.node.past_map(time, points.coordinates, points.covariates, ahead)

    async def follow(self, points: Callable[[], Sites], take: Callable[[NodeEstimate], None]) -> None:
        """Have each estimate taken, at the points of that moment, until cancelled."""
        while True:
            nowhere = points()[np.zeros(0, np.int64)]
            try:
                async with aclosing(self.node.updates(nowhere.coordinates, nowhere.covariates)) as updates:
                    async for _ in updates:
                        take(await self.field_at(points()))
            except FieldmeshError as error:  # the node's health tells of it, and the next one may succeed
                self.log.info("estimate not shown", cause=str(error))
            await asyncio.sleep(min(self.every, 5))
